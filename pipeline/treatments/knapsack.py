"""The multiple-choice knapsack: at most one option a site, within a budget and its districts' caps and reserves.

The linear relaxation takes the steps along each site's convex hull in order of value a dollar (Sinha and Zoltners 1979,
doi:10.1287/opre.27.3.503). That puts a price on money and bounds the optimum. The options that lose least at that price
are then settled exactly.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask

_CORE_OPTIONS = 300
_EXACT_OPTIONS = 100
_TOLERANCE = 1e-4
_ROUGH_TOLERANCE = 0.005
# The solver's unit of money. Its tolerance is then about a cent.
_SOLVER_USD = 1e4
# A limit on nodes, unlike one on seconds, gives the same answer on every machine.
_MOST_NODES = 2000


@contextmanager
def _without_stdout() -> Iterator[None]:
    """HiGHS prints a debugging line from C, whatever its options say."""
    flush, kept = ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush, os.dup(1)
    flush(None)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)


@dataclass(frozen=True)
class Solution:
    options: Indices
    """One for each site."""
    value: float
    bound: float
    """No choice within the limits is worth more."""


@dataclass(frozen=True)
class Knapsack:
    """Each option's site, cost and value. A site takes exactly one, so doing nothing must be among them if allowed."""

    site: Indices
    cost: Floats
    value: Floats
    district: Indices
    """Each option's, as a position in `caps` and `reserves`."""
    caps: Floats
    reserves: Floats

    @cached_property
    def _frontier(self) -> Indices:
        """The options that no cheaper one of their site matches, by site and cost."""
        order = np.lexsort((-self.value, self.cost, self.site))
        rank = np.unique(self.value, return_inverse=True)[1]
        key = (self.site * len(order) + rank)[order]
        return order[np.r_[True, key[1:] > np.maximum.accumulate(key)[:-1]]]

    @cached_property
    def cheapest(self) -> Indices:
        return self._frontier[self._opens_site(self._frontier)]

    @cached_property
    def _steps(self) -> tuple[Indices, Floats, Floats]:
        """The option that each step along a hull reaches, and its added cost and value, the best a dollar first."""
        hull = self._frontier
        while True:
            is_step = ~self._opens_site(hull)
            cost, value = (np.diff(each[hull], prepend=0) for each in (self.cost, self.value))
            slope = np.divide(value, cost, out=np.full(len(hull), np.inf), where=is_step)
            is_dent = np.r_[is_step[1:] & (slope[1:] > slope[:-1]), False]
            if not is_dent.any():
                order = np.flatnonzero(is_step)[np.argsort(-slope[is_step], kind="stable")]
                return hull[order], cost[order], value[order]
            hull = hull[~is_dent]

    def _opens_site(self, options: Indices) -> Mask:
        return np.diff(self.site[options], prepend=-1) != 0

    def spent(self, options: Indices) -> Floats:
        return np.bincount(self.district[options], self.cost[options], len(self.caps)).astype(float)

    def fits(self, options: Indices, budget: float) -> bool:
        spent = self.spent(options)
        return bool((spent <= self.caps).all() and np.maximum(spent, self.reserves).sum() <= budget)

    def _relaxed(self, budget: float) -> tuple[Floats, Floats]:
        """The share of each step that the linear relaxation takes, and the price of a dollar in each district."""
        reached, cost, value = self._steps
        start, district = self.spent(self.cheapest), self.district[reached]
        before = np.empty(len(cost))
        for each in range(len(self.caps)):
            own = district == each
            before[own] = start[each] + np.cumsum(cost[own]) - cost[own]
        reserved = (self.reserves[district] - before).clip(0, cost)
        asked = (self.caps[district] - before).clip(0, cost) - reserved
        pool = budget - np.maximum(start, self.reserves).sum()
        drawn = (pool - np.cumsum(asked) + asked).clip(0, asked)
        taken, slope = (reserved + drawn) / cost, value / cost
        draws_on_pool = (start > self.reserves) | (np.bincount(district, drawn, len(start)) > 0)
        prices = draws_on_pool * slope[drawn < asked].max(initial=0.0)
        np.maximum.at(prices, district[taken < 1], slope[taken < 1])
        return taken, prices

    def _whole_steps(self, taken: Floats) -> Indices:
        options = np.r_[self.cheapest, self._steps[0][taken >= 1]][::-1]
        return options[np.unique(self.site[options], return_index=True)[1]]

    def solve_roughly(self, budget: float) -> Indices:
        """Quicker, for a curve: the relaxation's whole steps, unless they leave out much."""
        taken, value = self._relaxed(budget)[0], self._steps[2]
        is_close = value[taken >= 1].sum() >= (1 - _ROUGH_TOLERANCE) * (taken @ value)
        return self._whole_steps(taken) if is_close else self.solve(budget, _EXACT_OPTIONS // 2).options

    def solve(self, budget: float, core_size: int = _CORE_OPTIONS) -> Solution:
        """The cheapest options must fit."""
        taken, prices = self._relaxed(budget)
        options = self._whole_steps(taken)
        start, bound = self.value[options].sum(), self.value[self.cheapest].sum() + taken @ self._steps[2]

        frontier = self._frontier
        position = np.cumsum(self._opens_site(frontier)) - 1
        held, worth = options[position], self.value - prices[self.district] * self.cost
        loss = worth[held] - worth[frontier]
        # An option that loses more than the whole gap at these prices is in no better answer.
        is_open = (frontier != held) & (loss <= (bound - start) * (1 + 1e-9))
        is_open &= self.cost[frontier] <= np.minimum(budget, self.caps[self.district[frontier]])
        doubtful = np.flatnonzero(is_open)[np.argsort(loss[is_open], kind="stable")]
        core = doubtful[:core_size]
        gain_bound = 0.0
        if len(core) and bound > start:
            slack = _TOLERANCE * bound if len(doubtful) > _EXACT_OPTIONS else 0
            options, gain_bound = self._settle(options, frontier[core], position[core], budget, slack / (bound - start))
        unseen = bound - loss[doubtful[core_size]] if len(doubtful) > core_size else -np.inf
        found = float(self.value[options].sum())
        return Solution(options, found, max(found, min(bound, max(start + gain_bound, unseen))))

    def _settle(
        self, options: Indices, others: Indices, position: Indices, budget: float, gap: float
    ) -> tuple[Indices, float]:
        """The best swaps of held options for these others, and the most that any such swaps could gain."""
        count, districts = len(others), len(self.caps)
        cost, gain = (each[others] - each[options[position]] for each in (self.cost, self.value))
        scale, spent, columns = np.abs(gain).max() / 1e4 or 1.0, self.spent(options), np.arange(count)
        at_site = sparse.coo_array((np.ones(count), (np.unique(position, return_inverse=True)[1], columns)))
        spending = sparse.coo_array((cost / _SOLVER_USD, (self.district[others], columns)), shape=(districts, count))
        # The further variables are what each district draws beyond its reserve.
        rows = sparse.block_array(
            [[at_site, None], [spending, -sparse.eye_array(districts)], [None, np.ones((1, districts))]], format="csr"
        )
        limits = np.r_[
            np.ones(at_site.shape[0]), np.r_[self.reserves - spent, budget - self.reserves.sum()] / _SOLVER_USD
        ]
        result = _without_stdout()(milp)(
            np.r_[-gain / scale, np.zeros(districts)],
            constraints=LinearConstraint(rows, ub=limits),
            integrality=np.r_[np.ones(count), np.zeros(districts)],
            bounds=Bounds(0, np.r_[np.ones(count), (self.caps - self.reserves) / _SOLVER_USD]),
            options={"mip_rel_gap": min(gap, 0.1), "node_limit": _MOST_NODES, "presolve": False},
        )
        if result.x is None:
            return options, np.inf
        swapped, is_taken = options.copy(), result.x[:count] > 0.5
        swapped[position[is_taken]] = others[is_taken]
        is_better = gain[is_taken].sum() > 0 and self.fits(swapped, budget)
        return swapped if is_better else options, -result.mip_dual_bound * scale
