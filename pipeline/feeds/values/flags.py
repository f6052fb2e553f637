"""Columns that say whether someone was involved: by yes and no, by a count, or by naming the kinds of party."""

import polars as pl

from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key, meaning_of
from roadrisk.schemas.fields.feeds import ROAD_USERS
from roadrisk.schemas.fields.field import Field

MOST_PEOPLE = 8
"""Of a count of pedestrians or cyclists. 9 is a usual code for unknown."""
_WORD = r"[^\W\d_]{3}"
_BLANKS_TO_A_NO = _FEWEST_CODES = 10


def names_kinds(written: pl.Series) -> bool:
    """Whether a column holds words such as Car and Bicycle."""
    cells = written.drop_nulls().unique()
    words = cells.filter(cells.str.contains(_WORD))
    return any(
        code_key(word) not in BOOLEAN_WORDS and meaning_of("pedestrian", word) in ("true", "false") for word in words
    )


def as_flags(
    field: Field, text: pl.Series, written: pl.Series, is_blank: pl.Series, files: pl.Series, *, is_worded: bool
) -> pl.Series:
    """Completes a column in which the cells that are understood already read `true` and `false`."""
    yes, no = (text == "true").sum(), (text == "false").sum()
    # As a code, 2 often means no. As a count it is rarer than 1, or stands among many a 0.
    several = text.cast(pl.Float64, strict=False).is_between(2, MOST_PEOPLE).fill_null(False)
    if field.name in ROAD_USERS and (several.sum() <= yes or no > len(text) / 2):
        is_code = (pl.col("several").sum() > pl.max_horizontal(pl.len() / 2, _FEWEST_CODES)).over("file")
        counts = pl.DataFrame({"several": several, "file": files}).select(pl.col("several") & ~is_code).to_series()
        text = text.set(counts, "true")
    if is_worded:
        text = text.set((text.str.contains(_WORD) & (text != "true")).fill_null(False), "false")
        # A column of non-motorists is blank where there was none.
        is_ticked = not any(map(_is_motorist, written.drop_nulls().unique()))
    else:
        # So is a box that is ticked for yes, though a few officers write a no in it.
        is_ticked = no < yes and _BLANKS_TO_A_NO * no <= is_blank.sum() and text.is_in(["true", "false"]).all()
    return text.set(is_blank, "false") if is_ticked else text


def lists_everyone(roles: set[str], *, has_non_motorists: bool) -> bool:
    """A table of drivers alone, of occupants alone or of those outside vehicles alone gives no crash's worst injury."""
    has_occupants = roles >= {"driver", "passenger"}
    return not roles or (has_occupants and (bool(roles & {"pedestrian", "cyclist"}) or not has_non_motorists))


def _is_motorist(cell: str) -> bool:
    kinds = {meaning_of(subject, cell) for subject in ("unit_type", "role", "crash_group")}
    return bool(kinds - {None, "missing", "other", "pedestrian", "bicycle", "cyclist", "non_motorist"})
