"""Leaves out the rows that are plainly no streets or not built, and warns of those that may not be in use."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.core.quoting import some_codes
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.load import lines, non_streets
from roadrisk.pipeline.feeds.load.batches import Piece, gather
from roadrisk.pipeline.feeds.load.marks import STREETS, Mark, find_marks, may_mark_rows
from roadrisk.pipeline.feeds.load.parse import CellParser
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import as_text
from roadrisk.schemas.settings.feeds import RoadSource, Source

_ROW = [SOURCE_FILE, SOURCE_ROW]
_KINDS_NAMED = 20


def rows_in_use(pieces: list[Piece], source: Source, intake: Intake) -> tuple[list[Piece], list[pl.DataFrame]]:
    """The pieces without those rows, and the doubtful cells, for `warn_of_doubts`."""
    kept, doubts = [], []
    for piece in pieces:
        piece = lines.with_one_ways(piece, source) if isinstance(source, RoadSource) else piece
        cells, fields = _cells_to_judge(piece, source, intake)
        marks = _marks(cells, fields, piece, source)
        for mark in (mark for mark in marks if not mark.is_plain):
            rows = _rows(piece).with_columns(column=pl.lit(mark.column), cell=as_text(cells[mark.column]))
            doubts.append(rows.filter(mark.of_rows(cells).is_not_null()))
        piece = _leave_out(piece, cells, fields, [mark for mark in marks if mark.is_plain], source, intake)
        kept.append(lines.by_convention(piece, source, intake) if isinstance(source, RoadSource) else piece)
    return kept, doubts


def warn_of_doubts(doubts: list[pl.DataFrame], tables: list[pl.DataFrame], feed: str, intake: Intake) -> None:
    """Only of the rows that are still in use after the entry's `filter` and checks."""
    if not doubts or not tables:
        return
    left_out = {"facility_type": "planned", "exclude": True}
    used = pl.concat(
        table.filter(True, *(pl.col(name).ne_missing(out) for name, out in left_out.items() if name in table))[_ROW]
        for table in tables
    ).unique()
    cells = pl.concat(doubts).join(used, on=_ROW, how="semi").unique([*_ROW, "column"]).sort("column")
    for (column,), rows in cells.group_by("column", maintain_order=True):
        intake.notices.warn(
            "column_unused",
            f"`{column}` says {some_codes(rows['cell'], 3)} in {rows.height:,} of {used.height:,} rows of the {feed}, "
            f"such as {first_row(rows)}. These rows count like any other. If they should not, leave them out with "
            f"`filter` under [{feed}]. Any `filter` that uses the column ends this warning.",
        )


def _cells_to_judge(piece: Piece, source: Source, intake: Intake) -> tuple[pl.DataFrame, dict[str, str]]:
    """With the column of each field. A project's `status` is judged as it is read, by its codes or its expression."""
    cells, fields = piece.table.cells, lines.field_columns(piece)
    numbers = {item.column for item in piece.mapping.bindings if item.field.kind in ("number", "integer")}
    wanted = (name for name in cells.columns if may_mark_rows(source.table.name, name_key(name)))
    cells = cells[[name for name in wanted if name not in numbers - {fields.get("functional_class")}]]
    for position, item in enumerate(piece.mapping.bindings):
        if (source.table.name, item.field.name) == ("projects", "status"):
            (batch,) = gather([piece])
            status = CellParser(batch, batch.cells, intake).parse(position).values
            cells = cells.with_columns(status.alias(fields.setdefault("status", "status")))
    return cells, fields


def _marks(cells: pl.DataFrame, fields: dict[str, str], piece: Piece, source: Source) -> list[Mark]:
    """Without those that the entry overrules."""
    feed, row_filter = source.table.name, piece.mapping.row_filter
    filtered = {name_key(item.column) for item in row_filter.inputs} if row_filter else set()
    named = set(map(name_key, row_filter.quoted)) if row_filter else set()
    marks = []
    for mark in find_marks(feed, cells, fields, is_streets=_is_streets(piece, source)):
        kinds = {cell: kind for cell, kind in mark.kinds.items() if name_key(kind) not in _kept_kinds(source)}
        if name_key(mark.column) in filtered and not (mark.is_plain and mark.subject == STREETS):
            # A filter against "Cancelled" was not written to keep the "On hold" of a later export.
            unnamed = (cell for cell, kind in kinds.items() if cell == kind and name_key(cell) not in named)
            kinds = {cell: cell for cell in unnamed if mark.is_plain}
        # An intersection whose control is a flasher is still one.
        if kinds and (mark.is_plain or mark.column != fields.get("control")):
            marks.append(replace(mark, kinds=kinds))
    return marks


def _leave_out(
    piece: Piece, cells: pl.DataFrame, fields: dict[str, str], marks: list[Mark], source: Source, intake: Intake
) -> Piece:
    feed, table, is_streets = source.table.name, piece.table, _is_streets(piece, source)
    found = [mark.of_rows(cells) for mark in marks]
    if is_streets:
        ways = cells[fields["one_way"]] if "one_way" in fields.keys() - getattr(source, "own_features", ()) else None
        found.insert(0, non_streets.non_street_kinds(cells, fields.get("functional_class"), ways, _kept_kinds(source)))
    if not any(kinds.count() for kinds in found):
        return piece
    kinds = pl.select(pl.coalesce(found)).to_series()
    # A broken row is rejected later, with its reason.
    is_out = kinds.is_not_null() & (True if table.faults is None else table.faults.is_null())
    rows = _rows(piece).with_columns(kind=kinds).filter(is_out)
    intake.ledger.count_read(feed, rows.height)
    intake.ledger.set_aside(feed, rows, "filtered")
    tags = (name for name in table.header if is_streets and name_key(name) in non_streets.KEYS)
    intake.columns_read[table.name].update(tags, (mark.column for mark in marks))
    _tell(rows, sorted({mark.column for mark in marks}), feed, is_streets, intake)
    faults = None if table.faults is None else table.faults.filter(~is_out)
    kept = replace(table, cells=table.cells.filter(~is_out), rows=table.rows.filter(~is_out), faults=faults)
    return replace(piece, table=kept)


def _tell(rows: pl.DataFrame, columns: list[str], feed: str, is_streets: bool, intake: Intake) -> None:
    if rows.is_empty():
        return
    tally = rows.group_by("kind").len().sort("len", "kind", descending=[True, False])
    kinds = some_of([f"{kind} ({count:,})" for kind, count in tally.rows()], _KINDS_NAMED)
    left_out = f"Left out {counted(rows.height, 'row')} of {rows[SOURCE_FILE][0]}"
    by = f", by {some_of([f'`{column}`' for column in columns])}" if columns else ""
    if is_streets:
        remedy = "To rank a kind, list it in `keep_classes` under [[roads]]."
        intake.notices.info("paths_left_out", f"{left_out} as no street{by}: {kinds}. {remedy}")
    else:
        remedy = f"To keep such rows, name their word in a `filter` under [[{feed}]] that keeps them."
        intake.notices.info("unbuilt_left_out", f"{left_out} as not built{by}: {kinds}. {remedy}")


def _rows(piece: Piece) -> pl.DataFrame:
    return pl.DataFrame({SOURCE_ROW: piece.table.rows}).with_columns(pl.lit(piece.table.name).alias(SOURCE_FILE))


def _is_streets(piece: Piece, source: Source) -> bool:
    return isinstance(source, RoadSource) and piece.mapping.by_position


def _kept_kinds(source: Source) -> set[str]:
    return set(map(name_key, getattr(source, "keep_classes", ())))
