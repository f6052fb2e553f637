"""What a place can expect, and the treatments that the run found to suit it."""

from dataclasses import dataclass

import polars as pl
from scipy.special import gammaincinv

from roadrisk.pipeline.features.descriptions import known
from roadrisk.pipeline.publish.basis import FORECAST
from roadrisk.pipeline.study.run import Run
from roadrisk.pipeline.treatments.saving import known_sum

_INTERVAL = (0.05, 0.95)


@dataclass(frozen=True)
class Expected:
    """Crashes a year. The interval is the 90 % one of their long-run mean."""

    crashes: float
    low: float
    high: float
    similar: float
    ka: float | None
    pedestrian: float | None
    bicycle: float | None


def expected_at(pieces: pl.DataFrame) -> Expected:
    """The sites' gamma distributions, added up as one with the same mean and variance."""
    part, crashes = pl.col("forecast_share"), pl.col("expected_crashes")
    sums = pieces.with_columns(pl.col("expected_pedestrian", "expected_bicycle") * part).select(
        mean=(crashes * part).sum(),
        variance=(crashes**2 * part / pl.col("gamma_shape")).sum(),
        similar=(pl.col("similar_crashes") * pl.col("share")).sum(),
        ka=pl.when(pl.col("tells_ka").all()).then((pl.sum_horizontal(FORECAST[:2]) * part).sum()),
        pedestrian=known_sum("expected_pedestrian"),
        bicycle=known_sum("expected_bicycle"),
    )
    mean, variance, *others = sums.row(0)
    low, high = gammaincinv(mean**2 / variance, _INTERVAL) * variance / mean if variance else (mean, mean)
    return Expected(mean, float(low), float(high), *others)


def treatments_that_suit(pieces: pl.DataFrame, run: Run) -> pl.DataFrame | None:
    """Each taken alone, over the sites here that it suits, or suits `only_if` something holds. The best come first."""
    if (listed := run.table("treatments")) is None:
        return None
    parts = pieces.group_by("site_id").agg(pl.sum("share", "forecast_share"))
    rows = listed.filter(pl.col("site_id").is_in(parts["site_id"].implode())).collect().join(parts, on="site_id")
    rows = rows.with_columns(
        pl.col("crashes_saved", "ka_saved", "benefit_usd") * pl.col("forecast_share"),
        pl.col("first_cost_usd", "cost_usd") * pl.col("share"),
        only_if=known(rows, "only_if").cast(pl.String),
    ).sort("benefit_usd", "site_id", descending=True)
    totals = rows.group_by("treatment", "title", is_open=pl.col("only_if").is_not_null()).agg(
        *map(known_sum, ("crashes_saved", "ka_saved", "benefit_usd", "first_cost_usd", "cost_usd")),
        pl.first("only_if", "check_on_site"),
        pl.any("cost_is_placeholder"),
        sites=pl.len(),
    )
    # One junction's milepost would seem to be that of them all.
    plain = pl.col("only_if").str.replace(r" \(at the junction .*", "")
    totals = totals.with_columns(only_if=pl.when(pl.col("sites") > 1).then(plain).otherwise("only_if"))
    net = pl.col("benefit_usd") - pl.col("cost_usd").fill_null(0)
    return totals.filter(pl.col("benefit_usd") > 0).sort("is_open", -net, "treatment")
