"""Excel and OpenDocument workbooks."""

import io
import logging
import zipfile

import polars as pl

from roadrisk.pipeline.feeds.files.raw import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Request,
    distinct_names,
    find_header,
    row_numbers,
    unreadable,
)
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings.feeds import suggestion


def read_workbook(content: bytes, name: str, request: Request) -> list[RawTable]:
    """One table for each visible sheet, or for the one that the configuration names."""
    import fastexcel

    logging.getLogger("fastexcel").setLevel(logging.ERROR)
    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                request.check_unpacked(sum(member.file_size for member in archive.infolist()), name)
        workbook = fastexcel.read_excel(content)
        titles = chosen_parts(workbook.sheet_names, request.source.sheet, name, "sheet")
        sheets = [workbook.load_sheet(title, header_row=None, skip_rows=0, dtypes="string") for title in titles]
        has_several = len(workbook.sheet_names if request.source.sheet else sheets) > 1
        return [
            _table(sheet.to_polars(), f"{name}/{sheet.name}" if has_several else name, request)
            for sheet in sheets
            if request.source.sheet or sheet.visible == "visible"
        ]
    except (fastexcel.FastExcelError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise unreadable(name, "a workbook", error) from None


def chosen_parts(titles: list[str], wanted: str | None, name: str, setting: str) -> list[str]:
    """A file's sheets or layers: all, or the one asked for."""
    chosen = [title for title in titles if wanted is None or title.strip().casefold() == wanted.strip().casefold()]
    if wanted is not None and not chosen:
        raise DropRefusedError(
            f"{name} has no {setting} `{wanted}`.",
            f"Correct `{setting}` in the configuration. {suggestion(wanted, titles)}",
        )
    return chosen


def _table(grid: pl.DataFrame, name: str, request: Request) -> RawTable:
    if grid.is_empty():
        return RawTable(name)
    filled = grid.select(pl.any_horizontal(pl.all().str.strip_chars() != "").fill_null(False)).to_series()
    rows = row_numbers(grid.height).filter(filled)
    grid = grid.filter(filled)
    if grid.is_empty():
        return RawTable(name)
    grid = grid[:, next(index for index, column in enumerate(grid) if column.count()) :]
    if names := request.source.column_names:
        header = distinct_names([*names, *[None] * (grid.width - len(names))][: grid.width])
        above = int(request.matches(grid.row(0)) >= 2)
    else:
        above = find_header(grid.head(HEADER_SEARCH_ROWS).rows(), request) + 1
        header = distinct_names(grid.row(above - 1))
    cells = pl.DataFrame({header[index]: grid.to_series(index) for index in request.positions(header, name)})
    return RawTable(name, header, cells[above:], rows[above:])
