"""Sets each unread column beside the rows that are in use."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.quality import comparisons
from roadrisk.pipeline.feeds.quality.comparisons import Comparison
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned, each_distinct
from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key

ROW = [SOURCE_FILE, SOURCE_ROW]
_CELL = "unread cell"


@dataclass(frozen=True)
class UnreadColumn:
    """An unread column beside the rows that are in use."""

    name: str
    feed: str
    rows: pl.DataFrame
    fields: frozenset[str]
    """Those for which any table of the feed has a value."""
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


def unread_columns(feed: str, tables: list[pl.DataFrame], as_of: date, intake: Intake) -> Iterator[UnreadColumn]:
    fields = frozenset(name for table in tables for name in table.columns if table[name].count())
    by_name: dict[str, list[pl.DataFrame]] = {}
    for (its_feed, file, name), cells in intake.unread_cells.items():
        if its_feed == feed and name not in intake.columns_read[file]:
            by_name.setdefault(name, []).append(cells.rename({"cell": _CELL}))
    for name, by_file in by_name.items():
        cells = pl.concat(by_file)
        joined = [table.join(cells, on=ROW, maintain_order="left") for table in tables if _shares_a_file(table, cells)]
        if not joined:
            continue
        rows = pl.concat(joined, how="diagonal_relaxed")
        if len(joined) > 1 or intake.ledger.has_copies(feed):
            # Of a row's copies, one for each layer or year column, the newest.
            rows = (rows.sort("year", maintain_order=True) if "year" in rows else rows).unique(ROW, keep="last")
        if rows[_CELL].count():
            yield UnreadColumn(name, feed, rows, fields, as_of, intake)


def _shares_a_file(table: pl.DataFrame, cells: pl.DataFrame) -> bool:
    return table[SOURCE_FILE].is_in(cells[SOURCE_FILE].unique().implode()).any()
