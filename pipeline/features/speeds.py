"""Probe speeds 5 to 15 minutes before each hour: at the site, upstream and downstream."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.sun_glare import site_numbers
from roadrisk.pipeline.features.weather import EARTH_RADIUS_MI, hour_number
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.schemas.settings import Settings

SPEED_COLUMNS = (
    "speed_spread_mph",
    "speed_mph",
    "speed_gap_mph",
    "upstream_spread_mph",
    "upstream_gap_mph",
    "downstream_spread_mph",
    "downstream_gap_mph",
)
_WINDOW_MINUTES = (45, 54)
_MILES_PER_DEGREE = np.radians(EARTH_RADIUS_MI)
_NEIGHBOUR_GAP_MI = 0.5
_ASSUMED_LIMIT_MPH = 55.0  # any constant will do: only differences within a site reach the odds ratios


@dataclass(frozen=True)
class ProbeSpeeds:
    segments: pl.DataFrame
    """`tmc_code`, `upstream`, `downstream` and `limit_mph`, by segment number."""
    of_site: Indices
    """Shape [sites, 2]: the segment with the measure and the one against it; -1 for none."""
    windows: pl.DataFrame
    """`hour`, `segment`, `mean` and `spread`, in that order. One reading has no spread."""

    def within(self, sites: slice, first_hour: int, hour_count: int) -> "ProbeSpeeds":
        """Only what these sites need of these hours."""
        of_site = self.of_site[sites]
        own = np.unique(of_site[of_site >= 0])
        wanted = np.union1d(own, self.segments.select("upstream", "downstream").to_numpy()[own])
        first, last = np.searchsorted(self.windows["hour"].to_numpy(), [first_hour, first_hour + hour_count]).tolist()
        windows = self.windows[first:last].filter(pl.col("segment").is_in(wanted.tolist()))
        return replace(self, of_site=of_site, windows=windows)

    def streams(self, direction: int) -> pl.Series:
        """For each site, a name for the readings that it gets in this direction; null for none."""
        codes = self.segments["tmc_code"].extend_constant(None, 1)
        ways = [codes.gather(self.of_site[:, way]) for way in {1: [0], -1: [1], 0: [0, 1]}[direction]]
        joined = pl.select(pl.concat_str(*map(pl.lit, ways), separator="|", ignore_nulls=True)).to_series()
        return joined.replace("", None).alias("stream")

    def at(self, site: Indices, hour: Indices, direction: Indices) -> dict[str, Floats]:
        """The `SPEED_COLUMNS`, NaN without readings. Direction 0 is the mean of the directions that have some."""
        total, known = np.zeros((2, len(SPEED_COLUMNS), len(site)))
        for way, excluded in enumerate((-1, 1)):
            rows = np.flatnonzero((self.of_site[site, way] >= 0) & (direction != excluded))
            values = self._around(self.of_site[site[rows], way], hour[rows])
            total[:, rows] += np.nan_to_num(values)
            known[:, rows] += np.isfinite(values)
        return dict(zip(SPEED_COLUMNS, total / np.where(known > 0, known, np.nan), strict=True))

    def _around(self, segment: Indices, hour: Indices) -> Floats:
        """A neighbour without readings is taken to run like the segment itself."""
        size = self.segments.height
        keys = np.append(self.windows["hour"].to_numpy() * size + self.windows["segment"].to_numpy(), 2**62)
        means, spreads = (np.append(self.windows[name].to_numpy(), np.nan) for name in ("mean", "spread"))

        def read(which: Indices) -> Floats:
            row = np.searchsorted(keys, hour * size + which)
            row[keys[row] != hour * size + which] = -1
            return np.array([spreads[row], means[row], means[row] - self.segments["limit_mph"].to_numpy()[which]])

        own = read(segment)
        around = [read(self.segments[side].to_numpy()[segment]) for side in ("upstream", "downstream")]
        return np.vstack([own, *(np.where(np.isnan(side) | np.isnan(own), own, side)[[0, 2]] for side in around)])


def probe_speeds(
    drop: Drop, sites: pl.DataFrame, settings: Settings, notices: Notices, points: pl.DataFrame | None = None
) -> ProbeSpeeds | None:
    """For the segments in `sites`, and after them for any `points`, by their `route_id` and `measure`.

    None, with the reason said once, where the feed cannot be used.
    """
    if drop.speeds is None or drop.speeds.is_empty():
        return None
    if drop.speed_segments is None or drop.speed_segments.is_empty() or "geometry" not in sites or sites.is_empty():
        notices.warn(
            "speeds_unplaced",
            "The probe speeds are not used: placing them needs the export's TMC_Identification.csv or "
            "XD_Identification.csv as the speed_segments feed, and roads with geometry or markers.",
        )
        return None
    limit_mi = settings.outlook.probe_distance_mi
    placed = _place_segments(drop.speed_segments, sites, limit_mi)
    codes = drop.speeds["tmc_code"].unique()
    if unplaced := (~codes.is_in(placed["tmc_code"].implode())).sum():
        (notices.warn if unplaced > len(codes) / 2 else notices.info)(
            "speed_segments_unplaced",
            f"{unplaced:,} of the {len(codes):,} probe segments with readings are not used: they are not in the "
            f"speed_segments feed, or their two ends do not lie within {limit_mi:g} miles of one route "
            "([outlook] probe_distance_mi).",
        )
    if unplaced == len(codes):
        return None
    middles = sites.select("route_id", measure=(pl.col("from_measure") + pl.col("to_measure")) / 2)
    middles = middles if points is None else pl.concat([middles, points])
    of_site = np.column_stack([_covering_segments(placed, middles, direction) for direction in (1, -1)])
    lengths = site_numbers(drop.speed_segments, "length_mi")
    stated = drop.speed_segments.select("tmc_code", length_mi=pl.Series(lengths).fill_nan(None))
    placed = placed.join(stated.group_by("tmc_code").max(), on="tmc_code", how="left", maintain_order="left")
    windows = _windows(drop.speeds, placed, settings.network.timezone or "UTC")
    if windows.is_empty():
        notices.warn(
            "speeds_too_coarse",
            "The probe speeds are not used: no reading starts 5 to 15 minutes before an hour. "
            "Export them in periods of 15 minutes or less, best of 5 or 1.",
        )
        return None
    limits = _speed_limits(site_numbers(sites, "speed_limit_mph"), of_site[: sites.height], placed.height)
    return ProbeSpeeds(placed.select("tmc_code", "upstream", "downstream", limit_mph=limits), of_site, windows)


def space_mean_speed_mph(length_mi: pl.Expr, travel_time_seconds: pl.Expr) -> pl.Expr:
    """v = 3600 L / t: a segment's length L in miles over the mean time t, in seconds, that it takes to cross."""
    return 3600 * length_mi / travel_time_seconds


