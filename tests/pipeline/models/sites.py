"""Sites whose true mean is known, as the yearly models are given them."""

import numpy as np
import polars as pl

from roadrisk.pipeline.features.model_inputs import TrainingSet


def site_years(sites, rate, years=4, seed=0):
    """Narrow shoulders double the risk only on gravel, which no additive model can say."""
    random = np.random.default_rng(seed)
    table = pl.DataFrame(
        {
            "site": np.arange(sites),
            "fold": np.arange(sites) % 5,
            "length_mi": random.uniform(0.1, 1, sites),
            "aadt": random.lognormal(8, 0.8, sites),
            "shoulder_width_ft": random.integers(0, 9, sites) * 1.0,
            "noise": random.standard_cauchy(sites),
            "surface": random.choice(["paved", "gravel"], sites, p=[0.6, 0.4]),
        }
    ).with_columns(
        (pl.col("surface") == "gravel").cast(pl.Float64).alias("surface=gravel"),
        ln_aadt=pl.col("aadt").log(),
        ln_length_mi=pl.col("length_mi").log(),
        true_risk=1.0 + ((pl.col("surface") == "gravel") & (pl.col("shoulder_width_ft") < 4)),
        years=1.0,
        ln_years=0.0,
    )
    table = table.with_columns(
        true_mean=rate * pl.col("length_mi") * (pl.col("aadt") / 3000) ** 0.8 * pl.col("true_risk")
    )
    means = table["true_mean"].to_numpy() * random.gamma(5, 1 / 5, sites)
    return pl.concat(table.with_columns(year=year, crashes=random.poisson(means) * 1.0) for year in range(years))


def training_set(rows):
    sites = rows.group_by("site", maintain_order=True).agg(
        pl.col("crashes", "years").sum(), pl.exclude("crashes", "years").first()
    )
    sites = sites.with_columns(ln_years=pl.col("years").log())
    return TrainingSet(sites, rows, ("shoulder_width_ft", "noise"), ("surface=gravel",))


def with_odd_rows(rows):
    """Adds missing, huge and unseen values."""
    odd = rows.head(4).with_columns(
        shoulder_width_ft=pl.Series([None, 1e9, -1e9, 3.0]),
        noise=pl.Series([1e30, None, 0, float("nan")]),
        surface=pl.Series(["cobbles", None, "gravel", "cobbles"]),
    )
    return pl.concat([rows, odd])
