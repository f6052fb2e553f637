"""A road counts once: concurrent routes, second carriageways and planned roads."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.network.drops import SEGMENT, build, crashes_at, layer, line, make_drop, place, points, table

EVERY_PLACE = ("route_id", "measure", "longitude", "latitude")
FOOT_MI = 1 / 5280


def drawn(*rows):
    return layer(rows, "aadt", "geometry")


def shared_mile(wrong_way=False, aadt=9000):
    """US 9 runs three miles east. SR 4 comes from the south, shares its middle mile, and leaves to the north."""
    corners = [(1, -1), (1, 0), (1.3, 0), (2, 0), (2, 1)]
    return drawn(
        ("US 9", 0, 3, aadt, line((0, 0), (3, 0))),
        ("SR 4", 10, 13, 7000, line(*corners[:: -1 if wrong_way else 1])),
    )


def by_site(network):
    counts = network.crashes.group_by("site").len().join(network.sites, on="site")
    return dict(counts.select("site_id", "len").rows())


@pytest.mark.parametrize(("wrong_way", "measure"), [(False, 1.25), (True, 1.75)])
def test_a_crash_reaches_the_shared_mile_by_either_route_or_by_coordinates(wrong_way, measure):
    crashes = crashes_at(
        ("US 9", 1.1, None, None),
        ("SR 4", 11.25, None, None),
        ("SR 4", None, *place(1.5)),
        (None, None, *place(1.6)),
        columns=EVERY_PLACE,
    ).with_columns(direction=pl.lit("increasing"))
    network, notices = build(make_drop(shared_mile(wrong_way), crashes=crashes))
    assert network.sites["length"].sum() == pytest.approx(5, abs=1e-3)
    assert by_site(network) == {"US 9:1.000-2.000": 4}
    moved = network.crashes.filter(source_row=3).row(0, named=True)
    assert moved["measure"] == pytest.approx(measure, abs=1e-3)
    assert moved["direction"] == ("decreasing" if wrong_way else "increasing")
    assert network.sites.filter(route_id="US 9")["aadt"].to_list() == [9000] * 3
    assert not notices.warnings


def test_volumes_and_attributes_of_the_other_route_fill_gaps_and_count_once():
    volumes = table((*SEGMENT, "aadt"), [("SR 4", 10, 13, 8000)])
    limits = layer([("SR 4", 10, 13, 45, 4), ("US 9", 0, 3, None, 2)], "speed_limit_mph", "lanes", name="limits")
    curves = points([("SR 4", 11.5, 3.0), ("US 9", 1.5, 3.0)], "curve_degree")
    crashes = crashes_at(("US 9", 1))
    network, _ = build(make_drop(shared_mile(aadt=None), limits, curves, volumes=volumes, crashes=crashes))
    site = network.sites.filter(site_id="US 9:1.000-2.000")
    assert site.select("aadt", "speed_limit_mph", "lanes", "curve_density").row(0) == (8000, 45, 2, 1)


def test_a_barrier_on_the_other_route_is_restated():
    network, _ = build(make_drop(shared_mile(wrong_way=True), crashes=crashes_at(("US 9", 1))))
    rows = [("SR 4", 11.1, 11.3, "increasing"), ("SR 4", 10.1, 10.2, "increasing"), ("other", 0, 1, None)]
    moved, *kept = network.on_ranked_routes(table((*SEGMENT, "direction"), rows)).select(*SEGMENT, "direction").rows()
    assert moved == ("US 9", pytest.approx(1.7, abs=1e-3), pytest.approx(1.9, abs=1e-3), "decreasing")
    assert kept == rows[1:]


@pytest.mark.parametrize(
    "other",
    [
        [(1, -1), (1, 1)],
        [(2, 0), (4, 0)],
        [(0, 25 * FOOT_MI), (2, 25 * FOOT_MI)],
        [(0, -0.05), (2, 0.05)],
    ],
    ids=["crossing", "touching ends", "parallel", "shallow crossing"],
)
def test_roads_that_only_meet_are_two_roads(other):
    network, _ = build(make_drop(drawn(("A", 0, 2, 100, line((0, 0), (2, 0))), ("B", 0, 2, 100, line(*other)))))
    assert network.sites["length"].sum() == 4


def test_chords_between_markers_never_join_routes():
    markers = table(EVERY_PLACE, [(route, mile, *place(mile)) for route in "AB" for mile in range(3)])
    network, _ = build(make_drop(layer([("A", 0, 2, 100), ("B", 0, 2, 100)], "aadt"), markers=markers))
    assert network.sites["length"].sum() == 4


@pytest.mark.parametrize("seed", range(5))
def test_any_routes_along_one_winding_road_count_it_once_and_keep_every_crash(seed):
    random = np.random.default_rng(seed)
    corners = np.r_[0, np.cumsum(0.25 * np.exp(1j * random.uniform(-1, 1, 24)))]
    rows, covered, crashes = [], set(), []
    for route in "ABCD":
        first, count = random.integers(12), random.integers(2, 12)
        own = corners[first : first + count + 1][:: random.choice([1, -1])]
        rows.append((route, 5, 5 + count / 4, 100, line(*((corner.real, corner.imag) for corner in own))))
        covered |= set(range(first, first + count))
        crashes += [(route, measure) for measure in np.linspace(5, 5 + count / 4, 9)]
    network, _ = build(make_drop(drawn(*rows), crashes=crashes_at(*crashes)))
    assert network.sites["length"].sum() == pytest.approx(len(covered) / 4, abs=0.01)
    assert network.crashes.height == len(crashes)


def test_the_second_carriageway_counts_for_the_first_past_a_nearer_side_road():
    rows = [
        ("100", 0, 2, 30000, "mainline", line((0, 0), (2, 0))),
        ("7001", 0, 2.05, None, "non_inventory", line((2.05, 0.03), (0, 0.03))),
        ("55", 0, 0.5, 500, "mainline", line((0.2, 0.04), (0.7, 0.04))),
        ("ramp", 0, 2, 900, "ramp", line((0, 0.035), (2, 0.035))),
        ("bypass", 0, 2, None, "planned", line((0, -0.01), (2, -0.01))),
    ]
    crashes = crashes_at(
        ("7001", 1.6, None, None),
        ("7001", 0.01, None, None),
        (None, None, *place(1.5, 0.029)),
        (None, None, *place(1.5, -0.01)),
        ("bypass", 1, None, None),
        columns=EVERY_PLACE,
    )
    drop = make_drop(layer(rows, "aadt", "facility_type", "geometry"), crashes=crashes)
    network, _ = build(drop)
    assert by_site(network) == {"100:0.000-1.000": 1, "100:1.000-2.000": 3}
    assert network.sites["facility_type"].to_list() == ["mainline"] * 3 + ["ramp"] * 2
    assert "facility_type" in network.category_attributes
    assert drop.ledger.listed().select("feed", "reason").rows() == [
        (feed, "the road is only planned") for feed in ("crashes", "roads")
    ]


@pytest.mark.parametrize(
    ("first", "second"), [("I64EB", "I64WB"), ("US-2", "US-2 S"), ("0090000", "00900WB"), ("15 main", "15 opposite")]
)
def test_without_lines_the_carriageways_pair_by_id_and_measure_from_any_layer(first, second):
    base = layer([(first, 0, 2, 8000), (second, 0, 2, None), ("I77NB", 0, 2, 100)], "aadt")
    item = layer([(first, 0, 2, "mainline"), (second, 0, 2, "non_inventory")], "facility_type", name="item")
    network, notices = build(make_drop(base, item, crashes=crashes_at((first, 1.5), (second, 1.5), (second, 2))))
    assert network.sites["length"].sum() == 4
    assert by_site(network) == {f"{first}:1.000-2.000": 3}
    assert not notices.warnings


def test_both_carriageways_under_one_route_id_are_one_road():
    rows = [("A", 0, 1, 8000, 4, "mainline"), ("A", 0.2, 1, 9000, 2, "non_inventory")]
    network, notices = build(make_drop(layer(rows, "aadt", "lanes", "facility_type")))
    assert network.sites["length"].sum() == 1
    assert network.sites.select("aadt", "lanes", "facility_type").unique().rows() == [(8000, 4, "mainline")]
    assert not notices.warnings


def test_a_second_carriageway_without_a_first_is_named():
    rows = [("A1", 0, 1, 8000, "mainline"), ("B2", 0, 3, None, "non_inventory")]
    drop = make_drop(layer(rows, "aadt", "facility_type"), crashes=crashes_at(("A1", 0.5), ("B2", 2)))
    network, notices = build(drop)
    assert network.sites["length"].sum() == 1
    assert "carriageway_unpaired" in notices.codes
    assert "second carriageway" in drop.ledger.listed().filter(feed="crashes")["reason"].item()
    with pytest.raises(DropRefusedError, match="nothing to rank"):
        build(make_drop(layer(rows[1:], "aadt", "facility_type")))


def test_an_agencys_own_features_of_those_names_mean_nothing_to_us():
    own = ("facility_type", "direction")
    base = layer([("A", 0, 1, 500, "planned", "north"), ("A", 0, 1, 400, "planned", "south")], "aadt", *own)
    network, _ = build(make_drop(replace(base, attributes=("aadt", *own), own_features=own)))
    assert network.sites.select("aadt", *own).rows() == [(500, "planned", "south")]
