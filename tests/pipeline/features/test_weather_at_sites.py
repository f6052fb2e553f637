from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.climate import site_climate
from roadrisk.pipeline.features.sun_glare import earth_vectors
from roadrisk.pipeline.features.weather import StationHours
from roadrisk.schemas.settings import Settings

START = datetime(2024, 1, 1, tzinfo=UTC)
FIRST_HOUR = int(START.timestamp()) // 3600


def station(name, miles_north, is_forecast=False, **readings):
    table = pl.DataFrame({name: pl.Series(values, dtype=pl.Float64) for name, values in readings.items()})
    return table.with_columns(
        station_id=pl.lit(name),
        latitude=40 + miles_north / 69.1,
        longitude=-100.0,
        time=pl.lit(START) + pl.duration(hours=pl.int_range(pl.len())),
        is_forecast=is_forecast,
    )


def seen(state, *stations, hours=4):
    weather = StationHours.of(pl.concat(stations, how="diagonal"), None, START + timedelta(days=1), forecasts=True)
    grid = weather.grid(earth_vectors([40.0], [-100.0]), FIRST_HOUR, hours, 30)
    return grid.at(state, np.zeros(hours, int), FIRST_HOUR + np.arange(hours))


def test_the_nearest_station_with_a_value_serves_and_missing_is_not_dry():
    near = station("near", 5, precipitation_in=[0, None, None, 0.1])
    far = station("far", 29, precipitation_in=[0.1, 0.1, None, 0])
    beyond = station("beyond", 31, precipitation_in=[0, 0, 0, 0])
    np.testing.assert_array_equal(seen("wet", beyond, far, near), [0, 1, np.nan, 1])


def test_each_reading_finds_its_own_station():
    gauge, airport = (
        station("gauge", 1, precipitation_in=[0] * 4),
        station("airport", 9, visibility_mi=[10, 0.5, 1, None]),
    )
    np.testing.assert_array_equal(seen("low_visibility", gauge, airport), [0, 1, 0, np.nan])


def test_observations_win_over_nearer_forecasts_and_a_chance_stays_a_chance():
    forecast = station(
        "grid", 0, True, precipitation_chance_pct=[90, 90, 25, None], precipitation_in=[None, 1, None, 1]
    )
    observed = station("airport", 20, precipitation_in=[0, 0.001])
    np.testing.assert_array_equal(seen("wet", forecast, observed), [0, 0, 0.25, 1])


def test_rain_in_the_hour_before_does_not_jump_a_gap():
    gauge = station("gauge", 1, precipitation_in=[0.1, 0.1, 0, 0])[[0, 1, 3]]
    np.testing.assert_array_equal(seen("after_rain", gauge), [np.nan, 1, np.nan, np.nan])


def climate(weather, as_of, **sites):
    table = pl.DataFrame(sites).with_row_index("site")
    return site_climate(
        SimpleNamespace(weather=weather, as_of=as_of), SimpleNamespace(sites=table), Settings(), Notices()
    )


def test_climate_counts_only_hours_up_to_as_of_and_only_in_reach():
    year = np.arange(8784)
    weather = station("a", 0, precipitation_in=np.r_[0.1 * (year % 8 == 0), np.ones(5000)])
    found = climate(weather, date(2024, 12, 31), latitude=[40.0, 45.0], longitude=[-100.0, -100.0])
    assert found.columns == ["site", "wet_hours"]
    assert found["wet_hours"].to_list() == [pytest.approx(8766 / 8, abs=0.1), None]


def test_half_a_year_of_weather_is_no_climate():
    weather = station("a", 0, temperature_f=[20.0] * 4400)
    assert climate(weather, date(2024, 12, 31), latitude=[40.0], longitude=[-100.0]) is None


def test_an_east_west_road_on_the_equator_has_glare_for_about_three_hours_a_day():
    found = climate(None, date(2024, 12, 31), latitude=[0.0, 0.0], longitude=[0.0, 0.0], bearing_deg=[90.0, 0.0])
    # The sun climbs 25 degrees in 100 minutes at each end of the day, a little less in view near the solstices.
    assert found["glare_hours"].to_list() == [pytest.approx(365 * 200 / 60, rel=0.1), 0]
