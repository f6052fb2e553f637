"""Tells the lines that are no streets by OpenStreetMap's tags, and those that are closed to driving."""

from collections.abc import Collection

import polars as pl

from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.load.one_ways import CLOSED
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, blank_where, cleaned, each_distinct

_FINER_TAGS = ("service", "area")
KEYS = (*osm.WORDS["class_columns"], *osm.WORDS["extract_columns"], *_FINER_TAGS)
"""The columns that are looked at whether or not they are mapped."""
_UNTAGGED, _AREA = "untagged", "area"


def non_street_kinds(
    cells: pl.DataFrame, class_column: str | None, ways: pl.Series | None, kept: Collection[str] = ()
) -> pl.Series:
    """For each row what it is instead, such as `footway`; null for a street, or for one of the kinds to be `kept`.

    `ways` are the one-way codes as read, and `kept` has `name_key`s.
    """
    kinds = pl.repeat(None, cells.height, dtype=pl.String, eager=True)
    for column in osm.tag_columns(cells, class_column):
        kinds = kinds.fill_null(_by_tags(cells, column, kept))
    if ways is not None and CLOSED not in kept:
        kinds = kinds.fill_null(blank_where(ways, ways.ne_missing(CLOSED)))
    return kinds.alias("kind")


def _by_tags(cells: pl.DataFrame, column: str, kept: Collection[str]) -> pl.Series:
    by_key = {name_key(name): name for name in reversed(cells.columns)}
    names = [column, *(by_key.get(key) for key in _FINER_TAGS)]
    classes, *finer = (cleaned(cells[name], MISSING_SPELLINGS).fill_null("") if name else pl.lit("") for name in names)
    # A blank tag is a river or a railway. A blank in a city's HIGHWAY, beside "Primary", is a local street.
    is_as_tagged = cleaned(cells[column], MISSING_SPELLINGS).str.contains("^[a-z_]+$|(?i:footway|cycleway|_link)").any()
    is_extract = name_key(column) == "highway" and (is_as_tagged or by_key.keys() & osm.WORDS["extract_columns"])

    def kind(row: str) -> str | None:
        highway, service, area = (osm.values_in(cell) for cell in row.lower().split("\t", 2))
        # A line that is partly a street is one. A service way goes by its finer kind, such as driveway or alley.
        if area == ["yes"]:
            kinds = [_AREA]
        elif set(highway) - osm.NOT_STREETS or not (highway or is_extract):
            return None
        else:
            kinds = [fine for value in highway for fine in (service if value == "service" and service else [value])]
        return None if any(name_key(kind) in kept for kind in kinds or [_UNTAGGED]) else min(kinds, default=_UNTAGGED)

    return each_distinct(pl.select(pl.concat_str(classes, *finer, separator="\t")).to_series(), kind, pl.String)
