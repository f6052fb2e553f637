"""Dates in the common forms, to the day, the month or the year."""

import re
from datetime import date, timedelta
from typing import Literal, NamedTuple

import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import each_distinct, on_distinct, verdict, verdict_by_file
from roadrisk.schemas.lexicon import lexicon

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTH_NAMES = (
    "january janeiro enero janvier januar ene janv",
    "february fevereiro febrero fevrier februar fev fevr",
    "march marco marzo mars marz",
    "april abril avril abr avr",
    "may maio mayo mai",
    "june junho junio juin juni",
    "july julho julio juillet juli juil",
    "august agosto aout ago",
    "september setembro septiembre septembre sept set",
    "october outubro octubre octobre oktober out okt",
    "november novembro noviembre novembre",
    "december dezembro diciembre decembre dezember dez dic",
)
MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
_FILLER = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b"
)
_EXCEL_EPOCH = date(1899, 12, 30)
_LAST_TWO_DIGIT_YEAR = 69
_STAMP = (
    r"(?i)^(?P<day>.{4,}?[^\s,T@-])(?:,? +(?:at +|- +)?|[T:_])"
    r"(?P<clock>\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.? ?m\.?)?|\d{1,2} ?[ap]m)"
    r" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|[ECMP][SD]T)?$"
)
_US_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

SECONDS_PER_DAY = 86_400
UNKNOWN_CLOCKS = frozenset(lexicon("unknown")["clocks"])

