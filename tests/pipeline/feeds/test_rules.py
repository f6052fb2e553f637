import re
from datetime import UTC, date, datetime, time, timedelta

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.names import RouteSpellings
from roadrisk.pipeline.feeds.quality import checks
from roadrisk.pipeline.feeds.quality.problems import group_problems
from roadrisk.pipeline.feeds.read import inspect_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.outlook.clock import timed_crashes
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings
from tests.pipeline.feeds.drops import ROADS, content, read, write

HEADER = "crash_id,date,route_id,measure,severity\n"
MARKERS = "route_id,measure,latitude,longitude\n090,0,46.5,-112\n090,5,46.6,-112.1\n"


def daily(first, last, restart=False):
    days = pl.date_range(first, last, eager=True)
    return "".join(f"{day:{'%j' if restart else '%Y%j'}},{day},090,1,O\n" for day in days)


def test_the_last_file_wins_and_within_a_file_the_worst_severity():
    result = read(
        {
            "crashes.csv": None,
            "crashes_9.csv": HEADER + "1,2020-03-02,090,1,A\n2,2020-04-02,090,2,K\n,2020-05-02,090,3,O\n",
            "crashes_10.csv": HEADER
            + "1,2020-03-02,090,1,K\n2,2020-04-02,090,2,O\n2,2020-04-02,090,2,B\n,2020-05-02,090,3,O\n"
            + "12345678901234567890,2020-06-02,090,4,C\n12345678901234567891,2020-06-02,090,4,C\n"
            + "2.01701E+15,2020-07-02,090,4,O\n2.01701E+15,2020-07-03,090,4,O\n",
        }
    )
    assert "".join(result.drop.crashes["severity"]) == "KBOOCCOO"
    assert result.account("crashes") == {"read": 11, "used": 8, "duplicate": 3}


def test_amendments_need_no_severities():
    result = read({"crashes_2.csv": "crash_id,date,route_id,measure\n2,2020-06-20,090,3\n"})
    assert result.drop.crashes.select("crash_id", "measure").rows() == [("1", 0.28), ("2", 3), ("3", 4.975)]


def test_ids_that_restart_stop_the_run_until_the_setting_decides():
    years = {f"crashes_{year}.csv": HEADER + daily(date(year, 1, 1), date(year, 12, 31), True) for year in (2018, 2019)}
    files = {"crashes.csv": None} | years
    with pytest.raises(DropRefusedError, match="ids_restart_yearly"):
        read(files)
    assert read(files, "crashes.ids_restart_yearly = true").drop.crashes.height == 730


def test_an_id_that_many_crashes_share_does_not_merge_them():
    rows = re.sub(r"(?m)^\d+", "0", daily(date(2020, 1, 1), date(2020, 3, 1)))
    with pytest.raises(DropRefusedError, match="share a crash id"):
        read({"crashes.csv": HEADER + rows})


def test_a_mistyped_year_is_rejected_and_moves_nothing():
    slips = "a,2109-05-05,090,1,O\nb,2023-05-05,090,1,O\nc,2009-05-05,090,1,O\n"
    result = read({"crashes.csv": HEADER + slips + daily(date(2019, 1, 1), date(2019, 12, 31))})
    assert (result.drop.history.first_day, result.drop.as_of) == (date(2019, 1, 1), date(2019, 12, 31))
    assert result.listed("crashes") == [(2, "rejected", "date", "2109-05-05")]
    assert result.account("crashes") == {"read": 368, "used": 365, "outside_period": 2, "rejected": 1}


def test_crashes_with_no_time_no_day_or_no_coordinates_all_count():
    rows = "date,time,route_id,measure,latitude,longitude\n2017-03,945,090,1,,\n2017-03-04,,90,1,,\n"
    rows += "2017-04-02,2400,090,1,46,-112\n2017-04-03,late,090,1,,\n"
    result = read({"crashes.csv": rows}, as_of=date(2017, 12, 31))
    assert result.drop.crashes.select("date_precision", "time", "route_id").rows() == [
        ("month", time(9, 45), "090"),
        ("day", None, "090"),
        ("day", time(23, 59, 59), "090"),
        ("day", None, "090"),
    ]
    assert result.listed("crashes") == [(5, "set_missing", "time", "late")]


def test_a_month_counts_once_it_has_ended():
    rows = "date,route_id,measure\n" + "".join(f"2020-{month:02},090,1\n" * 5 for month in range(1, 13))
    drop = read({"crashes.csv": rows}, as_of=date(2020, 6, 29)).drop
    assert (drop.crashes.height, drop.history.last_day, drop.as_of) == (25, date(2020, 5, 31), date(2020, 6, 29))


