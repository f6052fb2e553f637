"""Finds and reads the columns that say which lines pass over or under others."""

import re
from itertools import chain, product
from string import ascii_uppercase

import polars as pl

from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, NO_VALUE_WORDS, cleaned, each_distinct
from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key
from roadrisk.schemas.lexicon import lexicon

_LEVELS, _STRUCTURES = (lexicon("street_layers")[part] for part in ("levels", "structures"))
_NEW_YORK = _LEVELS["new_york"]


def _pairs(certainty: str) -> list[tuple[str, str]]:
    named = list(product(_LEVELS[certainty]["words"], _LEVELS["ends"]))
    built = [(a + word, b + word) for word, (a, b) in named] + [(word + a, word + b) for word, (a, b) in named]
    return built + [(a, b) for a, b in _LEVELS[certainty]["pairs"]]


_SURE, _DOUBTFUL = _pairs("sure"), _pairs("doubtful")
KEYS = frozenset(chain(*_SURE, *_DOUBTFUL, *(structure["columns"] for structure in _STRUCTURES.values())))
"""The `name_key` of every column that may be one of these."""
_MISSING = MISSING_SPELLINGS | NO_VALUE_WORDS
_FURTHEST_LEVEL = 13
_FITTING_SHARE = 0.9


def find_level_columns(cells: pl.DataFrame) -> dict[str, str]:
    """By field, the column that has one of its usual names and values that fit."""
    columns = {name_key(column): column for column in reversed(cells.columns)}
    is_osm = osm.is_osm(tuple(columns))
    if not is_osm and columns.get("layer") != "layer":
        columns.pop("layer", None)  # as CAD programs spell it
    found = {}
    for pair in (*_SURE, *_DOUBTFUL):
        is_sure = pair in _SURE or (is_osm and "layer" in pair)
        if all(key in columns and _are_levels(cells[columns[key]], is_sure) for key in pair):
            found = {"from_level": columns[pair[0]], "to_level": columns[pair[1]]}
            break
    for field, structure in _STRUCTURES.items():
        for column in (columns[key] for key in reversed(structure["columns"]) if key in columns):
            words = read_structures(cells[column], field, is_osm).drop_nulls()
            if len(words) and words.is_in(["true", "false", "missing"]).sum() >= _FITTING_SHARE * len(words):
                found[field] = column
    return found


def read_levels(cells: pl.Series) -> pl.Series:
    """As text. Of several levels on one line, the furthest from the ground counts."""
    is_lettered, is_numbered = (re.fullmatch(_NEW_YORK[way], name_key(cells.name)) for way in ("lettered", "numbered"))

    def level(cell: str) -> str | None:
        if (is_lettered or is_numbered) and cell in _NEW_YORK["no_level"]:
            return None
        if is_lettered and len(cell) == 1 and cell.upper() in ascii_uppercase:
            return str(ascii_uppercase.index(cell.upper()) + 1 - _NEW_YORK["ground"])
        try:
            parts = [float(part.replace("\N{MINUS SIGN}", "-").replace(",", ".")) for part in osm.values_in(cell)]
        except ValueError:
            return cell
        return f"{max(sorted(parts, reverse=True), key=abs) - ground + 0.0:g}" if parts else None

    text = cleaned(cells, _MISSING)
    ground = _NEW_YORK["ground"] if is_numbered and str(_NEW_YORK["ground"]) in text.drop_nulls().mode() else 0
    return each_distinct(text, level, pl.String)


def read_structures(cells: pl.Series, field: str, is_osm: bool) -> pl.Series:
    """`true` or `false`, or else the cell. A line of which any part is a bridge is one."""
    words = BOOLEAN_WORDS | {word: answer for answer in ("true", "false") for word in _STRUCTURES[field][answer]}

    def meaning(cell: str) -> str | None:
        # Whatever else OpenStreetMap's tag says, it names a kind of bridge or tunnel.
        meanings = {
            words.get(code_key(part), "true" if is_osm and re.fullmatch("[a-z_]+", part) else cell)
            for part in osm.values_in(cell)
        }
        return "true" if "true" in meanings else min(meanings, default=None)

    return each_distinct(cleaned(cells, _MISSING), meaning, pl.String)


def _are_levels(cells: pl.Series, is_sure: bool) -> bool:
    """Levels are small whole numbers. Unlike heights, most of them are the ground's, which is 0, 1 or a blank."""
    text = read_levels(cells)
    numbers = text.cast(pl.Float64, strict=False)
    numbers = numbers.filter(numbers.is_finite())
    raised = numbers.filter(numbers != 0)
    fits = (raised.abs() <= _FURTHEST_LEVEL) & (raised % 1 == 0)
    # A few cells that are no numbers are reported when the column is read.
    if len(numbers) <= text.count() / 2 or fits.sum() < _FITTING_SHARE * len(raised):
        return False
    grounds = ("0",) if name_key(cells.name) == "layer" else ("0", "1")
    return is_sure or any((text.fill_null("0") == ground).sum() >= len(text) / 2 for ground in grounds)
