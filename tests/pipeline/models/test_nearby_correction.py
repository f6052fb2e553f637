import polars as pl
import pytest

from roadrisk.pipeline.models.nearby_correction import fit_nearby_correction
from roadrisk.schemas.errors import ModelFitError


def test_with_nothing_known_of_the_neighbours_the_correction_is_left_out():
    rows = pl.DataFrame({"crashes": [57.0, 7.0, 83.0], "similar": 49.0, "similar_total": 49.0, "near": 0.0})

    with pytest.raises(ModelFitError, match="needs neighbours"):
        fit_nearby_correction(rows, ["near"])
