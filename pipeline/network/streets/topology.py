"""Makes lines meet that were meant to: gaps, overshoots, and a layer that is not split where its streets cross."""

from dataclasses import replace

import numpy as np
import shapely

from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.centreline import Plane, Points
from roadrisk.pipeline.network.density import refuse_tangles
from roadrisk.pipeline.network.streets.graph import Graph, Links, components, foot, least, near_pairs, xy
from roadrisk.pipeline.network.streets.levels import FEWEST_CROSSINGS, Levels, separate_levels
from roadrisk.pipeline.network.streets.source import WARNING_SHARE

GAP_M = 5.0
"""A loose end this near another line was meant to meet it."""
_SAME_NODE_M = 1.5
_TOUCHING_M = 0.25
_UNSPLIT_SHARE = 0.5
_DOUBTFUL_SHARE = 0.2
_LEAST_CROSSING_SINE = 0.25
_BATCH = 100_000


def connect(graph: Graph, levels: Levels, plane: Plane, notices: Notices) -> Graph:
    links = Links.of(graph, graph.line)
    refuse_tangles(links.graph.tail, links.graph.head, graph.points[links.ends.ravel()], plane)
    end_count = 2 * len(links)
    links, trimmed = _trim_overshoots(links)
    links, joined = _join_ends(links)
    graph, attached = _attach_to_sides(links, joined)
    corrected = np.unique(np.r_[trimmed, joined, attached])
    if len(corrected):
        share = len(corrected) / end_count
        (notices.warn if share > WARNING_SHARE else notices.info)(
            "street_gaps_closed",
            f"Places where a street line stops within {GAP_M:g} m of another, short of it or past it: "
            f"{len(corrected):,} (at {share:.1%} of the lines' ends), such as {_place(corrected, plane)}. The lines "
            "are taken to meet there. Snap them in the GIS, or draw them further apart if they do not meet.",
        )
    if not len(graph.line):
        return graph
    pairs, points = _crossings(graph)
    is_bridge, is_freeway = levels.explain(graph.line[pairs], points)
    is_unexplained = ~is_bridge & ~is_freeway
    graph = _split_crossings(graph, pairs[is_unexplained], points[is_unexplained], plane, notices)
    return separate_levels(graph, levels, len(np.unique(np.round(points[is_bridge], 1))))


def _trim_overshoots(links: Links) -> tuple[Links, Points]:
    degree = links.graph.degree[links.ends]
    is_stub = (links.metres <= GAP_M) & (degree.min(axis=1) == 1) & (degree.max(axis=1) >= 3)
    roots = links.graph.points[links.ends[is_stub][degree[is_stub] > 1]]
    if not len(roots):
        return links, roots
    graph = links.graph[~is_stub[links.link]]
    return Links.of(graph, graph.line), roots


def _join_ends(links: Links) -> tuple[Links, Points]:
    """Move ends that nearly meet to the best connected of them, or to their middle."""
    graph, nodes = links.graph, np.unique(links.ends)
    points, degree = graph.points[nodes], graph.degree[nodes]
    pairs = near_pairs(xy(points), GAP_M)
    is_gap = (degree[pairs] == 1).any(axis=1) | (np.abs(np.subtract(*points[pairs.T])) <= _SAME_NODE_M)
    short = np.sort(links.ends[links.metres <= 2 * GAP_M], axis=1)
    pairs = pairs[is_gap & ~np.isin(nodes[pairs] @ (len(graph.points), 1), short @ (len(graph.points), 1))]
    if not len(pairs):
        return links, points[:0]
    group = components(len(nodes), pairs)
    is_anchor = degree == degree[least(group, -degree)][group]
    total = np.bincount(group, points.real * is_anchor) + 1j * np.bincount(group, points.imag * is_anchor)
    target = np.round(total / np.bincount(group, is_anchor), 3)[group]
    is_moved = (np.bincount(group)[group] > 1) & (np.abs(target - points) <= 2 * GAP_M)
    moved = graph.points.copy()
    moved[nodes[is_moved]] = target[is_moved]
    graph = replace(graph, points=moved).welded()
    return Links.of(graph, graph.line), np.unique(target[is_moved])


