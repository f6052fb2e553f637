"""Fits the models that compete for a share of the prior, weighs them, and compares them."""

import difflib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy.optimize import minimize

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.exhibits import Exhibit, TableExhibit
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.boosted_hurdle import fit_boosted_hurdle
from roadrisk.pipeline.models.boosted_poisson import fit_boosted_poisson
from roadrisk.pipeline.models.candidate import Candidate, FittedModel, fit_out_of_fold
from roadrisk.pipeline.models.counts.candidates import count_candidates, fit_published, published_spfs
from roadrisk.pipeline.models.counts.likelihoods import negative_binomial
from roadrisk.pipeline.models.counts.terms import Factor, LinearPredictor, Term
from roadrisk.pipeline.models.counts.tracing import export_formulas
from roadrisk.pipeline.models.exposure_risk import vehicle
from roadrisk.pipeline.models.exposure_risk.site import fit_site_risk
from roadrisk.pipeline.models.names import HURDLE_MODEL, NEARBY_MODEL, RISK_MODEL, ROAD_MODEL, SPF_MODEL, model_title
from roadrisk.pipeline.screening.backtest import ModelScore, deviance
from roadrisk.pipeline.screening.prior import FEWEST_CRASHES, YearlyModel
from roadrisk.schemas.errors import BundleError, ConfigurationError, DropRefusedError, ModelFitError
from roadrisk.schemas.settings import Settings

_log = logging.getLogger("roadrisk")

# Flexible models are fitted out of fold; the slower the model, the fewer its folds.
_FOLDS = {ROAD_MODEL: 6, HURDLE_MODEL: 3, RISK_MODEL: 2}
_WORKING_K = 0.5
_LEAST_WEIGHT = 0.05


@dataclass(frozen=True)
class FittedModels:
    files: dict[str, bytes]
    ln_means: dict[str, Floats]
    """Each model's yearly prediction for every site."""
    left_out: dict[str, str]
    exhibits: list[Exhibit]


def wants(settings: Settings, model: str) -> bool:
    chosen = settings.models
    return model == SPF_MODEL or (model in (chosen.include or (model,)) and model not in chosen.exclude)


def chosen_candidates(sites: SiteSet, settings: Settings) -> dict[str, Candidate]:
    spfs = published_spfs(settings)
    candidates: dict[str, Candidate] = {
        **count_candidates(),
        **{name: partial(fit_published, spf) for name, spf in spfs.items()},
        ROAD_MODEL: fit_boosted_poisson,
        HURDLE_MODEL: fit_boosted_hurdle,
        RISK_MODEL: partial(fit_site_risk, form=settings.models.exposure_form),
    }
    known = [*candidates, NEARBY_MODEL, vehicle.MODEL_NAME]
    for name in (*settings.models.include, *settings.models.exclude):
        if name not in known:
            hint = "".join(f"Did you mean {close}? " for close in difflib.get_close_matches(name, known, 1))
            raise ConfigurationError(
                f"[models] names {name!r}, which is no model.", f"{hint}Known: {', '.join(known)}."
            )
    if sites.is_one_of_several:
        candidates[SPF_MODEL] = partial(_or_one_rate, candidates[SPF_MODEL])
    if not sites.exposure.traffic:
        candidates |= dict.fromkeys((*spfs, HURDLE_MODEL, RISK_MODEL), _needs_traffic)
    suiting = [name for name, spf in spfs.items() if (spf.sites == "intersections") == (sites.exposure.size is None)]
    suiting += sites.models or [name for name in candidates if name not in spfs]
    return {name: candidate for name, candidate in candidates.items() if name in suiting and wants(settings, name)}


def _needs_traffic(_training: TrainingSet) -> FittedModel:
    raise ModelFitError("It needs an AADT at nearly every site.")


def _or_one_rate(candidate: Candidate, training: TrainingSet) -> FittedModel:
    """Where the crashes are too few for an SPF, every site is predicted to have the mean for its size."""
    try:
        return candidate(training)
    except ModelFitError:
        offsets = ["ln_years", *training.exposure.ln_size]
        total = training.sites.select(pl.sum_horizontal(offsets).exp().sum()).item()
        rate = LinearPredictor(
            (Term(),),
            (np.log(max(training.sites["crashes"].to_numpy().sum(), FEWEST_CRASHES) / total),),
            tuple(map(Factor, offsets)),
        )
        return FittedModel(export_formulas(SPF_MODEL, {"mean": lambda columns: np.exp(rate(columns))}))


