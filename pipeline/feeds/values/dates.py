"""Dates and times of day, parsed by Polars in the formats that the lexicon lists."""

import re
from datetime import date
from typing import Literal, TypeVar

import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import each_distinct, on_distinct, verdict
from roadrisk.schemas.lexicon import lexicon

DateOrder = Literal["dmy", "mdy", "ymd"]
_Column = TypeVar("_Column", pl.Expr, pl.Series)

SECONDS_PER_DAY = 86_400
UNKNOWN_CLOCKS = frozenset(lexicon("unknown")["clocks"])

_WORDS = lexicon("dates")
_FORMATS = _WORDS["formats"]
MONTHS = {name: number for number, names in enumerate(_WORDS["months"], 1) for name in names}
_SHORT_MONTHS = {name: names[0] for names in _WORDS["months"] for name in names}
# The parser alone would take 17 for a year of four digits, and 9:5 for 09:05.
_SHAPES = {"%Y": r"\d{4}", "%y": r"\d\d", "%M": r"\d\d", "%S": r"[0-5]\d", "%b": "[a-z]{3}", "%p": "[ap]m"}
_STAMP = (
    r"(?i)^(?P<day>[^:]{4,}?[^\s,T@:-])(?:,? +(?:at +|- +)?|[T:_])"
    r"(?P<clock>\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.? ?m\.?)?|\d{1,2} ?[ap]m)"
    rf" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|{'|'.join(_WORDS['zones'])})?$"
)
_EXCEL_SERIAL_OF_1970 = (date(1970, 1, 1) - date(1899, 12, 30)).days
_LAST_TWO_DIGIT_YEAR = 69
_LEAST_HOURS_SHARE = 0.8


def split_stamps(text: pl.Series) -> pl.DataFrame:
    """`day` and `clock` as text, and `offset_minutes` where the cell has a zone."""
    stamps = on_distinct(text, _split)
    return stamps.select("day", "clock", offset_minutes=each_distinct(stamps["zone"], _offset_minutes, pl.Int32))


def read_dates(days: pl.Series, files: pl.Series, order: DateOrder | None) -> pl.DataFrame:
    """`date`, its `precision`, and `undecided` for a cell such as 01/02/2024 that no other date explains.

    The dates of the same file speak first, then those of the other files.
    """
    dates = on_distinct(days, lambda distinct: _readings(distinct, order))
    day_first, month_first, year_first = pl.col("day_first"), pl.col("month_first"), pl.col("year_first")
    if order:
        by_year = pl.coalesce(year_first, pl.when(day_first == month_first).then(day_first))
        chosen = {"dmy": day_first, "mdy": month_first, "ymd": by_year}[order]
        return dates.select("precision", date=chosen, undecided=pl.lit(False))
    votes = month_first.is_null().cast(pl.Int8) - day_first.is_null().cast(pl.Int8)
    # A file that argues with itself is not helped by the others.
    side = pl.when((votes != 0).any().over("file")).then(verdict(votes).over("file")).otherwise(verdict(votes))
    two_ways = (day_first != month_first).fill_null(False)
    # 17/03/04 and its like: a feed spans few years but many days, so the end that varies less is the year.
    is_short, any_way = year_first.is_not_null(), pl.coalesce(day_first, month_first)
    first_years, last_years = (day.filter(is_short).dt.year().n_unique() for day in (year_first, any_way))
    may_be_first = (pl.col("has_short_year") & ~is_short).sum() < is_short.sum() / 2
    undecided = (two_ways & pl.col("side").is_null()) | (is_short & may_be_first & (first_years < last_years))
    value = pl.when(two_ways & (pl.col("side") == -1)).then(month_first).otherwise(any_way)
    dates = dates.with_columns(file=files).with_columns(side=side).with_columns(undecided=undecided)
    return dates.select("precision", pl.when(~pl.col("undecided")).then(value).alias("date"), "undecided")


def read_clocks(text: pl.Series) -> pl.Series:
    """Seconds since midnight; 2400 is 86,400. The whole column decides what a bare number or a decimal means."""
    return on_distinct(text, _seconds).to_series().alias(text.name)


