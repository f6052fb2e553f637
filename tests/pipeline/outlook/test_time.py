"""Clocks, matched controls and time profiles."""

from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.features.sun_glare import RoadAxes
from roadrisk.pipeline.outlook.clock import Clock, local_times
from roadrisk.pipeline.outlook.conditions import Conditions
from roadrisk.pipeline.outlook.odds import match_controls
from roadrisk.pipeline.outlook.plan import outlook_start
from roadrisk.pipeline.outlook.pooling import site_pools
from roadrisk.pipeline.outlook.profiles import SiteProfiles, counted_weeks, fit_profiles, traffic_profiles
from roadrisk.pipeline.outlook.shard import risk_class
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings import Settings

NOW = datetime(2025, 7, 4, 17, 42, 11, tzinfo=UTC)


@pytest.mark.parametrize(
    ("zone", "as_of", "given", "expected"),
    [
        ("America/Denver", date(2024, 12, 31), None, "2025-01-01T07:00Z"),
        ("America/Denver", None, None, "2025-07-04T17:00Z"),
        ("America/Denver", date(2024, 12, 31), "2025-07-01T06:20", "2025-07-01T12:00Z"),
        ("America/Denver", None, "2025-11-02T08:30Z", "2025-11-02T08:00Z"),  # the second 01:30 of that night
        ("America/Sao_Paulo", date(2018, 11, 3), None, "2018-11-04T03:00Z"),  # the clock skips midnight
        ("Asia/Kolkata", None, None, "2025-07-04T17:30Z"),
    ],
)
def test_where_the_outlook_starts(zone, as_of, given, expected):
    settings = Settings.model_validate({"network": {"timezone": zone}})
    assert outlook_start(as_of, given, settings, NOW) == datetime.fromisoformat(expected)


def test_a_start_that_is_no_time_names_the_option():
    with pytest.raises(ConfigurationError, match="--outlook-from 'tomorrow'"):
        outlook_start(None, "tomorrow", Settings(), NOW)


def test_half_past_eleven_on_new_years_eve_stays_in_the_old_year():
    moment = int(datetime(2026, 1, 1, 6, 30, tzinfo=UTC).timestamp())
    clock = Clock.of(local_times(np.array([moment]), "America/Denver"))
    assert (clock.month[0], clock.day_of_year[0], clock.hour_of_week[0]) == (11, 365, 2 * 24 + 23)


def test_risk_classes_cut_where_the_paper_does():
    # R / (R + 4) is 0.3, 0.6 and 0.75 at R = 12/7, 6 and 12.
    classes = risk_class(np.array([1.71, 1.72, 6, 6.01, 12, 12.01]))
    assert classes.to_list() == ["low", "moderate", "moderate", "high", "high", "extreme"]


def days_between(first, last):
    return pl.DataFrame({"date": pl.date_range(first, last, eager=True)}).with_columns(completeness=1.0)


def test_controls_keep_the_clock_time_and_avoid_crashes_gaps_and_the_future():
    crashes = pl.DataFrame(
        {
            "local": [
                datetime(2025, 3, 2, 2),
                datetime(2025, 3, 4, 8),
                datetime(2025, 2, 25, 9),
                datetime(2025, 2, 18, 8),
            ],
            "measure": [9.0, 1.0, 1.4, 1.6],
        }
    ).with_columns(site=0, route_id=pl.lit("1"), direction=0)
    roads = pl.DataFrame({"route_number": [1.0]})
    days = days_between(date(2025, 1, 1), date(2025, 3, 17))
    sets = match_controls(crashes[:2], crashes, days, Conditions("America/Denver", roads, RoadAxes.of(roads)), 1)
    # 02:00 on 9 March does not exist; 25 February had a crash nearby; 18 March is past the history.
    assert sets.present.tolist() == [[True, True, True, False, True], [True, True, False, True, False]]
    assert (sets.values("hour_by_day_type")[1][sets.present[1]] == 8).all()


def test_a_case_with_another_crash_nearby_gets_no_controls_since_such_a_control_would_not_count():
    hours = [datetime(2025, 2, 4, 8), datetime(2025, 2, 4, 9), datetime(2025, 2, 4, 11)]
    crashes = pl.DataFrame({"local": hours}).with_columns(measure=1.0, site=0, route_id=pl.lit("1"), direction=0)
    roads, days = pl.DataFrame({"route_number": [1.0]}), days_between(date(2025, 1, 1), date(2025, 3, 17))
    sets = match_controls(crashes, crashes, days, Conditions("America/Denver", roads, RoadAxes.of(roads)), 1)
    assert sets.present.sum(axis=1).tolist() == [1, 1, 5]


def fitted(morning_share, crashes, traffic=None):
    """Two years on 200 sites of one route. A crash falls from 06:00 to 10:00 with its site's chance."""
    random, days = np.random.default_rng(0), days_between(date(2023, 1, 1), date(2024, 12, 31))
    site = random.integers(200, size=crashes)
    hour = np.where(
        random.random(crashes) < morning_share[site],
        6 + random.integers(4, size=crashes),
        random.integers(24, size=crashes),
    )
    table = days[random.integers(days.height, size=crashes)].with_columns(
        site=site, local=pl.col("date").cast(pl.Datetime("us")) + pl.duration(hours=pl.Series(hour))
    )
    places = pl.DataFrame({"mile": np.arange(200.0)}).with_columns(route_id=pl.lit("1"))
    pools = site_pools(places, pl.DataFrame(), np.bincount(site, minlength=200).astype(float), np.ones(200))
    fit = fit_profiles(table, days, 200, pools, traffic and counted_weeks(places, traffic[0]))
    profiles = SiteProfiles.of(fit.network, fit.week_effects, fit.year_effects)
    return profiles, profiles.week.reshape(200, 7, 24)[:, :, 6:10].sum(axis=(1, 2)) / 168


def test_a_segment_with_its_own_rush_hour_gets_it():
    _, morning = fitted(np.where(np.arange(200) < 100, 0.3, 0), 20_000)
    assert morning[:90].mean() == pytest.approx(0.3 + 0.7 / 6, abs=0.04)
    assert morning[110:].mean() == pytest.approx(1 / 6, abs=0.03)


def test_noise_does_not_become_a_pattern():
    profiles, _ = fitted(np.zeros(200), 3000)
    assert max(profiles.week.std(), profiles.year.std()) < 0.03


def test_counts_shape_the_week_where_crashes_are_few():
    times = pl.datetime_range(datetime(2024, 6, 3), datetime(2024, 6, 10), "1h", time_zone="UTC", eager=True)
    rush = pl.col("time").dt.hour().is_between(6, 9)
    counts = pl.concat(
        times.alias("time").to_frame().with_columns(route_id=pl.lit("1"), measure=mile, volume=100.0 + peak * rush)
        for mile, peak in ((20.0, 300), (180.0, 0))
    )
    traffic = traffic_profiles(pl.concat([counts, counts[:30]]), NOW, "UTC", 1)
    assert traffic["week"].to_numpy()[:, 7] == pytest.approx([400 / 150, 1, (400 / 150 + 1) / 2])
    _, morning = fitted(np.interp(np.arange(200), [30, 31, 169, 170], [1 / 3, 1 / 6, 1 / 6, 0]), 300, [traffic])
    assert morning[20] > morning[100] + 0.04 > morning[180] + 0.08
    assert traffic_profiles(counts[:48], NOW, "UTC", 1) is None
