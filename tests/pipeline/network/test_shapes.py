import numpy as np
import polars as pl
import pytest
import shapely

from roadrisk.pipeline.network.shapes import cut_shapes
from tests.pipeline.network.drops import (
    SEGMENT,
    build,
    crashes_at,
    layer,
    line,
    make_drop,
    message,
    miles_along,
    place,
    roads,
    table,
)

MARKER = ("route_id", "measure", "longitude", "latitude")


def drawn(*rows, **feeds):
    return build(make_drop(layer([(*row[:3], 1000, row[3]) for row in rows], "aadt", "geometry"), **feeds))[0]


def shapes(network):
    return [shape and miles_along(shape) for shape in network.sites["geometry"]]


def parts(*lines):
    return shapely.MultiLineString([shapely.from_wkb(part) for part in lines]).wkb


def with_m(*vertices):
    text = ", ".join("{} {} {}".format(*place(east), m) for east, m in vertices)
    return shapely.to_wkb(shapely.from_wkt(f"LINESTRING M ({text})"), flavor="iso")


def test_lines_are_cut_by_measure_and_keep_their_corners():
    network = drawn(("A", 10, 12, line((0, 0), (1.5, 0), (1.5, 0.5))))
    assert shapes(network) == [[(0, 0), (1, 0)], [(1, 0), (1.5, 0), (1.5, 0.5)]]
    assert network.sites["bearing_deg"].to_list() == pytest.approx([90, 45], abs=0.05)
    assert network.sites.select("longitude", "latitude").row(1) == pytest.approx(place(1.5), abs=1e-5)


@pytest.mark.parametrize("backwards", [{0}, {1}, {2}, {0, 1, 2}])
def test_lines_drawn_against_the_measure_are_turned(backwards):
    rows = [("A", at, at + 1, line(*[(at, 0), (at + 1, 0)][:: -1 if at in backwards else 1])) for at in range(3)]
    assert shapes(drawn(*rows)) == [[(at, 0), (at + 1, 0)] for at in range(3)]


def test_a_lone_line_is_turned_by_crashes_that_have_measure_and_coordinates():
    crashes = crashes_at(("A", 0.1, *place(0.1)), ("A", 1.7, *place(1.7)), columns=MARKER)
    assert shapes(drawn(("A", 0, 2, line((2, 0), (0, 0))), crashes=crashes)) == [[(0, 0), (1, 0)], [(1, 0), (2, 0)]]


def test_parts_out_of_order_are_chained():
    jumbled = parts(line((1.5, 0), (2, 0)), line((0.5, 0), (0, 0)), line((0.5, 0), (1.5, 0)))
    assert shapes(drawn(("A", 0, 2, jumbled))) == [[(0, 0), (0.5, 0), (1, 0)], [(1, 0), (1.5, 0), (2, 0)]]


def test_a_gap_between_parts_is_not_drawn():
    network = drawn(("A", 0, 1, parts(line((0, 0), (0.5, 0)), line((3, 0), (3.5, 0)))))
    assert shapely.from_wkb(network.sites["geometry"][0]).geom_type == "MultiLineString"
    assert shapes(network) == [[(0, 0), (0.5, 0), (3, 0), (3.5, 0)]]


def test_a_second_carriageway_does_not_double_the_line():
    both = parts(line((0, 0), (2, 0)), line((1.99, 0.02), (0, 0.02)))
    assert shapes(drawn(("A", 0, 2, both))) == [[(0, 0), (1, 0)], [(1, 0), (2, 0)]]


@pytest.mark.parametrize(
    "vertices",
    [
        [(0, 5), (0.8, 6), (2, 7)],
        [(2, 7), (0.8, 6), (0, 5)],
        [(0, 0), (0.8, 1600), (2, 3200)],
        [(-3, 2), (0, 5), (0.8, 6), (2, 7), (4, 9)],
    ],
    ids=["measures", "drawn backwards", "metres from the start", "the whole route"],
)
def test_m_values_place_the_cut(vertices):
    assert shapes(drawn(("A", 5, 7, with_m(*vertices)))) == [[(0, 0), (0.8, 0)], [(0.8, 0), (2, 0)]]


@pytest.mark.parametrize("m", [0, "NaN", -1e39])
def test_empty_m_values_are_passed_over(m):
    assert shapes(drawn(("A", 0, 2, with_m((0, m), (2, m))))) == [[(0, 0), (1, 0)], [(1, 0), (2, 0)]]


@pytest.mark.parametrize(
    "broken", [None, b"junk", shapely.Point(0, 0).wkb, shapely.LineString().wkb, line((0, 0), (0, 0))]
)
def test_a_row_without_a_usable_line_is_still_a_site(broken):
    assert shapes(drawn(("A", 0, 1, line((0, 0), (1, 0))), ("B", 0, 1, broken))) == [[(0, 0), (1, 0)], None]


def test_another_layer_may_bring_the_lines():
    routes = layer([("A", 0, 3, line((0, 0), (3, 0)))], "geometry", name="routes")
    assert shapes(build(make_drop(roads(("A", 1, 2)), routes))[0]) == [[(1, 0), (2, 0)]]


def test_a_line_across_the_antimeridian_takes_the_short_way():
    across = shapely.LineString([(179.99, 52), (-179.99, 52)]).wkb
    site = drawn(("A", 0, 0.85, across)).sites.row(0, named=True)
    assert (abs(site["longitude"]), site["bearing_deg"]) == pytest.approx((180, 90), abs=0.02)


