"""Runs commands in real processes, forked from one that has done the slow imports."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

import psutil

ROADRISK = [sys.executable, "-m", "roadrisk"]
NOISE = ("Traceback", "Warning:", "CancelledError", "Exception")


@dataclass
class Finished:
    status: int
    stdout: str
    stderr: str

    def expect(self, status=0):
        assert self.status == status, self.stderr
        assert not any(noise in self.stderr for noise in NOISE), self.stderr
        return self


@dataclass
class Running:
    process: multiprocessing.Process
    logs: Path

    @property
    def stderr(self):
        return (self.logs / "stderr").read_text()

    def wait(self):
        self.process.join(600)
        self.process.kill()
        return Finished(self.process.exitcode, (self.logs / "stdout").read_text(), self.stderr)


class Launcher:
    def __init__(self, environment, tmp_path_factory):
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["tests.end_to_end.preloaded"])
        with mock.patch.dict(os.environ, environment):
            forkserver.ensure_running()
        self._new_folder = tmp_path_factory.mktemp

    def start(self, *arguments, fault=None):
        """`fault` is called in the new process before the command."""
        logs = self._new_folder("logs")
        (logs / "stderr").touch()
        process = self._context.Process(target=_main, args=(list(map(str, arguments)), logs, fault))
        process.start()
        return Running(process, logs)

    def __call__(self, *arguments, fault=None):
        return self.start(*arguments, fault=fault).wait()


def _main(arguments, logs, fault):
    from roadrisk.flows.cli import main

    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(logs / name, os.O_WRONLY | os.O_CREAT), descriptor)
    if fault:
        fault()
    sys.argv = ["roadrisk", *arguments]
    main()


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.05)


def history(folder):
    path = folder / "history.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run_record(out):
    return json.loads((out / "latest/run.json").read_text())


def own_server_environment(temporary_folder):
    """For a command that starts its own Prefect server, whose home then lies in this folder."""
    temporary_folder.mkdir(exist_ok=True)
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    return {**kept, "TMPDIR": str(temporary_folder)}


def run_afresh(arguments, environment, program=ROADRISK, cwd=None):
    """In a new interpreter, as a user's shell would."""
    ended = subprocess.run([*program, *arguments], env=environment, cwd=cwd, capture_output=True, text=True)
    return Finished(ended.returncode, ended.stdout, ended.stderr)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
