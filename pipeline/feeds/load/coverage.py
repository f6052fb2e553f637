"""The period for which the crash feed is complete."""

import calendar
import math
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import EarlierHistory
from roadrisk.pipeline.feeds.load.moments import period_end
from roadrisk.pipeline.feeds.load.summaries import coverage_weights, crashes_in

_FEW_CRASHES = 30
_SETTLED_SHARE = 0.25

# A run of days is covered if it has at least this share of the usual number of crashes.
PLAUSIBLE_SHARE = 0.25
# Days without a crash at either end count as covered if chance would leave them empty this often.
CHANCE = 0.003


@dataclass(frozen=True)
class _Pace:
    plausible: float
    """The fewest crashes a day, on average, in a period that is covered."""
    empty_days: int
    """The longest run of days without a crash that is no surprise."""


def find_coverage(crashes: pl.DataFrame, limit: date) -> Period:
    """The period that the feed covers, up to `limit`, ignoring isolated dates and a trickle at either end.

    An end in one year is judged by the pace of the reports from before the previous year. Late reports leave that
    pace alone, so they can only move the end forward. A feed with few such reports is judged by all that it has.
    """
    start, counts = _daily_counts(crashes)
    for year in range((start + timedelta(len(counts) - 1)).year, start.year + 1, -1):
        settled = counts[: (date(year - 1, 1, 1) - start).days]
        if settled.sum() < max(_FEW_CRASHES, _SETTLED_SHARE * counts.sum()):
            break
        period = _covered(start, counts, _pace(settled), min(limit, date(year, 12, 31)))
        if period.first_day <= period.last_day and period.last_day.year == year:
            return period
    return _covered(start, counts, _pace(counts), limit)


def _pace(counts: NDArray[np.float64]) -> _Pace:
    running = np.cumsum(counts)
    low, high = np.searchsorted(running, [0.25 * running[-1], 0.75 * running[-1]])
    usual = min(counts[low : high + 1].mean(), running[-1] / 2 / max(high - low, 1))
    # In a feed of a few crashes, long gaps are the rule and say nothing.
    plausible = PLAUSIBLE_SHARE * min(1.0, running[-1] / _FEW_CRASHES) * usual
    begin, end = _fullest_run(counts, plausible)
    return _Pace(plausible, _empty_days_by_chance(counts[begin:end]))


def _fullest_run(counts: NDArray[np.float64], plausible: float) -> tuple[int, int]:
    """The run of days with the greatest surplus over a plausible count. It spans a missing month, but no long gap."""
    surplus = np.concatenate([[0.0], np.cumsum(counts - plausible)])
    end = int(np.argmax(surplus - np.minimum.accumulate(surplus)))
    return int(np.argmin(surplus[:end])), end


def _covered(start: date, counts: NDArray[np.float64], pace: _Pace, limit: date) -> Period:
    """The fullest run of days, widened to whole months or years where chance explains the empty days."""
    begin, end = _fullest_run(counts, pace.plausible)
    end += _reach(counts[end:], pace.empty_days)
    begin -= _reach(counts[:begin][::-1], pace.empty_days)
    slack = timedelta(pace.empty_days)
    first, last = start + timedelta(begin), start + timedelta(end - 1)
    month_end = last.replace(day=calendar.monthrange(last.year, last.month)[1])
    starts = (date(first.year, 1, 1), first.replace(day=1), first)
    ends = (min(day, limit) for day in (date(last.year, 12, 31), month_end, last))
    return Period(
        first_day=next(day for day in starts if first - day <= slack),
        last_day=next(day for day in ends if day - last <= slack),
    )


def still_reaches(crashes: pl.DataFrame, found: date, earlier: EarlierHistory) -> bool:
    """Whether the feed still has the reports that gave an earlier history an end after `found`."""
    end, by_month = earlier.period.last_day, earlier.crashes_by_month
    reports = crashes.filter(period_end() <= end)
    if end <= found or reports.is_empty():
        return False
    month = pl.col("date").dt.strftime("%Y-%m")
    last_months = {name: had for name, had in by_month.items() if name >= f"{found:%Y-%m}"}
    if any(crashes_in(reports.filter(month == name)) < had for name, had in last_months.items()):
        return False
    # An end that was stated under [coverage] may lie far beyond any report.
    empty_days = (end - reports.select(period_end().max()).item()).days
    usual = sum(by_month.values()) / ((end - earlier.period.first_day).days + 1)
    return math.exp(-PLAUSIBLE_SHARE * usual * empty_days) >= CHANCE


def _daily_counts(crashes: pl.DataFrame) -> tuple[date, NDArray[np.float64]]:
    """From the earliest day on. A crash known only to the month or year is spread over its days."""
    weighed = crashes.with_columns(weight=coverage_weights(crashes))
    periods = weighed.group_by("date", end=period_end()).agg(pl.col("weight").sum()).sort("date", "end")
    first, last = (periods[name].cast(pl.Int32).to_numpy() for name in ("date", "end"))
    counts = np.zeros(last.max() - first[0] + 1)
    for begin, end, count in zip(first - first[0], last - first[0] + 1, periods["weight"], strict=True):
        counts[begin:end] += count / (end - begin)
    return periods["date"][0], counts


def _empty_days_by_chance(counts: NDArray[np.float64]) -> int:
    busy_share = (np.minimum(counts, 1).sum() - 1) / len(counts)
    if busy_share <= 0 or len(counts) == 1:
        return 366
    return int(min(366, math.log(CHANCE) / math.log1p(-busy_share)))


def _reach(counts: NDArray[np.float64], empty_days: int) -> int:
    """How many of these days to add: in a small feed, a lull near one end is no reason to drop what follows it."""
    reached = 0
    for day in np.flatnonzero(counts >= 1):
        if day - reached >= empty_days:
            break
        reached = int(day) + 1
    return reached
