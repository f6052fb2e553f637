"""Places what has been built on the sites that it covers."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.notices import Notices, counted, some_of
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.network.centreline import Plane
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.work_places import place_words
from roadrisk.schemas.units import METRES_PER_MILE, miles_per_unit

_REACH_M = 20.0
_POINT_REACH_M = 45.0
# A project at one spot of a segment is taken to reach this far either way.
_SPOT_MI = 0.05
# A shorter project is a spot: a crash's milepost is seldom finer than a hundredth.
_SHORTEST_MI = 0.005
_SLIVER = 1e-6
NEVER = date(9999, 12, 31)
_COVER = {"row": pl.UInt32, "site_id": pl.String, "from_measure": pl.Float64, "to_measure": pl.Float64}
_PLACE = {"route_id": pl.String, "from_measure": pl.Float64, "to_measure": pl.Float64, "intersection_id": pl.String}
_WORDS = {"place": pl.String, "treatment_title": pl.String}
_OPTIONAL = _PLACE | _WORDS | {"geometry": pl.Binary, "cost_usd": pl.Float64, "end_date": pl.Date}
_PART = ("project_id", "treatment", "start_date", "end_date")
_START, _END = pl.col("start_date"), pl.col("end_date")


@dataclass(frozen=True)
class Works:
    projects: pl.DataFrame
    """A row for each part of a project with its own treatment and dates: `project` (the row number), `project_id`,
    `treatment`, `treatment_title`, `place`, `start_date`, `end_date`, `cost_usd`, whether it `shares_cost` with other
    treatments, and `left_out`, why it cannot be studied. Unfinished works end in the year 9999."""
    covers: pl.DataFrame
    """`project`, `site_id`, the `share` of the site, and `from_measure` and `to_measure`, null at its ends."""

    def finished(self, day: date) -> pl.DataFrame:
        """`site_id`, `share`, `treatment` and `end_date` of what stood by that day."""
        done = self.covers.join(self.projects.filter(_START <= _END, day >= _END), on="project")
        return done.select("site_id", "share", "treatment", "end_date").sort(pl.all())

    def begun(self, day: date) -> pl.DataFrame:
        """`site_id`, `share` and `treatment` of what was begun by that day, whatever its end date says."""
        started = self.covers.join(self.projects.filter(day >= _START), on="project")
        return started.select("site_id", "share", "treatment")


def place_projects(
    drop: Drop, network: Network, notices: Notices | None = None, ledger: Ledger | None = None
) -> Works | None:
    """Rows with one `project_id` are the parts of one project, and each keeps its own treatment and dates."""
    if drop.projects is None:
        return None
    rows = drop.projects.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in _OPTIONAL.items() if name not in drop.projects
    )
    rows = rows.with_columns(_END.fill_null(NEVER)).with_row_index("row")
    spelling = pl.col("treatment").str.to_lowercase().str.replace_all(r"[\s_-]+", " ")
    rows = rows.with_columns(
        pl.col("to_measure").fill_null(pl.col("from_measure")),
        # "Rumble strips" and "RUMBLE STRIPS" are pooled, under the commoner.
        pl.col("treatment").mode().max().over(spelling),
    )
    if "latitude" in rows:
        points = shapely.to_wkb(shapely.points(rows.select("longitude", "latitude").fill_null(0).to_numpy()))
        point = pl.when(pl.col("latitude").is_not_null()).then(pl.Series(points.tolist(), dtype=pl.Binary))
        rows = rows.with_columns(pl.col("geometry").fill_null(point))
    measured = network.on_ranked_routes(_measured(rows, network, notices))
    found = [pl.DataFrame(schema=_COVER), *_by_id(rows, network), *_by_measure(measured, network)]
    found += _by_shape(
        rows.join(pl.concat(found, how="diagonal"), on="row", how="anti").drop_nulls("geometry"), network
    )
    covers = pl.concat(found, how="diagonal_relaxed")
    missed = rows.join(covers, on="row", how="anti")
    position = [pl.format("{}, {}", pl.col("latitude").round(5), pl.col("longitude").round(5))] * ("latitude" in rows)
    place = pl.coalesce(pl.format("{} at {}", "route_id", "from_measure"), "intersection_id", *position)
    if ledger:
        ledger.set_aside("projects", missed, "off_network", "the project lies on no site", "route_id", place)
    in_part = missed.join(rows.join(covers, on="row", how="semi"), on="project_id", how="semi")
    if notices and in_part.height:
        named = in_part.select(pl.format("{} ({} row {})", "project_id", SOURCE_FILE, SOURCE_ROW)).to_series()
        notices.warn(
            "project_parts_off_network",
            f"No site lies at {counted(in_part.height, 'part')} of the projects: {some_of(named.to_list(), 3)}. Their "
            "other parts are evaluated, with the whole cost. Check the route and measures, the id or the position.",
        )

    projects = _parts(rows, missed["row"])
    covers = covers.join(rows.select("row", *_PART), on="row").join(projects.select(*_PART, "project"), on=_PART)
    covers = _with_shares(covers, network)
    projects = projects.with_columns(group=pl.struct("project_id", "treatment").rank("dense"))
    words = place_words(covers.join(projects.select("project", "group"), on="project"), network)
    projects = projects.join(words, on="group", how="left", suffix="_found", maintain_order="left")
    return Works(projects.with_columns(pl.coalesce("place", "place_found")).drop("group", "place_found"), covers)


def _parts(rows: pl.DataFrame, missed: pl.Series) -> pl.DataFrame:
    # Parts often repeat the whole project's cost, and then they share it.
    cost = pl.col("cost_usd") / pl.len().over("project_id", "cost_usd")
    is_shared = cost.is_not_null() & (pl.col("treatment").n_unique().over("project_id", "cost_usd") > 1)
    parts = (
        rows.with_columns(cost, shares_cost=is_shared)
        .group_by(_PART)
        .agg(
            pl.col(*_WORDS).min(),
            pl.col("cost_usd").sum(),
            pl.col("shares_cost").any(),
            has_cost=pl.col("cost_usd").count() > 0,
            is_nowhere=pl.col("row").is_in(missed.implode()).all(),
        )
    )
    left_out = pl.when(_END < _START).then(pl.lit("its end date is before its start date"))
    return parts.sort(_PART).select(
        *_PART,
        *_WORDS,
        "shares_cost",
        pl.when(pl.col("has_cost").any().over("project_id", "treatment")).then("cost_usd"),
        left_out=left_out.when("is_nowhere").then(pl.lit("it lies on no site of the network")),
        project=pl.int_range(pl.len()),
    )


def _measured(rows: pl.DataFrame, network: Network, notices: Notices | None) -> pl.DataFrame:
    """The rows to place by measure. A street's measures are ours, so a city's own would land on the wrong blocks."""
    if not network.is_streets:
        return rows
    rows = rows.filter(pl.col("geometry").is_null(), pl.col("intersection_id").is_null())
    if notices and (count := rows.drop_nulls(["route_id", "from_measure"]).height):
        notices.info(
            "projects_by_our_measures",
            f"The streets have no measures of their own, so those in {counted(count, 'row')} of the projects are taken "
            "to be ours, as in hotspots.parquet. If they are not, give those projects a line or a position.",
        )
    return rows


def _with_shares(covers: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Pieces of one project that touch or overlap on a site become one, so that no crash counts twice."""
    low, high, key = pl.col("from_measure"), pl.col("to_measure"), ("project", "site_id")
    piece = (low > high.cum_max().shift().over(key)).fill_null(value=False).cum_sum().alias("piece")
    covers = covers.sort(*key, low).group_by(*key, piece, maintain_order=True).agg(low.min(), high.max())
    ends = network.sites.select("site_id", start="from_measure", stop="to_measure")
    start, stop = pl.col("start"), pl.col("stop")
    return covers.join(ends, on="site_id", how="left", maintain_order="left").select(
        *key,
        share=((high - low) / (stop - start)).fill_null(1.0),
        from_measure=pl.when(low > start + _SLIVER).then(low),
        to_measure=pl.when(high < stop - _SLIVER).then(high),
    )


