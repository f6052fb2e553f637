"""Lists the columns that were not read, and holds those that repeat a field against that field."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import polars as pl

from roadrisk.pipeline.feeds.drop import UnusedColumns
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY
from roadrisk.pipeline.feeds.load.volumes import DEGREES_A_STATION
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan import unread
from roadrisk.pipeline.feeds.quality.comparisons import lie_apart
from roadrisk.pipeline.feeds.quality.unread_column import ROW, UnreadColumn
from roadrisk.pipeline.feeds.values.cells import each_distinct
from roadrisk.pipeline.feeds.values.dates import read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.words import (
    ONE_BOUND,
    weekday_of,
)
from roadrisk.schemas.units import FEET_PER_MILE, KM_PER_MILE

_CRASH = "(crash|acc|accident|collision|incident|event)"
_UNITS_A_MILE = {"mi": 1.0, "km": KM_PER_MILE, "ft": FEET_PER_MILE, "m": 1000 * KM_PER_MILE}


def unused_columns(intake: Intake) -> tuple[UnusedColumns, ...]:
    """A column that one feed reads from a file is not unused in another."""
    return tuple(
        UnusedColumns(feed=feed, file=file, columns=unread)
        for (feed, file), header in intake.headers.items()
        if (unread := tuple(name for name in header if name not in intake.columns_read[file]))
    )


@lru_cache(maxsize=4096)
def is_telling(feed: str, key: str) -> bool:
    """Whether a column with this `name_key` is worth a look at its values."""
    return _check_for(feed, key) is not None or unread.check_for(feed, key) is not None


def cross_check(column: UnreadColumn) -> None:
    if check := _check_for(column.feed, name_key(column.name)):
        check(column)


def _check_for(feed: str, key: str) -> Callable[[UnreadColumn], None] | None:
    return next((check for feeds, pattern, check in _CHECKS if feed in feeds and re.search(pattern, key)), None)


def _hour(column: UnreadColumn) -> None:
    seconds = read_clocks(split_stamps(column.text)["clock"].fill_null(column.text))
    if seconds.count() < 0.8 * column.text.count() or seconds.n_unique() < 5:
        return
    if "time" in column.fields and (seconds >= 13 * 3600).any():
        # Hours may be numbered from 1, or rounded.
        apart = (pl.col("time").dt.hour().cast(pl.Int64) - pl.lit(seconds // 3600)) % 24
        column.compare(apart.is_between(2, 22), "the time", "Check both, and whether one is in UTC.", 0.05)


def _period(column: UnreadColumn) -> None:
    first, last = column.text.str.extract_groups(r"((?:19|20)\d\d)\D.*?((?:19|20)\d\d)$").struct.unnest()
    if FROM_SUMMARY in column.fields:
        is_one_year = column.rows["date"].n_unique() == 1
        remedy = "All its crashes count for one period, which overstates the crashes a year. Export each year's."
        is_first = column.rows.select(pl.struct(ROW).is_first_distinct()).to_series()
        summary = replace(column, rows=column.rows.filter(is_first))
        summary.matters((first != last).filter(is_first) & is_one_year, "it names several years", remedy)


def _offset(column: UnreadColumn) -> None:
    """Beside whole posts, it is the rest of the measure."""
    field = next((name for name in ("measure", "from_measure") if name in column.fields), "")
    if field in column.rows and column.numbers.n_unique() > 5 and (column.rows[field].drop_nulls() % 1 == 0).all():
        remedy = f"They are placed at the post itself. If so, add it to `{field}` under [{column.feed}.derived]."
        column.matters(column.numbers != 0, "it seems to hold the distance from a whole post", remedy)


def _actual_date(column: UnreadColumn) -> None:
    field = "start_date" if re.search("start|beg|ntp", name_key(column.name)) else "end_date"
    if field in column.rows:
        days = read_dates(split_stamps(column.text)["day"], column.rows[SOURCE_FILE], "mdy")
        differs = (days["precision"] == "day") & ((days["date"] - column.rows[field]).dt.total_days().abs() > 31)
        column.matters(differs, f"it seems to hold the real `{field}`", column.map_as(field))


def _year(column: UnreadColumn) -> None:
    years = column.numbers
    if years.is_between(1950, 2100).all():
        column.compare(pl.col("date").dt.year() != years, "the date")


def _month(column: UnreadColumn) -> None:
    if column.numbers.is_between(1, 12).all():
        is_known = pl.col(DATE_PRECISION) != "year"
        column.compare(pl.when(is_known).then(pl.col("date").dt.month() != column.numbers), "the date", _DATE_ADVICE)


def _weekday(column: UnreadColumn) -> None:
    ours = pl.when(pl.col(DATE_PRECISION) == "day").then(pl.col("date").dt.weekday())
    named = each_distinct(column.text, weekday_of, pl.Int8)
    if named.count() > 0.9 * column.text.count():
        column.compare(ours != named, "the date", _DATE_ADVICE)
    elif column.numbers.is_between(0, 7).all():
        # Weeks start on Sunday or Monday, at 0 or 1.
        shift = (ours - column.numbers) % 7
        column.compare(shift != shift.drop_nulls().mode().min(), "the date", _DATE_ADVICE)


def _coordinate(column: UnreadColumn) -> None:
    field = "latitude" if "lat" in name_key(column.name) else "longitude"
    if field in column.fields and column.numbers.abs().le(180).all():
        advice = f"Check `crs` under [{column.feed}], or map the better pair."
        column.compare(lie_apart(pl.col(field), pl.lit(column.numbers)), "the position that is used", advice, 0.05)


def _other_aadt(column: UnreadColumn) -> None:
    key, theirs = name_key(column.name), column.numbers
    if "aadt" not in column.rows or re.search("fut|proj|forecast|design|pct|percent|factor|year$|yr$", key):
        return
    ratio = theirs / column.rows["aadt"]
    usual = column.rows.select(pl.lit(ratio).median()).item() or 0
    if re.search("truck|trk|heavy|hgv|comm|comb|single", key):
        column.compare(pl.lit(ratio) > 1, "the AADT, which is smaller", "Check which column is `aadt`.")
    elif digits := re.search(r"(?<![0-9])((?:19|20)?[0-9]{2})(?![0-9])", key):
        year = int(digits[1]) % 2000 + 2000 if len(digits[1]) == 2 else int(digits[1])
        has_year = year in column.aadt_years
        if (
            0 <= column.as_of.year - year < column.intake.settings.network.history_years
            and not has_year
            and 0.5 < usual < 2
        ):
            pattern = column.name.replace(digits[1], "{yy}" if len(digits[1]) == 2 else "{year}")
            remedy = f'To give each year its own, set aadt = "{pattern}" under [{column.feed}.columns].'
            column.matters(ratio != 1, "it seems to hold another year's AADT", remedy)
    elif re.search(_ONE_WAY, key) and 0.7 < usual < 1.4:
        remedy = f"If `aadt` counts only the other direction, add the two under [{column.feed}.derived]."
        column.matters(ratio.is_not_null() & (ratio != 1), "it seems to hold one direction's AADT", remedy)


def _count_direction(column: UnreadColumn) -> None:
    """On a segment, a direction is as often the route's heading. Equal counts are each the two-way total."""
    if "latitude" in column.fields and "direction" not in column.fields:
        is_half = (column.text.str.contains(ONE_BOUND) | _parts_stations(column)) & ~column.rows["aadt"].is_duplicated()
        remedy = f"Each row is taken for the traffic both ways, though it may be half. {column.map_as('direction')}"
        column.matters(is_half, "it names one direction of travel", remedy)


