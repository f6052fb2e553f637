"""Cuts streets into segments at their cross streets, and names them."""

from dataclasses import fields, replace
from functools import partial
from zlib import crc32

import numpy as np
import polars as pl
import shapely
from scipy.spatial import KDTree

from roadrisk.pipeline.core.notices import Notices, counted
from roadrisk.pipeline.core.road_classes import class_in_words, is_ramp
from roadrisk.pipeline.feeds.drop import Drop, RoadLayer
from roadrisk.pipeline.network.aliases import Aliases
from roadrisk.pipeline.network.axis import DRIFT_TICKS, ROUTE_SPAN, Axis
from roadrisk.pipeline.network.centreline import Centreline, Edges, Plane
from roadrisk.pipeline.network.layers import PLANNED
from roadrisk.pipeline.network.lines import edges_as_drawn
from roadrisk.pipeline.network.nearness import RoadFinder
from roadrisk.pipeline.network.overlay import holder, runs
from roadrisk.pipeline.network.published import PublishedSites
from roadrisk.pipeline.network.sites import made_unique
from roadrisk.pipeline.network.streets.build import Streets, build_streets, place_code
from roadrisk.pipeline.network.streets.levels import CLASS_WORDS
from roadrisk.pipeline.network.streets.names import UNNAMED, or_by_position, spoken
from roadrisk.schemas.settings import Settings

_ANCHOR_REACH_MI = 0.3
_NO_PLACE = "a street network has no measures to place it by"
_NEAR_M, _NEAREST_SEGMENTS = 600, 16
_ONE_END = pl.coalesce("from_street", "to_street")
NAME_OF_A_SEGMENT = or_by_position(
    pl.coalesce(
        pl.format("{}, {} to {}", "spoken_name", "from_street", "to_street"),
        pl.when(pl.col("street_name") == UNNAMED).then(pl.format("{} off {}", "spoken_name", _ONE_END)),
        pl.format("{}, {} to its end", "spoken_name", _ONE_END),
        pl.format("{}, near {}", "spoken_name", "near_street"),
        pl.when(pl.col("street_name") == UNNAMED).then("street_name").otherwise("spoken_name"),
    )
)


def measure_streets(
    drop: Drop, settings: Settings, published: PublishedSites, notices: Notices
) -> tuple[Drop, Streets]:
    """The drop with routes and measures of our own as its base layer, and without those of any other system."""
    base = drop.roads[0]
    lines, unit = _built_lines(base, drop, notices), settings.network.measure_unit
    lines = lines.with_columns(class_in_words(settings, lines, is_streets=True).alias(CLASS_WORDS))
    streets = build_streets(lines, base.attributes, unit, drop.ledger, notices, published.nodes)
    attributes = [name for name in (*base.attributes, "is_divided", "is_one_way") if name in streets.rows.columns]
    measured = replace(base, table=streets.rows, attributes=tuple(dict.fromkeys(attributes)), is_streets=False)

    drawn = [replace(layer, is_streets=True) for layer in drop.roads[1:] if _has_lines(layer)]
    for feed, name, table in (
        *(("roads", layer.name, layer.table) for layer in drop.roads[1:] if not _has_lines(layer)),
        ("volumes", "the volumes", drop.volumes),
        ("markers", "the markers", drop.markers),
    ):
        if table is not None and table.height:
            drop.ledger.set_aside(feed, table, "off_network", _NO_PLACE, "route_id", pl.col("route_id"))
            notices.warn(
                "layer_off_network",
                f"The {table.height:,} rows of {name} are placed by route and measure, which the base layer lacks, so "
                "they are not used. Give them lines or coordinates, or map the base layer's measures.",
            )
    if drop.intersections is not None:
        drop = replace(drop, intersections=drop.intersections.drop("measure", strict=False))
    crashes = drop.crashes.drop("measure", strict=False)
    return replace(drop, roads=(measured, *drawn), crashes=crashes, volumes=None, markers=None), streets


def _built_lines(base: RoadLayer, drop: Drop, notices: Notices) -> pl.DataFrame:
    """A street that is only planned must make no intersection with those that it would meet."""
    if "facility_type" not in base.table or "facility_type" in base.own_features:
        return base.table
    is_planned = base.table["facility_type"].cast(pl.String).eq_missing("planned")
    if is_planned.all() or not is_planned.any():
        return base.table
    planned = base.table.filter(is_planned)
    drop.ledger.set_aside("roads", planned, "off_network", PLANNED, "facility_type", pl.col("facility_type"))
    notices.info("planned_roads", f"Streets that are only planned are not ranked: {counted(planned.height, 'line')}.")
    return base.table.filter(~is_planned)


def _has_lines(layer: RoadLayer) -> bool:
    return not layer.is_points and "geometry" in layer.table.columns


def blocks(ranked: pl.DataFrame, streets: Streets, axis: Axis) -> pl.DataFrame:
    """`start` and `stop` of the ranked streets between their breaks, and whether the site rule `restarts` there.

    The rule walks along a street, so one new side street would move every cut after it. It therefore starts afresh
    at each cross street whose name has the greatest checksum for some way around, which nothing further off changes.
    """
    whole, breaks = runs(ranked), _breaks(streets, axis)
    run = holder(whole, breaks["spot"].to_numpy())
    around = whole[run[run >= 0]]
    room = pl.min_horizontal(pl.col("spot") - around["start"], around["stop"] - pl.col("spot"))
    inner = breaks.filter(run >= 0).with_columns(room=room).filter(pl.col("room") > DRIFT_TICKS)

    reach = round(_ANCHOR_REACH_MI * axis.ticks_per_mile)
    inner = inner.with_columns(
        checksum=pl.Series([crc32((name or "").encode()) for name in inner["cross_street"]], dtype=pl.Int64)
    )
    nearby = inner.rolling("spot", period=f"{2 * reach}i", offset=f"-{reach}i", closed="both").agg(
        greatest=pl.col("checksum").max(), ties=(pl.col("checksum") == pl.col("checksum").max()).sum()
    )
    restarts = (inner["checksum"] == nearby["greatest"]) & (nearby["ties"] == 1) & (inner["room"] >= reach)
    starts = pl.concat([whole.select("start", restarts=False), inner.select(start="spot", restarts=restarts)])
    starts = starts.sort("start")
    run_stop = whole["stop"].gather(holder(whole, starts["start"].to_numpy()))
    return starts.with_columns(stop=pl.min_horizontal(pl.col("start").shift(-1), run_stop))