def _by_id(rows: pl.DataFrame, network: Network) -> list[pl.DataFrame]:
    """The agency's own id of an intersection, or our `site_id` of either kind of site, even a former one."""
    segments = network.sites.select("site_id", "from_measure", "to_measure", intersection_id="site_id")
    known = pl.concat([segments, network.lineage.successors.rename({"former_id": "intersection_id"})], how="diagonal")
    found = [rows.select("row", "intersection_id").join(known, on="intersection_id").drop("intersection_id")]
    if network.intersections is None:
        return found
    sites = network.intersections.sites
    ids = pl.concat(sites.select("site_id", intersection_id=name) for name in ("intersection_id", "site_id"))
    return [*found, rows.join(ids, on="intersection_id").select("row", "site_id").unique()]


def _by_measure(rows: pl.DataFrame, network: Network) -> list[pl.DataFrame]:
    ends = ("from_measure", "to_measure")
    rows = rows.drop_nulls("from_measure")  # An end alone is no spot.
    rows = rows.select("row", "route_id", low=pl.min_horizontal(ends), high=pl.max_horizontal(ends)).drop_nulls()
    low, high, unit_mi = pl.col("low"), pl.col("high"), miles_per_unit(network.measure_unit)
    is_spot, found = (high - low) * unit_mi < _SHORTEST_MI, []
    if network.intersections is not None:
        reach = pl.when(is_spot).then(_POINT_REACH_M / METRES_PER_MILE / unit_mi).otherwise(_SLIVER)
        met = rows.join(network.intersections.on_routes, on="route_id").filter(
            pl.col("measure").is_between(low - reach, high + reach)
        )
        found.append(met.select("row", site_id=pl.lit(network.intersections.sites["site_id"].gather(met["site"]))))
        rows = rows.filter(~(is_spot & pl.col("row").is_in(met["row"].implode())))
    widening = is_spot * _SPOT_MI / unit_mi
    pieces = rows.with_columns(low - widening, high + widening).join(
        network.sites.select("site_id", "route_id", *ends), on="route_id"
    )
    pieces = pieces.select(
        "row", "site_id", pl.max_horizontal("from_measure", low), pl.min_horizontal("to_measure", high)
    )
    return [*found, pieces.filter(pl.col("to_measure") - pl.col("from_measure") > _SLIVER)]


