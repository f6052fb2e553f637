"""One attempt at a job: the lock, the server, the flow, and a line in the history however it ends."""

import gc
import importlib
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from roadrisk.flows.job import (
    FlowParameters,
    Job,
    Outcome,
    check_folders,
    require_dask,
    require_drop,
    require_fitting_libraries,
)
from roadrisk.flows.orchestration.server import prefect_server
from roadrisk.flows.process.console import working_on
from roadrisk.flows.process.failures import explained
from roadrisk.flows.process.supervisor import BUG_REMEDY, on_interruption
from roadrisk.flows.stamps import drop_stamp
from roadrisk.pipeline.core.durable import replace_text
from roadrisk.pipeline.core.identifiers import new_identifier
from roadrisk.pipeline.publish.history import Attempt, append_attempt
from roadrisk.pipeline.publish.lock import sole_writer


def perform(job: Job) -> Outcome:
    check_folders(job)
    started = datetime.now(UTC)
    history = _HistoryLine(job, Attempt(run_id=new_identifier(started), command=job.command, started_utc=started))
    with history.recording_failures(), _locked(job) as scratch:
        require_drop(job.drop)
        settings = job.load_settings()
        history.note(drop_stamp=drop_stamp(job, settings))
        replace_text(job.target / _unfinished_note(job), history.attempt.model_dump_json(), scratch)
        parameters = FlowParameters(
            job=job, settings=settings, run_id=history.attempt.run_id, started_utc=started, scratch=scratch
        )
        outcome = _run_flow(parameters)
        history.finish(0, bundle_id=outcome.bundle_id, warnings=[notice.code for notice in outcome.warnings])
    return outcome


def _run_flow(parameters: FlowParameters) -> Outcome:
    if parameters.job.command == "train":
        require_fitting_libraries()
    if parameters.job.dask:
        require_dask()
    with prefect_server() as wait_for_server:
        if parameters.job.command == "score":
            from roadrisk.pipeline.bundle.store import BundleStore

            # A missing or damaged bundle need not wait for the server or the drop.
            BundleStore(parameters.job.models).current()
        with working_on("Start Prefect and load the libraries"):
            # Importing makes millions of lasting objects, which the collector would walk again and again.
            gc.disable()
            from roadrisk.flows.orchestration.steps import run_as_flow
            from roadrisk.flows.run import run
            from roadrisk.flows.score import score
            from roadrisk.flows.train import train

            importlib.import_module("great_expectations")
            gc.freeze()
            gc.enable()
            parameters = parameters.model_copy(update={"server_notices": wait_for_server()})
        body = {"train": train, "score": score, "run": run}[parameters.job.command]
        with _temporary_files_in(parameters.scratch / "tmp"):
            return run_as_flow(body, parameters)


@contextmanager
def _temporary_files_in(folder: Path) -> Iterator[None]:
    """The next run clears the scratch folder. In the system's, a killed run's unpacked feeds would stay for good."""
    folder.mkdir()
    before, tempfile.tempdir = tempfile.tempdir, str(folder.resolve())
    try:
        yield
    finally:
        tempfile.tempdir = before


def _unfinished_note(job: Job) -> str:
    return f".{'runs' if job.out else 'bundles'}.attempt"


@contextmanager
def _locked(job: Job) -> Iterator[Path]:
    """Holds the job's folder. The note of an attempt under way outlasts only a kill, which is then recorded."""
    with sole_writer(job.target, "runs" if job.out else "bundles") as scratch:
        note = job.target / _unfinished_note(job)
        with suppress(FileNotFoundError, ValueError):
            killed = Attempt.model_validate_json(note.read_bytes())
            cause = "The process was killed, or the machine stopped."
            append_attempt(job.target, killed.model_copy(update={"cause": cause}))
        note.unlink(missing_ok=True)
        try:
            with on_interruption(lambda _: note.unlink(missing_ok=True)):
                yield scratch
        finally:
            note.unlink(missing_ok=True)


class _HistoryLine:
    """Writes one line, whichever comes first of the work's end and a signal."""

    def __init__(self, job: Job, attempt: Attempt) -> None:
        self.attempt = attempt
        self._folder = job.target
        self._once = threading.Lock()

    def note(self, **facts: object) -> None:
        self.attempt = self.attempt.model_copy(update=facts)

    def finish(self, exit_status: int, **facts: object) -> None:
        if self._once.acquire(blocking=False):
            self.note(finished_utc=datetime.now(UTC), exit_status=exit_status, **facts)
            # A full or read-only folder has already been reported, and the exit status says so.
            with suppress(OSError):
                append_attempt(self._folder, self.attempt)

    @contextmanager
    def recording_failures(self) -> Iterator[None]:
        try:
            with on_interruption(lambda status: self.finish(status, cause="Interrupted.")):
                yield
        except Exception as error:
            if failure := explained(error):
                self.finish(failure.exit_status, cause=failure.cause, remedy=failure.remedy)
            else:
                self.finish(1, cause=f"{type(error).__name__}: {error}", remedy=BUG_REMEDY)
            raise
        except BaseException:
            # Under `serve`, Prefect turns SIGTERM into an exception.
            self.finish(143, cause="Interrupted.")
            raise
