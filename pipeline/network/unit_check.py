"""Catches kilometres taken for miles, and miles for kilometres."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.axis import Axis, measures_at
from roadrisk.pipeline.network.centreline import Centreline, Plane
from roadrisk.pipeline.network.drawing import known_places
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.units import KM_PER_MILE, METRES_PER_MILE, MeasureUnit

_WORDS = {"mi": "miles", "km": "kilometres"}
_TOLERANCE = 0.15
_GROSS_RATIO = 2.0
_LONGEST_CHORD_MI = 3
_FEWEST_PAIRS = 30
_FEWEST_CRASHES_ON_A_ROUTE = 20
_FEWEST_ROUTES_TO_REFUSE = 3
_CONVINCING_SHARE = 0.7


def check_units(drop: Drop, roads: pl.DataFrame, axis: Axis, centreline: Centreline | None, notices: Notices) -> None:
    """Compare the measures with distances on the ground, and each feed's measures with the base layer's."""
    _check_against_ground(_ground_ratio(drop, axis, centreline), axis, centreline, notices)
    ends = pl.DataFrame({"route_id": axis.routes_at(roads["stop"]), "route_end": measures_at(roads["stop"])})
    route_ends = ends.group_by("route_id").max()
    tables = {"the crashes": drop.crashes, "the volumes": drop.volumes, "the markers": drop.markers}
    for name, table in (tables | {f"the layer {layer.name}": layer.table for layer in drop.roads[1:]}).items():
        if table is not None and "route_id" in table.columns and {"measure", "to_measure"} & set(table.columns):
            _check_against_base(name, table, route_ends, axis.unit, notices)


def _other(unit: MeasureUnit) -> MeasureUnit:
    return "km" if unit == "mi" else "mi"


def _ours_per_other(unit: MeasureUnit) -> float:
    return 1 / KM_PER_MILE if unit == "mi" else KM_PER_MILE


def _ground_ratio(drop: Drop, axis: Axis, centreline: Centreline | None) -> float | None:
    """The typical length on the ground of one unit of measure, in that unit."""
    metres_per_tick = METRES_PER_MILE / axis.ticks_per_mile
    if centreline is not None:
        edges = centreline.edges
        ticks = (edges.stop - edges.start).astype(float)
        ratios = np.abs(edges.head - edges.tail) / (ticks * metres_per_tick)
        return float(np.quantile(ratios, 0.5, weights=ticks, method="inverted_cdf"))

    # Without shapes, pairs of crashes half a mile to three miles apart serve as markers.
    places = known_places(drop.crashes, axis).sort("spot", "latitude", "longitude")
    if places.height < _FEWEST_PAIRS:
        return None
    spot = places["spot"].to_numpy()
    point = Plane.around(places["longitude"].to_numpy(), places["latitude"].to_numpy()).project_rows(places)
    later = np.minimum(np.searchsorted(spot, spot + round(axis.ticks_per_mile / 2)), len(spot) - 1)
    apart = spot[later] - spot
    is_pair = (apart >= axis.ticks_per_mile / 2) & (apart <= _LONGEST_CHORD_MI * axis.ticks_per_mile)
    if is_pair.sum() < _FEWEST_PAIRS:
        return None
    return float(np.median(np.abs(point[later] - point)[is_pair] / (apart[is_pair] * metres_per_tick)))


def _check_against_ground(ratio: float | None, axis: Axis, centreline: Centreline | None, notices: Notices) -> None:
    """Refused and not converted, because the feeds' own `units` were read in terms of the network's."""
    if ratio is None or 0.75 < ratio < 1.33:
        return
    unit = axis.unit
    seen = f"The measures are read as {_WORDS[unit]}, but one of them spans {ratio:.3g} {unit} on the ground."
    if abs(ratio / _ours_per_other(unit) - 1) < _TOLERANCE:
        code = "measure_unit_suspect"
        is_proven = centreline is None or _bear_out(centreline, ratio)
        cause = f"{seen} They seem to be {_WORDS[_other(unit)]}, and then every length and rate is wrong."
        remedy = f'Set measure_unit = "{_other(unit)}" under [network].'
    else:
        is_gross = not 1 / _GROSS_RATIO < ratio < _GROSS_RATIO
        code = "measures_do_not_fit_ground"
        is_proven = is_gross and centreline is not None and _bear_out(centreline, ratio)
        cause, remedy = seen, "Check the coordinate system, and the measures' unit: `units` converts feet or metres."
    if is_proven:
        raise DropRefusedError(cause, f"{remedy} If the measures are right, set check_units = false under [network].")
    notices.warn(code, f"{cause} {remedy}")


def _bear_out(centreline: Centreline, ratio: float) -> bool:
    """Whether most of the ground shows that ratio, and not just one mistyped measure, or chords that cut the bends."""
    edges, per_mile = centreline.edges, centreline.axis.ticks_per_mile
    ground_mi, measured_mi = np.abs(edges.head - edges.tail) / METRES_PER_MILE, (edges.stop - edges.start) / per_mile
    agrees = np.abs(ground_mi - ratio * measured_mi) < 2 * _TOLERANCE * ratio * measured_mi
    may_wind = edges.from_markers & (ground_mi > _LONGEST_CHORD_MI) & (0.5 < ratio < 1)
    return bool(ground_mi[agrees & ~may_wind].sum() > _CONVINCING_SHARE * ground_mi.sum())


def _check_against_base(
    name: str, table: pl.DataFrame, route_ends: pl.DataFrame, unit: MeasureUnit, notices: Notices
) -> None:
    """In another unit than the base layer's, a feed ends at 1.61 or at 0.62 times each route's last measure."""
    measure = pl.col("to_measure" if "to_measure" in table.columns else "measure")
    fewest = 1 if "to_measure" in table.columns else _FEWEST_CRASHES_ON_A_ROUTE
    reach = table.group_by("route_id").agg(reach=measure.max(), rows=measure.count()).filter(pl.col("rows") >= fewest)
    ratios = reach.join(route_ends, on="route_id").select(pl.col("reach") / pl.col("route_end")).to_series()
    # Points may stop a little short of a route's end, but hardly pass it.
    is_suspect = (ratios * _ours_per_other(unit)).is_between(0.9, 1.015)
    if ratios.is_empty() or is_suspect.sum() < _CONVINCING_SHARE * len(ratios):
        return
    other = _other(unit)
    cause = (
        f"The measures of {name} seem to be {_WORDS[other]}, while the base layer's are read as {_WORDS[unit]}: on "
        f"{is_suspect.sum():,} of {len(ratios):,} routes they end at about {1 / _ours_per_other(unit):.2f} times the "
        "route's last measure, so their rows would land on the wrong sites."
    )
    fields = ("from_measure", "to_measure") if "to_measure" in table.columns else ("measure",)
    units = ", ".join(f'{field} = "{other}"' for field in fields)
    remedy = f"Add units = {{ {units} }} to that feed, or set check_units = false under [network] if they are right."
    if is_suspect.sum() >= _FEWEST_ROUTES_TO_REFUSE:
        raise DropRefusedError(cause, remedy)
    notices.warn("feed_unit_suspect", f"{cause} {remedy}")
