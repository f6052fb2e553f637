"""Puts on the axis what has a place but no measure: further layers of lines, and counts at points."""

from dataclasses import replace

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop, RoadLayer
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.network.axis import ROUTE_SPAN
from roadrisk.pipeline.network.concurrency import nearest_alongside
from roadrisk.pipeline.network.layers import TRAFFIC, Layer, as_layer, first_row, with_year
from roadrisk.pipeline.network.lines import edges_as_drawn, read_lines
from roadrisk.pipeline.network.nearness import ROUTE, RoadFinder
from roadrisk.pipeline.network.overlay import LENGTH
from roadrisk.pipeline.network.placeholders import COORDINATES_IN_WORDS
from roadrisk.schemas.units import METRES_PER_MILE

_BESIDE_M = 20.0
_LEAST_MATCHED_SHARE = 0.25
"""Of a line's length, unless `_LEAST_MATCHED_M` match. The next block's line overshoots by less."""
_LEAST_MATCHED_M = 30.0
_LINE_SPAN = 10**9
_ON_THE_ROAD_M = 10.0
_ONE_STATION_M = 30.0
_UNLIKE_COUNTS = 3
_NO_SHAPES = "it has no route and measure, and the roads have neither geometry nor markers"


def conflate_lines(source: RoadLayer, drop: Drop, finder: RoadFinder | None, notices: Notices) -> Layer | None:
    """Each piece of road takes the values of the nearest line that runs beside it, for each year and direction."""
    rows = with_year(source.table, drop).sort("geometry", *source.attributes).with_row_index("_line")
    pieces = pl.DataFrame(schema={"_line": pl.UInt32, "start": pl.Int64, "stop": pl.Int64})
    if finder is not None:
        shapes = read_lines(rows["geometry"])
        sides = ["year", *({"direction"} & set(rows.columns))]
        roads = finder.centreline.within(finder.aliases.ranked)
        metres_per_tick = METRES_PER_MILE / finder.aliases.axis.ticks_per_mile
        for side in rows.filter(~shapely.is_missing(shapes)).partition_by(sides):
            line = side["_line"].to_numpy().astype(np.int64)
            edges = edges_as_drawn(
                shapes[line], line * _LINE_SPAN, (line + 1) * _LINE_SPAN - 1, finder.centreline.plane
            )
            line_m = np.bincount(edges.start // _LINE_SPAN, np.abs(edges.head - edges.tail), rows.height)
            found = nearest_alongside(roads, edges, _BESIDE_M)
            found = found.select("start", "stop", _line=(pl.col("to_start") // _LINE_SPAN).cast(pl.UInt32))
            least_m = np.minimum(_LEAST_MATCHED_SHARE * line_m, _LEAST_MATCHED_M)[found["_line"].to_numpy()]
            found = found.filter(LENGTH.sum().over("_line") * metres_per_tick >= pl.Series(least_m))
            pieces = pl.concat([pieces, found.select(pieces.columns)])

    missed = rows.join(pieces, on="_line", how="anti")
    reason = _NO_SHAPES if finder is None else f"no road runs beside the line, within {_BESIDE_M:g} m"
    drop.ledger.set_aside("roads", missed, "off_network", reason, "geometry")
    _report_missed(missed, rows, source.name, reason, notices)
    if finder is None or pieces.is_empty():
        return None
    placed = rows.drop("geometry").join(pieces, on="_line").drop("_line")
    return as_layer(source, "roads", placed.with_columns(route_id=finder.aliases.axis.routes_at(placed["start"])))


def spread_counts(
    drop: Drop, finder: RoadFinder | None, tolerance_m: float, reach_mi: float, notices: Notices
) -> Layer | None:
    """The count points as volumes. A station speaks for its own road, up to halfway to the next station."""
    if drop.count_points is None or drop.count_points.is_empty():
        return None
    rows = with_year(drop.count_points, drop)
    spots = pl.lit(None, pl.Int64) if finder is None else _count_spots(rows, finder, tolerance_m, notices)
    rows = rows.with_columns(spot=spots)
    missed = rows.filter(pl.col("spot").is_null())
    reason = _NO_SHAPES if finder is None else f"the count is over {tolerance_m:g} m from its road"
    drop.ledger.set_aside("volumes", missed, "off_network", reason, "latitude", COORDINATES_IN_WORDS)
    _report_missed(missed, rows, "the counts", reason, notices)
    rows = rows.drop_nulls(["spot", "aadt"]).sort("spot", SOURCE_FILE, SOURCE_ROW)
    if finder is None or rows.is_empty():
        return None

    axis = finder.aliases.axis
    # The two carriageways of a road, and one year's tube and the next's, are counted a few metres apart.
    is_next = pl.col("spot").diff() > _ONE_STATION_M * axis.ticks_per_m
    rows = rows.with_columns(station=is_next.fill_null(value=True).cum_sum())
    stations = rows.group_by("station", maintain_order=True).agg(pl.col("spot").first()).with_columns(ROUTE)
    spot, reach = pl.col("spot"), round(reach_mi * axis.ticks_per_mile)
    halfway = spot + (spot.shift(-1) - spot) // 2
    stations = stations.select(
        "station",
        start=pl.max_horizontal(spot - reach, halfway.shift().over("route"), pl.col("route") * ROUTE_SPAN),
        stop=pl.min_horizontal(spot + reach, halfway.over("route"), (pl.col("route") + 1) * ROUTE_SPAN - 1),
    )
    names, aadt = tuple(name for name in TRAFFIC if name in rows.columns), pl.col("aadt")
    counted = rows.group_by("station", "year", *({"direction"} & set(rows.columns)), maintain_order=True).agg(
        pl.col(names).median(), pl.col(SOURCE_FILE, SOURCE_ROW).first(), _ratio=aadt.max() / aadt.min()
    )
    _report_combined(counted, notices)
    placed = counted.join(stations, on="station", maintain_order="left").drop("station", "_ratio")
    placed = placed.with_columns(route_id=axis.routes_at(placed["start"]))
    return replace(as_layer(RoadLayer("the counts", drop.count_points, names), "volumes", placed), is_spread=True)


def _report_combined(counted: pl.DataFrame, notices: Notices) -> None:
    """Two counts of one road's traffic differ, but seldom threefold."""
    repeated, apart = (counted.filter(pl.col("_ratio") > ratio) for ratio in (1, _UNLIKE_COUNTS))
    if repeated.is_empty():
        return
    seen = f"Where a station has several counts in one year, their median is used: {repeated.height:,} times."
    remedy = "If they are directions, map `direction`. If they are lanes or vehicle classes, export their total."
    if apart.height > 0.1 * counted.height:
        notices.warn(
            "counts_repeated",
            f"{seen} In {apart.height:,} they differ over threefold, such as at {first_row(apart)}. {remedy} Leave "
            "out counts of cyclists or pedestrians with `filter` under [volumes].",
        )
    else:
        notices.info("counts_combined", f"{seen} {remedy}")


def _count_spots(counts: pl.DataFrame, finder: RoadFinder, tolerance_m: float, notices: Notices) -> pl.Series:
    """Where most counts name their road, one beside a road of another name is on a street that the layer lacks."""
    found = finder.nearest(counts, tolerance_m)
    if "route_id" not in counts.columns:
        return found["spot"]
    has_name = counts["route_id"].is_not_null() & found["spot"].is_not_null()
    is_stranger = has_name & ~found["is_named"].fill_null(value=False)
    if 2 * is_stranger.sum() >= has_name.sum():
        is_stranger = pl.repeat(False, counts.height, eager=True)
    spots = found["spot"].set(is_stranger & (found["distance"] > _ON_THE_ROAD_M), None)
    finder.compare_names(counts, found.with_columns(spot=spots), "volumes", 0.05, notices)
    return spots


def _report_missed(missed: pl.DataFrame, rows: pl.DataFrame, name: str, reason: str, notices: Notices) -> None:
    """A layer often covers more than the network does, so only one that mostly misses is suspect."""
    if missed.is_empty():
        return
    missed, total = missed.unique([SOURCE_FILE, SOURCE_ROW]), rows.n_unique([SOURCE_FILE, SOURCE_ROW])
    seen = (
        f"Of the {total:,} rows of {name}, {missed.height:,} ({missed.height / total:.0%}) are not used, such as "
        f"{first_row(missed.sort(SOURCE_FILE, SOURCE_ROW))}: {reason}."
    )
    if missed.height > 0.9 * total:
        notices.warn("layer_off_network", f"{seen} Check its coordinates and `crs`, and that it covers this network.")
    else:
        notices.info("rows_off_network", f"{seen} Rows on roads that you do not rank need no correction.")
