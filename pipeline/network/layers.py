"""Puts the road layers and the volumes on the axis, and accounts for the rows that find no place there."""

from dataclasses import dataclass, replace

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop, RoadLayer
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.feeds.load.coordinates import ZERO_LENGTH
from roadrisk.pipeline.network.aliases import OWN, Aliases
from roadrisk.pipeline.network.axis import (
    DRIFT_TICKS,
    LARGEST_MEASURE,
    MOST_ROUTES,
    ROUTE_SPAN,
    Axis,
    off_network_reason,
    ticks,
    unmatched_routes,
)
from roadrisk.pipeline.network.overlay import LENGTH, flatten, holder, locate, touches
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings

TRAFFIC = ("aadt", "aadt_combination", "aadt_single_unit")
PLANNED = "the road is only planned"
_SMALLEST_NEWEST_SHARE = 0.9
SMALLEST_MATCHED_SHARE = 0.1


@dataclass(frozen=True)
class Layer:
    """A layer on the axis. Its rows have `year` and `OWN`, and `start` and `stop`, or `spot` if they are points."""

    name: str
    feed: str
    rows: pl.DataFrame
    attributes: tuple[str, ...]
    is_dated: bool
    """False where the rows name no year; they then count as the newest."""
    is_points: bool
    has_facility_type: bool
    has_direction: bool
    is_spread: bool = False
    """Made from count points, few of which are counted in any one year."""


def place_base(
    drop: Drop, settings: Settings, notices: Notices, *, is_streets: bool
) -> tuple[Axis, Layer, pl.DataFrame]:
    """The axis, the base layer on it, and those of its rows that make the network."""
    # A street's year is most often that of its paving or its last count, and says nothing of whether it is there.
    base, extent = drop.roads[0], "all_years" if is_streets else settings.sites.extent
    if base.is_points:
        raise DropRefusedError(
            f"The base layer, {base.name}, holds points, so it gives the network no length.",
            "Put a layer with from_measure and to_measure first among the roads.",
        )
    rows = with_year(_with_length(base.table, "roads", drop.ledger, notices), drop)
    if rows.is_empty():
        raise DropRefusedError(
            f"No row of the base layer, {base.name}, has any length.",
            "Check which columns are read as from_measure and to_measure.",
        )
    is_current = pl.lit(True) if extent == "all_years" else pl.col("year") == pl.col("year").max()
    axis = Axis(rows.filter(is_current)["route_id"].unique().sort(), settings.network.measure_unit)
    if len(axis.routes) > MOST_ROUTES:
        raise DropRefusedError(
            f"The base layer names {len(axis.routes):,} routes, over the limit of {MOST_ROUTES:,}.",
            "Check which column is read as route_id, or filter the layer.",
        )
    if extent == "newest_year":
        _warn_if_newest_year_is_partial(rows, axis, notices)
    rows = _with_positions(rows, axis)
    attributes = (*base.attributes, *({"segment_id"} & set(rows.columns) - set(base.attributes)))
    return axis, as_layer(replace(base, attributes=attributes), "roads", rows), rows.filter(is_current)


def place_layers(drop: Drop, base: Layer, axis: Axis, notices: Notices) -> list[Layer]:
    """The volumes, if any, and then the road layers."""
    layers = [base, *(_place(layer, "roads", drop, axis, notices) for layer in drop.roads[1:])]
    if drop.volumes is not None:
        volumes = RoadLayer("volumes", drop.volumes, tuple(name for name in TRAFFIC if name in drop.volumes.columns))
        layers.insert(0, _place(volumes, "volumes", drop, axis, notices))
    return layers


def as_layer(source: RoadLayer, feed: str, rows: pl.DataFrame) -> Layer:
    # A feature of the configuration's own may bear a field's name, but holds the agency's words.
    fields = set(rows.columns) - set(source.own_features)
    is_own = pl.lit(True)
    if "facility_type" in fields:
        is_own = ~pl.col("facility_type").is_in(["non_inventory", "planned"]).fill_null(value=False)
    return Layer(
        source.name,
        feed,
        rows.with_columns(is_own.alias(OWN)),
        source.attributes,
        is_dated=_is_dated(source.table),
        is_points="spot" in rows.columns,
        has_facility_type="facility_type" in fields,
        has_direction="direction" in fields,
    )


