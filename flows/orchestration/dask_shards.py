"""Runs shards on an agency's Dask scheduler. Imported only with `--dask`."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Iterable
from typing import Any

import distributed
from prefect import Task
from prefect.context import FlowRunContext
from prefect_dask import DaskTaskRunner
from prefect_dask.task_runners import PrefectDaskFuture

from roadrisk.schemas.errors import ConfigurationError, SurroundingsError

_PATIENCE_SECONDS = 120
_SHARDS_PER_THREAD = 2
_REMEDY = "Check the scheduler and its workers, or leave out --dask to work on this machine."
_ENCRYPTED = ("tls://", "wss://")
_TLS_REMEDY = (
    "Name the PEM files in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, and check that this user may read them."
)


def task_runner(address: str) -> DaskTaskRunner:
    """Tries the scheduler first, so that a wrong address fails before the long steps."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Sending large graph")
    _require_certificates(address)
    try:
        distributed.Client(address, set_as_default=False).close()
    except ValueError as error:
        raise ConfigurationError(f"--dask {address} is no address: {error}", "Write it as tcp://HOST:PORT.") from None
    except OSError:
        accepting = ", or it and these certificates do not trust each other" if address.startswith(_ENCRYPTED) else ""
        raise SurroundingsError(f"No Dask scheduler answers at {address}{accepting}.", _REMEDY) from None
    return DaskTaskRunner(address=address)


def _require_certificates(address: str) -> None:
    try:
        connection = distributed.Security().get_connection_args("client")
    except (OSError, ValueError) as error:
        raise ConfigurationError(f"Dask's TLS certificates cannot be used: {error}", _TLS_REMEDY) from None
    if address.startswith(_ENCRYPTED) and connection["ssl_context"] is None:
        raise ConfigurationError(f"--dask {address} needs TLS certificates, and Dask has none.", _TLS_REMEDY)
    if connection["require_encryption"] and "://" in address and not address.startswith(_ENCRYPTED):
        raise ConfigurationError(
            f"Dask's configuration requires encryption, which --dask {address} lacks.", "Write it as tls://HOST:PORT."
        )


def gather(task: Task[..., Any], shards: Iterable[object]) -> list[Any]:
    """Only a few shards are under way at a time, so that their number does not set the memory needed."""
    context = FlowRunContext.get()
    assert context is not None and isinstance(context.task_runner, DaskTaskRunner)
    client = context.task_runner.client
    results = []
    waiting: deque[Any] = deque()
    for shard in shards:
        waiting.append(task.submit(shard))
        while len(waiting) > _SHARDS_PER_THREAD * sum(client.nthreads().values()):
            results.append(_result(client, waiting.popleft()))
    return results + [_result(client, future) for future in waiting]


def _result(client: distributed.Client, future: PrefectDaskFuture[Any]) -> Any:
    """The scheduler gives a lost worker's shards to another, and would wait for ever if none is left."""
    last_staffed = time.monotonic()
    while not future.wrapped_future.done():
        time.sleep(0.1)
        if client.nthreads():
            last_staffed = time.monotonic()
        elif time.monotonic() - last_staffed > _PATIENCE_SECONDS:
            raise SurroundingsError(f"The Dask scheduler has had no worker for {_PATIENCE_SECONDS} s.", _REMEDY)
    if future.wrapped_future.status != "finished":
        # A shard's own errors come back inside its Prefect state, so this is the cluster's.
        reason = "cancelled" if future.wrapped_future.cancelled() else future.wrapped_future.exception()
        raise SurroundingsError(f"Dask could not run a shard: {reason}", _REMEDY)
    return future.result()
