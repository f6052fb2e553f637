"""Airport observations (ASOS and AWOS) as the Iowa Environmental Mesonet exports them."""

import re
from zoneinfo import available_timezones

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.weather import metar
from roadrisk.pipeline.feeds.weather.airports import is_routine, open_reports, stated_values
from roadrisk.pipeline.feeds.weather.sheet import Reading, to_utc
from roadrisk.pipeline.feeds.weather.units import to_our_unit
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.lexicon import lexicon

SERVICE = lexicon("weather")["iem"]


def read_iem(table: RawTable, head: str, reading: Reading) -> pl.DataFrame:
    """Only each hour's routine report is used: rain is a running total that starts again after it."""
    rows = open_reports(table, SERVICE, reading)
    rows = reading.set_aside(rows, pl.col("report").str.contains("MADISHF", literal=True))
    rows = reading.set_aside(rows, pl.lit(~is_routine(rows)))
    rows = rows.with_columns(utc=_utc(rows, head, reading))
    rows = reading.require(rows, "utc", "time", "is a time that the clocks skipped", SERVICE["time"])
    values = metar.decode(pl.col("report"))
    for field, (value, unit) in stated_values(rows, SERVICE, reading).items():
        values[field] = to_our_unit(value, field, unit)
    return rows.with_columns(**values)


def _utc(rows: pl.DataFrame, head: str, reading: Reading) -> pl.Series:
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
