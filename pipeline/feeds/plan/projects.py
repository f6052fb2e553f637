"""Drafts the entry of a list of what has been built."""

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.entry import Entry
from roadrisk.pipeline.feeds.plan.intersections import id_for
from roadrisk.pipeline.feeds.plan.vocabulary import (
    COST_SCALES,
)

_DATES = ("start_date", "end_date")
_LEAST_LINKED = 0.5


def guess_projects(entry: Entry, entries: list[Entry]) -> None:
    dated = [name for name in _DATES if name in entry.columns]
    if len(dated) == 1:
        column, other = entry.columns[dated[0]], next(name for name in _DATES if name not in dated)
        entry.columns[other] = column
        entry.switched_off.pop(other, None)
        entry.judge("one_project_date", column=column, lacking=other)
    for scale, words in COST_SCALES.items():
        if words.search(name_key(cost := entry.columns.get("cost_usd", ""))):
            entry.derive("cost_usd", f"{scale} * number({{}})", [cost], "the unit is in the column's name")
    if "from_measure" not in entry.columns:
        for name in ("route_id", "to_measure"):
            entry.columns.pop(name, None)
        latitudes = len(entry.candidates_of("latitude"))
        entry.judge("project_spot", latitudes=latitudes, has_geometry=GEOMETRY in entry.fields)
    if "intersection_id" not in entry.columns:
        return
    named = entry.sample.text(entry.columns["intersection_id"])
    for inventory in entries:
        lacks_id = inventory.feed == "intersections" and "intersection_id" not in inventory.fields
        if lacks_id and (own := id_for(named, inventory, ("intersection_id", "site_id"), _LEAST_LINKED)):
            inventory.columns["intersection_id"] = own
