"""A route and its unit of measure, as people say them."""

import polars as pl

from roadrisk.schemas.units import MeasureUnit

UNIT_NAMES: dict[MeasureUnit, str] = {"mi": "mile", "km": "km"}
ROUTE_NAME = pl.col("route_id").cast(pl.String).str.replace(r"^(\d)", "Route $1")
"""090 is Route 090, and SC-101 stays as it is."""
