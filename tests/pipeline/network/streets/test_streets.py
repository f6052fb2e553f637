import numpy as np
import polars as pl
import pytest
import shapely
from polars.testing import assert_frame_equal

from roadrisk.pipeline.network.streets.build import find_junctions, place_code
from tests.pipeline.network.streets.towns import (
    avenue,
    build,
    grid,
    in_metres,
    layer,
    legs,
    lengths_m,
    line,
    positions,
    roundabout,
)


def test_a_grid_has_a_route_for_each_street_and_an_intersection_for_each_crossing():
    streets, ledger, notices = build(grid(), "mi")
    assert legs(streets) == [4] * 9
    assert streets.junctions.places["name"][0] == "Column 100 Ave & Row 100 St"
    breaks = streets.breaks.filter(route_id="Row 200 St")
    assert breaks["cross_street"].to_list() == [None, "Column 100 Ave", "Column 200 Ave", "Column 300 Ave", None]
    assert breaks["measure"].to_list() == pytest.approx(np.arange(5) * 100 / 1609.344, abs=1e-5)
    assert ledger.accounts()["roads"].used == 24
    assert not notices.items


@pytest.mark.parametrize("half_m", [5, 22])
def test_a_divided_road_is_one_road_between_its_carriageways(half_m):
    streets, ledger, _ = build(avenue(half_m, aadt=7000.0))
    assert lengths_m(streets) == {"Grand Ave": pytest.approx(600, abs=15), "Oak St": 400}
    assert streets.junctions.places["name", "legs"].rows() == [("Grand Ave & Oak St", 4)]
    divided = streets.rows.filter(is_divided=1)
    assert divided["lanes", "aadt", "is_one_way"].unique().rows() == [(4, 14000, 0)]
    assert shapely.distance(in_metres(divided["geometry"]), shapely.Point(200, 0)).min() < 0.1
    for side in (-half_m, half_m):
        assert shapely.distance(in_metres(streets.other_lines["geometry"]), shapely.Point(200, side)).min() < 0.1
    assert ledger.accounts()["roads"].used == 13


def test_a_divided_road_is_found_with_no_one_way_column():
    streets, _, notices = build(layer(avenue()).drop("one_way"))
    assert lengths_m(streets) == {"Grand Ave": pytest.approx(600, abs=5), "Oak St": 400}
    assert legs(streets) == [4]
    assert notices.codes == {"divided_roads_guessed"}


@pytest.mark.parametrize(
    ("name", "apart", "way"), [("B St", 20, "backward"), ("A St", 90, "backward"), ("B St", 20, "forward")]
)
def test_other_one_way_pairs_stay_apart(name, apart, way):
    lines = [line("A St", (0, 0), (300, 0), one_way="forward"), line(name, (0, apart), (300, apart), one_way=way)]
    assert build(lines)[0].rows["is_divided", "is_one_way"].rows() == [(0, 1), (0, 1)]


def test_one_way_carriageways_that_are_drawn_the_same_way_are_one_road():
    lines = [line("A St", (0, y), (300, y), one_way="forward") for y in (0, 20)]
    assert lengths_m(build(lines)[0]) == {"A St": 300}


def test_a_short_side_lane_that_runs_with_a_one_way_street_stays_apart():
    lines = [line("A St", (0, 0), (2000, 0), one_way="forward"), line("A St", (0, 20), (300, 20), one_way="forward")]
    assert lengths_m(build(lines)[0]) == {"A St": 2000, "A St (2)": 300}


def test_a_street_that_meets_either_carriageway_meets_the_road():
    streets, *_ = build([*avenue(), line("Fir St", (200, 10), (200, 99)), line("Yew St", (400, -10), (400, -99))])
    assert legs(streets) == [3, 3, 4]
    on_avenue = streets.junctions.on_routes.filter(route_id="Grand Ave")
    assert sorted(on_avenue["measure"]) == pytest.approx([0.2, 0.3, 0.4], abs=0.003)


def test_slip_lanes_and_median_openings_are_neither_roads_nor_intersections():
    slip = line(None, (240, -10), (285, -25), (300, -70), one_way="forward", functional_class="primary_link")
    streets, *_ = build([*avenue(), slip, line(None, (400, -10), (400, 10))])
    assert set(lengths_m(streets)) == {"Grand Ave", "Oak St"}
    assert legs(streets) == [4]
    for point in shapely.points([(285, -25), (400, 0)]):
        assert shapely.distance(in_metres(streets.other_lines["geometry"]), point).min() < 0.1


