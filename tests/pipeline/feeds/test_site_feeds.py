"""What the columns mean in summaries, intersections, counts at points, barriers and projects."""

from collections import Counter

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from tests.pipeline.feeds.drops import read, read_folder, write
from tests.pipeline.feeds.test_meaning import clock, crashes, day, table, warnings

SITE = {"intersection_id": lambda row: f"N{row % 20}"}
SITE_YEARS = SITE | {"year": lambda row: 2019 + row // 20 % 2}
POSITION = {"latitude": lambda row: 40 + row % 20 / 100, "longitude": [-83.0]}
# In 40 rows: 10 fatal crashes, 60 with injuries and 200 with damage only.
PARTS = {"Fatal": [0, 0, 0, 1], "Injury": [1, 2, 2, 1], "PDO": [5, 3, 8, 4]}
TOTALS = [6, 5, 10, 6]


def alone(crash_columns, rows=40, **inventory):
    return {
        "roads.csv": None,
        "intersections.csv": table(SITE | POSITION | inventory, 20),
        "crashes.csv": table(crash_columns, rows),
    }


def drafted(folder, files):
    guess = guess_configuration(write(folder, files))
    return read_folder(folder, guess.text), " ".join(guess.undecided)


def test_a_summarys_short_column_names_are_understood(tmp_path):
    columns = dict(zip(("FAT_ACC", "INJ_ACC", "PDO_ACC", "TOT_ACC"), (*PARTS.values(), TOTALS), strict=True))
    result, todo = drafted(tmp_path, alone(SITE_YEARS | columns))
    assert Counter(result.drop.crashes["severity"]) == {"K": 10, "C": 60, "O": 200}
    assert (warnings(result), todo) == (set(), "")


def test_a_total_is_held_against_its_parts(tmp_path):
    result, todo = drafted(tmp_path, alone(SITE_YEARS | PARTS | {"Total Crashes": [6, 5, 7, 9]}))
    assert "In 10 rows, Total Crashes is more than the sum" in todo
    assert "In 10 of 40 rows" in result.said("columns_disagree")


def test_a_summary_whose_count_is_not_read_is_recognised():
    assert warnings(read(alone(SITE_YEARS | {"Unfaelle": TOTALS}))) == {"summary_suspected"}
    assert warnings(read(alone(SITE_YEARS, rows=50))) == set()


@pytest.mark.parametrize(("last", "total"), [(7, 280), (6, 520)])
def test_rows_that_add_up_the_others_are_left_out(last, total):
    rows = {name: lambda row, of=of: of(row // 3) for name, of in SITE_YEARS.items()}
    result = read(alone(rows | {"Art": ["x", "y", "alle"], "crash_count": [2, 5, last]}, rows=120))
    assert result.drop.crashes.height == total
    assert result.account("crashes").get("filtered") == (40 if last == 7 else None)


def test_an_intersections_id_is_held_against_the_position():
    named = {
        "intersection_id": lambda row: "N0" if row > 34 else f"N{row % 20}",
        "date": lambda row: f"2020-{row % 12 + 1:02}-{row % 13 + 13}",
    }
    assert "In 5 of 40 rows of the crashes, such as crashes.csv row 37" in read(alone(named | POSITION)).said(
        "columns_disagree"
    )


@pytest.mark.parametrize(
    ("inventory", "said"),
    [
        (
            {"aadt_minor": lambda row: 99999 if row < 3 else 900 + row},
            "3 of 20 rows of the intersections have the aadt_minor 99999",
        ),
        (
            {"latitude": lambda row: 40 + min(row, 14) / 100},
            "6 of 20 rows of the intersections have one exact position",
        ),
        ({"aadt_minor": lambda row: 500 if row < 9 else 900 + row}, ""),
    ],
)
def test_placeholders_among_intersections_are_named(inventory, said):
    found = read(alone(SITE_YEARS | {"crash_count": TOTALS}, **inventory)).said("placeholder_suspected")
    assert said in found and bool(said) == bool(found)


def test_the_control_is_known_by_its_words(tmp_path):
    inventory = {"CONTROL": ["State", "City"], "DEVICE": ["Signalized", "Two-Way Stop"], "legs": [4]}
    result, todo = drafted(tmp_path, alone(SITE_YEARS | {"Crashes": TOTALS}, **inventory))
    assert (Counter(result.drop.intersections["control"]), todo) == ({"signal": 10, "minor_stop": 10}, "")


def test_a_barriers_99_is_not_measured():
    place = {"route_id": ["090"], "from_measure": lambda row: row / 10, "to_measure": lambda row: row / 10 + 0.05}
    values = {"barrier_id": lambda row: row, "height_in": [27, 31, 32, 99], "offset_ft": [99, 2, 4, 6]}
    barriers = read({"barriers.csv": table(place | values, 24)}).drop.barriers
    assert (set(barriers["height_in"]), set(barriers["offset_ft"])) == ({27, 31, 32, None}, {2, 4, 6, None})


def projects(header, cost):
    columns = f"project_id,treatment,route_id,from_measure,start_date,end_date,{header}"
    return {"projects.csv": f"{columns}\nP,signs,090,1,2018,2019,{cost}\n"}


@pytest.mark.parametrize(
    ("header", "cost"), [("Total Cost ($000s)", '"$1,250"'), ("COST_K", 1250), ("Cost in $ millions", 1.25)]
)
def test_costs_are_scaled_as_their_column_says(tmp_path, header, cost):
    result, _ = drafted(tmp_path, projects(header, cost))
    assert result.drop.projects["cost_usd"].to_list() == [1_250_000]


def test_costs_that_seem_to_be_in_thousands_are_questioned():
    assert "costs $250." in read(projects("cost_usd", 250)).said("cost_suspect")


def points(columns):
    """Two rows a station, on either side of the road."""
    place = {"latitude": lambda row: 40.0002 + row // 2 / 100, "longitude": [-83.00012, -83.00021]}
    return {"volumes.csv": table(place | {"aadt": lambda row: 4000 + 10 * row} | columns, 20)}


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"Dir": ["NB"]}, 'direction = "Dir"'),
        ({"direction": [1, 5]}, "one direction of travel in 20 of 20"),
        ({"Study Type": ["Volume", "Bike/Ped"]}, "`Bike/Ped` in 10 of 20"),
    ],
)
def test_unread_columns_of_counts_at_points_are_named(columns, said):
    assert said in read(points(columns)).said("column_unused")


