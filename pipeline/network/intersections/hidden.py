"""Finds the junctions that a street layer lacks, such as with a ramp or a driveway, from the crashes at them."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.network.axis import measures_at
from roadrisk.pipeline.network.centreline import Points
from roadrisk.pipeline.network.nearness import RoadFinder, points_of
from roadrisk.pipeline.network.overlay import holder
from roadrisk.pipeline.network.placeholders import BY_WORDS, INTERSECTION
from roadrisk.pipeline.network.published import PublishedSites
from roadrisk.pipeline.network.streets.build import Junctions
from roadrisk.pipeline.network.streets.graph import xy
from roadrisk.pipeline.network.streets.junctions import SAME_JUNCTION_M

FEWEST_CRASHES = 20
_RADII_M = (10.0, 20.0)
"""For positions that a geocoder gave, and for those of a GPS receiver."""
_AROUND, _CONTRAST = 3, 2
"""A junction has twice the crashes of the street out to three times its radius, and so is four times as dense."""
_FEWEST_ON_A_BLOCK, _FEWEST_BLOCKS, _BY_BLOCK_SHARE = 5, 5, 0.6
_MOST_EXCEPTIONS, _EXCEPTION_RATIO = 3, 3


def with_hidden_junctions(
    found: Junctions,
    located: pl.DataFrame,
    sites: pl.DataFrame,
    finder: RoadFinder,
    published: PublishedSites,
    notices: Notices,
) -> Junctions:
    """`located` is the crashes, with their segment as `site`, and their intersection among those `found`."""
    plane = finder.centreline.plane
    is_midblock = pl.col(INTERSECTION).is_null() & ~pl.col("_is_passing") & ~pl.col(BY_WORDS)
    if located.schema.get("junction_related") == pl.Boolean:
        is_midblock &= pl.col("junction_related").fill_null(value=True)
    crashes = located.filter(is_midblock)
    points, taken = points_of(crashes, plane), points_of(found.nodes, plane)

    # One that was published stays until its crashes have halved, so that it does not come and go with single reports.
    earlier = points_of(published.intersections.filter(~pl.col("is_former")).drop_nulls("latitude"), plane)
    earlier = earlier[_count_within(earlier, taken, SAME_JUNCTION_M - 1) == 0]
    hidden = earlier[_count_within(earlier, points, _RADII_M[-1]) >= FEWEST_CRASHES / 2]
    hidden = _with_piles(hidden, points, points_of(located, plane), taken, _fewest_crashes(crashes["site"], points))

    places = pl.DataFrame(dict(zip(("longitude", "latitude"), plane.degrees(hidden), strict=True)))
    places = places.with_columns(finder.nearest(places, SAME_JUNCTION_M)["spot"]).drop_nulls()
    if places.is_empty():
        return found
    street = sites[holder(sites, places["spot"].to_numpy())]
    is_first_half = 2 * places["spot"] < street["start"] + street["stop"]
    ends = (pl.col("from_street"), pl.col("to_street"))
    near = pl.when(is_first_half).then(pl.coalesce(ends)).otherwise(pl.coalesce(ends[::-1]))
    name = pl.concat_str(
        pl.format("{} & unmapped junction", "spoken_name"), near, separator=", near ", ignore_nulls=True
    )
    places = places.with_columns(
        street.select(name=name).to_series(),
        junction=pl.int_range(pl.len()) + found.places.height,
        route_id=street["route_id"],
        measure=measures_at(places["spot"]),
        is_roundabout=False,
    )
    notices.info(
        "stretch_crashes_at_one_point",
        f"Points where crashes gather between the intersections of the lines: {places.height:,}, such as "
        f"{some_of([f'{name} ({y:.5f}, {x:.5f})' for name, y, x in places['name', 'latitude', 'longitude'].rows()], 3)}"
        ". Each is ranked as an intersection, since that is usually a junction with a ramp, a driveway or a street "
        "that the layer lacks. Add the missing line to give it its legs and its minor road.",
    )
    grown = {
        name: pl.concat([table, places.select(set(table.columns) & set(places.columns))], how="diagonal_relaxed")
        for name, table in vars(found).items()
    }
    return replace(found, **grown)


def _with_piles(hidden: Points, midblock: Points, everywhere: Points, nodes: Points, fewest: int) -> Points:
    """Adds the middle of each pile of `midblock` crashes that stands out from those around it, the largest first."""
    for radius_m in _RADII_M:
        places = np.unique(np.round(midblock))
        count = _count_within(places, midblock, radius_m)
        places, count = places[count >= fewest], count[count >= fewest]
        stands_out = count >= _CONTRAST * (_count_within(places, everywhere, _AROUND * radius_m) - count)
        tree = KDTree(xy(midblock))
        for place in places[stands_out][np.argsort(-count[stands_out], kind="stable")]:
            if np.abs(hidden - place).min(initial=np.inf) > _AROUND * radius_m:
                pile = midblock[tree.query_ball_point((place.real, place.imag), radius_m)]
                middle = np.median(pile.real) + 1j * np.median(pile.imag)
                if np.abs(np.r_[nodes, hidden] - middle).min(initial=np.inf) > SAME_JUNCTION_M:
                    hidden = np.r_[hidden, middle]
    return hidden


def _fewest_crashes(site: pl.Series, points: Points) -> int:
    """That make a junction. Where crashes are placed by block, most blocks have a pile, and it must dwarf theirs."""
    places, place = np.unique(np.round(points), return_inverse=True)
    near, around = (_count_within(places, points, _RADII_M[-1] * times)[place] for times in (1, _AROUND))
    crashes = pl.DataFrame({"site": site, "near": near, "is_piled": near >= _CONTRAST * (around - near)})
    blocks = crashes.group_by("site").agg(pl.len(), pl.max("near"), pl.mean("is_piled"))
    blocks = blocks.filter(pl.col("len") >= _FEWEST_ON_A_BLOCK)
    piles = blocks.filter(pl.col("is_piled") >= _CONTRAST / (1 + _CONTRAST))["near"].sort(descending=True)
    if len(piles) < max(_FEWEST_BLOCKS, _BY_BLOCK_SHARE * blocks.height):
        return FEWEST_CRASHES
    return max(FEWEST_CRASHES, _EXCEPTION_RATIO * int(piles[_MOST_EXCEPTIONS]))


def _count_within(places: Points, points: Points, reach_m: float) -> Indices:
    counts: Indices = KDTree(xy(points), balanced_tree=False).query_ball_point(xy(places), reach_m, return_length=True)
    return counts
