"""Restates the published sites by the names that their routes have tonight, and in tonight's unit."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.names import route_key
from roadrisk.pipeline.network.axis import Axis
from roadrisk.pipeline.network.published import PublishedSites
from roadrisk.schemas.fields.treatments import SEGMENT_IN_TABLES
from roadrisk.schemas.units import KM_PER_MILE

_ENDS = ("from_measure", "to_measure")
_SAME_UNIT_WITHIN = 0.02


def on_todays_routes(published: PublishedSites, axis: Axis, fresh: Callable[[], pl.DataFrame] | None) -> PublishedSites:
    """`fresh` gives the segments as a first run would cut them. Streets have none: they are found by their lines."""
    names = published.table["route_id"].drop_nulls().unique()
    now = _respelt(names, axis.routes)
    table = published.table.with_columns(pl.col("route_id").replace(now))
    last = table.filter(pl.col("retired_on").is_null(), site_kind=SEGMENT_IN_TABLES)
    if fresh is None or last.is_empty():
        return replace(published, table=table)
    sites = fresh()
    lost = last.filter(~pl.col("route_id").is_in(axis.routes.implode()))
    new = sites.filter(~pl.col("route_id").is_in(last["route_id"].implode()))
    table = table.with_columns(
        pl.col("route_id").replace(_renamed(lost, new)), pl.col(_ENDS) * _unit_change(last, sites)
    )
    return replace(published, table=table)


def _respelt(names: Iterable[str], routes: pl.Series) -> dict[str, str]:
    known, spelt = set(routes), {route_key(route): route for route in routes}
    return {name: spelt.get(route_key(name), name) for name in names if name not in known}


def _renamed(lost: pl.DataFrame, new: pl.DataFrame) -> dict[str, str]:
    """A lost route is the one new route that has its number and any of its segments, or else most of them."""
    number = pl.col("route_id").str.extract_all(r"[1-9]\d*").list.join(" ").replace("", None).alias("number")
    lost, new = (table.select("route_id", number, *_ENDS) for table in (lost, new))
    lost = lost.with_columns(segments=pl.len().over("route_id"))
    found: dict[str, str] = {}
    for keys, least_share in ((["number", *_ENDS], 0), (list(_ENDS), 0.5)):
        lost = lost.filter(~pl.col("route_id").is_in(list(found)))
        new = new.filter(~pl.col("route_id").is_in(list(found.values())))
        # A segment that several new routes have tells nothing.
        pairs = (
            lost.join(new.unique(keys, keep="none"), on=keys).group_by("route_id", "route_id_right", "segments").len()
        )
        pairs = pairs.filter(pl.col("len") > least_share * pl.col("segments"))
        for side in ("route_id", "route_id_right"):
            pairs = pairs.filter(pl.col("len") == pl.col("len").max().over(side)).unique(side, keep="none")
        found |= dict(pairs["route_id", "route_id_right"].iter_rows())
    return found


def _unit_change(last: pl.DataFrame, sites: pl.DataFrame) -> float:
    """What the published measures must be multiplied by. A unit that was only mislabelled leaves them as they are."""
    before, now = (table.group_by("route_id").agg(pl.max("to_measure")) for table in (last, sites))
    ratio = before.join(now, on="route_id").select((pl.col("to_measure_right") / pl.col("to_measure")).median()).item()
    factors = (KM_PER_MILE, 1 / KM_PER_MILE)
    return next((factor for factor in factors if ratio and abs(ratio / factor - 1) < _SAME_UNIT_WITHIN), 1.0)
