"""Tells which links are roads of their own, and which only belong to one: carriageways, copies, rings, slip lanes."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import shapely
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.network.streets.graph import (
    LONGEST_EDGE_M,
    NONE,
    Graph,
    Links,
    components,
    foot,
    grouped_xy,
    least,
    linestrings,
    near_pairs,
    opens,
    walk,
    xy,
)
from roadrisk.pipeline.network.streets.source import Lines

WIDEST_DIVIDED_M = 50.0
"""Between the lines of two carriageways, so that both are well within 30 m of the road's middle."""
_WIDEST_GUESSED_M = 35.0
_WIDEST_UNNAMED_M = 20.0
_COPY_WITHIN_M = 2.0
_OPPOSED_COSINE, _PARALLEL_COSINE, _COPY_COSINE = 0.7, 0.85, 0.95
_BESIDE_SHARE, _COPY_SHARE = 0.5, 0.9
_ROUNDS = 3
_HAIRPIN_DEG, _CORNER_DEG, _STRAIGHT_DEG = 120.0, 110.0, 45.0
_LEAST_ROUNDNESS = 0.9  # a square has 0.79 and an octagon 0.95
_WIDEST_RING_M, _WIDEST_TWO_WAY_RING_M, _WIDEST_MARKED_RING_M = 100.0, 40.0, 200.0
_LONGEST_CONNECTOR_M, _LONGEST_TWO_WAY_CONNECTOR_M = 60.0, 30.0
_CONNECTOR_REACH_M = 30.0


class Role(IntEnum):
    ROAD = 0
    CARRIAGEWAY = 1
    """The second of a divided road. The first is a `ROAD`, and stands for both."""
    RING = 2
    CONNECTOR = 3
    COPY = 4


@dataclass(frozen=True)
class Roads:
    links: Links
    key: Indices
    """Each link's name, as a number."""
    role: Indices
    opposite: Indices
    """For each edge of a divided road, the nearest edge of its other carriageway; else `NONE`."""


def find_roads(graph: Graph, lines: Lines) -> Roads:
    traits = (lines.is_slip_lane, lines.is_roundabout, lines.is_direction_unknown)
    kind = np.column_stack([lines.key, *traits]) @ (8, 4, 2, 1)
    links = Links.of(graph, kind[graph.line], _HAIRPIN_DEG).evened()
    key, is_slip_lane = lines.key[links.line], lines.is_slip_lane[links.line]
    role = np.full(len(links), Role.ROAD)

    is_copy = _fold(links, *_copies(links), _ranks(np.round(-links.metres, 2), key == 0, is_slip_lane), _COPY_SHARE)
    role[is_copy] = Role.COPY
    role[find_rings(links, ~is_copy, lines.is_roundabout[links.line], lines.is_two_way[links.line])] = Role.RING

    may_pair = (role == Role.ROAD) & ~is_slip_lane & ~lines.is_two_way[links.line] & (links.graph.twin[links.first] < 0)
    edge, beside, apart_m = _side_by_side(links, may_pair, key)
    chains = walk(continuations(links, may_pair, key), links.ends.ravel())
    rank = np.empty(len(links), dtype=np.int64)
    rank[chains.item] = _ranks(np.round(-np.bincount(chains.path, links.metres[chains.item]), 2)[chains.path])
    role[_fold(links, edge, beside, rank, _BESIDE_SHARE)] = Role.CARRIAGEWAY
    is_divided = links.share(np.unique(edge[role[links.link[beside]] == Role.CARRIAGEWAY])) >= _BESIDE_SHARE
    role[_connectors(links, role, key, is_slip_lane, lines.is_two_way[links.line], is_divided)] = Role.CONNECTOR

    across = np.flatnonzero(role[links.link[edge]] + role[links.link[beside]] == Role.ROAD + Role.CARRIAGEWAY)
    across = across[least(edge[across], apart_m[across], beside[across])]
    opposite = np.full(len(links.link), NONE)
    opposite[edge[across]] = beside[across]
    return Roads(links, key, role, opposite)


def continuations(links: Links, chosen: Mask, key: Indices) -> Indices:
    """For each end of a chosen link, the end at which its street goes on, or `NONE`."""
    vertex, name = links.ends.ravel(), key.repeat(2)
    is_turn_free = (name > 0) | (links.graph.degree[vertex] == 2)
    sharpest = np.where(is_turn_free, _CORNER_DEG, _STRAIGHT_DEG)
    return links.pair(np.full(len(vertex), NONE), chosen.repeat(2), vertex * (key.max() + 1) + name, sharpest)


