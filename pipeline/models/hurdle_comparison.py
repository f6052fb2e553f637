"""The comparisons of Ben Khedher and Yun (2024), doi:10.3390/app142310790, on a year that no model has seen."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import expit
from sklearn.metrics import precision_recall_fscore_support, roc_auc_score, roc_curve

from roadrisk.pipeline.core.arrays import Floats, Mask
from roadrisk.pipeline.core.exhibits import Cell, ChartExhibit, Exhibit, Series, TableExhibit
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.boosted_hurdle import (
    fit_both_stages,
    fit_classifier,
    fit_single_stage,
    hurdle_features,
    raw_score,
    site_periods,
)
from roadrisk.pipeline.models.counts.regressions import Hurdle, fit_hurdle
from roadrisk.pipeline.models.counts.sample import TableColumns
from roadrisk.pipeline.models.counts.terms import column_term
from roadrisk.pipeline.models.learning import numeric_table, sample_rows, usual_range
from roadrisk.schemas.errors import ModelFitError

_MOST_REGRESSION_ROWS = 60_000
_CURVE_POINTS = 101
_CALIBRATION_BINS = 10
_WEIGHTED = "CatBoost, class-weighted"
_CALIBRATED = "CatBoost, class-weighted and calibrated (used)"


@dataclass
class _Forecasts:
    """Each model's forecast for the held-back rows, by its label."""

    p_any: dict[str, Floats] = field(default_factory=dict)
    mean: dict[str, Floats] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)


def compare_hurdles(training: TrainingSet, held_back: pl.DataFrame) -> tuple[Exhibit, ...]:
    """Tables and charts for both stages. Raises ModelFitError where the hurdle cannot be fitted or judged."""
    held_back = held_back.filter(pl.col("years") > 0)
    crashes = held_back["crashes"].to_numpy()
    had_crash = crashes > 0
    if had_crash.all() or not had_crash.any():
        raise ModelFitError("The held-back year needs sites both with and without crashes to judge a hurdle.")
    forecasts = _boosted_forecasts(training, held_back)
    _add_regressions(forecasts, training, held_back)
    return (
        TableExhibit(
            title="Hurdle, stage one: which sites have any crash",
            note=f"On the held-back year, when {100 * had_crash.mean():.0f} % of sites had a crash. A site is called "
            "a crash site above a score of 0.5. Class weights favour the rarer outcome, and the weighted score is no "
            "probability until it is calibrated. Higher is better, but for the Brier score.",
            columns=["Model", "Accuracy", "Precision", "Recall", "F1", "AUC", "Brier score"],
            rows=[[name, *classification_scores(had_crash, p_any)] for name, p_any in forecasts.p_any.items()],
        ),
        TableExhibit(
            title="Hurdle, both stages: crashes per site",
            note="On the held-back year. Lower errors are better, and the last column should be near 1 unless that "
            "year differed from the earlier ones. Every model here learned from these same sites' earlier years, which "
            "favours trees, since they can recall a site." + "".join(f" {failure}" for failure in forecasts.failures),
            columns=[
                "Model",
                "Root mean square error (crashes)",
                "Mean absolute error (crashes)",
                "Predicted / observed total",
            ],
            rows=[[name, *count_errors(crashes, mean)] for name, mean in forecasts.mean.items()],
        ),
        _roc_chart(had_crash, forecasts),
        _calibration_chart(had_crash, forecasts),
    )


def _boosted_forecasts(training: TrainingSet, held_back: pl.DataFrame) -> _Forecasts:
    periods = site_periods(training)
    hurdle = fit_both_stages(periods, "years")
    predicted = hurdle.predict(held_back)
    inputs, ln_years = numeric_table(held_back, hurdle.features), held_back["ln_years"].to_numpy()
    slope, shift = hurdle.calibration
    weighted = expit((raw_score(hurdle.any_stage, inputs) - shift) / slope + ln_years)
    unweighted = expit(raw_score(fit_classifier(periods, 0.0)[0], inputs) + ln_years)
    return _Forecasts(
        p_any={
            _CALIBRATED: predicted["p_any_crash"].to_numpy(),
            _WEIGHTED: weighted,
            "CatBoost, unweighted": unweighted,
        },
        mean={
            "CatBoost hurdle, calibrated (used)": predicted["mean"].to_numpy(),
            "CatBoost hurdle, as published": weighted * predicted["crashes_if_any"].to_numpy(),
            "Single-stage CatBoost": np.exp(raw_score(fit_single_stage(periods), inputs) + ln_years),
        },
    )


