"""Finds the cells that say that a row is not in use or is no street, by the lexicon's words, under any heading.

A word alone proves little: a street may cross a river, and a signal may have a planned camera. So a column must be
about the row itself, as its heading shows, or the words that it has for the other rows.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cache, lru_cache
from itertools import accumulate, product

import polars as pl

from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned, has_few_values
from roadrisk.pipeline.feeds.values.dates import read_dates, split_stamps
from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key
from roadrisk.schemas.lexicon import lexicon

STREETS = "streets"
"""The subject of what a street layer's lines are. Every other subject is a feed, and is about its rows' status."""
SITE_FEEDS = ("roads", "intersections", "projects")
"""All their columns are looked at, and rows that are plainly not built are left out."""
EARLIEST_END = date(1950, 1, 1)
"""An earlier end date stands for none."""
Tally = dict[str, int]
"""A column's rows by cell, with the blanks under the empty text."""

_LEXICON = lexicon("rows_not_in_use")
_FILLERS = {"plain": "filler", "doubtful": "filler", "in_use": "in_use_filler", "headings": "heading_filler"}
_FILLERS |= dict.fromkeys(("yes_flags", "no_flags", "plain_flags"), "flag_filler") | {"end_dates": "date_filler"}
_FILLERS |= dict.fromkeys(("finished", "unfinished"), "progress_filler")
_OWN_FIELDS = {STREETS: "functional_class", "projects": "status"}
# A name or a treatment may be any word, and a `facility_type` deals with its planned roads itself.
_SILENT_FIELDS = ("route_id", "name", "treatment", "treatment_title", "place", "facility_type", "geometry")
_LEADING_CODE = re.compile(r"^\w ?[-.:=)] ")
_MOST_VALUES = 60
_LONGEST_LABEL = 60
_MOST_WORDS = 4


@dataclass(frozen=True)
class Mark:
    """The cells of one column that mark their rows."""

    subject: str
    column: str
    kinds: dict[str, str]
    """By cell, what the row is. For a word, that is the cell itself."""
    is_plain: bool = False
    is_date: bool = False

    def of_rows(self, cells: pl.DataFrame) -> pl.Series:
        """Each row's kind; null where it is not marked."""
        text = cleaned(cells[self.column], MISSING_SPELLINGS)
        return text.replace_strict(self.kinds, default=None, return_dtype=pl.String)


@lru_cache(maxsize=4096)
def may_mark_rows(feed: str, key: str) -> bool:
    """Whether a run reads the column with this `name_key`. Crash files are too large to read whole."""
    is_listed = any(_is(key, feed, part) for part in ("headings", "yes_flags", "no_flags", "end_dates"))
    return feed in SITE_FEEDS or is_listed or (_has(key, feed, "headings") and not _has(key, feed, "other_headings"))


def is_status_heading(column: str, feed: str) -> bool:
    """Unlike STATE or STAGE, it can mean nothing else."""
    return _is(column, feed, "headings") and _has(column, feed, "status_headings")


def find_marks(
    feed: str, cells: pl.DataFrame, fields: dict[str, str], *, is_streets: bool, rare: Mapping[str, Tally] | None = None
) -> list[Mark]:
    """`fields` has the column of each field that is read. Where `cells` are a sample, `rare` has what it may lack."""
    tags = osm.tag_columns(cells, fields.get("functional_class")) if is_streets else []
    silent = {*tags, *map(fields.get, _SILENT_FIELDS)}
    tallies = {
        column.name: dict.fromkeys((rare or {}).get(column.name, ()), 1) | tally
        for column in cells
        if column.name not in silent and (tally := _tally(column, feed))
    }
    marks = _by_codes(tallies, cells.columns) if is_streets else []
    for subject in (STREETS, feed) if is_streets else (feed,):
        mapped = fields.get(_OWN_FIELDS.get(subject, ""))
        own = {column for column in tallies if column == mapped or _is(column, subject, "headings")}
        for column, tally in tallies.items():
            is_answer = any(name_key(cell) in _words(subject, "answers") for cell in tally)
            if column not in own and (is_answer or _has(column, subject, "other_headings")):
                continue
            if subject == STREETS:
                marks += _by_class(column, tally, is_mapped=column == mapped, is_own=column in own)
            else:
                marks += _by_status(feed, column, tally, own)
    marks += [by(feed, column, tally) for column, tally in tallies.items() for by in (_by_flag, _by_end_date)]
    return [mark for mark in marks if mark.kinds]


