"""Finds each feed's files in the drop."""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from roadrisk.pipeline.feeds.names import natural_key
from roadrisk.pipeline.feeds.values.dates import full_year
from roadrisk.schemas.lexicon import lexicon

_NAMES = lexicon("files")
_COMPANIONS = _NAMES["companions"]
_PATTERN_TOKENS = {
    "**/": "(?:.*/)?",
    "**": ".*",
    "*": "[^/]*?",
    "?": "[^/]",
    "{year}": "(19[0-9][0-9]|20[0-9][0-9])",
    "{yy}": "([0-9][0-9])",
}
YEAR_IN_NAME = re.compile(r"(?<![0-9])(?:19[5-9][0-9]|20[0-9][0-9])(?![0-9])")
DAY_IN_NAME = re.compile(r"(?<![0-9])20[0-9]{2}[-_.][01][0-9][-_.][0-3][0-9](?![0-9])")


@dataclass(frozen=True)
class FoundFile:
    name: str
    """Relative to the drop, with forward slashes."""
    year: int | None = None


def format_of(name: str) -> str | None:
    suffix = PurePosixPath(name.lower().removesuffix(".gz")).suffix
    known = next((kind for kind, suffixes in _NAMES["formats"].items() if suffix in suffixes), None)
    return known or ("text" if name.lower().endswith(".gz") and not suffix else None)


def list_files(folder: Path) -> list[str]:
    """The files that may hold data, in natural order. A shapefile or a geodatabase counts as one."""
    found: list[str] = []
    visited = set()
    for root, folders, files in os.walk(folder, onerror=_raise, followlinks=True):
        place = Path(root)
        if (real := place.resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        databases = [name for name in folders if name.lower().endswith(".gdb")]
        folders[:] = sorted(name for name in folders if name not in databases and not _is_hidden(name))
        companions = {name[:-4].lower() + end for name in files if name.lower().endswith(".shp") for end in _COMPANIONS}
        found.extend(
            (place / name).relative_to(folder).as_posix()
            for name in (*files, *databases)
            if not _is_hidden(name)
            and name.lower() not in companions
            and not name.lower().endswith(tuple(_NAMES["not_data"]))
        )
    return sorted(found, key=natural_key)


def files_on_disk(path: Path) -> list[Path]:
    """All that make up one dataset."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and not file.name.endswith(".lock"))
    if path.suffix.lower() != ".shp":
        return [path]
    beside = (path.with_suffix(spelling) for end in _COMPANIONS[:4] for spelling in (end, end.upper()))
    return [path, *(file for file in beside if file.exists())]


def match_pattern(names: list[str], pattern: str) -> list[FoundFile]:
    """Case does not matter, and a folder's name stands for all that it holds."""
    pattern = pattern.replace("\\", "/").removeprefix("./").rstrip("/")
    pieces = re.split(r"(\*\*/|\*\*|\*|\?|\{year\}|\{yy\}|\[[\w-]+\])", pattern)
    regex = "".join(_PATTERN_TOKENS.get(piece) or _literal_or_class(piece) for piece in pieces)
    inside = "" if "*" in pattern.rpartition("/")[2] else "(?:/.*)?"
    matches = (re.fullmatch(regex + inside, name, re.IGNORECASE) for name in names)
    return [FoundFile(match[0], full_year(match[1]) if match.groups() else None) for match in matches if match]


def match_feed_name(names: list[str], feed: str) -> list[FoundFile]:
    """The files whose name, or whose folder's name, starts with the feed's. A single year in the name is the year."""
    found = []
    for name in names:
        if re.sub(r"[ -]", "_", name.lower()).startswith(feed):
            years = set(YEAR_IN_NAME.findall(name))
            found.append(FoundFile(name, int(years.pop()) if len(years) == 1 else None))
    return found


def _literal_or_class(piece: str) -> str:
    """Brackets hold a choice of characters, or stand for themselves."""
    if not re.fullmatch(r"\[[\w-]+\]", piece):
        return re.escape(piece)
    ranges_rise = all(low <= high for low, high in re.findall(r"(?=(\w)-(\w))", piece)) and "--" not in piece
    return f"(?:{piece}|{re.escape(piece)})" if ranges_rise else re.escape(piece)


def _is_hidden(name: str) -> bool:
    return name.startswith(tuple(_NAMES["hidden_starts"])) or name.lower() in _NAMES["hidden"]


def _raise(error: OSError) -> None:
    raise error