def _add_regressions(forecasts: _Forecasts, training: TrainingSet, held_back: pl.DataFrame) -> None:
    """Both hurdles have the same first stage, which is the logistic regression."""
    rows = training.site_years.filter(pl.col("years") > 0).sort("site", "years", "ln_aadt", "crashes")
    rows = rows[sample_rows(rows.height, _MOST_REGRESSION_ROWS)]
    # A log-linear model explodes on an outlier, which would flatter the trees.
    clipped = [pl.col(name).clip(*usual_range(rows[name].to_numpy())) for name in training.numeric]
    rows, within_range = rows.with_columns(clipped), held_back.with_columns(clipped)
    terms = [column_term(name) for name in hurdle_features(training)]
    for distribution in ("poisson", "negative_binomial"):
        label = f"{distribution.replace('_', ' ').capitalize()} hurdle"
        try:
            fit = fit_hurdle(rows, "crashes", terms, offset="ln_years", distribution=distribution)
        except ModelFitError as error:
            forecasts.failures.append(f"{label}: left out. {error}")
            continue
        assert isinstance(fit.form, Hurdle)
        forecasts.mean[label] = fit.predict(within_range)
        with np.errstate(over="ignore"):
            forecasts.p_any["Logistic regression"] = fit.form.p_any(TableColumns(within_range))


def classification_scores(had_crash: Mask, p_any: Floats) -> list[Cell]:
    """Accuracy, precision, recall and F1 (Ben Khedher and Yun 2024, equations 20 to 23), AUC and Brier score."""
    called = p_any > 0.5
    precision, recall, f1, _ = precision_recall_fscore_support(had_crash, called, average="binary", zero_division=0)
    auc, brier = roc_auc_score(had_crash, p_any), np.mean((p_any - had_crash) ** 2)
    return [round(float(score), 3) for score in (np.mean(called == had_crash), precision, recall, f1, auc, brier)]


def count_errors(crashes: Floats, mean: Floats) -> list[Cell]:
    """RMSE and MAE in crashes (Ben Khedher and Yun 2024, equations 29 and 30), and predicted over observed."""
    errors = (np.sqrt(np.mean((mean - crashes) ** 2)), np.mean(np.abs(mean - crashes)), mean.sum() / crashes.sum())
    return [round(float(error), 3) for error in errors]


def _roc_chart(had_crash: Mask, forecasts: _Forecasts) -> ChartExhibit:
    grid = np.linspace(0, 1, _CURVE_POINTS).round(3)
    curves = [
        Series(name=name, x=grid.tolist(), y=np.interp(grid, *roc_curve(had_crash, p_any)[:2]).round(4).tolist())
        for name, p_any in forecasts.p_any.items()
        if name != _WEIGHTED  # calibration keeps the order, so this curve is the calibrated one
    ]
    return ChartExhibit(
        title="Hurdle, stage one: ROC curves",
        note="On the held-back year. The nearer to the top left, the better a model tells crash sites from the rest.",
        x_label="Crash-free sites flagged (share)",
        y_label="Crash sites flagged (share)",
        series=[*curves, Series(name="Chance", style="guide", x=[0, 1], y=[0, 1])],
    )


def _calibration_chart(had_crash: Mask, forecasts: _Forecasts) -> ChartExhibit:
    curves = []
    for name, p_any in forecasts.p_any.items():
        bins = np.array_split(np.argsort(p_any, kind="stable"), min(_CALIBRATION_BINS, len(p_any)))
        predicted, observed = ([round(float(values[rows].mean()), 4) for rows in bins] for values in (p_any, had_crash))
        curves.append(Series(name=name, x=predicted, y=observed))
    return ChartExhibit(
        title="Hurdle, stage one: calibration",
        note="Sites in ten equal groups by score, on the held-back year. A true probability follows the dashed line.",
        x_label="Predicted chance of any crash (share)",
        y_label="Sites that had a crash (share)",
        series=[*curves, Series(name="Perfect", style="guide", x=[0, 1], y=[0, 1])],
    )
