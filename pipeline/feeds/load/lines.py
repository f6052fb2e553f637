"""Reads a layer of lines by the conventions of its source, judged from whole columns before any filter."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.load import levels, non_streets, osm
from roadrisk.pipeline.feeds.load.batches import Piece
from roadrisk.pipeline.feeds.load.one_ways import CLOSED, read_one_ways
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.mapping import Binding, find_column
from roadrisk.pipeline.feeds.values.cells import as_text, blank_where, each_distinct
from roadrisk.pipeline.feeds.values.words import code_key
from roadrisk.schemas.fields.feeds import LEVEL_FIELDS, ROADS
from roadrisk.schemas.settings.feeds import RoadSource

_KINDS_NAMED = 20


def by_convention(piece: Piece, source: RoadSource, intake: Intake) -> Piece:
    if piece.mapping.by_position:
        piece = _only_streets(_with_one_ways(piece, source), source, intake)
        piece = _with_one_class(piece, source)
    return _with_levels(piece, source, intake) if GEOMETRY in piece.mapping.names else piece


def _with_one_ways(piece: Piece, source: RoadSource) -> Piece:
    cells, column = piece.table.cells, _column_of("one_way", piece, source)
    if column is None:
        return piece
    ways = read_one_ways(cells[column], has_own_codes="one_way" in source.codes)
    if tags := non_streets.tag_column(cells, _class_columns(piece)):
        is_motorway = (
            each_distinct(as_text(cells[tags]), lambda cell: osm.one_class(cell).lower(), pl.String) == "motorway"
        )
        ways = ways.fill_null(is_motorway.replace_strict({True: "forward"}, default=None, return_dtype=pl.String))
    return _read_as("one_way", _unless_coded(ways, cells[column], "one_way", source), piece)


def _only_streets(piece: Piece, source: RoadSource, intake: Intake) -> Piece:
    """A whole extract has pavements and driveways, each of which would make a false intersection where it crosses."""
    table = piece.table
    kinds = non_streets.non_street_kinds(table.cells, _class_columns(piece), source.keep_classes)
    if column := _column_of("one_way", piece, source):
        ways = table.cells[column]
        if CLOSED not in map(name_key, source.keep_classes):
            kinds = kinds.fill_null(blank_where(ways, ways.ne_missing(CLOSED)))
        table = replace(table, cells=table.cells.with_columns(ways.replace(CLOSED, "no")))
    # A broken row is rejected later, with its reason.
    is_other = kinds.is_not_null() & (True if table.faults is None else table.faults.is_null())
    if is_other.any():
        others = pl.DataFrame({SOURCE_ROW: table.rows, "kind": kinds}).filter(is_other)
        intake.ledger.count_read("roads", others.height)
        intake.ledger.set_aside("roads", others.with_columns(pl.lit(table.name).alias(SOURCE_FILE)), "filtered")
        intake.columns_read[table.name].update(name for name in table.header if name_key(name) in non_streets.KEYS)
        tally = others.group_by("kind").len().sort("len", "kind", descending=[True, False])
        intake.notices.info(
            "paths_left_out",
            f"Left out {counted(others.height, 'row')} of {table.name} as no street: "
            f"{some_of([f'{kind} ({rows:,})' for kind, rows in tally.rows()], _KINDS_NAMED)}. "
            "To rank a kind, list it in `keep_classes` under [[roads]].",
        )
    faults = None if table.faults is None else table.faults.filter(~is_other)
    kept = replace(table, cells=table.cells.filter(~is_other), rows=table.rows.filter(~is_other), faults=faults)
    return replace(piece, table=kept)


def _with_one_class(piece: Piece, source: RoadSource) -> Piece:
    name, cells = "functional_class", piece.table.cells
    column = _column_of(name, piece, source)
    if not column or not non_streets.holds_osm_classes(text := as_text(cells[column])):
        return piece
    return _read_as(name, _unless_coded(each_distinct(text, osm.one_class, pl.String), text, name, source), piece)


def _class_columns(piece: Piece) -> list[str]:
    """The column that is mapped as the class, or the only one from which the class is derived."""
    for item in piece.mapping.bindings:
        if item.field.name == "functional_class":
            names = [each.column for each in item.expression.inputs] if item.expression else [str(item.column)]
            return [str(find_column(piece.table.header, names[0]))] if len(set(names)) == 1 else []
    return []


def _with_levels(piece: Piece, source: RoadSource, intake: Intake) -> Piece:
    cells, is_osm = piece.table.cells, osm.is_osm(piece.table.header)
    asked = {*source.columns, *source.derived, *source.own_features}
    ends = {"from_level", "to_level"}
    asked |= ends if ends & {*asked, *piece.mapping.names} else set()
    columns = {name: column for name, column in levels.find_level_columns(cells).items() if name not in asked}
    columns |= {name: column for name in LEVEL_FIELDS if (column := _column_of(name, piece, source))}
    for name, column in columns.items():
        words = (
            levels.read_levels(cells[column]) if name in ends else levels.read_structures(cells[column], name, is_osm)
        )
        piece = _read_as(name, _unless_coded(words, cells[column], name, source), piece)
    intake.columns_read[piece.table.name].update(columns.values())
    return piece


def _column_of(name: str, piece: Piece, source: RoadSource) -> str | None:
    """None also where the field is derived, or where a feature of the agency's own has taken its name."""
    columns = (item.column for item in piece.mapping.bindings if item.field.name == name and not item.by_year)
    return None if name in source.own_features else next(columns, None)


def _unless_coded(words: pl.Series, cells: pl.Series, name: str, source: RoadSource) -> pl.Series:
    """The cells that the configuration has codes for stay as they are, for those codes to read."""
    coded = [code_key(code) for codes in source.codes.get(name, {}).values() for code in codes]
    is_coded = each_distinct(as_text(cells).fill_null(""), code_key, pl.String).is_in(coded)
    return as_text(cells).zip_with(is_coded, words)


def _read_as(name: str, words: pl.Series, piece: Piece) -> Piece:
    """The file's own column stays, since a filter may use it."""
    column = f"{name} as read"
    bindings = (
        *(item for item in piece.mapping.bindings if item.field.name != name),
        Binding(ROADS.field(name), column),
    )
    return replace(
        piece,
        table=replace(piece.table, cells=piece.table.cells.with_columns(words.alias(column))),
        mapping=replace(piece.mapping, bindings=bindings),
    )
