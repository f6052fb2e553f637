"""Corrects the SPF's prediction by how the neighbouring sites did."""

from collections.abc import Sequence

import polars as pl
from sklearn.linear_model import PoissonRegressor

from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import sample_rows
from roadrisk.pipeline.models.names import NEARBY_MODEL
from roadrisk.schemas.errors import ModelFitError

_FEWEST_CRASHES = 100
_MOST_ROWS = 300_000
# Weighting a Poisson loss by 1 / (1 + k x mean) gives the NB's score equations, so big sites do not drown the rest.
_WORKING_K = 1.0
# The precision of a normal prior about 0 on each coefficient; the features overlap heavily.
_RIDGE = 5.0


def fit_nearby_correction(site_years: pl.DataFrame, columns: Sequence[str]) -> bytes:
    """A graph whose `ln_factor`, linear in the columns, multiplies `similar`, the row's mean before any history.

    `similar_total` is that mean over all the site's years, which are no independent rows. A dozen coefficients
    cannot memorise a site, so this model needs no folds.
    """
    rows = site_years[sample_rows(site_years.height, _MOST_ROWS)]
    if (crashes := rows["crashes"].sum()) < _FEWEST_CRASHES:
        raise ModelFitError(f"It needs {_FEWEST_CRASHES} crashes, and has {crashes:.0f}.")
    if not rows.select(columns).to_numpy().any():
        raise ModelFitError("It needs neighbours with crashes in more than one year.")
    weight = (rows["similar"] / (1 + _WORKING_K * rows["similar_total"])).to_numpy()
    model = PoissonRegressor(alpha=_RIDGE / weight.sum(), solver="newton-cholesky", tol=1e-8)
    model.fit(rows.select(columns).to_numpy(), (rows["crashes"] / rows["similar"]).to_numpy(), sample_weight=weight)
    builder = GraphBuilder(columns)
    # The intercept is left to the calibration, so that ordinary neighbours change nothing.
    ln_factor = builder.op("MatMul", builder.matrix(columns), builder.constant(model.coef_.round(4)))
    return builder.build(NEARBY_MODEL, {"ln_factor": ln_factor})
