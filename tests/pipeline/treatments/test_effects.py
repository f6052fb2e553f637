import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadrisk.pipeline.treatments.effects import (
    annuity,
    benefit_range,
    combined_cmf,
    common_residuals,
    renewal_factor,
    shared_reductions,
)


def test_the_present_value_of_one_a_year():
    assert annuity(0.04, 20) == pytest.approx(13.590, abs=5e-4)
    assert annuity(0, 20) == 20


def test_work_is_paid_for_again_when_it_wears_out_and_earns_nothing_by_outliving_the_period():
    assert renewal_factor(0.04, 20, 10) == pytest.approx(1 + 1.04**-10)
    assert renewal_factor(0.04, 20, 25) == 1


def test_txdots_example_of_combined_cmfs():
    cmfs = np.array([0.65, 0.80, 0.95])
    assert common_residuals(cmfs) == pytest.approx(0.632, abs=5e-4)
    assert combined_cmf(cmfs) == pytest.approx(0.632, abs=5e-4)
    # The manual's other three rules: additive, the product, and the dominant effect.
    assert 0.40 < 0.494 < combined_cmf(cmfs) < 0.65


def test_the_best_cmf_stands_where_common_residuals_are_worse_and_a_harm_counts_in_full():
    assert common_residuals(np.array([0.5, 0.9])) == pytest.approx(0.67, abs=5e-3)
    assert combined_cmf(np.array([0.5, 0.9])) == 0.5
    assert combined_cmf(np.array([0.5, 1.2])) == pytest.approx(0.6)


@given(st.lists(st.floats(0.01, 3), min_size=1, max_size=3))
def test_combined_cmfs_lie_between_the_product_and_the_best_and_the_parts_add_up(cmfs):
    joint = combined_cmf(np.array(cmfs))
    assert joint >= np.prod(cmfs) - 1e-12
    assert max(cmfs) > 1 or joint <= min(cmfs)
    assert sum(shared_reductions([np.array(each) for each in cmfs])) == pytest.approx(1 - joint, abs=1e-12)


@pytest.mark.parametrize(("benefit", "error", "shape"), [(100, 0, 4), (100, 30, 1e4), (100, 80, 1.5), (-40, 20, 8)])
def test_the_range_is_that_of_random_draws(benefit, error, shape):
    random = np.random.default_rng(0)
    draws = random.gamma(shape, 1 / shape, 100_000) * random.normal(benefit, error, 100_000)
    found = benefit_range(*np.array([[benefit], [error], [1 / shape]], float))
    assert np.ravel(found) == pytest.approx(np.quantile(draws, [0.05, 0.95]), rel=0.02, abs=1.5)
