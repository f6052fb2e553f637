"""Finds where the routes of a network with measures meet."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.axis import measures_at
from roadrisk.pipeline.network.nearness import RoadFinder, near_routes, points_of
from roadrisk.pipeline.network.overlay import by_priority, clip, flatten, holder, runs
from roadrisk.pipeline.network.published import PublishedSites
from roadrisk.pipeline.network.shapes import lines_of
from roadrisk.pipeline.network.streets.build import Junctions, find_junctions
from roadrisk.pipeline.network.streets.levels import CLASS_WORDS
from roadrisk.schemas.fields.feeds import LEVEL_FIELDS

_ON_LINE_M = 15.0


def junctions_of_routes(
    finder: RoadFinder | None, base: pl.DataFrame, sites: pl.DataFrame, published: PublishedSites, notices: Notices
) -> Junctions | None:
    """From the drawn lines alone: chords between markers cross where no roads do. `base` gives their levels."""
    if finder is None or finder.edges.from_markers.all():
        notices.warn(
            "intersections_not_found",
            "find_intersections is set under [sites], but the roads have no lines to find them from. Map the roads' "
            "`geometry`, or list the intersections in an [[intersections]] entry.",
        )
        return None
    axis, edges = finder.aliases.axis, finder.edges[~finder.edges.from_markers]
    segments, described = runs(finder.aliases.reached()), []
    if levels := [name for name in LEVEL_FIELDS if name in base]:
        base = by_priority(base, ["year"], []).rename({"geometry": "as_drawn"}, strict=False)
        segments, _ = clip(flatten(base), segments)
        described = base[segments["row"]].select(*levels, pl.col("^as_drawn$")).get_columns()
    start, stop = segments["start"], segments["stop"]
    rows = pl.DataFrame(
        {
            "route_id": axis.routes_at(start),
            "from_measure": measures_at(start),
            "to_measure": measures_at(stop),
            "geometry": lines_of(finder.centreline, *edges.clip(start.to_numpy(), stop.to_numpy()), segments.height),
        }
    )
    site = pl.Series(holder(sites, (start + (stop - start) // 2).to_numpy())).replace(-1, None)
    described.append(sites[CLASS_WORDS].gather(site))
    found = find_junctions(rows.with_columns(described), notices, published.nodes)

    # The measure is read off the centreline, for M values need not run evenly along a line.
    near = near_routes(edges, points_of(found.nodes, finder.centreline.plane), _ON_LINE_M)
    near = near.with_columns(found.nodes["junction"].gather(near["point"]), route_id=axis.routes_at(near["spot"]))
    near = near.sort("distance", "spot").unique(["junction", "route_id"], keep="first")
    near = near.join(found.on_routes, on=["junction", "route_id"], how="semi")
    return replace(found, on_routes=near.select("junction", "route_id", measure=measures_at(near["spot"])))
