"""Cities' exports. Each draft is judged, unedited, by what the readers make of it."""

import re
from collections import Counter

import pytest
from pyproj import Transformer

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.feeds.plan import portals
from tests.pipeline.feeds.plan.portals import DAYS, N, Town, cycle, days
from tests.pipeline.network.drops import EXAMPLES


def read(folder, edit=str):
    found = guess_configuration(folder)
    assert found.text.count("# TODO: ") == len(found.undecided)
    settings = parse_settings(edit(found.text))
    return read_drop(folder, settings, None, Notices()), settings, " ".join(found.undecided)


def tally(table, name):
    return Counter(table[name]) if name in table else None


def town_with(folder, **crashes):
    town = Town(folder, -95.4, 29.7)
    town.layer("streets.geojson", {"FULLNAME": town.names})
    town.table("collisions.csv", {"Date": DAYS, "Lat": town.lat, "Lon": town.lon} | crashes)
    return town


def test_new_york_has_lines_as_text_and_counts_of_people_hurt(tmp_path):
    portals.new_york(tmp_path)
    drop, settings, todo = read(tmp_path)
    assert (settings.network.timezone, todo) == ("America/New_York", "")
    (streets,) = drop.roads
    assert streets.table.select("route_id", "lanes", "speed_limit_mph").sort("route_id").row(-1) == ("Oak St", 2, 25)
    assert tally(streets.table, "one_way") == {"forward": 3, "backward": 3, "no": 18}
    assert tally(drop.crashes, "pedestrian") == {True: 31, False: 89}
    assert tally(drop.crashes, "bicycle") == {True: 30, False: 90}
    assert tally(drop.crashes, "severity") == {"K": 1, "C": 60, "O": 59}


def test_chicago_has_names_in_parts_address_ranges_and_other_layers(tmp_path):
    portals.chicago(tmp_path)
    drop, settings, todo = read(tmp_path)
    (streets,) = drop.roads
    assert streets.is_streets
    assert {"W Oak St", "N Oak Ave"} < set(streets.table["route_id"])
    assert tally(streets.table, "one_way") == {"forward": 3, "backward": 3, "no": 18}
    assert (settings.network.timezone, settings.intersections) == ("America/Chicago", ())
    assert sorted(drop.count_points["aadt"]) == [8200, 14600]
    groups = ("rear_end", "pedestrian", "bicycle", "sideswipe", "angle", None)
    assert tally(drop.crashes, "crash_group") == dict.fromkeys(groups, 20)
    assert "could not be placed, and count as not recorded: CODE 77 (20)" in todo
    assert tally(drop.crashes, "light_condition") == dict.fromkeys(("daylight", "dark", "twilight", None), 30)
    assert tally(drop.crashes, "surface_condition") == dict.fromkeys(("dry", "wet", "snow_ice", None), 30)
    assert tally(drop.crashes, "junction_related") == {True: 40, False: 40, None: 40}
    assert tally(drop.crashes, "severity") == dict.fromkeys("KABCO", 24)


def test_seattle_has_state_plane_coordinates_and_a_layer_of_signals(tmp_path):
    portals.seattle(tmp_path)
    drop, settings, _ = read(tmp_path)
    assert (settings.network.timezone, settings.crashes[0].crs) == ("America/Los_Angeles", "EPSG:2285")
    assert settings.roads[0].columns["route_id"] == "STNAME_ORD"
    assert drop.intersections["control"].to_list() == ["signal", "signal"]
    assert drop.crashes["time"].count() == N
    assert tally(drop.crashes, "severity") == dict.fromkeys("KACO", 30)
    assert tally(drop.crashes, "junction_related") == {True: 60, False: 60}
    assert tally(drop.crashes, "pedestrian") == tally(drop.crashes, "bicycle") == {True: 24, False: 96}


@pytest.mark.slow
def test_leeds_has_paths_to_leave_out_and_numeric_codes_that_are_not_guessed(tmp_path):
    portals.leeds(tmp_path)
    drop, settings, todo = read(tmp_path)
    assert (settings.network.timezone, settings.crashes[0].crs) == ("Europe/London", "EPSG:27700")
    assert tally(drop.roads[0].table, "speed_limit_mph") == {30: 24}
    assert sorted(drop.count_points["year", "aadt"].rows()) == [(2021, 9000), (2022, 9500)]
    assert not {"light_condition", "surface_condition", "pedestrian"} & set(drop.crashes.columns)
    assert "light_conditions may hold light_condition, in codes that only you know: 1 (60), 4 (60)" in todo

    def filled(text):
        text = re.sub(r"# (light_condition = |\[crashes.codes.light)", r"\1", text)
        return text.replace("# dark = []", "dark = [4]")

    assert tally(read(tmp_path, filled)[0].crashes, "light_condition") == {"dark": 60, None: 60}