def test_utc_crash_times_land_on_the_local_day():
    rows = "date,route_id,measure\n2021-01-01T06:30:00Z,090,1\n"
    crashes = read({"crashes.csv": rows}, 'network.timezone = "America/Denver"').drop.crashes
    assert crashes.select("date", "time").row(0) == (date(2020, 12, 31), time(23, 30))


def test_a_utc_stamp_mapped_as_the_time_moves_to_the_local_clock_too():
    rows = "stamp,route_id,measure\n2021-01-01T06:30:00Z,090,1\n"
    config = 'network.timezone = "America/Denver"\ncrashes.columns = { date = "stamp", time = "stamp" }'
    assert read({"crashes.csv": rows}, config).drop.crashes["date", "time"].row(0) == (date(2020, 12, 31), time(23, 30))


def test_a_time_on_a_databases_day_zero_is_only_a_clock():
    rows = "date,time,route_id,measure\n2021/01/01 00:00:00+00,1899/12/30 06:30:00+00,090,1\n"
    crashes = read({"crashes.csv": rows}, 'network.timezone = "America/Denver"').drop.crashes
    assert crashes["date", "time"].row(0) == (date(2021, 1, 1), time(6, 30))


def test_nothing_after_as_of_changes_what_is_read():
    volumes = "route_id,from_measure,to_measure,aadt,year\n090,0,5,100,2019\n"
    earlier = {"crashes.csv": HEADER + daily(date(2019, 1, 1), date(2019, 11, 20)), "volumes.csv": volumes}
    later = {
        "crashes_new.csv": HEADER + "2019001,2020-01-01,090,2,K\n" + daily(date(2020, 1, 1), date(2020, 12, 31)),
        "volumes_2020.csv": "route_id,from_measure,to_measure,aadt,aadt_combination\n090,0,5,999,7\n",
    }
    one, other = (read(files, as_of=date(2019, 12, 31)).drop for files in (earlier, earlier | later))
    assert (one.history, content(one.crashes)) == (other.history, content(other.crashes))
    assert content(one.volumes) == content(other.volumes)


def test_a_yearly_feed_with_only_later_years_uses_its_earliest():
    result = read({"roads.csv": None, "roads_2022.csv": ROADS, "roads_2023.csv": ROADS})
    assert result.drop.roads[0].table["year"].to_list() == [2022, 2022]
    assert "2022" in result.said("later_year_used")


def test_swapped_ends_are_repaired_zero_length_dropped_and_a_bad_aadt_blanked():
    header = "route_id,from_measure,to_measure,aadt,lanes\n"
    rows = "090,1,0,0,2\n090,1,1,5,2\n090,1,5,,44\n090,5,6,70,two\nTotal,0,5,9,\n"
    result = read({"roads.csv": f"{header}{rows}{header}Source: the road log\n"})
    assert result.drop.roads[0].table.select("from_measure", "to_measure", "aadt", "lanes").rows() == [
        (0, 1, None, 2),
        (1, 5, None, None),
        (5, 6, 70, None),
    ]
    assert result.listed("roads") == [
        (2, "repaired", "from_measure", "1.0 to 0.0"),
        (2, "set_missing", "aadt", "0"),
        (3, "rejected", "to_measure", "1.0 to 1.0"),
        (4, "set_missing", "aadt", None),
        (4, "set_missing", "lanes", "44"),
        (5, "set_missing", "lanes", "two"),
    ]
    assert result.account("roads") == {"read": 7, "used": 3, "filtered": 3, "rejected": 1}


def test_swapped_unsigned_and_zero_positions():
    positions = ["46.5,-112", "-112,46.5", "46.5,112", "112,46.5", "0,0"]
    rows = "date,latitude,longitude\n" + "".join(f"2020-01-0{day},{at}\n" for day, at in enumerate(positions, 1))
    result = read({"crashes.csv": rows, "markers.csv": MARKERS})
    assert result.drop.crashes.select("latitude", "longitude").rows() == [(46.5, -112)] * 4 + [(None, None)]
    assert [row[:2] for row in result.listed("crashes")] == [
        (3, "repaired"),
        (4, "repaired"),
        (5, "repaired"),
        (6, "set_missing"),
    ]


def test_two_spellings_are_one_route_unless_they_overlap():
    def respelled(second_start):
        base = pl.DataFrame({"route_id": ["090", "90"], "from_measure": [0, second_start], "to_measure": [5.0, 9.0]})
        return RouteSpellings(base).respell(pl.DataFrame({"route_id": ["090", "90", "9"]}))["route_id"].to_list()

    assert respelled(5) == ["090", "090", "9"]
    assert respelled(0) == ["090", "90", "9"]