@pytest.mark.parametrize("strays", [{4}, {0}, {9}, {4, 5}])
def test_markers_draw_the_route_and_strays_are_ignored(strays):
    markers = table(MARKER, [("A", at + 0.5, *place(at + 0.5, 20 * (at in strays))) for at in range(10)])
    drop = make_drop(roads(("A", 0, 10)), markers=markers)
    network, _ = build(drop)
    assert {north for shape in shapes(network) for _, north in shape} == {0}
    assert shapes(network)[2] == [(2, 0), (2.5, 0), (3, 0)]
    assert set(drop.ledger.listed()["source_row"] - 2) == strays
    assert "turning_deg_per_mi" not in network.numeric_attributes


def test_a_real_jump_between_markers_is_kept_but_not_drawn():
    markers = table(MARKER, [("A", at, *place(at + 30 * (at > 5))) for at in range(12)])
    drop = make_drop(roads(("A", 0, 11)), markers=markers)
    network, _ = build(drop)
    assert drop.ledger.accounts()["markers"].used == 12
    assert shapes(network)[5] == [(5, 0), (5.5, 0), (35.5, 0), (36, 0)]


def test_markers_with_other_route_ids_get_a_warning():
    markers = table(MARKER, [("I-90", at, *place(at)) for at in range(3)])
    _, notices = build(make_drop(roads(("090", 0, 2)), markers=markers))
    assert '"I-90" (3; nearest in the inventory: "090")' in message(notices, "markers_off_network")


def test_markers_fill_in_where_there_is_no_line():
    markers = table(MARKER, [("A", at, *place(at, 0.03)) for at in range(3)])
    network = drawn(("A", 0, 1, line((0, 0), (1, 0))), ("A", 1, 2, None), markers=markers)
    assert shapes(network) == [[(0, 0), (1, 0)], [(1, 0.03), (2, 0.03)]]


@pytest.mark.parametrize("vertices", [60, 2000])
def test_turning_is_the_circles_whatever_the_vertices(vertices):
    angles = np.linspace(0, 3, vertices)  # three miles of a circle of one mile's radius: a radian a mile
    arc = line(*zip(np.sin(angles), 1 - np.cos(angles), strict=True))
    network = drawn(("A", 0, 3, arc), ("B", 0, 1, line((5, 0), (6, 0))))
    assert network.sites["turning_deg_per_mi"].to_list() == pytest.approx([57.3, 57.3, 57.3, 0], abs=0.7)


def test_any_segment_can_be_cut():
    network = drawn(("A", 0, 2, line((0, 0), (2, 0))))
    segments = pl.DataFrame([("A", 1.2, 0.9), ("Z", 0.0, 1.0), ("A", 1.8, 5.0), ("A", 3.0, 4.0)], SEGMENT, orient="row")
    cut = [shape and miles_along(shape) for shape in cut_shapes(network, segments)]
    assert cut == [[(0.9, 0), (1.2, 0)], None, [(1.8, 0), (2, 0)], None]
    assert cut_shapes(network, segments.clear()).is_empty()
    assert cut_shapes(build(make_drop(roads(("A", 0, 2))))[0], segments).null_count() == 4


def test_every_line_that_is_cut_is_valid():
    markers = table(MARKER, [("A", at, *place(east)) for at, east in enumerate((0, 1, 1, 2, 3))])
    network, _ = build(make_drop(roads(("A", 0, 4)), markers=markers))
    assert [shape is None for shape in shapes(network)] == [False, True, False, False]
    (at_one_measure,) = cut_shapes(network, pl.DataFrame([("A", 0.5, 0.5)], SEGMENT, orient="row"))
    assert shapely.from_wkb(at_one_measure).is_valid


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    ("origin", "damage"),
    [(20, {3: 0}), (20, {0: 0}), (20, {6: 0}), (20, {2: 9999}), (20, {6: 9999}), (20, {4: 0, 5: 0, 6: 0}), (0, {1: 0})],
)
def test_a_damaged_m_value_is_interpolated(origin, damage, backwards):
    vertices = [(at / 2, damage.get(at, origin + at / 2)) for at in range(7)][:: -1 if backwards else 1]
    network, notices = build(make_drop(layer([("A", origin, origin + 3, 100, with_m(*vertices))], "aadt", "geometry")))
    assert [(shape[0], shape[-1]) for shape in shapes(network)] == [((at, 0), (at + 1, 0)) for at in range(3)]
    assert [notice.code for notice in notices.warnings] == ["m_values_corrected"]


def test_unevenly_calibrated_m_values_are_not_damage():
    uneven = with_m((0, 0), (0.1, 0.5), (1, 1), (1.01, 1), (2, 2), (2.9, 2.5), (3, 3))
    assert not build(make_drop(layer([("A", 0, 3, 100, uneven)], "aadt", "geometry")))[1].warnings


def test_a_line_that_belies_its_measures_is_named():
    rows = [(route, 0, 20 if route == "C" else 2, 100, line((0, at), (2, at))) for at, route in enumerate("ABC")]
    _, notices = build(make_drop(layer(rows, "aadt", "geometry")))
    assert "route C from 0 to 20, whose line is 2 mi long" in message(notices, "length_against_line")
