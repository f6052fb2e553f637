"""What a run has to tell its reader: it goes to the log, `run.json` and the report."""

import logging
from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import Literal

from roadrisk.pipeline.core.quoting import without_folders
from roadrisk.schemas.record import Record

_log = logging.getLogger("roadrisk")


class Notice(Record):
    level: Literal["info", "warning"]
    code: str
    """A stable snake_case name that monitoring can match on."""
    message: str
    """Plain words: what was seen, what was done about it, and the remedy."""


class Notices:
    """Collects notices, saying each once however often a step repeats it.

    Notices are mailed with the report, so a cell is cited through `quoting`, and only the log keeps a path whole.
    """

    def __init__(self, logs: bool = True, folders: Sequence[Path] = ()) -> None:
        self._folders = folders
        self.items: list[Notice] = []
        self._lead = ""
        self._logs = logs

    def about(self, subject: str) -> "Notices":
        """The same collection, with this subject, if any, before each message that is added through it."""
        view = copy(self)
        view._lead = f"{subject}: " if subject else self._lead
        return view

    def info(self, code: str, message: str) -> None:
        self.add(Notice(level="info", code=code, message=self._lead + message))

    def warn(self, code: str, message: str) -> None:
        self.add(Notice(level="warning", code=code, message=self._lead + message))

    def add(self, notice: Notice) -> None:
        kept = notice.model_copy(update={"message": without_folders(notice.message, self._folders)})
        if kept not in self.items:
            self.items.append(kept)
            level = logging.WARNING if notice.level == "warning" else logging.INFO
            if self._logs:
                _log.log(level, "%s", notice.message, extra={"code": notice.code})

    @property
    def warnings(self) -> list[Notice]:
        return [notice for notice in self.items if notice.level == "warning"]

    @property
    def codes(self) -> set[str]:
        return {notice.code for notice in self.items}


def some_of(names: list[str], shown: int = 5) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
