"""Keeps the segments cut as they were published, so that a change in one place moves no site up the road."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.network.axis import Axis
from roadrisk.pipeline.network.nearness import ROUTE
from roadrisk.pipeline.network.overlay import runs
from roadrisk.pipeline.network.published import REDRAWN_WITHIN_M

_LEEWAY_M = 5.0


def with_published_cuts(pieces: pl.DataFrame, parts: pl.DataFrame, axis: Axis, shortest_mi: float) -> pl.DataFrame:
    """The pieces, where the site rule `restarts` at each published segment's ends and nowhere inside one.

    `parts` is from `trace_segments`. A segment stays as it is unless a break at its ends goes, or a new one cuts it.
    """
    if parts.is_empty() or pieces.is_empty():
        return pieces
    start, ticks_per_m = pieces["start"].to_numpy(), axis.ticks_per_m
    shortest, breaks = shortest_mi * axis.ticks_per_mile, np.union1d(start, pieces["stop"].to_numpy())
    spans = parts.with_columns(spot="start").group_by("row", "fate", ROUTE).agg(pl.min("start"), pl.max("stop"))
    every = spans["start", "stop"].to_numpy()
    snapped = breaks[np.searchsorted(breaks[:-1] + np.diff(breaks) // 2, every)]
    every = np.where(np.abs(snapped - every) <= REDRAWN_WITHIN_M * ticks_per_m, snapped, every)
    # A road that was missing from one export comes back as it was.
    stands = (spans["fate"].fill_null("removed") == "removed").to_numpy()
    ends, replaced = every[stands], every[~stands]
    is_cut = np.isin(start, ends)
    if "restarts" in pieces:
        is_cut |= pieces["restarts"].to_numpy() & ~_lies_within(start, ends)

    # A scrap between two cuts rejoins the segment that a change of name parted it from. A new one joins the segment
    # before it, or else the one after.
    opens_road = np.isin(start, runs(pieces)["start"].to_numpy())
    first = np.flatnonzero(is_cut | opens_road)
    low, high = start[first], pieces["stop"].to_numpy()[np.r_[first[1:], len(start)] - 1]
    was_before, was_after = _lies_within(low, replaced), _lies_within(high, replaced)
    scraps = np.flatnonzero((high - low < shortest) & (was_before | was_after | ~_are_among(low, high, ends)))
    joins_next = opens_road[first] | (was_after & ~was_before)
    is_cut[np.r_[first, 0][scraps + joins_next[scraps]]] = False

    # A break that was just too near a segment's end to cut it stays so when its line is redrawn.
    whole = ends[~np.isin(ends, start[~is_cut & ~opens_road]).any(axis=1)]
    margin = round(shortest + _LEEWAY_M * ticks_per_m)
    is_idle = _lies_within(start, whole) & ~_lies_within(start, whole + np.array([margin, -margin]))
    is_idle &= ~is_cut & ~opens_road
    joined = pieces.with_columns(restarts=is_cut).group_by(pl.Series("piece", np.cumsum(~is_idle)), maintain_order=True)
    return joined.agg(pl.first("start", "restarts"), pl.last("stop")).drop("piece")


def _are_among(low: Indices, high: Indices, ends: Indices) -> Mask:
    known = pl.DataFrame({"low": ends[:, 0], "high": ends[:, 1], "is_known": np.ones(len(ends), bool)}).unique()
    found = pl.DataFrame({"low": low, "high": high}).join(known, ["low", "high"], "left", maintain_order="left")
    return found["is_known"].is_not_null().to_numpy()


def _lies_within(spots: Indices, ends: Indices) -> Mask:
    """Whether each spot lies strictly between the two ends of any row."""
    ends = ends[np.argsort(ends[:, 0])]
    is_within: Mask = spots < np.r_[0, np.maximum.accumulate(ends[:, 1])][np.searchsorted(ends[:, 0], spots)]
    return is_within
