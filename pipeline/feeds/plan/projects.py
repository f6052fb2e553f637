"""Tells a list of what has been built from the roads and crashes that it resembles, and drafts its entry."""

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.entry import ROAD_ATTRIBUTES, Candidates, Entry
from roadrisk.pipeline.feeds.plan.sample import Sample
from roadrisk.pipeline.feeds.plan.vocabulary import (
    COST_SCALES,
    FILE_WORDS,
    INTERSECTION_VALUES,
    OTHER_FILES,
    PATTERNS,
    is_named,
)

_DATES = ("start_date", "end_date")
_PLACES = {"measure", "latitude", "x", GEOMETRY, "intersection_id"}
_OF_INVENTORIES = {"aadt", "barrier_type", "height_in", *ROAD_ATTRIBUTES, *INTERSECTION_VALUES}
_LEAST_LINKED = 0.5


def lists_projects(sample: Sample, candidates: Candidates) -> bool:
    """An inventory may name each segment's last project, and a crash report the works at which it happened."""

    def is_plainly(name: str) -> bool:
        columns = candidates.get(name, [])
        return any(rule.fullmatch(name_key(column)) for rule in PATTERNS[name][:-1] for column in columns)

    is_report = "time" in candidates or any(
        is_named(column, "event") for name in ("crash_id", "date") for column in candidates.get(name, [])
    )
    is_report |= "severity" in candidates and not set(_DATES) <= candidates.keys()
    if is_report or not (candidates.keys() & _PLACES or GEOMETRY in sample.cells.columns):
        return False
    is_dated = bool(candidates.keys() & set(_DATES))
    signs = sum(map(is_plainly, ("project_id", "treatment", "cost_usd")))
    describes_sites = any(map(candidates.get, _OF_INVENTORIES))
    if OTHER_FILES["projects"].search(sample.name.lower()):
        return signs + is_dated >= 2 or (is_dated and not describes_sites)
    if describes_sites or sample.drawn_as("LINESTRING"):
        is_called_otherwise = any(words.search(sample.name.lower()) for words in FILE_WORDS.values())
        if is_called_otherwise or (describes_sites and not is_plainly("cost_usd")):
            return False
    return any(map(is_plainly, _DATES)) and "treatment" in candidates and signs >= 2


def guess_projects(entry: Entry, entries: list[Entry]) -> None:
    dated = [name for name in _DATES if name in entry.columns]
    if len(dated) == 1:
        column, other = entry.columns[dated[0]], next(name for name in _DATES if name not in dated)
        entry.columns[other] = column
        entry.switched_off.pop(other, None)
        entry.ask(
            f"{column} is its only date, and is read as both the start and the end of the works. Where they took "
            f"longer, crashes during them would count as before or after, so add and map a column for {other}."
        )
    for scale, words in COST_SCALES.items():
        if words.search(name_key(cost := entry.columns.get("cost_usd", ""))):
            entry.derive("cost_usd", f"{scale} * number({{}})", [cost], "the unit is in the column's name")
    if "from_measure" not in entry.columns:
        for name in ("route_id", "to_measure"):
            entry.columns.pop(name, None)
        if "latitude" in entry.columns and GEOMETRY not in entry.fields and len(entry.candidates["latitude"]) > 1:
            entry.ask(
                f"Each project is read as one spot, at {entry.columns['latitude']}. For projects along a road, give "
                "a route and measures, or lines."
            )
    if "intersection_id" in entry.columns:
        for inventory in entries:
            if inventory.feed == "intersections" and "intersection_id" not in inventory.fields:
                _link(entry, inventory)


def _link(projects: Entry, inventory: Entry) -> None:
    named = projects.sample.text(projects.columns["intersection_id"]).drop_nulls()
    for column in (column for role in ("intersection_id", "site_id") for column in inventory.candidates.get(role, [])):
        if named.is_in(inventory.sample.text(column).implode()).sum() > _LEAST_LINKED * len(named):
            inventory.columns["intersection_id"] = column
            return
