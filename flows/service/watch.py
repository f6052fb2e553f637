"""`serve --watch`: one run for each new drop, once its files have stopped changing.

It polls, since change notifications do not cross network mounts.
"""

import time
from collections.abc import Callable

from roadrisk.flows.job import Job
from roadrisk.flows.process.console import log
from roadrisk.flows.process.supervisor import report_failure
from roadrisk.flows.stamps import FileStates, drop_stamp, feed_states, folder_states
from roadrisk.pipeline.publish.history import read_attempts
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings

# With any other status, the same drop may succeed later.
_FINAL_STATUSES = range(5)
_LONGEST_POLL_SECONDS = 10


class Watcher:
    def __init__(self, job: Job, start_run: Callable[[], None]) -> None:
        self._job = job
        self._start_run = start_run
        self._settings = Settings()
        self._files: FileStates | None = None
        self._quiet_since = 0.0
        self._tried: str | None = None
        self._tried_at = 0.0

    @property
    def poll_seconds(self) -> float:
        return min(self._settings.operations.settle_seconds / 4, _LONGEST_POLL_SECONDS)

    def look(self, clock: Callable[[], float] = time.monotonic) -> None:
        """Start a run if one is due, and return when it has ended."""
        job = self._job
        try:
            self._settings = load_settings(job.drop, job.config)
        except ConfigurationError:
            log.debug("The configuration is wrong; the run will say how.")
        operations = self._settings.operations
        # Every file counts here: an upload often has another name until it is complete.
        files = folder_states(job)
        if files != self._files:
            self._files, self._quiet_since = files, clock()
        if clock() - self._quiet_since < operations.settle_seconds or not feed_states(job.drop, self._settings):
            return
        stamp = drop_stamp(job, self._settings)
        resting = stamp == self._tried and clock() - self._tried_at < operations.watch_retry_seconds
        if resting or self._is_settled(stamp):
            return
        log.info("The drop has been still for %g s, so a run starts.", operations.settle_seconds)
        self._tried = stamp
        try:
            self._start_run()
        finally:
            self._tried_at = clock()

    def _is_settled(self, stamp: str) -> bool:
        """Whether the last run had this drop and its end stands. The history knows, also after a restart."""
        # A look back is not the night's run.
        as_of = stamp.partition(" ")[2]
        attempts = [
            attempt
            for attempt in read_attempts(self._job.target)
            if attempt.drop_stamp and attempt.drop_stamp.partition(" ")[2] == as_of
        ]
        return bool(attempts) and attempts[-1].drop_stamp == stamp and attempts[-1].exit_status in _FINAL_STATUSES


def watch_drop(job: Job, start_run: Callable[[], None]) -> None:
    watcher = Watcher(job, start_run)
    log.info("Watching %s.", job.drop)
    last_complaint = None
    while True:
        try:
            watcher.look()
            last_complaint = None
        except Exception as error:
            if str(error) != last_complaint:
                report_failure(error)
            last_complaint = str(error)
        time.sleep(watcher.poll_seconds)
