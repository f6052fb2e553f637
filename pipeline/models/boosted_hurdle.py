"""The boosted hurdle model of Ben Khedher and Yun (2024), doi:10.3390/app142310790.

One CatBoost model gives the chance of any crash, and another the number of crashes if there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from catboost import CatBoost, Pool
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize
from scipy.special import expit, log_expit

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.candidate import FittedModel
from roadrisk.pipeline.models.counts.sample import Names, Table, TableColumns, as_names, read_sample
from roadrisk.pipeline.models.counts.terms import Factor
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import (
    encoded_features,
    held_out_rows,
    numeric_table,
    row_groups,
    sample_rows,
    segments,
)
from roadrisk.pipeline.models.names import HURDLE_STAGES
from roadrisk.pipeline.models.trees import TREE_BATCH_ROWS, add_trees, fit_trees, tree_bytes
from roadrisk.schemas.errors import ModelFitError

_MOST_TREES = 400
_FEWEST_TREES = 10
_SLOPE_LIMITS = (0.5, 2.0)
_MOST_SITES = 40_000
_FEWEST_OF_A_CLASS = 10


@dataclass(frozen=True)
class SitePeriods:
    """Each row stands for one or more periods that share their inputs."""

    inputs: pl.DataFrame
    count: Floats
    with_crash: Floats
    """How many of the row's periods had a crash."""
    crashes: Floats
    ln_years: Floats
    """Of one period; 0 for a whole year."""
    held_out: NDArray[np.bool_]

    @property
    def ln_weight_ratio(self) -> float:
        """ln(w1 / w0), where w1 = 1 / the periods with a crash and w0 = 1 / those without.

        Ben Khedher and Yun (2024), doi:10.3390/app142310790, equation 8.
        """
        return float(np.log(self.count.sum() / self.with_crash.sum() - 1))


@dataclass(frozen=True)
class BoostedHurdle:
    """The stages describe one year, or a row's shorter time. The mean covers all of a row's years."""

    features: tuple[str, ...]
    years: str | None
    any_stage: CatBoost = field(repr=False)
    """Its raw score is the calibrated log-odds of any crash in a year."""
    count_stage: CatBoost = field(repr=False)
    """Its raw score is ln(crashes_if_any - 1) for a year."""
    calibration: tuple[float, float]
    """The slope and shift that turned the class-weighted score into log-odds."""

    def predict(self, table: Table) -> pl.DataFrame:
        """`mean` = `p_any_crash` x `crashes_if_any` for each row, times its years where they exceed 1.

        Ben Khedher and Yun (2024), doi:10.3390/app142310790, equation 6.
        """
        inputs = numeric_table(table, self.features)
        years = 1.0 if self.years is None else TableColumns(table)(self.years)
        with np.errstate(all="ignore"):
            ln_years = np.log(np.minimum(years, 1))
        p_any = expit(raw_score(self.any_stage, inputs) + ln_years)
        if_any = 1 + np.exp(raw_score(self.count_stage, inputs) + ln_years)
        mean = p_any * if_any * np.maximum(years, 1)
        return pl.DataFrame({"p_any_crash": p_any, "crashes_if_any": if_any, "mean": mean})

    def shap_values(self, table: Table) -> pl.DataFrame:
        """`stage`, `row`, `feature` and `contribution`. With the `base` row they add up to the stage's raw score."""
        pool = Pool(numeric_table(table, self.features).cast(pl.Float32).to_numpy(writable=True))
        stages = []
        for name, model in self.stages.items():
            values = model.get_feature_importance(pool, type="ShapValues")
            row, feature = np.repeat(np.arange(len(values)), values.shape[1]), [*self.features, "base"] * len(values)
            long = pl.DataFrame({"row": row, "feature": feature, "contribution": values.ravel()})
            stages.append(long.select(pl.lit(name).alias("stage"), pl.all()))
        return pl.concat(stages)

    @property
    def stages(self) -> dict[str, CatBoost]:
        return dict(zip(HURDLE_STAGES, (self.any_stage, self.count_stage), strict=True))

    def onnx_inputs(self, table: Table) -> pl.DataFrame:
        """The graph's input columns in order, with text columns turned into 0/1 levels."""
        return numeric_table(table, self._graph_columns).cast(pl.Float32)

    def to_onnx(self) -> bytes:
        """A graph from the float32 matrix `x`, laid out as `onnx_inputs` gives it, to the columns of `predict`."""
        builder = GraphBuilder(self._graph_columns, TREE_BATCH_ROWS)
        one = builder.constant(1.0)
        years = one if self.years is None else builder.column(self.years)
        ln_years = builder.op("Log", builder.op("Min", years, one))
        log_odds, ln_beyond_first = (
            builder.op("Add", add_trees(builder, model, self.features), ln_years) for model in self.stages.values()
        )
        # ONNX Runtime's Sigmoid is an approximation that is too coarse for small chances.
        p_any = builder.op("Reciprocal", builder.op("Add", one, builder.op("Exp", builder.op("Neg", log_odds))))
        if_any = builder.op("Add", one, builder.op("Exp", ln_beyond_first))
        mean = builder.op("Mul", builder.op("Mul", p_any, if_any), builder.op("Max", years, one))
        return builder.build("boosted_hurdle", {"mean": mean, "p_any_crash": p_any, "crashes_if_any": if_any})

    @property
    def _graph_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.features, *as_names(self.years or ())]))


