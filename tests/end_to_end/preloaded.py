"""Imported by the process that the launcher forks from."""

import gc
import importlib

from roadrisk.flows.orchestration.server import prefect_server

_MODULES = (
    "roadrisk.flows.cli",
    "roadrisk.flows.attempt",
    "roadrisk.flows.run",
    "great_expectations",
    "roadrisk.pipeline.screening.train",
)

with prefect_server():
    for name in _MODULES:
        importlib.import_module(name)
gc.freeze()
