"""Reads the file of `--places`, which is laid out as the projects feed but needs no dates and no treatment."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl
import shapely

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.files.projection import geometry_in_degrees
from roadrisk.pipeline.feeds.files.raw import RawTable, Request
from roadrisk.pipeline.feeds.files.tables import read_tables
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.formats import SHAPEFILE_NAME_LENGTH
from roadrisk.pipeline.feeds.plan.vocabulary import COST_SCALES, PATTERNS
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned
from roadrisk.pipeline.feeds.values.numbers import readings
from roadrisk.pipeline.study.request import PARTS, parse_cost
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from roadrisk.schemas.settings import Settings

_log = logging.getLogger("roadrisk")
MOST_ROWS = 2_000
_NUMBERS = ("from_measure", "to_measure", "latitude", "longitude")
_STREETS = ("main_street", "bare_street", "route_id")
_PLACES = {"place", "intersection_id", "from_measure", "latitude", "geometry", *_STREETS}
_LIMITS = {"from_street": "from", "to_street": "to", "cross_street": "at"}
_AGENCY_NAMES = (
    {"treatment": 1, "cost_usd": 3}
    | dict.fromkeys(("project_id", "latitude", "longitude", "place"), 2)
    | dict.fromkeys(("from_measure", "to_measure"), 3)
    | dict.fromkeys(("main_street", *_LIMITS, "route_id", "bare_street"), 1)
)
"""For each field, how many of the lexicon's patterns for its name are sure enough."""
_TELLING_WORDS = {
    "treatment": "treatment|countermeasure",
    "cost_usd": "^(?!.*(benefit|ratio|crash|unit|costper)).*cost",
    "status": "status",
}
"""Failing that, a column is a field's if its name alone has one of these."""
_NOT_TO_BE_BUILT = re.compile(r"(?i)cancel|withdr|abandon|dropped|deleted|rejected")
# A formula's error is no blank: the project would quietly lose a treatment.
_BLANKS = frozenset(spelling for spelling in MISSING_SPELLINGS if not spelling.startswith("#"))


def read_places(path: Path, settings: Settings) -> pl.DataFrame:
    """Rows of PARTS. The log names the columns that are not read, and the rows that are cancelled."""
    if not path.exists():
        raise ConfigurationError(f"There is no file {path}.", "Check --places. One place in words is --place.")
    request = Request(limits=settings.limits, shapes_suffice=True, is_only_file=True)
    try:
        rows = [row for table in read_tables(path, path.name, request) for row in _rows(table)]
    except DropRefusedError as error:
        raise ConfigurationError(error.cause, error.remedy) from None
    if not rows:
        raise ConfigurationError(
            f"{path} has no row with a place.",
            "Give it a column `place` in words; or `route_id`, `from_measure` and `to_measure`; or `intersection_id`; "
            "or `latitude` and `longitude`; or shapes.",
        )
    if len(rows) > MOST_ROWS:
        raise ConfigurationError(f"{path} has {len(rows):,} rows; the limit is {MOST_ROWS:,}.", "Split it.")
    return pl.DataFrame(rows, PARTS)


def _columns(table: RawTable) -> dict[str, pl.Series]:
    """Each field's column: by the field's own name, perhaps as a shapefile cuts it, or else by an agency's."""
    free = {name_key(cells.name): cells for cells in table.cells}
    found = {}
    for name in dict.fromkeys((*PARTS.names()[1:], *_NUMBERS)):
        if key := next((key for key in map(name_key, (name, name[:SHAPEFILE_NAME_LENGTH])) if key in free), None):
            found[name] = free.pop(key)
    for name, surest in _AGENCY_NAMES.items():
        keys = (key for pattern in PATTERNS[name][:surest] for key in free if pattern.fullmatch(key))
        if name not in found and (key := next(keys, None)):
            found[name] = free.pop(key)
    for name, words in _TELLING_WORDS.items():
        holding = [key for key in free if re.search(words, key)]
        if name not in found and len(holding) > 1:
            columns = " and ".join(f"`{free[key].name}`" for key in holding)
            raise ConfigurationError(f"{table.name} has both {columns}.", f"Head the one to use `{name}`.")
        if name not in found and holding:
            found[name] = free.pop(holding[0])
    return found


def _cost_scale(key: str) -> int | None:
    """For a column such as "Cost ($000)"."""
    return next((int(scale) for scale, words in COST_SCALES.items() if words.search(key)), None)


def _rows(table: RawTable) -> Iterator[dict[str, object]]:
    columns = _columns(table)
    if not _PLACES & columns.keys():
        return
    if unread := [f"`{name}`" for name in table.cells.columns if name not in (each.name for each in columns.values())]:
        _log.warning("%s: these columns are not read: %s.", table.name, some_of(unread, 12))
    shapes = columns.pop("geometry", None)
    cells = table.origins().with_columns(_text(values, name) for name, values in columns.items())
    if shapes is not None:
        cells = cells.with_columns(geometry=geometry_in_degrees(shapes, None, table.name))
    for at, (number, _, fault, *values) in enumerate(cells.iter_rows()):
        row = {name: value for name, value in zip(cells.columns[3:], values, strict=True) if value is not None}
        origin = f"{table.name}, row {number}"
        if fault and row:
            raise ConfigurationError(
                f"{origin} does not fit the header: {fault}.",
                'Put quotes around a cell that holds a comma, as in "Oak St, 4th Ave to 9th Ave".',
            )
        is_header = bool(columns) and all(
            name_key(row.get(name, "")) == name_key(each.name) for name, each in columns.items()
        )
        # A title, a total or a footnote has one cell that is neither a place nor a treatment.
        if is_header or not (row.keys() & {*_PLACES, "treatment"} or (shapes is not None and shapes[at])):
            continue
        if _NOT_TO_BE_BUILT.search(row.get("status", "")):
            _log.warning("%s is left out, since its status says that it will not be built.", origin)
            continue
        row |= {name: _number(row[name], origin, columns[name].name) for name in _NUMBERS if name in row}
        if "geometry" not in row and {"latitude", "longitude"} <= row.keys():
            row["geometry"] = shapely.to_wkb(shapely.Point(row["longitude"], row["latitude"]))
        row["place"] = _in_words(row)
        if cost := parse_cost(row.get("cost_usd"), origin):
            row["cost_usd"] = cost * (_cost_scale(name_key(columns["cost_usd"].name)) or 1)
        yield row | {"origin": origin}


def _text(cells: pl.Series, name: str) -> pl.Series:
    """A cost such as "n/a" is no blank: the project would be priced by its other rows alone."""
    return cleaned(cells, {""} if name == "cost_usd" else _BLANKS).str.replace_all(r"\s+", " ").alias(name)


def _in_words(row: dict) -> str | None:
    """A street and its limits, where those have columns of their own, say more than a name."""
    street = next((row[name] for name in _STREETS if name in row), None)
    if limits := [f"{word} {row[name]}" for name, word in _LIMITS.items() if name in row]:
        return " ".join([street or row.get("place", ""), *limits])
    return row.get("place", None if "from_measure" in row else street)


def _number(text: str, origin: str, column: str) -> float:
    """Measures and degrees have no thousands, so a lone comma is a decimal mark."""
    point, comma = readings(pl.Series([text])).select("point", "comma").row(0)
    if (value := comma if "," in text and comma is not None else point) is None:
        raise ConfigurationError(f"{origin}, column {column}: `{text}` is no number.", "Write one such as 12.35.")
    return float(value)
