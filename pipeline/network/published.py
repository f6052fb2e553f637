"""The sites that earlier runs published, and where each lies on tonight's roads."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import shapely

from pipeline.core.arrays import Indices, Mask
from pipeline.feeds.names import route_key
from pipeline.network.aliases import OWN, Aliases
from pipeline.network.axis import Axis, measures_at
from pipeline.network.nearness import ROUTE, RoadFinder, near_routes
from pipeline.network.overlay import LENGTH, runs
from schemas.settings.network import SiteSettings
from schemas.units import METRES_PER_MILE

COLUMNS = pl.Schema(
    {
        **dict.fromkeys(("site_id", "site_kind", "name", "intersection_id", "route_id"), pl.String),
        **dict.fromkeys(("from_measure", "to_measure", "latitude", "longitude"), pl.Float64),
        "geometry": pl.Binary,
        "retired_on": pl.Date,
        "fate": pl.String,
    }
)
REDRAWN_WITHIN_M = 20.0
"""A line or a node this near where one was is the same, drawn again."""
_SAME_MEASURE_M = 5.0
_CHORDS = 20
_CUTTING_RULE = {"min_length_mi", "max_length_mi", "keep_segments"}


@dataclass(frozen=True)
class PublishedSites:
    table: pl.DataFrame = field(default_factory=COLUMNS.to_frame)
    """`COLUMNS`, for the last run's sites and, with `retired_on` and `fate`, for every id that it no longer used."""
    cut_by: SiteSettings | None = None
    """The last run's settings under [sites]."""
    is_final: bool = False
    """These are tonight's own sites, and another reading of the drop must find the same."""

    @classmethod
    def of(
        cls, tables: dict[str | None, pl.DataFrame], cut_by: SiteSettings, is_final: bool = False
    ) -> "PublishedSites":
        """`tables` is by `site_kind`, or under None where the table has that column."""
        parts = (
            table.select(name for name in COLUMNS if name in table).with_columns(
                **({"site_kind": pl.lit(kind)} if kind else {})
            )
            for kind, table in tables.items()
        )
        return cls(pl.concat([COLUMNS.to_frame(), *parts], how="diagonal_relaxed").cast(COLUMNS), cut_by, is_final)

    @property
    def stretches(self) -> pl.DataFrame:
        return self._of_kind("stretch")

    @property
    def intersections(self) -> pl.DataFrame:
        return self._of_kind("intersection")

    @property
    def nodes(self) -> pl.DataFrame:
        """Of the last run's intersections."""
        return nodes_of(self.intersections.filter(~pl.col("is_former")))

    def are_cut_by(self, settings: SiteSettings) -> bool:
        """Whether the site rule is as it was. The agency's own segments are never joined, so they need no help."""
        rules = [each.model_dump(include=_CUTTING_RULE) for each in (self.cut_by, settings) if each]
        return not settings.keep_segments and rules[:1] == rules[1:]

    def _of_kind(self, kind: str) -> pl.DataFrame:
        rows = self.table.with_row_index("row").filter(site_kind=kind)
        return rows.with_columns(pl.col("row").cast(pl.Int64), is_former=pl.col("retired_on").is_not_null())


def nodes_of(intersections: pl.DataFrame) -> pl.DataFrame:
    """`longitude` and `latitude` of each node, and its intersection's position in the table as `junction`."""
    degrees, owner = shapely.get_coordinates(shapely.from_wkb(intersections["geometry"].to_numpy()), return_index=True)
    return pl.DataFrame({"junction": owner, "longitude": degrees[:, 0], "latitude": degrees[:, 1]})


