"""`run` with every model that applies."""

import json
import re
import shutil
import subprocess
import sys
from ipaddress import ip_address

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.pipeline.simulate import simulate
from tests import PROJECT
from tests.end_to_end.launcher import ROADRISK, own_server_environment, run_afresh

pytestmark = pytest.mark.slow

EXAMPLES = PROJECT / "examples"
STRACE = ["strace", "--follow-forks", "--seccomp-bpf", "--trace=connect,bind,sendto,sendmsg,sendmmsg", "-s0", "-qq"]


def run_options(folder):
    return ["run", folder / "drop", "--models", folder / "models", "--out", folder / "out", "--as-of", "2024-12-31"]


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """A first night on a drop with every feed, on its own server, under strace where there is one."""
    folder = tmp_path_factory.mktemp("traced")
    simulate(folder / "drop", miles=60, years=4, seed=5, probe_miles=2, probe_days=5)
    tracer = [*STRACE, "-o", folder / "trace"] if shutil.which("strace") else []
    run_afresh(run_options(folder), own_server_environment(folder / "tmp"), [*tracer, *ROADRISK]).expect(0)
    return folder


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_whole_run_stays_on_loopback(traced):
    trace = (traced / "trace").read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', trace))
    assert "127.0.0.1" in addresses
    assert all(ip_address(address).is_loopback for address in addresses), addresses
    # A name look-up could go to a resolver on loopback, or on a local socket.
    assert "htons(53)" not in trace and "resolve" not in trace


def test_nothing_after_as_of_changes_a_figure(roadrisk, traced, tmp_path):
    drop = shutil.copytree(traced / "drop", tmp_path / "drop")
    for name, column in (("crashes.csv", "date"), ("volumes.csv", "year")):
        table = pl.read_csv(drop / name, infer_schema=False)
        kept = table.filter(pl.col(column) < "2025")
        assert 0 < kept.height < table.height
        kept.write_csv(drop / name)
    roadrisk(*run_options(tmp_path)).expect(0)
    for name in ("hotspots", "windows", "shap_values", "shap_summary", "barriers"):
        whole, cut = (pl.read_parquet(folder / f"out/latest/{name}.parquet") for folder in (traced, tmp_path))
        assert_frame_equal(whole, cut, check_exact=True)


def test_montana_meets_the_referee(roadrisk, shared, tmp_path):
    folders = ("--models", tmp_path / "models", "--out", tmp_path / "out")
    options = ("--config", EXAMPLES / "montana.toml", "--as-of", "2021-12-31")
    roadrisk("run", shared / "data/montana", *folders, *options).expect(0)
    tables = [tmp_path / "out/latest/hotspots.parquet", shared / "reference/crashes/montana.csv.gz"]
    years = ["--history", "2019-2021", "--test", "2022-2023"]
    verdict = json.loads(subprocess.check_output([sys.executable, shared / "tools/referee.py", *tables, *years]))
    assert verdict["miscounted_share"] <= 0.002
    assert 0.8 <= verdict["expected_over_history"] <= 1.2
    assert verdict["all"]["deviance_ratio"] <= 0.93
    assert verdict["length"] == pytest.approx(10_308, rel=0.01)
    assert verdict["traffic_millions"] == pytest.approx(23, rel=0.05)
    assert verdict["located_share"] == pytest.approx(0.999, abs=0.005)
