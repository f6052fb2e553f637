"""Our count regressions beside R's, on the same table. Both sides report CPU time, without start-up or reading."""

import shutil
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import polars as pl

from benchmarks.ratio import Ratio
from roadrisk.pipeline.models.counts.partitioning import fit_partitioned
from roadrisk.pipeline.models.counts.random_parameters import fit_random_parameters
from roadrisk.pipeline.models.counts.regressions import fit_hurdle, fit_negative_binomial

_TABLE = Path(__file__).resolve().parents[2] / "shared/reference/two_lane.csv"
_TERMS = ("ln(aadt)", "lane_width_ft", "shoulder_width_ft")
_REPEATS = 3


def measure() -> list[Ratio]:
    """Empty where the reference table is absent."""
    if not _TABLE.is_file():
        return []
    roads = pl.read_csv(_TABLE, infer_schema_length=None).with_columns(surface_b=pl.col("surface") == "B")
    in_r = _seconds_in_r()

    def ratio(work: str, beside: str, name_in_r: str, times: int, fitter: Callable[..., object]) -> Ratio:
        ours = _least_seconds(partial(fitter, roads, "crashes", _TERMS, exposure="length_mi"))
        return Ratio(
            work, beside, ours, in_r.get(name_in_r), f"{times} times as fast", f"{roads.height:,} rows; CPU time"
        )

    partition = partial(fit_partitioned, split_on=["speed_limit_mph", "surface_b"])
    random = partial(fit_random_parameters, random="shoulder_width_ft")
    return [
        ratio("NB fit", "R's `MASS::glm.nb`", "negative_binomial", 5, fit_negative_binomial),
        ratio("NB hurdle", "`pscl::hurdle`", "hurdle", 2, fit_hurdle),
        ratio("Partitioning", "`partykit::glmtree`", "partitioning", 2, partition),
        ratio("Random-parameter NB", "`glmmTMB`", "random_parameters", 10, random),
    ]


def _least_seconds(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(_REPEATS):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def _seconds_in_r() -> dict[str, float]:
    if not (rscript := shutil.which("Rscript")):
        return {}
    command = [rscript, str(Path(__file__).with_suffix(".R")), str(_TABLE)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return {name: float(seconds) for name, seconds in map(str.split, lines)}
