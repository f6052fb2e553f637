"""What the simulation knows and the feeds only hint at."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.simulate.conditions import Conditions
from roadrisk.pipeline.simulate.crashes import direction_signs
from roadrisk.pipeline.simulate.effects import Effects
from roadrisk.pipeline.simulate.roads import LAST_YEAR, change_since


@dataclass(frozen=True)
class Truth:
    effects: Effects
    years: range
    segments: pl.DataFrame = field(repr=False)
    """The inventory, one row per default site, with the last year's `aadt`, `spf_crashes`, `corridor_effect`,
    `site_effect`, `true_crashes` and `ka_share`. Barrier strikes are not included."""
    barriers: pl.DataFrame = field(repr=False)
    """The barriers feed, with the last year's mean strikes as `true_crashes`, their `ka_share`, and `true_epdo`."""
    crashes: pl.DataFrame = field(repr=False)
    """The crash feed, with each crash's `hour_utc` and its row of `segments` as `segment`."""
    _conditions: Conditions = field(repr=False)
    patterns: pl.DataFrame | None = field(default=None, repr=False)
    """For each segment and pattern, barrier strikes included: true means and shares, and whether it is `planted`."""
    projects: pl.DataFrame | None = field(default=None, repr=False)
    """The projects feed, with each one's row of `segments` as `site`. All true means are those without the projects."""
    cmfs: pl.DataFrame | None = None
    """The true `cmf` of each `treatment` and `crash_kind`."""

    def yearly_means(self, sites: pl.DataFrame, year: int = LAST_YEAR) -> pl.DataFrame:
        """Adds `true_crashes` and `true_ka`, barrier strikes included, to `route_id`, `from_measure`, `to_measure`."""
        totals = {"true_crashes": np.zeros(sites.height), "true_ka": np.zeros(sites.height)}
        starts, ends = self._positions(sites, "from_measure"), self._positions(sites, "to_measure")
        for sources in (self.segments, self.barriers):
            if sources.is_empty():
                continue
            edges = np.c_[self._positions(sources, "from_measure"), self._positions(sources, "to_measure")].ravel()
            crashes = sources.select(pl.col("true_crashes") * change_since(year, self.effects)).to_series().to_numpy()
            for name, means in (("true_crashes", crashes), ("true_ka", crashes * sources["ka_share"].to_numpy())):
                running = np.c_[np.cumsum(means) - means, np.cumsum(means)].ravel()
                totals[name] += np.interp(ends, edges, running) - np.interp(starts, edges, running)
        return sites.with_columns(**totals)

    def conditions(self, site_hours: pl.DataFrame) -> pl.DataFrame:
        """Adds the true conditions and their `multiplier` to `route_id`, `measure`, `hour_utc` and perhaps `direction`.

        Without a direction, `true_glare` holds for either and the multiplier is the mean of both.
        """
        starts = self._positions(self.segments, "from_measure")
        segment = np.searchsorted(starts, self._positions(site_hours, "measure"), side="right") - 1
        times = self._conditions.hours["time"].dt.epoch("s").to_numpy()
        hour = (site_hours["hour_utc"].dt.epoch("s").to_numpy() - times[0]) // 3600
        if ((hour < 0) | (hour >= len(times))).any():
            raise ValueError("Some hours lie outside the simulated period.")
        sign = direction_signs(site_hours["direction"]) if "direction" in site_hours.columns else np.zeros_like(hour)
        both = [(segment, hour, np.where(sign == 0, either, sign)) for either in (1, -1)]
        return site_hours.with_columns(
            true_rain=self._conditions.is_wet(segment, hour),
            true_low_visibility=self._conditions.is_foggy(segment, hour),
            true_glare=np.any([self._conditions.has_glare(*way) for way in both], axis=0),
            true_speed_spread_mph=pl.Series(self._conditions.speed_spread_mph(segment, hour), nan_to_null=True),
            multiplier=np.mean([self._conditions.multiplier(*way) for way in both], axis=0),
        )

    def _positions(self, table: pl.DataFrame, measure: str) -> NDArray[np.float64]:
        """Places on one axis that holds the routes end to end, a mile apart."""
        routes = self.segments.group_by("route_id", maintain_order=True).agg(length=pl.col("to_measure").max())
        routes = routes.with_columns(offset=(pl.col("length").ceil() + 1).cum_sum().shift(fill_value=0))
        placed = table.select("route_id", measure).join(routes, on="route_id", how="left", maintain_order="left")
        if placed["offset"].has_nulls():
            raise ValueError("Some routes are not in the simulated network.")
        return placed.select(pl.col("offset") + pl.col(measure).clip(0, pl.col("length"))).to_series().to_numpy()
