"""How crashes spread over the week and the year, for the network and for each site, from crash times and counts."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.outlook.clock import DAYS_A_LEAP_YEAR, HOURS_A_WEEK, MONTH_OF_DAY, WEEK, Clock, local_times
from roadrisk.pipeline.outlook.pooling import Pool, pooled_effects, pooled_ratios
from roadrisk.pipeline.outlook.sites import nearest_rows
from roadrisk.pipeline.outlook.stored import TimeProfile

_LOG_RANGE = 2.0  # no site strays further than this from the network's pattern
_STATION_REACH_MI = 10.0
_MOST_FOLDS = 5
_DAY_HARMONICS = 5
_WEEKEND_HARMONICS = 2
_YEAR_HARMONICS = 2


@dataclass(frozen=True)
class SiteProfiles:
    """Each row averages 1."""

    week: Floats
    year: Floats

    @classmethod
    def of(cls, network: TimeProfile, week_effects: Floats, year_effects: Floats) -> Self:
        def tilted(pattern: list[float], shapes: list[list[float]], effects: Floats) -> Floats:
            weights = np.array(pattern) * np.exp(np.clip(effects @ np.array(shapes), -_LOG_RANGE, _LOG_RANGE))
            return np.asarray(weights / weights.mean(axis=1, keepdims=True))

        return cls(
            tilted(network.week, network.week_shapes, week_effects),
            tilted(network.year, network.year_shapes, year_effects),
        )

    def at(self, clock: Clock) -> Floats:
        """Against the site's average hour; shape [sites, hours]."""
        return self.week[:, clock.hour_of_week] * self.year[:, clock.day_of_year]

    def average(self, factors: Floats) -> Floats:
        """The mean over each site's crashes of something given as [sites, 12 months, 24 hours]."""
        by_month = self.year @ np.eye(12)[MONTH_OF_DAY] / len(MONTH_OF_DAY)
        by_hour = self.week.reshape(-1, 7, 24).mean(axis=1) / 24
        return np.asarray(((factors @ by_hour[..., None])[..., 0] * by_month).sum(axis=1))


def traffic_profiles(counts: pl.DataFrame, end: datetime, timezone: str, miles_per_unit: float) -> pl.DataFrame | None:
    """`route_id`, `mile` and `week` for each station that counted every hour of a weekday and of a weekend day.

    `week` is the volume of each hour of the week over its mean. The last row, which has no place, is their average.
    """
    kinds = {"station_id": pl.String(), "route_id": pl.String(), "measure": pl.Float64()}
    hours = (
        counts.with_columns(pl.lit(None, kinds[name]).alias(name) for name in kinds.keys() - counts.columns)
        .filter(pl.col("time") < end)
        .group_by(*kinds, "time")
        .agg(pl.col("volume").mean())
        .sort(*kinds, "time")
        .with_columns(station=pl.struct(*kinds).rle_id())
    )
    stations = hours.unique("station", keep="first", maintain_order=True)
    clock = Clock.of(local_times(hours["time"].dt.epoch("s").to_numpy(), timezone))
    station, volume = hours["station"].to_numpy().astype(np.int64), hours["volume"].to_numpy()

    def means(cell: Indices) -> Floats:
        total, seen = (
            np.bincount(station * HOURS_A_WEEK + cell, weights, stations.height * HOURS_A_WEEK)
            for weights in (volume, None)
        )
        return (total / np.where(seen > 0, seen, np.nan)).reshape(-1, HOURS_A_WEEK)

    week = means(clock.hour_of_week)
    week = np.where(np.isnan(week), means(clock.hour_by_day_type)[:, WEEK.hour_by_day_type], week)
    complete = week.sum(axis=1) > 0
    if not complete.any():
        return None
    week = week[complete] / week[complete].mean(axis=1, keepdims=True)
    places = stations.filter(complete).select("route_id", mile=pl.col("measure") * miles_per_unit)
    return pl.concat([places, places.clear(1)]).with_columns(week=np.vstack([week, week.mean(axis=0)]))


def counted_weeks(places: pl.DataFrame, profiles: pl.DataFrame) -> tuple[Floats, Indices]:
    """The stations' weeks, and which of them each place follows: the nearest on its route, or else the average."""
    return profiles["week"].to_numpy(), nearest_rows(places, profiles, _STATION_REACH_MI)


@dataclass(frozen=True)
class FittedProfiles:
    network: TimeProfile
    week_effects: Floats
    """Shape [sites, the network's `week_shapes`]."""
    year_effects: Floats