def _attach_to_sides(links: Links, joined: Points) -> tuple[Graph, Points]:
    """Move each loose end onto the side of the nearest other line, and each other end that touches one."""
    graph, nodes = links.graph, np.unique(links.ends)
    points = graph.points[nodes]
    reach = np.where((graph.degree[nodes] == 1) | np.isin(points, joined), GAP_M, _TOUCHING_M)
    boxes = shapely.box(points.real - reach, points.imag - reach, points.real + reach, points.imag + reach)
    node, edge = shapely.STRtree(graph.segments()).query(boxes)
    tail, head, ends = graph.tail[edge], graph.head[edge], links.ends[links.link[edge]]
    spot = tail + (head - tail) * np.clip(foot(points[node], tail, head), 0, 1)
    spot = np.select([np.abs(spot - tail) <= _TOUCHING_M, np.abs(spot - head) <= _TOUCHING_M], [tail, head], spot)
    gap = np.abs(spot - points[node])
    is_side = (ends != nodes[node, None]).all(axis=1) & (graph.points[ends] != spot[:, None]).all(axis=1)
    found = np.flatnonzero(is_side & (gap <= reach[node]))
    if not len(found):
        return graph, points[:0]
    found = found[least(node[found], gap[found], edge[found])]
    moved = graph.points.copy()
    moved[nodes[node[found]]] = spot[found]
    graph = replace(graph, points=moved).split(edge[found], nodes[node[found]]).welded()
    return graph, spot[found][gap[found] > _TOUCHING_M]


def _split_crossings(graph: Graph, pairs: Indices, points: Points, plane: Plane, notices: Notices) -> Graph:
    """These pairs of edges cross with no vertex. Each is a bridge, unless most crossings are like that."""
    places = np.unique(np.round(points, 1))
    share = len(places) / max(len(places) + int((graph.degree >= 4).sum()), 1)
    if len(places) < FEWEST_CROSSINGS or share <= _DOUBTFUL_SHARE:
        return graph
    seen = (
        f"Street lines cross without a shared vertex at {len(places):,} places ({share:.0%} of all crossings), such as "
        f"{_place(places, plane)}."
    )
    remedy = "In the GIS, split the lines where streets meet, or map `is_bridge` or the levels under [roads.columns]."
    if share <= _UNSPLIT_SHARE:
        notices.warn("many_street_bridges", f"{seen} They are taken as bridges, not as intersections. {remedy}")
        return graph
    notices.warn(
        "streets_not_split",
        f"{seen} So many cannot be bridges, so each is taken as an intersection. {remedy}",
    )
    return graph.split_at(pairs.ravel(), points.repeat(2)).welded()


def _crossings(graph: Graph) -> tuple[Indices, Points]:
    segments, course = graph.segments(), graph.head - graph.tail
    tree = shapely.STRtree(segments)
    pairs, points = [], []
    for start in range(0, len(segments), _BATCH):
        one, other = tree.query(segments[start : start + _BATCH]) + np.array([[start], [0]])
        one, other = one[one < other], other[one < other]
        area = (course[one].conj() * course[other]).imag
        is_apart: Mask = (graph.ends[one, :, None] != graph.ends[other, None, :]).all(axis=(1, 2))
        is_apart &= np.abs(area) > _LEAST_CROSSING_SINE * graph.metres[one] * graph.metres[other]
        one, other, area = one[is_apart], other[is_apart], area[is_apart]
        shares = ((graph.tail[other] - graph.tail[one]).conj() * course[np.stack([other, one])]).imag / area
        crosses = (np.abs(shares - 0.5) <= 0.5 + 1e-9).all(axis=0)
        pairs.append(np.c_[one, other][crosses])
        points.append((graph.tail[one] + course[one] * shares[0])[crosses])
    return np.concatenate(pairs), np.concatenate(points)


def _place(points: Points, plane: Plane) -> str:
    longitude, latitude = plane.degrees(points[:1])
    return f"latitude {latitude[0]:.5f}, longitude {longitude[0]:.5f}"
