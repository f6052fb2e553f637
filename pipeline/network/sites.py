"""Cuts the base layer into sites: at its breaks, joined to a least length, split to a greatest."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.core.road_classes import is_freeway
from roadrisk.pipeline.network.axis import DRIFT_TICKS, TICKS_PER_UNIT, Axis, expand, measures_at
from roadrisk.pipeline.network.overlay import LENGTH, by_priority, flatten
from roadrisk.pipeline.network.streets.levels import CLASS_WORDS
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings.network import SiteSettings
from roadrisk.schemas.units import miles_per_unit

_ROUNDING_TICKS = 1


def road_pieces(base: pl.DataFrame) -> pl.DataFrame:
    """`start` and `stop` of the base layer between its breaks, in order, with neither overlaps nor gaps of rounding."""
    pieces = flatten(by_priority(base, ["year"], []))
    following = pl.col("start").shift(-1)
    return pieces.select(
        "start", stop=pl.when(following - pl.col("stop") <= DRIFT_TICKS).then(following).otherwise("stop")
    )


def cut_sites(pieces: pl.DataFrame, base: pl.DataFrame, axis: Axis, settings: SiteSettings) -> pl.DataFrame:
    """One row per site in order, with its published columns and its `start` and `stop` on the axis."""
    if pieces.is_empty():
        raise DropRefusedError(
            "Every road of the base layer is planned or a second carriageway, so there is nothing to rank.",
            "Check which column is read as facility_type, and its codes under [roads.codes.facility_type].",
        )
    start, stop = pieces["start"].to_numpy(), pieces["stop"].to_numpy()
    wanted = 0 if settings.keep_segments else round(settings.min_length_mi * axis.ticks_per_mile)
    restarts = pieces["restarts"].to_numpy() if "restarts" in pieces.columns else np.zeros(len(start), dtype=bool)
    start, stop = _join_short(start, stop, restarts, max(wanted - _ROUNDING_TICKS, DRIFT_TICKS + 1))
    longest = round(settings.max_length_mi * axis.ticks_per_mile)
    parts = np.ones_like(start) if settings.keep_segments else -((start - stop + _ROUNDING_TICKS) // longest)
    parts = np.maximum(parts, 1)
    _refuse_too_many(int(parts.sum()), base, axis, settings)
    return _publish(*_split_equally(start, stop, parts), axis)


def no_sites(axis: Axis) -> pl.DataFrame:
    nothing = np.array([], dtype=np.int64)
    return _publish(nothing, nothing, axis)


def freeways_among(sites: pl.DataFrame) -> pl.DataFrame:
    return sites.filter(is_freeway(pl.col(CLASS_WORDS)))


def made_unique(ids: pl.Series) -> pl.Series:
    """The second and later of equal ids get a number, which makes none equal to an earlier one."""
    table = ids.to_frame("site_id").with_columns(stem="site_id", copy=pl.lit(1))
    is_taken = ~pl.col("site_id").is_first_distinct()
    while table["site_id"].is_duplicated().any():
        table = table.with_columns(pl.col("copy") + is_taken * (pl.int_range(pl.len()).over("site_id")))
        table = table.with_columns(
            site_id=pl.when(is_taken).then(pl.format("{}~{}", "stem", "copy")).otherwise("site_id")
        )
    return table["site_id"]


def _join_short(start: Indices, stop: Indices, restarts: Mask, shortest: int) -> tuple[Indices, Indices]:
    """Walk along each run of touching pieces, closing a site as soon as it is long enough.

    A short remainder joins the site before it. All runs advance together, one site a step.
    """
    opens_run = np.r_[True, start[1:] != stop[:-1]] | restarts
    run_last = np.r_[np.flatnonzero(opens_run)[1:], len(start)] - 1
    last_of_run = run_last[np.cumsum(opens_run) - 1]
    closing = np.minimum(np.searchsorted(stop, start + shortest), last_of_run)
    leaves_enough = stop[last_of_run] - stop[closing] >= shortest

    opens_site = np.zeros(len(start), dtype=bool)
    front = np.flatnonzero(opens_run)
    while len(front):
        opens_site[front] = True
        front = closing[front[leaves_enough[front]]] + 1
    return start[opens_site], stop[np.r_[opens_site[1:], True]]


def _split_equally(start: Indices, stop: Indices, parts: Indices) -> tuple[Indices, Indices]:
    piece, part = expand(parts)
    step = ((stop - start) / parts)[piece]
    return start[piece] + np.rint(part * step).astype(int), start[piece] + np.rint((part + 1) * step).astype(int)


def _refuse_too_many(count: int, base: pl.DataFrame, axis: Axis, settings: SiteSettings) -> None:
    if count > settings.max_sites:
        row = base.sort(LENGTH, "start").row(-1, named=True)
        raise DropRefusedError(
            f"The roads would make {count:,} sites, over the limit of {settings.max_sites:,}. The longest row is "
            f"{axis.describe(row['start'], row['stop'])} ({row['source_file']}, row {row['source_row']}).",
            f"Check that the measures are in {axis.unit}, not in feet or metres. If the network is really that large, "
            "raise max_sites or max_length_mi under [sites].",
        )


def _publish(start: Indices, stop: Indices, axis: Axis) -> pl.DataFrame:
    starts, stops = pl.Series(start), pl.Series(stop)
    length = (stop - start) / TICKS_PER_UNIT
    sites = pl.DataFrame(
        {
            "site": np.arange(len(start)),
            "route_id": axis.routes_at(starts),
            "from_measure": measures_at(starts),
            "to_measure": measures_at(stops),
            "length": length,
            "length_mi": length * miles_per_unit(axis.unit),
            "start": starts,
            "stop": stops,
        }
    )
    site_id = pl.when(_site_id(3).is_duplicated()).then(_site_id(6)).otherwise(_site_id(3))
    return sites.select("site", site_id.alias("site_id"), pl.exclude("site"))


def _site_id(decimals: int) -> pl.Expr:
    first, last = (
        pl.col(name).round(decimals).cast(pl.Decimal(18, decimals)) for name in ("from_measure", "to_measure")
    )
    return pl.format("{}:{}-{}", "route_id", first, last)