def test_recife_is_in_portuguese_and_kilometres(tmp_path):
    portals.recife(tmp_path)
    drop, settings, todo = read(tmp_path)
    assert (settings.network.timezone, settings.network.measure_unit, todo) == ("America/Recife", "km", "")
    assert drop.roads[0].table.select("route_id", "speed_limit_mph").sort("route_id").row(-1) == (
        "Oak St",
        pytest.approx(37.28, 0.001),
    )
    assert drop.intersections.height == 2
    assert tally(drop.crashes, "pedestrian") == {True: 60, False: 60}


def test_counts_at_points_lose_their_failures_and_may_have_a_column_for_each_year(tmp_path):
    town = town_with(tmp_path)
    place = {"Lat": town.lat[:2], "Lon": town.lon[:2]}
    town.table("counts.csv", place | {"ADT": [900, 40], "Date": "2022-03-14", "Count Status": ["OK", "Failed - tube"]})
    town.table("old_traffic.csv", place | {"2019": [700, None], "2020": [None, 800], "AMPeak2019": 70})
    assert sorted(read(tmp_path)[0].count_points["year", "aadt"].rows()) == [(2019, 700), (2020, 800), (2022, 900)]


def test_coordinates_that_no_system_puts_on_the_streets_are_a_question(tmp_path):
    town_with(tmp_path).table("traffic.csv", {"X": [-9e8], "Y": [9e8], "ADT": [900]})
    assert "projected coordinates" in guess_configuration(tmp_path).undecided[0]


def test_units_that_are_blank_or_unknown_or_no_longer_worded_so_are_not_recorded(tmp_path):
    dates = [f"{2021 + at // 60}-{1 + at % 12:02}-20" for at in range(N)]
    second = cycle("Pedestrian", "{Auto}", None, "Unknown", rows=60) + ["CAR"] * 60
    town_with(tmp_path, Date=dates, **{"Unit 1": cycle("Auto", "Auto", None, None), "Unit 2": second})
    assert tally(read(tmp_path)[0].crashes, "pedestrian") == {True: 15, False: 15, None: 90}


def test_one_among_other_codes_is_not_yes(tmp_path):
    town_with(tmp_path, Pedestrian_Flag=cycle(1, 2, 2, 2), Intersection_Related=cycle(1, 1, 1, 2))
    drop, _, todo = read(tmp_path)
    assert not {"pedestrian", "junction_related"} & set(drop.crashes.columns)
    assert todo.count("in codes that only you know") == 2


@pytest.mark.parametrize(
    ("counts", "severities"),
    [
        ({"Fatal": [1, 0, 0, 0], "Injury": [2, 0, 1, 1], "PDO": [5, 3, 0, 4]}, {"K": 1, "C": 4, "O": 12}),
        ({"K": 0, "A": [1, 0, 0, 0], "B": 1, "C": 2, "O": 3}, {"A": 1, "B": 4, "C": 8, "O": 12}),
        ({"Total Crashes": 5, "Fatal Crashes": [1, 0, 0, 0], "Injury Crashes": 2}, {"K": 1, "C": 8, "O": 11}),
        ({"Crashes": [2, 3, 4, 5], "Severity": ["Fatal", "PDO"] * 2}, {"K": 6, "O": 8}),
    ],
)
def test_one_sheet_is_both_inventory_and_summary(tmp_path, counts, severities):
    sites = {"Location": ["Oak & 1st", "Elm & 2nd"] * 2, "Year": [2021, 2021, 2022, 2022], "Major AADT": 9100}
    Town(tmp_path, 0, 0).table("screening.csv", sites | {"Control": ["Signalized", "4-way stop"] * 2} | counts)
    drop, _, todo = read(tmp_path)
    assert (drop.roads, todo) == ((), "")
    assert tally(drop.crashes, "severity") == severities
    assert set(drop.intersections["intersection_id", "control", "aadt_major"].rows()) == {
        ("Oak & 1st", "signal", 9100),
        ("Elm & 2nd", "all_way_stop", 9100),
    }


def test_lines_with_measures_in_whole_numbers_are_no_streets(tmp_path):
    town = Town(tmp_path, 0, 0)
    town.layer("log.geojson", {"Route": town.names, "From": 0, "To": 728, "AADT": 5000})  # 0.002 degrees, in feet
    assert parse_settings(guess_configuration(tmp_path).text).roads[0].columns["to_measure"] == "To"


def test_a_summary_may_have_a_column_for_each_year(tmp_path):
    Town(tmp_path, 0, 0).table("top.csv", {"Int_ID": ["a1", "a2"], "Crashes 2021": [2, 3], "Crashes 2022": [4, 0]})
    assert Counter(read(tmp_path)[0].crashes["date"].dt.year()) == {2021: 5, 2022: 4}


def test_a_summary_beside_reports_is_only_an_inventory(tmp_path):
    town = town_with(tmp_path)
    town.table("top.csv", {"Lat": town.lat[:2], "Lon": town.lon[:2], "Year": 2022, "Legs": 4, "Crashes": [9, 7]})
    drop = read(tmp_path)[0]
    assert (drop.crashes.height, drop.intersections["legs"].to_list()) == (N, [4, 4])


