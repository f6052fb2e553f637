"""Hourly weather at stations spread over the network."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.spatial import KDTree

from roadrisk.pipeline.simulate.layout import position_columns
from roadrisk.pipeline.simulate.roads import LAST_YEAR

FOG_VISIBILITY_MI = 0.5

_MILES_PER_STATION = 150
_STATION_LIMITS = (3, 64)
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True)
class Weather:
    """The arrays of values are [stations, hours]."""

    stations: NDArray[np.complex128]
    nearest_station: NDArray[np.int64]
    """For each segment."""
    precipitation_in: NDArray[np.float64]
    visibility_mi: NDArray[np.float64]
    temperature_f: NDArray[np.float64]
    wind_speed_mph: NDArray[np.float64]


def persistent_noise(shape: tuple[int, int], persistence: float, random: Generator) -> NDArray[np.float64]:
    """Standard normal series along the last axis, each value correlated with the one before."""
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], random.normal(size=shape))


def draw_weather(midpoints: NDArray[np.complex128], miles: float, hours: pl.DataFrame, random: Generator) -> Weather:
    count = int(np.clip(miles / _MILES_PER_STATION, *_STATION_LIMITS))
    # A sunflower's spiral covers a disc evenly with any number of points.
    turn = np.arange(count)
    stations = np.quantile(np.abs(midpoints), 0.95) * np.sqrt((turn + 0.5) / count) * np.exp(1j * _GOLDEN_ANGLE * turn)
    _, nearest = KDTree(np.c_[stations.real, stations.imag]).query(np.c_[midpoints.real, midpoints.imag])

    def regional(persistence: float) -> NDArray[np.float64]:
        shared = persistent_noise((1, hours.height), persistence, random)
        return 0.8 * shared + 0.6 * persistent_noise((count, hours.height), persistence, random)

    summer = -np.cos(2 * np.pi * (hours["day"].to_numpy() - 18) / 365)
    afternoon = np.cos(2 * np.pi * (hours["hour"].to_numpy() - 15) / 24)
    storm = regional(0.9) - 1.35
    is_wet = storm > 0
    is_foggy = regional(0.85) - 0.3 * afternoon + 0.3 * is_wet > 1.85
    shape = storm.shape
    return Weather(
        stations=stations,
        nearest_station=nearest,
        precipitation_in=np.where(is_wet, 0.01 + 0.09 * storm**2, 0).round(2),
        visibility_mi=np.select(
            [is_foggy, is_wet], [random.uniform(0.1, FOG_VISIBILITY_MI, shape), random.uniform(3, 9, shape)], 10
        ).round(1),
        temperature_f=(51 + 24 * summer + 9 * afternoon + 7 * regional(0.98)).round(1),
        wind_speed_mph=(8 * np.exp(0.4 * regional(0.9) + 0.15 * afternoon)).round(1),
    )


def weather_feed(weather: Weather, hours: pl.DataFrame) -> pl.DataFrame:
    """Hours after the last year are forecasts, and they come true."""
    names = [f"WX{number + 1:02}" for number in range(len(weather.stations))]
    stations = pl.DataFrame([pl.Series("station_id", names), *position_columns(weather.stations)])
    times = hours.select("time", is_forecast=pl.col("year") > LAST_YEAR)
    return stations.join(times, how="cross", maintain_order="left_right").with_columns(
        precipitation_in=weather.precipitation_in.ravel(),
        visibility_mi=weather.visibility_mi.ravel(),
        temperature_f=weather.temperature_f.ravel(),
        wind_speed_mph=weather.wind_speed_mph.ravel(),
    )
