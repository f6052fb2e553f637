"""What treatments save, alone and together, and what that is worth today."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import gammaincinv, ndtri

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.treatments.catalogue import Effect
from roadrisk.schemas.fields.patterns import CONDITIONS, GROUPS
from roadrisk.schemas.fields.treatments import NON_JUNCTION

CURVE = "curve"
MAIN_JUNCTION = "main_junction"
"""Of a site's junction crashes, those at the one junction that would be treated."""
IS_KA = np.isin(LEVELS, ("K", "A"))
_CIRCUMSTANCES = (*CONDITIONS, CURVE, MAIN_JUNCTION)
# A table of crash classes has an axis for the group (the last is the rest), one for each circumstance (without, with),
# and one for the severity. An axis that makes no difference has length 1, and broadcasts.
_AXES = len(_CIRCUMSTANCES) + 2
_TINY = 1e-300
# Police file an opposing left turn under one of these.
_TURNING_GROUPS = ("angle", "head_on", "sideswipe")
_RANGE = (0.05, 0.95)


def annuity(rate: float, years: float) -> float:
    """The present value of 1 at the end of each year, (1 - (1 + i)^-n) / i (Highway Safety Manual 2010, chapter 7)."""
    return (1 - (1 + rate) ** -years) / rate if rate else years


def renewal_factor(rate: float, period_years: float, life_years: float) -> float:
    """Present cost over first cost: the work's yearly equivalent over the period, with no credit for outliving it."""
    return max(1.0, annuity(rate, period_years) / annuity(rate, life_years))


def common_residuals(cmfs: Floats) -> Floats:
    """The dominant common residuals rule, (Π CMF) ^ min CMF, along the first axis."""
    return cmfs.prod(axis=0) ** cmfs.min(axis=0)


def combined_cmf(cmfs: Floats) -> Floats:
    """Of treatments on the same crashes, along the first axis.

    Those that help give the lesser of the best CMF and the common residuals. Those that harm multiply it in full.
    """
    helping = np.minimum(cmfs, 1)
    return np.minimum(helping.min(axis=0), common_residuals(helping)) * np.maximum(cmfs, 1).prod(axis=0)


def shared_reductions(cmfs: Sequence[Floats]) -> list[Floats]:
    """Each treatment's part of 1 - the combined CMF, in proportion to what it does alone."""
    stacked = np.stack(np.broadcast_arrays(*cmfs))
    helped = combined_cmf(np.minimum(stacked, 1))
    gains, harms = np.maximum(1 - stacked, 0), np.maximum(stacked - 1, 0)
    gain, harm = 1 - helped, combined_cmf(stacked) - helped
    return list(gain * gains / (gains.sum(axis=0) + _TINY) - harm * harms / (harms.sum(axis=0) + _TINY))


@dataclass(frozen=True)
class Forecast:
    """Expected crashes a year, each as sites x LEVELS.

    Within a severity, groups and circumstances are independent, except that left turns lie in the turning groups.
    """

    total: Floats
    groups: Mapping[str, Floats]
    shares: Mapping[str, Floats]
    """Of the total, by circumstance."""

    def of(self, pattern: str, sites: Indices) -> Floats:
        if pattern in self.groups:
            return self.groups[pattern][sites]
        return self.total[sites] * (self.shares[pattern][sites] if pattern in self.shares else 1)

    def parts(self, sites: Indices, shares: Floats) -> "Forecast":
        """These shares of these sites."""
        share, whole = shares[:, None], self.total.shape
        groups = {name: crashes[sites] * share for name, crashes in self.groups.items()}
        circumstances = {name: np.broadcast_to(each, whole)[sites] for name, each in self.shares.items()}
        return Forecast(self.total[sites] * share, groups, circumstances)

    def weighted(self, table: Floats, sites: Indices) -> Floats:
        """Sites x LEVELS: the sum over the crash classes of the expected crashes times the table's value."""
        return sum((part._weighted(table, sites) for part in self._independent_parts(table.shape)), np.zeros(1))

    def by_class(self, shape: tuple[int, ...], sites: Indices) -> Floats:
        """These sites' crashes, added up into a table of that shape."""
        return sum((part._by_class(shape, sites) for part in self._independent_parts(shape)), np.zeros(1))

    def _independent_parts(self, shape: tuple[int, ...]) -> Sequence["Forecast"]:
        is_crossed = shape[0] > 1 and shape[_CIRCUMSTANCES.index("left_turn") + 1] > 1
        return self._turning_and_others if is_crossed else [self]

    @cached_property
    def _turning_and_others(self) -> list["Forecast"]:
        turning = {name: crashes for name, crashes in self.groups.items() if name in _TURNING_GROUPS}
        total, left = np.minimum(sum(turning.values()), self.total), self.total * self.shares["left_turn"]
        among, none = np.minimum(left, total), np.zeros_like(total)
        parts = (
            (total, dict.fromkeys(self.groups, none) | turning, among),
            (self.total - total, dict(self.groups) | dict.fromkeys(turning, none), left - among),
        )
        return [
            Forecast(crashes, groups, dict(self.shares) | {"left_turn": (turns / (crashes + _TINY)).clip(0, 1)})
            for crashes, groups, turns in parts
        ]

    def _weighted(self, table: Floats, sites: Indices) -> Floats:
        result, total = np.zeros((len(sites), len(LEVELS))), self.total[sites]
        for place, share in self._circumstances(table.shape, sites):
            by_group = np.moveaxis(table, 0, -2)[place]
            if by_group.any():
                crashes = total * by_group[-1]
                for name, values in zip(GROUPS, by_group[:-1] - by_group[-1], strict=False):
                    if values.any():
                        crashes += self.groups[name][sites] * values
                result += crashes * share
        return result

    def _by_class(self, shape: tuple[int, ...], sites: Indices) -> Floats:
        table, total = np.zeros(shape), self.total[sites]
        for place, share in self._circumstances(shape, sites):
            for at, name in enumerate(GROUPS[: shape[0] - 1]):
                if name in self.groups:
                    table[at, *place] = (self.groups[name][sites] * share).sum(axis=0)
            table[-1, *place] = np.maximum(
                (total * share).sum(axis=0) - np.moveaxis(table, 0, -2)[place].sum(axis=0), 0
            )
        return table

    def less(self, strikes: Floats) -> "Forecast":
        """Without these crashes, which come out of run-off-road first."""
        total, groups = np.maximum(self.total - strikes, 0), dict(self.groups)
        if "run_off_road" in groups:
            groups["run_off_road"] = np.maximum(groups["run_off_road"] - strikes, 0)
        fitting = np.minimum(1, total / (sum(groups.values()) + _TINY))
        return Forecast(total, {name: crashes * fitting for name, crashes in groups.items()}, self.shares)

    def _circumstances(
        self, shape: tuple[int, ...], sites: Indices
    ) -> Iterator[tuple[tuple[int, ...], Floats | float]]:
        shares = {at: self.shares[name][sites] for at, name in enumerate(_CIRCUMSTANCES) if shape[at + 1] > 1}
        for place in np.ndindex(shape[1:-1]):
            parts = (share if place[at] else 1 - share for at, share in shares.items())
            yield place, math.prod(parts)


