"""The crash records that a study goes by."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask

# What a year before the works counts for, against the year after it.
_RECENCY = 0.9


def year_weights(years: int) -> Floats:
    """Year of the works x calendar year: what that year counts for as a year before."""
    lag = np.subtract.outer(np.arange(years), np.arange(years))
    return np.where(lag > 0, _RECENCY ** (lag - 1.0), 0)


@dataclass(frozen=True)
class Records:
    """The crashes of one kind on some sites or parts of sites, as rows x calendar years."""

    site: Indices
    share: Floats
    """Of the site."""
    study: Indices
    start: Indices
    """The year in which the works began, counted from the records' first."""
    crashes: Floats
    exposure: Floats
    """As `Untreated.exposure`, times the effects of other works there. It is 0 for time that does not count."""

    @classmethod
    def of_sites(cls, site: Indices, start: int, crashes: Floats, exposure: Floats) -> "Records":
        """Whole sites, as if for works in one year. The last two are sites x years."""
        starts = np.full(len(site), start)
        return cls(site, np.ones(len(site)), np.zeros_like(starts), starts, crashes[site], exposure[site])

    @cached_property
    def lag(self) -> Indices:
        """Rows x years: 1 is the year before the start."""
        return self.start[:, None] - np.arange(self.crashes.shape[1])

    @cached_property
    def is_before(self) -> Mask:
        return self.lag > 0

    @cached_property
    def weights(self) -> Floats:
        return year_weights(self.crashes.shape[1])[self.start]

    def only(self, rows: Indices) -> "Records":
        return Records(*(getattr(self, each.name)[rows] for each in fields(self)))


def sums_by(group: Indices, values: Floats, groups: int) -> Floats:
    """Groups x anything, from rows x anything."""
    return np.column_stack([np.bincount(group, column, groups) for column in values.T])
