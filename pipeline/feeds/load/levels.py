"""Finds and reads the columns that say which lines pass over or under others."""

import re
from itertools import product
from string import ascii_uppercase

import polars as pl

from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, NO_VALUE_WORDS, cleaned, each_distinct
from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key

_ENDS = (("f", "t"), ("from", "to"), ("fr", "to"), ("frm", "to"), ("start", "end"), ("begin", "end"), ("beg", "end"))


def _pairs(words: str) -> list[tuple[str, str]]:
    """Such as F_ZLEV and T_ZLEV, or NodeLevelF and NodeLevelT."""
    named = list(product(words.split(), _ENDS))
    return [(a + word, b + word) for word, (a, b) in named] + [(word + a, word + b) for word, (a, b) in named]


_SURE = [
    *_pairs("zlev zlevel zlvl level lev lvl nodelevel levelcode lvlco"),
    ("refzlevel", "nrefzlevel"),
    *((name, name) for name in ("zlevel", "zlev", "zlvl")),
]
_DOUBTFUL = [*_pairs("elev elevation"), ("layer", "layer"), ("level", "level")]
"""They may as well hold heights above the sea, or a drawing's layers."""
_STRUCTURES = {
    f"is_{kind}": (f"is{kind}", kind, f"{kind}flag", f"{kind}yn", f"{kind}ind") for kind in ("bridge", "tunnel")
}
KEYS = frozenset(key for keys in (*_SURE, *_DOUBTFUL, *_STRUCTURES.values()) for key in keys)
"""The `name_key` of every column that may be one of these."""

# New York City counts from A to Z, or from 1 to 26, with the ground at M or 13.
_NEW_YORK_GROUND = 13
_NEW_YORK_NUMBERS = re.compile("(from|frm|to)(levelcode|lvlco)")
_NEW_YORK_NO_LEVEL = ("*", "$", "99")
_KINDS_OF_BRIDGE = "viaduct aqueduct boardwalk cantilever covered movable trestle lowwatercrossing suspension swing"
_STRUCTURE_WORDS = {
    "is_bridge": dict.fromkeys(("bridge", *_KINDS_OF_BRIDGE.split()), "true") | {"culvert": "false"},
    # A road through a building or under an avalanche roof stays on the ground. A culvert is the stream's.
    "is_tunnel": {"tunnel": "true"} | dict.fromkeys(("buildingpassage", "avalancheprotector", "culvert"), "false"),
}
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
    for field, keys in _STRUCTURES.items():
        for column in (columns[key] for key in reversed(keys) if key in columns):
            words = read_structures(cells[column], field, is_osm).drop_nulls()
            if len(words) and words.is_in(["true", "false", "missing"]).sum() >= _FITTING_SHARE * len(words):
                found[field] = column
    return found


def read_levels(cells: pl.Series) -> pl.Series:
    """As text. Of several levels on one line, the furthest from the ground counts."""
    key = name_key(cells.name)
    is_lettered, is_numbered = key.startswith("nodelevel"), bool(_NEW_YORK_NUMBERS.fullmatch(key))

    def level(cell: str) -> str | None:
        if (is_lettered or is_numbered) and cell in _NEW_YORK_NO_LEVEL:
            return None
        if is_lettered and len(cell) == 1 and cell.upper() in ascii_uppercase:
            return str(ascii_uppercase.index(cell.upper()) + 1 - _NEW_YORK_GROUND)
        try:
            parts = [float(part.replace("\N{MINUS SIGN}", "-").replace(",", ".")) for part in osm.values_in(cell)]
        except ValueError:
            return cell
        return f"{max(sorted(parts, reverse=True), key=abs) - ground + 0.0:g}" if parts else None

    text = cleaned(cells, _MISSING)
    ground = _NEW_YORK_GROUND if is_numbered and str(_NEW_YORK_GROUND) in text.drop_nulls().mode() else 0
    return each_distinct(text, level, pl.String)


def read_structures(cells: pl.Series, field: str, is_osm: bool) -> pl.Series:
    """`true` or `false`, or else the cell. A line of which any part is a bridge is one."""
    words = BOOLEAN_WORDS | _STRUCTURE_WORDS[field]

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
