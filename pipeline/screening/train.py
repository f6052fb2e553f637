"""Trains the screening of a site set: once without the latest year, to weigh and test the models, then on it all."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.folded import graph_file
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.exhibits import Exhibit, titled
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.sites import Exposure, SiteSet
from roadrisk.pipeline.features.model_inputs import ModelInputs, encode, learn_encoding, model_inputs, training_set
from roadrisk.pipeline.features.nearby_history import local_exposure, nearby_crashes, view_table
from roadrisk.pipeline.features.site_history import SiteHistory, site_history
from roadrisk.pipeline.models.candidate import Candidate
from roadrisk.pipeline.models.counts.epdo import compare_epdo_models
from roadrisk.pipeline.models.counts.exhibits import cure_chart
from roadrisk.pipeline.models.counts.results import cumulative_residuals
from roadrisk.pipeline.models.hurdle_comparison import compare_hurdles
from roadrisk.pipeline.models.iterative_imputation import fit_imputation
from roadrisk.pipeline.models.names import HURDLE_MODEL, IMPUTER_FILE, NEARBY_MODEL
from roadrisk.pipeline.models.nearby_correction import fit_nearby_correction
from roadrisk.pipeline.screening.backtest import FEWEST_HELD_BACK, Backtest, ModelScore, hsm_wins, run_backtest
from roadrisk.pipeline.screening.blend import (
    FittedModels,
    blend_weights,
    chosen_candidates,
    comparison_table,
    fit_models,
    left_out_table,
    score_models,
    wants,
)
from roadrisk.pipeline.screening.empirical_bayes import crashes_by_type, fit_dispersion, fit_forecast_dispersion
from roadrisk.pipeline.screening.estimate import Estimate, Estimator, estimate
from roadrisk.pipeline.screening.measures import choose_order, crash_type_filter
from roadrisk.pipeline.screening.prior import FEWEST_CRASHES, calibration, ln_nearby_factor
from roadrisk.pipeline.screening.severity import SPLITS
from roadrisk.pipeline.screening.severity_fit import fit_shares
from roadrisk.pipeline.screening.stored import FOLDS_FILE, RankingRecord, stored_folds
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.settings import Settings

_WEIGHED_TYPES = 8


@dataclass(frozen=True)
class _HoldoutFit:
    """The whole method as it would have run a year earlier."""

    models: FittedModels
    estimate: Estimate


def train_screening(sites: SiteSet, settings: Settings, notices: Notices) -> Part:
    notices = notices.about(sites.title)
    candidates = chosen_candidates(sites, settings)
    history = site_history(sites, settings.ranking, notices)
    choose_order(sites, history, settings.ranking, notices)  # a wrong measure fails now, not after training
    features = sites.describe(history.latest_traffic)
    encoding = learn_encoding(features, sites)
    encoded, imputed = encode(features, encoding), [*sites.exposure.ln_traffic, *encoding.numeric]
    imputer = fit_imputation(encoded, imputed, encoded.columns).to_onnx() if imputed else None
    inputs = model_inputs(sites, history, encoding, imputer)
    training = training_set(inputs, history, settings.severity.weights)
    models = fit_models(candidates, training, inputs.table)

    holdout = None
    if _can_hold_back_a_year(history):
        earlier = history.without_latest_year()
        fitted_candidates = {name: candidates[name] for name in models.ln_means}
        holdout = _fit_holdout(fitted_candidates, model_inputs(sites, earlier, encoding, imputer), earlier, settings)
        weights = _weights(sites, holdout.models, history.crashes[:, -1], history.years[:, -1])
    else:
        notices.info(
            "no_backtest",
            f"There is no backtest: it needs two years of history with {FEWEST_HELD_BACK} crashes in the latest and "
            f"{3 * FEWEST_HELD_BACK} before it. The models are weighed on the history instead.",
        )
        weights = _weights_within(sites, models, history)
    splits = SPLITS if history.has_severity else ()
    estimator = fit_estimator(models, weights, inputs, history, splits, settings)

    now = estimate(estimator, models.files, inputs, history)
    backtest, scores = None, []
    exhibits: list[Exhibit] = []
    if holdout:
        backtest, exhibits = run_backtest(holdout.estimate, now)
        _announce(backtest, notices)
        scores = _held_back_scores(holdout, weights, history)
        exhibits.append(comparison_table(scores))
        if HURDLE_MODEL in holdout.models.ln_means:
            exhibits += _hurdle_comparison(holdout.estimate, training.site_years, settings, models.left_out)
    exhibits += [*_blend_cure(now), *models.exhibits]
    if history.has_severity and "nb_hurdle" in candidates and sites.exposure == Exposure():
        exhibits += compare_epdo_models(training, notices)
    for name, reason in models.left_out.items():
        notices.info("model_left_out", f"The model {name} is left out. {reason}")
    if models.left_out:
        exhibits.append(left_out_table(models.left_out))

    reference = training.sites.select(*encoding.columns, *sites.spf_conditions.columns).mean()
    reference = reference.with_columns(pl.col(f"ln_{name}").exp().alias(name) for name in sites.exposure.columns)
    record = RankingRecord(
        measure_unit=sites.measure_unit,
        period=sites.period,
        crash_types=list(crash_type_filter(settings.ranking)),
        encoding=encoding,
        reference={column.name: column.round_sig_figs(9).item() for column in reference},
        estimator=estimator,
        scores=scores,
        left_out=models.left_out,
        backtest=backtest,
    )
    files = models.files | {FOLDS_FILE: stored_folds(sites)} | ({IMPUTER_FILE: imputer} if imputer else {})
    return Part(record.model_dump(mode="json"), files, titled(exhibits, sites.title))


def _can_hold_back_a_year(history: SiteHistory) -> bool:
    years, crashes = history.years.max(axis=0), history.crashes.sum(axis=0)
    return bool(
        years[-1] >= 0.5
        and years[:-1].sum() >= 0.75
        and crashes[-1] >= FEWEST_HELD_BACK
        and crashes[:-1].sum() >= 3 * FEWEST_HELD_BACK
    )


def _weights(sites: SiteSet, models: FittedModels, crashes: Floats, years: Floats) -> dict[str, float]:
    """A site set's own few models forecast better in equal parts than by fitted weights, which slight the trees."""
    if set(models.ln_means) == set(sites.models or ()):
        return dict.fromkeys(models.ln_means, 1 / len(models.ln_means))
    return blend_weights(models.ln_means, crashes, years)