def fit_models(candidates: Mapping[str, Candidate], training: TrainingSet, table: pl.DataFrame) -> FittedModels:
    models = FittedModels({}, {}, {}, [])
    for name, candidate in candidates.items():
        _log.debug("Fitting %s", name)
        folds = _FOLDS.get(name, 1)
        try:
            fit = fit_out_of_fold(name, folds, partial(_fit_on, candidate, training, folds))
            models.ln_means[name] = YearlyModel({**models.files, **fit.files}, name).ln_mean(table)
        except (ModelFitError, BundleError) as error:
            models.left_out[name] = error.cause if isinstance(error, BundleError) else str(error)
            if name == SPF_MODEL:
                raise DropRefusedError(
                    f"Not even a plain SPF fits these {training.sites['crashes'].sum():.0f} crashes on "
                    f"{training.sites.height:,} sites. {models.left_out[name]}",
                    "Give more years of crashes or a larger network.",
                ) from error
            continue
        models.files.update(fit.files)
        models.exhibits.extend(fit.exhibits)
    return models


def _fit_on(candidate: Candidate, training: TrainingSet, folds: int, seen: pl.Expr) -> FittedModel:
    if folds == 1:
        return candidate(training)
    sites = training.sites.filter(seen)
    if sites.is_empty():
        raise ModelFitError("The network is too short to split into folds.")
    return candidate(replace(training, sites=sites, site_years=training.site_years.filter(seen)))


def blend_weights(ln_means: Mapping[str, Floats], crashes: Floats, years: Floats) -> dict[str, float]:
    """The weights, adding up to 1, whose blend of the logarithms has the least NB deviance on these crashes.

    Models that would get under 5 % are dropped: they change little and would slow every run.
    """
    names, reported = list(ln_means), years > 0
    logs = np.stack([ln_means[name][reported] for name in names], axis=1) + np.log(years[reported])[:, None]
    crashes = crashes[reported]
    logs += np.log(max(crashes.sum(), FEWEST_CRASHES) / np.exp(logs).sum(axis=0))
    kept = np.arange(len(names))
    while True:
        weights = _best_weights(logs[:, kept], crashes)
        if weights.min() >= _LEAST_WEIGHT:
            return {names[index]: float(weight) for index, weight in zip(kept, weights, strict=True)}
        kept = np.delete(kept, np.flatnonzero(weights <= max(weights.min(), 0.005)))


def _best_weights(logs: Floats, crashes: Floats) -> Floats:
    def loss(parameters: Floats) -> tuple[float, Floats]:
        rows = negative_binomial(crashes, logs @ parameters[1:] + parameters[0], np.log(np.asarray(_WORKING_K)))
        slope = -rows.first[0] / len(crashes)
        return -float(rows.value.mean()), np.r_[slope.sum(), slope @ logs]

    models = logs.shape[1]
    best = minimize(
        loss,
        np.r_[0, np.full(models, 1 / models)],
        jac=True,
        method="SLSQP",
        bounds=[(None, None), *[(0, 1)] * models],
        constraints={"type": "eq", "fun": lambda parameters: parameters[1:].sum() - 1},
        options={"ftol": 1e-10, "maxiter": 200},
    ).x[1:]
    weights = best.round(2)
    weights[weights.argmax()] += 1 - weights.sum()
    return weights.round(2)


def score_models(
    forecasts: Mapping[str, Floats], weights: Mapping[str, float], crashes: Floats, years: Floats
) -> list[ModelScore]:
    """Best first. `forecasts` are yearly; `crashes` were seen over `years`."""
    reported = years > 0
    crashes = crashes[reported]
    scores = []
    for name, yearly in forecasts.items():
        forecast = (yearly * years)[reported]
        scores.append(
            ModelScore(
                model=name,
                deviance=round(deviance(forecast, crashes), 4),
                rmse=round(float(np.sqrt(np.mean((forecast - crashes) ** 2))), 4),
                mae=round(float(np.abs(forecast - crashes).mean()), 4),
                calibration=round(forecast.sum() / crashes.sum(), 3),
                weight=weights.get(name, 0.0),
            )
        )
    return sorted(scores, key=lambda score: score.deviance)


def comparison_table(scores: list[ModelScore]) -> TableExhibit:
    return TableExhibit(
        section="trust",
        title="The models compared on the held-back year",
        note="Each model forecast the latest year without seeing it. None uses the site's own crashes, so these errors "
        "are higher than the ranking's. Lower errors are better, and predicted over observed should be near 1. The "
        "ranking uses a blend of the models, with these weights.",
        columns=[
            "Model",
            "Name in settings",
            "Forecast error (deviance)",
            "Root mean square error (crashes)",
            "Mean absolute error (crashes)",
            "Predicted / observed",
            "Weight in the blend",
        ],
        rows=[
            [model_title(s.model), s.model, s.deviance, s.rmse, s.mae, s.calibration, s.weight or None] for s in scores
        ],
    )


def left_out_table(left_out: Mapping[str, str]) -> TableExhibit:
    rows = [[f"{model_title(name)} ({name})", reason] for name, reason in left_out.items()]
    return TableExhibit.model_validate({"title": "Models left out", "columns": ["Model", "Reason"], "rows": rows})
