"""Inventories of intersections, and the summaries of crashes that often come with them."""

from datetime import date

import polars as pl
import pytest

from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from tests.pipeline.feeds.drops import read

INVENTORY = (
    "intersection_id,control,legs,year,Lit\n007,Signalized,4,2020,1\n007,4-way stop,4,2021,1\n8,None,40,2019,0\n"
)
SHEET = "Id,Year,Fatal,PDO,Total\n7,2018,0,0,0\n7,2019,1,3,4\n7,2020,0,0,0\n8,2019,0,2,2\n8,2021,0,5,5\n"
ENTRY = """[[crashes]]
columns = {{ intersection_id = "Id", crash_count = "{}" }}
derived = {{ deaths = {}, injuries = 0 }}
"""
BY_SEVERITY = ENTRY.format("Fatal", 1) + ENTRY.format("PDO", 0)


def alone(crashes=SHEET, config=BY_SEVERITY, inventory=INVENTORY):
    files = {"roads.csv": None, "intersections.csv": inventory, "crashes.csv": crashes}
    return read(files, config, date(2020, 12, 31))


def test_an_inventory_needs_no_roads():
    result = alone(config=BY_SEVERITY + '[[intersections]]\nnumeric_features = "lit"', inventory=INVENTORY)
    table = result.drop.intersections.select("intersection_id", "control", "legs", "lit")
    assert table.rows() == [("007", "signal", 4, 1.0), ("8", "none", None, 0.0)]
    assert (result.drop.roads, result.drop.intersection_features) == ((), ("lit",))
    assert result.listed("intersections") == [(4, "set_missing", "legs", "40")]
    assert result.account("intersections") == {"read": 3, "used": 2, "outside_period": 1}


def test_a_feature_cannot_take_a_name_of_ours():
    with pytest.raises(ConfigurationError, match="one of our own names"):
        alone(config='[[intersections]]\nnumeric_features = "legs"')


@pytest.mark.parametrize(
    ("config", "is_read"), [("", False), ("[[intersections]]", True), ("sites.find_intersections = true", True)]
)
def test_a_network_with_measures_must_ask_for_them(config, is_read):
    crashes = "date,route_id,measure,intersection_id\n2020-01-15,090,1,7\n2020-12-15,090,2,\n"
    result = read({"intersections.csv": INVENTORY, "crashes.csv": crashes}, config)
    assert (result.drop.intersections is not None, "intersection_id" in result.drop.crashes) == (is_read, is_read)
    assert ("intersections.csv" in result.said("file_passed_over")) != is_read


def test_crashes_that_share_no_place_with_the_inventory():
    with pytest.raises(DropRefusedError, match="cannot be placed"):
        alone("date,latitude,longitude\n2020-01-15,42,-71\n", "")


def test_doubtful_inventories():
    rows = "".join(f"7,{42 + at / 10},-71,{500 + at},9000\n" for at in range(3))
    result = alone(inventory="intersection_id,latitude,longitude,aadt_major,aadt_minor\n" + rows)
    assert {notice.code for notice in result.notices.warnings} == {"intersection_id_reused", "columns_disagree"}


def test_a_summary_gives_a_row_for_each_crash_and_zeros_cover_their_years():
    result = alone(inventory="intersection_id\n007\n8\n")
    crashes = result.drop.crashes
    assert sorted(crashes["intersection_id", "severity"].rows()) == [
        ("007", "K"),
        *[("007", "O")] * 3,
        *[("8", "O")] * 2,
    ]
    assert (result.drop.history.first_day, result.drop.history.last_day) == (date(2018, 1, 1), date(2020, 12, 31))
    assert (crashes["severity_from_counts"].all(), "serious_injuries" in crashes) == (True, False)
    assert (result.account("crashes"), result.notices.warnings) == ({"read": 5, "used": 4, "outside_period": 1}, [])


def test_a_summary_row_counts_once_however_many_of_its_crashes_are_set_aside():
    result = alone()
    crashes, ledger = result.drop.crashes, result.drop.ledger
    ledger.set_aside("crashes", crashes.filter(severity="O"), "off_network", "unknown id")
    assert result.account("crashes") == {"read": 5, "used": 3, "outside_period": 1, "off_network": 1}
    ledger.set_aside("crashes", crashes.filter(severity="K"), "off_network", "unknown id")
    assert result.account("crashes") == {"read": 5, "used": 2, "outside_period": 1, "off_network": 2}
    assert [row[0] for row in result.listed("crashes")] == [3, 5]


@pytest.mark.parametrize(("count", "words"), [("2.5", "whole"), ("-1", "outside"), ("99999", "outside"), ("", "blank")])
def test_counts_that_are_none(count, words):
    with pytest.raises(DropRefusedError, match=f"crash_count is .*{words}"):
        alone(SHEET + f"8,2020,0,{count},1\n")


def test_totals_of_people_do_not_hold_for_every_crash():
    result = alone(
        "intersection_id,year,crash_count,deaths,injuries,pedestrian\n7,2020,6,1,2,2\n8,2020,9,0,0,1\n"
        "8,2019,3,0,0,0\n7,2019,4,0,0,0\n",
        "",
    )
    crashes = result.drop.crashes
    assert dict(crashes["severity"].value_counts().rows()) == {"K": 1, "C": 2, "O": 19}
    assert "pedestrian" not in crashes
    assert {"casualties_shared_out", "summary_total_unused"} <= result.notices.codes


def test_a_summary_that_is_there_twice():
    rows = "intersection_id,year,crash_count\n" + "".join(f"{at},2020,{2 + at % 3}\n" for at in range(15))
    files = {"roads.csv": None, "intersections.csv": INVENTORY, "crashes.csv": rows, "crashes copy.csv": rows}
    result = read(files)
    assert result.drop.crashes.height == 45 and "15 rows" in result.said("crash_files_overlap")
    assert result.account("crashes") == {"read": 30, "used": 15, "duplicate": 15}
    appended = read(files | {"crashes copy.csv": None, "crashes.csv": rows + rows.partition("\n")[2]})
    assert appended.drop.crashes.height == 45 and "15 of 30 rows" in appended.said("crash_rows_repeat")


@pytest.mark.parametrize("other", ["crash_id", "note"])
def test_reports_that_carry_their_place_s_count_are_not_repeated(other):
    rows = "".join(f"{day},2020-01-{day},090,1,3\n" for day in (14, 15, 16))
    result = read({"crashes.csv": f"{other},date,route_id,measure,crash_count\n{rows}"})
    assert result.drop.crashes.select(pl.len()).item() == 3
    assert "single crashes" in result.said("column_passed_over")


def test_totals_and_stray_marks_are_no_intersections():
    rows = "".join(f"{at},42,-71\n" for at in range(30))
    result = alone(inventory=f"intersection_id,latitude,longitude\n{rows}Total,1260,-2130\n***,,\n")
    assert result.account("intersections") == {"read": 32, "used": 30, "filtered": 1, "rejected": 1}


def test_a_bad_count_does_not_turn_a_summary_into_single_crashes():
    with pytest.raises(DropRefusedError, match="about 4"):
        alone("intersection_id,year,crash_count\n7,2020,6\n7,2019,3\n8,2020,about 4\n", "")


def test_a_running_number_is_no_count_of_crashes():
    rows = "".join(f"2020-{1 + at % 12:02}-15,090,{at / 10},{at}\n" for at in range(1, 41))
    result = read({"crashes.csv": f"date,route_id,measure,crash_count\n{rows}"})
    assert result.drop.crashes.height == 40
    assert "single crashes" in result.said("column_passed_over")