def trace_stretches(
    stretches: pl.DataFrame, aliases: Aliases, finder: RoadFinder | None, is_streets: bool
) -> pl.DataFrame:
    """Parts of the published stretches: `row`, `fate`, `start` and `stop` on the ranked road, and `distance`.

    `density` is the share of its stretch that each tick of a part stands for. A stretch is found by its route and
    measures where those lead to where it was, and else by its line. Only an agency's own measures hold without that.
    """
    axis = aliases.axis
    rows = stretches.with_columns(route_id=_routes_tonight(stretches, aliases, by_ends=not is_streets))
    rows = rows.with_columns(start=axis.position("from_measure"), stop=axis.position("to_measure"))
    rows = rows.with_columns(share=1.0, distance=0.0)
    columns = ["row", "start", "stop", "share", "distance"]
    parts = rows.drop_nulls(["start", "stop"]).select(columns)
    if finder is not None and rows.height:
        middle = (rows["start"] + (rows["stop"] - rows["start"]) // 2).fill_null(-1).to_numpy()
        apart_m = np.abs(finder.centreline.edges.points_at(middle) - finder.centreline.plane.project_rows(rows))
        # An agency's measures slide a little along a line that is cut anew.
        slack_m = 0 if is_streets else rows.select(LENGTH / 4).to_series().to_numpy() / axis.ticks_per_mile
        moved = rows.filter(~(apart_m <= _SAME_MEASURE_M + slack_m * METRES_PER_MILE))
        traced = _by_line(moved.drop_nulls("geometry"), finder)
        parts = pl.concat([parts.join(moved if is_streets else traced, on="row", how="anti"), traced.select(columns)])
    parts = parts.filter(LENGTH > 0).with_columns(pl.lit(True).alias(OWN), route_id=pl.lit(None, pl.String))
    parts = aliases.move_stretches(parts.with_columns(density=pl.col("share") / LENGTH))
    return parts.select("row", "start", "stop", "density", "distance").join(rows["row", "fate"], on="row")


def _routes_tonight(stretches: pl.DataFrame, aliases: Aliases, by_ends: bool) -> pl.Series:
    """Each stretch's route as it is now spelt. If `by_ends`, a new route with a lost one's measures is that one."""
    routes = aliases.axis.routes
    spelt = {route_key(route): route for route in routes}
    known = set(routes)
    now = {name: name if name in known else spelt.get(route_key(name)) for name in stretches["route_id"].unique()}
    lost = stretches.filter(pl.col("route_id").is_in([name for name in now if now[name] is None]), ~pl.col("is_former"))
    if by_ends and lost.height:
        reached = aliases.reached()
        new = pl.DataFrame({"route_id": aliases.axis.routes_at(reached["start"])}).with_columns(
            from_measure=measures_at(reached["start"]), to_measure=measures_at(reached["stop"])
        )
        ends = pl.min("from_measure"), pl.max("to_measure")
        before, after = (
            table.group_by("route_id").agg(ends).unique(["from_measure", "to_measure"], keep="none")
            for table in (lost, new.filter(~pl.col("route_id").is_in([name for name in now.values() if name])))
        )
        now |= dict(before.join(after, on=["from_measure", "to_measure"])["route_id", "route_id_right"].iter_rows())
    return stretches["route_id"].replace_strict(now, default=None, return_dtype=pl.String)


def _by_line(stretches: pl.DataFrame, finder: RoadFinder) -> pl.DataFrame:
    """Each line is cut into equal chords, and each goes to the road that runs beside most of them, or the nearest."""
    plane, edges = finder.centreline.plane, finder.edges[~finder.edges.from_markers]
    lines = shapely.from_wkb(stretches["geometry"].to_numpy())
    stations = shapely.line_interpolate_point(lines[:, None], np.linspace(0, 1, _CHORDS + 1), normalized=True)
    points = plane.project(*shapely.get_coordinates(stations.ravel()).T)
    near = near_routes(edges, points, REDRAWN_WITHIN_M)
    tails = near.filter(pl.col("point") % (_CHORDS + 1) < _CHORDS)
    chords = tails.join(near.with_columns(pl.col("point") - 1), on=["point", "route"])
    spots = ("spot", "spot_right")
    chords = chords.select(
        "point",
        "route",
        start=pl.min_horizontal(spots),
        stop=pl.max_horizontal(spots),
        distance=pl.mean_horizontal("distance", "distance_right"),
    )
    ticks = np.abs(np.diff(points))[chords["point"].to_numpy()] * finder.aliases.axis.ticks_per_mile / METRES_PER_MILE
    chords = chords.filter((LENGTH / pl.Series(ticks)).is_between(0.6, 2))
    chords = chords.with_columns(row=stretches["row"].gather(chords["point"] // (_CHORDS + 1)), share=1 / _CHORDS)
    road = ("row", "route")
    chords = chords.sort("point", -pl.len().over(road).cast(pl.Int64), pl.mean("distance").over(road), "start")
    return chords.unique("point", keep="first")


def with_published_cuts(pieces: pl.DataFrame, parts: pl.DataFrame, axis: Axis, shortest_mi: float) -> pl.DataFrame:
    """The pieces, where the site rule `restarts` at each published stretch's ends and nowhere inside one.

    So a stretch stays as it is, whatever changes up the road, unless the breaks at its own ends go.
    """
    # A road that was missing from one export comes back as it was.
    parts = parts.filter(pl.col("fate").is_null() | (pl.col("fate") == "removed")).with_columns(spot="start")
    if parts.is_empty() or pieces.is_empty():
        return pieces
    spans = parts.group_by("row", ROUTE).agg(pl.min("start"), pl.max("stop")).sort("start")
    start = pieces["start"].to_numpy()
    breaks = np.union1d(start, pieces["stop"].to_numpy())
    ends = spans["start", "stop"].to_numpy()
    snapped = breaks[np.searchsorted(breaks[:-1] + np.diff(breaks) // 2, ends)]
    ends = np.where(np.abs(snapped - ends) <= REDRAWN_WITHIN_M / METRES_PER_MILE * axis.ticks_per_mile, snapped, ends)
    is_cut = np.isin(start, ends)
    if "restarts" in pieces:
        is_cut |= pieces["restarts"].to_numpy() & ~_lies_within(start, ends)

    # A new scrap of road between two cuts joins the stretch before it, or else the one after.
    opens_road = np.isin(start, runs(pieces)["start"].to_numpy())
    first = np.flatnonzero(is_cut | opens_road)
    low, high = start[first], pieces["stop"].to_numpy()[np.r_[first[1:], len(start)] - 1]
    whole = pl.DataFrame(ends, schema=["low", "high"], orient="row").unique().with_columns(is_whole=True)
    is_new = pl.DataFrame({"low": low, "high": high}).join(whole, ["low", "high"], "left", maintain_order="left")
    scraps = np.flatnonzero((high - low < shortest_mi * axis.ticks_per_mile) & is_new["is_whole"].is_null().to_numpy())
    is_cut[np.r_[first, 0][scraps + opens_road[first[scraps]]]] = False

    # A break that was just too near a stretch's end to cut it stays so when its line is redrawn.
    margin = round((shortest_mi + _SAME_MEASURE_M / METRES_PER_MILE) * axis.ticks_per_mile)
    is_idle = _lies_within(start, ends) & ~_lies_within(start, ends + np.array([margin, -margin]))
    is_idle &= ~np.isin(start, ends) & ~opens_road
    joined = pieces.with_columns(restarts=is_cut).group_by(pl.Series("piece", np.cumsum(~is_idle)), maintain_order=True)
    return joined.agg(pl.first("start", "restarts"), pl.last("stop")).drop("piece")


def _lies_within(spots: Indices, ends: Indices) -> Mask:
    """Whether each spot lies strictly between the two ends of any row."""
    ends = ends[np.argsort(ends[:, 0])]
    is_within: Mask = spots < np.r_[0, np.maximum.accumulate(ends[:, 1])][np.searchsorted(ends[:, 0], spots)]
    return is_within
