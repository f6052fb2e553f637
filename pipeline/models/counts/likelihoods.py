"""Each row's log-likelihood, with its derivatives by the linear predictors.

The negative binomial (NB) has variance mean + k x mean². R's theta is 1 / k.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from roadrisk.pipeline.models.counts.terms import Array

# From here up, differences of gamma functions lose digits and Stirling's series does not.
_STIRLING_THETA = 200.0


@dataclass(frozen=True)
class RowLikelihood:
    value: Array
    """Shape [rows]."""
    first: Array
    """Shape [predictors, rows]."""
    second: Array
    """Shape [predictors, predictors, rows]."""


Likelihood = Callable[..., RowLikelihood]
"""Takes the counts, then one argument for each linear predictor."""


def poisson(counts: Array, ln_mean: Array) -> RowLikelihood:
    """ln P(y) = y ln m - m - ln y!, for y crashes where the mean is m.

    Ben Khedher and Yun (2024), doi:10.3390/app142310790, equation 24.
    """
    mean = np.exp(ln_mean)
    value = counts * ln_mean - mean - _per_count(lambda y: special.gammaln(y + 1), counts)
    return RowLikelihood(value, (counts - mean)[None], -mean[None, None])


def negative_binomial(counts: Array, ln_mean: Array, ln_k: Array) -> RowLikelihood:
    """P(y) = Γ(θ + y) / (Γ(θ) y!) (θ / (θ + m))^θ (m / (θ + m))^y, with θ = 1 / k.

    counts: y, whole numbers of crashes.
    ln_mean: ln m, where m is the SPF's predicted crashes over the same time.
    ln_k: of the overdispersion, which has no unit; one for each row, or one for all.

    Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274, equation 3, where k is α.
    """
    theta = np.exp(-ln_k)
    gamma, gamma_first, gamma_second = gamma_terms(counts, theta)
    k_mean = np.exp(ln_mean + ln_k)
    ln_spread = np.log1p(k_mean)
    share = k_mean / (1 + k_mean)
    shape = counts + theta
    fitted = shape * share
    curvature = fitted / (1 + k_mean)
    cross = theta * share - curvature
    return RowLikelihood(
        gamma + counts * ln_mean - shape * ln_spread,
        np.array([counts - fitted, gamma_first + theta * ln_spread - fitted]),
        np.array([[-curvature, cross], [cross, gamma_second + theta * (share - ln_spread) + cross]]),
    )


def with_known_k(ln_k: float) -> Likelihood:
    """The NB likelihood as a function of the mean alone."""

    def likelihood(counts: Array, ln_mean: Array) -> RowLikelihood:
        rows = negative_binomial(counts, ln_mean, np.asarray(ln_k))
        return RowLikelihood(rows.value, rows.first[:1], rows.second[:1, :1])

    return likelihood


def logit(counts: Array, log_odds: Array) -> RowLikelihood:
    """P(y > 0) = 1 / (1 + exp(-log odds)).

    Ben Khedher and Yun (2024), doi:10.3390/app142310790, equation 13.
    """
    crossed, chance = counts > 0, special.expit(log_odds)
    value = special.log_expit(np.where(crossed, log_odds, -log_odds))
    return RowLikelihood(value, (crossed - chance)[None], -(chance * special.expit(-log_odds))[None, None])


def zero_truncated(untruncated: Likelihood) -> Likelihood:
    """P(y | y > 0) = P(y) / (1 - P(0)): equation 6 of Rezapour and Ksaibati (2020), doi:10.3390/signals1020009."""

    def likelihood(counts: Array, *predictors: Array) -> RowLikelihood:
        rows, zero = untruncated(counts, *predictors), untruncated(np.zeros_like(counts), *predictors)
        odds = 1 / np.expm1(-zero.value)
        return RowLikelihood(
            rows.value - np.log(-np.expm1(zero.value)),
            rows.first + odds * zero.first,
            rows.second + odds * (zero.second + (1 + odds) * zero.first[:, None] * zero.first),
        )

    return likelihood


def zero_inflated(counts: Array, ln_mean: Array, ln_k: Array, zero_log_odds: Array) -> RowLikelihood:
    """P(y) = π [y = 0] + (1 - π) NB(y), where π is the chance of a certain zero.

    One of the models in Table 2 of Rezapour and Ksaibati (2020), doi:10.3390/signals1020009.
    """
    rows = negative_binomial(counts, ln_mean, ln_k)
    prior = special.expit(zero_log_odds)
    posterior = np.where(counts == 0, special.expit(zero_log_odds - rows.value), 0.0)
    doubt = posterior * (1 - posterior)
    second = np.empty((3, 3, len(counts)))
    second[:2, :2] = (1 - posterior) * rows.second + doubt * rows.first[:, None] * rows.first
    second[:2, 2] = second[2, :2] = -doubt * rows.first
    second[2, 2] = doubt - prior * (1 - prior)
    return RowLikelihood(
        special.log_expit(-zero_log_odds) + np.where(counts == 0, np.logaddexp(zero_log_odds, rows.value), rows.value),
        np.vstack([(1 - posterior) * rows.first, posterior - prior]),
        second,
    )


def gamma_terms(counts: Array, theta: Array) -> Array:
    """ln(Γ(θ + y) / (Γ(θ) y! θ^y)) and its first two derivatives by ln k; shape [3, rows]."""
    if np.ndim(theta) == 0:
        return _per_count(lambda y: _gamma_terms(y, np.full(len(y), theta)), counts)
    return _gamma_terms(counts, theta)


def _gamma_terms(counts: Array, theta: Array) -> Array:
    terms = np.zeros((3, len(counts)))
    for method, rows in ((_exact, theta < _STIRLING_THETA), (_stirling, theta >= _STIRLING_THETA)):
        rows &= counts > 0
        y, size = counts[rows], theta[rows]
        rising, digammas, trigammas = method(y, size)
        terms[:, rows] = rising - special.gammaln(y + 1), y - size * digammas, size * (digammas + size * trigammas)
    return terms


def _exact(y: Array, theta: Array) -> tuple[Array, Array, Array]:
    return (
        special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta),
        special.digamma(y + theta) - special.digamma(theta),
        special.zeta(2, y + theta) - special.zeta(2, theta),
    )


def _stirling(y: Array, theta: Array) -> tuple[Array, Array, Array]:
    near, far, growth = 1 / theta, 1 / (theta + y), np.log1p(y / theta)
    gap = y * near * far
    return (
        (y + theta - 0.5) * growth - y - gap / 12 + (near**3 - far**3) / 360,
        growth + gap / 2 + gap * (near + far) / 12 - (near**4 - far**4) / 120,
        -gap - gap * (near + far) / 2 - (near**3 - far**3) / 6 + (near**5 - far**5) / 30,
    )


def _per_count(function: Callable[[Array], Array], counts: Array) -> Array:
    """Counts repeat, so a costly function of them is worked out once for each."""
    largest = counts.max()
    if largest >= len(counts):
        return function(counts)
    return function(np.arange(largest + 1)).take(counts.astype(np.intp), axis=-1)
