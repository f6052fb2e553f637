"""A disk that fills while a file is written is named as such, whichever library does the writing."""

import resource
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
import shapely

from roadrisk.flows.process.failures import explained
from roadrisk.pipeline.publish import gis
from roadrisk.pipeline.publish.tables import flat_wkb, write_tables
from roadrisk.pipeline.publish.workbook import write_workbook
from roadrisk.schemas.settings import Settings


@contextmanager
def fills_the_disk(size_bytes):
    """No file may grow beyond this size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        with pytest.raises(OSError, match="File too large") as raised:
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    failure = explained(raised.value)
    assert (failure.exit_status, failure.cause[:16]) == (6, "The disk is full")


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9999], ids=["early", "midway", "last bytes"])
@pytest.mark.parametrize(
    ("write", "name"),
    [(write_tables, "patterns.parquet"), (gis.write_gis_files, "hotspots.gpkg"), (write_workbook, "results.xlsx")],
)
def test_a_file_that_does_not_fit_is_status_6(tmp_path, town, write, name, share):
    write(tmp_path, town, Settings())
    with fills_the_disk(int(share * (tmp_path / name).stat().st_size)):
        write(tmp_path, town, Settings())


def test_a_layer_that_fits_without_its_spatial_index_is_not_kept(tmp_path):
    points = flat_wkb(shapely.points(np.random.default_rng(0).random((3000, 2))))
    layer = gis.Layer("crashes", pl.DataFrame([points]), "Point")
    gis._write_layer(tmp_path / "whole.gpkg", layer)
    with fills_the_disk(int(0.9 * (tmp_path / "whole.gpkg").stat().st_size)):
        gis._write_layer(tmp_path / "cut.gpkg", layer)
