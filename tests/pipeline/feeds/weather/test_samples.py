"""The services' own files. Expected values are read from the files by eye, or stated in their README."""

import polars as pl
import pytest

from roadrisk.pipeline.feeds.weather import metar
from roadrisk.schemas.errors import ConfigurationError
from tests.pipeline.feeds.weather.reading import CENTRAL_PARK, fates, read, utc

VALUES = ("temperature_f", "visibility_mi", "wind_speed_mph")


@pytest.fixture
def formats(shared):
    return shared / "data" / "formats"


def test_lcd_version_1(formats):
    hours, ledger = read(formats / "noaa-lcd/3876540.csv")
    assert hours["precipitation_in"].sum() == pytest.approx(17.46)
    assert fates(ledger) == {"read": 1998, "used": 1265, "filtered": 733}
    # 00:52 Eastern Standard Time at Atlanta's airport, which the file names only in its METAR.
    assert hours.select("time", "source_row", *VALUES).row(0) == (utc(2020, 1, 1, 5), 2, 40, 10, 9)
    assert hours.select("latitude", "longitude").row(0) == pytest.approx((33.63, -84.44), abs=0.02)


def test_lcd_version_2_agrees_with_its_own_metars(formats):
    path = formats / "noaa-lcd/LCD_USW00014939_2020.csv"
    hours, _ = read(path)
    # The METAR reads 010654Z 01005KT 8SM T1033.
    assert hours["time"][0] == utc(2023, 1, 1, 6)
    assert hours.select(VALUES).row(0) == pytest.approx((26.06, 8, 5.75), abs=0.1)
    # The file's summary of January is 33.5 mm; each hour is rounded to a tenth.
    january = hours.filter(pl.col("time") < utc(2023, 2, 1, 6))
    assert january["precipitation_in"].sum() == pytest.approx(33.5 / 25.4, abs=0.05)


def test_iem_routine_reports(formats):
    hours, ledger = read(formats / "iem-asos/NYC_weather_2018.csv", CENTRAL_PARK)
    assert hours["precipitation_in"].sum() == pytest.approx(23.83)
    assert fates(ledger) == {"read": 3908, "used": 2923, "filtered": 985}
    assert hours.select("time", *VALUES).row(0) == (utc(2018, 6, 1, 0), 65, 2, 0)


def test_a_station_that_is_no_airport_needs_its_position(formats):
    with pytest.raises(ConfigurationError, match=r'\[weather_stations."NYC"\]'):
        read(formats / "iem-asos/NYC_weather_2018.csv")


def test_our_metar_decoding_agrees_with_the_mesonets(formats):
    rows = pl.read_csv(formats / "iem-asos/NYC_weather_2018.csv", null_values=["M", "T"], infer_schema_length=None)
    rows = rows.filter(pl.col("valid").str.ends_with(":51")).with_columns(**metar.decode(pl.col("metar")))
    for ours, theirs, within in (
        ("precipitation_in", pl.col("p01i"), 1e-9),
        ("visibility_mi", pl.col("vsby"), 0.01),
        ("temperature_f", pl.col("tmpf"), 0.51),
        ("wind_speed_mph", pl.col("sknt") * 1.15078, 0.001),
    ):
        gaps = rows.select((pl.col(ours) - theirs).abs()).to_series().drop_nulls()
        assert len(gaps) > 2400
        assert gaps.max() <= within, ours


def test_iem_with_nothing_but_metars(formats):
    hours, _ = read(formats / "iem-asos/measures-routine.txt")
    assert hours["time"].to_list() == [utc(2024, 3, 1, hour) for hour in range(24)]
    # The last report gives 0.11 in for the six hours, and reads 14011KT 3SM P0005 T0039.
    assert hours["precipitation_in"].sum() == pytest.approx(0.11)
    assert hours.select("precipitation_in", *VALUES).row(-1) == pytest.approx((0.05, 39.02, 3, 12.66), abs=0.01)


def test_open_meteo_keeps_one_offset_through_the_change_of_clocks(formats):
    hours, _ = read(formats / "open-meteo/open-meteo-40.74N74.04W51m.csv")
    # Midnight at UTC-4 is 04:00, and closes the hour from 03:00.
    assert hours.select("time", "temperature_f", "source_row", "is_forecast").row(0) == (
        utc(2024, 1, 1, 3),
        34.9,
        5,
        False,
    )
    assert hours.height == 275 * 24
    assert hours["time"].diff().dt.total_hours().drop_nulls().unique().to_list() == [1]


def test_nws_gridpoint(formats):
    hours, _ = read(formats / "nws-forecast/gridpoint.json")
    assert hours["time"][0] == utc(2022, 2, 3, 21)
    assert hours.select(VALUES).row(0) == pytest.approx((73, 10, 12.66), abs=0.01)
    assert hours["precipitation_in"].sum() == pytest.approx(20.066 / 25.4)
    assert hours["is_forecast"].all()


def test_nws_hourly_has_a_chance_of_rain_and_no_amount(formats):
    hours, _ = read(formats / "nws-forecast/hourly.json")
    first = hours.select("time", "temperature_f", "wind_speed_mph", "precipitation_chance_pct").row(0)
    assert first == (utc(2024, 2, 23, 19), 67, 10, 0)
    assert hours.height == 156
    assert "precipitation_in" not in hours.columns
