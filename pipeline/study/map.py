"""Draws a place, the streets around it and its crashes as SVG. Without shapes, each route is a strip by measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
import shapely
from markupsafe import Markup, escape

from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.pipeline.diagrams.symbols import mark, mark_radius, xy
from roadrisk.pipeline.network.centreline import Plane, Points, Shapes
from roadrisk.pipeline.network.shapes import cut_shapes
from roadrisk.pipeline.network.streets.names import UNNAMED
from roadrisk.pipeline.study.run import IS_SEGMENT, Run
from roadrisk.schemas.fields.feeds import SEVERITIES
from roadrisk.schemas.units import FEET_PER_MILE, METRES_PER_FOOT

_WIDTH, _HEIGHTS, _MARGIN = 900, (330, 620), 70
_LEAST_ACROSS_M, _MANY_ROADS = 700, 12
_MARK_SCALE, _MARKS_APART = 0.72, 27
_LETTER_WIDTH, _MOST_LABELS, _MOST_LINES, _MOST_STRIPS = 6.3, 60, 6000, 8


def shapes_in_metres(pieces: pl.DataFrame, run: Run) -> tuple[Plane, Shapes] | None:
    """Each piece's line or points, if any has them."""
    lines = cut_shapes(run.network, pieces.select("route_id", "from_measure", "to_measure"))
    wkb = pieces.select(pl.when(IS_SEGMENT).then(lines).otherwise("geometry")).to_series()
    if not wkb.count():
        return None
    shapes = shapely.from_wkb(wkb.to_numpy())
    # Centred on the place, so that north is up.
    plane = Plane(*np.median(shapely.get_coordinates(shapes), axis=0))
    return plane, _projected(shapes, plane)


def _projected(shapes: Shapes, plane: Plane) -> Shapes:
    return shapely.transform(shapes, lambda degrees: plane.project(*degrees.T).view(np.float64).reshape(-1, 2))


@dataclass
class _Sheet:
    """The drawing so far, and the spots that it has taken."""

    height: float
    parts: list[str] = field(default_factory=list)
    taken: list[tuple[complex, float]] = field(default_factory=list)

    def svg(self, label: str) -> Markup:
        view = f'viewBox="0 0 {_WIDTH} {self.height:.0f}" role="img" aria-label="{escape(label)}"'
        return Markup(f'<svg class="collisions place-map" {view}>{"".join(self.parts)}</svg>')

    def text(self, words: str, at: complex, style: str, turn_deg: float = 0) -> None:
        self.parts.append(
            f'<text class="{style}" transform="translate({xy(at)})rotate({turn_deg:.0f})">{escape(words)}</text>'
        )


def draw_map(pieces: pl.DataFrame, crashes: pl.DataFrame | None, run: Run, title: str) -> Markup | None:
    if (drawn := shapes_in_metres(pieces, run)) is None:
        return _strips(pieces.filter(IS_SEGMENT), pieces, crashes, run, title)
    plane, shapes = drawn
    west, south, east, north = shapely.total_bounds(shapes)
    scale = min(
        (_WIDTH - 2 * _MARGIN) / max(east - west, _LEAST_ACROSS_M), (_HEIGHTS[1] - 2 * _MARGIN) / max(north - south, 1)
    )
    sheet = _Sheet(max(_HEIGHTS[0], (north - south) * scale + 2 * _MARGIN))
    middle, centre = complex(west + east, south + north) / 2, complex(_WIDTH, sheet.height) / 2

    def on_sheet(points: Points) -> Points:
        return (points - middle).conj() * scale + centre

    def moved(each: Shapes) -> Shapes:
        return shapely.transform(each, lambda metres: on_sheet(metres @ [1, 1j]).view(np.float64).reshape(-1, 2))

    corners = middle + np.array([-1, 1]) * centre / scale
    around = _roads_within(shapely.box(*np.column_stack(plane.degrees(corners)).ravel()), run)
    roads = shapely.clip_by_rect(
        moved(_projected(shapely.from_wkb(around["geometry"].to_numpy()), plane)), 0, 0, _WIDTH, sheet.height
    )
    own = moved(shapes)
    is_alone = not pieces.select(IS_SEGMENT.any()).item()
    own_style = "own-roads" + " corners" * is_alone + " many" * (pieces["route_id"].n_unique() > _MANY_ROADS)
    for style, lines in (("other-roads", roads), (own_style, own)):
        sheet.parts.append(f'<path class="{style}" d="{_path(lines)}"/>')
    if crashes is not None and crashes.height:
        centres = shapely.centroid(own)
        middles = (shapely.get_x(centres) + 1j * shapely.get_y(centres))[crashes["piece"].to_numpy()]
        reported = on_sheet(plane.project_rows(crashes))
        is_along = pieces.select(IS_SEGMENT).to_series().gather(crashes["piece"]).to_numpy() & np.isfinite(reported)
        _add_marks(sheet, np.where(is_along, reported, middles), crashes["severity"])
    _add_scale(sheet, scale, run.network.measure_unit == "mi")
    _add_names(sheet, around["road"], roads, shapely.GeometryCollection(list(own[~shapely.is_missing(own)])))
    return sheet.svg(f"Map of {title}")


