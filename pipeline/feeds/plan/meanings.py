"""Guesses what an entry's values mean: severities and other codes, rows not in use, signs, sums and dates."""

import re

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan import vocabulary
from roadrisk.pipeline.feeds.plan.circumstances import guess_circumstances
from roadrisk.pipeline.feeds.plan.columns import meaning_of, yes_and_no
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, listed, quoted
from roadrisk.pipeline.feeds.plan.mapping import Binding, field_codes
from roadrisk.pipeline.feeds.plan.vocabulary import (
    CATEGORY_FEATURES,
    NUMERIC_FEATURES,
    ONE_WAY_AADT,
    STREET_FEATURES,
    words_of,
)
from roadrisk.pipeline.feeds.plan.writing import toml_value
from roadrisk.pipeline.feeds.values.words import code_key
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS, ROADS, SEVERITIES
from roadrisk.schemas.settings.feeds import SOURCE_TYPES, RoadSource

_CASUALTIES = {"deaths": "K", "serious_injuries": "A", "minor_injuries": "B", "possible_injuries": "C"}
_LEAST_UNDERSTOOD = 0.9
_MOST_WITHOUT_TRAFFIC = 0.1


def guess_meanings(entry: Entry) -> None:
    if entry.feed in ("roads", "volumes"):
        _sum_directions(entry)
        _ask_about_rows_without_traffic(entry)
    if entry.feed == "roads":
        _guess_layer(entry)
        _guess_facility_type(entry)
    if entry.feed == "crashes":
        guess_circumstances(entry)
        _casualties_from_flags(entry)
        _severity_from_casualties(entry)
        _ask_about_casualties_unused(entry)
    for name in ("severity", "driver_severity"):
        if name in entry.columns:
            _severity_from_words(entry, name)
    for name in ("direction", "area_type"):
        if name in entry.columns and (name == "area_type" or entry.feed not in ("roads", "volumes")):
            _choices_from_words(entry, name)
    _guess_time(entry)


def ask_for_missing_fields(entry: Entry, has_measures: bool) -> None:
    given = entry.fields
    required = [field.name for field in SOURCE_TYPES[entry.feed].table.fields if field.required]
    if "measure" in given:
        given |= {"from_measure", "to_measure"} if entry.feed == "roads" else set()
    if "year" in given or "{y" in str(entry.options["files"].value):
        given.add("date")
    if {"x", "y"} <= given or GEOMETRY in {*given, *entry.sample.cells.columns}:
        given |= {"latitude", "longitude"}
    if entry.is_streets or entry.is_count_points:
        given |= {"from_measure", "to_measure", *(["route_id"] if entry.is_count_points else [])}
    if entry.feed == "crashes" and not {"latitude", "longitude"} <= given and "intersection_id" not in given:
        required += ["route_id", "measure"] if has_measures else ["latitude", "longitude"]
    if missing := [name for name in required if name not in given | entry.misfits]:
        entry.ask(f"No column was found for {', '.join(missing)}. Name it under [{entry.feed}.columns].")


def _sum_directions(entry: Entry) -> None:
    one_way = [column for column in entry.sample.cells.columns if ONE_WAY_AADT.fullmatch(name_key(column))]
    if "aadt" not in entry.columns and len(one_way) == 2:
        entry.derive("aadt", "coalesce(number({}), 0) + coalesce(number({}), 0)", one_way, "one column a direction")
        if one_way[0][-1].isdigit():
            entry.ask(f"{' and '.join(one_way)} are added up as two directions. If they are two counts, map only one.")


def _ask_about_rows_without_traffic(entry: Entry) -> None:
    one_way = [column for column in entry.read_by_expressions if ONE_WAY_AADT.fullmatch(name_key(column))]
    columns = [entry.columns["aadt"]] if "aadt" in entry.columns else one_way
    if not columns or "base" not in entry.options:
        return
    lacks = pl.select(pl.sum_horizontal(map(entry.sample.numbers, columns)) <= 0).to_series()
    share = (lacks & ~_is_never_ranked(entry)).sum() / len(lacks)
    if share > _MOST_WITHOUT_TRAFFIC:
        entry.ask_for_filter(
            f"{share:.0%} of its rows have no AADT, and would be ranked with an imputed one. Leave them out if they "
            "are planned or closed roads.",
            "(" + " OR ".join(f"{quoted(column)} > 0" for column in sorted(columns)) + ")",
        )


