"""A weather service's table, and the steps that all of their readers share."""

from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.files.raw import FAULT, RawTable, Request, unreadable
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned
from roadrisk.pipeline.feeds.values.dates import combine, read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.numbers import NumberStyle, mark_votes, read_numbers, readings
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from roadrisk.schemas.fields.feeds import WEATHER
from roadrisk.schemas.fields.inputs import unit_choices
from roadrisk.schemas.lexicon import lexicon

FEED = WEATHER.name
_MISSING = MISSING_SPELLINGS | set(lexicon("unknown")["weather"])
_CONVERSIONS = {field.name: unit_choices(field) for field in WEATHER.fields}


@dataclass(frozen=True)
class Reading:
    """What reading one file needs beside its content."""

    name: str
    request: Request
    ledger: Ledger
    notices: Notices

    @property
    def timezone(self) -> str | None:
        """Only a zone set for these files counts: the network's says nothing about how they were downloaded."""
        return getattr(self.request.source, "timezone", None)

    def set_aside(self, rows: pl.DataFrame, unwanted: pl.Expr) -> pl.DataFrame:
        """Leaves out rows that are sound but not what we use."""
        return self.ledger.take_out(FEED, rows, unwanted, "filtered")

    def require(self, rows: pl.DataFrame, column: str, field: str, reason: str, written: str = "") -> pl.DataFrame:
        """Rejects the rows in which `column` is null. It was read from the column `written`."""
        is_lacking = pl.col(column).is_null()
        return self.ledger.take_out(FEED, rows, is_lacking, "rejected", reason, field, pl.col(written or column))


def require_columns(header: tuple[str, ...], keys: list[str], reading: Reading) -> None:
    """A format is recognised by a loose look at its first lines, which a damaged header can pass."""
    if lacking := set(keys) - set(map(name_key, header)):
        raise unreadable(reading.name, "a weather service's table", f"its header lacks {', '.join(sorted(lacking))}")


def open_sheet(table: RawTable, time_column: str, reading: Reading) -> pl.DataFrame:
    """Counts the rows, and returns the sound ones as trimmed text under each column's `name_key`.

    `clock` is the time as written and `offset_minutes` its UTC offset, where the cell has one.
    """
    missing = _MISSING | {spelling.lower() for spelling in reading.request.source.missing_values}
    columns = {name_key(cells.name): cleaned(cells, missing) for cells in reversed(table.cells.get_columns())}
    rows = table.origins().with_columns(**columns)
    reading.ledger.count_read(FEED, rows.height)
    # Downloads that were joined end to end repeat their header and comments.
    is_comment = pl.col(name_key(table.cells.columns[0])).str.starts_with("#")
    rows = reading.set_aside(rows, is_comment | (pl.col(time_column).str.to_lowercase() == time_column))
    rows = reading.ledger.take_out(FEED, rows, pl.col(FAULT).is_not_null(), "rejected", pl.col(FAULT))
    rows = rows.hstack(_clocks(rows, time_column, reading))
    return reading.require(rows, "clock", "time", "is not a date and time", time_column)


def _clocks(rows: pl.DataFrame, column: str, reading: Reading) -> pl.DataFrame:
    stamps = split_stamps(rows[column])
    days = read_dates(stamps["day"], rows[SOURCE_FILE], reading.request.source.date_order)
    if days["undecided"].any():
        line, text = rows.filter(days["undecided"]).select(SOURCE_ROW, column).row(0)
        raise ConfigurationError(
            f"Line {line:,} of {reading.name} has the time {text}, whose day and month could be either way round.",
            'Use the file as it was downloaded, or set `date_order = "mdy"` or "dmy" under [[weather]].',
        )
    # A spreadsheet writes midnight as the date alone.
    seconds = read_clocks(stamps["clock"].fill_null("00:00"))
    clock = combine(days["date"], seconds)
    return days.select(clock=pl.when(pl.col("precision") == "day").then(clock), offset_minutes=stamps["offset_minutes"])


def numbers(rows: pl.DataFrame, column: str, field: str, reading: Reading) -> pl.Expr:
    """A column's numbers; null throughout where the file lacks it. Cells that are no number are listed."""
    if column not in rows.columns or rows[column].null_count() == rows.height:
        return pl.lit(pl.repeat(None, rows.height, dtype=pl.Float64, eager=True))
    # s marks a suspect value and V a variable one. T is a trace, too little to measure.
    text = rows[column].str.replace(r"(?i)([\dT])[sV]+$", "$1")
    if field == "precipitation_in":
        text = text.str.replace(r"(?i)^(T|0[.,]0001)$", "0")
    # Only a visibility in metres or feet runs into the thousands.
    is_large = column.startswith("visibility")
    style = NumberStyle(reading.request.source.decimal_mark, ",", is_count=is_large, stays_small=not is_large)
    values, _ = read_numbers(text, rows[SOURCE_FILE], style, lambda: _decimal_marks(rows))
    unread = rows.filter(values.is_null() & text.is_not_null())
    reading.ledger.note_values(FEED, unread, "set_missing", "is not a number", field, pl.col(column))
    return pl.lit(values)


def _decimal_marks(rows: pl.DataFrame) -> pl.Series:
    votes = sum(mark_votes(readings(cells)).sum() for cells in rows.select(pl.col(pl.String)))
    return pl.repeat((votes > 0) - (votes < 0) or None, rows.height, dtype=pl.Int32, eager=True)


def to_our_unit(value: pl.Expr, field: str, unit: str) -> pl.Expr:
    return value if unit == "%" else value * _CONVERSIONS[field][unit].factor + _CONVERSIONS[field][unit].offset


def stated_unit(text: object, field: str, source_name: str) -> str:
    """Our name for the unit that a file states, perhaps with a namespace, or a degree sign in any encoding."""
    spelling = str(text).rpartition(":")[2].encode("ascii", "ignore").decode().strip(" ?").lower()
    units: dict[str, list[str]] = lexicon("weather")["units"][field]
    if unit := next((unit for unit, spellings in units.items() if spelling in spellings), None):
        return unit
    raise DropRefusedError(
        f"{source_name} gives the values for {field} in {text!r}, which is not a unit that roadrisk knows.",
        f"Download the file again in one of: {', '.join(units)}.",
    )
