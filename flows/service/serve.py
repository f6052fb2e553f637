"""`serve`: a Prefect deployment of `run`, started by a schedule or by a new drop. Each run is its own process.

Prefect is imported only once its server is known, since it reads its settings once.
"""

import asyncio
import os
import re
import threading
from datetime import datetime
from typing import TYPE_CHECKING
from uuid import UUID
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from roadrisk.flows.job import Job, check_folders, require_drop
from roadrisk.flows.orchestration.server import prefect_server
from roadrisk.flows.process.console import log
from roadrisk.flows.process.supervisor import on_interruption
from roadrisk.flows.service.watch import watch_drop
from roadrisk.schemas.errors import ConfigurationError, SurroundingsError
from roadrisk.schemas.settings.load import load_settings

_POLL_SECONDS = 3
if TYPE_CHECKING:
    from prefect.schedules import Schedule

_CRON_FIELDS = 5


def serve_job(job: Job, cron: str | None, watch: bool, name: str | None) -> None:
    if cron is None and not watch:
        raise ConfigurationError("`serve` needs to know when to run.", 'Add --cron "30 4 * * *", or --watch, or both.')
    check_folders(job)
    require_drop(job.drop)
    network = load_settings(job.drop, job.config).network
    timezone = network.timezone or "UTC"
    if cron is not None:
        first = first_run(cron, timezone)
        log.info("The schedule is `%s` in %s. The first run is due at %s.", cron, timezone, f"{first:%Y-%m-%d %H:%M}")
        if network.timezone is None:
            log.warning("The configuration has no `network.timezone`, so the schedule is read in UTC.")
    paths = {key: value.resolve() for key in ("drop", "models", "out", "config") if (value := getattr(job, key))}
    job = job.model_copy(update=paths)
    with prefect_server(scheduler=True) as wait_for_server:
        from prefect.runner import Runner
        from prefect.types.entrypoint import EntrypointType

        from roadrisk.flows.service.nightly import SERVICE_VARIABLE, served_run

        os.environ[SERVICE_VARIABLE] = str(os.getpid())
        wait_for_server()
        runner = Runner(name="roadrisk", limit=1, query_seconds=_POLL_SECONDS, prefetch_seconds=0)
        deployment_id = runner.add_flow(
            served_run,
            name=re.sub(r"\W+", "-", name or network.name).strip("-").lower() or "roadrisk",
            schedule=prefect_schedule(cron, timezone) if cron else None,
            parameters={"job": job.model_dump(mode="json")},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        assert isinstance(deployment_id, UUID)
        if watch:
            threading.Thread(target=watch_drop, args=(job, lambda: _run_now(deployment_id)), daemon=True).start()
        log.info("Serving. Stop with Ctrl+C or SIGTERM.")
        with on_interruption(lambda _: _pause(deployment_id)):
            try:
                asyncio.run(runner.start())
            except (RuntimeError, ExceptionGroup) as error:
                raise SurroundingsError(
                    f"The service lost its Prefect server: {error}", "Check that server, then start the service again."
                ) from None


def _run_now(deployment_id: UUID) -> None:
    """Returns when that run has ended."""
    from prefect.deployments import run_deployment

    run_deployment(deployment_id, poll_interval=1)


def _pause(deployment_id: UUID) -> None:
    """Otherwise an agency's server would pile up runs that nobody takes."""
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        client.pause_deployment(deployment_id)


def first_run(cron: str, timezone: str) -> datetime:
    # Some schedulers put seconds first and Prefect puts them last, so "0 0 2 * * *" would run monthly.
    if len(cron.split()) != _CRON_FIELDS:
        raise _no_schedule(cron, "it needs five fields")
    try:
        return next(CronSim(cron, datetime.now(ZoneInfo(timezone))))
    except CronSimError as error:
        raise _no_schedule(cron, str(error)) from None
    except StopIteration:
        raise _no_schedule(cron, "it never comes") from None


def prefect_schedule(cron: str, timezone: str) -> "Schedule":
    from prefect.schedules import Cron

    _, _, day, _, weekday = cron.split()
    # In cron, either the day or the weekday will do, unless one of them starts with a star.
    either = not (day.startswith("*") or weekday.startswith("*"))
    try:
        return Cron(cron, timezone=timezone, day_or=either)
    except ValueError:
        raise _no_schedule(cron, "Prefect does not know this form") from None


def _no_schedule(cron: str, why: str) -> ConfigurationError:
    return ConfigurationError(
        f"--cron `{cron}` is no schedule: {why}.",
        'Give minute, hour, day, month and weekday in quotes, as in "30 4 * * *" for 04:30 every day.',
    )