def test_road_files_found_by_name_sort_into_layers():
    files = {
        "roads_east.csv": "route_id,from_measure,to_measure,aadt,lanes\n005,0,2,50,2\n",
        "roads_speed.csv": "route_id,from_measure,to_measure,speed_limit_mph\n90,0,9,55\n",
        "roads_grades.csv": "route_id,measure,grade_pct\n90,1,-3\n",
    }
    base, grades, speeds = read(files).drop.roads
    assert base.table["route_id"].to_list() == ["005", "090", "090"]
    assert (grades.is_points, grades.holds_until_next, grades.attributes) == (True, True, ("grade_pct",))
    assert speeds.table["route_id"].to_list() == ["090"]


def test_one_pass_reports_every_feed_though_the_drop_is_refused(tmp_path):
    files = {
        "roads.csv": ROADS + "090,x,7,1\n",
        "crashes.csv": HEADER + "1,2020-01-01,090,1,4\n2,2020-01-02,090,1,5\n",
        "markers.csv": "",
    }
    found = inspect_drop(write(tmp_path, files), Settings(), None, Notices())
    assert found.drop is None
    assert [refusal.cause[:35] for refusal in found.refusals] == [
        "markers.csv is empty.",
        "1 of the 3 rows of roads (33.3%) we",
    ]
    rejected, codes = group_problems(found.ledger.listed())
    assert (rejected.reason, str(rejected.examples[0])) == ("from_measure is not a number", "roads.csv row 4 (`x`)")
    assert (codes.count, "[crashes.codes.severity]" in codes.remedy) == (2, True)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"roads.csv": None}, "no road inventory"),
        ({"roads.csv": "route_id,from_measure,to_measure\n090,x,5\n"}, "No row of the road inventory is left"),
        ({"crashes.csv": None}, "no crashes"),
    ],
)
def test_what_is_required(files, words):
    with pytest.raises(DropRefusedError, match=words):
        read(files)


def test_data_docs_work_offline_and_batches_keep_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "BATCH_ROWS", 2)
    rows = HEADER + "1,2020-01-01,090,1,K\n2,2020-01-02,090,1,A\n3,2020-01-03,090,1,<script>$x\n"
    docs = tmp_path / "docs"
    found = inspect_drop(write(tmp_path / "drop", {"crashes.csv": rows}), Settings(), None, Notices(), docs)
    assert found.ledger.listed().select("source_row", "raw_value").rows() == [(4, "<script>$x")]
    links = re.findall('href="([^"]+)"', (docs / "index.html").read_text())
    pages = "".join((docs / link).read_text(encoding="utf-8") for link in links)
    assert (len(links), "severity" in pages) == (3, True)
    assert not re.search(r"<script|src=\"http|<link", pages)


def test_weather_stamped_at_the_end_of_a_local_hour():
    rows = "station_id,latitude,longitude,date,time,precipitation_mm,temperature_c\n"
    rows += "a,46,-112,2020-01-01,2400,25.4,-40\na,46,-112,2020-07-01,1300,0,100\n"
    config = 'network.timezone = "America/Denver"\nweather.stamped_at = "end"'
    result = read({"weather.csv": rows, "weather_2.csv": rows.replace("25.4", "50.8")}, config)
    assert result.drop.weather.select("time", "precipitation_in", "temperature_f").rows() == [
        (datetime(2020, 1, 2, 6, tzinfo=UTC), 2, -40),
        (datetime(2020, 7, 1, 18, tzinfo=UTC), 0, None),
    ]
    assert result.account("weather") == {"read": 4, "used": 2, "duplicate": 2}


def test_a_ritis_export_is_found_by_its_columns_and_uses_each_segments_zone():
    segments = "tmc,road,start_latitude,start_longitude,end_latitude,end_longitude,miles,timezone_name\n"
    segments += "101+01,I-90,46,-112,46,-111,1,America/Denver\n101-01,I-90,46,-111,46,-112,1,America/Chicago\n"
    readings = "tmc_code,measurement_tstamp,speed\n101+01,2021-07-01 08:05:00,61\n101-01,2021-07-01 08:05:00,62\n"
    drop = read({"TMC_Identification.csv": segments, "My download.csv": readings}).drop
    at = datetime(2021, 7, 1, 14, 5, tzinfo=UTC)
    assert drop.speeds.select("time", "speed_mph").rows() == [(at, 61), (at - timedelta(hours=1), 62)]
    assert drop.speed_segments["length_mi"].to_list() == [1, 1]


def test_counts_add_up_by_hour_without_repeats_and_stop_at_as_of():
    rows = "time,volume\n2020-05-01T08:00Z,10\n2020-05-01T08:00Z,10\n2020-05-01T08:30Z,5\n2021-05-01T08:00Z,9\n"
    result = read({"counts.csv": rows}, as_of=date(2020, 12, 31))
    assert content(result.drop.counts) == [{"time": datetime(2020, 5, 1, 8, tzinfo=UTC), "volume": 15}]


