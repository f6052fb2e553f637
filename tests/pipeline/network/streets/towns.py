"""Small towns, drawn in metres east and north of a point in Texas."""

import itertools

import numpy as np
import polars as pl
import shapely
from pyproj import Proj

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.ledger import Ledger
from roadrisk.pipeline.network.streets.build import build_streets

PLANE = Proj(proj="aeqd", lon_0=-95.2, lat_0=30.1, ellps="WGS84")


def wkb(shape):
    return shapely.to_wkb(shapely.transform(shape, lambda at: np.column_stack(PLANE(*at.T, inverse=True))))


def in_metres(geometry):
    return shapely.transform(shapely.from_wkb(geometry.to_numpy()), lambda at: np.column_stack(PLANE(*at.T)))


def positions(table):
    return np.column_stack(PLANE(table["longitude"].to_numpy(), table["latitude"].to_numpy()))


def line(name, *points, one_way="no", **values):
    shape = points[0] if isinstance(points[0], shapely.Geometry) else shapely.LineString(points)
    return {"route_id": name, "geometry": wkb(shape), "one_way": one_way, **values}


def blocks(name, *points, **values):
    return [line(name, a, b, **values) for a, b in itertools.pairwise(points)]


def layer(lines):
    table = pl.DataFrame(lines, infer_schema_length=None)
    return table.with_columns(source_file=pl.lit("streets.gpkg"), source_row=pl.int_range(1, pl.len() + 1))


def build(lines, unit="km"):
    table = lines if isinstance(lines, pl.DataFrame) else layer(lines)
    ledger, notices = Ledger(), Notices()
    ledger.count_read("roads", table.height)
    attributes = tuple(name for name in ("lanes", "functional_class") if name in table.columns)
    return build_streets(table, attributes, unit, ledger, notices), ledger, notices


def lengths_m(streets):
    totals = streets.rows.group_by("route_id").agg(pl.col("to_measure").max())
    return {route: round(1000 * km) for route, km in totals.rows()}


def legs(streets):
    return sorted(streets.junctions.places["legs"])


def grid(size=3):
    """Streets 100 m apart that run on 100 m past the last crossing: size² intersections of four legs."""
    stops = range(0, 100 * size + 101, 100)
    east = [blocks(f"Row {y} St", *((x, y) for x in stops)) for y in stops[1:-1]]
    north = [blocks(f"Column {x} Ave", *((x, y) for y in stops)) for x in stops[1:-1]]
    return [block for street in east + north for block in street]


def avenue(half_m=10, y=0, **values):
    """600 m of road, divided from 100 to 500, and a street that crosses it at 300."""
    values = {"one_way": "forward", "lanes": 2.0, **values}
    south = [(100, y), (130, y - half_m), (300, y - half_m), (470, y - half_m), (500, y)]
    north = [(x, 2 * y - across) for x, across in reversed(south)]
    return [
        line("Grand Ave", (0, y), (100, y), lanes=4.0),
        *blocks("Grand Ave", *south, **values),
        *blocks("Grand Ave", *north, **values),
        line("Grand Ave", (500, y), (600, y), lanes=4.0),
        *blocks("Oak St", (300, y - 200), (300, y - half_m), (300, y + half_m), (300, y + 200), lanes=2.0),
    ]


def roundabout(radius, x=0, sides=16, **values):
    turn = np.linspace(0, 2 * np.pi, sides + 1)
    ring = np.round(np.column_stack([x + radius * np.cos(turn), radius * np.sin(turn)]), 6)
    return [
        line(None, *ring, one_way="forward", **values),
        line("Elm St", (x + radius, 0), (x + 300, 0)),
        line("Elm St", (x - radius, 0), (x - 300, 0)),
        line("Ash St", (x, radius), (x, 300)),
        line("Ash St", (x, -radius), (x, -300)),
    ]
