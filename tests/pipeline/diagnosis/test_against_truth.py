import polars as pl
import pytest

from benchmarks.patterns import ENOUGH_TO_TELL, flag_rates, flags_and_truth
from roadrisk.pipeline.core.notices import Notices


@pytest.mark.slow
def test_simulated_plants_are_flagged_and_every_pattern_is_forecast_near_its_truth(tmp_path):
    rows = flags_and_truth(tmp_path / "drop", 0, notices := Notices())
    sums = rows.group_by("pattern").agg(pl.col("expected_crashes", "true_crashes").sum())

    assert rows.filter("planted", pl.col("recorded_crashes") >= ENOUGH_TO_TELL)["flagged"].mean() >= 0.8
    assert flag_rates(rows)["ordinary"].max() < 0.02
    assert (sums["expected_crashes"] / sums["true_crashes"]).is_between(0.75, 1.25).all()
    assert not notices.warnings
