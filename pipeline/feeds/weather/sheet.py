"""A weather service's table, and the steps that all of their readers share."""

from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.files.raw import RawTable, Request, unreadable
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned
from roadrisk.pipeline.feeds.values.dates import read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.numbers import NumberStyle, mark_votes, read_numbers, readings
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.fields.feeds import WEATHER
from roadrisk.schemas.lexicon import lexicon

FEED = WEATHER.name
_MISSING = MISSING_SPELLINGS | set(lexicon("unknown")["weather"])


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
        unwanted = unwanted.fill_null(False)
        self.ledger.set_aside(FEED, rows.filter(unwanted), "filtered")
        return rows.filter(~unwanted)

    def require(self, rows: pl.DataFrame, column: str, field: str, reason: str, written: str = "") -> pl.DataFrame:
        """Rejects the rows in which `column` is null. It was read from the column `written`."""
        lacking = rows.filter(pl.col(column).is_null())
        self.ledger.set_aside(FEED, lacking, "rejected", reason, field, pl.col(written or column))
        return rows.drop_nulls(column)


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
    rows = pl.DataFrame(columns).with_columns(
        table.rows.alias(SOURCE_ROW),
        pl.lit(reading.name).alias(SOURCE_FILE),
        fault=pl.lit(None, pl.String) if table.faults is None else table.faults,
    )
    reading.ledger.count_read(FEED, rows.height)
    # Downloads that were joined end to end repeat their header and comments.
    is_comment = pl.col(name_key(table.cells.columns[0])).str.starts_with("#")
    rows = reading.set_aside(rows, is_comment | (pl.col(time_column).str.to_lowercase() == time_column))
    reading.ledger.set_aside(FEED, rows.drop_nulls("fault"), "rejected", pl.col("fault"))
    rows = rows.filter(pl.col("fault").is_null())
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
    clock = pl.col("date").cast(pl.Datetime("us")) + pl.duration(seconds=pl.lit(seconds))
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


def to_utc(clock: pl.Expr, offset_minutes: pl.Expr) -> pl.Expr:
    return (clock - pl.duration(minutes=offset_minutes)).dt.replace_time_zone("UTC")