def find_rings(links: Links, chosen: Mask, is_marked: Mask, is_two_way: Mask) -> Mask:
    """The links of roundabouts: those marked so, and small round faces that three roads or more meet."""
    graph = links.graph
    is_ring = chosen & is_marked
    if is_ring.any():
        ring = components(len(graph.points), links.ends[is_ring])[links.ends[:, 0]]
        is_ring &= np.bincount(ring, links.metres * is_ring)[ring] <= np.pi * _WIDEST_MARKED_RING_M

    widest = np.where(is_two_way, _WIDEST_TWO_WAY_RING_M, _WIDEST_RING_M)
    is_arc = chosen & (links.metres <= np.pi * widest / 1.5)
    if not is_arc.any():
        return is_ring
    edges = is_arc[links.link]
    arcs = linestrings(xy(graph.tail[edges]), xy(graph.head[edges]), opens(links.link[edges]))
    faces = shapely.get_parts(shapely.polygonize(arcs))
    around = shapely.length(faces)
    faces = faces[(4 * np.pi * shapely.area(faces) >= _LEAST_ROUNDNESS * around**2) & (around <= np.pi * widest.max())]
    face, arc = shapely.STRtree(arcs).query(shapely.boundary(faces), "covers")
    link = np.flatnonzero(is_arc)[arc]
    entries = np.bincount(face, (links.degree(chosen)[links.ends[link]] >= 3).sum(axis=1)) / 2
    is_too_wide = np.bincount(face, shapely.length(faces)[face] > np.pi * widest[link]) > 0
    is_ring[link[((entries >= 3) & ~is_too_wide)[face]]] = True
    return is_ring


def _copies(links: Links) -> tuple[Indices, Indices]:
    graph = links.graph
    pairs = near_pairs(xy(graph.middle), LONGEST_EDGE_M / 2 + _COPY_WITHIN_M)
    edge, beside, apart_m, cosine = _abreast(links, pairs, _COPY_COSINE)
    is_copy = (apart_m <= _COPY_WITHIN_M) & (cosine * graph.flow[edge] * graph.flow[beside] >= 0)
    is_copy &= graph.deck[edge] == graph.deck[beside]
    return edge[is_copy], beside[is_copy]


def _side_by_side(links: Links, may_pair: Mask, key: Indices) -> tuple[Indices, Indices, Floats]:
    """Pairs of edges of one name that could be a road's two carriageways, and the distance between them."""
    graph, name = links.graph, key[links.link]
    edges = np.flatnonzero(may_pair[links.link])
    reach = np.hypot(WIDEST_DIVIDED_M, LONGEST_EDGE_M)
    pairs = edges[near_pairs(grouped_xy(graph.middle[edges], name[edges]), reach)]
    edge, beside, apart_m, cosine = _abreast(links, pairs, _OPPOSED_COSINE)
    agreement = cosine * graph.flow[edge] * graph.flow[beside]
    is_opposed = (agreement < 0) & (apart_m <= WIDEST_DIVIDED_M)
    is_parallel = np.abs(cosine) >= _PARALLEL_COSINE
    is_parallel &= apart_m <= np.where(name[edge] > 0, _WIDEST_GUESSED_M, _WIDEST_UNNAMED_M)

    # A layer may mark both carriageways as one-way and yet draw them one way. A side lane that truly runs with the
    # traffic has the opposite carriageway near it, or is short beside its street.
    is_one_way, has_company, has_opposed = may_pair[links.link] & (graph.flow != 0), *np.zeros((2, len(name)), bool)
    has_company[edge[is_parallel | is_opposed]], has_opposed[edge[is_opposed]] = True, True
    doubled_m, one_way_m = (np.bincount(name, graph.metres * is_one_way * so) for so in (has_company, True))
    is_misdrawn = (name > 0) & (doubled_m >= _BESIDE_SHARE * one_way_m)[name] & ~has_opposed
    is_pair = is_opposed | (is_parallel & ((agreement == 0) | (is_misdrawn[edge] & is_misdrawn[beside])))
    return edge[is_pair], beside[is_pair], apart_m[is_pair]


