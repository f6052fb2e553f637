"""Boosted trees on site features alone: for how many crashes happen, and for the share of them that is severe."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.candidate import FittedModel
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import sample_rows
from roadrisk.pipeline.models.names import ROAD_MODEL
from roadrisk.pipeline.models.trees import TREE_BATCH_ROWS, add_trees, fit_trees, tree_bytes
from roadrisk.schemas.errors import ModelFitError

_FEWEST_CRASHES = 100
_MOST_ROWS = 200_000
# Weighting a Poisson loss by 1 / (1 + k x mean) gives the NB's score equations, so big sites do not drown the rest.
_WORKING_K = 0.5
_FAST_TREES: dict[str, Any] = {"leaf_estimation_iterations": 1, "border_count": 64, "bootstrap_type": "No"}
_FEWEST_OF_A_SIDE = 50
_MOST_SITES = 60_000
# Crashes of one site share its unrecorded traits, so each further one says a little less.
_CLUSTERING = 0.01


def fit_boosted_poisson(training: TrainingSet) -> FittedModel:
    """mean = years x size x a power of each AADT x exp(trees). The graph's `ln_offset` is all but the trees."""
    sites = training.sites[sample_rows(training.sites.height, _MOST_ROWS)]
    crashes, exposure = sites["crashes"].to_numpy(), training.exposure
    if (total := crashes.sum()) < _FEWEST_CRASHES:
        raise ModelFitError(f"Boosted trees need {_FEWEST_CRASHES} crashes outside each fold; one has {total:.0f}.")
    columns = [*exposure.ln_columns, *training.numeric, *training.indicators]
    if not columns:
        raise ModelFitError("The sites have no feature to learn from.")
    offsets = ["ln_years", *exposure.ln_size]
    terms = [*offsets, *exposure.ln_traffic]
    logs = sites.select(terms).to_numpy()
    intercept, powers = _power_law(crashes, logs, len(offsets))
    baseline = intercept + logs @ powers
    model = fit_trees(
        sites.select(columns),
        crashes,
        loss="Poisson",
        iterations=int(np.clip(300 * np.sqrt(total / 30_000), 50, 300)),  # thin data support fewer trees
        depth=5,
        learning_rate=0.06,
        l2_leaf_reg=10,
        baseline=baseline,
        weight=1 / (1 + _WORKING_K * np.exp(baseline)),
        **_FAST_TREES,
    )
    builder = GraphBuilder([*columns, "ln_years"], TREE_BATCH_ROWS)
    linear = builder.op("MatMul", builder.matrix(terms), builder.constant(powers))
    ln_offset = builder.op("Add", linear, builder.constant(intercept))
    mean = builder.op("Exp", builder.op("Add", ln_offset, add_trees(builder, model, columns)))
    graph = builder.build(ROAD_MODEL, {"mean": mean, "ln_offset": ln_offset})
    return FittedModel(graph, shap_files={ROAD_MODEL: tree_bytes(model)})


def _power_law(crashes: Floats, logs: Floats, offsets: int) -> tuple[float, Floats]:
    """The Poisson fit of a + Σ b x log, by a grid on each b after the offsets'; the trees correct what is left."""
    powers = np.ones(logs.shape[1])

    def intercept() -> float:
        return float(np.log(crashes.sum() / np.exp(logs @ powers).sum()))

    def likelihood(term: int, power: float) -> float:
        powers[term] = power
        return round(float(crashes @ (intercept() + logs @ powers)), 6)

    free = range(offsets, len(powers))
    for term in [*free] * len(free):
        powers[term] = max(np.arange(30, -1, -1) / 20, key=partial(likelihood, term))
    return intercept(), powers


def fit_severity_share(name: str, sites: pl.DataFrame, columns: Sequence[str]) -> FittedModel:
    """From each site's `successes` of `trials`. The graph's `log_odds` is relative to the network's share."""
    if not columns:
        raise ModelFitError("The sites have no feature to learn from.")
    sites = sites.filter(pl.col("trials") > 0)
    sites = sites[sample_rows(sites.height, _MOST_SITES)]
    successes, trials = sites["successes"].to_numpy(), sites["trials"].to_numpy()
    rarer = min(successes.sum(), trials.sum() - successes.sum())
    if rarer < _FEWEST_OF_A_SIDE:
        raise ModelFitError(f"It needs {_FEWEST_OF_A_SIDE} crashes on each side of the split, and has {rarer:.0f}.")
    model = fit_trees(
        sites.select(columns),
        successes / trials,
        loss="CrossEntropy",
        iterations=int(np.clip(2 * np.sqrt(rarer), 20, 150)),
        depth=4,
        rsm=0.3,
        learning_rate=0.05,
        l2_leaf_reg=30,
        baseline=np.full(len(trials), np.log(successes.sum() / (trials - successes).sum())),
        weight=trials / (1 + _CLUSTERING * trials),
        **_FAST_TREES,
    )
    builder = GraphBuilder(columns, TREE_BATCH_ROWS)
    graph = builder.build(name, {"log_odds": add_trees(builder, model, columns)})
    return FittedModel(graph, shap_files={name: tree_bytes(model)})
