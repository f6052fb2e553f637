"""What an agency keeps from format 1: its configuration, bundle, marker, last run and history.

`fixtures/v1_tables` holds the tables of that run which `fixtures/v1/out` lacks, as release 1.0.0 wrote them.
"""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.end_to_end.launcher import history, run_record

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
(THEN,) = (FIXTURES / "v1/out/runs").iterdir()
KEYS = {
    "hotspots": ["site_id"],
    "windows": ["window_rank"],
    "barriers": ["barrier_id"],
    "outlook": ["site_id", "hour_utc"],
    "shap_values": ["site_id", "model", "feature"],
    "shap_summary": ["model", "feature"],
    "rejected": ["feed", "source_file", "source_row", "field"],
}
# Each column that may differ, with the reason.
EXEMPT = {
    ("hotspots", "previous_rank"): "The stored run was the first, and this one follows it.",
    **{("hotspots", f"reason_{n}"): "Reworded since. shap_values has the figures behind them." for n in (1, 2, 3)},
    ("shap_summary", "feature_label"): "Reworded since.",
}


def stored(table):
    (path,) = (
        folder / f"{table}.parquet" for folder in (THEN, FIXTURES / "v1_tables") if any(folder.glob(f"{table}.*"))
    )
    return pl.read_parquet(path)


@pytest.fixture(scope="module")
def out(roadrisk, tmp_path_factory):
    kept = shutil.copytree(FIXTURES / "v1", tmp_path_factory.mktemp("stored") / "v1")
    folders = ["--models", kept / "models", "--out", kept / "out"]
    roadrisk("run", kept / "drop", *folders, "--as-of", "2025-12-31", "--hours", "2").expect(0)
    return kept / "out"


@pytest.mark.parametrize("table", KEYS)
def test_every_column_is_as_it_was_then(out, table):
    old, new = stored(table), pl.read_parquet(out / f"latest/{table}.parquet")
    assert [name for name in new.columns if name in old.columns] == old.columns
    compared = [name for name in old.columns if (table, name) not in EXEMPT]
    assert_frame_equal(*(rows.sort(KEYS[table]).select(compared) for rows in (old, new)), rel_tol=1e-4, abs_tol=1e-6)


def test_no_table_of_the_run_is_left_uncompared():
    assert {path.stem for folder in (THEN, FIXTURES / "v1_tables") for path in folder.glob("*.parquet")} == set(KEYS)


def test_the_run_record_keeps_its_keys_and_figures(out):
    old, new = json.loads((THEN / "run.json").read_text()), run_record(out)
    assert old.keys() <= new.keys()
    for key in ("as_of", "history", "bundle_id", "sites", "order", "inputs", "row_accounting"):
        assert new[key] == old[key]


def test_the_stored_run_and_history_are_carried_on(out):
    old, new = (rows.sort("site_id") for rows in (stored("hotspots"), pl.read_parquet(out / "latest/hotspots.parquet")))
    assert new["previous_rank"].to_list() == old["site_rank"].to_list()
    failed, first, second = history(out)
    assert (failed["exit_status"], failed["cause"]) == (4, "There is no current bundle in models.")
    assert (first["run_id"], first["bundle_id"]) == (THEN.name, second["bundle_id"])
