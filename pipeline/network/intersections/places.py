"""Where the intersections are: found from lines, read from an inventory, or both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from roadrisk.pipeline.core.notices import Notices, counted
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.load.coordinates import lie_apart
from roadrisk.pipeline.network.aliases import Aliases
from roadrisk.pipeline.network.centreline import Plane
from roadrisk.pipeline.network.layers import first_row
from roadrisk.pipeline.network.nearness import ROUTE, RoadFinder, near_routes, points_of
from roadrisk.pipeline.network.overlay import holder
from roadrisk.pipeline.network.placeholders import COORDINATES_IN_WORDS, HAS_COORDINATES, MEASURE_IN_WORDS
from roadrisk.pipeline.network.sites import freeways_among, made_unique
from roadrisk.pipeline.network.streets.build import Junctions, place_code
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.units import miles_per_unit

VOLUMES = ("aadt_major", "aadt_minor")
_POSITION = ("longitude", "latitude")
_DESCRIBED = {"intersection_id": pl.String, "name": pl.String, "legs": pl.Int32, "control": pl.String}
_INVENTORY = {
    **_DESCRIBED,
    **dict.fromkeys((*VOLUMES, *_POSITION, "measure"), pl.Float64),
    "route_id": pl.String,
    "year": pl.Int32,
}
# Where one intersection's rows of a year disagree, the stronger control is the one that drivers meet.
_CONTROLS = ("none", "minor_stop", "all_way_stop", "roundabout", "signal")
_LEAST_MATCHED_SHARE = 0.5
_NO_POSITION = "the row has no position by which to match it with an intersection of the lines"
_FEW_OFF_THE_ROADS = 0.01
_MOST_ROUTES = 6
_WIDEST_MI = 0.6


@dataclass(frozen=True)
class Places:
    sites: pl.DataFrame
    """By `site_id`: `site`, `site_id`, `intersection_id`, `name`, `legs`, `control`, position and `features`.

    Where they are found from lines, `is_unmapped` marks those that only the crashes show.
    """
    features: tuple[str, ...]
    nodes: pl.DataFrame
    """`site`, `longitude`, `latitude`."""
    on_routes: pl.DataFrame
    """`site`, `spot` on the ranked road, and `by_measure` where the intersection has no position of its own."""
    rows: pl.DataFrame
    """The inventory's rows, with their `site`."""

    def nearest(self, rows: pl.DataFrame) -> pl.DataFrame:
        return _nearest_node(self.nodes, rows)

    @cached_property
    def ids(self) -> dict[str, int]:
        return dict(self.rows.drop_nulls("intersection_id").sort("site").select("intersection_id", "site").iter_rows())


