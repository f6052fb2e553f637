"""Two logistic regressions: conditional, on matched sets, and Bayesian, with a random intercept."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, log_expit, logsumexp

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.schemas.errors import ModelFitError

_SLOPE_PRIOR_SD = 2.5
_INTERCEPT_PRIOR_SD = 10.0
_GROUP_SD_RANGE = (0.005, 3.0)


@dataclass(frozen=True)
class MatchedFit:
    """Log odds ratios and their standard errors."""

    coefficients: Floats
    errors: Floats


def case_chances(scores: Floats, present: Mask) -> Floats:
    """The chance that each member is its set's case: exp(score) over the set's sum. Shapes are [sets, members]."""
    scores = np.where(present, scores, -np.inf)
    return np.asarray(np.exp(scores - logsumexp(scores, axis=1, keepdims=True)))


def fit_conditional_logit(
    values: Floats, present: Mask, prior_sd: Floats, prior_mean: Floats | float = 0
) -> MatchedFit:
    """The posterior mode under independent normal priors, which keep a rare condition's ratio finite.

    `values` is [sets, members, terms] with the case first; `present` marks the members that a set has.

    The case is compared with each control as a pair, and the errors allow for the pairs of a set sharing their case.
    The likelihood of a whole set would take any member to be the possible case, but the controls are placed around
    it. That biases a condition that lasts for weeks, as glare does: a true ratio of 1.5 comes out at 1.36.
    """
    # Only differences within a pair matter, and a set without any says nothing.
    gaps = np.where(present[:, 1:, None], values[:, :1] - values[:, 1:], 0)
    gaps = gaps[gaps.any(axis=(1, 2))]
    pairs = gaps.reshape(-1, gaps.shape[2])
    weight = 2 / values.shape[1]  # a set's pairs then weigh against the prior as much as the set tells
    precision = prior_sd**-2.0

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        lead, pull = pairs @ coefficients, precision * (coefficients - prior_mean)
        penalty = pull @ (coefficients - prior_mean) / 2
        return penalty - weight * log_expit(lead).sum(), pull - weight * expit(-lead) @ pairs

    def information(coefficients: Floats) -> Floats:
        chance = expit(pairs @ coefficients)
        return weight * (pairs.T * chance * (1 - chance)) @ pairs + np.diag(precision)

    start = np.zeros(len(precision)) + prior_mean
    result = minimize(loss, start, jac=True, hess=information, method="trust-exact", options={"gtol": 1e-4})
    inverse = np.linalg.inv(information(result.x))
    scores = weight * np.einsum("sc,sct->st", expit(-gaps @ result.x), gaps)
    errors = np.sqrt(np.diag(inverse @ (scores.T @ scores + np.diag(precision)) @ inverse))
    if not (np.abs(inverse @ result.jac) < 0.01 * errors).all():
        raise ModelFitError("The conditional logistic regression did not converge.")
    return MatchedFit(result.x, errors)


def matched_auc(scores: Floats, present: Mask) -> float:
    """How often a case outscores a control of its own set; a tie counts half."""
    return float((np.sign(scores[:, :1] - scores[:, 1:])[present[:, 1:]].mean() + 1) / 2)


@dataclass(frozen=True)
class Posterior:
    """The first coefficient is the intercept."""

    coefficients: Floats
    covariance: Floats
    group_effects: Floats
    group_sd: float
    log_evidence: float

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


def fit_bayesian_logistic(
    matrix: Floats, label: Floats, group: Indices, group_count: int, weight: Floats | float = 1.0
) -> Posterior:
    """logit p = intercept + matrix @ slopes + u[group], u ~ Normal(0, sd²), with the sd that the data favour most.

    Equations 1 and 2 of Dimitrijevic et al. (2022), doi:10.3390/app12020856. The slopes' priors are weak for
    columns of about unit size.
    """
    design = np.column_stack([np.ones(len(matrix)), matrix])
    fits = [Posterior(np.zeros(design.shape[1]), np.empty(0), np.zeros(group_count), 0, -np.inf)]

    def loss(log_sd: float) -> float:
        fits.append(_posterior(design, label, group, weight, float(np.exp(log_sd)), fits[-1]))
        return -fits[-1].log_evidence

    minimize_scalar(loss, bounds=np.log(_GROUP_SD_RANGE), method="bounded", options={"xatol": 0.03})
    return max(fits, key=lambda fit: fit.log_evidence)


def _posterior(
    design: Floats, label: Floats, group: Indices, weight: Floats | float, group_sd: float, start: Posterior
) -> Posterior:
    """Newton's method. The groups' block of the Hessian is diagonal, so it is eliminated first."""
    precision = np.r_[_INTERCEPT_PRIOR_SD, np.full(design.shape[1] - 1, _SLOPE_PRIOR_SD)] ** -2.0
    coefficients, effects = start.coefficients, start.group_effects

    def by_group(values: Floats) -> Floats:
        return np.bincount(group, values, len(effects)).astype(float)

    for _ in range(100):
        score = design @ coefficients + effects[group]
        chance = expit(score)
        residual, variance = weight * (label - chance), weight * chance * (1 - chance)
        weighted = design.T * variance
        diagonal = by_group(variance) + group_sd**-2
        cross = np.array([by_group(row) for row in weighted])
        reduced = weighted @ design + np.diag(precision) - (cross / diagonal) @ cross.T
        group_gradient = by_group(residual) - effects / group_sd**2
        gradient = residual @ design - precision * coefficients
        step = np.linalg.solve(reduced, gradient - cross @ (group_gradient / diagonal))
        group_step = (group_gradient - step @ cross) / diagonal
        size = max(np.abs(step).max(), np.abs(group_step).max())
        if size < 1e-5:
            likelihood = np.sum(weight * (label * score - np.logaddexp(0, score)))
            penalty = precision @ coefficients**2 + effects @ effects / group_sd**2
            volume = np.log(diagonal * group_sd**2).sum() + np.linalg.slogdet(reduced)[1]
            evidence = float(likelihood - (penalty + volume) / 2)
            return Posterior(coefficients, np.linalg.inv(reduced), effects, group_sd, evidence)
        coefficients, effects = coefficients + step / max(size, 1), effects + group_step / max(size, 1)
    raise ModelFitError("The Bayesian logistic regression did not converge.")
