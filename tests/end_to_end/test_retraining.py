import json
import shutil
from datetime import UTC, datetime, timedelta
from functools import partial

import polars as pl
import pytest

from roadrisk.pipeline.bundle.store import BundleStore
from tests.end_to_end import faults
from tests.end_to_end.launcher import history, run_record

pytestmark = pytest.mark.slow


def age_bundle(agency):
    path = agency.models / "current.json"
    long_ago = (datetime.now(UTC) - timedelta(100)).isoformat()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"decided_utc": long_ago}))


def test_an_old_bundle_is_replaced_and_a_roll_back_holds(roadrisk, agency):
    store = BundleStore(agency.models)
    age_bundle(agency)
    roadrisk(*agency.command("run")).expect(0)
    old, new = store.bundle_ids()
    assert run_record(agency.out)["bundle_id"] == store.current().bundle_id == new
    roadrisk("rollback", "--models", agency.models).expect(0)
    assert f"{old}  current" in roadrisk("bundles", "--models", agency.models).expect(0).stdout
    roadrisk(*agency.command("run")).expect(0)
    assert run_record(agency.out)["bundle_id"] == old
    assert store.bundle_ids() == [old, new]
    assert "bundle_rolled_back" in history(agency.out)[-1]["warnings"]


def test_a_worse_bundle_is_turned_down_and_not_trained_again(roadrisk, agency):
    age_bundle(agency)
    for _ in range(2):
        roadrisk(*agency.command("run"), fault=partial(faults.backtest_gives, 5.0)).expect(0)
    old, turned_down = BundleStore(agency.models).bundle_ids()
    nights = history(agency.out)
    assert [night["bundle_id"] for night in nights] == [old] * 3
    assert ["bundle_turned_down" in night["warnings"] for night in nights] == [False, True, True]
    assert "The newest test" in (agency.out / "latest/report.html").read_text()
    roadrisk("rollback", "--models", agency.models, "--to", turned_down).expect(0)
    roadrisk(*agency.command("score")).expect(0)
    assert "bundle_turned_down" not in history(agency.out)[-1]["warnings"]
    assert "The newest test" not in (agency.out / "latest/report.html").read_text()


def test_a_worse_bundle_takes_over_from_one_that_no_longer_fits(roadrisk, agency):
    crashes = pl.read_csv(agency.drop / "crashes.csv", infer_schema=False)
    crashes.filter(pl.col("date") < "2025").write_csv(agency.drop / "crashes.csv")
    shutil.rmtree(agency.out)
    assert "trained on days up to 2025-12-31" in roadrisk(*agency.command("score")).expect(4).stderr
    roadrisk(*agency.command("run"), fault=partial(faults.backtest_gives, 5.0)).expect(0)
    store = BundleStore(agency.models)
    assert run_record(agency.out)["bundle_id"] == store.current().bundle_id == store.bundle_ids()[1]
    assert "bundle_worse_but_needed" in history(agency.out)[-1]["warnings"]


def test_a_look_at_an_earlier_date_gets_its_own_bundle(roadrisk, agency):
    store, earlier = BundleStore(agency.models), ("--as-of", "2024-12-31")
    roadrisk(*agency.command("score", *earlier)).expect(4)
    roadrisk(*agency.command("train", *earlier)).expect(0)
    roadrisk(*agency.command("run", *earlier)).expect(0)
    nightly, hindcast = store.bundle_ids()
    assert (store.current().bundle_id, run_record(agency.out)["bundle_id"]) == (nightly, hindcast)


def test_failed_retraining_does_not_cost_the_night(roadrisk, agency):
    age_bundle(agency)
    night = roadrisk(
        *agency.command("run"), fault=partial(faults.breaks, "roadrisk.pipeline.screening.train", "train_screening")
    )
    assert night.status == 0 and "ZeroDivisionError" in night.stderr
    assert "retraining_failed" in history(agency.out)[-1]["warnings"]
