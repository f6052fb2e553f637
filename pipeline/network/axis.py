"""Every route laid end to end on one line of integers.

A position is a route's number times `ROUTE_SPAN`, plus the measure in millionths. Integers compare exactly, so
floating-point drift can neither open a gap nor move a crash, and a join needs one key.
"""

import re
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.core.quoting import WITHHELD, is_name
from roadrisk.schemas.units import METRES_PER_MILE, MeasureUnit, miles_per_unit

TICKS_PER_UNIT = 1_000_000
LARGEST_MEASURE = 1_000_000
ROUTE_SPAN = 4 * LARGEST_MEASURE * TICKS_PER_UNIT
MOST_ROUTES = 2**63 // ROUTE_SPAN
DRIFT_TICKS = 200
"""A gap or an overlap up to this long, about a foot, is rounding and not road."""
_SINGLE_PRECISION = 2.0**-24
_SHOWN_ROUTES = 6
_SHOWN_NEIGHBOURS = 2
_MOST_COMPARED = 20_000
_LONGEST_SHOWN = 60


def ticks(measure: pl.Expr) -> pl.Expr:
    """A measure in millionths; null where it is absurd. 123.449997, as single precision stores 123.45, is corrected."""
    thousandths = measure.round(3)
    is_noise = (measure - thousandths).abs() <= measure.abs() * _SINGLE_PRECISION + 0.5 / TICKS_PER_UNIT
    corrected = pl.when(is_noise).then(thousandths).otherwise(measure)
    return (
        pl.when(corrected.abs() <= LARGEST_MEASURE)
        .then((corrected * TICKS_PER_UNIT).round())
        .cast(pl.Int64, strict=False)
    )


def measures_at(positions: pl.Series) -> pl.Series:
    """The nearest float to each position's decimal measure. NumPy divides exactly; Polars may multiply instead."""
    along = (positions % ROUTE_SPAN - ROUTE_SPAN // 2).to_numpy()
    return pl.Series(along / TICKS_PER_UNIT, nan_to_null=True)


def expand(counts: Indices) -> tuple[Indices, Indices]:
    """Repeat each row `counts` times: the row of every copy, and its number among that row's copies."""
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]


@dataclass(frozen=True)
class Axis:
    routes: pl.Series
    """The network's route ids, sorted."""
    unit: MeasureUnit

    @property
    def ticks_per_mile(self) -> float:
        return TICKS_PER_UNIT / miles_per_unit(self.unit)

    @property
    def ticks_per_m(self) -> float:
        return self.ticks_per_mile / METRES_PER_MILE

    def route_number(self) -> pl.Expr:
        """The number of each row's `route_id`; null for a route that the network lacks."""
        numbers = pl.int_range(len(self.routes), eager=True)
        return pl.col("route_id").replace_strict(self.routes, numbers, default=None, return_dtype=pl.Int64)

    def position(self, measure: str) -> pl.Expr:
        return self.route_number() * ROUTE_SPAN + ROUTE_SPAN // 2 + ticks(pl.col(measure).cast(pl.Float64))

    def routes_at(self, positions: pl.Series) -> pl.Series:
        return self.routes.gather(positions // ROUTE_SPAN)

    def describe(self, start: int, stop: int) -> str:
        first, last = measures_at(pl.Series([start, stop]))
        return f"route {self.routes[int(start) // ROUTE_SPAN]} from {first:.10g} to {last:.10g}"

    def length_in_words(self, length_ticks: float) -> str:
        length = length_ticks / TICKS_PER_UNIT
        return f"{length:,.0f} {self.unit}" if length >= 100 else f"{length:.3g} {self.unit}"


def off_network_reason(axis: Axis) -> pl.Expr:
    return (
        pl.when(axis.route_number().is_null())
        .then(pl.lit("the route is not in the base layer"))
        .otherwise(pl.lit("the base layer does not cover this part of the route"))
    )


def unmatched_routes(rows: pl.DataFrame, axis: Axis) -> str:
    """A sentence, and a space, on the commonest route ids that the network lacks; empty if it has them all."""
    unmatched = rows.filter(pl.col("route_id").is_not_null() & axis.route_number().is_null())
    counts = unmatched.group_by("route_id").len().sort("len", "route_id", descending=[True, False])
    if counts.is_empty():
        return ""
    shown = []
    for route, count in counts.head(_SHOWN_ROUTES).iter_rows():
        if not is_name(route):
            shown.append(f"{WITHHELD} ({count:,})")
            continue
        nearest = ", ".join(f'"{name}"' for name in _nearest_routes(route[:_LONGEST_SHOWN], axis.routes))
        shown.append(f'"{route[:_LONGEST_SHOWN]}" ({count:,}; nearest in the inventory: {nearest})')
    more = f" and {counts.height - _SHOWN_ROUTES:,} more" if counts.height > _SHOWN_ROUTES else ""
    return f"Route ids that the base layer lacks, with their rows: {', '.join(shown)}{more}. "


def _nearest_routes(route: str, routes: pl.Series) -> list[str]:
    """The ids most like this one. Those with the same road number come first: I-90 is nearer to 090 than to I-94."""
    number = re.search("0*([0-9]+)", route)
    same_number = routes.filter(routes.str.extract("0*([0-9]+)") == number[1]) if number else routes.clear()
    candidates = routes if same_number.is_empty() else same_number
    return get_close_matches(route, candidates.head(_MOST_COMPARED).to_list(), _SHOWN_NEIGHBOURS, cutoff=0)