def works_go_on(cells: pl.DataFrame, status: str | None) -> pl.Series | bool:
    """Whether a project's status says so. Phase: Construction beside Status: Complete does not."""
    going_on, done = [], []
    for column in (column for column in cells if column.name == status or _is(column.name, "projects", "headings")):
        tally = _tally(column, "projects")
        ended, begun = (_cells(tally, "projects", part) for part in ("finished", "unfinished"))
        begun |= _cells(tally, "projects", "active") if ended else set()
        if begun or ended:
            text = cleaned(column, MISSING_SPELLINGS).fill_null("")
            going_on.append(text.is_in(list(begun)))
            done.append(text.is_in(list(ended)))
    return bool(going_on) and pl.select(pl.any_horizontal(going_on) & ~pl.any_horizontal(done)).to_series()


def _tally(column: pl.Series, feed: str) -> Tally:
    """Nothing for a column of many values, unless they are end dates."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Null) or isinstance(column.dtype, pl.BaseExtension):
        return {}
    if not has_few_values(column, _MOST_VALUES) and not _is(column.name, feed, "end_dates"):
        return {}
    counts = column.alias("cell").value_counts()
    counts = counts.with_columns(cleaned(counts["cell"], MISSING_SPELLINGS).fill_null(""))
    return dict(counts.group_by("cell").sum().sort("cell").rows())


def _by_class(column: str, tally: Tally, *, is_mapped: bool, is_own: bool) -> list[Mark]:
    """A river is one where the other lines are arterials and local streets."""
    suffixes = {cell for cell in tally if name_key(cell) in _words(STREETS, "name_parts")}
    if len(suffixes) > 1 and _share(tally, suffixes, but={""}) > 0.5:
        return []
    plain, doubtful = (_cells(tally, STREETS, part) for part in ("plain", "doubtful"))
    streets = _share_in_use(tally, STREETS, "roads")
    signs = is_own + (streets > 0) if _share(tally, {""}) <= 0.5 else 0
    if is_mapped or streets >= 0.5 or signs == 2:
        return [_mark(STREETS, column, plain, is_plain=True), _mark(STREETS, column, doubtful - plain)]
    return [_mark(STREETS, column, plain)] if signs else []


def _by_status(feed: str, column: str, tally: Tally, own: set[str]) -> list[Mark]:
    """`own` has the columns whose heading is the row's status. Beside one, only a class is sure too."""
    plain, doubtful = (_cells(tally, feed, part) for part in ("plain", "doubtful"))
    if column in own:
        doubtful |= _cells(tally, feed, "vague") | {cell for cell in tally if _starts_with_a_word(cell, feed)}
    # Most projects may be planned, but not most roads or signals.
    is_like_status = _share_in_use(tally, feed, STREETS) >= 0.5 and (feed == "projects" or _share(tally, plain) <= 0.5)
    is_sure = column in own or (is_like_status and (not own or _is(column, STREETS, "headings")))
    if is_sure and feed in SITE_FEEDS:
        return [_mark(feed, column, plain, is_plain=True), _mark(feed, column, doubtful - plain)]
    return [_mark(feed, column, plain | doubtful)]


def _by_flag(feed: str, column: str, tally: Tally) -> Mark:
    """Such as RETIRED = Y or BUILT = N. A column with no yes, or nothing else, may never have been filled in."""
    answer = "true" if _is(column, feed, "yes_flags") else "false" if _is(column, feed, "no_flags") else None
    meanings = {cell: BOOLEAN_WORDS.get(code_key(cell)) for cell in tally if cell and answer}
    marked = [cell for cell, meaning in meanings.items() if meaning == answer and all(meanings.values())]
    is_kept_up = "true" in meanings.values() and len(marked) < len(tally)
    is_plain = feed in SITE_FEEDS and is_kept_up and _is(column, feed, "plain_flags")
    return Mark(feed, column, {cell: f"{column} = {cell}" for cell in marked}, is_plain)


