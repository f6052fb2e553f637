import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.iterative_imputation import fit_imputation
from roadrisk.schemas.errors import ModelFitError

COLUMNS = ["ln_aadt", "lanes", "shoulder", "grade"]


def roads(seed, rows=1500):
    random = np.random.default_rng(seed)
    freeway = random.random(rows) < 0.3
    ln_aadt = 7.5 + 2.5 * freeway + random.normal(0, 0.5, rows)
    whole = pl.DataFrame(
        {
            "ln_aadt": ln_aadt,
            "lanes": 2.0 + 2 * (ln_aadt > 9) + 2 * (ln_aadt > 10.3),
            "shoulder": 3 * (ln_aadt - 6) + random.normal(0, 0.5, rows),
            "grade": random.normal(0, 2, rows),
            "class=freeway": freeway * 1.0,
        }
    )
    holed = whole.with_columns(pl.when(pl.Series(random.random(rows) > 0.25)).then(name) for name in COLUMNS[:3])
    return whole, holed


@pytest.fixture(scope="module")
def imputation():
    return fit_imputation(roads(1)[1], COLUMNS, ["class=freeway"])


def test_gaps_are_filled_far_better_than_by_the_median(imputation):
    whole, holed = roads(2)
    filled = imputation.fill(holed)
    for name in COLUMNS[:3]:
        gaps = holed[name].is_null()
        error = ((filled[name] - whole[name]).filter(gaps) ** 2).mean() ** 0.5
        assert error < 0.35 * whole[name].std()
        assert filled[name].filter(~gaps).equals(whole[name].filter(~gaps))


def test_graph_agrees_and_stays_in_the_observed_range(imputation):
    training, holed = roads(1)[1], roads(3)[1]
    odd = pl.DataFrame({"shoulder": [1e6, None], "class=freeway": [1.0, None]})
    holed = pl.concat([holed, odd], how="diagonal")
    outputs, native = Graph(imputation.to_onnx()).run(holed), imputation.fill(holed)
    assert list(outputs) == COLUMNS
    for name in COLUMNS:
        np.testing.assert_allclose(outputs[name], native[name], rtol=1e-4, atol=1e-5)
    assert outputs["shoulder"][-2] == 1e6
    assert outputs["lanes"].min() >= 2
    assert outputs["lanes"].max() <= 6
    assert outputs["grade"][-1] == pytest.approx(training["grade"].median(), abs=1e-6)


def test_thin_tables_fall_back_to_the_median_or_name_the_column():
    table = pl.DataFrame({"ln_aadt": [1.0, 2.0, 9.0, None], "constant": 1.0})
    assert Graph(fit_imputation(table, "ln_aadt", "constant").to_onnx()).run(table)["ln_aadt"].tolist() == [1, 2, 9, 2]
    with pytest.raises(ModelFitError, match="'lanes' has no values"):
        fit_imputation(table.with_columns(lanes=pl.lit(None, pl.Float64)), ["lanes"])
