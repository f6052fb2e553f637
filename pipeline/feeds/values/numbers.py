"""Numbers with either decimal mark, thousands separators, a unit, or as post plus offset."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.feeds.values.cells import on_distinct, verdict, verdict_by_file
from roadrisk.schemas.lexicon import lexicon

POINT, COMMA = 1, -1

# A number with an exponent has no thousands, so 4.200E+03 has one reading.
_WITH_POINT = r"^[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|[1-9](?:\d{0,2}(?:,\d{3})+|\d?(?:,\d\d)+,\d{3})(?:\.\d*)?)$"
_WITH_COMMA = r"^[+-]?(?:(?:\d+|\d*,\d+)(?:e[+-]?\d+)?|[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?)$"
_POST_AND_OFFSET = r"^(\d+) ?([+-]) ?(\d*[.,]\d+)$"
_DEGREES = r"""^(\d{1,3}) ?[°º:] ?(\d{1,2}(?:\.\d+)?) ?['′:]? ?(?:(\d{1,2}(?:\.\d+)?) ?(?:"|″|'')?)?$"""
_UNIT_WORDS = lexicon("numbers")["units"]


@dataclass(frozen=True)
class NumberStyle:
    """What is known about a column before its cells are seen."""

    mark: str | None = None
    """The decimal mark, where the configuration gives it."""
    delimiter: str | None = None
    unit: str = ""
    """A cell may end in this unit's name."""
    is_count: bool = False
    """Whole numbers that run into the thousands are expected."""
    stays_small: bool = False
    """The field's bounds rule out the thousands."""


def readings(text: pl.Series, unit: str = "") -> pl.DataFrame:
    """Each cell read with a decimal `point` and with a decimal `comma`, null where it cannot be."""
    return on_distinct(text, lambda distinct: _readings(distinct, unit))


def mark_votes(both: pl.DataFrame) -> pl.Series:
    """POINT or COMMA for a cell that can be read in only that way, else 0."""
    return both["comma"].is_null().cast(pl.Int8) - both["point"].is_null().cast(pl.Int8)


def read_numbers(
    text: pl.Series, files: pl.Series, style: NumberStyle, file_marks: Callable[[], pl.Series]
) -> tuple[pl.Series, pl.Series]:
    """The numbers, and which cells could be read both ways with nothing to decide it; those are null.

    A cell such as 1,234 follows the configuration, else its column in its file, else the file's other numbers
    (`file_marks`), else its column in the other files, else what the field allows.
    """
    plain = text.cast(pl.Float64, strict=False)
    if plain.is_finite().sum() == text.count() and not _point_is_in_doubt(text, style):
        return plain, pl.repeat(False, len(text), eager=True)
    both = readings(text, style.unit)
    two_ways = (both["point"] != both["comma"]).fill_null(False)
    mark = pl.lit(POINT)
    if two_ways.any():
        mark = _mark(text, both, files, style, file_marks)
    settled = pl.when(mark == POINT).then("point").when(mark == COMMA).then("comma")
    values = both.select(pl.when(two_ways).then(settled).otherwise(pl.coalesce("point", "comma"))).to_series()
    return values.alias(text.name), two_ways & values.is_null()


def _point_is_in_doubt(text: pl.Series, style: NumberStyle) -> bool:
    """For a column without commas: whether a point in it could separate thousands."""
    if style.mark != "," and (style.stays_small or (style.delimiter in (",", None) and not style.is_count)):
        return False
    return text.str.contains(r"\.\d{3}$").any()


def _mark(
    text: pl.Series, both: pl.DataFrame, files: pl.Series, style: NumberStyle, file_marks: Callable[[], pl.Series]
) -> pl.Expr:
    has_comma = pl.lit(text.str.contains(",", literal=True))
    # A workbook writes its true numbers with a point, whatever its text cells use.
    known = pl.when(~has_comma & (style.delimiter is None)).then(POINT)
    if style.delimiter is None and _are_thousands_as_text(text, both, style, file_marks):
        return pl.lit(COMMA)
    if style.mark:
        return pl.coalesce(known, pl.lit(POINT if style.mark == "." else COMMA))
    as_decimal = pl.when(has_comma).then(COMMA).otherwise(POINT)
    if style.stays_small:
        return as_decimal
    votes = mark_votes(both)
    if style.is_count:
        # Nobody counts traffic to three decimals in every row, so 12,345 is thousands; 12.345 is in doubt.
        by_nature = pl.when(has_comma).then(POINT) if style.delimiter != ";" else pl.lit(None, pl.Int32)
        if style.delimiter == "," and (both["point"].filter(text.str.contains(".", literal=True)) >= 100).all():
            by_nature = pl.lit(POINT)
    else:
        by_nature = pl.when(~has_comma).then(POINT)
    own = verdict_by_file(votes, files)
    elsewhere = file_marks() if own.has_nulls() else own
    return pl.coalesce(known, pl.lit(own), pl.lit(elsewhere), verdict(pl.lit(votes)), by_nature)


def _are_thousands_as_text(
    text: pl.Series, both: pl.DataFrame, style: NumberStyle, file_marks: Callable[[], pl.Series]
) -> bool:
    """Counts such as 850 and 12.500 in a workbook, whose true numbers have no zero at their end."""
    if not style.is_count or style.stays_small or style.mark == "." or text.str.contains(",", literal=True).any():
        return False
    if (mark_votes(both) == POINT).any() or (both["point"] >= 1000).any() or not text.str.contains(r"\.\d\d0$").any():
        return False
    # Text with three decimals would have them in every cell.
    return bool(style.mark or text.str.contains(r"^[1-9]\d*$").any() or (file_marks() == COMMA).any())


def _readings(distinct: pl.Series, unit: str) -> pl.DataFrame:
    plain = distinct.cast(pl.Float64, strict=False)
    if plain.is_finite().fill_null(False).all():
        # The common case, and much the quicker: only a point before three digits has a second reading.
        grouped = distinct.str.contains(r"^[+-]?[1-9]\d{0,2}\.\d{3}$")
        second = (
            pl.when(grouped).then((plain * 1000).round()).when(~distinct.str.contains(".", literal=True)).then(plain)
        )
        return pl.select(point=plain, comma=second)
    text = distinct.str.to_lowercase().str.replace_all("[−–]", "-").str.replace_all(r"\s+", " ")
    # Accounting formats write -2.5 as (2.5), and mainframes as 2.5-.
    text = text.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-${1}${2}")
    if unit in _UNIT_WORDS and not (unit == "degrees" and text.str.contains("°.*\\d").any()):
        text = text.str.replace(rf" ?(?:{_UNIT_WORDS[unit]})\.?$", "")
    if unit == "USD":
        text = text.str.replace(r"^(?:us ?\$|usd|\$) ?| ?(?:usd|\$)$", "")
    sign = pl.lit(1.0)
    special = _post_and_offset(text)
    if unit == "degrees":
        sign = pl.when(text.str.contains("^[sw]|[sw]$")).then(-1.0).otherwise(1.0)
        text = text.str.replace("^[nsew] ?|°? ?[nsew]$", "").str.strip_suffix("°")
        special = _degrees_minutes_seconds(text)
    spaced = text.str.contains(r"^[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d+)?$")
    cell = pl.when(spaced).then(text.str.replace_all("[ '’]", "")).otherwise(text)
    point = pl.when(cell.str.contains(_WITH_POINT)).then(cell.str.replace_all(",", "", literal=True))
    comma = pl.when(cell.str.contains(_WITH_COMMA)).then(
        cell.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    )
    numbers = pl.select(
        point=pl.coalesce(point.cast(pl.Float64, strict=False), special) * sign,
        comma=pl.coalesce(comma.cast(pl.Float64, strict=False), special) * sign,
    )
    return numbers.select(pl.when(pl.col(name).is_finite()).then(name) for name in numbers.columns)


def _post_and_offset(text: pl.Series) -> pl.Series:
    """004+0.975 is 4.975. Stationing such as 12+50 has no decimal mark in its offset, and is not read."""
    post, sign, offset = text.str.extract_groups(_POST_AND_OFFSET).struct.unnest()
    distance = offset.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    signed = distance * (1 - 2 * (sign == "-").cast(pl.Float64))
    # An offset of ten or more is in feet or metres, which the cell does not say.
    return pl.select(pl.when(distance < 10).then((post.cast(pl.Float64, strict=False) + signed).round(9))).to_series()


def _degrees_minutes_seconds(text: pl.Series) -> pl.Series:
    parts = text.str.strip_prefix("-").str.extract_groups(_DEGREES).struct.unnest().cast(pl.Float64, strict=False)
    degrees, minutes, seconds = parts
    return (degrees + minutes / 60 + seconds.fill_null(0) / 3600) * (1 - 2 * text.str.starts_with("-").cast(pl.Float64))
