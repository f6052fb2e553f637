"""What may be repeated of a drop's cells, and of the server's folders, in files that are passed around.

A code or a label may be. Free text, a report number and a time of day may not: the file and row lead to them.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

WITHHELD = "text that is not shown"
_LONGEST_CODE = 20
_LONGEST_LABEL = 48
_MOST_WORDS = 6
# Words that fewer rows share were typed for one crash, and not chosen from a list.
_FEWEST_ROWS = 5
_MOST_DIGITS = 4
_NUMBER = r"[-+<>$]?\d{1,6}(?:[.,]\d+)*"
_NUMBERS_OR_DATE = re.compile(rf"{_NUMBER}(?:(?:, | to ){_NUMBER})?|\d{{1,4}}[-/.]\d\d?(?:[-/.]\d{{1,4}})?")
_TIME_OR_ADDRESS = re.compile(r"(?<!\d)(?:[01]?\d|2[0-3])[:h][0-5]\d|@")
_WORD_AND_NUMBER = re.compile(r"\S*(?: \d+)?")
_LEADING_CODE = re.compile(r"^\w{1,3} ?[-.:=)] ?")
_PROSE = re.compile(r'[:;!"]|\w{4}\. |,.*,|\b\d+\b(?!-)')
_DIGEST = re.compile(r"#[0-9a-f]{10}")
_QUOTATION = re.compile(r"""(?<!\w)([`'"])(.*?)(?:\1(?!\w)|$)""")
_ANY_FOLDER = r"""(?:[A-Za-z]:)?[\\/]+(?:[^\s\\/'"`]+[\\/]+)+"""


def is_code(value: str, rows: int = 1) -> bool:
    """Whether a value that so many rows hold is a number, a date, one short word, or a label from a list."""
    text = " ".join(value.split())
    if _NUMBERS_OR_DATE.fullmatch(text):
        return True
    if _TIME_OR_ADDRESS.search(text) or sum(map(str.isdigit, text)) > _MOST_DIGITS:
        return False
    if _WORD_AND_NUMBER.fullmatch(text) and len(text) <= _LONGEST_CODE:
        return True
    label = _LEADING_CODE.sub("", text)
    is_short = len(label) <= _LONGEST_LABEL and len(re.findall(r"[^\W_]+", label)) <= _MOST_WORDS
    return rows >= _FEWEST_ROWS and is_short and not _PROSE.search(label)


def is_name(value: str) -> bool:
    """Whether it may name a route, a street or a column. Those have more digits and words than a code."""
    return len(value.split()) <= _MOST_WORDS and not re.search(r"[:;!@]|,.*,", value) and len(value) <= _LONGEST_LABEL


def quoted(value: str, rows: int = 1) -> str:
    """For a message. Never pass it a `crash_id`: a short one looks like any code."""
    return f"`{' '.join(value.split())}`" if is_code(value, rows) else WITHHELD


def some_codes(values: "pl.Series", shown: int) -> str:
    """The first few distinct values, for a message."""
    codes = codes_only(values.drop_nulls())
    words = [f"`{code}`" for code in codes.drop_nulls().unique().sort()]
    return _listed(words, shown, WITHHELD if codes.has_nulls() else "")


def tally(values: "pl.Series", shown: int) -> str:
    """The commonest codes with their numbers of rows, and how many rows hold anything else."""
    counts = values.drop_nulls().alias("value").value_counts().sort("count", "value", descending=[True, False])
    codes = [(value, rows) for value, rows in counts.rows() if is_code(value, rows)]
    withheld = values.count() - sum(rows for _, rows in codes)
    words = [f"{quoted(value, rows)} ({rows:,})" for value, rows in codes]
    return _listed(words, shown, f"{WITHHELD} ({withheld:,})" if withheld else "")


def _listed(codes: list[str], shown: int, withheld: str) -> str:
    more = f" and {len(codes) - shown:,} more" if len(codes) > shown else ""
    return ", and ".join(filter(None, [", ".join(codes[:shown]) + more, withheld]))


def codes_only(values: "pl.Series", otherwise: str | None = None) -> "pl.Series":
    """The column with `otherwise` in place of each value that is no code."""
    counts = values.drop_nulls().alias("value").value_counts()
    return values.replace([value for value, rows in counts.rows() if not is_code(value, rows)], otherwise)


def stored_name(value: str) -> str:
    """For a value that a stored file must only recognise again: itself if it is a code, or else a digest."""
    if is_code(value) or _DIGEST.fullmatch(value):
        return value
    return f"#{hashlib.sha256(value.encode()).hexdigest()[:10]}"


def without_quoted_text(error: str) -> str:
    """A library's message, without the cells that it quotes."""
    return _QUOTATION.sub(lambda found: found[0] if is_code(found[2]) else "…", error)


def without_folders(message: str, folders: Iterable[Path] = ()) -> str:
    """Each absolute path becomes relative to one of the folders, whose names may hold spaces, or else a bare name."""
    known = {form for folder in folders for form in (folder.absolute(), folder.resolve()) if form.name}
    starts = [
        rf"{re.escape(str(folder.parent))}[\\/]?(?:{name}[\\/]|(?={name}(?![\w-])))"
        for folder in sorted(known, key=lambda folder: -len(str(folder)))
        for name in [re.escape(folder.name)]
    ]
    return re.sub(rf"""(?<![^\s'"`(=])(?:{"|".join([*starts, _ANY_FOLDER])})""", "", message)
