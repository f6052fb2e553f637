"""Vehicles and people give each crash its road users and casualties, however the tables are laid out."""

import random
import re
import zipfile
from collections import Counter
from datetime import date, timedelta

import polars as pl
import pytest
import xlsxwriter

from tests.pipeline.feeds.drops import CRASHES, read, read_folder, write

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


def test_tables_of_one_zip_are_joined_by_their_ids_and_not_by_their_rows(tmp_path):
    with zipfile.ZipFile(write(tmp_path, {"crashes.csv": None}) / "export.zip", "w") as archive:
        archive.writestr("crash.csv", CRASHES)
        archive.writestr("person.csv", PEOPLE)
    config = "crashes = {files = '*.zip', member = 'crash.csv'}\npeople = {files = '*.zip', member = 'person.csv'}"
    assert read_folder(tmp_path, config).drop.crashes.select(TOLD).rows() == EXPECTED


def test_sheets_of_one_workbook_are_joined_likewise(tmp_path):
    with xlsxwriter.Workbook(write(tmp_path, {"crashes.csv": None}) / "export.xlsx") as book:
        for name, rows in {"Crash": CRASHES, "Person": PEOPLE}.items():
            pl.read_csv(rows.encode(), infer_schema=False).write_excel(book, name)
    config = "crashes = {files = '*.xlsx', sheet = 'Crash'}\npeople = {files = '*.xlsx', sheet = 'Person'}"
    assert read_folder(tmp_path, config).drop.crashes.select(TOLD).rows() == EXPECTED


def test_occupants_alone_do_not_give_the_severity_where_crashes_have_pedestrians():
    crashes = CRASHES.replace("\n", ",Y\n").replace("measure,Y", "measure,pedestrian")
    result = read({"crashes.csv": crashes, "people.csv": re.sub(r".*(pedestrian|cyclist).*\n", "", PEOPLE)})
    assert "severity" not in result.drop.crashes
    assert "people.csv" in result.said("column_unused")


def test_an_injury_crash_that_a_table_of_the_gravest_casualties_lacks_may_have_had_a_pedestrian():
    crashes = (
        "crash_id,date,route_id,measure,severity\n1,2020-03-01,090,1,K\n2,2020-03-02,090,1,B\n3,2020-03-03,090,1,O\n"
    )
    people = "crash_id,role,injury\n1,pedestrian,K\n1,driver,A\n"
    assert told({"crashes.csv": crashes, "people.csv": people}, fields=["pedestrian"]) == [(True,), (None,), (False,)]


@pytest.mark.parametrize(("counts", "totals"), [("120100", [3, 1, 0]), ("331100", [3, 1, 0])])
def test_counts_on_each_partys_row_are_added_up_unless_they_repeat_the_crashs(counts, totals):
    header, *crashes = CRASHES.splitlines()
    rows = [f"{crashes[at // 2]},{count}" for at, count in enumerate(counts)]
    assert read({"crashes.csv": "\n".join([f"{header},injuries", *rows])}).drop.crashes["injuries"].to_list() == totals


def year_of(lacking=(), injuries="OOOB", unlisted=""):
    """A crash every third day, each with a driver and a passenger. Those of the `lacking` months have no people."""
    days = [date(2020, 1, 1) + timedelta(days=3 * at) for at in range(122)]
    crashes = "".join(f"{at + 1},{day},090,{1 + at / 200}\n" for at, day in enumerate(days))
    people = "".join(
        f"{at + 1},driver,O\n{at + 1},passenger,{injury}\n"
        for at, day in enumerate(days)
        if day.month not in lacking and (injury := injuries[at % 4]) not in unlisted
    )
    return {
        "crashes.csv": "crash_id,date,route_id,measure\n" + crashes,
        "people.csv": "crash_id,role,injury\n" + people,
    }


