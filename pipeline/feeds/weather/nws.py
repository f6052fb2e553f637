"""The US National Weather Service's gridpoint and hourly forecasts, in JSON."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import polars as pl
import shapely
from pydantic import AwareDatetime, TypeAdapter

from roadrisk.pipeline.feeds.files.raw import row_numbers
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.weather.sheet import FEED, Reading, stated_unit, to_our_unit
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.lexicon import lexicon

_HOUR = timedelta(hours=1)
_LONGEST_INTERVAL = timedelta(days=31)
_LAYERS = lexicon("weather")["nws"]["values"]
_INSTANT = TypeAdapter(AwareDatetime)
_DURATION = TypeAdapter(timedelta)

# An hour's start, our column, the value, and the file's name for its unit.
Value = tuple[datetime, str, float | None, str | None]


def is_forecast(document: dict[str, Any]) -> bool:
    body = _body(document)
    layers = [body.get(name) for name in _LAYERS.values()]
    return isinstance(body.get("periods"), list) or any(isinstance(x, dict) and "values" in x for x in layers)


def read_forecast(document: dict[str, Any], reading: Reading) -> pl.DataFrame:
    """One row for each hour, numbered from 1. A chance of rain is never turned into an amount."""
    body = _body(document)
    kind, values = ("hourly", _periods(body, reading)) if "periods" in body else ("gridpoint", _layers(body))
    hours: dict[datetime, dict[str, float]] = defaultdict(dict)
    units: dict[str, str] = {}
    for hour, field, value, unit in values:
        if value is not None:
            hours[hour][field] = float(value)
            if units.setdefault(field, str(unit)) != str(unit):
                raise ValueError(f"{field} comes in both {units[field]} and {unit}")
    reading.ledger.count_read(FEED, len(hours))
    centre = _centre(document)
    schema = pl.Schema([("time", pl.Datetime("us", "UTC")), *((field, pl.Float64()) for field in units)])
    return pl.DataFrame([{"time": hour, **hours[hour]} for hour in sorted(hours)], schema).with_columns(
        *(to_our_unit(pl.col(field), field, stated_unit(unit, field, reading.name)) for field, unit in units.items()),
        pl.lit(reading.name).alias(SOURCE_FILE),
        row_numbers(len(hours)).alias(SOURCE_ROW),
        # The two kinds stay apart, so that each gives what the other lacks.
        station_id=pl.lit(f"nws {kind} {centre.y:.3f} {centre.x:.3f}"),
        latitude=round(centre.y, 5),
        longitude=round(centre.x, 5),
        is_forecast=True,
    )


def _body(document: dict[str, Any]) -> dict[str, Any]:
    """GeoJSON keeps under `properties` what JSON-LD has at the top."""
    properties = document.get("properties")
    return properties if isinstance(properties, dict) else document


def _centre(document: dict[str, Any]) -> shapely.Point:
    cell = document["geometry"]
    if not cell:
        raise ValueError("it has no geometry")
    shape = shapely.from_wkt(cell) if isinstance(cell, str) else shapely.geometry.shape(cell)
    if not all(abs(degrees) <= 180 for degrees in shape.bounds):
        raise ValueError("its geometry is not in longitude and latitude")
    return shape.centroid


def _layers(body: dict[str, Any]) -> Iterator[Value]:
    for field, name in _LAYERS.items():
        layer = body.get(name) or {}
        for entry in layer.get("values", []):
            start, _, length = entry["validTime"].partition("/")
            hours = _hours(start, length)
            value = entry["value"]
            # An amount is for its whole interval; every other value holds in each of its hours.
            if field == "precipitation_in" and value is not None:
                value = float(value) / len(hours)
            yield from ((hour, field, value, layer.get("uom")) for hour in hours)


def _periods(body: dict[str, Any], reading: Reading) -> Iterator[Value]:
    for period in body["periods"]:
        hour, *later = _hours(period["startTime"], period["endTime"])
        if later:
            raise DropRefusedError(
                f"{reading.name} is the National Weather Service's forecast by day and night, not by the hour.",
                "Download the gridpoint forecast, which has amounts of rain, or the one at /forecast/hourly.",
            )
        for field, name in _LAYERS.items():
            value, unit = period.get(name), period.get(f"{name}Unit")
            if isinstance(value, dict):
                unit = value.get("unitCode")
                value = value.get("value", value.get("maxValue"))
            elif isinstance(value, str) and (speeds := re.fullmatch(r"(?:(\d+) to )?(\d+) (\S+)", value.strip())):
                value, unit = (int(speeds[1] or speeds[2]) + int(speeds[2])) / 2, speeds[3]
            yield hour, field, None if value == "" else value, unit


def _hours(start: str, end_or_length: str) -> list[datetime]:
    first = _INSTANT.validate_python(start).astimezone(UTC)
    if end_or_length.startswith("P"):
        length = _DURATION.validate_python(end_or_length)
    else:
        length = _INSTANT.validate_python(end_or_length) - first
    if not timedelta() < length <= _LONGEST_INTERVAL:
        raise ValueError(f"the interval from {start} lasts {length}")
    first = first.replace(minute=0, second=0, microsecond=0)
    return [first + step * _HOUR for step in range(max(1, round(length / _HOUR)))]
