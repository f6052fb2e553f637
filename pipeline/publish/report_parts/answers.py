"""What is wrong and where, summed over the network for the report's sections."""

from typing import Any

import polars as pl

from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.publish.report_parts.wording import place_names
from roadrisk.pipeline.publish.tables import RunResults
from roadrisk.pipeline.treatments.saving import known_sum

SITES_PER_PATTERN = 3
Row = dict[str, Any]


def site_names(results: RunResults) -> pl.DataFrame:
    unit = results.network.measure_unit
    return pl.concat(each.sites.select("site_id", place=place_names(each.sites, unit)) for each in results.rankings)


def pattern_totals(patterns: pl.DataFrame | None, names: pl.DataFrame, keeps_left: bool) -> list[Row]:
    """The patterns that stand out most often first, each with the flagged sites that have the most crashes to spare."""
    if patterns is None:
        return []
    labels = pattern_labels(keeps_left)
    patterns = patterns.with_columns(pl.col("pattern").cast(pl.String)).filter(pl.col("pattern").is_in(list(labels)))
    worst = (
        patterns.filter("flagged")
        .join(names, on="site_id")
        .sort(pl.col("similar_crashes") - pl.col("expected_crashes"), "site_id")
        .group_by("pattern")
        .agg(worst=pl.struct("site_id", "place", "observed_crashes").head(SITES_PER_PATTERN))
    )
    totals = patterns.group_by("pattern").agg(
        pl.sum("observed_crashes", "expected_crashes", "flagged"), known_sum("expected_ka")
    )
    ordered = totals.join(worst, on="pattern", how="left").sort("flagged", "pattern", descending=[True, False])
    return ordered.with_columns(pl.col("worst").fill_null([]), label=pl.col("pattern").replace(labels)).to_dicts()


def worst_corridors(corridors: pl.DataFrame | None, most: int) -> list[Row]:
    """For KA crashes, or else for all."""
    if corridors is None:
        return []
    kind = "ka" if (corridors["crash_kind"] == "ka").any() else "all"
    return corridors.filter(crash_kind=kind)["name", "crash_kind", "corridor_rank"].head(most).to_dicts()