@pytest.mark.parametrize(("hours_ahead", "found"), [(0, set()), (6, {"columns_disagree"})])
def test_the_light_is_held_against_the_clock(hours_ahead, found):
    columns = {
        "time": lambda row: f"{(row + hours_ahead) % 24}:{row % 60:02}",
        "light_condition": lambda row: "daylight" if 7 <= row % 24 < 20 else "dark",
    }
    assert warnings(read(crashes(columns))) == found


def test_the_days_on_which_reports_were_loaded_do_not_date_them(tmp_path):
    files = crashes(
        {
            "date": ["2021-01-15", "2021-02-15", "2021-03-15"],
            "OCCURRED": lambda row: f"2020-{row // 10 + 1:02}-{row % 10 + 13}",
        }
    )
    assert "only 3 of 60 days" in read(files).said("placeholder_suspected")
    assert set(drafted(tmp_path, files)[0].drop.crashes["date"].dt.year()) == {2020}


@pytest.mark.parametrize("ways", [["NB", "SB"], ["N", "S"]])
def test_init_finds_directions_that_are_counted_a_few_metres_apart(tmp_path, ways):
    files = points({"Dir": ways}) | {"roads.csv": "route_id,from_measure,to_measure\n090,0,5\n"}
    assert Counter(drafted(tmp_path, files)[0].drop.count_points["direction"]) == {"north": 10, "south": 10}


def test_init_leaves_out_counts_of_cyclists(tmp_path):
    files = points({"What": ["Vehicles", "Bicycle Count"]}) | {
        "roads.csv": "route_id,from_measure,to_measure\n090,0,5\n"
    }
    result, todo = drafted(tmp_path, files)
    assert result.drop.count_points["aadt"].to_list() == list(range(4000, 4200, 20))
    assert "Bicycle Count (10)" in todo


def test_init_does_not_take_a_stuck_gauge_for_a_running_total(tmp_path):
    hours = {"station_id": ["A"], "latitude": [40], "longitude": [-83]}
    hours |= {"time": lambda row: f"2020-03-{row // 24 + 1:02}T{row % 24:02}:00Z"}
    files = {"weather.csv": table(hours | {"precipitation_in": lambda row: 0.25 if row > 20 else row % 3 / 10}, 300)}
    assert "0.25 from 2020-03-01" in drafted(tmp_path, files)[0].said("readings_stuck")


def works(**columns):
    usual = {"project_id": lambda row: row, "treatment": ["signs"], "route_id": ["090"], "from_measure": [1]}
    return {"projects.csv": table(usual | {"start_date": ["2018-01-15"], "end_date": ["2018-06-15"]} | columns, 6)}


def rails(**columns):
    place = {"route_id": ["090"], "from_measure": lambda row: row / 10, "to_measure": lambda row: row / 10 + 0.1}
    return {"barriers.csv": table({"barrier_id": lambda row: row} | place | columns, 20)}


ONE_YEAR = SITE | {"year": [2020], "crash_count": TOTALS}
BLURRED = {"measure": [""], "latitude": [40.01, 40.02, 40.01234], "longitude": [-83.01, -83.02]}
TWICE = {
    "date": lambda row: day(row % 100),
    "time": lambda row: clock(row % 100),
    "measure": lambda row: row % 100 / 40,
}


