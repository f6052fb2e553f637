from itertools import product

import numpy as np
import pytest

from roadrisk.pipeline.treatments.knapsack import Knapsack


def drawn(seed, sites):
    random = np.random.default_rng(seed)
    site = np.repeat(np.arange(sites), 3)
    is_work = np.tile([seed % 4 == 0, True, True], sites)
    is_work[3::3] = False
    cost = random.integers(1, 30, len(site)) * is_work * 1.0
    value = random.integers(-5, 40, len(site)) * is_work * 1.0
    caps, reserves = np.array([random.integers(35, 70), np.inf, np.inf]), np.array([0.0, random.integers(30), 0])
    return Knapsack(site, cost, value, site % 3, *((caps, reserves) if seed % 2 else (caps + np.inf, reserves * 0)))


@pytest.mark.parametrize("seed", range(16))
def test_small_cases_equal_brute_force_and_even_a_tiny_core_bounds_them(seed):
    knapsack = drawn(seed, 7)
    every = np.array(list(product(range(3), repeat=7))) + 3 * np.arange(7)
    spent = np.stack([(knapsack.cost * (knapsack.district == each))[every].sum(axis=1) for each in range(3)], axis=1)
    for budget in (60, 85, 120):
        fits = (spent <= knapsack.caps).all(axis=1) & (np.maximum(spent, knapsack.reserves).sum(axis=1) <= budget)
        best = knapsack.value[every[fits]].sum(axis=1).max()
        solution, rough = knapsack.solve(budget), knapsack.solve(budget, core_size=1)
        assert knapsack.fits(solution.options, budget)
        assert (solution.value, solution.bound) == (best, pytest.approx(best))
        assert rough.value <= best <= rough.bound + 1e-9


def test_a_large_case_comes_near_its_bound():
    knapsack = drawn(1, 3000)
    solution = knapsack.solve(5000)
    assert knapsack.fits(solution.options, 5000)
    assert solution.value >= 0.999 * solution.bound
