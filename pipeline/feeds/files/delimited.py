"""Delimited text. Lines by the book go to Polars; only the others are split in Python."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.feeds.files.raw import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Request,
    distinct_names,
    find_header,
    row_numbers,
)
from roadrisk.pipeline.feeds.files.text import to_utf8
from roadrisk.schemas.errors import DropRefusedError

DELIMITERS = (",", ";", "\t", "|")
BLOCK_BYTES = 16_000_000
# A quoted cell that runs over more lines than this is taken for a stray quote.
MAX_CELL_LINES = 200


class _Splitter:
    """Splits the lines that a strict CSV parser would refuse or misread."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        mark = f"\\x{ord(delimiter):02x}"
        pad = "" if delimiter == " " else " *"
        end = rf"{pad}(?={mark}|\Z)"
        self._quoted = re.compile(rf'{pad}"((?:[^"]|"")*+)"{end}')
        self._quoted_loosely = re.compile(rf'{pad}"(.*?)"{end}')
        self._quoted_to_last = re.compile(rf'{pad}"(.*)"{end}')
        self._left_open = re.compile(
            rf'(?:(?:{pad}"(?:[^"]|"")*+"{pad}|(?!{pad}")[^{mark}]*+){mark})*+{pad}"(?:[^"]|"")*+\Z'
        )
        cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}]*)'
        self.strict_pattern = rf"^{cell}(?:{mark}{cell})*$"
        """A whole line by the book, in a syntax that Polars shares."""

    def split(self, line: str, width: int | None = None) -> list[str]:
        """The cells. Where quotes allow several readings, the first that gives `width` cells is taken."""
        if '"' not in line:
            return line.split(self.delimiter)
        by_the_book = self._split(line, (self._quoted,))
        if width in (None, len(by_the_book)):
            return by_the_book
        readings = (
            self._split(line, (self._quoted, self._quoted_loosely)),
            [cell.strip().strip('"') for cell in line.split(self.delimiter)],
            self._split(line, (self._quoted, self._quoted_to_last)),
        )
        return next((cells for cells in readings if len(cells) == width), by_the_book)

    def record(self, line_at: Callable[[int], str | None], width: int | None) -> tuple[list[str], int]:
        """The cells of the record that starts at `line_at(0)`, and how many lines it takes.

        A quote left open continues on the next line only if that does not swallow a whole row.
        """
        text = line_at(0) or ""
        alone = self.split(text, width)
        for count in range(1, MAX_CELL_LINES):
            if not self._left_open.match(text):
                cells = self._split(text, (self._quoted,))
                closed = count > 1 and width in (None, len(cells)) and any("\n" in cell for cell in cells)
                return (cells, count) if closed else (alone, 1)
            following = line_at(count)
            if following is None or len(alone) == width == len(self.split(following, width)):
                break
            text = f"{text}\n{following}"
        return alone, 1

    def _split(self, line: str, patterns: tuple[re.Pattern[str], ...]) -> list[str]:
        cells = []
        position = 0
        while position <= len(line):
            quoted = next(filter(None, (pattern.match(line, position) for pattern in patterns)), None)
            if quoted:
                cells.append(quoted[1].replace('""', '"'))
                position = quoted.end() + 1
                continue
            end = line.find(self.delimiter, position)
            end = len(line) if end < 0 else end
            cell = line[position:end].partition("\n")[0]
            cells.append(cell.strip().strip('"') if cell.count('"') == 1 else cell)
            position = end + 1
        return cells


@dataclass(frozen=True)
class _Layout:
    splitter: _Splitter
    header: tuple[str, ...]
    lines_above: int
    """Titles and the header."""
    evidence: tuple[int, int, int]
    """For this delimiter: the wanted names found, the rows as wide as the header, and that width."""


