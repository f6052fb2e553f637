"""`python -m benchmarks [NAME ...]` prints each ratio as a row of a Markdown table."""

import argparse
import os
import platform
from importlib import import_module

import roadrisk  # noqa: F401  (switches telemetry off)

# Whole commands come first, while this process holds no memory or threads of its own.
_BENCHMARKS = {
    "whole_runs": ("whole_runs", "measure"),
    "projects": ("whole_runs", "measure_projects"),
    "studies": ("whole_runs", "measure_studies"),
    "scale": ("whole_runs", "measure_scale"),
    "city": ("whole_runs", "measure_city"),
    "places": ("places", "measure"),
    "streets": ("streets", "measure"),
    "count_models": ("count_models", "measure"),
    "trees": ("trees", "measure"),
    "sun_glare": ("sun_glare", "measure"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(_BENCHMARKS)}; by default all")
    names = parser.parse_args().names or list(_BENCHMARKS)
    if unknown := [name for name in names if name not in _BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]}; choose among {', '.join(_BENCHMARKS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Time | Beside | Its time | Ratio | Target | Note |\n|" + " --- |" * 7)
    for name in names:
        module, function = _BENCHMARKS[name]
        for ratio in getattr(import_module(f"benchmarks.{module}"), function)():
            print(ratio.as_row(), flush=True)


main()
