from datetime import date, time

import polars as pl

from roadrisk.pipeline.diagnosis.marks import pattern_marks


def test_a_crash_is_in_one_group_and_a_blank_is_not_a_no():
    crashes = pl.DataFrame(
        {
            "crash_group": ["rear_end", "angle", "pedestrian", None, None, "other"],
            "pedestrian": [False, True, False, False, None, None],
            "light_condition": ["dark", "twilight", "daylight", None, "dark", "dark"],
        }
    )
    marks = pattern_marks(crashes, None)

    assert marks["rear_end"].to_list() == [True, False, False, None, None, False]
    assert marks["angle"].to_list() == [False, False, False, None, None, False]
    assert marks["pedestrian"].to_list() == [False, True, True, False, None, False]
    assert marks["dark"].to_list() == [True, False, False, None, True, True]
    assert marks["wet"].count() == 0


def test_columns_filled_only_for_pedestrians_and_cyclists_say_no_by_a_blank():
    crashes = pl.DataFrame({"pedestrian": [True, False, None, None], "bicycle": [False, True, None, None]})

    assert pattern_marks(crashes, None)["pedestrian"].to_list() == [True, False, False, False]


def test_junction_is_no_pattern_at_an_intersection():
    crashes = pl.DataFrame({"junction_related": [True, False, None]})

    assert pattern_marks(crashes, None)["junction"].to_list() == [True, False, None]
    assert pattern_marks(crashes, None, at_junctions=True)["junction"].count() == 0


def test_crashes_that_are_all_at_the_other_kind_of_site_are_dark_by_their_own_position():
    crashes = pl.DataFrame({"date": date(2023, 6, 21), "time": [time(12, 5), time(23, 5)], "date_precision": "day"})
    crashes = crashes.with_columns(site=pl.lit(None, pl.Int64), latitude=47.6, longitude=-122.33)
    places = pl.DataFrame({"latitude": [0.0], "longitude": [0.0]})

    assert pattern_marks(crashes, "America/Los_Angeles", places)["dark"].to_list() == [False, True]


def in_seattle(days, times):
    crashes = pl.DataFrame({"site": 0, "date": days, "time": times, "date_precision": "day"})
    return pattern_marks(crashes, "America/Los_Angeles", pl.DataFrame({"latitude": [47.6], "longitude": [-122.33]}))


def test_without_a_light_column_darkness_follows_civil_twilight():
    # In Seattle it ends at about 21:52 in midsummer and 16:56 in midwinter. 02:30 on 12 March 2023 never was.
    days = [date(2023, 6, 21)] * 2 + [date(2023, 12, 21)] * 3 + [date(2023, 3, 12)]
    times = [time(21, 45), time(22), time(16, 50), time(17, 5), None, time(2, 30)]

    assert in_seattle(days, times)["dark"].to_list() == [False, True, False, True, None, None]


def test_midnight_written_for_an_unknown_time_is_not_dark():
    times = [time(0)] * 40 + [time(hour, 10) for hour in range(24)]
    dark = in_seattle([date(2023, 6, 21)] * len(times), times)["dark"]

    assert (dark[:40].count(), dark[40:].count()) == (0, 24)


def test_a_pile_at_midnight_is_found_where_rush_hours_are_rounded_to_the_hour():
    times = [time(0)] * 100 + [time(9)] * 60 + [time(12)] * 50 + [time(23)] * 15
    dark = in_seattle([date(2023, 6, 21)] * len(times), times)["dark"]

    assert dark.to_list() == [None] * 100 + [False] * 110 + [True] * 15
