"""What the columns mean: those left unread, those that disagree, and values that real roads would not give."""

from collections import Counter
from datetime import date, timedelta

import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.read import inspect_drop
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.feeds.drops import read, write

HPMS = "Year_Record,Route_ID,Begin_Point,End_Point"


def day(row):
    return date(2020, 1, 1) + timedelta(3 * row)


def table(columns, rows):
    """A CSV from a function of the row's number, or a list to cycle through, for each column."""
    cells = [[of(row) if callable(of) else of[row % len(of)] for of in columns.values()] for row in range(rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in [columns, *cells])


def crashes(columns):
    usual = {"crash_id": lambda row: row, "date": day, "route_id": ["090"], "measure": lambda row: row / 40}
    return {"crashes.csv": table(usual | columns, 120)}


def segments(columns, name="roads.csv"):
    place = {"route_id": ["090"], "from_measure": lambda row: row, "to_measure": lambda row: row + 1}
    return {name: table(place | {"aadt": lambda row: 4000 + 10 * row} | columns, 40)}


def counts(columns):
    hours = {"date": lambda row: f"2020-03-{13 + row // 24}", "time": lambda row: f"{row % 24}:00"}
    return {"counts.csv": table({"station_id": ["7"]} | hours | {"volume": lambda row: 100 + row} | columns, 48)}


def warnings(result):
    return {notice.code for notice in result.notices.warnings} - {"timezone_missing"}


def severities(result):
    return Counter(result.drop.crashes["severity"])


def clock(row):
    return f"{row * 7 % 24}:{row % 60:02}"


def test_each_year_has_its_own_aadt_and_each_row_counts_once():
    roads = "route_id,from_measure,to_measure,AADT2019,AADT_2020,AADT 2040\n090,0,5,700,800,990\n090,5,5,1,2,3\n"
    result = read({"roads.csv": roads + "090,5,6,500,,\n"})
    assert result.drop.roads[0].table["from_measure", "year", "aadt"].rows() == [
        (0, 2019, 700),
        (0, 2020, 800),
        (5, 2019, 500),
        (5, 2020, None),
    ]
    assert result.account("roads") == {"read": 3, "used": 2, "rejected": 1}
    assert [outcome for _, outcome, *_ in result.listed("roads")] == ["rejected", "set_missing"]


def test_a_pattern_maps_yearly_columns_and_a_row_with_its_own_year_takes_that_one():
    volumes = "route_id,from_measure,to_measure,year,V19,V20\n090,0,5,2019,700,800\n090,0,5,2020,700,800\n"
    result = read({"volumes.csv": volumes}, 'volumes.columns.aadt = "V{yy}"')
    assert result.drop.volumes["year", "aadt"].rows() == [(2019, 700), (2020, 800)]


def test_direction_and_facility_type_are_normalised_and_only_the_type_is_an_attribute():
    columns = {"direction": ["NB", "Southbound", "NEG", "2-way"], "facility_type": ["Main Line", "Off-Ramp"]}
    (layer,) = read(segments(columns)).drop.roads
    assert layer.table["direction"].head(4).to_list() == ["north", "south", "decreasing", "both"]
    assert layer.table["facility_type"].head(2).to_list() == ["mainline", "ramp"]
    assert layer.attributes == ("aadt", "facility_type")


def test_an_own_feature_shadows_the_field_in_every_layer():
    config = '[[roads]]\nfiles = "roads.csv"\ncategory_features = ["facility_type"]\n[[roads]]\nfiles = "more.csv"'
    files = segments({"facility_type": ["Toll"]}) | segments({"facility_type": ["Ramp"]}, "more.csv")
    base, other = read(files, config).drop.roads
    assert (set(base.table["facility_type"]), base.own_features) == ({"toll"}, ("facility_type",))
    assert "facility_type" not in other.table


@pytest.mark.parametrize(
    "files",
    [
        segments({"facility_type": ["Arterial", "Collector"]}),
        segments({"direction": ["uphill", "downhill"]}),
        crashes({"injuries": ["head", "leg"]}),
        crashes({"deaths": [2] * 19 + [1]}),
    ],
)
def test_a_column_with_a_fields_name_but_not_its_meaning_gets_only_a_note(files):
    result = read(files)
    assert result.said("column_passed_over")
    assert not warnings(result)
    assert len(result.drop.unused_columns) == 1


def test_counts_give_a_severity_and_a_blank_stays_unknown():
    result = read(
        crashes(
            {"No. Killed": [1, 0, 0, 0, 0, ""] + [0] * 6, "serious_injuries": [0, 2] + [0] * 10}
            | {"Total Injured": [0, 2, 1] + [0] * 9}
        )
    )
    assert severities(result) == {"K": 10, "A": 10, "C": 10, "O": 80, None: 10}
    assert result.drop.crashes["severity_from_counts"].all()
    assert not warnings(result)


@pytest.mark.parametrize(
    ("severe", "hurt", "is_said"), [([1, 1, 0, 0], 30, True), ([1, 1, 0, 0, 0, 1, 0, 0], 45, False)]
)
def test_a_count_of_the_killed_or_seriously_hurt_loses_its_dead(severe, hurt, is_said):
    result = read(crashes({"deaths": [1, 0, 0, 0], "serious_injuries": severe}))
    assert result.drop.crashes["serious_injuries"].sum() == hurt
    assert severities(result) == {"K": 30, "A": 30, "O": 60}
    assert bool(result.said("serious_injuries_include_deaths")) == is_said


def test_counts_raise_a_severity_but_never_lower_one():
    columns = {"severity": ["C", "A", "O", "", "O", "O"], "deaths": [1] + [0] * 119, "injuries": [1, 1, 0, 0, 0, 0]}
    result = read(crashes(columns))
    assert severities(result) == {"K": 1, "C": 19, "A": 20, "O": 80}
    assert result.listed("crashes") == [(2, "repaired", "severity", "C to K")]
    assert warnings(result) == {"severity_raised"}
    assert "severity_from_counts" not in result.drop.crashes


def test_any_persons_death_makes_the_crash_fatal():
    result = read(
        crashes({"crash_id": lambda row: row // 2, "date": lambda row: day(row // 2), "killed": [0, 1] + [0] * 10})
    )
    assert severities(result) == {"K": 10, "O": 50}


def test_am_and_pm_complete_a_12_hour_clock():
    twelve = {"time": lambda row: f"{row % 12 or 12}:00", "AM/PM": lambda row: ["a.m.", "P"][row // 12 % 2]}
    result = read(crashes(twelve) | counts(twelve))
    assert Counter(result.drop.crashes["time"].dt.hour()) == dict.fromkeys(range(24), 5)
    assert result.drop.counts["time"].dt.hour().to_list() == [*range(24)] * 2
    assert not warnings(result)


def test_a_time_without_its_half_of_the_day_is_unknown():
    result = read(crashes({"time": lambda row: f"{row % 12 + 1}:10", "am_pm": ["AM", "PM", ""]}))
    assert result.drop.crashes["time"].null_count() == 40


def test_hpms_items_become_features_or_are_named():
    items = {"AADT": 900, "Curves_A": 3, "Curves_C": 2, "Terrain_Type": 2, "IRI": 90, "Rutting": 0.1}
    items |= {"Median_Type": 1, "Facility_Type": 5}
    rows = "".join(f"2020,090,0,5,{item},{value}\n" for item, value in items.items())
    result = read({"roads.csv": f"{HPMS},Data_Item,Value_Numeric\n{rows}2020,090,5,6,Median_Width,30\n"})
    found = {(name, value) for layer in result.drop.roads for name in layer.attributes for value in layer.table[name]}
    # Two miles in five are of class C, which stands for 7 degrees.
    assert found >= {("mean_curve_degree", 2.8), ("terrain_type", "rolling"), ("facility_type", "ramp")}
    assert found >= {("median_width_ft", 0), ("median_width_ft", 30)}
    assert all(layer.attributes for layer in result.drop.roads)
    assert result.drop.unused_columns[0].columns == ("IRI", "RUTTING")
    assert result.account("roads") == {"read": 9, "used": 7, "filtered": 2}


def test_an_hpms_row_that_has_no_traffic_of_its_own_needs_no_aadt():
    assert not warnings(read({"roads.csv": f"{HPMS},Facility_Type,AADT\n2020,090,0,5,2,900\n2020,090W,0,5,6,\n"}))


def test_no_median_and_no_shoulder_have_no_width():
    columns = {"median_type": ["Undivided", "Grass", "1"], "median_width_ft": ["", "", "", "", 30, 8]}
    columns |= {"shoulder_type": ["None", "Paved"], "shoulder_width_ft": [""]}
    roads = read(segments(columns), 'roads.category_features = ["shoulder_type"]').drop.roads[0].table
    assert roads["median_width_ft"].head(6).to_list() == [0, None, None, 0, 30, 8]
    assert roads["shoulder_width_ft"].head(2).to_list() == [0, None]


@pytest.mark.parametrize("name", ["crashes.csv", "export.txt"])
def test_a_file_without_a_header_is_named(name):
    with pytest.raises(DropRefusedError) as refusal:
        read({"crashes.csv": None} | {name: "7,2020-01-15,090,0.28\n8,2020-02-15,090,0.5\n"})
    assert all(words in str(refusal.value) for words in (name, "no header", "column_names"))


def test_unused_columns_are_those_that_no_feed_reads_even_in_a_refused_drop(tmp_path):
    files = segments({"lanes": [2], "county": ["Lake"], "kept": [1]}) | {"crashes.csv": None}
    config = "[roads]\nfilter = 'kept = 1'\ncolumns.aadt = ''\n[volumes]\nfiles = 'roads.csv'"
    inspection = inspect_drop(write(tmp_path, files), parse_settings(config), None, Notices())
    assert inspection.drop is None
    assert [(item.feed, item.file, item.columns) for item in inspection.unused_columns] == [
        (feed, "roads.csv", ("county",)) for feed in ("roads", "volumes")
    ]


MIX = ["K", "A", "B", "B", "C", "C", *"OOOOOO"]
VEHICLES = {"crash_id": lambda row: row, "year": [2020], "model_year": [2010]}
DOUBTS = {
    "unread deaths": ("column_unused", crashes({"severity": MIX, "Pedestrians Killed": [0] * 11 + [1]})),
    "unread severity": ("column_unused", crashes({"Crash Severity": [1, 2, 3, 5, 5]})),
    "unread half": ("column_unused", crashes({"time": lambda row: f"{row % 12 + 1}:10", "Period": ["AM", "PM"]})),
    "void reports": ("column_unused", crashes({"Report Status": ["Approved"] * 9 + ["VOIDED"]})),
    "summary rows": ("column_unused", crashes({"Number of Crashes": [1, 1, 3]})),
    "row per vehicle": ("column_unused", crashes({"Case No": lambda row: row // 2, "date": lambda row: day(row // 2)})),
    "retired rows": ("column_unused", segments({"ToDate": ["", "", "2018-05-30"]})),
    "another year": ("column_unused", segments({"ADT_2019": lambda row: 3900 + row})),
    "other direction": ("column_unused", segments({"AADT_SB": lambda row: 3900 + row})),
    "year": ("columns_disagree", crashes({"Crash Year": [2020, 2020, 2019]})),
    "weekday": ("columns_disagree", crashes({"Day of Week": lambda row: f"{day(row + row % 2):%A}"})),
    "hour": ("columns_disagree", crashes({"time": clock, "hour": lambda row: (row * 7 + 6) % 24})),
    "fatal without a death": ("columns_disagree", crashes({"severity": MIX, "deaths": [0]})),
    "two positions": (
        "columns_disagree",
        crashes({"latitude": [46.0], "longitude": [-111.0], "wkt": ["POINT (-111.2 46)"]}),
    ),
    "trucks": ("columns_disagree", segments({"aadt_combination": [300, 5000]})),
    "length": ("columns_disagree", segments({"Length_mi": [0.62]})),
    "vehicle age": ("columns_disagree", {"vehicles.csv": table(VEHICLES | {"vehicle_age": [10, 3]}, 20)}),
    "date": ("placeholder_suspected", crashes({"date": lambda row: day(row if row % 5 else 0)})),
    "time": ("placeholder_suspected", crashes({"time": lambda row: clock(row) if row % 5 else "9:00"})),
    "aadt": ("placeholder_suspected", segments({"aadt": lambda row: 4000 + row if row % 3 else 500})),
    "nines": ("placeholder_suspected", segments({"aadt": lambda row: 4000 + row if row > 2 else 99999})),
    "age": ("values_set_missing", {"vehicles.csv": table(VEHICLES | {"driver_age": [30, 41, 99]}, 20)}),
    "codes reversed": ("severity_mix_suspect", crashes({"severity": [*"KKKKABCO"]})),
    "blank for no injury": ("severity_mix_suspect", crashes({"severity": ["A", "B", "C", "", "", ""]})),
    "crash clock": ("clock_12_hour", crashes({"time": lambda row: f"{row % 12 + 1}:10"})),
    "count clock": ("clock_12_hour", counts({"time": lambda row: f"{row % 12 + 1}:00"})),
}
SOUND = {
    "casualties that agree": crashes({"severity": MIX, "Pedestrians Killed": [1] + [0] * 11, "Uninjured": [2]}),
    "parts of the date": crashes({"year": [2020], "DOW": lambda row: f"{day(row):%w}", "Status": ["Final"]}),
    "only fatal crashes": crashes({"severity": ["K"], "fatals": [1, 1, 1, 2]}),
    "length in feet": segments({"Length": [5280], "AADT_2045": [9000], "Truck AADT": [300]}),
    "one count for many rows": segments({"aadt": lambda row: 4000 + max(row, 25)}),
    "morning peak": counts({"time": lambda row: f"{6 + row % 4}:00"}),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_gets_its_warning(case):
    code, files = DOUBTS[case]
    assert code in warnings(read(files))


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_file_gets_no_warning(case):
    assert not warnings(read(SOUND[case]))


def test_rows_that_a_filter_leaves_out_raise_no_doubt():
    files = segments({"status": ["Open", "Inactive"], "ranked": [1, 0]})
    assert "`Inactive` in 20 of 40 rows" in read(files).said("column_unused")
    assert not warnings(read(files, "roads.filter = 'ranked = 1'"))


def test_midnight_for_an_unknown_time_is_no_time():
    result = read(crashes({"time": lambda row: clock(row) if row % 4 else "00:00"}))
    assert (result.drop.crashes.height, result.drop.crashes["time"].null_count()) == (120, 30)
    assert len(result.listed("crashes")) == 30


def test_export_with_abbreviated_injury_counts():
    columns = {"Death_Cnt": [1] + [0] * 11, "Sus_Serious_Injry_Cnt": [0, 1] + [0] * 10}
    result = read(crashes(columns | {"Tot_Injry_Cnt": [0, 1, 2, 1] + [0] * 8}))
    assert severities(result) == {"K": 10, "A": 10, "C": 20, "O": 80}
    assert all(name in result.said("columns_found") for name in ("Sus_Serious_Injry_Cnt", "Tot_Injry_Cnt"))


def test_export_of_barriers_that_keeps_those_taken_out():
    columns = {"barrier_id": lambda row: f"GR-{row}", "Asset State": ["In Service"] * 3 + ["Removed"]}
    assert "Asset State" in read(segments(columns, "barriers.csv")).said("column_unused")


def test_export_of_counts_with_hours_that_failed_quality_control():
    columns = {
        "volume": lambda row: 0 if row > 30 else 200 + row,
        "QC Result": lambda row: "Fail" if row > 30 else "Pass",
    }
    assert "QC Result" in read(counts(columns)).said("column_unused")


def test_export_of_volumes_whose_ends_do_not_fit_their_lengths():
    columns = {"to_measure": lambda row: row + (1 if row % 5 else 0.1), "Section Length (Miles)": ["1.000"]}
    assert "Section Length" in read(segments(columns, "volumes.csv")).said("columns_disagree")


def test_export_whose_drivers_died_in_crashes_coded_as_lesser():
    drivers = table(
        VEHICLES | {"driver_severity": lambda row: "Killed" if row % 24 == 4 else "No Apparent Injury"}, 120
    )
    assert "In 5 of" in read(crashes({"severity": MIX}) | {"vehicles.csv": drivers}).said("columns_disagree")


def test_export_whose_dates_do_not_fall_on_their_spanish_weekdays():
    names = ["lunes", "martes", "miércoles", "jueves", "viernes", "sábado", "domingo"]
    columns = {"DIA_SEMANA": lambda row: names[(day(row).weekday() + (row % 3 == 0)) % 7]}
    assert "In 40 of 120" in read(crashes(columns)).said("columns_disagree")
