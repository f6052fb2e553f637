"""The outlook of streets and intersections, on a grid whose crashes have only a whole hour."""

import json
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.features.climate import intersection_climate, site_climate
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.pipeline.outlook.clock import timed_crashes
from roadrisk.pipeline.outlook.conditions import Conditions
from roadrisk.pipeline.outlook.odds import match_controls
from roadrisk.pipeline.outlook.plan import plan_outlook
from roadrisk.pipeline.outlook.shard import score_shard
from roadrisk.pipeline.outlook.sites import OutlookSites
from roadrisk.pipeline.outlook.train import train_outlook
from roadrisk.pipeline.simulate import Effects, simulate_town
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings

HISTORY = Period(first_day=date(2023, 1, 1), last_day=date(2025, 12, 31))
DROP = Drop(HISTORY.last_day, HISTORY, (), pl.DataFrame())
SETTINGS = Settings(network={"timezone": "America/Chicago"}, outlook={"conditions": False})
SIDE = 10
POSITION = ("latitude", "longitude", "bearing_deg")


def town(crashes=6000):
    """Each block is a route of its own, and ends at an intersection. Beyond the hour's even share, intersections have
    30 % of their crashes within an hour of 08:00, and the western half's segments as many around 02:00.
    """
    random, (row, column) = np.random.default_rng(0), np.indices((SIDE, SIDE)).reshape(2, -1)
    grid = pl.DataFrame({"latitude": 30 + row * 0.007, "longitude": -95 + column * 0.008}).with_row_index("site")
    grid = grid.with_columns(bearing_deg=90.0)
    named = {"site_id": pl.format("s{}", "site"), "route_id": pl.format("Street {}", "site")}
    unknown = pl.lit(None, pl.Float64)
    length = pl.Series(0.1 + row / 50)
    sites = grid.with_columns(
        **named, from_measure=0.0, to_measure=length, length=length, length_mi=length, aadt=unknown
    )
    crossings = grid.with_columns(
        site_id=pl.format("x{}", "site"),
        legs=4,
        control=pl.lit(None, pl.String),
        aadt_major=unknown,
        aadt_minor=unknown,
    )
    days = pl.date_range(HISTORY.first_day, HISTORY.last_day, eager=True)

    def drawn(peak, share):
        site = random.integers(SIDE**2, size=crashes)
        hour = np.where(random.random(crashes) < share[site], peak, random.integers(24, size=crashes))
        table = pl.DataFrame({"site": site, "date": days.gather(random.integers(len(days), size=crashes))})
        hour = (hour + random.integers(-1, 2, size=crashes)) % 24
        return table.with_columns(time=pl.time(pl.Series(hour)), date_precision=pl.lit("day"))

    on_routes = sites.select("site", "route_id", measure="to_measure")
    found = Intersections(crossings, (), (), pl.DataFrame(), drawn(8, np.full(SIDE**2, 0.3)), on_routes)
    along = drawn(2, 0.3 * (column < SIDE / 2)).with_columns(route_id=named["route_id"], measure=0.05)
    return Network("mi", HISTORY, sites, (), (), pl.DataFrame(), along, intersections=found, is_streets=True)


def alone(network):
    """The intersections without roads or positions."""
    found = network.intersections
    found = replace(found, sites=found.sites.drop(POSITION), on_routes=found.on_routes.clear())
    empty = {"sites": network.sites.clear(), "crashes": network.crashes.clear()}
    return replace(network, **empty, intersections=found, is_streets=False)


def outlook(network, part, hours=168, notices=None, settings=SETTINGS):
    """Every segment expects 2 crashes a mile and year; the first intersection 101 a year, and the others 1."""
    segments = network.sites.select("site_id", "length", expected_crashes=2 * pl.col("length"))
    crossings = network.intersections.sites.select("site_id", expected_crashes=1 + 100.0 * (pl.col("site") == 0))
    ranked, start = pl.concat([segments, crossings], how="diagonal"), datetime(2026, 1, 5, 6, tzinfo=UTC)
    plan = plan_outlook(DROP, network, ranked, part, start, hours, settings, notices or Notices())
    return pl.concat(score_shard(shard) for shard in plan.shards)


def share_around(hour, rows, site_ids):
    rows = rows.filter(pl.col("site_id").is_in(list(site_ids)))
    near = rows.filter(pl.col("hour_local").dt.hour().is_between(hour - 1, hour + 1))
    return near["expected_crashes"].sum() / rows["expected_crashes"].sum()


def stored(name):
    files = {path.name: path.read_bytes() for path in Path(__file__).with_name(name).iterdir()}
    return Part(json.loads(files.pop("record.json")), files)


@pytest.fixture(scope="module")
def network():
    return town()


@pytest.fixture(scope="module")
def part(network):
    notices = Notices()
    part = train_outlook(DROP, network, SETTINGS, notices)
    assert notices.codes == {"outlook_without_aadt", "outlook_no_severity"}
    assert part.record["timed_crashes"] == 12_000
    assert not {"length_mi", "ln_aadt", "load"} & set(part.record["road_medians"])
    return part


