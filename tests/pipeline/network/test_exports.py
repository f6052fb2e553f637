"""Faulty exports as agencies make them, from `init` to the sites."""

import json

import numpy as np
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.network.drops import EARTH, MILE_M

MILES = np.arange(0.025, 6, 0.05).round(3)


def at(east, north=0.0, decimals=7):
    """So many miles east and north of a point in Kansas."""
    longitude, latitude, _ = EARTH.fwd(-98, 39, np.degrees(np.arctan2(east, north)), np.hypot(east, north) * MILE_M)
    return [round(longitude, decimals), round(latitude, decimals)]


def write_lines(path, *features):
    features = [
        {"type": "Feature", "properties": properties, "geometry": {"type": "LineString", "coordinates": vertices}}
        for properties, vertices in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def write_rows(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def write_crashes(folder, header, rows):
    dated = [(f"{at % 12 + 1}/{at % 28 + 1}/2022", *row) for at, row in enumerate(rows)]
    write_rows(folder / "Collisions.csv", f"CRASH_DATE,{header}", dated)


def network_of(folder):
    settings, notices = parse_settings(guess_configuration(folder).text), Notices()
    network = build_network(read_drop(folder, settings, None, notices), settings, notices)
    return network, {notice.code for notice in notices.warnings}


def crashes_by_site(network):
    return np.bincount(network.crashes["site"], minlength=network.sites.height).tolist()


def test_each_carriageway_as_a_route_that_repeats_the_two_way_aadt(tmp_path):
    rows = [(f"0015{side}M", mile, mile + 1, 41000 + 500 * mile) for side in "PN" for mile in range(6)]
    write_rows(tmp_path / "Roadway_Inventory.csv", "ROUTE_ID,BEG_MP,END_MP,AADT", rows)
    write_crashes(tmp_path, "ROUTE_ID,MILEPOINT", [(f"0015{side}M", mile) for side in "PN" for mile in MILES])
    network, warnings = network_of(tmp_path)
    assert network.sites.select("length_mi", "aadt").rows() == [(1, 41000 + 500 * mile) for mile in range(6)]
    assert crashes_by_site(network) == [40] * 6
    assert warnings == {"carriageways_counted_twice"}


def test_count_stations_with_a_row_for_each_lane(tmp_path):
    write_rows(tmp_path / "Road_Segments.csv", "RTE_ID,BMP,EMP", [("SR 20", mile, mile + 1) for mile in range(6)])
    lanes = [("Eastbound", 1, 4100), ("Eastbound", 2, 2300), ("Westbound", 1, 3900), ("Westbound", 2, 2500)]
    rows = [
        (f"P{mile}", "SR 20", mile + 0.4, side, lane, count + mile) for mile in range(6) for side, lane, count in lanes
    ]
    write_rows(tmp_path / "ATR_AADT.csv", "SITE_ID,RTE_ID,MP,TRAVEL_DIR,LANE_NO,AADT", rows)
    write_crashes(tmp_path, "RTE_ID,MP", [("SR 20", mile) for mile in MILES])
    _, warnings = network_of(tmp_path)
    assert warnings == {"counts_repeated"}


def test_a_wrong_way_concurrency_whose_lines_were_generalised_differently(tmp_path):
    def bend(angles, decimals):
        return [at(3 * np.sin(angle), 3 - 3 * np.cos(angle), decimals) for angle in angles]

    write_lines(
        tmp_path / "State_Routes.geojson",
        ({"RTE_NM": "IH0020", "FROM_MP": 0, "TO_MP": 6, "ADT": 22000}, bend(np.linspace(0, 2, 201), 7)),
        ({"RTE_NM": "US0084", "FROM_MP": 40, "TO_MP": 43, "ADT": 22000}, bend(np.linspace(1.5, 0.5, 12), 5)),
    )
    crashes = [("IH0020", mile) for mile in MILES] + [("US0084", 40 + mile) for mile in MILES[:60]]
    write_crashes(tmp_path, "RTE_NM,MILEPOST", crashes)
    network, warnings = network_of(tmp_path)
    assert (network.sites["length"].sum(), warnings) == (pytest.approx(6), set())
    assert crashes_by_site(network) == [20, 30, 40, 40, 30, 20]


def test_all_nines_for_a_section_that_was_not_counted(tmp_path):
    write_rows(tmp_path / "Road_Log.csv", "ROUTE,BEGIN_MP,END_MP", [("K-7", mile, mile + 1) for mile in range(6)])
    rows = [
        ("K-7", mile, mile + 1, year, 99999 if (year, mile) in [(2022, 2), (2022, 4)] else 2100 + 10 * mile)
        for year in (2021, 2022)
        for mile in range(6)
    ]
    write_rows(tmp_path / "Traffic_Volumes.csv", "ROUTE,BEGIN_MP,END_MP,YEAR,AADT", rows)
    write_crashes(tmp_path, "ROUTE,MILEPOST", [("K-7", mile) for mile in MILES])
    network, warnings = network_of(tmp_path)
    assert network.sites["aadt"].to_list() == [2100, 2110, 2120, 2130, 2140, 2150]
    assert "aadt_placeholder" in warnings


def test_a_line_with_one_vertex_at_zero_zero(tmp_path):
    rows = [
        ({"RouteID": route, "FromMeasure": 0, "ToMeasure": 6, "AADT": 3000}, [at(east, mile) for mile in range(7)])
        for east, route in enumerate(["MN 23", "MN 27", "MN 29"])
    ]
    rows[0][1][4] = [0, 0]
    write_lines(tmp_path / "Trunk_Highways.geojson", *rows)
    write_crashes(tmp_path, "LONGITUDE,LATITUDE", [at(east, mile) for east in range(3) for mile in MILES])
    network, warnings = network_of(tmp_path)
    assert (crashes_by_site(network), warnings) == ([20] * 18, {"stray_vertices"})


def test_reports_stamped_with_the_police_stations_gps_fix(tmp_path):
    write_lines(
        tmp_path / "County_Roads.geojson",
        ({"ROUTE_NO": "CR 12", "BEG_MILE": 0, "END_MILE": 6, "AADT": 3000}, [at(0, mile) for mile in range(7)]),
    )
    drift = np.random.default_rng(0).normal(0, 4 / 1609, (45, 2))
    station = [at(0.035 + east, 2.4 + north) for east, north in drift]
    write_crashes(tmp_path, "GPS_LONG,GPS_LAT", [at(0, mile) for mile in MILES] + station)
    network, warnings = network_of(tmp_path)
    assert (crashes_by_site(network), warnings) == ([20] * 6, {"default_location"})
