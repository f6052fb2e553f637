"""What sites have while they are untreated: the trend, an SPF, and how far sites differ from it.

The bundle's models are no use here. They have seen the years after, and today's inventory shows what was built.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Mask
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.evaluation.regression import fitted_rates, overdispersion
from roadrisk.pipeline.features.model_inputs import encode, learn_encoding
from roadrisk.pipeline.features.nearby_history import log_ratio
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.screening.empirical_bayes import empirical_bayes

# What no project changes. With the prefixes come an intersection's `_major` and `_minor` roads.
_LASTING = ("area_type", "functional_class", "facility_type", "legs", "midblock_share", "counted_aadt", "aadt_step_pct")
# Of normal priors for a regression's slopes: of a rate of all crashes, and of a kind's share of them.
_RATE_SD, _SHARE_SD = 0.6, 0.2
# The quantile of the untreated sites' risk beyond which the trend no longer changes with it.
_HIGHEST_RISK = 0.8
_SWEEPS = 6
_ROUGH_K, _NO_PRIOR = 0.5, 1e9
# Of a normal prior for how a year's effect changes with ln(risk).
_TILT_SD = 0.05
# The neighbours need about this many crashes a year for their own trend to count half.
_LOCAL_SHRINKAGE = 200.0
# Sites count in the fading by their crashes a year, up to about this many.
_BUSY = 10.0
# The least that real networks show, and how much that counts on a small one.
_USUAL_FADING, _USUAL_FADING_WEIGHT, _MOST_FADING = 0.02, 40.0, 0.15


@dataclass(frozen=True)
class Untreated:
    """For one kind of crash. A site's expected crashes in a year are its `prior` times its `exposure`."""

    prior: Floats
    """The SPF, corrected by the neighbours."""
    share: Floats
    """Of all crashes at sites like it, whatever its own of this kind."""
    k: Floats
    risk: Floats
    """ln(prior / size), about its mean over the crashes."""
    fading: Floats
    """The share of ln(its true level / its prior) that wears off in a year."""
    exposure: Floats
    """Sites x years: time, traffic, and the trend of the network, of sites of like risk and of the neighbourhood."""
    own_trend: Floats
    """Sites x years: what that trend is multiplied by if no site was chosen for its luck."""
    spf: Floats
    spf_k: Floats
    spf_exposure: Floats
    """Sites x years: as `exposure` without the neighbourhood, for the HSM's figure."""


def lasting_traits(sites: SiteSet, history: SiteHistory) -> Floats:
    """Sites x standardised traits, of which the first is 1. A gap takes the median."""
    features = sites.describe(history.latest_traffic)
    measures = {*sites.exposure.columns, *sites.traffic}
    features = features.select(name for name in features.columns if name in measures or name.startswith(_LASTING))
    table = encode(features, learn_encoding(features, sites))
    table = table.with_columns(pl.all().fill_null(pl.all().median()).fill_null(0))
    columns = [column.to_numpy() for column in table]
    columns += [(table[name] - table[name].mean()).to_numpy() ** 2 for name in sites.exposure.ln_traffic]
    varying = [((values - values.mean()) / values.std()).clip(-5, 5) for values in columns if values.std() > 1e-9]
    return np.column_stack([np.ones(len(sites)), *varying])


def fit_untreated(
    sites: SiteSet,
    traits: Floats,
    crashes: Floats,
    exposure: Floats,
    is_untreated: Mask,
    every: tuple[Untreated, Floats] | None = None,
) -> Untreated:
    """From the untreated ones among sites x years. A kind of crash starts from the fit and counts of `every` crash."""
    crashes, level = crashes * (is_untreated & (exposure > 0)), np.zeros(len(sites))
    base, prior_sd = (every[0].spf, _SHARE_SD) if every else (sites.size, _RATE_SD)

    def regressed(covariates: Floats, offset: Floats, time: Floats) -> Floats:
        return offset * fitted_rates(covariates, total, (time * is_untreated).sum(axis=1) * offset, prior_sd)

    total = crashes.sum(axis=1)
    plain = exposure * _trend(crashes, exposure * is_untreated, level, regressed(traits, base, exposure), _ROUGH_K)
    spf, years = regressed(traits, base, plain), (plain * is_untreated).sum(axis=1)
    lift = _others_level(*every, crashes, is_untreated & (exposure > 0)) / base if every else np.ones(len(sites))
    near = [nearby(np.c_[total, spf * lift * years]).T for nearby in sites.neighbours.frequency.values()]
    signs = np.column_stack([np.ones(len(sites)), np.log(lift), *(log_ratio(seen, due) for seen, due in near)])
    prior = regressed(signs, spf * lift, plain)
    k, spf_k = (
        overdispersion(total, prior * years, [prior, sites.size]),
        overdispersion(total, spf * years, [sites.size]),
    )

    risk = np.log(prior / sites.size)
    shown = prior * is_untreated[:, -1] + 1e-12
    risk = risk.clip(max=np.quantile(risk, _HIGHEST_RISK, weights=shown, method="inverted_cdf"))
    risk -= np.average(risk, weights=prior)
    exposure = plain * _trend(crashes, plain * is_untreated, risk, prior, k)
    spf_exposure = exposure * max(total.sum(), 0.5) / max(float(spf @ (exposure * is_untreated).sum(axis=1)), 1e-9)
    fitted = _fitted(total, exposure * is_untreated, prior, k)
    around = np.hsplit(sites.neighbours.trend(np.c_[crashes, fitted]), 2)
    exposure *= np.exp(log_ratio(around[0], around[1], _LOCAL_SHRINKAGE))
    own_trend = _trend(crashes, exposure * is_untreated, level, prior, _NO_PRIOR)
    fading = every[0].fading if every else np.full(len(sites), _fading(crashes, exposure * is_untreated, k))
    return Untreated(
        prior,
        prior / (base * lift) if every else np.ones(len(sites)),
        k,
        risk,
        fading,
        exposure,
        own_trend,
        spf,
        spf_k,
        spf_exposure,
    )