@pytest.mark.parametrize(
    ("files", "code", "said"),
    [
        (alone(ONE_YEAR | {"Period": ["2016-2020"]}, 20), "column_unused", "several years in 20 of 20"),
        (crashes({"measure": [1, 2, 3], "MP_OFFSET": lambda row: row / 200}), "column_unused", "post in 119 of 120"),
        (crashes({"PRIVATE_PROPERTY": ["N", "N", "Y"]}), "column_unused", "`Y` in 40 of 120"),
        (points({"Lane": [1, 2]}), "column_unused", "one lane or class"),
        (works(ACT_START=["2018-01-20", "2019-03-20"]), "column_unused", "the real `start_date` in 3 of 6"),
        (rails(LENGTH_FT=[528, 528, 528, 5280]), "columns_disagree", "In 5 of 20 rows of the barriers"),
        (crashes({"crash_group": ["rear_end"], "pedestrian": ["Y", "N"]}), "columns_disagree", "In 60 of 120"),
        (crashes(BLURRED), "positions_rounded", "80 of 120 crashes"),
        (crashes(TWICE), "crash_rows_repeat", "20 of 120 crashes"),
        (crashes({"date": lambda row: day(row) if row > 8 else "1970-01-01"}), "placeholder_suspected", "9 of 120"),
        (works(start_date=["1970-01-01", "2018-01-15"]), "placeholder_suspected", "3 of 6 rows of the projects"),
        (works(cost_usd=[0, 1, 50000]), "placeholder_suspected", "4 of 6 rows of the projects"),
        (alone(SITE_YEARS | {"crash_count": lambda row: row % 9 if row else 999}), "placeholder_suspected", "1 of 40"),
    ],
)
def test_what_would_mislead_in_silence_is_named(files, code, said):
    assert said in read(files).said(code)


def test_init_prefers_a_projects_actual_dates(tmp_path):
    result, _ = drafted(tmp_path, works(**{"Act. Start": ["2018-02-20"]}))
    assert set(result.drop.projects["start_date"].cast(str)) == {"2018-02-20"}


def test_init_leaves_out_signals_that_control_no_intersection(tmp_path):
    kinds = {"legs": [4], "KIND": ["Full Signal", "Full Signal", "Pedestrian Crossing", "Fire Station"]}
    result, todo = drafted(tmp_path, alone(SITE_YEARS | {"Crashes": TOTALS}, **kinds))
    assert result.drop.intersections.height == 10
    assert "Fire Station (5), Pedestrian Crossing (5)" in todo


@pytest.mark.parametrize(
    ("counts", "total", "rejected"),
    [
        (lambda row: 3 if row else 999, 117, 1),
        (lambda row: 3 if row else 99, 117, 1),
        (lambda row: 30 if row > 4 else 99, 1050, 5),
        (lambda row: 40 if row else 99, 1659, 0),
    ],
)
def test_a_code_for_unknown_is_no_number_of_crashes(counts, total, rejected):
    result = read(alone(SITE_YEARS | {"crash_count": counts}))
    assert result.drop.crashes.height == total
    assert result.account("crashes").get("rejected", 0) == len(result.listed("crashes")) == rejected


def test_an_empty_date_and_a_token_cost_are_unknown():
    starts, ends = ["1970-01-01", *["2018-01-15"] * 5], ["2018-06-15", "1970-01-01", *["2018-06-15"] * 4]
    result = read(works(start_date=starts, end_date=ends, cost_usd=[5000, 6000, 0, 1, 7000, 8000]))
    projects = result.drop.projects.sort("project_id")
    assert projects["cost_usd"].to_list() == [6000, None, None, 7000, 8000]
    assert projects["end_date"].is_null().to_list() == [True, False, False, False, False]
    assert result.account("projects") == {"read": 6, "used": 5, "rejected": 1}
    assert read(works(start_date=["1970"], end_date=["1971"])).drop.projects.height == 6


def test_an_empty_date_does_not_amend_a_crash_away():
    result = read({"crashes_2.csv": "crash_id,date,route_id,measure\n2,1970-01-01,090,3\n"})
    assert result.drop.crashes["measure"].to_list() == [0.28, 1.5, 4.975]


def test_a_geocoders_default_places_no_intersection_or_count():
    piled = {"latitude": lambda row: 40 + min(row, 14) / 100, "longitude": [-83.0]}
    result = read(alone(SITE_YEARS | {"crash_count": TOTALS}, **piled))
    assert result.drop.intersections.select("intersection_id", *POSITION).count().row(0) == (20, 14, 14)
    assert result.drop.crashes.height == 270
    counts = read(points(piled | {"route_id": lambda row: f"R{row}"}))
    assert counts.drop.count_points.height == 14
    assert counts.account("volumes") == {"read": 20, "used": 14, "rejected": 6}


def test_a_corner_may_have_five_approaches_or_five_treatments():
    approaches = {"latitude": lambda row: 40 + min(row // 3, 5) / 100}
    assert read(alone(SITE_YEARS | {"crash_count": TOTALS}, **approaches)).drop.intersections["latitude"].count() == 20
    corner = {"latitude": [40.0], "longitude": [-83.0]}
    assert read(works(**corner, treatment=lambda row: f"kind {row}")).drop.projects["latitude"].count() == 6
    assert "latitude" not in read(works(**corner)).drop.projects
