"""Which report of a crash and its people stands, and whom a table leaves out in some years or files."""

from collections import Counter
from datetime import date, timedelta

import polars as pl
import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from tests.pipeline.feeds.drops import CRASHES, read, read_folder, write
from tests.pipeline.feeds.test_parties import EXPECTED, PEOPLE, told

HEADER, *ROWS = PEOPLE.splitlines()
FIRST_CRASH = "1,driver,O\n1,passenger,A\n1,pedestrian,{}\n"
RESTARTS = "crashes.ids_restart_yearly = true"


def csv(rows):
    return pl.DataFrame(rows).write_csv()


def crashes_of(years, each=120, **more):
    """Each year numbers its crashes from 1, unless `crash_id` is given."""
    return [
        {"crash_id": at + 1, "date": date(year, 1, 1) + timedelta(at * 365 // each), "route_id": "090"}
        | {"measure": (at * 37 + year) % 490 / 100}
        | {name: value(year, at) for name, value in more.items()}
        for year in years
        for at in range(each)
    ]


def unique(year, at):
    return year * 1000 + at


def people_of(crashes, roles=("driver", "passenger", "pedestrian")):
    """An unhurt driver, a passenger who is hurt in every second crash, and a pedestrian in every fourth."""
    return [
        {"crash_id": crash["crash_id"], "role": role, "injury": injury}
        for at, crash in enumerate(crashes)
        for role, injury in [("driver", "O"), ("passenger", "OB"[at % 2]), *[("pedestrian", "A")] * (at % 4 == 0)]
        if role in roles
    ]


def severities_by_year(crashes):
    return {year: Counter(rows["severity"]) for (year,), rows in crashes.group_by(pl.col("date").dt.year())}


def test_people_who_are_appended_again_with_an_amendment_count_once():
    assert told({"people.csv": PEOPLE.replace("K", "B") + FIRST_CRASH.format("K")}) == EXPECTED


def test_people_who_are_sorted_by_their_vehicles_are_no_amendments():
    rows = [f"{crash},driver,{injury}" for injury in "AB" for crash in "123"] + ["3,passenger,O"]
    assert told({"people.csv": "\n".join([HEADER, *rows])}, fields=["injuries"]) == [(2,)] * 3


def test_only_the_people_may_keep_their_old_versions():
    rows = [f"{row},2" for row in FIRST_CRASH.format("K").split()] + [f"{row.replace('K', 'B')},1" for row in ROWS]
    assert told({"people.csv": "\n".join([f"{HEADER},Version", *sorted(rows)])}) == EXPECTED


def test_a_later_file_with_only_the_people_who_changed_leaves_the_others():
    numbered = "\n".join([f"{HEADER},person_number", *(f"{row},{at}" for at, row in enumerate(ROWS))])
    later = f"{HEADER},person_number\n1,passenger,A,1\n"
    assert told({"people_1.csv": numbered.replace("passenger,A", "passenger,C"), "people_2.csv": later}) == EXPECTED


def test_an_update_of_one_crash_leaves_the_files_of_each_role_whole():
    files = {
        f"people_{role}.csv": "\n".join([HEADER, *(row.replace("K", "B") for row in ROWS if role in row)])
        for role in ("driver", "passenger", "pedestrian", "cyclist")
    }
    assert told(files | {"people_update.csv": f"{HEADER}\n{FIRST_CRASH.format('K')}"}) == EXPECTED


@pytest.mark.parametrize(
    ("stands", "gives_way", "versions"),
    [
        ("crashes_delta", "crashes_full", (2, 1)),
        ("crashes_2020", "crashes_provisional_2020", (1, 1)),
        ("crashes_2021_Feb", "crashes_2021_Jan", (1, 1)),
        ("crashes_Feb2021", "crashes_Dec2020", (1, 1)),
    ],
)
def test_which_files_report_stands(stands, gives_way, versions):
    files = {
        f"{name}.csv": CRASHES.replace("\n", f",{severity},{version}\n").replace(
            f"measure,{severity},{version}", "measure,severity,version"
        )
        for name, severity, version in zip((stands, gives_way), "BA", versions, strict=True)
    }
    assert told(files | {"crashes.csv": None}, fields=["severity"]) == [("B",)] * 3


def test_a_superseded_report_beside_the_one_in_force_takes_no_crash_out():
    rows = "1,2020-01-15,090,1,K,Superseded\n1,2020-01-15,090,1,A,Final\n2,2020-12-25,090,2,O,Final\n"
    result = read(
        {"crashes.csv": "crash_id,date,route_id,measure,severity,status\n" + rows},
        "crashes.derived.exclude = \"status = 'Superseded'\"",
    )
    assert result.drop.crashes["severity"].to_list() == ["A", "O"]
    assert "crashes.csv row 2" in result.said("crash_partly_excluded")


def test_a_draft_excludes_the_crashes_of_a_file_of_void_reports(tmp_path):
    crashes = crashes_of([2020], status=lambda *_: "Active")
    write(tmp_path, {"crashes.csv": csv(crashes), "crashes_new.csv": csv([crashes[50] | {"status": "Void"}])})
    assert read_folder(tmp_path, guess_configuration(tmp_path).text).drop.crashes.height == 119


def test_each_vehicles_counts_add_up_in_a_small_file_and_beside_a_table_of_pedestrians():
    crashes = crashes_of([2020], 12)
    rows = [crash | {"injuries": injuries} for crash in crashes for injuries in (1, 2 - (crash is crashes[-1]))]
    files = {"crashes.csv": csv(rows[:-2]), "crashes_2.csv": csv(rows[-2:])}
    files["people.csv"] = f"{HEADER}\n1,pedestrian,B\n"
    assert told(files, fields=["injuries"]) == [(3,)] * 11 + [(2,)]


def test_the_count_on_each_of_one_persons_rows_is_not_added_up():
    people = [("driver", "O", 0), ("passenger", "K", 1)] * 2
    rows = [
        crash | {"role": role, "injury": injury, "deaths": deaths, "person_number": role}
        for crash in crashes_of([2020], 12)
        for role, injury, deaths in people
    ]
    assert told({"crashes.csv": csv(rows)}, "people.files = 'crashes.csv'", ["deaths"]) == [(1,)] * 12


def test_an_amendment_beside_its_original_in_a_small_file_is_not_added_to_it():
    *others, last = crashes_of([2020], 12, injuries=lambda *_: 1)
    files = {"crashes.csv": csv(others), "crashes_2.csv": csv([last, last | {"injuries": 2}])}
    assert told(files, fields=["injuries"])[-1] == (2,)


@pytest.mark.parametrize("roles", [["driver"], ["driver", "passenger"]])
def test_a_year_whose_people_lack_a_role_has_no_severity(roles):
    early, late = (crashes_of([year], crash_id=unique) for year in (2019, 2020))
    result = read({"crashes.csv": csv(early + late), "people.csv": csv(people_of(early, roles) + people_of(late))})
    assert severities_by_year(result.drop.crashes) == {2019: {None: 120}, 2020: {"A": 30, "B": 60, "O": 30}}
    assert "from 2019-01-01 to 2019-12-28" in result.said("parties_missing")


def test_a_year_with_one_class_for_all_injuries_keeps_only_its_deaths():
    crashes = crashes_of([2019, 2020], crash_id=unique, severity=lambda year, at: "KCCCOOOOOO"[at % 10])
    crashes = [crash | {"severity": "A"} if at > 120 and at % 10 == 1 else crash for at, crash in enumerate(crashes)]
    result = read({"crashes.csv": csv(crashes)})
    assert severities_by_year(result.drop.crashes) == {
        2019: {"K": 12, None: 108},
        2020: {"K": 12, "A": 12, "C": 24, "O": 72},
    }
    assert "No crash of 2019 is serious, where 12 were to be expected" in result.said("serious_injuries_not_told")


def test_the_crashes_of_an_agency_that_lists_no_casualties_are_not_taken_for_unhurt():
    crashes = crashes_of([2020])
    city, county = crashes[::2], crashes[1::2]
    casualties = [person for person in people_of(city) if person["injury"] != "O"]
    casualties.append({"crash_id": 1, "role": "driver", "injury": "C"})
    files = {"crashes.csv": csv(city), "crashes_county.csv": csv(county), "people.csv": csv(casualties)}
    assert Counter(read(files).drop.crashes["severity"]) == {"A": 15, "B": 30, "O": 15, None: 60}


def test_a_pedestrian_whose_injury_is_not_recorded_is_not_taken_for_unhurt():
    assert told({"people.csv": PEOPLE + "3,pedestrian,Unknown\n2,driver,Unknown\n"}, fields=["severity"]) == [
        ("K",),
        ("B",),
        (None,),
    ]


def test_the_first_crashes_of_a_year_whose_ids_start_again_replace_none():
    crashes = crashes_of([2019]) + crashes_of([2020])[:1]
    assert read({"crashes.csv": csv(crashes)}, "coverage.last_day = 2020-01-01").drop.crashes.height == 121


@pytest.mark.parametrize("name", ["people_2021.csv", "people_2020-01-15.csv"])
def test_people_of_another_or_unknown_year_join_no_crash_whose_id_starts_again(name):
    early, late = crashes_of([2019]), crashes_of([2020])[:-1]
    files = {"crashes.csv": csv(early + late), "people_2019.csv": csv(people_of(early))}
    files |= {"people_2020.csv": csv(people_of(late))}
    stranger = f"{HEADER}\n{120 if '2021' in name else 1},pedestrian,K\n"
    assert "K" not in read(files | {name: stranger}, RESTARTS).drop.crashes["severity"]


def test_a_draft_takes_the_peoples_year_from_their_date_where_ids_start_again(tmp_path):
    crashes = crashes_of([2019, 2020])
    people = [
        person | {"date": crash["date"]} for crash in crashes for person in people_of([crash]) if crash["crash_id"] < 4
    ]
    people += [
        {"crash_id": each["crash_id"], "role": "driver", "injury": "O", "date": each["date"]} for each in crashes
    ]
    write(tmp_path, {"crashes.csv": csv(crashes), "people.csv": csv(people)})
    assert read_folder(tmp_path, guess_configuration(tmp_path).text).drop.crashes["pedestrian"].sum() == 6


def test_the_people_of_crashes_that_a_filter_leaves_out_join_no_others_with_their_ids():
    city = crashes_of([2020], 12, agency=lambda *_: "city", role=lambda *_: "driver")
    county = [crash | {"agency": "county", "role": "pedestrian", "date": date(2020, 7, 13)} for crash in city]
    config = "crashes.filter = \"agency = 'city'\"\npeople.files = 'crashes.csv'"
    assert "pedestrian" not in read({"crashes.csv": csv(city + county)}, config).drop.crashes
