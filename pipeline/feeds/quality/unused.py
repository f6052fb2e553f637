"""Lists the columns that were not read, and warns of those whose name and values say that they matter."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, lru_cache

import polars as pl

from roadrisk.pipeline.core.quoting import some_codes
from roadrisk.pipeline.feeds.drop import UnusedColumns
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION
from roadrisk.pipeline.feeds.load.severity import LEAST_SEVERITY, SEVERITY_FROM_COUNTS, is_milder
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY
from roadrisk.pipeline.feeds.load.volumes import DEGREES_A_STATION
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.quality import comparisons
from roadrisk.pipeline.feeds.quality.comparisons import Comparison, lie_apart
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned, each_distinct
from roadrisk.pipeline.feeds.values.dates import read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.words import (
    BOOLEAN_WORDS,
    ONE_BOUND,
    OTHER_TRAFFIC,
    SEVERITY_WORDS,
    code_key,
    weekday_of,
)
from roadrisk.schemas.fields.feeds import FEEDS, SEVERITIES
from roadrisk.schemas.units import FEET_PER_MILE, KM_PER_MILE

_ROW = [SOURCE_FILE, SOURCE_ROW]
_CELL = "unread cell"
_CRASH = "(crash|acc|accident|collision|incident|event)"
_NOT_IN_USE = (
    r"(?i)^(\w\W+)?(planned|proposed|future|unbuilt|not (yet )?built|under construction|abandoned|retired|removed|"
    r"demolished|decommissioned|vacated|void|deleted|cancell?ed|duplicate|superseded|rejected|invalid|inactive|"
    r"private prop|parking lot$|(test|fail|failed|bad|error|out of service|not in service)$)"
)
_UNITS_A_MILE = {"mi": 1.0, "km": KM_PER_MILE, "ft": FEET_PER_MILE, "m": 1000 * KM_PER_MILE}


@dataclass(frozen=True)
class _Column:
    """An unread column beside the rows that are in use."""

    name: str
    feed: str
    rows: pl.DataFrame
    fields: frozenset[str]
    """Those for which any table of the feed has a value."""
    aadt_years: frozenset[int]
    as_of: date
    intake: Intake

    @cached_property
    def text(self) -> pl.Series:
        return cleaned(self.rows[_CELL], MISSING_SPELLINGS)

    @cached_property
    def numbers(self) -> pl.Series:
        plain = self.rows[_CELL].cast(pl.Float64, strict=False).fill_nan(None)
        if plain.count() == self.rows[_CELL].count():
            return plain
        text = self.text.str.replace_all(r"^([1-9]\d{0,2}),(\d{3})$", "$1$2") if self._is_traffic else self.text
        return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_nan(None)

    @cached_property
    def says_yes(self) -> pl.Series:
        return self.words(BOOLEAN_WORDS).replace_strict({"true": True, "false": False}, default=None)

    @property
    def _is_traffic(self) -> bool:
        return "adt" in name_key(self.name)

    def words(self, meanings: dict[str, str]) -> pl.Series:
        return each_distinct(self.text, lambda cell: meanings.get(code_key(cell)), pl.String)

    def matters(self, where: pl.Series | pl.Expr, finding: str, remedy: str) -> None:
        rows = self.rows.filter(where)
        if rows.height:
            self.intake.notices.warn(
                "column_unused",
                f"`{self.name}` is not read, but {finding} in {rows.height:,} of {self.rows.height:,} rows of the "
                f"{self.feed}, such as {first_row(rows)}. {remedy}",
            )

    def map_as(self, field: str) -> str:
        return f'If so, set {field} = "{self.name}" under [{self.feed}.columns].'

    def compare(self, disagree: pl.Expr, other: str, advice: str = "", tolerated_share: float = 0.01) -> None:
        remedy = f"`{self.name}` is not used. {advice or 'Check which is right, and map that one.'}"
        comparison = Comparison(disagree, f"`{self.name}` does not agree with {other}", remedy, tolerated_share)
        comparisons.report(comparison, self.rows, self.feed, self.intake.notices)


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
    return _check_for(feed, key) is not None


def check_unread_columns(
    feed: str, tables: list[pl.DataFrame], aadt_years: frozenset[int], as_of: date, intake: Intake
) -> None:
    fields = frozenset(name for table in tables for name in table.columns if table[name].count())
    by_name: dict[str, list[pl.DataFrame]] = {}
    for (its_feed, file, name), cells in intake.unread_cells.items():
        if its_feed == feed and name not in intake.columns_read[file]:
            by_name.setdefault(name, []).append(cells.rename({"cell": _CELL}))
    for name, by_file in by_name.items():
        cells = pl.concat(by_file)
        joined = [table.join(cells, on=_ROW, maintain_order="left") for table in tables if _shares_a_file(table, cells)]
        if not joined:
            continue
        rows = pl.concat(joined, how="diagonal_relaxed")
        if len(joined) > 1 or intake.ledger.has_copies(feed):
            # Of a row's copies, one for each layer or year column, the newest.
            rows = (rows.sort("year", maintain_order=True) if "year" in rows else rows).unique(_ROW, keep="last")
        check = _check_for(feed, name_key(name))
        if check and rows[_CELL].count():
            check(_Column(name, feed, rows, fields, aadt_years, as_of, intake))


def _shares_a_file(table: pl.DataFrame, cells: pl.DataFrame) -> bool:
    return table[SOURCE_FILE].is_in(cells[SOURCE_FILE].unique().implode()).any()


def _check_for(feed: str, key: str) -> Callable[[_Column], None] | None:
    return next((check for feeds, pattern, check in _CHECKS if feed in feeds and re.search(pattern, key)), None)


def _casualties(column: _Column) -> None:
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


def _severity(column: _Column) -> None:
    theirs = column.words(SEVERITY_WORDS).replace("missing", None)
    if "severity" not in column.fields or SEVERITY_FROM_COUNTS in column.fields:
        if 1 < column.text.drop_nulls().n_unique() <= 2 * len(SEVERITIES):
            remedy = f"{column.map_as('severity')} List its codes under [crashes.codes.severity]."
            column.matters(column.text.is_not_null(), "it seems to hold the severity", remedy)
    elif theirs.count() > 0.9 * column.text.count() and theirs.is_in(["K", "O"]).any():
        # One person's injury may be milder than the crash's, but never worse.
        column.compare(is_milder(pl.col("severity"), pl.lit(theirs)), "the severity, which is milder")


def _status(column: _Column) -> None:
    key = name_key(column.name)
    is_out = column.text.str.contains(_NOT_IN_USE)
    if re.search(_OUT_FLAG, key):
        is_out |= column.says_yes
    elif re.search(_IN_FLAG, key):
        is_out |= ~column.says_yes
    _leave_out(column, is_out)


def _end_date(column: _Column) -> None:
    """A linear referencing system keeps its retired rows, with the day on which each ended."""
    days = read_dates(split_stamps(column.text)["day"], column.rows[SOURCE_FILE], "mdy")["date"]
    has_ended = (days <= column.as_of) & (days > date(1950, 1, 1))
    if not has_ended.fill_null(False).all():
        _leave_out(column, has_ended)


def _leave_out(column: _Column, is_out: pl.Series) -> None:
    if "facility_type" in column.rows:
        is_out &= column.rows["facility_type"].ne_missing("planned")
    values = some_codes(column.text.filter(is_out), 3)
    remedy = f"These rows count like any other. If they should not, leave them out with `filter` under [{column.feed}]."
    column.matters(is_out, f"it says {values}", remedy)


def _report_number(column: _Column) -> None:
    if FROM_SUMMARY in column.fields:
        return
    key = pl.struct(pl.lit(column.text).alias("number"), "date")
    repeats = column.rows.select(~key.is_first_distinct() & column.text.is_not_null()).to_series()
    # A code, such as the kind of report, has far fewer values than there are crashes.
    if repeats.sum() >= max(2, 0.01 * len(repeats)) and column.text.n_unique() > column.text.count() / 6:
        remedy = f"Each row counts as a crash, though it may be a vehicle or a person. {column.map_as('crash_id')}"
        column.matters(repeats, "it repeats an earlier row's number and date", remedy)


def _crash_count(column: _Column) -> None:
    if FROM_SUMMARY in column.fields:  # It is the total of the columns that are read.
        if re.search("tot|all|^(crash|accident|collision)e?s$", name_key(column.name)):
            rows = column.rows.with_columns(read=pl.len().over(_ROW), total=column.numbers).unique(_ROW)
            advice = "Check that no column of counts includes another, as injury crashes may the serious ones."
            replace(column, rows=rows).compare(pl.col("read") > pl.col("total"), "the larger sum of its parts", advice)
    elif _look_like_counts(column.numbers, column.rows.height) or column.numbers.n_unique() < column.rows.height / 2:
        remedy = f"Each row counts as one crash, though it may stand for several. {column.map_as('crash_count')}"
        column.matters(column.numbers != 1, "it gives a number of crashes other than one", remedy)


def _time(column: _Column) -> None:
    seconds = read_clocks(split_stamps(column.text)["clock"].fill_null(column.text))
    if seconds.count() < 0.8 * column.text.count() or seconds.n_unique() < 5:
        return
    if "time" not in column.fields:
        column.matters(seconds.is_not_null(), "it seems to hold the time of day", column.map_as("time"))
    elif name_key(column.name).endswith(("hour", "hr", "hourofday")) and (seconds >= 13 * 3600).any():
        # Hours may be numbered from 1, or rounded.
        apart = (pl.col("time").dt.hour().cast(pl.Int64) - pl.lit(seconds // 3600)) % 24
        column.compare(apart.is_between(2, 22), "the time", "Check both, and whether one is in UTC.", 0.05)


def _am_pm(column: _Column) -> None:
    half = column.text.str.to_lowercase().str.extract(r"^([ap])\.?(?:m\.?)?$")
    if column.feed == "crashes" and "time" in column.fields and half.count() > 0.9 * column.text.count():
        is_morning = pl.col("time").dt.hour() < 12
        if column.rows.select((is_morning & (half == "p")).mean() > 0.05).item():
            column.matters(
                is_morning & (half == "p"), "it seems to put a morning time after noon", column.map_as("am_pm")
            )


def _period(column: _Column) -> None:
    first, last = column.text.str.extract_groups(r"((?:19|20)\d\d)\D.*?((?:19|20)\d\d)$").struct.unnest()
    if FROM_SUMMARY in column.fields:
        is_one_year = column.rows["date"].n_unique() == 1
        remedy = "All its crashes count for one period, which overstates the crashes a year. Export each year's."
        is_first = column.rows.select(pl.struct(_ROW).is_first_distinct()).to_series()
        summary = replace(column, rows=column.rows.filter(is_first))
        summary.matters((first != last).filter(is_first) & is_one_year, "it names several years", remedy)
    _am_pm(column)


def _offset(column: _Column) -> None:
    """Beside whole posts, it is the rest of the measure."""
    field = next((name for name in ("measure", "from_measure") if name in column.fields), "")
    if field in column.rows and column.numbers.n_unique() > 5 and (column.rows[field].drop_nulls() % 1 == 0).all():
        remedy = f"They are placed at the post itself. If so, add it to `{field}` under [{column.feed}.derived]."
        column.matters(column.numbers != 0, "it seems to hold the distance from a whole post", remedy)


def _actual_date(column: _Column) -> None:
    field = "start_date" if re.search("start|beg|ntp", name_key(column.name)) else "end_date"
    if field in column.rows:
        days = read_dates(split_stamps(column.text)["day"], column.rows[SOURCE_FILE], "mdy")
        differs = (days["precision"] == "day") & ((days["date"] - column.rows[field]).dt.total_days().abs() > 31)
        column.matters(differs, f"it seems to hold the real `{field}`", column.map_as(field))


def _year(column: _Column) -> None:
    years = column.numbers
    if years.is_between(1950, 2100).all():
        column.compare(pl.col("date").dt.year() != years, "the date")


def _month(column: _Column) -> None:
    if column.numbers.is_between(1, 12).all():
        is_known = pl.col(DATE_PRECISION) != "year"
        column.compare(pl.when(is_known).then(pl.col("date").dt.month() != column.numbers), "the date", _DATE_ADVICE)


def _weekday(column: _Column) -> None:
    ours = pl.when(pl.col(DATE_PRECISION) == "day").then(pl.col("date").dt.weekday())
    named = each_distinct(column.text, weekday_of, pl.Int8)
    if named.count() > 0.9 * column.text.count():
        column.compare(ours != named, "the date", _DATE_ADVICE)
    elif column.numbers.is_between(0, 7).all():
        # Weeks start on Sunday or Monday, at 0 or 1.
        shift = (ours - column.numbers) % 7
        column.compare(shift != shift.drop_nulls().mode().min(), "the date", _DATE_ADVICE)


def _coordinate(column: _Column) -> None:
    field = "latitude" if "lat" in name_key(column.name) else "longitude"
    if field in column.fields and column.numbers.abs().le(180).all():
        advice = f"Check `crs` under [{column.feed}], or map the better pair."
        column.compare(lie_apart(pl.col(field), pl.lit(column.numbers)), "the position that is used", advice, 0.05)


def _other_aadt(column: _Column) -> None:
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


def _count_direction(column: _Column) -> None:
    """On a segment, a direction is as often the route's heading. Equal counts are each the two-way total."""
    if "latitude" in column.fields and "direction" not in column.fields:
        is_half = (column.text.str.contains(ONE_BOUND) | _parts_stations(column)) & ~column.rows["aadt"].is_duplicated()
        remedy = f"Each row is taken for the traffic both ways, though it may be half. {column.map_as('direction')}"
        column.matters(is_half, "it names one direction of travel", remedy)


