import numpy as np
import polars as pl
import pytest
import shapely
from polars.testing import assert_frame_equal

from tests.pipeline.network.drops import MILE_M, build, layer, line, make_drop, message, table
from tests.pipeline.network.towns import at, crashes_near, grid, named, placed, site_of_rows, street, streets, town

MAIN = [street("Main St", [(0, 0), (3000, 0)])]


def test_a_segment_reads_from_cross_street_to_cross_street_and_needs_no_aadt():
    network, notices = build(town(grid()))
    assert network.is_streets
    assert network.sites.height == 3 * 5 + 4 * 4
    assert {"B St, Ave 2 to Ave 3", "B St, Ave 4 to its end"} <= set(network.sites["name"])
    block = named(network.sites, "B St, Ave 2 to Ave 3")
    assert block["midblock_share"] == pytest.approx(140 / 200, abs=0.005)
    assert block["intersections_per_mi"] == pytest.approx(MILE_M / 200, rel=0.005)
    assert network.sites["aadt"].is_null().all()
    assert network.site_years.height == 3 * network.sites.height
    assert "no_aadt" in notices.codes
    assert not notices.warnings


def test_a_change_of_attributes_cuts_no_street():
    lines = [street("Main St", [(0, 0), (300, 0)], 2), street("Main St", [(300, 0), (1200, 0)], 4)]
    network, _ = build(town(lines, attributes=("lanes",)))
    assert network.sites.select("name", pl.col("lanes").round(2)).rows() == [("Main St", 3.5)]


def test_a_crash_goes_to_the_intersection_within_its_radius_or_else_to_the_nearest_street():
    drop = town(grid(), (210, 225), (240, 203), (300, 300), (228, 228))
    network, _ = build(drop, network={"warn_located_share": 0.5})
    found = dict(site_of_rows(network))
    assert set(found[2].split(" & ")) == {"Ave 2", "B St"}
    assert found[3] == "B St, Ave 2 to Ave 3"
    assert found[5] in {"B St, Ave 2 to Ave 3", "Ave 2, B St to C St"}
    assert drop.ledger.listed().select("source_row", "outcome").rows() == [(4, "off_network")]


def test_a_street_name_helps_a_crash_and_never_loses_it():
    lines = [street("Main Street", [(0, 0), (500, 0)]), street("Back Ln", [(0, 35), (500, 35)])]
    crashes = [(250, 20, name) for name in (None, "MAIN ST", "Nowhere Rd")] + [(250, 45, "Main Street")]
    network, notices = build(town(lines, *crashes, columns=("route_id",)))
    assert [name for _, name in site_of_rows(network)] == ["Back Ln", "Main Street", "Back Ln", "Back Ln"]
    assert not notices.warnings


def test_junction_related_decides_up_to_its_own_radius():
    crashes = [(260, 200, True), (260, 200, None), (210, 200, False), (290, 200, True)]
    network, _ = build(town(grid(), *crashes, columns=("junction_related",)))
    assert network.intersections.crashes["source_row"].to_list() == [2]
    assert network.crashes.height == 3


def test_a_pile_on_an_intersection_stays():
    scattered = [(east, 200) for east in range(-190, 790, 10)]
    network, _ = build(town(grid(), *[(0, 0)] * 300, *scattered))
    assert network.crashes.height + network.intersections.crashes.height == 300 + len(scattered)


@pytest.mark.parametrize("slope", [0, 0.6])
def test_a_freeway_that_the_layer_lacks_makes_no_hotspot(slope):
    rng = np.random.default_rng(0)
    east = rng.uniform(-500, 1300, 600)
    freeway = list(zip(east, 100 + slope * east + rng.normal(0, 5, 600), strict=True))
    own = [(east, 0.0) for east in rng.uniform(0, 800, 600)]
    drop = town(grid(5, 5), *freeway, *own)
    network, notices = build(drop)
    rows = [row for row, _ in site_of_rows(network)]
    assert sum(row < 602 for row in rows) <= 20
    assert sum(row >= 602 for row in rows) == 600
    assert "freeway" in message(notices, "crashes_on_missing_road")
    assert drop.ledger.accounts()["crashes"].used == len(rows)