@pytest.mark.parametrize("ring", [{"radius": 10}, {"radius": 45}, {"radius": 70, "sides": 4, "is_roundabout": True}])
def test_a_roundabout_is_one_intersection(ring):
    streets, *_ = build(roundabout(**ring))
    assert streets.junctions.places["legs", "is_roundabout"].rows() == [(4, True)]
    assert lengths_m(streets) == dict.fromkeys(["Elm St", "Ash St"], 600 - 2 * ring["radius"])


def test_a_bridge_and_a_change_of_name_are_no_intersection():
    lines = [line("A St", (0, 0), (200, 0)), line("B St", (200, 0), (400, 0)), line("C St", (99, -99), (99, 99))]
    streets, _, notices = build(lines)
    assert legs(streets) == []
    assert streets.breaks.filter(route_id="A St")["cross_street"].to_list() == [None, "B St"]
    assert not notices.items


def test_a_jog_is_one_intersection_and_one_route():
    lines = [line("A St", (0, 0), (400, 0)), line("B St", (200, 0), (200, 100)), line("B St", (220, 0), (220, -100))]
    streets, *_ = build(lines)
    assert legs(streets) == [4]
    assert lengths_m(streets) == {"A St": 400, "B St": 200}


def test_close_side_streets_do_not_chain_into_one_intersection():
    sides = [line(f"Side {x}", (x, 0), (x, 100)) for x in range(100, 600, 25)]
    nodes = build([line("A St", (0, 0), (700, 0)), *sides])[0].junctions.nodes
    east = nodes.with_columns(x=positions(nodes)[:, 0]).group_by("junction").agg(pl.col("x").max() - pl.col("x").min())
    assert nodes.height == 20
    assert 24 < east["x"].max() <= 60


def test_route_ids_are_distinct_and_the_longest_keeps_the_name():
    names = ["Main St", "Main St", "Main St (2)", None, " "]
    streets, *_ = build([line(name, (0, 99 * n), (500 - 50 * n, 99 * n)) for n, name in enumerate(names)])
    lengths = lengths_m(streets)
    assert len(lengths) == 5
    assert [lengths[route] for route in ("Main St", "Unnamed street (1)", "Unnamed street (2)")] == [500, 350, 300]


def test_a_loop_meets_its_stem_at_both_ends():
    loop = line("Loop Rd", (0, 0), (200, 0), (200, 200), (0, 200), (0, 0))
    streets, *_ = build([loop, line("Stem St", (200, 200), (300, 300))])
    assert legs(streets) == [3]
    assert streets.junctions.on_routes.filter(route_id="Loop Rd")["measure"].to_list() == pytest.approx(
        [0, 0.8], abs=1e-4
    )


def town(seed):
    """A grid with random streets missing and unnamed, a divided avenue and a roundabout."""
    random = np.random.default_rng(seed)
    lines = [
        {**block, "route_id": None} if random.random() < 0.2 else block for block in grid(4) if random.random() < 0.85
    ]
    return layer([*lines, *lines[:3], *avenue(y=-400), *roundabout(30, x=1200)])


def tables(streets):
    rows = streets.rows.drop("source_row")
    return [rows, streets.breaks, streets.other_lines, *vars(streets.junctions).values()]


@pytest.mark.parametrize("seed", range(4))
def test_the_order_and_direction_of_lines_change_nothing(seed):
    lines = town(seed).drop("one_way") if seed % 2 else town(seed)
    shuffled = lines.sample(fraction=1, shuffle=True, seed=seed).with_columns(source_row=pl.int_range(pl.len()))
    is_turned = np.random.default_rng(seed).random(lines.height) < 0.5
    shapes = shapely.from_wkb(shuffled["geometry"].to_numpy())
    shapes[is_turned] = shapely.reverse(shapes[is_turned])
    shuffled = shuffled.with_columns(geometry=pl.Series(shapely.to_wkb(shapes).tolist()))
    if "one_way" in lines.columns:
        turned = pl.col("one_way").replace({"forward": "backward"})
        shuffled = shuffled.with_columns(pl.when(pl.Series(is_turned)).then(turned).otherwise("one_way"))
    for ours, theirs in zip(tables(build(lines)[0]), tables(build(shuffled)[0]), strict=True):
        assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.parametrize("name", ["Grand Ave", "Row 200 St", None])
