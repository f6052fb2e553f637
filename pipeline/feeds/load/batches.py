"""Gathers the tables that share a layout, so that a thousand daily files are converted as one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.load import fars
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.mapping import Binding, Mapping, find_column
from roadrisk.pipeline.feeds.values.cells import as_text
from roadrisk.schemas.lexicon import lexicon

# Working columns. The space keeps them apart from any field.
NOT_DATA = "not data"
NOT_DRIVER = "not driver"
NAME_YEAR = "name year"

TOTAL_LABEL = lexicon("files")["total_label"]


@dataclass(frozen=True)
class Piece:
    """One table, ready to be converted."""

    table: RawTable
    mapping: Mapping
    year: int | None
    layer: str = ""
    """Tells apart the road layers that one source holds."""
    is_item: bool = False
    """The table holds the rows of one HPMS item."""

    def with_cells(self, cells: pl.DataFrame) -> "Piece":
        return replace(self, table=replace(self.table, cells=cells))

    def with_bindings(self, bindings: Iterable[Binding]) -> "Piece":
        return replace(self, mapping=replace(self.mapping, bindings=tuple(bindings)))


@dataclass(frozen=True)
class Batch:
    mapping: Mapping
    """The first table's; the others differ at most in how they spell a column."""
    cells: pl.DataFrame
    """A `bound_column` for each binding with a column, one for each input's label, and the working columns."""
    delimiter: str | None
    layer: str


def bound_column(position: int) -> str:
    return f"binding {position}"


def gather(pieces: list[Piece]) -> list[Batch]:
    groups: dict[tuple[object, ...], list[tuple[Piece, pl.DataFrame]]] = {}
    for piece in pieces:
        cells = _cells(piece)
        bindings = tuple(replace(item, column=name_key(item.column or "")) for item in piece.mapping.bindings)
        key = (piece.layer, piece.mapping.format, piece.table.delimiter, bindings, tuple(map(str, cells.dtypes)))
        groups.setdefault(key, []).append((piece, cells))
    return [
        Batch(first.mapping, pl.concat([cells for _, cells in group], rechunk=True), first.table.delimiter, first.layer)
        for group in groups.values()
        for first in [group[0][0]]
    ]


def _cells(piece: Piece) -> pl.DataFrame:
    table = piece.table
    columns = {bound_column(at): item.column for at, item in enumerate(piece.mapping.bindings) if item.column}
    for expression in piece.mapping.expressions:
        columns |= {item.label: str(find_column(table.header, item.column)) for item in expression.inputs}
    return table.origins().with_columns(
        *(table.cells[column].alias(name) for name, column in columns.items()),
        pl.lit(piece.year, pl.Int32).alias(NAME_YEAR),
        (~fars.is_driver(table) if piece.mapping.format == "fars" else pl.lit(False)).alias(NOT_DRIVER),
        _looks_like_no_data(table).alias(NOT_DATA),
    )


def _looks_like_no_data(table: RawTable) -> pl.Series:
    """Totals, footnotes, repeated headers and a row of units. They are left out only if they are no data either."""
    first, *others = table.cells.get_columns()
    if first.dtype != pl.String:
        first = as_text(first.clear(len(first)))
    alone = pl.all_horizontal(pl.lit(True), *(column.is_null() for column in others))
    repeated = first.str.strip_chars(" \ufeff") == table.header[0]
    footnote = alone & first.str.contains(r"^\s*#|[^\W\d]{2}.*\s+\S")
    no_data = pl.select((first.str.contains(TOTAL_LABEL) | repeated | footnote).fill_null(False)).to_series()
    return no_data.scatter(0, True) if _starts_with_units(table) else no_data


def _starts_with_units(table: RawTable) -> bool:
    """A row of data has a digit somewhere."""
    if table.cells.height < 2 or set(table.cells.dtypes) != {pl.String}:
        return False
    first, *others = (any(letter.isdigit() for cell in row for letter in cell or "") for row in table.cells[:4].rows())
    return not first and any(others)
