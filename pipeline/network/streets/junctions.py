"""Gathers nodes into intersections, and counts and names their legs."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.network.centreline import Plane, Points
from roadrisk.pipeline.network.streets.graph import NONE, Links, components, grouped_xy, near_pairs, turn_deg, xy
from roadrisk.pipeline.network.streets.names import MOST_NAMES, UNNAMED, or_by_position, spoken
from roadrisk.pipeline.network.streets.roads import WIDEST_DIVIDED_M, Roads, Role
from roadrisk.pipeline.network.streets.topology import GAP_M

SAME_JUNCTION_M = 30.0
WIDEST_JUNCTION_M = 60.0
_WIDEST_ACROSS_MEDIANS_M = 90.0
_LEEWAY_M = 5.0
_FORK_DEG = 70.0
_SECOND_VISIT_M = 100.0
_RING_NODES_APART_M = 20.0


@dataclass(frozen=True)
class Junctions:
    """`junction` is the row number in `places`."""

    nodes: pl.DataFrame
    """`junction`, `longitude`, `latitude`."""
    places: pl.DataFrame
    """`junction`, `name`, `legs`, `is_roundabout`, `longitude`, `latitude`."""
    on_routes: pl.DataFrame
    """`junction`, `route_id`, `measure`, and the `legs` of that route there. A loop may be there twice."""


def cluster_streets(roads: Roads, is_merge: Mask, published: Indices) -> Indices:
    """For each vertex, the cluster of nodes that it is in, or `NONE`. A cluster of three legs is an intersection."""
    links = roads.links
    is_street = roads.role <= Role.RING
    is_node = (links.degree(is_street) >= 3) & ~_is_fork(roads, is_street)
    # A street that crosses a wide median joins a node on each carriageway of one road.
    sides = []
    is_divided = links.share(roads.opposite != NONE) > 0
    for role in (Role.ROAD, Role.CARRIAGEWAY):
        chosen = is_divided & (roads.role == role)
        sides.append(pl.DataFrame({"vertex": links.ends[chosen].ravel(), "key": roads.key[chosen].repeat(2)}).unique())
    short = np.flatnonzero(links.metres <= 1.2 * WIDEST_DIVIDED_M)
    ends = pl.DataFrame({"link": short.repeat(2), "vertex": links.ends[short].ravel()})
    across = ends.join(sides[0], on="vertex").join(ends.join(sides[1], on="vertex"), on=["link", "key"])
    across = across.filter(pl.col("vertex") != pl.col("vertex_right"))
    crosses = np.isin(np.arange(len(links)), across["link"].to_numpy())
    return cluster_nodes(links, is_node, roads.role == Role.RING, crosses, is_merge, published)


def published_at(points: Points, nodes: pl.DataFrame | None, plane: Plane) -> Indices:
    """For each vertex, the `junction` of the last run's node that lay there, or `NONE`."""
    if nodes is None or nodes.is_empty():
        return np.full(len(points), NONE)
    tree = KDTree(xy(np.nan_to_num(plane.project_rows(nodes), posinf=1e9, neginf=1e9)))
    nearest = tree.query(xy(points), distance_upper_bound=2 * _LEEWAY_M)[1]
    found: Indices = np.r_[nodes["junction"], NONE][nearest]
    return found


def cluster_nodes(
    links: Links, is_node: Mask, is_ring: Mask, crosses_median: Mask, is_merge: Mask, published: Indices
) -> Indices:
    """Nearness joins no node on a bridge with one on the ground, nor a freeway's merge with a street's junction.

    Nodes near the bounds stay together or apart as they were `published`, so that redrawing a line changes no site.
    """
    is_node = is_node | (links.degree(is_ring) > 0)
    nodes, number = np.flatnonzero(is_node), np.cumsum(is_node) - 1
    points = links.graph.points[nodes]
    rings = number[links.ends[is_ring]]
    medians = number[links.ends[crosses_median & is_node[links.ends].all(axis=1)]]
    graph = links.graph
    heights = np.bincount(graph.ends.ravel(), np.sign(graph.deck).repeat(2), len(is_node))[nodes] / graph.degree[nodes]
    storey = np.where(is_merge[nodes], 2, heights.astype(np.int64))
    near = near_pairs(grouped_xy(points, storey), SAME_JUNCTION_M + _LEEWAY_M)
    one, other = published[nodes][near.T]
    leeway_m = _LEEWAY_M * ((one != NONE) & (other != NONE)) * np.where(one == other, 1, -1)
    is_near = np.abs(np.subtract(*points[near.T])) <= SAME_JUNCTION_M + leeway_m
    pairs = np.concatenate([rings, medians, near[is_near]])
    widest = np.repeat([np.inf, _WIDEST_ACROSS_MEDIANS_M], [len(rings), len(medians)])
    widest = np.r_[widest, WIDEST_JUNCTION_M + leeway_m[is_near]]
    group = components(len(nodes), pairs)
    extent = pl.DataFrame({"group": group, "x": points.real, "y": points.imag}).select(
        (pl.col("x", "y").max() - pl.col("x", "y").min()).over("group")
    )
    is_wide = np.hypot(extent["x"].to_numpy(), extent["y"].to_numpy())[pairs[:, 0]] > WIDEST_JUNCTION_M
    order = np.lexsort((*pairs.T, np.round(np.abs(np.subtract(*points[pairs.T])), 2), -widest))
    order = order[is_wide[order]]
    joined = _join_while_narrow(points.tolist(), pairs[order].tolist(), widest[order].tolist())
    cluster = np.full(len(is_node), NONE)
    cluster[nodes] = components(len(nodes), np.concatenate([pairs[~is_wide], joined]))
    return cluster


