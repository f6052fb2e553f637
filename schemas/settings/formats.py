"""Known formats: files that give a layout's columns and code lists, written as the configuration's entries are."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings.feeds import SOURCE_TYPES, Source, suggestion
from roadrisk.schemas.text import decode

FORMAT_VERSION = 1
OWN_FORMATS = "formats/*.toml"
"""Where a drop keeps the agency's own."""


@dataclass(frozen=True)
class KnownTable:
    """One table of a format. In its names of columns, | parts the spellings of one column."""

    format: str
    recognised_by: tuple[str, ...]
    entry: Source


Formats = tuple[KnownTable, ...]


@cache
def built_in_formats() -> Formats:
    found = sorted((files("roadrisk.schemas.lexicon") / "formats").iterdir(), key=lambda file: file.name)
    return tuple(table for file in found for table in _tables(file.name, file.read_bytes()))


def formats_of(drop: Path) -> Formats:
    """The agency's own come first, and one that has a built-in format's name replaces it."""
    own = [table for file in sorted(drop.glob(OWN_FORMATS)) for table in _tables(file.name, file.read_bytes())]
    return (*own, *(table for table in built_in_formats() if all(table.format != each.format for each in own)))


def _tables(name: str, content: bytes) -> list[KnownTable]:
    def wrong(why: str) -> ConfigurationError:
        return ConfigurationError(
            f"The format file {name} cannot be used: {why}", "Correct it. docs/formats.md shows its layout."
        )

    try:
        document: dict[str, Any] = tomllib.loads(decode(content))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise wrong(f"{error}.") from None
    if document.pop("format_version", None) != FORMAT_VERSION:
        raise wrong(f"it needs the line format_version = {FORMAT_VERSION}.")
    tables = []
    for feed in [key for key in document if key not in ("title", "source")]:
        if feed not in SOURCE_TYPES or not isinstance(document[feed], list | dict):
            raise wrong(f"`{feed}` is no feed. {suggestion(feed, SOURCE_TYPES)}")
        for lines in document[feed] if isinstance(document[feed], list) else [document[feed]]:
            columns = lines.pop("recognised_by", None) if isinstance(lines, dict) else None
            if not columns or not isinstance(columns, list):
                raise wrong(f"[[{feed}]] needs `recognised_by`, a list of the columns that only this table has.")
            try:
                entry = SOURCE_TYPES[feed].model_validate(lines)
            except ValidationError as error:
                fault = error.errors()[0]
                place = ".".join(map(str, (feed, *fault["loc"])))
                raise wrong(f"{place}: {fault['msg'].removeprefix('Value error, ').rstrip('.')}.") from None
            tables.append(KnownTable(name.removesuffix(".toml").lower(), tuple(map(str, columns)), entry))
    return tables
