import shutil
import socket
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pytest

from roadrisk.pipeline.simulate import simulate
from tests.end_to_end.launcher import Launcher

QUICK = '\n[models]\ninclude = ["nb_spf"]\n\n[operations]\nretry_delay_seconds = 0\n'


@dataclass
class Agency:
    """A tiny simulated drop, with its models and output folders."""

    root: Path

    def __post_init__(self):
        self.drop, self.models, self.out = (self.root / name for name in ("drop", "models", "out"))

    def command(self, name, *more):
        scoring = [] if name == "train" else ["--out", self.out, "--hours", "0"]
        return [name, *map(str, [self.drop, "--models", self.models, *scoring, *more])]

    def configure(self, lines):
        """The lines land under [operations], unless they open a table."""
        with (self.drop / "roadrisk.toml").open("a") as file:
            file.write(f"{lines}\n")


@pytest.fixture(scope="session")
def roadrisk(prefect_environment, tmp_path_factory):
    return Launcher(prefect_environment, tmp_path_factory)


@pytest.fixture(scope="session")
def _after_first_night(roadrisk, tmp_path_factory):
    agency = Agency(tmp_path_factory.mktemp("agency"))
    simulate(agency.drop, miles=60, years=5, seed=3, feeds=("roads", "volumes", "crashes"))
    # Without clock times there is no hourly model to train.
    crashes = agency.drop / "crashes.csv"
    pl.read_csv(crashes, infer_schema=False).drop("time").write_csv(crashes)
    agency.configure(QUICK)
    roadrisk(*agency.command("run")).expect(0)
    return agency.root


@pytest.fixture
def agency(_after_first_night, tmp_path):
    """It has one bundle and one run."""
    return Agency(shutil.copytree(_after_first_night, tmp_path / "agency", symlinks=True))


@pytest.fixture
def deaf_address():
    """A loopback port that is ours and takes no connection."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"
