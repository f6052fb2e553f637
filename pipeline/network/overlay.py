"""Lays segments and points over sites. All take `start` and `stop`, or `spot`, as positions on the axis."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import duckdb
import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.network.axis import DRIFT_TICKS, expand

LENGTH = pl.col("stop") - pl.col("start")
_DECIMALS = 6


def by_priority(segments: pl.DataFrame, first: Sequence[str], values: Sequence[str]) -> pl.DataFrame:
    """Sort so that the row that wins an overlap comes last.

    The columns `first` decide, then the overlap rule: the later start wins, then the earlier end, then the larger
    value. Neither the order of the rows nor their files have a say.
    """
    keys = [*first, "start", "stop", *values]
    return segments.sort(keys, descending=[key == "stop" for key in keys], nulls_last=False)


def overlay(sites: pl.DataFrame, segments: pl.DataFrame, values: Sequence[str]) -> pl.DataFrame:
    """Pieces that never overlap: `site`, `start`, `stop` and the values of the last segment that has one there."""
    # The database sees only these stand-in names.
    stand_ins = {f"value_{number}": name for number, name in enumerate(values)}
    ranked = segments.select(
        "start",
        "stop",
        *(pl.col(name).alias(stand_in) for stand_in, name in stand_ins.items()),
        priority=pl.int_range(pl.len()),
    )
    return _query("overlay", sites=sites.select("site", "start", "stop"), segments=ranked).rename(stand_ins)


def flatten(segments: pl.DataFrame) -> pl.DataFrame:
    """The parts of the segments that no later one covers: `row`, `start` and `stop`, in order along the axis."""
    everywhere = segments.select(site=0, start=pl.col("start").min(), stop=pl.col("stop").max())
    pieces = overlay(everywhere, segments.select("start", "stop", row=pl.int_range(pl.len())), ["row"])
    return (
        pieces.group_by(pl.col("row").rle_id().alias("run"), maintain_order=True)
        .agg(pl.col("row").first(), pl.col("start").min(), pl.col("stop").max())
        .drop("run")
    )


def runs(segments: pl.DataFrame) -> pl.DataFrame:
    """Touching segments as one."""
    opens = (pl.col("start") - pl.col("stop").shift() > DRIFT_TICKS).fill_null(value=True)
    joined = segments.group_by(run=opens.cum_sum()).agg(pl.col("start").min(), pl.col("stop").max())
    return joined.drop("run").sort("start")


def locate(sites: pl.DataFrame, spots: pl.Series) -> pl.Series:
    """The site of each spot, or null."""
    points = spots.alias("spot").to_frame().with_row_index("point").drop_nulls()
    found = _query("locate", sites=sites.select("site", "start", "stop"), points=points)
    return _spread(len(spots), found["point"], found["site"]).alias("site")


def touches(sites: pl.DataFrame, segments: pl.DataFrame) -> pl.Series:
    """Whether each segment shares some length with a site."""
    starts, stops = (segments[name].fill_null(-1).to_numpy() for name in ("start", "stop"))
    ended_before = np.searchsorted(sites["stop"].to_numpy(), starts, side="right")
    return pl.Series(np.searchsorted(sites["start"].to_numpy(), stops, side="left") > ended_before)


def holder(segments: pl.DataFrame, spots: Indices, is_closed: bool = True) -> Indices:
    """The row of the segment that holds each spot, or -1. The segments are in order and never overlap."""
    row = np.searchsorted(segments["start"].to_numpy(), spots, side="right") - 1
    stop = np.append(segments["stop"].to_numpy(), -1)[row]
    return np.where(spots < stop + is_closed, row, -1)


def clip(rows: pl.DataFrame, segments: pl.DataFrame) -> tuple[pl.DataFrame, Indices]:
    """The parts of the rows inside the segments, which are in order and never overlap, and the segment of each."""
    start, stop = (rows[end].fill_null(-1).to_numpy() for end in ("start", "stop"))
    low, high = segments["start"].to_numpy(), segments["stop"].to_numpy()
    first = np.searchsorted(high, start, side="right")
    row, step = expand(np.maximum(np.searchsorted(low, stop, side="left") - first, 0))
    segment = first[row] + step
    parts = rows[row].with_columns(
        start=np.maximum(start[row], low[segment]), stop=np.minimum(stop[row], high[segment])
    )
    return parts, segment


def subtract(rows: pl.DataFrame, segments: pl.DataFrame) -> pl.DataFrame:
    """The parts of the rows outside the segments, which are in order and never overlap."""
    if segments.is_empty():
        return rows
    start, stop = segments["start"].to_numpy(), segments["stop"].to_numpy()
    gaps = pl.DataFrame({"start": np.r_[0, stop], "stop": np.r_[start, np.iinfo(np.int64).max]})
    return clip(rows, gaps.filter(LENGTH > 0))[0]


def per_site(sites: pl.DataFrame, summary: pl.DataFrame) -> pl.DataFrame:
    """The summary's columns with a row for every site."""
    return sites.select("site").join(summary, on="site", how="left", maintain_order="left").drop("site")


def without_slivers(sites: pl.DataFrame, pieces: pl.DataFrame) -> pl.DataFrame:
    """Leave out what reaches into a site only by drift, lest it speak for the whole site."""
    site_length = sites.select(LENGTH).to_series().gather(pieces["site"])
    return pieces.filter((LENGTH > DRIFT_TICKS) | (site_length <= LENGTH * 10))


def weighted_mean(name: str) -> pl.Expr:
    """Aggregates pieces by length, over the part that has a value."""
    known = pl.col(name).is_not_null()
    return ((pl.col(name) * LENGTH).sum() / (LENGTH * known).sum()).fill_nan(None).round(_DECIMALS).alias(name)


def heaviest_level(rows: pl.DataFrame, name: str, weight: pl.Expr) -> pl.DataFrame:
    """Each site's level with the most weight; of equals, the first in the alphabet."""
    totals = rows.drop_nulls(name).group_by("site", name).agg(weight.alias("_weight"))
    ordered = totals.sort("site", "_weight", name, descending=[False, True, False])
    return ordered.unique("site", keep="first").drop("_weight")


def _spread(length: int, indices: pl.Series, values: pl.Series) -> pl.Series:
    return pl.repeat(None, length, dtype=values.dtype, eager=True).scatter(indices, values)


@cache
def _database() -> duckdb.DuckDBPyConnection:
    """Empty and in memory, for servers that are offline and have a read-only root. One thread keeps to any limit."""
    database = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": "",
            "threads": 1,
        }
    )
    database.execute("SET enable_external_access = false")
    return database


def _query(name: str, **tables: pl.DataFrame) -> pl.DataFrame:
    """Run `name`.sql on the tables. The SQL is fixed text: an agency's names and values never become part of it."""
    sql = files(__package__).joinpath(f"{name}.sql").read_text(encoding="utf-8")
    with _database().cursor() as connection:
        connection.execute("SET enable_progress_bar = false")
        for table_name, table in tables.items():
            connection.register(table_name, table.to_arrow())
        return pl.DataFrame(connection.sql(sql).to_arrow_table())