def _by_end_date(feed: str, column: str, tally: Tally) -> Mark:
    """A linear referencing system keeps its retired rows, with the day on which each ended."""
    ended = []
    if _is(column, feed, "end_dates"):
        cells = pl.Series("cell", list(tally), pl.String)
        days = read_dates(split_stamps(cells)["day"], pl.repeat(column, len(cells), eager=True), None)
        ended = cells.filter(days["date"].is_between(EARLIEST_END, date.today()) | days["undecided"]).to_list()
    return Mark(feed, column, dict.fromkeys(ended if len(ended) < len(tally) else [], "a past date"), is_date=True)


def _by_codes(tallies: dict[str, Tally], header: list[str]) -> list[Mark]:
    keys, marks = set(map(name_key, header)), []
    for codes, (column, tally) in product(_LEXICON["code_lists"], tallies.items()):
        headings, beside = (set(map(name_key, codes.get(part, ()))) for part in ("columns", "beside"))
        if (headings and name_key(column) not in headings) or (beside and not beside & keys):
            continue
        kinds = {
            cell: kind or cell
            for (code, kind), cell in product(codes["kinds"].items(), tally)
            if re.fullmatch(code, code_key(cell), re.IGNORECASE)
        }
        streets = {cell for cell in tally if re.fullmatch(codes["streets"], code_key(cell), re.IGNORECASE)}
        if _share(tally, streets, but={"", *kinds}) >= 0.5:
            marks.append(Mark(STREETS, column, kinds, is_plain=True))
    return marks


def _mark(subject: str, column: str, cells: set[str], *, is_plain: bool = False) -> Mark:
    return Mark(subject, column, {cell: cell for cell in sorted(cells)}, is_plain)


def _share_in_use(tally: Tally, subject: str, other: str) -> float:
    """Of the rows that no word marks. One list of classes may hold both rivers and proposed streets."""
    marked = _cells(tally, subject, "plain") | _cells(tally, subject, "doubtful") | _cells(tally, other, "plain")
    return _share(tally, _cells(tally, subject, "in_use"), but=marked)


def _share(tally: Tally, cells: set[str], but: Collection[str] = ()) -> float:
    """Of the rows, leaving aside those in `but`."""
    rows = {cell: count for cell, count in tally.items() if cell not in but}
    return sum(rows.get(cell, 0) for cell in cells) / max(1, sum(rows.values()))


def _cells(tally: Tally, subject: str, part: str) -> set[str]:
    return {cell for cell in tally if _is(_LEADING_CODE.sub("", cell), subject, part)}


def _starts_with_a_word(cell: str, feed: str) -> bool:
    """As in "Failed - tube cut"."""
    starts = accumulate(re.findall(r"[^\W_]+", _LEADING_CODE.sub("", cell))[:_MOST_WORDS])
    return any(_is(start, feed, part) for start in starts for part in ("plain", "doubtful"))


def _is(text: str, subject: str, part: str) -> bool:
    return len(text) <= _LONGEST_LABEL and bool(_pattern(subject, part).fullmatch(name_key(text)))


def _has(heading: str, subject: str, part: str) -> bool:
    return any(word in name_key(heading) for word in _words(subject, part))


@cache
def _pattern(subject: str, part: str) -> re.Pattern[str]:
    """One or more of a list's words, with filler and digits anywhere."""
    word = "|".join(_words(subject, part)) or "(?!)"
    filler = "|".join([r"\d", *_words(subject, _FILLERS.get(part, ""))])
    return re.compile(f"(({filler})s?)*({word})s?(({word}|{filler})s?)*")


@cache
def _words(subject: str, part: str) -> list[str]:
    groups = (group for group in _LEXICON["words"] if subject in group["of"])
    return sorted({name_key(word) for group in groups for word in group.get(part, ())})
