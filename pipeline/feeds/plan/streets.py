"""Tells a city's drop from a highway agency's, and fits its entries to streets that have no measures."""

import polars as pl

from roadrisk.pipeline.feeds.plan.columns import choose_columns
from roadrisk.pipeline.feeds.plan.entry import Entry
from roadrisk.pipeline.feeds.plan.vocabulary import NOT_MOTOR_TRAFFIC, STREET_FILE

_PARTS = ("street_prefix", "street_suffix")
_LONGEST_PART = 6
"""Letters in AVENUE. A longer `street type` is a class, such as residential."""


def choose_streets(entries: list[Entry], measured: Entry | None) -> Entry | None:
    """The layer of centrelines, among bus routes and the like, unless a network with measures serves better."""

    def merit(layer: Entry) -> tuple[int, ...]:
        is_called = layer.sample.is_called(STREET_FILE) or "functional_class" in layer.fields
        return (not layer.sample.is_called(NOT_MOTOR_TRAFFIC), is_called, layer.sample.cells.height)

    streets = max((entry for entry in entries if entry.is_streets), key=merit, default=None)
    if streets is None or measured is None:
        return streets
    has_measures = any(entry.feed == "crashes" and "measure" in entry.columns for entry in entries)
    is_drawn = measured.sample.drawn_as("LINESTRING") and measured.sample.cells.height >= streets.sample.cells.height
    return None if has_measures or is_drawn else streets


def fit_to_streets(streets: Entry, entries: list[Entry]) -> list[Entry]:
    """The entries that can be placed on the streets. Other lines with an AADT are counts, at their middles."""
    _join_name_parts(streets)
    kept = []
    for entry in entries:
        needs_measures = entry.is_linear and entry.feed != "projects"
        if entry.is_streets and entry is not streets and "aadt" in entry.columns:
            options = {key: line for key, line in entry.options.items() if key != "filter"}
            kept.append(Entry("volumes", entry.samples, entry.candidates, options))
            choose_columns(kept[-1])
        elif entry is streets or not (needs_measures or entry.feed in ("roads", "markers")):
            kept.append(entry)
    for entry in (entry for entry in kept if entry.feed in ("crashes", "intersections", "projects")):
        # A crash's road tells a freeway from the street beneath it.
        for name in ("measure", "from_measure", "to_measure", *["route_id"] * (entry.feed != "crashes")):
            entry.switch_off(name, "the streets have no measures")
    return kept


def _join_name_parts(streets: Entry) -> None:
    """N Oak Ave and W Oak St are two streets. A part that the names already end or start with is not added again."""
    if "route_id" not in streets.columns:
        return
    stem = streets.columns["route_id"]
    names = streets.sample.text(stem).str.to_uppercase()

    def is_lacking(column: str) -> bool:
        part = streets.sample.text(column).str.to_uppercase()
        is_short = (part.str.len_chars().quantile(0.9) or 0) <= _LONGEST_PART
        repeats = (" " + names).str.contains(pl.lit(" " + part.str.head(2)), literal=True).sum()
        return is_short and repeats < part.count() / 2 and not streets.sample.numbers(column).count()

    prefix, suffix = (filter(is_lacking, streets.candidates_of(role)[:1]) for role in _PARTS)
    if len(columns := [*prefix, stem, *suffix]) > 1:
        joined = "nullif(concat_ws(' '" + ", {}" * len(columns) + "), '')"
        streets.derive("route_id", joined, columns, "the name's parts")
