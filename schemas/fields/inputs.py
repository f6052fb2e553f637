"""Other forms in which a file may give a field: in parts, in projected coordinates, or in another unit."""

from dataclasses import dataclass

from roadrisk.schemas.fields.feeds import INTERSECTIONS, ROADS
from roadrisk.schemas.fields.field import Field, Table
from roadrisk.schemas.units import KM_PER_MILE, METRES_PER_FOOT, MM_PER_INCH

MEASURE_UNIT = "measure unit"

_POSITION_PARTS = (
    Field("x", "number", "Easting in the source's `crs`, in place of a longitude."),
    Field("y", "number", "Northing in the source's `crs`, in place of a latitude."),
    Field("geometry", "geometry", "A point, in place of coordinates."),
)
_DATE_PARTS = (
    Field("year", "text", "With `month` and `day` where known, in place of a date."),
    Field("month", "text", "A number or a name."),
    Field("day", "text", "The day of the month."),
)
_DAY = Field("date", "text", "The day, where `time` holds only the clock time or the hour.")
_AM_PM = Field("am_pm", "category", "Which half of the day, for a 12-hour clock.", choices=("am", "pm"), must_fit=True)
_POINT = Field("measure", "number", "A point event's position, in place of from and to.", MEASURE_UNIT, True)

PARTS: dict[str, tuple[Field, ...]] = {
    "roads": (_POINT,),
    "volumes": (
        Field("latitude", "number", "A count's WGS 84 latitude, in place of measures.", "degrees", low=-90, high=90),
        Field("longitude", "number", "A count's WGS 84 longitude.", "degrees", low=-180, high=180),
        *_POSITION_PARTS,
        Field("date", "date", "The day of a count at a point, in place of a year."),
    ),
    "intersections": _POSITION_PARTS,
    "crashes": (*_DATE_PARTS, _AM_PM, *_POSITION_PARTS),
    "projects": _POSITION_PARTS[:2],
    "markers": _POSITION_PARTS,
    "weather": (_DAY, _AM_PM, *_POSITION_PARTS),
    "counts": (_DAY, _AM_PM),
    "speeds": (_DAY, _AM_PM),
}

# A feature of the agency's own stands beside these in the table of sites. It may take the name of a field that
# `must_fit`, and then replaces that field.
RESERVED_NAMES = frozenset(field.name for field in ROADS.fields if not field.must_fit) | {
    *("measure", "site", "site_id", "length", "length_mi", "latitude", "longitude", "bearing_deg"),
    *("source_file", "source_row", "fold", "crashes", "years", "epdo", "ln_years", "ln_length_mi", "ln_aadt"),
    *("base", "history", "aadt_step_pct", "road_end", "whole_posts"),
    *("aadt_over_nearby", "nearby_aadt_step_pct", "nearby_sites_per_mi"),
    *("start", "stop", "spot", "turning_deg_per_mi", "steepest_grade_pct"),
}
RESERVED_AT_INTERSECTIONS = (RESERVED_NAMES - set(ROADS.names)) | {
    *INTERSECTIONS.names,
    *("x", "y", "geometry", "aadt", "ln_aadt_major", "ln_aadt_minor"),
}


@dataclass(frozen=True)
class Conversion:
    """ours = theirs * factor + offset"""

    factor: float
    offset: float = 0.0


_METRES = {
    "mi": KM_PER_MILE * 1000,
    "km": 1000.0,
    "m": 1.0,
    "ft": METRES_PER_FOOT,
    "in": MM_PER_INCH / 1000,
    "cm": 0.01,
    "mm": 0.001,
}
_KM_PER_HOUR = {"mph": KM_PER_MILE, "km/h": 1.0, "kph": 1.0, "m/s": 3.6, "knots": 1.852}
_SECONDS = {"s": 1.0, "min": 60.0}
_TO_FAHRENHEIT = {"F": Conversion(1.0), "C": Conversion(1.8, 32.0), "K": Conversion(1.8, -459.67)}
_METRIC_SUFFIXES = {
    "ft": {"m": "m"},
    "in": {"mm": "mm", "cm": "cm", "m": "m"},
    "mi": {"km": "km", "m": "m"},
    "mph": {"kph": "km/h", "kmh": "km/h", "ms": "m/s"},
    "f": {"c": "C"},
    "seconds": {"minutes": "min"},
}


def input_fields(table: Table) -> tuple[Field, ...]:
    return (*table.fields, *PARTS.get(table.name, ()))


def metric_names(field: Field) -> dict[str, str]:
    """The field's name with each metric suffix, and the unit that the suffix stands for."""
    stem, _, suffix = field.name.rpartition("_")
    return {f"{stem}_{metric}": unit for metric, unit in _METRIC_SUFFIXES.get(suffix, {}).items() if field.unit}


def unit_choices(field: Field, measure_unit: str = "mi") -> dict[str, Conversion]:
    """Each unit that a file may use for the field, with the way to ours."""
    ours = measure_unit if field.unit == MEASURE_UNIT else field.unit
    for scale in (_METRES, _KM_PER_HOUR, _SECONDS):
        if ours in scale:
            return {unit: Conversion(size / scale[ours]) for unit, size in scale.items()}
    return _TO_FAHRENHEIT if ours == "°F" else {}
