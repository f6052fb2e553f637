"""Warns of unread columns that seem to hold one of our fields, or to mark rows that are not in use."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date

import polars as pl

from roadrisk.pipeline.core.quoting import some_codes
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.load.severity import LEAST_SEVERITY, SEVERITY_FROM_COUNTS, is_milder
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.quality.unread_column import ROW, UnreadColumn
from roadrisk.pipeline.feeds.values.dates import read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.words import (
    OTHER_TRAFFIC,
    SEVERITY_WORDS,
)
from roadrisk.schemas.fields.feeds import FEEDS, SEVERITIES

_CRASH = "(crash|acc|accident|collision|incident|event)"
_NOT_IN_USE = (
    r"(?i)^(\w\W+)?(planned|proposed|future|unbuilt|not (yet )?built|under construction|abandoned|retired|removed|"
    r"demolished|decommissioned|vacated|void|deleted|cancell?ed|duplicate|superseded|rejected|invalid|inactive|"
    r"private prop|parking lot$|(test|fail|failed|bad|error|out of service|not in service)$)"
)


def check_for(feed: str, key: str) -> Callable[[UnreadColumn], None] | None:
    return next((check for feeds, pattern, check in _CHECKS if feed in feeds and re.search(pattern, key)), None)


def _casualties(column: UnreadColumn) -> None:
    key = name_key(column.name)
    is_serious = re.search("serious|sever|grave|major|(?<!non)incap", key)
    field = "deaths" if re.search(_DEAD, key) else "serious_injuries" if is_serious else "injuries"
    counts = column.numbers.fill_null(column.says_yes.cast(pl.Float64))
    if counts.count() < 0.9 * column.text.count() or not _look_like_counts(counts, column.rows.height):
        if re.search("^injury$|class|level|status|type|code|max|worst|highest|most", key):
            _severity(column)
        return
    is_news = counts > 0
    if "severity" in column.fields:
        is_news &= column.rows.select(is_milder(pl.col("severity"), pl.lit(LEAST_SEVERITY[field]))).to_series()
    remedy = f"If it counts people, map it as `{field}` under [crashes.columns], or add it in under [crashes.derived]."
    column.matters(is_news, "it shows casualties that the severity does not", remedy)


def _look_like_counts(values: pl.Series, rows: int) -> bool:
    """Most crashes hurt nobody or one person, whereas codes seldom start at 0."""
    return bool((values == 0).any() or (values == 1).sum() > 0.6 * values.count() or values.count() < rows / 2)


def _severity(column: UnreadColumn) -> None:
    theirs = column.words(SEVERITY_WORDS).replace("missing", None)
    if "severity" not in column.fields or SEVERITY_FROM_COUNTS in column.fields:
        if 1 < column.text.drop_nulls().n_unique() <= 2 * len(SEVERITIES):
            remedy = f"{column.map_as('severity')} List its codes under [crashes.codes.severity]."
            column.matters(column.text.is_not_null(), "it seems to hold the severity", remedy)
    elif theirs.count() > 0.9 * column.text.count() and theirs.is_in(["K", "O"]).any():
        # One person's injury may be milder than the crash's, but never worse.
        column.compare(is_milder(pl.col("severity"), pl.lit(theirs)), "the severity, which is milder")


def _status(column: UnreadColumn) -> None:
    key = name_key(column.name)
    is_out = column.text.str.contains(_NOT_IN_USE)
    if re.search(_OUT_FLAG, key):
        is_out |= column.says_yes
    elif re.search(_IN_FLAG, key):
        is_out |= ~column.says_yes
    _leave_out(column, is_out)


def _end_date(column: UnreadColumn) -> None:
    """A linear referencing system keeps its retired rows, with the day on which each ended."""
    days = read_dates(split_stamps(column.text)["day"], column.rows[SOURCE_FILE], "mdy")["date"]
    has_ended = (days <= column.as_of) & (days > date(1950, 1, 1))
    if not has_ended.fill_null(False).all():
        _leave_out(column, has_ended)


def _leave_out(column: UnreadColumn, is_out: pl.Series) -> None:
    if "facility_type" in column.rows:
        is_out &= column.rows["facility_type"].ne_missing("planned")
    values = some_codes(column.text.filter(is_out), 3)
    remedy = f"These rows count like any other. If they should not, leave them out with `filter` under [{column.feed}]."
    column.matters(is_out, f"it says {values}", remedy)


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


def _time(column: UnreadColumn) -> None:
    seconds = read_clocks(split_stamps(column.text)["clock"].fill_null(column.text))
    if seconds.count() < 0.8 * column.text.count() or seconds.n_unique() < 5:
        return
    if "time" not in column.fields:
        column.matters(seconds.is_not_null(), "it seems to hold the time of day", column.map_as("time"))


def _am_pm(column: UnreadColumn) -> None:
    half = column.text.str.to_lowercase().str.extract(r"^([ap])\.?(?:m\.?)?$")
    if column.feed == "crashes" and "time" in column.fields and half.count() > 0.9 * column.text.count():
        is_morning = pl.col("time").dt.hour() < 12
        if column.rows.select((is_morning & (half == "p")).mean() > 0.05).item():
            column.matters(
                is_morning & (half == "p"), "it seems to put a morning time after noon", column.map_as("am_pm")
            )


def _kind_of_count(column: UnreadColumn) -> None:
    _leave_out(column, column.text.str.contains(OTHER_TRAFFIC) | column.text.str.contains(_NOT_IN_USE))


def _weather_value(field: str) -> Callable[[UnreadColumn], None]:
    def check(column: UnreadColumn) -> None:
        if field not in column.fields and column.numbers.n_unique() > 2:
            remedy = f"{column.map_as(field)} Give its unit under [weather.units]."
            column.matters(column.numbers.is_not_null(), f"it seems to hold `{field}`", remedy)

    return check


_DEAD = "(?<!non)fatal|kill|death|dead|^(num|no|tot|total)fat$|morto|muert|fallec|getotet"
_OUT_FLAG = (
    "void|delet|duplicate|retired|abandon|planned|proposed|invalid|inactive|removed|supersed|privateprop|parkinglot"
)
_STATUS = "status|state?(cd|code)?$|lifecycle|stage|phase|existence|inservice|facilitytype|qc|quality|validity|flag$"
# A cancelled licence or a removed vehicle does not void its crash.
_OF_PEOPLE = "licen|^dl|insur|regist|driver|person|veh|tow|test|alc|drug"
_IN_FLAG = "^(is)?(active|valid|built|current|inservice|opentotraffic)(flag|ind|yn)?$"
_CRASHES, _INVENTORY = ("crashes",), ("roads", "volumes")
# By `name_key`; the first that matches applies.
_CHECKS: tuple[tuple[tuple[str, ...], str, Callable[[UnreadColumn], None]], ...] = (
    (_CRASHES, "severity|kabco|gravidade|gravedad|^(crash|acc|max|inj)?sev(cd|code|id)?$", _severity),
    (_CRASHES, "(un|not|non)inj|noinjury|unknown|unkn", lambda column: None),
    (_CRASHES, f"{_DEAD}|inj|casualt|hurt|ferido|herido|lesionad|blesse|verletzt", _casualties),
    (_CRASHES, f"^{_CRASH}(e?s|count|cnt|freq|frequency|tot|total)$", _crash_count),
    (_CRASHES, f"^(num|number|no)(of)?{_CRASH}e?s$|^(tot|total|all){_CRASH}(e?s)?$", _crash_count),
    (_CRASHES, f"({_CRASH}|report|rpt|case|record)(id|key|no|nbr|num|number|ref|reference)$", _report_number),
    (_CRASHES, "period|years$|daterange|ampm|meridi|half|daypart", _am_pm),
    (_CRASHES, f"^{_CRASH}?(military|mil)?(time|hour|hr)(ofday|of{_CRASH})?$", _time),
    (("volumes", "counts"), "^(count|study|traffic|travel|user|data)?(type|mode|kind|category)s?$", _kind_of_count),
    (
        ("roads", "intersections", "barriers"),
        "^(retire|retired|retirement|removal|removed|expiry|expiration|end|to)(date|dt|on)$",
        _end_date,
    ),
    (("weather",), "^(air)?te?mp", _weather_value("temperature_f")),
    (("weather",), "^(precip|rain|prcp)(?!.*(prob|chance|type))", _weather_value("precipitation_in")),
    (("weather",), "^(vis|vsby)", _weather_value("visibility_mi")),
    (_INVENTORY, "adt", lambda column: None),
    (tuple(FEEDS), f"^(?!.*({_OF_PEOPLE})).*({_STATUS}|{_OUT_FLAG})|{_IN_FLAG}", _status),
)