@pytest.mark.parametrize("is_stored", [False, True])
def test_each_kind_and_district_gets_its_own_hours(network, part, is_stored):
    rows = outlook(network, stored("stored_v1_town") if is_stored else part)
    west, east = (network.sites.filter((pl.col("site") % SIDE).is_in(side))["site_id"] for side in ([0, 1], [8, 9]))
    assert share_around(8, rows, network.intersections.sites["site_id"]) == pytest.approx(0.3 + 0.7 / 8, abs=0.05)
    assert share_around(2, rows, west) == pytest.approx(0.3 + 0.7 / 8, abs=0.08)
    assert share_around(2, rows, east) == pytest.approx(1 / 8, abs=0.05)


def test_risk_is_against_the_sites_own_kind(network, part):
    means = outlook(network, part).group_by("site_id").agg(pl.mean("relative_risk"), pl.sum("expected_crashes"))
    by_id = {site_id: (risk, crashes * 8766 / 168) for site_id, risk, crashes in means.rows()}
    assert len(by_id) == 2 * SIDE**2
    # The average intersection expects 2 crashes, and the first segment is 0.1 mi long.
    assert [*by_id["x0"], *by_id["x1"], *by_id["s0"]] == pytest.approx([50.5, 101, 0.5, 1, 1, 0.2], rel=0.05)


def test_sites_keep_their_hours_when_their_ids_and_routes_change(network, part):
    def renamed(table):
        return table.with_columns(pl.col("^(site_id|route_id)$") + " new")

    found = network.intersections
    found = replace(found, sites=renamed(found.sites), on_routes=renamed(found.on_routes))
    other = replace(network, sites=renamed(network.sites), intersections=found)
    assert_frame_equal(outlook(other, part, 24), renamed(outlook(network, part, 24)))


def test_intersections_alone_need_no_route_position_or_traffic(network):
    bare, settings = alone(network), SETTINGS.model_copy(update={"outlook": Settings().outlook})
    rows = outlook(bare, train_outlook(DROP, bare, settings, Notices()), settings=settings)
    assert share_around(8, rows, ["x5"]) == pytest.approx(0.3 + 0.7 / 8, abs=0.03)
    assert rows.select("conditions_ratio", "sun_glare").unique().rows() == [(1, None)]
    assert rows.height == SIDE**2 * 168


def test_among_whole_hours_a_pile_at_midnight_is_unknown_time_and_a_rush_hour_is_not(network):
    bare, notices = alone(network), Notices()
    crashes = bare.intersections.crashes.with_columns(
        time=pl.when(pl.int_range(pl.len()) < 600).then(pl.time(0)).otherwise("time")
    )
    timed = timed_crashes(replace(bare, intersections=replace(bare.intersections, crashes=crashes)), SETTINGS, notices)
    assert set(timed["local"].dt.hour()) == set(range(1, 24))
    assert notices.codes == {"crash_time_placeholder"}


def test_a_crash_on_no_route_is_near_only_to_those_of_its_own_intersection(network):
    bare = alone(network)
    crashes = timed_crashes(bare, SETTINGS, Notices())[:3].with_columns(
        site=pl.Series([0, 0, 1]), local=pl.Series([datetime(2025, 2, day, 8) for day in (4, 11, 18)])
    )
    sites = OutlookSites.of(bare, SETTINGS)
    days = pl.DataFrame({"date": pl.date_range(date(2025, 1, 1), date(2025, 4, 1), eager=True), "completeness": 1.0})
    sets = match_controls(crashes[:1], crashes, days, Conditions("UTC", sites.complete_roads({}, []), sites.axes), 1)
    assert sets.present.tolist() == [[True, True, True, False, True]]


def test_a_part_that_knows_no_intersections_serves_them_and_says_so(network):
    notices, settings = Notices(), SETTINGS.model_copy(update={"outlook": Settings().outlook})
    rows = outlook(network, stored("stored_v1"), 24, notices, settings)
    assert rows.null_count().sum_horizontal().item() == 0
    assert rows["expected_crashes"].is_finite().sum() == 2 * SIDE**2 * 24
    assert "outlook_intersections_unlearned" in notices.codes


def test_severe_crashes_told_from_the_rest_are_no_chance_of_injury():
    network, notices = alone(town(500)), Notices()
    crashes = network.intersections.crashes.with_columns(severity=pl.Series(["A", *"O" * 9] * 50))
    network = replace(network, intersections=replace(network.intersections, crashes=crashes))
    assert outlook(network, train_outlook(DROP, network, SETTINGS, notices), 1)["p_injury"].count() == 0
    assert any("do not tell lesser injuries" in notice.message for notice in notices.items)


def test_an_intersection_has_the_climate_of_its_major_road(network):
    arguments = (DROP, network, SETTINGS, Notices())
    assert_frame_equal(intersection_climate(*arguments), site_climate(*arguments))
    assert site_climate(DROP, alone(network), SETTINGS, Notices()) is None


@pytest.mark.slow
def test_rain_is_recovered_in_a_simulated_town_read_from_its_files(tmp_path):
    simulate_town(tmp_path, 400, 3, crash_level=20, effects=Effects(rain=1.6), weather=True)
    settings = load_settings(tmp_path, None)
    drop = read_drop(tmp_path, settings, None, Notices())
    network = build_network(drop, settings, Notices())
    record = train_outlook(drop, network, settings, Notices()).record
    (rain,) = (ratio for ratio in record["odds"]["ratios"] if ratio["term"] == "wet")
    assert record["timed_crashes"] == network.crashes.height + network.intersections.crashes.height
    assert 1.2 < rain["low"] < 1.6 < rain["high"] < 2
