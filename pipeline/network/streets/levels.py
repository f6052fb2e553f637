"""Keeps roads apart that pass over or under each other, even where their lines share a vertex."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.road_classes import has_no_crossings, is_arterial, is_ramp
from roadrisk.pipeline.network.centreline import Plane, Points, Shapes
from roadrisk.pipeline.network.streets.graph import Graph, closes, opens, turn_deg
from roadrisk.schemas.fields.feeds import LEVEL_FIELDS

FEWEST_CROSSINGS = 5
"""Without a vertex, to say how a layer is drawn. One divided road over another makes four."""
CLASS_WORDS = "_class"
"""A column that holds `functional_class` in words, where the layer has FHWA's numbers."""
_SELDOM = 3
_STRAIGHT_DEG = 60.0
_MERGING_DEG = 45.0


@dataclass(frozen=True)
class Levels:
    """What each line says of its height. The ground is 0."""

    stated: Indices
    """The level at each line's first and last vertex, by its numbers."""
    structure: Indices
    """1 for a bridge and -1 for a tunnel, on a line whose numbers say that it is on the ground."""
    tips: Points
    is_freeway: Mask
    """Of the kind that no street meets. What is only called an expressway may have signals."""
    is_ramp: Mask
    """Of a freeway. An arterial's slip lane is none."""

    @classmethod
    def of(cls, table: pl.DataFrame, shapes: Shapes, plane: Plane) -> "Levels":
        kinds = dict.fromkeys(LEVEL_FIELDS, pl.Float64) | dict.fromkeys(("functional_class", CLASS_WORDS), pl.String)
        given = table.with_columns(pl.lit(None).alias(name) for name in kinds if name not in table)
        # An agency's own feature of such a name may hold words.
        given = given.select(pl.col(name).cast(kind, strict=False) for name, kind in kinds.items())
        first, last = pl.coalesce("from_level", "to_level"), pl.coalesce("to_level", "from_level")
        # Cities number the ground 0, 1 or even 13. OpenStreetMap leaves it blank.
        ground = first.fill_null(0).mode().min()
        levels = given.select((level - ground).fill_null(0).alias(str(at)) for at, level in enumerate((first, last)))
        stated = levels.to_numpy().round().astype(np.int64)
        flags = given.select(pl.col("is_bridge").fill_null(0) - pl.col("is_tunnel").fill_null(0)).to_series().to_numpy()
        structure = np.sign(flags).astype(np.int64) * ~stated.any(axis=1)

        degrees, line = shapely.get_coordinates(shapes, return_index=True)
        tips = np.zeros((table.height, 2), complex)
        for side, is_tip in enumerate((opens(line), closes(line))):
            tips[line[is_tip], side] = plane.project(*degrees[is_tip].T)
        words = pl.coalesce(CLASS_WORDS, "functional_class")
        classes = given.select(freeway=has_no_crossings(words), ramp=is_ramp(words) & ~is_arterial(words))
        return cls(stated, structure, tips, *(column.to_numpy() for column in classes))

    @property
    def deck(self) -> Indices:
        """One number for each line, which differs between two that lie one above the other."""
        return self.stated.sum(axis=1) + 2 * self.structure

    @property
    def is_by_ends(self) -> bool:
        """Whether lines climb, as with Esri's elevation fields. Else a level holds for a whole line, as on a bridge."""
        return bool((self.stated[:, 0] != self.stated[:, 1]).any())

    def at(self, line: Indices, points: Points) -> Indices:
        """The level of each line at a point on it: that of the nearer end."""
        return self.stated[line, np.abs(self.tips[line] - points[:, None]).argmin(axis=1)] + self.structure[line]

    def explain(self, lines: Indices, points: Points) -> tuple[Mask, Mask]:
        """For pairs of lines that cross: whether they are at different levels there, and whether one is a freeway."""
        one, other = lines.T
        return self.at(one, points) != self.at(other, points), self.is_freeway[one] | self.is_freeway[other]