def fit_catboost_hurdle(
    table: Table, response: str, features: Names, *, years: str | None = None, group: str | None = None
) -> BoostedHurdle:
    """Fit the boosted hurdle to one row per site and period. Raises ModelFitError, with the reason, where it cannot.

    `features` may be numbers or text, may have gaps, and should include length and AADT. `years` names a column with
    each row's time, at most 1. Rows with the same `group`, such as a site's id, are held out together.
    """
    sample = read_sample(table, response, exposure=years or ())
    table = sample.columns.table
    ln_years = sample.values(Factor(years, "ln")) if years else np.zeros(table.height)
    if ln_years.max() > 0.01:
        raise ModelFitError(f"'{years}' exceeds 1. Give one row per site and year, or leave `years` out.")
    periods = SitePeriods(
        inputs=numeric_table(table, [name for names in encoded_features(sample, features).values() for name in names]),
        count=np.ones(table.height),
        with_crash=(sample.counts > 0).astype(float),
        crashes=sample.counts,
        ln_years=np.minimum(ln_years, 0),
        held_out=held_out_rows(row_groups(table, group)),
    )
    return fit_both_stages(periods, years)


def fit_boosted_hurdle(training: TrainingSet) -> FittedModel:
    """The hurdle as a candidate for the prior.

    Length and AADT are inputs of the trees, and the only baseline is ln(years). So for a whole year the SHAP values
    of "hurdle_any" add up to logit(p_any_crash), and those of "hurdle_count" to ln(crashes_if_any - 1).
    """
    hurdle = fit_both_stages(site_periods(training), "years")
    return FittedModel(hurdle.to_onnx(), shap_files={name: tree_bytes(model) for name, model in hurdle.stages.items()})


def hurdle_features(training: TrainingSet) -> Sequence[str]:
    return list(dict.fromkeys(("ln_aadt", "ln_length_mi", *training.numeric, *training.indicators)))


def site_periods(training: TrainingSet) -> SitePeriods:
    """A site's years differ only by the growth of traffic, so those of equal length are learned as one row."""
    features = hurdle_features(training)
    sites = training.site_years["site"].unique().sort()
    grouped = (
        training.site_years.filter(
            pl.col("site").is_in(sites.gather(sample_rows(len(sites), _MOST_SITES)).implode()), pl.col("years") > 0
        )
        .sort("site", "years", "ln_aadt")
        .group_by("site", pl.col("years").round(1).alias("_length"), maintain_order=True)
        .agg(
            pl.col("fold").first(),
            pl.col("crashes").sum(),
            pl.col("years").mean().log().clip(upper_bound=0),
            *(pl.col(name).mean() for name in features),
            _periods=pl.len().cast(pl.Float64),
            _with_crash=(pl.col("crashes") > 0).sum().cast(pl.Float64),
        )
    )
    return SitePeriods(
        inputs=numeric_table(grouped, features),
        count=grouped["_periods"].to_numpy(),
        with_crash=grouped["_with_crash"].to_numpy(),
        crashes=grouped["crashes"].to_numpy(),
        ln_years=grouped["years"].to_numpy(),
        held_out=held_out_rows(segments(grouped)),
    )


def fit_both_stages(periods: SitePeriods, years: str | None) -> BoostedHurdle:
    if not periods.inputs.width:
        raise ModelFitError("The hurdle needs at least one feature.")
    with_crash = periods.with_crash.sum()
    for count, what in (
        (with_crash, "periods with a crash"),
        (periods.count.sum() - with_crash, "periods without a crash"),
        (periods.crashes.sum() - with_crash, "crashes beyond a period's first"),
    ):
        if count < _FEWEST_OF_A_CLASS:
            raise ModelFitError(f"The hurdle needs at least {_FEWEST_OF_A_CLASS} {what}, and there are {count:.0f}.")
    any_stage, calibration = fit_any_stage(periods)
    count_stage = fit_count_stage(periods, expit(raw_score(any_stage, periods.inputs) + periods.ln_years))
    return BoostedHurdle(tuple(periods.inputs.columns), years, any_stage, count_stage, calibration)