def _weights_within(sites: SiteSet, models: FittedModels, history: SiteHistory) -> dict[str, float]:
    return _weights(sites, models, history.crashes.sum(axis=1), history.exposure.sum(axis=1))


def _fit_holdout(
    candidates: dict[str, Candidate], inputs: ModelInputs, history: SiteHistory, settings: Settings
) -> _HoldoutFit:
    """Its blend is weighed within its own years, so that nothing of the held-back year flatters the backtest."""
    models = fit_models(candidates, training_set(inputs, history, settings.severity.weights), inputs.table)
    splits = ("ka",) if history.has_severity else ()
    weights = _weights_within(inputs.sites, models, history)
    estimator = fit_estimator(models, weights, inputs, history, splits, settings)
    return _HoldoutFit(models, estimate(estimator, models.files, inputs, history))


def _held_back_scores(holdout: _HoldoutFit, weights: dict[str, float], history: SiteHistory) -> list[ModelScore]:
    prior = holdout.estimate.prior
    forecasts = {name: np.exp(ln_mean) for name, ln_mean in holdout.models.ln_means.items()}
    forecasts["blend"] = prior.similar
    if not np.allclose(prior.predicted, prior.similar):
        forecasts[NEARBY_MODEL] = prior.predicted
    return score_models(forecasts, weights, history.crashes[:, -1], history.years[:, -1])


def _blend_cure(now: Estimate) -> list[Exhibit]:
    residuals = now.history.crashes.sum(axis=1) - now.prior.similar * now.history.exposure.sum(axis=1)
    traffic = now.inputs.table.select(now.inputs.encoding.exposure.traffic[:1])
    return [cure_chart("The blend that ranks", cumulative_residuals(aadt.to_numpy(), residuals)) for aadt in traffic]


def _hurdle_comparison(
    earlier: Estimate, site_years: pl.DataFrame, settings: Settings, left_out: dict[str, str]
) -> tuple[Exhibit, ...]:
    held_back = site_years.filter(pl.col("period") == len(earlier.history.periods))
    try:
        return compare_hurdles(training_set(earlier.inputs, earlier.history, settings.severity.weights), held_back)
    except ModelFitError as error:
        left_out["hurdle_comparison"] = str(error)
        return ()


def _announce(backtest: Backtest, notices: Notices) -> None:
    message = f"Backtest on {backtest.first_day} to {backtest.last_day}. {' '.join(backtest.verdict.splitlines())}"
    if hsm_wins(backtest):
        notices.warn("manual_wins", message)
    else:
        notices.info("backtest", message)


def fit_estimator(
    models: FittedModels,
    weights: dict[str, float],
    inputs: ModelInputs,
    history: SiteHistory,
    splits: Iterable[str],
    settings: Settings,
) -> Estimator:
    """All that comes after the blend. Adds its graphs to `models.files`, and what it cannot fit to `left_out`."""
    similar = np.exp(np.sum([weight * models.ln_means[name] for name, weight in weights.items()], axis=0))
    similar *= calibration(similar, history)
    nearby = nearby_crashes(inputs.sites, history, similar)
    years = [view_table(nearby, year) for year in range(len(history.periods))]

    files = models.files
    if nearby and wants(settings, NEARBY_MODEL):
        rows = pl.concat(
            table.with_columns(
                crashes=history.crashes[:, year],
                similar=similar * history.exposure[:, year],
                similar_total=similar * history.exposure.sum(axis=1),
            ).filter(pl.col("similar") > 0)
            for year, table in enumerate(years)
        )
        try:
            files[graph_file(NEARBY_MODEL, 0)] = fit_nearby_correction(rows, list(nearby))
        except ModelFitError as error:
            models.left_out[NEARBY_MODEL] = str(error)

    priors = np.stack([similar * np.exp(ln_nearby_factor(files, table, len(similar))) for table in years], axis=1)
    priors *= max(history.crashes.sum(), FEWEST_CRASHES) / (priors * history.exposure).sum()
    site_years = (history.crashes, local_exposure(inputs.sites.neighbours, history, similar), inputs.exposure_terms)
    shares, share_files = fit_shares(splits, inputs, history, similar, models.left_out)
    files.update(share_files)
    return Estimator(
        weights=weights,
        dispersion=fit_forecast_dispersion(priors, *site_years, crashes_by_type(history, _WEIGHED_TYPES)),
        similar_dispersion=fit_dispersion(np.broadcast_to(similar[:, None], priors.shape), *site_years),
        shares=shares,
    )
