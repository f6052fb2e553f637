from dataclasses import replace
from datetime import date

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.recording import recorded_marks
from roadrisk.schemas.settings import Settings

YEAR, GROUP = pl.col("date").dt.year(), pl.col("crash_group")


def recorded(scores, is_highway=False, **columns):
    notices, crashes = Notices(), scores.sites.crashes.with_columns(**columns)
    sites = replace(scores.sites, crashes=crashes, is_highway=is_highway)
    return recorded_marks(sites, scores.history, Settings(), notices), notices


def test_a_sound_feed_gets_no_warning(scores):
    marks, notices = recorded(scores)

    assert not notices.items
    assert marks["dark"].null_count() == marks["pedestrian"].null_count() == 0


@pytest.mark.parametrize(
    ("gap", "place"),
    [
        (YEAR >= 2022, "in 2022, 2023"),
        (pl.col("source_file") == "state.csv", "in the files state.csv"),
        (pl.col("site") % 4 == 1, "on Line 1"),
    ],
)
@pytest.mark.parametrize("written", [None, "daylight"])
def test_light_left_blank_or_at_its_default_is_not_recorded_there(scores, gap, place, written):
    marks, notices = recorded(scores, light_condition=pl.when(gap).then(pl.lit(written)).otherwise("light_condition"))

    assert marks["dark"].is_null().equals(scores.sites.crashes.select(gap).to_series(), check_names=False)
    assert [notice.code for notice in notices.warnings] == ["pattern_not_recorded"]
    assert f"dark {place}." in notices.warnings[0].message


@pytest.mark.parametrize("gap", [pl.col("date") > date(2023, 6, 30), (YEAR == 2021) & (pl.col("site") % 4 == 2)])
def test_a_code_that_vanishes_within_a_year_or_on_one_line(scores, gap):
    marks, notices = recorded(
        scores, crash_group=pl.when(gap).then(GROUP.replace("rear_end", "other")).otherwise(GROUP)
    )
    is_gap = scores.sites.crashes.select(gap).to_series()

    assert marks["rear_end"].filter(is_gap).count() == 0
    assert marks["rear_end"].filter(~is_gap).null_count() < 20
    assert notices.codes == {"pattern_not_recorded"}


@pytest.mark.parametrize("part", [GROUP == "pedestrian", pl.col("severity") == "A"])
def test_files_parted_by_mode_or_severity_are_sound(scores, part):
    severe_only = pl.when(pl.col("severity") == "A").then(GROUP).otherwise(GROUP.replace("pedestrian", "other"))
    crashes = scores.sites.crashes.with_columns(crash_group=severe_only).with_columns(source_file=part.cast(pl.String))
    marks, notices = recorded(scores, **crashes.to_dict())

    assert not notices.items
    assert marks["pedestrian"].null_count() == 0


def test_a_mostly_blank_column_is_warned_of(scores):
    _, notices = recorded(scores, light_condition=pl.when(pl.int_range(pl.len()) % 3 == 0).then("light_condition"))

    assert notices.codes == {"pattern_seldom_recorded"}


@pytest.mark.parametrize("is_highway", [False, True])
def test_a_police_force_that_marks_no_pedestrians_shows_by_its_area_but_a_highway_may_have_none(scores, is_highway):
    in_suburb = pl.col("site").is_between(100, 299)
    marks, notices = recorded(
        scores,
        is_highway,
        latitude=pl.when(in_suburb).then(45.26).otherwise(45.06),
        longitude=pl.lit(-93.04),
        crash_group=pl.when(in_suburb).then(GROUP.replace("pedestrian", "other")).otherwise(GROUP),
    )
    unknown = scores.sites.crashes.select(in_suburb & (not is_highway)).to_series()

    assert marks["pedestrian"].is_null().equals(unknown, check_names=False)
    assert len(notices.warnings) == (not is_highway)
    assert is_highway or "pedestrian, bicycle around (45.25, -93.05)." in notices.warnings[0].message
