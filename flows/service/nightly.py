"""The flow that `serve` deploys. Prefect's runner starts it in a fresh process."""

import os
import threading
import time
from typing import Any

import psutil
from prefect import flow
from prefect.states import Failed

from roadrisk.flows.attempt import perform
from roadrisk.flows.job import Job, show_outcome
from roadrisk.flows.process.console import LOG_FORMAT_VARIABLE, LogFormat, configure_logging, log
from roadrisk.flows.process.supervisor import report_failure

SERVICE_VARIABLE = "ROADRISK_SERVICE_PID"


@flow(name="roadrisk-nightly", persist_result=False)
def served_run(job: Job) -> Any:
    """Repeats `roadrisk run`."""
    configure_logging(LogFormat(os.environ.get(LOG_FORMAT_VARIABLE, LogFormat.PLAIN)))
    threading.Thread(target=_end_with_the_service, daemon=True).start()
    try:
        show_outcome(perform(job))
    except Exception as error:
        status = report_failure(error)
        log.info("This run failed with status %s. The service goes on.", status)
        return Failed(message=f"Status {status}: {error}")
    return None


def _end_with_the_service() -> None:
    """A service that is killed outright cannot stop its run."""
    service = psutil.Process(int(os.environ[SERVICE_VARIABLE]))
    try:
        while service.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    finally:
        os._exit(143)
