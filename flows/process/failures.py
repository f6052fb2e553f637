"""Tells a failure of the surroundings from a bug, and a passing one from one that will last."""

import errno
import os
import sqlite3
from collections.abc import Iterator

from roadrisk.schemas.errors import RoadriskError, SurroundingsError

_PASSING = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.EINTR, errno.ETIMEDOUT, errno.ECONNRESET)
# Polars, DuckDB, GDAL and SQLite raise errors of their own, with the system's only in the text.
_DISK_FULL = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT), os.strerror(errno.EFBIG), "disk is full")
_SERVER_ERRORS = ("HTTPError", "WebSocketException")


class DropChangedError(SurroundingsError):
    """A file of the drop changed while it was being read."""


def is_passing(error: BaseException) -> bool:
    """Whether the same step may well succeed a moment later. A refusal never does."""
    if isinstance(error, DropChangedError):
        return True
    if isinstance(error, RoadriskError) and not isinstance(error, SurroundingsError):
        return False
    return any(
        isinstance(link, OSError) and (link.errno in _PASSING or os.strerror(errno.EIO) in str(link))
        for link in _chain(error)
    )


def explained(error: BaseException) -> RoadriskError | None:
    """The failure with its cause and remedy, or None for a bug."""
    if isinstance(error, RoadriskError):
        return error
    for link in _chain(error):
        kinds = {kind.__name__ for kind in type(link).__mro__}
        if any(words in str(link) for words in _DISK_FULL):
            return SurroundingsError(
                f"The disk is full: {link}",
                "Free some space in the output, models and temporary folders, or lower `operations.keep_runs`.",
            )
        if kinds & {"MemoryError", "OutOfMemoryException"}:
            return SurroundingsError("Memory ran out.", "Give the job more memory, and run it again.")
        if kinds.intersection(_SERVER_ERRORS):
            return SurroundingsError(
                f"The Prefect server failed: {str(link) or type(link).__name__}",
                "Check the server that PREFECT_API_URL names, if it is set, and run again.",
            )
        if isinstance(link, OSError | sqlite3.OperationalError):
            place = f"{link.filename}: {link.strerror}" if isinstance(link, OSError) and link.filename else link
            return SurroundingsError(
                f"Reading or writing failed: {place}.",
                "Check that the folders are mounted and that this user may use them, then run again.",
            )
    return None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those that it was raised from."""
    while error is not None:
        yield error
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
