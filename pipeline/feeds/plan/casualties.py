"""Finds how badly people were hurt: by a severity in words, and by counts of the killed and injured."""

import re
from itertools import chain

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.plan.columns import FEWEST_TO_TELL, meaning_of, yes_and_no
from roadrisk.pipeline.feeds.plan.entry import Entry, listed
from roadrisk.pipeline.feeds.plan.vocabulary import ROLE_FILES, counted_in, ideas_in, is_named
from roadrisk.pipeline.feeds.plan.writing import toml_value
from roadrisk.pipeline.feeds.values.words import ANY_INJURY, code_key
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS, SEVERITIES
from roadrisk.schemas.settings.feeds import MISSING_CODE

_LEVELS = {"deaths": "K", "serious_injuries": "A", "minor_injuries": "B", "possible_injuries": "C"}
_MOST_CASUALTIES = 30
_MOST_SERIOUS_SHARE = 0.5
_Sums = dict[str, list[list[str]]]
"""By level, each set of columns that adds up to it: one total, or a column for each kind of road user."""


def counts_of(entry: Entry, column: str) -> pl.Series | None:
    """The column as numbers of people, where it is a count or a yes and no."""
    text, numbers = entry.sample.text(column), entry.sample.numbers(column)
    yes, no = yes_and_no(entry.codes_of(column))
    if (yes or no) and not numbers.count():
        return text.is_in(yes).cast(pl.Float64)
    fits = ((numbers % 1 == 0) & numbers.is_between(0, _MOST_CASUALTIES)).sum()
    return numbers if fits and fits >= 0.9 * text.count() else None


def guess_casualties(entry: Entry, wanted: set[str]) -> None:
    sums = _sums(entry)
    unread = _unread_parts(entry, sums) if "injuries" in wanted else []
    for name in (name for name in CASUALTY_COUNTS if name in wanted):
        lesser = [sums[level][0] for level in list(_LEVELS)[1:] if level in sums]
        parts = (
            [[column for columns in lesser for column in columns]] if "minor_injuries" in sums and not unread else []
        )
        if ways := [*sums.get(name, []), *(parts if name == "injuries" and name not in sums else [])]:
            _map_count(entry, name, ways)
    if "severity" not in wanted:
        return
    _pass_over_drivers_injuries(entry)
    choose_severity(entry, "severity")
    counts = entry.codes_of(entry.columns["severity"]) if "severity" in entry.columns else {}
    meant = _levels(counts)
    if sums.keys() >= {"deaths", "serious_injuries", "minor_injuries"} and (not counts or meant & {None, ANY_INJURY}):
        _derive_severity(entry, sums, unread)
    elif counts and None in meant and entry.fields >= set(CASUALTY_COUNTS):
        entry.switch_off("severity", "the counts of casualties tell the same without codes")
    elif ANY_INJURY in meant and not meant & {None, "A"}:
        _count_by_severity(entry, counts, wanted)
    elif "severity" in entry.columns:
        list_severities(entry, "severity")
    if "severity" not in entry.fields and "serious_injuries" not in entry.fields and "severity" not in entry.misfits:
        _ask_about_unread_casualties(entry)


def _pass_over_drivers_injuries(entry: Entry) -> None:
    scales = entry.candidates.get("severity", [])
    ids = entry.sample.text(entry.columns["crash_id"]) if "crash_id" in entry.columns else pl.Series([])
    if scales and all(is_named(column, "driver") for column in scales) and ids.n_unique() >= 0.9 * len(ids):
        entry.switch_off("severity", "it is a driver's injury")
        entry.candidates = entry.candidates | {"severity": []}
        if not entry.fields >= {"deaths", "serious_injuries"}:
            entry.ask(
                f"{some_of(scales)} is not read as severity, because it is one person's injury, and others may be "
                "worse hurt. Map the worst injury in the crash, or add the people feed.",
                field="severity",
                columns=scales,
            )
            entry.misfits.add("severity")


def choose_severity(entry: Entry, name: str) -> None:
    """The scale that tells most levels apart. One without a word for death may grade the damage or the delay."""

    def merit(column: str) -> tuple[bool, int, bool]:
        levels = _levels(entry.codes_of(column)) & set(SEVERITIES)
        return name != "severity" or not is_named(column, "one_person"), len(levels) * ("K" in levels), len(levels) > 1

    if candidates := entry.candidates.get(name):
        column = max(candidates, key=merit)
        # One person's injury may be milder than the crash's, so every other scale with a word for death speaks too.
        scales = [each for each in candidates if name == "severity" and _is_worded_scale(entry, each)]
        entry.map(name, list(dict.fromkeys([column, *(scales if column in scales else [])])))
        if entry.columns.get("crash_type") == column:
            entry.switch_off("crash_type", "it holds the severity")


def _is_worded_scale(entry: Entry, column: str) -> bool:
    levels = _levels(entry.codes_of(column))
    return "K" in levels and None not in levels


