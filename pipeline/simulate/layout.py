"""Lays out towns and the roads between them. Points on the plane are complex numbers: miles east plus i miles north."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray
from pyproj import Geod

from roadrisk.schemas.units import KM_PER_MILE

CENTRE_LONGITUDE, CENTRE_LATITUDE = -97.5, 41.5
TIMEZONE = "America/Chicago"
CLASSES = ("interstate", "principal arterial", "minor arterial", "collector")
EARTH = Geod(ellps="WGS84")

_ROUTE_PREFIXES = ("I", "US", "SR", "CR")
_TOWN_SPACING_MI = 9.0
_MEAN_SEGMENT_MI = 0.4
# Inside the default rule's limits, so that each segment is one site.
_SEGMENT_LIMITS_MI = (0.11, 0.95)
_STEPS = 6
_HUNDRED_FEET_PER_MILE = 52.8


@dataclass(frozen=True)
class Layout:
    segments: pl.DataFrame
    """By route and measure: the place, class and shape of each inventory segment, and the `link` between two towns."""
    vertices: NDArray[np.complex128]
    """[segments, vertices], evenly spaced along each segment."""

    def point(self, segment: NDArray[np.int64], share: NDArray[np.float64] | float) -> NDArray[np.complex128]:
        """The points that lie `share` of the way along those segments."""
        position = np.asarray(share) * _STEPS
        step = np.minimum(position.astype(int), _STEPS - 1)
        start, end = self.vertices[segment, step], self.vertices[segment, step + 1]
        return start + (position - step) * (end - start)

    @property
    def midpoints(self) -> NDArray[np.complex128]:
        return self.vertices[:, _STEPS // 2]


def to_degrees(points: NDArray[np.complex128]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Longitude and latitude, by the azimuthal equidistant projection."""
    longitude, latitude, _ = EARTH.fwd(
        np.full(points.shape, CENTRE_LONGITUDE),
        np.full(points.shape, CENTRE_LATITUDE),
        90 - np.angle(points, deg=True),
        np.abs(points) * KM_PER_MILE * 1000,
    )
    return longitude.round(6), latitude.round(6)


def position_columns(points: NDArray[np.complex128], prefix: str = "") -> list[pl.Series]:
    longitude, latitude = to_degrees(points)
    return [pl.Series(f"{prefix}latitude", latitude), pl.Series(f"{prefix}longitude", longitude)]


