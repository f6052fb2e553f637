"""Segments that are another name for a ranked road, and how what lies on them moves there."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.network.axis import Axis, measures_at
from roadrisk.pipeline.network.overlay import clip, holder

ALIAS_SCHEMA = pl.Schema(dict.fromkeys(("start", "stop", "to_start", "to_stop"), pl.Int64))
OWN = "_is_own"
"""A layer's column: false for a row of a concurrent route or a second carriageway, which only fills gaps."""
_OPPOSITE = {"increasing": "decreasing", "decreasing": "increasing"}
# A second carriageway leads to the first, which may itself run with another route.
_LONGEST_CHAIN = 3


@dataclass(frozen=True)
class Aliases:
    axis: Axis
    segments: pl.DataFrame
    """`start` to `stop` is the same road as `to_start` to `to_stop`, which may descend. In order, never overlapping."""
    ranked: pl.DataFrame
    """`start` and `stop` of the roads that become sites."""
    excluded: pl.DataFrame
    """`start`, `stop` and `reason` of the inventory's roads that are neither ranked nor an alias."""

    def resolve(self, spots: Indices) -> tuple[Indices, Mask]:
        """Each position on the ranked road, and whether that road's measures run the other way."""
        spots, is_reversed = spots.copy(), np.zeros(len(spots), dtype=bool)
        for _ in range(_LONGEST_CHAIN if self.segments.height else 0):
            alias = holder(self.segments, spots)
            # An alias holds its end only where no ranked road follows.
            at = np.flatnonzero((alias >= 0) & (holder(self.ranked, spots, is_closed=False) < 0))
            chosen = self.segments[alias[at]]
            low, high = np.sort(chosen.select("to_start", "to_stop").to_numpy(), axis=1).T
            spots[at] = np.clip(_across(chosen, spots[at]), low, np.maximum(low, high - 1))
            is_reversed[at] ^= (chosen["to_stop"] < chosen["to_start"]).to_numpy()
        return spots, is_reversed

    def move_points(self, rows: pl.DataFrame, spot: str) -> pl.DataFrame:
        """The rows with the column `spot` on the ranked road, and `direction` in terms of that road's measures."""
        if self.segments.is_empty():
            return rows
        moved, is_reversed = self.resolve(rows[spot].fill_null(-1).to_numpy())
        return _turned(rows.with_columns(pl.Series(spot, moved).set(rows[spot].is_null(), None)), is_reversed)

    def move_segments(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows, and a copy on the ranked road of each part that lies on an alias."""
        parts = [rows]
        for _ in range(_LONGEST_CHAIN if self.segments.height else 0):
            inside, alias = clip(parts[-1], self.segments)
            chosen = self.segments[alias]
            first, last = (_across(chosen, inside[end].to_numpy()) for end in ("start", "stop"))
            moved = inside.with_columns(
                pl.lit(False).alias(OWN), start=np.minimum(first, last), stop=np.maximum(first, last)
            )
            moved = moved.with_columns(route_id=self.axis.routes_at(moved["start"]))
            parts.append(_turned(moved, last < first).filter(pl.col("stop") > pl.col("start")))
        return pl.concat(parts)

    def restate(self, table: pl.DataFrame) -> pl.DataFrame:
        """A feed's rows by the ranked road's route and measures. A segment goes whole, with its middle."""
        ends = ("from_measure", "to_measure") if "from_measure" in table.columns else ("measure",)
        if self.segments.is_empty() or not {"route_id", *ends} <= set(table.columns):
            return table
        first, last = self.axis.position(ends[0]), self.axis.position(ends[-1])
        rows = table.with_columns(_was=first + (last - first) // 2, _length=(last - first).abs())
        rows = self.move_points(rows.with_columns(_middle="_was"), "_middle")
        start = rows["_middle"] - rows["_length"] // 2
        moved = dict(zip(ends, map(measures_at, (start, start + rows["_length"])), strict=False))
        moved["route_id"] = self.axis.routes_at(rows["_middle"])
        is_moved = pl.col("_middle") != pl.col("_was")
        rows = rows.with_columns(pl.when(is_moved).then(new).otherwise(name).alias(name) for name, new in moved.items())
        return rows.select(table.columns)

    def why_excluded(self, spots: pl.Series) -> pl.Series:
        """The reason for each position that lies on an excluded road, else null."""
        at = pl.Series(holder(self.excluded, spots.fill_null(-1).to_numpy()))
        return self.excluded["reason"].gather(at.set(at < 0, None))

    def reached(self, sites: pl.DataFrame | None = None) -> pl.DataFrame:
        """`start` and `stop` of every segment from which a site is reached, cut at the `sites` if given."""
        parts = (self.ranked if sites is None else sites, self.segments)
        return pl.concat(part.select("start", "stop") for part in parts).sort("start")


def _across(aliases: pl.DataFrame, spots: Indices) -> Indices:
    start, stop, to_start, to_stop = (aliases[name].to_numpy() for name in ALIAS_SCHEMA)
    moved: Indices = to_start + np.rint((spots - start) / (stop - start) * (to_stop - to_start)).astype(np.int64)
    return moved


def trim_aliases(aliases: pl.DataFrame, start: pl.Series, stop: pl.Series) -> pl.DataFrame:
    """Each alias cut down to a part of it."""
    to_start, to_stop = (_across(aliases, end.to_numpy()) for end in (start, stop))
    return aliases.with_columns(start=start, stop=stop, to_start=to_start, to_stop=to_stop)


def _turned(rows: pl.DataFrame, is_reversed: Mask) -> pl.DataFrame:
    if rows.schema.get("direction") != pl.String:
        return rows
    direction = pl.col("direction")
    return rows.with_columns(pl.when(pl.Series(is_reversed)).then(direction.replace(_OPPOSITE)).otherwise(direction))
