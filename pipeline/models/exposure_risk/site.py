"""F = Na x λ for road sites: equation 1 of Ko et al. (2025), doi:10.3390/app15189884.

F is the crash frequency, Na the exposure of `exposure.py`, and λ a risk rate that a neural network learns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from roadrisk.pipeline.core.exhibits import TableExhibit
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.candidate import FittedModel
from roadrisk.pipeline.models.counts.results import MEAN
from roadrisk.pipeline.models.counts.sample import Names, Sample, Table, TableColumns, read_sample
from roadrisk.pipeline.models.counts.terms import Array, Columns, columns_read
from roadrisk.pipeline.models.counts.tracing import add_formulas
from roadrisk.pipeline.models.exposure_risk.exposure import Exposure, ExposureForm, fit_exposure
from roadrisk.pipeline.models.exposure_risk.network import RiskNetwork, Scaling, require_torch
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import (
    encoded_features,
    held_out_rows,
    numeric_table,
    row_groups,
    sample_rows,
    segments,
)
from roadrisk.schemas.errors import ModelFitError

_FEWEST_SITES = 50
_MOST_SITES = 60_000
_BATCH_ROWS = 256
_MOST_STEPS = 3000
# The NB loss loses its precision in float32 as k nears 0.
_LEAST_K = 0.02
# A small class of roads without a crash would otherwise drive its λ to 0.
_MOST_LN_LAMBDA = 3.0


@dataclass(frozen=True)
class ExposureRisk:
    """A fitted F = Na x λ. `exposure.fit` is the regression behind Na."""

    exposure: Exposure
    ln_lambda: RiskNetwork = field(repr=False)
    years: str | None

    def predict(self, table: Table) -> pl.DataFrame:
        """`exposure_na` over each row's years, `risk_lambda`, and their product, the frequency, as `mean`.

        Na and the mean are NaN where an input of Na is missing or negative.
        """
        columns = TableColumns(table)
        with np.errstate(all="ignore"):
            exposure = self._exposure_over_years(lambda name: np.where(columns(name) >= 0, columns(name), np.nan))
        risk = np.exp(self.ln_lambda(columns.table))
        return pl.DataFrame({"exposure_na": exposure, "risk_lambda": risk, "mean": exposure * risk})

    def onnx_inputs(self, table: Table) -> pl.DataFrame:
        """The graph's input columns in order, with text columns turned into 0/1 levels."""
        return numeric_table(table, self._graph_columns).cast(pl.Float32)

    def to_onnx(self) -> bytes:
        """A graph from the float32 matrix `x`, laid out as `onnx_inputs` gives it, to the columns of `predict`."""
        builder = GraphBuilder(self._graph_columns, batch_rows=1024)
        outputs = add_formulas(builder, {"exposure_na": self._exposure_over_years})
        outputs["risk_lambda"] = builder.op("Exp", self.ln_lambda.add_to(builder))
        return builder.build("exposure_risk", {**outputs, "mean": builder.op("Mul", *outputs.values())})

    @property
    def _graph_columns(self) -> list[str]:
        return list(dict.fromkeys([*columns_read(self._exposure_over_years), *self.ln_lambda.scaling.columns]))

    def _exposure_over_years(self, columns: Columns) -> Array:
        return self.exposure(columns) * (1.0 if self.years is None else columns(self.years))


def fit_exposure_risk(
    table: Table,
    response: str,
    features: Names,
    *,
    form: ExposureForm = "extended",
    years: str | None = None,
    group: str | None = None,
) -> ExposureRisk:
    """Fit F = Na x λ to one row per site. Raises ModelFitError, with the reason, where it cannot.

    Na reads `aadt` and `length_mi`, and where the table has them, `lanes`, `lane_width_ft`, `aadt_combination` and
    `aadt_single_unit`, or in place of the last two `truck_share` and `combination_share`, as fractions of the AADT.
    These must be complete. λ reads the `features`, numbers or text, which may have gaps. `years` names a column with
    each row's time. Rows with the same `group`, such as a route, are held out together.
    """
    sample = read_sample(table, response, exposure=years or ())
    given, encoded = sample.columns, encoded_features(sample, features)
    continuous = [name for name in encoded if not given.is_text(name)]
    indicators = [level for name, levels in encoded.items() if given.is_text(name) for level in levels]
    return _fit(sample, continuous, indicators, form, years, row_groups(given.table, group))


def fit_site_risk(training: TrainingSet, form: ExposureForm = "extended") -> FittedModel:
    """Exposure times risk as a candidate for the prior. λ sees neither length nor AADT, which are Na's."""
    sites = training.sites.filter(pl.col("years") > 0).sort("site")
    sites = sites[sample_rows(sites.height, _MOST_SITES)]
    continuous = [name for name in training.numeric if name not in ("aadt", "ln_aadt", "length_mi", "ln_length_mi")]
    sample = read_sample(sites, "crashes", "years")
    model = _fit(sample, continuous, training.indicators, form, "years", segments(sites))
    return FittedModel(model.to_onnx(), (_coefficient_table(model.exposure),) if form == "extended" else ())


def _fit(
    sample: Sample,
    continuous: Sequence[str],
    indicators: Sequence[str],
    form: ExposureForm,
    years: str | None,
    groups: pl.Series,
) -> ExposureRisk:
    require_torch()
    from roadrisk.pipeline.models.exposure_risk.layers import negative_binomial_loss, train

    table, counts = sample.columns.table, sample.counts
    if table.height < _FEWEST_SITES:
        raise ModelFitError(f"The neural risk rate needs at least {_FEWEST_SITES} sites, and there are {table.height}.")
    scaling = Scaling.learn(table, continuous, indicators)
    exposure = fit_exposure(sample, form)
    inputs = scaling(table)
    layers = train(
        inputs,
        scaling.widths,
        np.c_[counts, np.log(exposure.fit.predict())],
        negative_binomial_loss(max(exposure.fit.k or 0, _LEAST_K)),
        held_out_rows(groups),
        batch_rows=_BATCH_ROWS,
        most_steps=_MOST_STEPS,
    )
    # Dropout and the NB's weighting both move the total, so λ is scaled back to it.
    output = np.clip(layers.predict(inputs), -_MOST_LN_LAMBDA, _MOST_LN_LAMBDA)
    shift = float(np.log(counts.sum() / (exposure(sample.columns) @ np.exp(output + sample.offset()))))
    limits = (float(output.min()) + shift, float(output.max()) + shift)
    return ExposureRisk(exposure, RiskNetwork(scaling, layers, shift, 1.0, limits), years)


def _coefficient_table(exposure: Exposure) -> TableExhibit:
    rows = exposure.fit.summary().filter(part=MEAN).select("term", pl.col("estimate", "low", "high").round(4)).rows()
    reading = (
        "These sites do not show crashes rising with length, so length's exponent is held at 1."
        if exposure.length_is_offset
        else "Density is AADT over length and lanes, so where it is a term, those coefficients mean something only "
        "together."
    )
    return TableExhibit(
        title="Exposure to crashes: how it grows with traffic and road size",
        note=" ".join(
            ["A negative binomial regression for the logarithm of exposure (Na).", reading, *exposure.fit.notes]
        ),
        columns=["Term", "Coefficient", "95 % low", "95 % high"],
        rows=[list(row) for row in rows],
    )
