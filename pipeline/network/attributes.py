"""Carries the layers' attributes onto sites."""

import re
from collections import defaultdict

import polars as pl

from roadrisk.pipeline.network.aliases import OWN
from roadrisk.pipeline.network.layers import Layer
from roadrisk.pipeline.network.overlay import (
    LENGTH,
    by_priority,
    heaviest_level,
    overlay,
    per_site,
    weighted_mean,
    without_slivers,
)

_NOT_CARRIED = ("aadt", "geometry", "year")
_COMPLETE_LAYER_SHARE = 0.9


def carry_attributes(sites: pl.DataFrame, layers: list[Layer]) -> list[pl.Series]:
    """A column for each attribute that some site has. Segments outrank points, and earlier layers later ones."""
    found = _from_segments(sites, [layer for layer in layers if not layer.is_points])
    for layer in layers:
        if layer.is_points:
            found += _from_points(sites, layer)
    columns: dict[str, pl.Series] = {}
    for column in found:
        earlier = columns.get(column.name)
        columns[column.name] = (
            column if earlier is None else earlier.fill_null(column.cast(earlier.dtype, strict=False))
        )
    return [column for _, column in sorted(columns.items()) if column.is_not_null().any()]


def stack(layers: list[Layer], names: list[str]) -> pl.DataFrame:
    """The layers' segments in one table, the winner last: the road's own, the newest year, then the earlier layer."""
    rows = pl.concat(
        (
            layer.rows.select("year", "start", "stop", OWN, *names, _precedence=pl.lit(-order))
            for order, layer in enumerate(layers)
        ),
        how="vertical_relaxed",
    )
    return by_priority(rows, [OWN, "year", "_precedence"], names)


def _carried(layer: Layer) -> list[str]:
    return [name for name in layer.attributes if name not in _NOT_CARRIED]


def _typed(rows: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    is_number = {name: rows[name].dtype.is_numeric() or rows[name].dtype == pl.Boolean for name in names}
    return rows.cast({name: pl.Float64 if is_number[name] else pl.String for name in names})


def _from_segments(sites: pl.DataFrame, layers: list[Layer]) -> list[pl.Series]:
    # Attributes that come from the same layers share one overlay.
    names_by_source: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for name in sorted({name for layer in layers for name in _carried(layer)}):
        names_by_source[tuple(at for at, layer in enumerate(layers) if name in layer.attributes)].append(name)

    columns = []
    for source, names in names_by_source.items():
        segments = _typed(stack([layers[at] for at in source], names), names)
        pieces = without_slivers(sites, overlay(sites, segments, names))
        summaries = [weighted_mean(name) for name in names if segments[name].dtype == pl.Float64]
        columns += _summarise(sites, pieces, names, summaries, LENGTH.sum())
    return columns


def _summarise(
    sites: pl.DataFrame, rows: pl.DataFrame, names: list[str], numbers: list[pl.Expr], level_weight: pl.Expr
) -> list[pl.Series]:
    if "grade_pct" in names:
        # Up and down cancel in the signed mean, which the sun glare needs.
        numbers = [*numbers, pl.col("grade_pct").abs().max().alias("steepest_grade_pct")]
    summaries = [heaviest_level(rows, name, level_weight) for name in names if rows[name].dtype == pl.String]
    if numbers:
        summaries.append(rows.group_by("site").agg(numbers))
    return [column for summary in summaries for column in per_site(sites, summary)]


def _from_points(sites: pl.DataFrame, layer: Layer) -> list[pl.Series]:
    """Each route's newest points: how many there are a mile, and the mean or commonest of their values."""
    names = _carried(layer)
    newest = layer.rows.filter(pl.col("year") == pl.col("year").max().over("route_id"))
    points = _typed(newest, names).sort("spot", *names)
    means = [name for name in names if points[name].dtype == pl.Float64 and name != "curve_degree"]
    columns = _summarise(sites, points, names, [pl.col(name).mean().round(6) for name in means], pl.len())

    if "curve_degree" in names:
        degree = pl.col("curve_degree")
        totals = points.group_by("site").agg(
            degree.max(), curve_density=(degree.is_null() | (degree > 0)).sum(), curve_degree_per_mi=degree.sum()
        )
    elif "grade_pct" in names:
        return columns
    else:
        label = re.sub(r"\W+", "_", layer.name.lower()).strip("_")
        totals = points.group_by("site").len(f"{label}_per_mi")

    is_surveyed = _surveyed(sites, points)
    for total in per_site(sites, totals):
        value = total.cast(pl.Float64).fill_null(0).set(~is_surveyed, None)
        columns.append(value if total.name == "curve_degree" else (value / sites["length_mi"]).round(6))
    return columns


def _surveyed(sites: pl.DataFrame, points: pl.DataFrame) -> pl.Series:
    """Where no point means none: on the layer's routes, and everywhere if those are nearly the whole network."""
    on_listed_route = pl.col("route_id").is_in(points["route_id"].unique().implode())
    share = (LENGTH * on_listed_route).sum() / LENGTH.sum()
    return sites.select(on_listed_route | (share >= _COMPLETE_LAYER_SHARE)).to_series()
