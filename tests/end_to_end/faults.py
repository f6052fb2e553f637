"""Faults that the launcher plants in a command's process."""

import errno
import importlib
import os
import resource
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

from tests.flows.killing import before_each_change

CHANGE = "about to"


def _wrap(module, name, before):
    original = getattr(module, name)

    def wrapped(*arguments):
        before(*arguments)
        return original(*arguments)

    setattr(module, name, wrapped)


def reading_fails(times):
    from roadrisk.flows import prepared

    failures = iter(range(times))

    def fail(*_):
        if next(failures, None) is not None:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE), "crashes.csv")

    _wrap(prepared, "read_drop", fail)


def drop_changes(times):
    from roadrisk.flows import prepared

    changes = iter(range(times))

    def change(folder, *_):
        if next(changes, None) is not None:
            with (folder / "crashes.csv").open("a") as file:
                file.write("\n")

    _wrap(prepared, "read_drop", change)


def disk_fills_before(module_name, function_name):
    """Stands in for a full disk, which a test cannot mount: the system lets no file grow much beyond the log."""

    def fill(*_):
        sys.dont_write_bytecode = True  # Python would keep a cut-off file, and fail on it ever after.
        size_bytes = os.fstat(2).st_size + 2000
        resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, size_bytes))

    _wrap(importlib.import_module(module_name), function_name, fill)


def dies_before(module_name, function_name, when=lambda *_: True):
    def die(*arguments):
        if when(*arguments):
            os.kill(os.getpid(), signal.SIGKILL)

    _wrap(importlib.import_module(module_name), function_name, die)


def dies_before_the_styles():
    dies_before("roadrisk.pipeline.publish.gis", "_write_layer", lambda _, layer: layer.name == "layer_styles")


def holds_before_the_report(release: Path):
    from roadrisk.flows import score

    def hold(*_):
        while not release.exists():
            time.sleep(0.05)

    _wrap(score, "write_report", hold)


def backtest_gives(deviance_ratio):
    from roadrisk.flows import train

    bundle_of = train._bundle_of

    def with_that_backtest(*arguments):
        bundle = bundle_of(*arguments)
        provenance = bundle.provenance.model_copy(update={"deviance_ratio": deviance_ratio})
        return replace(bundle, provenance=provenance)

    train._bundle_of = with_that_backtest


def breaks(module_name, function_name):
    _wrap(importlib.import_module(module_name), function_name, lambda *_: 1 / 0)


def training_is_denied(path):
    def deny(*_):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))

    _wrap(importlib.import_module("roadrisk.pipeline.screening.train"), "train_screening", deny)


def counts_changes(folder):
    before_each_change(folder, lambda event, path: os.write(2, f"{CHANGE} {event} {path}\n".encode()))
