from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import shapely

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.speeds import probe_speeds
from roadrisk.schemas.settings import Settings

NOON = datetime(2025, 5, 1, 12, tzinfo=UTC)
MILE = 1 / 69.094
# Six one-mile sites running north.
SITES = pl.DataFrame(
    {
        "site": range(6),
        "from_measure": np.arange(6.0),
        "geometry": [shapely.LineString([(-100, 40 + n * MILE), (-100, 40 + (n + 1) * MILE)]).wkb for n in range(6)],
    }
).with_columns(
    route_id=pl.lit("1"), to_measure=pl.col("from_measure") + 1, length=1.0, length_mi=1.0, speed_limit_mph=60.0
)
SEGMENTS = pl.DataFrame(
    [
        ("north a", -100.0, 40 + 0.1 * MILE, -100.0, 40 + 1.8 * MILE, 1.7),
        ("north b", -100.0, 40 + 1.8 * MILE, -100.0, 40 + 3.2 * MILE, 1.4),
        ("north c", -100.0, 40 + 3.2 * MILE, -100.0, 40 + 4.9 * MILE, 1.7),
        ("south", -100.0003, 40 + 3 * MILE, -100.0003, 40 + 2 * MILE, 1.0),
        ("crossing", -100.001, 40 + 5.49 * MILE, -99.999, 40 + 5.51 * MILE, 0.11),
    ],
    schema=["tmc_code", "start_longitude", "start_latitude", "end_longitude", "end_latitude", "length_mi"],
    orient="row",
)


def probes_of(readings, column="speed_mph", points=None):
    rows = [(code, NOON - timedelta(minutes=before), float(value)) for code, before, value in readings]
    drop = SimpleNamespace(
        speeds=pl.DataFrame(rows, ["tmc_code", "time", column], orient="row"), speed_segments=SEGMENTS
    )
    notices = Notices()
    return probe_speeds(drop, SITES, Settings(), notices, points), notices


def at_noon(probes, site, direction):
    found = probes.at(np.array([site]), np.array([int(NOON.timestamp()) // 3600]), np.array([direction]))
    return {name: values[0] for name, values in found.items()}


READINGS = [
    *(("north a", before, speed) for before, speed in ((15, 70), (10, 74))),
    *(("north b", before, speed) for before, speed in ((20, 5), (15, 50), (15, 50), (10, 56), (5, 5), (0, 5))),
    *(("north c", before, speed) for before, speed in ((15, 30), (10, 30))),
    *(("south", before, speed) for before, speed in ((15, 65), (10, 65))),
    ("crossing", 10, 20),
]


def test_only_readings_5_to_15_minutes_before_count_at_the_site_upstream_and_downstream():
    assert at_noon(probes_of(READINGS)[0], 2, 1) == pytest.approx(
        {
            "speed_mph": 53,
            "speed_spread_mph": 6 / 2**0.5,
            "speed_gap_mph": -7,
            "upstream_spread_mph": 4 / 2**0.5,
            "upstream_gap_mph": 12,
            "downstream_spread_mph": 0,
            "downstream_gap_mph": -30,
        },
        abs=1e-3,
    )


def test_directions_are_kept_apart_and_a_crossing_road_is_left_out():
    probes, notices = probes_of(READINGS)
    assert [at_noon(probes, 2, way)["speed_mph"] for way in (1, -1, 0)] == [53, 65, 59]
    assert np.isnan([at_noon(probes, 0, -1)["speed_mph"], at_noon(probes, 5, 0)["speed_mph"]]).all()
    assert probes.streams(0).to_list() == ["north a", "north a", "north b|south", "north c", "north c", None]
    assert notices.codes == {"speed_segments_unplaced"}


def test_travel_times_become_speeds():
    assert at_noon(probes_of([("south", 10, 90)], "travel_time_seconds")[0], 2, -1)["speed_mph"] == 40


def test_hourly_readings_are_turned_down_with_a_reason():
    probes, notices = probes_of([("south", 0, 60), ("south", 60, 60)])
    assert (probes, notices.codes) == (None, {"speeds_too_coarse"})


def test_an_intersection_has_the_speeds_of_the_road_that_it_lies_on():
    probes, _ = probes_of(READINGS, points=pl.DataFrame({"route_id": ["1", None], "measure": [2.0, None]}))
    assert at_noon(probes, 6, 1)["speed_mph"] == 53
    assert np.isnan(at_noon(probes, 7, 1)["speed_mph"])
