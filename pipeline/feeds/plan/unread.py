"""Warns of unread columns that contradict what was read, or seem to hold a field that no run takes unasked."""

import re
from collections.abc import Callable
from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.load.severity import LEAST_SEVERITY, SEVERITY_FROM_COUNTS, is_milder
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.vocabulary import NAMES, PATTERNS, counted_in
from roadrisk.pipeline.feeds.quality.unread_column import ROW, UnreadColumn
from roadrisk.pipeline.feeds.values.cells import blank_where, each_distinct
from roadrisk.pipeline.feeds.values.words import (
    meaning_in,
)
from roadrisk.schemas.fields.feeds import CRASHES, SEVERITIES


def check_for(feed: str, key: str) -> Callable[[UnreadColumn], None] | None:
    if feed == "crashes" and counted_in(key)[0]:
        return _casualties
    return next((check for its_feed, pattern, check in _CHECKS if feed == its_feed and pattern.fullmatch(key)), None)


def _casualties(column: UnreadColumn) -> None:
    """Such as the pedestrians killed, which alone are not the deaths."""
    level = counted_in(name_key(column.name))[0] or ""
    field, counts = (
        level if level in LEAST_SEVERITY else "injuries",
        column.numbers.fill_null(column.says_yes.cast(pl.Float64)),
    )
    if "severity" in column.fields and _look_like_counts(counts, column.rows.height):
        is_milder_here = column.rows.select(is_milder(pl.col("severity"), pl.lit(LEAST_SEVERITY[field]))).to_series()
        remedy = (
            f"If it counts people, list it for `{field}` under [crashes.columns], or add it in under [crashes.derived]."
        )
        column.matters((counts > 0) & is_milder_here, "it shows casualties that the severity does not", remedy)


def _look_like_counts(values: pl.Series, rows: int) -> bool:
    """Most crashes hurt nobody or one person, whereas codes seldom start at 0."""
    return bool((values == 0).any() or (values == 1).sum() > 0.6 * values.count() or values.count() < rows / 2)


def _severity(column: UnreadColumn) -> None:
    theirs = each_distinct(column.text, lambda cell: meaning_in(CRASHES.field("severity"), cell), pl.String)
    theirs = blank_where(theirs, ~theirs.is_in(SEVERITIES))
    if SEVERITY_FROM_COUNTS in column.fields and "serious_injuries" not in column.fields:
        if 1 < column.text.drop_nulls().n_unique() <= 2 * len(SEVERITIES):
            remedy = f"{column.map_as('severity')} List its codes under [crashes.codes.severity]."
            column.matters(
                column.text.is_not_null() & (theirs.null_count() > len(theirs) / 2),
                "it seems to hold the severity",
                remedy,
            )
    elif "severity" in column.fields and theirs.count() > 0.9 * column.text.count() and theirs.is_in(["K", "O"]).any():
        # One person's injury may be milder than the crash's, but never worse.
        column.compare(is_milder(pl.col("severity"), pl.lit(theirs)), "the severity, which is milder")


def _report_number(column: UnreadColumn) -> None:
    if FROM_SUMMARY in column.fields:
        return
    key = pl.struct(pl.lit(column.text).alias("number"), "date")
    repeats = column.rows.select(~key.is_first_distinct() & column.text.is_not_null()).to_series()
    # A code, such as the kind of report, has far fewer values than there are crashes.
    if repeats.sum() >= max(2, 0.01 * len(repeats)) and column.text.n_unique() > column.text.count() / 6:
        remedy = f"Each row counts as a crash, though it may be a vehicle or a person. {column.map_as('crash_id')}"
        column.matters(repeats, "it repeats an earlier row's number and date", remedy)


def _crash_count(column: UnreadColumn) -> None:
    if FROM_SUMMARY in column.fields:  # It is the total of the columns that are read.
        if re.search("tot|all|^(crash|accident|collision)e?s$", name_key(column.name)):
            rows = column.rows.with_columns(read=pl.len().over(ROW), total=column.numbers).unique(ROW)
            advice = "Check that no column of counts includes another, as injury crashes may the serious ones."
            replace(column, rows=rows).compare(pl.col("read") > pl.col("total"), "the larger sum of its parts", advice)
    elif _look_like_counts(column.numbers, column.rows.height) or column.numbers.n_unique() < column.rows.height / 2:
        remedy = f"Each row counts as one crash, though it may stand for several. {column.map_as('crash_count')}"
        column.matters(column.numbers != 1, "it gives a number of crashes other than one", remedy)


def _am_pm(column: UnreadColumn) -> None:
    half = column.text.str.to_lowercase().str.extract(r"^([ap])\.?(?:m\.?)?$")
    if column.feed == "crashes" and "time" in column.fields and half.count() > 0.9 * column.text.count():
        is_morning = pl.col("time").dt.hour() < 12
        if column.rows.select((is_morning & (half == "p")).mean() > 0.05).item():
            column.matters(
                is_morning & (half == "p"), "it seems to put a morning time after noon", column.map_as("am_pm")
            )


def _weather_value(field: str) -> Callable[[UnreadColumn], None]:
    def check(column: UnreadColumn) -> None:
        if field not in column.fields and column.numbers.n_unique() > 2:
            remedy = f"{column.map_as(field)} Give its unit under [weather.units]."
            column.matters(column.numbers.is_not_null(), f"it seems to hold `{field}`", remedy)

    return check


_BY_FIELD: dict[str, dict[str, Callable[[UnreadColumn], None]]] = {
    "crashes": {"severity": _severity, "crash_count": _crash_count, "crash_id": _report_number},
    "weather": {name: _weather_value(name) for name in ("temperature_f", "precipitation_in", "visibility_mi")},
}
_CHECKS = [
    *(
        (feed, each, check)
        for feed, checks in _BY_FIELD.items()
        for name, check in checks.items()
        for each in PATTERNS[name]
    ),
    ("crashes", NAMES["half_day"], _am_pm),
]
