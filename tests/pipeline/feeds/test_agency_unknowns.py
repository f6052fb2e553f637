"""Exports, as agencies write them, in which something unknown looks like a value."""

from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load.false_readings import without_codes_for_unknown
from roadrisk.pipeline.feeds.quality.checks import Checker
from roadrisk.schemas.settings import Settings
from tests.pipeline.feeds.drops import read

DENVER = 'network.timezone = "America/Denver"\n'
JULY = datetime(2020, 7, 6)


def test_quarter_hours_that_a_counter_missed_are_not_empty_roads():
    quarters = pl.DataFrame(
        {
            "LOCAL_ID": "ATR-12",
            "Interval Start": [f"{JULY + timedelta(minutes=15 * n):%m/%d/%Y %I:%M %p}" for n in range(96 * 8)],
            "Total": np.random.default_rng(0).integers(90, 110, 96 * 8),
        }
    )
    # The modem drops the last three quarters of each day's hour from 17:00.
    sent = quarters.filter(~(pl.int_range(pl.len()) % 96).is_between(69, 71))
    config = DENVER + 'counts.columns = { station_id = "LOCAL_ID", time = "Interval Start", volume = "Total" }'
    result = read({"counts.csv": sent.write_csv()}, config)
    assert result.drop.counts["volume"].min() >= 360
    assert result.account("counts")["rejected"] == 8
    assert result.said("counts_not_measured")


def test_a_road_weather_station_that_logs_zeros_while_its_power_is_off():
    random = np.random.default_rng(1)
    hours = pl.DataFrame(
        {
            "AirTemp": (70 + 12 * np.sin(np.arange(240) * np.pi / 12)).round(1),
            "Precip1Hr": np.where(random.random(240) < 0.05, 0.1, 0),
            "VisDist": random.uniform(5, 10, 240).round(1),
            "WindAvg": random.uniform(0, 15, 240).round(),
        }
    ).select(pl.when(pl.int_range(pl.len()).is_between(100, 108)).then(0.0).otherwise(pl.all()).name.keep())
    stamps = pl.Series([f"{JULY + timedelta(hours=n):%Y-%m-%d %H:%M}" for n in range(240)])
    hours = hours.with_columns(Site=pl.lit("Bozeman Pass"), Lat=45.67, Lon=-110.8, ObsTime=stamps)
    config = """
        [weather.columns]
        station_id = "Site"
        latitude = "Lat"
        longitude = "Lon"
        time = "ObsTime"
        temperature_f = "AirTemp"
        precipitation_in = "Precip1Hr"
        visibility_mi = "VisDist"
        wind_speed_mph = "WindAvg"
    """
    result = read({"weather.csv": hours.write_csv()}, DENVER + config)
    weather = result.drop.weather
    assert (weather["temperature_f"].min(), weather["precipitation_in"].count()) == (58, 231)
    assert result.notices.warnings


def test_drivers_who_left_the_scene_are_not_99_years_old_in_cars_from_1900():
    random = np.random.default_rng(2)
    left = np.arange(600) % 12 == 0
    units = pl.DataFrame(
        {
            "CRASH_YR": 2020,
            "DRVR_AGE": np.where(left, 99, random.integers(16, 86, 600)),
            "VEH_YR": np.where(left, 1900, random.integers(1998, 2021, 600)),
            "INJ": random.choice(["O", "C", "B"], 600, p=[0.8, 0.12, 0.08]),
        }
    )
    config = (
        '[vehicles.columns]\nyear = "CRASH_YR"\ndriver_age = "DRVR_AGE"\nmodel_year = "VEH_YR"\ndriver_severity = "INJ"'
    )
    result = read({"vehicles.csv": units.write_csv()}, config)
    intake = Intake(Path(), [], Settings(), result.notices, Checker(date.max, None), result.drop.ledger)
    vehicles = without_codes_for_unknown(result.drop.vehicles, "vehicles", intake)
    assert vehicles.select("driver_age", "model_year").null_count().row(0) == (50, 50)
    assert len(result.listed("vehicles")) == 100
