"""Whole commands on a tiny simulated drop. One file, so that one test process starts the server."""

import hashlib
import json
import shutil
import sys
from functools import partial

import httpx
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.flows.cli.demo import DEMO_MODELS
from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.schemas.units import KM_PER_MILE
from tests.end_to_end import faults
from tests.end_to_end.launcher import history, own_server_environment, run_afresh, run_record, wait_until
from tests.pipeline.publish.visible import raw_ids

FITTING_LIBRARIES = {"torch", "onnx", "statsmodels", "sklearn", "shap"}
LIST_IMPORTS = (
    "import atexit, sys; from roadrisk.flows.cli import main; "
    "atexit.register(lambda: print('imported', *{name.partition('.')[0] for name in sys.modules})); main()"
)


def hotspots(out):
    return pl.read_parquet(out / "latest/hotspots.parquet")


@pytest.mark.slow
def test_the_demo_prints_a_ranking_without_noise_or_fitting_libraries(tmp_path, deaf_address):
    environment = own_server_environment(tmp_path / "tmp")
    # An agency's proxy must not swallow the calls to loopback.
    environment |= {"http_proxy": f"http://{deaf_address}", "no_proxy": "", "NO_PROXY": ""}
    demo = run_afresh(["demo"], environment, [sys.executable, "-c", LIST_IMPORTS], cwd=tmp_path).expect(0)
    out = tmp_path / "roadrisk-demo"
    printed, _, imported = demo.stdout.partition("imported")
    worst = hotspots(out).row(0, named=True)
    assert "simulated" in printed and "report.html" in printed
    assert any(line.split()[:2] == ["1", worst["route_id"]] for line in printed.splitlines())
    assert "Expected KA per mile a year" in printed and f" {worst['expected_ka'] / worst['length']:.3f} " in printed
    for report in (out / "latest/report.html", out / "town/latest/report.html"):
        assert raw_ids(report.read_text(encoding="utf-8")) == set()
    assert "left_turn_lane" not in printed
    built = pl.read_parquet(out / "town/latest/intersections.parquet")["treated"].drop_nulls()
    assert built.len() and built.str.starts_with("Left-turn lane on one major approach, finished").all()
    assert "WARNING" not in demo.stderr and "\x1b" not in demo.stderr + printed
    assert "prefect" in imported.split() and not FITTING_LIBRARIES & set(imported.split())
    assert {path.name for path in (out / "latest").iterdir()} >= {
        *(f"{name}.parquet" for name in ("hotspots", "windows", "shap_values", "shap_summary", "outlook")),
        *("barriers.parquet", "rejected.parquet", "hotspots.gpkg", "hotspots.csv", "report.html", "validation"),
        "run.json",
    }
    last = [
        "vehicle_lambda",
        "expected_pedestrian",
        "expected_bicycle",
        "diagnosis",
        "treated",
        "location_doubtful",
        "geometry",
    ]
    assert hotspots(out).columns[-len(last) :] == last
    assert pl.read_parquet(out / "latest/outlook.parquet").height == 24 * hotspots(out).height
    assert not list((tmp_path / "tmp").glob("roadrisk-*"))
    assert {path.name for path in DEMO_MODELS.iterdir()} == {"bundles", "current.json"}


def test_the_first_night_is_recorded(agency):
    record = run_record(agency.out)
    crashes = (agency.drop / "crashes.csv").read_bytes()
    hashes = {file["path"]: file["sha256"] for file in record["inputs"]}
    assert hashes["crashes.csv"] == hashlib.sha256(crashes).hexdigest()
    assert record["row_accounting"]["crashes"]["read"] == len(crashes.splitlines()) - 1
    assert record["row_accounting"]["crashes"]["used"] == hotspots(agency.out)["observed_crashes"].sum()
    assert record["bundle_id"] == BundleStore(agency.models).current().bundle_id
    assert record["settings"]["models"]["include"] == ["nb_spf"]
    assert [(line["run_id"], line["exit_status"]) for line in history(agency.out)] == [(record["run_id"], 0)]


def test_prefect_saw_one_flow_with_named_tasks(agency, prefect_environment):
    auth = tuple(prefect_environment["PREFECT_API_AUTH_STRING"].split(":"))
    this_run = {"flow_runs": {"name": {"any_": [run_record(agency.out)["run_id"]]}}}
    with httpx.Client(base_url=prefect_environment["PREFECT_API_URL"], auth=auth, trust_env=False) as server:

        def read(kind):
            return server.post(f"/{kind}/filter", json=this_run).json()

        wait_until(lambda: "Publish" in [task["task_key"] for task in read("task_runs")])
        tasks = [task["task_key"] for task in read("task_runs")]
        assert [flow["name"] for flow in read("flows")] == ["roadrisk-run"]
        assert [run["state_type"] for run in read("flow_runs")] == ["COMPLETED"]
        assert server.post("/flows/filter", auth=None).status_code == 401
    assert tasks.count("Read and check the feeds") == tasks.count("Fit and backtest the yearly models") == 1


