"""Finds the routes near a point, where the nearest is good enough: in a city, and for counts and intersections."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.intake import first_row
from roadrisk.pipeline.network.aliases import Aliases
from roadrisk.pipeline.network.axis import ROUTE_SPAN
from roadrisk.pipeline.network.centreline import Centreline, Edges, Plane, Points
from roadrisk.pipeline.network.streets.names import name_key, without_street_type

ROUTE = (pl.col("spot") // ROUTE_SPAN).alias("route")
_BATCH = 100_000


def points_of(rows: pl.DataFrame, plane: Plane) -> Points:
    """The rows' positions on the plane. One that is unknown lies far from everything."""
    points: Points = np.nan_to_num(plane.project_rows(rows), nan=1e9, posinf=1e9, neginf=1e9)
    return points


def near_routes(edges: Edges, points: Points, reach_m: float) -> pl.DataFrame:
    """`point`, `route`, `spot` and `distance` of the nearest place on each route within reach, nearest first."""
    tree = shapely.STRtree(edges.boxes(reach_m))

    def batch(first: int) -> pl.DataFrame:
        some = points[first : first + _BATCH]
        point, edge = tree.query(shapely.points(some.real, some.imag))
        spot, distance = edges[edge].nearest(some[point])
        pairs = pl.DataFrame({"point": point + first, "spot": spot, "distance": distance}).with_columns(ROUTE)
        pairs = pairs.filter(pl.col("distance") <= reach_m).sort("point", "distance", "spot")
        return pairs.unique(["point", "route"], keep="first", maintain_order=True)

    return pl.concat(batch(first) for first in range(0, max(len(points), 1), _BATCH))


@dataclass(frozen=True)
class RoadFinder:
    centreline: Centreline
    aliases: Aliases
    edges: Edges
    """Of every line that leads to a site, in any order. A street's folded carriageways are among them."""
    names: pl.Series
    """What a feed would call each route of the axis."""

    def candidates(self, rows: pl.DataFrame, reach_m: float) -> pl.DataFrame:
        """For each route in reach of a row: the row as `point`, `spot` on the ranked road, `distance`, `is_named`."""
        pairs = near_routes(self.edges, points_of(rows, self.centreline.plane), reach_m)
        named, keys = _keys_of(rows).gather(pairs["point"]), _keys(self.names)
        short = pl.select(without_street_type(pl.lit(keys))).to_series()
        is_named = (named == keys.gather(pairs["route"])) | (named == short.gather(pairs["route"]))
        spot = self.aliases.resolve(pairs["spot"].to_numpy())[0]
        return pairs.select("point", "distance", spot=spot, is_named=is_named.fill_null(value=False))

    def nearest(self, rows: pl.DataFrame, reach_m: float) -> pl.DataFrame:
        """Per row, `spot` on the ranked road, `distance` and `is_named`; nulls where no road is within reach.

        The road that the row's `route_id` names comes first, but a name that fits none is passed over.
        """
        pairs = self.candidates(rows, reach_m)
        best = pairs.sort("point", ~pl.col("is_named"), "distance", "spot").unique("point", keep="first")
        everyone = pl.DataFrame({"point": np.arange(rows.height)})
        return everyone.join(best, on="point", how="left", maintain_order="left").select("spot", "distance", "is_named")

    def naming(self, rows: pl.DataFrame, spots: pl.Series) -> pl.Series:
        """Whether each row names a road on which one of the spots lies."""
        return _keys_of(rows).is_in(_keys(self.names.gather(spots // ROUTE_SPAN)).implode()).fill_null(value=False)

    def compare_names(
        self, rows: pl.DataFrame, found: pl.DataFrame, feed: str, tolerated_share: float, notices: Notices
    ) -> None:
        """Warns of rows that name one of the network's roads, but that `nearest` found only on another."""
        if "route_id" not in rows.columns or not rows["route_id"].count():
            return
        is_known = _keys(rows["route_id"]).is_in(_keys(self.names).implode()) & found["spot"].is_not_null()
        is_elsewhere = rows.select(pl.when(is_known).then(~found["is_named"])).to_series()
        if is_elsewhere.sum() > tolerated_share * is_elsewhere.count():
            notices.warn(
                "columns_disagree",
                f"In {is_elsewhere.sum():,} of {is_elsewhere.count():,} rows of the {feed}, such as "
                f"{first_row(rows.filter(is_elsewhere))}, the position is on another road than the one that the row "
                "names. The position is used. Correct whichever is wrong at the source.",
            )


def _keys_of(rows: pl.DataFrame) -> pl.Series:
    return _keys(rows["route_id"] if "route_id" in rows else pl.repeat(None, rows.height, dtype=pl.String, eager=True))


def _keys(names: pl.Series) -> pl.Series:
    distinct = names.drop_nulls().unique()
    return names.replace_strict(
        distinct, pl.select(name_key(pl.lit(distinct))).to_series(), default=None, return_dtype=pl.String
    )
