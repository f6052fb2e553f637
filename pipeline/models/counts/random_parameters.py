"""The random-parameter NB: equations 5 and 6 of Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274.

Each row draws its own independent normal coefficients. Their terms add up to one normal variable with variance
Σ σ² x², so however many are random, the likelihood is an integral in one dimension.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from roadrisk.pipeline.models.counts import likelihoods
from roadrisk.pipeline.models.counts.estimation import Design, Estimate, Objective, Point, chain_rule, maximise
from roadrisk.pipeline.models.counts.likelihoods import RowLikelihood
from roadrisk.pipeline.models.counts.regressions import LogLinear, boundary_notes, estimate_negative_binomial
from roadrisk.pipeline.models.counts.results import SPREAD, Coefficient, CountFit
from roadrisk.pipeline.models.counts.sample import Names, Table, Terms, read_sample
from roadrisk.pipeline.models.counts.terms import INTERCEPT, Array, Columns, Formula, LinearPredictor, Term
from roadrisk.schemas.errors import ModelFitError

_WARM_UP_DRAWS = 20
_CELLS_PER_CHUNK = 16_384
_QUADRATURE_POINTS = 16
# A spread that moves the log mean by less than this is nil.
_NIL_SPREAD = 1e-3


@dataclass(frozen=True)
class RandomParameters:
    """mean = exp(xβ + Σ σ² x² / 2), which is exp(xβ + xφ) integrated over the normal terms φ."""

    centre: LogLinear
    variance: Formula

    def mean(self, columns: Columns) -> Array:
        return np.exp(self.centre.ln_mean(columns) + 0.5 * self.variance(columns))

    def probability(self, counts: Array, columns: Columns) -> Array:
        ln_mean, spread = self.centre.ln_mean(columns), np.sqrt(self.variance(columns))
        points, weights = hermegauss(_QUADRATURE_POINTS)
        total = np.zeros(len(counts))
        for point, weight in zip(points, weights / weights.sum(), strict=True):
            shifted = LogLinear(lambda _, z=point: ln_mean + z * spread, self.centre.ln_k)  # type: ignore[misc]
            total += weight * shifted.probability(counts, columns)
        return total


def fit_random_parameters(
    table: Table,
    response: str,
    terms: Terms,
    random: Terms,
    *,
    exposure: Names = (),
    offset: Names = (),
    draws: int = 200,
) -> CountFit:
    """Fit an NB model whose `random` terms, which may include `intercept`, have normal coefficients.

    The likelihood is simulated with Halton `draws`. The part `spread` holds the standard deviations. Other
    arguments are `fit_poisson`'s.
    """
    if draws < _WARM_UP_DRAWS:
        raise ValueError(f"A simulated likelihood needs at least {_WARM_UP_DRAWS} draws, not {draws}.")
    sample = read_sample(table, response, exposure, offset)
    entries = [random] if isinstance(random, str) else list(random)
    others = [entry for entry in entries if str(entry) != INTERCEPT]
    varying = sample.terms(others)[0 if len(others) < len(entries) else 1 :]
    plain = estimate_negative_binomial(sample, tuple(dict.fromkeys([*sample.terms(terms), *varying])))
    mean, dispersion = plain.designs
    varying = tuple(term for term in varying if term in mean.terms)
    if not varying:
        raise ModelFitError("No term is left to be random: name one that varies and is no copy of another.")
    squares = sample.matrix(varying) ** 2
    sizes = np.sqrt(squares.mean(axis=1))
    squares /= sizes[:, None] ** 2

    # Start with a third of the plain model's overdispersion moved into the random terms.
    k = max(float(np.exp(plain.parameters[1][0])), 0.01)
    spreads = np.full(len(varying), np.sqrt(np.log1p(k / 3) / len(varying)))
    parameters = np.r_[plain.parameters[0], np.log(2 * k / 3), spreads]
    for count, tolerance in ((_WARM_UP_DRAWS, 1e-1), (draws, 1e-4)):
        objective = simulated_objective(sample.counts, mean, dispersion, squares, halton_normals(count))
        point = maximise(objective, parameters, tolerance)
        parameters = point.parameters

    fitted, spreads = Estimate(plain.designs, point), np.abs(parameters[len(mean) + 1 :])
    errors = np.sqrt(np.diag(point.covariance()))[len(mean) + 1 :]
    coefficients = fitted.coefficients() + tuple(
        Coefficient(SPREAD, str(term), float(spread / size), float(error / size) if error < 5 else None)
        for term, spread, error, size in zip(varying, spreads, errors, sizes, strict=True)
    )
    nil = tuple(
        f"The spread of '{term}' ran to 0: its coefficient is in effect fixed."
        for term, spread in zip(varying, spreads, strict=True)
        if spread < _NIL_SPREAD
    )
    variance = LinearPredictor(tuple(Term(t.factors * 2) for t in varying), tuple(((spreads / sizes) ** 2).tolist()))
    form = RandomParameters(LogLinear(fitted.predictor(0, sample.offsets), fitted.predictor(1)), variance)
    notes = fitted.left_out + nil + boundary_notes(coefficients)
    return CountFit("random_parameter_negative_binomial", coefficients, point.log_likelihood, form, sample, notes)


def halton_normals(count: int) -> Array:
    """Standard normal draws from the base-2 Halton sequence, mirrored about 0 and scaled to a variance of 1.

    Every row uses the same draws, so the order of the rows cannot matter.
    """
    indices = np.arange(1, count // 2 + 1)
    halton = sum(((indices >> bit) & 1) / 2.0 ** (bit + 1) for bit in range(count.bit_length()))
    half = special.ndtri(0.5 + np.asarray(halton) / 2)
    return np.r_[-half, half] / np.sqrt(np.mean(half**2))


def simulated_objective(counts: Array, mean: Design, dispersion: Design, squares: Array, draws: Array) -> Objective:
    """The parameters are the mean's, ln k, and one spread for each row of `squares`."""

    def objective(parameters: Array) -> Point:
        ln_k, spreads = parameters[len(mean)], parameters[len(mean) + 1 :]
        spread = np.sqrt(spreads**2 @ squares + 1e-12)
        ln_mean = np.broadcast_to(mean(parameters[: len(mean)]), len(counts))
        rows = _integrate(counts, ln_mean, ln_k, spread, draws)
        slopes = spreads[:, None] * squares / spread
        gradient, hessian = chain_rule([mean.matrix, dispersion.matrix, slopes], rows.first, rows.second)
        # A row's spread is not linear in the parameters, which adds its own curvature.
        weight = rows.first[2] / spread
        hessian[-len(spreads) :, -len(spreads) :] += np.diag(squares @ weight) - (slopes * weight) @ slopes.T
        return Point(parameters, float(rows.value.sum()), gradient, hessian)

    return objective


