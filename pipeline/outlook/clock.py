"""Local clock times, and the crashes that have one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.outlook.sites import major_roads
from roadrisk.schemas.settings import Settings

HOURS_A_WEEK = 168
DAYS_A_LEAP_YEAR = 366
LEAST_TIMED_CRASHES = 100


@dataclass(frozen=True)
class Clock:
    """Where some moments fall in the local week and year."""

    hour_of_week: Indices
    day_of_year: Indices
    """From 0, as in a leap year, so that a date always has the same number."""
    month: Indices
    """From 0."""

    @classmethod
    def of(cls, local: pl.Series) -> Self:
        month = local.dt.month().to_numpy().astype(np.int64) - 1
        weekday, hour, day = (
            part.to_numpy().astype(np.int64) for part in (local.dt.weekday(), local.dt.hour(), local.dt.ordinal_day())
        )
        return cls((weekday - 1) * 24 + hour, day - 1 + ((month > 1) & ~local.dt.is_leap_year().to_numpy()), month)

    @property
    def hour(self) -> Indices:
        return self.hour_of_week % 24

    @property
    def weekend(self) -> Mask:
        return self.hour_of_week >= 5 * 24

    @property
    def hour_by_day_type(self) -> Indices:
        """0 to 23 on weekdays, 24 to 47 at weekends."""
        return self.hour + 24 * self.weekend

    @property
    def season_cell(self) -> Indices:
        """Month by quarter of the day: 0 to 47."""
        return self.month * 4 + self.hour // 6


WEEK = Clock(np.arange(HOURS_A_WEEK), np.zeros(HOURS_A_WEEK, np.int64), np.zeros(HOURS_A_WEEK, np.int64))
MONTH_OF_DAY = np.arange("2020-01-01", "2021-01-01", dtype="datetime64[D]").astype("datetime64[M]").astype(int) % 12


def utc_times(seconds: Indices) -> pl.Series:
    return pl.Series(seconds * 1_000_000).cast(pl.Datetime("us", "UTC"))


def local_times(seconds: Indices, timezone: str) -> pl.Series:
    """The clock's reading at moments given as seconds since 1970 in UTC."""
    return utc_times(seconds).dt.convert_time_zone(timezone).dt.replace_time_zone(None)


def utc_seconds(local: pl.Expr, timezone: str) -> pl.Expr:
    """An hour that the clock shows twice is the first; one that it skips is null."""
    return local.dt.replace_time_zone(timezone, ambiguous="earliest", non_existent="null").dt.epoch("s")


def timed_crashes(network: Network, settings: Settings, notices: Notices) -> pl.DataFrame | None:
    """The ranking's crashes that have a day and a time, in order, with `local`, the start of their hour.

    None, after one line that says why, where there can be no outlook.
    """
    crashes = _crashes_of_both_kinds(network)
    wanted = [name.strip().lower() for name in settings.ranking.crash_types]
    if wanted and "crash_type" in crashes.columns:
        crashes = crashes.filter(pl.col("crash_type").str.strip_chars().str.to_lowercase().is_in(wanted))
    optional = {"time": pl.Time(), "direction": pl.String(), "severity": pl.String(), "crash_id": pl.String()}
    timed = crashes.with_columns(pl.lit(None, optional[name]).alias(name) for name in optional.keys() - crashes.columns)
    timed = timed.filter(pl.col("date_precision") == "day", pl.col("time").is_not_null())
    placeholders = _placeholder_times(timed["time"])
    real = timed.filter(~pl.col("time").is_in(placeholders.implode()))
    if real.height < LEAST_TIMED_CRASHES:
        reason = (
            f"only {real.height} located crashes have a day and a clock time, and it needs {LEAST_TIMED_CRASHES}"
            if real.height
            else "the crashes have no clock times"
        )
        notices.info("outlook_off", f"There is no hourly outlook: {reason}.")
        return None
    if settings.network.timezone is None:
        notices.info("outlook_off", "There is no hourly outlook: set [network] timezone to say whose clock is meant.")
        return None
    if len(placeholders):
        notices.warn(
            "crash_time_placeholder",
            f"{timed.height - real.height:,} crashes are timed at {' or '.join(f'{t:%H:%M}' for t in placeholders)}, "
            "far more than at any other time. The hourly outlook takes that to mean an unknown time.",
        )
    return real.select(
        "route_id",
        "measure",
        "date",
        "date_precision",
        "severity",
        "crash_id",
        local=pl.col("date").dt.combine(pl.col("time"), "us").dt.truncate("1h"),
        site=pl.col("site").cast(pl.Int64),
        direction=pl.col("direction").replace_strict({"increasing": 1, "decreasing": -1}, default=0),
    ).sort("local", "site", "measure", "direction", "severity", "crash_id")


def _crashes_of_both_kinds(network: Network) -> pl.DataFrame:
    """By the outlook's site numbers. A crash at an intersection takes the intersection's place on its major road.

    A direction says nothing there, where it may be the other road's, nor on streets, whose measures are our own.
    """
    kinds = [network.crashes.drop("direction", strict=False) if network.is_streets else network.crashes]
    if network.intersections is not None:
        crashes = network.intersections.crashes.drop("direction", strict=False)
        placed = crashes.with_columns(major_roads(network.intersections)[crashes["site"]])
        kinds.append(placed.with_columns(pl.col("site") + network.sites.height))
    return pl.concat(kinds, how="diagonal_relaxed")


def _placeholder_times(times: pl.Series) -> pl.Series:
    """Exports often write 00:00 or 12:00 for an unknown time."""
    counts = times.value_counts().sort("count", "time", descending=True)
    ordinary = pl.lit(counts["count"][4] if counts.height > 4 else 0)
    if counts.height > 12 and (times.dt.minute() == 0).all():
        # With whole hours alone, a rush hour is common too. A placeholder stands out from the hours beside it.
        counts = counts.sort("time")
        ordinary = pl.lit(np.maximum(*(np.roll(counts["count"].to_numpy(), step) for step in (-1, 1))))
    least = pl.max_horizontal(3 * ordinary, max(0.03 * len(times), 15))
    return counts.filter(pl.col("count") > least)["time"].sort()
