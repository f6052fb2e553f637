import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.score import diagnose, pattern_forecasts
from roadrisk.pipeline.diagnosis.shares import chance_share_exceeds
from roadrisk.pipeline.diagnosis.train import train_patterns
from roadrisk.pipeline.screening.estimate import estimate
from roadrisk.schemas.fields.patterns import PATTERNS
from roadrisk.schemas.settings import Settings
from tests.pipeline.diagnosis.crossings import GROUPS, PLANTED, crossings, screened, with_crashes

SETTINGS, TRUTH = Settings(), crossings()[1]
YEAR = pl.col("date").dt.year()


@pytest.fixture(scope="module")
def part(scores):
    return train_patterns(scores, SETTINGS, Notices())


@pytest.fixture(scope="module")
def diagnosis(scores, part):
    return diagnose(scores, part, SETTINGS, Notices())


def rows(diagnosis, pattern):
    return diagnosis.patterns.filter(pattern=pattern)


def group_totals(diagnosis):
    groups = diagnosis.patterns.filter(pl.col("pattern") != "dark").drop("pattern")
    return groups.group_by("site_id", maintain_order=True).sum()


def test_the_chance_of_exceeding_a_share_matches_the_worked_example():
    assert chance_share_exceeds(0.22, 0.91, 3.2, 5, 29) == pytest.approx(0.135, abs=5e-4)


def test_groups_add_up_to_each_sites_totals(scores, diagnosis):
    assert tuple(diagnosis.patterns.columns) == PATTERNS.names
    for column in ("observed_crashes", "expected_crashes", "expected_ka", "similar_crashes"):
        np.testing.assert_allclose(group_totals(diagnosis)[column], scores.figures[column], rtol=1e-9)


def test_each_pattern_has_its_own_severity(diagnosis):
    def ka_share(pattern):
        return rows(diagnosis, pattern)["expected_ka"].sum() / rows(diagnosis, pattern)["expected_crashes"].sum()

    assert ka_share("pedestrian") == pytest.approx(0.4, abs=0.08)
    assert ka_share("rear_end") == pytest.approx(0.02, abs=0.012)
    assert ka_share("dark") == pytest.approx(0.06, abs=0.015)


def test_planted_sites_are_flagged_and_ordinary_ones_are_not(diagnosis):
    assert rows(diagnosis, "rear_end")["flagged"][:PLANTED].mean() >= 0.8
    for pattern in ("rear_end", "angle", "dark"):
        assert rows(diagnosis, pattern)["flagged"][PLANTED:].mean() < 0.02


def test_risk_to_pedestrians_is_found_where_none_has_been_hit(scores, diagnosis):
    share = diagnosis.sites["expected_pedestrian"] / scores.figures["expected_crashes"]
    unhit, is_walked = rows(diagnosis, "pedestrian")["observed_crashes"] == 0, TRUTH["pedestrian"] > 0.1

    assert share.filter(unhit & is_walked).min() > 2 * share.filter(unhit & ~is_walked).max()
    assert diagnosis.sites["expected_bicycle"].count() == 0


def test_the_sentence_gives_the_sites_own_counts(scores, diagnosis):
    crashes = scores.sites.crashes.filter(site=0)
    hits = crashes.filter(crash_group="rear_end").height
    said = re.match(
        rf"{hits} of its {crashes.height} crashes were rear-end, (\S+) times the share at similar sites\.",
        diagnosis.sites["diagnosis"][0],
    )

    assert float(said[1]) == pytest.approx(
        hits / crashes.height / rows(diagnosis, "rear_end")["similar_share"][0], abs=0.05
    )
    is_flagged = diagnosis.patterns.group_by("site_id", maintain_order=True).agg(pl.col("flagged").any())["flagged"]
    assert (diagnosis.sites["diagnosis"].str.contains("(?i)no pattern") != is_flagged).all()


def test_the_backtest_beats_the_rivals_and_the_flags_hold_up(part):
    forecasts, flags = ({row[0]: row for row in table.rows} for table in part.exhibits)

    assert forecasts["Pedestrian"][2] < 0.95
    assert flags["Rear-end"][-1] > 2
    assert flags["Rear-end"][3] < flags["Rear-end"][1] / 4


