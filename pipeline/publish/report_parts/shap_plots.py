"""The SHAP summary and dependence plots, from a bounded sample of the explained sites."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.exhibits import TableExhibit
from roadrisk.pipeline.core.plain_names import in_words
from roadrisk.pipeline.explain.vocabulary import BASE
from roadrisk.pipeline.ranking.sites import Ranking

SUMMARY_FEATURES = 12
DEPENDENCE_PLOTS = 6
SAMPLED_SITES = 300
MOST_CATEGORIES = 12
PLACES = ("Strongest feature", "Second", "Third")
MODEL_NAMES = {
    "expected": "Expected crashes",
    "expected_ka": "Expected KA crashes",
    "expected_epdo": "Expected EPDO",
    "expected_cost_usd": "Expected cost",
    "hurdle_any": "Two-stage model: any crash",
    "hurdle_count": "Two-stage model: how many",
    "risk_lambda": "Risk rate λ",
}


@dataclass(frozen=True)
class FeatureDots:
    """One dot for each sampled site."""

    label: str
    multipliers: list[float]
    values: list[float | None]
    """The feature's value, or the index of its category."""
    categories: list[str]
    percentiles: list[float | None]
    """Of the value among the dots; None for a category."""
    has_dependence_plot: bool


@dataclass(frozen=True)
class ShapPlots:
    target: str
    explained_sites: int
    sampled_sites: int
    features: list[FeatureDots]


def main_model(ranking: Ranking) -> str:
    """The rows of `shap_values` that explain the ranking's measure most nearly."""
    model = ranking.order.measure.replace("excess_", "expected_")
    return model if model in MODEL_NAMES and (ranking.shap_summary["model"] == model).any() else "expected"


def explained_figure(ranking: Ranking) -> str:
    return MODEL_NAMES[main_model(ranking)].replace("Expected", "expected")


def shap_plots(ranking: Ranking) -> ShapPlots | None:
    model = main_model(ranking)
    rows = ranking.shap_values.filter(model=model)
    explained = rows["site_id"].unique().cast(pl.String)
    by_rank = ranking.sites["site_id"].filter(ranking.sites["site_id"].is_in(explained.implode()))
    if by_rank.is_empty():
        return None
    sample = by_rank.gather(np.unique(np.linspace(0, len(by_rank) - 1, SAMPLED_SITES).astype(int)))
    rows = rows.filter(pl.col("site_id").cast(pl.String).is_in(sample.implode())).sort("site_id")
    features: list[FeatureDots] = []
    strongest = _strongest(ranking.shap_summary.filter(model=model)).head(SUMMARY_FEATURES)
    for feature, label in strongest.select("feature", "feature_label").iter_rows():
        wanted = sum(dots.has_dependence_plot for dots in features) < DEPENDENCE_PLOTS
        features.append(_dots(label, rows.filter(feature=feature), wanted))
    return ShapPlots(explained_figure(ranking), len(by_rank), len(sample), features)


def shap_table(ranking: Ranking) -> TableExhibit:
    described = pl.format("{}: {} ({})", "feature_label", "direction", pl.col("mean_abs_contribution").round(2))
    by_model = _strongest(ranking.shap_summary).group_by(pl.col("model").cast(pl.String)).agg(described).sort("model")
    return TableExhibit(
        title="The features that matter most to each model",
        note="Whether a higher value raises or lowers the estimate. In brackets is the average size of its effect (the "
        "mean absolute SHAP value), on that model's own scale. "
        "shap_summary.parquet has every feature.",
        columns=["Model", *PLACES],
        rows=[
            [MODEL_NAMES.get(model, in_words(model)), *[*features, *[None] * len(PLACES)][: len(PLACES)]]
            for model, features in by_model.iter_rows()
        ],
    )


def _strongest(summary: pl.DataFrame) -> pl.DataFrame:
    used = summary.filter(pl.col("feature") != BASE, pl.col("mean_abs_contribution") > 0)
    return used.sort("mean_abs_contribution", "feature", descending=[True, False])


def _dots(label: str, rows: pl.DataFrame, wants_plot: bool) -> FeatureDots:
    values = rows["feature_value"].fill_nan(None)
    percentiles = (100 * (values.rank() - 0.5) / values.count()).round(0)
    categories: list[str] = []
    if not values.count():
        texts = rows["feature_text"].cast(pl.String)
        common = texts.drop_nulls().value_counts().sort("count", texts.name, descending=[True, False])
        categories = common[texts.name].head(MOST_CATEGORIES).to_list()
        values = texts.replace_strict(categories, range(len(categories)), default=None, return_dtype=pl.Float64)
    return FeatureDots(
        label,
        rows["contribution"].cast(pl.Float64).exp().round_sig_figs(3).to_list(),
        values.round_sig_figs(4).to_list(),
        [category.replace("_", " ") for category in categories],
        percentiles.to_list(),
        wants_plot and values.drop_nulls().n_unique() > 1,
    )