_CLOCK = re.compile(
    r"([0-9]{1,2})[:h.] ?([0-9]{2})(?:[:.m]([0-9]{2})(?:[.,][0-9]+)?)? ?(?:([ap])\.? ?(?:m\.?)?|hrs?|h)?"
)
_DIGITS = re.compile(r"([0-9]{1,6})(?:[.,]0)? ?(?:([ap])\.?m?\.?|hrs?|h)?")
_LEAST_HOURS_SHARE = 0.8
_WORDS = {"noon": SECONDS_PER_DAY // 2, "midnight": 0}


class _Readings(NamedTuple):
    day_first: date | None
    month_first: date | None
    precision: str = "day"
    year_first: date | None = None
    """Only for a date such as 17-03-04, whose year has two digits."""


_UNREADABLE = _Readings(None, None)
_SCHEMA = pl.Schema({"day_first": pl.Date, "month_first": pl.Date, "precision": pl.String, "year_first": pl.Date})


def split_stamps(text: pl.Series) -> pl.DataFrame:
    """`day` and `clock` as text, and `offset_minutes` where the cell has a zone."""
    stamps = on_distinct(text, _split)
    return stamps.select("day", "clock", offset_minutes=each_distinct(stamps["zone"], _offset_minutes, pl.Int32))


def read_dates(days: pl.Series, files: pl.Series, order: DateOrder | None) -> pl.DataFrame:
    """`date`, its `precision`, and `undecided` for a cell such as 01/02/2024 that no other date explains.

    The dates of the same file speak first, then those of the other files.
    """
    both = on_distinct(days, lambda cells: pl.DataFrame([_read(cell, order) for cell in cells], _SCHEMA, orient="row"))
    day_first, month_first, year_first = pl.col("day_first"), pl.col("month_first"), pl.col("year_first")
    if order:
        chosen = {
            "dmy": day_first,
            "mdy": month_first,
            "ymd": pl.coalesce(year_first, pl.when(day_first == month_first).then(day_first)),
        }
        return both.select("precision", date=chosen[order], undecided=pl.lit(False))
    votes = both["month_first"].is_null().cast(pl.Int8) - both["day_first"].is_null().cast(pl.Int8)
    side = pl.coalesce(
        pl.lit(verdict_by_file(votes, files)),
        # A file that argues with itself is not helped by the others.
        pl.when(
            pl.lit(
                (votes != 0)
                .to_frame("vote")
                .with_columns(files)
                .select(pl.col("vote").any().over(files.name))
                .to_series()
            ).not_()
        ).then(verdict(pl.lit(votes))),
    )
    two_ways = (day_first != month_first).fill_null(False)
    settled = pl.when(side == 1).then(day_first).when(side == -1).then(month_first)
    value = pl.when(two_ways).then(settled).otherwise(pl.coalesce(day_first, month_first))
    undecided = two_ways & side.is_null()
    if _year_may_be_first(both):
        undecided = undecided | year_first.is_not_null()
    return both.select("precision", date=pl.when(~undecided).then(value), undecided=undecided)


def join_date_parts(year: pl.Series, month: pl.Series | None, day: pl.Series | None) -> pl.Series:
    """Text that `read_dates` takes in one way only. A part that is blank, 0 or 99 makes the date coarser."""
    parts = [each_distinct(year, _year_part, pl.String)]
    if month is not None:
        parts.append(each_distinct(month, _small_part, pl.String))
    if month is not None and day is not None:
        parts.append(
            pl.select(pl.when(parts[1].is_not_null()).then(each_distinct(day, _small_part, pl.String))).to_series()
        )
    joined = pl.concat_str([pl.lit(part) for part in parts], separator="-", ignore_nulls=True)
    return pl.select(pl.when(parts[0].is_not_null()).then(joined)).to_series()


def _year_may_be_first(both: pl.DataFrame) -> bool:
    """17/03/04 and its like: a feed spans few years but many days, so the end that varies less is the year."""
    short = both.filter(pl.col("year_first").is_not_null())
    if short.is_empty():
        return False
    as_last = short.select(pl.coalesce("day_first", "month_first").dt.year().n_unique()).item()
    return bool(short["year_first"].dt.year().n_unique() < as_last)


def _split(distinct: pl.Series) -> pl.DataFrame:
    cell = pl.col("cell")
    number = cell.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    form = "%Y-%m-%d %H:%M:%S"
    serial_seconds = ((number - 25569) * 86400).round().cast(pl.Int64, strict=False)
    compact = r"^((?:19|20)\d\d[01]\d[0-3]\d)[T ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)$"
    oracle = r"^(\d\d-\w{3}-\d{2,4} \d\d)\.(\d\d)\.(\d\d)"
    spelled = (
        pl.when(cell.str.contains(r"^[2-7]\d{4}[.,]\d*[1-9]\d*$"))
        .then(pl.from_epoch(serial_seconds.clip(0, 2**33), "s").dt.to_string(form))
        .when(cell.str.contains(compact))
        .then(cell.str.replace(compact, "${1} ${2}:${3}${5}"))
        .when(cell.str.contains(oracle))
        .then(cell.str.replace(oracle, "${1}:${2}:${3}"))
        # ArcGIS writes milliseconds since 1970.
        .when(cell.str.contains(r"^1\d{9}(?:\d{3})?$") & ~cell.str.starts_with("19"))
        .then(
            pl.from_epoch(cell.str.head(10).cast(pl.Int64, strict=False).clip(0, 2**33), "s").dt.to_string(form + "Z")
        )
        .otherwise(cell.str.replace(r"^(\S*\d[-/]\S+) ([0-2]\d)([0-5]\d)$", "${1} ${2}:${3}"))
    )
    table = distinct.to_frame("cell")
    # Most large feeds are ISO, which slicing splits far faster than a pattern does.
    if distinct.str.contains(r"^\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?Z?)?$").all():
        clock = cell.str.slice(11).str.strip_suffix("Z").replace("", None)
        return table.select(day=cell.str.head(10), clock=clock, zone=pl.when(cell.str.ends_with("Z")).then(pl.lit("Z")))
    table = table.select(cell=spelled)
    parts = table["cell"].str.extract_groups(_STAMP).struct.unnest()
    return parts.with_columns(day=pl.coalesce("day", table["cell"]))


def _offset_minutes(zone: str) -> int:
    if zone.upper() in _US_ZONES:
        return _US_ZONES[zone.upper()] * 60
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone)
    return int(offset[1] + "1") * (int(offset[2]) * 60 + int(offset[3] or 0)) if offset else 0


def _year_part(cell: str) -> str:
    digits = re.fullmatch(r"([0-9]{1,2}|[0-9][,. ]?[0-9]{3})(?:[.,]0+)?", cell)
    return str(full_year(re.sub(r"\D", "", digits[1]))) if digits else f"year {cell}"


def _small_part(cell: str) -> str | None:
    digits = re.match(r"([0-9]{1,2})(?:[.,]0+)?(?:$|\W+[^\W\d])", cell)
    number = int(digits[1]) if digits else MONTHS.get(name_key(cell))
    return cell if number is None else None if number in lexicon("unknown")["date_parts"] else f"{number:02}"


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year <= _LAST_TWO_DIGIT_YEAR else 1900)


def _date(year: str, month: int | str, day: int | str) -> date | None:
    try:
        return date(full_year(year), int(month), int(day)) if len(year) in (2, 4) else None
    except (ValueError, OverflowError):
        return None


def _only(value: date | None, precision: str = "day") -> _Readings:
    return _Readings(value, value, precision)


