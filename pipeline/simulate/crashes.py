"""Draws the crashes: when and where each happens, its kind and severity, and its vehicles and drivers."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray

from roadrisk.pipeline.simulate.conditions import Conditions
from roadrisk.pipeline.simulate.effects import Effects
from roadrisk.pipeline.simulate.layout import TIMEZONE, Layout, position_columns
from roadrisk.pipeline.simulate.roads import change_since
from roadrisk.pipeline.simulate.traffic import crash_profile
from roadrisk.schemas.fields.feeds import DIRECTIONS

SINGLE_VEHICLE_TYPES = ("run off road", "animal", "barrier", "pedestrian", "bicycle")

_TYPES = ("rear end", "angle", "sideswipe", "head on", "run off road", "animal")
_RURAL_TYPE_SHARES = (0.2, 0.1, 0.1, 0.05, 0.37, 0.18)
_URBAN_TYPE_SHARES = (0.42, 0.3, 0.16, 0.02, 0.09, 0.01)
_POSITION_ERROR_MI = 0.002
_UNBELTED_SHARE = 0.1
_SPEEDING_SHARE = 0.2
_K_SHARE_OF_KA = 0.2
_B_SHARE_OF_LESSER = 0.4
_LESSER_INJURY_ODDS = 0.35
_DRIVER_AGE_EDGES = np.array([16, 25, 70, 92])
_DRIVER_AGE_SHARES = (0.22, 0.67, 0.11)
_VEHICLE_AGE_EDGES = np.array([0, 5, 10, 24])
_VEHICLE_AGE_SHARES = (0.3, 0.3, 0.4)
_VEHICLE_TYPES = ("car", "sport utility", "pickup", "van", "truck", "motorcycle")
_VEHICLE_TYPE_SHARES = (0.42, 0.27, 0.18, 0.05, 0.06, 0.02)
_VEHICLE_TYPE_EXCESS_MPH = np.array([0, 0, 1, -1, -4, 8])


def draw_crashes(
    layout: Layout,
    segments: pl.DataFrame,
    barriers: pl.DataFrame,
    conditions: Conditions,
    years: range,
    effects: Effects,
    random: Generator,
) -> pl.DataFrame:
    """The crash feed in order of time, with each crash's `segment` and `hour_utc`."""
    shared = ["segment", "route_id", "from_measure", "to_measure", "aadt", "growth", "true_crashes", "ka_share"]
    sources = pl.concat(
        [segments.with_row_index("segment").select(shared), barriers.select(*shared, "barrier_id", "direction")],
        how="diagonal",
    )
    is_urban = (segments["area_type"] == "urban").to_numpy()
    drawn = []
    for year in years:
        means = sources.select(pl.col("true_crashes") * change_since(year, effects)).to_series().to_numpy()
        crashes = sources[np.repeat(np.arange(sources.height), random.poisson(means))]
        drawn.append(_add_times(crashes, is_urban, conditions, year, random))
    crashes = pl.concat(drawn).sort("local", maintain_order=True)
    crashes = _add_places(crashes, layout, random).with_columns(
        crash_id=pl.format("C{}", (pl.int_range(pl.len()) + 1).cast(pl.String).str.zfill(8)),
        date=pl.col("local").dt.date(),
        time=pl.col("local").dt.time(),
        crash_type=pl.when(pl.col("barrier_id").is_null())
        .then(_draw_types(segments, crashes["segment"], random))
        .otherwise(pl.lit("barrier")),
    )
    return draw_severities(crashes, effects, random).drop("local", *shared[2:])


