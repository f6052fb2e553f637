"""Tells from the years before the works whether the sites were chosen for bad years or for a lasting risk.

`luck` is 1 where they were chosen by their crash record alone, and empirical Bayes is right. It is 0 where they were
chosen for something that the record only reflects, and their own level before is right.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, softmax

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.evaluation.comparison import Comparison
from roadrisk.pipeline.evaluation.records import Records, sums_by

_LUCK = np.linspace(-0.3, 1.5, 37)
# The years by which an agency may have chosen: the last of them and the first, before the works, and how likely.
_SPELLS = {
    (1, 1): 0.05, (1, 2): 0.15, (1, 3): 0.2, (1, 4): 0.05, (1, 5): 0.15, (1, 99): 0.1,
    (2, 3): 0.04, (2, 4): 0.1, (2, 6): 0.05, (3, 5): 0.07, (3, 7): 0.04,
}  # fmt: skip
# Like sites differ this much between two spans of years, however many crashes they have.
_UNEVEN_SD = 0.03
_SITE_SD = 0.15
# A cut-off is sought at this quantile of the projects, since a few are always chosen otherwise or placed amiss.
_LOWEST = 0.03
_FEWEST_PROJECTS, _MANY_PROJECTS, _NEARLY_ALL = 8, 20, 0.8


def _bell(centre: float, sd: float) -> Floats:
    return softmax(-(((_LUCK - centre) / sd) ** 2) / 2)


_BETWEEN = softmax(np.where((_LUCK >= 0) & (_LUCK <= 1), 0, -np.inf))
BY_RECORD = _bell(1, 0.1)
_UNKNOWN = 0.35 * _bell(0, 0.1) + 0.35 * BY_RECORD + 0.3 * _BETWEEN
_WITHOUT_CUT_OFF = 0.75 * _bell(0, 0.1) + 0.1 * BY_RECORD + 0.15 * _BETWEEN


@dataclass(frozen=True)
class Selection:
    chances: Floats
    """Studies x the values that `luck` may take."""

    @classmethod
    def expected(cls, has_cut_off: Mask, projects: Indices) -> "Selection":
        """Before the earlier years are looked at. A cut-off would show among a few dozen projects."""
        shown = np.clip((projects[:, None] - _FEWEST_PROJECTS) / _MANY_PROJECTS, 0, 1)
        without = shown * _WITHOUT_CUT_OFF + (1 - shown) * _UNKNOWN
        return cls(np.where(has_cut_off[:, None], 0.99 * BY_RECORD + 0.01 * _UNKNOWN, without))

    def loosened(self) -> "Selection":
        """What one kind of crash suggests for another."""
        return Selection(0.98 * self.chances + 0.02 * _UNKNOWN)

    @property
    def luck(self) -> Floats:
        return self.chances @ _LUCK

    @property
    def variance(self) -> Floats:
        return self.chances @ _LUCK**2 - self.luck**2

    @property
    def is_unclear(self) -> Mask:
        """Whether both readings keep a chance of one in ten."""
        chance = self.chances @ (_LUCK > 0.5)
        return np.minimum(chance, 1 - chance) > 0.1

    def given(self, records: Records, comparison: Comparison) -> "Selection":
        """Sites chosen for some bad years had fewer crashes in the others, by as much as empirical Bayes expects."""
        seen, if_luck, variance = bad_spells(records, comparison, len(self.chances))
        rise = if_luck[:, :, None] * _LUCK
        log_odds = (seen[:, :, None] * rise - rise**2 / 2) / variance[:, :, None]
        odds = np.exp(log_odds - log_odds.max(axis=(1, 2), keepdims=True))
        chances = self.chances * np.einsum("w,swl->sl", list(_SPELLS.values()), odds) + 1e-300
        return Selection(chances / chances.sum(axis=1, keepdims=True))


def _in_spells(values: Floats, start: Indices) -> Floats:
    """From rows x years, rows x spells."""
    (last, first), sums = np.array(list(_SPELLS)).T, np.zeros((len(values), len(_SPELLS)))
    for year in np.unique(start):
        lag, rows = year - np.arange(values.shape[1])[:, None], start == year
        sums[rows] = values[rows] @ ((lag >= last) & (lag <= first))
    return sums


def _in_and_outside(values: Floats, records: Records) -> tuple[Floats, Floats]:
    """Rows x spells: the sums in the spell, and in the other years before."""
    inside = _in_spells(values, records.start)
    return inside, ((values * records.is_before).sum(axis=1, keepdims=True) - inside).clip(0)


def bad_spells(records: Records, comparison: Comparison, studies: int) -> tuple[Floats, Floats, Floats]:
    """Studies x spells: ln(the spell's level / the other years'), the same if it was luck, and the first's variance."""
    untreated, site = comparison.untreated, records.site
    (inside, outside), (time, other_time), (own_time, own_other_time) = (
        _in_and_outside(values, records)
        for values in (records.crashes, records.exposure, records.exposure * untreated.own_trend[site])
    )
    # Mantel and Haenszel's weights, for sites with records of different lengths.
    other_weight = own_time / np.maximum(own_time + own_other_time, 1e-12)
    weight = 1 - other_weight
    prior, k = (untreated.prior[site] * records.share)[:, None], (untreated.k[site] / records.share)[:, None]
    lasts = np.exp(-untreated.fading[site] * records.start / 2)[:, None]
    due = prior * other_time * ((1 + k * inside) / (1 + k * prior * time)) ** lasts
    both = (inside + outside) * weight * other_weight
    spell, rest, if_luck, information, squares = (
        sums_by(records.study, each, studies)
        for each in (inside * weight, outside * other_weight, due * other_weight, both, both**2)
    )
    spell, rest, if_luck, information = spell + 0.25, rest + 0.25, if_luck + 0.25, information + 1e-9
    variance = (information + 0.25) / (spell * rest) + _SITE_SD**2 * squares / information**2 + _UNEVEN_SD**2
    return np.log(spell / rest), np.log(spell / if_luck).clip(0), variance


