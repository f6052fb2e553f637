"""The conditions at a site in an hour: sun, weather, speeds and volume. Training and scoring both read them here."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.features.speeds import ProbeSpeeds
from roadrisk.pipeline.features.sun_glare import RoadAxes, earth_vectors, mid_hour_sun, site_numbers
from roadrisk.pipeline.features.weather import WEATHER_STATES, StationHours, WeatherGrid, hour_number, nearest_places
from roadrisk.pipeline.outlook.clock import Clock, local_times

Factor = Literal["weather", "sun", "speeds"]
FACTORS: tuple[Factor, ...] = ("weather", "sun", "speeds")
CELLS = 48
_PULL_HOURS = 200  # a station's own hours in a cell count against this many of the network's


@dataclass(frozen=True)
class Term:
    name: str
    label: str
    factor: Factor
    always: bool = False
    """The terms of Dimitrijevic et al. (2022) always stay; the others only where the data clearly show an effect."""
    is_amount: bool = False
    """Its ratio is per unit. The other terms are states: 0, 1, or the chance of 1."""

    @property
    def prior_sd(self) -> float:
        """Of the log odds ratio: wide enough for any effect that has been reported."""
        return 0.2 if self.is_amount else 0.6


TERMS = (
    Term("wet", "Any rain or snow", "weather", always=True),
    Term("low_visibility", "Visibility under 1 mile", "weather", always=True),
    Term("rain_intensity", "Heavier rain, per doubling from 0.03 in/h", "weather", is_amount=True),
    Term("after_rain", "Dry, but rain in the hour before", "weather"),
    Term("freezing", "At or below freezing", "weather"),
    Term("wet_freezing", "Precipitation while freezing", "weather"),
    Term("strong_wind", "Wind of 25 mph or more", "weather"),
    Term("sun_glare", "Sun glare", "sun", always=True),
    Term("sun_behind", "Sun glare for the oncoming traffic", "sun"),
    Term("dark", "Sun below the horizon", "sun"),
    Term("speed_spread_mph", "Spread of speed, per mph", "speeds", always=True, is_amount=True),
    Term("speed_mph", "Mean speed, per mph", "speeds", always=True, is_amount=True),
    Term("upstream_spread_mph", "Spread of speed upstream, per mph", "speeds", is_amount=True),
    Term("upstream_gap_mph", "Speed over the limit upstream, per mph", "speeds", is_amount=True),
    Term("downstream_spread_mph", "Spread of speed downstream, per mph", "speeds", is_amount=True),
    Term("downstream_gap_mph", "Speed over the limit downstream, per mph", "speeds", is_amount=True),
)

LABELS = {term.name: term.label for term in TERMS} | {
    "speed_gap_mph": "Speed over the limit, per mph",
    "volume_to_capacity": "Volume over capacity",
    "truck_share": "Truck share",
    "ln_aadt": "Traffic (ln AADT)",
    "lanes": "Lanes",
    "speed_limit_mph": "Speed limit, per mph",
    "median_width_ft": "Median width, per ft",
    "urban": "Urban",
    "length_mi": "Length of the site, per added mile",
    "is_intersection": "At an intersection",
    "has_signal": "At a signal",
    "weekend": "Weekend",
    "late_night": "From 22:00 to 05:00",
    "towards_midnight": "Nearer midnight than noon",
    "towards_morning": "Nearer 06:00 than 18:00",
    "towards_january": "Nearer January than July",
    "route_number": "Route",
}
"""In order of preference: of two correlated columns, the earlier stays."""


def distinct_rows(keys: NDArray[np.number]) -> tuple[Indices, Indices]:
    """One row for each distinct key, and which of those each row is. Hashing is far quicker here than a sort."""
    encoded = pa.array(keys).dictionary_encode()
    which = encoded.indices.to_numpy().astype(np.int64)
    rows = np.empty(len(encoded.dictionary), np.int64)
    rows[which] = np.arange(len(keys))
    return rows, which


def typical_weather(observed: StationHours, timezone: str) -> pl.DataFrame:
    """`latitude`, `longitude`, and each reported state's mean by `Clock.season_cell`. The last row is the network's."""
    hours, which = np.unique(observed.hours["hour"].to_numpy(), return_inverse=True)
    cell = Clock.of(local_times(hours * 3600, timezone)).season_cell[which]
    index = observed.hours["station"].to_numpy().astype(np.int64) * CELLS + cell
    wet = observed.hours["wet"].to_numpy()
    # Intensity is that of the wet hours, and rain in the hour before matters only in the dry ones.
    weights = {"rain_intensity": wet, "after_rain": 1 - wet}
    places = observed.stations.select("latitude", "longitude")
    table = pl.concat([places, places.clear(1)])
    for state in WEATHER_STATES:
        values = observed.hours[state].to_numpy()
        weight = np.nan_to_num(np.isfinite(values) * weights.get(state, 1.0))
        total, seen = (
            np.bincount(index, by_row, places.height * CELLS).reshape(-1, CELLS)
            for by_row in (np.nan_to_num(values) * weight, weight)
        )
        if seen.any():
            network = (total.sum(axis=0) + 24 * total.sum() / seen.sum()) / (seen.sum(axis=0) + 24)
            stations = (total + _PULL_HOURS * network) / (seen + _PULL_HOURS)
            table = table.with_columns(pl.Series(state, np.vstack([stations, network]).astype(np.float32)))
    return table


def typical_rows(typical: pl.DataFrame, site_places: Floats, limit_mi: float) -> np.ndarray:
    """Each site's row of the table: its nearest station in reach, or else the network's."""
    stations = earth_vectors(*(site_numbers(typical, name)[:-1] for name in ("latitude", "longitude")))
    return nearest_places(stations, site_places, 1, limit_mi)[:, 0]


@dataclass(frozen=True)
class Conditions:
    """Everything about some sites that the models read, in a form that can be sent to another process."""

    timezone: str
    roads: pl.DataFrame
    """As from `OutlookSites.complete_roads`."""
    axes: RoadAxes
    traffic: tuple[Floats, Indices] | None = None
    """As from `counted_weeks`."""
    typical: tuple[pl.DataFrame, Indices] | None = None
    """As from `typical_weather` and `typical_rows`."""
    weather: WeatherGrid | None = None
    probes: ProbeSpeeds | None = None

    def only(self, sites: slice) -> "Conditions":
        """Without weather and probes, which are cut to the hours as well."""
        traffic = self.traffic and (self.traffic[0], self.traffic[1][sites])
        typical = self.typical and (self.typical[0], self.typical[1][sites])
        return Conditions(self.timezone, self.roads[sites], self.axes[sites], traffic, typical)

    def observe(self, site: Indices, seconds: Indices, direction: Indices) -> pl.DataFrame:
        """One row for each site and hour's start, NaN where a feed has nothing.

        A direction is 1 with the measure, -1 against it, and 0 for the road as a whole.
        """
        distinct, moment = distinct_rows(seconds)
        clock, hour = Clock.of(local_times(seconds[distinct], self.timezone)), hour_number(seconds)
        light = self.axes.at_pairs(site, mid_hour_sun(seconds[distinct]), moment)
        behind = np.where(direction > 0, light.glare_decreasing, light.glare_increasing) & (direction != 0)
        unknown = np.full(len(site), np.nan, np.float32)
        day_angle, year_angle = (clock.hour + 0.5) * np.pi / 12, (clock.month + 0.5) * np.pi / 6
        of_clock = {
            "weekend": clock.weekend,
            "late_night": (clock.hour >= 22) | (clock.hour < 5),
            "towards_midnight": np.cos(day_angle),
            "towards_morning": np.sin(day_angle),
            "towards_january": np.cos(year_angle),
        }
        columns = {
            "sun_glare": light.glare & ~behind,
            "sun_behind": behind,
            "dark": light.dark,
            **{name: values.astype(np.float32)[moment] for name, values in of_clock.items()},
            **{road.name: road.to_numpy()[site] for road in self.roads},
            **{state: self.weather.at(state, site, hour) if self.weather else unknown for state in WEATHER_STATES},
            **(self.probes.at(site, hour, direction) if self.probes else {}),
        }
        if "load" in columns:
            # Without counts the hour is not known, and this is the average hour's ratio.
            week = self.traffic[0][self.traffic[1][site], clock.hour_of_week[moment]] if self.traffic else 1
            columns["volume_to_capacity"] = columns.pop("load") * week
        return pl.DataFrame({name: np.asarray(values, np.float32) for name, values in columns.items()}).with_columns(
            site=site, season_cell=clock.season_cell[moment], hour_by_day_type=clock.hour_by_day_type[moment]
        )

    def with_typical_weather(self, table: pl.DataFrame) -> pl.DataFrame:
        """Fills each unknown state with its mean for the site and season, or with 0 if training never saw it."""
        site, cell = table["site"].to_numpy(), table["season_cell"].to_numpy()

        def filled(state: str) -> pl.Series:
            if self.typical is None or state not in self.typical[0].columns:
                return table[state].fill_nan(0)
            values = table[state].to_numpy(writable=True)
            gaps = np.flatnonzero(np.isnan(values))
            values[gaps] = self.typical[0][state].to_numpy()[self.typical[1][site[gaps]], cell[gaps]]
            return pl.Series(state, values)

        return table.with_columns(filled(state) for state in WEATHER_STATES)


def with_interactions(table: pl.DataFrame) -> pl.DataFrame:
    wet = pl.col("wet")
    return table.with_columns(
        rain_intensity=wet * pl.col("rain_intensity"),
        after_rain=(1 - wet) * pl.col("after_rain"),
        wet_freezing=wet * pl.col("freezing"),
    )


def wet_or_dry(table: pl.DataFrame) -> pl.DataFrame:
    """Splits each row that has only a chance of rain into a wet and a dry one, which share its `weight`."""
    wet, weight = pl.col("wet"), pl.col("weight")
    uncertain = (wet > 0) & (wet < 1)
    rainy = table.filter(uncertain).with_columns(weight=weight * wet, wet=pl.lit(1, pl.Float32))
    rest = table.with_columns(weight=pl.when(uncertain).then(weight * (1 - wet)).otherwise(weight), wet=wet.floor())
    return with_interactions(pl.concat([rest, rainy], rechunk=True) if rainy.height else rest)
