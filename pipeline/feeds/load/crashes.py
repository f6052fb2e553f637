"""Merges the crash feed's rows into crashes, and finds which of them make the history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import Drop, EarlierHistory, is_excluded
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import ROW
from roadrisk.pipeline.feeds.load.amendments import one_row_per_crash
from roadrisk.pipeline.feeds.load.copies import without_copies
from roadrisk.pipeline.feeds.load.corrected import Patch
from roadrisk.pipeline.feeds.load.corrections import find_patch, without_false_rescues
from roadrisk.pipeline.feeds.load.coverage import find_coverage, still_reaches
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION, period_end
from roadrisk.pipeline.feeds.load.summaries import crashes_in, is_summary, one_row_for_each, without_subtotals
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.schemas.errors import DropRefusedError

_REPORTING_LAG = timedelta(days=31)
_ENOUGH_TO_TELL = 24
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class CrashFeed:
    """A row for each crash, or for each row of a summary."""

    limit: date
    """The last day that a run may see."""
    known: pl.DataFrame
    """Up to the limit. Nothing after it changes them."""
    later: pl.DataFrame
    patch: Patch


def merge_crashes(rows: pl.DataFrame, as_of: date | None, intake: Intake) -> CrashFeed:
    limit = min(filter(None, (as_of, intake.settings.coverage.last_day)), default=date.today())
    rows = _coarsen_padded_dates(rows, limit)
    patch = Patch()
    if intake.corrections is not None:
        patch = find_patch(intake.corrections, rows, _merged(rows, intake.silent()), intake)
        rows = without_false_rescues(rows, patch, intake)
    # Amendments are settled as they were exported, but a corrected date decides which side of the limit they are on.
    is_later = patch.on_reports(rows).select(period_end() > limit).to_series()
    known = patch.on_reports(_merged(intake.ledger.take_out("crashes", rows, is_later, "outside_period"), intake))
    later = known.clear()
    if is_later.any():
        every = patch.on_reports(_merged(rows, intake.silent()))
        later = every.filter(period_end() > limit)
        if "crash_id" in rows:
            # A crash that an amendment moves past the limit stays as it was known then.
            later = later.join(known.join(every, on=ROW, how="anti"), on="crash_id", how="anti")
    return CrashFeed(limit, known, later, patch)


def _merged(rows: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    summary = without_subtotals(without_copies(rows.filter(is_summary(rows)), intake), intake)
    apply_rules("summary", "crashes", summary.unique(), intake)
    return pl.concat([one_row_per_crash(rows.filter(~is_summary(rows)), intake), summary])


def _coarsen_padded_dates(crashes: pl.DataFrame, limit: date) -> pl.DataFrame:
    """A spreadsheet turns 2017-03 into 1 March. If no crash is on any other day, the dates are months, or years."""
    seen = crashes.filter(pl.col("date") <= limit)
    days = seen["date"]
    if has_values(seen, "time") or len(days) < _ENOUGH_TO_TELL or days.n_unique() < 2 or (days.dt.day() != 1).any():
        return crashes
    precision = "year" if (days.dt.month() == 1).all() else "month"
    return crashes.with_columns(pl.col(DATE_PRECISION).replace("day", precision))


def find_history(feed: CrashFeed, as_of: date | None, earlier: Sequence[EarlierHistory], intake: Intake) -> Drop:
    """A drop with only the crashes of the last `history_years` that the feed covers. The others are set aside."""
    stated, ledger = intake.settings.coverage, intake.ledger
    crashes = ledger.take_out("crashes", feed.known, is_excluded(feed.known), "filtered")
    crashes = ledger.take_out("crashes", crashes, pl.col("date") < (stated.first_day or date.min), "outside_period")
    if crashes.is_empty():
        raise _no_history(feed, feed.limit)
    found = find_coverage(crashes, feed.limit)
    # What a night before this one saw must not change a run with an --as-of of its own.
    reached = [each.period.last_day for each in earlier if not as_of and still_reaches(crashes, found.last_day, each)]
    last_day = feed.limit if stated.last_day else min(feed.limit, max([found.last_day, *reached]))
    precision = usual_precision(crashes)
    last_day = _last_whole_period(last_day, precision)
    end, covered_from = as_of or last_day, stated.first_day or found.first_day
    earliest = history_start(end, intake.settings.network.history_years, precision)
    period = Period(first_day=max(covered_from, earliest), last_day=last_day)
    counted = one_row_for_each(ledger.take_out("crashes", crashes, ~is_within(period), "outside_period"), intake)
    if counted.is_empty():
        raise _no_history(feed, end)
    later = _end_of_later_days(feed, as_of, stated.last_day or date.today()) if as_of else None
    drop = Drop(end, period, (), counted, ledger, covered_from=covered_from, covered_until=later)
    _report(drop, crashes_in(crashes.filter(pl.col("date") >= earliest, ~is_within(period))), intake)
    return replace(drop, as_of_was_given=as_of is not None)


def is_within(period: Period) -> pl.Expr:
    return (pl.col("date") >= period.first_day) & (period_end() <= period.last_day)


def usual_precision(crashes: pl.DataFrame) -> str:
    return str(crashes[DATE_PRECISION].mode().min())


def history_start(as_of: date, years: int, precision: str) -> date:
    """The first day of the `years` up to `as_of`; where dates are coarse, of the first whole month or year in them."""
    after = as_of + _DAY
    first = date(after.year - years, after.month, 1) + timedelta(after.day - 1)
    if precision == "year" and (first.month, first.day) != (1, 1):
        return date(first.year + 1, 1, 1)
    if precision == "month" and first.day != 1:
        return (first.replace(day=28) + 4 * _DAY).replace(day=1)
    return first


def _last_whole_period(day: date, precision: str) -> date:
    after = day + timedelta(days=1)
    starts = {"day": after, "month": after.replace(day=1), "year": after.replace(month=1, day=1)}
    return starts[precision] - timedelta(days=1)


def _no_history(feed: CrashFeed, end: date) -> DropRefusedError:
    dates = pl.concat([feed.known["date"], feed.later["date"]])
    return DropRefusedError(
        f"No crash falls in the history up to {end}; the feed's dates run from {dates.min()!s} to {dates.max()!s}.",
        "Check --as-of and [coverage]. A date given as a month or a year counts only once that period has ended.",
    )


def _end_of_later_days(feed: CrashFeed, as_of: date, last_day: date) -> date | None:
    """The last day that the feed covers, if it goes on after `as_of`, as a stray date does not."""
    rows = pl.concat([feed.known, feed.later])
    later = rows.filter(pl.col("date") > as_of)
    if later.is_empty():
        return None
    end = find_coverage(rows, last_day).last_day
    return end if (later["date"] <= end).any() else None


def _report(drop: Drop, uncovered: int, intake: Intake) -> None:
    notices, period, as_of = intake.notices, drop.history, drop.as_of
    if as_of - period.last_day > _REPORTING_LAG:
        notices.warn(
            "coverage_ends_early",
            f"The crash feed is complete only up to {period.last_day}, so the history ends there and not on {as_of}. "
            "Add the later crashes, or set `last_day` under [coverage].",
        )
    if uncovered:
        (notices.warn if uncovered > 0.01 * drop.crashes.height else notices.info)(
            "crashes_outside_coverage",
            f"{uncovered:,} crashes are left out because the feed seems complete only from {period.first_day} "
            f"to {period.last_day}. If that is wrong, set `first_day` and `last_day` under [coverage].",
        )
