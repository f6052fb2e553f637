"""Tells whether a drop has changed, from its files' names, sizes and times."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from roadrisk.flows.job import Job
from roadrisk.flows.process.failures import DropChangedError
from roadrisk.pipeline.feeds.discover import files_on_disk, list_files, match_feed_name, match_pattern
from roadrisk.pipeline.feeds.plan.vocabulary import party_files
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.feeds import SOURCE_TYPES
from roadrisk.schemas.settings.formats import OWN_FORMATS
from roadrisk.schemas.settings.load import DEFAULT_NAME

FileStates = dict[str, tuple[int, int]]
"""Size and modification time, by path within the drop."""

# These are known by their headers, whatever their names.
_MAY_BE_PROBE_EXPORTS = ("*.csv", "*.csv.gz", "*.zip")


def feed_states(drop: Path, settings: Settings) -> FileStates:
    """The files that a run may read."""
    names = list_files(drop)
    found = set()
    for feed in SOURCE_TYPES:
        for source in settings.sources(feed):
            matches = [match_pattern(names, pattern) for pattern in source.files] or [match_feed_name(names, feed)]
            if feed.startswith("speed") and not source.files:
                matches += [match_pattern(names, pattern) for pattern in _MAY_BE_PROBE_EXPORTS]
            found |= {file.name for files in matches for file in files}
    paths = (path for name in {*found, *party_files(names)} for path in files_on_disk(drop / name))
    return _states(drop, [*paths, *drop.glob(OWN_FORMATS)])


def folder_states(job: Job) -> FileStates:
    """Every file in the drop, but for our own folders if they lie inside it."""
    ours = {job.models.resolve(), job.target.resolve()}
    paths = [job.config] if job.config else []
    for parent, folders, files in os.walk(job.drop):
        folders[:] = [name for name in folders if Path(parent, name).resolve() not in ours]
        paths += [Path(parent, name) for name in files]
    return _states(job.drop, paths)


def changed_files(before: FileStates, after: FileStates) -> list[str]:
    return sorted(name for name in before.keys() | after.keys() if before.get(name) != after.get(name))


@contextmanager
def refusing_changes(drop: Path, settings: Settings) -> Iterator[None]:
    """Around a reading. Half a file can be refused or, worse, pass; either way the change is what to report."""
    before = feed_states(drop, settings)
    try:
        yield
    finally:
        if changed := changed_files(before, feed_states(drop, settings)):
            raise DropChangedError(
                f"The drop changed while it was being read: {', '.join(changed[:5])}.",
                "Run again once the export has finished, or use `roadrisk serve --watch`, which waits for that.",
            )


def drop_stamp(job: Job, settings: Settings) -> str:
    """The same for as long as the feeds' files and the configuration are. An --as-of follows it after a space."""
    states = feed_states(job.drop, settings)
    configuration = _states(job.drop, [job.config or job.drop / DEFAULT_NAME])
    digest = hashlib.sha256(repr([sorted(states.items()), *configuration.values()]).encode()).hexdigest()[:16]
    return f"{digest} {job.as_of}" if job.as_of else digest


def _states(drop: Path, paths: Iterable[Path]) -> FileStates:
    states = {}
    for path in paths:
        with suppress(FileNotFoundError):
            status = path.stat()
            name = path.relative_to(drop) if path.is_relative_to(drop) else path
            states[name.as_posix()] = (status.st_size, status.st_mtime_ns)
    return states
