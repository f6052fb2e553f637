import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from roadrisk.pipeline.models.counts import likelihoods
from roadrisk.pipeline.models.counts.estimation import Design
from roadrisk.pipeline.models.counts.random_parameters import halton_normals, simulated_objective
from roadrisk.pipeline.models.counts.terms import Term, column_term

COUNTS = np.array([0.0, 0, 1, 2, 7, 40, 300])
LN_MEANS = np.array([-2.0, 1.5, 0.3, -1, 2, 3, 5])
CASES = {
    "poisson": (likelihoods.poisson, COUNTS, 1),
    "nb": (likelihoods.negative_binomial, COUNTS, 2),
    "logit": (likelihoods.logit, COUNTS, 1),
    "truncated poisson": (likelihoods.zero_truncated(likelihoods.poisson), COUNTS + 1, 1),
    "truncated nb": (likelihoods.zero_truncated(likelihoods.negative_binomial), COUNTS + 1, 2),
    "zero-inflated": (likelihoods.zero_inflated, COUNTS, 3),
}


@pytest.mark.parametrize("name", CASES)
@given(ln_k=st.floats(-12, 6), log_odds=st.floats(-4, 4))
def test_derivatives_match_differences(name, ln_k, log_odds):
    likelihood, counts, size = CASES[name]
    at = np.array([LN_MEANS, np.full(7, ln_k), np.full(7, log_odds)])[:size]
    rows = likelihood(counts, *at)
    for index, step in enumerate(1e-4 * np.eye(size)[:, :, None]):
        up, down = likelihood(counts, *(at + step)), likelihood(counts, *(at - step))
        np.testing.assert_allclose(rows.first[index], (up.value - down.value) / 2e-4, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(rows.second[index], (up.first - down.first) / 2e-4, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("k", [50, 0.5, 1 / 199, 1 / 201, 1e-4])
def test_the_nb_is_scipys(k):
    ours = likelihoods.negative_binomial(COUNTS, LN_MEANS, np.log(k)).value
    np.testing.assert_allclose(ours, stats.nbinom.logpmf(COUNTS, 1 / k, 1 / (1 + k * np.exp(LN_MEANS))), atol=1e-9)


def test_the_nb_becomes_poisson_as_k_vanishes():
    ours = likelihoods.negative_binomial(COUNTS, LN_MEANS, np.float64(-35)).value
    np.testing.assert_allclose(ours, stats.poisson.logpmf(COUNTS, np.exp(LN_MEANS)), atol=1e-9)


def test_the_other_likelihoods_are_scipys():
    poisson, nb = stats.poisson(np.exp(LN_MEANS)), stats.nbinom(2, 1 / (1 + np.exp(LN_MEANS) / 2))
    ln_k, quarter = np.log(0.5), np.full(7, np.log(1 / 3))
    for ours, theirs in (
        (likelihoods.poisson(COUNTS, LN_MEANS), poisson.pmf(COUNTS)),
        (likelihoods.logit(COUNTS, quarter), np.where(COUNTS > 0, 0.25, 0.75)),
        (
            likelihoods.zero_truncated(likelihoods.poisson)(COUNTS + 1, LN_MEANS),
            poisson.pmf(COUNTS + 1) / poisson.sf(0),
        ),
        (CASES["truncated nb"][0](COUNTS + 1, LN_MEANS, ln_k), nb.pmf(COUNTS + 1) / nb.sf(0)),
        (likelihoods.zero_inflated(COUNTS, LN_MEANS, ln_k, quarter), 0.25 * (COUNTS == 0) + 0.75 * nb.pmf(COUNTS)),
    ):
        np.testing.assert_allclose(ours.value, np.log(theirs), atol=1e-9)


def random_parameter_objective():
    mean = Design("mean", [Term(), column_term("x")], np.array([np.ones(7), LN_MEANS]))
    dispersion = Design("ln_k", [Term()], np.ones((1, 7)))
    return mean, simulated_objective(COUNTS, mean, dispersion, np.array([np.ones(7), LN_MEANS**2]), halton_normals(200))


def test_the_simulated_likelihood_has_the_right_derivatives():
    _, objective = random_parameter_objective()
    at = np.array([1.2, 2.0, -0.8, 0.3, -0.1])
    point = objective(at)
    for index, step in enumerate(1e-5 * np.eye(5)):
        up, down = objective(at + step), objective(at - step)
        assert point.gradient[index] == pytest.approx((up.log_likelihood - down.log_likelihood) / 2e-5, abs=1e-6)
        np.testing.assert_allclose(point.hessian[index], (up.gradient - down.gradient) / 2e-5, atol=1e-5)


def test_the_simulated_likelihood_is_the_one_nb_averaged_over_the_draws():
    mean, objective = random_parameter_objective()
    centres, spread = mean(np.array([1.2, 2.0])), np.hypot(0.3, 0.1 * LN_MEANS)
    by_draw = [likelihoods.negative_binomial(COUNTS, centres + z * spread, -0.8).value for z in halton_normals(200)]
    expected = np.log(np.exp(by_draw).mean(axis=0)).sum()
    assert objective(np.array([1.2, 2.0, -0.8, 0.3, 0.1])).log_likelihood == pytest.approx(expected, abs=1e-8)


def test_the_simulated_likelihood_is_the_integral_over_both_random_terms():
    mean, objective = random_parameter_objective()
    centres, k = mean(np.array([1.2, 2.0])), np.exp(-0.8)
    z = np.linspace(-7, 7, 141)
    weights = np.outer(stats.norm.pdf(z), stats.norm.pdf(z))
    exact = 0.0
    for count, centre, x in zip(COUNTS, centres, LN_MEANS, strict=True):
        chance = stats.nbinom.pmf(count, 1 / k, 1 / (1 + k * np.exp(centre + 0.3 * z[:, None] + 0.1 * x * z)))
        exact += np.log(integrate.trapezoid(integrate.trapezoid(chance * weights, z), z))
    assert objective(np.array([1.2, 2.0, -0.8, 0.3, 0.1])).log_likelihood == pytest.approx(exact, abs=0.02)