def join_date_parts(year: pl.Series, month: pl.Series | None, day: pl.Series | None) -> pl.Series:
    """Text that `read_dates` takes in one way only. A part that is blank, 0 or 99 makes the date coarser."""
    years = pl.lit(each_distinct(year, _year_part, pl.String))
    months, days = (
        pl.lit(None, pl.String) if part is None else pl.lit(each_distinct(part, _small_part, pl.String))
        for part in (month, day)
    )
    return pl.select(pl.coalesce(years + "-" + months + "-" + days, years + "-" + months, years)).to_series()


def combine(day: pl.Series, seconds: pl.Series) -> pl.Series:
    return day.cast(pl.Datetime("us")) + (seconds * 1_000_000).cast(pl.Duration("us"))


def to_utc(clock: _Column, offset_minutes: _Column) -> _Column:
    return (clock - (offset_minutes.cast(pl.Int64) * 60_000_000).cast(pl.Duration("us"))).dt.replace_time_zone("UTC")


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year <= _LAST_TWO_DIGIT_YEAR else 1900)


def _respelled(text: pl.Series, kind: str) -> pl.Series:
    for pattern, replacement in _WORDS["respell"][kind].items():
        text = text.str.replace(pattern, replacement)
    return text


def _parsed(text: pl.Series, formats: list[str], dtype: type[pl.Date | pl.Time] = pl.Date) -> pl.Series:
    """Each cell in the first of the formats that fits it. A month or a year gives its first day."""
    values = pl.repeat(None, len(text), dtype=dtype, eager=True)
    for form in formats:
        fits = text.str.contains("^" + re.sub("%.", lambda part: _SHAPES.get(part[0], r"\d\d?"), form) + "$")
        if fits.any():
            lacking = "" if "%d" in form or dtype == pl.Time else "-%d" if form != "%Y" else "-%m-%d"
            whole = text.filter(fits) + re.sub("%.", "01", lacking)
            found = whole.str.strptime(dtype, form + lacking, strict=False)
            values = values.fill_null(values.clear(len(text)).scatter(fits.arg_true(), found))
    return values


def _split(distinct: pl.Series) -> pl.DataFrame:
    # Most large feeds are ISO, which slicing splits far faster than a pattern does.
    if distinct.str.contains(r"^\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?Z?)?$").all():
        clock = distinct.str.slice(11).str.strip_suffix("Z").replace("", None)
        return pl.DataFrame({"day": distinct.str.head(10), "clock": clock, "zone": distinct.str.extract("(Z)$")})
    serial = distinct.str.extract(r"^([2-7]\d{4}[.,]\d*[1-9]\d*)$").str.replace(",", ".").cast(pl.Float64, strict=False)
    excel_seconds = ((serial - _EXCEL_SERIAL_OF_1970) * SECONDS_PER_DAY).round().cast(pl.Int64)
    # ArcGIS writes milliseconds since 1970.
    unix_seconds = distinct.str.extract(r"^(1[0-8]\d{8})(?:\d{3})?$").cast(pl.Int64, strict=False)
    text = (
        pl.from_epoch(excel_seconds, "s")
        .dt.to_string("%F %T")
        .fill_null(pl.from_epoch(unix_seconds, "s").dt.to_string("%F %TZ"))
        .fill_null(_respelled(distinct, "stamp"))
    )
    return text.str.extract_groups(_STAMP).struct.unnest().with_columns(pl.col("day").fill_null(text))


def _offset_minutes(zone: str) -> int:
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(offset[1] + "1") * (int(offset[2]) * 60 + int(offset[3] or 0))
    return int(_WORDS["zones"].get(zone.lower(), 0)) * 60


