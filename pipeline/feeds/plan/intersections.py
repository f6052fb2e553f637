"""Drafts the entries of intersections and signals, and those of tables that sum up a site's crashes."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import year_in_name
from roadrisk.pipeline.feeds.plan.entry import Candidates, Entry, Line
from roadrisk.pipeline.feeds.plan.sample import Sample
from roadrisk.pipeline.feeds.plan.vocabulary import (
    CONTROL_FILES,
    CRASHES_BY_SEVERITY,
    INTERSECTION_VALUES,
    is_named,
)
from roadrisk.pipeline.feeds.plan.worded import map_words
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS

_POSITION = ("latitude", "longitude", "x", "y", "geometry", "route_id", "measure")
_IDS = ("intersection_id", "site_id", "name")
_LEAST_DESCRIBED_AGAIN = 1.3
_LEAST_LINKED = 0.2
_MOST_PERIOD_ENDS = 5


def crash_counts(sample: Sample, candidates: Candidates) -> dict[str, str]:
    """A summary's columns of counts, by KABCO level, `injury` or `all`. Nothing for a table of single crashes."""
    is_report = "time" in candidates or any(is_named(id_, "event") for id_ in candidates.get("crash_id", []))
    if is_report or any(
        sample.dates(column)["date"].dt.day().n_unique() > _MOST_PERIOD_ENDS
        for column in candidates.get("date", [])[:1]
    ):
        return {}
    counts = {
        level: column
        for level, names in CRASHES_BY_SEVERITY.items()
        for column in reversed(sample.cells.columns)
        if names.fullmatch(name_key(column)) and sample.numbers(column).count()
    }
    if "crash_count" in candidates:
        counts["all"] = candidates["crash_count"][0]
    # People are killed and hurt too, but only crashes are damage only.
    if "all" not in counts and not ("O" in counts and len(counts) > 1):
        return {}
    whole = [counts["all"]] if "all" in counts else list(counts.values())
    # A report may count itself, or carry the number of reports at its place.
    total = pl.sum_horizontal(map(sample.numbers, whole))
    place = {candidates[name][0] for name in (*_POSITION, *_IDS) if name in candidates}
    is_own = (total == 1) | (total == pl.len().over(place or pl.lit(0)))
    return {} if sample.cells.select(is_own.mean() > 0.95).item() else counts


def sort_out_summaries(entries: list[Entry]) -> list[Entry]:
    """A summary may be the inventory too. Beside crash reports, its counts would only repeat them."""
    crashes = [entry for entry in entries if entry.feed == "crashes"]
    summaries = [entry for entry in crashes if crash_counts(entry.sample, entry.candidates)]
    has_sites = any(entry.feed in ("roads", "intersections") for entry in entries)
    inventories = [
        Entry("intersections", entry.samples, entry.candidates)
        for entry in summaries
        if not has_sites or entry.candidates.keys() & set(INTERSECTION_VALUES)
    ]
    repeats = set(map(id, summaries)) if len(summaries) < len(crashes) else set()
    return [entry for entry in entries if id(entry) not in repeats] + inventories


def guess_intersections(entries: list[Entry]) -> None:
    """Ids are mapped only where crashes name them: the ids of a signal layer are often the signals' own."""
    inventories = [entry for entry in entries if entry.feed == "intersections"]
    for entry in inventories:
        map_words(entry, "control")
        control = next((kind for kind, words in CONTROL_FILES.items() if words.search(entry.sample.name.lower())), None)
        if control and "control" not in entry.columns and "control" not in entry.offered:
            entry.derive("control", f"'{control}'", [], "from the file's name")
        if groups := [column for column in entry.candidates.get("intersection_group", []) if not control]:
            entry.options["category_features"] = Line(["intersection_group"], "more for the models to use")
            entry.columns["intersection_group"] = groups[0]
        for crashes in entries:
            if crashes.feed == "crashes":
                _link(crashes, entry)
        place = [
            entry.sample.cells[entry.columns[name]] for name in ("intersection_id", *_POSITION) if name in entry.columns
        ]
        rows = pl.DataFrame(place or entry.sample.cells)
        if "year" in entry.columns and (
            rows.with_columns(entry.numbers("year")).n_unique() < _LEAST_DESCRIBED_AGAIN * rows.n_unique()
        ):
            entry.switch_off("year", "each has one year, as of a count or of construction")


