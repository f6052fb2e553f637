"""Studies of runs that are made now: highways with a known truth, and Houston against a count of its raw files."""

import shutil
from datetime import date

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely

from roadrisk.pipeline.network.covers import by_words
from roadrisk.pipeline.simulate import Patterns, simulate
from roadrisk.pipeline.study.run import open_run
from tests import PROJECT
from tests.flows.in_process import published
from tests.pipeline.simulated_towns import read_town
from tests.pipeline.study.studies import studied, written

pytestmark = pytest.mark.slow
HOUSTON = PROJECT.parent / "shared/data/houston"
QUICKLY = '[models]\ninclude = ["nb_spf"]'


@pytest.mark.parametrize("geometry", [True, False])
def test_any_mileposts_and_dates_have_the_crashes_that_the_file_has_there(tmp_path, geometry):
    simulate(
        tmp_path / "drop", 120, 7, 2, feeds=("roads", "volumes", "crashes"), geometry=geometry, patterns=Patterns()
    )
    tables, _ = published(tmp_path, QUICKLY, as_of=date(2024, 12, 31), hours=0)
    raw = pl.read_csv(tmp_path / "drop/crashes.csv", try_parse_dates=True, infer_schema_length=None)
    # A crash is at each end of each stretch, and both count.
    route, random = raw["route_id"].mode().min(), np.random.default_rng(0)
    for _ in range(3):
        low, high = np.sort(random.choice(raw.filter(route_id=route)["measure"].unique().sort(), 2, replace=False))
        since = date(2019, int(random.integers(1, 13)), 1)
        study = studied(
            tmp_path / "study",
            f"{route} mile {low} to {high}",
            "hfst",
            "signal",
            run=tmp_path / "out",
            since=since,
            cost="1M",
        )
        there = raw.filter(pl.col("measure").is_between(low, high), pl.col("date") >= since, route_id=route)
        assert sorted(study.crashes["crash_id"]) == sorted(there["crash_id"])
        assert ("Strip map" in study.page) != geometry
    site = tables["hotspots"].row(0, named=True)
    study = studied(tmp_path / "study", site["site_id"], run=tmp_path / "out")
    assert [study["crashes"], study["expected_crashes"]] == pytest.approx(
        [site["observed_crashes"], site["expected_crashes"]]
    )
    places = written(tmp_path / "places.csv", f"route_id,from_measure,to_measure\n{route.lower()},{high},{low}")
    assert studied(tmp_path / "study", places=places, run=tmp_path / "out", since=since)["crashes"] == there.height


@pytest.fixture(scope="module")
def houston(tmp_path_factory):
    if not HOUSTON.is_dir():
        pytest.skip("../shared is absent")
    home = tmp_path_factory.mktemp("houston")
    shutil.copytree(HOUSTON, home / "drop", copy_function=shutil.copyfile).chmod(0o755)
    shutil.copy(PROJECT / "examples/houston.toml", home / "drop/roadrisk.toml")
    published(home, QUICKLY, as_of=date(2021, 12, 31), hours=0)
    return home


@pytest.mark.parametrize(
    ("street", "ends", "since"),
    [
        ("Westheimer Road", ("Shepherd", "Montrose"), date(2017, 1, 1)),
        ("West Alabama Street", ("Kirby", "Dunlavy"), date(2016, 1, 1)),
        ("Bissonnet Street", ("Buffalo Speedway", "Greenbriar"), date(2022, 1, 1)),
    ],
)
def test_a_street_of_houston_has_the_crashes_within_30_m_of_its_line(houston, tmp_path, street, ends, since):
    place, until = f"{street} from {ends[0]} to {ends[1]}", date(since.year + 3, 12, 31)
    study = studied(
        tmp_path, place, "road_diet", "lpi", run=houston / "out/latest", cost="2M", since=since, until=until
    )
    streets = geopandas.read_file(HOUSTON / "streets.gpkg").to_crs(32615)
    line, *crossing = (streets[streets["name"].fillna("").str.contains(name)].union_all() for name in (street, *ends))
    eastings = shapely.get_coordinates(shapely.intersection(line, crossing))[:, 0]
    between = line.intersection(shapely.box(eastings.min(), 0, eastings.max(), 1e7))
    raw = pl.read_csv(HOUSTON / "crashes.csv", try_parse_dates=True).filter(pl.col("date").is_between(since, until))
    points = geopandas.GeoSeries(geopandas.points_from_xy(raw["lon"], raw["lat"]), crs=4326).to_crs(32615)
    near = raw.filter(points.distance(between).to_numpy() <= 30)
    assert study["crashes"] == pytest.approx(near.height, rel=0.05)
    # Houston's flag for a severe crash is set on the fatal ones too.
    assert [study["deaths"], study["serious_injuries"]] == [near["fatal"].sum(), (near["severe"] - near["fatal"]).sum()]
    assert study["benefit_cost"] > 0 and study["observed_benefit_cost"] > 0


def test_a_published_run_finds_places_as_its_drop_did(houston):
    original, run = read_town(houston / "drop")[1], open_run(houston / "out")
    names = run.sites["label"].sample(300, seed=0)
    found = [by_words(names, network)[0].sort(pl.all()) for network in (original, run.network)]
    assert found[0].height > 500 and found[0].equals(found[1])
