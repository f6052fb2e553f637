"""Guesses units from names, from values, and from distances on the ground."""

import numpy as np
import polars as pl
import shapely
from pyproj import Geod

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.load import osm
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import FIELDS, own_keys
from roadrisk.pipeline.feeds.plan.entry import Entry, Line
from roadrisk.pipeline.feeds.plan.vocabulary import words_of
from roadrisk.schemas.fields.feeds import MEASURES
from roadrisk.schemas.fields.inputs import unit_choices
from roadrisk.schemas.units import METRES_PER_MILE

_METRES = {"mi": METRES_PER_MILE, "km": 1000.0}
_UNIT_WORDS = {
    **{unit: unit for unit in ("m", "mm", "cm", "km", "ft", "in", "mi", "mph", "knots")},
    **{"kph": "km/h", "kmh": "km/h", "ms": "m/s", "kt": "knots", "c": "C", "f": "F", "k": "K", "feet": "ft"},
}
_METRIC = {"ft": "m", "mph": "km/h", "in": "mm", "mi": "km", "°F": "C"}
_WIDEST_LANE_M = 6
_TALLEST_BARRIER = {"m": 1.5, "ft": 6, "in": 59, "cm": 200, "mm": float("inf")}
_WARMEST_C = 45
_SLOWEST_USUAL_KMH = 40
_LINES_MEASURED = 500


def guess_measure_unit(base: Entry | None, entries: list[Entry]) -> Line | None:
    """The ground is the best witness; then the names of the measure columns, the base layer's first."""
    ordered = sorted(entries, key=lambda entry: entry is not base)
    for entry in ordered:
        metres = _metres_a_unit(entry)
        for unit, size in _METRES.items():
            if metres and 0.8 < metres / size < 1.15:
                return Line(unit, f"one unit of measure spans {metres:,.0f} m in {entry.sample.name}")
    for entry in ordered:
        if unit_named := _named_measure_unit(entry):
            return Line(unit_named, f"from the names of the columns of {entry.sample.name}")
    return None


def guess_field_units(entry: Entry, measure_unit: str) -> None:
    own_unit = _named_measure_unit(entry)
    for name, column in entry.columns.items():
        if name in MEASURES and own_unit not in (None, measure_unit):
            if own_unit == "km":  # in kilometre countries a "milepost" is often in kilometres too
                entry.units[name] = Line(own_unit, "from the column's name")
        elif name in FIELDS and FIELDS[name].unit in _METRIC and name_key(column) not in own_keys(name):
            guess = _field_unit(entry, name, measure_unit == "km")
            if guess and guess.value != FIELDS[name].unit.removeprefix("°"):
                entry.units[name] = guess


def _field_unit(entry: Entry, name: str, is_metric: bool) -> Line | None:
    field = FIELDS[name]
    named = _UNIT_WORDS.get(words_of(entry.columns[name])[-1])
    if named and named in unit_choices(field):
        return Line(named, "from the column's name")
    if field.unit == "ft" and "lane_width_ft" in entry.columns:
        lane = entry.numbers("lane_width_ft").replace(0, None).to_frame().median().item()
        return Line("m", f"the typical lane is {lane:g} wide") if lane and lane < _WIDEST_LANE_M else None
    typical_high = entry.numbers(name).filter(entry.numbers(name) < 200).quantile(0.9)
    if name == "speed_limit_mph" and entry.is_streets:
        limits = entry.numbers(name).filter(entry.numbers(name) > 0)
        if osm.is_osm(tuple(entry.sample.cells.columns)):
            return None
        if (limits.quantile(0.5) or 0) >= _SLOWEST_USUAL_KMH and (limits % 10 == 0).sum() > 0.9 * len(limits):
            return Line("km/h", f"the typical street's limit is {limits.quantile(0.5):g}")
    if name == "speed_limit_mph" and typical_high and typical_high in (100, 110, 120, 130):
        return Line("km/h", f"limits reach {typical_high:g}")
    if name == "temperature_f" and (entry.numbers(name).quantile(0.01) or 0) > 200:
        return Line("K", "the values are over 200")
    typical = entry.numbers(name).replace(0, None).to_frame().median().item() or 0
    if name == "height_in" and typical:
        unit = next(unit for unit, tallest in _TALLEST_BARRIER.items() if typical <= tallest)
        return Line(unit, f"the typical height is {typical:g}")
    if name == "visibility_mi" and typical > 200:
        return Line("m", f"the typical value is {typical:,g}")
    if name == "temperature_f" and not is_metric and (entry.numbers(name).quantile(0.99) or 0) < _WARMEST_C:
        entry.ask(
            f"{entry.columns[name]} stays under {_WARMEST_C}, as degrees Celsius do, but is read as Fahrenheit. "
            'If it is Celsius, add temperature_f = "C" under [weather.units].'
        )
    return Line(_METRIC[field.unit], "the network is in kilometres") if is_metric else None


def _named_measure_unit(entry: Entry) -> str | None:
    keys = [name_key(entry.columns[name]) for name in MEASURES if name in entry.columns]
    if any(word in key for key in keys for word in ("km", "kilom", "quilom", "pk")):
        return "km"
    return "mi" if any(word in key for key in keys for word in ("mp", "mile")) else None


def _metres_a_unit(entry: Entry) -> float | None:
    earth = Geod(ellps="WGS84")
    if entry.is_linear and entry.sample.cells.schema.get(GEOMETRY) == pl.Binary:
        length = (entry.numbers("to_measure") - entry.numbers("from_measure")).abs()
        rows = pl.DataFrame({"shape": entry.sample.cells[GEOMETRY], "length": length}).drop_nulls()
        rows = rows.filter(pl.col("length") > 0).head(_LINES_MEASURED)
        ratios = [earth.geometry_length(shapely.from_wkb(shape)) / length for shape, length in rows.iter_rows()]
        return float(np.median(ratios)) if ratios else None
    if entry.routes is None or not {"measure", "latitude", "longitude"} <= entry.columns.keys():
        return None
    places = pl.DataFrame({name: entry.numbers(name) for name in ("measure", "latitude", "longitude")})
    places = places.with_columns(route=entry.routes, post=pl.col("measure").floor()).drop_nulls()
    places = places.unique(["route", "post"], keep="first", maintain_order=True)
    pairs = places.join(places.with_columns(pl.col("post") - 2), on=["route", "post"], suffix="_next")
    if pairs.height < 5:
        return None
    metres = earth.inv(*pairs.select("longitude", "latitude", "longitude_next", "latitude_next").to_numpy().T)[2]
    return float(np.median(np.nan_to_num(metres) / (pairs["measure_next"] - pairs["measure"]).to_numpy()))
