"""The true effect of weather, sun and speeds on a segment in an hour."""

from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.simulate.effects import Effects
from roadrisk.pipeline.simulate.layout import CENTRE_LATITUDE, CENTRE_LONGITUDE
from roadrisk.pipeline.simulate.traffic import Probes, calendar_hours
from roadrisk.pipeline.simulate.weather import FOG_VISIBILITY_MI, Weather

_GLARE_ANGLE_DEG = 25


class Conditions:
    """Segments and hours are row numbers. A sign is 1 for travel with the measure and -1 against it.

    Glare is worked out apart from the outlook's own code, so that each checks the other.
    """

    def __init__(
        self, segments: pl.DataFrame, hours: pl.DataFrame, weather: Weather, probes: Probes, effects: Effects
    ) -> None:
        self.hours = hours
        self._weather = weather
        self._probes = probes
        self._effects = effects
        self._sun = _towards_sun(hours["year"].n_unique() - 1)
        east, north, self._up = _local_axes(segments["latitude"].to_numpy(), segments["longitude"].to_numpy())
        bearing = np.radians(segments["bearing_deg"].to_numpy())[:, None]
        self._ahead = np.sin(bearing) * east + np.cos(bearing) * north
        self._slope_deg = np.degrees(np.arctan(segments["grade_pct"].to_numpy() / 100))
        # Scaled to a mean of 1, so that having probes does not itself raise the risk.
        ratios = effects.speed_spread_per_mph**probes.spread_mph
        self._spread_ratios = ratios / ratios.mean() if ratios.size else ratios

    def is_wet(self, segment: Indices, hour: Indices) -> NDArray[np.bool_]:
        return self._weather.precipitation_in[self._weather.nearest_station[segment], hour] > 0

    def is_foggy(self, segment: Indices, hour: Indices) -> NDArray[np.bool_]:
        return self._weather.visibility_mi[self._weather.nearest_station[segment], hour] <= FOG_VISIBILITY_MI

    def has_glare(self, segment: Indices, hour: Indices, sign: Indices | int) -> NDArray[np.bool_]:
        sun = self._sun[hour]
        elevation = np.arcsin(np.einsum("ij,ij->i", sun, self._up[segment]))
        ahead = sign * np.einsum("ij,ij->i", sun, self._ahead[segment]) / np.cos(elevation)
        above_road = np.degrees(elevation) - sign * self._slope_deg[segment]
        is_in_view = (ahead > np.cos(np.radians(_GLARE_ANGLE_DEG))) & (np.abs(above_road) < _GLARE_ANGLE_DEG)
        return (elevation > 0) & is_in_view

    def speed_spread_mph(self, segment: Indices, hour: Indices) -> NDArray[np.float64]:
        """NaN where there are no probes."""
        return self._where_probed(self._probes.spread_mph, segment, hour, np.nan)

    def multiplier(self, segment: Indices, hour: Indices, sign: Indices | int) -> NDArray[np.float64]:
        return (
            np.where(self.is_wet(segment, hour), self._effects.rain, 1)
            * np.where(self.is_foggy(segment, hour), self._effects.low_visibility, 1)
            * np.where(self.has_glare(segment, hour, sign), self._effects.glare, 1)
            * self._where_probed(self._spread_ratios, segment, hour, 1)
        )

    def ceiling(self, segment: Indices) -> NDArray[np.float64]:
        """No hour's multiplier exceeds this."""
        ratios = np.maximum([self._effects.rain, self._effects.low_visibility, self._effects.glare], 1)
        is_probed = self._probes.span_of_segment[segment] >= 0
        return ratios.prod() * np.where(is_probed, self._spread_ratios.max(initial=1), 1)

    def _where_probed(
        self, values: NDArray[np.float64], segment: Indices, hour: Indices, elsewhere: float
    ) -> NDArray[np.float64]:
        span, column = self._probes.span_of_segment[segment], hour - self._probes.first_hour
        is_probed = (span >= 0) & (column >= 0) & (column < values.shape[1])
        found = np.full(len(segment), float(elsewhere))
        found[is_probed] = values[span[is_probed], column[is_probed]]
        return found


def _local_axes(latitude: ArrayLike, longitude: ArrayLike) -> tuple[NDArray[np.float64], ...]:
    """Unit vectors east, north and up, in axes fixed to the Earth."""
    phi, theta = np.radians(latitude), np.radians(longitude)
    up = np.stack([np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)], axis=-1)
    east = np.stack([-np.sin(theta), np.cos(theta), np.zeros_like(theta)], axis=-1)
    return east, np.cross(up, east), up


def sun_elevation_deg(years: int) -> NDArray[np.float64]:
    """At the network's centre, in the middle of each hour of the calendar."""
    return np.degrees(np.arcsin(_towards_sun(years) @ _local_axes(CENTRE_LATITUDE, CENTRE_LONGITUDE)[2]))


@lru_cache(maxsize=2)
def _towards_sun(years: int) -> NDArray[np.float64]:
    """Unit vectors at the middle of each hour, in axes fixed to the Earth, without refraction."""
    import pandas as pd
    from pvlib.solarposition import spa_python

    middles = pd.DatetimeIndex(calendar_hours(years)["time"].to_numpy(), tz="UTC") + pd.Timedelta(minutes=30)
    position = spa_python(middles, CENTRE_LATITUDE, CENTRE_LONGITUDE)
    azimuth, elevation = (np.radians(position[[name]].to_numpy()) for name in ("azimuth", "elevation"))
    east, north, up = _local_axes(CENTRE_LATITUDE, CENTRE_LONGITUDE)
    return np.cos(elevation) * (np.sin(azimuth) * east + np.cos(azimuth) * north) + np.sin(elevation) * up
