"""Runs a command within the machine's limits, and turns its end, or a signal, into an exit status."""

import ctypes
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from roadrisk.flows.process.console import log, restore_cursor
from roadrisk.flows.process.failures import explained

BUG_REMEDY = "This is a fault in roadrisk. Please report it with the log."

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PARTING_SECONDS = 3.0
_farewells: list[Callable[[int], None]] = []
# Our own code gives OMP_NUM_THREADS to CatBoost and ONNX Runtime.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "NUMBA_NUM_THREADS",
)


@contextmanager
def on_interruption(farewell: Callable[[int], None]) -> Iterator[None]:
    """Call `farewell` with the exit status if a signal arrives within the block. It gets a few seconds."""
    _farewells.append(farewell)
    try:
        yield
    finally:
        _farewells.remove(farewell)


def supervise(work: Callable[[], None]) -> int:
    """The exit status of `work`.

    Python handles a signal only in the main thread and between bytecodes, so the work gets a thread of its own:
    a long fit in native code then delays nothing. Nor is it unwound, since every write is safe to cut short.
    """
    status = 1
    received: list[int] = []

    def guarded() -> None:
        nonlocal status
        try:
            work()
            status = 0
        except BaseException as error:
            status = report_failure(error)

    before = {number: signal.signal(number, lambda number, _: received.append(number)) for number in _SIGNALS}
    worker = threading.Thread(target=guarded, name="roadrisk", daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
        if received:
            leave(128 + received[0])
    for number, handler in before.items():
        signal.signal(number, handler)
    return status


def report_failure(error: BaseException) -> int:
    failure = explained(error)
    if failure is None:
        log.error("%s", BUG_REMEDY, exc_info=error, extra={"exit_status": 1})
        return 1
    log.error("%s", failure.cause, extra={"remedy": failure.remedy, "exit_status": failure.exit_status})
    return failure.exit_status


def leave(status: int) -> NoReturn:
    """End the process and its children now."""
    import psutil

    restore_cursor()
    log.warning("Interrupted. The last good run and bundle are as they were.", extra={"exit_status": status})
    logging.disable()
    partings = [threading.Thread(target=_say_farewell, args=(farewell, status), daemon=True) for farewell in _farewells]
    for parting in partings:
        parting.start()
    for parting in partings:
        parting.join(_PARTING_SECONDS)
    children = psutil.Process().children(recursive=True)
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for child in children:
            with suppress(psutil.Error):
                end(child)
        _, children = psutil.wait_procs(children, timeout=_PARTING_SECONDS)
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(status)


def _say_farewell(farewell: Callable[[int], None], status: int) -> None:
    with suppress(Exception):
        farewell(status)


def release_freed_memory() -> None:
    """glibc keeps what NumPy and DuckDB have freed, which Polars cannot reuse: over 1 GB on a state's network."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def limit_threads() -> None:
    """Call before any numerical library is imported. A count that the user has set stands."""
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    if not chosen.isdecimal() or not int(chosen):
        # Polars honours a container's quota and the affinity mask, and does not import NumPy, as joblib would.
        from polars import thread_pool_size

        chosen = os.environ["OMP_NUM_THREADS"] = str(thread_pool_size())
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, chosen)
