"""Whole commands, timed from start to exit, with the peak memory of the process and its Prefect server together."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import psutil

from benchmarks.ratio import Ratio

PROJECT = Path(__file__).parents[1]
WASHINGTON = PROJECT.parent / "shared/data/washington"
NEW_YORK = PROJECT.parent / "shared/data/new-york"
STATE_MILES, STATE_CRASHES, YEARS = 80_000, 2_500_000, 5
CITY_BLOCKS, CITY_CRASHES = 150_000, 1_000_000
_TURNS = 5
_PROJECT_STEPS = ("Place the projects", "Add the years before the projects", "Evaluate the projects")
_STUDIES = {
    "houston": ("--place=Westheimer Rd from Shepherd to Montrose", "--treatment=road_diet", "--treatment=lpi"),
    "washington": ("--place=SR 99 mile 25 to 27", "--treatment=hfst", "--treatment=segment_lighting"),
}

_EMPTY_FLOW = "import schemas; from prefect import flow; flow(lambda: None, name='empty')()"
# In a process of its own, so that its memory is given back before anything is measured.
_SIMULATE = """
import sys
from pathlib import Path
from roadrisk.pipeline.simulate import Effects, Patterns, simulate
folder, miles, years, rate = sys.argv[1:]
effects = Effects(crashes_per_mile=float(rate))
simulate(Path(folder), float(miles), int(years), seed=1, effects=effects, patterns=Patterns())
"""
_SIMULATE_CITY = """
import sys
from pathlib import Path
from roadrisk.pipeline.simulate import simulate_town
blocks, years, crashes = map(int, sys.argv[2:])
level = crashes / simulate_town(None, blocks, years, seed=1).crashes.height
simulate_town(Path(sys.argv[1]), blocks, years, seed=1, crash_level=level)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float

    def __str__(self) -> str:
        return f"peak {self.peak_gb:.1f} GB"


def python(*arguments: object, **variables: str) -> Cost:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    # An installed copy has its bytecode, as Prefect's has here. A checkout must be let to keep its own.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    peak_bytes = 0
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)], env=environment | variables, stdout=log, stderr=log
        )
        while process.poll() is None:
            if time.perf_counter() - began > 1:
                time.sleep(0.05)
                with suppress(psutil.Error):
                    family = [process, *process.children(recursive=True)]
                    peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
            time.sleep(0.001)
        seconds = time.perf_counter() - began
        if process.returncode:
            log.seek(0)
            sys.stderr.write(log.read())
            raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(seconds, peak_bytes / 1e9)


def warm_empty_flow(scratch: str) -> Callable[[], Cost]:
    """The first run builds Prefect's database. Later ones, which need not, are the stricter yardstick."""
    home = {"PREFECT_HOME": f"{scratch}/prefect", "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300"}
    run = partial(python, "-c", _EMPTY_FLOW, **home)
    run()
    return run


def _train(drop: Path, folder: Path, *options: object) -> Cost:
    return python("-m", "roadrisk", "train", drop, "--models", folder / "models", *options)


def _score(drop: Path, folder: Path, *options: object) -> Cost:
    whole_night = ("--out", folder / "out", "--hours", 24, "--budget", "50M")
    return python("-m", "roadrisk", "score", drop, "--models", folder / "models", *whole_night, *options)


def _typical(costs: Sequence[Cost]) -> Cost:
    return Cost(median(cost.seconds for cost in costs), max(cost.peak_gb for cost in costs))


def measure() -> list[Ratio]:
    help_s, bare_s = (
        min(python(*words).seconds for _ in range(5)) for words in (("-m", "roadrisk", "--help"), ("-c", ""))
    )
    rows = [Ratio("`roadrisk --help`", "`python -c pass`", help_s, bare_s, "Loads no heavy library")]
    if not WASHINGTON.is_dir():
        return rows
    with tempfile.TemporaryDirectory() as scratch:
        empty_flow = warm_empty_flow(scratch)
        job = (WASHINGTON, Path(scratch), "--config", PROJECT / "examples/washington.toml")
        train = _train(*job)
        # In turns, since a shared machine's speed drifts by more than the margin to the target.
        turns = [(empty_flow(), _score(*job)) for _ in range(_TURNS)]
        empty, score = map(_typical, zip(*turns, strict=True))
    return [
        Ratio(f"Whole {name} on washington", "An empty Prefect flow", cost.seconds, empty.seconds, target, str(cost))
        for name, cost, target in (
            ("`score`, with a budget,", score, "At most 3 times as long, under 2 GB"),
            ("`train`", train, "At most 15 times as long, under 4 GB"),
        )
    ] + rows