def test_fars_person_and_vehicle_files_join_by_codes():
    persons = "ST_CASE,VEH_NO,PER_TYP,AGE,INJ_SEV\n1,1,1,26,4\n1,1,2,9,0\n1,2,1,998,9\n"
    vehicles = "ST_CASE,VEH_NO,TRAV_SP,VSPD_LIM,MOD_YEAR\n1,2,998,99,9999\n1,1,70,45,2011\n"
    result = read({"vehicles/2020/person.csv": persons, "vehicles/2020/vehicle.csv": vehicles})
    columns = ("year", "driver_age", "driver_severity", "travel_speed_mph", "speed_limit_mph", "model_year")
    assert result.drop.vehicles.select(columns).rows() == [(2020, 26, "K", 70, 45, 2011), (2020, *[None] * 5)]
    assert result.listed("vehicles") == []


def test_hpms_items_in_one_file_and_the_public_release():
    items = "Year_Record|Route_ID|Begin_Point|End_Point|Data_Item|Value_Numeric\n2020|090|0|5|AADT|700\n"
    items += "2020|090|0|2|THROUGH_LANES|4\n2020|090|0|3|URBAN_CODE|99999\n"
    base, lanes, area = read({"roads.csv": items}).drop.roads
    assert (base.table["aadt"][0], lanes.table["lanes"][0], area.table["area_type"][0]) == (700, 4, "rural")
    wide = "Route_ID,Begin_Poin,End_Point,AADT,AADT_Combi,AADT_Singl,Through_La\n090,0,5,700,30,20,2\n"
    assert read({"roads.csv": wide}).drop.roads[0].table.row(0)[:7] == ("090", 0, 5, 700, 30, 20, 2)


def test_markers_without_their_sign_are_refused_and_never_turn_the_crashes():
    unsigned = {"markers.csv": MARKERS.replace("-", "")}
    with pytest.raises(DropRefusedError, match="markers seem to lack a minus sign"):
        read(unsigned | {"crashes.csv": "date,latitude,longitude\n2020-01-01,46.5,-112\n"})
    with pytest.raises(DropRefusedError, match="longitude 112, which is not in America/Denver"):
        read(unsigned, 'network.timezone = "America/Denver"')
    corrected = 'network.timezone = "America/Denver"\nmarkers.derived.longitude = "-longitude"'
    assert read(unsigned, corrected).drop.markers["longitude"].to_list() == [-112, -112.1]


def test_crashes_without_a_time_or_a_day_are_ranked_but_teach_the_outlook_nothing():
    days = pl.date_range(date(2017, 1, 1), date(2017, 12, 31), eager=True)
    rows = "".join(f"{day},{at % 24}:{at % 59:02},090,1\n" * 2 for at, day in enumerate(days))
    result = read({"crashes.csv": f"date,time,route_id,measure\n{rows}2017-03-04,,090,2\n2017-03,9:45,090,2\n"})
    settings = Settings(network={"timezone": "America/Denver"})
    network = build_network(result.drop, settings, result.notices)
    assert network.crashes["measure"].to_list() == [1] * 730 + [2, 2]
    assert timed_crashes(network, settings, result.notices)["measure"].to_list() == [1] * 730


def test_an_aadt_in_thousands_is_refused_with_the_remedy():
    roads = "route_id,from_measure,to_measure,aadt\n090,0,5,12.5\n"
    with pytest.raises(DropRefusedError, match=r"never exceeds 12\.5") as refusal:
        read({"roads.csv": roads})
    remedy = re.search(r"derived = \{.*\}", refusal.value.remedy)[0]
    assert read({"roads.csv": roads}, f"[[roads]]\n{remedy}").drop.roads[0].table["aadt"].to_list() == [12500]
    assert read({"roads.csv": roads}, "network.check_units = false").drop.roads[0].table["aadt"].to_list() == [12.5]
    result = read({"roads.csv": roads.replace("12.5", "125")})
    assert "never exceeds 125" in result.said("aadt_suspect")


def test_a_row_of_units_is_no_data_and_accents_match_however_they_are_encoded():
    roads = "route_id,from_measure,to_measure,aadt\n,mi,mi,veh/day\nSa\u0303o,0,5,900\n"
    result = read({"roads.csv": roads, "crashes.csv": "date,route_id,measure\n2020-01-01,S\u00e3o,1\n"})
    assert result.account("roads") == {"read": 2, "used": 1, "filtered": 1}
    assert result.drop.crashes["route_id"][0] == result.drop.roads[0].table["route_id"][0]


def test_a_weather_download_without_reports_gets_a_warning():
    assert "weather.csv" in read({"weather.csv": "station,valid,tmpf\n"}).said("weather_file_empty")
