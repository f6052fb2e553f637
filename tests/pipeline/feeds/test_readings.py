"""Probe speeds, hourly counts and weather: what was never measured must not pass for a reading."""

from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load.false_readings import is_code_for_unknown
from roadrisk.pipeline.feeds.load.readings import one_speed_each
from roadrisk.pipeline.feeds.quality.checks import Checker
from roadrisk.schemas.fields.feeds import COUNTS, VEHICLES, WEATHER
from roadrisk.schemas.settings import Settings
from tests.pipeline.feeds.drops import read

UTC_CLOCK = 'network.timezone = "UTC"\n'
TMCS = "tmc,start_latitude,start_longitude,end_latitude,end_longitude,miles\nA,46,-112,46.01,-112,0.7\n"
PLACE = {"station_id": "a", "latitude": 46.0, "longitude": -112.0}


def table(step=timedelta(hours=1), stamp="time", **columns):
    rows = pl.DataFrame(columns)
    times = [f"{datetime(2019, 1, 1) + step * n:%Y-%m-%d %H:%M}" for n in range(rows.height)]
    return rows.with_columns(pl.Series(stamp, times)).write_csv()


def warnings(result):
    return {notice.code for notice in result.notices.warnings}


def speeds(header, *rows):
    lines = [f"A,2020-06-15 07:{minute}:00,{values}\n" for minute, values in rows]
    readings = f"tmc_code,measurement_tstamp,{header}\n" + "".join(lines)
    return read({"TMC_Identification.csv": TMCS, "Readings.csv": readings}, UTC_CLOCK)


def showers(hours, seed=0):
    return np.where(np.random.default_rng(seed).random(hours) < 0.06, 0.15, 0.0)


def test_an_export_by_xd_segment_in_minutes():
    readings = "xd_id,measurement_tstamp,travel_time_minutes\n77,2020-06-15 07:45:00,0.75\n"
    drop = read(
        {"XD_Identification.csv": TMCS.replace("tmc", "xd").replace("A", "77"), "I90.csv": readings}, UTC_CLOCK
    ).drop
    assert drop.speeds.select("tmc_code", "travel_time_seconds").rows() == [("77", 45)]
    assert drop.speed_segments["tmc_code"].to_list() == ["77"]


def test_zero_is_no_reading_but_the_other_column_may_hold_one():
    result = speeds("speed,travel_time_seconds", (10, "0,0"), (15, "0,"), (20, ",0"), (25, "0,42"), (30, "60,0"))
    assert set(result.drop.speeds.select("speed_mph", "travel_time_seconds").rows()) == {(None, 42), (60, None)}
    assert result.account("speeds") == {"read": 5, "used": 2, "rejected": 3}
    assert "without probes" in result.said("rows_rejected")


@pytest.mark.parametrize("everyone", ["NPMRDS (Trucks and passenger vehicles)", "All Vehicles"])
def test_all_vehicles_are_used_and_trucks_do_not_fill_their_gaps(everyone):
    rows = [(45, "Trucks,50"), (45, f"{everyone},49"), (45, "Passenger vehicles,68"), (50, "Trucks,51")]
    result = speeds("datasource,speed", *rows)
    assert result.drop.speeds["speed_mph"].to_list() == [49]
    assert (result.account("speeds"), warnings(result)) == ({"read": 4, "used": 1, "filtered": 3}, set())


def test_trucks_alone_are_used_with_a_warning():
    assert warnings(speeds("datasource,speed", (45, "NPMRDS (Trucks),50"))) == {"speeds_of_trucks"}


def test_of_readings_that_nothing_tells_apart_the_middle_one_is_used():
    result = speeds("kind,speed", (45, "1,68"), (45, "2,50"), (45, "3,60"), (45, "4,"))
    assert (result.drop.speeds["speed_mph"].to_list(), warnings(result)) == ([60], {"speeds_disagree"})


@pytest.mark.parametrize(("filled", "expected"), [(0, set()), (72, {"readings_stuck", "rows_rejected"})])
def test_nights_of_the_reference_speed_are_set_aside(filled, expected):
    speed = np.random.default_rng(1).integers(55, 70, 288)
    speed[:filled] = 71
    readings = table(timedelta(minutes=5), "measurement_tstamp", tmc_code="A", speed=speed)
    result = read({"TMC_Identification.csv": TMCS, "Readings.csv": readings}, UTC_CLOCK)
    assert result.drop.speeds.sort("time")["speed_mph"].to_list() == speed[filled:].tolist()
    assert result.account("speeds").get("rejected", 0) == filled
    assert warnings(result) == expected


def test_a_dead_counter_and_a_code_are_set_aside_and_quiet_nights_stay():
    volume = np.random.default_rng(2).integers(20, 400, 24 * 10)
    volume[np.arange(240) % 24 < 4] = 0
    volume[52:120], volume[200] = 0, 9999
    result = read({"counts.csv": table(volume=volume)}, UTC_CLOCK, date(2020, 12, 31))
    # The zeros run from the night before, hour 48, to the end of the night after, hour 123.
    assert result.account("counts") == {"read": 240, "used": 163, "rejected": 77}
    assert (result.drop.counts["volume"] == 0).sum() == 6 * 4
    assert "counts.csv row 50" in result.said("counts_not_measured")


