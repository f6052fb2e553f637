"""Cuts lines from the centreline by measure, and describes each site's shape."""

import numpy as np
import polars as pl
import shapely
from pyproj import Geod

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.network.axis import DRIFT_TICKS, expand
from roadrisk.pipeline.network.centreline import JOINED_WITHIN_M, Centreline, Edges
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.units import METRES_PER_MILE

_TURNING_STEP_MI = 0.1


def cut_shapes(network: Network, segments: pl.DataFrame) -> pl.Series:
    """The line of each `route_id`, `from_measure`, `to_measure` as WKB in longitude and latitude, or null."""
    if network.centreline is None:
        return pl.repeat(None, segments.height, dtype=pl.Binary, eager=True).alias("geometry")
    axis = network.centreline.axis
    ends = segments.select(start=axis.position("from_measure"), stop=axis.position("to_measure"))
    known = ends.select(pl.when(pl.all_horizontal(pl.all().is_not_null())).then(pl.all()).otherwise(-1).name.keep())
    start, stop = np.sort(known.to_numpy(), axis=1).T
    # A barrier may be recorded at a single measure.
    segment, edges = network.centreline.edges.clip(start, np.maximum(stop, start + DRIFT_TICKS))
    return lines_of(network.centreline, segment, edges, segments.height)


def describe_shapes(sites: pl.DataFrame, centreline: Centreline) -> list[pl.Series]:
    """`geometry`, the midpoint's `latitude` and `longitude`, `bearing_deg` and `turning_deg_per_mi`."""
    start, stop = sites["start"].to_numpy(), sites["stop"].to_numpy()
    site, edges = centreline.edges.clip(start, stop)
    shaped, first, counts = np.unique(site, return_index=True, return_counts=True)
    last = first + counts - 1

    # The middle may fall in a gap of the line; the nearest drawn point before it then stands in.
    halfway = (edges.start[first] + edges.stop[last]) // 2
    middle_edges = edges[np.searchsorted(edges.start, halfway, side="right") - 1]
    longitude, latitude = centreline.plane.degrees(middle_edges.along(np.minimum(halfway, middle_edges.stop)))
    ends = (*centreline.plane.degrees(edges.tail[first]), *centreline.plane.degrees(edges.head[last]))
    bearing, _, chord = Geod(ellps="WGS84").inv(*ends)

    def column(name: str, values: Floats) -> pl.Series:
        everywhere = np.full(sites.height, np.nan)
        everywhere[shaped] = values
        return pl.Series(name, everywhere, nan_to_null=True)

    return [
        lines_of(centreline, site, edges, sites.height),
        column("latitude", latitude),
        column("longitude", longitude),
        column("bearing_deg", np.where(chord > 0, np.round(bearing, 2) % 360, np.nan)),
        column("turning_deg_per_mi", _turning(centreline, start[shaped], stop[shaped])),
    ]


def lines_of(centreline: Centreline, segment: Indices, edges: Edges, count: int) -> pl.Series:
    """Chain each segment's edges into a LineString, or a MultiLineString where the road is interrupted."""
    shapes = np.full(count, None, dtype=object)
    if len(edges):
        is_apart = np.abs(edges.tail[1:] - edges.head[:-1]) > JOINED_WITHIN_M
        opens_part = np.r_[True, (segment[1:] != segment[:-1]) | is_apart]
        openers = np.flatnonzero(opens_part)
        part = np.cumsum(opens_part) - 1
        vertices = np.insert(edges.head, openers, edges.tail[openers])
        coordinates = np.column_stack(centreline.plane.degrees(vertices))
        parts = shapely.linestrings(coordinates, indices=np.insert(part, openers, part[openers]))
        # Two markers at one place give a line of no length, which GIS tools refuse as invalid.
        has_length = shapely.length(parts) > 0
        parts, owner = parts[has_length], segment[openers][has_length]
        is_alone = np.bincount(owner)[owner] == 1
        shapes[owner[is_alone]] = parts[is_alone]
        if not is_alone.all():
            shapely.multilinestrings(parts[~is_alone], indices=owner[~is_alone], out=shapes)
    return pl.Series("geometry", shapely.to_wkb(shapes).tolist(), dtype=pl.Binary)


def _turning(centreline: Centreline, start: Indices, stop: Indices) -> Floats:
    """Degrees turned a mile, between chords of a fixed length, so that the density of vertices does not matter.

    Markers further apart than a chord would show their own corners and not the road's, so they give no figure.
    """
    step = round(_TURNING_STEP_MI * centreline.axis.ticks_per_mile)
    edges = centreline.edges
    edges = edges[~edges.from_markers | (edges.stop - edges.start <= 1.5 * step)]
    if not len(edges):
        return np.full(len(start), np.nan)
    counts = -((start - stop) // (step // 2))
    site, sample = expand(counts)
    spot = start[site] + ((sample + 0.5) * ((stop - start) / counts)[site]).astype(int)
    behind, here, ahead = (edges.points_at(spot + offset) for offset in (-step, 0, step))
    chords = np.stack([here - behind, ahead - here])
    # Far from its nominal length, a chord spans a jump in the line or in the measures.
    segment = np.abs(chords) / (_TURNING_STEP_MI * METRES_PER_MILE)
    is_sound = ((segment > 0.25) & (segment < 2)).all(axis=0)
    turn = np.abs(np.angle(chords[1, is_sound] / chords[0, is_sound], deg=True)) / _TURNING_STEP_MI
    samples = np.bincount(site[is_sound], minlength=len(start))
    return np.round(np.bincount(site[is_sound], turn, len(start)) / np.where(samples, samples, np.nan), 1)