def _link(crashes: Entry, inventory: Entry) -> None:
    """Without a position, even a name or a bare ID will do."""
    is_placed = crashes.fields & set(_POSITION) - {"route_id"} or crashes.sample.drawn_as("POINT")
    roles = _IDS[:1] if is_placed else _IDS
    theirs, ours = (
        [column for role in roles for column in entry.candidates.get(role, [])] for entry in (crashes, inventory)
    )
    for column in theirs:
        named = crashes.sample.text(column).drop_nulls()
        for own in ours:
            if named.is_in(inventory.sample.text(own).implode()).sum() > _LEAST_LINKED * len(named):
                crashes.columns["intersection_id"], inventory.columns["intersection_id"] = column, own
                if crashes.columns.get("crash_id") == column:
                    crashes.switch_off("crash_id", "it names the intersection")
                return


def split_summary(entry: Entry) -> list[Entry]:
    """One entry for each column of counts, with constants that describe each of its crashes."""
    counts = crash_counts(entry.sample, entry.candidates) if entry.feed == "crashes" else {}
    if not counts:
        return [entry]
    entry.switch_off("crash_id", "a row is no single crash")
    total = counts.pop("all", "")
    if "B" in counts:
        counts.pop("injury", None)
    elif counts.keys() >= {"A", "injury"}:
        entry.ask(
            f"If {counts['injury']} includes {counts['A']}, subtract it, with crash_count under [crashes.derived]."
        )
    if total and "O" in counts:
        _ask_about_the_rest(entry, total, list(counts.values()))
    entry.read_by_expressions.update([*counts.values(), *entry.candidates.get("crash_count", [])])

    def part(column: str, constants: dict[str, str]) -> Entry:
        own = replace(entry, columns=entry.columns | {"crash_count": column}, derived=dict(entry.derived))
        own.switched_off, own.questions, own.options, own.codes = dict(entry.switched_off), [], dict(entry.options), {}
        for name in (*CASUALTY_COUNTS, "severity") if counts else ():
            own.switch_off(name, "the constants give the severity")
            own.settled = own.settled | {name}
        for name, value in constants.items():
            own.derive(name, value, [], "true of each crash that is counted")
        return own

    def severity(level: str) -> dict[str, str]:
        if "B" in counts:
            return {"severity": f"'{level}'"}
        told = {name: own for name, own in zip(CASUALTY_COUNTS, ("K", "A", "injury"), strict=True) if own in counts}
        return {name: str(int(own == level)) for name, own in told.items()}

    yearly = {column: year for column in entry.candidates.get("crash_count", []) if (year := year_in_name(column))}
    if yearly and not entry.fields & {"date", "year"}:
        counts = {}
        parts = [part(column, {"year": str(year)}) for column, year in yearly.items()]
    else:
        parts = [part(column, severity(level)) for level, column in counts.items()] or [part(total, {})]
    if counts and "O" not in counts:
        parts.append(part(total, severity("O")))
        rest = "number({})" + " - coalesce(number({}), 0)" * len(counts)
        parts[-1].derive("crash_count", rest, [total, *counts.values()], "the other crashes")
    parts[0].questions = entry.questions
    return parts


def _ask_about_the_rest(entry: Entry, total: str, parts: list[str]) -> None:
    rest = pl.select(entry.sample.numbers(total) - pl.sum_horizontal(map(entry.sample.numbers, parts))).to_series()
    if (rest > 0).any():
        entry.ask(
            f"In {(rest > 0).sum():,} rows, {total} is more than the sum of {', '.join(parts)}, which alone are read. "
            "If the rest are of another or an unknown severity, give them an entry of their own."
        )
