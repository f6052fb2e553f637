"""`shap_values.parquet` and `shap_summary.parquet`."""

import numpy as np
import polars as pl

from roadrisk.pipeline.explain.contributions import Contributions
from roadrisk.pipeline.explain.shapley import Terms
from roadrisk.pipeline.explain.shards import listed_sites, sampled_sites
from roadrisk.pipeline.explain.vocabulary import BASE, FOLD_MODEL, label, road_feature
from roadrisk.pipeline.screening.score import Scores

_CLEAR_CORRELATION = 0.3


def shap_tables(scores: Scores, found: Contributions, values: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The listed sites' contributions, and their summary over the even sample."""
    listed = listed_sites(scores.by_rank, scores.sites.size)
    sites = scores.figures.select("site_id", sampled=sampled_sites(len(listed))).filter(listed)
    values = values.filter(listed)
    models = {name: terms[listed] for name, terms in found.every_site.items()} | found.listed_sites
    table = pl.concat(part for model, terms in models.items() for part in _rows(model, terms, sites, values))
    return table.drop("sampled"), _summary(table.filter("sampled", pl.col("feature") != BASE))


def _rows(model: str, terms: Terms, sites: pl.DataFrame, values: pl.DataFrame) -> list[pl.DataFrame]:
    constant = np.full(sites.height, terms.base.mean())
    parts = []
    for feature, contribution in {BASE: constant, FOLD_MODEL: terms.base - constant, **terms.by_feature}.items():
        if feature != BASE and feature != "history" and np.abs(contribution).max() < 1e-12:
            continue
        value = values.get_column(road_feature(feature), default=None)
        is_text = value is not None and value.dtype == pl.String
        parts.append(
            sites.with_columns(
                model=pl.lit(model),
                feature=pl.lit(feature),
                contribution=contribution,
                feature_value=pl.lit(None if is_text else value).cast(pl.Float64),
                feature_text=pl.lit(value if is_text else None).cast(pl.String),
            )
        )
    return parts


def _summary(sample: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for (model, feature), group in sample.group_by("model", "feature", maintain_order=True):
        size = float(np.abs(group["contribution"].to_numpy()).mean())
        rows.append((model, feature, label(feature), size, _direction(group)))
    columns = ["model", "feature", "feature_label", "mean_abs_contribution", "direction"]
    summary = pl.DataFrame(rows, schema=columns, orient="row")
    return summary.sort("model", "mean_abs_contribution", "feature", descending=[False, True, False])


def _direction(group: pl.DataFrame) -> str:
    """Whether a higher value goes with a higher contribution."""
    if group["feature_text"].count():
        return "by category"
    known = group.drop_nulls("feature_value")
    correlation = known.select(pl.corr("feature_value", "contribution", method="spearman").fill_nan(None)).item()
    if correlation is None or abs(correlation) < _CLEAR_CORRELATION:
        return "mixed"
    return "raises" if correlation > 0 else "lowers"
