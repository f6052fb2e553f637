import gzip
import zipfile
from datetime import timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadrisk.pipeline.feeds.weather import metar
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from tests.pipeline.feeds.weather.reading import CENTRAL_PARK, fates, read, read_text, utc

LCD = "STATION,DATE,REPORT_TYPE,HourlyAltimeterSetting,"
LCD += "HourlyDryBulbTemperature,HourlyPrecipitation,HourlyVisibility,REM\n"
DENVER = LCD + (
    "72565003017,2022-03-13T01:53:00,FM-15,30.01,31s,0.02,0.50V,METAR KDEN 130853Z\n"
    "72565003017,2022-03-13T02:20:00,FM-16,30.01,31,0.01,1,SPECI KDEN 130920Z\n"
    "72565003017,2022-03-13T02:53:00,FM-15,30.01,30,0.04s,2,METAR KDEN 130953Z\n"
    "72565003017,2022-07-01T12:53:00,FM-15,30.01,90,T,10,\n"
    "72565003017,2022-12-31T23:53:00,FM-15,30.01,-4,,*,METAR KDEN 010653Z\n"
    "72565003017,2022-12-31T23:59:00,SOD  ,,,0.50,,\n"
)


def test_lcd_is_in_standard_time_all_year(tmp_path):
    hours, ledger = read_text(tmp_path, DENVER)
    assert hours.select("time", "precipitation_in", "temperature_f", "visibility_mi", "source_row").rows() == [
        (utc(2022, 3, 13, 8), 0.02, 31, 0.5, 2),
        (utc(2022, 3, 13, 9), 0.04, 30, 2, 4),
        (utc(2022, 7, 1, 19), 0, 90, 10, 5),
        (utc(2023, 1, 1, 6), None, -4, None, 6),
    ]
    assert fates(ledger) == {"read": 6, "used": 4, "filtered": 2}


@pytest.mark.parametrize(("station", "pressure"), [("USW00003017", ""), ("7.2565E+10", "1016.3"), ("X", "1 016.3")])
def test_lcd_version_2_is_metric(tmp_path, station, pressure):
    hours, _ = read_text(
        tmp_path, LCD + f"{station},2022-01-01T00:53:00,FM-15,{pressure},-5,12.7,16.093,KDEN 010753Z\n"
    )
    assert hours.select("temperature_f", "precipitation_in", "visibility_mi").row(0) == pytest.approx(
        (23, 0.5, 10), 1e-4
    )


def test_lcd_whose_units_cannot_be_told_is_refused(tmp_path):
    with pytest.raises(DropRefusedError, match="units cannot be told"):
        read_text(tmp_path, LCD + "Denver,2022-01-01T00:53:00,FM-15,,5,0,10,KDEN 010753Z\n")


def test_lcd_without_remarks_needs_a_zone_and_takes_its_standard_time(tmp_path):
    text = "STATION,DATE,LATITUDE,LONGITUDE,REPORT_TYPE,HourlyPrecipitation\n"
    text += "72565003017,2022-07-01T12:53:00,39.8,-104.7,FM-15,0.1\n"
    with pytest.raises(ConfigurationError, match="`timezone` under"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, timezone="America/Denver")[0]["time"].to_list() == [utc(2022, 7, 1, 19)]


def test_bad_rows_and_values_are_listed_by_line(tmp_path):
    text = DENVER.replace("2022-07-01", "2022-07-32").replace("0.04s", "wet") + DENVER.splitlines()[1] + "\n" + LCD
    hours, ledger = read_text(tmp_path, text)
    assert fates(ledger) == {"read": 8, "used": hours.height, "filtered": 3, "duplicate": 1, "rejected": 1}
    assert ledger.listed().select("source_row", "outcome", "field", "raw_value").rows() == [
        (4, "set_missing", "precipitation_in", "wet"),
        (5, "rejected", "time", "2022-07-32T12:53:00"),
    ]


def iem(instants, zone="UTC", with_metar=True):
    """One report at each instant, with its number as the temperature."""
    lines = [
        f"NYC,{instant.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M},{n},0.01" + f",KNYC {instant:%d%H%M}Z" * with_metar
        for n, instant in enumerate(instants)
    ]
    return "\n".join(["station,valid,tmpf,p01i" + ",metar" * with_metar, *lines, ""])


@pytest.mark.parametrize("first", [utc(2022, 3, 13, 4), utc(2022, 11, 6, 3), utc(2023, 1, 1, 2)])
@pytest.mark.parametrize("told_by", ["metar", "comment", "setting"])
def test_local_times_land_in_their_hour_when_clocks_or_years_change(tmp_path, first, told_by):
    starts = [first + timedelta(hours=n) for n in range(6)]
    text = iem([start + timedelta(minutes=51) for start in starts], "America/New_York", told_by == "metar")
    comment = "#DEBUG: Format Typ    -> comma\n#DEBUG: Time Zone     -> America/New_York\n" * (told_by == "comment")
    zone = "America/New_York" if told_by == "setting" else None
    hours, _ = read_text(tmp_path, comment + text, CENTRAL_PARK, timezone=zone)
    assert hours.select("time", "temperature_f").rows() == [(start, n) for n, start in enumerate(starts)]