def test_a_new_street_across_town_moves_nothing_here(name):
    before = build(town(0))[0]
    new = layer([line(name, (-5000, -900), (-3000, -900))]).with_columns(source_row=pl.lit(0, pl.Int64))
    after = build(pl.concat([new, town(0)], how="diagonal_relaxed"))[0]
    new_route = after.rows.filter(source_row=0)["route_id"].item()
    assert_frame_equal(before.junctions.places, after.junctions.places, check_exact=True)
    for old, now in ((before.rows, after.rows), (before.breaks, after.breaks)):
        here = now.filter(pl.col("route_id") != new_route).drop("route_id")
        assert_frame_equal(old.drop("route_id"), here, check_row_order=False, check_exact=True)


def test_rows_cover_their_routes_and_are_as_long_as_their_measures():
    rows = build(town(1))[0].rows
    assert (
        rows.select(pl.col("from_measure") == pl.col("to_measure").shift(fill_value=0).over("route_id"))
        .to_series()
        .all()
    )
    metres = 1000 * (rows["to_measure"] - rows["from_measure"]).to_numpy()
    assert shapely.length(in_metres(rows["geometry"])) == pytest.approx(metres, abs=0.05)


def measured(*lines):
    return layer(list(lines)).select("route_id", "geometry", "from_measure", "to_measure")


def test_a_measured_network_gives_intersections_at_its_own_measures():
    found = find_junctions(
        measured(
            line("1", (0, 0), (2000, 0), from_measure=10.0, to_measure=12.0),
            line("2", (500, 2), (500, 1000), from_measure=0.0, to_measure=1.0),
            line("3", (1500, -500), (1500, 500), from_measure=0.0, to_measure=1.0),
        )
    )
    assert found.places["name", "legs"].rows() == [("1 & 2", 3)]
    assert found.on_routes["route_id", "legs"].rows() == [("1", 2), ("2", 1)]
    assert found.on_routes["measure"].to_list() == pytest.approx([10.5, 0], abs=1e-4)


def test_concurrent_routes_share_a_leg():
    found = find_junctions(
        measured(
            line("1", (0, 0), (500, 0), (1000, 0), from_measure=0.0, to_measure=1.0),
            line("2", (0, 0), (500, 0), (500, 500), from_measure=0.0, to_measure=1.0),
        )
    )
    assert found.places["legs"].to_list() == [3]


@pytest.mark.parametrize("geometry", [None, line("1", (0, 0), (900, 0))["geometry"]])
def test_a_measured_network_may_have_no_intersections(geometry):
    rows = pl.DataFrame(
        {"route_id": "1", "from_measure": 0.0, "to_measure": 1.0, "geometry": pl.Series([geometry], dtype=pl.Binary)}
    )
    assert [table.height for table in vars(find_junctions(rows)).values()] == [0, 0, 0]


def test_a_place_code_is_the_geohash():
    assert place_code([10.40744], [57.64911]).to_list() == ["u4pruydqq"]
    assert place_code([-5.6], [42.6])[0].startswith("ezs42")


def counted_avenue(y, south, north, ends=None):
    name, lines = f"Avenue {y}", []
    for side, step, aadt in ((-10, 1, south), (10, -1, north)):
        vertices = [(100, y), (130, y + side), (470, y + side), (500, y)][::step]
        lines.append(line(name, *vertices, one_way="forward", aadt=aadt))
    return lines + [line(name, (x, y), (x + 100, y), aadt=ends) for x in (0, 500)]


@pytest.mark.parametrize(
    ("counts", "totals"),
    [
        ([(7e3, 7e3), (8e3, 8e3), (9e3, 9e3), (6e3, None)], {6e3, 7e3, 8e3, 9e3}),
        ([(7e3, 7e3, 6500.0)], {7e3}),
        ([(7e3, 7e3, 14e3), (8e3, 8e3), (9e3, 9e3)], {14e3, 16e3, 18e3}),
        ([(7e3, 7e3), (8e3, 8200.0), (9e3, 9100.0)], {14e3, 16200, 18100}),
    ],
)
def test_an_aadt_that_both_carriageways_repeat_is_the_roads_total(counts, totals):
    streets, _, _ = build([each for row, aadt in enumerate(counts) for each in counted_avenue(300 * row, *aadt)])
    assert set(streets.rows.filter(is_divided=1)["aadt"]) == totals
