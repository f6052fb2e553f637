"""`history.jsonl`: one line for every attempt, good or failed."""

import os
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal

from roadrisk.schemas.record import Record

HISTORY = "history.jsonl"


class Attempt(Record):
    """One line of `history.jsonl`."""

    format_version: Literal[1] = 1
    """The version of this line's format."""
    run_id: str
    """The name of the run's folder, if it was published."""
    command: str
    """train, score or run."""
    started_utc: datetime
    """When it began."""
    finished_utc: datetime | None = None
    """Null for a run that was killed."""
    exit_status: int | None = None
    """The command's exit status; null for a run that was killed, which the next run records."""
    cause: str | None = None
    """Why it failed."""
    remedy: str | None = None
    """What to do about that."""
    bundle_id: str | None = None
    """The bundle that it scored with or made."""
    warnings: list[str] = []
    """The codes of its warnings."""
    drop_stamp: str | None = None
    """Changes with the name, size or time of any feed file or of the configuration, and with --as-of."""


def append_attempt(folder: Path, attempt: Attempt) -> None:
    with (folder / HISTORY).open("ab+", buffering=0) as file:
        # A full disk can leave half a line, which must not swallow this one.
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        opening = b"" if file.read(1) in (b"", b"\n") else b"\n"
        file.write(opening + attempt.model_dump_json().encode() + b"\n")


def read_attempts(folder: Path) -> Iterator[Attempt]:
    """Oldest first, without lines that were cut short."""
    with suppress(FileNotFoundError), (folder / HISTORY).open("rb") as file:
        for line in file:
            with suppress(ValueError):
                yield Attempt.model_validate_json(line)