def draw_layout(miles: float, random: Generator) -> Layout:
    """A round network within a segment's length of `miles` long."""
    spacing = float(np.clip(miles / 14, 1.5, _TOWN_SPACING_MI))
    reach = int(np.sqrt(miles / spacing / 5)) + 2
    shape = (2 * reach + 1, 2 * reach + 1)
    east, north = np.indices(shape) - reach
    jitter = random.uniform(-0.3, 0.3, shape) + 1j * random.uniform(-0.3, 0.3, shape)
    towns = (spacing * (east + 1j * north + jitter) * np.exp(1j * random.uniform(-0.2, 0.2))).ravel()
    town_radii = np.clip(random.lognormal(-2.6, 0.7, shape), 0.02, 0.3).ravel() * spacing
    town_radii[len(towns) // 2] = 0.3 * spacing

    segments, vertices = _draw_segments(_draw_links(reach, random), towns, town_radii, random)
    inside_out = np.argsort(segments["remoteness"].to_numpy(), kind="stable")
    kept = np.sort(inside_out[np.cumsum(segments["length_mi"].to_numpy()[inside_out]) <= miles])
    vertices = vertices[kept]
    starts_route = (np.diff(kept, prepend=-2) > 1) | np.r_[True, np.abs(vertices[1:, 0] - vertices[:-1, -1]) > 1e-6]
    segments = _name_routes(segments[kept].with_columns(starts_route=starts_route))
    before, after = to_degrees(vertices[:, _STEPS // 2 - 1]), to_degrees(vertices[:, _STEPS // 2 + 1])
    segments = segments.with_columns(
        *position_columns(vertices[:, _STEPS // 2]), bearing_deg=EARTH.inv(*before, *after)[0] % 360
    )
    segments = segments.with_row_index("row").sort("route_id", "from_measure")
    return Layout(segments.drop("row", "line", "starts_route", "remoteness"), vertices[segments["row"].to_numpy()])


def _draw_links(reach: int, random: Generator) -> pl.DataFrame:
    """Pairs of neighbouring towns on a grid, in order along each line of road."""
    side = 2 * reach + 1
    grid = np.arange(side * side).reshape(side, side)
    lines: list[tuple[NDArray[np.int64], int]] = []
    for (axis, towns), offset in product(enumerate((grid.T, grid)), range(-reach, reach + 1)):
        lesser_class = 1 if offset % 3 == 0 else int(random.integers(2, 4))
        lines.append((towns[offset + reach], 0 if offset % 8 == 4 * axis else lesser_class))
    for east, north in product(range(side - 1), repeat=2):
        if random.random() < 0.4:
            flip = int(random.integers(2))
            lines.append((np.array([grid[east, north + flip], grid[east + 1, north + 1 - flip]]), 3))

    rows = []
    for line, (towns, road_class) in enumerate(lines):
        towns = towns[:: random.choice((1, -1))]
        is_built = random.random(len(towns) - 1) > (0.12 if road_class >= 2 and len(towns) > 2 else 0)
        rows += [(line, road_class, int(towns[step]), int(towns[step + 1])) for step in np.flatnonzero(is_built)]
    return pl.DataFrame(rows, schema=["line", "road_class", "start", "end"], orient="row")


def _draw_segments(
    links: pl.DataFrame, towns: NDArray[np.complex128], town_radii: NDArray[np.float64], random: Generator
) -> tuple[pl.DataFrame, NDArray[np.complex128]]:
    """Each link is a walk of tangents and circular curves, turned and stretched to reach the next town."""
    start, end = links["start"].to_numpy(), links["end"].to_numpy()
    chord = towns[end] - towns[start]
    pieces = np.maximum(2, np.round(1.08 * np.abs(chord) / _MEAN_SEGMENT_MI)).astype(int)
    link = np.repeat(np.arange(links.height), pieces)
    first = np.cumsum(pieces) - pieces
    rows = np.arange(len(link))
    road_class = links["road_class"].to_numpy()[link]
    hilliness = random.uniform(0.3, 1.3, links.height)[link]

    is_first = rows == first[link]
    is_curve = (random.random(len(link)) < 0.38) & ~is_first
    swing = np.radians(np.array([12, 20, 30, 38]))[road_class] * hilliness
    aim = np.clip(random.normal(0, swing), -1.1, 1.1)
    heading_out = aim[np.maximum.accumulate(np.where(is_curve | is_first, rows, 0))]
    turn = np.where(is_curve, heading_out - np.roll(heading_out, 1), 0)
    headings = heading_out[:, None] - turn[:, None] * (1 - (np.arange(_STEPS) + 0.5) / _STEPS)
    unit_steps = np.exp(1j * headings) / _STEPS

    length = np.where(is_curve, random.uniform(0.11, 0.3, len(link)), random.uniform(0.2, 0.85, len(link)))
    for _ in range(6):
        scale = np.abs(chord / np.add.reduceat(length * unit_steps.sum(axis=1), first))
        length = np.clip(length * scale[link], *_SEGMENT_LIMITS_MI).round(3)
    steps = length[:, None] * unit_steps
    steps *= (chord / np.add.reduceat(steps.sum(axis=1), first))[link, None]
    walked = np.cumsum(steps).reshape(steps.shape)
    vertices = np.column_stack([walked[:, 0] - steps[:, 0], walked])
    vertices += (towns[start] - vertices[first, 0])[link, None]

    middle = vertices[:, _STEPS // 2]
    radii_away = [np.abs(middle - towns[town][link]) / town_radii[town][link] for town in (start, end)]
    segments = pl.DataFrame(
        {
            "line": links["line"].to_numpy()[link],
            "link": link,
            "road_class": road_class,
            "length_mi": length,
            "curve_degree": (np.degrees(np.abs(turn)) / (length * _HUNDRED_FEET_PER_MILE)).round(1),
            "hilliness": hilliness,
            "town_radii_away": np.minimum(*radii_away),
            "remoteness": np.abs(towns[start] + chord / 2)[link],
        }
    )
    return segments, vertices


def _name_routes(segments: pl.DataFrame) -> pl.DataFrame:
    starts = pl.col("starts_route") | (pl.col("line") != pl.col("line").shift(fill_value=-1))
    first_number = pl.col("road_class").replace_strict([0, 1, 2, 3], [9, 20, 100, 500])
    number = first_number + pl.col("starts_route").cum_sum().over("road_class")
    prefix = pl.col("road_class").replace_strict(dict(enumerate(_ROUTE_PREFIXES)))
    to_measure = pl.col("length_mi").cum_sum().over("route_id")
    return (
        segments.with_columns(starts_route=starts)
        .with_columns(route_id=pl.format("{}-{}", prefix, number))
        .with_columns(from_measure=(to_measure - pl.col("length_mi")).abs().round(3), to_measure=to_measure.round(3))
    )