def test_a_counter_that_repeats_one_volume_is_set_aside():
    result = read({"counts.csv": table(volume=[*range(30), *[512] * 30])}, UTC_CLOCK)
    assert sorted(result.drop.counts["volume"]) == list(range(30))
    assert result.account("counts") == {"read": 60, "used": 30, "rejected": 30}
    assert "512 from 2019-01-02 to 2019-01-03" in result.said("readings_stuck")


@pytest.mark.parametrize(("days", "is_dead"), [(240, False), (365, True)])
def test_a_lone_gauge_may_see_a_drought_but_not_a_year_of_it(days, is_dead):
    result = read({"weather.csv": table(**PLACE, precipitation_in=np.zeros(24 * days))}, UTC_CLOCK)
    assert ("precipitation_in" not in result.drop.weather) == is_dead
    assert ("gauge seems to be dead" in result.said("values_set_missing")) == is_dead


@pytest.mark.parametrize(("latitude", "missing"), [(46.2, 2400), (48.0, 0)])
def test_a_gauge_is_dead_if_it_rains_nearby_for_months(latitude, missing):
    neighbour = table(**PLACE | {"station_id": "b", "latitude": latitude}, precipitation_in=showers(2400))
    result = read(
        {"weather.csv": table(**PLACE, precipitation_in=np.zeros(2400)), "weather_b.csv": neighbour}, UTC_CLOCK
    )
    assert result.drop.weather["precipitation_in"].null_count() == missing


def test_a_thermometer_stuck_at_any_value_is_missing():
    degrees = [*np.linspace(1, 9, 20), *[0] * 80, *[7.5] * 80]
    result = read({"weather.csv": table(**PLACE, temperature_c=degrees, visibility_mi=10)}, UTC_CLOCK)
    assert result.drop.weather["temperature_f"].null_count() == 160
    assert result.drop.weather["temperature_f"].mean() == pytest.approx(41)
    assert "45.5 from 2019-01-05" in result.said("readings_stuck")
    assert "visibility" not in result.said("readings_stuck")


def test_nines_in_a_metric_column_are_no_cloudburst():
    rain = showers(200) * 25.4
    rain[[5, 50]] = 99.9
    result = read({"weather.csv": table(**PLACE, precipitation_mm=rain)}, UTC_CLOCK)
    assert [row[:2] for row in result.listed("weather")] == [(7, "set_missing"), (52, "set_missing")]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("feed", "name", "mean", "spread", "code"),
    [(WEATHER, "temperature_f", 92, 9, 99), (COUNTS, "volume", 1000, 300, 999), (VEHICLES, "driver_age", 45, 18, 99)],
)
def test_a_real_value_of_nines_stays_until_it_piles_up(feed, name, mean, spread, code, seed):
    field = next(field for field in feed.fields if field.name == name)
    values = np.random.default_rng(seed).normal(mean, spread, 5000).round()
    assert not is_code_for_unknown(pl.Series(values), field).any()
    values[:1500] = code
    assert is_code_for_unknown(pl.Series(values), field).to_list() == list(values == code)


def test_unmapped_weather_columns_are_named_until_the_configuration_settles_them():
    files = {"weather.csv": table(**PLACE, rain=[0.0, 1.0], snow_1h=[2, 0], AirTemp=[3, 4], DewTemp=[1, 2], WindDir=90)}
    config = UTC_CLOCK + 'weather.columns.precipitation_in = "rain"\n'
    said = read(files, config).said("column_unused")
    assert [name in said for name in ("`AirTemp`", "`snow_1h`", "DewTemp", "WindDir")] == [True, True, False, False]
    settled = 'weather.derived.precipitation_in = "rain + snow_1h / 10"\nweather.columns.temperature_f = ""'
    assert read(files, UTC_CLOCK + settled).said("column_unused") == ""


def test_speeds_that_the_vendor_filled_in_are_set_aside():
    readings = speeds("speed", (10, "61"), (15, "62"), (20, "63"), (25, "64")).drop.speeds
    intake = Intake(Path(), [], Settings(), Notices(), Checker(date.max, None))
    scored = readings.with_columns(confidence_score=pl.Series([30.0, 20, 10, None]))
    assert one_speed_each(scored, intake)["speed_mph"].to_list() == [61, 64]


def test_two_lanes_may_count_the_same():
    rows = [(8, 10), (8, 12), (9, 11), (9, 11), (10, 5), (10, 6), (10, 6), (11, 7)]
    result = read({"counts.csv": "time,volume\n" + "".join(f"2020-05-01T{hour:02}:00Z,{n}\n" for hour, n in rows)})
    assert result.drop.counts["volume"].to_list() == [22, 22, 11]
    assert result.account("counts") == {"read": 8, "used": 6, "duplicate": 1, "rejected": 1}


def test_air_may_pass_through_zero_but_not_leap_there():
    degrees = [2, 1, 0, 0, -1, 5, 12, 20, 0, 0, 21, 20]
    result = read({"weather.csv": table(**PLACE, temperature_c=degrees, wind_speed_mph=4)}, UTC_CLOCK)
    assert [row[:3] for row in result.listed("weather")] == [(row, "set_missing", "temperature_f") for row in (10, 11)]
