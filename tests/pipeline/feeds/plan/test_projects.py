"""Agencies' lists of projects, beside the roads and crashes that they resemble."""

from datetime import date

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.feeds.drops import read_folder, write
from tests.pipeline.feeds.plan.test_cities import town_with

DATES = ["2018-03-01", "2018-10-31"]


def drafted(folder):
    found = guess_configuration(folder)
    return parse_settings(found.text), " ".join(found.undecided), found.text


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        (
            "HSIP list.csv",
            "Project Number,Improvement Type,Route,Begin MP,End MP,Construction Start,Completion Date,Total Cost,AADT",
            '7,Signs,090,0.5,1.2,3/1/2018,10/31/2018,"$12,000",800',
        ),
        (
            "export.csv",
            "PIN,Countermeasure,RTE,BMP,EMP,Let Date,Date Completed,Award Amount,Crashes,Fatal",
            "7,Signs,090,0.5,1.2,2018-03-01,2018-10-31,12000,14,1",
        ),
        ("projects.csv", "ID,Description,Highway,From,To,Start,End,Cost", "7,Signs,090,0.5,1.2,2018-03,2018-10,12000"),
    ],
)
def test_projects_are_found_by_their_name_or_their_columns(tmp_path, name, header, row):
    settings, todo, _ = drafted(write(tmp_path, {name: f"{header}\n{row}\n"}))
    assert (len(settings.roads), len(settings.crashes), settings.volumes) == (1, 1, ()) and name not in todo
    fields = ("project_id", "treatment", "route_id", "from_measure", "to_measure", "start_date", "end_date", "cost_usd")
    assert settings.projects[0].columns == dict(zip(fields, header.split(","), strict=False))


def test_one_date_serves_as_both_and_projects_never_built_are_left_out(tmp_path):
    text = "Project ID,Treatment,Route,Milepost,Year Installed,Status\n1,Signs,090,0.5,2018,Done\n"
    _, todo, draft = drafted(write(tmp_path, {"safety.csv": text + "2,Signs,090,2,2018,Cancelled\n"}))
    assert "Year Installed is its only date" in todo and "Cancelled" in todo
    projects = read_folder(tmp_path, draft).drop.projects
    assert projects["from_measure", "start_date", "end_date"].rows() == [(0.5, date(2018, 1, 1), date(2018, 12, 31))]


@pytest.mark.parametrize(
    ("name", "text", "feed"),
    [
        (
            "sections.csv",
            "Route,BMP,EMP,AADT,Lanes,Project No,Treatment,Year Built\n090,0,5,900,2,7,Chip seal,1998\n",
            "roads",
        ),
        ("projects_roads.csv", "Route,BMP,EMP,AADT,Begin Date,End Date\n090,0,5,900,2018-01-01,2019-01-01\n", "roads"),
        (
            "hsip_export.csv",
            "Case No,Crash Date,Route,MP,Project ID,Work Type,Start Date\n1,2020-01-15,090,1,7,Paving,2019-05-01\n",
            "crashes",
        ),
        ("projects.csv", "Date,Route,MP,Severity\n2020-01-15,090,1,K\n", "crashes"),
    ],
)
def test_roads_and_crashes_that_mention_projects_stay_what_they_are(tmp_path, name, text, feed):
    settings, *_ = drafted(write(tmp_path, {name: text, f"{feed}.csv": None}))
    assert settings.projects == () and getattr(settings, feed)[0].files == (name,)


def test_a_citys_projects_are_lines_or_name_its_intersections(tmp_path):
    town = town_with(tmp_path)
    built = {"PROJ_ID": ["a", "b"], "PROJECT_TYPE": "Road diet", "START_DATE": DATES[0], "END_DATE": DATES[1]}
    town.layer("vision_zero.geojson", built | {"STREET_NAME": town.names[:2]}, town.lines[:2])
    town.layer("signals.geojson", {"INT_NO": [11, 12]}, town.corners)
    town.table("built.csv", built | {"PROJ_ID": ["c", "d"], "Intersection No": [11, 12]})
    settings, _, draft = drafted(tmp_path)
    assert [source.files for source in settings.roads] == [("streets.geojson",)]
    drop = read_folder(tmp_path, draft).drop
    assert drop.projects.sort("project_id")["geometry"].is_not_null().to_list() == [True, True, False, False]
    assert set(drop.projects["intersection_id"].drop_nulls()) == set(drop.intersections["intersection_id"])
