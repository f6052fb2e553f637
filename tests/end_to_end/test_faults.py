import os
import random
import shutil
import signal
import subprocess
import time
from functools import partial
from zipfile import ZipFile

import polars as pl
import psutil
import pyogrio
import pytest

from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.publish.runs import RunStore
from tests import PROJECT
from tests.end_to_end import faults
from tests.end_to_end.conftest import Agency
from tests.end_to_end.launcher import (
    ROADRISK,
    Finished,
    history,
    is_alive,
    own_server_environment,
    run_afresh,
    run_record,
    wait_until,
)
from tests.flows.killing import die_at_change

pytestmark = pytest.mark.slow


def contents(folder):
    """Each file's name, once it has been shown to be complete."""
    for path in folder.glob("*.parquet"):
        pl.read_parquet(path)
    with ZipFile(folder / "results.xlsx") as workbook:
        assert workbook.testzip() is None
    assert (folder / "report.html").read_text().rstrip().endswith("</html>")
    return {path.name for path in folder.iterdir()}


def test_thirty_kills_leave_latest_and_the_current_bundle_whole(roadrisk, agency):
    """Ten kills at a random time, and twenty at a random change to the folders, where a clock seldom lands."""
    runs, store, dice = RunStore(agency.out), BundleStore(agency.models), random.Random(8)
    agency.configure("keep_runs = 2")
    whole = contents(runs.latest)
    for command, folder in (("score", agency.out), ("train", agency.models)):
        began = time.monotonic()
        counted = roadrisk(*agency.command(command), fault=partial(faults.counts_changes, folder)).expect(0)
        seconds, changes = time.monotonic() - began, counted.stderr.count(faults.CHANGE)
        # The last dozen changes are the ones that publish.
        plan = [None] * 5 + dice.sample(range(changes - 12), 4) + dice.sample(range(changes - 12, changes), 6)
        while plan:
            change = plan.pop()
            fault = None if change is None else partial(die_at_change, change, folder)
            victim = roadrisk.start(*agency.command(command), fault=fault)
            if change is None:
                victim.process.join(dice.uniform(0, seconds))
                victim.process.kill()
            if victim.wait().status != -signal.SIGKILL:
                plan.append(change and change - 1)
            assert contents(runs.latest) == whole
            assert all(contents(runs.path_of(run_id)) == whole for run_id in runs.run_ids())
            assert runs.current_id() in runs.run_ids()
            assert store.current() and all(map(store.load, store.bundle_ids()))
            # Clearing up after this kill would shift the next one's count of changes.
            for leftovers in folder.glob(".*.partial") if plan and change else ():
                shutil.rmtree(leftovers)
        roadrisk(*agency.command(command)).expect(0)
        assert not list(folder.glob(".*.partial"))
        assert any(line["exit_status"] is None for line in history(folder))
    assert run_record(agency.out)["run_id"] == runs.current_id()


@pytest.mark.parametrize(
    ("command", "module", "step"),
    [
        ("score", "roadrisk.flows.prepared", "read_drop"),
        ("score", "roadrisk.flows.score", "write_tables"),
        ("score", "roadrisk.flows.score", "write_gis_files"),
        ("train", "roadrisk.pipeline.screening.train", "train_screening"),
        ("train", "roadrisk.pipeline.bundle.store", "write_bundle"),
    ],
)
def test_a_full_disk_is_status_6_and_loses_nothing(roadrisk, agency, command, module, step):
    before = run_record(agency.out), BundleStore(agency.models).bundle_ids()
    night = roadrisk(*agency.command(command), fault=partial(faults.disk_fills_before, module, step)).expect(6)
    assert "disk" in night.stderr.replace(str(agency.root), "")
    assert (run_record(agency.out), BundleStore(agency.models).bundle_ids()) == before
    assert not list(agency.root.glob("*/.*.partial"))


def published(out):
    """Every byte of every run, and which is the latest."""
    paths = (*out.glob("runs/**/*"), *out.glob("latest/*"), out / "current.txt")
    return {path: path.read_bytes() for path in paths if path.is_file()}


@pytest.fixture(scope="module")
def _city_after_a_night(roadrisk, tmp_path_factory):
    city = Agency(shutil.copytree(PROJECT / "tests/fixtures/v2", tmp_path_factory.mktemp("city") / "city"))
    roadrisk(*city.command("score")).expect(0)
    return city.root


