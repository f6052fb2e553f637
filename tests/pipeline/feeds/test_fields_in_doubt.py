"""A time, a position or a severity that is in doubt is null, and a stamp that is only tagged UTC stays local."""

from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.load.coordinates import Extent
from roadrisk.pipeline.feeds.quality.problems import group_problems
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.outlook.clock import timed_crashes
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings
from tests.pipeline.feeds.drops import read
from tests.pipeline.feeds.test_meaning import MIX, clock, counts, crashes, day, severities, table

CHICAGO = 'network.timezone = "America/Chicago"\n'
IN_HOUSTON = {"markers.csv": "route_id,measure,latitude,longitude\n090,0,29.7,-95.4\n090,5,29.7724,-95.4\n"}
# Crashes in each hour of the day: few in the small hours, and most in the afternoon.
BY_HOUR = [5, 4, 4, 3, 3, 6, 12, 20, 18, 14, 14, 16, 19, 19, 22, 27, 28, 29, 21, 15, 12, 11, 9, 7]
HOURS = [hour for hour, count in enumerate(BY_HOUR) for _ in range(count)]
LOCAL = [datetime(2020, 1, 1, hour, row % 59 + 1) + timedelta(row * 97 % 360) for row, hour in enumerate(HOURS)]


def in_utc(moment, zone="America/Chicago"):
    return moment.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)


def stamped(stamps, name="crashes.csv", **more):
    columns = {"date": [f"{stamp:%Y/%m/%d %H:%M:%S}+00" for stamp in stamps], "route_id": ["090"]}
    return {name: table(columns | {"measure": lambda row: row / 100} | more, len(stamps))}


def moments(result):
    return [
        datetime.combine(*row) for row in result.drop.crashes.sort("source_file", "source_row")["date", "time"].rows()
    ]


@pytest.mark.parametrize("config", ["", CHICAGO])
@pytest.mark.parametrize("is_true_utc", [False, True])
def test_beside_a_local_time_column_every_crash_keeps_its_local_day(config, is_true_utc):
    stamps = [in_utc(moment) if is_true_utc else moment for moment in LOCAL]
    result = read(stamped(stamps, time=[f"{moment:%H:%M}" for moment in LOCAL]), config)
    assert moments(result) == LOCAL
    assert ("repeat the time column" in result.said("utc_tag_ignored")) != is_true_utc
    assert not result.notices.warnings


@pytest.mark.parametrize("zone", ["America/Chicago", "America/Los_Angeles", "Australia/Sydney", "Europe/Berlin"])
def test_true_utc_is_converted(zone):
    result = read(stamped([in_utc(moment, zone) for moment in LOCAL]), f'network.timezone = "{zone}"')
    assert moments(result) == LOCAL
    assert not result.said("utc_tag_ignored")


def test_hours_that_only_make_sense_as_local_stay_unless_that_is_overruled():
    result = read(stamped(LOCAL), CHICAGO)
    assert moments(result) == LOCAL
    assert "only make sense as local" in result.said("utc_tag_ignored")
    overruled = read(stamped(LOCAL), CHICAGO + "network.check_clocks = false\ncoverage.first_day = 2019-12-01")
    assert moments(overruled)[0] == datetime(2019, 12, 31, 18, 1)


def test_each_large_file_is_judged_by_its_own_hours():
    later = [moment.replace(year=2024) for moment in LOCAL]
    files = stamped(LOCAL) | stamped(list(map(in_utc, later)), "crashes_2.csv")
    assert moments(read(files, CHICAGO + "coverage.first_day = 2020-01-01")) == LOCAL + later


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/London", "Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize("is_set", [False, True])
def test_local_midnight_in_utc_is_only_a_date(zone, is_set):
    days = [day(row) for row in range(120)]
    stamps = [in_utc(datetime.combine(each, time()), zone) for each in days]
    result = read(stamped(stamps), f'network.timezone = "{zone}"' * is_set)
    assert result.drop.crashes["date"].sort().to_list() == days
    assert "time" not in result.drop.crashes
    assert "only the date" in result.said("utc_tag_ignored")
    assert not result.notices.warnings


def test_without_a_zone_the_networks_position_gives_one():
    weather = "station_id,latitude,longitude,time,precipitation_in\nA,29.7,-95.4,2020-07-01 12:00,0.1\n"
    result = read(stamped(list(map(in_utc, LOCAL))) | IN_HOUSTON | {"weather.csv": weather})
    assert moments(result) == LOCAL
    assert result.drop.weather["time"].to_list() == [datetime(2020, 7, 1, 17, tzinfo=UTC)]
    assert "America/Chicago" in result.said("timezone_from_position")


def test_a_network_on_two_clocks_has_no_zone():
    assert Extent(west=-90.3, south=35, east=-81.6, north=36.7).time_zone() is None  # Tennessee
    assert Extent(west=-124.7, south=45.5, east=-116.9, north=49).time_zone() == "America/Los_Angeles"