def _readings(distinct: pl.Series, order: DateOrder | None) -> pl.DataFrame:
    """Each cell with its `day_first`, its `month_first` and, if its year has two digits, its `year_first`."""
    text = _respelled(distinct.str.normalize("NFD").str.replace_all(r"\p{M}", "").str.to_lowercase(), "day")
    # Words, numbers, and any sign that is no separator, which then fits no format.
    parts, part = text.str.extract_all(r"\p{L}+|\d+|^-|[^\s./,_\\–'’-]"), pl.element()
    text = parts.list.eval(part.filter(~part.is_in(_WORDS["fillers"])).replace(_SHORT_MONTHS)).list.join("-")
    formats = _FORMATS | {"day": _FORMATS["day_if_year_first"] * (order == "ymd") + _FORMATS["day"]}
    kinds = ("day", "month", "year", "day_first", "month_first", "year_first")
    dates = pl.DataFrame({kind: _parsed(text, formats[kind]) for kind in kinds})
    dates = dates.select(pl.when(pl.all().dt.year() > 0).then(pl.all()))
    # Before 1970, such a number is likelier SAS's count of days from 1960.
    days = pl.lit(text.str.extract(r"^(\d{5})$").cast(pl.Int32, strict=False) - _EXCEL_SERIAL_OF_1970)
    serial = pl.when(days >= 0).then(days).cast(pl.Date)
    coarser = (pl.when(pl.col(kind).is_not_null()).then(pl.lit(kind)) for kind in ("month", "year"))
    return dates.select(
        *(pl.coalesce(kind, "day", "month", "year", serial) for kind in ("day_first", "month_first")),
        "year_first",
        has_short_year=text.str.contains(r"^\d\d?-\d\d?-\d\d$"),
        precision=pl.coalesce(*coarser, pl.lit("day")),
    )


def _year_part(cell: str) -> str:
    digits = re.fullmatch(r"([0-9]{1,2}|[0-9][,. ]?[0-9]{3})(?:[.,]0+)?", cell)
    return str(full_year(re.sub(r"\D", "", digits[1]))) if digits else f"year {cell}"


def _small_part(cell: str) -> str | None:
    digits = re.match(r"([0-9]{1,2})(?:[.,]0+)?(?:$|\W+[^\W\d])", cell)
    number = int(digits[1]) if digits else MONTHS.get(name_key(cell))
    return cell if number is None else None if number in lexicon("unknown")["date_parts"] else f"{number:02}"


def _seconds(distinct: pl.Series) -> pl.DataFrame:
    text = _respelled(distinct.str.to_lowercase(), "clock")
    digits, half = text.str.extract_groups(r"^([0-9]{1,6})(?:[.,]0)?([ap]m)?$").struct.unnest()
    lengths = digits.str.len_bytes()
    padded = digits.str.zfill((lengths + lengths % 2).clip(_clock_width(distinct))).str.pad_end(6, "0")
    text = (padded.str.replace("(..)(..)(..)", "$1:$2:$3") + half.fill_null("")).fill_null(text)
    seconds = _parsed(text, _FORMATS["clock"], pl.Time).cast(pl.Int64) // 1_000_000_000
    clock = pl.when(text.str.contains("^24:00(?::00)?(?:pm)?$")).then(SECONDS_PER_DAY).otherwise(seconds)
    # Excel keeps a time as a share of the day.
    is_decimal = distinct.str.contains(r"^[0-9]*[.,][0-9]*[1-9][0-9]*(?:[eE]-[0-9]+)?$")
    share = distinct.str.replace(",", ".").cast(pl.Float64, strict=False)
    if is_decimal.any() and (share.filter(is_decimal) < 1).all():
        clock = pl.when(is_decimal | (share == 0)).then((pl.lit(share) * SECONDS_PER_DAY).round()).otherwise(clock)
    return pl.select(seconds=clock.cast(pl.Int64))


def _clock_width(distinct: pl.Series) -> int:
    """9 among 945 and 1730 is 00:09; among 17 and 23 it is an hour, even beside a code for unknown such as 25."""
    whole = distinct.str.extract(r"^([0-9]{1,6})(?:[.,]0)?$").drop_nulls()
    lengths = whole.str.len_bytes()
    if (lengths > 4).sum() > len(whole) / 2:
        return 6
    return 2 if ((lengths <= 2) & (whole.cast(pl.Int32) <= 24)).sum() >= _LEAST_HOURS_SHARE * len(whole) else 4
