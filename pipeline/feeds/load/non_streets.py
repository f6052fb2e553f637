"""Tells the lines that are no streets, by OpenStreetMap's tags, the Census Bureau's TIGER codes and plain words."""

import re
from collections.abc import Collection

import polars as pl

from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, cleaned, each_distinct

_TAG_KEYS = ("highway", "fclass")
_SIGNS_OF_OSM = ("osmid", "othertags", "waterway", "railway")
KEYS = (*_TAG_KEYS, *_SIGNS_OF_OSM, "mtfcc", "service", "area")
"""The columns that are looked at whether or not they are mapped."""
_UNTAGGED, _AREA = "untagged", "area"
_TIGER_CODE = "^[A-Za-z][0-9]{4}$"
# Trails, walkways, stairs, alleys, private service roads, parking lots; and whatever is no road, such as a river.
_TIGER_OTHERS = re.compile("s1(500|7[0-9]0|8[0-9]0)|[a-rt-z][0-9]{4}")
_PLAIN_WORDS = re.compile(
    "(bike|bicycle|cycle|foot|bridle|pedestrian|multiuse|shareduse)(way|path|trail)|path|walkway(pedestriantrail)?"
    "|steps|stairs|stairway|sidewalk|alley|driveway|parking(lot|aisle)(road)?|rail(road|way)|ferry(route)?"
)
_LEAST_TAGGED = 0.5
_LEAST_TIGER = 0.9


def non_street_kinds(cells: pl.DataFrame, class_columns: Collection[str], kept: Collection[str] = ()) -> pl.Series:
    """For each row what it is instead, such as `footway`; null for a street, or for one of the kinds to be `kept`."""
    by_key = {name_key(column): column for column in reversed(cells.columns)}
    wanted = {name_key(kind) for kind in kept}
    kinds = pl.repeat(None, cells.height, dtype=pl.String, eager=True)
    for column in dict.fromkeys([*(by_key[key] for key in (*_TAG_KEYS, "mtfcc") if key in by_key), *class_columns]):
        text = cleaned(cells[column], MISSING_SPELLINGS)
        if holds_osm_classes(text):
            found = _by_tags(text, {key: cells[by_key[key]] for key in ("service", "area") if key in by_key}, wanted)
            # A blank tag is a river or a railway. A blank in a city's HIGHWAY, beside "Primary", is a local street.
            is_as_tagged = text.str.contains("^[a-z_]+$|(?i:footway|cycleway|_link)").any()
            if name_key(column) != "highway" or not (is_as_tagged or by_key.keys() & _SIGNS_OF_OSM):
                found = found.replace(_UNTAGGED, None)
        elif text.str.contains(_TIGER_CODE).sum() >= _LEAST_TIGER * text.count() and text.str.contains("^[Ss]1").any():
            found = _matching(text, _TIGER_OTHERS, wanted)
        elif column in class_columns:
            found = _matching(text, _PLAIN_WORDS, wanted)
        else:
            continue
        kinds = kinds.fill_null(found)
    return kinds.alias("kind")


def tag_column(cells: pl.DataFrame, class_columns: Collection[str]) -> str | None:
    """The column of OpenStreetMap's classes, whatever it is now called."""
    columns = (*(column for column in cells.columns if name_key(column) in _TAG_KEYS), *class_columns)
    return next((column for column in columns if holds_osm_classes(cleaned(cells[column], MISSING_SPELLINGS))), None)


def holds_osm_classes(text: pl.Series) -> bool:
    """A city's HIGHWAY column may hold route numbers, and its own "Service" may be a frontage road."""
    spelled = text.str.to_lowercase() if name_key(text.name) in _TAG_KEYS else text
    known = {*osm.STREETS, *osm.NOT_STREETS}
    is_tag = each_distinct(spelled, lambda cell: not known.isdisjoint(osm.values_in(cell)), pl.Boolean)
    return is_tag.sum() > _LEAST_TAGGED * text.count()


def _by_tags(classes: pl.Series, tags: dict[str, pl.Series], wanted: set[str]) -> pl.Series:
    def kind(row: str) -> str | None:
        highway, service, area = (osm.values_in(cell) for cell in row.lower().split("\t", 2))
        # A line that is partly a street is one. A service way goes by its finer kind, such as driveway or alley.
        if area == ["yes"]:
            kinds = [_AREA]
        elif set(highway) - set(osm.NOT_STREETS):
            return None
        else:
            kinds = [fine for value in highway for fine in (service if value == "service" and service else [value])]
        return None if wanted & set(map(name_key, kinds or [_UNTAGGED])) else min(kinds, default=_UNTAGGED)

    others = (cleaned(tags[key], MISSING_SPELLINGS) if key in tags else pl.lit("") for key in ("service", "area"))
    rows = pl.select(pl.concat_str([part.fill_null("") for part in (classes, *others)], separator="\t"))
    return each_distinct(rows.to_series(), kind, pl.String)


def _matching(text: pl.Series, pattern: re.Pattern[str], wanted: set[str]) -> pl.Series:
    def kind(cell: str) -> str | None:
        return cell if pattern.fullmatch(name_key(cell)) and name_key(cell) not in wanted else None

    return each_distinct(text, kind, pl.String)
