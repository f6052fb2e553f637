"""Refuses an export that shows that it holds only the first of its rows."""

import re
from pathlib import Path

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.schemas.errors import DropRefusedError

_TRANSFER_LIMIT = re.compile(rb'"exceededTransferLimit"\s*:\s*"?true', re.IGNORECASE)
_MATCHED = re.compile(rb'"(?:numberMatched|totalFeatures)"\s*:\s*"?(\d{1,15})')
_ENVELOPE_BYTES = 8192
_PAGE = re.compile(r"(?i)(.*(?:page|part|offset|chunk|batch)[\W_]?)(\d+)(\D*)")
_SHEET_ROWS = {65_536: "an .xls sheet", 1_048_576: "an Excel sheet"}
_SOCRATA_PAGE = 1000
_POWER_BI_FOOTER = "exceeded the allowed volume"
_IN_PAGES = "Download the whole layer, or all its pages with names that end in page1, page2 and so on."


def refuse_flagged_download(content: bytes, path: Path, name: str) -> None:
    """ArcGIS flags every page of a layer but the last."""
    if _TRANSFER_LIMIT.search(content) and not _has_next_page(path):
        raise DropRefusedError(
            f"{name} is only part of its layer: the ArcGIS server stopped at its limit of records, and marked the "
            "download `exceededTransferLimit`.",
            _IN_PAGES,
        )


def refuse_missing_features(content: bytes, path: Path, name: str) -> None:
    """WFS and OGC API servers say on every page how many features matched, which the pages together must reach."""
    matched = _MATCHED.search(content[:_ENVELOPE_BYTES].partition(b'"features"')[0] + content[-_ENVELOPE_BYTES:])
    if matched is None or _has_next_page(path):
        return
    others = (page.read_bytes() for page in _pages(path).values() if page != path)
    held = content.count(b'"Feature"') + sum(page.count(b'"Feature"') for page in others)
    if held < int(matched[1]):
        raise DropRefusedError(
            f"{name} is only part of its layer: the server matched {int(matched[1]):,} features, and the download "
            f"holds {held:,}.",
            _IN_PAGES,
        )


def refuse_first_page(table: RawTable, path: Path) -> None:
    """A list of records says nothing of its total. Socrata sends 1,000 unless it is asked for more."""
    if len(table.rows) == _SOCRATA_PAGE and not _has_next_page(path):
        raise DropRefusedError(
            f"{table.name} has exactly {_SOCRATA_PAGE:,} records, at which a portal's API stops by default.",
            f"{_IN_PAGES} If it is whole, split it into two files.",
        )


def refuse_cut_tables(tables: list[RawTable], path: Path) -> None:
    """A table that fills a spreadsheet to its last row was cut there, unless another sheet or page carries it on."""
    for index, table in enumerate(tables):
        if not len(table.rows) or not table.cells.width:
            continue
        is_carried_on = any(later.header == table.header for later in tables[index + 1 :])
        if (sheet := _SHEET_ROWS.get(table.rows[-1])) and not is_carried_on and not _has_next_page(path):
            raise DropRefusedError(
                f"{table.name} ends at row {table.rows[-1]:,}, the last that {sheet} can hold, so the rest was "
                "most likely cut off.",
                "Export it as CSV without opening it in a spreadsheet. If it is whole, split it into two files.",
            )
        footer = table.cells.to_series().tail(5)
        if footer.dtype == pl.String and footer.str.contains(_POWER_BI_FOOTER, literal=True).any():
            raise DropRefusedError(
                f"{table.name} is only part of its table: its last rows say that the export {_POWER_BI_FOOTER}.",
                "Export it in smaller parts, such as a year at a time.",
            )


def _pages(path: Path) -> dict[int, Path]:
    """The files whose names differ from this one's only in a page number."""
    own = _PAGE.fullmatch(path.name)
    if own is None:
        return {}
    named = ((_PAGE.fullmatch(file.name), file) for file in path.parent.iterdir() if file.is_file())
    return {int(page[2]): file for page, file in named if page and (page[1], page[3]) == (own[1], own[3])}


def _has_next_page(path: Path) -> bool:
    """Page numbers and offsets both rise in even steps from 0 or 1, so a missing page shows."""
    numbers = sorted(pages := _pages(path))
    if len(numbers) < 2 or numbers[0] > 1 or pages[numbers[-1]] == path:
        return False
    return numbers == list(range(numbers[0], numbers[-1] + 1, numbers[1] - numbers[0]))
