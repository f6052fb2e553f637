"""Moves stamps to local time. ArcGIS and others tag whatever they store as UTC, so the tag is checked."""

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.values.dates import SECONDS_PER_DAY, combine, to_utc

HOUR, NOON = 3600, SECONDS_PER_DAY // 2
_FEWEST_DAYS_ON_ONE_CLOCK = 5
_FEWEST_TO_SHOW_HOURS = 100
_WHY_NOT_CONVERTED = {
    "repeats": "they repeat the time column. Both are taken as local, and no crash is moved.",
    "date": "their clock hardly varies, as when local midnight is stored in UTC. They give only the date.",
    "local": "their hours only make sense as local: converted, far too many crashes would fall between 1 and 5 in the "
    "morning. They are taken as local. If they are UTC, set check_clocks = false under [network].",
}


def in_local_time(read: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """Each crash's local `day`, and its `seconds` since midnight.

    `read` has the file, the stamp's `day`, `seconds` and `offset` in minutes, whether the row `has_time_column`, and
    that column's `local` seconds. Here `moved_day` and `moved` are the stamp's day and seconds in the network's zone.
    """
    day, seconds, local = pl.col("day"), pl.col("seconds"), pl.col("local")
    is_utc = (pl.col("offset") == 0) & seconds.is_not_null()
    zone = network_zone(intake) if read.select(is_utc.any()).item() else intake.settings.network.timezone
    if zone:
        moved = to_utc(combine(read["day"], read["seconds"]), read["offset"]).dt.convert_time_zone(zone)
        read = read.with_columns(moved_day=moved.dt.date(), moved=moved.dt.time().cast(pl.Int64) // 1_000_000_000)
    else:
        # The local day is the one that puts the time column nearest to the stamp.
        nearest = day + pl.duration(days=((seconds - local) / SECONDS_PER_DAY).round().fill_null(0).cast(pl.Int64))
        read = read.with_columns(moved_day=pl.when(is_utc).then(nearest), moved=pl.lit(None, pl.Int64))
    meanings = _meanings_of_utc(read.filter(is_utc), zone, intake)
    meaning = pl.when(is_utc).then(pl.col(SOURCE_FILE).replace_strict(meanings, default=None, return_dtype=pl.String))
    is_local, is_date = meaning.is_in(["repeats", "local"]), meaning == "date"
    # East of Greenwich, local midnight falls on the day before in UTC.
    is_east = (seconds > NOON).cast(pl.Int64)
    midnight = pl.when(pl.col("moved") == 0).then("moved_day").otherwise(day + pl.duration(days=is_east))
    return read.select(
        day=pl.when(is_local).then(day).when(is_date).then(midnight).otherwise(pl.coalesce("moved_day", day)),
        seconds=pl.when("has_time_column")
        .then(local)
        .when(is_local)
        .then(seconds)
        .when(is_date | (meaning == "unknown"))
        .then(None)
        .otherwise(pl.coalesce("moved", seconds)),
    )


def _meanings_of_utc(stamps: pl.DataFrame, zone: str | None, intake: Intake) -> dict[str, str]:
    """By file, what its stamps that are tagged UTC really hold. A small file goes with the rest of its export."""
    usual = _meaning_of_utc(stamps, zone, intake)
    meanings = {
        file: _meaning_of_utc(rows, zone, intake) if rows.height >= _FEWEST_TO_SHOW_HOURS else usual
        for (file,), rows in stamps.group_by(SOURCE_FILE)
    }
    for meaning, why in _WHY_NOT_CONVERTED.items():
        if files := sorted(file for file in meanings if meanings[file] == meaning):
            intake.notices.info("utc_tag_ignored", f"The crashes' stamps in {some_of(files)} are tagged UTC, but {why}")
    if files := sorted(file for file in meanings if meanings[file] == "unknown"):
        intake.notices.warn(
            "timezone_missing",
            f"The crashes' times in {some_of(files)} are in UTC, and nothing shows the local zone. The times are taken "
            "as unknown, and a date may be a day off. Set `timezone` under [network] to convert them.",
        )
    return meanings


def _meaning_of_utc(stamps: pl.DataFrame, zone: str | None, intake: Intake) -> str:
    """`utc`, `unknown` for UTC that cannot be converted, or a key of `_WHY_NOT_CONVERTED`."""
    seconds, clocks = stamps["seconds"], stamps["seconds"].unique()
    # Summer time, and a second zone, give local midnight up to three clocks.
    if stamps["day"].n_unique() >= _FEWEST_DAYS_ON_ONE_CLOCK and len(clocks) <= 3 and (clocks % (HOUR // 2) == 0).all():
        return "date"
    repeats = seconds // HOUR == stamps["local"] // HOUR
    if repeats.sum() > 0.9 * repeats.count() and not seconds.equals(stamps["moved"]):
        return "repeats"
    if zone is None:
        return "utc" if stamps["has_time_column"].all() else "unknown"
    # The fewest crashes happen from 1 to 5 in the morning.
    written, moved = (int(stamps[name].is_between(HOUR, 5 * HOUR, "left").sum()) for name in ("seconds", "moved"))
    is_local = moved - written > max(written / 2, 2.5 * (moved + written) ** 0.5) and written < 0.12 * stamps.height
    return "local" if is_local and not repeats.count() and intake.settings.network.check_clocks else "utc"


def network_zone(intake: Intake) -> str | None:
    """As it is set, or else as the network's position shows."""
    zone = intake.settings.network.timezone
    if zone is None and intake.extent and (zone := intake.extent.time_zone()):
        intake.notices.info(
            "timezone_from_position",
            f"Local time is taken to be that of {zone}, where the network lies. Set `timezone` under [network] to "
            "confirm or change it.",
        )
    return zone
