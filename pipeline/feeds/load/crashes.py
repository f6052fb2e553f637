"""The crashes of the history, and the period for which their feed is complete."""

import calendar
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import EarlierHistory
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load.amendments import one_row_per_crash
from roadrisk.pipeline.feeds.load.copies import without_copies
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION, period_end
from roadrisk.pipeline.feeds.load.summaries import (
    coverage_weights,
    crashes_in,
    is_summary,
    one_row_for_each,
    warn_of_repeats,
    without_subtotals,
)
from roadrisk.schemas.errors import DropRefusedError

_REPORTING_LAG = timedelta(days=31)
_ENOUGH_TO_TELL = 24
_FEW_CRASHES = 30
_SETTLED_SHARE = 0.25

# A run of days is covered if it has at least this share of the usual number of crashes.
PLAUSIBLE_SHARE = 0.25
# Days without a crash at either end count as covered if chance would leave them empty this often.
CHANCE = 0.003
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class CrashHistory:
    as_of: date
    period: Period
    crashes: pl.DataFrame
    has_older_crashes: bool
    has_later_crashes: bool


@dataclass(frozen=True)
class _Pace:
    plausible: float
    """The fewest crashes a day, on average, in a period that is covered."""
    empty_days: int
    """The longest run of days without a crash that is no surprise."""


def crash_history(
    crashes: pl.DataFrame, as_of: date | None, today: date, earlier: Sequence[EarlierHistory], intake: Intake
) -> CrashHistory:
    """Later crashes go first of all, so that nothing after `as_of` can change the result."""
    stated = intake.settings.coverage
    limit = min(filter(None, (as_of, stated.last_day)), default=today)
    span = f"from {crashes['date'].min()!s} to {crashes['date'].max()!s}"
    has_later_crashes = as_of is not None and _covers_later_days(crashes, as_of, stated.last_day or today)
    crashes = _coarsen_padded_dates(crashes, limit)
    crashes = _keep(crashes, period_end() <= limit, intake)
    summary, reports = crashes.filter(is_summary(crashes)), crashes.filter(~is_summary(crashes))
    summary = without_subtotals(without_copies(summary, intake), intake)
    warn_of_repeats(summary, intake.notices)
    crashes = pl.concat([one_row_per_crash(reports, intake) if reports.height else reports, summary])
    if stated.first_day:
        crashes = _keep(crashes, pl.col("date") >= stated.first_day, intake)
    if crashes.is_empty():
        raise _no_history(limit, span)
    found = find_coverage(crashes, limit)
    # What a night before this one saw must not change a run with an --as-of of its own.
    reached = [each.period.last_day for each in earlier if not as_of and _still_reaches(crashes, found.last_day, each)]
    last_day = limit if stated.last_day else min(limit, max([found.last_day, *reached]))
    precision = crashes[DATE_PRECISION].mode().sort()[0]
    last_day = _last_whole_period(last_day, precision)
    as_of = as_of or last_day
    earliest = history_start(as_of, intake.settings.network.history_years, precision)
    period = Period(first_day=max(stated.first_day or found.first_day, earliest), last_day=last_day)
    uncovered = crashes.filter(
        (period_end() > last_day) | pl.col("date").is_between(earliest, period.first_day, "left")
    )
    crashes = _keep(crashes, (pl.col("date") >= period.first_day) & (period_end() <= last_day), intake)
    crashes = one_row_for_each(crashes, intake)
    if crashes.is_empty():
        raise _no_history(as_of, span)
    _report(crashes, crashes_in(uncovered), period, as_of, intake)
    return CrashHistory(as_of, period, crashes, (stated.first_day or found.first_day) < earliest, has_later_crashes)


def _keep(crashes: pl.DataFrame, inside: pl.Expr, intake: Intake) -> pl.DataFrame:
    intake.ledger.set_aside("crashes", crashes.filter(~inside), "outside_period")
    return crashes.filter(inside)


