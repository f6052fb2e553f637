"""Writes `results.xlsx`. The flow calls `write_workbook` once for each run.

XlsxWriter lays out the workbook. It takes ten seconds for a million cells, so Polars writes the lists' rows.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import polars as pl
import xlsxwriter
from xlsxwriter.utility import xl_rowcol_to_cell

from roadrisk.pipeline.core.plain_names import in_words
from roadrisk.pipeline.feeds.ledger import LISTED_FATES
from roadrisk.pipeline.publish.gis import run_notices
from roadrisk.pipeline.publish.report_parts.wording import place_names
from roadrisk.pipeline.publish.tables import GEOMETRY, RunResults
from roadrisk.schemas.fields.barriers import RANKED_BARRIERS
from roadrisk.schemas.fields.corridors import CORRIDORS
from roadrisk.schemas.fields.crashes import CRASHES_READ, LOCATED_CRASHES
from roadrisk.schemas.fields.diagrams import DIAGRAM_GROUPS, DIAGRAM_LEGS
from roadrisk.schemas.fields.evaluation import EVALUATION, EVALUATION_YEARS
from roadrisk.schemas.fields.field import Field
from roadrisk.schemas.fields.outputs import FORMER_SITES, HOTSPOTS, INTERSECTIONS, WINDOWS
from roadrisk.schemas.fields.patterns import PATTERNS
from roadrisk.schemas.fields.treatments import WORKS_TABLES
from roadrisk.schemas.settings import Settings

WORKBOOK_FILE = "results.xlsx"
MOST_ROWS = 1_048_575
_MOST_CHARACTERS = 32_767
_ROWS_AT_ONCE = 10_000
_DAY_ZERO = date(1899, 12, 30)
_SITE_TABLES = (HOTSPOTS, INTERSECTIONS, CORRIDORS, WINDOWS, RANKED_BARRIERS, PATTERNS, LOCATED_CRASHES, FORMER_SITES)
_OTHER_TABLES = (EVALUATION, EVALUATION_YEARS, CRASHES_READ, DIAGRAM_GROUPS, DIAGRAM_LEGS)
_REGISTRY = {table.name: table for table in (*_SITE_TABLES, *WORKS_TABLES, *_OTHER_TABLES)}
_TITLES = {"hotspots": "Segments", "programme_projects": "Projects"}
_TOPICS = {"as_of": "Data as of", "bundle_id": "Models", "run_id": "Run", "history": "Crash history"}
_DETAILS = ("patterns", "diagram_groups", "diagram_legs", "treatments", "crashes")
"""Lists with many rows to a site, which are cut at `[report] workbook_rows`."""
_SITE_NAME = Field("site_name", "text", "The site's name, or its route and measures.")
_PLACEHOLDER = "cost_is_placeholder"
_RESTS_ON_COST = ("cost_usd", "first_cost_usd", "benefit_cost")
_NUMBER_FORMATS = {
    "text": "@",
    "plain": "General",
    "whole": "#,##0",
    "decimal": "#,##0.000",
    "small": "0.0000",
    "degrees": "0.00000",
    "share": "0.0%",
    "money": "$#,##0",
    "date": "yyyy-mm-dd",
    "time": "hh:mm",
    "money placeholder": '$#,##0" (placeholder)"',
    "decimal placeholder": '#,##0.0" (placeholder cost)"',
}


@dataclass(frozen=True)
class Sheet:
    name: str
    """Of the list's Parquet file."""
    rows: pl.DataFrame
    total: int
    placeholders: dict[str, pl.Expr]
    """For each column that can rest on a placeholder cost, the rows in which it does."""

    @property
    def title(self) -> str:
        title = _TITLES.get(self.name, self.name.replace("_", " ").capitalize())
        return title if self.rows.height == self.total else f"{title} (first {self.rows.height:,})"


