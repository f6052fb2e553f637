"""Puts dates, clock times and zones together: a crash's local date and time, or a reading's instant."""

from dataclasses import replace
from datetime import timedelta
from zoneinfo import available_timezones

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.core.quoting import quoted
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.load.batches import NAME_YEAR
from roadrisk.pipeline.feeds.load.parse import CellParser, Parsed
from roadrisk.pipeline.feeds.load.time_zones import HOUR, NOON, in_local_time, network_zone
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import blank_where
from roadrisk.pipeline.feeds.values.dates import (
    SECONDS_PER_DAY,
    UNKNOWN_CLOCKS,
    combine,
    join_date_parts,
    read_clocks,
    read_dates,
    split_stamps,
    to_utc,
)
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings.feeds import TimedSource

DATE_PRECISION = "date_precision"
_LONGEST_PROBE_PERIOD = timedelta(hours=1)


def crash_moments(columns: dict[str, Parsed], parser: CellParser) -> dict[str, Parsed]:
    """`date`, `date_precision` and, where there is one, `time`."""
    if "date" in columns:
        written = columns["date"].values
    else:
        parts = {name: columns[name].values for name in ("year", "month", "day") if name in columns}
        name_year = parser.cells[NAME_YEAR].cast(pl.String)
        year = parts["year"].fill_null(name_year) if "year" in parts else name_year
        written = join_date_parts(year, parts.get("month"), parts.get("day"))
    stamps = _stamps(written, "date", parser)
    dates = parser.dates(stamps["day"])
    day, seconds = dates["date"], read_clocks(stamps["clock"])
    # Databases pad a plain date with midnight.
    has_clock = bool((seconds > 0).any())
    read = parser.cells.select(SOURCE_FILE).with_columns(day=day, seconds=seconds, local=pl.lit(None, pl.Int64))
    is_timed = (pl.col("seconds") > 0).any().over(SOURCE_FILE)
    read = read.with_columns(offset=pl.when(is_timed).then(stamps["offset_minutes"]), has_time_column=False)
    clock = stamps["clock"]
    if "time" in columns:
        clock = blank_where(columns["time"].values, columns["time"].values.is_in(list(UNKNOWN_CLOCKS)))
        own = _stamps(clock, "time", parser)
        seconds = _on_24_hour_clock(read_clocks(own["clock"].fill_null(clock)), columns)
        read = _with_time_column(read, own, seconds, parser)
    else:
        seconds = _on_24_hour_clock(seconds, columns)
        read = read.with_columns(seconds=pl.when(is_timed).then(seconds))
    local = in_local_time(read, parser.intake)
    moments = {"date": Parsed(local["day"], written), DATE_PRECISION: Parsed(dates["precision"], written)}
    if has_clock or "time" in columns:
        # 2400 is the end of the day that the report names.
        nanoseconds = local["seconds"].clip(upper_bound=SECONDS_PER_DAY - 1) * 1_000_000_000
        is_unknown = seconds.is_not_null() & local["seconds"].is_null()
        if "time" not in columns:  # Some agencies give the hour, but only the month.
            is_unknown |= dates["precision"] != "day"
        moments["time"] = Parsed(blank_where(nanoseconds.cast(pl.Time), is_unknown), blank_where(clock, is_unknown))
    return moments


def project_dates(columns: dict[str, Parsed], parser: CellParser) -> dict[str, Parsed]:
    """The first day of the start and the last of the end. Either column may show the order of day and month."""
    ends = {"start_date": pl.col("date"), "end_date": period_end()}
    own = {name: name if name in columns else other for name, other in zip(ends, reversed(ends), strict=True)}
    columns = {name: columns[own[name]] for name in ends}  # A lone date is both.
    days, files = [split_stamps(columns[name].values)["day"] for name in ends], parser.cells[SOURCE_FILE]
    both = read_dates(pl.concat(days), pl.concat([files, files]), parser.source.date_order)
    found = {}
    for number, (name, day) in enumerate(ends.items()):
        dates = both.slice(number * len(files), len(files))
        if dates["undecided"].any():
            dates = parser.dates(days[number], own[name])
        found[name] = Parsed(dates.rename({"precision": DATE_PRECISION}).select(day).to_series(), columns[name].values)
    # Work that is known only by its end has been built all the same.
    start, is_blank = found["start_date"], columns["start_date"].values.is_null()
    return found | {"start_date": replace(start, values=dates["date"].zip_with(is_blank, start.values))}


