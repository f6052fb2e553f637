"""Columns that have a role's name and another meaning. Each draft is judged by what the readers make of it."""

import random
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.schemas.settings.load import parse_settings

N = 120
DAYS = [date(2022, 1, 1) + timedelta(days=3 * at + at // 20) for at in range(N)]
ROADS = {"Route": "7", "BMP": list(range(10)), "EMP": list(range(1, 11)), "AADT": list(range(5000, 6000, 100))}
PLACES = {"Route": "7", "MP": [at * 37 % 1000 / 100 for at in range(N)]}
CRASHES = {"Date": DAYS, **PLACES}
HOURS = [f"2022-03-{1 + at // 24:02} {at % 24:02}:00" for at in range(N)]


def cycle(*values, rows=N):
    return [values[at % len(values)] for at in range(rows)]


def later(days):
    return [day + timedelta(days=days + at % 3) for at, day in enumerate(DAYS)]


def twice(table):
    return {
        name: [v for v in cells for _ in "ab"] if isinstance(cells, list) else cells for name, cells in table.items()
    }


@dataclass
class Draft:
    folder: object
    text: str
    todo: list

    @property
    def settings(self):
        return parse_settings(self.text)

    def drop(self):
        return read_drop(self.folder, self.settings, None, Notices())

    def network(self):
        return build_network(self.drop(), self.settings, Notices())

    def asks(self, *words):
        return any(all(word in question for word in words) for question in self.todo)


@pytest.fixture
def draft(tmp_path):
    def write(**tables):
        for name, table in ({"log": ROADS, "collisions": CRASHES} | tables).items():
            cells = {
                key: pl.Series(cells, strict=False) if isinstance(cells, list) else pl.lit(cells)
                for key, cells in table.items()
            }
            pl.select(**cells).write_csv(tmp_path / f"{name}.csv")
        guess = guess_configuration(tmp_path)
        return Draft(tmp_path, guess.text, [question for question in guess.undecided if "time zone" not in question])

    return write


def test_a_count_files_peak_hour_volume_is_not_the_aadt(draft):
    counts = {"RTE": "7", "FROM_MI": ROADS["BMP"], "TO_MI": ROADS["EMP"], "VOLUME": list(range(480, 580, 10))}
    counts |= {"PEAK_HOUR": "17:00", "ANN_AVG_DAILY_TRAF": ROADS["AADT"]}
    found = draft(log={name: ROADS[name] for name in ("Route", "BMP", "EMP")}, short_counts=counts)
    assert found.network().sites["aadt"].to_list() == ROADS["AADT"]


def test_a_guardrails_offset_from_its_post_is_not_its_distance_from_the_lane(draft):
    rails = {"ASSET_ID": [f"GR{at}" for at in range(8)], "ROUTE": "7", "BEG_MP": [at + 0.125 for at in range(8)]}
    rails |= {"END_MP": [at + 0.4 for at in range(8)], "REF_POST": list(range(8)), "OFFSET": 0.125}
    rails |= {"TYPE": cycle("Left", "Right", rows=8), "RAIL": "W-Beam", "HEIGHT": 2.25}
    barriers = draft(guardrail=rails).drop().barriers
    assert "offset_ft" not in barriers
    assert set(barriers["barrier_type"]) == {"w-beam"}
    assert set(barriers["height_in"]) == {27}


def test_a_count_of_intervals_is_not_the_hours_traffic(draft):
    traffic = cycle(*range(40, 1000, 40))
    found = draft(atr={"Site": "A1", "Timestamp": HOURS, "Count": cycle(4, 4, 4, 4, 3), "Vehicles": traffic})
    assert sorted(found.drop().counts["volume"]) == sorted(traffic)


@pytest.mark.parametrize("name", ["Dossier", "CRASH_KEY"])
def test_the_rows_of_one_crash_are_found_by_the_column_that_they_share(draft, name):
    units = twice(CRASHES | {name: [f"22-{7000 + at}" for at in range(N)]})
    found = draft(collisions={"ID": list(range(9001, 9001 + 2 * N)), **units})
    assert (found.drop().crashes.height, found.todo) == (N, [])


def test_rows_that_repeat_with_no_id_in_common_are_a_question(draft):
    assert draft(collisions={"ID": list(range(1, 2 * N + 1)), **twice(CRASHES)}).asks("50%", "row for each vehicle")


def test_an_amended_report_has_its_crashs_id_and_a_number_of_its_own(draft):
    amended = {name: cells + cells[:10] if isinstance(cells, list) else cells for name, cells in CRASHES.items()}
    ids = {"Report ID": list(range(500, 510 + N)), "Case Number": cycle(*range(7000, 7000 + N), rows=N + 10)}
    assert draft(collisions=ids | amended).drop().crashes.height == N


def test_the_road_that_crosses_is_not_the_crashs_route(draft):
    log = twice(ROADS) | {"Route": cycle("7", "9", rows=20)}
    found = draft(log=log, collisions=CRASHES | {"Intersecting Route": cycle("7", "9")})
    assert set(found.network().crashes["route_id"]) == {"7"}


def test_a_layer_with_only_the_day_of_its_last_edit_holds_no_crashes(draft):
    found = draft(signs={"last_edited_date": DAYS, **PLACES})
    assert (len(found.settings.crashes), found.todo) == (1, [])


def test_the_id_of_a_place_does_not_merge_its_crashes(draft):
    found = draft(collisions=CRASHES | {"MP": cycle(0.5, 3.5, 6.5, 9.5), "ID": cycle(41, 57, 63, 88)})
    assert found.drop().crashes.height == N


def test_a_row_counter_is_no_id_for_next_years_file_repeats_it(draft):
    assert "crash_id" not in draft(collisions={"ID": list(range(1, N + 1)), **CRASHES}).drop().crashes


@pytest.mark.parametrize("agency", [{"Agency": ["State"] * 60 + ["City"] * 60}, {}])
def test_report_numbers_that_each_agency_issues_do_not_merge_crashes(draft, agency):
    found = draft(collisions=CRASHES | {"Report No": cycle(*range(100, 160))} | agency)
    assert found.drop().crashes.height == N
    assert found.asks("Report No", "share its values") == (not agency)


def test_ids_that_start_again_each_year_are_told_apart(draft):
    days = DAYS[::2] + [day.replace(year=2023) for day in DAYS[::2]]
    assert draft(collisions={"Date": days, **PLACES, "Case No": cycle(*range(100, 160))}).drop().crashes.height == N


@pytest.mark.parametrize(
    "dates",
    [
        {"Date": later(4), "Date Occurred": DAYS},
        {"Entry Date": later(9), "Occ Date": DAYS},
        {"Date": later(2), "Crash Date": DAYS},
        {"Date": date(2023, 2, 1), "Inc_Dt": DAYS},
        {"Birth Date": later(-9000), "Date": DAYS},
        {"Date": later(20), "Yr": 2022, "Month": [day.month for day in DAYS], "Day": [day.day for day in DAYS]},
    ],
)
def test_the_day_of_the_crash_wins_over_the_paperworks(draft, dates):
    found = draft(collisions=dates | PLACES)
    assert (found.drop().crashes["date"].to_list(), found.todo) == (DAYS, [])


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"Date Entered": DAYS}, ("Date Entered", "day of the report")),
        ({"Date": DAYS, "Report Time": cycle("09:15", "17:40")}, ("Report Time", "the call")),
        ({"Date": DAYS, "Time": cycle(5, 12, 31, 48, 55, 27)}, ("Time", "round the clock")),
        ({"Date": DAYS, "Time": cycle("Day", "Night")}, ("Time", "not times of day")),
        ({"Year": 2022, "Month": cycle(*range(1, 13)), "Day": cycle(*range(1, 8))}, ("Day", "days of the week")),
        ({"Year": cycle(1998, 2009, *range(2014, 2023)), "Month": cycle(*range(1, 13))}, ("Year", "model years")),
        ({"Date": DAYS, "Fatal": cycle(2, 2, 2, 1)}, ("Fatal", "never 0")),
        ({"Date": DAYS, "Severity": [at * 1.5 for at in range(N)]}, ("Severity", "too many")),
        ({"Date": DAYS, "Driver Injury Severity": cycle("K", "O")}, ("one person's injury",)),
        ({"Date": DAYS, "Pedestrians Killed": cycle(0, 0, 1)}, ("Pedestrians Killed", "counts all")),
        ({"Date": DAYS, "Status": cycle("A", "A", "V")}, ("A (80), V (40)",)),
    ],
)
def test_a_doubtful_crash_column_is_named(draft, columns, words):
    found = draft(collisions=columns | PLACES)
    assert len(found.todo) == 1
    assert found.asks(*words)
    assert not found.settings.crashes[0].columns.get("deaths")


