"""Decides which feed each table holds, and gathers the tables into entries: one for each feed and layout."""

import re
from collections import defaultdict

from roadrisk.pipeline.feeds.discover import YEAR_IN_NAME, match_feed_name, match_pattern
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key, natural_key
from roadrisk.pipeline.feeds.plan.columns import find_candidates
from roadrisk.pipeline.feeds.plan.entry import ROAD_ATTRIBUTES, Candidates, Entry, Line
from roadrisk.pipeline.feeds.plan.intersections import crash_counts
from roadrisk.pipeline.feeds.plan.mapping import map_columns, unmet_needs
from roadrisk.pipeline.feeds.plan.positions import add_position_candidates, bounds_of
from roadrisk.pipeline.feeds.plan.projects import lists_projects
from roadrisk.pipeline.feeds.plan.sample import Sample, pooled
from roadrisk.pipeline.feeds.plan.vocabulary import (
    CONTROL_FILES,
    FILE_WORDS,
    NOT_MOTOR_TRAFFIC,
    ideas_in,
    is_named,
)
from roadrisk.schemas.fields.feeds import CRASH_FEEDS
from roadrisk.schemas.settings.feeds import SOURCE_TYPES
from roadrisk.schemas.settings.formats import Formats

_DIGITS = re.compile(r"([0-9]+)")
_LAYOUT_FIELDS = ("route_id", "from_measure", "to_measure", "measure", "date", "aadt", "severity", "latitude")
_MOST_SHARED_PLACES = 0.05


def _feeds_by_format(sample: Sample, formats: Formats) -> list[str]:
    """One table may hold both the crashes and their people."""
    header = tuple(sample.cells.columns)
    mappings = {feed: map_columns(SOURCE_TYPES[feed](), header, "mi", formats) for feed in CRASH_FEEDS}
    return [
        feed
        for feed, found in mappings.items()
        if found.format and (feed == "crashes" or not unmet_needs(found.source, found))
    ]


def feed_of(sample: Sample, candidates: Candidates) -> str | None:
    """A file named after a feed is that feed; any other is judged by its columns. Segments' volumes count as roads.

    The first rule that holds wins, so a new feed is one more rule, placed before any that is wider.
    """

    def has(*names: str) -> bool:
        return all(name in candidates for name in names)

    def has_any(*names: str) -> bool:
        return any(name in candidates for name in names)

    def is_called(feed: str) -> bool:
        return bool(FILE_WORDS[feed].search(re.sub(r"\.\w+$", "", sample.name.lower())))

    if lists_projects(sample, candidates):
        return "projects"
    has_point = (
        has_any("pair", "latitude_parts")
        or has("latitude", "longitude")
        or has("x", "y")
        or has(GEOMETRY)
        or GEOMETRY in sample.cells.columns
    )
    # A crash file may carry its road's section, AADT and speed limit.
    names_crashes = any(
        is_named(column, "event") for name in ("crash_id", "date") for column in candidates.get(name, [])
    )
    is_linear = has("route_id", "from_measure", "to_measure") and not (names_crashes and has("date"))
    is_streets = has(GEOMETRY) and bool(sample.drawn_as("LINESTRING"))
    on_route = has("route_id", "measure")
    looks_like_crashes = is_called("crashes") or names_crashes or has_any("severity", "crash_type")
    looks_like_crashes |= any(ideas_in(column) == {"deaths"} for column in sample.cells.columns)
    # Nearly every GIS layer has the dates on which it was edited.
    is_dated = has("month") or any(not is_named(column, "office") for column in candidates.get("date", []))
    is_dated |= any("report" in name_key(column) for column in candidates.get("date", []))
    is_placed = on_route or has_point or has_any("intersection_id", "site_id", "name")
    if (
        is_placed
        and not (is_linear or is_streets or (on_route and has_any("curve_degree", "grade_pct")))
        and crash_counts(sample, candidates)
    ):
        return "crashes"
    is_count_points = has_point and has("aadt") and not (on_route or looks_like_crashes or has_any("time", "stamp"))
    # A file that is merely called projects may hold anything.
    for feed in sorted((feed for feed in SOURCE_TYPES if feed != "projects"), key=len, reverse=True):
        if match_feed_name([sample.file], feed) and not sample.part and not (feed == "counts" and is_count_points):
            return feed
    is_called_junctions = is_called("intersections") or any(
        words.search(sample.name.lower()) for words in CONTROL_FILES.values()
    )
    rules = {
        "speed_segments": has("tmc_code", "start_latitude"),
        "speeds": has("tmc_code", "stamp"),
        "barriers": is_linear and (is_called("barriers") or has("barrier_type", "height_in")),
        "vehicles": (has("driver_age") and has_any("model_year", "vehicle_age", "travel_speed_mph") and not on_route),
        "counts": has("volume") and (has("stamp") or has("date", "time")) and not is_linear,
        "weather": has_any("stamp", "date")
        and has_any("precipitation_in", "temperature_f", "visibility_mi")
        and not (on_route or looks_like_crashes),
        "intersections": is_placed
        and not (is_linear or is_streets or looks_like_crashes)
        and (is_called_junctions or has_any("legs", "aadt_major") or (has("control") and not is_dated)),
        "crashes": not (is_linear or is_streets)
        and (on_route or has_point or has("intersection_id"))
        and (looks_like_crashes or (is_dated and not has_any("aadt", *ROAD_ATTRIBUTES))),
        "roads": is_linear or is_streets or (on_route and has_any("aadt", *ROAD_ATTRIBUTES)),
        "volumes": is_count_points and not NOT_MOTOR_TRAFFIC.search(sample.name.lower()),
        "markers": on_route and has_point,
    }
    return next((feed for feed, holds in rules.items() if holds), None)


