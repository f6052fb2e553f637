"""Columns of roads, traffic and weather that suit a field, but whose table shows them to mean something else."""

import re
from datetime import date

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.discover import YEAR_IN_NAME
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.load.coordinates import DEGREES_A_STATION
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import FEWEST_TO_TELL, year_in_name
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, listed, quoted
from roadrisk.pipeline.feeds.plan.referencing import covered_length
from roadrisk.pipeline.feeds.plan.vocabulary import is_named
from roadrisk.pipeline.feeds.values.words import ONE_BOUND, meaning_in
from roadrisk.schemas.fields.feeds import ROADS

_MOST_SLIPS = 0.05
_LEAST_DESCRIBED_AGAIN = 0.3
_STATION_SIZE = {"latitude": DEGREES_A_STATION, "longitude": DEGREES_A_STATION, "x": 50, "y": 50}


def settle_lookalikes(entry: Entry) -> None:
    if entry.feed in ("roads", "volumes"):
        _settle_aadt(entry)
        _settle_inventory_year(entry)
        _settle_count_direction(entry)
        _settle_lane_number(entry)
    if entry.feed == "weather":
        _settle_running_total(entry)
    if entry.feed == "counts" and "volume" in entry.columns:  # The others count a class or a lane of it.
        entry.columns["volume"] = max(entry.candidates["volume"], key=lambda name: entry.sample.numbers(name).sum())


def _settle_aadt(entry: Entry) -> None:
    if "aadt" not in entry.columns:
        forecast = entry.found_unasked.get("aadt", "")
        if (year_in_name(forecast) or 0) > date.today().year:
            entry.switch_off("aadt", f"{forecast} is a forecast")
            entry.ask(f"{forecast} is a forecast, so it is not read. Add the counted AADT.")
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
    if is_named(chosen, "vague_aadt"):
        entry.ask(
            f"{chosen} is read as the AADT. Confirm that it is a day's traffic, not an hour's or a whole count's."
        )
    elif rivals:
        entry.ask(
            f"{chosen} is read as the AADT, and {some_of(rivals)} not. Confirm that it is today's traffic, both ways. "
            'Columns for several years can all be read, with a pattern such as aadt = "AADT_{year}".'
        )