def _count_part(column: UnreadColumn) -> None:
    if "latitude" in column.fields and _parts_stations(column):
        remedy = "A station gets the median of its rows, not their sum. Export each station's total."
        column.matters(column.text.is_not_null(), "it seems to name one lane or class of the traffic", remedy)


def _parts_stations(column: UnreadColumn) -> bool:
    """Whether many counts at points have several of its values at one station."""
    station = [pl.col(axis) // DEGREES_A_STATION for axis in ("latitude", "longitude")]
    values = pl.col("part").drop_nulls().n_unique().over(station)
    return bool(column.rows.with_columns(part=column.text).select((values > 1).mean() > 0.25).item())


def _length(column: UnreadColumn) -> None:
    if "to_measure" not in column.rows or column.intake.hpms_files & set(column.rows[SOURCE_FILE].unique()):
        return  # An HPMS row repeats the length of the section that it was cut from.
    ours, span = column.intake.settings.network.measure_unit, pl.col("to_measure") - pl.col("from_measure")
    ratio = pl.when(pl.lit(column.numbers) > 0).then(pl.lit(column.numbers) / span)
    if (usual := column.rows.select(ratio.median()).item()) is None:
        return
    stated = re.search("(mi|km|ft)(les?)?$|^(mi)le|^(km)", name_key(column.name))
    units = [stated[1] or stated[3] or stated[4]] if stated else list(_UNITS_A_MILE)
    factor = min((_UNITS_A_MILE[unit] / _UNITS_A_MILE[ours] for unit in units), key=lambda f: max(f / usual, usual / f))
    apart = (pl.lit(column.numbers) / factor - span).abs()
    advice = "Lengths come from the measures. Check those, and `measure_unit` under [network]."
    disagree = pl.when(ratio.is_not_null()).then(apart > pl.max_horizontal(0.25 * span, 0.05))
    column.compare(disagree, "the distance between the measures", advice, 0.05)


_DATE_ADVICE = "If day and month are the other way round, set `date_order` under [crashes]; else check both columns."
_ONE_WAY = "(^|adt)([nsew]b|(north|south|east|west)(bound)?|dir[12ab]|pos|neg|inc|dec|fwd|rev)(a?adt|$)"
_CRASHES, _INVENTORY = ("crashes",), ("roads", "volumes")
_SEGMENTS = (*_INVENTORY, "barriers", "projects")
_MEASURED = ("crashes", "intersections", *_SEGMENTS)
# By `name_key`; the first that matches applies.
_CHECKS: tuple[tuple[tuple[str, ...], str, Callable[[UnreadColumn], None]], ...] = (
    (_CRASHES, "period|years$|daterange", _period),
    (_MEASURED, "^(beg|begin|from|start)?(mp|milepost|rp|ref|post|km)?(offset|displacement)(mi|miles|km)?$", _offset),
    (("projects",), "^act(ual)?.*(start|beg|ntp|end|finish|compl)", _actual_date),
    (_CRASHES, f"^{_CRASH}?(military|mil)?(hour|hr|hourofday)$", _hour),
    (_CRASHES, f"^{_CRASH}?(year|yr)$", _year),
    (_CRASHES, f"^{_CRASH}?(month|mo|mon)$", _month),
    (
        _CRASHES,
        f"weekday|dayof(the)?w|semana|semaine|wochentag|^{_CRASH}?(dayweek|dow|day)(name|desc|cd|code)?$",
        _weekday,
    ),
    (
        ("crashes", "markers", "intersections"),
        "^(gps|dec)?(lat|latitude|lon|long|lng|longitude)(dd|deg|decimal)?$",
        _coordinate,
    ),
    (_INVENTORY, "adt", _other_aadt),
    (("volumes",), "^(count|travel|traffic)?(dir|direction|bound|approach)(oftravel|cd|code)?$", _count_direction),
    (("volumes",), "^(lane|(veh|vehicle|fhwa)(class|type))(no|id|num|number)?$", _count_part),
    (
        _SEGMENTS,
        "^(seg|segment|sec|sect|section|record|link|project|barrier|rail)?(length|len|lng|lngth|lgth|miles)(in)?(mi|miles|km|ft|feet|m)?$",
        _length,
    ),
)
