"""Collects the names and house numbers that the base layer gives its roads."""

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.feeds.ledger import ROW
from roadrisk.pipeline.network.centreline import Centreline
from roadrisk.pipeline.network.streets.names import UNNAMED, spoken

NAMED = pl.Schema({"label": pl.String, "start": pl.Int64, "stop": pl.Int64})
_ENDS = ("start", "stop")
_ADDRESSES = ("from_address", "to_address")


def named_pieces(base: pl.DataFrame, lines: pl.DataFrame, centreline: Centreline | None) -> pl.DataFrame:
    """`NamedStreets.named`, from the base layer's rows on the axis and the `lines` that they came from."""
    is_streets = "street_name" in base
    base = base.select(*_ENDS, *ROW, label="street_name" if is_streets else "route_id")
    first_name = spoken(pl.col("label"))
    parts = [base, base.filter(first_name != pl.col("label"), is_streets).with_columns(label=first_name)]
    if "other_names" in lines:
        others = lines.select(*ROW, label=pl.col("other_names").str.split(";")).explode("label")
        parts.append(base.drop("label").join(others, on=ROW))
    if is_streets and centreline is not None:
        if set(_ADDRESSES) <= set(lines.columns):
            parts.append(_numbered(base.join(lines.select(*ROW, *_ADDRESSES, "geometry"), on=ROW), centreline))
        if lines.schema.get("is_roundabout") == pl.Boolean:
            rings = lines.filter("is_roundabout")
            parts.append(_first_points(rings).with_columns(label=rings["route_id"]))
    named = pl.concat(parts, how="diagonal").drop(ROW).with_columns(pl.col("label").str.strip_chars())
    return named.filter(pl.col("label") != UNNAMED)


def _numbered(rows: pl.DataFrame, centreline: Centreline) -> pl.DataFrame:
    """A line may run against its route, and may have been cut into several rows."""
    rows = rows.group_by(*ROW, "label", *_ADDRESSES).agg(pl.min("start"), pl.max("stop"), pl.first("geometry"))
    first = centreline.plane.project_rows(_first_points(rows))
    to_start, to_stop = (np.abs(centreline.edges.points_at(rows[end].to_numpy()) - first) for end in _ENDS)
    is_forward = pl.Series(to_start <= to_stop)
    return rows.select(
        "label",
        *_ADDRESSES,
        from_spot=pl.when(is_forward).then("start").otherwise("stop"),
        to_spot=pl.when(is_forward).then("stop").otherwise("start"),
    )


def _first_points(lines: pl.DataFrame) -> pl.DataFrame:
    corners, line = shapely.get_coordinates(shapely.from_wkb(lines["geometry"].to_numpy()), return_index=True)
    first = corners[np.searchsorted(line, np.arange(lines.height))]
    return pl.DataFrame({"longitude": first[:, 0], "latitude": first[:, 1]})