def test_an_earlier_forecast_sees_nothing_of_the_latest_year(scores, part):
    def forecast(scores):
        earlier = estimate(scores.record.estimator, scores.files, scores.inputs, scores.history.without_latest_year())
        return pattern_forecasts(earlier, part, SETTINGS)["pedestrian"]

    group = pl.when(YEAR == 2023).then(pl.lit("pedestrian")).otherwise("crash_group")
    changed = with_crashes(scores, scores.sites.crashes.with_columns(crash_group=group))

    np.testing.assert_array_equal(forecast(scores), forecast(changed))


@pytest.mark.parametrize("gap", [YEAR >= 2022, YEAR < 2023])
def test_years_without_a_pattern_do_not_lower_its_forecast(scores, gap):
    group = pl.when(gap).then(pl.col("crash_group").replace("pedestrian", "other")).otherwise("crash_group")
    scores, notices = with_crashes(scores, scores.sites.crashes.with_columns(crash_group=group)), Notices()
    found = diagnose(scores, train_patterns(scores, SETTINGS, notices), SETTINGS, notices)

    assert found.sites["expected_pedestrian"].sum() == pytest.approx(TRUTH["pedestrian"].dot(TRUTH["mean"]), rel=0.25)
    assert [notice.code for notice in notices.warnings] == ["pattern_not_recorded"]


def test_a_pattern_with_too_few_crashes_is_left_out_with_the_reason(scores):
    few = scores.sites.crashes.drop("crash_group", "light_condition").with_columns(
        bicycle=pl.int_range(pl.len()) % 1000 == 0
    )
    scores, notices = with_crashes(scores, few), Notices()
    found = diagnose(scores, train_patterns(scores, SETTINGS, notices), SETTINGS, notices)

    assert found.patterns is None
    assert found.sites["diagnosis"].str.contains("too few crashes").sum() == len(scores.sites)
    assert notices.codes == {"pattern_left_out"}
    assert f"Bicycle: it needs 10 crashes to learn from, and has {few['bicycle'].sum()}" in notices.items[0].message


def test_a_bundle_without_patterns_asks_for_training_only_if_crashes_are_marked(scores):
    unmarked = with_crashes(scores, scores.sites.crashes.drop("crash_group", "light_condition"))
    assert train_patterns(unmarked, SETTINGS, Notices()) is None
    for given, codes in ((scores, {"patterns_need_training"}), (unmarked, set())):
        found = diagnose(given, None, SETTINGS, notices := Notices())

        assert (found.patterns, found.sites.height, notices.codes) == (None, len(scores.sites), codes)
        assert found.sites.count().row(0) == (0, 0, 0)


def test_a_column_that_has_gone_since_training_is_warned_of(scores, part):
    scores, notices = with_crashes(scores, scores.sites.crashes.drop("crash_group")), Notices()
    found = diagnose(scores, part, SETTINGS, notices)

    assert found.patterns["pattern"].unique().to_list() == ["dark"]
    assert found.sites["diagnosis"][0].endswith("crashes. Only these could be tested: dark.")
    assert [notice.code for notice in notices.warnings] == ["pattern_not_recorded"]


def test_one_year_without_severities_or_neighbours_is_enough():
    scores = screened(crossings(years=1, severities=False, neighbours=False)[0])
    found = diagnose(scores, train_patterns(scores, SETTINGS, Notices()), SETTINGS, Notices())

    assert found.patterns["expected_ka"].count() == 0
    np.testing.assert_allclose(group_totals(found)["expected_crashes"], scores.figures["expected_crashes"])


def test_a_part_stored_as_version_1_still_finds_the_true_shares(scores):
    folder = Path(__file__).parent / "stored_v1"
    files = {path.name: path.read_bytes() for path in folder.glob("*.onnx")}
    found = diagnose(scores, Part(json.loads((folder / "record.json").read_text()), files), SETTINGS, Notices())

    for group in GROUPS:
        share = rows(found, group)["expected_crashes"] / scores.figures["expected_crashes"]
        assert ((share - TRUTH[group]) ** 2).mean() < 0.3 * TRUTH[group].var()


def test_where_every_crash_is_of_one_group_that_is_not_quoted_as_a_finding(scores):
    scores = with_crashes(scores, scores.sites.crashes.with_columns(crash_group=pl.lit("rear_end")))
    found = diagnose(scores, train_patterns(scores, SETTINGS, Notices()), SETTINGS, Notices())

    assert not found.sites["diagnosis"].str.contains("rear-end").any()