def class_cmfs(
    effects: Sequence[Effect], forecast: Forecast, sites: Indices, only_at: Sequence[str]
) -> tuple[Floats, Floats, Indices]:
    """One treatment's CMF for each crash class, its standard deviation at a new place, and its effect's number or -1.

    It reaches only the crashes in all the circumstances of `only_at`.

    Effects that overlap are never added. The narrowest is laid first. A wider one gives the classes that are left
    whatever makes its own CMF hold over all these sites, but no more than that CMF, and never the opposite effect.
    """
    reach = math.prod((_along(name, [False, True]) for name in only_at), start=_along(CURVE, [True]))
    covers = [_cover(effect) & reach for effect in effects]
    shape = np.broadcast_shapes(*(cover.shape for cover in covers))
    crashes = forecast.by_class(shape, sites)
    cmfs, errors, laid = np.ones(shape), np.zeros(shape), np.full(shape, -1)
    for at in sorted(range(len(effects)), key=lambda at: (crashes * covers[at]).sum()):
        effect, left, taken = effects[at], covers[at] & (laid < 0), covers[at] & (laid >= 0)
        beyond = (crashes * (effect.cmf - cmfs))[taken].sum() / (crashes[left].sum() + _TINY)
        cmfs[left] = np.clip(effect.cmf + beyond, min(effect.cmf, 1), max(effect.cmf, 1))
        errors[left] = math.hypot(effect.cmf_se, effect.cmf_spread)
        laid[left] = at
    return cmfs, errors, laid


def _cover(effect: Effect) -> Mask:
    # A crash of unknown severity is priced as damage only, and so is treated as one.
    cover = np.array([(level if level != "unknown" else "O") in effect.severities for level in LEVELS])
    pattern = effect.patterns[0]
    if pattern in GROUPS:
        return cover & np.isin([*GROUPS, ""], effect.patterns).reshape(-1, *[1] * (_AXES - 1))
    if pattern == NON_JUNCTION:
        return cover & _along("junction", [True, False])
    return cover & _along(pattern, [False, True]) if pattern in CONDITIONS else cover


def _along(circumstance: str, values: list[bool]) -> Mask:
    return np.reshape(values, [-1 if axis == _CIRCUMSTANCES.index(circumstance) + 1 else 1 for axis in range(_AXES)])


def benefit_range(benefit: Floats, cmf_error: Floats, relative_variance: Floats) -> tuple[Floats, Floats]:
    """The 5th and 95th percentiles of a gamma forecast with mean 1, times a normal benefit with that standard error."""
    quantiles = _product_quantiles()
    spread = np.sqrt(relative_variance).clip(0, quantiles.grid[0][-1])
    low, high = quantiles(np.c_[spread, np.arctan2(cmf_error, benefit)]).T * np.hypot(benefit, cmf_error)
    return np.minimum(low, benefit), np.maximum(high, benefit)


@cache
def _product_quantiles() -> RegularGridInterpolator:
    """Of gamma x (cos a + sin a x normal), by the gamma's coefficient of variation and a, from a Fibonacci lattice."""
    points = np.arange(2584)
    even, shuffled = (points + 0.5) / len(points), (points * 1597 % len(points) + 0.5) / len(points)
    spreads, angles = np.linspace(0, 3**0.5, 31) ** 2, np.linspace(0, np.pi, 41)
    shapes = 1 / np.maximum(spreads, 1e-3)[:, None, None] ** 2
    benefits = np.cos(angles)[:, None] + np.sin(angles)[:, None] * ndtri(shuffled)
    table = np.quantile(gammaincinv(shapes, even) / shapes * benefits, _RANGE, axis=-1)
    return RegularGridInterpolator((spreads, angles), np.moveaxis(table, 0, -1))
