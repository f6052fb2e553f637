"""Groups the chosen treatments into projects that could be let, and names them."""

import re
from typing import Any

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.shapes import cut_shapes
from roadrisk.schemas.fields.treatments import PROGRAMME_PROJECTS
from roadrisk.schemas.units import miles_per_unit

PLACE = ("site_kind", "name", "route_id", "from_measure", "to_measure", "length", "district")
# One crew does the same work on both sides of a gap this short.
_GAP_MI = 1.0
_SUMS = ("crashes_saved", "ka_saved", "benefit_usd", "cost_usd", "first_cost_usd")
_NOUNS = {"segment": "section", "intersection": "intersection", "barrier": "barrier"}


def group_projects(rows: pl.DataFrame, least_usd: float, network: Network) -> pl.DataFrame:
    """Adds `project`, and `section` for each unbroken run. A project is under the least cost only if its treatment is.

    Works that are too small are let with others of their treatment: those on their route, else in their district, else
    anywhere. What is still too small joins the nearest project in that order.
    """
    rows = rows.sort("offer", "site_kind", "route_id", "from_measure", "site", nulls_last=True)
    same = ("offer", "site_kind", "route_id")
    gap = (pl.col("from_measure") - pl.col("to_measure").cum_max().shift().over(same)).fill_null(np.inf)
    gap = pl.when(pl.col("site_kind") == "intersection").then(np.inf).otherwise(gap)
    rows = rows.with_columns(
        section=(gap > 1e-6).cum_sum(), project=(gap * miles_per_unit(network.measure_unit) > _GAP_MI).cum_sum()
    )
    rows = rows.with_columns(home=pl.col("district").first().over("project"))
    is_small = pl.col("cost_usd").sum().over("project") < least_usd
    for within in (("offer", "home", "route_id"), ("offer", "home"), ("offer",)):
        rows = rows.with_columns(is_small=is_small).with_columns(
            project=pl.when("is_small").then(pl.col("project").min().over(*within, "is_small")).otherwise("project")
        )
        # A piece left over on a road with a project of the same work belongs to that project.
        large = pl.when(~pl.col("is_small")).then("project")
        if within != ("offer", "home"):
            rows = rows.with_columns(is_small=is_small)
            nearest = pl.coalesce(large.forward_fill().over(within), large.backward_fill().over(within), "project")
            rows = rows.with_columns(project=nearest)
    return rows


def with_shapes(rows: pl.DataFrame, shapes: pl.Series, network: Network) -> pl.DataFrame:
    """The programme's rows with their `geometry`, if any site has one. `shapes` is by `site`."""
    if not shapes.count():
        return rows
    drawn = shapes[rows["site"]]
    if (is_barrier := rows["site_kind"] == "barrier").any():
        drawn = cut_shapes(network, rows).zip_with(is_barrier, drawn)
    return rows.with_columns(geometry=drawn)


def describe_projects(rows: pl.DataFrame, network: Network) -> pl.DataFrame:
    """From the programme's rows with their places, in the order of `project_id`."""

    def only(name: str) -> pl.Expr:
        return pl.when(pl.col(name).n_unique() == 1).then(pl.col(name).first())

    def total(name: str) -> pl.Expr:
        return pl.when(pl.col(name).count() > 0).then(pl.col(name).sum())

    on_one_route = (pl.col("route_id").n_unique() == 1) & (pl.col("route_id").count() > 0)
    projects = rows.group_by("project_id", maintain_order=True).agg(
        pl.col("treatment", "title", "cost_is_placeholder").first(),
        *map(total, (*_SUMS, "length")),
        *map(only, ("route_id", "district", "site_kind")),
        pl.col("forced").any(),
        from_measure=pl.when(on_one_route).then(pl.col("from_measure").min()),
        to_measure=pl.when(on_one_route).then(pl.col("to_measure").max()),
        sites=pl.len().cast(pl.Int64),
        sections=pl.col("section").n_unique(),
        routes=pl.col("route_id").sort_by("benefit_usd", descending=True).drop_nulls().unique(maintain_order=True),
        first_name=pl.coalesce("name", "site_id").first(),
        last_name=pl.col("name").last(),
        check_on_site=pl.col("check_on_site").str.split("; ").explode().unique(maintain_order=True).str.join("; "),
    )
    names = [f"{each['title']}: {_where(each, network)}" for each in projects.iter_rows(named=True)]
    projects = projects.with_columns(
        name=pl.Series(names, dtype=pl.String), benefit_cost=pl.col("benefit_usd") / pl.col("cost_usd")
    )
    if "geometry" in rows and rows.height:
        projects = projects.with_columns(geometry=_joined_shapes(rows))
    return projects.select(name for name in PROGRAMME_PROJECTS.names if name in projects)


def _where(project: dict[str, Any], network: Network) -> str:
    kind, unit, routes = project["site_kind"], network.measure_unit, project["routes"]
    if network.is_streets:
        # The parts of an interrupted street are numbered routes.
        routes = list(dict.fromkeys(re.sub(r" \(\d+\)$", "", route) for route in routes))
    is_road = kind == "segment"
    size = counted(project["sections" if is_road else "sites"], _NOUNS.get(kind, "site"))
    if is_road:
        size = f"{project['length']:.2f} {unit}" + f" in {size}" * (project["sections"] > 1)
    elif project["sites"] == 1:
        return str(project["first_name"])
    if project["route_id"] is None:
        return f"{size} on {some_of(routes, 3)}" if routes else size
    if not network.is_streets:
        return f"route {routes[0]}, {project['from_measure']:.2f} to {project['to_measure']:.2f} ({size})"
    # A street's measures are ours, so its ends are told by the cross streets in its sites' names.
    start, stop = project["first_name"].partition(" to "), (project["last_name"] or "").rpartition(" to ")
    return f"{start[0]} to {stop[2]} ({size})" if is_road and start[1] and stop[1] else f"{size} on {routes[0]}"


def _joined_shapes(rows: pl.DataFrame) -> pl.Series:
    parts, row = shapely.get_parts(shapely.from_wkb(rows["geometry"].to_numpy()), return_index=True)
    project = rows["project_id"].rle_id().to_numpy()
    joined = np.full(project[-1] + 1, None, dtype=object)
    is_point = shapely.get_type_id(parts) == 0
    for gather, chosen in ((shapely.multipoints, is_point), (shapely.multilinestrings, ~is_point)):
        if chosen.any():
            gather(parts[chosen], indices=project[row][chosen], out=joined)
    return pl.Series(shapely.to_wkb(joined).tolist(), dtype=pl.Binary)
