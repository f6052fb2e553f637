"""The feeds whose rows are readings over time: weather, counts and probe speeds."""

import gzip
import re
import zipfile
import zlib
from contextlib import suppress
from datetime import timedelta

import polars as pl

from roadrisk.pipeline.core.notices import counted
from roadrisk.pipeline.feeds.discover import FoundFile, format_of, match_pattern
from roadrisk.pipeline.feeds.files.raw import Request
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE, SOURCE_ROW, content_of
from roadrisk.pipeline.feeds.load import false_readings
from roadrisk.pipeline.feeds.load.convert import check_table
from roadrisk.pipeline.feeds.load.copies import file_order
from roadrisk.pipeline.feeds.load.sources import find_files, read_source, stack
from roadrisk.pipeline.feeds.names import name_key, natural_key
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.pipeline.feeds.weather.columns import report_unmapped
from roadrisk.pipeline.feeds.weather.formats import read_known_format
from roadrisk.schemas.fields.feeds import COUNTS, WEATHER
from roadrisk.schemas.lexicon import lexicon
from roadrisk.schemas.settings.feeds import Source

_PEEK_BYTES = 4096
_PROBE_HEADERS = lexicon("probe_speeds")["headers"]
# A damaged file is reported when a feed reads it, not when it is only glanced at.
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError, ValueError)
_HOUR = pl.col("time").dt.truncate("1h")
_STUCK_COUNTER_HOURS = 24
_STEADY_SPEED = timedelta(hours=4)
_STEADY_SPEED_READINGS = 12
# Overlapping exports and the hour that comes twice when the clocks go back give a few odd readings in any feed.
_WORTH_A_WARNING_SHARE = 0.05


def read_weather(intake: Intake) -> pl.DataFrame | None:
    tables = []
    for source in intake.settings.sources("weather"):
        mapped = []
        for file in find_files(source, intake):
            with intake.going_on():
                known = _read_known_format(file, source, intake)
                tables += known
                mapped += [] if known else [file]
        for converted in read_source(source, mapped, intake):
            tables.append(converted.table)
            for name in converted.table[SOURCE_FILE].unique(maintain_order=True):
                header, read = intake.headers["weather", name], intake.columns_read[name]
                report_unmapped(name, header, read, converted.table.columns, source, intake.notices)
    weather = stack(tables)
    if weather is None:
        return None
    weather = false_readings.without_codes_for_unknown(_one_row_an_hour(weather, intake), "weather", intake)
    return false_readings.without_stuck_sensors(weather, intake)


