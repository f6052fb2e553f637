"""What LCD and IEM files share: which report speaks for an hour, which zeros are not dry, and where stations lie."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import airportsdata
import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.weather import metar
from roadrisk.pipeline.feeds.weather.sheet import FEED, Reading, numbers, open_sheet, require_columns
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings.weather_stations import WeatherStation

_SCHEMA = pl.Schema({"station_id": pl.String, "latitude": pl.Float64, "longitude": pl.Float64})
_USUAL_ROUTINE_MINUTE = 53
_REPORTS_THAT_SHOW_A_DAY = 6
_REGULAR_SHARE = 0.8
# ICAO codes outside the United States and its territories.
_ABROAD = r"^(?:[A-JL-MOQ-SU-Z][A-Z]{3}|N[A-RT-Z][A-Z]{2}|T[A-HK-Z][A-Z]{2})$"
_LEAST_WET_SHARE = 0.01


def open_reports(table: RawTable, service: dict[str, Any], reading: Reading) -> pl.DataFrame:
    """As `open_sheet`, with the raw METAR as `report`, its `airport`, and `offset_minutes` wherever it shows them."""
    require_columns(table.header, service["keys"], reading)
    rows = open_sheet(table, service["time"], reading)
    report = pl.col(service["report"]) if service["report"] in rows else pl.lit(None, pl.String)
    return reading.require(rows, "station", "station_id", "is blank").with_columns(
        station_id=pl.col("station").str.strip_suffix(".0"),
        report=report,
        airport=metar.airport_code(report),
        offset_minutes=pl.coalesce("offset_minutes", metar.utc_offset_minutes(report, pl.col("clock"))),
    )


def stated_values(rows: pl.DataFrame, service: dict[str, Any], reading: Reading) -> dict[str, tuple[pl.Expr, Any]]:
    """For each field that the file has a column for, its numbers and what the lexicon says of their unit."""
    best = {field: next(filter(rows.__contains__, units), None) for field, units in service["values"].items()}
    return {
        field: (numbers(rows, column, field, reading), service["values"][field][column])
        for field, column in best.items()
        if column
    }


def is_routine(rows: pl.DataFrame) -> pl.Series:
    """Which reports close their hour's running total of rain: they come at the same minute of every hour.

    The minute is found for each day, since stations change it. Of several regular minutes, as at a station that
    reports every twenty, the hourly one is off the five-minute grid, or else nearest the usual minute.
    """
    minute = pl.col("minute")
    distance = (minute - _USUAL_ROUTINE_MINUTE).abs()
    preference = pl.min_horizontal(distance, 60 - distance) + 60 * (minute % 5 == 0) + minute / 100

    def routine_minute(count: str, *group: str) -> pl.Expr:
        is_regular = pl.col(count) >= _REGULAR_SHARE * pl.col(count).max()
        return minute.filter(is_regular).sort_by(preference.filter(is_regular)).first().over(*group)

    counted = rows.select(
        "station", day=pl.col("clock").dt.date(), minute=pl.col("clock").dt.minute().cast(pl.Int32)
    ).with_columns(in_day=pl.len().over("station", "day", "minute"), in_file=pl.len().over("station", "minute"))
    daily = routine_minute("in_day", "station", "day")
    usual = routine_minute("in_file", "station")
    day_is_clear = pl.col("in_day").max().over("station", "day") >= _REPORTS_THAT_SHOW_A_DAY
    return counted.select(minute == pl.when(day_is_clear).then(daily).otherwise(usual)).to_series()


def without_false_dry_hours(rows: pl.DataFrame, reading: Reading) -> pl.DataFrame:
    """The exports write 0 where nothing was measured: with the gauge off, and at stations outside the US."""
    rain, report = pl.col("precipitation_in"), pl.col("report")
    is_dry = (rain == 0).fill_null(False)
    is_abroad = pl.coalesce("airport", "station_id").str.contains(_ABROAD)
    measures = (rain > 0).mean().over("station_id") >= _LEAST_WET_SHARE
    rows = rows.with_columns(no_gauge=is_dry & is_abroad & ~measures & ~metar.has_gauge(report))
    reason = "precipitation_in is 0 at a station outside the US, whose reports give no amount"
    reading.ledger.note_values(FEED, rows.filter("no_gauge"), "set_missing", reason, "precipitation_in", rain)
    unmeasured = pl.col("no_gauge") | metar.gauge_is_off(report) | metar.fell_unmeasured(report)
    return rows.with_columns(pl.when(~(is_dry & unmeasured)).then(rain))


def with_positions(rows: pl.DataFrame, configured: Mapping[str, WeatherStation], source_name: str) -> pl.DataFrame:
    """The configuration's position, else the file's, else that of the `airport` whose code the reports carry."""
    is_placed = pl.col("latitude").is_not_null() & pl.col("longitude").is_not_null()
    stated = rows.group_by("station_id", maintain_order=True).agg(
        pl.col("latitude", "longitude").filter(is_placed).last(), pl.col("airport").drop_nulls().last()
    )
    positions, unknown = [], []
    for station, latitude, longitude, code in stated.iter_rows():
        if station in configured:
            positions.append((station, configured[station].latitude, configured[station].longitude))
        elif latitude is not None:
            positions.append((station, latitude, longitude))
        elif airport := _airports().get(code):
            positions.append((station, airport["lat"], airport["lon"]))
        else:
            unknown.append(station)
    if unknown:
        raise ConfigurationError(
            f"{source_name} gives no position, and names no known airport, for the station {some_of(unknown)}.",
            "Download the file with latitude and longitude, or add a table for each station to the configuration, "
            f'such as [weather_stations."{unknown[0]}"] with `latitude` and `longitude`.',
        )
    placed = pl.DataFrame(positions, _SCHEMA, orient="row")
    return rows.drop("latitude", "longitude").join(placed, on="station_id", maintain_order="left")


@cache
def _airports() -> dict[str, airportsdata.Airport]:
    return airportsdata.load("ICAO")