def _others_level(fit: Untreated, every: Floats, crashes: Floats, is_seen: Mask) -> Floats:
    """Each site's level of all crashes as those of other kinds tell it, so that its own count only once."""
    others, years = ((every - crashes) * is_seen).sum(axis=1), (fit.exposure * is_seen).sum(axis=1)
    return empirical_bayes(fit.prior, fit.k, others, years * others.sum() / max((every * is_seen).sum(), 1)).mean


def _fading(crashes: Floats, exposure: Floats, k: Floats) -> float:
    """Sites' true levels wander, yet do not spread ever wider, so the worst come back as fast as they all wander.

    That shows in how much more two years differ the further they lie apart. Neighbouring years differ beyond chance
    too, as where storms bring crashes in clusters, but that is no wandering.
    """
    weight = 1 / (crashes.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-12) + _BUSY)
    each = np.divide(
        weight[:, None],
        exposure,
        out=np.zeros_like(exposure),
        where=exposure > exposure.max(axis=1, keepdims=True) / 10,
    )
    rates, years = crashes * each, np.arange(crashes.shape[1])
    products, squares = rates.T @ rates, (rates * (rates - each)).T @ (each > 0)
    apart = np.abs(years[:, None] - years)
    spread = np.average(np.log1p(k), weights=(rates**2).sum(axis=1) + 1e-12)
    # Works take away the sites that had bad years, so the rest seem to have changed since. Such pairs count less.
    kept = (crashes.T @ (each > 0)) / np.maximum(crashes.sum(axis=0), 1)[:, None]
    trust = np.minimum(kept, kept.T) ** 2
    products, changes = (trust * products)[apart > 0], (trust * (squares - products))[apart > 0] / spread
    beyond = apart[apart > 0] - apart[apart > 0] @ products / max(products.sum(), 1e-9)
    slope = (changes @ beyond + _USUAL_FADING * _USUAL_FADING_WEIGHT) / (products @ beyond**2 + _USUAL_FADING_WEIGHT)
    return float(np.clip(slope, 0, _MOST_FADING))


def _fitted(total: Floats, exposure: Floats, prior: Floats, k: Floats | float) -> Floats:
    """Sites x years, at each site's level by empirical Bayes."""
    return exposure * (prior * (1 + k * total) / (1 + k * prior * exposure.sum(axis=1)))[:, None]


def _trend(crashes: Floats, exposure: Floats, risk: Floats, prior: Floats, k: Floats | float) -> Floats:
    """Sites x years: each year's effect, which may change with `risk`, in a Poisson fit with a level for each site.

    So the worst sites may leave as they are treated. The levels are by empirical Bayes, since those that stay had
    better luck than they will go on to have.
    """
    total, terms = crashes.sum(axis=1), np.array([np.ones(len(risk)), risk, risk**2])
    level, tilt = np.zeros((2, crashes.shape[1]))
    seen = terms @ crashes
    for _ in range(_SWEEPS):
        trend = np.exp(level + np.outer(risk, tilt)) if tilt.any() else np.exp(level)
        due = terms @ _fitted(total, exposure * trend, prior, k)
        centre = due[1] / np.maximum(due[0], 1e-12)
        step = (seen[1] - centre * seen[0] - tilt / _TILT_SD**2) / (due[2] - centre * due[1] + _TILT_SD**-2)
        level += log_ratio(seen[0], due[0], 0.5) - step * centre
        tilt += step
    return np.exp(level + np.outer(risk, tilt))