def _windows(speeds: pl.DataFrame, placed: pl.DataFrame, timezone: str) -> pl.DataFrame:
    minute = pl.col("time").dt.convert_time_zone(timezone).dt.minute().cast(pl.Int64)
    sources = {
        "speed_mph": pl.col("speed_mph"),
        "travel_time_seconds": space_mean_speed_mph(pl.col("length_mi"), pl.col("travel_time_seconds")),
    }
    speed = pl.coalesce(
        *(source for name, source in sources.items() if name in speeds.columns), pl.lit(None, pl.Float64)
    )
    next_hour = (pl.col("time").dt.epoch("s") // 60 + 60 - minute) * 60
    return (
        speeds.lazy()
        .filter(minute.is_between(*_WINDOW_MINUTES))
        .join(placed.lazy().select("tmc_code", "segment", "length_mi"), on="tmc_code")
        .select("segment", "time", hour=hour_number(next_hour), speed=speed)
        .filter(pl.col("speed").is_between(0, 130, closed="right"))
        # Overlapping exports repeat readings, which would shrink the spread.
        .group_by("hour", "segment", "time")
        .agg(pl.col("speed").max())
        .sort("hour", "segment", "time")
        .group_by("hour", "segment", maintain_order=True)
        .agg(mean=pl.col("speed").mean().round(4), spread=pl.col("speed").std().round(4))
        .collect()
    )


def _speed_limits(site_limits: Floats, of_site: Indices, segments: int) -> Floats:
    """Each segment's mean over its sites, or else the network's."""
    limits = np.repeat(site_limits, 2)
    known = (of_site.ravel() >= 0) & np.isfinite(limits)
    segment, limits = of_site.ravel()[known], limits[known]
    sites = np.bincount(segment, minlength=segments)
    fallback = limits.mean() if len(limits) else _ASSUMED_LIMIT_MPH
    return np.where(sites > 0, np.bincount(segment, limits, segments) / np.maximum(sites, 1), fallback)


def _place_segments(segments: pl.DataFrame, sites: pl.DataFrame, limit_mi: float) -> pl.DataFrame:
    """The probe segments whose two ends lie on one route, in order of travel.

    `segment` is the row number. Beside `tmc_code` stand `route_id`, `low` and `high` measures, `direction` (1 with
    the measure, -1 against it), and the `upstream` and `downstream` segments, which at a gap are the segment itself.
    """
    segments = segments.sort(pl.all()).unique("tmc_code", keep="last", maintain_order=True)
    tree, to_miles = _lines_in_miles(sites, segments["start_latitude"])
    start, end = (
        segments.select(f"{which}_longitude", f"{which}_latitude").to_numpy() * to_miles for which in ("start", "end")
    )
    miles_per_unit = sites["length_mi"].sum() / sites["length"].sum()  # type: ignore[operator]
    span_mi = (pl.col("measure_end") - pl.col("measure")).abs() * miles_per_unit
    straight_mi = pl.lit(pl.Series(np.linalg.norm(end - start, axis=1))).gather("row")
    stated_mi = pl.lit(pl.Series(site_numbers(segments, "length_mi")).fill_nan(None)).gather("row")
    along = pl.col("measure_end") > pl.col("measure")
    placed = (
        _snap(start, tree, sites, limit_mi)
        .join(_snap(end, tree, sites, limit_mi), on=["row", "route_id"], suffix="_end")
        # A segment of a crossing road covers too little of the route, and a short cut past a bend too much.
        .filter(span_mi > 0.7 * straight_mi, span_mi < pl.coalesce(1.5 * stated_mi, 3 * straight_mi) + limit_mi)
        .sort("row", pl.col("offset") + pl.col("offset_end"), "route_id")
        .unique("row", keep="first", maintain_order=True)
        .select(
            "route_id",
            tmc_code=pl.lit(segments["tmc_code"]).gather("row"),
            low=pl.min_horizontal("measure", "measure_end"),
            high=pl.max_horizontal("measure", "measure_end"),
            direction=pl.when(along).then(1).otherwise(-1),
        )
        .sort("route_id", "direction", pl.col("low") * pl.col("direction"), "tmc_code")
        .with_columns(segment=pl.int_range(pl.len()))
    )

    def neighbour(step: int) -> pl.Expr:
        low, high, segment = (
            pl.col(name).shift(step).over("route_id", "direction") for name in ("low", "high", "segment")
        )
        gap = pl.max_horizontal(low - pl.col("high"), pl.col("low") - high) * miles_per_unit
        return pl.when(gap < _NEIGHBOUR_GAP_MI).then(segment).otherwise("segment")

    return placed.with_columns(upstream=neighbour(1), downstream=neighbour(-1))


def _covering_segments(placed: pl.DataFrame, middles: pl.DataFrame, direction: int) -> pl.Series:
    """For each site, the segment in this direction that holds its middle; else -1."""
    middles = middles.select("route_id", site=pl.int_range(pl.len()), middle=pl.col("measure").fill_null(0))
    found = middles.sort("middle").join_asof(
        placed.filter(pl.col("direction") == direction).sort("low", "high", "segment"),
        left_on="middle",
        right_on="low",
        by="route_id",
        check_sortedness=False,
    )
    return found.sort("site").select(pl.when(pl.col("middle") <= pl.col("high")).then("segment").otherwise(-1))[:, 0]


def measures_near(points: pl.DataFrame, sites: pl.DataFrame, limit_mi: float) -> pl.DataFrame:
    """For each `row` of the points that has a position, and each `route_id` in reach: `measure` and `offset`."""
    rows = points.select("longitude", "latitude", row=pl.int_range(pl.len())).drop_nulls()
    if rows.is_empty() or "geometry" not in sites:
        return pl.DataFrame(
            schema={"row": pl.Int64, "route_id": pl.String, "offset": pl.Float64, "measure": pl.Float64}
        )
    tree, to_miles = _lines_in_miles(sites, rows["latitude"])
    found = _snap(rows.drop("row").to_numpy() * to_miles, tree, sites, limit_mi)
    return found.with_columns(rows["row"].gather(found["row"]))


def _lines_in_miles(sites: pl.DataFrame, latitudes: pl.Series) -> tuple[shapely.STRtree, Floats]:
    """The sites' lines on a plane, and what multiplies a longitude and latitude to put it there."""
    to_miles = np.array([np.cos(np.radians(np.median(latitudes.to_numpy()))), 1]) * _MILES_PER_DEGREE
    lines = shapely.transform(shapely.from_wkb(sites["geometry"].to_numpy()), lambda points: points * to_miles)
    return shapely.STRtree(lines), to_miles


def _snap(points: Floats, tree: shapely.STRtree, sites: pl.DataFrame, limit_mi: float) -> pl.DataFrame:
    """For each point and each route in reach: the nearest `measure`, and the `offset` from it in miles."""
    shapes = shapely.points(points)
    row, site = tree.query(shapes, "dwithin", limit_mi)
    lines, near = tree.geometries[site], shapes[row]
    share = pl.Series(shapely.line_locate_point(lines, near, normalized=True)).fill_nan(0)
    return (
        sites.select("route_id", "from_measure", "length")[site]
        .with_columns(row=row, offset=shapely.distance(lines, near), share=share)
        .select("row", "route_id", "offset", measure=pl.col("from_measure") + pl.col("share") * pl.col("length"))
        .sort("row", "offset", "measure")
        .unique(["row", "route_id"], keep="first", maintain_order=True)
    )
