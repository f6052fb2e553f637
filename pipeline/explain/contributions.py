"""Joins the models' SHAP values and the history's effects into terms that add up to each site's final figure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.explain.shapley import NEARBY_CRASHES, SIZE, Terms, joined, weighted_sum
from roadrisk.pipeline.explain.shards import BLEND, Explained
from roadrisk.pipeline.models.names import share_model
from roadrisk.pipeline.screening.estimate import Harm
from roadrisk.pipeline.screening.score import Scores
from roadrisk.pipeline.screening.severity import DENSITY_COVARIATE, ROAD_COVARIATE

HISTORY = "history"
SEVERITY_PREFIX = "severity_"
NEARBY_SEVERITY = "severity_nearby"
SEVERITY_MIX = "severity_mix"


@dataclass(frozen=True)
class Contributions:
    every_site: dict[str, Terms]
    """`expected` for ln(expected_crashes); `expected_ka`, and the ranking's outcome, for the logarithms of those."""
    listed_sites: dict[str, Terms]
    """The single models."""


def contributions(scores: Scores, explained: Sequence[Explained]) -> Contributions:
    every_site = {name: joined([shard.every_site[name] for shard in explained]) for name in explained[0].every_site}
    listed = {name: joined([shard.listed_sites[name] for shard in explained]) for name in explained[0].listed_sites}
    blend, estimate = every_site[BLEND], scores.estimate
    history = np.log(estimate.crashes.mean / estimate.prior.predicted)
    from_history = {NEARBY_CRASHES: estimate.prior.ln_nearby, HISTORY: history}
    expected = Terms(blend.base + estimate.prior.ln_scale, blend.by_feature | from_history)
    models = {"expected": expected}
    if scores.harm:
        log_odds = _ka_log_odds(scores, blend, every_site.get(share_model("ka")))
        for outcome in sorted(
            {"ka" if scores.history.tells_serious else "crashes", scores.order.outcome} - {"crashes"}
        ):
            severity = _per_crash(scores.harm, outcome, log_odds)
            models[f"expected_{outcome}"] = weighted_sum([(1.0, expected), (1.0, severity)])
    return Contributions(models, listed)


def _ka_log_odds(scores: Scores, blend: Terms, road: Terms | None) -> Terms:
    """The two covariates that are made of road features are handed back to those features."""
    share, coefficients = scores.estimate.shares["ka"], scores.record.estimator.shares["ka"].coefficients
    density = blend
    if scores.sites.exposure.size:
        ln_size = np.log(scores.inputs.size)
        density = weighted_sum([(1.0, blend), (-1.0, Terms(0 * ln_size, {SIZE: ln_size - ln_size.mean()}))])
    parts = [(coefficients[DENSITY_COVARIATE], density), *([(1 + coefficients[ROAD_COVARIATE], road)] if road else [])]
    terms = {f"{SEVERITY_PREFIX}{name}": values for name, values in weighted_sum(parts).by_feature.items()}
    for name, values in share.terms.items():
        if name not in (ROAD_COVARIATE, DENSITY_COVARIATE):
            label = NEARBY_SEVERITY if name.startswith("nearby_") else f"{SEVERITY_PREFIX}{name}"
            terms[label] = terms.get(label, 0) + values
    return Terms(share.log_odds - np.sum(list(terms.values()), axis=0), terms)


def _per_crash(harm: Harm, outcome: str, log_odds: Terms) -> Terms:
    """Carries terms of the KA log-odds over to ln(outcome per crash), each scaled by the slope of the chord.

    For EPDO and cost, what the other severity splits add to that is one term.
    """
    at_base = harm.per_crash(outcome, ka=log_odds.base)
    distance = harm.log_odds["ka"] - log_odds.base
    nudged = np.where(np.abs(distance) < 1e-6, 1e-6, distance)
    slope = np.log(harm.per_crash(outcome, ka=log_odds.base + nudged) / at_base) / nudged
    terms = {name: slope * values for name, values in log_odds.by_feature.items()}
    if outcome == "ka":
        return Terms(np.log(expit(log_odds.base)), terms)
    typical: Floats = np.full(len(at_base), np.log(at_base).mean())
    return Terms(typical, {**terms, SEVERITY_MIX: np.log(at_base) - typical})
