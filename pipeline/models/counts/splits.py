"""Finds where to split a node: first the least stable variable, then the cut with the best likelihood.

Stability is judged by the score-based tests of Zeileis, Hothorn and Hornik (2008), doi:10.1198/106186008X319331.
Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274, give the hypothesis as equation 9 and the cut as equation 10.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from roadrisk.pipeline.models.counts.estimation import Estimate, maximise, objective_of
from roadrisk.pipeline.models.counts.likelihoods import Likelihood
from roadrisk.pipeline.models.counts.sample import Sample
from roadrisk.pipeline.models.counts.terms import Array, Factor
from roadrisk.schemas.errors import ModelFitError

TRIMMED_SHARE = 0.1
# With more cuts than this, they are searched on a grid of this size, refined around its best point.
_GRID_CUTS = 12
# With more levels than this, they are ordered by their residuals and cut like a number.
_MOST_LEVELS_PAIRED = 5
_SEARCH_TOLERANCE = 1e-2

Split = tuple[Factor, Factor]


@dataclass(frozen=True)
class InstabilityTest:
    variable: str
    statistic: float
    ln_p_value: float
    """Kept as a logarithm, because large networks give p-values that underflow and must still be compared."""

    @property
    def p_value(self) -> float:
        return math.exp(self.ln_p_value)


def decorrelate(scores: Array) -> Array:
    """Scores [parameters, rows], centred and rotated so that their sums of squares and products are the identity."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    sizes, directions = np.linalg.eigh(centred @ centred.T)
    informative = sizes > 1e-10 * sizes.max()
    return (directions[:, informative] / np.sqrt(sizes[informative])).T @ centred


def sup_lm_test(variable: str, scores: Array, ranks: np.ndarray, least_rows: int) -> InstabilityTest | None:
    """The largest Lagrange-multiplier statistic over the cuts between distinct values, which `ranks` numbers.

    None where no cut leaves enough rows on both sides.
    """
    parameters, rows = scores.shape
    below = np.bincount(ranks).cumsum()
    edge = max(math.ceil(TRIMMED_SHARE * rows), least_rows)
    allowed = (below >= edge) & (below <= rows - edge)
    if not allowed.any():
        return None
    shares = below[allowed] / rows
    process = _group_sums(scores, ranks).cumsum(axis=1)[:, allowed]
    statistic = float(((process**2).sum(axis=0) / (shares * (1 - shares))).max())
    return InstabilityTest(variable, statistic, sup_lm_ln_p(statistic, parameters, shares[0], shares[-1], len(shares)))


def chi_square_test(variable: str, scores: Array, groups: np.ndarray) -> InstabilityTest | None:
    """The scores' sums over a category's levels, which `groups` numbers. None where there is one level."""
    sizes = np.bincount(groups)
    present = sizes > 0
    if present.sum() < 2:
        return None
    statistic = float((_group_sums(scores, groups)[:, present] ** 2 / (sizes[present] / len(groups))).sum())
    return InstabilityTest(variable, statistic, _chi_square_ln_p(statistic, len(scores) * (int(present.sum()) - 1)))


def sup_lm_ln_p(statistic: float, parameters: int, first_share: float, last_share: float, cuts: int) -> float:
    """ln P(supLM > statistic), when the cuts run from one share of the rows to another.

    The tail of a squared tied-down Bessel process's supremum is about c f(c) ((1 - p / c) ln λ + 4 / c), where f is
    the χ² density on p degrees of freedom and λ the odds ratio of the two shares. With few cuts that overstates
    the chance, and Bonferroni's bound over the cuts is the sharper one.
    """
    one_cut = _chi_square_ln_p(statistic, parameters)
    bound = min(0.0, one_cut + math.log(cuts))
    if statistic <= parameters + math.sqrt(2 * parameters):
        return bound
    span = special.logit(last_share) - special.logit(first_share)
    tail = _ln_scaled_density(statistic, parameters) + math.log((1 - parameters / statistic) * span + 4 / statistic)
    return max(one_cut, min(bound, tail))


def _chi_square_ln_p(statistic: float, degrees: int) -> float:
    chance = special.chdtrc(degrees, statistic)
    if chance > 1e-300:
        return math.log(chance)
    return _ln_scaled_density(statistic, degrees) + math.log(2 / (statistic - degrees + 2))


def _ln_scaled_density(statistic: float, degrees: int) -> float:
    """ln(c f(c)), f being the χ² density."""
    return degrees / 2 * math.log(statistic / 2) - statistic / 2 - math.lgamma(degrees / 2)


def _group_sums(scores: Array, groups: np.ndarray) -> Array:
    return np.array([np.bincount(groups, score) for score in scores])


@dataclass(frozen=True)
class SplitVariable:
    name: str
    codes: np.ndarray
    """Each row's position among the sorted distinct values, or among the levels."""
    values: Array
    levels: tuple[str, ...]
    """Empty for a number."""

    @classmethod
    def read(cls, name: str, sample: Sample) -> "SplitVariable":
        if sample.columns.is_text(name):
            levels = tuple(sorted(sample.columns.levels(name)))
            codes = sum(code * sample.values(Factor(f"{name}={level}")) for code, level in enumerate(levels))
            return cls(name, np.asarray(codes, np.intp), np.empty(0), levels)
        # Values that a graph's float32 cannot tell apart are one value.
        values, positions = np.unique(sample.values(Factor(name)).astype(np.float32), return_inverse=True)
        return cls(name, positions, values.astype(np.float64), ())


