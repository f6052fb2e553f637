"""`serve`, started as a user would."""

import json
import signal
import subprocess
import time
from contextlib import contextmanager

import httpx
import psutil
import pytest

from roadrisk.pipeline.simulate.layout import TIMEZONE
from tests.end_to_end.launcher import ROADRISK, Finished, history, is_alive, own_server_environment, wait_until

pytestmark = pytest.mark.slow


@contextmanager
def service(agency, environment, *options):
    """Yields a function that reads its log; at the end, SIGTERM must end it and every child."""
    log = agency.root / "log"
    command = [*ROADRISK, *agency.command("serve", *options)]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, env=environment) as process:

        def read_log():
            assert process.poll() is None, log.read_text()
            return log.read_text()

        try:
            wait_until(lambda: "Serving" in read_log())
            yield read_log
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.send_signal(signal.SIGTERM)
        Finished(process.wait(60), "", log.read_text()).expect(143)
    assert not any(map(is_alive, children))


def test_a_scheduled_run_happens_on_the_temporary_server(agency, tmp_path):
    environment = own_server_environment(tmp_path / "tmp")
    with service(agency, environment, "--cron", "* * * * *", "--log-format", "json") as read_log:
        wait_until(lambda: "tables and GIS files" in read_log())
        assert all("message" in json.loads(line) for line in read_log().splitlines()[:-1])
    assert [(night["command"], night["exit_status"]) for night in history(agency.out)[:2]] == [("run", 0)] * 2
    assert not list((tmp_path / "tmp").glob("roadrisk-*"))


def test_a_slow_copy_causes_one_run_and_a_failed_night_does_not_end_the_service(agency, prefect_environment):
    agency.configure("settle_seconds = 5")
    crashes = agency.drop / "crashes.csv"
    content = crashes.read_bytes()
    crashes.write_bytes(b"")
    with service(agency, prefect_environment, "--watch", "--cron", "0 2 29 2 *", "--name", "North/East") as read_log:
        wait_until(lambda: "The service goes on" in read_log())
        with crashes.open("wb", buffering=0) as file:
            for start in range(0, len(content), piece := len(content) // 20):
                file.write(content[start : start + piece])
                time.sleep(0.5)
        wait_until(lambda: "tables and GIS files" in read_log())
        time.sleep(12)
        assert read_log().count("so a run starts") == 2
    assert [night["exit_status"] for night in history(agency.out)] == [0, 3, 0]
    deployment = httpx.get(
        f"{prefect_environment['PREFECT_API_URL']}/deployments/name/roadrisk-nightly/north-east",
        auth=tuple(prefect_environment["PREFECT_API_AUTH_STRING"].split(":")),
        trust_env=False,
    ).json()
    assert deployment["paused"]
    assert deployment["schedules"][0]["schedule"]["timezone"] == TIMEZONE