def _coarsen_padded_dates(crashes: pl.DataFrame, limit: date) -> pl.DataFrame:
    """A spreadsheet turns 2017-03 into 1 March. If no crash is on any other day, the dates are months, or years."""
    seen = crashes.filter(pl.col("date") <= limit)
    days = seen["date"]
    timed = "time" in seen and seen["time"].count()
    if timed or len(days) < _ENOUGH_TO_TELL or days.n_unique() < 2 or (days.dt.day() != 1).any():
        return crashes
    precision = "year" if (days.dt.month() == 1).all() else "month"
    return crashes.with_columns(pl.col(DATE_PRECISION).replace("day", precision))


def _last_whole_period(day: date, precision: str) -> date:
    after = day + timedelta(days=1)
    starts = {"day": after, "month": after.replace(day=1), "year": after.replace(month=1, day=1)}
    return starts[precision] - timedelta(days=1)


def _no_history(as_of: date, span: str) -> DropRefusedError:
    return DropRefusedError(
        f"No crash falls in the history up to {as_of}; the feed's dates run {span}.",
        "Check --as-of and [coverage]. A date given as a month or a year counts only once that period has ended.",
    )


def _report(crashes: pl.DataFrame, uncovered: int, period: Period, as_of: date, intake: Intake) -> None:
    notices = intake.notices
    if as_of - period.last_day > _REPORTING_LAG:
        notices.warn(
            "coverage_ends_early",
            f"The crash feed is complete only up to {period.last_day}, so the history ends there and not on {as_of}. "
            "Add the later crashes, or set `last_day` under [coverage].",
        )
    if uncovered:
        (notices.warn if uncovered > 0.01 * crashes.height else notices.info)(
            "crashes_outside_coverage",
            f"{uncovered:,} crashes are left out because the feed seems complete only from {period.first_day} "
            f"to {period.last_day}. If that is wrong, set `first_day` and `last_day` under [coverage].",
        )


def report_empty_months(crashes: pl.DataFrame, period: Period, notices: Notices) -> None:
    if months := empty_months(crashes, period):
        notices.warn(
            "crash_months_missing",
            f"The crash feed has few or no crashes in {some_of([f'{month:%Y-%m}' for month in months], 12)}. "
            "Check whether a file is missing.",
        )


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


def _still_reaches(crashes: pl.DataFrame, found: date, earlier: EarlierHistory) -> bool:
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


def _covers_later_days(crashes: pl.DataFrame, as_of: date, today: date) -> bool:
    later = crashes.filter(pl.col("date") > as_of)
    return not later.is_empty() and bool((later["date"] <= find_coverage(crashes, today).last_day).any())


def history_start(as_of: date, years: int, precision: str) -> date:
    """The first day of the `years` up to `as_of`; where dates are coarse, of the first whole month or year in them."""
    after = as_of + _DAY
    first = date(after.year - years, after.month, 1) + timedelta(after.day - 1)
    if precision == "year" and (first.month, first.day) != (1, 1):
        return date(first.year + 1, 1, 1)
    if precision == "month" and first.day != 1:
        return (first.replace(day=28) + 4 * _DAY).replace(day=1)
    return first


def empty_months(crashes: pl.DataFrame, history: Period) -> list[date]:
    """The whole months of the history that have implausibly few crashes."""
    start, counts = _daily_counts(crashes)
    days = pl.DataFrame({"day": pl.date_range(start, start + timedelta(len(counts) - 1), eager=True), "count": counts})
    months = days.group_by(month=pl.col("day").dt.month_start()).agg(pl.col("count").sum())
    months = months.filter(pl.col("month") >= history.first_day, pl.col("month").dt.month_end() <= history.last_day)
    usual, count = pl.col("count").quantile(0.6), pl.col("count")
    return sorted(months.filter(count < PLAUSIBLE_SHARE * usual, usual - count > 3.5 * usual.sqrt())["month"])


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