def group_tables(samples: list[Sample], formats: Formats) -> list[Entry]:
    """An entry with no feed holds tables that only a link to the crashes could give one."""
    alike: dict[tuple[str, ...], list[Sample]] = defaultdict(list)
    for sample in samples:
        alike[family_of(sample.name), *sorted(sample.cells.columns)].append(sample)

    families: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
    pools = [(tables, pooled(tables)) for tables in alike.values()]
    bounds = bounds_of([sample for _, sample in pools])
    for tables, sample in pools:
        candidates = find_candidates(sample, formats=formats)
        add_position_candidates(sample, candidates, bounds)
        for feed in _feeds_by_format(sample, formats) or [feed_of(sample, candidates) or ""]:
            # Yearly files may gain or lose a column and still be one layer; layer1 and layer2 are two.
            telling = _LAYOUT_FIELDS if re.search("[0-9]{2}", sample.name) else (*_LAYOUT_FIELDS, *ROAD_ATTRIBUTES)
            needed = [name for name in telling if name in candidates]
            _add(families[feed, family_of(sample.name), *needed], Entry(feed, list(tables), candidates), needed)

    entries = _join_districts([entry for family in families.values() for entry in family])
    for entry in entries:
        entry.samples.sort(key=lambda sample: natural_key(sample.name))
    return entries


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
    if not entry.feed == other.feed == "roads" or own.cells.columns != theirs.cells.columns:
        return False
    if entry.is_streets:
        shapes = [set(sample.cells[entry.candidates[GEOMETRY][0]]) for sample in (own, theirs)]
        return len(shapes[0] & shapes[1]) <= _MOST_SHARED_PLACES * len(shapes[0])
    describes_roads = entry.candidates.keys() & {"aadt", *ROAD_ATTRIBUTES} or "geometry" in own.cells.columns
    if not describes_roads or not {"route_id", "measure"} <= entry.candidates.keys():
        return False
    place = dict.fromkeys(entry.candidates[name][0] for name in ("route_id", "measure"))
    places = set(own.cells.select(list(place)).rows())
    return len(places & set(theirs.cells.select(list(place)).rows())) <= _MOST_SHARED_PLACES * len(places)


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
        if (
            len(varying) == 1
            and all(len(piece) == 2 for piece in places[varying[0]])
            and (entry.repeats_places or lacks_year)
        ):
            patterns.append((with_tokens({varying[0]: "{yy}"}), "the two digits in the name are the year"))
    if entry.feed not in ("roads", "volumes"):
        patterns.append((with_tokens(dict.fromkeys(years, "*")), ""))
    return [*patterns, (with_tokens({}), "")]