def test_with_no_zone_at_all_no_hour_is_used():
    result = read(stamped(list(map(in_utc, LOCAL))) | counts({}))
    assert result.drop.crashes.height == len(LOCAL)
    assert "time" not in result.drop.crashes
    assert all(words in result.said("timezone_missing") for words in ("taken as unknown", "counts feed"))
    assert not result.listed("crashes")
    # The outlook is all that reads the hours of weather, counts and speeds.
    timed = read(crashes({"time": clock}) | counts({})).drop
    assert timed_crashes(build_network(timed, Settings(), Notices()), Settings(), Notices()) is None


def test_a_12_hour_clock_gives_no_times_in_its_own_file_only():
    twelve = crashes({"time": lambda row: f"{row % 12 + 1}:10"})
    sound = {"crashes_2.csv": crashes({"crash_id": lambda row: 500 + row, "time": clock})["crashes.csv"]}
    result = read(twelve | sound)
    assert Counter(result.drop.crashes.drop_nulls("time")["source_file"]) == {"crashes_2.csv": 120}
    assert result.drop.crashes.height == 240
    (problem,) = group_problems(result.drop.ledger.listed())
    assert (problem.count, "am_pm" in problem.remedy) == (120, True)
    assert read(twelve, "network.check_clocks = false").drop.crashes["time"].count() == 120


def test_counts_on_a_12_hour_clock_are_rejected():
    result = read(counts({"time": lambda row: f"{row % 12 + 1}:00"}), CHICAGO)
    assert result.drop.counts is None
    assert result.account("counts") == {"read": 48, "rejected": 48}
    (problem,) = group_problems(result.drop.ledger.listed())
    assert "12-hour clock" in problem.reason
    assert "`am_pm`" in problem.remedy


def along_the_road(decimals):
    line = '090,0,5,900,"LINESTRING (-95.4 29.7, -95.34 29.75)"\n'
    columns = {
        "date": day,
        "latitude": lambda row: round(29.70013 + row * 0.00041, decimals(row)),
        "longitude": lambda row: round(-95.39984 + row * 0.000492, decimals(row)),
    }
    return {"roads.csv": f"route_id,from_measure,to_measure,aadt,geometry\n{line}", "crashes.csv": table(columns, 120)}


def test_a_position_good_to_a_kilometre_places_no_crash():
    drop = read(along_the_road(lambda row: 6 if row % 3 else 2)).drop
    assert drop.crashes.select("date", "latitude", "longitude").count().row(0) == (120, 80, 80)
    assert build_network(drop, Settings(), Notices()).crashes.height == 80
    with pytest.raises(DropRefusedError, match="None of the history's 120 crashes"):
        build_network(read(along_the_road(lambda row: 2)).drop, Settings(), Notices())


REVERSED = [*"KKKKKKKKABCO"]


def test_impossible_severities_are_unknown_unless_that_is_overruled():
    result = read(crashes({"severity": REVERSED}))
    assert (result.drop.crashes.height, "severity" in result.drop.crashes) == (120, False)
    assert "67% of the crashes are fatal" in result.said("severity_mix_suspect")
    overruled = read(crashes({"severity": REVERSED}), "network.check_severities = false")
    assert (severities(overruled)["K"], overruled.notices.warnings) == (80, [])


def test_only_the_file_with_impossible_severities_loses_them():
    sound = {"crashes_2.csv": crashes({"crash_id": lambda row: 500 + row, "severity": MIX})["crashes.csv"]}
    found = severities(read(crashes({"severity": REVERSED}) | sound))
    assert found == {None: 120, "K": 10, "A": 10, "B": 20, "C": 20, "O": 60}


def test_casualty_counts_stand_in_for_impossible_severities_if_they_tell_the_serious_injuries():
    columns = {"severity": REVERSED, "deaths": [0] * 11 + [1], "injuries": [0] * 8 + [1, 1, 1, 0]}
    assert "severity" not in read(crashes(columns)).drop.crashes
    columns["serious_injuries"] = [0] * 10 + [1, 0]
    assert severities(read(crashes(columns))) == {"O": 80, "C": 20, "A": 10, "K": 10}


@pytest.mark.parametrize(
    ("columns", "fatal"),
    [
        ({"severity": ["K"]}, 120),
        ({"severity": ["K", "A", "A"]}, 40),
        ({"severity": ["K"] * 119 + ["O"]}, 119),
        ({"severity": ["K", "B", "C"], "deaths": [1, 0, 0]}, 40),
        ({"deaths": [1, 0, 0], "injuries": [0, 1, 0]}, 40),
    ],
)
def test_severe_files_of_a_known_kind_keep_their_severities(columns, fatal):
    assert severities(read(crashes(columns)))["K"] == fatal


def test_many_injuries_without_a_severe_one_are_in_doubt_unless_those_are_in_another_file():
    columns = {"date": lambda row: date(2020, 1, 1) + timedelta(row % 366), "route_id": ["090"]}
    mild = {"crashes.csv": table(columns | {"measure": lambda row: row / 400, "severity": [*"BCO"]}, 1800)}
    assert "severity" not in read(mild).drop.crashes
    severe = {"crashes_2.csv": crashes({"severity": [*"KAA"]})["crashes.csv"]}
    assert severities(read(mild | severe)) == {"K": 40, "A": 80, "B": 600, "C": 600, "O": 600}
