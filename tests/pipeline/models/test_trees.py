import numpy as np
import polars as pl
import pytest
from catboost import CatBoost, Pool

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.trees import TREE_BATCH_ROWS, add_trees, fit_trees, tree_bytes
from roadrisk.schemas.errors import ModelFitError

COLUMNS = ["a", "b", "c", "constant"]


def sample(seed, rows=600):
    random = np.random.default_rng(seed)
    matrix = np.column_stack([random.normal(size=(rows, 2)), random.integers(0, 3, rows), np.ones(rows)])
    matrix[random.random(rows) < 0.2, 1] = np.nan
    counts = random.poisson(np.exp(0.5 * matrix[:, 0] + np.isnan(matrix[:, 1])))
    return matrix.astype(np.float32), counts


def exported(model):
    builder = GraphBuilder(["unused", *COLUMNS[::-1]], TREE_BATCH_ROWS)
    return Graph(builder.build("trees", {"raw": add_trees(builder, model, COLUMNS)}))


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "Poisson", "depth": 6},
        {"loss": "RMSE", "depth": 3, "nan_mode": "Max", "boost_from_average": True},
        {"loss": "RMSE", "depth": 0},
        {"loss": "RMSE", "depth": 10, "border_count": 8},
        {"loss": "Logloss", "depth": 4, "target_border": 0.5},
    ],
)
def test_graph_agrees_with_catboost_on_missing_unseen_and_border_values(options):
    model = fit_trees(*sample(1), iterations=15, learning_rate=0.2, **options)
    unseen, _ = sample(2)
    unseen[:20, 0] = np.nan
    unseen[20:30, 2] = [np.inf, -np.inf, 1e30, -1e30, 0.5, 1.5, 7, -1, 0, 2]
    table = pl.DataFrame(unseen, schema=COLUMNS).with_columns(unused=0.0)
    native = model.predict(unseen, prediction_type="RawFormulaVal")
    np.testing.assert_allclose(exported(model).run(table)["raw"], native, atol=1e-5)


def test_equal_fits_give_equal_bytes_that_still_explain():
    matrix, counts = sample(1)
    table = pl.DataFrame(matrix, schema=COLUMNS)
    first, second = (
        fit_trees(table, counts, loss="Poisson", iterations=10, depth=3, learning_rate=0.2, thread_count=threads)
        for threads in (1, 2)
    )
    assert tree_bytes(first) == tree_bytes(second)
    loaded = CatBoost().load_model(blob=tree_bytes(first))
    assert loaded.feature_names_ == COLUMNS
    contributions = loaded.get_feature_importance(Pool(matrix), type="ShapValues")
    np.testing.assert_allclose(contributions.sum(axis=1), first.predict(matrix), atol=1e-6)


def test_a_failed_fit_is_named():
    matrix, _ = sample(1)
    with pytest.raises(ModelFitError, match="could not fit the data: All train targets are equal"):
        fit_trees(matrix, np.ones(len(matrix)), loss="RMSE", iterations=2, depth=2, learning_rate=0.1)
