"""Open-Meteo's hourly CSV and JSON."""

import re
from typing import Any

import polars as pl

from roadrisk.pipeline.feeds.files.delimited import read_delimited
from roadrisk.pipeline.feeds.files.raw import RawTable, row_numbers
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import cleaned
from roadrisk.pipeline.feeds.values.dates import SECONDS_PER_DAY, read_clocks, split_stamps, to_utc
from roadrisk.pipeline.feeds.weather.columns import report_unused
from roadrisk.pipeline.feeds.weather.sheet import (
    FEED,
    Reading,
    numbers,
    open_sheet,
    require_columns,
    stated_unit,
    to_our_unit,
)
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.lexicon import lexicon

SERVICE = lexicon("weather")["open_meteo"]
_LOCATION = "locationid"
_WARMEST_SNOW_F = 36.0
_NOT_OFFERED = "undefined"
_ASK_FOR = "precipitation, temperature_2m and wind_speed_10m"
_BLOCK_HEADER = re.compile(rb"""(?im)^(?:.*[,;\t|])?[ "]*time[ "]*(?:[,;\t|]|$)""")


def read_open_meteo_csv(text: bytes, reading: Reading) -> pl.DataFrame:
    """The places come first, then a table for each of current, 15-minute, hourly and daily values."""
    if len(re.findall(rb"(?i)utc.?offset.?seconds", text)) > 1:
        raise DropRefusedError(
            f"{reading.name} holds several Open-Meteo downloads, one after another.", "Keep each in a file of its own."
        )
    starts = [match.start() for match in _BLOCK_HEADER.finditer(text)]
    places, *tables = (
        # Blank lines in place of the earlier blocks keep the line numbers true.
        read_delimited(b"\n" * text.count(b"\n", 0, start) + text[start:end], reading.name, reading.request)
        for start, end in zip([0, *starts], [*starts, len(text)], strict=True)
    )
    require_columns(places.header, SERVICE["keys"], reading)
    return _hours(_places(places.cells, reading), tables, reading)


def read_open_meteo_json(documents: list[Any], reading: Reading) -> pl.DataFrame:
    hours = []
    for document in documents:
        place = pl.DataFrame({name: [document[name]] for name in ("latitude", "longitude", "utc_offset_seconds")})
        units, hourly = document.get("hourly_units", {}), document.get("hourly", {})
        headings = {name: f"{name} ({units.get(name, '')})" for name in hourly if name != "time"}
        cells = pl.DataFrame(dict(hourly.items()), strict=False).rename(headings)
        block = RawTable(reading.name, tuple(cells.columns), cells, row_numbers(cells.height))
        hours.append(_hours(_places(place, reading), [block], reading))
    return pl.concat(hours, how="diagonal")


def _places(cells: pl.DataFrame, reading: Reading) -> pl.DataFrame:
    text = {name_key(column.name): cleaned(column, [""]) for column in cells}
    figures = {
        "latitude": text["latitude"].str.replace(",", "."),
        "longitude": text["longitude"].str.replace(",", "."),
        "utcoffsetseconds": text["utcoffsetseconds"].str.replace(r"[.,]0{1,2}$", "").str.replace(r"[.,\s'’]", ""),
    }
    places = (
        pl.DataFrame(figures)
        .select(pl.all().str.replace("−", "-").cast(pl.Float64, strict=False))
        .with_columns(text.get(_LOCATION, pl.lit("0")).alias(_LOCATION))
        .drop_nulls()
    )
    if places.is_empty():
        raise DropRefusedError(
            f"{reading.name} starts like an Open-Meteo file, but gives no latitude, longitude and UTC offset.",
            "Use the file as it was downloaded.",
        )
    return places


def _hours(places: pl.DataFrame, blocks: list[RawTable], reading: Reading) -> pl.DataFrame:
    is_hourly = [_is_hourly(block, is_alone=len(blocks) == 1) for block in blocks]
    if not any(is_hourly):
        raise DropRefusedError(
            f"{reading.name} is from Open-Meteo, but has no hourly values.",
            f"Download it again with the hourly variables {_ASK_FOR}.",
        )
    hours = []
    for block, wanted in zip(blocks, is_hourly, strict=True):
        if wanted:
            hours.append(_hourly_table(places, block, reading))
        else:
            reading.ledger.count_read(FEED, block.cells.height)
            reading.ledger.set_aside(FEED, block.cells, "filtered")
    return pl.concat(hours, how="diagonal")