def write_workbook(folder: Path, results: RunResults, settings: Settings) -> None:
    sheets = list(_sheets(results, settings))
    layout = io.BytesIO()
    with xlsxwriter.Workbook(
        layout, {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    ) as book:
        book.set_properties({"title": settings.network.name, "created": datetime.combine(results.as_of, time(), UTC)})
        _write_text_sheet(book, "About", {"Topic": 26, "Notice": 120}, _about(sheets, results, settings))
        for sheet in sheets:
            _lay_out(book, sheet)
        _write_text_sheet(book, "Columns", {"Sheet": 26, "Column": 26, "Unit": 22, "Meaning": 100}, _meanings(sheets))
    lists = {f"xl/worksheets/sheet{number}.xml": sheet for number, sheet in enumerate(sheets, start=2)}
    with ZipFile(layout) as source, ZipFile(folder / WORKBOOK_FILE, "w", ZIP_DEFLATED, compresslevel=1) as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            with target.open(name, "w") as part:
                for text in _filled(xml, lists[name]) if name in lists else [xml]:
                    part.write(text.encode())


def _sheets(results: RunResults, settings: Settings) -> Iterator[Sheet]:
    unit, detail_rows = results.network.measure_unit, settings.report.workbook_rows
    sites = pl.concat(
        ranking.sites.select(
            "site_id", _rank=pl.col("site_rank").cast(pl.Int64), site_name=place_names(ranking.sites, unit)
        )
        for ranking in results.rankings
    )
    for name, table in results.lists.items():
        if name == "hotspots" and not results.ranking:
            continue
        rows = table.drop(GEOMETRY, strict=False)
        if name in (*_DETAILS, "programme"):
            places = rows.select("site_id").join(sites, on="site_id", how="left", maintain_order="left")
            rows = rows.insert_column(rows.get_column_index("site_id") + 1, places["site_name"])
            if name in _DETAILS:
                flagged_first = [~rows["flagged"]] if "flagged" in rows else []
                order = pl.arg_sort_by(*flagged_first, places["_rank"], "site_id", nulls_last=True, maintain_order=True)
                rows = rows[rows.select(order.head(detail_rows)).to_series()]
        if name == CRASHES_READ.name:
            # The sheet of crashes shows those that count, so the ones that lack a site lead here.
            order = pl.arg_sort_by(pl.col("fate").is_in(LISTED_FATES), "date", descending=True, maintain_order=True)
            rows = rows[rows.select(order.head(detail_rows)).to_series()]
        rows = rows.head(MOST_ROWS).with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        yield Sheet(name, rows, table.height, _placeholders(rows, settings))


def _placeholders(rows: pl.DataFrame, settings: Settings) -> dict[str, pl.Expr]:
    if _PLACEHOLDER not in rows:
        return {}
    marks = {name: pl.col(_PLACEHOLDER) & (pl.col(name) != 0) for name in _RESTS_ON_COST}
    if "project_fixed_usd" not in settings.programme.model_fields_set:
        marks["fixed_cost_usd"] = pl.col("fixed_cost_usd") != 0
    return marks


def _about(sheets: list[Sheet], results: RunResults, settings: Settings) -> list[tuple[str, ...]]:
    rows = run_notices(results, settings).rows()
    if any(_PLACEHOLDER in sheet.rows and sheet.rows[_PLACEHOLDER].any() for sheet in sheets):
        caution = (
            "A figure marked as a placeholder rests on a rough stand-in for a cost, and so do the programme's choices "
            "and the budget curve. Enter your own costs before you quote them. This is a shortlist for field review."
        )
        rows.insert(0, ("placeholder_costs", caution))
    rows.sort(key=lambda row: row[0] not in ("legal_notice", "simulated", "programme"))
    rows = [(_TOPICS.get(topic, in_words(topic)), text) for topic, text in rows]
    for sheet in sheets:
        size = f"Rows: {sheet.total:,}{', here by the rank of their site' if sheet.name in _DETAILS else ''}."
        if sheet.rows.height < sheet.total:
            first = (
                "those that found no site, then the newest"
                if sheet.name == CRASHES_READ.name
                else "the worst sites' first"
            )
            size = (
                f"Only {sheet.rows.height:,} of its {sheet.total:,} rows are here, {first}. "
                f"All are in {sheet.name}.csv and {sheet.name}.parquet, beside this file."
            )
        rows.append((f"Sheet {sheet.title}", f"{_REGISTRY[sheet.name].description} {size}".replace("`", "")))
    return rows


def _meanings(sheets: list[Sheet]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for sheet in sheets:
        fields = {field.name: field for field in (_SITE_NAME, *_REGISTRY[sheet.name].fields)}
        for name in sheet.rows.columns:
            field = fields.get(name, Field(name, "text", ""))
            rows.append((sheet.title, name, field.unit, field.description.replace("`", "")))
    return rows


def _add_sheet(
    book: xlsxwriter.Workbook, title: str, widths: dict[str, int], rows: int
) -> xlsxwriter.worksheet.Worksheet:
    page = book.add_worksheet(title)
    page.write_row(0, 0, list(widths), book.add_format({"bold": True, "bg_color": "#e4f0f8", "bottom": 1}))
    for column, width in enumerate(widths.values()):
        page.set_column(column, column, width)
    page.freeze_panes(1, 0)
    page.autofilter(0, 0, rows, len(widths) - 1)
    page.repeat_rows(0)
    page.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
    return page


def _write_text_sheet(
    book: xlsxwriter.Workbook, title: str, widths: dict[str, int], rows: list[tuple[str, ...]]
) -> None:
    page, wrapped = _add_sheet(book, title, widths, len(rows)), book.add_format({"text_wrap": True, "valign": "top"})
    for row, cells in enumerate(rows, start=1):
        for column, text in enumerate(cells):
            page.write_string(row, column, text, wrapped)


def _lay_out(book: xlsxwriter.Workbook, sheet: Sheet) -> None:
    """The headings, and a second row with one blank cell in each format, from which `_filled` learns their numbers."""
    widths = {}
    for values in sheet.rows.head(200):
        longest = values.str.len_chars().fill_null(0).to_list() if values.dtype == pl.String else [10]
        marked = 26 if values.name in sheet.placeholders else 0
        widths[values.name] = min(max([len(values.name) + 2, marked, *longest]) + 2, 60)
    page = _add_sheet(book, sheet.title, widths, sheet.rows.height)
    for column, (name, code) in enumerate(_NUMBER_FORMATS.items()):
        shading = {"bg_color": "#fdf3d7"} if name.endswith("placeholder") else {}
        page.write_blank(1, column, None, book.add_format({"num_format": code, **shading}))


def _filled(layout: str, sheet: Sheet) -> Iterator[str]:
    """A sheet's XML in pieces, with the list in place of the row of formats."""
    rows = sheet.rows
    head, samples, tail = re.split(r'(<row r="2".*?</row>)', layout)
    styles = dict(zip(_NUMBER_FORMATS, re.findall(r' s="(\d+)"', samples), strict=True))
    yield re.sub(
        r'<dimension ref="[^"]*"', f'<dimension ref="A1:{xl_rowcol_to_cell(rows.height, rows.width - 1)}"', head
    )
    cells = [_cell(values, sheet.placeholders.get(values.name), styles).fill_null("<c/>") for values in rows]
    row = pl.concat_str(pl.lit('<row r="'), "_row", pl.lit('">'), *cells, pl.lit("</row>"))
    for part in rows.with_row_index("_row", offset=2).iter_slices(_ROWS_AT_ONCE):
        yield part.select(row.str.join()).item()
    yield tail


def _cell(values: pl.Series, is_placeholder: pl.Expr | None, styles: dict[str, str]) -> pl.Expr:
    """Null for an empty cell. Text is an inline string, which no spreadsheet takes for a formula or a number."""
    value, kind = pl.col(values.name), _format_of(values)
    if values.dtype == pl.Boolean:
        return pl.format('<c t="b"><v>{}</v></c>', value.cast(pl.Int8))
    if kind == "text":
        opening = f'<c s="{styles[kind]}" t="inlineStr"><is><t xml:space="preserve">'
        return pl.lit(opening) + _xml_text(value.cast(pl.String)) + "</t></is></c>"
    if kind == "date":
        value = (value - _DAY_ZERO).dt.total_days()
    elif kind == "time":
        value = value.cast(pl.Int64) / 86_400e9
    elif values.dtype.is_float():
        value = pl.when(value.is_finite()).then(value)
    style = pl.lit(styles[kind])
    if is_placeholder is not None:
        marked = styles["money placeholder" if kind == "money" else "decimal placeholder"]
        style = pl.when(is_placeholder).then(pl.lit(marked)).otherwise(style)
    return pl.format('<c s="{}"><v>{}</v></c>', style, value)


def _xml_text(text: pl.Expr) -> pl.Expr:
    """XML cannot hold control characters, and a spreadsheet would read `_x0041_` as the letter A."""
    text = text.str.slice(0, _MOST_CHARACTERS).str.replace_all(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ")
    return text.str.replace_all(r"_(x[0-9A-Fa-f]{4}_)", "_x005F_$1").str.replace_many(
        ["&", "<", ">"], ["&amp;", "&lt;", "&gt;"]
    )


def _format_of(values: pl.Series) -> str:
    name, dtype = values.name, values.dtype
    if dtype in (pl.Date, pl.Time):
        return "date" if dtype == pl.Date else "time"
    if not dtype.is_numeric():
        return "text"
    if name.endswith("_usd"):
        return "money"
    if dtype.is_integer():
        return "plain"
    if name.startswith("aadt"):
        return "whole"
    if name in ("latitude", "longitude"):
        return "degrees"
    if name.startswith("p_") or name.endswith("_share"):
        return "share"
    return "small" if (values.abs() < 0.1).sum() > values.count() / 2 else "decimal"