def _breaks(streets: Streets, axis: Axis) -> pl.DataFrame:
    breaks = streets.breaks.select("cross_street", spot=axis.position("measure")).drop_nulls("spot")
    return breaks.group_by("spot").agg(pl.col("cross_street").min()).sort("spot")


def street_names(streets: Streets, axis: Axis) -> pl.Series:
    """The name of each route of the axis, or null."""
    names = streets.rows.group_by("route_id").agg(pl.col("street_name").drop_nulls().mode().min())
    return axis.routes.replace_strict(names["route_id"], names["street_name"], default=None, return_dtype=pl.String)


def name_segments(sites: pl.DataFrame, streets: Streets, axis: Axis) -> pl.DataFrame:
    """The sites with a `name`, and with a `site_id` that depends on no measure. They must have their midpoints."""
    # An unnamed cross street tells nobody where they are, so a name runs on to the next named one.
    breaks = _breaks(streets, axis).filter(pl.col("cross_street").ne_missing(UNNAMED.lower()))
    breaks = breaks.with_columns(spoken(pl.col("cross_street")), route=pl.col("spot") // ROUTE_SPAN)
    ends = sites.select(
        route=pl.col("start") // ROUTE_SPAN, first=pl.col("start") + DRIFT_TICKS, last=pl.col("stop") - DRIFT_TICKS
    )
    nearest_break = partial(ends.join_asof, breaks, right_on="spot", by="route", check_sortedness=False)
    behind, ahead = nearest_break(left_on="first"), nearest_break(left_on="last", strategy="forward")
    parts = ends.select(
        "route",
        *sites["latitude", "longitude"],
        street_name=street_names(streets, axis).gather(ends["route"]).fill_null(UNNAMED),
        block=behind["spot"],
        from_street=behind["cross_street"],
        to_street=ahead["cross_street"],
    )
    street = pl.col("street_name")
    is_a_ramp = (street == UNNAMED) & is_ramp(pl.lit(sites[CLASS_WORDS]))
    parts = parts.with_columns(spoken_name=pl.when(is_a_ramp).then(pl.lit("Ramp")).otherwise(spoken(street)))
    parts = parts.with_columns(near_street=_near_streets(parts))
    block = ("route", "block", "from_street", "to_street", "near_street")
    name = NAME_OF_A_SEGMENT
    split = pl.format("{} (part {} of {})", name, pl.int_range(1, pl.len() + 1).over(block), pl.len().over(block))
    code = place_code(*(sites[side].fill_null(0) for side in ("longitude", "latitude")))
    named = parts.select(
        site_id=pl.format("{}:{}", "street_name", pl.lit(code)),
        name=pl.when(pl.len().over(block) > 1).then(split).otherwise(name),
    )
    words = parts["street_name", "spoken_name", "from_street", "to_street", "near_street"]
    return sites.with_columns(made_unique(named["site_id"]), named["name"], *words)


def _near_streets(parts: pl.DataFrame) -> pl.Series:
    """For each segment with no named cross street, as on a freeway: the nearest other named street, if it is close."""
    placed = parts.with_row_index("row").drop_nulls("latitude")
    is_named = pl.col("street_name") != UNNAMED
    is_whole_street = is_named & (pl.len().over("route") == 1)
    lost, named = placed.filter(_ONE_END.is_null(), ~is_whole_street), placed.filter(is_named)
    found = pl.repeat(None, parts.height, dtype=pl.String, eager=True)
    if lost.is_empty() or named.is_empty():
        return found
    plane = Plane.around(placed["longitude"].to_numpy(), placed["latitude"].to_numpy())
    own, others = (plane.project_rows(rows).view(np.float64).reshape(-1, 2) for rows in (lost, named))
    _, nearest = KDTree(others).query(own, _NEAREST_SEGMENTS, distance_upper_bound=_NEAR_M)
    at, place = np.nonzero(nearest < named.height)
    pairs = lost[at].with_columns(near=named["spoken_name"].gather(nearest[at, place]))
    pairs = pairs.filter(pl.col("near") != pl.col("spoken_name")).unique("row", keep="first")
    return found.scatter(pairs["row"], pairs["near"])


def street_finder(streets: Streets, centreline: Centreline, aliases: Aliases) -> RoadFinder:
    axis, others = aliases.axis, streets.other_lines
    ends = others.select(start=axis.position("from_measure"), stop=axis.position("to_measure")).fill_null(-1)
    start, stop = ends["start"].to_numpy(), ends["stop"].to_numpy()
    is_ranked = holder(aliases.reached(), start + (stop - start) // 2) >= 0
    shapes = shapely.from_wkb(others["geometry"].to_numpy()[is_ranked])
    folded = edges_as_drawn(shapes, start[is_ranked], stop[is_ranked], centreline.plane)
    parts = (centreline.within(aliases.reached()), folded)
    edges = Edges(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Edges)))
    return RoadFinder(centreline, aliases, edges, street_names(streets, axis))
