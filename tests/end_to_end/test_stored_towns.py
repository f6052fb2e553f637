"""What a city keeps from formats 2 and 3: a bundle with intersections, patterns and corridors, and a run."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.pipeline.bundle.store import BundleStore
from tests.end_to_end.launcher import run_record

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
KEYS = {
    "hotspots": ["site_id"],
    "intersections": ["site_id"],
    "patterns": ["site_id", "pattern"],
    "corridors": ["crash_kind", "corridor_rank"],
}


@pytest.fixture(scope="module", params=["v2", "v3"])
def out(request, roadrisk, tmp_path_factory):
    kept = shutil.copytree(FIXTURES / request.param, tmp_path_factory.mktemp("stored") / request.param)
    folders = ["--models", kept / "models", "--out", kept / "out"]
    roadrisk("run", kept / "drop", *folders, "--as-of", "2025-12-31", "--hours", "2").expect(0)
    return kept / "out"


def stored_run(out):
    (run,) = (FIXTURES / out.parent.name / "out/runs").iterdir()
    return run


def then_and_now(out, table):
    return [pl.read_parquet(folder / f"{table}.parquet") for folder in (stored_run(out), out / "latest")]


@pytest.mark.parametrize("table", KEYS)
def test_the_stored_bundle_gives_the_figures_that_it_gave_then(out, table):
    old, new = (rows.sort(KEYS[table]) for rows in then_and_now(out, table))
    if "treated" in old:
        old = old.with_columns(pl.col("treated").str.replace("left_turn_lane", "Left-turn lane on one major approach"))
    compared = [name for name in old.columns if name != "previous_rank" and not name.startswith("reason_")]
    assert old.height
    assert_frame_equal(old[compared], new[compared], rel_tol=1e-4, abs_tol=1e-6)


@pytest.mark.parametrize("table", ["hotspots", "intersections"])
def test_a_reworded_reason_has_the_effect_that_it_had_then(out, table):
    old, new = (rows.sort("site_id")["reason_1"] for rows in then_and_now(out, table))
    is_own_crashes = old.str.contains(r"predicted: \+\d\d? %$")
    assert is_own_crashes.any()
    then = old.filter(is_own_crashes).str.replace(r"\+(\d+ %)", "$1 more risk")
    assert new.filter(is_own_crashes).str.starts_with(then).all()


def test_every_table_keeps_its_columns_and_their_types(out):
    for path in stored_run(out).glob("*.parquet"):
        old, new = then_and_now(out, path.stem)
        assert [column for column in new.schema.items() if column[0] in old] == list(old.schema.items()), path.name


@pytest.mark.parametrize("table", ["hotspots", "intersections"])
def test_the_stored_ranks_are_the_previous_ones(out, table):
    old, new = (rows.sort("site_id") for rows in then_and_now(out, table))
    assert new["previous_rank"].to_list() == old["site_rank"].to_list()


@pytest.mark.parametrize("out", ["v3"], indirect=True)
def test_the_former_ids_are_still_known(out):
    old, new = then_and_now(out, "former_sites")
    assert set(old["fate"]) >= {"joined", "removed"}
    assert_frame_equal(old, new)


def test_the_run_record_keeps_its_keys_and_its_bundle(out):
    old, new = json.loads((stored_run(out) / "run.json").read_text()), run_record(out)
    assert old["format_version"] == int(out.parent.name[1:]) and old.keys() <= new.keys()
    for key in ("bundle_id", "sites", "intersections", "intersection_order", "row_accounting"):
        assert new[key] == old[key]
    parts = BundleStore(out.parent / "models").load(old["bundle_id"]).parts
    assert parts.keys() >= {"intersections", "patterns", "intersection_patterns", "corridors"}
