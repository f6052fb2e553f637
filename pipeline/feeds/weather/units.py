"""The units that weather services write, and the way to ours."""

import polars as pl

from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.fields.feeds import WEATHER
from roadrisk.schemas.fields.inputs import unit_choices
from roadrisk.schemas.lexicon import lexicon

_CONVERSIONS = {field.name: unit_choices(field) for field in WEATHER.fields}


def to_our_unit(value: pl.Expr, field: str, unit: str) -> pl.Expr:
    return value if unit == "%" else value * _CONVERSIONS[field][unit].factor + _CONVERSIONS[field][unit].offset


def stated_unit(text: object, field: str, source_name: str) -> str:
    """Our name for the unit that a file states, perhaps with a namespace, or a degree sign in any encoding."""
    spelling = str(text).rpartition(":")[2].encode("ascii", "ignore").decode().strip(" ?").lower()
    units: dict[str, list[str]] = lexicon("weather")["units"][field]
    if unit := next((unit for unit, spellings in units.items() if spelling in spellings), None):
        return unit
    raise DropRefusedError(
        f"{source_name} gives the values for {field} in {text!r}, which is not a unit that roadrisk knows.",
        f"Download the file again in one of: {', '.join(units)}.",
    )
