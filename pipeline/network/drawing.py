"""Builds the centreline from the inventory's lines, and from markers where there are none."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.attributes import stack
from roadrisk.pipeline.network.axis import ROUTE_SPAN, Axis, off_network_reason, unmatched_routes
from roadrisk.pipeline.network.centreline import Centreline, Edges, Plane, Points
from roadrisk.pipeline.network.density import refuse_tangles
from roadrisk.pipeline.network.layers import SMALLEST_MATCHED_SHARE, Layer
from roadrisk.pipeline.network.lines import edges_from_lines, read_lines
from roadrisk.pipeline.network.overlay import touches
from roadrisk.schemas.units import METRES_PER_MILE

_PLACE = ("route_id", "measure", "latitude", "longitude")
_NEIGHBOURS = 4
_LEAST_SUPPORT = 0.4
_CHORD_RATIO = 1.15
_JUMP_CHORD_RATIO = 3.0
_LEAST_SLACK_M = 150.0
_SLACK_DEVIATIONS = 6
_SPIKE_DEG = 135
_EXTENSION_MI = 1.0


def known_places(table: pl.DataFrame | None, axis: Axis) -> pl.DataFrame:
    """`spot`, `latitude` and `longitude` of the rows that have both a measure and coordinates."""
    if table is None or not set(_PLACE) <= set(table.columns):
        return pl.DataFrame(schema={"spot": pl.Int64, "latitude": pl.Float64, "longitude": pl.Float64})
    return table.select(axis.position("measure").alias("spot"), "latitude", "longitude").drop_nulls()


def draw_centreline(
    drop: Drop, layers: list[Layer], roads: pl.DataFrame, axis: Axis, notices: Notices
) -> Centreline | None:
    markers = known_places(drop.markers, axis)
    plane, parts = None, []
    drawn = [layer for layer in layers if not layer.is_points and "geometry" in layer.rows.columns]
    if drawn:
        rows = (
            stack(drawn, ["geometry"])
            .drop_nulls("geometry")
            .unique(["start", "stop"], keep="last", maintain_order=True)
        )
        rows = rows.filter(touches(roads, rows))
        shapes = read_lines(rows["geometry"])
        is_line = ~shapely.is_missing(shapes)
        if is_line.any():
            plane = Plane.around(*shapely.bounds(shapes[is_line])[:, :2].T)
            controls = pl.concat([markers, known_places(drop.crashes, axis)])
            parts.append(edges_from_lines(rows.filter(is_line), shapes[is_line], axis, plane, controls, notices))

    strays = pl.Series(dtype=pl.Int64)
    if not markers.is_empty():
        plane = plane or Plane.around(markers["longitude"].to_numpy(), markers["latitude"].to_numpy())
        edges, strays = _edges_from_markers(markers, axis, plane)
        parts.append(_outside(edges, parts[0]) if parts and len(edges) else edges)
    _account_for_markers(drop, strays, axis, notices)
    if plane is None or not any(len(part) for part in parts):
        return None
    edges = Edges.merge(parts)
    lines = edges[~edges.from_markers]
    refuse_tangles(lines.tail, lines.head, lines.tail[lines.tail != np.roll(lines.head, 1)], plane)
    return Centreline(axis, plane, edges)


def _outside(edges: Edges, taken: Edges) -> Edges:
    """The parts of the edges that lie in the gaps between the taken ones."""
    return edges.clip(np.r_[edges.start[0], taken.stop], np.r_[taken.start, edges.stop[-1]])[1]


def _account_for_markers(drop: Drop, strays: pl.Series, axis: Axis, notices: Notices) -> None:
    if drop.markers is None:
        return
    spot = axis.position("measure")
    place = pl.format("{} at {}", "route_id", "measure")
    off_network = drop.markers.filter(spot.is_null())
    drop.ledger.set_aside("markers", off_network, "off_network", off_network_reason(axis), "route_id", place)
    if off_network.height > (1 - SMALLEST_MATCHED_SHARE) * drop.markers.height:
        notices.warn(
            "markers_off_network",
            f"Only {drop.markers.height - off_network.height:,} of the {drop.markers.height:,} markers lie on a route "
            f"of the network. {unmatched_routes(off_network, axis)}Check that their route ids are the base layer's.",
        )
    stray = drop.markers.filter(spot.is_in(strays.implode()))
    if not stray.is_empty():
        reason = "the marker is out of line with its neighbours"
        drop.ledger.set_aside("markers", stray, "off_network", reason, "latitude", place)
        notices.info(
            "stray_markers",
            f"Markers out of line with their neighbours were ignored: {stray.height:,} of {drop.markers.height:,}.",
        )


@dataclass(frozen=True)
class _Markers:
    spot: Indices
    point: Points
    metres_per_tick: float
    slack_m: float

    def same_route(self, kept: Indices, offset: int) -> Mask:
        """For each kept marker and the one `offset` further on."""
        route = self.spot[kept] // ROUTE_SPAN
        return route[:-offset] == route[offset:]

    def agree(self, kept: Indices, offset: int, ratio: float = _CHORD_RATIO) -> Mask:
        """Whether a road can join the two: none is shorter than the straight line between its ends."""
        earlier, later = kept[:-offset], kept[offset:]
        road_m = (self.spot[later] - self.spot[earlier]) * self.metres_per_tick
        chord_m = np.abs(self.point[later] - self.point[earlier])
        return self.same_route(kept, offset) & (chord_m <= ratio * road_m + self.slack_m)


def _edges_from_markers(table: pl.DataFrame, axis: Axis, plane: Plane) -> tuple[Edges, pl.Series]:
    """Edges through the markers (`spot`, `latitude`, `longitude`), and the spots of those that are strays."""
    places = table.group_by("spot").agg(pl.col("latitude", "longitude").median()).sort("spot")
    spot, point = places["spot"].to_numpy(), plane.project_rows(places)
    markers = _Markers(spot, point, *_scale_and_slack(spot, point, METRES_PER_MILE / axis.ticks_per_mile))

    kept = np.arange(len(spot))
    while len(kept) > 2 and (is_stray := _strays(markers, kept)).any():
        kept = kept[~is_stray]

    is_edge = markers.agree(kept, 1, _JUMP_CHORD_RATIO)
    earlier, later = kept[:-1][is_edge], kept[1:][is_edge]
    edges = Edges(spot[earlier], spot[later], point[earlier], point[later], np.ones(len(earlier), dtype=bool))
    return _extended(edges, round(_EXTENSION_MI * axis.ticks_per_mile)), pl.Series(np.delete(spot, kept))


def _scale_and_slack(spot: Indices, point: Points, nominal: float) -> tuple[float, float]:
    """Metres a tick and metres of scatter as the markers show them: neither a wrong unit nor noise makes strays."""
    same_route = spot[:-1] // ROUTE_SPAN == spot[1:] // ROUTE_SPAN
    chord_m, road = np.abs(np.diff(point))[same_route], np.diff(spot)[same_route]
    if len(road) < 2 * _NEIGHBOURS:
        return max(nominal, min(chord_m / road, default=0)), _LEAST_SLACK_M
    typical = float(np.median(chord_m / road))
    deviation_m = float(np.median(np.abs(chord_m - typical * road)))
    return max(nominal, typical), max(_LEAST_SLACK_M, _SLACK_DEVIATIONS * deviation_m)


def _support(markers: _Markers, kept: Indices) -> Floats:
    """The share of its neighbours that each marker agrees with."""
    agreeing, compared = np.zeros(len(kept)), np.zeros(len(kept))
    for offset in range(1, min(_NEIGHBOURS + 1, len(kept))):
        for side in (slice(None, -offset), slice(offset, None)):
            compared[side] += markers.same_route(kept, offset)
            agreeing[side] += markers.agree(kept, offset)
    return np.where(compared > 1, agreeing / np.maximum(compared, 1), 1)


def _strays(markers: _Markers, kept: Indices) -> Mask:
    """Of two adjacent markers that clash, the one with less support, if it has little or the route is whole without it.

    Where a route really jumps, as it does past a shared section, both sides have support and both stay. Among
    scattered markers, one at which the line doubles back is a stray too.
    """
    support = _support(markers, kept)
    clash = markers.same_route(kept, 1) & ~markers.agree(kept, 1)
    is_weaker = np.r_[clash & (support[:-1] <= support[1:]), False] | np.r_[False, clash & (support[1:] < support[:-1])]
    can_be_skipped = np.r_[False, markers.agree(kept, 2), False]
    legs = np.diff(markers.point[kept])
    is_spike = np.r_[False, np.abs(np.angle(legs[1:] * legs[:-1].conj(), deg=True)) > _SPIKE_DEG, False]
    is_spike &= can_be_skipped & (markers.slack_m > _LEAST_SLACK_M)
    is_first_spike = is_spike & ~np.r_[False, is_spike[:-1]]  # one marker out of order makes two
    return is_first_spike | (is_weaker & (can_be_skipped | (support < _LEAST_SUPPORT)))


def _extended(edges: Edges, reach: int) -> Edges:
    """Carry each line on past its first and last marker, for markers seldom stand at a route's very ends."""
    if not len(edges):
        return edges
    room = np.minimum((edges.start[1:] - edges.stop[:-1]) // 2, reach)
    return edges.trimmed(edges.start - np.r_[reach, room], edges.stop + np.r_[room, reach])
