"""What the crashes that a project saves are worth: our way, the funder's way, and the steps between the two."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.publish.report_parts.wording import dollars, figure
from roadrisk.pipeline.treatments.effects import IS_KA

LONGEST_YEARS = 100
"""Of a service life, and of the period."""


def multiplied(cmfs: Floats) -> Floats:
    """A funder's rule for treatments of the same crashes, along the first axis: reductions combine as 1 - Π (1 - r)."""
    return cmfs.prod(axis=0)


@dataclass(frozen=True)
class Valuation:
    """Each treatment saves crashes until its service life ends, and none is renewed.

    Time is cut into spans at the ends of those lives. In each, the CMFs of the treatments that still stand combine.
    """

    crashes: Floats
    """Groups x LEVELS, a year."""
    costs: Floats
    """Groups x LEVELS, of one crash."""
    cmfs: Floats
    """Groups x treatments."""
    lives: Floats
    combine: Callable[[Floats], Floats]
    discount_rate: float
    period_years: float = LONGEST_YEARS

    @property
    def ends(self) -> Floats:
        """The year in which each span ends."""
        return np.minimum(np.sort(self.lives), self.period_years)

    @cached_property
    def combined(self) -> Floats:
        """Spans x groups."""
        return np.array([self.combine(np.where(self.lives >= end, self.cmfs, 1.0).T) for end in np.sort(self.lives)])

    @property
    def worth(self) -> Floats:
        """Each group's crash costs a year."""
        return (self.crashes * self.costs).sum(axis=1)

    @property
    def saved(self) -> Floats:
        """Crashes a year by LEVELS, while every treatment stands."""
        return (1 - self.combined[0]) @ self.crashes

    @property
    def saved_usd(self) -> Floats:
        """A year, in each span."""
        return (1 - self.combined) @ self.worth

    @cached_property
    def by_year(self) -> Floats:
        """For each of LONGEST_YEARS: the dollars saved, the discount factor at its end, and their product."""
        year = np.arange(1, LONGEST_YEARS + 1)
        starts = np.r_[0, self.ends[:-1]]
        overlap = np.minimum(self.ends, year[:, None]) - np.maximum(starts, year[:, None] - 1)
        saved, factor = overlap.clip(0) @ self.saved_usd, (1 + self.discount_rate) ** -year.astype(float)
        return np.c_[saved, factor, saved * factor]

    @property
    def benefit(self) -> float:
        return float(self.by_year[:, 2].sum())


def steps_between(
    funders: Valuation, ours: Valuation, untold: Collection[str] = ()
) -> Iterator[tuple[str, str, float]]:
    """From the funder's benefit to ours, one difference at a time: its name, its cause, and the benefit after it."""
    had, expected = funders.crashes.sum(), ours.crashes.sum()
    severe = [
        (each @ IS_KA).sum() / (each.sum() or 1) for each in (funders.crashes, ours.crashes @ _as_recorded(untold))
    ]
    mean_costs = [dollars((ours.crashes * each.costs).sum() / expected) for each in (funders, ours)]
    rates = [
        f"discounts by {100 * each.discount_rate:g} % a year" if each.discount_rate else "does not discount"
        for each in (funders, ours)
    ]
    steps: list[tuple[str, str, dict]] = [
        (
            "How many crashes",
            f"It had {figure(had)} a year, and we expect {figure(expected)}, allowing for chance and the trend.",
            {"crashes": funders.crashes * expected / had if had else ours.crashes},
        ),
        (
            "How severe, and of what kind",
            f"Of its crashes, {100 * severe[0]:.1f} % were fatal or serious, and we expect {100 * severe[1]:.1f} %. "
            "A few such crashes, or none, are largely chance.",
            {"crashes": ours.crashes @ _as_recorded(untold)},
        ),
        (
            "Injuries that the records do not tell",
            "The funder's figure prices them as the mildest crashes. We divide those by an assumed mix of severities.",
            {"crashes": ours.crashes},
        ),
        (
            "What a crash costs",
            f"An average crash here costs {mean_costs[0]} at the funder's prices, and {mean_costs[1]} at ours.",
            {"costs": ours.costs},
        ),
        (
            "Treatments together",
            "The funder multiplies their CMFs. We give less for a second treatment of the same crashes.",
            {"combine": ours.combine},
        ),
        (
            "Time",
            f"The funder {rates[0]}. Our method {rates[1]}, and counts at most {ours.period_years:g} years.",
            {"discount_rate": ours.discount_rate, "period_years": ours.period_years},
        ),
    ]
    before = funders
    for name, cause, change in steps:
        after = replace(before, **change)
        if not np.isclose(after.benefit, before.benefit, rtol=1e-9):
            yield name, cause, after.benefit
        before = after


def _as_recorded(untold: Collection[str]) -> Floats:
    """LEVELS x LEVELS: a level that the records do not tell goes to the next milder one that they do."""
    told = [at for at, level in enumerate(LEVELS) if level not in untold]
    return np.eye(len(LEVELS))[[min(each for each in told if each >= at) for at in range(len(LEVELS))]]
