"""Decides which feed each table holds, and gathers the tables into entries: one for each feed and layout."""

import re
from collections import defaultdict

from roadrisk.pipeline.feeds.discover import YEAR_IN_NAME, match_feed_name, match_pattern
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key, natural_key
from roadrisk.pipeline.feeds.plan.columns import find_candidates
from roadrisk.pipeline.feeds.plan.conditions import TABLES, present, that_hold
from roadrisk.pipeline.feeds.plan.entry import ROAD_ATTRIBUTES, Candidates, Entry, Line
from roadrisk.pipeline.feeds.plan.intersections import crash_counts
from roadrisk.pipeline.feeds.plan.mapping import map_columns, unmet_needs
from roadrisk.pipeline.feeds.plan.misfits import is_plainly_named
from roadrisk.pipeline.feeds.plan.positions import add_position_candidates, bounds_of
from roadrisk.pipeline.feeds.plan.projects import layer_title, prefix_of, treatment_in
from roadrisk.pipeline.feeds.plan.sample import Sample, pooled
from roadrisk.pipeline.feeds.plan.vocabulary import (
    CONTROL_FILES,
    FILE_WORDS,
    INTERSECTION_VALUES,
    OTHER_FILES,
    TREATMENT_FILES,
    ideas_in,
    is_named,
    party_files,
)
from roadrisk.schemas.fields.feeds import CRASH_FEEDS
from roadrisk.schemas.settings.feeds import SOURCE_TYPES
from roadrisk.schemas.settings.formats import Formats

_DIGITS = re.compile(r"([0-9]+)")
_LAYOUT_FIELDS = ("route_id", "from_measure", "to_measure", "measure", "date", "aadt", "severity", "latitude")
_MOST_SHARED_PLACES = 0.05
_OF_PROJECTS = ("project_id", "treatment", "cost_usd", "start_date", "end_date")
# A file that is merely called projects may hold anything.
_NAMED_FEEDS = sorted((feed for feed in SOURCE_TYPES if feed != "projects"), key=len, reverse=True)


def _feeds_by_format(sample: Sample, formats: Formats) -> list[str]:
    """One table may hold both the crashes and their people."""
    mappings = {feed: map_columns(SOURCE_TYPES[feed](), sample.header, "mi", formats) for feed in CRASH_FEEDS}
    return [
        feed
        for feed, found in mappings.items()
        if found.format and (feed == "crashes" or not unmet_needs(found.source, found))
    ]


def _feeds_of(sample: Sample, candidates: Candidates, prefixes: set[str]) -> list[str]:
    """By the rules in the lexicon's `tables.toml`; an empty name if none holds."""
    title = layer_title(sample)
    stem, dates = re.sub(r"\.\w+$", "", sample.name.lower()), candidates.get("date", [])
    named = (feed for feed in _NAMED_FEEDS if match_feed_name([sample.file], feed) and not sample.part)
    facts = {
        **present(candidates),
        **{f"called_{kind}": bool(words.search(stem)) for kind, words in FILE_WORDS.items()},
        **{f"called_{kind}": sample.is_called(words) for kind, words in OTHER_FILES.items()},
        **{f"plain_{name}": any(is_plainly_named(c, name) for c in candidates.get(name, [])) for name in _OF_PROJECTS},
        **{f"names_{kind}": bool(words.search(title.lower())) for kind, words in TREATMENT_FILES.items()},
        "beside_treatments": title.partition(" ")[0] in prefixes,
        "called_roundabout": sample.is_called(CONTROL_FILES["roundabout"]),
        "called_a_feed": any(map(sample.is_called, FILE_WORDS.values())),
        "called_a_control": any(map(sample.is_called, CONTROL_FILES.values())),
        "named_feed": next(named, ""),
        "names_crashes": any(is_named(column, "event") for column in (*candidates.get("crash_id", []), *dates)),
        "counts_deaths": any(ideas_in(column) == {"deaths"} for column in sample.header),
        "counts_crashes": lambda: bool(crash_counts(sample, candidates)),
        "has_own_date": any(map(_is_own_date, dates)),
        "has_shapes": GEOMETRY in sample.header,
        "has_lines": bool(sample.drawn_as("LINESTRING")),
        "has_areas": bool(sample.drawn_as("POLYGON")),
        "describes_roads": any(map(candidates.get, ("aadt", *ROAD_ATTRIBUTES))),
        "describes_intersections": any(map(candidates.get, INTERSECTION_VALUES)),
    }
    rule = next(that_hold(TABLES["feeds"], facts), {"feed": ""})
    return [rule["feed"].format(**facts), *rule.get("also", ())]


def _is_own_date(column: str) -> bool:
    return "report" in name_key(column) or not (is_named(column, "office") or is_plainly_named(column, "end_date"))


