"""Drafts the entry of a list of what has been built, or of a city's layer of one treatment."""

import re
from itertools import takewhile

import polars as pl

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.load.projects import numbers_rows
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, literal
from roadrisk.pipeline.feeds.plan.intersections import id_for
from roadrisk.pipeline.feeds.plan.misfits import is_plainly_named
from roadrisk.pipeline.feeds.plan.sample import Sample
from roadrisk.pipeline.feeds.plan.vocabulary import (
    CONTROL_FILES,
    COST_SCALES,
    FILE_WORDS,
    OTHER_FILES,
    TREATMENT_FILES,
    is_named,
)

_DATES = ("start_date", "end_date")
_LEAST_LINKED = 0.5
_MOST_KINDS = 12
_MOST_BLANK = 0.05
_LEAST_AGREEING = 0.8
_EXTENSION_OR_DAY = re.compile(r"(\.[A-Za-z]\w*)+$|(?<!\d)(19|20)\d\d([-_]?\d\d){0,2}(?!\d)")
_A_NAME = r"^\D*$|\p{L}{2}.* .*\p{L}{2}|^\d+\w* \p{L}{2}"
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")


def layer_title(sample: Sample) -> str:
    """The layer's or the file's name in words. One such as geo_export_12.shp is called after its zip or its folder."""
    titles = [_in_words(part) for part in reversed(sample.name.split("/"))]
    kinds = (*FILE_WORDS.values(), *CONTROL_FILES.values(), OTHER_FILES["streets"])
    telling = (title for title in titles if treatment_in(title) or any(kind.search(title.lower()) for kind in kinds))
    title = next(telling, "")
    return title if treatment_in(title) else titles[0]


def treatment_in(text: str) -> re.Match[str] | None:
    return next(filter(None, (words.search(text.lower()) for words in TREATMENT_FILES.values())), None)


def prefix_of(title: str) -> list[str]:
    """The words before those of the treatment, but never the last."""
    found = treatment_in(title)
    return title[: found.start()].split() if found else title.split()[:-1]


def guess_projects(entry: Entry, entries: list[Entry]) -> None:
    _settle_dates(entry)
    _settle_treatment(entry, [other for other in entries if other.feed == "projects"])
    for scale, words in COST_SCALES.items():
        if words.search(name_key(cost := entry.columns.get("cost_usd", ""))):
            entry.derive("cost_usd", f"{scale} * number({{}})", [cost], "the unit is in the column's name")
    _prefer_shapes(entry)
    if "from_measure" not in entry.columns:
        for name in ("route_id", "to_measure"):
            entry.columns.pop(name, None)
        latitudes = len(entry.candidates_of("latitude"))
        entry.judge("project_spot", latitudes=latitudes, has_geometry=GEOMETRY in entry.fields)
    _settle_id(entry)
    _settle_place(entry)
    if "intersection_id" not in entry.columns:
        return
    named = entry.sample.text(entry.columns["intersection_id"])
    for inventory in entries:
        lacks_id = inventory.feed == "intersections" and "intersection_id" not in inventory.fields
        if lacks_id and (own := id_for(named, inventory, ("intersection_id", "site_id"), _LEAST_LINKED)):
            inventory.columns["intersection_id"] = own


def _in_words(name: str) -> str:
    return _WORD_BREAK.sub(" ", _EXTENSION_OR_DAY.sub(" ", name)).strip()


def _settle_dates(entry: Entry) -> None:
    for name in (name for name in _DATES if name in entry.columns):
        _prefer_full_date(entry, name)
    dated = [name for name in _DATES if name in {*entry.columns, *entry.derived}]
    if len(dated) != 1:
        return
    column, other = entry.candidates[dated[0]][0], next(name for name in _DATES if name not in dated)
    ends = [each for each in entry.unused() if other == "end_date" and is_plainly_named(each, other)]
    # A column of ends that is blank, or mostly says TBD, shows that the works go on.
    if ends := [each for each in ends if (days := entry.sample.dates(each)["date"]).count() or days.is_empty()]:
        entry.columns[other] = ends[0]
        entry.switched_off.pop(other, None)
    else:
        entry.switch_off(other, "it holds no dates")
        entry.judge("one_project_date", column=entry.columns.get(dated[0], column), lacking=other)


