"""Gives the segments their cross-section, traffic and true crash frequency."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from roadrisk.pipeline.simulate.effects import MAX_KA_SHARE, Effects, Plant
from roadrisk.pipeline.simulate.layout import CLASSES
from roadrisk.schemas.errors import ConfigurationError

LAST_YEAR = 2025
REFERENCE_AADT = 5000

_CORRIDOR_SMOOTHING_MI = 1.5
_GRID_MI = 0.1


def draw_attributes(segments: pl.DataFrame, random: Generator) -> pl.DataFrame:
    """Adds the inventory's columns, the last year's traffic, and the `count_section` that shares one volume."""
    rows = segments.height
    road_class, link = segments["road_class"].to_numpy(), segments["link"].to_numpy()
    radii_away, hilliness = segments["town_radii_away"].to_numpy(), segments["hilliness"].to_numpy()
    route = segments["route_id"].rle_id().to_numpy()
    is_urban, is_freeway = radii_away < 1, road_class == 0
    must_break = (np.diff(link, prepend=-1) != 0) | np.diff(is_urban, prepend=False)

    def runs(mean_segments: float) -> NDArray[np.int64]:
        """For each segment, the first row of its run."""
        breaks = must_break | (random.random(rows) < 1 / mean_segments)
        return np.maximum.accumulate(np.where(breaks, np.arange(rows), 0))

    section = runs(6)
    aadt = np.array([32_000, 11_000, 5_000, 1_900])[road_class] * (1 + 1.2 * np.exp(-radii_away / 1.5))
    aadt *= random.lognormal(0, 0.25, rows)[route] * random.lognormal(0, 0.25, link.max() + 1)[link]
    aadt = aadt[section].round(-1)
    lanes = np.select([is_freeway & (aadt > 45_000), is_freeway | (aadt > 14_000)], [6, 4], 2)
    is_divided = is_freeway | ((lanes > 2) & (random.random(rows)[section] < 0.6))
    shoulder = np.array([9.5, 7, 4.5, 3])[road_class] + random.normal(0, np.where(is_freeway, 1.2, 2.2))[runs(3)]
    lane_width = np.array([13, 12.2, 11.5, 10.8])[road_class] + random.normal(0, 0.7, rows)[runs(10)]
    town_limit = np.where(is_freeway, 60, 35 + 5 * random.integers(-1, 3, rows)[runs(5)])
    open_limit = np.array([70, 60, 55, 50])[road_class] + 5 * random.integers(-1, 2, rows)[runs(15)]
    accesses = random.gamma(3, np.where(is_urban, 7, 1.5))[runs(2)]
    is_straight = segments["curve_degree"].to_numpy() == 0
    return segments.drop("road_class", "link", "town_radii_away", "hilliness").with_columns(
        functional_class=np.array(CLASSES)[road_class],
        area_type=np.where(is_urban, "urban", "rural"),
        lanes=lanes,
        lane_width_ft=np.clip(lane_width.round(), 9, 12),
        shoulder_width_ft=np.clip(shoulder.round(), 0, 12) + 0.0,
        median_width_ft=np.where(is_divided, np.where(is_urban, 14, 30) + 6 * random.integers(0, 5, rows)[section], 0),
        median_type=np.select([~is_divided, is_urban], ["none", "raised"], "grass"),
        speed_limit_mph=np.where(is_urban, town_limit, open_limit),
        grade_pct=np.clip(random.normal(0, np.where(is_freeway, 1.2, 2.5) * hilliness), -9, 9).round(1),
        capacity_vph=lanes * np.select([is_freeway, is_urban], [2100, 900], 1400),
        access_density=np.where(is_freeway, 0, accesses.round()),
        passing_zone=((lanes == 2) & ~is_urban & is_straight & (random.random(rows) < 0.6)).astype(int),
        count_section=section,
        aadt=aadt,
        growth=1 + random.normal(0.015, 0.01, rows)[route],
        combination_share=(np.array([0.16, 0.08, 0.04, 0.02])[road_class] * random.lognormal(0, 0.3, rows))[section],
        single_unit_share=random.uniform(0.02, 0.06, rows)[section],
    )


def aadt_in(year: int) -> pl.Expr:
    return (pl.col("aadt") * pl.col("growth") ** (year - LAST_YEAR)).round()


def change_since(year: int, effects: Effects) -> pl.Expr:
    """That year's true mean over the last year's."""
    return (aadt_in(year) / pl.col("aadt")) ** effects.aadt_power * effects.yearly_trend ** (year - LAST_YEAR)


def gamma_effects(k: float, count: int, random: Generator) -> NDArray[np.float64]:
    """Mean 1 and variance k."""
    return random.gamma(1 / k, k, count) if k > 0 else np.ones(count)


def add_true_means(
    segments: pl.DataFrame, effects: Effects, plants: Sequence[Plant], random: Generator
) -> pl.DataFrame:
    """Adds the last year's `spf_crashes`, which recorded features explain, its `true_crashes`, and `ka_share`."""
    segments = segments.with_columns(
        corridor_effect=np.exp(effects.corridor_sd * _smooth_noise(segments, random) - effects.corridor_sd**2 / 2),
        site_effect=gamma_effects(effects.site_k, segments.height, random),
    )
    for plant in plants:
        segments = _planted(segments, plant)
    is_freeway = (pl.col("functional_class") == CLASSES[0]).cast(pl.Float64)
    is_urban = (pl.col("area_type") == "urban").cast(pl.Float64)
    spf = (
        effects.crashes_per_mile
        * pl.col("length_mi")
        * (pl.col("aadt") / REFERENCE_AADT) ** effects.aadt_power
        * _power(effects.freeway, is_freeway)
        * _power(effects.urban, is_urban)
        * _power(effects.shoulder_per_ft, (8 - pl.col("shoulder_width_ft")).clip(0))
        * _power(effects.lane_per_ft, 12 - pl.col("lane_width_ft"))
        * _power(effects.curve_per_degree, pl.col("curve_degree"))
        * _power(effects.grade_per_pct, pl.col("grade_pct").abs())
        * _power(effects.access_per_mile, pl.col("access_density"))
    )
    ka_share = (
        effects.ka_share
        * _power(effects.ka_per_10_mph, (pl.col("speed_limit_mph") - 55) / 10)
        * _power(effects.ka_freeway, is_freeway)
        * _power(effects.ka_urban, is_urban)
    )
    return segments.with_columns(
        spf_crashes=spf,
        true_crashes=spf * pl.col("corridor_effect") * pl.col("site_effect"),
        ka_share=ka_share.clip(0, MAX_KA_SHARE),
    )


