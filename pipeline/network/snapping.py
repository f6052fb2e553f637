"""Finds the route and measure of crashes that have only coordinates."""

from functools import cached_property

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.network.aliases import Aliases
from roadrisk.pipeline.network.axis import ROUTE_SPAN
from roadrisk.pipeline.network.centreline import Centreline, Points
from roadrisk.pipeline.network.nearness import points_of
from roadrisk.schemas.settings.network import NetworkSettings

ANY_ROUTE = -1
_BATCH = 100_000
_SAME_PLACE_MI = 0.2
# A chord between two markers cuts the road's bends, so it must reach further than a drawn line.
_CHORD_REACH = 0.15
_LONGEST_REACH_M = 400.0


class Snapper:
    def __init__(
        self, centreline: Centreline, sites: pl.DataFrame, aliases: Aliases, settings: NetworkSettings
    ) -> None:
        self._plane, self._aliases = centreline.plane, aliases
        self._edges = edges = centreline.within(aliases.reached(sites))
        self._margin_m = settings.snap_margin_m
        self._same_place = _SAME_PLACE_MI * centreline.axis.ticks_per_mile
        chord_reach = np.minimum(_CHORD_REACH * np.abs(edges.head - edges.tail), _LONGEST_REACH_M)
        self._reach_m = np.maximum(settings.snap_tolerance_m, chord_reach * edges.from_markers)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self._edges.boxes(self._reach_m + self._margin_m))

    def snap(self, crashes: pl.DataFrame, route_numbers: pl.Series) -> pl.DataFrame:
        """Per crash, `spot` on the nearest ranked road within reach and `rival` on another about as near; else nulls.

        A crash is matched only with its own route and that route's aliases, unless that is `ANY_ROUTE`.
        """
        points = points_of(crashes, self._plane)
        routes = route_numbers.to_numpy()
        batches = range(0, max(len(points), 1), _BATCH)
        return pl.concat(self._snap_batch(points[at : at + _BATCH], routes[at : at + _BATCH]) for at in batches)

    def _snap_batch(self, points: Points, routes: Indices) -> pl.DataFrame:
        point, edge = self._tree.query(shapely.points(points.real, points.imag))
        spot, distance = self._edges[edge].nearest(points[point])
        spot, _ = self._aliases.resolve(spot)
        route = routes[point]
        is_allowed = (
            (route == ANY_ROUTE) | (route == self._edges.start[edge] // ROUTE_SPAN) | (route == spot // ROUTE_SPAN)
        )
        pairs = pl.DataFrame({"point": point, "spot": spot, "distance": distance, "reach": self._reach_m[edge]})
        pairs = pairs.filter(is_allowed)
        pairs = pairs.sort("point", "distance", "spot")

        best = pairs.filter(pl.col("distance") <= pl.col("reach")).unique("point", keep="first").drop("reach")
        is_elsewhere = (pl.col("rival") - pl.col("spot")).abs() > self._same_place
        rivals = (
            pairs.select("point", rival="spot", rival_distance="distance")
            .join(best, on="point", maintain_order="left")
            .filter(is_elsewhere & (pl.col("rival_distance") <= pl.col("distance") + self._margin_m))
            .unique("point", keep="first")
            .select("point", "rival")
        )
        found = best.join(rivals, on="point", how="left")
        everyone = pl.DataFrame({"point": np.arange(len(points))})
        return everyone.join(found, on="point", how="left", maintain_order="left").select("spot", "rival")
