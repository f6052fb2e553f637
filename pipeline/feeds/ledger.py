"""Accounts for every row read."""

from collections import Counter
from copy import deepcopy
from typing import Literal

import polars as pl

from roadrisk.schemas.record import Record

Fate = Literal["filtered", "duplicate", "outside_period", "off_network", "ambiguous", "rejected"]
LISTED_FATES = ("off_network", "ambiguous", "rejected")

# Every feed's table carries these two, so that a later step can still name a row.
SOURCE_FILE = "source_file"
SOURCE_ROW = "source_row"
ROW = [SOURCE_FILE, SOURCE_ROW]

REJECTED_SCHEMA = pl.Schema(
    {
        "feed": pl.String,
        SOURCE_FILE: pl.String,
        SOURCE_ROW: pl.Int64,
        "outcome": pl.String,
        "field": pl.String,
        "raw_value": pl.String,
        "reason": pl.String,
    }
)


class FeedAccount(Record):
    """`read` is the sum of the rest."""

    read: int
    used: int
    filtered: int = 0
    duplicate: int = 0
    outside_period: int = 0
    off_network: int = 0
    ambiguous: int = 0
    rejected: int = 0


class Ledger:
    """A row is used unless exactly one step sets it aside."""

    def __init__(self) -> None:
        self._read: Counter[str] = Counter()
        self._aside: dict[str, Counter[str]] = {}
        self._listed: list[pl.DataFrame] = []
        self._copies: dict[tuple[str, str], int] = {}
        self._copies_aside: Counter[tuple[str, str, int]] = Counter()
        # For each row of a summary: how many of its copies are in use, and what became of the last that is not.
        self._in_use: dict[str, Counter[tuple[str, int]]] = {}
        self._last_fate: dict[str, dict[tuple[str, int], Fate]] = {}

    def copy(self) -> "Ledger":
        """For later steps to add to."""
        return deepcopy(self)

    def count_read(self, feed: str, rows: int) -> None:
        self._read[feed] += rows

    def count_copies(self, feed: str, file: str, rows: int, copies: int) -> None:
        """Each of the file's rows is read once for each year column, but counts once. It goes with its last copy."""
        self._read[feed] -= rows * (copies - 1)
        self._copies[feed, file] = copies

    def count_summary_rows(self, feed: str, rows: pl.DataFrame, copies: int | pl.Expr = 1) -> None:
        """Adds copies of rows that several entries may read, or that stand for several crashes.

        Such a row counts once, and is used while any copy is. Each reason to set a copy aside is listed once.
        """
        in_use = self._in_use.setdefault(feed, Counter())
        known = len(in_use)
        for file, row, added in rows.with_columns(copies=copies)[SOURCE_FILE, SOURCE_ROW, "copies"].rows():
            in_use[file, row] += added
        self._read[feed] += len(in_use) - known

    def has_copies(self, feed: str) -> bool:
        return any(feed == its_feed for its_feed, _ in self._copies)

    def set_aside(
        self,
        feed: str,
        rows: pl.DataFrame,
        fate: Fate,
        reason: str | pl.Expr = "",
        field: str | None = None,
        raw_value: pl.Expr | None = None,
    ) -> None:
        """Take rows out of use. Those that an analyst could correct are listed with their reason."""
        if rows.height and feed in self._in_use:
            in_summary = pl.Series([self._take_copy(feed, row, fate) for row in rows[SOURCE_FILE, SOURCE_ROW].rows()])
            self._aside.setdefault(feed, Counter())[fate] += rows.height - int(in_summary.sum())
            if fate in LISTED_FATES:
                self._list(feed, rows, fate, reason, field, raw_value)
            return
        if rows.height and self.has_copies(feed):
            rows = rows.filter(
                pl.Series([self._is_last_copy(feed, *row) for row in rows[SOURCE_FILE, SOURCE_ROW].rows()])
            )
        self._aside.setdefault(feed, Counter())[fate] += rows.height
        if fate in LISTED_FATES:
            self._list(feed, rows, fate, reason, field, raw_value)

    def note_values(
        self,
        feed: str,
        rows: pl.DataFrame,
        outcome: Literal["set_missing", "repaired"],
        reason: str | pl.Expr,
        field: str,
        raw_value: pl.Expr | None = None,
    ) -> None:
        """List values that were changed in rows that stay in use."""
        self._list(feed, rows, outcome, reason, field, raw_value)

    def accounts(self) -> dict[str, FeedAccount]:
        accounts = {}
        for feed, read in self._read.items():
            aside = self._aside.get(feed, Counter()) + Counter(
                fate for row, fate in self._last_fate.get(feed, {}).items() if self._in_use[feed][row] <= 0
            )
            accounts[feed] = FeedAccount(read=read, used=read - aside.total(), **aside)
        return accounts

    def listed(self) -> pl.DataFrame:
        """The content of `rejected.parquet`."""
        table = pl.concat([pl.DataFrame(schema=REJECTED_SCHEMA), *self._listed])
        summaries = {(feed, file) for feed, rows in self._in_use.items() for file, _ in rows}
        for feed, file in {*self._copies, *summaries}:
            is_copied = (pl.col("feed") == feed) & (pl.col(SOURCE_FILE) == file)
            table = table.filter(~is_copied | pl.struct(pl.all()).is_first_distinct())
        return table.sort(REJECTED_SCHEMA.names())

    def _take_copy(self, feed: str, row: tuple[str, int], fate: Fate) -> bool:
        """Whether the row is a summary's."""
        if row not in self._in_use[feed]:
            return False
        self._in_use[feed][row] -= 1
        self._last_fate.setdefault(feed, {})[row] = fate
        return True

    def _is_last_copy(self, feed: str, file: str, row: int) -> bool:
        self._copies_aside[feed, file, row] += 1
        return self._copies_aside[feed, file, row] % self._copies.get((feed, file), 1) == 0

    def _list(
        self,
        feed: str,
        rows: pl.DataFrame,
        outcome: str,
        reason: str | pl.Expr,
        field: str | None,
        raw_value: pl.Expr | None,
    ) -> None:
        if rows.is_empty():
            return
        listed = rows.select(
            pl.lit(feed).alias("feed"),
            SOURCE_FILE,
            SOURCE_ROW,
            pl.lit(outcome).alias("outcome"),
            pl.lit(field).alias("field"),
            (pl.lit(None) if raw_value is None else raw_value).alias("raw_value"),
            (pl.lit(reason) if isinstance(reason, str) else reason).alias("reason"),
        )
        self._listed.append(listed.cast(REJECTED_SCHEMA))
