"""Planted effects, from the simulator's files to the outlook's rows."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.simulate import NO_CONDITIONS, Effects
from tests.pipeline.outlook.study import Study

pytestmark = pytest.mark.slow
SIZES = {"miles": 40, "years": 3, "seed": 0, "probe_miles": 8, "probe_days": 500}
CRASHES_PER_MILE = 60


def trained(folder, effects):
    return Study.of(folder, **SIZES, effects=replace(effects, crashes_per_mile=CRASHES_PER_MILE)).trained()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("planted"), Effects())


def test_each_effect_lies_in_its_interval(study):
    record, effects = study.record, study.truth.effects
    found = {
        ratio.term: ratio for model in (record.odds_with_speeds, record.odds, record.drivers) for ratio in model.ratios
    }
    planted = {
        "wet": effects.rain,
        "low_visibility": effects.low_visibility,
        "sun_glare": effects.glare,
        "speed_spread_mph": effects.speed_spread_per_mph,
        "Driver under 25": effects.young_driver_injury,
        "Driver 70 and over": effects.old_driver_injury,
    }
    for term, ratio in planted.items():
        assert found[term].low < ratio < found[term].high, term
        assert not found[term].low < 1 < found[term].high, term


def true_matched_auc(study, *, probed):
    """The true multiplier's, on the latest quarter of the crashes that the model sees."""
    crashes = study.truth.conditions(study.truth.crashes.select("route_id", "measure", "direction", "hour_utc"))
    crashes = crashes.drop_nulls("true_speed_spread_mph") if probed else crashes
    latest = crashes.sort("hour_utc").tail(crashes.height // 4).select("route_id", "measure", "direction", "hour_utc")
    local = pl.col("hour_utc").dt.convert_time_zone("America/Chicago")

    def score(rows):
        spread = study.truth.effects.speed_spread_per_mph ** pl.col("true_speed_spread_mph").fill_null(0)
        effects = study.truth.effects
        seen = (
            effects.rain ** pl.col("true_rain").cast(int)
            * effects.low_visibility ** pl.col("true_low_visibility").cast(int)
            * effects.glare ** pl.col("true_glare").cast(int)
        )
        return study.truth.conditions(rows).select(seen * spread if probed else seen).to_series().to_numpy()

    wins = []
    for weeks in (-2, -1, 1, 2):
        moved = local.dt.replace_time_zone(None) + timedelta(weeks=weeks)
        pairs = latest.with_columns(
            control=moved.dt.replace_time_zone("America/Chicago", ambiguous="earliest", non_existent="null")
        ).filter(pl.col("control").dt.year() <= 2025)
        wins.append(np.sign(score(pairs) - score(pairs.with_columns(hour_utc="control"))))
    return (np.concatenate(wins).mean() + 1) / 2


@pytest.mark.parametrize("probed", [False, True])
def test_matched_auc_is_near_the_true_models(study, probed):
    record, truth = study.record, true_matched_auc(study, probed=probed)
    (classifier,) = (model for model in record.classifiers if (model.task, model.with_speeds) == ("likelihood", probed))
    odds = record.odds_with_speeds if probed else record.odds
    assert truth > 0.525
    assert [odds.later_matched_auc, classifier.matched_auc] == pytest.approx([truth] * 2, abs=0.02)


def test_planted_ratios_show_in_the_outlook(study):
    rows = study.beside_truth(study.outlook("2025-01-01", 8760)).filter(
        ~pl.col("speeds_used"), ~pl.col("true_low_visibility")
    )
    assert (rows["sun_glare"] == rows["true_glare"]).mean() > 0.995

    def ratio(condition, other):
        """Within a site, an hour of the week and a quarter of the year."""
        local = pl.col("hour_local").dt
        figure = pl.col("expected_crashes")
        cells = rows.filter(~pl.col(other)).group_by(
            "site_id", weekday=local.weekday(), hour=local.hour(), quarter=local.quarter()
        )
        return cells.agg(ratio=figure.filter(condition).mean() / figure.filter(~pl.col(condition)).mean())[
            "ratio"
        ].mean()

    # Only one of the two directions faces the sun, so the road as a whole shows half of the rise.
    shown = {"wet": ratio("true_rain", "true_glare"), "sun_glare": 2 * ratio("true_glare", "true_rain") - 1}
    fitted = {ratio.term: ratio for ratio in study.record.odds.ratios}
    for term, planted in (("wet", study.truth.effects.rain), ("sun_glare", study.truth.effects.glare)):
        assert shown[term] == pytest.approx(fitted[term].ratio, rel=0.02)
        assert abs(np.log(shown[term] / planted)) < np.log(fitted[term].high / fitted[term].ratio)


def test_without_effects_the_auc_is_near_a_half(tmp_path):
    record = trained(tmp_path, NO_CONDITIONS).record
    aucs = [record.odds.later_matched_auc, record.odds_with_speeds.later_matched_auc]
    aucs += [model.matched_auc for model in record.classifiers if model.task == "likelihood"]
    assert aucs == pytest.approx([0.5] * 4, abs=0.02)
