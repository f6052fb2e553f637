"""A look at every table of a drop: its header and an even sample of its rows."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl
import shapely
from numpy.typing import NDArray
from pyproj import Geod

from roadrisk.pipeline.feeds.discover import YEAR_IN_NAME, format_of
from roadrisk.pipeline.feeds.files.projection import geometry_in_degrees
from roadrisk.pipeline.feeds.files.raw import GEOMETRY, RawTable, Request
from roadrisk.pipeline.feeds.files.tables import read_tables
from roadrisk.pipeline.feeds.names import id_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, NO_VALUE_WORDS, cleaned, has_few_values
from roadrisk.pipeline.feeds.values.dates import read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.numbers import readings
from roadrisk.schemas.errors import DropRefusedError

_MOST_ROWS = 60_000
_MOST_CODES = 40
MOST_WORDS = 2000
_SKETCH_SIZE = 400
_RUN_ROWS = 20
_DATES_TRIED = 400
_CLOCKS_TRIED = 2000
_SHAPE = re.compile(r"(?:MULTI)?(POINT|LINESTRING|POLYGON)[ ZM]*\(")


@dataclass
class Sample:
    file: str
    part: dict[str, str]
    """The `member`, `sheet` or `layer` that picks this table out of its file."""
    cells: pl.DataFrame
    codes: dict[str, dict[str, int]]
    """For each column with few distinct values, all of them with their counts in the whole table."""
    sketches: dict[str, frozenset[int]] = field(default_factory=dict)
    """For each column, the smallest hashes of the whole table's values. They show what two columns share."""
    _texts: dict[str, pl.Series] = field(default_factory=dict)
    _numbers: dict[str, pl.Series] = field(default_factory=dict)
    _tallies: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return "/".join([self.file, *self.part.values()])

    @property
    def header(self) -> tuple[str, ...]:
        return tuple(self.cells.columns)

    def is_called(self, words: re.Pattern[str]) -> bool:
        return bool(words.search(self.name.lower()))

    @cached_property
    def prefix(self) -> str:
        """What nearly all the names start with, such as `a_`, which says nothing of any one of them."""
        starts = Counter(start[0] for column in self.header if (start := re.match(r"[^\W_]+[_.]", column)))
        return next((start for start, count in starts.items() if count >= max(5, 0.8 * len(self.header))), "")

    @cached_property
    def lacks_header(self) -> bool:
        """Its names are numbers and dates, or turn up again in their own columns. A year may name a column."""
        names = {column: re.sub(r" \(\d+\)$", "", column) for column in self.cells.columns}
        names = {column: name for column, name in names.items() if not re.fullmatch(r"column \d+", name)}
        values = sum(
            bool(re.fullmatch(r"[-+]?\d[-\d.,:/+ T]*", name) and not YEAR_IN_NAME.fullmatch(name))
            or self.codes.get(column, {}).get(name, 0) > 0.05 * self.cells.height + 1
            for column, name in names.items()
        )
        return values >= max(2, 0.4 * len(names))

    def drawn_as(self, kind: Literal["POINT", "LINESTRING", "POLYGON"]) -> str | None:
        """The column of such shapes: a GIS layer's own, or one of well-known text."""
        return next((column for column, kinds in self._kinds.items() if kinds.count(kind) > len(kinds) / 2), None)

    @cached_property
    def _kinds(self) -> dict[str, list[str]]:
        """The first word of some cells of each column, as well-known text has it."""
        kinds = {}
        for cells in self.cells:
            first = cells.drop_nulls().head(_RUN_ROWS).to_list()
            if cells.name == GEOMETRY and cells.dtype == pl.Binary:
                first = list(shapely.to_wkt(shapely.from_wkb(first)))
            kinds[cells.name] = [word[1] if (word := _SHAPE.match(str(cell))) else "" for cell in first]
        return kinds

    @cached_property
    def lines(self) -> NDArray[np.object_] | None:
        """For each row, in degrees. None if it has no lines, or their coordinate system is not known."""
        column = self.drawn_as("LINESTRING")
        try:
            return shapely.from_wkb(geometry_in_degrees(self.cells[column], None, "").to_list()) if column else None
        except DropRefusedError:
            return None

    def line_metres(self) -> pl.Series:
        earth = Geod(ellps="WGS84")
        lines = () if self.lines is None else self.lines
        return pl.Series([None if line is None else earth.geometry_length(line) for line in lines], dtype=pl.Float64)

    def text(self, column: str) -> pl.Series:
        if column not in self._texts:
            self._texts[column] = cleaned(self.cells[column], MISSING_SPELLINGS | NO_VALUE_WORDS)
        return self._texts[column]

    def tally(self, column: str) -> dict[str, int]:
        """The column's values with their rows; nothing if they are too many to come from a list."""
        if column not in self._tallies:
            counts = self.text(column).drop_nulls().alias("code").value_counts()
            self._tallies[column] = dict(counts.sort("code").rows()) if counts.height <= MOST_WORDS else {}
        return self._tallies[column]

    def share_within(self, column: str, other: "Sample", its_column: str) -> float:
        """The share of the column's distinct values that the other column has too."""
        own, theirs = self.sketches.get(column), other.sketches.get(its_column)
        if not own or not theirs:
            return 0
        comparable = [each for each in own if each <= max(theirs) or len(theirs) < _SKETCH_SIZE]
        return len(theirs.intersection(comparable)) / max(len(comparable), 1)

    def numbers(self, column: str) -> pl.Series:
        """With the decimal mark that reads more of the cells; null where a cell is no number."""
        if column not in self._numbers:
            both = readings(self.text(column).str.replace(r"(?i)^\$ ?| ?(mph|km/h|ft|m|%|years?)$", ""))
            marks = ["comma", "point"] if both["comma"].count() > both["point"].count() else ["point", "comma"]
            self._numbers[column] = both.select(pl.coalesce(marks)).to_series().alias(column)
        return self._numbers[column]

    def dates(self, column: str, *, every_row: bool = False) -> pl.DataFrame:
        """`date`, `precision` and `undecided`, for some of the column's distinct cells or for every row."""
        cells = self.text(column)
        if not every_row:
            cells = cells.drop_nulls().unique(maintain_order=True)
            cells = cells.gather_every(len(cells) // _DATES_TRIED + 1)
        files = pl.repeat(self.file, len(cells), eager=True).alias("file")
        return read_dates(split_stamps(cells)["day"], files, None)

    def clocks(self, column: str) -> pl.Series:
        """Seconds since midnight, for some of the column's distinct cells."""
        cells = self.text(column).drop_nulls().unique(maintain_order=True).head(_CLOCKS_TRIED)
        return read_clocks(split_stamps(cells)["clock"].fill_null(cells))

    def where(self, kept: pl.Series) -> "Sample":
        return Sample(self.file, self.part, self.cells.filter(kept), self.codes, self.sketches)


def sample_file(folder: Path, name: str) -> list[Sample]:
    tables = [table for table in read_tables(folder / name, name, Request()) if table.cells.height]
    return [replace(sample_of(name, table), sketches=_sketches(table.cells)) for table in tables]


def pooled(samples: list[Sample], most_rows: int = _MOST_ROWS) -> Sample:
    """Many files as one sample, under the last one's name."""
    if len(samples) == 1:
        return samples[0]
    step = -(-sum(sample.cells.height for sample in samples) // most_rows)
    cells = pl.concat([_thinned(sample.cells, step) for sample in samples], how="diagonal_relaxed")
    codes: dict[str, Counter[str]] = defaultdict(Counter)
    sketches: dict[str, frozenset[int]] = {}
    for sample in samples:
        for column, counts in sample.codes.items():
            codes[column].update(counts)
        for column, sketch in sample.sketches.items():
            sketches[column] = frozenset(sorted(sketch.union(sketches.get(column, ())))[:_SKETCH_SIZE])
    few = {column: dict(counts) for column, counts in codes.items() if len(counts) <= _MOST_CODES}
    return Sample(samples[-1].file, samples[-1].part, cells, few, sketches)


def _thinned(cells: pl.DataFrame, step: int) -> pl.DataFrame:
    """In runs, so that the rows of one crash or one segment stay together."""
    return cells.filter(pl.int_range(pl.len()) // _RUN_ROWS % step == 0)


def _sketches(cells: pl.DataFrame) -> dict[str, frozenset[int]]:
    plain = (column for column in cells if column.dtype == pl.String or column.dtype.is_numeric())
    keys = (cleaned(column.unique(), MISSING_SPELLINGS).drop_nulls() for column in plain)
    return {
        key.name: frozenset(pl.select(id_key(pl.lit(key)).hash().bottom_k(_SKETCH_SIZE)).to_series()) for key in keys
    }


def sample_of(file: str, table: RawTable) -> Sample:
    cells = _thinned(table.cells, -(-table.cells.height // _MOST_ROWS))
    codes = {}
    for column in cells.columns:
        if column != GEOMETRY and not cells[column].dtype.is_nested() and has_few_values(cells[column], _MOST_CODES):
            counts = table.cells[column].alias("code").value_counts(name="rows")
            counts = counts.with_columns(cleaned(counts["code"], MISSING_SPELLINGS)).drop_nulls()
            codes[column] = dict(sorted(counts.group_by("code").sum().head(2 * _MOST_CODES).iter_rows()))
    return Sample(file, _part(file, table.name.removeprefix(file).removeprefix("/")), cells, codes)


def _part(file: str, inside: str) -> dict[str, str]:
    part = {}
    if inside and format_of(file) == "zip":
        member, _, rest = inside.rpartition("/")
        part["member"], inside = (inside, "") if format_of(rest) or not member else (member, rest)
    if inside:
        part["layer" if format_of(part.get("member", file)) == "dataset" else "sheet"] = inside
    return part