def move_onto_sites(
    layers: list[Layer], sites: pl.DataFrame, aliases: Aliases, ledger: Ledger, notices: Notices
) -> list[Layer]:
    """Each layer's rows that reach a site, on the ranked road. Points gain their `site`."""
    axis = aliases.axis
    layers = [_keep_on_network(layer, sites, aliases, ledger, notices) for layer in layers]
    if overlaps := " ".join(filter(None, (_overlaps(layer, axis) for layer in layers if not layer.is_points))):
        notices.warn(
            "rows_overlap",
            f"Some rows overlap others of the same layer and year. {overlaps} No length is counted twice: the row "
            "that starts later wins, then the shorter, then the larger value. If the rows are directions or roadbeds, "
            "map `direction` or `facility_type`, or give each its own route id.",
        )
    return [_moved(layer, sites, aliases) for layer in layers]


def _moved(layer: Layer, sites: pl.DataFrame, aliases: Aliases) -> Layer:
    if layer.is_points:
        rows = aliases.move_points(layer.rows, "spot")
        rows = rows.with_columns(locate(sites, rows["spot"]), route_id=aliases.axis.routes_at(rows["spot"]))
        is_moved = rows["spot"] != layer.rows["spot"]
        # A curve or a sign that both routes list is still one. Counts are weighed against each other later.
        is_repeat = is_moved & rows["site"].is_in(rows["site"].filter(~is_moved).implode()) & ("aadt" not in rows)
        rows = rows.with_columns(pl.col(OWN) & ~is_moved).filter(~is_repeat).drop_nulls("site")
    else:
        rows = aliases.move_segments(layer.rows)
    if layer.has_facility_type:
        rows = rows.with_columns(pl.when(OWN).then("facility_type"))
    return replace(layer, rows=rows)


def _place(layer: RoadLayer, feed: str, drop: Drop, axis: Axis, notices: Notices) -> Layer:
    rows = with_year(layer.table, drop)
    if not layer.is_points:
        rows = _with_positions(_with_length(rows, feed, drop.ledger, notices), axis)
    elif layer.holds_until_next:
        rows = _until_next_point(rows.with_columns(start=axis.position("measure")))
    else:
        rows = rows.with_columns(spot=axis.position("measure"))
    return as_layer(layer, feed, rows)


def _is_dated(table: pl.DataFrame) -> bool:
    return "year" in table.columns and table["year"].is_not_null().any()


def with_year(table: pl.DataFrame, drop: Drop) -> pl.DataFrame:
    year = pl.col("year").fill_null(pl.col("year").max()) if _is_dated(table) else pl.lit(drop.as_of.year)
    return table.with_columns(year=year.cast(pl.Int32))


def _with_length(table: pl.DataFrame, feed: str, ledger: Ledger, notices: Notices) -> pl.DataFrame:
    """Set aside the segments that have no length once drift is rounded away, or an absurd one."""
    length = (ticks(pl.col("to_measure")) - ticks(pl.col("from_measure"))).abs()
    reason = (
        pl.when(length.is_null())
        .then(pl.lit(f"a measure is beyond {LARGEST_MEASURE:,}"))
        .when(length == 0)
        .then(pl.lit(ZERO_LENGTH))
    )
    unusable = table.filter(reason.is_not_null())
    if not unusable.is_empty():
        ledger.set_aside(feed, unusable, "rejected", reason, "to_measure", pl.col("to_measure"))
        notices.warn(
            "segments_without_length",
            f"Rows of {feed} with no length, or with a measure beyond {LARGEST_MEASURE:,}, were dropped: "
            f"{unusable.height:,}, such as {first_row(unusable)}. Check their measures.",
        )
    return table.filter(reason.is_null())


def _with_positions(rows: pl.DataFrame, axis: Axis) -> pl.DataFrame:
    ends = rows.with_columns(start=axis.position("from_measure"), stop=axis.position("to_measure"))
    return ends.with_columns(start=pl.min_horizontal("start", "stop"), stop=pl.max_horizontal("start", "stop"))


