"""Each site's yearly hours of rain, frost, poor visibility and sun glare, for the yearly models."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.sun_glare import RoadAxes, sun_vectors
from roadrisk.pipeline.features.weather import StationHours, end_of_day, nearest_places
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import HOURS_PER_YEAR

_WEATHER_COLUMNS = {"wet": "wet_hours", "freezing": "freezing_hours", "low_visibility": "low_visibility_hours"}
_LEAST_MONTHS = 10
_LEAST_HOURS_A_MONTH = 100
_SUN_SAMPLES = 613  # evenly spaced over a year, this many moments also cover the clock evenly
_SITES_AT_ONCE = 256


def site_climate(drop: Drop, network: Network, settings: Settings, notices: Notices) -> pl.DataFrame | None:
    """`site` and those of `wet_hours`, `freezing_hours`, `low_visibility_hours` and `glare_hours` that are known.

    All are hours a year, and null for a site out of reach. Only observations up to `as_of` count.
    """
    return _climate(network.sites, "The yearly models", drop, settings, notices)


def intersection_climate(drop: Drop, network: Network, settings: Settings, notices: Notices) -> pl.DataFrame | None:
    """As `site_climate`, by the intersections' own `site`. Glare is that along the major road."""
    if network.intersections is None:
        return None
    return _climate(network.intersections.sites, "The intersections' yearly models", drop, settings, notices)


def _climate(sites: pl.DataFrame, models: str, drop: Drop, settings: Settings, notices: Notices) -> pl.DataFrame | None:
    if sites.is_empty():
        return None
    axes = RoadAxes.of(sites)
    columns: dict[str, Floats] = {}
    if drop.weather is not None:
        end = end_of_day(drop.as_of, settings.network.timezone)
        observed = StationHours.of(drop.weather, None, end, forecasts=False)
        limit_mi = settings.outlook.station_distance_mi
        columns = {name: _yearly_hours(observed, state, axes.up, limit_mi) for state, name in _WEATHER_COLUMNS.items()}
        if all(np.isnan(hours).all() for hours in columns.values()):
            notices.info(
                "climate_unknown",
                f"{models} go without climate: no weather station within {limit_mi:g} miles of a site with "
                f"a known position has observations from {_LEAST_MONTHS} months of the year up to {drop.as_of}.",
            )
    if axes.known.any():
        columns["glare_hours"] = _glare_hours(axes)
    known = [pl.Series(name, hours, nan_to_null=True) for name, hours in columns.items() if np.isfinite(hours).any()]
    return sites.select("site").with_columns(known) if known else None


def _yearly_hours(observed: StationHours, state: str, site_places: Floats, limit_mi: float) -> Floats:
    """Months count equally, so that a gap in one season does not tilt the year."""
    month = pl.from_epoch(pl.col("hour") * 3600, "s").dt.month().alias("month")
    stations = (
        observed.hours.lazy()
        .drop_nulls(state)
        .group_by("station", month)
        .agg(share=pl.col(state).cast(pl.Float64).mean(), hours=pl.len())
        .filter(pl.col("hours") >= _LEAST_HOURS_A_MONTH)
        .group_by("station")
        .agg(share=pl.col("share").sort().mean(), months=pl.len())
        .filter(pl.col("months") >= _LEAST_MONTHS)
        .sort("station")
        .collect()
    )
    nearest = nearest_places(observed.places[stations["station"].to_numpy()], site_places, 1, limit_mi)[:, 0]
    return np.append(stations["share"].to_numpy() * HOURS_PER_YEAR, np.nan)[nearest].round(1)


def _glare_hours(axes: RoadAxes) -> Floats:
    seconds = (np.arange(_SUN_SAMPLES) * HOURS_PER_YEAR * 3600 / _SUN_SAMPLES).astype("timedelta64[s]")
    sun = sun_vectors(np.datetime64("2021-01-01T00:00:00") + seconds)
    shares = [
        axes[start : start + _SITES_AT_ONCE].at_every(sun).glare.mean(axis=1)
        for start in range(0, len(axes.up), _SITES_AT_ONCE)
    ]
    return np.where(axes.known, np.concatenate(shares) * HOURS_PER_YEAR, np.nan).round(1)