def _one_row_an_hour(weather: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    is_forecast = [pl.col("is_forecast").fill_null(False)] if "is_forecast" in weather else []
    weather = last_of_each(weather, ["station_id", "time", *is_forecast], "weather", intake)
    if weather.select((pl.col("time") == _HOUR).all()).item():
        return weather
    hourly = last_of_each(weather, ["station_id", _HOUR, *is_forecast], "weather", intake)
    if hourly.height < weather.height:
        intake.notices.warn(
            "weather_not_hourly",
            f"{weather.height - hourly.height:,} weather rows share their hour with another at the same station. One "
            "row an hour is used, so rain may be too low. Export hourly totals.",
        )
    return hourly.with_columns(_HOUR)


def _read_known_format(file: FoundFile, source: Source, intake: Intake) -> list[pl.DataFrame]:
    if source.columns or source.derived:
        return []
    path, request = intake.open(file.name, "weather"), Request(source, intake.settings.limits)
    table = read_known_format(path, file.name, intake.ledger, intake.settings.weather_stations, request, intake.notices)
    if table is None:
        return []
    if table.is_empty():
        intake.notices.warn("weather_file_empty", f"{file.name} has no hourly report. Download it again.")
    fields = [field for field in WEATHER.fields if field.name in table]
    return [check_table(table, fields, "weather", intake, f"weather {file.name}")]


def probe_files(source: Source, intake: Intake) -> list[FoundFile]:
    """RITIS names an export after its request, so without a pattern any file with its header counts."""
    if source.files:
        return find_files(source, intake)
    feed = source.table.name
    other = next(name for name in _PROBE_HEADERS if name != feed)
    taken = {path for its_feed, path in intake.inputs if its_feed not in _PROBE_HEADERS}
    taken |= {
        file.name
        for entry in intake.settings.sources(other)
        for pattern in entry.files
        for file in match_pattern(intake.names, pattern)
        if format_of(file.name) != "zip"
    }
    named = {file.name for file in find_files(source, intake)}
    found = []
    for name in sorted(named | set(intake.names) - taken, key=natural_key):
        # Elsewhere than at the top or in the feed's own folder, an export may be an archived one.
        feeds = _probe_feeds_in(name, intake) if "/" not in name or name.lower().startswith("speed") else set()
        if feed in feeds or (name in named and other not in feeds):
            found.append(FoundFile(name))
    return found


def _probe_feeds_in(name: str, intake: Intake) -> set[str]:
    path = intake.folder / name
    heads = []
    if format_of(name) == "text" and path.is_file():
        with (gzip.open if name.lower().endswith(".gz") else open)(path, "rb") as file, suppress(*_DAMAGE):
            heads.append(file.read(_PEEK_BYTES))
    elif format_of(name) == "zip" and path.is_file():
        with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
            for member in archive.namelist()[:20]:
                with archive.open(member) as file:
                    heads.append(file.read(_PEEK_BYTES))
    lines = [name_key(line) for head in heads for line in head.decode("ascii", "ignore").splitlines()[:3]]
    return {
        feed
        for feed, keys in _PROBE_HEADERS.items()
        if any(all(re.search(key, line) for key in keys) for line in lines)
    }


def one_speed_each(speeds: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """One measured reading for each segment and period, of all vehicles where the export has that."""
    speeds = _measured(false_readings.without_codes_for_unknown(speeds, "speeds", intake), intake)
    if "datasource" in speeds:
        speeds = _widest_datasource(speeds, intake)
    name = next((name for name in ("speed_mph", "travel_time_seconds") if has_values(speeds, name)), None)
    if name is None:
        return speeds
    speeds = last_of_each(_middle_reading(speeds, name, intake), ["tmc_code", "time"], "speeds", intake)
    speeds = speeds.sort("tmc_code", "time")
    runs = false_readings.steady_runs(speeds, ["tmc_code"], name, _STEADY_SPEED, _STEADY_SPEED_READINGS)
    if runs["positions"].list.len().sum() <= _WORTH_A_WARNING_SHARE * speeds.height:
        return speeds
    cause = "Vendors fill periods without probes with the reference speed."
    false_readings.warn_of_stuck(runs, name, "speeds", cause, intake)
    reason = f"{name} does not change for hours, as where a vendor fills in periods without probes"
    is_steady = false_readings.in_runs(speeds, runs)
    return intake.ledger.take_out("speeds", speeds, is_steady, "rejected", reason, name, pl.col(name))


def _measured(speeds: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """A travel time of 0 is no reading (23 CFR 490.509(b)), and a speed of 0 is the same mark, not a standstill."""
    values = [name for name in ("speed_mph", "travel_time_seconds") if name in speeds]
    if not values:
        return speeds
    reason, is_zero = (
        "the speed or travel time is 0, which marks a period without probes",
        pl.max_horizontal(values) == 0,
    )
    speeds = intake.ledger.take_out("speeds", speeds, is_zero, "rejected", reason, values[0], pl.lit("0"))
    if (name := "confidence_score") in speeds:
        # INRIX scores 30 for probes, 20 for the historical average and 10 for the reference speed.
        reason, score = "the speed is the vendor's historical or reference speed, not a measurement", pl.col(name)
        speeds = intake.ledger.take_out("speeds", speeds, score.is_between(10, 20), "rejected", reason, name, score)
    return speeds.with_columns(pl.col(values).replace(0, None)).drop(name, strict=False)


def _widest_datasource(speeds: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """All vehicles, else cars, else trucks; one kind for a segment's whole day, since a mix would pass for spread."""
    source, words = pl.col("datasource").fill_null(""), lexicon("probe_speeds")["datasource"]
    trucks, cars = source.str.contains(words["trucks"]), source.str.contains(words["cars"])
    speeds = speeds.with_columns(datasource=pl.when(trucks == cars).then(0).when(cars).then(1).otherwise(2))
    is_widest = pl.col("datasource") == pl.col("datasource").min().over("tmc_code", pl.col("time").dt.date())
    speeds = intake.ledger.take_out("speeds", speeds, ~is_widest, "filtered")
    if (of_trucks := (speeds["datasource"] == 2).sum()) > _WORTH_A_WARNING_SHARE * speeds.height:
        intake.notices.warn(
            "speeds_of_trucks",
            f"{of_trucks:,} of the {speeds.height:,} probe speeds are of trucks alone, which run slower than the "
            "traffic. They are used. Export the data source for trucks and passenger vehicles.",
        )
    return speeds.drop("datasource")


def _middle_reading(speeds: pl.DataFrame, name: str, intake: Intake) -> pl.DataFrame:
    """Where one file has several readings for a segment and period, and nothing tells them apart."""
    key = ["tmc_code", "time", SOURCE_FILE]
    is_repeated = speeds.select(pl.struct(key).is_duplicated()).to_series()
    if not is_repeated.any():
        return speeds
    repeated = speeds.filter(is_repeated).sort(name, pl.exclude(name, SOURCE_ROW), SOURCE_ROW)
    blanks = pl.col(name).null_count()
    middle = pl.min_horizontal(blanks + (pl.len() - blanks) // 2, pl.len() - 1)
    is_middle = (pl.int_range(pl.len()) == middle).over(key)
    differing = repeated.filter(pl.col(name).drop_nulls().n_unique().over(key) > 1)
    if differing.height > _WORTH_A_WARNING_SHARE * speeds.height:
        intake.notices.warn(
            "speeds_disagree",
            f"{differing.height:,} probe readings differ from another for the same segment and period, as in "
            f"{first_row(differing)}. The middle one is used. If the export merges kinds of vehicle, map the column "
            "that tells them apart as `datasource` under [speeds.columns].",
        )
    return pl.concat([speeds.filter(~is_repeated), intake.ledger.take_out("speeds", repeated, ~is_middle, "duplicate")])


def hourly_counts(counts: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """One row for each station and hour. Lanes, directions and parts of an hour are added up."""
    station = [name for name in ("station_id", "route_id", "measure") if name in counts]
    superseded = file_order(counts) < file_order(counts).max().over(*station, "time")
    counts = intake.ledger.take_out("counts", counts, superseded, "duplicate")
    return _counted_hours(_without_repeats(counts, station, intake), station, intake)


def _without_repeats(counts: pl.DataFrame, station: list[str], intake: Intake) -> pl.DataFrame:
    """Equal rows repeat one count, unless the period needs them all to have the station's usual number of lanes."""
    period = [*station, "time"]
    rows = counts.with_columns(rows=pl.len().over(period), volumes=pl.col("volume").n_unique().over(period))
    has_spare = rows.select(pl.col("rows") > pl.col("volumes").mode().min().over(*station, SOURCE_FILE)).to_series()
    distinct = last_of_each(counts.filter(has_spare), [*period, "volume"], "counts", intake)
    return pl.concat([counts.filter(~has_spare), distinct])


def _counted_hours(counts: pl.DataFrame, station: list[str], intake: Intake) -> pl.DataFrame:
    """The hours' totals, without those that lack a part, hold a code for unknown or lie in a day of one volume."""
    rows = counts.with_columns(
        _HOUR, is_code=false_readings.is_code_for_unknown(counts["volume"], COUNTS.field("volume"))
    )
    hours = (
        rows.sort(ROW)
        .group_by(*station, "time")
        .agg(pl.col("volume").sum(), pl.col(ROW).first(), pl.col("is_code").any(), parts=pl.len())
        .sort(*station, "time")
    )
    least = timedelta(hours=_STUCK_COUNTER_HOURS - 1)
    runs = false_readings.steady_runs(
        hours.with_columns(pl.when(~pl.col("is_code")).then("volume")), station, "volume", least, _STUCK_COUNTER_HOURS
    )
    stuck = runs.filter(pl.col("volume") > 0)
    false_readings.warn_of_stuck(stuck, "volume", "counts", "The counter may be stuck, or its gaps filled in.", intake)
    parts, day = pl.col("parts"), [*station, pl.col("time").dt.date()]
    usual = parts.mode().min()
    is_partial = ((parts < usual) & ((parts == usual).mean() > 0.5)).over(day)
    hours = hours.with_columns(
        fault=pl.when("is_code")
        .then(pl.lit(f"a volume of this hour {false_readings.IS_CODE}"))
        .when(is_partial)
        .then(pl.lit("the hour lacks some of its periods or lanes, so its total would be too low"))
        .when(false_readings.in_runs(hours, runs.filter(pl.col("volume") == 0)))
        .then(pl.lit("volume is 0 for a day or more on end, so the counter seems to be dead or the road closed"))
        .when(false_readings.in_runs(hours, stuck))
        .then(pl.lit("volume does not change for a day or more, so the counter seems to be stuck"))
    )
    faults = hours.drop_nulls("fault").select(*station, "time", "fault")
    rejected = rows.join(faults, on=[*station, "time"], nulls_equal=True).sort(ROW)
    intake.ledger.set_aside("counts", rejected, "rejected", pl.col("fault"), "volume", pl.col("volume"))
    for (fault,), group in rejected.group_by("fault", maintain_order=True):
        intake.notices.warn(
            "counts_not_measured",
            f"Set aside {counted(group.height, 'row')} of the counts, from {first_row(group)}: {fault}. Export whole "
            "hours, and leave out those that were not counted.",
        )
    return hours.filter(pl.col("fault").is_null()).select(counts.columns)


def last_of_each(table: pl.DataFrame, key: list[str | pl.Expr], feed: str, intake: Intake) -> pl.DataFrame:
    """One row for each key: the last file's, and within a file the one that sorts last, so row order is no matter."""
    is_repeated = table.select(pl.struct(key).is_duplicated()).to_series()
    if not is_repeated.any():
        return table
    repeated = table.filter(is_repeated).sort(file_order(table).alias("file order"), *content_of(table), SOURCE_ROW)
    last = intake.ledger.take_out(feed, repeated, ~pl.struct(key).is_last_distinct(), "duplicate")
    return pl.concat([table.filter(~is_repeated), last])
