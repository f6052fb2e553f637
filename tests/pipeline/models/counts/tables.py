"""Simulated tables with a known truth."""

import numpy as np
import polars as pl

from roadrisk.pipeline.features.model_inputs import TrainingSet

# Table 5 of Tang and Donnell (2019), nodes 3, 4, 6 and 7: the intercept, then PAPER_TERMS.
PAPER_TERMS = ["ln(aadt)", "access_density", "curve_density", "curve_degree_per_mi", "shoulder_rumble_strips"]
PAPER_NODES = np.array(
    [
        [-5.861, 0.770, 0.006, 0.023, 0.002, -0.168],
        [-6.032, 0.762, 0.009, 0.037, 0.002, -0.169],
        [-5.941, 0.744, 0.007, 0.039, 0.003, -0.230],
        [-5.781, 0.703, 0.011, 0.032, 0.006, -0.119],
    ]
)


def draw_counts(random, mean, k):
    return random.poisson(mean * random.gamma(1 / k, k, len(mean))).astype(float)


def pennsylvania(rows, seed, nodes=PAPER_NODES):
    """Roads like those of the paper's Tables 3 and 4, with `true_mean` and one year's `crashes`."""
    random = np.random.default_rng(seed)
    curves = random.gamma(0.9, 2.5, rows)
    roads = pl.DataFrame(
        {
            "aadt": random.lognormal(7.8, 0.8, rows).clip(74, 28_000).round(),
            "length_mi": random.normal(0.477, 0.125, rows).clip(0.1, 1.4),
            "speed_limit_mph": random.choice([35.0, 40, 45, 50, 55], rows, p=[0.15, 0.12, 0.25, 0.08, 0.4]),
            "passing_zone": 1.0 * (random.random(rows) < 0.285),
            "access_density": random.gamma(1.35, 12, rows).clip(0, 170),
            "curve_density": curves,
            "curve_degree_per_mi": (curves * random.gamma(1, 8, rows)).clip(0, 300),
            "shoulder_rumble_strips": 1.0 * (random.random(rows) < 0.082),
            "centre_rumble_strips": 1.0 * (random.random(rows) < 0.211),
            "hazard_rating": random.choice(list("3456"), rows, p=[0.06, 0.22, 0.53, 0.19]),
        }
    )
    speed, passing = roads["speed_limit_mph"].to_numpy(), roads["passing_zone"].to_numpy() > 0
    node = np.where(passing, 2 + (speed > 45), speed > 50)
    inputs = np.c_[np.ones(rows), np.log(roads["aadt"].to_numpy()), roads.select(PAPER_TERMS[1:]).to_numpy()]
    mean = np.exp((inputs * nodes[node]).sum(axis=1)) * roads["length_mi"].to_numpy()
    return roads.with_columns(true_mean=mean, crashes=draw_counts(random, mean, 0.4))


def training_set(roads, numeric, indicators=(), years=4.0):
    """`roads` has `aadt`, `length_mi` and `crashes` over the years."""
    sites = roads.with_columns(
        site=pl.int_range(pl.len()),
        fold=pl.int_range(pl.len()) % 5,
        years=pl.lit(years),
        ln_years=pl.lit(np.log(years)),
        ln_aadt=pl.col("aadt").log(),
        ln_length_mi=pl.col("length_mi").log(),
        is_rural_two_lane=pl.col("is_rural_two_lane") if "is_rural_two_lane" in roads.columns else pl.lit(1.0),
    )
    return TrainingSet(sites, sites, tuple(numeric), tuple(indicators))


def awkward_network(rows=3000, seed=0):
    """Four years of a network with excess zeros, two regimes, and every kind of troublesome column."""
    random = np.random.default_rng(seed)
    roads = pennsylvania(rows, seed)
    urban, aadt = random.random(rows) < 0.3, roads["aadt"].to_numpy()
    mean = 4 * roads["true_mean"].to_numpy() * np.where(urban, 2 * (aadt / 2500) ** 0.4, 1)
    present = random.random(rows) < 1 / (1 + 300 / aadt)
    crashes = draw_counts(random, mean, 0.3) * present
    severe = random.binomial(crashes.astype(int), 0.02)
    roads = roads.with_columns(
        pl.Series("area_type=urban", 1.0 * urban),
        pl.Series("surface=a:b (gravel)", 1.0 * ((crashes == 0) & (random.random(rows) < 0.1))),
        true_mean=mean / (1 + 300 / aadt),
        crashes=crashes,
        epdo=crashes + 276 * severe + 3 * random.binomial((crashes - severe).astype(int), 0.3),
        is_rural_two_lane=1.0 * ~urban,
        lanes=pl.lit(2.0),
        access_copy=pl.col("access_density"),
        heavy_tail=random.pareto(0.7, rows),
    )
    numeric = [*PAPER_TERMS[1:], "speed_limit_mph", "passing_zone", "lanes", "access_copy", "heavy_tail"]
    return training_set(roads, numeric, ["area_type=urban", "surface=a:b (gravel)"])
