"""The units that weather services write, by their own spellings."""

import polars as pl

from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.units import KM_PER_MILE, METRES_PER_FOOT, MM_PER_INCH

_KM_PER_NAUTICAL_MILE = 1.852

# A value times the factor, plus the shift, is in the registry's unit for the column.
_CONVERSIONS: dict[str, list[tuple[tuple[str, ...], float, float]]] = {
    "precipitation_in": [(("in", "inch"), 1, 0), (("mm",), 1 / MM_PER_INCH, 0), (("cm",), 10 / MM_PER_INCH, 0)],
    "precipitation_chance_pct": [(("%", "percent"), 1, 0)],
    "visibility_mi": [
        (("mi",), 1, 0),
        (("km",), 1 / KM_PER_MILE, 0),
        (("m",), 0.001 / KM_PER_MILE, 0),
        (("ft",), 0.001 * METRES_PER_FOOT / KM_PER_MILE, 0),
    ],
    "temperature_f": [(("degF", "F"), 1, 0), (("degC", "C"), 1.8, 32)],
    "wind_speed_mph": [
        (("mph", "mp/h"), 1, 0),
        (("km/h", "km_h-1"), 1 / KM_PER_MILE, 0),
        (("m/s", "m_s-1"), 3.6 / KM_PER_MILE, 0),
        (("kn",), _KM_PER_NAUTICAL_MILE / KM_PER_MILE, 0),
    ],
}
_BY_SPELLING = {
    spelling.lower(): (column, factor, shift)
    for column, units in _CONVERSIONS.items()
    for spellings, factor, shift in units
    for spelling in spellings
}


def to_our_unit(value: pl.Expr, unit: str) -> pl.Expr:
    _, factor, shift = _BY_SPELLING[unit.lower()]
    return value * factor + shift


def stated_unit(text: object, column: str, source_name: str) -> str:
    """The unit that a file states for one of our columns, without a namespace or a degree sign in any encoding."""
    unit = str(text).rpartition(":")[2].encode("ascii", "ignore").decode().strip(" ?").lower()
    if unit not in _BY_SPELLING or _BY_SPELLING[unit][0] != column:
        known = ", ".join(spellings[0] for spellings, _, _ in _CONVERSIONS[column])
        raise DropRefusedError(
            f"{source_name} gives the values for {column} in {text!r}, which is not a unit that roadrisk knows.",
            f"Download the file again in one of: {known}.",
        )
    return unit
