import json

import pytest

from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.feeds.weather.reading import fates, read_text, utc

PLACES = """location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
0,-25.4,-49.25,900,-10800,America/Sao_Paulo,-03
1,39.75,-105.0,1600,-21600,America/Denver,MDT

location_id,time,temperature_2m (°C)
0,2022-12-31T22:15,20

location_id,time,temperature_2m (°C),precipitation (mm),visibility (m),wind_speed_10m (km/h)
0,2022-12-31T23:00,20,25.4,1609.344,16.09344
0,2023-01-01T00:00,NaN,0,24140,0
1,2022-12-31T23:00,-10,0,100,0

location_id,time,precipitation_sum (mm)
0,2022-12-31,25.4
0,2023-01-01,0
"""
CELL = {"type": "Polygon", "coordinates": [[[-105, 39], [-104, 39], [-104, 40], [-105, 40], [-105, 39]]]}


def read_json(folder, document):
    return read_text(folder, json.dumps(document), name="weather.json")


def gridpoint(interval="2022-12-31T22:00:00+00:00/PT4H", unit="wmoUnit:mm"):
    rain = {"uom": unit, "values": [{"validTime": interval, "value": 25.4}]}
    cold = {"uom": "wmoUnit:degC", "values": [{"validTime": "2022-12-31T23:00:00+00:00/P1DT1H", "value": -5}]}
    return {"geometry": CELL, "properties": {"quantitativePrecipitation": rain, "temperature": cold}}


def hourly(*spans):
    period = {"temperature": 10, "temperatureUnit": "C", "windSpeed": "10 to 20 mph"}
    periods = [{"startTime": start, "endTime": end, **period} for start, end in spans]
    return {"geometry": CELL, "properties": {"periods": periods}}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_open_meteo_with_several_places_and_tables(tmp_path, encoding):
    hours, ledger = read_text(tmp_path, PLACES, encoding=encoding)
    assert hours.select("latitude", "time", "temperature_f", "source_row").rows() == [
        (-25.4, utc(2023, 1, 1, 1), 68, 9),
        (-25.4, utc(2023, 1, 1, 2), None, 10),
        (39.75, utc(2023, 1, 1, 4), 14, 11),
    ]
    assert hours.select("precipitation_in", "visibility_mi", "wind_speed_mph").row(0) == pytest.approx((1, 1, 10))
    assert fates(ledger) == {"read": 6, "used": 3, "filtered": 3}


def test_open_meteo_json_in_unix_time(tmp_path):
    document = {
        **{"latitude": 39.75, "longitude": -105.0, "utc_offset_seconds": -25200},
        "hourly_units": {"time": "unixtime", "rain": "inch", "precipitation_probability": "%"},
        "hourly": {"time": [1672531200, 1672534800], "rain": [0.5, None], "precipitation_probability": [80, 5]},
    }
    hours, _ = read_json(tmp_path, document)
    assert hours.select("time", "precipitation_in", "precipitation_chance_pct", "is_forecast").rows() == [
        (utc(2022, 12, 31, 23), 0.5, 80, True),
        (utc(2023, 1, 1, 0), None, 5, True),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLACES.replace("precipitation (mm)", "precipitation (m)"), "not a unit"),
        (PLACES.split("\n\n")[0] + "\n\n" + PLACES.split("\n\n")[3], "no hourly values"),
        (PLACES + "\n" + PLACES, "several Open-Meteo downloads"),
    ],
)
def test_open_meteo_refusals(tmp_path, text, cause):
    with pytest.raises(DropRefusedError, match=cause):
        read_text(tmp_path, text)


def test_an_amount_is_spread_over_its_interval_and_a_temperature_is_held(tmp_path):
    hours, ledger = read_json(tmp_path, gridpoint())
    assert hours["precipitation_in"].to_list() == pytest.approx([0.25] * 4 + [None] * 22)
    assert hours["temperature_f"].to_list() == [None] + [23] * 25
    assert hours.select("time", "latitude", "longitude").row(2) == (utc(2023, 1, 1, 0), 39.5, -104.5)
    assert fates(ledger) == {"read": 26, "used": 26}


def test_both_hours_called_one_oclock_are_kept(tmp_path):
    stamps = ("2022-11-06T01:00:00-06:00", "2022-11-06T01:00:00-07:00", "2022-11-06T02:00:00-07:00")
    hours, _ = read_json(tmp_path, hourly(stamps[:2], stamps[1:]))
    assert hours.select("time", "temperature_f", "wind_speed_mph").rows() == [
        (utc(2022, 11, 6, 7), 50, 15),
        (utc(2022, 11, 6, 8), 50, 15),
    ]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (hourly(("2022-11-06T06:00:00-07:00", "2022-11-06T18:00:00-07:00")), "not by the hour"),
        (gridpoint("2022-12-31T22:00:00+00:00/P900D"), "lasts 900 days"),
        (gridpoint("2022-12-31T22:00:00/PT1H"), "timezone"),
        (gridpoint(unit="wmoUnit:kg"), "not a unit"),
        ({**gridpoint(), "geometry": None}, "no geometry"),
        ({"type": "https://api.weather.gov/problems/UnexpectedProblem", "title": "Unexpected"}, "error message"),
    ],
)
def test_nws_refusals_name_the_file(tmp_path, document, cause):
    with pytest.raises(DropRefusedError, match=rf"weather\.json.*{cause}"):
        read_json(tmp_path, document)