def list_severities(entry: Entry, name: str) -> None:
    column = entry.columns[name]
    counts = {code: rows for each in entry.columns_of(name) for code, rows in entry.codes_of(each).items()}
    if name == "severity" and is_named(column, "one_person") and "crash_id" not in entry.fields:
        doubt = f"{column} seems to be one person's injury. Map severity to the worst injury in the crash."
        entry.ask(doubt, field=name, columns=[column])
    elif name == "severity" and ROLE_FILES["driver"].search(entry.sample.name.lower()):
        entry.ask(f"{column} seems to be the driver's injury. Add the passengers and others as the people feed.")
    # Beside a serious class, a plain "injury" is a lesser one. Counts of casualties can still raise it.
    levels = {code: "C" if (level := _level(code, counts)) == ANY_INJURY else level for code in sorted(counts)}
    by_level = {level: [code for code in levels if levels[code] == level] for level in (*SEVERITIES, MISSING_CODE)}
    unknown = {code: counts[code] for code, level in levels.items() if level is None}
    if counts and not unknown:
        entry.codes[name] = {level: codes for level, codes in by_level.items() if codes and codes != [level]}
        return
    if all(re.fullmatch(r"[-\d.,]+", code) for code in unknown):
        doubt = "numeric codes, which agencies order differently"
    else:
        doubt = "words whose severity is not certain"
    entry.ask(
        f"{column} holds {doubt}: {listed(unknown) or 'too many to list'}. List the codes of each KABCO level under "
        f"[{entry.feed}.codes.{name}].",
        f"[{entry.feed}.codes.{name}]",
        *(f"{level} = {toml_value(codes)}" for level, codes in by_level.items()),
        field=name,
        columns=[column],
    )


def _levels(counts: dict[str, int]) -> set[str | None]:
    return {_level(code, counts) for code in counts}


def _level(code: str, counts: dict[str, int]) -> str | None:
    """A bare "none" is no injury only on a scale that has no other word for that."""
    if code_key(code) == "none":
        return MISSING_CODE if any(meaning_of("severity", other) == "O" for other in counts) else "O"
    return meaning_of("severity", code)


def _sums(entry: Entry) -> _Sums:
    totals: _Sums = {}
    parts: dict[str, dict[frozenset[str], str]] = {}
    coded: dict[str, str] = {}
    scales = entry.columns_of("severity")
    for column in entry.sample.cells.columns:
        level, users = counted_in(column)
        if level is None or column in scales or (counts := counts_of(entry, column)) is None:
            continue
        if level == "injuries" and is_named(column, "no_casualty") and (counts > 0).sum() > 0.6 * len(counts):
            continue  # "No Injuries" may be a number of injuries, but not where most crashes have some.
        if level == "injuries" and len(counts) >= FEWEST_TO_TELL and (counts > 3).sum() > max((counts == 1).sum(), 9):
            continue  # No count of people is so often that high.
        if users:
            parts.setdefault(level, {}).setdefault(users, column)
        elif level in ("deaths", "serious_injuries") and _are_codes(counts):
            coded[level] = column
        else:
            totals.setdefault(level, []).append([column])
    for level, by_user in parts.items():
        numeric = [column for column in by_user.values() if entry.sample.numbers(column).count()]
        if len(numeric) > 1 and any("driver" in users for users in by_user):
            totals.setdefault(level, []).append(numeric)
    for level in sorted(coded.keys() - totals.keys()):
        entry.misfits.add(level)
        entry.switch_off(level, f"the values of {coded[level]} are almost never 0")
        entry.ask(
            f"{coded[level]} is not read as {level}, because its values are almost never 0, so they may be codes. "
            "If so, map it under [crashes.columns], with `codes`.",
            field=level,
            columns=[coded[level]],
        )
    return totals


def _unread_parts(entry: Entry, sums: _Sums) -> list[str]:
    """Where the injured have no total, the other columns that count some in crashes whose known counts are all 0."""
    if "injuries" in sums or "minor_injuries" not in sums:
        return []
    known = {column for ways in sums.values() for columns in ways for column in columns}
    is_unhurt = pl.select(pl.sum_horizontal(entry.sample.numbers(column) for column in known) == 0).to_series()
    named = (each for each in entry.unused() if is_named(each, "casualty") and not is_named(each, "no_casualty"))
    counts = {
        each: counts_of(entry, each) for each in named if each not in known and entry.sample.numbers(each).count()
    }
    shown = {column: (people > 0).filter(is_unhurt) for column, people in counts.items() if people is not None}
    # A code for the injury is above 0 in nearly all of them.
    unread = [column for column, has_some in shown.items() if 0 < has_some.sum() < len(has_some) / 2]
    if unread:
        entry.ask(
            f"{some_of(unread)} may count more of the injured, so injuries is not read, nor a severity that only they "
            "show. Add up the parts under [crashes.derived], as in injuries = 'number(A) + number(B)'.",
            field="injuries",
            columns=unread,
        )
    return unread


def _are_codes(counts: pl.Series) -> bool:
    """Even among grave crashes, few have more than one person killed or seriously hurt."""
    return (
        len(counts) >= FEWEST_TO_TELL
        and (counts > 0).sum() > 0.9 * len(counts)
        and (counts > 1).sum() > len(counts) / 4
    )