def _integrate(counts: Array, ln_mean: Array, ln_k: float, spread: Array, draws: Array) -> RowLikelihood:
    """The log of the NB likelihood averaged over the draws, with derivatives by ln mean, ln k and the spread.

    Its gradient is the posterior mean of the NB's gradient; its Hessian is the posterior mean of the NB's Hessian
    plus the posterior covariance of that gradient. The NB is written out again here, since calling
    `negative_binomial` for each draw would repeat most of its work; a test holds the two together.
    """
    theta = np.exp(-ln_k)
    shape = counts + theta
    value, moments = _posterior_moments(counts, ln_mean + ln_k, shape, spread, draws)
    # Each name holds the posterior means of that quantity times 1, z and z².
    one, share, share_squared, gap, gap_share, gap_squared = moments
    gamma, gamma_first, gamma_second = likelihoods.gamma_terms(counts, np.asarray(theta))

    # For one draw, the slope by ln mean is y - (y + θ) share, and by ln k it is gamma' + θ gap - y share.
    by_mean = counts * one - shape * share
    by_k = theta * gap - counts * share
    curvature = shape * (share - share_squared)
    mean_mean = counts**2 * one - 2 * counts * shape * share + shape**2 * share_squared - curvature
    mean_k = counts * by_k - shape * (theta * gap_share - counts * share_squared) + theta * share - curvature
    k_k = (theta**2 * gap_squared - 2 * theta * counts * gap_share + counts**2 * share_squared)[0]
    k_k += gamma_second + (theta * (share - gap) - curvature)[0]

    first = np.array([by_mean[0], by_k[0], by_mean[1]])
    second = np.array(
        [[mean_mean[0], mean_k[0], mean_mean[1]], [mean_k[0], k_k, mean_k[1]], [mean_mean[1], mean_k[1], mean_mean[2]]]
    )
    second -= first[:, None] * first
    first[1] += gamma_first
    return RowLikelihood(gamma + counts * ln_mean + value, first, second)


def _posterior_moments(
    counts: Array, ln_k_mean: Array, shape: Array, spread: Array, draws: Array
) -> tuple[Array, Array]:
    """Shape [6, 3, rows]. With t = k x mean for a draw, share is t / (1 + t) and gap is ln(1 + t) - share."""
    powers = np.array([np.ones_like(draws), draws, draws**2])
    value, moments = np.empty(len(counts)), np.empty((6, 3, len(counts)))
    # Chunks that fit the processor's cache are several times as fast as whole columns.
    chunk = max(1, _CELLS_PER_CHUNK // len(draws))
    for start in range(0, len(counts), chunk):
        rows = slice(start, start + chunk)
        shift = np.multiply.outer(draws, spread[rows])
        k_mean = np.exp(shift + ln_k_mean[rows])
        gap = np.log1p(k_mean)
        ln_weight = shift * counts[rows] - gap * shape[rows]
        top = ln_weight.max(axis=0)
        weight = np.exp(np.maximum(ln_weight - top, -300.0))
        share = k_mean / (1 + k_mean)
        gap -= share
        by_share, by_gap = weight * share, weight * gap
        for index, product in enumerate((weight, by_share, by_share * share, by_gap, by_gap * share, by_gap * gap)):
            moments[index, :, rows] = powers @ product
        value[rows] = top
    return value + np.log(moments[0, 0] / len(draws)), moments / moments[0, 0]
