from dataclasses import replace

import polars as pl
import pytest
import shapely

from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.network.drops import build, crashes_at, layer, line, make_drop, place, roads, table
from tests.pipeline.network.towns import crashes_near, grid, named, placed, site_of_rows, street, town

CROSSING = layer(
    [("A", 0, 2, 9000, line((0, 0), (1, 0), (2, 0))), ("B", 5, 7, 700, line((1, -1), (1, 0), (1, 1)))],
    "aadt",
    "geometry",
)


def crossroads(west, east, side):
    """Each is a name, a class and an AADT."""
    arms = [(west, (-300, 0)), (east, (300, 0)), (side, (0, 300)), (side, (0, -300))]
    lines = [street(name, [(0, 0), end], *values) for (name, *values), end in arms]
    return build(town(lines, attributes=("functional_class", "aadt")))[0].intersections


@pytest.mark.parametrize(
    ("main_aadt", "side_aadt", "expected"),
    [
        (9000, 500, ("primary", 9000, "residential", 500)),
        (None, 500, ("primary", None, "residential", 500)),
        (400, 500, ("residential", 500, "primary", 400)),
    ],
)
def test_the_major_road_is_the_busier_or_else_of_the_greater_class(main_aadt, side_aadt, expected):
    found = crossroads(
        ("West Rd", "primary", main_aadt), ("East Rd", "primary", None), ("Elm", "residential", side_aadt)
    )
    columns = ("functional_class_major", "aadt_major", "functional_class_minor", "aadt_minor")
    assert found.sites.select(columns).rows() == [expected]
    assert found.site_years.select("aadt_major", "aadt_minor").unique().rows() == [expected[1::2]]
    assert found.sites.select("legs", "control", "skew_deg").rows() == [(4, None, 0)]
    assert (found.on_routes["route_id"][0].startswith("Elm")) == (expected[0] == "residential")


def test_an_inventory_adds_its_values_to_the_intersections_of_the_lines():
    rows = [(208, 208, "S1", "signal"), (192, 192, "S2", "signal"), (300, 200, "S3", "signal")]
    crashes = crashes_at(("S2",), columns=("intersection_id",))
    drop = replace(town(grid(), intersections=placed(rows, "intersection_id", "control")), crashes=crashes)
    network, notices = build(drop)
    sites = network.intersections.sites
    assert sites.height == 12
    assert sites["control"].drop_nulls().to_list() == ["signal"]
    assert network.intersections.crashes["site"].to_list() == [named(sites, "B St", "Ave 2")["site"]]
    assert drop.ledger.accounts()["intersections"].off_network == 1
    assert not notices.warnings


def test_on_a_network_with_measures_intersections_are_opt_in():
    def drop():
        return make_drop(CROSSING, crashes=crashes_at(("A", 1.01), ("B", 5.99), ("A", 1.03)))

    assert build(drop())[0].intersections is None
    network, notices = build(drop(), sites={"find_intersections": True})
    found = network.intersections
    assert found.sites.select("legs", "aadt_major", "aadt_minor").rows() == [(4, 9000, 700)]
    assert found.on_routes.select("route_id", pl.col("measure").round(3)).rows() == [("A", 1), ("B", 6)]
    assert shapely.get_coordinates(shapely.from_wkb(found.sites["geometry"][0]))[0] == pytest.approx(place(1), abs=1e-5)
    assert network.crashes["measure"].to_list() == [1.03]
    assert not notices.warnings


def test_a_crash_on_a_bridge_above_an_intersection_stays_on_its_route():
    bridge = ("C", 0, 1.414, 30000, line((0.5, -0.49), (1.5, 0.51)))
    rows = layer([*CROSSING.table.drop("source_file", "source_row").rows(), bridge], "aadt", "geometry")
    crashes = crashes_near((1609, 10, "C", 0.707), (1609, 10, "B", 6.0), columns=("route_id", "measure"))
    network, _ = build(make_drop(rows, crashes=crashes), sites={"find_intersections": True})
    assert network.crashes["route_id"].to_list() == ["C"]
    assert network.intersections.crashes["route_id"].to_list() == ["B"]


def test_an_inventory_by_route_and_measure_needs_no_shapes():
    rows = table(("intersection_id", "route_id", "measure", "aadt_minor"), [("7", "A", 0.5, 300), ("7", "B", 0, None)])
    crashes = crashes_at(("A", 0.49), ("B", 0.01), ("A", 0.53))
    network, _ = build(make_drop(roads(("A", 0, 1), ("B", 0, 1)), crashes=crashes, intersections=rows))
    assert [site for _, site in site_of_rows(network, "site_id")] == ["X-7", "X-7", "A:0.000-1.000"]
    assert network.intersections.sites.select("aadt_major", "aadt_minor").rows() == [(1000, 300)]
    assert network.sites["midblock_share"].to_list() == pytest.approx([1 - 60 / 1609.344, 1 - 30 / 1609.344], abs=1e-5)


def test_find_intersections_without_lines_is_reported():
    network, notices = build(make_drop(roads(("A", 0, 1))), sites={"find_intersections": True})
    assert network.intersections is None
    assert "intersections_not_found" in notices.codes