def _until_next_point(points: pl.DataFrame) -> pl.DataFrame:
    """Each point becomes a segment that reaches the route's next point of that year, or the route's end."""
    route_end = (pl.col("start") // ROUTE_SPAN + 1) * ROUTE_SPAN - 1
    following = pl.col("start").shift(-1).over("year")
    segments = points.select("year", "start").drop_nulls().unique().sort("year", "start")
    segments = segments.with_columns(stop=pl.min_horizontal(following, route_end))
    return points.join(segments, on=["year", "start"], how="left", maintain_order="left")


def _keep_on_network(layer: Layer, sites: pl.DataFrame, aliases: Aliases, ledger: Ledger, notices: Notices) -> Layer:
    axis, roads = aliases.axis, aliases.reached()
    if layer.is_points:
        is_on = pl.Series(holder(roads, layer.rows["spot"].fill_null(-1).to_numpy()) >= 0)
    else:
        is_on = touches(roads, layer.rows)
    is_planned = pl.col("facility_type").eq_missing("planned") if layer.has_facility_type else pl.lit(False)
    is_on = layer.rows.select(pl.lit(is_on) & ~is_planned).to_series()
    off = layer.rows.filter(~is_on)
    if off.is_empty():
        return layer
    measure = "measure" if "measure" in off.columns else "from_measure"
    place = pl.format("{} at {}", "route_id", measure)
    excluded = aliases.why_excluded(off["spot" if layer.is_points else "start"])
    reason = pl.coalesce(pl.when(is_planned).then(pl.lit(PLANNED)), excluded, off_network_reason(axis))
    ledger.set_aside(layer.feed, off, "off_network", reason, "route_id", place)

    reached = layer.rows.filter(is_on)["route_id"].unique()
    share_reached = sites.select((LENGTH * pl.col("route_id").is_in(reached.implode())).sum() / LENGTH.sum()).item()
    if share_reached < 0.5 and (is_on.sum() < SMALLEST_MATCHED_SHARE * len(is_on) or layer.feed == "volumes"):
        notices.warn(
            "layer_off_network",
            f"Only {is_on.sum():,} of the {len(is_on):,} rows of {layer.name} lie on the network. "
            f"{unmatched_routes(off, axis)}Check that its route ids and measures are those of the base layer.",
        )
    return replace(layer, rows=layer.rows.filter(is_on))


def _warn_if_newest_year_is_partial(rows: pl.DataFrame, axis: Axis, notices: Notices) -> None:
    if rows["year"].n_unique() == 1:
        return
    every_route = replace(axis, routes=rows["route_id"].unique().sort())
    rows = _with_positions(rows.select("route_id", "from_measure", "to_measure", "year"), every_route)
    newest_year = rows.select(pl.col("year").max()).item()
    newest, ever = (
        flatten(part).select(LENGTH.sum()).item() for part in (rows.filter(pl.col("year") == newest_year), rows)
    )
    if newest < _SMALLEST_NEWEST_SHARE * ever:
        notices.warn(
            "newest_inventory_partial",
            f"The base layer's newest year, {newest_year}, has {axis.length_in_words(newest)} of the "
            f"{axis.length_in_words(ever)} that its years cover together, and only that is ranked. If the rest is "
            'still your road, complete the file or set extent = "all_years" under [sites].',
        )


def _overlaps(layer: Layer, axis: Axis) -> str | None:
    """In words. Rows overlap only in the same direction and attribute, for a layer may hold one item a row."""
    given = [name for name in layer.attributes if layer.rows[name].has_nulls()]
    has_complete_column = len(given) < len(layer.attributes) or not given
    side = pl.col("direction") if layer.has_direction else pl.lit(0)
    ordered = layer.rows.filter(OWN).select("year", "start", "stop", SOURCE_FILE, SOURCE_ROW, *given, _side=side)
    ordered = ordered.sort("year", "start", "stop")
    within = ["year", "_side"] if layer.has_direction else ["year"]
    reach = pl.min_horizontal(pl.col("stop").cum_max().shift().over(within).fill_null(0), "stop")
    groups = [ordered] if has_complete_column else [ordered.drop_nulls(name) for name in given]
    overlaps = pl.concat(group.with_columns(stop=reach).filter(LENGTH > DRIFT_TICKS) for group in groups)
    overlaps = overlaps.unique([SOURCE_FILE, SOURCE_ROW]).sort("start", "stop", "year", SOURCE_FILE, SOURCE_ROW)
    if overlaps.is_empty():
        return None
    example = axis.describe(overlaps["start"][0], overlaps["stop"][0])
    return f"In {layer.name}: {overlaps.height:,}, such as {example} ({first_row(overlaps)})."


def first_row(rows: pl.DataFrame) -> str:
    return f"{rows[SOURCE_FILE][0]}, row {rows[SOURCE_ROW][0]}"