def separate_levels(graph: Graph, levels: Levels, bridges_without_vertex: int) -> Graph:
    """The graph with a vertex of its own for each road that only passes over or under the others there."""
    vertex, line = graph.ends.ravel(), graph.line.repeat(2)
    level = levels.at(line, graph.points[vertex])
    stated = level - levels.structure[line]
    # Two lines that end at one point go on as one road, whatever their levels say.
    graph = _unwelded(graph, stated * (graph.degree[vertex] >= 3) if levels.is_by_ends else _passing(graph, stated))
    # OSMnx marks a whole block as a bridge if part of it is one, but draws real bridges with no vertex.
    marked = _unwelded(graph, _passing(graph, np.sign(level)))
    if bridges_without_vertex < max(FEWEST_CROSSINGS, _SELDOM * (len(marked.points) - len(graph.points))):
        graph = marked
    return _unwelded(graph, _passing(graph, levels.is_freeway[line].astype(np.int64)))


def find_merges(graph: Graph, levels: Levels) -> Mask:
    """The vertices where a freeway divides, or a ramp joins or leaves it. No traffic crosses there."""
    vertex, line, count = graph.ends.ravel(), graph.line.repeat(2), len(graph.points)
    on_freeway = levels.is_freeway[line]
    end, other, turn = _turns(graph, np.bincount(vertex, on_freeway, count) >= 2)
    is_access = on_freeway | levels.is_ramp[line]
    is_access[end[on_freeway[other] & (np.minimum(turn, 180 - turn) <= _MERGING_DEG)]] = True
    is_merge: Mask = np.bincount(vertex, ~is_access, count) == 0
    return is_merge


def _passing(graph: Graph, level: Indices) -> Indices:
    """Per end, its level if the road at that level runs straight through the vertex, off the ground; else 0.

    So a bridge that ends at a junction meets it. A lone line that merges with such a road goes with it.
    """
    vertex = graph.ends.ravel()
    end, other, turn = _turns(graph, (np.bincount(vertex, level != 0, len(graph.points)) >= 2) & (graph.degree >= 3))
    is_level = level[end] == level[other]
    goes_on, passes = np.zeros((2, len(vertex)), dtype=bool)
    goes_on[end[is_level & (turn <= _STRAIGHT_DEG)]] = True
    passes[end[is_level & goes_on[other]]] = True
    found = level * passes
    merges = ~passes[end] & (found[other] != 0) & (turn <= _MERGING_DEG)
    found[end[merges]] = found[other[merges]]
    return found


def _turns(graph: Graph, is_chosen: Mask) -> tuple[Indices, Indices, Floats]:
    """Each pair of ends at a chosen vertex, both ways round, and the turn from one to the other in degrees."""
    vertex = graph.ends.ravel()
    ends = pl.DataFrame({"end": np.flatnonzero(is_chosen[vertex]), "vertex": vertex[is_chosen[vertex]]})
    pairs = ends.join(ends, on="vertex", maintain_order="left_right").filter(pl.col("end") != pl.col("end_right"))
    end, other = pairs["end"].to_numpy(), pairs["end_right"].to_numpy()
    away = (graph.points[graph.ends[:, ::-1]] - graph.points[graph.ends]).ravel()
    return end, other, turn_deg(away[end], away[other])


def _unwelded(graph: Graph, level: Indices) -> Graph:
    """Each end that is off the ground moves to a copy of its vertex, where that has ends of another level too."""
    vertex = graph.ends.ravel()
    low, high = np.full(len(graph.points), np.inf), np.full(len(graph.points), -np.inf)
    np.minimum.at(low, vertex, level)
    np.maximum.at(high, vertex, level)
    moved = np.flatnonzero((level != 0) & (low < high)[vertex])
    if not len(moved):
        return graph
    copies, copy = np.unique(np.c_[vertex[moved], level[moved]], axis=0, return_inverse=True)
    ends = vertex.copy()
    ends[moved] = len(graph.points) + copy
    return replace(graph, points=np.r_[graph.points, graph.points[copies[:, 0]]], ends=ends.reshape(-1, 2))