def _hourly_table(places: pl.DataFrame, hourly: RawTable, reading: Reading) -> pl.DataFrame:
    rows = open_sheet(hourly, "time", reading)
    if _LOCATION not in rows.columns:
        rows = rows.with_columns(pl.lit(places[_LOCATION][0]).alias(_LOCATION))
    rows = rows.join(places, on=_LOCATION, how="left", maintain_order="left")
    rows = reading.require(rows, "latitude", "station_id", "is not among the file's places", _LOCATION)
    values = _values(rows, hourly.header, reading)
    # One offset holds for the whole file, whatever the zone's clocks did. Rain is that of the hour before the stamp.
    offset = pl.coalesce("offset_minutes", (pl.col("utcoffsetseconds") // 60).cast(pl.Int32))
    return rows.with_columns(
        **values,
        station_id=pl.format("open-meteo {} {}", pl.col("latitude").round(3), pl.col("longitude").round(3)),
        utc=to_utc(pl.col("clock"), offset),
        is_forecast=pl.lit(_is_forecast(values, reading)),
    )


def _is_forecast(values: dict[str, pl.Expr], reading: Reading) -> bool:
    """Nothing else in the file tells a forecast from the archive."""
    return "precipitation_chance_pct" in values or "forecast" in reading.name.lower()


def _is_hourly(block: RawTable, is_alone: bool) -> bool:
    """By its first times of day. A single row beside other tables is the current weather."""
    if (column := block.column("time")) is None:
        return False
    times = cleaned(column.head(3), [""])
    seconds = read_clocks(split_stamps(times)["clock"].fill_null("00:00")).drop_nulls()
    return bool((seconds.diff() % SECONDS_PER_DAY == 3600).any()) or (is_alone and len(times) == 1)


def _values(rows: pl.DataFrame, header: tuple[str, ...], reading: Reading) -> dict[str, pl.Expr]:
    stated = [heading for heading in header if _unit(heading) not in ("", _NOT_OFFERED)]
    headings = {name_key(heading.partition("(")[0]): heading for heading in stated}

    def read(variable: str, field: str) -> pl.Expr:
        unit = stated_unit(_unit(headings[variable]), field, reading.name)
        return to_our_unit(numbers(rows, name_key(headings[variable]), field, reading), field, unit)

    values = {}
    for field, variables in SERVICE["values"].items():
        if variable := next((variable for variable in variables if variable in headings), None):
            values[field] = read(variable, field)
    if "precipitation_in" not in values and "rain" in headings:
        parts = {part: read(part, "precipitation_in") for part in SERVICE["depth_per_water"] if part in headings}
        values["precipitation_in"] = _sum_of_parts(parts, values, reading)
    if not values:
        raise DropRefusedError(
            f"{reading.name} is from Open-Meteo, but has none of the variables that roadrisk uses, with its unit.",
            f"Download it again from one model, with {_ASK_FOR}.",
        )
    empty = [heading for heading in header if _unit(heading) == _NOT_OFFERED]
    if empty:
        reading.notices.info(
            "column_unused", f"{reading.name}: Open-Meteo had no values for {', '.join(empty)}, which is skipped."
        )
    remedy = f"Download it from one model, with {_ASK_FOR}, and keep the headings with their units."
    offered = [heading for heading in header if heading not in empty]
    report_unused(offered, values, reading.name, remedy, reading.notices)
    return values


def _unit(heading: str) -> str:
    return heading.partition("(")[2].rstrip(") ")


def _sum_of_parts(parts: dict[str, pl.Expr], values: dict[str, pl.Expr], reading: Reading) -> pl.Expr:
    """`rain` leaves out snow, and in forecasts showers too. An hour is dry only if no part can have fallen."""
    total = pl.sum_horizontal(depth / SERVICE["depth_per_water"][part] for part, depth in parts.items())
    is_known = pl.all_horizontal(depth.is_not_null() for depth in parts.values())
    if "snowfall" not in parts or ("showers" not in parts and _is_forecast(values, reading)):
        outcome = "may pass for dry"
        if "snowfall" not in parts and "temperature_f" in values:
            is_known &= values["temperature_f"] > _WARMEST_SNOW_F
            outcome = f"may pass for dry, and hours without rain at {_WARMEST_SNOW_F:g} °F or less are taken as missing"
        reading.notices.warn(
            "weather_rain_only",
            f"{reading.name} has Open-Meteo's `rain`, which leaves out snow, and in forecasts showers. Such hours "
            f"{outcome}. Download `precipitation` instead.",
        )
    return pl.when(is_known | (total > 0)).then(total)
