"""What agencies call their columns and files, by the lexicon's `names.toml`."""

import re
from functools import lru_cache

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.words import spelled_out
from roadrisk.schemas.lexicon import lexicon, pattern_of

_LEXICON = lexicon("names")
_USERS = frozenset({"pedestrian", "bicycle", "motorcycle", "driver", "passenger"})
_NO_COUNTS = ("min", "minor", "major", "maj", "mod", "sev", "poss", "possible", "cycle", "visible", "complaint")
"""Alone they may be a minute, an age, a road, a signal's timing or the like."""
_CUT_LENGTHS = (8, 10)
"""Of a name that a database or a shapefile may have cut short."""


def _compiled(table: str) -> dict[str, re.Pattern[str]]:
    return {name: pattern_of(lines, _LEXICON["parts"]) for name, lines in _LEXICON[table].items()}


PATTERNS = {name: [pattern_of(line, _LEXICON["parts"]) for line in lines] for name, lines in _LEXICON["fields"].items()}
RANGES: dict[str, list[float]] = _LEXICON["ranges"]
NAMES, CELL_WORDS, CRASHES_BY_SEVERITY = map(_compiled, ("columns", "cells", "crashes_by_severity"))
FILE_WORDS, OTHER_FILES, CONTROL_FILES, ROLE_FILES = map(
    _compiled, ("files", "other_files", "control_files", "role_files")
)
COST_SCALES = _compiled("cost_scales")
TREATMENT_FILES = {kind: re.compile(rf"\b(?:{words.pattern})") for kind, words in _compiled("treatment_files").items()}
STREET_FILE, NOT_MOTOR_TRAFFIC = OTHER_FILES["streets"], OTHER_FILES["not_motor_traffic"]
_IDEAS = {word: idea for idea, words in _LEXICON["ideas"].items() for word in words.split()}

NUMERIC_FEATURES = ("left_shoulder_width_ft", "surface_width_ft")
CATEGORY_FEATURES = ("surface_type", "shoulder_type", "terrain", "access_control")
STREET_FEATURES = ("lit", "sidewalk", "cycleway")
INTERSECTION_VALUES = ("control", "legs", "aadt_major", "aadt_minor")


def is_named(column: str, kind: str) -> bool:
    return bool(NAMES[kind].fullmatch(name_key(column)))


def party_files(names: list[str]) -> list[str]:
    """The files that may hold vehicles or people, by their names."""
    return [name for name in names if OTHER_FILES["parties"].search(name.lower())]


def words_of(name: str) -> list[str]:
    """`begKM_2` is beg, km, 2."""
    return [name_key(word) for word in re.findall(r"[A-Z]+(?![a-z])|[^\W\d_][a-zß-ÿ]*|\d+", name)]


@lru_cache(maxsize=4096)
def in_full(column: str) -> str:
    """`CRASH_SVRTY_SHORT_DESC` is crashseverity."""
    words = words_of(column)
    while len(words) > 1 and NAMES["form"].fullmatch(words[-1]):
        words.pop()
    return "".join(map(spelled_out, words))


@lru_cache(maxsize=4096)
def ideas_in(column: str) -> frozenset[str]:
    """`PED_MAJ_INJ_COUNT` has pedestrian, serious_injuries and injuries. A name with any other word has none."""

    @lru_cache
    def split(rest: str) -> set[str] | None:
        for end in range(len(rest), 0, -1):
            if rest[:end] in _IDEAS and (later := split(rest[end:]) if rest[end:] else set()) is not None:
                return {_IDEAS[rest[:end]], *later}
        if (
            rest
            and len(column) in _CUT_LENGTHS
            and (ideas := {_IDEAS[word] for word in _IDEAS if word.startswith(rest)})
        ):
            return {"filler"} if "filler" in ideas else ideas if len(ideas) == 1 else None
        return None

    # The lexicon spells INJ_LEVEL_A as ainj.
    telling = "".join(sorted((word for word in words_of(column) if _IDEAS.get(word) != "filler"), key=len))
    return frozenset((split(name_key(column)[:80]) or split(telling[:80]) or set()) - {"filler"})


def counted_in(column: str) -> tuple[str | None, frozenset[str]]:
    """By its name, the level of casualty that a column counts, if any, and the road users that it is about."""
    if name_key(column) in _NO_COUNTS or is_named(column, "unhurt"):
        return None, frozenset()
    ideas = ideas_in(column)
    levels = ideas - _USERS
    if len(levels) > 1:
        levels -= {"injuries"}
    if len(levels) == 1 and levels != {"unhurt"}:
        return min(levels), ideas & _USERS
    return None, frozenset() if levels else ideas