@dataclass(frozen=True)
class SplitSearch:
    sample: Sample
    likelihood: Likelihood
    fitted: Estimate
    least_rows: int

    def tests(self, variables: Sequence[SplitVariable]) -> tuple[InstabilityTest, ...]:
        """One for each variable that could be split, with Bonferroni's correction; the least stable comes first."""
        pairs = zip(self.fitted.designs, self._row_slopes(), strict=True)
        scores = decorrelate(np.vstack([design.matrix * slope for design, slope in pairs]))
        if not len(scores):
            return ()
        tests = [test for variable in variables if (test := self._test(variable, scores))]
        tests.sort(key=lambda test: test.ln_p_value)
        return tuple(replace(test, ln_p_value=min(0.0, test.ln_p_value + math.log(len(tests)))) for test in tests)

    def best_split(self, variable: SplitVariable, alpha: float) -> Split | None:
        """None where no split is possible, or where a cut's likelihood ratio is not significant at `alpha`."""
        if not variable.levels:
            code = self._best_cut(variable.codes, alpha)
            if code is None:
                return None
            cut = float(variable.values[code])
            return Factor(variable.name, "<=", cut), Factor(variable.name, ">", cut)
        group = self._best_group(variable, alpha)
        if group is None:
            return None
        # Naming the smaller group sends an unseen level with the larger one.
        if 2 * np.isin(variable.codes, group).sum() > len(variable.codes):
            group = sorted(set(range(len(variable.levels))) - set(group))
        levels = tuple(variable.levels[code] for code in sorted(group))
        return Factor(variable.name, "among", levels=levels), Factor(variable.name, "not among", levels=levels)

    def _row_slopes(self) -> Array:
        predictors = (
            design(values) for design, values in zip(self.fitted.designs, self.fitted.parameters, strict=True)
        )
        return self.likelihood(self.sample.counts, *predictors).first

    def _test(self, variable: SplitVariable, scores: Array) -> InstabilityTest | None:
        if not variable.levels and len(variable.values) > 2:
            return sup_lm_test(variable.name, scores, variable.codes, self.least_rows)
        if len(variable.codes) - np.bincount(variable.codes).max() < self.least_rows:
            return None
        return chi_square_test(variable.name, scores, variable.codes)

    def _best_group(self, variable: SplitVariable, alpha: float) -> list[int] | None:
        sizes = np.bincount(variable.codes)
        if len(sizes) > _MOST_LEVELS_PAIRED:
            order = np.argsort(np.bincount(variable.codes, self._row_slopes()[0]) / sizes, kind="stable")
            last = self._best_cut(np.argsort(order)[variable.codes], alpha)
            return None if last is None else order[: last + 1].tolist()
        others = range(1, len(sizes))
        groups = [list(group) for size in others for group in itertools.combinations(others, size)]
        fits = [self._split_fit(np.isin(variable.codes, group)) for group in groups]
        return groups[int(np.argmax(fits))] if max(fits) > -math.inf else None

    def _best_cut(self, codes: np.ndarray, alpha: float) -> int | None:
        below = np.bincount(codes).cumsum()
        cuts = np.flatnonzero((below >= self.least_rows) & (below <= len(codes) - self.least_rows))
        if not len(cuts):
            return None
        shares = below[cuts] / len(codes)
        fits: dict[int, float] = {}
        while True:
            grid = np.unique(np.linspace(0, len(cuts) - 1, _GRID_CUTS).round().astype(int))
            fits |= {cut: self._split_fit(codes <= cut) for cut in cuts[grid].tolist() if cut not in fits}
            if len(grid) == len(cuts):
                break
            best = int(np.argmax([fits[cut] for cut in cuts[grid]]))
            cuts = cuts[grid[max(best - 1, 0)] : grid[min(best + 1, len(grid) - 1)] + 1]
        # supLM assumes that information accrues evenly along the variable, so it rejects too often along one that
        # is also a term, as traffic is. The likelihood ratio has the same limit and does not, so it must agree.
        point = self.fitted.point
        ratio = max(0.0, 2 * (max(fits.values()) - point.log_likelihood))
        ln_p = sup_lm_ln_p(ratio, len(point.parameters), shares[0], shares[-1], len(shares))
        return max(fits, key=fits.__getitem__) if math.exp(ln_p) < alpha else None

    def _split_fit(self, left: np.ndarray) -> float:
        """The log-likelihood when each side has its own coefficients."""
        total = 0.0
        for rows in (np.flatnonzero(left), np.flatnonzero(~left)):
            counts = self.sample.counts[rows]
            if len(rows) < self.least_rows or not counts.any():
                return -math.inf
            objective = objective_of(self.likelihood, counts, [design.rows(rows) for design in self.fitted.designs])
            try:
                total += maximise(objective, self.fitted.point.parameters, _SEARCH_TOLERANCE).log_likelihood
            except ModelFitError:
                return -math.inf
        return total
