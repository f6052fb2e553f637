"""Says why places were not found, with the nearest matches."""

import re

import polars as pl
from rapidfuzz import fuzz, process, utils

from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.study.run import Run
from roadrisk.schemas.errors import ConfigurationError

_BETWEEN_NAMES = re.compile(r"(?i)\b(?:and|at|from|to|between|mile|km|mp)\b|[&@,]")
_NEAREST, _MOST_FAULTS = 4, 20


def not_found(parts: pl.DataFrame, run: Run) -> ConfigurationError:
    """`parts` has the `words` of each, and the gazetteer's `problem` and `candidates`."""
    faults = list(dict.fromkeys(_why(part, run) for part in parts.head(_MOST_FAULTS).rows(named=True)))
    faults += [f"{parts.height - _MOST_FAULTS:,} more places are not found."] * (parts.height > _MOST_FAULTS)
    examples = f'"Route 99, {UNIT_NAMES[run.network.measure_unit]} 25 to 27"'
    if run.network.is_streets:
        examples = '"Oak St & 4th Ave" or "Oak St from 4th Ave to 9th Ave"'
    return ConfigurationError("\n".join(faults), f"Word a place like {examples}, or give a site's id or a shape.")


def _why(part: dict, run: Run) -> str:
    words = part["words"] or part["intersection_id"]
    lead = "" if part["origin"] is None or part["origin"].startswith("--") else f"{part['origin']}: "
    if words is None and part["geometry"] is None:
        return f"{lead}There is no place."
    if words is None:
        has_shapes = run.sites["geometry"].count()
        return f"{lead}{'The shape lies on no site' if has_shapes else 'The run has no shapes to match a shape with'}."
    problem = part["problem"] or "no site has that id, or lies there"
    nearest = part["candidates"] or "; ".join(_nearest(words, run.network))
    return f'{lead}"{words}" is not found: {problem}. The nearest matches: {nearest}.'


def _nearest(words: str, network: Network) -> list[str]:
    """Places on each road that the words name, or else those whose names are most like the words."""
    assert network.gazetteer
    corners = [] if network.intersections is None else network.intersections.sites.sort("site_rank")["label"].to_list()
    extent = pl.format(f"{{}}, {UNIT_NAMES[network.measure_unit]} {{}} to {{}}", ROUTE_NAME, "first", "last")
    routes = network.sites.group_by("route_id").agg(first=pl.min("from_measure"), last=pl.max("to_measure"))
    whole = {} if network.is_streets else dict(routes.sort("route_id").select("route_id", extent.alias("words")).rows())
    streets, parts = network.gazetteer.streets, pl.Series(_BETWEEN_NAMES.split(words)).str.strip_chars()
    matches = streets.spellings.match(parts).sort("cost", "name").unique("text", keep="first", maintain_order=True)
    found = []
    for road in streets.names.gather(matches["name"]):
        found += [whole.get(road, road), *[name for name in corners if road in name.split(" & ")][:2]]
    if not found:
        names = [*corners, *whole.values()] or network.sites["label"].to_list()
        alike = process.extract(words, names, scorer=fuzz.WRatio, processor=utils.default_process, limit=_NEAREST)
        found = [name for name, *_ in alike]
    return list(dict.fromkeys(found))