def without_merges(legs: pl.DataFrame, cluster: Indices, is_merge: Mask) -> pl.DataFrame:
    """The rows of `legs` whose `cluster` has a node where traffic crosses."""
    return legs.filter(np.isin(legs["cluster"].to_numpy(), cluster[~is_merge]))


def route_visits(touches: pl.DataFrame) -> pl.DataFrame:
    """Each pass of a route through a cluster, with its `measure` and `legs`, and the `low` and `high` of its nodes.

    `touches` has a `cluster`, `route_id` and `measure` for each node, and the `start` and `stop` of that length of
    route, all in metres, with its `street_name` and `key`.
    """
    measure, run = pl.col("measure"), ("cluster", "route_id", "start")
    is_new = pl.any_horizontal(pl.col(run) != pl.col(run).shift()) | (measure.diff() > _SECOND_VISIT_M)
    visits = (
        touches.sort(*run, "measure")
        .group_by(is_new.fill_null(value=True).cum_sum().alias("visit"), maintain_order=True)
        .agg(pl.col(*run, "stop", "street_name", "key").first(), low=measure.min(), high=measure.max())
    )
    arrives, leaves = pl.col("low") - pl.col("start") > GAP_M, pl.col("stop") - pl.col("high") > GAP_M
    middle = (pl.col("low") + pl.col("high")) / 2
    return visits.with_columns(
        legs=arrives.cast(pl.Int64) + leaves.cast(pl.Int64),
        measure=pl.when(arrives == leaves).then(middle).when(arrives).then("stop").otherwise("start"),
    )


def streets_at(visits: pl.DataFrame) -> pl.DataFrame:
    """`cluster`, `key` and `street_name` of each street at a cluster: the named, through and long ones first."""
    return (
        visits.filter(pl.col("legs") > 0)
        .with_columns(length=pl.col("stop") - pl.col("start"))
        .sort("length", "street_name", descending=[True, False])
        .group_by("cluster", "key")
        .agg(pl.col("street_name", "length").first(), pl.col("legs").sum())
        .sort("cluster", pl.col("street_name").is_null(), -pl.col("legs").clip(0, 2), -pl.col("length"), "street_name")
        .select("cluster", "key", pl.col("street_name").fill_null(UNNAMED.lower()))
    )


def _names(visits: pl.DataFrame) -> pl.DataFrame:
    """`cluster` and `name`. An unnamed street is left out beside two named ones, and else told by the next corner."""
    street = pl.col("street_name")
    is_named = street != UNNAMED.lower()
    streets = streets_at(visits).with_columns(spoken(street), named=is_named.sum().over("cluster"))
    named = streets.filter(is_named)
    along = visits.select("cluster", "key", "route_id", "measure").sort("measure", "cluster")
    corners = along.join(named.drop("named"), on="cluster", maintain_order="left_right")
    corners = corners.filter(pl.col("key") != pl.col("key_right")).select("route_id", "measure", near=street)
    lone = along.join(named.filter(named=1), on=["cluster", "key"], maintain_order="left")
    lone = lone.join_asof(corners, on="measure", by="route_id", strategy="nearest", check_sortedness=False)
    joined = street.head(MOST_NAMES).str.join(" & ")
    names = streets.filter(is_named | (pl.col("named") < 2)).group_by("cluster").agg(name=joined, streets=pl.len())
    names = names.join(lone.group_by("cluster").agg(pl.col("near").drop_nulls().first()), on="cluster", how="left")
    with_near = pl.concat_str("name", "near", separator=", near ", ignore_nulls=True)
    name = pl.when(pl.col("streets") == 1).then(pl.format("{} & {}", "name", "name")).otherwise(with_near)
    return names.select("cluster", name=name)


