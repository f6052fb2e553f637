"""Roads at different levels do not meet, and lines denser than roads are refused."""

import numpy as np
import pytest

from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.network import drops, towns
from tests.pipeline.network.streets.towns import blocks, build, grid, legs, lengths_m, line

STREET = blocks("Elm St", (-200, 0), (0, 0), (200, 0))
STOPS = ((0, -300), (0, -100), (0, 0), (0, 100), (0, 300))


def over(*values, name="High Rd"):
    """Four lines that pass Elm St between the second and the third."""
    return [line(name, *STOPS[at : at + 2], **own) for at, own in enumerate(values)]


def climbing(ground, top):
    ends = [ground, top, top, top, ground]
    return over(*({"from_level": ends[at], "to_level": ends[at + 1]} for at in range(4)))


@pytest.mark.parametrize(
    "values",
    [{"is_bridge": True}, {"is_tunnel": True}, {"from_level": 1, "to_level": 1}, {"from_level": -2, "to_level": -2}],
)
def test_a_bridge_or_tunnel_meets_its_approaches_but_not_the_street(values):
    streets, *_ = build([*STREET, *over({}, values, values, {})])
    assert (legs(streets), lengths_m(streets)) == ([], {"Elm St": 400, "High Rd": 600})


@pytest.mark.parametrize(("ground", "top"), [(0, 1), (1, 2), (13, 9)])
def test_the_levels_of_the_ends_decide_whatever_number_the_ground_has(ground, top):
    below = [each | {"from_level": ground, "to_level": ground} for each in STREET]
    streets, *_ = build([*below, *climbing(ground, top)])
    assert (legs(streets), lengths_m(streets)) == ([], {"Elm St": 400, "High Rd": 600})


def test_a_road_that_comes_down_to_the_street_meets_it():
    ends = [0, 1, 0, 1, 0]
    hump = over(*({"from_level": ends[at], "to_level": ends[at + 1], "is_bridge": True} for at in range(4)))
    assert legs(build([*STREET, *hump])[0]) == [4]


def test_a_bridge_that_ends_at_a_junction_meets_it():
    assert legs(build([*STREET, *over({}, {"is_bridge": True}, {}, {})])[0]) == [4]


def test_a_dead_end_under_a_bridge_does_not_meet_it():
    bridge = {"is_bridge": True}
    assert legs(build([line("Elm St", (-200, 0), (-3, 0)), *over({}, bridge, bridge, {})])[0]) == []


def test_a_junction_on_a_viaduct_is_not_the_one_beneath_it():
    deck = [
        *blocks("High Rd", (-100, -90), (10, 10), (120, 110), is_bridge=True),
        line("Spur", (10, 10), (120, -90), is_bridge=True),
    ]
    assert legs(build([*STREET, *over({}, {}, {}, {}, name="Ash St"), *deck])[0]) == [3, 4]


def test_a_road_right_above_another_is_a_road_of_its_own():
    upper = blocks("High Rd", (-200, 0), (0, 0), (200, 0), is_bridge=True)
    streets, *_ = build([*STREET, *upper, line("Ash St", (0, 0), (0, 200))])
    assert lengths_m(streets) == {"Ash St": 200, "Elm St": 400, "High Rd": 400}
    assert streets.junctions.places["name"].to_list() == ["Elm St & Ash St"]


def test_a_layer_that_is_not_split_keeps_its_bridges():
    rows = [line(f"Row {y}", (0, y), (400, y)) for y in (100, 200, 300)]
    columns = [line(f"Column {x}", (x, 0), (x, 400), is_bridge=x == 300) for x in (100, 200, 300)]
    assert legs(build([*rows, *columns])[0]) == [4] * 6


def test_where_bridges_are_drawn_with_no_vertex_a_shared_one_is_a_junction():
    """OSMnx marks a whole block as a bridge if any part of it is one."""
    viaducts = [line(f"Viaduct {x}", (x, 50), (x, 350), is_bridge=True) for x in (40, 140, 240)]
    town = [each | {"is_bridge": each["route_id"] == "Row 200 St"} for each in grid()]
    viaducts = [each | {"from_level": 2, "to_level": 2} for each in viaducts]
    assert legs(build([*town, *viaducts])[0]) == [4] * 9


