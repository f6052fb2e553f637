"""A site keeps its id from night to night, and former ids lead to the sites that took their place."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
import shapely

from pipeline.network.published import PublishedSites
from schemas.settings.network import SiteSettings
from tests.pipeline.network.drops import build, layer, line, make_drop, message, roads, table
from tests.pipeline.network.towns import at, grid, named, placed, street, town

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
        assert (both["longitude"] - both["longitude_right"]).abs().max() < 10 * METRE[0]
        assert (both["latitude"] - both["latitude_right"]).abs().max() < 10 * METRE[1]
    assert second.lineage.former is None


def test_a_street_that_grows_at_its_start_keeps_its_stretches():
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


def test_a_new_cross_street_splits_a_stretch_and_its_id_leads_to_both_parts():
    first, _ = build(town(LONG_BLOCKS))
    second, notices = build(town([*LONG_BLOCKS, SIDE_STREET]), after(first))
    old = named(first.sites, "A St, Ave 1 to Ave 2")["site_id"]
    parts = [named(second.sites, f"A St, {ends}")["site_id"] for ends in ("Ave 1 to New St", "New St to Ave 2")]
    assert ids(first) - ids(second) == {old}
    assert fates(second) == [("A St, Ave 1 to Ave 2", "split")]
    assert set(second.lineage.sites_now((old, "other"))) == {*parts, "other"}
    assert "1 split" in message(notices, "sites_changed")


def test_a_lost_cross_street_joins_two_stretches():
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