def place_intersections(
    drop: Drop,
    found: Junctions | None,
    finder: RoadFinder | None,
    aliases: Aliases,
    segments: pl.DataFrame,
    radius_m: float,
    notices: Notices,
) -> Places | None:
    rows = _without_reused_ids(_inventory(drop, finder, aliases), aliases, notices)
    if found is not None:
        nodes = found.nodes.select(*_POSITION, site=pl.col("junction").cast(pl.Int64))
        nearest = _nearest_node(nodes, rows)
        rows = rows.with_columns(site=nearest.select(pl.when(pl.col("distance") <= radius_m).then("site")).to_series())
        too_far = pl.lit(f"no intersection of the lines is within {radius_m:g} m")
        rows = _account(rows, drop, pl.when(HAS_COORDINATES).then(too_far).otherwise(pl.lit(_NO_POSITION)), notices)
        sites = found.places.select(
            *_POSITION,
            "name",
            site=pl.col("junction").cast(pl.Int64),
            legs=pl.col("legs").cast(pl.Int32),
            is_unmapped=pl.col("legs").is_null(),
            control=pl.when("is_roundabout").then(pl.lit("roundabout")),
        )
        sites = sites.with_columns(key=place_code(sites["longitude"], sites["latitude"]))
        on_routes = found.on_routes.select(
            site=pl.col("junction").cast(pl.Int64), spot=aliases.axis.position("measure"), by_measure=False
        )
    else:
        rows = _account(_group_rows(rows, radius_m), drop, pl.lit("the row has no id, name or place"), notices)
        sites, nodes, on_routes = _from_rows(rows, finder, freeways_among(segments), radius_m)
    if sites.is_empty():
        if not drop.roads:
            raise DropRefusedError(
                "The drop has no roads, and no intersection has an id, a name or a place, so there is nothing to rank.",
                "Map `intersection_id`, or a position, under [intersections.columns].",
            )
        notices.info("no_intersections", "No intersection was found, so every crash counts for a segment.")
        return None

    sites = _with_values(sites, rows, drop.intersection_features).sort("key", *_POSITION)
    sites = sites.with_columns(site_id=made_unique("X-" + sites["key"])).sort("site_id")
    number = pl.col("site").replace_strict(sites["site"], np.arange(sites.height), return_dtype=pl.Int64)
    nodes = nodes.with_columns(number).sort("site", *_POSITION)
    on_routes = on_routes.drop_nulls("spot").with_columns(number)
    on_routes = on_routes.with_columns(spot=aliases.resolve(on_routes["spot"].to_numpy())[0])
    if drop.roads:
        on_routes = on_routes.filter(holder(aliases.ranked, on_routes["spot"].to_numpy()) >= 0)
        _report_off_the_roads(rows.with_columns(number), on_routes, sites.height, notices)
    features = tuple(name for name in drop.intersection_features if name in sites.columns)
    return Places(
        sites.select(number, "site_id", *_DESCRIBED, *_POSITION, *features, pl.col("^is_unmapped$")).with_columns(
            _points(nodes, sites.height)
        ),
        features,
        nodes,
        on_routes.sort("spot", "site", "by_measure").unique(["spot", "site"], keep="first", maintain_order=True),
        rows.with_columns(number),
    )


def _inventory(drop: Drop, finder: RoadFinder | None, aliases: Aliases) -> pl.DataFrame:
    """The rows with every column, their `spot`, and a position wherever a route and measure give one."""
    rows = drop.intersections
    if rows is None:
        rows = pl.DataFrame(schema={SOURCE_FILE: pl.String, SOURCE_ROW: pl.Int64})
    rows = pl.concat([pl.DataFrame(schema=_INVENTORY), rows], how="diagonal_relaxed").cast(pl.Schema(_INVENTORY))
    rows = rows.with_columns(spot=aliases.axis.position("measure"), by_measure=~HAS_COORDINATES)
    rows = rows.with_columns(pl.col("year").fill_null(pl.col("year").max()).fill_null(drop.as_of.year))
    if finder is None or rows.is_empty():
        return rows
    points = finder.centreline.edges.points_at(rows["spot"].fill_null(-1).to_numpy())
    drawn = [
        pl.Series(np.where(np.isfinite(side), side, np.nan), nan_to_null=True)
        for side in finder.centreline.plane.degrees(points)
    ]
    return rows.with_columns(
        pl.when("by_measure").then(side).otherwise(name).alias(name)
        for name, side in zip(_POSITION, drawn, strict=True)
    )


