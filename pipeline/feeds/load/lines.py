"""Reads a layer of lines by the conventions of its source, judged from whole columns before any filter."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load import levels, osm
from roadrisk.pipeline.feeds.load.batches import Piece
from roadrisk.pipeline.feeds.load.one_ways import CLOSED, read_one_ways
from roadrisk.pipeline.feeds.plan.mapping import Binding, find_column
from roadrisk.pipeline.feeds.values.cells import as_text, each_distinct
from roadrisk.pipeline.feeds.values.words import code_key
from roadrisk.schemas.fields.feeds import LEVEL_FIELDS, ROADS
from roadrisk.schemas.settings.feeds import RoadSource


def by_convention(piece: Piece, source: RoadSource, intake: Intake) -> Piece:
    """For the rows that are left once those that are no streets have gone."""
    if piece.mapping.by_position:
        piece = _with_one_class(_without_closed_ways(piece, source), source)
    return _with_levels(piece, source, intake) if GEOMETRY in piece.mapping.names else piece


def with_one_ways(piece: Piece, source: RoadSource) -> Piece:
    """Comes before any row is left out, since the codes of the paths help to tell what the letters mean."""
    cells, column = piece.table.cells, _column_of("one_way", piece, source)
    if column is None or not piece.mapping.by_position:
        return piece
    ways = read_one_ways(cells[column], has_own_codes="one_way" in source.codes)
    for tags in osm.tag_columns(cells, field_columns(piece).get("functional_class"))[:1]:
        classes = each_distinct(as_text(cells[tags]), osm.one_class, pl.String).str.to_lowercase()
        ways = ways.fill_null(classes.replace_strict({"motorway": "forward"}, default=None))
    return _read_as("one_way", ways, column, piece, source)


def field_columns(piece: Piece) -> dict[str, str]:
    """By field, the column that is mapped to it. A class may also be derived from one column."""
    columns = {item.field.name: item.column for item in piece.mapping.bindings if item.column}
    for item in piece.mapping.bindings:
        if item.field.name == "functional_class" and item.expression:
            names = {str(find_column(piece.table.header, each.column)) for each in item.expression.inputs}
            columns |= {item.field.name: names.pop()} if len(names) == 1 else {}
    return columns


def _without_closed_ways(piece: Piece, source: RoadSource) -> Piece:
    """A closed road that is kept has no direction."""
    column = _column_of("one_way", piece, source)
    cells = piece.table.cells.with_columns(pl.col(column).replace(CLOSED, "no")) if column else piece.table.cells
    return replace(piece, table=replace(piece.table, cells=cells))


def _with_one_class(piece: Piece, source: RoadSource) -> Piece:
    name, cells = "functional_class", piece.table.cells
    column = _column_of(name, piece, source)
    if not column or column not in osm.tag_columns(cells, column):
        return piece
    return _read_as(name, each_distinct(as_text(cells[column]), osm.one_class, pl.String), column, piece, source)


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
        piece = _read_as(name, words, column, piece, source)
    intake.columns_read[piece.table.name].update(columns.values())
    return piece


def _column_of(name: str, piece: Piece, source: RoadSource) -> str | None:
    """None also where the field is derived, or where a feature of the agency's own has taken its name."""
    columns = (item.column for item in piece.mapping.bindings if item.field.name == name and not item.by_year)
    return None if name in source.own_features else next(columns, None)


def _read_as(name: str, words: pl.Series, column: str, piece: Piece, source: RoadSource) -> Piece:
    """Binds a field to these words. The file's own column stays, since a filter may use it."""
    text, new = as_text(piece.table.cells[column]), f"{name} as read"
    # The cells that the configuration has codes for stay as they are, for those codes to read.
    coded = [code_key(code) for codes in source.codes.get(name, {}).values() for code in codes]
    words = text.zip_with(each_distinct(text.fill_null(""), code_key, pl.String).is_in(coded), words)
    others = (item for item in piece.mapping.bindings if item.field.name != name)
    return replace(
        piece,
        table=replace(piece.table, cells=piece.table.cells.with_columns(words.alias(new))),
        mapping=replace(piece.mapping, bindings=(*others, Binding(ROADS.field(name), new))),
    )
