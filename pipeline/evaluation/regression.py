"""The quick Poisson and negative binomial fits that the studies make for every kind of crash and year."""

import numpy as np
from scipy.optimize import minimize

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.screening.empirical_bayes import K_RANGE, negative_binomial_loss

_MOST_STEPS, _SETTLED = 12, 2e-3
_MOST_ROWS = 60_000
# Weak normal priors for ln k and its slopes, which matter only on thin data.
_USUAL_LN_K, _LN_K_SD, _SLOPE_SD = -1.0, 2.0, 0.3


def poisson_fit(
    covariates: Floats, crashes: Floats, exposure: Floats, damping: float, prior_sd: Floats | float
) -> tuple[Floats, Floats]:
    """The coefficients of ln(crashes / exposure), and their covariance. The first column is the intercept's.

    A row counts 1 / (1 + damping x its mean), as in a negative binomial fit, so that the busiest sites do not decide
    alone. The other coefficients have a normal prior about 0.
    """
    precision = np.r_[1e-6, np.ones(covariates.shape[1] - 1) / prior_sd**2]
    coefficients = np.zeros(covariates.shape[1])
    coefficients[0] = np.log(max(crashes.sum(), 0.5) / max(exposure.sum(), 1e-9))
    for _ in range(_MOST_STEPS):
        mean = exposure * np.exp(covariates @ coefficients)
        weight = 1 / (1 + damping * mean)
        covariance = np.linalg.inv((covariates.T * (weight * mean)) @ covariates + np.diag(precision))
        step = covariance @ (covariates.T @ (weight * (crashes - mean)) - precision * coefficients)
        coefficients += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < _SETTLED:
            break
    return coefficients, covariance


def fitted_rates(covariates: Floats, crashes: Floats, exposure: Floats, prior_sd: float) -> Floats:
    """Every site's crashes for each unit of exposure, by a regression on an even sample. They match the total."""
    rows = slice(None, None, -(-len(crashes) // _MOST_ROWS))
    rates = np.exp(covariates @ poisson_fit(covariates[rows], crashes[rows], exposure[rows], 0.5, prior_sd)[0])
    return rates * max(crashes.sum(), 0.5) / max(float(rates @ exposure), 1e-9)


def overdispersion(crashes: Floats, mean: Floats, traits: list[Floats]) -> Floats:
    """Each site's k, where variance = mean + k x mean², with ln k linear in the logarithms of its `traits`."""
    terms = np.log(np.column_stack(traits))
    terms = np.c_[np.ones(len(mean)), terms - np.average(terms, axis=0, weights=np.sqrt(mean) + 1e-12)]
    rows = slice(None, None, -(-len(mean) // _MOST_ROWS))
    usual, sd = np.r_[_USUAL_LN_K, np.zeros(len(traits))], np.r_[_LN_K_SD, np.full(len(traits), _SLOPE_SD)]

    def loss(parameters: Floats) -> float:
        shape = np.exp(-terms[rows] @ parameters).clip(1 / K_RANGE[1], 1 / K_RANGE[0])
        return negative_binomial_loss(crashes[rows], mean[rows], shape) + (((parameters - usual) / sd) ** 2).sum() / 2

    best = minimize(loss, usual, method="L-BFGS-B", options={"ftol": 1e-7, "eps": 1e-6}).x
    return np.exp(terms @ best.round(3)).clip(*K_RANGE)