def _without_reused_ids(rows: pl.DataFrame, aliases: Aliases, notices: Notices) -> pl.DataFrame:
    """Agencies often number each route's intersections from 1. Such an id stays only where most of its rows are."""
    one, route = ("intersection_id", "year"), pl.col("route_id").filter("by_measure")
    measure, widest = pl.col("measure").filter("by_measure"), _WIDEST_MI / miles_per_unit(aliases.axis.unit)
    is_apart = pl.any_horizontal(
        route.drop_nulls().n_unique().over(one) > _MOST_ROUTES,
        (measure.max() - measure.min()).over(*one, "route_id") > widest,
        *(lie_apart(pl.col(side).min(), pl.col(side).max()).over(one) for side in _POSITION),
    )
    is_central = ~pl.any_horizontal(lie_apart(pl.col(side), pl.col(side).median()) for side in _POSITION)
    is_usual = (is_central & (2 * is_central.sum() > pl.len())).over(one).fill_null(value=False)
    is_shared = (is_apart.any().over(one) & ~is_usual & pl.col("intersection_id").is_not_null()).fill_null(value=False)
    if (shared := rows.filter(is_shared)).is_empty():
        return rows
    notices.warn(
        "intersection_id_reused",
        f"Rows that cannot be at one place share {counted(shared['intersection_id'].n_unique(), 'intersection id')}, "
        f"such as in {first_row(shared)}. They are ranked as the separate places that they are, without the id, and "
        "their crashes go by their own positions. If an id is unique only with its route or county, join the two "
        "under [intersections.derived] and [crashes.derived].",
    )
    return rows.with_columns(pl.when(~is_shared).then("intersection_id"))


def _report_off_the_roads(rows: pl.DataFrame, on_routes: pl.DataFrame, count: int, notices: Notices) -> None:
    apart = rows.join(on_routes, on="site", how="anti")
    if sites := apart["site"].n_unique():
        (notices.warn if sites > _FEW_OFF_THE_ROADS * count else notices.info)(
            "intersections_on_no_road",
            f"Of the {count:,} intersections, {sites:,} lie on no ranked road or have no place, such as "
            f"{first_row(apart)}. They are ranked on the crashes that reach them, but no corridor includes those "
            "crashes. Give each a position, or a route and measure as the roads have them; or filter them out.",
        )