def _read(cell: str, order: DateOrder | None) -> _Readings:
    if len(cell) > 60:
        return _UNREADABLE
    text = _FILLER.sub(" ", re.sub(r"^(\d{4,8})[.,]0$|^(\d{5,8})[.,]0+$", r"\1\2", cell.casefold()))
    words = re.findall(r"[^\W\d_]+", text)
    numbers = re.findall(r"[0-9]+", text)
    if words:
        month = MONTHS.get(name_key(words[0])) if len(words) == 1 else None
        return _with_month_name(month, numbers, text, order) if month else _UNREADABLE
    if re.search(r"[^0-9\s./,_\\–-]", text) or text.startswith("-"):
        return _UNREADABLE
    if len(numbers) == 1:
        return _without_separators(numbers[0])
    if len(numbers) == 2:
        year, month_digits = sorted(numbers, key=len, reverse=True)
        return _only(_date(year, month_digits, 1), "month") if len(year) == 4 else _UNREADABLE
    return _from_three(*numbers) if len(numbers) == 3 else _UNREADABLE


def _with_month_name(month: int, numbers: list[str], text: str, order: DateOrder | None) -> _Readings:
    if len(numbers) == 1:
        # Excel shows a month as Mar-17, and a day without its year as 17-Mar.
        is_year = len(numbers[0]) == 4 or not text.strip()[0].isdigit()
        return _only(_date(numbers[0], month, 1), "month") if is_year else _UNREADABLE
    if len(numbers) != 2:
        return _UNREADABLE
    year_leads = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) <= 2 and text.strip()[0].isdigit())
    day, year = reversed(numbers) if year_leads else numbers
    return _only(_date(year, month, day))


def _without_separators(digits: str) -> _Readings:
    if len(digits) == 4:
        return _only(_date(digits, 1, 1), "year")
    if len(digits) == 5:
        return _only(_EXCEL_EPOCH + timedelta(int(digits)))
    if len(digits) == 6 and 1950 <= int(digits[:4]) < 2100:
        return _only(_date(digits[:4], digits[4:], 1), "month")
    if (
        len(digits) == 8
        and digits.startswith(("19", "20", "21"))
        and (value := _date(digits[:4], digits[4:6], digits[6:]))
    ):
        return _only(value)
    if len(digits) in (7, 8):
        return _from_three(digits[:-6], digits[-6:-4], digits[-4:])
    return _UNREADABLE


def _from_three(first: str, second: str, third: str) -> _Readings:
    if len(first) == 4:
        return _only(_date(first, second, third))
    year_first = _date(first, second, third) if len(third) <= 2 else None
    return _Readings(_date(third, second, first), _date(third, first, second), "day", year_first)


def read_clocks(text: pl.Series) -> pl.Series:
    """Seconds since midnight; 2400 is 86,400. The whole column decides what a bare number or a decimal means."""
    distinct = text.drop_nulls().unique()
    whole = distinct.str.extract(r"^([0-9]{1,6})(?:[.,]0)?$").drop_nulls()
    lengths = whole.str.len_bytes()
    # 9 among 945 and 1730 is 00:09; among 17 and 23 it is an hour, even beside a code for unknown such as 25.
    is_hour = (lengths <= 2) & (whole.cast(pl.Int32) <= 24)
    width = 2 if is_hour.sum() >= _LEAST_HOURS_SHARE * len(whole) else 4
    if (lengths > 4).sum() > len(whole) / 2:
        width = 6
    decimals = distinct.filter(distinct.str.contains(r"^[0-9]*[.,][0-9]*[1-9][0-9]*(?:[eE]-[0-9]+)?$"))
    sizes = decimals.str.replace(",", ".", literal=True).cast(pl.Float64)
    fractions = len(sizes) > 0 and (sizes < 1).all()
    return each_distinct(text, lambda cell: _seconds(cell.casefold(), width, fractions), pl.Int64)


def _seconds(cell: str, width: int, fractions: bool) -> int | None:
    if cell in _WORDS:
        return _WORDS[cell]
    if fractions and re.fullmatch(r"0?[.,][0-9]+|[0-9][.,][0-9]+e-[0-9]+", cell):
        return round(float(cell.replace(",", ".")) * SECONDS_PER_DAY)
    if bare := _DIGITS.fullmatch(cell):
        digits, half = bare.groups()
        size = 6 if len(digits) > 4 else 2 if len(digits) <= 2 and cell[-1].isalpha() else max(width, len(digits))
        digits = digits.zfill(size + size % 2).ljust(6, "0")
        return _from_parts(int(digits[:2]), int(digits[2:4]), int(digits[4:]), half)
    if clock := _CLOCK.fullmatch(cell):
        hour, minute, second, half = clock.groups()
        return _from_parts(int(hour), int(minute or 0), int(second or 0), half)
    return None


def _from_parts(hour: int, minute: int, second: int, half: str | None) -> int | None:
    if half == "a" and hour > 12:
        return None
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= SECONDS_PER_DAY else None