def test_a_freeway_has_no_intersections_but_is_cut_at_its_ramps():
    freeway = over(*[{"functional_class": "Interstate"}] * 4, name="I-5")
    ramp = line(None, (0, -100), (60, -30), (120, 0), one_way="forward", functional_class="motorway_link")
    street = blocks("Elm St", (-200, 0), (0, 0), (120, 0), (300, 0), functional_class="local")
    streets, *_ = build([*street, *freeway, ramp])
    assert streets.junctions.places["name"].to_list() == ["Elm St & unnamed street"]
    assert streets.breaks.filter(route_id="I-5")["measure"].to_list() == pytest.approx([0, 0.2, 0.6], abs=1e-3)


@pytest.mark.parametrize(("is_bridge", "found"), [(False, 1), (True, 0)])
def test_levels_hold_on_routes_with_measures_too(is_bridge, found):
    rows = [
        ("A", 0, 2, drops.line((-1, 0), (0, 0), (1, 0)), False),
        ("B", 0, 1, drops.line((0, -1), (0, 0)), is_bridge),
        ("B", 1, 2, drops.line((0, 0), (0, 1)), is_bridge),
    ]
    drop = drops.make_drop(drops.layer(rows, "geometry", "is_bridge"))
    intersections = drops.build(drop, sites={"find_intersections": True})[0].intersections
    assert (intersections.sites.height if intersections else 0) == found


def _tangles():
    rng = np.random.default_rng(0)
    return {
        "star": [[(0, 0), (300 * np.cos(turn), 300 * np.sin(turn))] for turn in rng.uniform(0, 6.28, 2000)],
        "block": rng.uniform(0, 150, (500, 2, 2)).tolist(),
        "district": rng.uniform(0, 5000, (1200, 2, 2)).tolist(),
        "zigzag": [[(at / 500, at % 2 / 20) for at in range(5000)]],
    }


@pytest.mark.parametrize("kind", _tangles())
def test_tangled_lines_are_refused_with_their_place(kind):
    with pytest.raises(DropRefusedError, match=r"far denser than roads.* latitude 30\.1\d+, longitude -95\.[12]"):
        build([line(f"K{at}", *points) for at, points in enumerate(_tangles()[kind])])


def test_tangled_routes_with_measures_are_refused_too():
    rows = [(f"K{at}", 0, 0.19, towns.street("", points)[1]) for at, points in enumerate(_tangles()["star"][:300])]
    with pytest.raises(DropRefusedError, match="far denser than roads"):
        drops.build(drops.make_drop(drops.layer(rows, "geometry")))


def test_a_line_that_is_there_thousands_of_times_is_no_tangle():
    assert lengths_m(build([line("Elm St", (0, 0), (300, 0))] * 2000)[0]) == {"Elm St": 300}


def test_stated_levels_and_freeways_hold_whatever_else_the_layer_has():
    viaducts = [line(f"Viaduct {x}", (x, 50), (x, 350), from_level=1, to_level=1) for x in (40, 140, 240, 340)]
    for values in ({"from_level": 1, "to_level": 1}, {"functional_class": "motorway"}):
        town = [each | values if each["route_id"] == "Row 200 St" else each for each in grid()]
        assert legs(build([*town, *viaducts])[0]) == [4] * 6


def test_a_marked_bridge_holds_beside_a_line_that_climbs():
    bridge, climbs = {"is_bridge": True}, line("Far Rd", (900, 0), (990, 0), from_level=0, to_level=1)
    assert legs(build([*STREET, *over({}, bridge, bridge, {}), climbs])[0]) == []


@pytest.mark.parametrize("words", ["Expressway", "Interstate Business Loop"])
def test_roads_that_may_have_signals_keep_their_intersections(words):
    assert legs(build([*STREET, *over(*[{"functional_class": words}] * 4)])[0]) == [4]
