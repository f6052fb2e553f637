"""Airport reports, as NOAA's Local Climatological Data (LCD) and the Iowa Environmental Mesonet (IEM) export them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import airportsdata
import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.files.delimited import read_delimited
from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.files.truncation import refuse_cut_tables
from roadrisk.pipeline.feeds.ledger import SOURCE_ROW
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.dates import to_utc
from roadrisk.pipeline.feeds.values.numbers import readings
from roadrisk.pipeline.feeds.weather import metar
from roadrisk.pipeline.feeds.weather.columns import report_unused
from roadrisk.pipeline.feeds.weather.sheet import FEED, Reading, numbers, open_sheet, require_columns, to_our_unit
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from roadrisk.schemas.lexicon import lexicon
from roadrisk.schemas.settings.weather_stations import WeatherStation

_SCHEMA = pl.Schema({"station_id": pl.String, "latitude": pl.Float64, "longitude": pl.Float64})
_USUAL_ROUTINE_MINUTE = 53
_REPORTS_THAT_SHOW_A_DAY = 6
_REGULAR_SHARE = 0.8
# ICAO codes outside the United States and its territories.
_ABROAD = r"^(?:[A-JL-MOQ-SU-Z][A-Z]{3}|N[A-RT-Z][A-Z]{2}|T[A-HK-Z][A-Z]{2})$"
_LEAST_WET_SHARE = 0.01
LCD, IEM = lexicon("weather")["lcd"], lexicon("weather")["iem"]


def is_from(service: dict[str, Any], keys: set[str]) -> bool:
    """Whether a line with these `name_key`s is the header of this service's table."""
    return keys >= set(service["keys"]) and bool(keys & _value_keys(service))


def read_reports(
    path: Path, head: str, service: dict[str, Any], stations: Mapping[str, WeatherStation], reading: Reading
) -> pl.DataFrame:
    """Each hour's report with its values, its `utc` time and its station's position. `head` is the file's start."""
    others = (*service["keys"], service["latitude"], service["longitude"], *service.get("pressures", ()))
    wanted = frozenset(_value_keys(service).union(others))
    table = read_delimited(path.read_bytes(), reading.name, replace(reading.request, wanted=wanted))
    refuse_cut_tables([table], path)
    rows = _open_reports(table, service, reading)
    rows = _read_lcd(rows, table, reading) if service is LCD else _read_iem(rows, head, reading)
    unread = [column for column in table.header if name_key(column) not in wanted]
    supplied = [name for name in rows.columns if rows[name].count() or rows.is_empty()]
    remedy = "Keep the service's own column names, or map the file under [weather.columns]."
    report_unused(unread, supplied, reading.name, remedy, reading.notices)
    place = {axis: numbers(rows, service[axis], axis, reading) for axis in ("latitude", "longitude")}
    return _with_positions(_without_false_dry_hours(rows.with_columns(**place), reading), stations, reading.name)


def _value_keys(service: dict[str, Any]) -> set[str]:
    return {service["report"]}.union(*service["values"].values())


def _open_reports(table: RawTable, service: dict[str, Any], reading: Reading) -> pl.DataFrame:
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


def _stated_values(rows: pl.DataFrame, service: dict[str, Any], reading: Reading) -> dict[str, tuple[pl.Expr, Any]]:
    """For each field that the file has a column for, its numbers and what the lexicon says of their unit."""
    best = {field: next(filter(rows.__contains__, units), None) for field, units in service["values"].items()}
    return {
        field: (numbers(rows, column, field, reading), service["values"][field][column])
        for field, column in best.items()
        if column
    }


def _is_routine(rows: pl.DataFrame) -> pl.Series:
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


def _without_false_dry_hours(rows: pl.DataFrame, reading: Reading) -> pl.DataFrame:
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


def _with_positions(rows: pl.DataFrame, configured: Mapping[str, WeatherStation], source_name: str) -> pl.DataFrame:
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


def _read_lcd(rows: pl.DataFrame, table: RawTable, reading: Reading) -> pl.DataFrame:
    """Version 1 is in US units and version 2 metric, under the same column names.

    Only the routine reports (FM-15) are used: the others repeat parts of the same hour's rain.
    """
    rows = reading.set_aside(rows, ~pl.col("reporttype").fill_null("").str.contains(r"(?i)^FM\W?15$"))
    rows = reading.set_aside(rows, _reports_within_hours() & pl.lit(~_is_routine(rows)))
    is_metric = _is_metric(rows, reading)
    values = {
        field: pl.when(is_metric).then(to_our_unit(value, field, metric)).otherwise(to_our_unit(value, field, us))
        for field, (value, (us, metric)) in _stated_values(rows, LCD, reading).items()
    }
    # A blank is "unreported", which at many automatic stations is every dry hour. The report itself tells.
    reported = pl.when(_rain_is_blank(table)).then(metar.decode(pl.col("report"))["precipitation_in"])
    values["precipitation_in"] = pl.coalesce(values.get("precipitation_in"), reported)
    return rows.with_columns(**values, utc=to_utc(pl.col("clock"), pl.lit(_standard_offset(rows, reading))))


