"""The optional parts of the simulator agree with their own truth."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from pvlib.solarposition import get_solarposition
from pyproj import Proj
from scipy.spatial import KDTree

from roadrisk.pipeline.simulate import Effects, Patterns, Treatment, simulate, simulate_town
from roadrisk.pipeline.simulate.patterns import MARKS
from roadrisk.schemas.errors import ConfigurationError

PLANTS = Patterns(8, 8, 8)
BUSY = Effects(crashes_per_mile=80, barrier_strikes_per_mile=40)
IS_KA = pl.col("severity").is_in(["K", "A"])
PLANE = Proj(proj="aeqd", lat_0=41.5, lon_0=-97.5, ellps="WGS84")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("town")


@pytest.fixture(scope="module")
def town(folder):
    return simulate_town(folder, 500, 3, 1, crash_level=30, patterns=PLANTS, weather=True)


@pytest.fixture(scope="module")
def highways():
    return simulate(None, 80, 3, 1, effects=BUSY, patterns=PLANTS)


def metres(table):
    return np.column_stack(PLANE(table["longitude"].to_numpy(), table["latitude"].to_numpy()))


@pytest.mark.parametrize(("network", "site"), [("town", "site"), ("highways", "segment")])
def test_each_pattern_happens_at_its_true_share(request, network, site):
    truth = request.getfixturevalue(network)
    assert truth.patterns["planted"].sum() == 8 * 2 + 8 * 2 + 8
    assert truth.patterns.filter("planted").select((pl.col("true_share") > 1.1 * pl.col("ordinary_share")).all()).item()
    for pattern, mark in MARKS.items():
        shares = truth.patterns.filter(pattern=pattern)
        crashes = truth.crashes.join(shares, left_on=site, right_on="site")
        by_plant = crashes.group_by("plant").agg(seen=mark.sum(), due=pl.col("true_share").sum())
        assert ((by_plant["seen"] - by_plant["due"]).abs() <= 4 * by_plant["due"].sqrt()).all(), pattern
        severe = 3 * shares["true_ka"].sum()
        assert crashes.filter(mark, IS_KA).height == pytest.approx(severe, abs=4 * severe**0.5), pattern


def test_circumstances_follow_the_sun_the_weather_and_the_barriers(highways):
    crashes = highways.conditions(highways.crashes).gather_every(20)
    assert (crashes["true_rain"] == (crashes["surface_condition"] != "dry")).all()
    assert set(crashes.drop_nulls("barrier_id").select("crash_type", "crash_group").rows()) == {
        ("barrier", "run_off_road")
    }
    times = pd.DatetimeIndex(crashes["hour_utc"]).tz_localize("UTC") + pd.to_timedelta(
        crashes["time"].dt.minute(), "min"
    )
    elevation = get_solarposition(times, 41.5, -97.5)["elevation"].to_numpy()
    assert ((elevation < -6) == (crashes["light_condition"] == "dark").to_numpy())[abs(elevation + 6) > 0.2].all()


def test_the_lines_meet_at_the_true_intersections_and_not_at_the_bridge(folder, town):
    features = json.loads((folder / "roads.geojson").read_text())["features"]
    lines = [np.column_stack(PLANE(*np.transpose(f["geometry"]["coordinates"]))) for f in features]
    legs = Counter(tuple(line[end]) for line in lines for end in (0, -1))
    nodes = np.array([node for node, count in legs.items() if count >= 3])
    distance, nearest = KDTree(metres(town.intersections)).query(nodes)
    assert distance.max() < 14
    assert set(np.bincount(nearest)) == {1, 2, 4}  # Plain, on the divided avenue, and the roundabout.
    assert {1, 3, 4} <= set(legs.values())
    bridge = PLANE(*town.bridge[::-1])
    assert sum(shapely.LineString(line).distance(shapely.Point(bridge)) < 15 for line in lines) == 2
    assert KDTree(np.concatenate(lines)).query(bridge)[0] > 60

    distance, node = KDTree(nodes).query(metres(pl.read_csv(folder / "crashes.csv")))
    site = town.crashes["site"].to_numpy().astype(int)
    assert (np.where(distance <= 30, nearest[node], -1) == np.where(site < town.intersections.height, site, -1)).all()


def test_a_towns_counts_are_poisson_about_their_true_means(town):
    due = 3 * np.r_[town.intersections["true_crashes"], town.blocks["true_crashes"]]
    seen = np.bincount(town.crashes["site"], minlength=len(due))
    assert np.mean((seen - due) ** 2 / due) == pytest.approx(1, abs=0.2)


def test_projects_thin_only_the_later_crashes_of_their_sites_by_the_true_cmf(highways, tmp_path):
    works = [Treatment("friction", 40, 2024, 0.9, "wet", 0.3), Treatment("cable", 40, 2024, 0.7, "ka", 0.4)]
    built = simulate(tmp_path, 80, 3, 1, effects=BUSY, patterns=PLANTS, treatments=works, feeds=["crashes"])
    assert pl.read_csv(tmp_path / "projects.csv").n_unique(["route_id", "from_measure"]) == 80
    assert set(pl.read_csv(tmp_path / "crashes.csv")["light_condition"]) == {"daylight", "twilight", "dark"}
    crashes = highways.crashes.with_columns(kept=pl.col("crash_id").is_in(built.crashes["crash_id"].implode()))
    crashes = crashes.join(built.projects, left_on="segment", right_on="site", how="left")
    after = (pl.col("date") > pl.col("end_date")).fill_null(False)
    assert crashes.filter(~after)["kept"].all()
    for name, kind, cmf in built.cmfs.rows():
        kept = crashes.filter(after, {"all": True, "ka": IS_KA, **MARKS}[kind], treatment=name)["kept"]
        assert kept.mean() == pytest.approx(cmf, abs=2 / len(kept) ** 0.5)


def test_the_chosen_sites_regress_to_the_mean():
    town = simulate_town(None, 2000, 3, treatments=[Treatment("placebo", 50, 2024, 1, chosen_by="ka")])
    years = town.crashes.filter(IS_KA).join(town.projects, on="site")["date"].dt.year()
    assert (years == 2025).sum() < 0.5 * (years == 2023).sum()


@pytest.mark.parametrize(
    "options",
    [{"patterns": Patterns(10**6)}, {"treatments": [Treatment("a", 5, 2025, 0.5)]}, {"crash_level": 0}],
)
def test_the_impossible_is_refused(options):
    with pytest.raises(ConfigurationError):
        simulate_town(None, 300, 3, **options)
