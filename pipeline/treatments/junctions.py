"""How junctions and segments meet: the intersections along a road, and the junctions within a segment."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.features.descriptions import known
from roadrisk.pipeline.network.intersections.control import CRASH_REPORTS, reported_controls
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.units import FEET_PER_MILE, MeasureUnit, miles_per_unit

_AT_JUNCTION_FT = 250
_FEWEST_CRASHES, _LEAST_SHARE = 4, 0.25
# On Washington's state highways in 2006 to 2009, 28 % of crashes were junction-related.
_USUAL_JUNCTION_SHARE = 0.3
JUNCTION_GROUPS = ("angle", "rear_end")


def intersections_along(table: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Each `intersection` and each `segment` of its major road that it touches, as rows of the table of sites."""
    pairs = network.touching_pairs()
    if network.intersections is None or pairs.is_empty():
        return pairs
    pairs = pairs.select(
        segment=_rows_of(network.sites, table)[pairs["segment"]],
        intersection=_rows_of(network.intersections.sites, table)[pairs["intersection"]],
    ).drop_nulls()
    return pairs.filter(table["route_id"][pairs["segment"]] == table["route_id"][pairs["intersection"]])


def _rows_of(sites: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
    """Null for a kind of site that is not ranked."""
    return sites["site_id"].replace_strict(table["site_id"], range(table.height), default=None, return_dtype=pl.Int64)


def junction_reach(unit: MeasureUnit) -> float:
    return _AT_JUNCTION_FT / FEET_PER_MILE / miles_per_unit(unit)


def with_main_junctions(table: pl.DataFrame, network: Network) -> pl.DataFrame:
    """For a segment whose junction-related crashes gather at one point, adds that `junction_measure`, the
    `junction_part` of them that is there, and the `control` that their reports agree on."""
    crashes, nothing = network.crashes, pl.lit(None, pl.Float64)
    if crashes.schema.get("junction_related") != pl.Boolean:
        return table.with_columns(junction_measure=nothing, junction_part=nothing)
    reach = junction_reach(network.measure_unit)
    told = [name for name in ("site", "measure", "junction_related", "date", "traffic_control") if name in crashes]
    related = crashes.select(told).with_columns(of_all=pl.len().over("site")).filter("junction_related")
    related = related.sort("site", "measure")
    # One axis for all segments, on which no two of them are within reach of each other.
    measure = related["measure"].to_numpy()
    axis = related["site"].to_numpy() * (np.ptp(measure) + 3 * reach if len(measure) else 0) + measure
    near = np.searchsorted(axis, axis + reach, "right") - np.searchsorted(axis, axis - reach)
    most_reported = pl.struct(pl.Series("near", near), pl.len().over("site", "measure")).rank("min")
    related = related.with_columns(rank=most_reported).with_columns(
        junction_measure=pl.col("measure").get(pl.col("rank").arg_max()).over("site"), related=pl.len().over("site")
    )
    there = related.filter((pl.col("measure") - pl.col("junction_measure")).abs() <= reach)
    there = there.filter(pl.len().over("site") >= pl.max_horizontal(_FEWEST_CRASHES, _LEAST_SHARE * pl.col("of_all")))
    found = there.group_by("site").agg(pl.first("junction_measure"), junction_part=pl.len() / (pl.first("related") + 1))
    found = found.join(reported_controls(there).rename({"control": "reported"}), on="site", how="left")
    found = found.with_columns(site_id=network.sites["site_id"][found["site"]])
    joined = table.join(found, on="site_id", how="left", maintain_order="left")
    reported = pl.col("reported")
    return joined.with_columns(
        control=pl.coalesce(known(table, "control").cast(pl.String), reported),
        control_source=pl.coalesce(
            known(table, "control_source").cast(pl.String), pl.when(reported.is_not_null()).then(pl.lit(CRASH_REPORTS))
        ),
    ).drop("site", "reported")


def unmarked_junction_share(total: Floats, groups: Mapping[str, Floats]) -> Floats | float:
    """What is taken to be at junctions where reports do not say: the angle and rear-end crashes, or a usual share."""
    if not set(JUNCTION_GROUPS) <= set(groups):
        return _USUAL_JUNCTION_SHARE
    return (sum(groups[name] for name in JUNCTION_GROUPS) / (total + 1e-300)).clip(0, 1)