def _reports_within_hours() -> pl.Expr:
    """Some stations send an FM-15 every 15 or 20 minutes, each with the hour's rain so far."""
    clock = pl.col("clock")
    return (clock.n_unique() > 1.5 * clock.dt.hour().n_unique()).over("station", clock.dt.date())


def _rain_is_blank(table: RawTable) -> pl.Expr:
    """Unlike M, which says that the amount is missing."""
    if (cells := table.column(*LCD["values"]["precipitation_in"])) is None:
        return pl.lit(True)
    return pl.col(SOURCE_ROW).is_in(table.rows.filter(cells.fill_null("").str.strip_chars() == "").implode())


def _is_metric(rows: pl.DataFrame, reading: Reading) -> pl.Series:
    """Air pressure is about 30 inches of mercury or 1,000 hectopascals. Without it, the form of the id tells."""
    read = [cells for name in LCD["pressures"] if name in rows.columns for cells in readings(rows[name])]
    pressure = pl.coalesce(*map(pl.lit, read), pl.lit(None, pl.Float64))
    in_hectopascals = pl.when(pressure.is_between(500, 1100)).then(True).when(pressure.is_between(15, 33)).then(False)
    by_pressure = in_hectopascals.mean().over("station") > 0.5
    station = pl.col("station")
    is_ghcn, is_usaf_wban = station.str.contains(r"^[A-Z]{2}\w{9}$"), station.str.contains(r"^[A-Z\d]\d{10}$")
    by_id = pl.when(is_ghcn | is_usaf_wban).then(is_ghcn)
    is_metric = rows.select(pl.coalesce(by_pressure, by_id)).to_series()
    if is_metric.has_nulls():
        raise DropRefusedError(
            f"{reading.name} has neither air pressures nor NOAA's own station id, so its units cannot be told.",
            "Use the LCD file as it was downloaded, with all its columns.",
        )
    return is_metric


def _standard_offset(rows: pl.DataFrame, reading: Reading) -> pl.Series:
    """LCD keeps local standard time all year, so a station has one offset. The remarks show it."""
    offsets = rows.select(pl.col("offset_minutes").drop_nulls().mode().min().over("station")).to_series()
    if not offsets.has_nulls():
        return offsets
    if reading.timezone is None:
        raise ConfigurationError(
            f"{reading.name} is in local standard time, and has no remarks (REM) that show its offset from UTC.",
            "Set `timezone` under [[weather]] to the station's zone, such as America/Denver.",
        )
    zone, day = ZoneInfo(reading.timezone), rows["clock"][0]
    # Summer time is the larger offset in either hemisphere.
    standard = min(zone.utcoffset(day.replace(month=month, day=1)) or timedelta() for month in (1, 7))
    return offsets.fill_null(standard // timedelta(minutes=1))


def _read_iem(rows: pl.DataFrame, head: str, reading: Reading) -> pl.DataFrame:
    """Only each hour's routine report is used: rain is a running total that starts again after it."""
    rows = reading.set_aside(rows, pl.col("report").str.contains("MADISHF", literal=True))
    rows = reading.set_aside(rows, pl.lit(~_is_routine(rows)))
    rows = rows.with_columns(utc=_iem_times(rows, head, reading))
    rows = reading.require(rows, "utc", "time", "is a time that the clocks skipped", IEM["time"])
    values = metar.decode(pl.col("report"))
    for field, (value, unit) in _stated_values(rows, IEM, reading).items():
        values[field] = to_our_unit(value, field, unit)
    return rows.with_columns(**values)


def _iem_times(rows: pl.DataFrame, head: str, reading: Reading) -> pl.Series:
    """Whoever downloads the file chooses its zone. Each report's own UTC time shows which, summer time included."""
    clock, shown = pl.col("clock"), pl.col("offset_minutes")
    declared = re.search(r"#DEBUG: Time Zone\s*-> ([\w/+-]+)", head)
    zone = declared[1] if declared and declared[1] in available_timezones() else reading.timezone
    # Polars cannot settle ambiguous times in an empty column.
    if zone and rows.height:
        # Of the two hours with one name when the clocks go back, the export lists the earlier first.
        turn = pl.when(pl.struct("station", "clock").is_first_distinct()).then(pl.lit("earliest"))
        zoned = clock.dt.replace_time_zone(zone, ambiguous=turn.otherwise(pl.lit("latest")), non_existent="null")
        return rows.select(pl.coalesce(to_utc(clock, shown), zoned.dt.convert_time_zone("UTC"))).to_series()
    nearby = shown.forward_fill().backward_fill().over("station", order_by="clock")
    utc = rows.select(to_utc(clock, nearby)).to_series()
    if utc.has_nulls():
        raise ConfigurationError(
            f"{reading.name} does not show which time zone it was downloaded in: it has no raw METAR reports.",
            'Set `timezone` under [[weather]] to that zone. The download form offers "UTC" first.',
        )
    return utc