def _map_count(entry: Entry, name: str, ways: list[list[str]]) -> None:
    """A total may be lower than its parts, so the largest counts. A yes says that there was at least one."""
    if any(len(columns) > 1 for columns in ways):
        ways = [columns for columns in ways if entry.sample.numbers(columns[0]).count()]
        # A blank means nobody only in a table that never writes 0.
        writes_zeros = any((entry.sample.numbers(column) == 0).any() for column in chain(*ways))
        sums = ", ".join(map(_sum_unless_blank if writes_zeros else _sum, ways))
        sql, why = (f"greatest({sums})", "the total, or the sum of its parts") if len(ways) > 1 else (sums, "the sum")
        entry.derive(name, sql, list(chain(*ways)), why)
        return
    entry.map(name, [column for (column,) in ways])
    for (column,) in ways:
        if not entry.sample.numbers(column).count():
            yes, no = yes_and_no(entry.codes_of(column))
            entry.codes[name] = {"1": yes, "0": no or [""]}


def _sum(columns: list[str]) -> str:
    return " + ".join(["coalesce(number({}), 0)"] * len(columns)) if len(columns) > 1 else "number({})"


def _sum_unless_blank(columns: list[str]) -> str:
    return f"list_sum([{', '.join(['number({})'] * len(columns))}])" if len(columns) > 1 else "number({})"


def _derive_severity(entry: Entry, sums: _Sums, unread: list[str]) -> None:
    """Counts of people are no codes: they mean the same everywhere."""
    levels = [
        (level, columns) for name, level in (_LEVELS | {"injuries": "C"}).items() for columns in sums.get(name, [])
    ]
    levels = [(level, columns) for level, columns in levels if entry.sample.numbers(columns[0]).count()]
    cases = " ".join(f"WHEN {_sum(columns)} > 0 THEN '{level}'" for level, columns in levels)
    read = [column for _, columns in levels for column in columns]
    cases += " WHEN number({}) > 0 THEN NULL" * len(unread)
    # A blank means nobody only in a table that never writes 0.
    zeros = [column for column in read if (entry.sample.numbers(column) == 0).any()][:1]
    unhurt = "WHEN number({}) = 0 THEN 'O'" if zeros else "ELSE 'O'"
    why = "from the numbers of people killed and hurt"
    entry.derive("severity", f"CASE {cases} {unhurt} END", read + unread + zeros, why)


def _count_by_severity(entry: Entry, counts: dict[str, int], wanted: set[str]) -> None:
    """Fatal, injury and damage only is no KABCO scale. It says what counts of the killed and injured would."""
    column = entry.columns["severity"]
    entry.switch_off("severity", "it does not tell serious injuries from slight ones")
    for name, levels in (("deaths", {"K"}), ("injuries", {ANY_INJURY, "B", "C"})):
        if name in wanted and name not in entry.fields:
            entry.columns[name] = column
            for code in counts:
                level = _level(code, counts)
                value = MISSING_CODE if level == MISSING_CODE else str(int(level in levels))
                entry.codes.setdefault(name, {}).setdefault(value, []).append(code)


def _ask_about_unread_casualties(entry: Entry) -> None:
    """Counts that may hold the serious injuries leave the severity in doubt, and so unread."""
    named = [
        column for column in entry.unused() if is_named(column, "casualty") and not is_named(column, "no_casualty")
    ]
    named = [column for column in named if len(entry.codes_of(column)) > 1 and column not in CASUALTY_COUNTS]
    is_counted = {"deaths", "injuries"} <= entry.fields
    if is_counted:
        named = [column for column in named if not ideas_in(column) and _may_be_serious(entry, column)]
    if named and not entry.misfits & set(CASUALTY_COUNTS):
        for name in (name for name in CASUALTY_COUNTS if name in entry.columns):
            entry.offered |= {} if name in entry.found_unasked else {name: entry.columns[name]}
            entry.switch_off(name, "alone it would pass for the whole severity")
        found = "of the seriously injured" if is_counted else "that counts all who were killed or hurt"
        entry.ask(
            f"{some_of(named, 12)} may tell the severity of a crash, but no column was found {found}. Map severity, or "
            "deaths, serious_injuries and injuries, under [crashes.columns]. Add up several under [crashes.derived], "
            "as in deaths = 'number(A) + number(B)'.",
            field="severity",
            columns=named,
        )


def _may_be_serious(entry: Entry, column: str) -> bool:
    counts, injured = (counts_of(entry, name) for name in (column, entry.columns.get("injuries", column)))
    known = [counts_of(entry, entry.columns[name]) for name in ("deaths", "injuries") if name in entry.columns]
    shown = pl.DataFrame([(each > 0).alias(str(at)) for at, each in enumerate(known) if each is not None])
    if shown.width and shown.with_columns(entry.sample.text(column)).n_unique() == shown.n_unique():
        return False  # It says only whether anyone was killed or hurt.
    return counts is None or injured is None or (counts > 0).sum() < _MOST_SERIOUS_SHARE * int((injured > 0).sum())
