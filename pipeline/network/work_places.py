"""Says in words where each project lies."""

import polars as pl

from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.pipeline.network.network import Network

_AT_A_CORNER = 0.02
"""In miles or km."""


def place_words(covers: pl.DataFrame, network: Network) -> pl.DataFrame:
    """`group` and `place`: the longest stretch of one road that the group of covers has, or else an intersection.

    `covers` has `group`, `site_id`, and `from_measure` and `to_measure`, null at a site's ends.
    """
    segments = covers.join(network.sites, on="site_id", suffix="_site").with_columns(
        pl.coalesce(end, f"{end}_site") for end in ("from_measure", "to_measure")
    )
    low, high = pl.col("from_measure"), pl.col("to_measure")
    if "street_name" in segments:
        segments = _with_inner_corners(segments, network)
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


def _with_inner_corners(segments: pl.DataFrame, network: Network) -> pl.DataFrame:
    """A cover that ends at a corner inside its segment is named for that corner, and not for the segment's end."""
    if network.intersections is None:
        return segments
    met = network.intersections.on_routes
    streets = network.intersections.sites["name"].gather(met["site"]).str.replace(", near .*", "").str.split(" & ")
    met = met.select("route_id", corner="measure", streets=streets).sort("corner")
    cross = pl.col("streets").list.set_difference(pl.concat_list("spoken_name")).list.first()
    for side in ("from", "to"):
        end = f"{side}_measure"
        near = segments.sort(end).join_asof(
            met,
            left_on=end,
            right_on="corner",
            by="route_id",
            strategy="nearest",
            tolerance=_AT_A_CORNER,
            check_sortedness=False,
        )
        inner = pl.when(pl.col(end) != pl.col(f"{end}_site")).then(cross)
        segments = near.with_columns(pl.coalesce(inner, f"{side}_street").alias(f"{side}_street")).drop(
            "corner", "streets"
        )
    return segments


def _largest(parts: pl.DataFrame, noun: str) -> pl.DataFrame:
    """Each group's last `words`, and how many more it has."""
    more = pl.len() - 1
    others = (
        pl.when(more > 1).then(pl.format(f", and {{}} {noun}s", more)).when(more == 1).then(pl.lit(f", and one {noun}"))
    )
    return parts.group_by("group").agg(place=pl.col("words").last() + others.otherwise(pl.lit("")))