def _prefer_full_date(entry: Entry, name: str) -> None:
    """Of a date and a year that tell the same, the date, and the year where many dates are blank."""
    free = [each for each in entry.candidates[name] if each == entry.columns[name] or each in entry.unused()]
    read = {column: entry.sample.dates(column, every_row=True) for column in free}
    years = {column: dates["date"].dt.year() for column, dates in read.items()}
    agreeing = [
        column
        for column in free
        if (same := years[column] == years[entry.columns[name]]).sum() >= _LEAST_AGREEING * same.count()
        and (same.count() or is_plainly_named(column, name))
    ]
    coarse = [column for column in agreeing if (read[column]["precision"] == "year").any()]
    fine = [column for column in agreeing if column not in coarse]
    if not fine or not coarse:
        return
    entry.columns[name] = fine[0]
    is_filled_in = entry.sample.text(fine[0]).is_null() & years[coarse[0]].is_not_null()
    if is_filled_in.sum() > _MOST_BLANK * len(is_filled_in):
        entry.derive(name, "coalesce({}, {})", [fine[0], coarse[0]], "the year, where the date is blank")


def _settle_treatment(entry: Entry, layers: list[Entry]) -> None:
    """A layer's name says what was built, unless a column sorts its rows into a few treatments."""
    title, column = layer_title(entry.sample), entry.columns.get("treatment", "")
    is_known = bool(treatment_in(title))
    is_list = not OTHER_FILES["projects"].sub("", title.lower()).strip("s ")
    if not is_known and (column or is_list):
        return
    constant = literal(_without_shared_prefix(title, layers))
    cells = (
        entry.sample.text(column) if column and is_plainly_named(column, "treatment") else pl.Series(dtype=pl.String)
    )
    kinds = cells.drop_nulls().str.to_lowercase().unique()
    if 0 < len(kinds) <= _MOST_KINDS and sum(map(bool, map(treatment_in, map(_in_words, kinds)))) > len(kinds) / 2:
        if cells.has_nulls():
            entry.derive("treatment", f"coalesce({{}}, {constant})", [column], "the file's name, where it is blank")
        return
    entry.columns.pop("treatment", None)
    entry.switched_off.pop("treatment", None)
    entry.derived["treatment"] = Line(constant, "from the file's name")
    entry.judge("layer_treatment", column=column, treatment=constant, kinds=len(kinds), is_known=is_known)


def _without_shared_prefix(title: str, layers: list[Entry]) -> str:
    """VZV Speed Humps is Speed Humps beside VZV Slow Zones, but not Humps beside Speed Cushions."""
    titles = {title, *filter(treatment_in, (layer_title(layer.sample) for layer in layers))}
    prefixes = [prefix_of(each) for each in titles if each.split()[:1] == title.split()[:1]]
    shared = takewhile(lambda words: len(prefixes) > 1 and len(set(words)) == 1, zip(*prefixes, strict=False))
    rest = " ".join(title.split()[len(list(shared)) :])
    return rest[:1].upper() + rest[1:]


def _prefer_shapes(entry: Entry) -> None:
    """Coordinates are kept only for the rows that lack a shape."""
    if GEOMETRY not in entry.sample.header:
        if drawn := entry.sample.drawn_as("POLYGON") or entry.sample.drawn_as("LINESTRING"):
            entry.columns[GEOMETRY] = drawn
        return
    undrawn = entry.sample.cells[GEOMETRY].is_null()
    for pair in (("latitude", "longitude"), ("x", "y")):
        if pair[0] not in entry.columns or not entry.numbers(pair[0]).filter(undrawn).count():
            for name in pair:
                entry.switch_off(name, "the shapes give the position")


def _settle_id(entry: Entry) -> None:
    """A name, which may repeat, is no id. Nor is a row's number, which the next export may change."""
    if not (column := entry.columns.get("project_id")):
        return
    cells = entry.sample.text(column).drop_nulls()
    if not is_named(column, "id") and cells.str.contains(_A_NAME).sum() > len(cells) / 2:
        entry.columns.setdefault("place", entry.columns.pop("project_id"))
    elif not is_plainly_named(column, "project_id") and len(cells) > 1 and numbers_rows(cells, column):
        del entry.columns["project_id"]


def _settle_place(entry: Entry) -> None:
    """Streets say more than a name."""
    street = entry.candidates_of("main_street", "street_name")[:1]
    start, end, cross = (entry.candidates_of(f"{role}_street")[:1] for role in ("from", "to", "cross"))
    if street and start and end:
        entry.derive(
            "place", "nullif(concat({}, ' from ' || {}, ' to ' || {}), '')", street + start + end, "its streets"
        )
    elif street and cross and street != cross:
        entry.derive("place", "nullif(concat_ws(' at ', {}, {}), '')", street + cross, "its streets")
    elif street and "from_measure" not in entry.columns:
        entry.columns.setdefault("place", street[0])
