"""Hourly weather at sites, from the nearest station that has a value."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Self, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.features.sun_glare import earth_vectors

EARTH_RADIUS_MI = 3958.8
MEASURED_RAIN_IN = 0.0039  # 0.1 mm, the least that a gauge reports; a trace is less
TYPICAL_RAIN_IN = 0.03
LOW_VISIBILITY_MI = 1.0
FREEZING_F = 32.0
STRONG_WIND_MPH = 25.0
_STATIONS_TRIED = 24
_READINGS = ("precipitation_in", "precipitation_chance_pct", "visibility_mi", "temperature_f", "wind_speed_mph")

WEATHER_STATES = ("wet", "rain_intensity", "after_rain", "low_visibility", "freezing", "strong_wind")
"""What the models know of an hour. Each is 0 or 1, or a chance; `rain_intensity` is doublings over typical rain.

`after_rain` is whether the hour before was wet.
"""

Seconds = TypeVar("Seconds", int, Indices, pl.Expr)


def hour_number(seconds: Seconds) -> Seconds:
    """The hour since 1970 that mostly overlaps the one starting at each moment; some zones are off by half an hour."""
    return (seconds + 1800) // 3600


def end_of_day(day: date, timezone: str | None) -> datetime:
    """The local midnight after a day, in UTC."""
    zone = ZoneInfo(timezone) if timezone else UTC
    return datetime.combine(day + timedelta(days=1), time(), zone).astimezone(UTC)


def nearest_places(places: Floats, targets: Floats, count: int, limit_mi: float = np.inf) -> Indices:
    """For each target the nearest places in order, shape [targets, count]; -1 past the limit or without a position."""
    from scipy.spatial import KDTree

    nearest = np.full((len(targets), count), -1)
    placed = np.isfinite(targets).all(axis=1)
    if len(places) and placed.any():
        ranks = list(range(1, count + 1))
        _, found = KDTree(places).query(targets[placed], ranks, distance_upper_bound=limit_mi / EARTH_RADIUS_MI)
        nearest[placed] = np.where(found < len(places), found, -1)
    return nearest


@dataclass(frozen=True)
class StationHours:
    """The weather feed as states."""

    stations: pl.DataFrame
    """`station`, which is the row number, `is_forecast`, `latitude` and `longitude`."""
    hours: pl.DataFrame
    """`station`, `hour` and the weather states, null where unknown; by hour."""

    @classmethod
    def of(cls, weather: pl.DataFrame, start: datetime | None, end: datetime, *, forecasts: bool) -> Self:
        absent = [pl.lit(None, pl.Float64).alias(name) for name in _READINGS if name not in weather.columns]
        is_forecast = pl.col("is_forecast").fill_null(False) if "is_forecast" in weather.columns else pl.lit(False)
        # Files that each number their stations from 0 are told apart by place.
        key = ["is_forecast", "station_id", "near_latitude", "near_longitude"]
        rows = (
            weather.lazy()
            .with_columns(*absent, is_forecast=is_forecast)
            .filter(pl.col("time") < end, True if start is None else pl.col("time") >= start)
            .filter(True if forecasts else ~pl.col("is_forecast"))
            .with_columns(near_latitude=pl.col("latitude").round(1), near_longitude=pl.col("longitude").round(1))
        )
        stations = (
            rows.group_by(key).agg(pl.col("latitude", "longitude").median()).sort(key).with_row_index("station")
        ).collect()
        follows_on = (pl.col("station") == pl.col("station").shift()) & (pl.col("hour").diff() == 1)
        hours = (
            rows.join(stations.lazy().select("station", *key), on=key)
            .select("station", *_states(), hour=hour_number(pl.col("time").dt.epoch("s")))
            .group_by("station", "hour")
            .max()
            .sort("station", "hour")
            .with_columns(after_rain=pl.when(follows_on).then(pl.col("wet").shift()))
            .sort("hour", "station")
        )
        return cls(stations.select("station", "is_forecast", "latitude", "longitude"), hours.collect())

    @property
    def places(self) -> Floats:
        return earth_vectors(self.stations["latitude"].to_numpy(), self.stations["longitude"].to_numpy())

    def grid(self, site_places: Floats, first_hour: int, hour_count: int, limit_mi: float) -> "WeatherGrid | None":
        """What these sites need of these hours; None if no station in reach has anything."""
        first, last = np.searchsorted(self.hours["hour"].to_numpy(), [first_hour, first_hour + hour_count]).tolist()
        rows = self.hours[first:last]
        reporting = np.unique(rows["station"].to_numpy()).astype(np.int64)
        is_forecast = self.stations["is_forecast"].to_numpy()[reporting]
        choices = [np.full((len(site_places), 1), -1)]
        for kind in (reporting[~is_forecast], reporting[is_forecast]):
            if len(kind):
                nearest = nearest_places(self.places[kind], site_places, min(len(kind), _STATIONS_TRIED), limit_mi)
                choices.append(np.where(nearest >= 0, kind[nearest], -1)[:, (nearest >= 0).any(axis=0)])
        candidates = np.hstack(choices)
        used, renumbered = np.unique(candidates, return_inverse=True)
        rows = rows.filter(pl.col("station").is_in(used[1:].tolist()))
        at = np.searchsorted(used, rows["station"].to_numpy()), rows["hour"].to_numpy() - first_hour
        values = {}
        for state in WEATHER_STATES:
            if rows[state].null_count() < rows.height:
                values[state] = np.full((len(used), hour_count), np.nan, np.float32)
                values[state][at] = rows[state].to_numpy()
        if not values:
            return None
        return WeatherGrid(first_hour, renumbered.reshape(candidates.shape)[:, 1:].T.astype(np.int32), values)


@dataclass(frozen=True)
class WeatherGrid:
    first_hour: int
    candidates: NDArray[np.int32]
    """Stations in the order tried, shape [choices, sites]: observers by distance, then forecasts. 0 is none."""
    values: dict[str, NDArray[np.float32]]
    """By state, shape [stations, hours]. A state that no station reports is absent."""

    def at(self, state: str, site: Indices, hour: Indices) -> NDArray[np.float32]:
        """One state for pairs of site and hour; NaN where no station in reach has a value."""
        if state not in self.values:
            return np.full(len(site), np.nan, np.float32)
        values, column = self.values[state], hour - self.first_hour
        row_starts = self.candidates * np.int64(values.shape[1])
        found = values.take(row_starts[0][site] + column)
        waiting = np.flatnonzero(np.isnan(found))
        for starts in row_starts[1:]:
            found[waiting] = tried = values.take(starts[site[waiting]] + column[waiting])
            waiting = waiting[np.isnan(tried)]
        return found


def _states() -> list[pl.Expr]:
    amount, chance = pl.col("precipitation_in"), pl.col("precipitation_chance_pct") / 100
    measured = amount >= MEASURED_RAIN_IN
    # A forecast amount is spread over many hours, so its chance says better whether this one is wet.
    wet = pl.coalesce(pl.when("is_forecast").then(chance), measured.cast(pl.Float64), chance)
    doublings = (amount / TYPICAL_RAIN_IN).log(2).clip(-3, 4)
    states = {
        "wet": wet,
        "rain_intensity": pl.when(measured).then(doublings).when(wet.is_not_null()).then(0.0),
        "low_visibility": pl.col("visibility_mi") < LOW_VISIBILITY_MI,
        "freezing": pl.col("temperature_f") <= FREEZING_F,
        "strong_wind": pl.col("wind_speed_mph") >= STRONG_WIND_MPH,
    }
    return [state.cast(pl.Float32).alias(name) for name, state in states.items()]
