"""Scores crashed vehicles with the stored risk rate λ, and gives each site's mean. Fits nothing."""

from typing import Literal

import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.schemas.record import Record

GRAPH_FILE = "vehicle_lambda.onnx"
OUTPUT = "vehicle_lambda"
SPEED_INPUTS = ("travel_speed_mph", "speed_limit_mph")
_BATCH_VEHICLES = 250_000


class VehicleRiskRecord(Record):
    format_version: Literal[1] = 1
    vehicles: int
    """Moving vehicles with a speed and a limit."""
    clipped_share: float
    """Of those, the share outside the range of Kloeden's formula."""
    r_squared: float
    r_squared_without_speeds: float | None


def moving_vehicles(vehicles: pl.DataFrame) -> pl.DataFrame:
    """Those with a known speed above 0 and a known limit, with `vehicle_age` where the years give it."""
    if not set(SPEED_INPUTS) <= set(vehicles.columns):
        return vehicles.clear()
    return with_vehicle_age(
        vehicles.filter(pl.all_horizontal(pl.col(SPEED_INPUTS).cast(pl.Float64).fill_nan(None) > 0))
    )


def with_vehicle_age(vehicles: pl.DataFrame) -> pl.DataFrame:
    """An age that is not stated is `year` - `model_year`."""
    if not all(vehicles.schema.get(name, pl.Null).is_numeric() for name in ("year", "model_year")):
        return vehicles
    stated = ["vehicle_age"] if "vehicle_age" in vehicles.columns else []
    return vehicles.with_columns(vehicle_age=pl.coalesce(*stated, pl.col("year") - pl.col("model_year")))


def site_vehicle_risk(drop: Drop, network: Network, part: Part | None) -> pl.DataFrame | None:
    """`site_id` and `vehicle_lambda` for the segments and intersections that have a crash with a moving vehicle.

    None if none has. Each kind of site is drawn towards its own mean, since speeds at junctions are lower.
    """
    if part is None or drop.vehicles is None:
        return None
    kinds: list[Network | Intersections] = [network, network.intersections] if network.intersections else [network]
    crashes = pl.concat(
        [kind.crashes.with_columns(kind=pl.lit(number)) for number, kind in enumerate(kinds)], how="diagonal_relaxed"
    )
    if drop.vehicles.is_empty() or not all("crash_id" in table.columns for table in (drop.vehicles, crashes)):
        return None
    graph = Graph(part.files[GRAPH_FILE])
    risks = pl.concat(_risks(graph, batch) for batch in drop.vehicles.iter_slices(_BATCH_VEHICLES))
    vehicles = _linked(risks, crashes)
    if vehicles.is_empty():
        return None
    # The vehicles of one crash are alike, so the crash is the observation. Sorting fixes the order of the sums.
    by_crash = (
        vehicles.select("kind", "site", "crash", "risk")
        .sort(pl.all())
        .group_by("kind", "site", "crash", maintain_order=True)
        .mean()
    )
    return pl.concat(
        kinds[number].sites.join(shrunken_means(rows), on="site", maintain_order="left").select("site_id", OUTPUT)
        for (number,), rows in by_crash.group_by("kind", maintain_order=True)
    )


def shrunken_means(observations: pl.DataFrame) -> pl.DataFrame:
    """Each `site`'s mean `risk`, drawn towards the overall mean by Bühlmann's credibility n / (n + within / between).

    The two variances are those of a one-way analysis of variance. Where sites differ by no more than chance, every
    site gets the overall mean.
    """
    sites = observations.group_by("site", maintain_order=True).agg(
        count=pl.len().cast(pl.Float64), mean=pl.col("risk").mean(), variance=pl.col("risk").var(ddof=0)
    )
    count, mean, variance = (sites[name].to_numpy() for name in ("count", "mean", "variance"))
    total, overall = count.sum(), (count * mean).sum() / count.sum()
    credibility = 0 * count
    if total > len(count) > 1:
        within = (count * variance).sum() / (total - len(count))
        excess = (count * (mean - overall) ** 2).sum() - (len(count) - 1) * within
        between = excess / (total - (count**2).sum() / total)
        if between > 0:
            credibility = count / (count + within / between)
    return sites.select("site", pl.Series(OUTPUT, overall + credibility * (mean - overall)))


def _risks(graph: Graph, vehicles: pl.DataFrame) -> pl.DataFrame:
    """Each moving vehicle's `risk`, with only the columns that link it to its crash."""
    moving = moving_vehicles(vehicles)
    risks = graph.run(moving.with_columns(_input(name, moving.columns).alias(name) for name in graph.columns))[OUTPUT]
    return moving.select(pl.col("^(crash_id|year)$"), risk=risks)


def _linked(vehicles: pl.DataFrame, crashes: pl.DataFrame) -> pl.DataFrame:
    """Ids may restart each year, so the year is matched where it is known. An id that is still ambiguous is unused."""
    keys = crashes.select("crash_id", "kind", "site", year=pl.col("date").dt.year())
    keys = keys.sort(pl.all()).with_row_index("crash")
    has_year = "year" in vehicles.columns and not vehicles["year"].has_nulls()
    on = ["crash_id", "year"] if has_year else ["crash_id"]
    return vehicles.join(keys.unique(on, keep="none").select(*on, "kind", "site", "crash"), on=on)


def _input(name: str, present: list[str]) -> pl.Expr:
    """A column that the feed has lost since training counts as missing."""
    column, is_level, level = name.partition("=")
    if column not in present:
        return pl.lit(None, pl.Float64)
    return pl.col(column) == level if is_level else pl.col(column)