def test_crashes_scattered_between_the_streets_are_no_freeway():
    scattered = np.random.default_rng(0).uniform(0, 600, (400, 2))
    assert "crashes_on_missing_road" not in build(town(grid(), *map(tuple, scattered)))[1].codes


def test_a_count_reaches_along_its_own_street_and_no_further():
    counts = placed(
        [(100, 205, 9000, 2019), (100, 205, 11000, 2022), (90, 205, 13000, 2022), (99, 99, 5, 2022)], "aadt", "year"
    )
    drop = town(grid(avenues=8), count_points=counts)
    drop.ledger.count_read("volumes", 4)
    network, notices = build(drop)
    counted = network.sites.drop_nulls("aadt")
    # Half a mile from 90 m east is 895 m, in the block that ends at Ave 6.
    assert counted["name"].str.starts_with("B St").all()
    assert counted["aadt"].to_list() == [12000] * 6
    years = network.site_years.filter(site=counted["site"][0])
    assert years["aadt"].to_list() == [9000, 12000, 12000]
    assert drop.ledger.accounts()["volumes"].off_network == 1
    assert not notices.warnings


def test_counts_add_their_directions_and_meet_halfway_on_a_network_with_measures():
    counts = [(400, 8, 3000, "east"), (410, -8, 4000, "west"), (1209, 0, 1000, "both")]
    roads = layer([("A", 0, 0.5, line((0, 0), (0.5, 0))), ("A", 0.5, 1, line((0.5, 0), (1, 0)))], "geometry")
    network, _ = build(make_drop(roads, count_points=placed(counts, "aadt", "direction")))
    assert network.sites["aadt"].to_list() == pytest.approx([7000, 1000], rel=0.01)
    assert network.intersections is None


def test_a_further_layer_of_lines_adds_its_values_to_the_street_beside_it():
    limits = [street(None, [(400, 206), (200, 206)], 35), street(None, [(300, 260), (300, 340)], 50)]
    drop = make_drop(streets(grid()), streets(limits, "speed_limit_mph", name="limits"), crashes=crashes_near((0, 0)))
    network, _ = build(drop)
    known = network.sites.drop_nulls("speed_limit_mph")
    assert known.select("name", "speed_limit_mph").rows() == [("B St, Ave 2 to Ave 3", 35)]
    assert drop.ledger.accounts()["roads"].off_network == 1


def test_volumes_by_measure_are_not_laid_on_our_own_measures():
    drop = town(MAIN, volumes=table(("route_id", "from_measure", "to_measure", "aadt"), [("Main St", 0, 1, 500)]))
    network, notices = build(drop)
    assert network.sites["aadt"].is_null().all()
    assert "layer_off_network" in notices.codes


@pytest.mark.parametrize("seed", range(2))
def test_each_crash_counts_once_whatever_the_order_and_direction_of_the_lines(seed):
    rng = np.random.default_rng(seed)
    lines, crashes = grid(4, 5, 90), list(map(tuple, rng.uniform(-120, 480, (300, 2))))
    turned = [(name, shapely.from_wkb(wkb).reverse().wkb if rng.random() < 0.5 else wkb) for name, wkb in lines]
    drop = town(lines, *crashes)
    first, second = build(drop)[0], build(town([turned[row] for row in rng.permutation(len(lines))], *crashes))[0]

    rows = [row for row, _ in site_of_rows(first)] + drop.ledger.listed().filter(feed="crashes")["source_row"].to_list()
    assert sorted(rows) == list(range(2, 302))
    assert pl.concat([first.sites["site_id"], first.intersections.sites["site_id"]]).is_unique().all()
    assert site_of_rows(first, "site_id") == site_of_rows(second, "site_id")
    assert_frame_equal(first.sites, second.sites)
    assert_frame_equal(first.intersections.sites, second.intersections.sites)


