"""The network's shape as straight edges along the axis, in metres on a plane that touches the earth at its middle."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import polars as pl
import shapely
from numpy.typing import NDArray
from pyproj import Proj

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.network.axis import Axis, expand

LINE_TYPES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)
JOINED_WITHIN_M = 1.0

Shapes = NDArray[np.object_]
Points = NDArray[np.complex128]
"""East plus i times north, in metres: `abs` of a difference is a distance, and `angle` a heading."""


@dataclass(frozen=True)
class Plane:
    """A stereographic projection: it keeps angles, and distances to 1 % within 1,200 km of its centre."""

    longitude: float
    latitude: float

    @classmethod
    def around(cls, longitude: Floats, latitude: Floats) -> Self:
        """Centred on whole degrees, so that neither row order nor a stray point moves it."""
        turn = np.radians(longitude)
        east = np.degrees(np.arctan2(np.median(np.sin(turn)), np.median(np.cos(turn))))
        return cls(float(np.round(east)), float(np.round(np.median(latitude))))

    def project(self, longitude: Floats, latitude: Floats) -> Points:
        east, north = self._projection()(longitude, latitude)
        return np.column_stack([east, north]).view(np.complex128).ravel()

    def project_rows(self, rows: pl.DataFrame) -> Points:
        return self.project(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())

    def degrees(self, points: Points) -> tuple[Floats, Floats]:
        """Longitude and latitude, to about a centimetre."""
        longitude, latitude = self._projection()(points.real, points.imag, inverse=True)
        return np.round(longitude, 7), np.round(latitude, 7)

    def _projection(self) -> Proj:
        return Proj(proj="stere", lon_0=self.longitude, lat_0=self.latitude, ellps="WGS84")


@dataclass(frozen=True)
class Edges:
    """Each runs from `tail` at position `start` to `head` at `stop`. They are in order and never overlap."""

    start: Indices
    stop: Indices
    tail: Points
    head: Points
    from_markers: Mask

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: Indices | Mask) -> "Edges":
        return Edges(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def merge(cls, parts: list["Edges"]) -> "Edges":
        """The parts as one, in order. Where edges overlap, the one that starts first keeps the segment."""
        edges = cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))
        edges = edges[np.argsort(edges.start, kind="stable")]
        start = np.maximum(edges.start, np.r_[edges.start[:1], np.maximum.accumulate(edges.stop)[:-1]])
        is_left = start < edges.stop
        return edges[is_left].trimmed(start[is_left], edges.stop[is_left])

    def along(self, positions: Indices) -> Points:
        """The point at one position on each edge, or on its extension."""
        return self.tail + (self.head - self.tail) * ((positions - self.start) / (self.stop - self.start))

    def trimmed(self, start: Indices, stop: Indices) -> "Edges":
        return Edges(start, stop, self.along(start), self.along(stop), self.from_markers)

    def clip(self, start: Indices, stop: Indices) -> tuple[Indices, "Edges"]:
        """The parts of the edges inside each segment, and the number of the segment that each belongs to."""
        first = np.searchsorted(self.stop, start, side="right")
        counts = np.where(stop > start, np.searchsorted(self.start, stop, side="left") - first, 0)
        segment, step = expand(counts)
        edges = self[first[segment] + step]
        return segment, edges.trimmed(np.maximum(edges.start, start[segment]), np.minimum(edges.stop, stop[segment]))

    def at(self, positions: Indices) -> "Edges":
        """The last edge that starts at or before each position, or else the first."""
        return self[np.maximum(np.searchsorted(self.start, positions, side="right") - 1, 0)]

    def points_at(self, positions: Indices) -> Points:
        """NaN where no edge covers the position."""
        edges = self.at(positions)
        return np.where((edges.start <= positions) & (positions <= edges.stop), edges.along(positions), np.nan)

    def nearest(self, points: Points) -> tuple[Indices, Floats]:
        """The position on each edge that is nearest to its point, and the distance in metres, to the millimetre."""
        course = self.head - self.tail
        share = np.clip(((points - self.tail) * course.conj()).real / np.maximum(np.abs(course) ** 2, 1e-12), 0, 1)
        spot = self.start + np.rint(share * (self.stop - self.start)).astype(np.int64)
        return spot, np.round(np.abs(self.tail + share * course - points), 3)

    def boxes(self, pad_m: float | Floats) -> Shapes:
        ends = np.stack([self.tail, self.head])
        low, high = ((side(ends.real, axis=0), side(ends.imag, axis=0)) for side in (np.min, np.max))
        boxes: Shapes = shapely.box(low[0] - pad_m, low[1] - pad_m, high[0] + pad_m, high[1] + pad_m)
        return boxes


@dataclass(frozen=True)
class Centreline:
    axis: Axis
    plane: Plane
    edges: Edges

    def within(self, segments: pl.DataFrame) -> Edges:
        return self.edges.clip(segments["start"].to_numpy(), segments["stop"].to_numpy())[1]

    def drawn_within(self, segments: pl.DataFrame) -> Edges:
        """Without the chords between markers, which say too little about where a road runs."""
        edges = self.within(segments)
        return edges[~edges.from_markers]
