"""Finds the sites that each part of a request covers, and refuses words that would be taken for another place."""

import re
from collections.abc import Iterator

import polars as pl
import shapely
from pyproj import Geod

from roadrisk.pipeline.core.route_words import UNIT_NAMES
from roadrisk.pipeline.feeds.names import RouteSpellings
from roadrisk.pipeline.network.covers import COVER, by_id, by_measure, by_shape, by_words
from roadrisk.pipeline.network.gazetteer.phrases import as_words, read_phrases
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.publish.report_parts.wording import UNIT_PLURALS
from roadrisk.pipeline.study.not_found import not_found
from roadrisk.pipeline.study.run import Run
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.units import METRES_PER_MILE, miles_per_unit

_ENDS = ("from_measure", "to_measure")
_AND = re.compile(r"(?i)\s*[&@]\s*|\s+(?:and|at)\s+")
_NEARLY_ALL = 0.9


def find_covers(parts: pl.DataFrame, run: Run) -> pl.DataFrame:
    """For each `row` of the parts, the sites and measures that it covers. A part that is nowhere is refused.

    An id or measures come first, then a line or an area, then words. A point gives way to words that have limits.
    """
    network = run.network
    is_id = pl.col("place").is_in([*run.sites["site_id"], *network.lineage.successors["former_id"]])
    parts = parts.with_columns(
        pl.col("intersection_id").fill_null(pl.when(is_id).then("place")),
        pl.col("to_measure").fill_null(pl.col("from_measure")),
        is_point=pl.Series(shapely.get_dimensions(shapely.from_wkb(parts["geometry"].to_numpy())) == 0),
    )
    # A street's measures are ours, so a shape is surer.
    measured = parts.filter(
        pl.col("geometry").is_null() | (not network.is_streets), pl.col("intersection_id").is_null()
    )
    measured = network.on_ranked_routes(RouteSpellings(network.sites).respell(measured))
    found = [pl.DataFrame(schema=COVER), *by_id(parts, network), *by_measure(measured, network)]

    def unplaced() -> pl.DataFrame:
        return parts.join(pl.concat(found, how="diagonal_relaxed"), on="row", how="anti", maintain_order="left")

    found.append(_by_words(unplaced().filter("is_point").with_columns(words="place"), network, 0)[0])
    found += by_shape(unplaced().drop_nulls("geometry"), network)
    # The gazetteer knows a route by its other names too, such as SR 99 for 099.
    posts = pl.format(f"{{}}, {UNIT_NAMES[network.measure_unit]} {{}} to {{}}", "route_id", *_ENDS)
    has_position = pl.any_horizontal(pl.col("from_measure", "intersection_id", "geometry").is_not_null())
    worded = unplaced().with_columns(words=pl.when(has_position).then(posts).otherwise("place"))
    covers, problems = _by_words(worded, network)
    found.append(covers)
    if (missed := worded.join(unplaced().select("row"), "row").join(problems, "row", "left").sort("row")).height:
        raise not_found(missed, run)
    _refuse_loose_words(worded, covers, network)
    return pl.concat(found, how="diagonal_relaxed").select(*COVER).with_columns(pl.col(_ENDS).round(6))


def _by_words(parts: pl.DataFrame, network: Network, longest_street_mi: float = float("inf")) -> list[pl.DataFrame]:
    found = by_words(parts["words"], network, longest_street_mi)
    return [each.with_columns(parts["row"].gather(each["row"])) for each in found]


def _readings(texts: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Of `row` and `location`."""
    return read_phrases(as_words(texts).with_columns(texts["row"]), network.measure_unit).filter(
        ~pl.col("is_whole_text")
    )


def _refuse_loose_words(parts: pl.DataFrame, covers: pl.DataFrame, network: Network) -> None:
    """A crash report means one spot by "Oak St north of 4th" or "Oak at 4th and 5th". Anyone else means more."""
    readings = _readings(parts.select("row", location="words"), network)
    is_open = pl.col("bearing_deg").is_not_null() & pl.col("offset_m").is_null()
    open_ended = parts.join(readings.filter(is_open), on="row", how="semi").filter(
        ~pl.col("words").str.contains(r"(?i)\bjust\b")
    )
    for words in open_ended["words"].head(1):
        raise ConfigurationError(
            f'"{words}" does not say how far.',
            'Write it like "Oak St from 4th Ave to 9th Ave", or "Oak St, 200 ft N of 4th".',
        )
    is_corner = pl.col("cross").is_not_null() & pl.col("to").is_null()
    for row, words in parts.join(readings.filter(is_corner), on="row", how="semi").select("row", "words").rows():
        street, *others = _AND.split(words)
        corners = (
            by_words(pl.Series([f"{street} & {other}" for other in others]), network)[0]
            if others[1:]
            else covers.clear()
        )
        if not set(corners["site_id"]) <= set(covers.filter(row=row)["site_id"]):
            raise ConfigurationError(
                f'"{words}" names more than one corner.',
                f'Write "{street} from {others[0]} to {others[-1]}", or list the corners in a file as --places.',
            )


def shortfalls(parts: pl.DataFrame, covers: pl.DataFrame, network: Network) -> Iterator[str]:
    """A caution for each line, or range of mileposts, of which the network has only a part."""
    unit, length = network.measure_unit, (pl.col("to_measure") - pl.col("from_measure")).abs()
    posts = _readings(parts.select("row", location="place"), network).group_by("row")
    parts = parts.join(posts.agg(in_words=(pl.col("high") - pl.col("low")).abs().max()), on="row", how="left")
    shapes, earth = shapely.from_wkb(parts["geometry"].to_numpy()), Geod(ellps="WGS84")
    metres = [earth.geometry_length(each) if shapely.get_dimensions(each) == 1 else None for each in shapes]
    drawn = pl.Series(metres, dtype=pl.Float64) / METRES_PER_MILE / miles_per_unit(unit)
    asked = parts.select("row", asked=pl.coalesce(length, drawn, "in_words"))
    lengths = asked.join(covers.group_by("row").agg(found=length.sum()), on="row").sort("row")
    for _, wanted, found in lengths.filter(pl.col("found") < _NEARLY_ALL * pl.col("asked") - 0.02).rows():
        yield (
            f"Only {found:,.2f} of the {wanted:,.2f} {UNIT_PLURALS[unit]} that were asked for lie on the network's "
            "roads. The rest is not counted."
        )