@pytest.mark.parametrize("new", [[(-90, 0), (-180, 0)], [(-90, -90), (-90, 0), (-90, 90), (-90, 180)]])
def test_a_new_street_across_town_changes_no_site_id_here(new):
    def ids_here(lines):
        network, _ = build(town(lines))
        kinds = (network.sites, network.intersections.sites)
        return {site for sites in kinds for site in sites.filter(pl.col("longitude") > at(1800, 0)[0])["site_id"]}

    lines = grid(2, 40, 90)
    here = ids_here(lines)
    assert len(here) > 40
    assert ids_here([*lines, street("A St" if len(new) == 2 else "New Rd", new)]) == here


def test_a_count_on_a_side_street_that_the_layer_lacks_is_not_the_main_roads():
    counts = [(100, 5, 9000, "MAIN STREET"), (2900, 5, 9000, "Main St."), (1500, 20, 200, "Mill Ln")]
    network, _ = build(town(MAIN, count_points=placed(counts, "aadt", "route_id")))
    assert network.sites["aadt"].to_list() == [9000, 9000]


def test_a_planned_street_makes_no_intersection_and_takes_no_crash():
    lines = [
        street("Main St", [(0, 0), (500, 0), (1000, 0)], "mainline"),
        street("Future Way", [(500, 0), (500, 300)], "planned"),
    ]
    network, notices = build(drop := town(lines, (500, 10), attributes=("facility_type",)))
    assert network.intersections is None and site_of_rows(network) == [(2, "Main St")]
    assert drop.ledger.listed().select("source_row", "reason").rows() == [(3, "the road is only planned")]
    assert "1 line" in message(notices, "planned_roads")


def test_a_place_with_no_named_street_is_named_by_its_position():
    lines = [street(None, [(0, 0), end]) for end in ((-200, 0), (200, 0), (0, 1000))]
    network, _ = build(town([*lines, street("Mill Rd", [(200, 0), (600, 0)])]))
    # At the equator, 500 m are 0.0045 degrees.
    assert {"Unnamed street, near 0.0045, -110.0000", "Unnamed street off Mill Rd (part 2 of 2)"} < set(
        network.sites["name"]
    )
    assert network.intersections.sites["name"].to_list() == ["Unnamed street, near 0.0000, -110.0000"]


def test_names_pass_over_unnamed_streets_and_joined_ways_and_can_be_found():
    xs = (0, 400, 800, 1200, 1600)
    crossing = ("['Oak St', 'Elm St']", None, None, "Ash St;CR 7", "Fir St")
    lines = [street("Main St", [(x, 0) for x in (-400, *xs, 2000)])]
    lines += [street(name, [(x, 0), (x, 300)]) for name, x in zip(crossing, xs, strict=True)]
    lines += [street(None, [(1600, 0), (1600, -300)]), street(None, [(1100, 380), (1300, 380)])]
    network, _ = build(town(lines))
    segments, corners = network.sites, network.intersections.sites
    assert set(corners["name"]) == {
        *(f"Main St & {name}" for name in ("Oak St", "Ash St", "Fir St")),
        *(f"Main St & unnamed street, near {name}" for name in ("Oak St", "Ash St")),
    }
    assert {
        "Main St, Oak St to Ash St (part 2 of 3)",
        "Unnamed street off Main St",
        "Unnamed street, near Ash St",
    } < set(segments["name"])
    assert {"['Oak St', 'Elm St']", "Ash St;CR 7"} < set(segments["route_id"])
    assert segments.filter(route_id="Ash St;CR 7")["site_id"].item().startswith("Ash St;CR 7:")
    names = pl.concat([segments["name"], corners["name"]])
    names = names.filter(names.is_unique())
    found = network.gazetteer.find_texts(names)
    assert names.gather(found.problems["row"]).to_list() == []
