"""Two cities' own layers. Run with `-s` to see the figures."""

from dataclasses import replace

import numpy as np
import polars as pl
import pyogrio
import pytest
import shapely
from pyproj import Transformer
from scipy.spatial import KDTree

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.schemas.settings.load import load_settings
from tests.pipeline.network.drops import EXAMPLES, as_published
from tests.pipeline.network.streets.towns import build, layer, lengths_m

pytestmark = pytest.mark.slow


def streets_of(path, one_way, directions, **columns):
    lines = pyogrio.read_dataframe(path).to_crs(4326)
    table = {name: lines[column] for name, column in columns.items()} | {"one_way": lines[one_way].map(directions)}
    table = {name: [value if isinstance(value, str) else None for value in values] for name, values in table.items()}
    streets, _, notices = build(layer({**table, "geometry": lines.geometry.to_wkb().tolist()}))
    assert not notices.warnings
    km = sum(lengths_m(streets).values()) / 1000
    print(f"\n{path.parent.name}: {km:,.0f} km of road, {streets.junctions.places.height:,} intersections")
    return streets, km


def test_houstons_carriageways_count_once(shared):
    path = shared / "data" / "houston" / "streets.gpkg"
    _, km = streets_of(path, "oneway", {True: "forward", False: "no"}, route_id="name", functional_class="highway")
    assert 875 <= km <= 1110


def test_cambridges_intersections_are_the_citys_own(shared):
    folder, directions = shared / "data" / "cambridge", {"0": "no", "1": "forward", "-1": "backward"}
    streets, km = streets_of(folder / "TRANS_Centerlines.geojson", "Direction", directions, route_id="Street")
    listed = pyogrio.read_dataframe(folder / "TRANS_Intersections.geojson").query("IntersectingStreetCount >= 2")
    theirs, nodes = shapely.get_coordinates(listed.to_crs(32619).geometry), streets.junctions.nodes
    ours = np.column_stack(Transformer.from_crs(4326, 32619).transform(*nodes["latitude", "longitude"].to_numpy().T))
    found = (KDTree(ours).query(theirs)[0] <= 15).mean()
    is_near = nodes.with_columns(is_near=KDTree(theirs).query(ours)[0] <= 15)
    confirmed = is_near.group_by("junction").agg(pl.col("is_near").any())["is_near"].mean()
    print(f"{found:.1%} of the city's {len(theirs):,} are found, and {confirmed:.1%} of ours are in its list")
    assert 215 <= km <= 272
    assert min(found, confirmed) >= 0.95


@pytest.mark.parametrize(("city", "street"), [("houston", "Westheimer Road"), ("cambridge", "Massachusetts Ave")])
def test_sites_keep_their_ids(shared, city, street):
    folder = shared / "data" / city
    settings = load_settings(folder, EXAMPLES / f"{city}.toml")
    drop = read_drop(folder, settings, None, Notices(logs=False))
    published = as_published(build_network(drop, settings, Notices(logs=False)), settings.sites)
    lines = drop.roads[0].table
    assert street in lines["route_id"]
    moved = shapely.transform(shapely.from_wkb(lines["geometry"].to_numpy()), lambda at: at + np.array([8e-6, 6.5e-6]))
    edits = {
        "moved 1 m": pl.Series("geometry", shapely.to_wkb(moved).tolist()),
        "in capitals": lines["route_id"].str.to_uppercase(),
        "one street renamed": lines["route_id"].replace(street, "New Name Way"),
    }
    for edit, column in edits.items():
        roads = (replace(drop.roads[0], table=lines.with_columns(column)),)
        network = build_network(replace(drop, roads=roads), settings, Notices(logs=False), published)
        now = as_published(network, settings.sites).table["site_id"]
        kept = published.table["site_id"].is_in(now.implode()).mean()
        print(f"\n{city}, {edit}: {kept:.2%} keep their id")
        assert kept >= 0.99