def _roads_within(view: shapely.Geometry, run: Run) -> pl.DataFrame:
    """`road` and `geometry`, the longest where there are too many."""
    segments = run.sites.filter(IS_SEGMENT).drop_nulls("geometry")
    segments = segments.filter(shapely.intersects(view, shapely.from_wkb(segments["geometry"].to_numpy())))
    road = pl.when(pl.col("street_name") != UNNAMED).then("spoken_name") if run.network.is_streets else ROUTE_NAME
    return segments.sort("length", "site_id", descending=True).head(_MOST_LINES).select("geometry", road=road)


def _path(shapes: Shapes) -> str:
    """A point is a line of no length, which its round cap makes a dot."""
    parts = shapely.get_parts(shapely.simplify(shapes, 0.5))
    lines = (shapely.get_coordinates(part) @ [1, 1j] for part in parts)
    return "".join(f"M{' '.join(map(xy, points))}h0" for points in lines if len(points))


def _add_marks(sheet: _Sheet, points: Points, severities: pl.Series) -> None:
    """Crashes that lie too close to be drawn apart share a mark, which has their number and the worst severity."""
    crashes = pl.DataFrame(
        {"x": points.real.round(), "y": points.imag.round(), "severity": severities.cast(pl.Enum(SEVERITIES))}
    )
    spots = (
        crashes.drop_nans(["x", "y"])
        .group_by("x", "y")
        .agg(pl.len(), pl.min("severity"))
        .sort("len", "x", "y", descending=True)
    )
    at, apart = spots["x"].to_numpy() + 1j * spots["y"].to_numpy(), _MARKS_APART
    owner = np.full(len(at), -1)
    for spot in range(len(at)):
        if owner[spot] < 0:
            owner[(owner < 0) & (np.abs(at - at[spot]) < apart)] = spot
    marks = (
        spots.group_by(owner=pl.lit(pl.Series(owner)))
        .agg(pl.sum("len"), pl.min("severity"))
        .sort("owner", descending=True)
    )
    for spot, count, worst in marks.rows():
        style = "grave" if worst in ("K", "A") else "one"
        sheet.parts.append(
            f'<g class="{style}" transform="translate({xy(at[spot])})scale({_MARK_SCALE})">{mark(count, worst)}</g>'
        )
        sheet.taken.append((at[spot], mark_radius(count, worst) * _MARK_SCALE))


def _add_scale(sheet: _Sheet, scale: float, is_imperial: bool) -> None:
    small, large, factor = ("ft", "mi", FEET_PER_MILE) if is_imperial else ("m", "km", 1000)
    per_unit = scale * (METRES_PER_FOOT if is_imperial else 1)
    unit, per_unit = (large, per_unit * factor) if 150 / per_unit >= factor else (small, per_unit)
    length, foot = _round_number(150 / per_unit), sheet.height - 14
    sheet.parts.append(f'<path class="scale" d="M14 {foot - 5:.0f}v5h{length * per_unit:.0f}v-5"/>')
    sheet.text(f"{length:,g} {unit}", complex(14 + length * per_unit / 2, foot - 10), "road-name")
    sheet.parts.append(f'<use href="#cd-north" transform="translate({_WIDTH - 22} 30)scale(.7)"/>')
    sheet.taken += [(complex(x, foot - 8), 14) for x in range(14, 170, 20)] + [(complex(_WIDTH - 22, 30), 24)]