@pytest.mark.parametrize(
    "columns",
    [
        {"tot_killed": cycle(1, 0, 0, 0), "tot_inj": cycle(0, 2, 0, 0), "peds_killed": cycle(0, 0, 0, 0)},
        {"Fatal Flag": cycle("Y", "N", "N", "N"), "Injury Flag": cycle("N", "Y", "N", "N")},
        {"mortos": cycle(1, 0, 0, 0), "feridos": cycle(0, 1, 0, 0), "feridos pedestres": cycle(0, 0, 0, 0)},
    ],
)
def test_counts_of_all_who_were_killed_and_hurt_are_read(draft, columns):
    found = draft(collisions=CRASHES | columns)
    crashes = found.drop().crashes
    assert (crashes["deaths"].sum(), (crashes["injuries"] > 0).sum(), found.todo) == (30, 30, [])
    assert (Counter(crashes["severity"])["K"], Counter(crashes["severity"])["O"]) == (30, 60)


@pytest.mark.parametrize(
    "columns",
    [
        {"Severity": cycle("Minor", "Severe"), "Crash Type": cycle("Fatal", "Minor Injury", "PDO", "PDO")},
        {"Damage Severity": cycle("Minor", "Severe"), "Outcome": cycle("Fatal", "Possible Injury", "PDO", "PDO")},
    ],
)
def test_severity_comes_from_what_tells_of_injury(draft, columns):
    found = draft(collisions=CRASHES | columns)
    levels = Counter(found.drop().crashes["severity"])
    assert (levels["K"], levels["O"], found.todo) == (30, 60, [])


