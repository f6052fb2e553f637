"""Passes over a column that has a field's name but not its meaning."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.load.batches import Piece
from roadrisk.pipeline.feeds.load.one_ways import CLOSED, read_one_ways
from roadrisk.pipeline.feeds.load.summaries import CRASH_COUNT
from roadrisk.pipeline.feeds.plan.mapping import Binding, Mapping, listed_codes, meaning_for
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, NO_VALUE_WORDS, cleaned
from roadrisk.pipeline.feeds.values.flags import MOST_PEOPLE
from roadrisk.pipeline.feeds.values.words import code_key, is_described
from roadrisk.schemas.fields.feeds import LEVEL_FIELDS, ROAD_USERS
from roadrisk.schemas.settings.feeds import MISSING_CODE, Source

_FEW_ROWS = 10
_FEWEST_NUMBERED = 30
_FITTING_SHARE = 0.9
# No list of words is whole, and those that are not understood are reported.
_DESCRIBED_SHARE = 0.6
_PLACE = ("route_id", "measure", "latitude", "longitude", "x", "y", "intersection_id")


def without_misfits(pieces: list[Piece], source: Source, intake: Intake) -> list[Piece]:
    feed = source.table.name
    passed_over: dict[tuple[str, str], list[str]] = {}
    kept = []
    for piece in pieces:
        misfits = misfits_of(piece.mapping, piece.table.cells)
        for item in misfits:
            passed_over.setdefault((item.field.name, str(item.column)), []).append(piece.table.name)
        bindings = tuple(item for item in piece.mapping.bindings if item not in misfits)
        kept.append(replace(piece, mapping=replace(piece.mapping, bindings=bindings)))
    for (field, column), names in passed_over.items():
        why = f"its values do not fit. If it does mean that, list its codes under [{feed}.codes.{field}]"
        if field == CRASH_COUNT:
            why = "its rows seem to be single crashes. If they are not, map it under [crashes.columns]"
        intake.notices.info(
            "column_passed_over",
            f"`{column}` in {some_of(list(dict.fromkeys(names)))} is not read as `{field}`, because {why}.",
        )
    return kept


def misfits_of(mapping: Mapping, table: pl.DataFrame) -> list[Binding]:
    """Of the columns that were found by a name or a format, those whose values are not the field's."""
    # Only a level has the name `from_level`, so one that cannot be read is reported.
    asked = {*mapping.source.stated, *mapping.source.codes, *LEVEL_FIELDS}
    doubted = [
        item for item in mapping.bindings if item.column and item.field.must_fit and item.field.name not in asked
    ]
    return [item for item in doubted if not _fits(item, mapping, table)]


def _fits(binding: Binding, mapping: Mapping, table: pl.DataFrame) -> bool:
    field, column, source = binding.field, str(binding.column), mapping.source
    missing = MISSING_SPELLINGS | NO_VALUE_WORDS | {spelling.lower() for spelling in source.missing_values}
    cells = table[column]
    if mapping.by_position:
        cells = osm.plain_values(cells, column, field.name, mapping.is_osm)
    text = cleaned(cells, missing)
    if field.name == "one_way":
        text = read_one_ways(text).replace({CLOSED: None, MISSING_CODE: None})
    if field.name == CRASH_COUNT:
        # A few bad counts are rejected with their rows, rather than every row being taken for one crash.
        has_numbers = text.cast(pl.Float64, strict=False).count() > text.count() / 2
        return has_numbers and not _are_single_crashes(text, mapping, table)
    counts = text.drop_nulls().alias("cell").value_counts().rows()
    meaning, listed = meaning_for(binding, source), listed_codes(binding, source)
    most = MOST_PEOPLE if field.name in ROAD_USERS else field.high or 0

    def fits(cell: str) -> bool:
        key = code_key(cell)
        is_count = not field.choices and key.isdecimal() and float(key) <= most
        return is_count or meaning(cell) is not None

    # Crashes with several deaths or pedestrians are rare, whereas a code may well be 2 for no.
    several = sum(rows for cell, rows in counts if code_key(cell).isdecimal() and code_key(cell) not in ("0", "1"))
    if field.name == "deaths" and several > max(_FEW_ROWS, table.height / 3):
        return False
    if field.kind == "boolean" and not listed and several > table.height / 3:
        return False
    share = _DESCRIBED_SHARE if is_described(field) else _FITTING_SHARE
    return sum(rows for cell, rows in counts if fits(cell)) >= share * text.count()


def _are_single_crashes(count: pl.Series, mapping: Mapping, table: pl.DataFrame) -> bool:
    """Reports have an id or a time, or else their count is 1, a running number, or the rows at their place."""
    if mapping.names & {"crash_id", "time"} or (count.fill_null("1") == "1").all():
        return True
    numbers = count.cast(pl.Float64, strict=False).sort()
    if len(numbers) > _FEWEST_NUMBERED and (numbers.diff() == 1).sum() == len(numbers) - 1:
        return True
    place = {
        item.field.name: table[item.column] for item in mapping.bindings if item.column and item.field.name in _PLACE
    }
    if not place:
        return False
    rows_there = pl.DataFrame(place).select(pl.len().over(list(place))).to_series()
    return bool((count.cast(pl.Float64, strict=False) == rows_there).sum() >= _FITTING_SHARE * len(count))
