"""The estimators of a crash modification factor (CMF) from a before-after study.

Each finds π, the crashes that the treated sites would have had afterwards without the treatment. Hauer (1997),
Observational Before-After Studies in Road Safety, and the Highway Safety Manual (2010), chapter 9.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.screening.empirical_bayes import empirical_bayes
from roadrisk.schemas.errors import ModelFitError


@dataclass(frozen=True)
class BeforeAfter:
    """What happened after a treatment, against what was to be expected without it."""

    observed_after: float
    expected_without: float
    """π."""
    variance: float
    """Of π."""

    @property
    def cmf(self) -> float:
        """(after / π) / (1 + q), with q = Var π / π². The divisor removes the bias of dividing by an estimate."""
        return self.observed_after / self.expected_without / (1 + self.relative_variance)

    @property
    def std_error(self) -> float:
        """CMF x sqrt(1 / after + q) / (1 + q). It is 0 with no crash after; `interval` is sound then too."""
        q = self.relative_variance
        return self.cmf * math.sqrt(1 / max(self.observed_after, 1e-300) + q) / (1 + q)

    @property
    def relative_variance(self) -> float:
        """q."""
        return self.variance / self.expected_without**2

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """By `ratio_interval`."""
        low, high = ratio_interval(self.observed_after, self.expected_without, self.relative_variance, level)
        return min(float(low), self.cmf), max(float(high), self.cmf)


def ratio_interval(
    observed: ArrayLike, expected: ArrayLike, q: ArrayLike, level: float = 0.95
) -> tuple[Floats, Floats]:
    """Jeffreys' interval for a ratio of Poisson means, `expected` being as firm as a count of 1 / q."""
    count = 1 / np.maximum(q, 1e-9)
    shares = (betaincinv(np.add(observed, 0.5), count + 0.5, (1 + side * level) / 2) for side in (-1, 1))
    low, high = (share / (1 - share) * count / expected for share in shares)
    return low, high


def naive_before_after(
    before: ArrayLike, after: ArrayLike, years_before: ArrayLike = 1.0, years_after: ArrayLike = 1.0
) -> BeforeAfter:
    """π = Σ r x before and Var π = Σ r² x before, with r = years after / years before. One value for each site.

    It credits the treatment with regression to the mean, and with every other change over time.
    """
    crashes, later, earlier_years, later_years = _by_site(
        before=before, after=after, years_before=years_before, years_after=years_after
    )
    ratio = later_years / earlier_years
    return _result(later.sum(), (ratio * crashes).sum(), (ratio**2 * crashes).sum())


def comparison_group_before_after(
    before: ArrayLike, after: ArrayLike, group_before: ArrayLike, group_after: ArrayLike, odds_variance: float = 0.0
) -> BeforeAfter:
    """π = K x (N / M) / (1 + 1 / M), and Var π = π² x (1 / K + 1 / M + 1 / N + Var ω).

    K is the treated sites' crashes before, and M and N an untreated group's before and after. Var ω, `odds_variance`,
    is how far the two groups' trends have differed in the past. It does not correct for regression to the mean.
    """
    treated, later = (float(part.sum()) for part in _by_site(before=before, after=after))
    group, group_later = (float(part.sum()) for part in _by_site(group_before=group_before, group_after=group_after))
    if not (treated and group and group_later and odds_variance >= 0):
        raise ModelFitError(
            "It needs crashes before, and in the group both before and after, and a variance from 0 up."
        )
    expected = treated * group_later / (group + 1)
    return _result(later, expected, expected**2 * (1 / treated + 1 / group + 1 / group_later + odds_variance))


def empirical_bayes_before_after(
    before: ArrayLike, after: ArrayLike, predicted_before: ArrayLike, predicted_after: ArrayLike, k: ArrayLike
) -> BeforeAfter:
    """π = Σ r x E and Var π = Σ r² x E x (1 - w), with r = predicted after / predicted before.

    E is a site's empirical Bayes estimate for the time before, and w its weight. The predictions are an SPF's, for
    each whole period, and k is that SPF's overdispersion at each site.
    """
    crashes, later, earlier_mean, later_mean, overdispersion = _by_site(
        before=before, after=after, predicted_before=predicted_before, predicted_after=predicted_after, k=k
    )
    belief = empirical_bayes(later_mean, overdispersion, crashes, earlier_mean / later_mean)
    return _result(later.sum(), belief.mean.sum(), (belief.mean**2 / belief.shape).sum())


def _by_site(**given: ArrayLike) -> list[Floats]:
    """Equally long arrays; a single number stands for every site."""
    try:
        arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(values, float)) for values in given.values()))
    except (TypeError, ValueError):
        raise ModelFitError(f"Give {', '.join(given)} as numbers, each with one value for each site.") from None
    for name, values in zip(given, arrays, strict=True):
        is_count = not name.startswith(("years", "predicted", "k"))
        if len(bad := np.flatnonzero(~np.isfinite(values) | (values < 0 if is_count else values <= 0))):
            least = "0 or more" if is_count else "above 0"
            raise ModelFitError(f"'{name}' must be {least}, and is {values.flat[bad[0]]:g} at site {bad[0] + 1}.")
    return [values.ravel() for values in arrays]


def _result(observed: float, expected: float, variance: float) -> BeforeAfter:
    if not expected > 0:
        raise ModelFitError("No crashes were to be expected without the treatment, so there is no CMF.")
    return BeforeAfter(float(observed), float(expected), float(variance))