def _by_shape(rows: pl.DataFrame, network: Network) -> list[pl.DataFrame]:
    """A point is the nearest intersection, or else a spot on a segment. A line or an area covers both kinds."""
    shapes, owner = _each_point_alone(shapely.from_wkb(rows["geometry"].to_numpy()))
    if not len(shapes):
        return []
    rows = rows[owner]
    plane = Plane.around(*shapely.get_coordinates(shapes).T)

    def in_metres(geometry: np.ndarray) -> np.ndarray:
        return shapely.transform(geometry, lambda xy: plane.project(*xy.T).view(np.float64).reshape(-1, 2))

    shapes, found = shapely.make_valid(in_metres(shapes)), []
    is_point = shapely.get_dimensions(shapes) == 0
    areas, is_line = shapes.copy(), shapely.get_dimensions(shapes) == 1
    areas[is_point] = None
    # A corridor is often drawn block by block, and is far quicker to widen as one line.
    areas[is_line] = shapely.buffer(shapely.simplify(shapely.line_merge(shapes[is_line]), 1.0), _REACH_M, quad_segs=4)
    shapely.prepare(areas)
    spots = shapes.copy()
    spots[~is_point] = None
    if network.intersections is not None and "geometry" in (sites := network.intersections.sites):
        tree = shapely.STRtree(in_metres(shapely.from_wkb(sites["geometry"].to_numpy())))
        nearest = tree.query_nearest(spots, max_distance=_POINT_REACH_M, all_matches=False)
        row, site = np.c_[nearest, tree.query(areas, "intersects")]
        found.append(pl.DataFrame([rows["row"].gather(row), sites["site_id"].gather(site)]))
        spots[nearest[0]] = None
    if "geometry" not in (sites := network.sites):
        return found
    lines = in_metres(shapely.from_wkb(sites["geometry"].to_numpy()))
    tree = shapely.STRtree(lines)

    def measures(site: np.ndarray, points: np.ndarray) -> pl.Series:
        along = shapely.line_locate_point(lines[site], points, normalized=True)
        return sites["from_measure"].gather(site) + sites["length"].gather(site) * pl.Series(along)

    row, site = tree.query_nearest(spots, max_distance=_POINT_REACH_M, all_matches=False)
    at = measures(site, shapely.centroid(spots[row]))
    found += _by_measure(
        pl.DataFrame([rows["row"].gather(row), sites["route_id"].gather(site)]).with_columns(
            from_measure=at, to_measure=at
        ),
        network,
    )

    row, site = tree.query(areas, "intersects")
    inside, is_cut = lines[site], ~shapely.contains(areas[row], lines[site])
    inside[is_cut] = shapely.intersection(inside[is_cut], areas[row[is_cut]])
    # A street that only crosses the project's line, or runs on past its end, lies inside for about the reach.
    is_along = shapely.length(inside) > np.minimum(3 * _REACH_M, 0.9 * shapely.length(lines[site]))
    vertices, piece = shapely.get_coordinates(inside[is_along], return_index=True)
    row, site = row[is_along][piece], site[is_along][piece]
    along = pl.DataFrame(
        [rows["row"].gather(row), sites["site_id"].gather(site), measures(site, shapely.points(vertices)).alias("at")]
    )
    return [
        *found,
        along.group_by("row", "site_id").agg(from_measure=pl.col("at").min(), to_measure=pl.col("at").max()),
    ]


def _each_point_alone(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shapes and the row of each. A project drawn as several points is at every one of them."""
    kinds = shapely.GeometryType
    is_several = np.isin(shapely.get_type_id(shapes), (kinds.MULTIPOINT, kinds.GEOMETRYCOLLECTION))
    parts, owner = shapely.get_parts(shapes[is_several], return_index=True)
    return np.r_[shapes[~is_several], parts], np.r_[np.flatnonzero(~is_several), np.flatnonzero(is_several)[owner]]
