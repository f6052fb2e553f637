from dataclasses import replace
from datetime import UTC, date, datetime
from functools import cache
from pathlib import Path

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.drift.compare import compare_profiles
from roadrisk.pipeline.drift.profile import DropProfile, profile_drop
from roadrisk.pipeline.network.network import Intersections
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import build, crashes_at, layer, make_drop, message, table

TODAY = date(2023, 1, 15)


@cache
def profile(
    miles=20, traffic=1.0, lanes=True, surface="paved", years=(2020, 2021, 2022), monthly=20, severe=2, rain=31
):
    """`monthly` crashes a month on the first mile, `severe` of them serious, and `rain` days of December's weather."""
    rows = [("A", at, at + 1, traffic * 500 * (at + 1), 2.0 if lanes else None, surface) for at in range(miles)]
    places = [
        ("A", 0.5, date(year, month, 9), "A" if number < severe else "O")
        for year in years
        for month in range(1, 13)
        for number in range(monthly)
    ]
    crashes = crashes_at(*places, columns=("route_id", "measure", "day", "severity"))
    hours = [(datetime(2022, 12, day + 1, tzinfo=UTC), 0.0) for day in range(rain)]
    feeds = {"weather": table(("time", "precipitation_in"), hours)} if rain else {}
    crashes = crashes.with_columns(date=pl.col("day")).drop("day")
    history = Period(first_day=date(years[0], 1, 1), last_day=date(years[-1], 12, 31))
    drop = make_drop(layer(rows, "aadt", "lanes", "surface"), crashes=crashes, **feeds)
    drop = replace(drop, as_of=history.last_day, history=history)
    return profile_drop(drop, build(drop)[0])


@cache
def town(intersections=50, monthly=10, roads=True, aadt=5000.0, control="signal"):
    """Twenty crashes a month in 2022, of which `monthly` are at intersections. The roads have no AADT."""
    places = [("A", 0.5, date(2022, month, 9), number) for month in range(1, 13) for number in range(20)]
    crashes = crashes_at(*places, columns=("route_id", "measure", "day", "number"))
    drop = make_drop(layer([("A", 0, 1, 500)], "aadt"), crashes=crashes.with_columns(date="day").drop("day"))
    network, unknown = build(drop)[0], pl.lit(None, pl.Float64)
    network = replace(network, sites=network.sites.with_columns(aadt=unknown))
    if intersections:
        sites = pl.select(site=pl.int_range(intersections)).with_columns(
            legs=4, control=pl.lit(control), aadt_major=pl.lit(aadt, pl.Float64), aadt_minor=unknown
        )
        taken = pl.col("number") < monthly
        found = Intersections(sites, (), (), pl.DataFrame(), network.crashes.filter(taken), pl.DataFrame())
        network = replace(network, crashes=network.crashes.filter(~taken), intersections=found)
    if not roads:
        drop = replace(drop, roads=())
        network = replace(network, sites=network.sites.clear(), crashes=network.crashes.clear())
    return DropProfile.model_validate_json(profile_drop(drop, network).model_dump_json())


def compare(now, last_run=None, trained=None, today=TODAY, **settings):
    notices = Notices()
    compare_profiles(now, last_run, trained, Settings(**settings), notices, today)
    return notices


def test_the_same_drop_or_ordinary_growth_says_nothing():
    assert not compare(profile(), profile(), profile()).codes
    assert not compare(profile(miles=21, traffic=1.08, monthly=22), profile(), profile()).codes


def test_a_shrunken_feed_warns_and_a_halved_one_is_refused():
    assert "shrank by 25% since the last good run, from 720 to 540" in message(
        compare(profile(monthly=15), profile()), "feed_shrank"
    )
    with pytest.raises(DropRefusedError, match=r"(?s)miles shrank by 50%.*crashes .* by 75%.*refuse_shrink_share = 1"):
        compare(profile(miles=10, monthly=5), profile())
    assert compare(profile(miles=10), profile(), drift={"refuse_shrink_share": 1}).codes == {"feed_shrank"}


def test_the_bundle_remembers_but_never_refuses_a_smaller_network():
    assert "since the bundle's training" in message(compare(profile(10), profile(10), profile()), "feed_shrank")


