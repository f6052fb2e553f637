"""Coordinates and geometry in any system to WGS 84 longitude and latitude."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import shapely
from numpy.typing import NDArray

from roadrisk.schemas.errors import ConfigurationError, DropRefusedError

if TYPE_CHECKING:
    from pyproj import Transformer

_LONGITUDE_LATITUDE = ("EPSG:4326", "OGC:CRS84", "EPSG:4979")


@lru_cache(maxsize=16)
def _transformer(crs: str) -> "Transformer":
    import pyproj

    pyproj.network.set_network_enabled(False)
    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ConfigurationError(
            f"`{crs[:80]}` is not a coordinate system that can be converted to longitude and latitude.",
            'Give `crs` as an EPSG code, such as crs = "EPSG:32100".',
        ) from None


def to_degrees(x: NDArray[np.float64], y: NDArray[np.float64], crs: str) -> NDArray[np.float64]:
    """Longitude and latitude, shape [rows, 2]; NaN where the projection has no answer."""
    degrees = np.column_stack(
        _transformer(crs).transform(x.tolist() if len(x) == 1 else x, y.tolist() if len(y) == 1 else y)
    )
    return np.where(np.isfinite(degrees), degrees, np.nan)


def geometry_in_degrees(cells: pl.Series, crs: str | None, name: str) -> pl.Series:
    """WKB, WKT or hexadecimal WKB as ISO WKB in degrees, with its M values; null where it is empty or unreadable."""
    shapes = _shapes(cells)
    if crs and crs.upper() not in _LONGITUDE_LATITUDE:
        measured = shapely.has_m(shapes)
        shapes[measured] = [_measured_in_degrees(shape, crs) for shape in shapes[measured]]
        shapes[~measured] = shapely.transform(shapes[~measured], lambda xy: to_degrees(xy[:, 0], xy[:, 1], crs))
    bounds = np.abs(shapely.bounds(shapes)).max(axis=1, initial=0)
    outside = ~(bounds <= 180)
    if np.sum(bounds > 180) > np.sum(~outside):
        raise DropRefusedError(
            f"The geometry in {name} is not in longitude and latitude, and the file does not say what it is in.",
            'Give its coordinate system, such as crs = "EPSG:32100", or add the shapefile\'s .prj file. '
            "If another kind of file claims to be in degrees, correct that in the GIS.",
        )
    shapes[outside] = None
    return pl.Series(cells.name, shapely.to_wkb(shapes, flavor="iso", output_dimension=4).tolist(), pl.Binary)


def point_degrees(geometry: pl.Series, *, or_middle: bool = False) -> NDArray[np.float64]:
    """Longitude and latitude, shape [rows, 2], of each geometry that is one point; else NaN, or the shape's middle."""
    shapes = _shapes(geometry)
    if or_middle:
        is_line = shapely.get_dimensions(shapes) == 1
        shapes[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
        shapes = shapely.centroid(shapes)
    shapes[shapely.get_num_coordinates(shapes) != 1] = None
    return np.asarray(shapely.bounds(shapes)[:, :2])


def _shapes(cells: pl.Series) -> NDArray[np.object_]:
    values = np.array(cells.to_list(), dtype=object)
    shapes = np.full(len(cells), None, dtype=object)
    with np.errstate(all="ignore"):
        if cells.dtype == pl.Binary:
            shapes = _parsed(shapely.from_wkb, values)
        elif cells.dtype == pl.String:
            is_hex = cells.str.contains("^[0-9A-Fa-f]+$").fill_null(False).to_numpy()
            shapes[is_hex] = _parsed(shapely.from_wkb, values[is_hex])
            shapes[~is_hex] = _parsed(shapely.from_wkt, values[~is_hex])
    return shapes


def _parsed(parse: Callable[..., NDArray[np.object_]], values: NDArray[np.object_]) -> NDArray[np.object_]:
    """Shapely gives up on a whole array for one shape with arcs; here only that shape is lost."""
    try:
        return parse(values, on_invalid="ignore")
    except NotImplementedError:
        if len(values) == 1:
            return np.full(1, None, dtype=object)
        return np.concatenate([_parsed(parse, half) for half in np.array_split(values, 2)])


def _measured_in_degrees(shape: object, crs: str) -> object:
    """Shapely's own transform drops M values, so lines that have them are rebuilt from WKB."""
    line_m, multi_line_m = 2002, 2005
    parts = shapely.get_parts(shape)
    if not len(parts) or np.any(shapely.get_type_id(parts) != shapely.GeometryType.LINESTRING):
        return shapely.transform(shape, lambda xy: to_degrees(xy[:, 0], xy[:, 1], crs))
    lines = []
    for part in parts:
        xym = shapely.get_coordinates(part, include_m=True)
        xym[:, :2] = to_degrees(xym[:, 0], xym[:, 1], crs)
        lines.append(struct.pack("<BII", 1, line_m, len(xym)) + xym.astype("<f8").tobytes())
    whole = lines[0] if len(lines) == 1 else struct.pack("<BII", 1, multi_line_m, len(lines)) + b"".join(lines)
    return shapely.from_wkb(whole, on_invalid="ignore")