def test_the_second_night_trains_nothing_and_gives_the_same_ranking(roadrisk, agency):
    first = hotspots(agency.out)
    agency.configure("keep_runs = 1")
    night = roadrisk(*agency.command("run", "--log-format", "json"), fault=partial(faults.reading_fails, 2)).expect(0)
    second = hotspots(agency.out)
    assert_frame_equal(first.drop("previous_rank"), second.drop("previous_rank"), check_exact=True)
    assert second["previous_rank"].to_list() == first["site_rank"].to_list()
    assert len(BundleStore(agency.models).bundle_ids()) == len(list((agency.out / "runs").iterdir())) == 1
    lines = [json.loads(line) for line in (night.stdout + night.stderr).splitlines()]
    assert sum("will be tried again" in line["message"] for line in lines) == 2
    assert (lines[-1]["exit_status"], lines[-1]["run_id"]) == (0, run_record(agency.out)["run_id"])


def empty_crashes(agency):
    (agency.drop / "crashes.csv").write_text("")


def damage_bundle(agency):
    next(agency.models.rglob("*.onnx")).write_bytes(b"rotten")


@pytest.mark.parametrize(
    ("command", "harm", "fault", "status", "words"),
    [
        ("score", lambda agency: agency.configure("keep_rums = 3"), None, 2, "keep_runs"),
        ("run", empty_crashes, None, 3, "crashes.csv"),
        ("score", lambda agency: shutil.rmtree(agency.models), None, 4, "roadrisk train"),
        ("run", damage_bundle, None, 4, "does not match its hash"),
        ("score", None, partial(faults.reading_fails, 3), 6, "Stale file handle"),
        ("score", None, partial(faults.drop_changes, 3), 6, "changed while it was being read: crashes.csv"),
    ],
)
def test_a_failed_night_is_explained_and_recorded(roadrisk, agency, command, harm, fault, status, words):
    before = run_record(agency.out)
    if harm:
        harm(agency)
    night = roadrisk(*agency.command(command), fault=fault).expect(status)
    last = history(agency.out)[-1]
    assert words in night.stderr and words in last["cause"] + last["remedy"]
    assert last["exit_status"] == status
    assert night.stderr.count("will be tried again") == (2 if fault else 0)
    assert run_record(agency.out) == before
    assert sorted(path.name for path in agency.out.iterdir() if not path.name.endswith(".lock")) == [
        "current.txt",
        "history.jsonl",
        "latest",
        "runs",
    ]


def test_two_runs_at_once_give_one_success_and_one_status_5(roadrisk, agency, tmp_path):
    hold = partial(faults.holds_before_the_report, tmp_path / "release")
    both = [roadrisk.start(*agency.command("score"), fault=hold) for _ in range(2)]
    wait_until(lambda: any(run.process.exitcode is not None for run in both))
    (tmp_path / "release").touch()
    assert sorted(run.wait().status for run in both) == [0, 5]
    assert [line["exit_status"] for line in history(agency.out)] == [0, 5, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "per_mile"), [("mi", 1), ("km", KM_PER_MILE)])
def test_a_drop_with_the_fewest_columns_needs_no_mapping(roadrisk, agency, tmp_path, unit, per_mile):
    sites = hotspots(agency.out)
    crashes = pl.read_csv(agency.drop / "crashes.csv", schema_overrides={"route_id": pl.String})
    drop = tmp_path / "fewest"
    drop.mkdir()
    sites.select("route_id", pl.col("from_measure", "to_measure") * per_mile, "aadt").write_csv(drop / "roads.csv")
    crashes.select("route_id", pl.col("measure") * per_mile, "date").write_csv(drop / "crashes.csv")
    if unit == "km":
        (drop / "roadrisk.toml").write_text('[network]\nmeasure_unit = "km"\n[models]\ninclude = ["nb_spf"]\n')
    roadrisk("run", drop, "--models", tmp_path / "m", "--out", tmp_path / "o").expect(0)
    ranked = hotspots(tmp_path / "o")
    assert ranked["length"].sum() == pytest.approx(sites["length"].sum() * per_mile, rel=1e-4)
    assert ranked["observed_crashes"].sum() == sites["observed_crashes"].sum()
    assert ranked["expected_crashes"].sum() == pytest.approx(ranked["observed_crashes"].sum() / 5, rel=0.2)
    assert ranked["expected_ka"].null_count() == ranked.height
