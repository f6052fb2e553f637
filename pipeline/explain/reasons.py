"""Why each site ranks where it does: its three largest reasons, and the factors for its card."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.explain.contributions import HISTORY, NEARBY_SEVERITY, Contributions
from roadrisk.pipeline.explain.phrases import effect_phrases, is_told, phrases
from roadrisk.pipeline.explain.shapley import NEARBY_CRASHES, SIZE
from roadrisk.pipeline.explain.shards import listed_sites
from roadrisk.pipeline.explain.vocabulary import reason_feature, wording
from roadrisk.pipeline.screening.score import Scores

REASONS = 3
NAMED_FACTORS = 6
OTHER_FACTORS = "All other factors together"
# Under half a percent, a reason would read "0 % more".
_LEAST_CONTRIBUTION = 0.005
_OWN_CRASHES = (HISTORY, "severity_history", "severity_crash_types", "severity_lesser_injuries")
_FROM_HISTORY = (*_OWN_CRASHES, NEARBY_CRASHES, NEARBY_SEVERITY)


@dataclass(frozen=True)
class Effects:
    """What moves each site's ranked figure, as logarithms, apart from its length."""

    facts: pl.DataFrame
    """Each feature's value; null where it is not known."""
    told: dict[str, Floats]
    """One term for each feature, through frequency and severity alike; 0 where it says nothing of the real road."""
    total: Floats
    """With the terms that are not told."""


def effects(scores: Scores, found: Contributions, values: pl.DataFrame) -> Effects:
    outcome, features = scores.order.outcome, scores.inputs.features
    terms = found.every_site["expected" if outcome == "crashes" else f"expected_{outcome}"]
    # An imputed value is no fact about the site. Only an estimate of its traffic is published, and so quoted.
    facts = values.with_columns(features.drop(scores.sites.exposure.traffic))
    merged: dict[str, Floats] = {}
    for name, sizes in terms.by_feature.items():
        feature = reason_feature(name)
        merged[feature] = merged.get(feature, 0) + sizes
    merged.pop(SIZE, None)
    return Effects(facts, told_terms(merged, facts), np.sum(list(merged.values()), axis=0))


def told_terms(terms: dict[str, Floats], facts: pl.DataFrame) -> dict[str, Floats]:
    """Hands each stand-in's term to the fact that it stands for, and drops what then says nothing of the real road."""
    terms = dict(terms)
    for feature in list(terms):
        words = wording(feature)
        for fact in (name for name in words.stands_for if name in facts):
            holds = facts[fact].is_not_null()
            if words.is_sign:
                holds = ((facts[feature] > 1) & (facts[fact] >= 0.5)).fill_null(value=False)
            handed = terms[feature] * holds.to_numpy()
            terms[fact], terms[feature] = terms.get(fact, 0) + handed, terms[feature] - handed
    return {feature: sizes * is_told(feature, facts) for feature, sizes in terms.items()}


def reasons(scores: Scores, found: Effects) -> pl.DataFrame:
    """`reason_1` to `reason_3` in site order: what raises the site most, then what lowers it most; else null."""
    order, site_set = scores.order, scores.sites
    if order.is_excess:  # road features raise the SPF's prediction just as much
        names = [name for name in found.told if name in _FROM_HISTORY]
    else:
        names = [name for name in found.told if not (order.is_rate and name in site_set.traffic)]
    sizes = np.stack([found.told[name] for name in names], axis=1)
    precedence = np.where(sizes >= _LEAST_CONTRIBUTION, 1000 + sizes, np.abs(sizes))
    chosen = np.argsort(-precedence.round(9), axis=1, kind="stable")[:, :REASONS]
    noun = "road" if site_set.exposure.size else site_set.size_name.removesuffix("s")
    # The three reasons of every site in one column, so that each feature is worded once.
    texts = pl.repeat(None, REASONS * len(sizes), dtype=pl.String, eager=True)
    for index, name in enumerate(names):
        places, sites = np.nonzero((index == chosen.T) & (np.abs(sizes[:, index]) >= _LEAST_CONTRIBUTION))
        if len(sites):
            size, against = sizes[sites, index], f"a {'similar' if name in _OWN_CRASHES else 'typical'} {noun}"
            said = phrases(name, found.facts, scores, sites, size > 0) + effect_phrases(size, against)
            texts = texts.scatter(places * len(sizes) + sites, said)
    return pl.DataFrame({f"reason_{n + 1}": texts.slice(n * len(sizes), len(sizes)) for n in range(REASONS)})


def factors(scores: Scores, found: Effects) -> pl.DataFrame:
    """`site_id`, `feature` in words, and `contribution`, for the listed sites: the largest, and then all the rest."""
    listed = np.flatnonzero(listed_sites(scores.by_rank, scores.sites.size))
    sizes = np.stack([each[listed] for each in found.told.values()], axis=1)
    chosen = np.argsort(-np.abs(sizes).round(9), axis=1, kind="stable")[:, :NAMED_FACTORS]
    named = np.take_along_axis(sizes, chosen, axis=1)
    named[np.abs(named) < _LEAST_CONTRIBUTION] = 0
    names = pl.Series([*(wording(name).name for name in found.told), OTHER_FACTORS])
    rows = {
        "site_id": scores.figures["site_id"].gather(listed.repeat(chosen.shape[1] + 1)),
        "feature": names.gather(np.c_[chosen, np.full(len(listed), len(found.told))].ravel()),
        "contribution": np.c_[named, found.total[listed] - named.sum(axis=1)].ravel(),
    }
    return pl.DataFrame(rows).filter(pl.col("contribution").abs() >= _LEAST_CONTRIBUTION)
