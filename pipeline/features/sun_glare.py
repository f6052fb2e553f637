"""Where the sun stands, and which direction of travel faces it.

`sun_glare` is the rule; the rest supplies its inputs. The sun is worked out once per moment, as a unit vector in
Earth-fixed axes, and each road is a pair of vectors in the same axes. A site-hour then costs two dot products.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask

GLARE_ANGLE_DEG = 25.0
_J2000 = np.datetime64("2000-01-01T12:00:00")


@dataclass(frozen=True)
class Sunlight:
    """All false where a road's place or bearing is unknown."""

    glare_increasing: Mask
    glare_decreasing: Mask
    dark: Mask

    @property
    def glare(self) -> Mask:
        return self.glare_increasing | self.glare_decreasing


def sun_glare(height: Floats, along: Floats, window: Floats) -> Sunlight:
    """A driver has glare when the sun is above the horizon and both of these angles are under 25°:

        horizontal = |the sun's azimuth - the driver's heading|, the short way round
        vertical   = |the sun's elevation - the road's slope|, uphill being positive

    Dimitrijevic et al. (2022), doi:10.3390/app12020856, equations 9 and 10. For speed, the angles are compared by their
    cosines and sines, which also needs no wrapping at 360°.

    height: sin(elevation).
    along: cos(elevation) x cos(horizontal), for a driver going as the measure rises; negative with the sun behind.
    window: sin(slope - 25°) and sin(slope + 25°), neither under 0, for that driver and then for the oncoming one.
    """
    # cos²(horizontal) > cos²(25°), with both sides multiplied by cos²(elevation).
    in_line = along * along > np.cos(np.radians(GLARE_ANGLE_DEG)) ** 2 * (1 - height * height)
    return Sunlight(
        glare_increasing=in_line & (along > 0) & (height > window[0]) & (height < window[1]),
        glare_decreasing=in_line & (along < 0) & (height > window[2]) & (height < window[3]),
        dark=height <= 0,
    )


def earth_vectors(latitude: ArrayLike, longitude: ArrayLike) -> Floats:
    """The unit vector that points straight up at each place; degrees in, shape [places, 3] out."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def sun_vectors(times_utc: NDArray[np.datetime64]) -> Floats:
    """The unit vector towards the sun at each moment, good to about 0.01° from 1950 to 2050.

    The Astronomical Almanac's algorithm: Michalsky (1988), doi:10.1016/0038-092X(88)90045-X.
    """
    days = (times_utc - _J2000) / np.timedelta64(1, "D")
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    right_ascension = np.degrees(np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic)))
    declination = np.degrees(np.arcsin(np.sin(obliquity) * np.sin(ecliptic)))
    sidereal_time = 280.46061837 + 360.98564736629 * days
    return earth_vectors(declination, right_ascension - sidereal_time)


def mid_hour_sun(starts: Indices) -> Floats:
    """An hour is judged by the sun at its middle. `starts` are seconds since 1970 in UTC."""
    return sun_vectors((starts + 1800).astype("datetime64[s]"))


def heading_vectors(latitude: ArrayLike, longitude: ArrayLike, bearing_deg: ArrayLike) -> Floats:
    """The level unit vector along a bearing, which is in degrees clockwise from north."""
    north = earth_vectors(np.add(latitude, 90.0), longitude)
    east = np.cross(north, earth_vectors(latitude, longitude))
    bearing = np.radians(bearing_deg)[..., None]
    return np.cos(bearing) * north + np.sin(bearing) * east


@dataclass(frozen=True)
class RoadAxes:
    """Each site's vertical, its heading as the measure rises, and the sun's heights that can dazzle there."""

    up: Floats
    ahead: Floats
    window: Floats
    """Shape [4, sites]: sines of the lowest and highest elevation, as the measure rises and then as it falls."""

    @classmethod
    def of(cls, sites: pl.DataFrame) -> Self:
        latitude, longitude, bearing, grade = (
            site_numbers(sites, name) for name in ("latitude", "longitude", "bearing_deg", "grade_pct")
        )
        slope = np.arctan(np.nan_to_num(grade) / 100)
        limits = [uphill + side * np.radians(GLARE_ANGLE_DEG) for uphill in (slope, -slope) for side in (-1, 1)]
        window = np.maximum(np.sin(limits), 0)
        return cls(earth_vectors(latitude, longitude), heading_vectors(latitude, longitude, bearing), window)

    def __getitem__(self, rows: slice | NDArray[np.integer]) -> "RoadAxes":
        return RoadAxes(self.up[rows], self.ahead[rows], self.window[:, rows])

    @property
    def known(self) -> Mask:
        return np.asarray(np.isfinite(self.ahead).all(axis=1))

    def at_every(self, sun: Floats) -> Sunlight:
        """Every site at every one of the sun's positions: shape [sites, moments]."""
        return sun_glare(self.up @ sun.T, self.ahead @ sun.T, self.window[..., None])

    def at_pairs(self, site: Indices, sun: Floats, moment: Indices) -> Sunlight:
        """For pairs of a site and one of the sun's positions."""
        if len(self.up) * len(sun) <= 10 * len(site):  # a whole table is quicker, unless the pairs are sparse in it
            table, cell = self.at_every(sun), site * len(sun) + moment
            return Sunlight(table.glare_increasing.take(cell), table.glare_decreasing.take(cell), table.dark.take(cell))
        height, along = (np.einsum("ij,ij->i", axis[site], sun[moment]) for axis in (self.up, self.ahead))
        return sun_glare(height, along, self.window[:, site])


def site_numbers(sites: pl.DataFrame, name: str) -> Floats:
    """A column that the network may lack, with NaN for what is unknown."""
    return sites[name].cast(pl.Float64).to_numpy() if name in sites.columns else np.full(sites.height, np.nan)
