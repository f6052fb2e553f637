"""Says in words where each project lies."""

import polars as pl

from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.pipeline.network.network import Network


def place_words(covers: pl.DataFrame, network: Network) -> pl.DataFrame:
    """`group` and `place`: the longest stretch of one road that the group of covers has, or else an intersection.

    `covers` has `group`, `site_id`, and `from_measure` and `to_measure`, null at a site's ends.
    """
    segments = covers.join(network.sites, on="site_id", suffix="_site").with_columns(
        pl.coalesce(end, f"{end}_site") for end in ("from_measure", "to_measure")
    )
    low, high = pl.col("from_measure"), pl.col("to_measure")
    if "street_name" in segments:
        ends = [pl.col("from_street").first(), pl.col("to_street").last()]
        street = pl.col("spoken_name").first()
        words = pl.coalesce(pl.format("{}, {} to {}", street, *ends), street)
    else:
        unit = UNIT_NAMES[network.measure_unit]
        words = pl.format(f"{{}}, {unit} {{}} to {{}}", ROUTE_NAME.first(), low.min().round(2), high.max().round(2))
    roads = segments.sort(low, high).group_by("group", "route_id").agg(words=words, length=(high - low).sum())
    found = [_largest(roads.sort("length", "route_id"), "other road")]
    if network.intersections is not None:
        corners = covers.join(network.intersections.sites, on="site_id").unique(["group", "site_id"])
        corners = corners.select("group", words=pl.coalesce("name", "intersection_id", "site_id"))
        found.append(_largest(corners.sort("words", descending=True), "other intersection"))
    return pl.concat(found).unique("group", keep="first", maintain_order=True)


def _largest(parts: pl.DataFrame, noun: str) -> pl.DataFrame:
    """Each group's last `words`, and how many more it has."""
    more = pl.len() - 1
    others = (
        pl.when(more > 1).then(pl.format(f", and {{}} {noun}s", more)).when(more == 1).then(pl.lit(f", and one {noun}"))
    )
    return parts.group_by("group").agg(place=pl.col("words").last() + others.otherwise(pl.lit("")))
