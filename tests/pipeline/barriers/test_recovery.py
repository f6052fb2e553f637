"""The barrier model against the simulator's truth."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import spearmanr

from roadrisk.pipeline.barriers.rank import BarrierModel, epdo_per_crash, rank_barriers
from roadrisk.pipeline.barriers.train import train_barriers
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.simulate import simulate
from roadrisk.schemas.settings import Settings
from tests.pipeline.barriers.drops import drop_and_network

SETTINGS = Settings()


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("drop"), 2000, 5, seed=0, feeds=("roads",), geometry=False)


@pytest.fixture(scope="module")
def world(truth):
    return drop_and_network(truth.segments, truth.crashes, truth.barriers)


@pytest.fixture(scope="module")
def part(world):
    return train_barriers(*world, SETTINGS, Notices())


@pytest.fixture(scope="module")
def table(world, part):
    return rank_barriers(*world, part, SETTINGS, Notices())


def test_expected_epdo_recovers_the_truth_and_beats_counting(truth, table):
    both = table.join(truth.barriers.select("barrier_id", "true_crashes", "true_epdo"), on="barrier_id")
    agreement = {
        name: spearmanr(both[name], both["true_epdo"])[0] for name in ("expected_epdo", "hurdle_epdo", "observed_epdo")
    }
    assert agreement["expected_epdo"] > 0.88 > agreement["hurdle_epdo"] > agreement["observed_epdo"]
    assert both["expected_crashes"].sum() == pytest.approx(both["true_crashes"].sum(), rel=0.05)
    assert both["expected_epdo"].sum() == pytest.approx(both["true_epdo"].sum(), rel=0.15)
    assert both["hurdle_epdo"].sum() == pytest.approx(both["true_epdo"].sum(), rel=0.15)


def test_the_planted_effects_lie_in_their_intervals(truth, part):
    effects = truth.effects
    strikes = {row[1]: row[4:6] for row in part.exhibits[0].rows if row[0] == "Crashes (ln)"}
    severe = {row[1]: row[3:5] for row in part.exhibits[1].rows if row[0] == "K or A"}
    for (low, high), planted in [
        (strikes["offset_ft"], np.log(effects.barrier_offset_per_ft)),
        (strikes["ln_length_mi"], 1),
        (severe["override_risk"], effects.barrier_ka_low),
        (severe["barrier_type=cable"], effects.barrier_ka_cable),
        (severe["speeding"], effects.ka_speeding),
    ]:
        # Widened to about three standard errors, since five are checked at once.
        assert low - (high - low) / 4 < planted < high + (high - low) / 4
    assert part.record["k"] == pytest.approx(effects.barrier_k, abs=0.06)


def test_every_barrier_is_ranked_crash_free_ones_included(truth, table):
    assert table["barrier_rank"].to_list() == list(range(1, truth.barriers.height + 1))
    assert table["expected_epdo"].is_sorted(descending=True)
    crash_free = table.filter(observed_crashes=0)
    assert (crash_free["expected_epdo"] > 0).all()
    assert crash_free["barrier_rank"].min() < table.filter(pl.col("observed_crashes") > 0)["barrier_rank"].median()


def test_a_barriers_own_belt_use_and_speeding_do_not_move_it(truth, part, table):
    reckless = drop_and_network(
        truth.segments, truth.crashes.with_columns(unbelted=True, speeding=True), truth.barriers
    )
    assert_frame_equal(rank_barriers(*reckless, part, SETTINGS, Notices()), table)


def test_linking_by_position_finds_the_same_strikes_in_any_row_order(truth, part, table):
    unnamed = drop_and_network(truth.segments, truth.crashes.drop("barrier_id").reverse(), truth.barriers.reverse())
    assert_frame_equal(rank_barriers(*unnamed, part, SETTINGS, Notices()), table)


def test_a_bundle_that_counted_other_crashes_is_not_used(truth, part):
    untyped = drop_and_network(truth.segments, truth.crashes.drop("barrier_id", "crash_type"), truth.barriers)
    notices = Notices()
    assert rank_barriers(*untyped, part, SETTINGS, notices)["expected_crashes"].count() == 0
    assert "barriers_not_modelled" in notices.codes


def test_without_severities_barriers_rank_by_strikes(truth):
    bare = truth.barriers.select("barrier_id", "route_id", "from_measure", "to_measure")
    world = drop_and_network(truth.segments, truth.crashes.drop("severity"), bare)
    table = rank_barriers(*world, train_barriers(*world, SETTINGS, Notices()), SETTINGS, Notices())
    assert table["expected_crashes"].is_sorted(descending=True)
    assert table.select(pl.col("expected_epdo", "observed_epdo", "override_risk").count()).row(0) == (0, 0, 0)


def test_todays_weights_and_order_apply_to_an_older_bundle(world, part):
    settings = Settings(severity={"epdo_weights": dict.fromkeys("KABCO", 2)}, barrier_ranking={"per_length": True})
    table = rank_barriers(*world, part, settings, Notices())
    np.testing.assert_allclose(table["epdo_per_crash"], 2)
    assert (table["expected_epdo"] / table["length"]).is_sorted(descending=True)
    assert table["hurdle_epdo"].count() == 0


def test_epdo_per_crash_by_hand():
    shares = {"K": 0.25, "A": 0.75, "B": 0.5, "C": 0.5, "O": 1, "unknown": 0.2}
    by_hand = 0.8 * (0.1 * 79 + 0.9 * (0.5 * 4 + 0.5 * 1)) + 0.2 * 4
    assert epdo_per_crash(0.1, 0.5, shares, SETTINGS.severity.weights) == pytest.approx(by_hand)


def test_a_version_1_record_still_scores(world, part, table):
    record = json.loads((Path(__file__).parent / "record_v1.json").read_text())
    assert BarrierModel.model_validate(record).k == 0.2
    old = rank_barriers(*world, replace(part, record=record), SETTINGS, Notices())
    assert old["expected_epdo"].sum() == pytest.approx(table["expected_epdo"].sum(), rel=0.2)


def test_ranking_imports_no_fitting_library():
    heavy = {"onnx", "statsmodels", "torch"}
    code = f"import sys, roadrisk.pipeline.barriers.rank; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