def _add_times(
    crashes: pl.DataFrame, is_urban: NDArray[np.bool_], conditions: Conditions, year: int, random: Generator
) -> pl.DataFrame:
    """Rejection sampling: an hour is proposed by the weekly profile and accepted by its conditions."""
    hours = conditions.hours
    in_year = (hours["year"] == year).to_numpy()
    rural, urban = (np.cumsum(crash_profile(hours, urban=urban) * in_year) for urban in (False, True))
    cumulative = np.r_[rural / rural[-1], 1 + urban / urban[-1]]
    segment = crashes["segment"].cast(pl.Int64).to_numpy()
    fixed_sign = direction_signs(crashes["direction"])
    ceiling = conditions.ceiling(segment)
    hour, sign = np.zeros_like(segment), np.zeros_like(segment)
    waiting = np.arange(crashes.height)
    while len(waiting):
        draws = is_urban[segment[waiting]] + random.random(len(waiting))
        hour[waiting] = np.searchsorted(cumulative, draws, side="right") % hours.height
        sign[waiting] = np.where(fixed_sign[waiting] == 0, random.choice((1, -1), len(waiting)), fixed_sign[waiting])
        multiplier = conditions.multiplier(segment[waiting], hour[waiting], sign[waiting])
        waiting = waiting[random.random(len(waiting)) * ceiling[waiting] > multiplier]
    minutes = pl.duration(minutes=pl.lit(pl.Series(random.integers(0, 60, crashes.height))))
    return crashes.with_columns(
        hour_utc=hours["time"].gather(hour), direction=pl.Series(DIRECTIONS).gather((1 - sign) // 2)
    ).with_columns(local=(pl.col("hour_utc") + minutes).dt.convert_time_zone(TIMEZONE))


def direction_signs(directions: pl.Series) -> NDArray[np.int64]:
    """1 with the measure, -1 against it, 0 for unknown."""
    return directions.cast(pl.String).replace_strict(DIRECTIONS, (1, -1), default=0, return_dtype=pl.Int64).to_numpy()


def _add_places(crashes: pl.DataFrame, layout: Layout, random: Generator) -> pl.DataFrame:
    start, end = ((crashes[name].to_numpy() * 1000).round().astype(int) for name in ("from_measure", "to_measure"))
    measure = random.integers(start, end) / 1000
    hosts = layout.segments.select("from_measure", "length_mi")[crashes["segment"]]
    share = (measure - hosts["from_measure"].to_numpy()) / hosts["length_mi"].to_numpy()
    east, north = random.normal(0, _POSITION_ERROR_MI, (2, crashes.height))
    points = layout.point(crashes["segment"].to_numpy(), share) + east + 1j * north
    return crashes.with_columns(*position_columns(points), measure=measure)


def type_weights(hosts: pl.DataFrame) -> NDArray[np.float64]:
    """[segments, types], in proportion to each type's share."""
    is_urban = (hosts["area_type"] == "urban").to_numpy()
    weights = np.where(is_urban[:, None], _URBAN_TYPE_SHARES, _RURAL_TYPE_SHARES)
    weights[:, _TYPES.index("run off road")] *= 1 + 0.2 * hosts["curve_degree"].to_numpy()
    weights[:, _TYPES.index("angle")] *= hosts["access_density"].to_numpy() > 0
    weights[:, _TYPES.index("head on")] *= hosts["median_width_ft"].to_numpy() == 0
    return weights


def _draw_types(segments: pl.DataFrame, segment: pl.Series, random: Generator) -> pl.Series:
    cumulative = type_weights(segments).cumsum(axis=1)[segment.to_numpy()]
    return pl.Series(_TYPES).gather((cumulative < random.random((len(segment), 1)) * cumulative[:, -1:]).sum(axis=1))


def draw_severities(crashes: pl.DataFrame, effects: Effects, random: Generator) -> pl.DataFrame:
    """Adds `severity`, `unbelted` and `speeding`. Over both behaviours, the chance of KA averages `ka_share`."""
    rows = crashes.height
    unbelted, speeding = random.random(rows) < _UNBELTED_SHARE, random.random(rows) < _SPEEDING_SHARE
    p_ka = crashes["ka_share"].to_numpy()
    for present, share, ratio in (
        (unbelted, _UNBELTED_SHARE, effects.ka_unbelted),
        (speeding, _SPEEDING_SHARE, effects.ka_speeding),
    ):
        p_ka = p_ka * np.where(present, ratio, 1) / (1 + share * (ratio - 1))
    hour = crashes["time"].dt.hour().to_numpy()
    # Barrier strikes are left out, which keeps their true EPDO exact.
    at_night = ((hour >= 22) | (hour < 5)) & crashes["barrier_id"].is_null().to_numpy()
    odds = _LESSER_INJURY_ODDS * np.where(at_night, effects.injury_at_night, 1)
    is_ka, is_lesser, split = random.random(rows) < p_ka, random.random(rows) < odds / (1 + odds), random.random(rows)
    level = np.select(
        [is_ka & (split < _K_SHARE_OF_KA), is_ka, is_lesser & (split < _B_SHARE_OF_LESSER), is_lesser], range(4), 4
    )
    return crashes.with_columns(severity=pl.Series(list("KABCO")).gather(level), unbelted=unbelted, speeding=speeding)


def epdo_per_strike(ka_share: pl.Expr, weights: dict[str, float]) -> pl.Expr:
    severe = _K_SHARE_OF_KA * weights["K"] + (1 - _K_SHARE_OF_KA) * weights["A"]
    lesser = _B_SHARE_OF_LESSER * weights["B"] + (1 - _B_SHARE_OF_LESSER) * weights["C"]
    other = (_LESSER_INJURY_ODDS * lesser + weights["O"]) / (1 + _LESSER_INJURY_ODDS)
    return ka_share * severe + (1 - ka_share) * other


def vehicles_feed(crashes: pl.DataFrame, segments: pl.DataFrame, effects: Effects, random: Generator) -> pl.DataFrame:
    """The first driver has the crash's severity, and a second is no worse hurt."""
    pairs = np.flatnonzero(~crashes["crash_type"].is_in(SINGLE_VEHICLE_TYPES).to_numpy())
    crash = np.sort(np.r_[np.arange(crashes.height), pairs])
    is_first = np.diff(crash, prepend=-1) > 0
    rows = len(crash)
    vehicles = crashes.select("crash_id", "segment", "severity", "speeding", year=pl.col("date").dt.year())[crash]
    vehicles = vehicles.with_columns(
        driver_severity=pl.when(pl.Series(is_first | (random.random(rows) < 0.3)))
        .then("severity")
        .otherwise(pl.lit("O"))
    )
    is_injured = (vehicles["driver_severity"] != "O").to_numpy()
    driver_odds = (effects.young_driver_injury, 1, effects.old_driver_injury)
    driver_age = _draw_ages(_DRIVER_AGE_EDGES, _DRIVER_AGE_SHARES, driver_odds, is_injured, random)
    vehicle_odds = (1, 1, effects.old_vehicle_injury)
    vehicle_age = _draw_ages(_VEHICLE_AGE_EDGES, _VEHICLE_AGE_SHARES, vehicle_odds, is_injured, random)

    kind = random.choice(len(_VEHICLE_TYPES), rows, p=_VEHICLE_TYPE_SHARES)
    limit = segments["speed_limit_mph"].gather(vehicles["segment"]).to_numpy()
    is_speeding = is_first & vehicles["speeding"].to_numpy()
    excess = random.normal(-1, 5, rows) + 12 * is_speeding + _VEHICLE_TYPE_EXCESS_MPH[kind] + 0.1 * (45 - driver_age)
    is_stopped = ~is_first & (random.random(rows) < 0.2)
    speed = np.where(is_stopped, 0, np.maximum(limit + excess, 1)).astype(int)
    return vehicles.select(
        "crash_id",
        "year",
        "driver_severity",
        driver_age=driver_age,
        model_year=pl.col("year") - pl.Series(vehicle_age),
        travel_speed_mph=pl.when(pl.Series(random.random(rows) > 0.1)).then(pl.Series(speed)),
        speed_limit_mph=limit,
        vehicle_type=pl.Series(_VEHICLE_TYPES).gather(kind),
    )


def _draw_ages(
    edges: NDArray[np.int64],
    shares: Sequence[float],
    odds_ratios: Sequence[float],
    is_injured: NDArray[np.bool_],
    random: Generator,
) -> NDArray[np.int64]:
    """An odds ratio is symmetric, so tilting the ages of the injured by it gives that effect of age on injury."""
    tilted = np.multiply(shares, odds_ratios)
    among_injured, among_others = (random.choice(3, len(is_injured), p=p) for p in (tilted / tilted.sum(), shares))
    group = np.where(is_injured, among_injured, among_others)
    return random.integers(edges[group], edges[group + 1])