def _power(ratio: float, exponent: pl.Expr) -> pl.Expr:
    return pl.lit(float(ratio)).pow(exponent)


def _smooth_noise(segments: pl.DataFrame, random: Generator) -> NDArray[np.float64]:
    """Standard normal values that are alike on nearby segments of a route."""
    width = _CORRIDOR_SMOOTHING_MI / _GRID_MI
    gaps = 8 * width * segments["route_id"].rle_id().to_numpy()
    cell = (segments["length_mi"].cum_sum().to_numpy() / _GRID_MI + gaps).astype(int)
    smooth = gaussian_filter1d(random.normal(size=cell[-1] + int(8 * width)), width, mode="wrap")
    return smooth[cell] * np.sqrt(2 * width * np.sqrt(np.pi))


def _planted(segments: pl.DataFrame, plant: Plant) -> pl.DataFrame:
    here = (pl.col("route_id") == plant.route_id) & pl.lit(plant.measure).is_between(
        "from_measure", "to_measure", closed="left"
    )
    if plant.column not in segments.columns or segments.filter(here).is_empty():
        raise ConfigurationError(
            f"Cannot plant {plant.column} at {plant.measure} on {plant.route_id}: there is no such column or place.",
            "Choose both from the segments of a simulation with the same miles and seed.",
        )
    return segments.with_columns(pl.when(here).then(plant.value).otherwise(plant.column).alias(plant.column))
