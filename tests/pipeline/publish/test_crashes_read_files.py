from dataclasses import replace
from datetime import date

import polars as pl
import pyarrow.parquet as pq
import pyogrio

from roadrisk.pipeline.publish.crashes import crashes_read
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import build
from tests.pipeline.network.towns import crashes_near, grid, town
from tests.pipeline.publish.conftest import publish
from tests.pipeline.publish.results import make_results


def test_it_is_geoparquet_a_layer_a_csv_and_a_sheet(tmp_path):
    drop = town(grid(), (50, 0), (100, 100), (0, 0), (250, 0))
    drop = replace(drop, other_crashes=crashes_near((70, 0)).with_columns(date=date(2015, 1, 1), source_row=9))
    read = crashes_read(drop, build(drop)[0], drop.ledger)
    assert read["fate"].to_list() == ["outside_period", "used", "off_network", "used", "used"]
    assert read["site_id"].n_unique() == 4
    publish(tmp_path, replace(make_results(), crashes_read=read), Settings(report={"workbook_rows": 2}))
    assert b"geo" in pq.read_schema(tmp_path / "crashes_read.parquet").metadata
    layer = pyogrio.read_info(tmp_path / "hotspots.gpkg", "crashes_read")
    assert (layer["geometry_type"], layer["features"]) == ("Point", 5)
    assert pl.read_csv(tmp_path / "crashes_read.csv").height == 5
    sheet = pl.read_excel(tmp_path / "results.xlsx", sheet_name="Crashes read (first 2)")
    assert sheet["fate"].to_list() == ["off_network", "used"]