def read_delimited(content: bytes, name: str, request: Request) -> RawTable:
    content = to_utf8(content, name, request.source.encoding)
    if b"\0" in content:
        raise DropRefusedError(
            f"{name} is not a text table: line {content.count(10, 0, content.index(0)) + 1:,} holds zero bytes.",
            "It may be damaged, or in another format than its extension says. Export it again, "
            'or if it is UTF-16 with no byte-order mark, set encoding = "utf-16-le".',
        )
    layout = _find_layout(_head(content, name, request), request)
    if layout is None:
        return RawTable(name, (), pl.DataFrame(), row_numbers(0))
    positions = request.positions(layout.header, name)
    parser = _Parser(layout, positions, cut_short_line=None if content.endswith(b"\n") else content.count(10) + 1)
    table = pl.concat([parser.parse(*block) for block in _blocks(content, name, request)])
    columns = [str(position) for position in positions]
    cells = pl.DataFrame({layout.header[int(column)]: table[column] for column in columns})
    return RawTable(name, layout.header, cells, table["row"], table["fault"], layout.splitter.delimiter)


def _too_long(name: str, line: int, request: Request) -> DropRefusedError:
    return DropRefusedError(
        f"Line {line:,} of {name} is longer than the limit of {request.limits.max_row_kb:,g} kB.",
        "Check that the file is a table with one row a line, or raise `max_row_kb` under [limits].",
    )


def _head(content: bytes, name: str, request: Request) -> list[str]:
    """The first lines, as far as it takes to have enough that are not blank."""
    lines: list[str] = []
    filled = 0
    for match in re.finditer(rb"([^\n]*)(?:\n|\Z)", content):
        if match.end() - match.start() > request.limits.max_row_kb * 1000:
            raise _too_long(name, len(lines) + 1, request)
        lines.append(match[1].decode())
        filled += bool(lines[-1].strip())
        if filled == HEADER_SEARCH_ROWS:
            break
    return lines


def _find_layout(lines: list[str], request: Request) -> _Layout | None:
    if not any(line.strip() for line in lines):
        return None
    declared = re.fullmatch(r'"?sep=([,;\t|])"?', lines[0].strip(" "), re.IGNORECASE)
    given = request.source.delimiter or (declared[1] if declared else None)
    if declared:
        lines = ["", *lines[1:]]
    marks = [given] if given else [mark for mark in DELIMITERS if any(mark in line for line in lines)] or [","]
    layouts = [_layout_with(_Splitter(mark), lines, request) for mark in marks]
    return max(filter(None, layouts), key=lambda layout: layout.evidence, default=None)


def _layout_with(splitter: _Splitter, lines: list[str], request: Request) -> _Layout | None:
    starts = [index for index, line in enumerate(lines) if line.strip()]
    if not starts:
        return None
    records = [splitter.record(_lines_from(lines, start), None) for start in starts]
    widths = Counter(len(cells) for cells, _ in records)
    if names := request.source.column_names:
        named_already = request.matches(records[0][0]) >= 2
        above = starts[0] + 1 if named_already else int(not lines[0])
        width = max(widths, key=lambda width: (widths[width], width))
        # Columns past the named ones are not wanted; too few columns show up as short rows.
        header = distinct_names([*names, *[None] * (width - len(names))])
        return _Layout(splitter, header, above, (widths[len(names)], widths[width] * (width > 1), width))
    index = find_header([cells for cells, _ in records], request)
    cells, line_count = records[index]
    evidence = (request.matches(cells), widths[len(cells)] * (len(cells) > 1), len(cells))
    return _Layout(splitter, distinct_names(cells), starts[index] + line_count, evidence)


