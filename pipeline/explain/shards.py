"""Splits the work of explaining the models into self-contained shards, and does one."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.folded import FoldedGraph, graph_file, shap_file
from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.sites import Exposure
from roadrisk.pipeline.explain.shapley import Terms, shapley_values, tree_terms, weighted_sum
from roadrisk.pipeline.models.names import HURDLE_STAGES, RISK_MODEL, ROAD_MODEL, share_model
from roadrisk.pipeline.screening.backtest import top_share
from roadrisk.pipeline.screening.prior import YearlyModel
from roadrisk.pipeline.screening.score import Scores

BLEND = "blend"
_SHARD_SITES = 12_000
_LISTED_SHARE = 0.1
_SAMPLED_SITES = 2000


@dataclass(frozen=True)
class ExplainShard:
    files: dict[str, bytes]
    weights: dict[str, float]
    reference: dict[str, float]
    exposure: Exposure
    rows: pl.DataFrame
    """Model inputs, with `listed` for the sites whose single models are explained too."""


@dataclass(frozen=True)
class Explained:
    every_site: dict[str, Terms]
    """The blend's logarithm and the KA share's log-odds, from which the reasons come."""
    listed_sites: dict[str, Terms]


def sampled_sites(sites: int) -> Mask:
    """An even sample in the sites' order, so that a summary speaks for the network and not for its worst sites."""
    return np.arange(sites) % -(-sites // _SAMPLED_SITES) == 0


def listed_sites(by_rank: Indices, size: Floats) -> Mask:
    """The top 10 %, by count and by size, and the sample."""
    listed = sampled_sites(len(size)) | top_share(by_rank, size, _LISTED_SHARE)
    listed[by_rank[: int(_LISTED_SHARE * len(size)) + 1]] = True
    return listed


def plan_explanations(scores: Scores) -> list[ExplainShard]:
    rows = scores.inputs.table.with_columns(listed=listed_sites(scores.by_rank, scores.sites.size))
    record = scores.record
    return [
        ExplainShard(scores.files, record.estimator.weights, record.reference, record.encoding.exposure, part)
        for part in rows.iter_slices(_SHARD_SITES)
    ]


def explain_shard(shard: ExplainShard) -> Explained:
    files, rows = shard.files, shard.rows
    every_site = {BLEND: _blend_terms(shard)}
    if shap_file(share_model("ka"), 0) in files:
        every_site[share_model("ka")] = tree_terms(files, share_model("ka"), rows)

    listed = rows.filter("listed")
    single = {stage: tree_terms(files, stage, listed) for stage in HURDLE_STAGES if shap_file(stage, 0) in files}
    if graph_file(RISK_MODEL, 0) in files:
        risk = FoldedGraph(files, RISK_MODEL)
        terms = shapley_values(lambda table: np.log(risk.run(table)["risk_lambda"]), listed, shard.reference, pairs=2)
        single["risk_lambda"] = terms
    return Explained(every_site, single)


def _blend_terms(shard: ExplainShard) -> Terms:
    """The blend is linear in the models' logarithms, so their contributions blend by the same weights."""
    files, rows = shard.files, shard.rows
    parts = []
    for name, weight in shard.weights.items():
        if name == ROAD_MODEL:
            parts.append((weight, tree_terms(files, name, rows)))
            parts.append((weight, _power_law_terms(shard)))
        else:
            parts.append((weight, shapley_values(YearlyModel(files, name).ln_mean, rows, shard.reference)))
    return weighted_sum(parts)


def _power_law_terms(shard: ExplainShard) -> Terms:
    """The boosted Poisson model's offset, which its trees know nothing of."""
    graph = FoldedGraph(shard.files, ROAD_MODEL)
    reference = {column: shard.reference[column] for column in shard.exposure.ln_columns}
    return shapley_values(lambda table: graph.run(table)["ln_offset"], shard.rows, reference)
