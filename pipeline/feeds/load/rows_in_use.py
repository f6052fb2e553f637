"""Leaves out the rows that are plainly no streets or not built, and warns of those that may not be in use."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.core.quoting import some_codes
from roadrisk.pipeline.feeds.files.raw import FAULT
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE
from roadrisk.pipeline.feeds.load import lines, non_streets
from roadrisk.pipeline.feeds.load.batches import Piece, gather
from roadrisk.pipeline.feeds.load.marks import STREETS, Mark, find_marks, may_mark_rows, works_go_on
from roadrisk.pipeline.feeds.load.parse import CellParser
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import as_text

_KINDS_NAMED = 20


def rows_in_use(piece: Piece, intake: Intake) -> tuple[Piece, list[pl.DataFrame]]:
    """The piece without those rows, and its doubtful cells, for `warn_of_doubts`."""
    source, feed = piece.mapping.source, piece.mapping.source.table.name
    piece = lines.with_one_ways(piece) if feed == "roads" else piece
    cells, fields = _cells_to_judge(piece, intake)
    if feed == "projects":
        intake.unfinished_projects.append(piece.table.origins()[ROW].filter(works_go_on(cells, fields.get("status"))))
    is_streets = feed == "roads" and piece.mapping.by_position
    kept_kinds = set(map(name_key, getattr(source, "keep_classes", ())))
    marks = (
        _as_entry_allows(mark, piece, kept_kinds) for mark in find_marks(feed, cells, fields, is_streets=is_streets)
    )
    found, columns, doubts = [], set(), []
    if is_streets:
        ways = cells[fields["one_way"]] if "one_way" in fields.keys() - getattr(source, "own_features", ()) else None
        found.append(non_streets.non_street_kinds(cells, fields.get("functional_class"), ways, kept_kinds))
    for mark in (mark for mark in marks if mark.kinds):
        if mark.is_plain:
            found.append(mark.of_rows(cells))
            columns.add(mark.column)
        elif mark.column != fields.get("control"):  # An intersection whose control is a flasher is still one.
            rows = piece.table.origins().with_columns(column=pl.lit(mark.column), cell=as_text(cells[mark.column]))
            doubts.append(rows.filter(mark.of_rows(cells).is_not_null()))
    if any(kinds.count() for kinds in found):
        # A broken row is rejected later, with its reason.
        rows = piece.table.origins().with_columns(kind=pl.when(pl.col(FAULT).is_null()).then(pl.coalesce(found)))
        tags = (name for name in piece.table.header if is_streets and name_key(name) in non_streets.KEYS)
        intake.columns_read[piece.table.name].update(tags, columns)
        _leave_out(rows.drop_nulls("kind"), sorted(columns), feed, is_streets, intake)
        piece = replace(piece, table=piece.table.where(rows["kind"].is_null()))
    return lines.by_convention(piece, intake) if feed == "roads" else piece, doubts


def warn_of_doubts(doubts: list[pl.DataFrame], tables: list[pl.DataFrame], feed: str, intake: Intake) -> None:
    """Only of the rows that are still in use after the entry's `filter` and checks."""
    if not doubts or not tables:
        return
    left_out = {"facility_type": "planned", "exclude": True}
    used = pl.concat(
        table.filter(True, *(pl.col(name).ne_missing(out) for name, out in left_out.items() if name in table))[ROW]
        for table in tables
    ).unique()
    cells = pl.concat(doubts).join(used, on=ROW, how="semi").unique([*ROW, "column"]).sort("column")
    remedy = f"`filter` under [{feed}]. Any `filter` that uses the column ends this warning."
    if feed == "crashes":
        remedy = "`exclude` under [crashes.derived]. A `filter` would leave an earlier report of the crash standing."
    for (column,), rows in cells.group_by("column", maintain_order=True):
        intake.notices.warn(
            "column_unused",
            f"`{column}` says {some_codes(rows['cell'], 3)} in {rows.height:,} of {used.height:,} rows of the {feed}, "
            f"such as {first_row(rows)}. These rows count like any other. If they should not, leave them out with "
            + remedy,
        )


def _cells_to_judge(piece: Piece, intake: Intake) -> tuple[pl.DataFrame, dict[str, str]]:
    """With the column of each field. A project's `status` is judged as it is read, by its codes or its expression."""
    feed, cells, fields = piece.mapping.source.table.name, piece.table.cells, lines.field_columns(piece)
    numbers = {item.column for item in piece.mapping.bindings if item.field.kind in ("number", "integer")}
    numbers -= {fields.get("functional_class")}
    cells = cells[[name for name in cells.columns if may_mark_rows(feed, name_key(name)) and name not in numbers]]
    for position, item in enumerate(piece.mapping.bindings):
        if (feed, item.field.name) == ("projects", "status"):
            (batch,) = gather([piece])
            status = CellParser(batch, batch.cells, intake).parse(position).values
            cells = cells.with_columns(status.alias(fields.setdefault("status", "status")))
    return cells, fields


def _as_entry_allows(mark: Mark, piece: Piece, kept_kinds: set[str]) -> Mark:
    """Without the kinds that the entry keeps, or that its `filter` deals with."""
    kinds = {cell: kind for cell, kind in mark.kinds.items() if name_key(kind) not in kept_kinds}
    row_filter, is_no_street = piece.mapping.row_filter, mark.is_plain and mark.subject == STREETS
    if (
        row_filter
        and not is_no_street
        and name_key(mark.column) in {name_key(item.column) for item in row_filter.inputs}
    ):
        # A filter against "Cancelled" was not written to keep the "On hold" of a later export.
        named = set(map(name_key, row_filter.quoted))
        kinds = {
            cell: cell for cell, kind in kinds.items() if mark.is_plain and cell == kind and name_key(cell) not in named
        }
    return replace(mark, kinds=kinds)


def _leave_out(rows: pl.DataFrame, columns: list[str], feed: str, is_streets: bool, intake: Intake) -> None:
    intake.ledger.count_read(feed, rows.height)
    intake.ledger.set_aside(feed, rows, "filtered")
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
