"""Columns of roads, traffic and weather that suit a field, but whose table shows them to mean something else.

Each function measures one thing, and the lexicon's `doubts.toml` says what follows from it.
"""

import re

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.discover import YEAR_IN_NAME
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.load.coordinates import DEGREES_A_STATION
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import year_in_name
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, listed, quoted
from roadrisk.pipeline.feeds.plan.referencing import covered_length, segments_of, years_of
from roadrisk.pipeline.feeds.plan.vocabulary import is_named
from roadrisk.pipeline.feeds.values.words import ONE_BOUND, meaning_in
from roadrisk.schemas.fields.feeds import ROADS

_STATION_SIZE = {"latitude": DEGREES_A_STATION, "longitude": DEGREES_A_STATION, "x": 50, "y": 50}


def settle_lookalikes(entry: Entry) -> None:
    if entry.feed in ("roads", "volumes"):
        _settle_aadt(entry)
        _settle_inventory_year(entry)
        _settle_count_direction(entry)
        _settle_lane_number(entry)
    if entry.feed == "weather" and "precipitation_in" in entry.columns:
        _settle_running_total(entry)
    if entry.feed == "counts" and "volume" in entry.columns:  # The others count a class or a lane of it.
        entry.columns["volume"] = max(entry.candidates["volume"], key=lambda name: entry.sample.numbers(name).sum())


def _settle_aadt(entry: Entry) -> None:
    if "aadt" not in entry.columns:
        column = entry.found_unasked.get("aadt", "")
        entry.judge("forecast", column=column, its_year=year_in_name(column))
        return
    chosen, others = entry.columns["aadt"], entry.candidates["aadt"][1:]

    def pattern(column: str) -> str:
        return re.sub(r"(?<![0-9])[0-9]{2}$", "{yy}", YEAR_IN_NAME.sub("{year}", column, count=1))

    if years := [column for column in others if pattern(column) == pattern(chosen)]:
        entry.yearly_columns["aadt"] = pattern(chosen)
        entry.read_by_expressions.update(years)
        entry.switch_off("year", "the AADT's columns give the years")
    rivals = [
        column
        for column in others
        if column not in years
        and not is_named(column, "vague_aadt")
        and (year_in_name(column) or name_key(chosen) != "aadt")
        and (entry.sample.numbers(column) != entry.numbers("aadt")).any()
    ]
    entry.judge("aadt", is_vague=is_named(chosen, "vague_aadt"), rivals=some_of(rivals))


def _segments(entry: Entry, **more: pl.Series | int) -> pl.DataFrame:
    """A count's station is a segment of its own. Counties may share a route's number."""
    if entry.is_count_points:
        place = [entry.numbers(name) // size for name, size in _STATION_SIZE.items() if name in entry.columns]
        point = entry.sample.cells.select(place or entry.columns.get(GEOMETRY, GEOMETRY)).hash_rows().cast(pl.String)
        return pl.select(route=point, start=0.0, stop=1.0).with_columns(**more).drop_nulls()
    county = [entry.sample.text(column).fill_null("") for column in entry.candidates_of("state")[:1]]
    route = pl.concat_str(*county, entry.sample.text(entry.columns["route_id"]), separator="/")
    return segments_of(entry, route, **more)


def _is_placed(entry: Entry) -> bool:
    return "route_id" in entry.columns and (entry.is_linear or "measure" in entry.columns)


def _settle_inventory_year(entry: Entry) -> None:
    if "year" not in entry.columns or not _is_placed(entry) or entry.holds_items:
        return
    column, rows = entry.columns["year"], _segments(entry, year=entry.numbers("year"))
    entry.judge("years_to_come", last_year=rows["year"].max(), column=quoted(column))
    lengths = pl.Series(map(covered_length, rows.sort("year").partition_by("year")), dtype=pl.Float64)
    is_of_count = is_named(column, "count_year")
    whole, repeats = covered_length(rows), entry.repeats_places
    entry.judge("inventory_year", length=lengths, whole=whole, is_of_count=is_of_count, files_repeat=repeats)
    if "year" in entry.columns and is_of_count and len(lengths) > 1:
        entry.site_options["extent"] = Line("all_years", "a road stays in the network in a year without a count")


def _settle_count_direction(entry: Entry) -> None:
    if "direction" not in entry.columns:
        return
    if "aadt" not in entry.columns or not (_is_placed(entry) or entry.is_count_points):
        entry.switch_off("direction", "the layer has no AADT")
        return
    column = entry.columns["direction"]
    rows = _segments(entry, way=entry.sample.text(column), aadt=entry.numbers("aadt"), year=years_of(entry))
    rows = rows.with_columns(route=pl.format("{}/{}", "route", "year"))
    counts = entry.codes_of(column)
    pairs = rows.group_by("route", "start", "stop").agg(pl.col("way", "aadt").n_unique()).filter(pl.col("way") > 1)
    entry.judge(
        "count_direction",
        each_way=sum(map(covered_length, rows.partition_by("way"))),
        whole=covered_length(rows),
        at_points=entry.is_count_points,
        is_bound=entry.is_count_points and rows["way"].str.contains(ONE_BOUND).any(),
        codes=listed(counts),
        are_understood=bool(counts) and all(meaning_in(ROADS.field("direction"), code) for code in counts),
        aadts=pairs["aadt"],
    )


def _settle_lane_number(entry: Entry) -> None:
    if "lanes" in entry.columns and _is_placed(entry) and not entry.holds_items:
        rows, lane = _segments(entry, lane=entry.numbers("lanes")), pl.col("lane")
        counts_up = rows.group_by("route", "start", "stop").agg((lane.n_unique() == lane.max()) & (lane.max() > 1))
        entry.judge("lane_number", counts_up=counts_up["lane"])


def _settle_running_total(entry: Entry) -> None:
    station = entry.sample.text(entry.columns["station_id"]) if "station_id" in entry.columns else pl.lit("")
    rain = pl.select(rain=entry.numbers("precipitation_in"), station=station).drop_nulls()
    steps = rain.select(step=pl.col("rain").diff().over("station"), rain="rain").filter(pl.col("rain") > 0).drop_nulls()
    # One value that lasts is a stuck gauge, which the readers name.
    entry.judge("running_total", step=steps.filter(pl.col("rain") != pl.col("rain").mode().min())["step"])
