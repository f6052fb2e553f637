"""Where each site lies, for the report's filter by area: in which named areas, and on which routes."""

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.treatments.districts import districts_of
from roadrisk.schemas.settings import Settings


def site_areas(network: Network, settings: Settings) -> pl.DataFrame:
    """`site_id` and `area`, a row for each area that a site is in. These are the programme's districts."""
    field, kinds = settings.programme.district_field, [network.sites.with_columns(site_kind=pl.lit("segment"))]
    if field and network.intersections:
        nodes = network.intersections.sites
        names = [name for name in (field, f"{field}_major") if name in nodes]
        nodes = nodes.with_columns([pl.coalesce(names).alias(field)] if names else [])
        kinds.append(
            nodes.with_columns(
                route_id="major_route_id", from_measure="major_measure", site_kind=pl.lit("intersection")
            )
        )
    table = pl.concat(kinds, how="diagonal_relaxed")
    # Without a budget nothing has checked the field or the limits, and the report is no place to refuse them.
    if field not in table.columns:
        return pl.DataFrame(schema=dict.fromkeys(("site_id", "area"), pl.String))
    unlimited = settings.programme.model_copy(update={"districts": {}})
    return table.select("site_id", area=districts_of(table, unlimited, Notices()).names).drop_nulls()


def crossings(network: Network) -> pl.DataFrame:
    """`site_id`, `route_id` and `measure`: a row for each route that meets at an intersection."""
    if not network.intersections or network.intersections.on_routes.is_empty():
        return pl.DataFrame(schema={"site_id": pl.String})
    nodes = network.intersections
    return nodes.on_routes.select("route_id", "measure", site_id=nodes.sites["site_id"].gather(nodes.on_routes["site"]))
