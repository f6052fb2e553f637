"""Drafts the entries of intersections and signals, and those of tables that sum up a site's crashes."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import year_in_name
from roadrisk.pipeline.feeds.plan.entry import Candidates, Entry, Line
from roadrisk.pipeline.feeds.plan.sample import Sample
from roadrisk.pipeline.feeds.plan.vocabulary import CONTROL_FILES, CRASHES_BY_SEVERITY, INTERSECTION_VALUES, is_named
from roadrisk.pipeline.feeds.plan.worded import map_words
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS

_POSITION = ("latitude", "longitude", "x", "y", "geometry", "route_id", "measure")
_IDS = ("intersection_id", "site_id", "name")
_LEAST_LINKED = 0.2
_MOST_PERIOD_ENDS = 5


def crash_counts(sample: Sample, candidates: Candidates) -> dict[str, str]:
    """A summary's columns of counts, by KABCO level, `injury` or `all`. Nothing for a table of single crashes."""
    is_report = "time" in candidates or any(is_named(id_, "event") for id_ in candidates.get("crash_id", []))
    days = (sample.dates(column)["date"].dt.day().n_unique() for column in candidates.get("date", [])[:1])
    if is_report or next(days, 0) > _MOST_PERIOD_ENDS:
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
    for entry in (entry for entry in entries if entry.feed == "intersections"):
        map_words(entry, "control")
        control = next((kind for kind, words in CONTROL_FILES.items() if entry.sample.is_called(words)), None)
        if control and "control" not in entry.columns and "control" not in entry.offered:
            entry.derive("control", f"'{control}'", [], "from the file's name")
        if not control and (groups := entry.candidates_of("intersection_group")):
            entry.options["category_features"] = Line(["intersection_group"], "more for the models to use")
            entry.columns["intersection_group"] = groups[0]
        for crashes in (other for other in entries if other.feed == "crashes"):
            _link(crashes, entry)
        if "year" in entry.columns:
            place = [entry.columns[name] for name in ("intersection_id", *_POSITION) if name in entry.columns]
            rows = entry.sample.cells.select(place or pl.all())
            site_years = rows.with_columns(entry.numbers("year")).n_unique()
            entry.judge("intersection_year", sites=rows.n_unique(), site_years=site_years)


def id_for(names: pl.Series, inventory: Entry, roles: tuple[str, ...], least_share: float) -> str | None:
    """The inventory's first candidate for those fields that has more than that share of the names."""
    for column in inventory.candidates_of(*roles):
        if names.is_in(inventory.sample.text(column).implode()).sum() > least_share * names.count():
            return column
    return None


def _link(crashes: Entry, inventory: Entry) -> None:
    """Without a position, even a name or a bare ID will do."""
    is_placed = crashes.fields & set(_POSITION) - {"route_id"} or crashes.sample.drawn_as("POINT")
    roles = _IDS[:1] if is_placed else _IDS
    for column in crashes.candidates_of(*roles):
        if own := id_for(crashes.sample.text(column), inventory, roles, _LEAST_LINKED):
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
        summed = pl.sum_horizontal(map(entry.sample.numbers, counts.values()))
        rows_over = pl.select((summed < entry.sample.numbers(total)).sum()).item()
        entry.judge("summary_rest", rows_over=rows_over, total=total, parts=", ".join(counts.values()))
    entry.read_by_expressions.update([*counts.values(), *entry.candidates_of("crash_count")])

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

    yearly = {column: year for column in entry.candidates_of("crash_count") if (year := year_in_name(column))}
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
