"""Gives every project an id."""

import hashlib

import polars as pl

_PLACE = ("route_id", "from_measure", "to_measure", "intersection_id", "latitude", "longitude")


def with_ids(rows: pl.DataFrame) -> pl.DataFrame:
    key = rows.select("treatment", "start_date", *(name for name in _PLACE if name in rows))
    digest = pl.Series([hashlib.sha256(repr(row).encode()).hexdigest()[:6] for row in key.iter_rows()], dtype=pl.String)
    made = pl.format("{}-{}-{}", "treatment", pl.col("start_date").dt.year(), pl.lit(digest))
    return rows.with_columns(project_id=pl.coalesce(pl.col("^project_id$"), made))
