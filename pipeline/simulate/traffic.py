"""The simulated calendar and its traffic: weekly profiles, yearly volumes, hourly counts and probe speeds."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray

from roadrisk.pipeline.simulate.layout import TIMEZONE, Layout, position_columns
from roadrisk.pipeline.simulate.roads import LAST_YEAR, aadt_in
from roadrisk.pipeline.simulate.weather import persistent_noise

FORECAST_DAYS = 7
_COUNT_STATIONS = 6
_SEGMENTS_PER_PROBE = 5
_READINGS_PER_HOUR = 12
_READINGS_BEFORE_HOUR = 3
_UNPROBED_SHARE = 0.01


def calendar_hours(years: int) -> pl.DataFrame:
    """Every hour of the history and the forecast: `time` in UTC, and the local `year`, `day`, `hour` and `weekday`."""
    local = pl.datetime_range(
        datetime(LAST_YEAR - years + 1, 1, 1),
        datetime(LAST_YEAR + 1, 1, 1 + FORECAST_DAYS),
        "1h",
        closed="left",
        time_zone=TIMEZONE,
        time_unit="us",
        eager=True,
    )
    return pl.DataFrame(
        {
            "time": local.dt.convert_time_zone("UTC"),
            "year": local.dt.year(),
            "day": local.dt.ordinal_day(),
            "hour": local.dt.hour(),
            "weekday": local.dt.weekday(),
        }
    )


def traffic_profile(hours: pl.DataFrame, *, urban: bool) -> NDArray[np.float64]:
    """Each hour's traffic over the average hour's. Towns have sharper commuter peaks."""
    hour = hours["hour"].to_numpy() + 0.5

    def peak(at: float, width: float) -> NDArray[np.float64]:
        return np.exp(-0.5 * ((hour - at) / width) ** 2)

    commuting = (1.0 if urban else 0.45) * (0.9 * peak(7.7, 1.1) + peak(17, 1.5))
    profile = 0.07 + np.where(
        hours["weekday"].to_numpy() > 5, 0.95 * peak(14.5, 4.6), 0.8 * peak(13.5, 4.6) + commuting
    )
    return profile / profile.mean()


def crash_profile(hours: pl.DataFrame, *, urban: bool) -> NDArray[np.float64]:
    """Each hour's crashes over the average hour's, conditions aside. Quiet hours have more crashes per vehicle."""
    profile = traffic_profile(hours, urban=urban) ** 0.75
    return profile / profile.mean()


@dataclass(frozen=True)
class Probes:
    spans: pl.DataFrame
    """`first` and `last` segment of each span, which is one probe segment in each direction."""
    span_of_segment: NDArray[np.int64]
    """-1 where there are no probes."""
    first_hour: int
    spread_mph: NDArray[np.float64]
    """[spans, hours from the first]"""


def volumes_feed(segments: pl.DataFrame, years: range) -> pl.DataFrame:
    sections = segments.group_by("count_section", maintain_order=True).agg(
        pl.col("route_id", "from_measure", "aadt", "growth", "combination_share", "single_unit_share").first(),
        pl.col("to_measure").last(),
    )
    return pl.concat(
        sections.select(
            "route_id",
            "from_measure",
            "to_measure",
            year=year,
            aadt=aadt_in(year).cast(pl.Int64),
            aadt_combination=(aadt_in(year) * pl.col("combination_share")).cast(pl.Int64),
            aadt_single_unit=(aadt_in(year) * pl.col("single_unit_share")).cast(pl.Int64),
        )
        for year in years
    )


def counts_feed(segments: pl.DataFrame, hours: pl.DataFrame, random: Generator) -> pl.DataFrame:
    """The last year's hours at a few stations, half of them in towns."""
    hours = hours.filter(pl.col("year") == LAST_YEAR)
    shuffled = segments[random.permutation(segments.height)]
    stations = shuffled.group_by("area_type", maintain_order=True).head(_COUNT_STATIONS // 2)
    return pl.concat(
        hours.select(
            station_id=pl.lit(f"ATR{number + 1:02}"),
            route_id=pl.lit(station["route_id"]),
            measure=round(station["from_measure"] + station["length_mi"] / 2, 3),
            time="time",
            volume=random.poisson(station["aadt"] / 24 * traffic_profile(hours, urban=station["area_type"] == "urban")),
        )
        for number, station in enumerate(stations.iter_rows(named=True))
    )


def draw_probes(segments: pl.DataFrame, hours: pl.DataFrame, miles: float, days: int, random: Generator) -> Probes:
    """Probes cover about `miles` of the busiest routes, for the history's last `days`."""
    position = pl.int_range(pl.len()).over("route_id")
    spans = (
        segments.with_row_index("segment")
        .with_columns(group=position // _SEGMENTS_PER_PROBE, route_aadt=pl.col("aadt").mean().over("route_id"))
        .group_by("route_id", "group", maintain_order=True)
        .agg(
            pl.col("route_aadt").first(),
            pl.col("length_mi").sum(),
            pl.col("speed_limit_mph").mean(),
            first=pl.col("segment").min().cast(pl.Int64),
            last=pl.col("segment").max().cast(pl.Int64),
        )
        .sort("route_aadt", descending=True, maintain_order=True)
        .filter(pl.col("length_mi").cum_sum() - pl.col("length_mi") < miles)
    )
    span_of_segment = np.full(segments.height, -1)
    for number, (first, last) in enumerate(spans.select("first", "last").iter_rows()):
        span_of_segment[first : last + 1] = number
    history_hours = int((hours["year"] <= LAST_YEAR).sum())
    covered = min(24 * days, history_hours)
    turbulence = persistent_noise((spans.height, covered), 0.6, random)
    return Probes(spans, span_of_segment, history_hours - covered, np.minimum(3 * np.exp(0.7 * turbulence), 14))


def speed_segments_feed(probes: Probes, layout: Layout) -> pl.DataFrame:
    starts = layout.point(probes.spans["first"].to_numpy(), 0.0)
    ends = layout.point(probes.spans["last"].to_numpy(), 1.0)
    return pl.DataFrame(
        [
            _probe_codes(probes),
            *position_columns(np.r_[starts, ends], "start_"),
            *position_columns(np.r_[ends, starts], "end_"),
            pl.Series("length_mi", np.tile(probes.spans["length_mi"].to_numpy().round(3), 2)),
        ]
    ).with_columns(timezone_name=pl.lit(TIMEZONE))


def speeds_feed(probes: Probes, hours: pl.DataFrame, random: Generator) -> pl.DataFrame:
    """Five-minute readings that swing about their mean, so that two in a row have the hour's true spread.

    An hour's swing starts 15 minutes before it. Both directions share it.
    """
    covered = probes.spread_mph.shape[1]
    hours = hours.slice(probes.first_hour, covered)
    spread = np.tile(probes.spread_mph, (2, 1))
    limit = np.tile(probes.spans["speed_limit_mph"].to_numpy(), 2)[:, None]
    level = limit + 3 - 2 * traffic_profile(hours, urban=False) + 2 * persistent_noise(spread.shape, 0.7, random)
    reading = np.arange(_READINGS_PER_HOUR)
    speeds = level[..., None] + spread[..., None] * (-1.0) ** reading / np.sqrt(2)
    minutes = pl.DataFrame({"minutes": (reading - _READINGS_BEFORE_HOUR) * 60 // _READINGS_PER_HOUR})
    times = hours.join(minutes, how="cross", maintain_order="left_right").select(
        pl.col("time") + pl.duration(minutes="minutes")
    )
    readings = _probe_codes(probes).to_frame().join(times, how="cross", maintain_order="left_right")
    return readings.with_columns(speed_mph=np.maximum(speeds, 3).ravel().round(1)).filter(
        random.random(readings.height) > _UNPROBED_SHARE
    )


def _probe_codes(probes: Probes) -> pl.Series:
    """Those that run with the measure, then those against it."""
    codes = [f"118{sign}{number + 1:05}" for sign in "PN" for number in range(probes.spans.height)]
    return pl.Series("tmc_code", codes, pl.String)
