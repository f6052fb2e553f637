"""Airport observations (ASOS and AWOS) as the Iowa Environmental Mesonet exports them."""

import re
from zoneinfo import available_timezones

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.weather import metar
from roadrisk.pipeline.feeds.weather.airports import is_routine
from roadrisk.pipeline.feeds.weather.sheet import (
    Reading,
    hour_ending_near,
    numbers,
    open_sheet,
    reject,
    set_aside,
    to_utc,
)
from roadrisk.pipeline.feeds.weather.units import to_our_unit
from roadrisk.schemas.errors import ConfigurationError

_VALUES = {
    "precipitation_in": {"p01i": "in", "p01m": "mm"},
    "visibility_mi": {"vsby": "mi"},
    "temperature_f": {"tmpf": "degF", "tmpc": "degC"},
    "wind_speed_mph": {"sknt": "kn", "sped": "mph"},
}
VALUE_COLUMNS = frozenset({"metar", *(column for units in _VALUES.values() for column in units)})
KEY_COLUMNS = frozenset({"station", "valid"})
COLUMNS = KEY_COLUMNS | VALUE_COLUMNS | {"lat", "lon"}


def read_iem(table: RawTable, head: str, reading: Reading) -> pl.DataFrame:
    """Only each hour's routine report is used: rain is a running total that starts again after it."""
    rows = open_sheet(table, "valid", reading)
    rows = reject(rows, pl.col("station").is_null(), "is blank", reading, "station_id")
    rows = rows.with_columns(report=pl.col("metar") if "metar" in rows.columns else pl.lit(None, pl.String))
    report = pl.col("report")
    rows = set_aside(rows, report.str.contains("MADISHF", literal=True), reading)
    rows = set_aside(rows, pl.lit(~is_routine(rows)), reading)
    rows = rows.with_columns(utc=_utc(rows, head, reading))
    rows = reject(rows, pl.col("utc").is_null(), "is a time that the clocks skipped", reading, "time", "valid")

    values = metar.decode(report)
    for field, units in _VALUES.items():
        if column := next((column for column in units if column in rows.columns), None):
            values[field] = to_our_unit(numbers(rows, column, field, reading), units[column])
    return rows.with_columns(
        **values,
        station_id="station",
        airport=metar.airport_code(report),
        latitude=numbers(rows, "lat", "latitude", reading),
        longitude=numbers(rows, "lon", "longitude", reading),
        time=hour_ending_near(pl.col("utc")),
    )


def _utc(rows: pl.DataFrame, head: str, reading: Reading) -> pl.Series:
    """Whoever downloads the file chooses its zone. Each report's own UTC time shows which, summer time included."""
    clock = pl.col("clock")
    shown = pl.coalesce("offset_minutes", metar.utc_offset_minutes(pl.col("report"), clock))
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
