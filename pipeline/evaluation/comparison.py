"""What the untreated sites say of the time after the works."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.screening.empirical_bayes import Gamma

_CRASHES_OF_A_BAND, _MOST_BANDS = 2000, 5
# Keeps the busiest sites from deciding the drift and the fading alone.
_DAMPING = 0.1
# The standard deviation of a normal prior for the fading, which matters only on thin data.
_FADING_SD = 0.1
_DAY = pl.col("date")


@dataclass(frozen=True)
class Level:
    """For each part: what the untreated sites like it say of the time after its works."""

    years: Floats
    """That time, in years like its last one before."""
    compared: Floats
    """Their crashes in it."""
    variance: Floats
    """The relative variance of `years`, an error that the projects share."""
    drift: float
    """The relative variance by which untreated sites have strayed since, beyond what their estimates allowed."""
    fading: float
    """The power of their estimate over their SPF that they have lost since."""


@dataclass(frozen=True)
class Comparison:
    """Every site's record of one kind of crash."""

    sites: SiteSet
    estimate: Gamma
    """From the years before."""
    excess: Floats
    """ln(the estimate of all crashes / the SPF)."""
    growth: Floats
    """Sites x calendar years: the effect of the change in traffic."""
    until: Indices
    """A site stands for the untreated in the years before this one."""
    before: Floats
    later: pl.DataFrame
    """The `site` and `date` of the crashes in the years for which a site stands."""

    def level(self, parts: pl.DataFrame, excess: Floats, usual_fading: float) -> Level:
        """For parts whose works began in one year, with this `excess`."""
        fading, fading_variance = self._fading(parts, usual_fading)
        faded = replace(self, estimate=self.estimate.times(np.exp(-fading * self.excess), np.zeros(len(self.sites))))
        due, weight, site = faded._due(parts), faded._weight, parts["site"].to_numpy()
        years, compared, earlier = np.zeros((3, parts.height))
        for number in np.unique(self._band[site]):
            is_like, own = self._band == number, self._band[site] == number
            days = self.later["date"].filter(pl.Series(is_like).gather(self.later["site"]))
            counts = _counts_by_year(days, parts.filter(own), self.sites.period)
            expected = np.maximum(is_like @ due, np.maximum((weight * is_like) @ self.growth / 2, 1e-9))
            years[own] = (self.growth[site[own]] * counts / expected).sum(axis=1)
            compared[own], earlier[own] = counts.sum(axis=1), self.before @ is_like
        drift, shared_drift = self._drift(parts, weight)
        beyond = excess - self._band_mean(self.excess * weight, weight)[site]
        variance = 1 / np.maximum(compared, 1) + 1 / np.maximum(earlier, 1) + beyond**2 * fading_variance + shared_drift
        return Level(years * np.exp(-fading * excess), compared, variance, drift, fading)

    @cached_property
    def _is_reference(self) -> Mask:
        return self.until > self.sites.period.last_day.year

    @cached_property
    def _weight(self) -> Floats:
        return self.estimate.mean * self._is_reference

    @cached_property
    def _band(self) -> Indices:
        """Busy junctions and empty roads have trends of their own, so sites are compared within bands of risk."""
        density = self.estimate.mean / self.sites.size
        bands = int(np.clip(self.before @ self._is_reference // _CRASHES_OF_A_BAND, 1, _MOST_BANDS))
        cuts = np.quantile(density, np.arange(1, bands) / bands, weights=self._weight + 1e-12, method="inverted_cdf")
        return np.searchsorted(cuts, density)

    def _band_mean(self, amounts: Floats, weights: Floats) -> Floats:
        """For each site, its band's sum of the amounts over its sum of the weights."""
        return (np.bincount(self._band, amounts) / np.maximum(np.bincount(self._band, weights), 1e-9))[self._band]

    @cached_property
    def _years(self) -> Indices:
        return np.arange(self.sites.period.first_day.year, self.sites.period.last_day.year + 1)

    @cached_property
    def _seen(self) -> Floats:
        """Sites x calendar years."""
        seen = np.zeros(self.growth.shape)
        np.add.at(seen, (self.later["site"].to_numpy(), self.later["date"].dt.year().to_numpy() - self._years[0]), 1)
        return seen

    def _due(self, parts: pl.DataFrame) -> Floats:
        """Sites x calendar years. Its sum is what the sites that are still untreated would have at an unchanged level.

        Later projects take away the sites that turned out worse than expected, which leaves the rest better than
        expected. So from its works on, such a site counts against the sum by as much as its estimate has risen.
        """
        is_untreated, due = self._years < self.until[:, None], self.estimate.mean[:, None] * self.growth
        level = self._seen.sum(axis=0) / np.maximum((due * is_untreated).sum(axis=0), 1e-9)
        meanwhile, shape = is_untreated & (self._years >= parts["start_date"][0].year), self.estimate.shape
        risen = (shape + (self._seen * meanwhile).sum(axis=1)) / (shape + (due * meanwhile) @ level) - 1
        return due * np.where(is_untreated, 1, -risen[:, None])

    def _fading(self, parts: pl.DataFrame, usual: float) -> tuple[float, float]:
        """With its variance, by one Newton step of a Poisson regression on the excess, within bands.

        Empirical Bayes forecasts the next year, but a site's true excess wears off too, and a study looks years ahead.
        """
        first, last = parts.select((pl.min("end_date") + timedelta(1)).dt.year(), pl.max("after_until").dt.year()).row(
            0
        )
        is_after = (self._years >= first) & (self._years <= last)
        seen, due = self._seen[:, is_after], self._due(parts)[:, is_after]
        level = seen.sum(axis=0) / np.maximum(due.sum(axis=0), 1e-9)
        count, mean = seen.sum(axis=1), due @ level
        weight = 1 / (1 + _DAMPING * self.estimate.mean * level.sum())
        mean *= self._band_mean(weight * count, weight * mean)
        excess = self.excess - self._band_mean(weight * mean * self.excess, weight * mean)
        shortfalls, information = weight * excess * (mean - count), float(weight * mean @ excess**2)
        if information < 1:
            return usual, _FADING_SD**2
        variance = max(shortfalls @ shortfalls, information) / information**2
        trust = _FADING_SD**2 / (_FADING_SD**2 + variance)
        return float(usual + trust * (shortfalls.sum() / information - usual)), float(trust * variance)

    def _drift(self, parts: pl.DataFrame, weight: Floats) -> tuple[float, float]:
        """Relative variances: of one site, and what neighbours that stray together add to that of the parts' sum.

        The worst sites lie in a few corridors, so their chance changes do not cancel as those of scattered sites do.
        """
        sites, nearby = len(self.sites), self.sites.neighbours.trend
        later = self.later.filter(pl.lit(parts["end_date"]).min() < _DAY)["site"].to_numpy()
        since = np.bincount(later, minlength=sites) * self._is_reference
        mean = weight * self._band_mean(since.astype(float), weight)
        treated = np.bincount(parts["site"].to_numpy(), parts["share"].to_numpy(), sites) * self.estimate.mean
        treated = treated / max(treated.sum(), 1e-9)
        compared = weight * self._band_mean(treated, weight)

        damping = 1 / (1 + _DAMPING * mean)
        seen, due = since * damping, mean * damping
        surplus = (seen - due) ** 2 - due * damping - due**2 / self.estimate.shape
        near_seen, near_due, near_treated, near_compared = nearby(np.c_[seen, due, treated, compared]).T
        drift = max(float(surplus.sum() / max(due @ due, 1e-9)), 0.0)
        covariance = max(float((seen - due) @ (near_seen - near_due) / max(due @ near_due, 1e-9)), 0.0)
        return drift, covariance * max(float((treated - compared) @ (near_treated - near_compared)), 0.0)


def _counts_by_year(days: pl.Series, parts: pl.DataFrame, period: Period) -> Floats:
    """Parts x calendar years: how many of these days fall in the time after each part's works.

    Counting the same days at the untreated sites allows for the season, and for late or missing reports.
    """
    days = days.sort()
    first, last = (
        days.search_sorted(parts[name], side="right").to_numpy()[:, None] for name in ("end_date", "after_until")
    )
    years = range(period.first_day.year, period.last_day.year + 2)
    edges = days.search_sorted(pl.Series([date(year, 1, 1) - timedelta(1) for year in years]), side="right").to_numpy()
    return np.diff(edges.clip(first, last).astype(float), axis=1)