def fit_profiles(
    crashes: pl.DataFrame, days: pl.DataFrame, sites: int, pools: list[Pool], traffic: tuple[Floats, Indices] | None
) -> FittedProfiles:
    """`days` gives each `date` of the history and its `completeness`; `traffic` is as from `counted_weeks`."""
    # Whole years are left out in turn where possible, so that what happened once does not pass for a season.
    age, years = np.arange(days.height)[::-1], days.height // 365
    fold_of_day = np.minimum(age // 365, years - 1) % _MOST_FOLDS if years > 1 else age // 7 % _MOST_FOLDS
    fold = fold_of_day[(crashes["date"] - days["date"][0]).dt.total_days().to_numpy()]
    folds, site, clock = int(fold_of_day.max()) + 1, crashes["site"].to_numpy(), Clock.of(crashes["local"])

    by_hour = _count_by_fold(fold, folds, clock.hour_of_week, HOURS_A_WEEK)
    week = np.ones(HOURS_A_WEEK) if traffic is None else np.maximum(traffic[0][-1], 0.02)
    week = _refine(week, by_hour, np.ones_like(by_hour), [WEEK.hour, WEEK.hour_by_day_type, WEEK.hour_of_week])

    calendar = Clock.of(days["date"].cast(pl.Datetime("us")))
    weekday_level = week.reshape(7, 24).mean(axis=1)[calendar.hour_of_week // 24]
    exposure = _count_by_fold(
        fold_of_day, folds, calendar.day_of_year, DAYS_A_LEAP_YEAR, days["completeness"].to_numpy() * weekday_level
    )
    by_day = _count_by_fold(fold, folds, clock.day_of_year, DAYS_A_LEAP_YEAR) * (exposure > 0)
    year = _refine(np.ones(DAYS_A_LEAP_YEAR), by_day, exposure, [MONTH_OF_DAY, np.arange(DAYS_A_LEAP_YEAR)])

    information = _count_by_fold(fold, folds, site, sites)

    def scores(shapes: Floats, time: Indices) -> Floats:
        """How far each site's crashes follow each shape, against the network's in the same fold."""
        crashes_at = csr_array((np.ones(len(site)), (fold * sites + site, time)), (folds * sites, len(shapes)))
        departure = (crashes_at @ shapes).reshape(folds, sites, -1)
        average = departure.sum(axis=1, keepdims=True) / np.maximum(information.sum(axis=1), 1)[:, None, None]
        return np.asarray(departure - information[..., None] * average)

    week_shapes = _standardised(_week_shapes(), week)
    year_shapes = _standardised(_waves(DAYS_A_LEAP_YEAR, _YEAR_HARMONICS), year)
    week_scores = scores(week_shapes, clock.hour_of_week)
    start = 0.0 if traffic is None else _from_counts(traffic, week, week_shapes, week_scores, information)
    return FittedProfiles(
        TimeProfile(
            week=week.round(5).tolist(),
            year=year.round(5).tolist(),
            week_shapes=week_shapes.T.round(4).tolist(),
            year_shapes=year_shapes.T.round(4).tolist(),
        ),
        pooled_effects(week_scores, information, pools, start),
        pooled_effects(scores(year_shapes, clock.day_of_year), information, pools)
        if years > 1
        else np.zeros((sites, year_shapes.shape[1])),
    )


def _count_by_fold(fold: Indices, folds: int, cell: Indices, cells: int, weight: Floats | None = None) -> Floats:
    return np.bincount(fold * cells + cell, weight, folds * cells).reshape(folds, cells).astype(float)


def _refine(pattern: Floats, counts: Floats, exposure: Floats, groupings: list[Indices]) -> Floats:
    """Corrects a pattern by the crashes, from coarse groups of times to fine ones. Each fold keeps its own level."""
    for cell in groupings:
        expected = pattern * exposure
        expected *= counts.sum(axis=1, keepdims=True) / np.maximum(expected.sum(axis=1, keepdims=True), 1e-9)
        pattern = pattern * pooled_ratios(counts, expected, cell)
    return np.asarray(pattern / pattern.mean())


def _waves(period: int, harmonics: int) -> Floats:
    angles = np.outer(np.arange(period) / period * 2 * np.pi, np.arange(1, harmonics + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(period, -1)


def _week_shapes() -> Floats:
    # Days turn at 04:00, since the small hours belong to the evening before.
    day = (WEEK.hour_of_week - 4) % HOURS_A_WEEK // 24
    waves, weekend = _waves(24, _DAY_HARMONICS)[WEEK.hour], (day >= 5)[:, None]
    return np.column_stack([waves, weekend * waves[:, : 2 * _WEEKEND_HARMONICS], day == 4, day == 5, day == 6])


def _standardised(shapes: Floats, pattern: Floats) -> Floats:
    """Blends of the shapes that have mean 0, variance 1 and no correlation over the network's crashes."""
    share = pattern / pattern.sum()
    centred = shapes - share @ shapes
    return np.linalg.solve(np.linalg.cholesky((centred.T * share) @ centred), centred.T).T


def _from_counts(
    traffic: tuple[Floats, Indices], week: Floats, shapes: Floats, scores: Floats, information: Floats
) -> Floats:
    """Near a count station a site starts from the station's own week, as far as the crashes bear that out."""
    weeks, station = traffic
    departure = (np.log((weeks + 0.05) / (weeks[-1] + 0.05)) * week / week.sum() @ shapes)[station]
    prior_weight = 4.0  # crashes are taken to follow traffic, give or take half
    agreement = np.sum(departure * scores.sum(axis=0)) + prior_weight
    return np.asarray(
        departure * np.clip(agreement / (information.sum(axis=0) @ (departure**2).sum(axis=1) + prior_weight), 0, 1)
    )
