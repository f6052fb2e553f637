"""The Prefect server of a command: the agency's where PREFECT_API_URL is set, else a temporary one."""

import logging
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from roadrisk.flows.orchestration import server_process
from roadrisk.flows.process.console import log
from roadrisk.pipeline.core.notices import Notice, Notices
from roadrisk.schemas.errors import SurroundingsError

_START_SECONDS = 300
_DRAIN_SECONDS = 10

# We report every failure ourselves, so Prefect's own console stays silent. A server still gets the logs.
_CLIENT_DEFAULTS = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED": "false",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
}
_SERVER_SETTINGS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
}


@dataclass(frozen=True)
class TemporaryServer:
    client_environment: Mapping[str, str]
    """The variables that lead Prefect to it."""
    wait: Callable[[], list[Notice]]


@contextmanager
def temporary_server(scheduler: bool = False) -> Iterator[TemporaryServer]:
    """Starts a server on loopback, with a private home and a password, and returns without waiting for it."""
    home = Path(tempfile.mkdtemp(prefix="roadrisk-prefect-"))
    password = f"roadrisk:{secrets.token_hex(16)}"
    # The user's own Prefect settings could name a real database.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment = {
        **inherited,
        **_SERVER_SETTINGS,
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_API_AUTH_STRING": password,
    }
    command = [sys.executable, "-P", server_process.__file__, *(["--scheduler"] if scheduler else [])]
    server_log = home / "server.log"
    try:
        with (
            server_log.open("wb") as errors,
            subprocess.Popen(
                command,
                cwd=home,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                start_new_session=True,
            ) as process,
        ):
            port = _next_line(process, server_log)
            unproxied = ",".join(filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1"]))
            client = {
                "PREFECT_HOME": str(home),
                "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
                "PREFECT_API_AUTH_STRING": password,
                "PREFECT_LOGGING_TO_API_ENABLED": "false",
                "NO_PROXY": unproxied,
                "no_proxy": unproxied,
            }

            def wait() -> list[Notice]:
                while _next_line(process, server_log) != server_process.READY:
                    pass
                return []

            yield TemporaryServer(client, wait)
    finally:
        shutil.rmtree(home, ignore_errors=True)


def _next_line(process: "subprocess.Popen[str]", server_log: Path) -> str:
    assert process.stdout is not None
    patience = threading.Timer(_START_SECONDS, process.kill)
    patience.start()
    line = process.stdout.readline()
    patience.cancel()
    if not line:
        last_words = server_log.read_text(errors="replace").strip().splitlines()[-1:] or ["it gave no reason"]
        raise SurroundingsError(
            f"Prefect's temporary server did not start: {last_words[0]}",
            f"Check the free memory and the space in {tempfile.gettempdir()}, then run again.",
        )
    return line.strip()


@contextmanager
def prefect_server(scheduler: bool = False) -> Iterator[Callable[[], list[Notice]]]:
    """Enter before Prefect is imported, which reads its settings once.

    Yields a function that waits for the server, checks it, and returns the warnings that it gave.
    """
    for name, value in _CLIENT_DEFAULTS.items():
        os.environ.setdefault(name, value)
    if os.environ.get("PREFECT_API_URL"):
        try:
            yield lambda: _join_agency_server(scheduler)
        finally:
            _drain()
        return
    with temporary_server(scheduler) as server:
        os.environ.update(server.client_environment)
        try:
            yield server.wait
        finally:
            _drain()


def _join_agency_server(scheduler: bool) -> list[Notice]:
    import httpx
    from prefect.client.base import ServerType
    from prefect.client.orchestration import get_client
    from prefect.logging.handlers import APILogHandler

    notices = Notices()
    try:
        with get_client(sync_client=True) as client:
            # Prefect Cloud suits every client. A proxy may keep the version to itself, which is no reason to stop.
            if client.server_type != ServerType.CLOUD:
                with suppress(httpx.HTTPStatusError, ValueError):
                    _check_version(str(client.api_version()), client.client_version(), scheduler, notices)
            client.read_flows(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise SurroundingsError(
            f"The Prefect server that PREFECT_API_URL names does not serve us: {str(error).partition(chr(10))[0]}",
            "Start it, correct PREFECT_API_URL or its credentials, or unset it to run on a temporary server.",
        ) from None
    log.addHandler(APILogHandler(logging.INFO))
    return notices.items


def _check_version(server_version: str, client_version: str, scheduler: bool, notices: Notices) -> None:
    """Prefect's rule is the same major version, and a server no older than its client.

    An older server refuses the fields that it does not know. A plain flow run has few, and a deployment many.
    """
    from packaging.version import Version

    server, client = Version(server_version), Version(client_version)
    if server.major == client.major and server >= client:
        return
    cause = f"The Prefect server that PREFECT_API_URL names is version {server}, and roadrisk's client is {client}."
    remedy = (
        f"Use a server of version {client} or a later {client.major}.x, "
        "or unset PREFECT_API_URL to run on a temporary server."
    )
    if server.major != client.major:
        raise SurroundingsError(f"{cause} Their major versions must match.", remedy)
    if scheduler and server.minor < client.minor:
        raise SurroundingsError(f"{cause} `serve` cannot rely on so old a server.", remedy)
    notices.warn("prefect_server_old", f"{cause} An older server may refuse a run or lose its records. {remedy}")


def _drain() -> None:
    """Let the queued task states and logs reach the server while it is still there."""
    if "prefect.events.worker" in sys.modules:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        for worker in (EventsWorker, APILogWorker):
            worker.drain_all(timeout=_DRAIN_SECONDS)