@pytest.fixture
def city(_city_after_a_night, tmp_path):
    """Its last run has intersections, patterns, corridors, a programme and an evaluation."""
    return Agency(shutil.copytree(_city_after_a_night, tmp_path / "city", symlinks=True))


def test_a_citys_outputs_are_published_together_or_not_at_all(roadrisk, city):
    before, whole = published(city.out), contents(city.out / "latest")
    lists = ("intersections", "patterns", "corridors", "treatments", "programme", "programme_projects", "evaluation")
    assert whole >= {"local_cmfs.csv", *(f"{name}.{kind}" for name in lists for kind in ("parquet", "csv"))}
    for fault in (
        partial(faults.dies_before, "roadrisk.flows.score", "write_spreadsheet_csv"),  # after the Parquet tables
        faults.dies_before_the_styles,
        partial(faults.dies_before, "roadrisk.pipeline.publish.workbook", "_filled"),  # within results.xlsx
        partial(faults.dies_before, "roadrisk.flows.score", "_publish"),
    ):
        assert roadrisk(*city.command("score"), fault=fault).status == -signal.SIGKILL
        assert published(city.out) == before
    roadrisk(*city.command("score")).expect(0)
    assert published(city.out) != before and contents(city.out / "latest") == whole
    assert not list(city.out.glob(".*.partial"))
    layers = dict(pyogrio.list_layers(city.out / "latest/hotspots.gpkg"))
    styled = pyogrio.read_arrow(city.out / "latest/hotspots.gpkg", "layer_styles")[1]["f_table_name"].to_pylist()
    assert set(styled) == {name for name, shape in layers.items() if shape} >= {"intersections", "corridors"}


@pytest.mark.parametrize(
    ("module", "step"),
    [
        ("roadrisk.flows.score", "write_tables"),
        ("roadrisk.pipeline.publish.gis", "_write_layer"),
        ("roadrisk.flows.score", "write_workbook"),
    ],
)
def test_a_full_disk_under_a_citys_outputs_leaves_the_last_run_whole(roadrisk, city, module, step):
    before = published(city.out)
    night = roadrisk(*city.command("score"), fault=partial(faults.disk_fills_before, module, step)).expect(6)
    assert "The disk is full" in night.stderr
    assert published(city.out) == before
    assert not list(city.out.glob(".*.partial"))


def test_a_bug_is_status_1_with_its_traceback(roadrisk, agency):
    night = roadrisk(*agency.command("score"), fault=partial(faults.breaks, "roadrisk.flows.prepared", "build_network"))
    assert night.status == history(agency.out)[-1]["exit_status"] == 1
    assert night.stderr.count("Traceback") == 1


def test_ctrl_c_is_status_130(roadrisk, agency, tmp_path):
    night = roadrisk.start(*agency.command("score"), fault=partial(faults.holds_before_the_report, tmp_path / "never"))
    wait_until(lambda: "Write the report" in night.stderr)
    os.kill(night.process.pid, signal.SIGINT)
    night.wait().expect(130)
    assert [line["exit_status"] for line in history(agency.out)] == [0, 130]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_no_child_outlives_a_signal(agency, tmp_path, number, status):
    log, environment = tmp_path / "log", own_server_environment(tmp_path / "tmp")
    with (
        log.open("w") as file,
        subprocess.Popen([*ROADRISK, *agency.command("train")], stderr=file, env=environment) as job,
    ):
        wait_until(lambda: "Read and check" in log.read_text())
        children = psutil.Process(job.pid).children(recursive=True)
        job.send_signal(number)
        Finished(job.wait(60), "", log.read_text()).expect(status)
    assert children
    wait_until(lambda: not any(map(is_alive, children)), seconds=60)
    assert not list((tmp_path / "tmp").glob("roadrisk-*"))


def test_an_agency_server_that_is_down_is_status_6(agency, tmp_path, deaf_address):
    server = {"PREFECT_API_URL": f"http://{deaf_address}/api", "PREFECT_HOME": str(tmp_path)}
    night = run_afresh(agency.command("score"), own_server_environment(tmp_path) | server).expect(6)
    assert "PREFECT_API_URL" in night.stderr