@pytest.mark.parametrize("lacking", [(5, 6), (12,)])
@pytest.mark.parametrize("unlisted", ["", "O"], ids=["everyone", "casualties"])
def test_months_that_the_people_lack_have_no_severity(lacking, unlisted):
    result = read(year_of(lacking, "OBOB", unlisted))
    months = pl.col("date").dt.month()
    crashes = result.drop.crashes
    assert crashes.filter(months.is_in(lacking))["severity"].count() == 0
    assert set(crashes.filter(months < 4)["severity"]) == {"B", "O"}
    assert "`severity`" in result.said("parties_missing")


def test_a_crash_that_a_table_of_everyone_lacks_is_not_taken_for_unhurt():
    assert Counter(read(year_of(injuries="OOBA", unlisted="A")).drop.crashes["severity"]) == {
        "O": 62,
        "B": 30,
        None: 30,
    }


def test_another_years_people_under_the_same_ids_are_not_joined():
    other = PEOPLE.replace("2,cyclist,B", "2,cyclist,K")
    assert told({"people_2020.csv": PEOPLE, "people_2021.csv": other}) == EXPECTED


def test_an_id_that_two_crashes_share_joins_neither():
    files = year_of()
    north, south = files["crashes.csv"], files["crashes.csv"].replace(",1.", ",3.")
    header, *rows = south.splitlines()
    south = "\n".join([header, *(f"{len(rows) - at},{row.partition(',')[2]}" for at, row in enumerate(rows))])
    result = read(
        {"crashes.csv": None, "crashes_n.csv": north, "crashes_s.csv": south, "people.csv": files["people.csv"]}
    )
    assert result.drop.crashes.height == 244
    assert "severity" not in result.drop.crashes


def test_people_who_are_appended_again_count_once():
    assert told({"people.csv": PEOPLE + PEOPLE.partition("\n")[2]}) == EXPECTED


def test_a_row_for_each_of_a_persons_faults_is_one_person():
    header, *rows = PEOPLE.splitlines()
    numbered = [f"{row},{at}" for at, row in enumerate(rows) for _ in range(2)]
    assert told({"people.csv": "\n".join([f"{header},person_number", *numbered])}) == EXPECTED


def test_an_amendment_can_take_a_person_out():
    amended = "crash_id,role,injury\n1,driver,O\n1,passenger,A\n"
    assert told({"people_1.csv": PEOPLE, "people_2.csv": amended}, fields=["severity", "deaths"])[0] == ("A", 0)


def test_drivers_and_others_in_files_of_their_own_add_up():
    header, *rows = PEOPLE.splitlines()
    files = {f"people_{is_so}.csv": [row for row in rows if ("driver" in row) == is_so] for is_so in (True, False)}
    assert told({name: "\n".join([header, *rows]) for name, rows in files.items()}) == EXPECTED


@pytest.mark.parametrize("name", ["crashes.csv", "crashes_2.csv"])
def test_a_crash_that_is_reported_again_keeps_its_people(name):
    assert told({name: CRASHES + "1,2020-01-15,090,0.3\n", "people.csv": PEOPLE}) == EXPECTED


def test_rows_whose_ids_a_spreadsheet_has_rounded_do_not_share_their_people():
    rows = re.sub(r"(?m)^\d", "2.02001E+15", one_table())
    severities = told({"crashes.csv": rows}, "[people]\nfiles = 'crashes.csv'", ["severity"])
    assert severities.count(("K",)) == 1


def test_an_injury_that_is_not_understood_leaves_a_milder_severity_unknown():
    people = PEOPLE + "1,passenger,Level 2\n3,passenger,Level 2\n"
    assert told({"people.csv": people}, fields=["severity", "deaths"]) == [("K", 1), ("B", 0), (None, None)]


def test_numbers_of_edits_on_the_people_of_an_unamended_crash_take_nobody_out():
    crashes = CRASHES.replace("\n", ",2\n").replace("measure,2", "measure,report_version")
    people = (
        PEOPLE.replace("\n", ",1\n").replace("injury,1", "injury,report_version").replace("driver,O,1", "driver,O,2")
    )
    assert told({"crashes.csv": crashes, "people.csv": people}) == EXPECTED