@pytest.mark.parametrize(("clocks", "hours"), [(("03:10", "03:10"), {3, 15}), (("07:30", "17:10"), {7, 17})])
def test_am_and_pm_count_only_beside_a_12_hour_clock(draft, clocks, hours):
    times = [clock[:-1] + str(at % 10) for at, clock in enumerate(cycle(*clocks))]
    found = draft(collisions=CRASHES | {"Time": times, "Half": cycle("a.m.", "p.m.")})
    assert set(found.drop().crashes["time"].dt.hour()) == hours
    assert ("am_pm" in found.settings.crashes[0].columns) == (15 in hours)


def test_a_distance_from_the_junction_is_not_the_measure(draft):
    found = draft(collisions={"Date": DAYS, "Route": "7", "Measure": cycle(0.01, 0.1, 0.25), "Route MP": PLACES["MP"]})
    assert found.settings.crashes[0].columns["measure"] == "Route MP"


def test_crashes_that_carry_their_roads_section_and_speed_limit_are_no_road_layer(draft, tmp_path):
    section = {"BMP": [int(at) for at in PLACES["MP"]], "EMP": [int(at) + 1 for at in PLACES["MP"]], "Speed Limit": 55}
    draft(export={"Crash Date": DAYS, **PLACES, **section})
    (tmp_path / "collisions.csv").unlink()
    settings = parse_settings(guess_configuration(tmp_path).text)
    assert [source.files for source in (*settings.roads, *settings.crashes)] == [("log.csv",), ("export.csv",)]


@pytest.mark.parametrize(
    ("column", "named"),
    [
        ({"Report Status": cycle("Closed", "Open", "VOID")}, "VOID (40)"),
        ({"IS_DELETED": cycle(0, None, 1)}, "IS_DELETED is 1 (40)"),
        ({"Reportable": cycle("Y", "Y", "N")}, "Reportable is N (40)"),
        ({"Class": cycle("Reportable", "Reportable", "Non-Reportable")}, "Non-Reportable (40)"),
    ],
)
def test_void_reports_are_left_out_and_named(draft, column, named):
    found = draft(collisions=CRASHES | column)
    assert found.asks(named)
    assert found.drop().crashes.height == 80