def instants(columns: dict[str, Parsed], parser: CellParser, source: TimedSource) -> Parsed:
    """The start of each row's period, in UTC."""
    intake, written, fault = parser.intake, columns["time"].values, ""
    stamps = split_stamps(written)
    days, clocks = stamps["day"], stamps["clock"]
    if "date" in columns:
        days = blank_where(days, clocks.is_null()).fill_null(split_stamps(columns["date"].values)["day"])
        clocks = clocks.fill_null(written)
    dates = parser.dates(days)
    if not clocks.count() and dates["date"].n_unique() > 1:
        raise DropRefusedError(
            f"The times in {parser.cells[SOURCE_FILE][0]} have no time of day, "
            f"such as {quoted(written.drop_nulls()[0])}.",
            "This feed needs hours. If they are in a column of their own, map that as `time` and the day as `date`.",
        )
    seconds = read_clocks(clocks) if "date" in columns else read_clocks(clocks.fill_null("00:00"))
    seconds = _on_24_hour_clock(seconds, columns)
    # Readings of a morning peak alone are sound, so it takes the clock's whole round from 1 to 12.
    hours = set((seconds // HOUR).drop_nulls().unique())
    if len(hours) > 6 and (min(hours), max(hours)) == (1, 12) and intake.settings.network.check_clocks:
        seconds, fault = seconds.clear(len(seconds)), "is on a 12-hour clock, with no AM or PM"
        intake.notices.warn(
            "clock_12_hour",
            f"No time in {some_of(sorted(parser.cells[SOURCE_FILE].unique()))} is later than 12:59, so mornings cannot "
            "be told from afternoons, and the rows are rejected. Map the column that says AM or PM as `am_pm` under "
            f"[{source.table.name}.columns], or export times on a 24-hour clock. If all are of the morning, set "
            "check_clocks = false under [network].",
        )
    naive = combine(blank_where(dates["date"], dates["precision"] != "day"), seconds)
    offsets = stamps["offset_minutes"]
    instant = to_utc(naive, offsets)
    if instant.count() < naive.count():
        zones = _zones(columns, parser, source)
        for zone in zones.unique():
            local = naive.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
            instant = instant.fill_null(blank_where(local.dt.convert_time_zone("UTC"), zones != zone))
    if source.stamped_at == "end":
        instant = instant - _period(instant, source)
    return Parsed(instant, written, fault=fault)


def _is_headed_utc(field: str, parser: CellParser) -> bool:
    headings = (item.column or "" for item in parser.batch.mapping.bindings if item.field.name == field)
    return any(name_key(heading).endswith(("utc", "gmt")) for heading in headings)


def _stamps(written: pl.Series, field: str, parser: CellParser) -> pl.DataFrame:
    stamps = split_stamps(written)
    is_utc = pl.col("clock").is_not_null() & _is_headed_utc(field, parser)
    return stamps.with_columns(pl.col("offset_minutes").fill_null(pl.when(is_utc).then(pl.lit(0, pl.Int32))))


def _on_24_hour_clock(seconds: pl.Series, columns: dict[str, Parsed]) -> pl.Series:
    """On a 12-hour clock, a time without its AM or PM is unknown."""
    if "am_pm" not in columns or not columns["am_pm"].values.count():
        return seconds
    half, within = columns["am_pm"].values, seconds % NOON
    is_late = seconds >= NOON + HOUR
    is_clear = is_late | (seconds < HOUR) | (is_late.sum() > 0.1 * is_late.count())
    clock = pl.when(~is_late & (half == "am")).then(within).when(~is_late & (half == "pm")).then(within + NOON)
    clock = clock.when(is_clear).then(seconds)
    return pl.select(clock).to_series()


def _with_time_column(read: pl.DataFrame, stamps: pl.DataFrame, seconds: pl.Series, parser: CellParser) -> pl.DataFrame:
    """A whole stamp there takes the date's place. One on another day, such as 1899-12-30, is only a local clock."""
    offset, own_day = stamps["offset_minutes"], read["day"].clear(read.height)
    if offset.count():
        own_day = parser.dates(blank_where(stamps["day"], offset.is_null()), "time")["date"]
    is_whole = ((own_day - read["day"]).dt.total_days().abs() <= 1).fill_null(False)
    return read.with_columns(
        day=pl.when(is_whole).then(own_day).otherwise("day"),
        seconds=pl.when(is_whole).then(seconds).when(pl.col("offset").is_not_null()).then("seconds"),
        offset=pl.when(is_whole).then(offset).otherwise("offset"),
        local=pl.when(~is_whole).then(seconds),
        has_time_column=~is_whole,
    )


def _zones(columns: dict[str, Parsed], parser: CellParser, source: TimedSource) -> pl.Series:
    """The source's own zone, else UTC where the heading says so, else the probe segment's, else the network's."""
    intake, own = parser.intake, source.timezone or ("UTC" if _is_headed_utc("time", parser) else None)
    zones = pl.repeat(own, parser.cells.height, dtype=pl.String, eager=True)
    if "tmc_code" in columns:
        known = available_timezones()
        by_segment = {code: zone for code, zone in intake.segment_zones.items() if zone in known}
        segments = columns["tmc_code"].values
        zones = zones.fill_null(segments.replace_strict(by_segment, default=None, return_dtype=pl.String))
    usual = intake.settings.network.timezone or zones.drop_nulls().mode().min() or network_zone(intake)
    if usual is None:
        intake.notices.warn(
            "timezone_missing",
            f"The {source.table.name} feed's times name no zone, and nothing shows the local one. Their hours "
            "are not used, since there is no hourly outlook without it. Set `timezone` under [network].",
        )
    return zones.fill_null(usual or "UTC")


def _period(instant: pl.Series, source: TimedSource) -> timedelta:
    """An hour, unless the readings come more often."""
    steps = instant.drop_nulls().unique().sort().diff().drop_nulls()
    if source.table.name == "weather" or steps.is_empty():
        return _LONGEST_PROBE_PERIOD
    usual: timedelta = steps.mode().sort()[0]
    return min(usual, _LONGEST_PROBE_PERIOD)


def period_end() -> pl.Expr:
    """The last day on which a crash can have happened."""
    day, precision = pl.col("date"), pl.col(DATE_PRECISION)
    by_year = pl.when(precision == "year").then(pl.date(day.dt.year(), 12, 31))
    return by_year.when(precision == "month").then(day.dt.month_end()).otherwise(day)
