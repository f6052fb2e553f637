"""What a site with a given record goes on to have untreated, as the untreated sites show it."""

from dataclasses import dataclass

import numpy as np

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.evaluation.records import Records, year_weights
from roadrisk.pipeline.evaluation.regression import poisson_fit
from roadrisk.pipeline.evaluation.untreated import Untreated
from roadrisk.pipeline.features.nearby_history import log_ratio
from roadrisk.pipeline.screening.empirical_bayes import Gamma, empirical_bayes, prior_weight

_RECENT_YEARS, _RECENT_SHRINKAGE = 2, 10.0
# Keeps the few busiest sites from deciding alone.
_DAMPING = 0.03
# Where one year's works take most sites with crashes, the rest are unlike them. Placebos then stray by this much more
# for each time that their crashes outweigh the rest's.
_OUTWEIGHED_SD = 0.018
# Of normal priors about 0, for the slopes of the terms of `_Belief`.
_SLOPE_SDS = np.array([0.4, 0.6, 0.3, 0.04, 0.1, 0.2, 0.05])
# The slopes that mend the shape of the prior, and how far they may differ from those of the year before.
_SHAPE, _SLACK = slice(0, 3), 0.1
_PLAIN_Z = 2.5


@dataclass(frozen=True)
class _Belief:
    """About each row of some records, from its years before."""

    level: Gamma
    """By empirical Bayes."""
    excess: Floats
    """ln(level / prior)."""
    worn: Floats
    """Rows x years: what that has changed by since, at the usual rate of fading."""
    terms: Floats
    """1; the prior's weight, alone and times an excess above and below 0; the risk; the last years against the rest;
    the excess; and the mean of `worn`."""

    @classmethod
    def of(cls, untreated: Untreated, records: Records) -> "_Belief":
        """The prior is spread evenly along a site, and what stems from a crash stays where the crash was."""
        site, lag = records.site, records.lag
        prior, k = untreated.prior[site] * records.share, untreated.k[site] / records.share
        crashes, years, recent, recent_years = (
            np.einsum("ij,ij->i", weights, values)
            for weights in (records.weights, (lag > 0) & (lag <= _RECENT_YEARS))
            for values in (records.crashes, records.exposure)
        )
        level = empirical_bayes(prior, k, crashes, years)
        excess, weights = np.log(level.mean / prior), year_weights(lag.shape[1])
        middle = weights @ np.arange(len(weights)) / weights.sum(axis=1).clip(1)
        since = (np.arange(len(weights)) - middle[:, None]) * (weights == 0)
        worn = excess[:, None] * np.expm1(-untreated.fading[site, None] * since[records.start])
        after = records.exposure * (lag <= 0)
        terms = (
            np.ones(len(site)),
            *(prior_weight(prior * years, k) * each for each in (1, excess.clip(0), excess.clip(max=0))),
            untreated.risk[site],
            log_ratio(recent, recent_years * crashes / np.maximum(years, 1e-12), _RECENT_SHRINKAGE),
            excess,
            np.einsum("ij,ij->i", worn, after) / np.maximum(after.sum(axis=1), 1e-12),
        )
        return cls(level, excess, worn, np.column_stack(terms))

    def corrected(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The level, and as rows x years what is left of it."""
        level = self.level.mean * np.exp((self.terms[:, 1:-1] * slopes[..., :-1]).sum(axis=1))
        return level, np.exp(self.worn * (1 + slopes[..., -1:]))


@dataclass(frozen=True)
class Forecast:
    """For each row of some records, had the site been chosen by its record alone."""

    by_year: Floats
    """Rows x years: the crashes to expect untreated."""
    left: Floats
    """Rows x years: what is left of the site's level, as its excess wears off."""
    shape: Floats
    """1 / the relative variance of that level."""
    shared_sd: Floats
    """The relative error of the comparison, which the rows share."""


@dataclass(frozen=True)
class Corrections:
    """Of empirical Bayes, for works that begin in each year. Every array is kinds of site x years of works x ..."""

    slopes: Floats
    covariance: Floats
    """Of the intercept and the slopes."""
    levels: Floats
    """... x calendar years."""
    compared: Floats
    """... x calendar years: the crashes at the untreated sites."""
    drift: Floats
    """The relative variances by which untreated sites have strayed since: each alone, and with its area."""


@dataclass(frozen=True)
class Comparison:
    """For one kind of crash, at every site of the network."""

    untreated: Untreated
    corrections: Corrections
    kind_of_site: Indices
    crashes: Floats
    """Sites x years, with the forecast in place of the count from the year of a site's first works."""
    least_error: float
    """The relative error that no number of crashes removes."""

    def cohort(self, records: Records) -> tuple[Indices, Indices]:
        """Each row's place in the corrections."""
        return self.kind_of_site[records.site], records.start

    def forecast(self, records: Records) -> Forecast:
        cohort, belief = self.cohort(records), _Belief.of(self.untreated, records)
        level, left = belief.corrected(self.corrections.slopes[cohort])
        variance = np.einsum("ij,ijk,ik->i", belief.terms, self.corrections.covariance[cohort], belief.terms)
        by_year = level[:, None] * left * self.corrections.levels[cohort] * records.exposure
        return Forecast(by_year, left, belief.level.shape, np.sqrt(variance))

    def likeness(self, records: Records) -> Floats:
        """Rows x 2, near each other where the levels before are alike, and their excess over the prior."""
        belief = _Belief.of(self.untreated, records)
        return np.c_[np.log(belief.level.mean), belief.excess / 2]


def fit_corrections(untreated: Untreated, crashes: Floats, until: Indices, area: Indices) -> tuple[Corrections, Floats]:
    """For each year, regresses the later crashes of the sites that were still untreated on their estimates of then.

    A site is untreated in the years before `until`. Later works take away the sites that turned out worst, which would
    leave the rest looking too good. So the years are taken from the last back, and such a site stays with its forecast.
    Those counts are returned too.
    """
    years, terms, exposure = crashes.shape[1], len(_SLOPE_SDS), untreated.exposure
    slopes, covariance = np.zeros((years, terms)), np.zeros((years, terms + 1, terms + 1))
    levels, compared, drift = np.ones((years, years)), np.zeros((years, years)), np.zeros((years, 2))
    seen = crashes * ((np.arange(years) < until[:, None]) & (exposure > 0))
    filled = seen.copy()
    sites = [np.flatnonzero(until >= start) for start in range(years)]
    beliefs = [_Belief.of(untreated, Records.of_sites(site, start, seen, exposure)) for start, site in enumerate(sites)]
    for start in range(years - 1, 0, -1):
        site, belief, last = sites[start], beliefs[start], sites[start - 1]
        centre, sds = _shape_of_prior(
            beliefs[start - 1], start - 1, seen[last], exposure[last] * (until[last, None] >= start)
        )
        is_left, later, time = until[site] > start, filled[site, start:], exposure[site, start:]
        level, left = belief.corrected(centre)
        usual = level * (time * left[:, start:]).sum(axis=1) * is_left
        fit, covariance[start] = _regressed(belief.terms, later.sum(axis=1), usual, sds)
        fit[1:] += centre
        earlier = seen[site, :start].sum(axis=1)
        outweighed = (earlier @ ~is_left) / max(earlier @ is_left, 1) - 1
        covariance[start, 0, 0] += np.clip(_OUTWEIGHED_SD * outweighed, 0, 1) ** 2
        level, left = belief.corrected(fit[1:])
        due = np.exp(fit[0]) * level[:, None] * left[:, start:] * time
        weight = is_left / (1 + _DAMPING * due.sum(axis=1))
        by_year = np.exp(log_ratio(weight @ later, weight @ due, 0.5))
        due *= by_year
        slopes[start], levels[start], compared[start] = fit[1:], np.exp(fit[0]), is_left @ seen[site]
        levels[start, start:] *= by_year
        filled[site[~is_left], start:] = due[~is_left]
        is_whole = until[site] >= years
        drift[start] = _drift(
            later[is_whole].sum(axis=1), due[is_whole].sum(axis=1), belief.level.shape[is_whole], area[site[is_whole]]
        )
    return Corrections(slopes[None], covariance[None], levels[None], compared[None], drift[None]), filled


def _regressed(terms: Floats, crashes: Floats, usual: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """The excess has a slope of its own only where it has plainly fallen off, as when places are coded anew.

    Otherwise that slope would carry small faults of the prior on to the busiest sites, which the prior hardly touches.
    """
    fit, covariance = poisson_fit(terms, crashes, usual, _DAMPING, sds)
    if fit[-2] < -_PLAIN_Z * np.sqrt(covariance[-2, -2]):
        return fit, covariance
    return poisson_fit(terms, crashes, usual, _DAMPING, np.r_[sds[:-2], 1e-6, sds[-1]])


def _shape_of_prior(belief: _Belief, year: int, crashes: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The centres and SDs of the slopes' priors, from forecasting the last `year` before the works by those before it.

    Risk is seldom spread as a gamma, and only then do the worst sites show how much too far they are shrunk.
    """
    centre, sds = np.zeros(len(_SLOPE_SDS)), _SLOPE_SDS.copy()
    if year:
        usual = belief.level.mean * exposure[:, year] * np.exp(belief.worn[:, year])
        fit, covariance = poisson_fit(belief.terms[:, :-2], crashes[:, year] * (usual > 0), usual, _DAMPING, sds[:-2])
        centre[_SHAPE], sds[_SHAPE] = fit[1:][_SHAPE], np.sqrt(np.diag(covariance)[1:][_SHAPE] + _SLACK**2)
    return centre, sds


def _drift(seen: Floats, due: Floats, shape: Floats, area: Indices) -> tuple[float, float]:
    """The relative variance of a site's crashes beyond what its estimate allows, and their covariance in one area."""
    damping = 1 / (1 + _DAMPING * due)
    miss, due = (seen - due) * damping, due * damping
    alone = (miss @ miss - due @ damping - due**2 @ (1 / shape)) / max(float(due @ due), 1e-9)
    pairs = [(np.bincount(area, each) ** 2).sum() - each @ each for each in (miss, due)]
    return max(float(alone), 0.0), max(float(pairs[0] / max(pairs[1], 1.0)), 0.0)
