"""What segments and intersections are both described by."""

from itertools import pairwise

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.periods import Period

_RURAL_SPEED_MPH = 45
_WIDELY_KNOWN = 0.9
_AADT_BANDS = (1000, 2500, 5000, 10_000, 15_000, 20_000, 30_000)


def known(sites: pl.DataFrame, name: str) -> pl.Expr:
    """The column, or nulls where the sites lack it."""
    return pl.col(name) if name in sites else pl.repeat(None, pl.len(), dtype=pl.Float64)


def is_rural(sites: pl.DataFrame, suffix: str = "") -> pl.Expr:
    """By area type, else by the speed limit; null where neither is known."""
    by_area = known(sites, f"area_type{suffix}").cast(pl.String) == "rural"
    return pl.coalesce(by_area, known(sites, f"speed_limit_mph{suffix}") >= _RURAL_SPEED_MPH)


def is_known_widely(aadt: pl.Series) -> bool:
    """Whether so few sites lack it that it can be an exposure term."""
    return aadt.count() >= _WIDELY_KNOWN * len(aadt)


def traffic_band(name: str) -> pl.Expr:
    """An AADT that few sites have, as a category. The others stay "not recorded", and get no invented figure."""
    between = (f"{low:,} to {high:,}" for low, high in pairwise(_AADT_BANDS))
    bands = [f"under {_AADT_BANDS[0]:,}", *between, f"over {_AADT_BANDS[-1]:,}"]
    number = pl.sum_horizontal((pl.col(name) >= cut for cut in _AADT_BANDS), ignore_nulls=False)
    return number.replace_strict(range(len(bands)), bands, return_dtype=pl.String).alias(f"counted_{name}")


def yearly_traffic(site_years: pl.DataFrame, name: str, sites: int, period: Period) -> Floats:
    """Sites x the period's calendar years."""
    first_year, last_year = period.first_day.year, period.last_day.year
    rows = site_years.filter(pl.col("year").is_between(first_year, last_year))
    yearly = np.full((sites, last_year - first_year + 1), np.nan)
    yearly[rows["site"].to_numpy(), rows["year"].to_numpy() - first_year] = rows[name].cast(pl.Float64).to_numpy()
    return yearly


def with_climate(features: pl.DataFrame, climate: pl.DataFrame | None) -> pl.DataFrame:
    if climate is not None:
        sites = features.select(site=pl.int_range(pl.len()).cast(climate["site"].dtype))
        by_site = sites.join(climate, on="site", how="left", maintain_order="left")
        features = features.hstack(by_site.drop("site", *features.columns, strict=False).cast(pl.Float64))
    return features.fill_nan(None)
