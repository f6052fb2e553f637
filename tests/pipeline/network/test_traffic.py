"""A road's traffic counts once and whole."""

import pytest

from tests.pipeline.network.drops import SEGMENT, build, layer, line, make_drop, message, points, roads, table

TWO_MILES = layer([("A", 0, 1), ("A", 1, 2)])


def with_stations(*rows):
    return build(make_drop(TWO_MILES, points(rows, "direction", "aadt")))


@pytest.mark.parametrize(
    ("counts", "total"),
    [
        ({"north": 520, "south": 480}, 1000),
        ({"increasing": 520, "decreasing": 480, "both": 1010}, 1010),
        ({"east": 520, "west": 480, None: 1010}, 1010),
        ({"north": 520, "west": 480}, 1000),
        ({"north": 520, "south": 480, "east": 510, "west": 470}, 1000),
    ],
)
def test_a_stations_directions_add_up_once(counts, total):
    network, notices = with_stations(*(("A", 0.5, *count) for count in counts.items()), ("A", 1.5, "both", 70))
    assert network.sites["aadt"].to_list() == [total, 70]
    assert not notices.warnings


def test_directions_with_their_own_breaks_add_up_year_by_year_with_their_trucks():
    rows = [
        ("A", 0, 1, 2021, "east", 100, 10),
        ("A", 0, 1, 2021, "west", 110, 20),
        ("A", 0, 1, 2022, "east", 200, 30),
        ("A", 0, 0.5, 2022, "west", 300, 40),
        ("A", 0.5, 1, 2022, "west", 500, 40),
    ]
    network, notices = build(make_drop(layer(rows, "year", "direction", "aadt", "aadt_combination")))
    assert network.site_years["aadt"].to_list() == [210, 210, 500, 210, 210, 700]
    assert network.sites["aadt_combination"].to_list() == [70, 70]
    assert not notices.warnings


def test_the_counts_of_two_carriageways_add_up():
    base = layer([("9N", 0, 1, "mainline"), ("9S", 0, 1, "non_inventory")], "facility_type")
    volumes = table((*SEGMENT, "direction", "aadt"), [("9N", 0, 1, "north", 520), ("9S", 0, 1, "south", 480)])
    network, notices = build(make_drop(base, volumes=volumes))
    assert network.sites["aadt"].to_list() == [1000]
    assert not notices.warnings


def test_one_direction_alone_is_questioned_unless_on_a_ramp_or_only_a_heading():
    network, notices = with_stations(("A", 0.5, "north", 520), ("A", 0.5, "south", 480), ("A", 1.5, "north", 600))
    assert network.sites["aadt"].to_list() == [1000, 600]
    assert "route A from 1 to 2" in message(notices, "one_direction_counted")

    volumes = table((*SEGMENT, "direction", "aadt"), [("A", 0, 1, "north", 520)])
    assert not build(make_drop(layer([("A", 0, 1, "ramp")], "facility_type"), volumes=volumes))[1].warnings
    assert not build(make_drop(layer([("A", 0, 1, "north", 900)], "direction", "aadt")))[1].warnings


@pytest.mark.parametrize(("lone", "total"), [(550, 1100), (1050, 1050)])
def test_one_direction_is_doubled_where_another_year_shows_it_to_be_half(lone, total):
    rows = [
        ("A", 0, 1, 2021, "north", 520, 50),
        ("A", 0, 1, 2021, "south", 480, 50),
        ("A", 0, 1, 2022, "north", lone, 60),
    ]
    volumes = table((*SEGMENT, "year", "direction", "aadt", "aadt_combination"), rows)
    network, notices = build(make_drop(layer([("A", 0, 1)]), volumes=volumes))
    assert network.site_years["aadt"].to_list() == [1000, 1000, total]
    assert network.sites["aadt_combination"].to_list() == [60 * total / lone]
    assert ("is doubled" in message(notices, "one_direction_counted")) == (total != lone)


def test_one_direction_is_doubled_where_the_inventory_shows_it_to_be_half_but_not_on_a_ramp():
    base = layer([("A", 0, 1, 1000, "mainline"), ("B", 0, 1, 1000, "ramp")], "aadt", "facility_type")
    volumes = table((*SEGMENT, "direction", "aadt"), [(route, 0, 1, "north", 530) for route in "AB"])
    assert build(make_drop(base, volumes=volumes))[0].sites["aadt"].to_list() == [1060, 530]


@pytest.mark.parametrize(("listed", "times"), [(950, 1), (1900, 2)])
def test_the_inventory_shows_whether_equal_directions_are_halves(listed, times):
    rows = [("A", mile, mile + 1, side, 900 + mile) for mile in range(3) for side in ("east", "west")]
    base = layer([("A", mile, mile + 1, listed) for mile in range(3)], "aadt")
    network, notices = build(make_drop(base, volumes=table((*SEGMENT, "direction", "aadt"), rows)))
    assert network.sites["aadt"].to_list() == [900 * times, 901 * times, 902 * times]
    assert {notice.code for notice in notices.warnings} == {"directions_identical"}


def test_directions_that_always_agree_may_repeat_the_total():
    rows = [("A", mile, mile + 1, side, 900 + mile) for mile in range(3) for side in ("east", "west")]
    assert "directions_identical" in build(make_drop(layer(rows, "direction", "aadt")))[1].codes


@pytest.mark.parametrize(
    ("counts", "is_warned"), [([1200] * 20, False), ([500] * 20, True), ([1000] * 19 + [1e4], True)]
)
def test_the_volumes_are_compared_with_the_inventory(counts, is_warned):
    volumes = table((*SEGMENT, "aadt"), [("A", mile, mile + 1, count) for mile, count in enumerate(counts)])
    _, notices = build(make_drop(roads(("A", 0, 20)), volumes=volumes))
    assert ("aadt_sources_disagree" in notices.codes) == is_warned


@pytest.mark.parametrize(
    ("rows", "miles"),
    [
        ([("9N", 0, 2, 8100), ("9S", 0, 2.1, 8100)], 2),
        ([("9N", 0, 2, 8100), ("9S", 0, 3, 8100)], 3),
        ([("9N", 0, 2, 8100), ("9S", 0, 2, 8200)], 4),
        ([("9N", 0, 2, 8100), ("9S", 2, 4, 8100)], 4),
        ([("CR 100N", 0, 2, 200), ("CR 100S", 0, 2, 200), ("CR 7", 0, 1, 200)], 5),
    ],
)
def test_unmarked_carriageways_are_one_road_where_they_repeat_a_count(rows, miles):
    assert build(make_drop(layer(rows, "aadt")))[0].sites["length_mi"].sum() == pytest.approx(miles)


@pytest.mark.parametrize(("apart_mi", "miles"), [(0.02, 2), (2, 4)])
def test_lines_show_whether_routes_of_one_aadt_are_one_road(apart_mi, miles):
    rows = [(route, 0, 2, 8100, line((0, north), (2, north))) for route, north in (("9N", 0), ("9S", apart_mi))]
    assert build(make_drop(layer(rows, "aadt", "geometry")))[0].sites["length_mi"].sum() == pytest.approx(miles)


def test_stations_show_unmarked_carriageways():
    stations = points([("9N", 0.5, 8100), ("9S", 0.5, 8100)], "aadt")
    network, _ = build(make_drop(layer([("9N", 0, 1), ("9S", 0, 1)]), stations))
    assert network.sites.select("route_id", "aadt").rows() == [("9N", 8100)]