def _round_number(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return max(step * power for step in (1, 2, 5) if step * power <= most)


def _add_names(sheet: _Sheet, names: pl.Series, lines: Shapes, place: shapely.Geometry) -> None:
    """Along each road where there is room, beginning with those nearest the place."""
    roads = names.to_frame().with_row_index().drop_nulls().group_by("road").agg("index").sort("road").rows()
    merged = [shapely.line_merge(shapely.GeometryCollection(list(lines[rows]))) for _, rows in roads]
    order = sorted(range(len(roads)), key=lambda at: (np.round(merged[at].distance(place)), -merged[at].length))
    for at in order[:_MOST_LABELS]:
        name, half = roads[at][0], len(roads[at][0]) * _LETTER_WIDTH / 2
        for middle, way in _room_along(merged[at], half, place):
            # Beside the line, so that the road stays in view.
            letters = middle - 8j * way + way * np.linspace(-half, half, len(name) // 2 + 2)
            is_inside = (
                (letters.real > 8)
                & (letters.real < _WIDTH - 8)
                & (letters.imag > 8)
                & (letters.imag < sheet.height - 8)
            ).all()
            if is_inside and all(np.abs(letters - spot).min() > radius + 6 for spot, radius in sheet.taken):
                sheet.text(name, middle - 8j * way, "road-name", np.angle(way, deg=True))
                sheet.taken += [(letter, 6) for letter in letters]
                break


def _room_along(road: shapely.Geometry, half: float, place: shapely.Geometry) -> Iterator[tuple[complex, complex]]:
    """The middle and the reading direction of each spot for a name: beside the place, or just clear of it."""
    if road.is_empty:
        return
    line = max(shapely.get_parts(road), key=lambda part: part.length)
    along = np.arange(0.7 * half, line.length - 0.7 * half, 12)
    behind, here, ahead = (
        shapely.line_interpolate_point(line, (along + step * half / 2).clip(0)) for step in (-1, 0, 1)
    )
    ways = (shapely.get_coordinates(ahead) - shapely.get_coordinates(behind)) @ [1, 1j]
    distance = shapely.distance(here, place)
    is_the_place = np.maximum(shapely.distance(behind, place), shapely.distance(ahead, place)) < 2
    distance = np.where(is_the_place, 0, np.abs(distance - half - _MARKS_APART) + 1)
    for at in np.lexsort((np.abs(along - line.length / 2), distance.round())):
        way = ways[at] / (abs(ways[at]) or 1)
        way = way if way.real > 0.2 or (way.real > -0.2 and way.imag < 0) else -way
        for aside in (-10j, 28j, 0) if is_the_place[at] else (0,):
            yield complex(here[at].x, here[at].y) + aside * way, way


def _strips(
    segments: pl.DataFrame, pieces: pl.DataFrame, crashes: pl.DataFrame | None, run: Run, title: str
) -> Markup | None:
    routes = segments.partition_by("route_id", maintain_order=True)[:_MOST_STRIPS]
    sheet = _Sheet(100.0 * len(routes))
    for number, route in enumerate(routes):
        low, high, level = route["from_measure"].min(), route["to_measure"].max(), 100 * number + 50
        assert isinstance(low, float) and isinstance(high, float)
        scale, step = (_WIDTH - 2 * _MARGIN) / (high - low), _round_number((high - low) / 5)
        ends = (route.select("from_measure", "to_measure").to_numpy() - low) * scale + _MARGIN
        sheet.parts.append(f'<path class="other-roads" d="M10 {level}H{_WIDTH - 10}"/>')
        path = "".join(f"M{first:.0f} {level}H{last:.0f}" for first, last in ends)
        sheet.parts.append(f'<path class="own-roads" d="{path}"/>')
        heading = f"{route.select(ROUTE_NAME)[0, 0]}, by {UNIT_NAMES[run.network.measure_unit]}"
        sheet.text(heading, complex(_WIDTH / 2, level - 34), "street")
        for post in np.arange(math.ceil(low / step - 1e-9), high / step + 1e-9) * step:
            x = (post - low) * scale + _MARGIN
            sheet.parts.append(f'<path class="scale" d="M{x:.0f} {level + 17}v5"/>')
            sheet.text(f"{post:.10g}", complex(x, level + 32), "road-name")
        if crashes is not None:
            own = crashes.join(pieces.filter(route_id=route["route_id"][0]).select("piece", "at"), on="piece")
            measures = own.select(pl.col("measure").fill_null(pl.col("at")).clip(low, high)).to_series().to_numpy()
            _add_marks(sheet, (measures - low) * scale + _MARGIN + 1j * level, own["severity"])
    return sheet.svg(f"Strip map of {title}") if routes else None
