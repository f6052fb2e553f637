"""Vehicles and people give each crash its road users and casualties, however the tables are laid out."""

import random
import re

import pytest

from tests.pipeline.feeds.drops import CRASHES, read

PEOPLE = (
    "crash_id,role,injury\n"
    "1,driver,O\n1,passenger,A\n1,pedestrian,K\n2,driver,O\n2,cyclist,B\n3,driver,O\n3,passenger,O\n"
)
TOLD = ["severity", "deaths", "serious_injuries", "injuries", "pedestrian", "bicycle"]
EXPECTED = [("K", 1, 1, 1, True, False), ("B", 0, 0, 1, False, True), ("O", 0, 0, 0, False, False)]


def told(files, config="", fields=TOLD):
    return read(files, config).drop.crashes.sort("date").select(fields).rows()


def one_table():
    crashes = {line.split(",")[0]: line for line in CRASHES.splitlines()}
    return "".join(f"{crashes[key]},{rest}\n" for key, rest in (line.split(",", 1) for line in PEOPLE.splitlines()))


def test_a_table_of_people_gives_severity_casualties_and_road_users():
    assert told({"people.csv": PEOPLE}) == EXPECTED


def test_one_table_with_a_row_for_each_person_gives_the_same():
    assert told({"crashes.csv": one_table()}, "[people]\nfiles = 'crashes.csv'") == EXPECTED


def test_rows_of_one_moment_and_place_are_one_crash_where_their_id_is_blank():
    rows = one_table().replace("date,", "date,time,")
    rows = rows.replace(",090,", ",12:30,090,").replace("\n3,", "\n,")
    assert told({"crashes.csv": rows}, "[people]\nfiles = 'crashes.csv'") == EXPECTED


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_rows_and_the_padding_of_ids_change_nothing(seed):
    header, *rows = PEOPLE.splitlines()
    random.Random(seed).shuffle(rows)
    assert told({"people.csv": "\n".join([header, *("0" * seed + row for row in rows)])}) == EXPECTED


@pytest.mark.parametrize("form", ["2000{}.0", '"20,00{}"', "20.00{}", "20 00{}", "2.000{}E+04"])
def test_an_id_that_a_spreadsheet_shows_as_a_number_finds_its_crash(form):
    people = re.sub(r"(?m)^\d", lambda digit: form.format(digit[0]), PEOPLE)
    assert told({"crashes.csv": re.sub(r"(?m)^\d", r"2000\g<0>", CRASHES), "people.csv": people}) == EXPECTED


def test_an_id_of_0_on_several_dates_is_none():
    assert read({"crashes.csv": re.sub(r"(?m)^\d", "0", CRASHES) + "7,2020-08-01,090,1\n"}).drop.crashes.height == 4


def test_a_table_of_vehicles_gives_cyclists_and_motorcyclists():
    vehicles = "crash_id,unit_type\n1,Passenger Car\n1,Motorcycle\n2,Bicycle\n2,Bus\n3,Pickup\n"
    found = told({"vehicles.csv": vehicles}, fields=["bicycle", "motorcycle"])
    assert found == [(False, True), (True, False), (False, False)]


def test_drivers_alone_do_not_give_a_crashs_severity():
    drivers = "crash_id,role,injury\n1,driver,O\n2,driver,B\n3,driver,A\n"
    assert "severity" not in read({"people.csv": drivers}).drop.crashes


def test_a_death_among_the_people_raises_the_reports_severity():
    crashes = CRASHES.replace("\n", ",C\n").replace("measure,C", "measure,severity")
    assert told({"crashes.csv": crashes, "people.csv": PEOPLE}, fields=["severity"])[0] == ("K",)


def test_ids_that_start_again_each_year_are_matched_within_the_year():
    crashes = "crash_id,date,route_id,measure\n1,2019-01-15,090,1\n1,2020-12-25,090,3\n"
    people = "crash_id,year,role\n1,2019,driver\n1,2020,pedestrian\n"
    found = told({"crashes.csv": crashes, "people.csv": people}, "crashes.ids_restart_yearly = true", ["pedestrian"])
    assert found == [(False,), (True,)]


def test_a_later_export_replaces_a_crashs_people():
    amended = "crash_id,role,injury\n1,driver,O\n1,passenger,A\n1,pedestrian,A\n"
    assert told({"people_1.csv": PEOPLE, "people_2.csv": amended}) == [("A", 0, 2, 2, True, False), *EXPECTED[1:]]


def test_people_of_no_crash_are_counted_and_change_nothing():
    result = read({"people.csv": PEOPLE + "9,pedestrian,K\n"})
    assert "1 of 8 rows" in result.said("parties_unmatched")
    assert result.drop.crashes.select(TOLD).rows() == EXPECTED
