"""A simulated town's files, spoilt as a city's are, through the reader and onto the network."""

import shutil

import numpy as np
import polars as pl
import pyproj
import pytest
import shapely
from pyogrio import raw

from roadrisk.pipeline.simulate import simulate_town
from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.simulated_towns import change_lines, change_table, read_town

DATED = '[[roads]]\ncolumns = { year = "year" }'


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town") / "drop"
    town = simulate_town(folder, 300, 2, 1)
    for feed in ("volumes", "intersections"):
        (folder / f"{feed}.csv").unlink()
    return folder, town


@pytest.fixture
def folder(sound, tmp_path):
    return shutil.copytree(sound[0], tmp_path / "drop")


def assert_is_whole(network, town):
    at_intersections = (town.crashes["site"] < town.intersections.height).sum()
    assert network.sites["length_mi"].sum() * 1609.344 == pytest.approx(town.blocks["length_m"].sum(), rel=0.005)
    assert network.intersections.sites.height == town.intersections.height
    assert network.intersections.crashes.height == at_intersections
    assert network.crashes.height == town.crashes.height - at_intersections


def with_values(line, **values):
    return line | {"properties": line["properties"] | values}


def test_no_line_is_lost_for_its_year(sound, folder):
    years = (1955, 2019, 2024, 2025, 2027, None)  # the crashes end with 2025
    change_lines(folder, lambda lines: [with_values(line, year=years[n % 6], aadt=700) for n, line in enumerate(lines)])
    drop, network, notices = read_town(folder, DATED)
    assert_is_whole(network, sound[1])
    assert network.sites["aadt"].min() == 700
    assert (drop.ledger.listed().height, notices.warnings) == (0, [])


def test_a_layer_repeated_for_each_year_gives_the_traffic_of_the_last_with_crashes(sound, folder):
    years = (2024, 2025, 2026)
    change_lines(folder, lambda lines: [with_values(line, year=year, aadt=year) for year in years for line in lines])
    _, network, notices = read_town(folder, DATED)
    assert_is_whole(network, sound[1])
    assert set(network.sites["aadt"]) == {2025, 2 * 2025}  # the avenue has two carriageways
    assert not notices.warnings


def test_streets_of_many_parts_and_doubled_lines_count_once(sound, folder):
    def dissolved(lines):
        kinds = {str(line["properties"]): line for line in lines}.values()
        parts = [
            [each["geometry"]["coordinates"] for each in lines if each["properties"] == kind["properties"]]
            for kind in kinds
        ]
        whole = [
            kind | {"geometry": {"type": "MultiLineString", "coordinates": part}}
            for kind, part in zip(kinds, parts, strict=True)
        ]
        return whole + lines[::3]

    change_lines(folder, dissolved)
    _, network, notices = read_town(folder)
    assert_is_whole(network, sound[1])
    assert [notice.code for notice in notices.warnings] == ["streets_doubled"]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("declared", "words"),
    [(None, "does not say what it is in"), ("EPSG:32615", "100% of the crashes with coordinates lie outside")],
)
def test_a_missing_or_wrong_coordinate_system_is_refused(folder, declared, words):
    to_shapefile_in_utm_14(folder, declared)
    with pytest.raises(DropRefusedError, match=words):
        read_town(folder)


@pytest.mark.parametrize("declared", ["EPSG:32615", "EPSG:4326", "EPSG:32614"])
def test_crs_overrides_a_wrong_prj_and_says_so(folder, declared):
    before = read_town(folder)[1]
    to_shapefile_in_utm_14(folder, declared)
    _, network, notices = read_town(folder, '\n[[roads]]\ncrs = "EPSG:32614"')
    assert network.crashes.height == before.crashes.height > 0
    assert ("prj_overruled" in {notice.code for notice in notices.warnings}) == (declared != "EPSG:32614")


def to_shapefile_in_utm_14(folder, declared):
    about, _, shapes, values = raw.read(folder / "roads.geojson", columns=["route_id"])
    (folder / "roads.geojson").unlink()
    to_utm = pyproj.Transformer.from_crs(4326, 32614, always_xy=True).transform
    shapes = shapely.to_wkb(shapely.transform(shapely.from_wkb(shapes), to_utm, interleaved=False))
    raw.write(folder / "roads.shp", shapes, values, about["fields"], geometry_type="LineString", crs=declared)


def test_crashes_on_a_freeway_that_the_layer_lacks_are_all_accounted_for(sound, folder):
    town, random, count = sound[1], np.random.default_rng(0), 400
    longitude = random.uniform(town.blocks["longitude"].min(), town.blocks["longitude"].max(), count)
    latitude = town.blocks["latitude"].mean() + 0.6 * (longitude - longitude.mean()) + random.normal(0, 6e-5, count)
    freeway = {"crash_id": pl.format("F{}", "crash_id"), "latitude": latitude, "longitude": longitude}
    change_table(folder / "crashes.csv", lambda rows: rows.vstack(rows.sample(count, seed=0).with_columns(**freeway)))
    drop, network, notices = read_town(folder)

    located = pl.concat(kind.crashes["crash_id"] for kind in (network, network.intersections))
    assert located.len() + drop.ledger.listed().height == town.crashes.height + count
    assert located.str.starts_with("F").sum() < 0.1 * count
    assert located.str.starts_with("C").sum() > 0.93 * town.crashes.height
    assert "crashes_on_missing_road" in {notice.code for notice in notices.warnings}
