"""Accounts for every row read."""

from collections import Counter
from copy import deepcopy
from typing import Any, Literal, get_args

import polars as pl

from roadrisk.schemas.record import Record

Fate = Literal["filtered", "duplicate", "outside_period", "off_network", "ambiguous", "rejected"]
Mask = pl.Expr | pl.Series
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
_KEY = ["feed", *ROW]
_COPIES_SCHEMA = pl.Schema({name: REJECTED_SCHEMA[name] for name in _KEY} | {"copies": pl.Int64})
_IS_FATE = pl.col("outcome").is_in(get_args(Fate))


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
    """A row is used unless a step sets it aside.

    A row may have copies: one for each of its year columns, or in a summary for each entry that reads it and each
    crash that it stands for. It counts once, is used while any copy is, and takes the fate of its last.
    """

    def __init__(self) -> None:
        self._read: Counter[str] = Counter()
        self._unlisted: Counter[tuple[str, str]] = Counter()
        """By feed and fate, the rows that nobody will ask for by name. There may be many millions."""
        self._fates = [REJECTED_SCHEMA.to_frame()]
        self._year_copies: dict[tuple[str, str], int] = {}
        self._summary_copies = _COPIES_SCHEMA.to_frame()

    def copy(self) -> "Ledger":
        """For later steps to add to."""
        return deepcopy(self)

    def count_read(self, feed: str, rows: int) -> None:
        self._read[feed] += rows

    def count_copies(self, feed: str, file: str, rows: int, copies: int) -> None:
        """Each of the file's rows is about to be read once for each year column."""
        self._read[feed] -= rows * (copies - 1)
        self._year_copies[feed, file] = copies

    def count_summary_rows(self, feed: str, rows: pl.DataFrame, copies: int | pl.Expr = 1) -> None:
        """Adds so many copies of each of a summary's rows."""
        added = rows.select(pl.lit(feed).alias("feed"), *ROW, copies=copies).cast(_COPIES_SCHEMA)
        known = self._summary_copies.height
        self._summary_copies = pl.concat([self._summary_copies, added]).group_by(_KEY).sum()
        self._read[feed] += self._summary_copies.height - known

    def has_copies(self, feed: str) -> bool:
        """Whether any of the feed's files has year columns."""
        return any(feed == its_feed for its_feed, _ in self._year_copies)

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
        if fate in LISTED_FATES or self.has_copies(feed) or feed in self._summary_copies["feed"]:
            self.note_values(feed, rows, fate, reason, field, raw_value)
        else:
            self._unlisted[feed, fate] += rows.height

    def take_out(self, feed: str, table: pl.DataFrame, where: Mask, fate: Fate, *why: Any) -> pl.DataFrame:
        """The table without these rows, which are set aside. `why` is the rest of what `set_aside` takes."""
        where = where.fill_null(False)
        self.set_aside(feed, table.filter(where), fate, *why)
        return table.filter(~where)

    def blank(
        self, feed: str, table: pl.DataFrame, where: Mask, reason: str, field: str, raw_value: pl.Expr | None = None
    ) -> pl.DataFrame:
        """The table without these values of one field, which are listed."""
        where, raw_value = where.fill_null(False), pl.col(field) if raw_value is None else raw_value
        self.note_values(feed, table.filter(where), "set_missing", reason, field, raw_value)
        return table.with_columns(pl.when(~where).then(field))

    def note_values(
        self,
        feed: str,
        rows: pl.DataFrame,
        outcome: Literal[Fate, "set_missing", "repaired"],
        reason: str | pl.Expr,
        field: str | None,
        raw_value: pl.Expr | None = None,
    ) -> None:
        """Lists rows with what became of them, or of one of their values."""
        if rows.height:
            reason = pl.lit(reason) if isinstance(reason, str) else reason
            named = {"feed": pl.lit(feed), "outcome": pl.lit(outcome), "field": pl.lit(field)}
            listed = rows.select(*ROW, **named, raw_value=raw_value, reason=reason)
            self._fates.append(listed[REJECTED_SCHEMA.names()].cast(REJECTED_SCHEMA))

    def accounts(self) -> dict[str, FeedAccount]:
        aside = self._unlisted + Counter(self._with_copies().filter(_IS_FATE, "is_last")["feed", "outcome"].iter_rows())
        accounts = {}
        for feed, read in self._read.items():
            fates = {fate: aside[feed, fate] for fate in get_args(Fate)}
            accounts[feed] = FeedAccount(read=read, used=read - sum(fates.values()), **fates)
        return accounts

    def listed(self) -> pl.DataFrame:
        """The content of `rejected.parquet`. What a row's copies have in common is listed once."""
        is_lost = pl.col("outcome").is_in(LISTED_FATES) & (pl.col("is_last") | pl.col("copies").is_not_null())
        names = REJECTED_SCHEMA.names()
        table = self._with_copies().filter(is_lost | ~_IS_FATE)
        is_copied = pl.coalesce("copies", "years").is_not_null()
        return pl.concat([table.filter(~is_copied), table.filter(is_copied).unique(names)]).select(names).sort(names)

    def _with_copies(self) -> pl.DataFrame:
        """The fates, with their rows' `years` or `copies`, and whether each `is_last` of its row's."""
        files = [(*key, copies) for key, copies in self._year_copies.items()]
        years = pl.DataFrame(files, {"feed": pl.String, SOURCE_FILE: pl.String, "years": pl.Int64}, orient="row")
        fates = pl.concat(self._fates).join(years, ["feed", SOURCE_FILE], "left", maintain_order="left")
        fates = fates.join(self._summary_copies, _KEY, "left", maintain_order="left")
        copies = pl.coalesce("copies", "years")
        copied = fates.filter(copies.is_not_null()).with_columns(is_last=_IS_FATE.cum_sum().over(_KEY) % copies == 0)
        return pl.concat([fates.filter(copies.is_null()).with_columns(is_last=True), copied])


def content_of(table: pl.DataFrame) -> list[str]:
    """The columns but those that say where a row came from."""
    return [name for name in table.columns if name not in ROW]
