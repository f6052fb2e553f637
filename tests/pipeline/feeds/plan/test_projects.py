"""Agencies' lists of projects, beside the roads and crashes that they resemble."""

from datetime import date

import numpy as np
import pyogrio.raw
import pytest
import shapely

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.feeds.drops import read_folder, write
from tests.pipeline.feeds.plan.portals import CLOCKS, DAYS, N, cycle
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


def projects_of(folder, *fields):
    return sorted(set(read_folder(folder, drafted(folder)[2]).drop.projects[fields].rows()), key=str)


@pytest.mark.parametrize(
    ("name", "heading", "treatment"),
    [
        ("Leading_Pedestrian_Interval_Signals", "install_da", "Leading Pedestrian Interval Signals"),
        ("speed-cushions_2024-03-01", "DATE_INSTA", "Speed cushions"),
        ("RRFBs", "InstallDat", "RRFBs"),
        ("RoadDiets", "yr", "Road Diets"),
        ("Turn_Traffic_Calming", "completion", "Turn Traffic Calming"),
        ("Marked Crosswalks", "date_imple", "Marked Crosswalks"),
        ("Protected_Bike_Lanes/geo_export_1f", "instdate", "Protected Bike Lanes"),
        ("projects/Gateways", "Year", "Gateways"),
    ],
)
@pytest.mark.parametrize("is_lines", [False, True])
def test_a_layer_named_for_a_treatment_is_projects(tmp_path, name, heading, treatment, is_lines):
    town = town_with(tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    columns = {"OBJECTID": [1, 2], "id": [0, 1], "Project Name": "Broadway", heading: DATES}
    town.layer(f"{name}.geojson", columns, town.lines[:2] if is_lines else town.corners)
    settings, *_ = drafted(tmp_path)
    assert (len(settings.roads), len(settings.crashes), settings.intersections) == (1, 1, ())
    (entry,) = settings.projects
    assert entry.columns == {"end_date": heading, "place": "Project Name"}
    assert entry.derived == {"treatment": f"'{treatment}'"}


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("Traffic_Signals", {"INSTALL_DATE": DATES}),
        ("Signalized_Crossings", {"INSTALL_DATE": DATES}),
        ("signals_with_lpi", {"INSTALL_DATE": DATES}),
        ("Bike_Racks", {"INSTALL_DATE": DATES}),
        ("Speed_Hump_Requests", {"INSTALL_DATE": DATES}),
        ("bike_lane_counts", {"install_date": DATES, "volume": [200, 300]}),
        ("speed_humps", {"date": DATES, "ADT": [2000, 3000]}),
        ("roundabout_crashes", {"date": DATES}),
        ("Centerlines_Bikeways", {"YEAR_BUILT": [1980, 1990]}),
        ("Speed_Cameras", {"Date Tested": DATES}),
        ("Crosswalks", {"last_edited_date": DATES}),
    ],
)
def test_inventories_requests_counts_and_crashes_are_no_projects(tmp_path, name, columns):
    town = town_with(tmp_path)
    town.layer(f"{name}.geojson", columns, town.corners)
    settings, *_ = drafted(tmp_path)
    assert settings.projects == () and len(settings.crashes) == 1 + ("crashes" in name)


def test_a_layer_may_describe_its_streets_and_give_a_time_of_day(tmp_path):
    town = town_with(tmp_path)
    stamps = [f"{day}T{clock.zfill(5)}:00" for day, clock in zip(DAYS[:24], CLOCKS, strict=False)]
    town.layer("Bike_Network.geojson", {"install_datetime": stamps, "lanes": [2] * 24})
    assert sorted(projects_of(tmp_path, "end_date")) == [(day,) for day in DAYS[:24]]


def test_layers_lose_the_prefix_that_they_share_but_no_word_of_a_treatment(tmp_path):
    town = town_with(tmp_path)
    for name in (
        "VZ_Speed_Humps",
        "VZ_Speed_Cushions",
        "VZ_Gateways",
        "VZ_20mph_Zones",
        "VZ_25mph_Zones",
        "VZ_Signals",
    ):
        town.layer(f"{name}.geojson", {"FID": [1, 2], "Installed": DATES}, town.corners)
    rows = projects_of(tmp_path, "treatment", "project_id")
    assert len(rows) == 10
    assert {name for name, _ in rows} == {"Speed Humps", "Speed Cushions", "Gateways", "20mph Zones", "25mph Zones"}


def test_the_layers_of_one_geopackage_and_areas_as_text(tmp_path):
    town = town_with(tmp_path)
    for layer in ("roundabouts", "curb_extensions"):
        shapes, years = shapely.to_wkb(shapely.points(town.corners)), [np.array([2018, 2018])]
        kind = {"geometry_type": "Point", "crs": "EPSG:4326", "append": True}
        pyogrio.raw.write(tmp_path / "city.gpkg", shapes, years, ["YEAR_BUILT"], layer=layer, **kind)
    town.table("slow_zones.csv", {"the_geom": [shapely.box(*town.corners[0], *town.corners[1]).wkt], "year": [2016]})
    assert projects_of(tmp_path, "treatment", "end_date") == [
        ("Curb extensions", date(2018, 12, 31)),
        ("Roundabouts", date(2018, 12, 31)),
        ("Slow zones", date(2016, 12, 31)),
    ]
    assert drafted(tmp_path)[0].intersections[0].derived == {"control": "'roundabout'"}


@pytest.mark.parametrize(
    ("cells", "treatments"),
    [
        ([f"{feet} ft rubber speed bump" for feet in range(N)], ["Traffic calming"]),
        (cycle("Asphalt", "Rubber"), ["Traffic calming"]),
        (cycle("Chicane", "Speed hump", None), ["Chicane", "Speed hump", "Traffic calming"]),
    ],
)
def test_a_column_splits_a_layer_only_into_a_few_treatments(tmp_path, cells, treatments):
    town = town_with(tmp_path)
    town.table("traffic_calming.csv", {"treatment_": cells, "installed": DAYS, "lat": town.lat, "lon": town.lon})
    assert projects_of(tmp_path, "treatment") == [(name,) for name in treatments]


def test_a_full_date_is_preferred_and_the_year_fills_its_blanks(tmp_path):
    town = town_with(tmp_path)
    streets = {"on_street": "Oak St", "from_stree": ["Elm Ave", "Ash Ave"], "to_street": ["Ash Ave", None]}
    town.layer("bike_lanes.geojson", streets | {"INSTALL_YR": [2018, 2016], "date": [DATES[0], None]}, town.lines[:2])
    assert projects_of(tmp_path, "place", "end_date") == [
        ("Oak St from Ash Ave", date(2016, 12, 31)),
        ("Oak St from Elm Ave to Ash Ave", date(2018, 3, 1)),
    ]


def test_components_with_a_phase_and_no_end_yet(tmp_path):
    text = "Project,component_name,current_phase_name,Route,MP,Start Date,Completion Date\n"
    settings, _, draft = drafted(
        write(tmp_path, {"projects.csv": text + "Mill Road,Lighting,Open,090,1,2018-03-01,\n"})
    )
    columns = settings.projects[0].columns
    assert (columns["treatment"], columns["status"], columns["place"]) == (
        "component_name",
        "current_phase_name",
        "Project",
    )
    projects = read_folder(tmp_path, draft).drop.projects
    assert "project_id" not in columns and projects.height == 1 and not has_values(projects, "end_date")
