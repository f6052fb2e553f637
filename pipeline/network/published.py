"""The sites that earlier runs published, and where each lies on tonight's roads."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.network.aliases import OWN, Aliases
from roadrisk.pipeline.network.axis import ROUTE_SPAN
from roadrisk.pipeline.network.nearness import RoadFinder, near_routes
from roadrisk.pipeline.network.overlay import LENGTH, holder
from roadrisk.schemas.fields.treatments import SEGMENT_IN_TABLES
from roadrisk.schemas.settings.network import SiteSettings

COLUMNS = pl.Schema(
    {
        **dict.fromkeys(("site_id", "site_kind", "name", "intersection_id", "route_id"), pl.String),
        **dict.fromkeys(("from_measure", "to_measure", "latitude", "longitude"), pl.Float64),
        "geometry": pl.Binary,
        "retired_on": pl.Date,
        "fate": pl.String,
    }
)
ON_MAJOR_ROAD = {"major_route_id": "route_id", "major_measure": "from_measure"}
"""An intersection's columns that stand for those."""
REDRAWN_WITHIN_M = 20.0
"""A line or a node this near where one was is the same, drawn again."""
_SAME_MEASURE_M, _SHIFTED_WITHIN_M = 5.0, 45.0
_CHORDS = 20
_CUTTING_RULE = {"min_length_mi", "max_length_mi", "keep_segments"}


@dataclass(frozen=True)
class PublishedSites:
    table: pl.DataFrame = field(default_factory=COLUMNS.to_frame)
    """`COLUMNS`, for the last run's sites and, with `retired_on` and `fate`, for every id that it no longer used."""
    cut_by: SiteSettings | None = None
    """The last run's settings under [sites]."""

    @classmethod
    def of(cls, tables: dict[str | None, pl.DataFrame], cut_by: SiteSettings) -> "PublishedSites":
        """`tables` is by `site_kind`, or under None where the table has that column."""
        parts = (
            table.select(name for name in COLUMNS if name in table).with_columns(
                **({"site_kind": pl.lit(kind)} if kind else {})
            )
            for kind, given in tables.items()
            for table in [given.rename(ON_MAJOR_ROAD, strict=False)]
        )
        return cls(pl.concat([COLUMNS.to_frame(), *parts], how="diagonal_relaxed").cast(COLUMNS), cut_by)

    @property
    def segments(self) -> pl.DataFrame:
        return self._of_kind(SEGMENT_IN_TABLES)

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


def trace_segments(
    segments: pl.DataFrame, aliases: Aliases, finder: RoadFinder | None, is_streets: bool
) -> pl.DataFrame:
    """Parts of the published segments: `row`, `fate`, `start` and `stop` on the ranked road, and `distance`.

    `density` is the share of its segment that each tick of a part stands for. A segment is found by its route and
    measures where those lead to where it was, and else by its line. Only an agency's own measures hold without that.
    """
    axis = aliases.axis
    rows = segments.with_columns(start=axis.position("from_measure"), stop=axis.position("to_measure"))
    rows = rows.with_columns(share=1.0, distance=0.0)
    columns = ["row", "start", "stop", "share", "distance"]
    parts = rows.drop_nulls(["start", "stop"]).select(columns)
    if finder is not None and rows.height:
        middle = (rows["start"] + (rows["stop"] - rows["start"]) // 2).fill_null(-1).to_numpy()
        apart_m = np.abs(finder.centreline.edges.points_at(middle) - finder.centreline.plane.project_rows(rows))
        # An agency's measures slide a little along a line that is cut anew. Ours hold while a street keeps its length.
        slack_m = LENGTH / 4 / axis.ticks_per_m
        if is_streets:
            slack_m = _keeps_its_length(aliases) * _SHIFTED_WITHIN_M
        last = (rows["stop"] - round(_SAME_MEASURE_M * axis.ticks_per_m)).clip(pl.Series(middle))
        apart_m[holder(aliases.reached(), last.fill_null(-1).to_numpy()) < 0] = np.nan
        moved = rows.filter(~(pl.Series(apart_m, nan_to_null=True) <= _SAME_MEASURE_M + slack_m).fill_null(value=False))
        traced = _by_line(moved.drop_nulls("geometry"), finder)
        parts = pl.concat([parts.join(moved if is_streets else traced, on="row", how="anti"), traced.select(columns)])
    parts = parts.filter(LENGTH > 0).with_columns(pl.lit(True).alias(OWN), route_id=pl.lit(None, pl.String))
    parts = aliases.move_segments(parts.with_columns(density=pl.col("share") / LENGTH))
    return parts.select("row", "start", "stop", "density", "distance").join(rows["row", "fate"], on="row")


def _keeps_its_length(aliases: Aliases) -> pl.Expr:
    """Whether the last run's segments on each row's route end where that route now does."""
    ends = aliases.ranked.group_by(route=pl.col("start") // ROUTE_SPAN).agg(pl.max("stop"))
    now = (pl.col("start") // ROUTE_SPAN).replace_strict(ends["route"], ends["stop"], default=None)
    then = pl.col("stop").filter(~pl.col("is_former")).max().over("route_id")
    within = _SAME_MEASURE_M * aliases.axis.ticks_per_m
    return ((now - then).abs() <= within).fill_null(value=False)


def _by_line(segments: pl.DataFrame, finder: RoadFinder) -> pl.DataFrame:
    """Each line is cut into equal chords, and each goes to the road that runs beside most of them, or the nearest."""
    plane, edges = finder.centreline.plane, finder.edges[~finder.edges.from_markers]
    lines = shapely.from_wkb(segments["geometry"].to_numpy())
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
    ticks = np.abs(np.diff(points))[chords["point"].to_numpy()] * finder.aliases.axis.ticks_per_m
    chords = chords.filter((LENGTH / pl.Series(ticks)).is_between(0.6, 2))
    chords = chords.with_columns(row=segments["row"].gather(chords["point"] // (_CHORDS + 1)), share=1 / _CHORDS)
    road = ("row", "route")
    chords = chords.sort("point", -pl.len().over(road).cast(pl.Int64), pl.mean("distance").over(road), "start")
    return chords.unique("point", keep="first")
