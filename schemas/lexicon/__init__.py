"""What agencies call things, kept as data: names of columns, words in cells, and known formats."""

import re
import tomllib
from functools import cache
from importlib.resources import files
from typing import Any


@cache
def lexicon(name: str) -> dict[str, Any]:
    """The content of one of this folder's files."""
    return tomllib.loads(files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8"))


def pattern_of(lines: str | list[str], parts: dict[str, str | list[str]]) -> re.Pattern[str]:
    """Any of the lines, in which <NAME> stands for one of the parts."""
    text = lines if isinstance(lines, str) else "|".join(lines)
    return re.compile(re.sub("<([A-Z_]+)>", lambda name: f"(?:{pattern_of(parts[name[1]], parts).pattern})", text))
