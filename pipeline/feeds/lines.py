"""Reads a layer of lines by the conventions of its source, judged from whole columns before any filter."""

from dataclasses import replace

import polars as pl

from pipeline.feeds import levels, osm
from pipeline.feeds.batches import Piece
from pipeline.feeds.files.raw import GEOMETRY
from pipeline.feeds.intake import Intake
from pipeline.feeds.mapping import Binding
from pipeline.feeds.values.cells import as_text, each_distinct
from pipeline.feeds.values.words import code_key
from schemas.fields.feeds import LEVEL_FIELDS, ROADS
from schemas.settings.feeds import RoadSource


def by_convention(piece: Piece, source: RoadSource, intake: Intake) -> Piece:
    return _with_levels(piece, source, intake) if GEOMETRY in piece.mapping.names else piece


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