def test_a_lost_old_file_is_a_loss_but_a_year_that_ages_out_is_none():
    assert "33%" in message(compare(profile(years=(2021, 2022)), profile()), "feed_shrank")
    assert not compare(profile(years=(2021, 2022)), profile(), network={"history_years": 2}).codes


def test_crashes_that_end_earlier_are_stale_unless_that_was_asked_for():
    earlier = profile(years=(2020, 2021))
    assert "up to 2021-12-31, but in the last good run up to 2022-12-31" in message(
        compare(earlier, profile()), "feed_stale"
    )
    assert not compare(earlier.model_copy(update={"as_of_was_given": True}), profile()).codes


def test_feeds_that_stop_advancing_go_stale():
    assert "crashes feed is stale" in message(compare(profile(), profile(), today=date(2023, 9, 1)), "feed_stale")
    assert "weather feed is stale" in message(compare(profile(rain=20), profile(rain=20)), "feed_stale")
    with pytest.raises(DropRefusedError, match="weather feed is stale"):
        compare(profile(rain=20), profile(rain=20), drift={"on_stale": "refuse"})


def test_an_old_inventory_is_stale():
    drop = make_drop(layer([("A", 0, 1, 500, 2012)], "aadt", "year"))
    assert "newest year is 2012" in message(compare(profile_drop(drop, build(drop)[0])), "feed_stale")


@pytest.mark.parametrize(
    ("change", "code", "named"), [({"lanes": False}, "column_lost", "lanes"), ({"rain": 0}, "feed_lost", "weather")]
)
def test_a_lost_column_or_feed_is_said_once_and_follows_the_setting(change, code, named):
    (notice,) = compare(profile(**change), profile(), profile()).items
    assert (notice.code, named in notice.message) == (code, True)
    assert not compare(profile(**change), profile(), drift={"on_lost_column": "ignore"}).codes
    with pytest.raises(DropRefusedError, match=named):
        compare(profile(**change), profile(), drift={"on_lost_column": "refuse"})


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"traffic": 0.5}, "aadt has drifted"),
        ({"surface": "1"}, "100% of the length has another value"),
        ({"monthly": 40, "severe": 4}, "24 a mile and year, against 12"),
        ({"severe": 10}, "50.0% of the crashes are fatal or serious, against 10.0%"),
    ],
)
def test_drift_from_the_training_data_is_named(change, said):
    assert said in message(compare(profile(**change), trained=profile()), "feed_drifted")
    with pytest.raises(DropRefusedError, match="drifted"):
        compare(profile(**change), trained=profile(), drift={"on_drift": "refuse"})


def test_a_few_severe_crashes_more_are_chance():
    few, more = (profile().model_copy(update={"crashes_by_severity": {"K": k, "O": 99}}) for k in (2, 6))
    assert not compare(more, trained=few).codes


def test_a_stored_profile_of_version_1_still_compares():
    stored = DropProfile.model_validate_json(Path(__file__).with_name("profile_v1.json").read_text())
    assert stored.length_mi == 20
    assert not compare(profile(), stored, stored).codes


def test_crashes_that_move_to_new_intersections_are_no_loss():
    assert not compare(town(), town(0), town(0)).codes
    assert not compare(town(roads=False), town(roads=False), town(roads=False)).codes


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"intersections": 0}, "number of intersections shrank by 100%"),
        ({"intersections": 20}, "number of intersections shrank by 60% since the last good run, from 50 to 20"),
        ({"monthly": 2}, "crashes at intersections in the same months shrank by 80%"),
        ({"aadt": None}, "intersections with an AADT shrank by 100%"),
        ({"roads": False}, "length in miles shrank by 100%"),
    ],
)
def test_a_loss_of_either_kind_is_refused(change, said):
    with pytest.raises(DropRefusedError, match=said):
        compare(town(**change), town())
    assert compare(town(**change), trained=town()).warnings


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"aadt": 500.0}, "intersections' aadt_major has drifted"),
        ({"control": "none"}, "100% of them have another value"),
        ({"monthly": 20}, "1.6 an intersection and year, against 0.8"),
    ],
)
def test_intersections_alone_can_drift(change, said):
    assert said in message(compare(town(roads=False, **change), trained=town(roads=False)), "feed_drifted")
