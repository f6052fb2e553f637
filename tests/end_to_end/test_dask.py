"""A real scheduler and two worker processes, on loopback."""

import json
import subprocess
import sys
from contextlib import ExitStack

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.flows.cli.demo import DEMO_MODELS, simulate_demo_drop
from tests.end_to_end.launcher import wait_until

pytestmark = pytest.mark.slow
pytest.importorskip("prefect_dask")

# Each worker notes the shards that it takes. The first to take an outlook shard dies with it.
WORKER_PRELOAD = """
import os, signal
from roadrisk.pipeline.outlook import write

def watched(shard, scratch, write_shard=write.write_shard):
    with open("taken", "a") as file:
        print(os.getpid(), file=file)
    try:
        os.mkdir("killed")
    except FileExistsError:
        return write_shard(shard, scratch)
    os.kill(os.getpid(), signal.SIGKILL)

def dask_setup(worker):
    write.write_shard = watched
"""


@pytest.fixture
def scheduler_address(tmp_path, prefect_environment):
    (tmp_path / "preload.py").write_text(WORKER_PRELOAD)
    found_at = tmp_path / "scheduler.json"
    with ExitStack() as processes, (tmp_path / "dask.log").open("w") as log:

        def start(role, *options):
            command = [sys.executable, "-m", "dask", role, "--host", "127.0.0.1", "--scheduler-file", found_at]
            command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *options]
            process = subprocess.Popen(command, cwd=tmp_path, env=prefect_environment, stderr=log)
            processes.enter_context(process)
            processes.callback(process.kill)

        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--preload", "preload.py", "--local-directory", ".")
        wait_until(lambda: (tmp_path / "dask.log").read_text().count("Registered to") == 2)
        yield json.loads(found_at.read_text())["address"]


def test_dask_gives_the_local_output_even_when_a_worker_is_killed(roadrisk, scheduler_address, tmp_path):
    simulate_demo_drop(tmp_path / "drop")
    score = ("score", tmp_path / "drop", "--models", DEMO_MODELS, "--as-of", "2025-12-31", "--hours", 2400)
    roadrisk(*score, "--out", tmp_path / "local").expect(0)
    roadrisk(*score, "--out", tmp_path / "dask", "--dask", scheduler_address).expect(0)
    taken = (tmp_path / "taken").read_text().split()
    assert len(taken) > 2 and len(set(taken)) == 2
    for name in ("hotspots", "shap_values", "shap_summary", "outlook"):
        local, shared = (pl.read_parquet(tmp_path / out / f"latest/{name}.parquet") for out in ("local", "dask"))
        assert_frame_equal(local, shared, check_exact=True)
