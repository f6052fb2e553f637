"""What the page's search needs to read a place as the gazetteer does: the lexicon, and where each name lies."""

import polars as pl

from roadrisk.pipeline.network.axis import ROUTE_SPAN, measures_at
from roadrisk.pipeline.network.gazetteer.gazetteer import Gazetteer
from roadrisk.pipeline.network.gazetteer.streets import GAP_M
from roadrisk.pipeline.network.streets.names import SPELLINGS
from roadrisk.schemas.lexicon import lexicon, pattern_of

MOST_OTHER_NAMES = 50_000
"""Of roads on which the report holds no site. They are known only so that none is taken as a slip for another."""
_UNFINISHED = r"(?:<AND>|<THROUGH>|<COMMA><POST> |<COMMA><BETWEEN> (?!.*<THROUGH>\S).*)$"
"""The end of a place that is still being typed, as in "Oxford and" or "Oxford from 4th to"."""


def search_data(gazetteer: Gazetteer | None, held: pl.Series) -> dict[str, object]:
    """`held` has the `site_id` of the page's sites, in its order."""
    words = lexicon("places")

    def for_javascript(pattern: str) -> str:
        return pattern_of(pattern, words["parts"]).pattern.replace("(?P<", "(?<")

    return {
        **{part: words[part] for part in ("names", "routes", "metres")},
        "spellings": SPELLINGS,
        "phrases": [[for_javascript(f"^(?:{each})$") for each in kind] for kind in words["phrases"].values()],
        "unfinished": for_javascript(_UNFINISHED),
        "network": gazetteer and _network(gazetteer, held),
    }


def _network(gazetteer: Gazetteer, held: pl.Series) -> dict[str, object]:
    """Tables of the routes on which a site is held. A `name`, a `route` or a held `site` is its row's number."""
    streets, aliases = gazetteer.streets, gazetteer.streets.aliases
    junctions = pl.DataFrame(schema={"spot": pl.Int64, "intersection": pl.Int64})
    intersections = pl.DataFrame(schema={"site_id": pl.String})
    if streets.places is not None:
        junctions = streets.places.on_routes.select("spot", intersection="site")
        intersections = streets.places.sites.select("site_id")
    rows = held.to_frame("site_id").with_row_index("site")
    site = intersections.join(rows, on="site_id", how="left", maintain_order="left")["site"]
    spots = [
        gazetteer.sites.join(rows, on="site_id", how="semi")["start"],
        junctions["spot"].filter(site.gather(junctions["intersection"]).is_not_null()),
        aliases.segments["start"],
    ]
    kept = (pl.concat(spots) // ROUTE_SPAN).unique().implode()

    def on_routes(table: pl.DataFrame, spot: str, *more_spots: str) -> pl.DataFrame:
        table = table.with_columns(route=pl.col(spot) // ROUTE_SPAN).sort(spot, pl.exclude(spot))
        table = table.filter(pl.col("route").is_in(kept).fill_null(value=True))
        return table.with_columns(measures_at(table[end]).round(5).alias(end) for end in (spot, *more_spots))

    moved = aliases.segments.with_columns(to_route=pl.col("to_start") // ROUTE_SPAN)
    tables = {
        "stretches": on_routes(streets.stretches.select("name", "start", "stop"), "start", "stop"),
        "roads": on_routes(streets.roads.select("start", "stop"), "start", "stop"),
        "aliases": on_routes(moved, "start", "stop", "to_start", "to_stop"),
        "junctions": on_routes(junctions, "spot"),
        "corners": on_routes(streets.corners, "spot"),
        "houses": on_routes(streets.house_numbers.unique(), "spot"),
    }
    used = pl.concat([tables["stretches"]["name"], tables["corners"]["name"], tables["corners"]["other"]])
    is_used = pl.col("name").is_in(used.implode())
    names = streets.names.to_frame().with_row_index("name")
    names = names.join(streets.stretches.select("name", "length").unique(), on="name", how="left").sort("name")
    tables["names"] = names.select(
        label=pl.when(is_used | ((~is_used).cum_sum() <= MOST_OTHER_NAMES)).then("label"),
        length=pl.when(is_used).then(pl.col("length") // streets.ticks(1) + 1),
    )
    routes = aliases.axis.routes.to_frame("route_id")
    return {
        **{name: table.to_dict(as_series=False) for name, table in tables.items()},
        "routes": routes.select(pl.when(pl.int_range(pl.len()).is_in(kept)).then("route_id")).to_series().to_list(),
        "intersections": site.to_list(),
        "isStreets": gazetteer.is_streets,
        "radiusM": gazetteer.radius_m,
        "gapM": GAP_M,
    }