def group_tables(samples: list[Sample], formats: Formats) -> list[Entry]:
    """An entry with no feed holds tables that only a link to the crashes could give one."""
    alike: dict[tuple[str, ...], list[Sample]] = defaultdict(list)
    for sample in samples:
        alike[family_of(sample.name), _treatment_of(sample), *sorted(sample.cells.columns)].append(sample)

    families: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
    pools = [(tables, pooled(tables)) for tables in alike.values()]
    bounds = bounds_of([sample for _, sample in pools])
    prefixes = {word for _, sample in pools for word in prefix_of(_treatment_of(sample))[:1]}
    for tables, sample in pools:
        candidates = find_candidates(sample, formats=formats)
        add_position_candidates(sample, candidates, bounds)
        for feed in _feeds_by_format(sample, formats) or _feeds_of(sample, candidates, prefixes):
            # Yearly files may gain or lose a column and still be one layer; layer1 and layer2 are two.
            telling = _LAYOUT_FIELDS if re.search("[0-9]{2}", sample.name) else (*_LAYOUT_FIELDS, *ROAD_ATTRIBUTES)
            needed = [name for name in telling if name in candidates]
            family = families[feed, family_of(sample.name), _treatment_of(sample) * (feed == "projects"), *needed]
            _add(family, Entry(feed, list(tables), candidates), needed)

    entries = _join_districts([entry for family in families.values() for entry in family])
    if all(entry.feed != "crashes" for entry in entries):  # A table of parties may date and place its crashes.
        placed = (
            entry for entry in entries if "date" in entry.candidates and entry.candidates.keys() & {"latitude", "x"}
        )
        entries += [
            Entry("crashes", list(each.samples), each.candidates) for each in placed if each.feed in CRASH_FEEDS
        ]
    called = [entry for entry in entries if not entry.feed and entry.sample.is_called(FILE_WORDS["crashes"])]
    if called and all(entry.feed != "crashes" for entry in entries):  # Its entry then says what is missing.
        max(called, key=lambda entry: (not party_files([entry.sample.name]), entry.sample.cells.width)).feed = "crashes"
    for entry in entries:
        entry.samples.sort(key=lambda sample: natural_key(sample.name))
    return entries


def _treatment_of(sample: Sample) -> str:
    """It keeps 20 mph zones apart from 30 mph zones."""
    title = layer_title(sample)
    return title if treatment_in(title) else ""


def _add(family: list[Entry], new: Entry, needed: list[str]) -> None:
    for entry in family:
        if (merged := _merged(entry.candidates, new.candidates)).keys() >= set(needed):
            entry.samples += new.samples
            entry.candidates = merged
            return
    family.append(new)


def _merged(earlier: Candidates, later: Candidates) -> Candidates:
    """The later tables' candidates, without those for which the earlier ones have only other columns."""
    merged = dict(later)
    for name in earlier.keys() & later.keys():
        merged[name] = [column for column in later[name] if name_key(column) in map(name_key, earlier[name])]
    return {name: columns for name, columns in merged.items() if columns}


def _join_districts(entries: list[Entry]) -> list[Entry]:
    """north.csv and south.csv are one layer if they have the same columns and describe different places."""
    joined: list[Entry] = []
    for entry in entries:
        home = next((other for other in joined if _is_other_district(entry, other)), None)
        if home is None:
            joined.append(entry)
        else:
            home.samples += entry.samples
    return joined


def _is_other_district(entry: Entry, other: Entry) -> bool:
    own, theirs = entry.samples[-1], other.samples[-1]
    if not entry.feed == other.feed == "roads" or own.header != theirs.header:
        return False
    describes_roads = entry.candidates.keys() & {"aadt", *ROAD_ATTRIBUTES} or GEOMETRY in own.header
    if entry.is_streets:
        places, others = (set(sample.cells[entry.candidates[GEOMETRY][0]]) for sample in (own, theirs))
    elif describes_roads and {"route_id", "measure"} <= entry.candidates.keys():
        places, others = entry.places_in(own), entry.places_in(theirs)
    else:
        return False
    return len(places & others) <= _MOST_SHARED_PLACES * len(places)


def family_of(name: str) -> str:
    """The same for names that differ only in their numbers."""
    return _DIGITS.sub("#", name.lower())


def guess_files(entry: Entry, every_name: list[str]) -> Line:
    """One pattern for the entry's files, so that next year's file is found too."""
    names = list(dict.fromkeys(sample.file for sample in entry.samples))
    for pattern, why in _patterns(entry, names):
        if [found.name for found in match_pattern(every_name, pattern)] == names:
            return Line(pattern, why)
    return Line(names)


def _patterns(entry: Entry, names: list[str]) -> list[tuple[str, str]]:
    """The most general first."""
    if len(set(map(family_of, names))) > 1:
        return []
    places = list(zip(*(_DIGITS.split(name) for name in names), strict=True))
    varying = [at for at, pieces in enumerate(places) if at % 2 and len(set(pieces)) > 1]
    years = [at for at, pieces in enumerate(places) if all(map(YEAR_IN_NAME.fullmatch, pieces))]

    def with_tokens(tokens: dict[int, str]) -> str:
        return "".join(tokens.get(at, "*" if at in varying else pieces[0]) for at, pieces in enumerate(places))

    patterns = []
    is_yearly = entry.feed in ("roads", "volumes") and len(names) > 1
    lacks_year = entry.feed == "crashes" and not {"date", "year"} & entry.columns.keys()
    lacks_year |= entry.feed in ("vehicles", "people") and "year" not in entry.columns and bool(years)
    if is_yearly or lacks_year:
        patterns += [
            (with_tokens({at: "{year}"}), "the name gives the year") for at in years if at in varying or lacks_year
        ]
        has_two_digits = len(varying) == 1 and all(len(piece) == 2 for piece in places[varying[0]])
        if has_two_digits and (entry.repeats_places or lacks_year):
            patterns.append((with_tokens({varying[0]: "{yy}"}), "the two digits in the name are the year"))
    if entry.feed not in ("roads", "volumes"):
        patterns.append((with_tokens(dict.fromkeys(years, "*")), ""))
    return [*patterns, (with_tokens({}), "")]
