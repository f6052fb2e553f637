"""Made-up sites whose patterns are known."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import FOLDS, Exposure, Neighbours, SiteSet
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.train import train_screening
from roadrisk.schemas.fields.outputs import HOTSPOTS
from roadrisk.schemas.settings import Settings

SITES, PLANTED, DISTRICT = 600, 20, 20
GROUPS = ("rear_end", "angle", "pedestrian", "other")
KA_SHARES = np.array([0.02, 0.08, 0.4, 0.05])


def crossings(*, years=4, severities=True, neighbours=True):
    """Angle crashes are commoner without gates, and pedestrians in one district of five.

    The first sites have 30 crashes each, most of them rear-end.
    """
    random, number = np.random.default_rng(0), np.arange(SITES)
    gated, district = random.random(SITES) < 0.5, number // DISTRICT
    shares = np.c_[
        np.where(number < PLANTED, 0.7, 0.2), np.where(gated, 0.05, 0.25), np.where(district % 5 == 4, 0.15, 0.01)
    ]
    shares = np.c_[shares, 1 - shares.sum(axis=1)]
    means = np.where(number < PLANTED, 7.5, 2.5 * random.gamma(3, 1 / 3, SITES))
    site = np.repeat(number, random.poisson(years * means))
    group = (shares.cumsum(axis=1)[site, :-1] < random.random((len(site), 1))).sum(axis=1)
    period = Period(first_day=date(2024 - years, 1, 1), last_day=date(2023, 12, 31))
    days = pl.date_range(period.first_day, period.last_day, eager=True)
    crashes = pl.select(
        site=pl.Series(site),
        date=days[random.integers(0, len(days), len(site))],
        date_precision=pl.lit("day"),
        severity=pl.Series(np.where(random.random(len(site)) < KA_SHARES[group], "A", "O")),
        crash_group=pl.Series(GROUPS)[group],
        light_condition=pl.Series(np.where(random.random(len(site)) < 0.3, "dark", "daylight")),
        source_file=pl.Series(["city.csv", "county.csv", "state.csv"])[site % 3],
    )
    same_district = (district[:, None] == district) & (number[:, None] != number)
    known = pl.DataFrame({"gates": np.where(gated, "yes", "no")})
    sites = SiteSet(
        listing=HOTSPOTS,
        labels=pl.DataFrame({"site": number, "site_id": [f"X{n}" for n in number]}),
        attributes=known,
        measure_unit="mi",
        period=period,
        crashes=crashes if severities else crashes.drop("severity"),
        size=np.ones(SITES),
        size_name="crossings",
        exposure=Exposure(size=None, traffic=()),
        traffic={},
        describe=lambda _: known,
        site_types=np.zeros(SITES, np.int64),
        folds=number % FOLDS,
        neighbours=Neighbours(frequency={"district": same_district.astype(float).dot} if neighbours else {}),
        reporting_units=pl.Series([f"Line {n % 4}" for n in number]),
        models=("nb_spf",),
    )
    return sites, pl.DataFrame(shares, GROUPS).with_columns(mean=means, gated=gated)


def screened(sites):
    return score_sites(sites, train_screening(sites, Settings(), Notices()), Settings(), Notices())


def with_crashes(scores, crashes):
    """The same crashes, described otherwise."""
    inputs = replace(scores.inputs, sites=replace(scores.sites, crashes=crashes))
    return replace(scores, estimate=replace(scores.estimate, inputs=inputs))