def has_cut_off(
    records: Records, project: Indices, crashes: Floats, until: Indices, sizes: Floats, studies: int
) -> Mask:
    """Whether each study's projects all had more than some count or rate of crashes, too sharply to be chance.

    Only a choice by the record does that. `crashes` is sites x years, and `sizes` what a count may be divided by.
    """
    projects, row = np.unique(np.c_[records.study, records.start, project], return_inverse=True, axis=0)
    counts = sums_by(row, _in_spells(records.crashes, records.start), len(projects))
    size = sums_by(row, sizes[records.site] * records.share[:, None], len(projects))
    tallies = np.zeros((4, studies, len(_SPELLS), sizes.shape[1]))
    cohorts, cohort = np.unique(projects[:, :2], return_inverse=True, axis=0)
    enough = np.bincount(projects[:, 0], minlength=studies) >= _FEWEST_PROJECTS
    for number, (study, start) in enumerate(cohorts):
        if not enough[study]:
            continue
        count, own_size = counts[cohort == number, :, None], size[cohort == number, None, :]
        cut = np.quantile(count / own_size, _LOWEST, axis=0, method="lower")
        tallies[0, study] += len(count)
        if len(count) < _FEWEST_PROJECTS / 2 or not cut.any():
            tallies[3, study] += len(count)
            continue
        least = np.ceil(cut * own_size - 1e-9)
        tallies[1, study] += (count < least).sum(axis=0)
        tallies[2, study] += np.where(least > 0, pdtr(np.maximum(least - 1, 0), count), 0).sum(axis=0)
        others = np.flatnonzero(until > start)
        rates = _in_spells(crashes[others], np.full(len(others), start))[:, :, None] / sizes[others, None, :]
        tallies[3, study] += np.where(cut > 0, (rates > cut).sum(axis=0), len(count))
    chosen, below, below_by_chance, passed_over = tallies
    is_sharp = below_by_chance >= np.maximum(5 * below + _FEWEST_PROJECTS, 0.1 * chosen)
    is_the_top = chosen > _NEARLY_ALL * (chosen + passed_over)
    return np.asarray((is_sharp | is_the_top).any(axis=(1, 2)))
