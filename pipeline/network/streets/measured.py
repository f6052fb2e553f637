"""Finds the intersections of a network that has routes and measures already."""

from dataclasses import replace

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.centreline import Plane, Points, Shapes
from roadrisk.pipeline.network.streets.graph import NONE, Graph, Links, components, grouped_xy, near_pairs, turn_deg, xy
from roadrisk.pipeline.network.streets.junctions import (
    WIDEST_JUNCTION_M,
    Junctions,
    cluster_nodes,
    describe_junctions,
    published_at,
    route_visits,
    without_merges,
)
from roadrisk.pipeline.network.streets.levels import Levels, find_merges
from roadrisk.pipeline.network.streets.roads import Role, find_rings
from roadrisk.pipeline.network.streets.source import MOST_LINES, draw, read_shapes, refuse_over
from roadrisk.pipeline.network.streets.topology import GAP_M, connect

_SAME_LEG_DEG = 15.0
_ROUNDING = 2e-4


def find_junctions(
    rows: pl.DataFrame, notices: Notices | None = None, published_nodes: pl.DataFrame | None = None
) -> Junctions:
    """`rows` has `route_id`, `from_measure`, `to_measure` and `geometry`, which is drawn with the measure or null.

    It may have `functional_class` and the levels, with the line whose ends those speak of as `as_drawn`.
    """
    refuse_over(rows.height, MOST_LINES, "lines")
    rows = rows.with_columns(pl.col("from_measure", "to_measure").cast(pl.Float64)).drop_nulls(["route_id", "geometry"])
    rows = rows.filter(pl.col("to_measure") > pl.col("from_measure")).sort("route_id", "from_measure", "to_measure")
    shapes = read_shapes(rows["geometry"])
    plane, graph = draw(shapes)
    levels = Levels.of(rows, read_shapes(rows["as_drawn"]) if "as_drawn" in rows else shapes, plane)
    metres = np.bincount(graph.line, graph.metres, rows.height)
    graph = connect(replace(graph, deck=levels.deck[graph.line]).welded(), levels, plane, notices or Notices())
    links = Links.of(graph, np.zeros_like(graph.line))
    nowhere = np.zeros(len(links), dtype=bool)
    is_ring = find_rings(links, ~nowhere, nowhere, nowhere)
    is_merge = find_merges(graph, levels)
    published = published_at(graph.points, published_nodes, plane)
    cluster = cluster_nodes(links, graph.degree >= 3, is_ring, nowhere, is_merge, published)

    # Visits are judged in metres, whatever the measures' unit.
    scale = metres / (rows["to_measure"] - rows["from_measure"]).to_numpy()
    scale = float(np.median(scale[metres > 0])) if metres.any() else 1.0
    shapes[metres == 0] = None
    node, row, share = _reached(shapes, plane, graph, cluster != NONE, levels)
    touches = _touches(rows, row, share).with_columns(cluster=cluster[node])
    visits = route_visits(touches.with_columns(pl.col("measure", "start", "stop") * scale))
    on_routes = visits.group_by("cluster").agg(pl.col("legs").sum())
    legs = on_routes.with_columns(legs=pl.min_horizontal("legs", _legs(links, cluster)[on_routes["cluster"]]))
    role = np.where(is_ring, Role.RING, Role.ROAD)
    legs = without_merges(legs.filter(pl.col("legs") >= 3), cluster, is_merge)
    junctions = describe_junctions(visits, legs, links, cluster, role, plane)
    return replace(junctions, on_routes=junctions.on_routes.with_columns((pl.col("measure") / scale).round(6)))


def _reached(
    shapes: Shapes, plane: Plane, graph: Graph, is_node: Mask, levels: Levels
) -> tuple[Indices, Indices, Floats]:
    """Each node, each row that reaches it without passing over it, and how far along that row it lies, from 0 to 1."""
    shapes = shapely.transform(shapes, lambda degrees: xy(plane.project(*degrees.T)))
    points = shapely.points(xy(graph.points[is_node]))
    point, row = shapely.STRtree(shapes).query(points, "dwithin", GAP_M)
    node, share = np.flatnonzero(is_node)[point], shapely.line_locate_point(shapes[row], points[point], normalized=True)

    # Of routes on one line the graph keeps only one, so a row meets a node where a line of its kind does.
    def kinds(vertex: Indices, line: Indices) -> Points:
        return 2 * vertex + levels.is_freeway[line] + 1j * levels.at(line, graph.points[vertex])

    meets = np.isin(kinds(node, row), kinds(graph.ends.ravel(), graph.line.repeat(2)))
    node, row, share = node[meets], row[meets], share[meets]
    # A row that closes on itself meets its node at both ends.
    closed = np.flatnonzero(shapely.is_closed(shapes[row]) & (share == 0))
    return np.r_[node, node[closed]], np.r_[row, row[closed]], np.r_[share, np.ones(len(closed))]


def _touches(rows: pl.DataFrame, row: Indices, share: Floats) -> pl.DataFrame:
    """The measure that far along each of those rows, with the ends of the row's unbroken length of route."""
    start, stop = pl.col("from_measure"), pl.col("to_measure")
    is_new = (start - stop.cum_max().shift().over("route_id") > _ROUNDING).fill_null(value=True)
    runs = rows.drop("geometry").with_columns(run=is_new.cum_sum())
    runs = runs.with_columns(start=start.min().over("run"), stop=stop.max().over("run"))
    return runs[row].select(
        *("route_id", "start", "stop"),
        street_name="route_id",
        key="route_id",
        measure=start + (stop - start) * pl.Series(share),
    )


def _legs(links: Links, cluster: Indices) -> Indices:
    """The ways out of each cluster. Routes on one line are one leg, and so are two that leave side by side."""
    vertex = links.ends.ravel()
    is_inside = (cluster[links.ends[:, 0]] == cluster[links.ends[:, 1]]) & (links.metres < 20 * GAP_M)
    ends = np.flatnonzero((cluster[vertex] != NONE) & ~is_inside.repeat(2))
    owner = cluster[vertex[ends]]
    pairs = near_pairs(grouped_xy(links.graph.points[vertex[ends]], owner), WIDEST_JUNCTION_M)
    one, other = ends[pairs.T]
    is_one_leg = (turn_deg(links.away[one], links.away[other]) >= 180 - _SAME_LEG_DEG) & (vertex[one] != vertex[other])
    _, first = np.unique(components(len(ends), pairs[is_one_leg]), return_index=True)
    return np.bincount(owner[first], minlength=cluster.max(initial=0) + 1)
