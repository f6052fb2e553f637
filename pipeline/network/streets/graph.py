"""Streets as a graph of straight edges, and the walks that join edges into links and links into chains.

Everything is numbered by position, never by the order or direction of the lines, so neither can change a result.
Item `i` has the two ends `2 * i` and `2 * i + 1`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.network.axis import expand
from roadrisk.pipeline.network.centreline import Points, Shapes

NONE = -1
LONGEST_EDGE_M = 25.0
_SHORTEST_EDGE_M = 3.0
_HEADING_OVER_M = 15.0
_MOST_RIVALS = 8
_GROUPS_APART_M = 1e8


@dataclass(frozen=True)
class Graph:
    points: Points
    ends: Indices
    """Each edge's two vertices."""
    line: Indices
    flow: Indices
    """1 where traffic runs only from the first vertex to the second, -1 for the reverse, else 0."""
    twin: Indices
    """A line drawn on top of this one for the opposite traffic, or `NONE`."""
    deck: Indices
    """0 on the ground. Edges that differ in it are different roads, though one may lie right above the other."""

    def __getitem__(self, edges: Indices | Mask) -> "Graph":
        return Graph(self.points, *(part[edges] for part in (self.ends, self.line, self.flow, self.twin, self.deck)))

    @cached_property
    def tail(self) -> Points:
        return self.points[self.ends[:, 0]]

    @cached_property
    def head(self) -> Points:
        return self.points[self.ends[:, 1]]

    @cached_property
    def middle(self) -> Points:
        return (self.tail + self.head) / 2

    @cached_property
    def metres(self) -> Floats:
        return np.abs(self.head - self.tail)

    @cached_property
    def degree(self) -> Indices:
        return np.bincount(self.ends.ravel(), minlength=len(self.points))

    def turned(self, is_turned: Mask) -> "Graph":
        ends = np.where(is_turned[:, None], self.ends[:, ::-1], self.ends)
        return replace(self, ends=ends, flow=np.where(is_turned, -self.flow, self.flow))

    def welded(self) -> "Graph":
        """One vertex for each place, to the millimetre, and one edge a deck between two vertices: the first line's."""
        points, vertex = np.unique(np.round(self.points, 3), return_inverse=True)
        graph = replace(self, points=points, ends=vertex[self.ends])
        graph = graph.turned(graph.ends[:, 0] > graph.ends[:, 1])[graph.ends[:, 0] != graph.ends[:, 1]]
        pair = graph.ends[:, 0] * len(points) + graph.ends[:, 1]
        order = np.lexsort((graph.flow, graph.line, graph.deck, pair))
        graph, is_first = graph[order], opens(pair[order], graph.deck[order])
        kept, owner = graph[is_first], np.cumsum(is_first) - 1
        opposed = np.flatnonzero(graph.flow * kept.flow[owner] < 0)[::-1]
        kept.twin[owner[opposed]], kept.flow[owner[opposed]] = graph.line[opposed], 0
        return kept

    def split(self, edge: Indices, vertex: Indices) -> "Graph":
        """Make each of these edges pass through its vertex. An edge may be named several times."""
        owner = np.r_[np.arange(len(self.line)), edge]
        order = np.lexsort((np.r_[np.full(len(self.line), -1), np.abs(self.points[vertex] - self.tail[edge])], owner))
        owner, tail = owner[order], np.r_[self.ends[:, 0], vertex][order]
        head = np.where(closes(owner), self.ends[owner, 1], np.roll(tail, -1))
        return replace(self[owner], ends=np.column_stack([tail, head]))

    def split_at(self, edge: Indices, points: Points) -> "Graph":
        grown = replace(self, points=np.r_[self.points, points])
        return grown.split(edge, len(self.points) + np.arange(len(points)))

    def segments(self) -> Shapes:
        segments: Shapes = shapely.linestrings(xy(self.points)[self.ends])
        return segments


@dataclass(frozen=True)
class Walk:
    """Items in the order of their paths."""

    item: Indices
    is_turned: Mask
    path: Indices


