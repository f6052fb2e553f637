"""Known crashes come back whole from an unedited draft, however their tables, amendments and ids are laid out."""

import random
from collections import defaultdict
from datetime import date, timedelta

import polars as pl
import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from tests.pipeline.feeds.drops import read_folder, write

INJURIES = dict(
    zip("KABCO", ["Fatal", "Serious Injury", "Minor Injury", "Possible Injury", "No Injury"], strict=True),
)
TOLD = ["date", "severity", "deaths", "serious_injuries", "pedestrian", "bicycle"]


def people_of(chance):
    roles = ["Driver", chance.choice(["Driver", "Driver", "Pedestrian", "Bicyclist"])]
    roles += ["Passenger"] * chance.randrange(3)
    return [(role, chance.choices("KABCO", [1, 3, 6, 8, 50])[0]) for role in roles]


def reports(chance, ids):
    """Each crash's versions. A tenth are amended: other people, another place, and across New Year another day."""
    for at in range(146):
        day = date(2020, 1, 1) + timedelta(days=5 * at)
        number = at % 74 if ids == "restart" else at
        report = {"id": 5000 + number, "day": day, "measure": at * 37 % 490 / 100, "people": people_of(chance)}
        changes = {"measure": report["measure"] + 0.01, "people": people_of(chance)}
        if day == date(2020, 12, 31) and ids != "restart":
            changes = {"day": date(2021, 1, 1)}
        yield [report, report | changes] if at % 10 == 3 else [report]


def rows_of(report, version, tables):
    """By table."""
    key = {"Crash ID": report["id"]} | ({"Version": version} if version else {})
    crash = key | {"Crash Date": report["day"], "Route": "090", "Milepost": round(report["measure"], 2)}
    people = [{"Person Type": role, "Injury Status": INJURIES[injury]} for role, injury in report["people"]]
    if tables == "one":
        return {"crashes": [crash | person for person in people]}
    crashes = [crash | {"Unit No": unit} for unit in (1, 2)] if tables == "by_vehicle" else [crash]
    return {"crashes": crashes, "people": [key | {"Year": report["day"].year} | person for person in people]}


def files_of(crashes, tables, amendments):
    files = defaultdict(list)
    for first, *later in crashes:
        kept = {
            "none": [(1, [first, *later][-1], None)],
            "later_file": [(1, first, None), *((2, report, None) for report in later)],
            "whole_again": [(1, first, None), (2, [first, *later][-1], None)],
            "versions": [(1, report, version) for version, report in enumerate([first, *later], 1)],
        }
        for export, report, version in kept[amendments]:
            for table, rows in rows_of(report, version, tables).items():
                files[f"{table}_{export}.csv"] += rows
    return files


def truth_of(report):
    roles, injuries = zip(*report["people"], strict=True)
    worst = min(injuries, key="KABCO".index)
    return report["day"], worst, injuries.count("K"), injuries.count("A"), "Pedestrian" in roles, "Bicyclist" in roles


@pytest.mark.parametrize("tables", ["apart", "by_vehicle", "one"])
@pytest.mark.parametrize("amendments", ["none", "later_file", "whole_again", "versions"])
@pytest.mark.parametrize("ids", ["unique", pytest.param("restart", marks=pytest.mark.slow)])
def test_each_crash_has_the_people_of_its_last_report(tmp_path, tables, amendments, ids):
    chance = random.Random(f"{tables} {amendments} {ids}")
    crashes = list(reports(chance, ids))
    files = files_of(crashes, tables, amendments)
    texts = {name: pl.DataFrame(chance.sample(rows, len(rows))).write_csv() for name, rows in files.items()}
    write(tmp_path, {"crashes.csv": None} | texts)
    read = read_folder(tmp_path, guess_configuration(tmp_path).text).drop.crashes
    assert read.sort("date").select(TOLD).rows() == [truth_of(versions[-1]) for versions in crashes]