def test_intersections_need_no_roads():
    columns = ("intersection_id", "year", "aadt_major", "control", "kind")
    rows = table(
        columns, [("a", 2019, 100, "minor_stop", "x"), ("a", 2023, 300, "signal", None), ("b", 2021, None, None, "y")]
    )
    drop = make_drop(crashes=crashes_at(("a",), ("b",), ("b",), ("c",), columns=columns[:1]), intersections=rows)
    network, _ = build(replace(drop, intersection_features=("kind",)))
    found = network.intersections
    assert found.sites.select("site_id", "aadt_major", "control", "kind").rows() == [
        ("X-a", 300, "signal", "x"),
        ("X-b", None, None, "y"),
    ]
    assert found.category_attributes == ("kind",)
    assert found.site_years["aadt_major"].to_list() == [100, 100, 300, None, None, None]
    assert found.crashes["site"].to_list() == [0, 1, 1]
    assert drop.ledger.listed().select("raw_value", "reason").rows() == [
        ("c", "the intersection is not in the inventory")
    ]
    assert (network.sites.height, network.site_years.height, network.crashes.height) == (0, 0, 0)
    assert {"site", "route_id", "measure", "date"} <= set(network.crashes.columns)


def test_several_points_of_one_signal_are_one_intersection():
    rows = placed([(0, 0, "signal"), (15, 15, "signal"), (500, 0, "none")], "control")
    network, _ = build(make_drop(crashes=crashes_near((35, 15), (510, 0)), intersections=rows))
    assert [control for _, control in site_of_rows(network, "control")] == ["signal", "none"]
    assert network.intersections.sites.height == 2


def test_an_inventory_that_identifies_nothing_is_refused():
    with pytest.raises(DropRefusedError, match="nothing to rank"):
        build(make_drop(crashes=crashes_near((0, 0)), intersections=table(("legs",), [(4,)])))


def test_without_roads_a_crash_reaches_an_intersection_by_its_measure():
    rows = table(("route_id", "measure", "name"), [("A", 1, "Mill"), ("A", 2, "Elm")])
    drop = make_drop(crashes=crashes_at(("A", 1.99), ("A", 1.01), ("A", 1.5), ("B", 1)), intersections=rows)
    assert site_of_rows(build(drop)[0]) == [(2, "Elm"), (3, "Mill")]
    assert drop.ledger.accounts()["crashes"].off_network == 2


def test_a_summary_row_is_no_default_location():
    crashes = crashes_at(*[("A", 0.5)] * 300, *(("A", step / 50) for step in range(24)))
    network, notices = build(make_drop(roads(("A", 0, 1)), crashes=crashes.with_columns(from_summary=True)))
    assert network.crashes.height == 324
    assert not notices.warnings


def test_an_inventory_without_names_is_named_by_its_roads():
    rows = table(("intersection_id", "route_id", "measure"), [("7", "A", 0.5), ("7", "B", 0), ("8", "A", 0.75)])
    network, _ = build(make_drop(roads(("A", 0, 1), ("B", 0, 1)), intersections=rows))
    assert network.intersections.sites["name"].to_list() == ["A & B", "A, mile 0.75"]
    drop = town(grid(), intersections=placed([(200, 200, "signal")], "control"))
    network, _ = build(drop, sites={"find_intersections": False})
    assert network.intersections.sites["name"].to_list() == ["B St & Ave 2"]


@pytest.mark.parametrize(
    ("places", "is_reused"),
    [
        ([("A", 0.5), ("B", 0.1), ("B", 0.12)], False),
        ([("A", 0.1), ("A", 0.9)], True),
        ([(route, 0.5) for route in "ABCDEFG"], True),
    ],
)
def test_one_id_at_measures_that_cannot_be_one_place_is_several_intersections(places, is_reused):
    rows = table(("intersection_id", "route_id", "measure"), [("1", *place) for place in places])
    network, notices = build(make_drop(roads(*((route, 0, 1) for route in "ABCDEFG")), intersections=rows))
    assert network.intersections.sites.height == (len(places) if is_reused else 1)
    assert ("intersection_id_reused" in notices.codes) == is_reused


def test_one_id_on_routes_whose_lines_are_far_apart_there_is_warned_of():
    rows = table(("intersection_id", "route_id", "measure"), [("1", "A", 0.1), ("1", "B", 5.1)])
    assert "intersection_id_reused" in build(make_drop(CROSSING, intersections=rows))[1].codes


def test_one_stray_row_does_not_cost_an_intersection_its_id():
    rows = placed([(0, 50, "7"), (10, 50, "7"), (5000, 50, "7")], "intersection_id")
    crashes = crashes_at(("7",), columns=("intersection_id",))
    found = build(make_drop(crashes=crashes, intersections=rows))[0].intersections
    assert found.sites["intersection_id"].to_list() == ["7", None]
    assert found.crashes["site"].to_list() == [0]


def test_intersections_that_no_corridor_can_include_are_warned_of():
    rows = table(("intersection_id", "route_id", "measure"), [("7", "A", 0.2), ("8", None, None), ("9", "a1", 0.5)])
    _, notices = build(make_drop(roads(("A", 0, 1)), intersections=rows))
    assert [notice.code for notice in notices.warnings] == ["intersections_on_no_road"]
    assert "Of the 3 intersections, 2 lie on no ranked road" in notices.warnings[0].message


def test_a_row_with_no_position_is_not_said_to_be_too_far_from_the_lines():
    build(drop := town(grid(), intersections=table(("intersection_id",), [("7",)])))
    assert drop.ledger.listed()["reason"][0].startswith("the row has no position")