def test_reports_that_carry_their_places_total_are_no_summary(tmp_path):
    town = town_with(tmp_path)
    places = {"Lat": cycle(*town.lat[:2]), "Lon": cycle(*town.lon[:2])}
    town.table("collisions.csv", places | {"Year": 2022, "Month": cycle(*range(1, 13)), "Total Crashes": N // 2})
    assert read(tmp_path)[0].crashes.height == N


def test_on_a_network_with_measures_intersections_are_only_offered(tmp_path):
    town = Town(tmp_path, 0, 0)
    town.table("log.csv", {"Route": "7", "BMP": [0, 1], "EMP": [1, 2], "AADT": 5000})
    town.table("collisions.csv", {"Date": DAYS, "Route": "7", "MP": 0.5})
    town.table("signals.csv", {"Route": "7", "MP": [0.5, 1.5]})
    assert read(tmp_path)[0].intersections is None

    def taken(text):
        return re.sub(r"(?m)^# (\[+intersections|\w+ = )", r"\1", text)

    assert read(tmp_path, taken)[0].intersections["measure", "control"].rows() == [(0.5, "signal"), (1.5, "signal")]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["houston", "cambridge", "london"])
def test_the_real_cities_drafts_read_as_their_examples_do(shared, name):
    folder = shared / "data" / name
    drop = read(folder)[0]
    example = read_drop(folder, parse_settings((EXAMPLES / f"{name}.toml").read_text()), None, Notices())
    for column in ("severity", "date"):
        assert tally(drop.crashes, column) == tally(example.crashes, column)
    for column in {"pedestrian", "bicycle"} & set(example.crashes.columns):
        assert drop.crashes[column].sum() == example.crashes[column].sum()
    assert [layer.table.height for layer in drop.roads] == [layer.table.height for layer in example.roads]
    assert drop.intersections.height == example.intersections.height
    assert name == "london" or drop.count_points["aadt"].sum() == example.count_points["aadt"].sum()


def test_degrees_minutes_and_seconds_in_columns_of_their_own(tmp_path):
    town = Town(tmp_path, -122.6, 45.5)
    town.layer("streets.geojson", {"name": town.names})
    parts = {}
    for axis, angles in (("LAT", town.lat), ("LONGTD", town.lon)):
        seconds = [round(abs(angle) * 3600, 2) for angle in angles]
        parts[f"{axis}_DEG_NO"] = [int(angle) for angle in angles]
        parts[f"{axis}_MINUTE_NO"] = [int(each // 60 % 60) for each in seconds]
        parts[f"{axis}_SEC_NO"] = [each % 60 for each in seconds]
    town.table("CRASH.csv", {"CRASH_DT": days("%Y-%m-%d"), **parts})
    crashes = read_drop(tmp_path, parse_settings(guess_configuration(tmp_path).text), None, Notices()).crashes
    assert crashes["longitude"].to_list() == pytest.approx(town.lon, abs=1e-5)
    assert crashes["latitude"].to_list() == pytest.approx(town.lat, abs=1e-5)


def test_a_pair_in_one_cell_wins_over_rounded_coordinates(tmp_path):
    town = Town(tmp_path, -79.05, 35.9)
    town.layer("streets.geojson", {"name": town.names})
    pairs = [f"{lat:.6f}; {lon:.6f}" for lat, lon in zip(town.lat, town.lon, strict=True)]
    town.table("crashes.csv", {"date": days("%F"), "point": pairs, "latitude": [36.0] * N, "longitude": [-79.0] * N})
    assert read(tmp_path)[0].crashes["latitude"].to_list() == pytest.approx(town.lat)


def test_a_table_of_drivers_holds_the_crashes_where_no_other_does(tmp_path):
    town = Town(tmp_path, -122.3, 47.3)
    town.layer("streets.geojson", {"name": town.names})
    drivers = {"age": cycle(*range(18, 80)), "modelyr": cycle(*range(2000, 2020))}
    town.table("person21.csv", {"crash_dt": days("%F"), "lat": town.lat, "lon": town.lon, **drivers})
    drop = read(tmp_path)[0]
    assert (drop.crashes.height, drop.vehicles.height) == (N, N)


def test_projected_coordinates_are_found_under_any_names(tmp_path):
    town = town_with(tmp_path)
    east, north = Transformer.from_crs(4326, 32615, always_xy=True).transform(town.lon, town.lat)
    town.table("collisions.csv", {"Date": DAYS, "gd1": list(map(round, east)), "gd2": list(map(round, north))})
    crashes = read(tmp_path)[0].crashes.sort("source_row")
    assert crashes["latitude"].to_list() == pytest.approx(town.lat, abs=5e-5)
    assert crashes["longitude"].to_list() == pytest.approx(town.lon, abs=5e-5)