def _blocks(content: bytes, name: str, request: Request) -> Iterator[tuple[pl.DataFrame, pl.Series]]:
    """Numbered lines a block at a time, and the same lines followed by a few of the next block's."""
    start, first_line = 0, 1
    while start < len(content):
        end = content.find(b"\n", start + BLOCK_BYTES) + 1 or len(content)
        ahead = end
        for _ in range(MAX_CELL_LINES):
            ahead = content.find(b"\n", ahead) + 1 or len(content)
        lines = pl.Series("line", [content[start:ahead].decode().removesuffix("\n")]).str.split("\n")[0].alias("line")
        too_long = (lines.str.len_bytes() > request.limits.max_row_kb * 1000).arg_true()
        if len(too_long):
            raise _too_long(name, first_line + too_long[0], request)
        count = content.count(10, start, end - 1) + 1
        yield pl.DataFrame({"row": row_numbers(count, first_line), "line": lines.head(count)}), lines
        start, first_line = end, first_line + count


class _Parser:
    """Turns blocks of lines into `row`, `fault` and a column for each position."""

    def __init__(self, layout: _Layout, positions: list[int], cut_short_line: int | None) -> None:
        self._splitter = layout.splitter
        self._width = len(layout.header)
        self._positions = positions
        self._cut_short_line = cut_short_line
        self._lines_taken = layout.lines_above
        self._schema = pl.Schema({"row": pl.Int64, "fault": pl.String, **{str(at): pl.String for at in positions}})

    def parse(self, block: pl.DataFrame, lines: pl.Series) -> pl.DataFrame:
        first_line = block["row"][0]
        mark = self._splitter.delimiter
        filled = pl.col("line").str.contains(f'[^\\s"\\x{ord(mark):02x}]')
        block = block.filter(pl.col("row") > self._lines_taken, filled)
        unquoted = block["line"]
        strict = pl.lit(True)
        if unquoted.str.contains('"', literal=True).any():
            strict = pl.col("line").str.contains(self._splitter.strict_pattern)
            unquoted = unquoted.str.replace_all('"[^"]*"', "")
        block = block.with_columns(plain=strict & (unquoted.str.count_matches(mark, literal=True) == self._width - 1))
        odd, continued = self._parse_odd(block.filter(~pl.col("plain"))["row"], lines, first_line)
        plain = self._parse_plain(block.filter("plain", ~pl.col("row").is_in(continued)))
        return pl.concat([plain, odd]).sort("row") if odd.height else plain

    def _parse_plain(self, block: pl.DataFrame) -> pl.DataFrame:
        if block.is_empty():
            return pl.DataFrame(schema=self._schema)
        names = self._splitter.delimiter.join(f'"{position}"' for position in range(self._width))
        text = f"{names}\n{block['line'].str.join(chr(10)).item()}\n".encode()
        columns = [str(position) for position in self._positions]
        cells = pl.read_csv(text, separator=self._splitter.delimiter, columns=columns, infer_schema=False)
        return cells.select(block["row"], pl.lit(None, pl.String).alias("fault"), *columns)

    def _parse_odd(self, rows: pl.Series, lines: pl.Series, first_line: int) -> tuple[pl.DataFrame, list[int]]:
        """The records that start at these lines, and the later lines that they took up."""
        texts = lines.to_list() if len(rows) else []
        records = []
        continued: list[int] = []
        for row in rows:
            if row <= self._lines_taken:
                continue
            cells, count = self._splitter.record(_lines_from(texts, row - first_line), self._width)
            continued.extend(range(row + 1, row + count))
            self._lines_taken = row + count - 1
            values = [cells[at] or None if at < len(cells) else None for at in self._positions]
            records.append([row, self._fault(cells, row), *values])
        return pl.DataFrame(records, self._schema, orient="row"), continued

    def _fault(self, cells: list[str], row: int) -> str | None:
        """Short rows are sound: some programs leave out the empty cells at a row's end."""
        if any(cell.strip() for cell in cells[self._width :]):
            return "the row has more cells than the header, so its values may have shifted"
        if row == self._cut_short_line and len(cells) < self._width:
            return "the file ends in the middle of this row"
        return None


def _lines_from(lines: list[str], start: int) -> Callable[[int], str | None]:
    return lambda offset: lines[start + offset] if start + offset < len(lines) else None
