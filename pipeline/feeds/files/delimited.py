"""Reads a delimited file into a table of text, with each row's line number.

Polars parses the lines that are each one whole row. It neither numbers lines nor tells of ragged rows, and a stray
quote makes it swallow rows, so the other lines go to the standard library's parser, one record at a time.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import polars as pl

from roadrisk.pipeline.feeds.files.raw import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Request,
    distinct_names,
    find_header,
    to_utf8,
)
from roadrisk.schemas.errors import DropRefusedError

DELIMITERS = (",", ";", "\t", "|")
BLOCK_BYTES = 8_000_000
# A quoted cell that runs over more lines than this is taken for a stray quote.
MAX_CELL_LINES = 200

# A road's geometry is longer than the default allows. `max_row_kb` is the limit.
csv.field_size_limit(2**31 - 1)


class _Record(NamedTuple):
    cells: list[str]
    lines: int = 1
    fault: str | None = None


@dataclass(frozen=True)
class _File:
    content: bytes
    name: str
    request: Request
    delimiter: str = ","

    def lines_from(self, offset: int) -> Iterator[str]:
        stream, limit_kb = io.BytesIO(self.content), self.request.limits.max_row_kb
        stream.seek(offset)
        for line in stream:
            if len(line) > limit_kb * 1000:
                raise DropRefusedError(
                    f"Line {self.content.count(10, 0, stream.tell() - 1) + 1:,} of {self.name} is longer than the "
                    f"limit of {limit_kb:,g} kB.",
                    "Check that the file is a table with one row a line, or raise `max_row_kb` under [limits].",
                )
            yield line.decode()

    def record_at(self, offset: int, width: int | None = None) -> _Record:
        """The record that starts at this byte. A quote left open runs on only if that swallows no whole row."""
        record = self._split(islice(self.lines_from(offset), MAX_CELL_LINES))
        if record.lines == 1 and record.cells:
            return record
        first, *later = (line.rstrip("\n") for line in islice(self.lines_from(offset), record.lines))
        # Spaces around quotes do no harm, and a quote without its pair is passed over.
        loose = first.split(self.delimiter) if first.count('"') % 2 else self._split([first], strict=False).cells
        alone = [cell.strip(' "') for cell in loose]
        whole_rows = sum(len(cells) == width for cells in (alone, *(self._split([line]).cells for line in later)))
        if record.cells and whole_rows < 2:
            return record
        return _Record(
            alone, 1, None if len(alone) == width else "its quotes do not pair up, so its cells are in doubt"
        )

    def _split(self, lines: Iterable[str], strict: bool = True) -> _Record:
        """The first record of these lines; it has no cells if its quotes are wrong."""
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ", strict=strict)
        try:
            return _Record(next(reader), reader.line_num)
        except csv.Error:
            return _Record([])


class _Layout(NamedTuple):
    file: _File
    header: tuple[str, ...]
    lines_above: int
    """Titles and the header."""
    evidence: tuple[int, int, int]
    """For this delimiter: the wanted names found, the rows as wide as the header, and that width."""


def read_delimited(content: bytes, name: str, request: Request) -> RawTable:
    """The delimiter and the header are found, unless the request gives them. Blank rows are left out."""
    content = to_utf8(content, name, request.source.encoding)
    if b"\0" in content:
        raise DropRefusedError(
            f"{name} is not a text table: line {content.count(10, 0, content.index(0)) + 1:,} holds zero bytes.",
            "It may be damaged, or in another format than its extension says. Export it again, "
            'or if it is UTF-16 with no byte-order mark, set encoding = "utf-16-le".',
        )
    layout = _find_layout(_File(content, name, request))
    if layout is None:
        return RawTable(name)
    positions = request.positions(layout.header, name)
    table = pl.concat(_rows(layout, positions))
    cells = pl.DataFrame({layout.header[position]: table[str(position)] for position in positions})
    return RawTable(name, layout.header, cells, table["row"], table["fault"], layout.file.delimiter)


def _find_layout(file: _File) -> _Layout | None:
    # Excel's line that names the delimiter.
    declared = re.match(rb'(?im) *"?sep=([,;\t|])"? *$', file.content)
    filled = re.compile(rb"(?m)^[^\S\n]*\S").finditer(file.content, declared.end() if declared else 0)
    starts = [line.start() for line in islice(filled, HEADER_SEARCH_ROWS)]
    if not starts:
        return None
    given = file.request.source.delimiter or (declared[1].decode() if declared else None)
    head = "".join(next(file.lines_from(start)) for start in starts)
    marks = [given] if given else [mark for mark in DELIMITERS if mark in head] or [","]
    return max((_layout(replace(file, delimiter=mark), starts) for mark in marks), key=lambda layout: layout.evidence)


def _layout(file: _File, starts: list[int]) -> _Layout:
    request, records = file.request, [file.record_at(start) for start in starts]
    widths = Counter(len(record.cells) for record in records)
    if names := request.source.column_names:
        above = file.content.count(10, 0, starts[0]) + (request.matches(records[0].cells) >= 2)
        width = max(widths, key=lambda width: (widths[width], width))
        # Columns past the named ones are not wanted; too few columns show up as short rows.
        header = distinct_names([*names, *[None] * (width - len(names))])
        return _Layout(file, header, above, (widths[len(names)], widths[width] * (width > 1), width))
    index = find_header([record.cells for record in records], request)
    cells, lines, _ = records[index]
    evidence = (request.matches(cells), widths[len(cells)] * (len(cells) > 1), len(cells))
    return _Layout(file, distinct_names(cells), file.content.count(10, 0, starts[index]) + lines, evidence)


def _numbered_lines(content: bytes) -> Iterator[pl.DataFrame]:
    """Each `line` with its `row` and the `offset` of its first byte, a block at a time to save memory."""
    stream, row = io.BytesIO(content), 1
    while block := stream.read(BLOCK_BYTES) + stream.readline():
        lines = pl.Series([block.decode().removesuffix("\n")]).str.split("\n")[0]
        sizes = lines.str.len_bytes().cast(pl.Int64) + 1
        offsets = stream.tell() - len(block) + sizes.cum_sum() - sizes
        yield pl.select(line=lines, offset=offsets, row=pl.int_range(row, row + len(lines)))
        row += len(lines)


def _rows(layout: _Layout, positions: list[int]) -> Iterator[pl.DataFrame]:
    """`row`, `fault` and a column for each position."""
    file, width, lines_taken = layout.file, len(layout.header), layout.lines_above
    columns = [str(position) for position in positions]
    schema = pl.Schema({"row": pl.Int64} | dict.fromkeys(["fault", *columns], pl.String))
    header = file.delimiter.join(f'"{position}"' for position in range(width))
    is_filled = pl.col("line").str.contains(rf'[^\s"\x{ord(file.delimiter):02x}]')
    is_whole = _is_whole_row(file, width)
    for lines in _numbered_lines(file.content):
        lines = lines.filter(pl.col("row") > lines_taken, is_filled).with_columns(is_whole=is_whole)
        records = []
        continued: list[int] = []
        for row, offset in lines.filter(~pl.col("is_whole"))["row", "offset"].iter_rows():
            if row > lines_taken:
                record = file.record_at(offset, width)
                lines_taken = row + record.lines - 1
                continued += range(row + 1, lines_taken + 1)
                values = [record.cells[at] or None if at < len(record.cells) else None for at in positions]
                records.append([row, _fault(record, width, is_ended=file.content.find(10, offset) >= 0), *values])
        whole = lines.filter("is_whole", ~pl.col("row").is_in(continued))
        text = pl.concat([pl.Series([header]), whole["line"]]).str.join("\n").item().encode()
        table = pl.read_csv(text, separator=file.delimiter, columns=columns, infer_schema=False)
        table = table.select(whole["row"], pl.lit(None, pl.String).alias("fault"), *columns)
        yield pl.concat([table, pl.DataFrame(records, schema, orient="row")]).sort("row") if records else table


def _is_whole_row(file: _File, width: int) -> pl.Expr:
    """Whether a line has this many cells, with quotes only around whole cells."""
    line, mark = pl.col("line"), f"\\x{ord(file.delimiter):02x}"
    is_sound = line.str.len_bytes() < file.request.limits.max_row_kb * 1000
    if b'"' in file.content:
        cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}]*)'
        is_sound &= line.str.contains(rf"^{cell}(?:{mark}{cell})*$")
        line = line.str.replace_all('"[^"]*"', "")
    return is_sound & (line.str.count_matches(file.delimiter, literal=True) == width - 1)


def _fault(record: _Record, width: int, is_ended: bool) -> str | None:
    """Short rows are sound: some programs leave out the empty cells at a row's end."""
    if any(cell.strip() for cell in record.cells[width:]):
        return "the row has more cells than the header, so its values may have shifted"
    if not is_ended and len(record.cells) < width:
        return "the file ends in the middle of this row"
    return record.fault
