"""Drafts the crashes' circumstances and the intersections' control from the agency's own words."""

import re

import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import FIELDS
from roadrisk.pipeline.feeds.plan.entry import Entry, listed, literal
from roadrisk.pipeline.feeds.plan.vocabulary import CASUALTY_NAME, DEATH_NAME, MOTORISED, UNIT_NAME
from roadrisk.pipeline.feeds.values.descriptions import MOST_PEOPLE, meaning_of
from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key
from roadrisk.schemas.fields.patterns import VAGUE_GROUPS

_LEAST_UNDERSTOOD = 0.5
_MOST_WORDS = 2000
_MOST_LISTED = 40
_FEWEST_MISSED = 10
# A column that has these values, and few that are not understood, is the field whatever its name.
_TELLING = {
    "control": ({"signal", "minor_stop"}, {"signal", "all_way_stop"}),
    "light_condition": ({"daylight", "dark"},),
    "surface_condition": ({"dry", "wet"},),
}
_TELLING_SHARE = 0.9


def guess_circumstances(entry: Entry) -> None:
    for name in ("crash_group", "light_condition", "surface_condition", "junction_related"):
        map_words(entry, name)
    for name in ("pedestrian", "bicycle"):
        _guess_involvement(entry, name)


def map_words(entry: Entry, name: str) -> None:
    """Maps the candidate whose words are best understood. One of codes is only offered, with a template."""
    taken = {column for field, column in entry.columns.items() if field != "crash_type"}
    columns = [*entry.candidates.get(name, []), *_told_by_words(entry, name)]
    tallies = {column: _tally(entry, column) for column in columns if column not in taken}
    meanings = {column: _meanings(name, counts) for column, counts in tallies.items() if counts}

    def understood(column: str, but: str | None = None) -> float:
        rows = {code: rows for code, rows in tallies[column].items() if meanings[column][code] != "missing"}
        return sum(rows[code] for code in rows if meanings[column][code] not in (None, but)) / max(
            sum(rows.values()), 1
        )

    def merit(column: str) -> tuple[bool, bool, float]:
        """Of a crash's groups, a column that says how vehicles met tells more than one that says only that they did."""
        is_exact = bool(set(meanings[column].values()) - {None, "missing", *VAGUE_GROUPS})
        return is_exact, understood(column) >= _LEAST_UNDERSTOOD, round(understood(column, but="multi_vehicle"), 1)

    if not meanings:
        return
    column = max(meanings, key=merit)
    if understood(column) < _LEAST_UNDERSTOOD:
        _offer(entry, name, column)
        return
    entry.columns[name] = column
    for code, meaning in sorted(meanings[column].items()):
        if meaning and meaning != code and code_key(code) not in BOOLEAN_WORDS:
            entry.codes.setdefault(name, {}).setdefault(meaning, []).append(code)
    if unknown := {code: rows for code, rows in tallies[column].items() if not meanings[column][code]}:
        entry.ask(
            f"These values of {column} could not be placed, and count as not recorded: {_commonest(unknown)}. Add "
            f"them under [{entry.feed}.codes.{name}]."
        )


def _told_by_words(entry: Entry, name: str) -> list[str]:
    """Only where the words leave no doubt: a weather column says wet and dry too, but also clear or cloudy."""
    found = []
    for column, counts in entry.sample.codes.items() if name in _TELLING else ():
        meanings = _meanings(name, counts)
        known = sum(rows for code, rows in counts.items() if meanings[code])
        is_telling = any(values <= set(meanings.values()) for values in _TELLING[name])
        if is_telling and known >= _TELLING_SHARE * sum(counts.values()):
            found.append(column)
    return found


def _tally(entry: Entry, column: str) -> dict[str, int]:
    counts = entry.codes_of(column) or dict(entry.sample.text(column).drop_nulls().alias("code").value_counts().rows())
    return counts if len(counts) <= _MOST_WORDS else {}


def _meanings(name: str, counts: dict[str, int]) -> dict[str, str | None]:
    """Among other codes, 1 or N is a code like the rest, and neither yes nor no."""
    meanings = {code: meaning_of(name, code) for code in counts}
    is_coded = any(len(code) <= 2 and meaning is None for code, meaning in meanings.items())
    return {code: None if is_coded and code_key(code) in BOOLEAN_WORDS else meanings[code] for code in counts}


