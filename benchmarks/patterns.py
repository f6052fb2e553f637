"""`python -m benchmarks.patterns`: how often planted patterns are flagged, and ordinary sites, in simulation."""

import tempfile
from pathlib import Path

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.score import diagnose
from roadrisk.pipeline.diagnosis.train import train_patterns
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.train import train_screening
from roadrisk.pipeline.simulate import Patterns, simulate
from roadrisk.schemas.settings.load import parse_settings

ENOUGH_TO_TELL = 30
"""Crashes of all kinds at a site."""


def flags_and_truth(folder: Path, seed: int, notices: Notices) -> pl.DataFrame:
    """The patterns of 600 simulated miles with 60 planted sites, beside the simulator's truth."""
    plants = Patterns(slippery_curves=20, dark_crossings=20, rear_end_junctions=20)
    truth = simulate(folder, 600, 5, seed, feeds=("roads", "volumes", "crashes"), geometry=False, patterns=plants)
    settings = parse_settings('[models]\ninclude = ["boosted_poisson", "nearby_history"]\n')
    network = build_network(read_drop(folder, settings, None, notices, None), settings, notices)
    sites = segment_sites(network, None, settings)
    scores = score_sites(sites, train_screening(sites, settings, notices), settings, notices)
    patterns = diagnose(scores, train_patterns(scores, settings, notices), settings, notices).patterns
    assert patterns is not None
    assert truth.patterns is not None
    place = pl.col("from_measure").round(3)
    patterns = patterns.join(sites.labels.select("site_id", "route_id", place), on="site_id")
    return patterns.join(truth.patterns.with_columns(place), on=["route_id", "from_measure", "pattern"])


def flag_rates(rows: pl.DataFrame) -> pl.DataFrame:
    """By pattern: the share flagged of planted sites with enough crashes, of ordinary ones, and of such busy ones."""
    is_busy, is_ordinary = pl.col("recorded_crashes") >= ENOUGH_TO_TELL, pl.col("plant").is_null()
    return rows.group_by("pattern", maintain_order=True).agg(
        planted_sites=(pl.col("planted") & is_busy).sum(),
        planted=pl.col("flagged").filter("planted", is_busy).mean(),
        ordinary=pl.col("flagged").filter(is_ordinary).mean(),
        busy_ordinary=pl.col("flagged").filter(is_ordinary, is_busy).mean(),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = pl.concat(flags_and_truth(Path(folder) / str(seed), seed, Notices()) for seed in range(3))
    with pl.Config(tbl_rows=-1, float_precision=4):
        print(flag_rates(rows))


if __name__ == "__main__":
    main()
