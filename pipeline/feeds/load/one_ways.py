"""Reads a column of one-way codes. F, T and N have several meanings, so the whole column decides."""

import polars as pl

from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, NO_VALUE_WORDS, cleaned, each_distinct
from roadrisk.pipeline.feeds.values.words import code_key, usual_words
from roadrisk.schemas.fields.feeds import ROADS
from roadrisk.schemas.lexicon import lexicon

CLOSED = "closed"
"""To driving in both directions."""
_CODES = lexicon("street_layers")["one_way"]
_USUAL = usual_words(ROADS.field("one_way")) | dict.fromkeys(_CODES["closed"], CLOSED)
_ESRI: dict[str, str] = _CODES["esri"]
_LION: dict[str, str] = _CODES["lion"]
_MOST_CLOSED = 0.25
_NEARLY_ALL = 0.9


def read_one_ways(cells: pl.Series, *, has_own_codes: bool = False) -> pl.Series:
    """`forward`, `backward`, `no`, CLOSED or `missing`; null for a blank, and the cell where it is not understood."""
    text = cleaned(cells, MISSING_SPELLINGS | NO_VALUE_WORDS)
    words = _USUAL | ({} if has_own_codes else _letters(each_distinct(text, code_key, pl.String).fill_null("")))

    def meaning(cell: str) -> str | None:
        meanings = {words.get(code_key(part), cell) for part in osm.values_in(cell)}
        # Ways that were joined are one-way only if all of them are.
        return "no" if len(meanings) > 1 and cell not in meanings else min(meanings, default=None)

    return each_distinct(text, meaning, pl.String)


def _letters(keys: pl.Series) -> dict[str, str]:
    def rows(*codes: str) -> int:
        return int(keys.is_in(codes).sum())

    if rows("w", "a") and rows("t") and rows("", *_LION) >= _NEARLY_ALL * len(keys):
        return _LION
    if not rows("ft", "tf", "b"):
        # As false and true, F and T need no other way to say two-way: F is the commonest, and a blank is a slip.
        others = rows("", "n")
        is_mostly_false = rows("f") > len(keys) / 2 and others <= max(rows("t"), (1 - _NEARLY_ALL) * len(keys))
        if not others or is_mostly_false or rows("f", "t") <= rows("y", "yes", "true", "false", "1"):
            return {}
    # Esri's N closes a road. It is a plain no beside a Y, or where it is the layer's usual way to say two-way.
    is_closed = not rows("y") and rows("n") <= min(rows("", "b"), _MOST_CLOSED * len(keys))
    return _ESRI | ({"n": CLOSED} if is_closed else {})