def _is_never_ranked(entry: Entry) -> pl.Series:
    """Second carriageways and planned roads need no AADT. A filter would lose the crashes on the former."""
    column = entry.columns.get("facility_type") or entry.found_unasked.get("facility_type")
    if column is None:
        return pl.repeat(False, entry.sample.cells.height, eager=True)
    meanings = field_codes(Binding(ROADS.field("facility_type"), column), RoadSource(), entry.layout)
    codes = [code for code in entry.codes_of(column) if meanings.get(code_key(code)) in ("non_inventory", "planned")]
    return entry.sample.text(column).is_in(codes).fill_null(False)


def _guess_layer(entry: Entry) -> None:
    for option, known in (
        ("numeric_features", NUMERIC_FEATURES),
        ("category_features", (*CATEGORY_FEATURES, *STREET_FEATURES)),
    ):
        if features := [name for name in known if name in entry.columns]:
            entry.options[option] = Line(features, "more for the models to use")
    if "grade_pct" not in entry.columns:
        return
    if "measure" in entry.columns:
        entry.options["holds_until_next"] = Line(True, "a grade lasts until the next point")
    if "grade_sign" in entry.candidates:
        columns = [entry.candidates["grade_sign"][0], entry.columns["grade_pct"]]
        template = "CASE WHEN {0} = '+' THEN number({1}) ELSE -number({1}) END"
        entry.derive("grade_pct", template, columns, "the sign has a column of its own")


def _guess_facility_type(entry: Entry) -> None:
    """A column is taken for it only if it tells ramps or second carriageways from the rest."""
    if "facility_type" not in entry.columns or (entry.layout == "hpms" and _is_numeric(entry, "facility_type")):
        return
    column = entry.columns["facility_type"]
    counts = entry.codes_of(column)
    # Among kinds of road, a connector is a class of street.
    meanings = {code: None if name_key(code) == "connector" else meaning_of("facility_type", code) for code in counts}
    if set(meanings.values()) - {None, "mainline", "missing"}:
        for code, meaning in sorted(meanings.items()):
            if meaning != code:
                entry.codes.setdefault("facility_type", {}).setdefault(meaning or "mainline", []).append(code)
        return
    entry.switch_off("facility_type", "it names no ramp or second carriageway")
    if len(counts) > 1 and "facility" in name_key(column) and max(map(len, counts)) <= 3:
        entry.ask(
            f"{column} holds the codes {listed(counts)}, and all are ranked as main line. If they tell ramps, second "
            "carriageways or planned roads, map it as facility_type and list them. These are HPMS's codes.",
            *("[roads.codes.facility_type]", "mainline = [1, 2]", "ramp = [4]", "non_inventory = [6]", "planned = [7]"),
        )


def _is_numeric(entry: Entry, name: str) -> bool:
    return entry.numbers(name).count() == entry.sample.text(entry.columns[name]).count()


def _propose_codes(entry: Entry, name: str) -> None:
    for code in sorted(entry.codes_of(entry.columns[name])):
        if (meaning := meaning_of(name, code)) and meaning != code:
            entry.codes.setdefault(name, {}).setdefault(meaning, []).append(code)


def _casualties_from_flags(entry: Entry) -> None:
    """A yes says that there was at least one."""
    for name in ("deaths", "serious_injuries", "injuries"):
        if name in entry.columns and not entry.numbers(name).count():
            yes, no = yes_and_no(entry.codes_of(entry.columns[name]))
            entry.codes[name] = {'"1"': yes, '"0"': no}