def fit_classifier(periods: SitePeriods, ln_weight_ratio: float) -> tuple[CatBoost, CatBoost]:
    """Minimises -Σ w [y ln p + (1 - y) ln(1 - p)], for y = 1 with a crash, its chance p and its class's weight w.

    Ben Khedher and Yun (2024), doi:10.3390/app142310790, equation 9.
    Returns the model of all rows, and a pilot that never saw the held-out ones.
    """
    with_crash = periods.with_crash * np.exp(ln_weight_ratio)
    weight = with_crash + periods.count - periods.with_crash
    return _boost(periods.inputs, with_crash / weight, "CrossEntropy", weight, periods.ln_years, periods.held_out)


def fit_any_stage(periods: SitePeriods) -> tuple[CatBoost, tuple[float, float]]:
    """The calibrated model, whose raw score is the log-odds of any crash, and the (slope, shift) that made it so.

    Class weights add ln(w1 / w0) to the score, so that is taken off. The slope is then Platt's, from the held-out
    rows, and the shift makes the expected number of periods with a crash equal the observed one.
    """
    model, pilot = fit_classifier(periods, periods.ln_weight_ratio)
    rows = periods.held_out
    corrected = raw_score(pilot, periods.inputs)[rows] - periods.ln_weight_ratio
    with_crash, without = periods.with_crash[rows], (periods.count - periods.with_crash)[rows]

    def log_loss(line: Floats) -> float:
        log_odds = line[0] * corrected + line[1] + periods.ln_years[rows]
        return -float(with_crash @ log_expit(log_odds) + without @ log_expit(-log_odds)) / rows.sum()

    slope = float(minimize(log_loss, [1.0, 0.0], bounds=[_SLOPE_LIMITS, (-10, 10)]).x[0])
    score = slope * raw_score(model, periods.inputs) + periods.ln_years
    shift = brentq(lambda by: periods.count @ expit(score + by) - periods.with_crash.sum(), -60, 60)
    # CatBoost gives no SHAP values for a model with a scale, so the slope goes into the leaves.
    model.set_leaf_values(slope * model.get_leaf_values())
    model.set_scale_and_bias(1.0, shift)
    return model, (slope, shift)


def fit_count_stage(periods: SitePeriods, p_any: Floats) -> CatBoost:
    """Minimises -Σ (y ln m - m): Ben Khedher and Yun (2024), doi:10.3390/app142310790, equation 11.

    y is the crashes beyond a period's first and m their mean, so that the stage never predicts under 1.
    The raw score is their logarithm, shifted so that the two stages together reproduce the total.
    """
    rows = periods.with_crash > 0
    beyond_first = periods.crashes - periods.with_crash
    model = _boost_counts(periods, beyond_first, periods.with_crash, rows)
    return _shifted_to_total(model, periods, periods.count * p_any, beyond_first.sum())


def fit_single_stage(periods: SitePeriods) -> CatBoost:
    """Poisson loss on all the counts, zeros included. The raw score is the logarithm of the yearly mean."""
    model = _boost_counts(periods, periods.crashes, periods.count, periods.count > 0)
    return _shifted_to_total(model, periods, periods.count, periods.crashes.sum())


def raw_score(model: CatBoost, inputs: pl.DataFrame) -> Floats:
    return model.predict(inputs.cast(pl.Float32).to_numpy(writable=True), prediction_type="RawFormulaVal")


def _boost_counts(periods: SitePeriods, counts: Floats, spans: Floats, rows: NDArray[np.bool_]) -> CatBoost:
    # CatBoost starts a Poisson model at a mean of 1; from the true mean its first steps do not overshoot.
    baseline = periods.ln_years[rows] + np.log(counts.sum() / spans.sum())
    label = counts[rows] / spans[rows]
    return _boost(periods.inputs.filter(rows), label, "Poisson", spans[rows], baseline, periods.held_out[rows])[0]


def _shifted_to_total(model: CatBoost, periods: SitePeriods, weight: Floats, total: float) -> CatBoost:
    unshifted = weight @ np.exp(raw_score(model, periods.inputs) + periods.ln_years)
    model.set_scale_and_bias(1.0, float(np.log(total / unshifted)))
    return model


def _boost(
    inputs: pl.DataFrame, label: Floats, loss: str, weight: Floats, baseline: Floats, held_out: NDArray[np.bool_]
) -> tuple[CatBoost, CatBoost]:
    """The model of all rows, and the pilot fit that chose its number of trees."""

    def fit(iterations: int, judged_on: NDArray[np.bool_] | None) -> CatBoost:
        return fit_trees(
            inputs,
            label,
            loss=loss,
            iterations=iterations,
            depth=4,
            learning_rate=0.1,
            baseline=baseline,
            weight=weight / weight.mean(),
            held_out=judged_on,
            border_count=64,
            l2_leaf_reg=10,
            leaf_estimation_iterations=1,
        )

    can_judge = held_out.any() and len(np.unique(label[~held_out])) > 1
    pilot = fit(_MOST_TREES, held_out) if can_judge else fit(_FEWEST_TREES, None)
    return fit(max(pilot.tree_count_, _FEWEST_TREES), None), pilot
