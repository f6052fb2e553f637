"""What a city's place on the earth tells: its time zone, its unit of length, and the system of a file's x and y."""

import re
from collections import Counter
from importlib.resources import files

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from pyproj.aoi import AreaOfInterest
from pyproj.database import query_crs_info
from pyproj.enums import PJType

from roadrisk.pipeline.feeds.files.projection import to_degrees
from roadrisk.pipeline.feeds.plan.entry import Entry, Line

_METRES_PER_DEGREE = 111_000
_ON_STREET_M = 20
_IN_TOWN_M = 100
_LEAST_ON_STREETS = 0.6
_POINTS_TRIED = 300
_LEAST_IN_ZONE = 0.9
_COUNTRIES_IN_MILES = ("US", "GB")


def guess_zone_and_unit(streets: NDArray[np.object_]) -> dict[str, Line]:
    """The time zone that nearly all the streets lie in, and its country's unit of length."""
    from tzfpy import get_tz

    points = shapely.get_coordinates(streets)
    points = points[:: len(points) // _POINTS_TRIED + 1]
    ((zone, inside),) = Counter(get_tz(longitude, latitude) for longitude, latitude in points).most_common(1)
    table = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    countries = {name: country for country, name in re.findall(r"(?m)^(\w\w)\t\S+\t(\S+)", table)}
    why = "the streets lie at {1:.2f}, {0:.2f}".format(*np.median(points, axis=0))
    unit = {"measure_unit": Line("mi" if countries.get(zone) in _COUNTRIES_IN_MILES else "km", why)}
    is_clear = zone in countries and inside >= _LEAST_IN_ZONE * len(points)
    return unit | {"timezone": Line(zone, why)} if is_clear else unit


def guess_coordinates(entry: Entry, streets: NDArray[np.object_] | None) -> None:
    if entry.is_streets and entry.sample.lines is None:
        entry.ask("Its lines are in projected coordinates. Name their system.", 'crs = "EPSG:NUMBER"')
    if not {"x", "y"} <= entry.columns.keys():
        return
    x, y = entry.numbers("x"), entry.numbers("y")
    is_measured = entry.feed in ("crashes", "projects") and entry.columns.keys() & {"measure", "from_measure"}
    if all((axis.abs() <= 180).mean() == 1 for axis in (x, y)):
        entry.options["crs"] = Line("EPSG:4326", "x and y are within the range of degrees")
    elif streets is not None and (crs := _system_that_fits(np.column_stack([x, y]), streets)):
        entry.options["crs"] = crs
    elif is_measured or entry.sample.drawn_as("POINT"):
        for name in ("x", "y"):
            entry.switch_off(name, "the coordinate system is not known")
    else:
        entry.ask(f"{x.name} and {y.name} are projected coordinates. Name their system.", 'crs = "EPSG:NUMBER"')


def _system_that_fits(points: NDArray[np.float64], streets: NDArray[np.object_]) -> Line | None:
    """Of the region's projected systems, the one that puts the points, shape [rows, 2], nearest to the streets."""
    points = points[(np.isfinite(points) & (points != 0)).all(axis=1)]
    if not len(points):
        return None
    points = points[:: len(points) // _POINTS_TRIED + 1]
    west, south, east, north = shapely.total_bounds(streets)
    tree, distances = shapely.STRtree(streets), {}
    for system in query_crs_info("EPSG", PJType.PROJECTED_CRS, AreaOfInterest(west, south, east, north)):
        crs = f"EPSG:{system.code}"
        try:  # Without the shift of datum, which is slow to look up.
            x, y = pyproj.Proj(crs)(points[:, 0].tolist(), points[:, 1].tolist(), inverse=True)
        except pyproj.exceptions.ProjError:
            continue
        if shapely.contains_xy(shapely.box(west, south, east, north), x, y).any():
            placed = shapely.points(np.nan_to_num(to_degrees(points[:, 0], points[:, 1], crs)))
            degrees = tree.query_nearest(placed, return_distance=True, all_matches=False)[1]
            distances[int(system.code)] = degrees * _METRES_PER_DEGREE
    if not distances:
        return None
    # Realisations of one datum differ by a metre or so, and the oldest is the one that people name.
    nearness = {code: np.maximum(_ON_STREET_M - metres, 0).sum() for code, metres in distances.items()}
    code = min(code for code in nearness if nearness[code] >= 0.9 * max(nearness.values()))
    # The file may cover more ground than the streets do.
    share = (distances[code] < _ON_STREET_M).sum() / max((distances[code] < _IN_TOWN_M).sum(), 0.1 * len(points))
    why = f"{pyproj.CRS(code).name} puts {share:.0%} of the nearby points on a street"
    return Line(f"EPSG:{code}", why) if share >= _LEAST_ON_STREETS else None