def _abreast(links: Links, pairs: Indices, least_cosine: float) -> tuple[Indices, Indices, Floats, Floats]:
    """Both ways round, the pairs whose first edge lies beside the second, with their distance and their cosine."""
    graph = links.graph
    one, other = pairs[links.link[pairs[:, 0]] != links.link[pairs[:, 1]]].T
    heading = (graph.head - graph.tail) / np.maximum(graph.metres, 1e-9)
    is_aligned = np.abs((heading[one] * heading[other].conj()).real) >= least_cosine
    edge, beside = np.r_[one[is_aligned], other[is_aligned]], np.r_[other[is_aligned], one[is_aligned]]
    offset = (graph.middle[edge] - graph.middle[beside]) * heading[beside].conj()
    # On the outside of a bend, a point may be square to neither of two edges.
    is_abreast = np.abs(offset.real) <= graph.metres[beside] / 2 + 0.15 * np.abs(offset.imag) + 1e-6
    edge, beside = edge[is_abreast], beside[is_abreast]
    return edge, beside, np.abs(offset.imag[is_abreast]), (heading[edge] * heading[beside].conj()).real


def _ranks(*keys: np.ndarray) -> Indices:
    """By the last key first."""
    return np.argsort(np.lexsort(keys))


def _fold(links: Links, edge: Indices, beside: Indices, rank: Indices, least_share: float) -> Mask:
    """The links that run for enough of their length beside links of an earlier rank, which themselves stay."""
    is_upward = rank[links.link[beside]] < rank[links.link[edge]]
    edge, target = edge[is_upward], links.link[beside[is_upward]]

    def covered_by(chosen: Mask) -> Mask:
        return links.share(np.unique(edge[chosen[target]])) >= least_share

    is_folded = np.zeros(len(links), dtype=bool)
    for _ in range(_ROUNDS):
        is_folded = covered_by(~is_folded & ~covered_by(~is_folded))
    return is_folded


def _connectors(
    links: Links, role: Indices, key: Indices, is_slip_lane: Mask, is_two_way: Mask, is_divided: Mask
) -> Mask:
    """Slip lanes, median openings and the flares at an island: short ways between roads, and near them throughout."""
    graph, is_road = links.graph, role == Role.ROAD
    chains = walk(continuations(links, is_road, np.where(is_slip_lane, key.max() + 1, key)), links.ends.ravel())
    chain = np.empty(len(links), dtype=np.int64)
    chain[chains.item] = chains.path

    def anywhere(is_so: Mask) -> Mask:
        return (np.bincount(chain, is_so) > 0)[chain]

    metres = np.bincount(chain, links.metres)[chain]
    _, meeting = np.unique(links.ends * (key.max() + 1) + key[:, None], return_inverse=True)
    longest = np.zeros(meeting.max() + 1)
    np.maximum.at(longest, meeting, np.where(role == Role.CARRIAGEWAY, np.inf, metres * is_road)[:, None])
    is_branch = (key == 0) | anywhere(longest[meeting].max(axis=1) > metres)
    is_short = metres <= np.where(anywhere(is_two_way), _LONGEST_TWO_WAY_CONNECTOR_M, _LONGEST_CONNECTOR_M)
    is_connector = is_road & (is_slip_lane | (is_branch & is_short)) & ~anywhere(is_divided)
    is_connector &= ~anywhere((links.degree(role != Role.COPY)[links.ends] == 1).any(axis=1))

    # A street that reaches the next only by such a way would be left a dead end.
    stays = is_road & ~is_connector
    is_cut_off = (links.degree(stays & ~is_divided) == 1) & (links.degree((role != Role.COPY) & ~is_connector) == 1)
    is_connector &= ~anywhere(is_cut_off[links.ends].any(axis=1))
    if not stays.any() or not is_connector.any():
        return np.zeros(len(links), dtype=bool)
    road, own = np.flatnonzero(stays[links.link]), np.flatnonzero(is_connector[links.link])
    nearest = road[KDTree(xy(graph.middle[road]), balanced_tree=False).query(xy(graph.middle[own]))[1]]
    tail, head = graph.tail[nearest], graph.head[nearest]
    spot = tail + (head - tail) * np.clip(foot(graph.middle[own], tail, head), 0, 1)
    return is_connector & ~anywhere(links.share(own[np.abs(spot - graph.middle[own]) > _CONNECTOR_REACH_M]) > 0)