@dataclass(frozen=True)
class Links:
    """Runs of edges with no branch. The graph's edges are in the order and direction of their links."""

    graph: Graph
    link: Indices

    @classmethod
    def of(cls, graph: Graph, kind: Indices, sharpest_deg: float = 180) -> "Links":
        """A link also ends where the edges' `kind` or flow changes, and at a sharper turn."""
        vertex = graph.ends.ravel()
        passing = np.flatnonzero(graph.degree[vertex] == 2)
        one, other = passing[np.argsort(vertex[passing], kind="stable")].reshape(-1, 2).T
        away, outflow = _both_ends(graph.head - graph.tail), _both_ends(graph.flow)
        joins = (kind[one // 2] == kind[other // 2]) & (outflow[one] == -outflow[other])
        joins &= turn_deg(away[one], away[other]) <= sharpest_deg
        mate = np.full(len(vertex), NONE)
        mate[one[joins]], mate[other[joins]] = other[joins], one[joins]
        found = walk(mate, vertex)
        return cls(graph[found.item].turned(found.is_turned), found.path)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def first(self) -> Indices:
        return np.flatnonzero(opens(self.link))

    @cached_property
    def last(self) -> Indices:
        return np.flatnonzero(closes(self.link))

    @cached_property
    def ends(self) -> Indices:
        return np.column_stack([self.graph.ends[self.first, 0], self.graph.ends[self.last, 1]])

    @cached_property
    def metres(self) -> Floats:
        return np.bincount(self.link, self.graph.metres).astype(float)

    @cached_property
    def line(self) -> Indices:
        return self.graph.line[self.first]

    @cached_property
    def outflow(self) -> Indices:
        """For each end, 1 where one-way traffic enters the link, -1 where it leaves, else 0."""
        return _both_ends(self.graph.flow[self.first])

    @cached_property
    def away(self) -> Points:
        """For each end, the way into the link, taken far enough along to pass a kink."""
        lengths = millimetres(self.graph.metres)
        stop = np.cumsum(lengths)
        start = stop - lengths
        reach = np.minimum(round(1000 * _HEADING_OVER_M), (stop[self.last] - start[self.first]) // 2)
        spot = np.column_stack([start[self.first] + reach, stop[self.last] - reach]).ravel()
        edge = np.clip(np.searchsorted(stop, spot), self.first.repeat(2), self.last.repeat(2))
        tail, head = self.graph.tail[edge], self.graph.head[edge]
        return tail + (head - tail) * (spot - start[edge]) / lengths[edge] - self.graph.points[self.ends.ravel()]

    def degree(self, chosen: Mask) -> Indices:
        """The number of chosen links at each vertex."""
        return np.bincount(self.ends[chosen].ravel(), minlength=len(self.graph.points))

    def share(self, edges: Indices | Mask) -> Floats:
        """The share of each link's length that these edges make up."""
        return np.bincount(self.link[edges], self.graph.metres[edges], len(self)) / self.metres

    def evened(self) -> "Links":
        """With edges neither long nor crowded, so that their middles are a fair sample of the streets."""
        graph = self.graph
        step = distance_along(self.link, millimetres(graph.metres)) // round(1000 * _SHORTEST_EDGE_M)
        is_kept = opens(self.link, graph.line, step) | (self.metres[self.link] < 4 * _SHORTEST_EDGE_M)
        ends = np.column_stack([graph.ends[is_kept, 0], graph.ends[np.roll(is_kept, -1), 1]])
        graph = replace(graph[is_kept], ends=ends)
        parts = np.maximum(np.ceil(graph.metres / LONGEST_EDGE_M), 1).astype(np.int64)
        edge, cut = expand(parts - 1)
        points = graph.tail[edge] + (graph.head - graph.tail)[edge] * (cut + 1) / parts[edge]
        return Links(graph.split_at(edge, points), self.link[is_kept].repeat(parts))

    def pair(self, mate: Indices, ends: Mask, group: Indices, sharpest_deg: float | Floats) -> Indices:
        """`mate`, with those of these ends that are free paired within their groups, the straightest first."""
        mate, free = mate.copy(), np.flatnonzero(ends & (mate == NONE))
        free = free[np.argsort(group[free], kind="stable")]
        steps = range(1, _MOST_RIVALS + 1)
        pairs = np.concatenate([np.c_[free[:-n], free[n:]][group[free[:-n]] == group[free[n:]]] for n in steps])
        turn = np.round(turn_deg(*self.away[pairs.T]), 3)
        is_allowed = turn <= np.broadcast_to(sharpest_deg, mate.shape)[pairs[:, 0]]
        pairs = pairs[is_allowed][np.argsort(turn[is_allowed], kind="stable")]
        while len(pairs):
            is_best = np.zeros(pairs.size, dtype=bool)
            is_best[np.unique(pairs, return_index=True)[1]] = True
            one, other = pairs[is_best.reshape(-1, 2).all(axis=1)].T
            mate[one], mate[other] = other, one
            pairs = pairs[(mate[pairs] == NONE).all(axis=1)]
        return mate


def walk(mate: Indices, preference: Indices) -> Walk:
    """Follow each end to its mate. A path starts at the free end of least `preference`; a ring is opened at its own."""
    count, end = len(mate), np.arange(len(mate))
    is_mated = mate != NONE
    path = components(count // 2, np.c_[end, mate][is_mated] // 2)
    start = least(path.repeat(2), is_mated, preference)
    # From the end at which an item is entered to the end at which the next one is. One search covers all paths.
    sources, targets = np.r_[end[is_mated] ^ 1, np.full(len(start), count)], np.r_[mate[is_mated], start]
    steps = coo_array((np.ones(len(sources)), (sources, targets)), shape=(count + 1, count + 1)).tocsr()
    entered = breadth_first_order(steps, count, return_predecessors=False)[1:].astype(np.int64)
    entered = entered[np.argsort(path[entered // 2], kind="stable")]
    return Walk(entered // 2, entered % 2 == 1, path[entered // 2])


def components(count: int, pairs: Indices) -> Indices:
    joins = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    labels: Indices = connected_components(joins, directed=False)[1].astype(np.int64)
    return labels


def least(group: Indices, *keys: np.ndarray) -> Indices:
    """For each group in order, the index of its member that sorts first by the keys."""
    order = np.lexsort((*keys[::-1], group))
    return order[opens(group[order])]


def opens(*keys: np.ndarray) -> Mask:
    """Where a run of equal keys starts."""
    is_new = np.ones(len(keys[0]), dtype=bool)
    is_new[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return is_new


def closes(*keys: np.ndarray) -> Mask:
    return np.roll(opens(*keys), -1)


def millimetres(metres: Floats) -> Indices:
    """Whole numbers add up exactly, so that a sum along one street owes nothing to the streets before it."""
    return np.maximum(np.rint(1000 * metres), 1).astype(np.int64)


def distance_along(run: Indices, lengths: Indices) -> Indices:
    """From the start of its run to the start of each item."""
    start = np.cumsum(lengths) - lengths
    return start - np.maximum.accumulate(np.where(opens(run), start, 0))


def turn_deg(away: Points, other_away: Points) -> Floats:
    """The turn of one who arrives by one end and leaves by the other."""
    return np.abs(np.angle(-away * other_away.conj(), deg=True))


def foot(points: Points, tail: Points, head: Points) -> Floats:
    """Where the perpendicular from each point meets its edge, from 0 at the tail to 1 at the head, or beyond."""
    return ((points - tail) * (head - tail).conj()).real / np.maximum(np.abs(head - tail) ** 2, 1e-12)


def xy(points: Points) -> Floats:
    return np.column_stack([points.real, points.imag])


def grouped_xy(points: Points, group: Indices) -> Floats:
    """Coordinates for a tree in which only points of one group are near each other."""
    return np.column_stack([xy(points), group * _GROUPS_APART_M])


def near_pairs(coordinates: Floats, reach_m: float) -> Indices:
    pairs: Indices = KDTree(coordinates, balanced_tree=False).query_pairs(reach_m, output_type="ndarray")
    return pairs


def linestrings(tail: Floats, head: Floats, is_opening: Mask) -> Shapes:
    """One line for each run of edges."""
    openers, run = np.flatnonzero(is_opening), np.cumsum(is_opening) - 1
    vertices = np.insert(head, openers, tail[openers], axis=0)
    lines: Shapes = shapely.linestrings(vertices, indices=np.insert(run, openers, run[openers]))
    return lines


def _both_ends(forward: np.ndarray) -> np.ndarray:
    return np.column_stack([forward, -forward]).ravel()