def measure_projects() -> list[Ratio]:
    """The steps that New York's projects add to a run, by the run's own timings."""
    if not NEW_YORK.is_dir():
        return []
    with tempfile.TemporaryDirectory() as scratch:
        empty_flow = warm_empty_flow(scratch)
        job = (NEW_YORK, Path(scratch), "--config", PROJECT / "examples/new-york.toml")
        _train(*job)
        empty, steps, peaks = [], [], []
        for _ in range(3):
            empty.append(empty_flow().seconds)
            peaks.append(_score(*job))
            timings = json.loads(Path(scratch, "out/latest/run.json").read_bytes())["timings_s"]
            steps.append(sum(timings[name] for name in _PROJECT_STEPS))
    work, note = (
        "Placing and evaluating new-york's projects",
        f"the whole `score` takes {_typical(peaks).seconds:.0f} s",
    )
    return [Ratio(work, "An empty Prefect flow", median(steps), median(empty), "At most twice as long", note)]


def measure_studies() -> list[Ratio]:
    """A study with a project, from start to exit."""
    rows = []
    for name, words in _STUDIES.items():
        if not (drop := WASHINGTON.with_name(name)).is_dir():
            continue
        with tempfile.TemporaryDirectory() as scratch:
            empty_flow = warm_empty_flow(scratch)
            job = (drop, Path(scratch), "--config", PROJECT / f"examples/{name}.toml")
            _train(*job)
            _score(*job)
            command = ("-m", "roadrisk", "study", f"{scratch}/out", "--out", f"{scratch}/study", "--cost", "2M", *words)
            turns = [(empty_flow(), python(*command)) for _ in range(_TURNS)]
        empty, study = map(_typical, zip(*turns, strict=True))
        work = f"`study` of a corridor with two treatments on {name}"
        rows.append(
            Ratio(work, "An empty Prefect flow", study.seconds, empty.seconds, "Under half as long", str(study))
        )
    return rows


def _simulate(drop: Path, miles: int, crashes_per_mile: float) -> int:
    """The number of crashes written."""
    python("-c", _SIMULATE, drop, miles, YEARS, crashes_per_mile)
    with (drop / "crashes.csv").open("rb") as file:
        return sum(1 for _ in file) - 1


def _simulate_share(drop: Path, share: float) -> int:
    """That share of the state's miles and crashes. Barrier strikes come on top of the rate, so two trials fix it."""
    miles = round(share * STATE_MILES)
    low, high = (_simulate(drop, miles, rate) for rate in (0.5, 1))
    return _simulate(drop, miles, 0.5 + 0.5 * (share * STATE_CRASHES - low) / (high - low))


def _against_a_tenth(work: str, write_share: Callable[[Path, float], object]) -> list[Ratio]:
    costs = []
    for share in (0.1, 1):
        with tempfile.TemporaryDirectory() as scratch:
            drop = Path(scratch, "drop")
            write_share(drop, share)
            costs.append((_train(drop, drop.parent), _score(drop, drop.parent)))
    (_, small), (train, large) = costs
    target = "At most 11 times as long, under 6 GB; `train` under 12 GB"
    note = f"{large}; `train` {train.seconds:.0f} s, {train}"
    return [Ratio(f"`score` with a budget on {work}", "A tenth of that", large.seconds, small.seconds, target, note)]


def measure_scale() -> list[Ratio]:
    return _against_a_tenth(f"{STATE_MILES:,} simulated miles with {STATE_CRASHES:,} crashes", _simulate_share)


def measure_city() -> list[Ratio]:
    def write_share(drop: Path, share: float) -> None:
        python("-c", _SIMULATE_CITY, drop, round(share * CITY_BLOCKS), YEARS, round(share * CITY_CRASHES))

    return _against_a_tenth(f"a simulated city of {CITY_BLOCKS:,} blocks with {CITY_CRASHES:,} crashes", write_share)