@pytest.mark.parametrize(("zone", "start"), [("UTC", utc(2022, 12, 31, 23)), ("America/New_York", utc(2023, 1, 1, 4))])
def test_half_past_eleven_on_new_years_eve(tmp_path, zone, start):
    hours, _ = read_text(tmp_path, "station,valid,p01i\nNYC,2022-12-31 23:30,0.1\n", CENTRAL_PARK, timezone=zone)
    assert hours["time"].to_list() == [start]


def test_iem_without_any_sign_of_its_zone_stops(tmp_path):
    with pytest.raises(ConfigurationError, match="which time zone"):
        read_text(tmp_path, iem([utc(2022, 1, 1, 0, 51)], with_metar=False), CENTRAL_PARK)


@pytest.mark.parametrize(
    ("minutes", "routine"), [((15, 35, 55), 55), ((*range(0, 60, 5), 56), 56), ((0, 30), 0), ((20, 50), 50)]
)
def test_running_totals_are_counted_once_an_hour(tmp_path, minutes, routine):
    instants = sorted(utc(2022, 5, 1, hour, minute) for hour in range(8) for minute in minutes)
    hours, _ = read_text(tmp_path, iem(instants), CENTRAL_PARK)
    assert [instants[int(n)].minute for n in hours["temperature_f"]] == [routine] * 8
    # A report on the hour closes the hour before.
    assert hours["time"][0] == (utc(2022, 5, 1, 0) if routine else utc(2022, 4, 30, 23))


def test_a_station_may_change_its_routine_minute(tmp_path):
    instants = [utc(2022, 5, day, hour, 51 if day < 4 else 56) for day in (1, 2, 3, 4) for hour in range(24)]
    assert read_text(tmp_path, iem(instants), CENTRAL_PARK)[0].height == 96


def test_a_gauge_that_is_off_is_not_dry_weather(tmp_path):
    text = "station,valid,p01m,sknt,metar\nDEN,2022-05-01 00:53,0.00,10,KDEN 010053Z RMK AO2 PNO\n"
    hours, _ = read_text(tmp_path, text + "DEN,2022-05-01 01:53,2.54,M,KDEN 010153Z RMK AO2\n")
    assert hours["precipitation_in"].to_list() == [None, pytest.approx(0.1)]
    assert hours["wind_speed_mph"].to_list() == [pytest.approx(11.508, abs=0.001), None]


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        ("KDEN 010053Z VRB05G15KT 1 1/2SM -SN M05/M07 RMK AO2 P0012 T10501072", (0.12, 1.5, 23, 5.754)),
        ("KDEN 010053Z 00000KT M1/4SM R35L/1000FT FG 10/10 RMK AO2", (0, 0.25, 50, 0)),
        ("KDEN 010053Z 00000KT 5SM RA 10/ RMK AO2", (None, 5, 50, 0)),
        ("SBCT 010000Z 09005MPS 060V120 0800 DZ M01/M02 Q1020", (None, 0.497, 30.2, 11.185)),
        ("nonsense", (None, None, None, None)),
    ],
)
def test_metar_groups(report, expected):
    assert pl.select(**metar.decode(pl.lit(report))).row(0) == pytest.approx(expected, abs=0.001)


@given(st.integers(0, 2_000_000), st.integers(-48, 56))
def test_a_metar_shows_any_offset_on_any_day(minutes, quarters):
    instant = utc(2020, 1, 1) + timedelta(minutes=minutes)
    clock = (instant + timedelta(minutes=15 * quarters)).replace(tzinfo=None)
    offset = metar.utc_offset_minutes(pl.lit(f"KDEN {instant:%d%H%M}Z"), pl.lit(clock))
    assert pl.select(offset).item() == 15 * quarters


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_file_saved_by_a_european_spreadsheet_reads_the_same(tmp_path, encoding):
    saved = DENVER.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    assert read_text(tmp_path, saved, encoding=encoding)[0].equals(read_text(tmp_path, DENVER)[0])


@pytest.mark.parametrize("header", [LCD, "#DEBUG: Time Zone     -> UTC\nstation,valid,metar\n"])
def test_a_download_without_rows_is_empty(tmp_path, header):
    assert read_text(tmp_path, header)[0].is_empty()


def test_packed_files(tmp_path):
    (tmp_path / "w.csv.gz").write_bytes(gzip.compress(DENVER.encode()))
    assert read(tmp_path / "w.csv.gz")[0].height == 4
    with zipfile.ZipFile(tmp_path / "w.zip", "w") as archive:
        archive.writestr("lcd.csv", DENVER)
        archive.writestr("other.csv", "a,b\n1,2\n")
    with pytest.raises(DropRefusedError, match=r"other\.csv"):
        read(tmp_path / "w.zip")
    assert read(tmp_path / "w.zip", member="lcd*")[0].height == 4


@pytest.mark.parametrize(
    "text", ["", "station_id,latitude,longitude,time\nA,1,2,2020-01-01\n", '{"type": "FeatureCollection"}', "[1", "[]"]
)
def test_other_files_are_left_alone(tmp_path, text):
    hours, ledger = read_text(tmp_path, text)
    assert hours is None
    assert ledger.accounts() == {}