def _severity_from_casualties(entry: Entry) -> None:
    """Counts of people are no codes: they mean the same everywhere."""
    codes = entry.codes_of(entry.columns["severity"]) if "severity" in entry.columns else {}
    is_worded = codes and all(meaning_of("severity", code) for code in codes)
    counted = {
        level: entry.candidates[name][0]
        for name, level in _CASUALTIES.items()
        if name in entry.candidates and entry.sample.numbers(entry.candidates[name][0]).count()
    }
    if is_worded or not counted.keys() >= {"K", "A", "B"}:
        return
    if "C" not in counted and "injuries" in entry.columns and entry.numbers("injuries").count():
        counted["C"] = entry.columns["injuries"]
    cases = " ".join(f"WHEN number({{}}) > 0 THEN '{level}'" for level in counted)
    columns = list(counted.values())
    entry.derive("severity", f"CASE {cases} ELSE 'O' END", columns, "from the numbers of people killed and hurt")


def _ask_about_casualties_unused(entry: Entry) -> None:
    if "severity" in entry.fields or {"deaths", "injuries"} <= entry.fields or "severity" in entry.misfits:
        return
    columns = [column for column in entry.unused() if vocabulary.CASUALTY_NAME.fullmatch(name_key(column))]
    if columns and not entry.misfits & {"deaths", "injuries"}:
        entry.ask(
            f"{some_of(columns, 12)} may tell how severe a crash was, but no column was found that counts all who "
            "were killed or hurt. Map severity, or add up deaths and injuries under [crashes.derived], as in "
            "deaths = 'number(A) + number(B)'."
        )


def _severity_from_words(entry: Entry, name: str) -> None:
    column = entry.columns[name]
    counts = entry.codes_of(column)
    if name == "severity" and vocabulary.ONE_PERSON_NAME.fullmatch(name_key(column)) and "crash_id" not in entry.fields:
        entry.ask(f"{column} seems to be one person's injury. Map severity to the worst injury in the crash.")
    unknown = [code for code in sorted(counts) if not meaning_of(name, code)]
    is_counted = entry.fields >= set(CASUALTY_COUNTS) and all("inj" in name_key(code) for code in unknown)
    if counts and (is_counted or not unknown):
        _propose_codes(entry, name)
        if unknown:  # The casualties tell what a plain "injury" was.
            entry.codes.setdefault(name, {}).setdefault("missing", []).extend(unknown)
        return
    codes = listed({code: counts[code] for code in unknown}) or "too many to list"
    if all(re.fullmatch(r"[-\d.,]+", code) for code in unknown):
        question = f"{column} holds numeric codes, which agencies order differently: {codes}."
    else:
        question = f"{column} holds words whose severity is not certain: {codes}."
    lines = [
        f"{level} = {toml_value([code for code in sorted(counts) if meaning_of(name, code) == level])}"
        for level in (*SEVERITIES, "missing")
    ]
    entry.ask(
        f"{question} List the codes of each KABCO level under [{entry.feed}.codes.{name}].",
        f"[{entry.feed}.codes.{name}]",
        *lines,
    )


def _choices_from_words(entry: Entry, name: str) -> None:
    counts = entry.codes_of(entry.columns[name])
    understood = sum(rows for code, rows in counts.items() if meaning_of(name, code))
    if counts and understood >= _LEAST_UNDERSTOOD * sum(counts.values()):
        _propose_codes(entry, name)
    else:
        entry.switch_off(name, "its values were not understood")


def _guess_time(entry: Entry) -> None:
    is_timed = entry.feed in ("weather", "counts", "speeds")
    name = "time" if is_timed and "date" not in entry.columns else "date"
    names = ("start_date", "end_date") if entry.feed == "projects" else (name,)
    columns = [entry.columns[name] for name in names if name in entry.columns]
    if not columns:
        return
    if all(entry.sample.dates(column)["undecided"].any() for column in columns):
        entry.ask(f"The dates in {columns[0]} could be day first or month first.", 'date_order = "dmy"  # or "mdy"')
    words = set(words_of(entry.columns.get("time", "")))
    if is_timed and words & {"utc", "gmt"}:
        entry.options["timezone"] = Line("UTC", "from the column's name")
    if is_timed and words & {"end", "ending", "fim", "fin"}:
        entry.options["stamped_at"] = Line("end", "from the column's name")
