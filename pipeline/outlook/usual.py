"""The share of the odds that is usual for a site and time, and that its profile therefore already holds."""

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.features.speeds import ProbeSpeeds
from roadrisk.pipeline.features.sun_glare import RoadAxes, mid_hour_sun
from roadrisk.pipeline.features.weather import WEATHER_STATES
from roadrisk.pipeline.outlook.clock import Clock, local_times, utc_seconds
from roadrisk.pipeline.outlook.conditions import Conditions, wet_or_dry

SPEED_CELLS = 48
_SAMPLE_DAYS = (8, 23)
_MOST_SPEED_ROWS = 3_000_000
_SPEED_PULL_HOURS = 20
_LEAST_SPEED_HOURS = 48


def odds_factor(graph: Graph, factor: str, table: pl.DataFrame) -> Floats:
    """One factor of the odds. The table need not have the other factors' columns."""
    others = (pl.lit(0.0).alias(name) for name in graph.columns if name not in table.columns)
    return graph.run(table.with_columns(others))[factor]


def usual_weather(graph: Graph, conditions: Conditions, site: Indices, season_cell: Indices) -> Floats:
    """The weather's factor in typical weather."""
    unknown = {state: pl.lit(np.nan, pl.Float32) for state in WEATHER_STATES}
    table = conditions.roads.select("rain_sensitivity")[site].with_columns(
        site=site, season_cell=season_cell, row=np.arange(len(site)), weight=1.0, **unknown
    )
    table = wet_or_dry(conditions.with_typical_weather(table))
    weighted = table["weight"].to_numpy() * odds_factor(graph, "weather", table)
    return np.asarray(np.bincount(table["row"].to_numpy(), weighted), float)


class SunYear:
    """The sun's factor over a year, sampled on two days of each month."""

    def __init__(self, graph: Graph, timezone: str, year: int, *, by_direction: bool) -> None:
        grid = np.indices((12, 24, len(_SAMPLE_DAYS))).reshape(3, -1)
        local = pl.datetime(year, pl.Series(grid[0] + 1), pl.Series(np.take(_SAMPLE_DAYS, grid[2])), pl.Series(grid[1]))
        seconds = pl.select(utc_seconds(local, timezone).forward_fill()).to_series().to_numpy()
        self._sun = mid_hour_sun(seconds)
        states = pl.DataFrame(np.eye(4)[:, 1:], schema=["sun_glare", "sun_behind", "dark"])
        plain, ahead, behind, dark = odds_factor(graph, "sun", states)
        self._ratios = np.array([plain, (ahead + behind) / 2 if by_direction else ahead, dark])

    def factors(self, axes: RoadAxes) -> Floats:
        """Shape [sites, 12 months, 24 hours]."""
        light = axes.at_every(self._sun)
        ratios = self._ratios[light.glare + 2 * light.dark.astype(np.int8)].reshape(-1, 12, 24, len(_SAMPLE_DAYS))
        return np.asarray(ratios @ np.full(len(_SAMPLE_DAYS), 1 / len(_SAMPLE_DAYS)))

    def held_by_profile(self, axes: RoadAxes, by_hour: Floats) -> Floats:
        """The network's mean factor as an effect of the month times one of the hour, as a profile holds it."""
        mean = self.factors(axes).mean(axis=0)
        monthly = mean @ by_hour
        return np.outer(monthly / monthly.mean(), mean.mean(axis=0))


def usual_speeds(graph: Graph, probes: ProbeSpeeds, timezone: str, *, by_direction: bool) -> pl.DataFrame:
    """`stream` and `usual`: the mean of the speeds' factor by `Clock.hour_by_day_type`."""
    hours = probes.windows["hour"].unique().sort().to_numpy()
    tables = []
    for direction in (1, -1) if by_direction else (0,):
        streams = probes.streams(direction).to_frame().with_row_index("site").drop_nulls()
        streams = streams.unique("stream", keep="first", maintain_order=True)
        count = min(len(hours), max(_MOST_SPEED_ROWS // max(streams.height, 1), 7 * SPEED_CELLS))
        drawn = np.sort(np.random.default_rng(0).choice(hours, count, replace=False))
        moment, stream = np.indices((count, streams.height)).reshape(2, -1)
        speeds = probes.at(streams["site"].to_numpy()[stream], drawn[moment], np.full(len(stream), direction))
        factor = odds_factor(graph, "speeds", pl.DataFrame(speeds))
        # Where the clock is half an hour off UTC, this is the same local hour's second half.
        cell = Clock.of(local_times(drawn * 3600, timezone)).hour_by_day_type[moment]
        total, seen = (
            np.bincount(stream * SPEED_CELLS + cell, values, streams.height * SPEED_CELLS).reshape(-1, SPEED_CELLS)
            for values in (np.nan_to_num(factor), np.isfinite(factor))
        )
        level = total.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        usual = (total + _SPEED_PULL_HOURS * level) / (seen + _SPEED_PULL_HOURS)
        table = streams.select(
            "stream", usual=pl.Series(usual.astype(np.float32), dtype=pl.Array(pl.Float32, SPEED_CELLS))
        )
        tables.append(table.filter(seen.sum(axis=1) >= _LEAST_SPEED_HOURS))
    return pl.concat(tables)