@pytest.mark.parametrize(
    ("column", "miles"),
    [
        ({"LIFECYCLE": ["Existing"] * 6 + [None, "Proposed", "Abandoned", "Under Construction"]}, 7),
        ({"Surface": ["Asphalt"] * 9 + ["Not Built"]}, 9),
        ({"RETIRE_DATE": [None] * 8 + ["2015-06-30"] * 2}, 8),
        ({"Active": ["Y"] * 9 + ["N"]}, 9),
        ({"Rumble Strip Status": ["Installed"] * 5 + ["Planned"] * 5}, 10),
    ],
)
def test_roads_not_in_use_are_left_out_and_named(draft, column, miles):
    found = draft(log=ROADS | column, collisions=CRASHES | {"MP": [at * 0.7 for at in PLACES["MP"]]})
    assert found.network().sites["length"].sum() == miles
    assert found.asks(*column) == (miles < 10)


@pytest.mark.parametrize("name", ["Count_Yr", "YEAR"])
def test_the_year_of_a_count_or_of_construction_does_not_shrink_the_network(draft, name):
    found = draft(log=ROADS | {name: cycle(2019, 2021, 2022, rows=10)})
    assert (found.network().sites["aadt"].to_list(), found.todo) == (ROADS["AADT"], [])


def test_roads_counted_in_turns_all_stay(draft):
    found = draft(log=twice(ROADS) | {"AADT_YEAR": cycle(2018, 2021, 2019, 2022, rows=20)})
    assert found.network().sites["length"].sum() == 10


def test_an_inventory_of_several_years_keeps_its_years(draft):
    found = draft(log=twice(ROADS) | {"Year": cycle(2021, 2022, rows=20), "AADT": cycle(900, 1000, rows=20)})
    assert set(found.network().sites["aadt"]) == {1000}


@pytest.mark.parametrize("names", [("ADT 2021", "ADT 2022", "ADT 2045"), ("AADT21", "AADT22", "FUT_AADT")])
def test_each_year_has_its_own_aadt_and_a_forecast_has_none(draft, names):
    log = {name: ROADS[name] for name in ("Route", "BMP", "EMP")} | dict(zip(names, (900, 1000, 7000), strict=True))
    days = [day.replace(year=2021) for day in DAYS[::2]] + DAYS[::2]
    network = draft(log=log, collisions=CRASHES | {"Date": days}).network()
    assert set(network.site_years.select("year", "aadt").rows()) == {(2021, 900), (2022, 1000)}
    assert set(network.sites["aadt"]) == {1000}


@pytest.mark.parametrize(
    ("columns", "field", "words"),
    [
        ({"Lane Width": 24}, "lane_width_ft", "outside 2.2 to 20"),
        ({"speed_limit_mph": cycle(1, 2, 3, rows=10)}, "speed_limit_mph", "outside 10 to 140"),
        ({"Lanes": cycle(0.4, 1.7, 2.9, rows=10)}, "lanes", "not whole"),
        ({"Grade": cycle(55, 80, 95, rows=10)}, "grade_pct", "outside -30 to 30"),
    ],
)
def test_a_road_column_whose_values_do_not_fit_is_named_and_not_read(draft, columns, field, words):
    found = draft(log=ROADS | columns)
    assert found.asks(*columns, words)
    assert field not in found.drop().roads[0].table


@pytest.mark.parametrize(
    ("traffic", "words"),
    [({"AADT_2048": 9000}, "forecast"), ({"ADT": cycle(2019, 2021, rows=10)}, "are years"), ({"AADT": 3}, "outside")],
)
def test_what_is_no_counted_traffic_is_not_the_aadt(draft, traffic, words):
    found = draft(log={name: ROADS[name] for name in ("Route", "BMP", "EMP")} | traffic)
    assert found.asks(*traffic, words)
    assert found.asks("No file", "AADT")


def test_a_lanes_number_is_not_the_number_of_lanes(draft):
    assert draft(log=twice(ROADS) | {"Lanes": cycle(1, 2, rows=20)}).asks("numbers the lanes")