def _commonest(counts: dict[str, int]) -> str:
    shown = sorted(counts, key=lambda code: (-counts[code], code))[:_MOST_LISTED]
    return listed({code: counts[code] for code in shown}) + (" and more" if len(counts) > len(shown) else "")


def _offer(entry: Entry, name: str, column: str) -> None:
    entry.offered[name] = column
    entry.ask(
        f"{column} may hold {name}, in codes that only you know: {_commonest(_tally(entry, column))}. To use it, list "
        f"them here, and take the # from {name} under [{entry.feed}.columns]. A code left out is not recorded.",
        f"[{entry.feed}.codes.{name}]",
        *(f"{value} = []" for value in (*(FIELDS[name].choices or ("true", "false")), "missing")),
    )


def _is_flag_or_count(entry: Entry, name: str, column: str) -> bool:
    """As a count, 2 is rarer than 1. As a code it often means no."""
    counts = _tally(entry, column)
    several = [code for code in counts if code_key(code).isdecimal() and int(code_key(code)) > 1]
    yes = sum(rows for code, rows in counts.items() if meaning_of(name, code) == "true")
    is_known = all(meaning_of(name, code) or code in several for code in counts)
    return is_known and sum(counts[code] for code in several if int(code_key(code)) <= MOST_PEOPLE) <= yes


def _guess_involvement(entry: Entry, name: str) -> None:
    """From a flag or a count; or else from the kinds of unit and the numbers hurt, any of which may show one."""
    named = entry.candidates.get(name, [])
    fitting = [column for column in named if _is_flag_or_count(entry, name, column)]
    if whole := [column for column in fitting if not CASUALTY_NAME.fullmatch(name_key(column))]:
        entry.columns[name] = whole[0]
        return
    hurt = [column for column in fitting if entry.sample.numbers(column).count()]
    hurt = [] if all(DEATH_NAME.search(name_key(column)) for column in hurt) else hurt
    units = [column for column in entry.sample.cells.columns if UNIT_NAME.fullmatch(name_key(column))]
    meanings = {code: meaning_of("crash_group", code) for column in units for code in sorted(_tally(entry, column))}
    words = [code for code in meanings if meanings[code] == name and not MOTORISED.search(name_key(code))]
    units = units if words else []
    if not hurt and not units:
        if coded := [column for column in named if column not in fitting]:
            _offer(entry, name, coded[0])
        return

    def among(codes: list[str]) -> str:
        return re.sub("[{}]", r"\g<0>\g<0>", ", ".join(map(literal, codes)))

    unknown = among(["", *(code for code in meanings if meanings[code] in ("missing", "non_motorist"))])
    columns = [*hurt, *units]
    tests = [("number({0}) > 0", "number({0}) = 0")] * len(hurt)
    tests += [("{0} IN ({1})", "{0} NOT IN ({2})")] * len(units)
    yes, no = (
        " OR ".join(test.format(f"{{{at}}}", among(words), unknown) for at, test in enumerate(side))
        for side in zip(*tests, strict=True)
    )
    shown = [entry.sample.numbers(column) > 0 for column in hurt]
    shown += [entry.sample.text(column).is_in(words) for column in units]
    why, gaps = "where any of these columns shows one", ""
    for years, condition in _years_without(entry, pl.select(pl.any_horizontal(shown)).to_series()):
        gaps += f"WHEN {{{len(columns)}}} {condition} THEN NULL "
        why += f"; none does {years}, so it is not recorded then"
    columns += [entry.columns["date"]] if gaps else []
    entry.derive(name, f"CASE {gaps}WHEN {yes} THEN true WHEN {no} THEN false END", columns, why)


def _years_without(entry: Entry, is_shown: pl.Series) -> list[tuple[str, str]]:
    """The years before or after those that use the words, as when the report form changed: in words, and in SQL."""
    if "date" not in entry.columns:
        return []
    years = entry.sample.dates(entry.columns["date"], every_row=True)["date"].dt.year()
    if not (used := years.filter(is_shown).drop_nulls().to_list()):
        return []
    first, last = min(used), max(used)
    share = len(used) / years.is_between(first, last).sum()
    gaps = [
        (years < first, f"before {first}", f"< '{first}-01-01'"),
        (years > last, f"after {last}", f">= '{last + 1}-01-01'"),
    ]
    return [(words, condition) for rows, words, condition in gaps if rows.sum() * share >= _FEWEST_MISSED]
