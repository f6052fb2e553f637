"""NOAA's Local Climatological Data. Version 1 is in US units and version 2 metric, under the same column names."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.ledger import SOURCE_ROW
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.numbers import readings
from roadrisk.pipeline.feeds.weather import metar
from roadrisk.pipeline.feeds.weather.airports import is_routine, open_reports, stated_values
from roadrisk.pipeline.feeds.weather.sheet import Reading, to_utc
from roadrisk.pipeline.feeds.weather.units import to_our_unit
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from roadrisk.schemas.lexicon import lexicon

SERVICE = lexicon("weather")["lcd"]


def read_lcd(table: RawTable, reading: Reading) -> pl.DataFrame:
    """Only the routine reports (FM-15) are used: the others repeat parts of the same hour's rain."""
    rows = open_reports(table, SERVICE, reading)
    rows = reading.set_aside(rows, ~pl.col("reporttype").fill_null("").str.contains(r"(?i)^FM\W?15$"))
    rows = reading.set_aside(rows, _reports_within_hours() & pl.lit(~is_routine(rows)))
    is_metric = _is_metric(rows, reading)
    values = {
        field: pl.when(is_metric).then(to_our_unit(value, field, metric)).otherwise(to_our_unit(value, field, us))
        for field, (value, (us, metric)) in stated_values(rows, SERVICE, reading).items()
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
    cells = next(
        (cells for cells in table.cells if name_key(cells.name) in SERVICE["values"]["precipitation_in"]), None
    )
    if cells is None:
        return pl.lit(True)
    return pl.col(SOURCE_ROW).is_in(table.rows.filter(cells.fill_null("").str.strip_chars() == "").implode())


def _is_metric(rows: pl.DataFrame, reading: Reading) -> pl.Series:
    """Air pressure is about 30 inches of mercury or 1,000 hectopascals. Without it, the form of the id tells."""
    read = [cells for name in SERVICE["pressures"] if name in rows.columns for cells in readings(rows[name])]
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