def _count_part(column: _Column) -> None:
    if "latitude" in column.fields and _parts_stations(column):
        remedy = "A station gets the median of its rows, not their sum. Export each station's total."
        column.matters(column.text.is_not_null(), "it seems to name one lane or class of the traffic", remedy)


def _parts_stations(column: _Column) -> bool:
    """Whether many counts at points have several of its values at one station."""
    station = [pl.col(axis) // DEGREES_A_STATION for axis in ("latitude", "longitude")]
    values = pl.col("part").drop_nulls().n_unique().over(station)
    return bool(column.rows.with_columns(part=column.text).select((values > 1).mean() > 0.25).item())


def _kind_of_count(column: _Column) -> None:
    _leave_out(column, column.text.str.contains(OTHER_TRAFFIC) | column.text.str.contains(_NOT_IN_USE))


def _length(column: _Column) -> None:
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


def _weather_value(field: str) -> Callable[[_Column], None]:
    def check(column: _Column) -> None:
        if field not in column.fields and column.numbers.n_unique() > 2:
            remedy = f"{column.map_as(field)} Give its unit under [weather.units]."
            column.matters(column.numbers.is_not_null(), f"it seems to hold `{field}`", remedy)

    return check


_DATE_ADVICE = "If day and month are the other way round, set `date_order` under [crashes]; else check both columns."
_DEAD = "(?<!non)fatal|kill|death|dead|^(num|no|tot|total)fat$|morto|muert|fallec|getotet"
_OUT_FLAG = (
    "void|delet|duplicate|retired|abandon|planned|proposed|invalid|inactive|removed|supersed|privateprop|parkinglot"
)
_STATUS = "status|state?(cd|code)?$|lifecycle|stage|phase|existence|inservice|facilitytype|qc|quality|validity|flag$"
# A cancelled licence or a removed vehicle does not void its crash.
_OF_PEOPLE = "licen|^dl|insur|regist|driver|person|veh|tow|test|alc|drug"
_IN_FLAG = "^(is)?(active|valid|built|current|inservice|opentotraffic)(flag|ind|yn)?$"
_ONE_WAY = "(^|adt)([nsew]b|(north|south|east|west)(bound)?|dir[12ab]|pos|neg|inc|dec|fwd|rev)(a?adt|$)"
_CRASHES, _INVENTORY = ("crashes",), ("roads", "volumes")
_SEGMENTS = (*_INVENTORY, "barriers", "projects")
_MEASURED = ("crashes", "intersections", *_SEGMENTS)
# By `name_key`; the first that matches applies.
_CHECKS: tuple[tuple[tuple[str, ...], str, Callable[[_Column], None]], ...] = (
    (_CRASHES, "severity|kabco|gravidade|gravedad|^(crash|acc|max|inj)?sev(cd|code|id)?$", _severity),
    (_CRASHES, "(un|not|non)inj|noinjury|unknown|unkn", lambda column: None),
    (_CRASHES, f"{_DEAD}|inj|casualt|hurt|ferido|herido|lesionad|blesse|verletzt", _casualties),
    (_CRASHES, f"^{_CRASH}(e?s|count|cnt|freq|frequency|tot|total)$", _crash_count),
    (_CRASHES, f"^(num|number|no)(of)?{_CRASH}e?s$|^(tot|total|all){_CRASH}(e?s)?$", _crash_count),
    (_CRASHES, f"({_CRASH}|report|rpt|case|record)(id|key|no|nbr|num|number|ref|reference)$", _report_number),
    (_CRASHES, "period|years$|daterange", _period),
    (_CRASHES, "ampm|meridi|half|daypart", _am_pm),
    (_MEASURED, "^(beg|begin|from|start)?(mp|milepost|rp|ref|post|km)?(offset|displacement)(mi|miles|km)?$", _offset),
    (("projects",), "^act(ual)?.*(start|beg|ntp|end|finish|compl)", _actual_date),
    (_CRASHES, f"^{_CRASH}?(military|mil)?(time|hour|hr)(ofday|of{_CRASH})?$", _time),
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
    (("volumes", "counts"), "^(count|study|traffic|travel|user|data)?(type|mode|kind|category)s?$", _kind_of_count),
    (
        _SEGMENTS,
        "^(seg|segment|sec|sect|section|record|link|project|barrier|rail)?(length|len|lng|lngth|lgth|miles)(in)?(mi|miles|km|ft|feet|m)?$",
        _length,
    ),
    (
        ("roads", "intersections", "barriers"),
        "^(retire|retired|retirement|removal|removed|expiry|expiration|end|to)(date|dt|on)$",
        _end_date,
    ),
    (("weather",), "^(air)?te?mp", _weather_value("temperature_f")),
    (("weather",), "^(precip|rain|prcp)(?!.*(prob|chance|type))", _weather_value("precipitation_in")),
    (("weather",), "^(vis|vsby)", _weather_value("visibility_mi")),
    (tuple(FEEDS), f"^(?!.*({_OF_PEOPLE})).*({_STATUS}|{_OUT_FLAG})|{_IN_FLAG}", _status),
)
