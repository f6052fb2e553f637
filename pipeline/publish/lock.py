"""One writer per folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout

from roadrisk.schemas.errors import FolderBusyError


@contextmanager
def sole_writer(folder: Path, content: Literal["runs", "bundles"]) -> Iterator[Path]:
    """Lock the folder and lend an empty scratch folder inside it, clearing what a killed writer left.

    The lock is the operating system's, so it ends with the process. The lock file itself means nothing.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / f".{content}.lock", fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise FolderBusyError(
            f"Another roadrisk is writing {content} to {folder}.",
            "Wait for it to finish. The lock ends with that process, so there is no file to delete.",
        ) from None
    scratch = folder / f".{content}.partial"
    try:
        if scratch.exists():
            shutil.rmtree(scratch)
        scratch.mkdir()
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        lock.release()