def _segments(entry: Entry, **more: pl.Series) -> pl.DataFrame:
    """A point counts as a very short segment. Counties may share a route's number."""
    if entry.is_count_points:
        place = [entry.numbers(name) // size for name, size in _STATION_SIZE.items() if name in entry.columns]
        point = entry.sample.cells.select(place or entry.columns.get(GEOMETRY, GEOMETRY)).hash_rows().cast(pl.String)
        return pl.select(route=point, start=0.0, stop=1.0).with_columns(**more).drop_nulls()
    route = [entry.sample.text(column).fill_null("") for column in entry.candidates.get("state", [])[:1]]
    route.append(entry.sample.text(entry.columns["route_id"]))
    if entry.is_linear:
        ends = [entry.numbers(name).alias(name) for name in ("from_measure", "to_measure")]
    else:
        ends = [entry.numbers("measure").alias("from"), (entry.numbers("measure") + 0.001).alias("to")]
    start, stop = pl.min_horizontal(ends), pl.max_horizontal(ends)
    return (
        pl.select(route=pl.concat_str(route, separator="/"), start=start, stop=stop).with_columns(**more).drop_nulls()
    )


def _is_placed(entry: Entry) -> bool:
    return "route_id" in entry.columns and (entry.is_linear or "measure" in entry.columns)


def _settle_inventory_year(entry: Entry) -> None:
    """The years of an inventory describe the same roads again. The year of a count or of construction does not."""
    if "year" not in entry.columns or not _is_placed(entry) or entry.holds_items:
        return
    column = entry.columns["year"]
    rows = _segments(entry, year=entry.numbers("year"))
    if rows.is_empty():
        return
    if (rows["year"] > date.today().year + 1).any() and "aadt" in entry.columns:
        entry.ask_for_filter(
            f"{column} has years to come, so {entry.columns['aadt']} may be a forecast. Keep only counted traffic.",
            f"coalesce({quoted(column)}, 0) <= {date.today().year}",
        )
    lengths = [covered_length(part)[0] for part in rows.sort("year").partition_by("year")]
    whole = covered_length(rows)[0]
    is_of_count = is_named(column, "count_year")
    if len(lengths) > 1 and sum(lengths) - whole <= _LEAST_DESCRIBED_AGAIN * (sum(lengths) - max(lengths)):
        entry.switch_off("year", "each segment has one year, as of a count or of construction, and all are in use")
    elif is_of_count and len(lengths) > 1:
        entry.site_options["extent"] = Line("all_years", "a road stays in the network in a year without a count")
    elif is_of_count and entry.repeats_places:
        entry.switch_off("year", "the files' names give the years")


def _settle_count_direction(entry: Entry) -> None:
    """Only where a place has a row for each direction does a row count one. Elsewhere it is the route's heading."""
    if "direction" not in entry.columns:
        return
    column = entry.columns["direction"]
    if "aadt" not in entry.columns or not (_is_placed(entry) or entry.is_count_points):
        entry.switch_off("direction", "the layer has no AADT")
        return
    year = (
        entry.numbers("year").fill_null(0)
        if "year" in entry.columns
        else pl.zeros(entry.sample.cells.height, eager=True)
    )
    rows = _segments(entry, way=entry.sample.text(column), aadt=entry.numbers("aadt"), year=year)
    rows = rows.with_columns(route=pl.format("{}/{}", "route", "year"))
    each_way = sum(covered_length(part)[0] for part in rows.partition_by("way"))
    is_bound = entry.is_count_points and rows["way"].str.contains(ONE_BOUND).any()
    # Near a corner, a few stations of different streets lie together.
    if each_way <= (1.1 if entry.is_count_points else 1.001) * covered_length(rows)[0] and not is_bound:
        entry.switch_off("direction", "no place has a row for each direction")
        return
    counts = entry.codes_of(column)
    pairs = rows.group_by("route", "start", "stop").agg(pl.col("way", "aadt").n_unique()).filter(pl.col("way") > 1)
    if not counts or not all(meaning_in(ROADS.field("direction"), code) for code in counts):
        doubt = f"Its codes are not understood: {listed(counts)}. If each row counts one direction"
    elif pairs.height and (pairs["aadt"] == 1).all():
        doubt = "Both have the same AADT, which is read as the total. If it is half of the total"
    else:
        return
    entry.switch_off("direction", "it is not certain that a row counts one direction")
    entry.ask(f"A place has a row for each {column}. {doubt}, map it as direction, and the two are added up.")


def _settle_lane_number(entry: Entry) -> None:
    """In a table with a row for each lane, one segment has lanes 1, 2, 3."""
    if "lanes" not in entry.columns or not _is_placed(entry) or entry.holds_items:
        return
    rows = _segments(entry, lane=entry.numbers("lanes"))
    lane = pl.col("lane")
    counts_up = rows.group_by("route", "start", "stop").agg((lane.n_unique() == lane.max()) & (lane.max() > 1))["lane"]
    if counts_up.sum() > len(counts_up) / 2:
        column = entry.columns["lanes"]
        entry.switch_off("lanes", "it numbers the lanes")
        entry.ask(f"{column} numbers the lanes of a segment, so it is not read as how many there are. Add that column.")


def _settle_running_total(entry: Entry) -> None:
    """An hour's rain falls as often as it rises. A gauge's total falls only when it is reset."""
    if "precipitation_in" not in entry.columns:
        return
    station = entry.sample.text(entry.columns["station_id"]) if "station_id" in entry.columns else pl.lit("")
    rain = pl.select(rain=entry.numbers("precipitation_in"), station=station).drop_nulls()
    steps = rain.select(step=pl.col("rain").diff().over("station"), rain="rain").filter(pl.col("rain") > 0).drop_nulls()
    # One value that lasts is a stuck gauge, which the readers name.
    steps = steps.filter(pl.col("rain") != pl.col("rain").mode().min())
    if (
        steps.height >= FEWEST_TO_TELL
        and (steps["step"] < 0).sum() < _MOST_SLIPS * steps.height < (steps["step"] == 0).sum()
    ):
        column = entry.columns["precipitation_in"]
        entry.switch_off("precipitation_in", "it is a running total")
        entry.ask(
            f"{column} seldom falls, as a running or daily total does, so it is not read. Export each hour's own."
        )
