"""The tables by which a published run's network finds places again, without the drop."""

from collections.abc import Mapping

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.network.aliases import ALIAS_SCHEMA, Aliases
from roadrisk.pipeline.network.axis import Axis, measures_at
from roadrisk.pipeline.network.centreline import Centreline, Edges, Plane
from roadrisk.pipeline.network.gazetteer.gazetteer import Gazetteer
from roadrisk.pipeline.network.gazetteer.streets import NamedStreets
from roadrisk.pipeline.network.intersections.places import Places
from roadrisk.pipeline.network.lineage import Lineage
from roadrisk.pipeline.network.nearness import RoadFinder, near_routes, points_of
from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.pipeline.network.overlay import runs
from roadrisk.pipeline.network.published import nodes_of
from roadrisk.pipeline.network.streets.names import UNNAMED
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import MeasureUnit

_ENDS = ("start", "stop")
_MEETS_WITHIN_M = 15.0


def network_tables(network: Network) -> dict[str, pl.DataFrame]:
    """`start`, `stop` and `spot` are positions on the axis, and the lines are in metres on the `plane`."""
    assert network.gazetteer
    streets = network.gazetteer.streets
    tables = {"routes": streets.aliases.axis.routes.to_frame("route_id"), "names": streets.named}
    tables |= {
        "aliases": streets.aliases.segments.select(ALIAS_SCHEMA.names()),
        "successors": network.lineage.successors,
    }
    if finder := streets.finder:
        tables |= _line_tables(finder.centreline.plane, finder.centreline.edges, finder.edges)
    if places := streets.places:
        for name, rows, column in (("corners", places.on_routes, "spot"), ("corner_names", places.rows, "name")):
            tables[name] = rows.select(places.sites["site_id"].gather(rows["site"]), column)
    return tables


def tables_from_sites(segments: pl.DataFrame, corners: pl.DataFrame, unit: MeasureUnit) -> dict[str, pl.DataFrame]:
    """The same from the sites alone, for a run that stored none. A road then has only the name that it is ranked by."""
    axis = Axis(segments["route_id"].unique().sort(), unit)
    segments = _on_axis(segments, axis)
    names = segments.select(*_ENDS, label="street_name" if "street_name" in segments else "route_id")
    tables = {"routes": axis.routes.to_frame(), "names": names.filter(pl.col("label") != UNNAMED)}
    tables |= {"aliases": ALIAS_SCHEMA.to_frame(), "successors": Lineage().successors}
    met = corners.select("site_id", spot=axis.position("from_measure")).drop_nulls()
    if segments["geometry"].count():
        plane, edges = _edges_along(segments.drop_nulls("geometry"))
        tables |= _line_tables(plane, edges, edges)
        if "latitude" in corners:
            near = near_routes(edges, points_of(corners, plane), _MEETS_WITHIN_M)
            met = near.select(corners["site_id"].gather(near["point"]), "spot")
    return tables | {"corners": met, "corner_names": corners.select("site_id", "name")}


def reopened(
    tables: Mapping[str, pl.DataFrame],
    segments: pl.DataFrame,
    corners: pl.DataFrame,
    history: Period,
    settings: Settings,
    is_streets: bool,
) -> Network:
    """A network with its sites, lines and names, and with no crashes or traffic."""
    axis, nothing = Axis(tables["routes"]["route_id"], settings.network.measure_unit), pl.DataFrame()
    segments = _on_axis(segments, axis).with_columns(site=pl.int_range(pl.len()))
    segments = segments if segments["geometry"].count() else segments.drop("geometry")
    aliases, finder = Aliases(axis, tables["aliases"], runs(segments), nothing), None
    if "plane" in tables:
        centreline = Centreline(axis, Plane(*tables["plane"].row(0)), _edges(tables["lines"]))
        finder = RoadFinder(centreline, aliases, _edges(tables["carriageways"]), axis.routes)
    places = intersections = None
    if corners.height:
        corners = corners.with_columns(site=pl.int_range(pl.len()))
        numbers = corners.select("site_id", "site")
        met, names = (
            tables[name].join(numbers, "site_id", maintain_order="left") for name in ("corners", "corner_names")
        )
        places = Places(
            corners,
            (),
            nodes_of(corners).rename({"junction": "site"}),
            met.with_columns(by_measure=False).sort("spot", maintain_order=True),
            names,
        )
        on_routes = met.select("site", route_id=axis.routes_at(met["spot"]), measure=measures_at(met["spot"]))
        drawn = corners if corners["geometry"].count() else corners.drop("geometry")
        intersections = Intersections(drawn, (), (), nothing, nothing, on_routes)
    streets = NamedStreets(tables["names"], aliases, finder, places)
    return Network(
        *(axis.unit, history, segments, (), (), nothing, nothing),
        centreline=finder.centreline if finder else None,
        aliases=aliases,
        intersections=intersections,
        is_streets=is_streets,
        lineage=Lineage(tables["successors"]),
        gazetteer=Gazetteer(streets, segments, settings.sites.intersection_radius_m, is_streets),
    )


def _on_axis(segments: pl.DataFrame, axis: Axis) -> pl.DataFrame:
    return segments.with_columns(start=axis.position("from_measure"), stop=axis.position("to_measure")).sort("start")


def _line_tables(plane: Plane, centreline: Edges, carriageways: Edges) -> dict[str, pl.DataFrame]:
    def table(edges: Edges) -> pl.DataFrame:
        ends = {
            "tail_x": edges.tail.real,
            "tail_y": edges.tail.imag,
            "head_x": edges.head.real,
            "head_y": edges.head.imag,
        }
        return pl.DataFrame({"start": edges.start, "stop": edges.stop, **ends, "from_markers": edges.from_markers})

    return {"plane": pl.DataFrame([plane]), "lines": table(centreline), "carriageways": table(carriageways)}


def _edges(table: pl.DataFrame) -> Edges:
    start, stop, tail_x, tail_y, head_x, head_y, from_markers = (column.to_numpy() for column in table)
    return Edges(start, stop, tail_x + 1j * tail_y, head_x + 1j * head_y, from_markers)


def _edges_along(segments: pl.DataFrame) -> tuple[Plane, Edges]:
    """Measures are spread evenly along each segment's line."""
    degrees, site = shapely.get_coordinates(shapely.from_wkb(segments["geometry"].to_numpy()), return_index=True)
    plane = Plane.around(*degrees.T)
    points, is_edge = plane.project(*degrees.T), site[1:] == site[:-1]
    tail, head, site = points[:-1][is_edge], points[1:][is_edge], site[1:][is_edge]
    length, (start, stop) = pl.col("length"), (pl.col(end) for end in _ENDS)
    shares = (each / length.sum() for each in (length.cum_sum() - length, length.cum_sum()))
    rows = segments.select(_ENDS)[site].with_columns(site=site, length=np.abs(head - tail) + 1e-9)
    first, last = (
        rows.select(start + ((stop - start) * share.over("site")).round().cast(pl.Int64)).to_series().to_numpy()
        for share in shares
    )
    return plane, Edges(first, last, tail, head, np.zeros(len(first), bool))[first < last]