def _nearest_node(nodes: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """Per row, the `site` of the nearest node and its `distance` in metres."""
    if nodes.is_empty() or rows.is_empty():
        return pl.DataFrame(schema={"site": pl.Int64, "distance": pl.Float64}).clear(rows.height)
    plane = Plane.around(nodes["longitude"].to_numpy(), nodes["latitude"].to_numpy())
    own, others = (points_of(table, plane).view(float).reshape(-1, 2) for table in (nodes, rows))
    distance, node = KDTree(own).query(others)
    return pl.DataFrame({"site": nodes["site"].gather(node), "distance": distance.round(3)})


def _group_rows(rows: pl.DataFrame, radius_m: float) -> pl.DataFrame:
    """Each row with the `site` that it describes: by its id, else with the rows near it, else by measure or name."""
    loose = (
        rows.filter(pl.col("intersection_id").is_null() & HAS_COORDINATES).select(_POSITION).unique().sort(_POSITION)
    )
    group = np.arange(loose.height)
    if loose.height:
        plane = Plane.around(loose["longitude"].to_numpy(), loose["latitude"].to_numpy())
        pairs = KDTree(points_of(loose, plane).view(float).reshape(-1, 2)).query_pairs(radius_m, output_type="ndarray")
        group = connected_components(coo_array((np.ones(len(pairs)), pairs.T), shape=(loose.height,) * 2))[1]
    loose = loose.with_columns(_code=place_code(loose["longitude"], loose["latitude"]), _group=group)
    codes = loose.select(*_POSITION, pl.col("_code").first().over("_group"))
    rows = rows.join(codes, on=_POSITION, how="left", maintain_order="left")
    rows = rows.with_columns(key=pl.coalesce("intersection_id", "_code", MEASURE_IN_WORDS, "name")).drop("_code")
    return rows.with_columns(site=pl.col("key").rank("dense").cast(pl.Int64))


def _account(rows: pl.DataFrame, drop: Drop, reason: pl.Expr, notices: Notices) -> pl.DataFrame:
    """The rows that have a site. One without a place takes that of the rows with its id."""
    sibling = pl.col("site").min().over("intersection_id")
    rows = rows.with_columns(pl.coalesce("site", pl.when(pl.col("intersection_id").is_not_null()).then(sibling)))
    missed = rows.filter(pl.col("site").is_null()).sort(SOURCE_FILE, SOURCE_ROW).with_columns(_reason=reason)
    if missed.height:
        words = pl.coalesce(COORDINATES_IN_WORDS, MEASURE_IN_WORDS, "intersection_id")
        drop.ledger.set_aside("intersections", missed, "off_network", pl.col("_reason"), "latitude", words)
        seen = (
            f"Of the {rows.height:,} rows of intersections, {missed.height:,} ({missed.height / rows.height:.0%}) are "
            f"not used, such as {first_row(missed)}: {missed['_reason'][0]}."
        )
        if missed.height > (1 - _LEAST_MATCHED_SHARE) * rows.height:
            notices.warn(
                "intersections_off_network",
                f"{seen} Check their positions and `crs`. To rank the inventory's own intersections instead of those "
                "of the lines, set find_intersections = false under [sites].",
            )
        else:
            notices.info("rows_off_network", f"{seen} A signal at a crossing or a driveway needs no correction.")
    return rows.drop_nulls("site")


def _from_rows(
    rows: pl.DataFrame, finder: RoadFinder | None, freeways: pl.DataFrame, radius_m: float
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The sites, nodes and places on routes of an inventory that stands alone."""
    placed = rows.filter(HAS_COORDINATES)
    placed = placed.filter(pl.col("by_measure") == pl.col("by_measure").all().over("site"))
    placed = placed.filter(pl.col("year") == pl.col("year").max().over("site"))
    nodes = placed.select("site", *_POSITION, "by_measure").unique().sort("site", *_POSITION)
    middles = nodes.group_by("site").agg(pl.col(_POSITION).mean().round(7))
    sites = rows.select("site", "key").unique().join(middles, on="site", how="left")

    on_routes = rows.drop_nulls("spot").sort("year", "spot").select("site", "spot", "by_measure", ROUTE)
    if finder is not None and nodes.height:
        near = near_routes(finder.edges, points_of(nodes, finder.centreline.plane), radius_m)
        near = near.select("spot", "distance", "route", *nodes[near["point"]].select("site", "by_measure"))
        # A freeway that passes a junction of other roads is on a bridge.
        is_street = pl.Series(holder(freeways, near["spot"].to_numpy()) < 0)
        near = near.with_columns(is_street=is_street).filter(
            pl.col("is_street") | ~pl.col("is_street").any().over("site")
        )
        on_routes = pl.concat([near.sort("distance", "spot", descending=True).select(on_routes.columns), on_routes])
    return sites, nodes.drop("by_measure"), on_routes.unique(["site", "route"], keep="last").drop("route")


def _with_values(sites: pl.DataFrame, rows: pl.DataFrame, features: tuple[str, ...]) -> pl.DataFrame:
    """The inventory's newest value of each column, in place of what the lines say."""
    names = [*_DESCRIBED, *(name for name in features if name in rows.columns)]
    is_number = {name: rows[name].dtype.is_numeric() or rows[name].dtype == pl.Boolean for name in names}
    rows = rows.cast({name: pl.Float64 if is_number[name] else pl.String for name in names if name not in _DESCRIBED})
    for name in names:
        order = pl.col(name)
        if name == "control":
            order = order.replace_strict(_CONTROLS, range(len(_CONTROLS)), default=-1)
        newest = rows.drop_nulls(name).sort("year", order).unique("site", keep="last").select("site", _given=name)
        sites = sites.join(newest, on="site", how="left")
        sites = sites.with_columns(pl.coalesce("_given", *{name} & set(sites.columns)).alias(name)).drop("_given")
    return sites


def _points(nodes: pl.DataFrame, count: int) -> pl.Series:
    shapes = np.full(count, None, dtype=object)
    if nodes.height:
        shapely.multipoints(nodes.select(_POSITION).to_numpy(), indices=nodes["site"].to_numpy(), out=shapes)
    return pl.Series("geometry", shapely.to_wkb(shapes).tolist(), dtype=pl.Binary)
