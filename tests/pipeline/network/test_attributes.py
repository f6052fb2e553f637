import pytest

from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.network.drops import SEGMENT, build, layer, make_drop, message, points, roads, table


def column(network, name):
    return network.sites[name].to_list()


def test_overlapping_rows_of_a_layer_are_settled_by_the_stated_rule():
    lanes = layer([("A", 2, 6, 2.0), ("A", 4, 8, 4.0)], "lanes", name="lanes")
    network, notices = build(make_drop(roads(("A", 1, 5)), lanes))
    assert column(network, "length") == [1, 1, 1, 1]
    assert column(network, "lanes") == [None, 2, 2, 4]
    assert "route A from 4 to 6" in message(notices, "rows_overlap")
    assert "starts later wins" in message(notices, "rows_overlap")


def test_numbers_are_averaged_by_length_and_categories_take_the_longest_level():
    rows = [("A", 0, 0.3, 10.0, "dirt"), ("A", 0.3, 0.7, 12.0, "paved"), ("A", 0.7, 0.9, None, "dirt")]
    network, _ = build(make_drop(roads(("A", 0, 1)), layer(rows, "lane_width_ft", "surface", name="more")))
    assert column(network, "lane_width_ft") == [pytest.approx((0.3 * 10 + 0.4 * 12) / 0.7, abs=1e-6)]
    assert column(network, "surface") == ["dirt"]
    assert (network.numeric_attributes, network.category_attributes) == (("lane_width_ft",), ("surface",))


def test_each_attribute_takes_the_newest_year_that_has_it():
    rows = [("A", 0, 1, 500, 2.0, 55.0, 2020), ("A", 0, 1, 600, 4.0, None, 2022)]
    network, notices = build(make_drop(layer(rows, "aadt", "lanes", "speed_limit_mph", "year")))
    assert network.sites.select("aadt", "lanes", "speed_limit_mph").row(0) == (600, 4, 55)
    assert "rows_overlap" not in notices.codes


def test_one_item_a_row_is_no_overlap():
    items = layer([("A", 0, 1, 2.0, None), ("A", 0, 1, None, 55.0)], "lanes", "speed_limit_mph", name="items")
    network, notices = build(make_drop(roads(("A", 0, 1)), items))
    assert network.sites.select("lanes", "speed_limit_mph").row(0) == (2, 55)
    assert "rows_overlap" not in notices.codes


def test_the_earlier_layer_wins_and_the_later_fills_in():
    base = layer([("A", 0, 1, 500, 2.0), ("A", 1, 2, 500, None)], "aadt", "lanes")
    network, _ = build(make_drop(base, layer([("A", 0, 2, 6.0)], "lanes", name="more")))
    assert column(network, "lanes") == [2, 6]


def test_a_sliver_does_not_speak_for_a_site():
    network, _ = build(make_drop(roads(("A", 0, 2)), layer([("A", 0, 1.00004, 2.0)], "lanes", name="more")))
    assert column(network, "lanes") == [2, None]


def test_names_and_values_that_look_like_sql_are_data():
    route, level = "x'); DROP TABLE sites; --", '" OR 1=1'
    network, _ = build(make_drop(layer([(route, 0, 1, 500, level)], "aadt", "select")))
    assert network.sites.select("route_id", "select").row(0) == (route, level)


def test_curves_give_the_sharpest_and_rates_by_the_mile():
    rows = [("A", 0.1, 4.0, 2022), ("A", 0.3, 10.0, 2022), ("A", 0.6, 30.0, 2021)]
    base = roads(("A", 0, 0.5), ("A", 0.5, 1), ("B", 0, 1))
    network, _ = build(make_drop(base, points(rows, "curve_degree", "year")))
    curves = network.sites.select("curve_degree", "curve_density", "curve_degree_per_mi").rows()
    assert curves == [(10, 4, 28), (0, 0, 0), (None, None, None)]


def test_a_grade_holds_until_the_next_point_of_its_own_route():
    grades = points([("A", 0, 2.0), ("A", 0.75, -6.0), ("B", 0.5, 1.0)], "grade_pct", holds=True)
    network, _ = build(make_drop(roads(("A", 0, 2), ("B", 0, 0.5), ("B", 0.5, 1)), grades))
    assert column(network, "grade_pct") == [0, -6, None, 1]
    assert column(network, "steepest_grade_pct") == [6, 6, None, 1]


def test_other_points_are_counted_and_averaged():
    rows = [("A", 0.1, 3.0, "stop"), ("A", 0.2, 4.0, "stop"), ("A", 0.4, 5.0, "signal")]
    network, _ = build(
        make_drop(roads(("A", 0, 0.5), ("A", 0.5, 1)), points(rows, "legs", "control", name="Junctions"))
    )
    assert network.sites.select("junctions_per_mi", "legs", "control").rows() == [(6, 4, "stop"), (0, None, None)]


def test_each_years_volumes_reach_todays_sites_and_gaps_take_the_nearest_year():
    rows = [("A", 0, 0.5, 1000, 2020), ("A", 0.5, 2, 2000, 2020), ("A", 0, 1, 3000, 2021), ("A", 0, 2, 4000, 2022)]
    volumes = table((*SEGMENT, "aadt", "year"), [*rows, ("Z", 0, 1, 9, 2022)])
    drop = make_drop(layer([("A", 0, 3)]), volumes=volumes)
    network, notices = build(drop)
    assert network.site_years["aadt"].to_list() == [1500, 3000, 4000, 2000, 2000, 4000, None, None, None]
    assert column(network, "aadt") == [4000, 4000, None]
    assert "1 mi in 2021" in message(notices, "aadt_from_nearest_year")
    assert "route A from 2 to 3" in message(notices, "aadt_missing")
    assert drop.ledger.accounts()["volumes"].off_network == 1


def test_volumes_outrank_the_inventorys_aadt_and_bring_their_trucks():
    volumes = table((*SEGMENT, "aadt", "aadt_combination"), [("A", 0, 1, 7000, 300.0)])
    network, _ = build(make_drop(roads(("A", 0, 2)), volumes=volumes))
    assert network.sites.select("aadt", "aadt_combination").rows() == [(7000, 300), (1000, None)]
    assert network.numeric_attributes == ()


def test_one_years_volumes_serve_before_an_undated_inventory_and_the_run_says_so():
    volumes = table((*SEGMENT, "aadt", "year"), [("A", 0, 1, 7000, 2022)])
    network, notices = build(make_drop(roads(("A", 0, 1)), volumes=volumes))
    assert network.site_years["aadt"].to_list() == [7000] * 3
    assert "no AADT for 2020, 2021;" in message(notices, "aadt_year_absent")


@pytest.mark.parametrize("year", [2010, 2025])
def test_an_inventory_from_outside_the_history_serves_every_year(year):
    network, _ = build(make_drop(layer([("A", 0, 1, 800, year)], "aadt", "year")))
    assert network.site_years.rows() == [(0, 2020, 800), (0, 2021, 800), (0, 2022, 800)]


def test_a_network_without_any_aadt_is_refused_with_the_volumes_route_ids():
    volumes = table((*SEGMENT, "aadt"), [("SR 5", 0, 1, 7000)])
    with pytest.raises(DropRefusedError, match=r'No road .* AADT.*"SR 5" \(1; nearest in the inventory: "005"'):
        build(make_drop(layer([("005", 0, 1), ("050", 0, 1)]), volumes=volumes))
