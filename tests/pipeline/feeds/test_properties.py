import gzip
import io
from contextlib import suppress
from datetime import date

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from roadrisk.pipeline.feeds.files.raw import Request
from roadrisk.pipeline.feeds.files.tables import read_tables
from roadrisk.pipeline.feeds.ledger import Ledger
from roadrisk.pipeline.feeds.values.dates import join_date_parts, read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.numbers import readings
from roadrisk.pipeline.feeds.weather.formats import read_known_format
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from tests.pipeline.feeds.drops import CRASHES, content, read
from tests.pipeline.feeds.test_files import zipped

CRASH_ROWS = st.lists(
    st.tuples(
        st.dates(date(2019, 1, 1), date(2020, 12, 31)),
        st.sampled_from(["090", "90", "5"]),
        st.sampled_from(["0.28", "1.234", "004+0.975", ""]),
        st.sampled_from([*"KABCO", "", "9"]),
    ),
    min_size=1,
    max_size=40,
)
ROAD_ROWS = [f"{route},{mile},{mile + 1},{mile * 700}\n" for route in ("090", "005") for mile in range(4)]
SCRAPS = st.lists(
    st.sampled_from([*"0123456789.,:-+/ TZeE'°é٣²", "2017", "03", "99", "Mar", "PM", "9" * 20, "1e", "+00"]), max_size=9
).map("".join)


def split(feed, header, rows, random):
    rows = random.sample(rows, len(rows))
    count = random.randint(1, min(3, len(rows)))
    return {f"{feed}.csv": None} | {f"{feed}_{part}.csv": header + "".join(rows[part::count]) for part in range(count)}


@pytest.mark.slow
@settings(max_examples=6)
@given(CRASH_ROWS, st.randoms())
def test_row_order_and_the_split_into_files_change_nothing(rows, random):
    headers = {
        "crashes": "crash_id,date,route_id,measure,severity\n",
        "roads": "route_id,from_measure,to_measure,aadt\n",
    }
    lines = {"crashes": [",".join(map(str, (id_, *row))) + "\n" for id_, row in enumerate(rows)], "roads": ROAD_ROWS}
    whole = read({f"{feed}.csv": headers[feed] + "".join(lines[feed]) for feed in headers})
    parts = read(
        {name: text for feed in headers for name, text in split(feed, headers[feed], lines[feed], random).items()}
    )
    assert content(parts.drop.crashes) == content(whole.drop.crashes)
    assert [content(layer.table) for layer in parts.drop.roads] == [content(whole.drop.roads[0].table)]
    assert (parts.drop.history, parts.drop.ledger.accounts()) == (whole.drop.history, whole.drop.ledger.accounts())
    assert whole.drop.ledger.accounts()["crashes"].used == whole.drop.crashes.height


@given(st.lists(SCRAPS, min_size=1, max_size=60))
def test_any_cell_gives_a_value_or_nothing(cells):
    text = pl.Series("cell", cells)
    files = pl.Series("source_file", ["a"] * len(cells))
    for unit in ("", "degrees"):
        assert readings(text, unit)["point"].drop_nulls().is_finite().all()
    assert read_clocks(text).drop_nulls().is_between(0, 86_400).all()
    for days in (split_stamps(text)["day"], join_date_parts(text, text, text)):
        assert read_dates(days, files, None).height == len(cells)


def _samples():
    table = pl.read_csv(CRASHES.encode(), infer_schema=False)
    parquet, workbook = io.BytesIO(), io.BytesIO()
    table.write_parquet(parquet)
    table.write_excel(workbook)
    feature = '{"type":"Feature","geometry":{"type":"Point","coordinates":[-112,46]},"properties":{"date":"2020"}}'
    return {
        "a.csv": table.write_csv(quote_style="always").encode(),
        "a.txt": CRASHES.encode("utf-16"),
        "a.csv.gz": gzip.compress(CRASHES.encode(), mtime=0),
        "a.zip": zipped(**{"a.csv": CRASHES}),
        "a.parquet": parquet.getvalue(),
        "a.xlsx": workbook.getvalue(),
        "a.geojson": f'{{"type":"FeatureCollection","features":[{feature}]}}'.encode(),
    }


SAMPLES = _samples()
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b",", b";"])),
    min_size=1,
    max_size=4,
)


def damaged(data, edits):
    for share, removed, added in edits:
        at = int(share * len(data))
        data = data[:at] + added + data[at + (removed or len(added)) :]
    return data


@pytest.mark.parametrize("name", SAMPLES)
@given(edits=DAMAGE)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path_factory, name, edits):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(damaged(SAMPLES[name], edits))
    try:
        assert all(table.cells.height == len(table.rows) for table in read_tables(path, name, Request()))
    except DropRefusedError as refusal:
        assert name in refusal.cause


@pytest.mark.slow
@settings(max_examples=40)
@given(edits=DAMAGE)
def test_a_damaged_drop_is_refused_or_fully_accounted_for(edits):
    with suppress(DropRefusedError):
        drop = read({"crashes.csv": damaged(CRASHES.encode(), edits)}, "limits.max_rejected_share = 1").drop
        assert drop.ledger.accounts()["crashes"].used == drop.crashes.height


WEATHER_SAMPLES = {
    "lcd.csv": "STATION,DATE,REPORT_TYPE,LATITUDE,LONGITUDE,HourlyPrecipitation,HourlyAltimeterSetting,REM\n"
    "72219013874,2020-01-01T00:52:00,FM-15,33.6,-84.4,T,30.01,METAR KATL 010552Z 28008KT 10SM\n",
    "iem.csv": "station,valid,lat,lon,tmpf,p01i,metar\nHLN,2020-01-01 00:53,46.6,-112,M,0.01,KHLN 010053Z 3SM P0001\n",
    "meteo.csv": "latitude,longitude,utc_offset_seconds\n46.5,-112.1,-25200\n\ntime,precipitation (mm)\n"
    "2024-01-13T00:00,0.5\n2024-01-13T01:00,0\n",
    "meteo.json": '{"latitude":46.5,"longitude":-112,"utc_offset_seconds":0,"hourly_units":{"rain":"mm"},'
    '"hourly":{"time":["2024-01-13T00:00","2024-01-13T01:00"],"rain":[0.5,0]}}',
    "nws.json": '{"geometry":{"type":"Point","coordinates":[-112,46]},"properties":{"@id":"api.weather.gov",'
    '"updateTime":"2022-02-04T00:00:00+00:00","quantitativePrecipitation":{"uom":"wmoUnit:mm",'
    '"values":[{"validTime":"2022-02-04T00:00:00+00:00/PT6H","value":3}]}}}',
}


@pytest.mark.parametrize("name", WEATHER_SAMPLES)
def test_a_damaged_weather_file_is_read_or_refused_by_name(tmp_path, name):
    path, whole = tmp_path / name, WEATHER_SAMPLES[name].encode()
    path.write_bytes(whole)
    assert read_known_format(path, name, Ledger())["precipitation_in"].count()

    @given(DAMAGE)
    @example([(0.109375, 0, b"\xb9")])
    def check(edits):
        path.write_bytes(damaged(whole, edits))
        ledger = Ledger()
        try:
            hours = read_known_format(path, name, ledger)
        except (DropRefusedError, ConfigurationError) as refusal:
            assert name in refusal.cause
        else:
            assert hours is None or ledger.accounts()["weather"].used == hours.height

    check()
