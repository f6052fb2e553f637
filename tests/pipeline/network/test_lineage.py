"""A site keeps its id from night to night, and former ids lead to the sites that took their place."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
import shapely

from roadrisk.pipeline.network.published import PublishedSites
from roadrisk.schemas.settings.network import SiteSettings
from tests.pipeline.network.drops import build, layer, line, make_drop, message, roads, table
from tests.pipeline.network.towns import at, grid, named, placed, street, town

pytestmark = pytest.mark.slow

# Blocks of 90 m are joined in pairs, so one other cut would move all those after it.
SHORT_BLOCKS = grid(streets=3, avenues=24, block_m=90)


def after(network):
    tables = {"stretch": network.sites, None: network.lineage.former}
    tables["intersection"] = network.intersections and network.intersections.sites
    return PublishedSites.of({kind: rows for kind, rows in tables.items() if rows is not None}, SiteSettings())


def nights(*drops, **settings):
    networks = []
    for drop in drops:
        drop = town(drop) if isinstance(drop, list) else drop
        networks.append(build(drop, after(networks[-1]) if networks else None, **settings)[0])
    return networks


def ids(network):
    return {*network.sites["site_id"], *(network.intersections.sites["site_id"] if network.intersections else ())}


def redrawn(lines, move):
    return [(name, shapely.transform(shapely.from_wkb(shape), move).wkb) for name, shape in lines]


def fates(network):
    return sorted(network.lineage.former["name", "fate"].rows())


METRE = np.subtract(at(1, 1), at(0, 0))
EDITS = {
    "moved a metre": lambda lines: redrawn(lines, lambda degrees: degrees + METRE),
    "moved nine metres": lambda lines: redrawn(lines, lambda degrees: degrees + METRE * (9, -3)),
    "moved 25 metres": lambda lines: redrawn(lines, lambda degrees: degrees + METRE * (18, 18)),
    "warped": lambda lines: redrawn(lines, lambda degrees: degrees + METRE * 2 * np.sin(degrees[:, ::-1] * 7000)),
    "drawn backwards": lambda lines: redrawn(lines[::-1], lambda degrees: degrees[::-1]),
    "in capitals": lambda lines: [(name.upper(), shape) for name, shape in lines],
    "one renamed": lambda lines: [(name.replace("B St", "King Blvd"), shape) for name, shape in lines],
    "names swapped": lambda lines: [({"A St": "B St", "B St": "A St"}.get(name, name), shape) for name, shape in lines],
    "all renamed": lambda lines: [(f"New {name}", shape) for name, shape in lines],
}


@pytest.mark.parametrize("edit", EDITS)
def test_every_site_keeps_its_id_at_its_own_place(edit):
    first, second = nights(SHORT_BLOCKS, EDITS[edit](SHORT_BLOCKS))
    assert ids(second) == ids(first)
    for before, now in ((first, second), (first.intersections, second.intersections)):
        both = before.sites.join(now.sites, on="site_id")
        assert (both["longitude"] - both["longitude_right"]).abs().max() < 20 * METRE[0]
        assert (both["latitude"] - both["latitude_right"]).abs().max() < 20 * METRE[1]
    assert second.lineage.former is None


def test_a_street_that_grows_at_its_start_keeps_its_segments():
    grown = [*SHORT_BLOCKS, street("B St", [(-180, 90), (-90, 90)]), street("Yew St", [(-90, 90), (-90, 150)])]
    first, second = nights(SHORT_BLOCKS, grown)
    assert ids(first) < ids(second)


def test_nodes_near_the_bound_of_one_intersection_stay_as_they_were():
    def jog(apart_m):
        main = street("Main St", [(-300, 0), (0, 0), (apart_m, 0), (300, 0)])
        return [main, street("Ash St", [(0, 0), (0, 200)]), street("Elm St", [(apart_m, 0), (apart_m, -200)])]

    for one, other in ((29.5, 30.5), (30.5, 29.5)):
        first, second = nights(jog(one), jog(other))
        assert ids(first) == ids(second)


LONG_BLOCKS = grid(streets=1, avenues=2, block_m=400)
SIDE_STREET = street("New St", [(170, 0), (170, 300)])


def test_a_new_cross_street_splits_a_segment_and_its_id_leads_to_both_parts():
    first, _ = build(town(LONG_BLOCKS))
    second, notices = build(town([*LONG_BLOCKS, SIDE_STREET]), after(first))
    old = named(first.sites, "A St, Ave 1 to Ave 2")["site_id"]
    parts = [named(second.sites, f"A St, {ends}")["site_id"] for ends in ("Ave 1 to New St", "New St to Ave 2")]
    assert ids(first) - ids(second) == {old}
    assert fates(second) == [("A St, Ave 1 to Ave 2", "split")]
    assert set(second.lineage.sites_now((old, "other"))) == {*parts, "other"}
    assert "1 split" in message(notices, "sites_changed")


def test_a_lost_cross_street_joins_two_segments():
    _, second = nights([*LONG_BLOCKS, SIDE_STREET], LONG_BLOCKS)
    assert fates(second) == [
        ("A St & New St", "removed"),
        ("A St, Ave 1 to New St", "joined"),
        ("A St, New St to Ave 2", "joined"),
        ("New St, A St to its end", "removed"),
    ]


def test_a_former_id_is_remembered_and_comes_back_with_its_site():
    moved = EDITS["in capitals"](EDITS["moved a metre"](LONG_BLOCKS))
    first, second, third, fourth = nights(LONG_BLOCKS, *[[*moved, SIDE_STREET]] * 2, moved)
    assert third.lineage.successors["former_id", "site_id"].equals(second.lineage.successors["former_id", "site_id"])
    assert (second.lineage.news.height, third.lineage.news) == (1, None)
    assert ids(fourth) == ids(first)
    assert set(fourth.lineage.news["fate"]) == {"joined", "removed"}


def test_a_street_that_one_export_lacks_comes_back_with_its_ids():
    renamed = EDITS["all renamed"](SHORT_BLOCKS)
    first, _, third = nights(SHORT_BLOCKS, [each for each in SHORT_BLOCKS if each[0] != "B St"], renamed)
    assert set(first.sites.filter(street_name="B St")["site_id"]) <= ids(third)


def test_no_id_ever_names_another_site():
    """The middle third has the same middle, and so would have the same id."""
    sides = [street(f"Side {east}", [(east, 0), (east, 300)]) for east in (200, 400)]
    main = [street("Main St", [(0, 0), (600, 0)])]
    first, second = nights(main, [*main, *sides])
    assert not ids(first) & ids(second)
    assert len(second.lineage.sites_now(tuple(ids(first)))) == 3


def highway(route, *breaks):
    return make_drop(roads(*((route, *ends) for ends in pairwise(breaks)), ("Z", 0, 0.7)))


@pytest.mark.parametrize("route", ["90", "I-90"])
def test_a_route_that_is_respelt_or_renamed_keeps_its_ids(route):
    first, second = nights(highway("090", 0, 0.4, 1), highway(route, 0, 0.4, 1))
    assert second.sites["site_id"].to_list() == ["090:0.000-0.400", "090:0.400-1.000", "Z:0.000-0.700"]
    assert ids(first) == ids(second)


def routes(**breaks):
    return make_drop(roads(*((name, *ends) for name, own in breaks.items() for ends in pairwise(own))))


def test_routes_of_one_length_are_told_apart_by_their_numbers_even_if_one_grows():
    first, second = nights(routes(R7=(0, 1, 2), R8=(0, 1, 2)), routes(SR8=(0, 1, 2), SR7=(0, 1, 2, 2.4)))
    assert second.sites["site_id"].to_list() == [
        *first.sites["site_id"][:2],
        "SR7:2.000-2.400",
        *first.sites["site_id"][2:],
    ]


def test_another_road_of_the_same_length_takes_over_nothing():
    _, second = nights(routes(R7=(0, 1, 2)), routes(R99=(0, 0.7, 1.4, 2)))
    assert second.lineage.successors.is_empty() and set(second.lineage.former["fate"]) == {"removed"}


def test_a_network_that_is_converted_to_kilometres_keeps_its_ids():
    first, _ = build(routes(A=(0, 0.5, 1, 1.5)))
    second, _ = build(routes(A=(0, 0.804672, 1.609344, 2.414016)), after(first), network={"measure_unit": "km"})
    assert ids(second) == ids(first)


def test_intersections_by_measure_stay_put_when_they_are_renumbered_and_their_route_is_renamed():
    def drop(route, *rows):
        inventory = table(
            ("intersection_id", "route_id", "measure"), [(str(n), route, at) for n, at in enumerate(rows)]
        )
        return make_drop(roads((route, 0, 1), (route, 1, 2)), intersections=inventory)

    _, second = nights(drop("7", 1.5, 1.9), drop("SR 7", 0.5, 1.505, 1.9))
    assert second.intersections.sites.sort("major_measure")["site_id"].to_list() == ["X-0~2", "X-0", "X-1"]


@pytest.mark.parametrize("start", range(1, 7))
def test_renaming_a_street_from_one_corner_on_splits_at_most_one_segment_and_can_be_undone(start):
    lines = grid(streets=2, avenues=6, block_m=90)
    renamed = [("King St" if name == "A St" and at >= start else name, shape) for at, (name, shape) in enumerate(lines)]
    first, second, third, fourth = nights(lines, renamed, renamed, lines)
    assert len(ids(first) - ids(second)) == (start not in (2, 4))
    assert ids(third) == ids(second)
    assert fourth.sites["site_id", "length"].equals(first.sites["site_id", "length"])


def test_a_typo_in_one_blocks_name_is_undone_with_the_typo():
    for block in (3, 4):
        typo = [(f"{name}t" if at == block else name, shape) for at, (name, shape) in enumerate(SHORT_BLOCKS)]
        first, second, third = nights(SHORT_BLOCKS, typo, SHORT_BLOCKS)
        assert ids(second) != ids(first) == ids(third)


def test_a_new_break_changes_no_other_site_of_a_highway():
    breaks = [round(0.06 * step, 2) for step in range(11)]
    first, second = nights(highway("A", *breaks), highway("A", *sorted([*breaks, 0.105])))
    assert ids(first) == ids(second)


def test_a_recut_highway_says_where_each_former_site_lies():
    _, second = nights(highway("A", 0, 0.4, 1), highway("A", 0, 0.7, 1))
    assert second.lineage.successors.rows() == [
        ("A:0.000-0.400", "A:0.000-0.700", 0, 0.4),
        ("A:0.400-1.000", "A:0.000-0.700", 0.4, 0.7),
        ("A:0.400-1.000", "A:0.700-1.000", 0.7, 1),
    ]


def test_a_route_that_is_measured_anew_keeps_its_ids_by_its_line():
    def measured(start):
        rows = [("A", start + mile, start + mile + 1, line((mile, 0), (mile + 1, 0))) for mile in range(3)]
        return make_drop(layer(rows, "geometry"))

    first, second = nights(measured(0), measured(1))
    assert second.sites["site_id"].to_list() == first.sites["site_id"].to_list()


def test_a_changed_site_rule_cuts_afresh():
    first, _ = build(highway("A", 0, 0.2, 0.4, 0.8))
    second, _ = build(highway("A", 0, 0.2, 0.4, 0.8), after(first), sites={"min_length_mi": 0.4})
    assert second.sites["to_measure"].to_list() == [0.4, 0.8, 0.7]


@pytest.mark.parametrize(
    "later",
    [
        placed([(1, 1, "8"), (501, 1, "7")], "intersection_id"),
        placed([(0, 90, "7"), (500, 0, "8")], "intersection_id"),
        table(("intersection_id",), [("7",), ("8",)]),
    ],
    ids=["renumbered", "one position corrected", "no positions"],
)
def test_an_inventorys_intersections_keep_their_ids(later):
    first = placed([(0, 0, "7"), (500, 0, "8")], "intersection_id")
    _, second = nights(*(make_drop(roads(("A", 0, 1)), intersections=rows) for rows in (first, later)))
    sites = second.intersections.sites
    assert sites.sort(pl.col("^longitude$"), "site_id")["site_id"].to_list() == ["X-7", "X-8"]
