"""What every reader is asked for, what it returns, and the steps that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from roadrisk.pipeline.core.quoting import without_quoted_text
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings.feeds import LimitSettings, Source
from roadrisk.schemas.text import decode

GEOMETRY = "geometry"
FAULT = "row fault"
HEADER_SEARCH_ROWS = 60
BYTES_PER_MB = 1_000_000


@dataclass(frozen=True)
class Request:
    source: Source = field(default_factory=Source)
    limits: LimitSettings = field(default_factory=LimitSettings)
    wanted: frozenset[str] | None = None
    """The `name_key` of each column worth reading; None for all."""
    shapes_suffice: bool = False
    """A GIS layer is read even if it has none of those columns."""
    is_only_file: bool = False
    """Of its source, whose `crs` therefore cannot be meant for another file."""

    def matches(self, names: Sequence[str | None]) -> int:
        return len({name_key(name) for name in names if name} & (self.wanted or frozenset()))

    def positions(self, header: Sequence[str], name: str) -> list[int]:
        """The columns to read. The first is always among them, because it gives away totals and footnotes."""
        if len(header) > self.limits.max_columns:
            raise DropRefusedError(
                f"{name} has {len(header):,} columns; the limit is {self.limits.max_columns:,}.",
                "Export fewer columns, or raise `max_columns` under [limits].",
            )
        return [
            index
            for index, column in enumerate(header)
            if index == 0 or self.wanted is None or name_key(column) in self.wanted
        ]

    def check_unpacked(self, size_bytes: int, name: str) -> None:
        if size_bytes > self.limits.max_unpacked_mb * BYTES_PER_MB:
            raise DropRefusedError(
                f"{name} unpacks to more than the limit of {self.limits.max_unpacked_mb:,g} MB.",
                "Split it by year, or raise `max_unpacked_mb` under [limits].",
            )


@dataclass(frozen=True)
class RawTable:
    name: str
    """The file, and the member, sheet or layer where it has several."""
    header: tuple[str, ...] = ()
    """Every column's name, read or not."""
    cells: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The columns that were read: text, or the format's own types. Geometry is WKB in longitude and latitude."""
    rows: pl.Series = field(default_factory=lambda: row_numbers(0))
    """Each row's line in a text file, row in a sheet, or position in a layer, from 1."""
    faults: pl.Series | None = None
    """Why a row's cells cannot be trusted; null for a sound row."""
    delimiter: str | None = None
    """None where the format itself knows numbers, and so writes them with a point."""
    prj_overruled: bool = False

    def origins(self) -> pl.DataFrame:
        """Each row's file, its number and its `FAULT`."""
        faults = pl.lit(None, pl.String) if self.faults is None else self.faults
        return self.rows.to_frame(SOURCE_ROW).with_columns(pl.lit(self.name).alias(SOURCE_FILE), faults.alias(FAULT))

    def where(self, kept: pl.Series) -> "RawTable":
        faults = None if self.faults is None else self.faults.filter(kept)
        return replace(self, cells=self.cells.filter(kept), rows=self.rows.filter(kept), faults=faults)

    def with_added(self, columns: list[pl.Series]) -> "RawTable":
        return replace(self, header=(*self.header, *(each.name for each in columns)), cells=self.cells.hstack(columns))

    def column(self, *keys: str) -> pl.Series | None:
        """The first whose heading has one of these `name_key`s."""
        return next((cells for cells in self.cells if name_key(cells.name) in keys), None)


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> bytes:
    """The content in UTF-8 with no mark, and with every line ended by a bare line feed."""
    try:
        # Decoding makes two copies, which a large file in ASCII can do without.
        content = decode(content, encoding).encode() if encoding or not content.isascii() else content
    except UnicodeError as error:
        raise DropRefusedError(
            f"{name} cannot be read as text: {error}.",
            'Export it again as UTF-8, or give its code page in the configuration, such as encoding = "cp1251".',
        ) from None
    return content.removesuffix(b"\x1a").replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def find_header(rows: Sequence[Sequence[str | None]], request: Request) -> int:
    """Which of a table's first rows is its header: titles above it have fewer cells and none of the wanted names."""
    matches = [request.matches(row) for row in rows]
    if max(matches) >= 2:
        return matches.index(max(matches))
    filled = [sum(bool(cell and cell.strip()) for cell in row) for row in rows]
    usual = sorted(filled)[len(filled) * 3 // 4]
    return next(index for index, count in enumerate(filled) if count >= 0.75 * usual)


def distinct_names(cells: Sequence[str | None]) -> tuple[str, ...]:
    """A name for every column: the second `AADT` is `AADT (2)`, and a blank third one is `column 3`."""
    names: dict[str, str] = {}
    for position, cell in enumerate(cells, 1):
        name = plain = " ".join((cell or "").replace("\ufeff", "").split()) or f"column {position}"
        copy = 1
        while name.casefold() in names:
            copy += 1
            name = f"{plain} ({copy})"
        names[name.casefold()] = name
    return tuple(names.values())


def row_numbers(count: int, first: int = 1) -> pl.Series:
    return pl.int_range(first, first + count, dtype=pl.Int64, eager=True)


def unreadable(name: str, kind: str, detail: object) -> DropRefusedError:
    said = without_quoted_text(" ".join(str(detail).split()))[:200].rstrip(".")
    return DropRefusedError(
        f"{name} cannot be read as {kind}: {said}.",
        "It may be damaged, cut short or still being copied. Export or copy it again.",
    )
