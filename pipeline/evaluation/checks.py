"""Each pooled study's checks of itself: the same method where nothing was built, in time and in place."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.evaluation.comparison import Comparison
from roadrisk.pipeline.evaluation.estimate import can_be_compared, estimate
from roadrisk.pipeline.evaluation.records import Records
from roadrisk.pipeline.evaluation.selection import BY_RECORD, Selection, bad_spells

# The checks of each of many studies should seldom fail by chance.
_LEVEL = 0.99
_FEWEST_EXPECTED = 5
# With this many years before the works, the last two are tested as well as the last one.
_YEARS_FOR_TWO = 4
_CANDIDATES = 20
# In ln(crashes a year): a twin has at least half, and at most twice, as many.
_UNLIKE = 0.7


def check_before(records: Records, comparison: Comparison, expected: Selection, area: Indices) -> pl.DataFrame:
    """`study`, `check_before_cmf` and `fails_before`, with the works put two years earlier, and one.

    A fall fails. So does a rise, unless it is no more than choosing the sites by those very years would bring.
    """
    rise = pl.Series(np.exp(bad_spells(records, comparison, len(expected.chances))[1].max(axis=1)))
    allowed = pl.lit(rise).gather(pl.col("study")) * pl.col("if_lasting_risk") / pl.col("expected_without")
    fails = (pl.col("cmf_high") < 1) | (pl.col("cmf_low") > allowed.clip(1))
    before = replace(
        records, crashes=records.crashes * records.is_before, exposure=records.exposure * records.is_before
    )
    tables = []
    for years in (1 + (records.start >= _YEARS_FOR_TWO), 1):
        moved = replace(before, start=(records.start - years).clip(0))
        moved = moved.only(can_be_compared(moved, comparison))
        table = _tested(moved, comparison, expected.given(moved, comparison), area)
        tables.append(table.select("study", check_before_cmf="cmf", fails_before=fails))
    return pl.concat(tables).sort(~pl.col("fails_before"), maintain_order=True).unique("study", keep="first")


def check_untreated(
    records: Records, twins: Indices, comparison: Comparison, studies: int, area: Indices
) -> pl.DataFrame:
    """`study`, `check_untreated_cmf` and `fails_untreated`, with each row's dates at its twin, if it has one."""
    records, site = records.only(np.flatnonzero(twins >= 0)), twins[twins >= 0]
    exposure = comparison.untreated.exposure[site] * ((records.exposure > 0) | records.is_before)
    moved = Records(
        site, np.ones(len(site)), records.study, records.start, comparison.crashes[site] * (exposure > 0), exposure
    )
    # The twins were chosen by their record, whatever the treated sites were chosen by.
    by_record = Selection(np.tile(BY_RECORD, (studies, 1)))
    table = _tested(moved.only(can_be_compared(moved, comparison)), comparison, by_record, area)
    fails = (pl.col("cmf_high") < 1) | (pl.col("cmf_low") > 1)
    return table.select("study", check_untreated_cmf="cmf", fails_untreated=fails)


def _tested(records: Records, comparison: Comparison, selection: Selection, area: Indices) -> pl.DataFrame:
    table = estimate(records, comparison, selection, area).pooled(_LEVEL)
    return table.filter(pl.col("expected_without") >= _FEWEST_EXPECTED)


def find_twins(records: Records, comparison: Comparison, until: Indices) -> Indices:
    """For each row, a site that was still untreated then, and most like it; -1 where none is left."""
    candidates, own = np.full((len(records.site), _CANDIDATES), -1), comparison.likeness(records)
    kind_of_site = comparison.kind_of_site[records.site]
    for kind, start in np.unique(np.c_[kind_of_site, records.start], axis=0):
        site = np.flatnonzero((comparison.kind_of_site == kind) & (until > start + 1))
        others = Records.of_sites(site, start, comparison.crashes, comparison.untreated.exposure)
        rows, tree = (kind_of_site == kind) & (records.start == start), KDTree(comparison.likeness(others))
        candidates[rows] = np.r_[site, -1][tree.query(own[rows], _CANDIDATES, distance_upper_bound=_UNLIKE)[1]]
    twins, keys = np.full(len(records.site), -1), records.study[:, None] * len(until) + candidates
    taken = np.zeros(0, np.int64)
    for key, site in zip(keys.T, candidates.T, strict=True):
        free = np.flatnonzero((twins < 0) & (site >= 0) & ~np.isin(key, taken))
        first = free[np.unique(key[free], return_index=True)[1]]
        twins[first], taken = site[first], np.r_[taken, key[first]]
    return twins
