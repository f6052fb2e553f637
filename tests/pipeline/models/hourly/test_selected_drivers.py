"""A feed that holds only the worse crashes cannot give a driver's chance of injury."""

import polars as pl
import pytest

from roadrisk.pipeline.models.hourly.age_groups import fit_age_groups
from roadrisk.pipeline.models.hourly.driver_sample import stored_model_fault
from roadrisk.schemas.errors import ModelFitError


def drivers(severities):
    """Two drivers a crash, in a pattern that repeats."""
    rows = pl.DataFrame({"driver_severity": list(severities) * 40}).with_columns(driver_age=40, vehicle_age=3)
    return rows.with_columns(crash_id=(pl.int_range(pl.len()) // 2).cast(pl.String))


@pytest.mark.parametrize(
    ("severities", "kind"), [("KOKBOO", "fatal"), ("AOAAOO", "fatal and serious"), ("BOCOCC", "injury")]
)
def test_a_feed_chosen_by_severity_is_turned_down(severities, kind):
    with pytest.raises(ModelFitError, match=f"only {kind} crashes"):
        fit_age_groups(drivers(severities))


def test_weights_undo_the_choice():
    sample = drivers("KOOO").with_columns(sample_weight=pl.Series([1.0, 1.0, 99.0, 99.0] * 40))
    groups = fit_age_groups(sample)
    assert groups.observed_injured[3] == pytest.approx(1 / 200)


def test_a_stored_model_from_fatal_crashes_is_found_out():
    assert "only fatal crashes" in stored_model_fault([0.5, 0.5], [0.7, 0.9], drivers("KOKB"))
    assert "80% of drivers" in stored_model_fault([0.5, 0.5], [0.7, 0.9], None)
    assert stored_model_fault([0.5, 0.5], [0.2, 0.3], drivers("KOKB")) is None
    assert stored_model_fault([1.0], [0.7], drivers("BBBBCCOO")) is None