@pytest.mark.parametrize(
    ("log", "is_mapped", "is_asked"),
    [
        (twice(ROADS) | {"DIR": cycle("NB", "SB", rows=20), "AADT": cycle(520, 480, rows=20)}, True, False),
        (twice(ROADS) | {"DIR": cycle("NB", "SB", rows=20)}, False, True),
        (twice(ROADS) | {"DIR": cycle(1, 5, rows=20), "AADT": cycle(520, 480, rows=20)}, False, True),
        (ROADS | {"direction": "N"}, False, False),
    ],
)
def test_a_direction_is_a_counts_only_where_each_has_its_row(draft, log, is_mapped, is_asked):
    found = draft(log=log)
    assert ("direction" in found.drop().roads[0].table, bool(found.todo)) == (is_mapped, is_asked)


def test_a_kind_of_road_is_the_facility_type_only_if_it_tells_ramps(draft):
    found = draft(log=ROADS | {"Road Type": ["Freeway"] * 9 + ["Off Ramp"]})
    assert Counter(found.drop().roads[0].table["facility_type"]) == {"mainline": 9, "ramp": 1}
    assert "facility_type" not in draft(log=ROADS | {"Facility Type": "Arterial"}).drop().roads[0].table
    assert draft(log=ROADS | {"Facility Type": [2] * 9 + [4]}).asks("2 (9), 4 (1)")


def test_a_route_number_that_two_systems_share_gets_its_prefix(draft):
    found = draft(
        log=twice(ROADS) | {"Route Type": cycle("US", "SR", rows=20)}, collisions=CRASHES | {"Route Type": "SR"}
    )
    assert (found.network().sites["length"].sum(), set(found.network().crashes["route_id"])) == (20, {"SR-7"})


def test_a_vehicles_year_and_weight_are_its_own(draft):
    years = cycle(1999, 2008, *range(2013, 2023))
    units = {
        "Age": cycle(*range(18, 70)),
        "Year": years,
        "Make": "Ford",
        "Weight": cycle(3200, 4400),
        "Travel Speed": 40,
    }
    vehicles = draft(units=units).drop().vehicles
    assert sorted(vehicles["model_year"]) == sorted(years)
    assert not {"year", "sample_weight"} & set(vehicles.columns)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ({"Precip": cycle(0, 20, 40, 70)}, "chances in per cent"),
        ({"Rain": [at // 5 / 100 for at in range(N)]}, "running"),
        ({"Wind": cycle(90, 180, 270, 350)}, "outside 0 to 100"),
        ({"Temp": cycle(-3, 8, 21)}, "Celsius"),
    ],
)
def test_a_doubtful_weather_column_is_named(draft, column, words):
    found = draft(rwis={"Station": "A", "Lat": 40.1, "Lon": -100.2, "Timestamp": HOURS, "Vis": 10} | column)
    assert found.asks(*column, words)


def test_sound_hourly_rain_and_crashes_bring_no_question(draft):
    for seed in range(5):
        chance = random.Random(seed)
        rain = [round(chance.expovariate(20), 2) * (chance.random() < 0.4) for _ in HOURS]
        crashes = {"Date": chance.choices(DAYS, k=N), "Route": "7", "MP": [chance.randrange(100) / 10 for _ in DAYS]}
        crashes |= {"Crash ID": chance.sample(range(10**6), N), "Last Updated Date": date(2023, 5, 1)}
        rwis = {"Station": "A", "Lat": 40.1, "Lon": -100.2, "Timestamp": HOURS, "Rain": rain}
        assert draft(collisions=crashes, rwis=rwis).todo == []


def test_a_file_without_a_header_is_named_with_a_template_that_works(draft, tmp_path):
    draft()
    path = tmp_path / "collisions.csv"
    path.write_text(path.read_text().split("\n", 1)[1])
    guess = guess_configuration(tmp_path)
    (question,) = guess.undecided
    assert "collisions.csv seems to have no header" in question
    text = guess.text.replace('"COLUMN_1", "COLUMN_2", "COLUMN_3"', '"date", "route_id", "measure"')
    for start in ("[[crashes]]", "files =", "column_names ="):
        text = text.replace(f"# {start}", start)
    assert Draft(tmp_path, text, []).drop().crashes.height == N
