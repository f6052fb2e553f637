"""Recognises the files of the common weather services, which need no mapping."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl
from shapely.errors import ShapelyError

from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.feeds.discover import format_of
from roadrisk.pipeline.feeds.files.raw import HEADER_SEARCH_ROWS, Request, to_utf8, unreadable
from roadrisk.pipeline.feeds.files.tables import unpacked
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_ROW, Ledger
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.weather import airports, nws, open_meteo
from roadrisk.pipeline.feeds.weather.sheet import FEED, Reading
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.fields.feeds import WEATHER
from roadrisk.schemas.settings.weather_stations import WeatherStation

_HEAD_BYTES = 65_536
_VALUES = [field.name for field in WEATHER.fields if field.kind == "number" and not field.required]


def read_known_format(
    path: Path,
    source_name: str,
    ledger: Ledger,
    stations: Mapping[str, WeatherStation] | None = None,
    request: Request | None = None,
    notices: Notices | None = None,
) -> pl.DataFrame | None:
    """One row for each station and hour, in the registry's names and units; None if the file is no known format.

    The file may be gzipped, or a zip of such files. Its rows are counted in the ledger; bounds are not checked.
    """
    request = replace(request or Request(), wanted=None)
    notices = notices or Notices()
    with unpacked(path, source_name, request) as members:
        tables = {
            name: _read(member, Reading(name, request, ledger, notices), stations or {}) for member, name in members
        }
    known = [table for table in tables.values() if table is not None]
    if known and len(known) < len(tables):
        others = some_of([name for name, table in tables.items() if table is None])
        raise DropRefusedError(
            f"{source_name} holds a weather service's files beside others: {others}.",
            "Zip them apart, or choose some with `member` under [[weather]].",
        )
    return pl.concat(known, how="diagonal") if known else None


def _read(path: Path, reading: Reading, stations: Mapping[str, WeatherStation]) -> pl.DataFrame | None:
    if format_of(path.name) in ("dataset", "parquet"):
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # Every name that we look for is ASCII, so this much decoding tells the format in any encoding.
    start = head.decode("ascii", "ignore").replace("\0", "")
    if start.lstrip().startswith(("{", "[")):
        rows = _read_json(_text(path, reading), reading)
    else:
        rows = _read_table(path, start, reading, stations)
    return None if rows is None else _one_row_an_hour(rows, reading)


def _text(path: Path, reading: Reading) -> bytes:
    return to_utf8(path.read_bytes(), reading.name, reading.request.source.encoding)


def _read_json(text: bytes, reading: Reading) -> pl.DataFrame | None:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        if b"weather.gov" in text or b"utc_offset_seconds" in text:
            raise unreadable(reading.name, "JSON", error) from None
        return None
    documents = document if isinstance(document, list) else [document]
    if not documents or not all(isinstance(each, dict) for each in documents):
        return None
    try:
        if all("utc_offset_seconds" in each for each in documents) and {"hourly", "daily"} & documents[0].keys():
            return open_meteo.read_open_meteo_json(documents, reading)
        if all(map(nws.is_forecast, documents)):
            return pl.concat([nws.read_forecast(each, reading) for each in documents], how="diagonal")
    except KeyError as error:
        raise unreadable(reading.name, "a weather service's JSON", f"{error} is missing") from None
    except (TypeError, ValueError, AttributeError, ShapelyError, pl.exceptions.ShapeError) as error:
        raise unreadable(reading.name, "a weather service's JSON", error) from None
    if "weather.gov" in str(documents[0].get("type")) and "title" in documents[0]:
        raise DropRefusedError(
            f"{reading.name} is no forecast but the National Weather Service's error message: {documents[0]['title']}.",
            "Download it again.",
        )
    return None


def _read_table(
    path: Path, start: str, reading: Reading, stations: Mapping[str, WeatherStation]
) -> pl.DataFrame | None:
    lines = [line for line in start.splitlines() if line.strip()][:HEADER_SEARCH_ROWS]
    for line in lines:
        names = {name_key(cell) for cell in re.split(r"[,;\t|]", line)}
        if names >= set(open_meteo.SERVICE["keys"]) and "time" not in names:
            return open_meteo.read_open_meteo_csv(_text(path, reading), reading)
        for service in (airports.LCD, airports.IEM):
            if airports.is_from(service, names):
                return airports.read_reports(path, start, service, stations, reading)
    return None


def _one_row_an_hour(rows: pl.DataFrame, reading: Reading) -> pl.DataFrame:
    """Of two reports for one hour the later wins, as its rain includes the earlier's."""
    if "utc" in rows.columns:
        # A report speaks for the clock hour that most overlaps the sixty minutes before it: 10:53 for 10:00 to 11:00.
        rows = rows.with_columns(time=(pl.col("utc") - pl.duration(minutes=30)).dt.truncate("1h"))
    if "is_forecast" not in rows.columns:
        rows = rows.with_columns(is_forecast=False)
    rows = rows.sort("station_id", "time", pl.col("^utc$"), SOURCE_ROW)
    given = [name for name in WEATHER.names if name in rows.columns]
    supplied = [name for name in given if name not in _VALUES or rows[name].is_not_null().any()]
    is_replaced = ~pl.struct("station_id", "time").is_last_distinct()
    return reading.ledger.take_out(FEED, rows.select(*supplied, *ROW), is_replaced, "duplicate")