def describe_junctions(
    visits: pl.DataFrame, legs: pl.DataFrame, links: Links, cluster: Indices, role: Indices, plane: Plane
) -> Junctions:
    """The clusters in `legs` (`cluster`, `legs`) as intersections."""
    nodes = np.flatnonzero(np.isin(cluster, legs["cluster"].to_numpy()))
    points, owner = links.graph.points[nodes], cluster[nodes]
    clusters, junction = np.unique(owner, return_inverse=True)
    middle = (np.bincount(junction, points.real) + 1j * np.bincount(junction, points.imag)) / np.bincount(junction)
    longitude, latitude = plane.degrees(middle.astype(complex))
    places = (
        pl.DataFrame({"cluster": clusters, "longitude": longitude, "latitude": latitude})
        .join(legs, on="cluster", maintain_order="left")
        .join(_names(visits), on="cluster", how="left", maintain_order="left")
        .select(
            junction=pl.int_range(pl.len()),
            name="name",
            legs=pl.col("legs").cast(pl.Int64),
            is_roundabout=np.isin(clusters, cluster[links.ends[role == Role.RING]]),
            longitude="longitude",
            latitude="latitude",
        )
        .with_columns(name=or_by_position(pl.col("name")))
    )
    number = np.full(len(cluster), NONE)
    number[nodes] = junction
    more_points, more_junctions = _outlying_nodes(links, number, role)
    longitude, latitude = plane.degrees(np.r_[points, more_points])
    node_table = pl.DataFrame(
        {"junction": np.r_[junction, more_junctions], "longitude": longitude, "latitude": latitude}
    )
    on_routes = (
        visits.filter(pl.col("legs") > 0)
        .join(pl.DataFrame({"cluster": clusters, "junction": np.arange(len(clusters))}), on="cluster")
        .select("junction", "route_id", "measure", "legs")
    )
    return Junctions(node_table.sort(node_table.columns), places, on_routes.sort(on_routes.columns))


def _outlying_nodes(links: Links, junction: Indices, role: Indices) -> tuple[Points, Indices]:
    """The near ends of an intersection's slip lanes and median openings, and points around a large ring."""
    graph, nodes = links.graph, np.flatnonzero(junction != NONE)
    if not len(nodes):
        return graph.points[:0], nodes
    tree = KDTree(xy(graph.points[nodes]))
    ends = np.flatnonzero((links.degree(role == Role.CONNECTOR) > 0) & (graph.degree >= 3) & (junction == NONE))
    apart_m, nearest = tree.query(xy(graph.points[ends]))
    is_near = apart_m <= SAME_JUNCTION_M
    ring_of = np.where(role == Role.RING, junction[links.ends[:, 0]], NONE)[links.link]
    arcs = np.flatnonzero(ring_of != NONE)
    arcs = arcs[tree.query(xy(graph.middle[arcs]))[0] > _RING_NODES_APART_M]
    points = np.r_[graph.points[ends[is_near]], graph.middle[arcs]]
    return points, np.r_[junction[nodes[nearest[is_near]]], ring_of[arcs]]


def _is_fork(roads: Roads, is_street: Mask) -> Mask:
    """The vertices where a street merely divides: three legs of one name, two of them close together."""
    links = roads.links
    vertex = links.ends.ravel()
    legs = np.flatnonzero(is_street.repeat(2) & (links.degree(is_street)[vertex] == 3))
    ends = legs[np.argsort(vertex[legs], kind="stable")].reshape(-1, 3)
    others = np.roll(ends, 1, axis=1)
    is_close = turn_deg(links.away[ends], links.away[others]) >= 180 - _FORK_DEG
    is_one_name = roads.key[ends // 2] == roads.key[others // 2]
    is_opposed = links.outflow[ends] * links.outflow[others] < 0
    is_fork = np.zeros(len(links.graph.points), dtype=bool)
    is_fork[vertex[ends[:, 0]]] = (is_close & is_opposed).any(axis=1) & is_one_name.all(axis=1)
    return is_fork


def _join_while_narrow(points: list[complex], pairs: list[list[int]], widest: list[float]) -> Indices:
    """Those pairs, taken in order, that leave no two nodes of a cluster further apart than the pair allows."""
    members: dict[int, list[int]] = {}
    joined = []
    for (one, other), limit in zip(pairs, widest, strict=True):
        ours, theirs = members.setdefault(one, [one]), members.setdefault(other, [other])
        if ours is not theirs and all(abs(points[a] - points[b]) <= limit for a, b in product(ours, theirs)):
            ours.extend(theirs)
            members.update(dict.fromkeys(theirs, ours))
            joined.append((one, other))
    return np.array(joined, dtype=np.int64).reshape(-1, 2)
