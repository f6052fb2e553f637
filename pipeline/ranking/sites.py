"""Puts the scored and explained sites of one set in order, and says what changed since the run before."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.explain.contributions import contributions
from roadrisk.pipeline.explain.reasons import effects, factors, reasons
from roadrisk.pipeline.explain.shards import Explained
from roadrisk.pipeline.explain.tables import shap_tables
from roadrisk.pipeline.explain.vocabulary import feature_values
from roadrisk.pipeline.features.model_inputs import NOT_RECORDED
from roadrisk.pipeline.screening.backtest import Backtest
from roadrisk.pipeline.screening.empirical_bayes import Gamma
from roadrisk.pipeline.screening.measures import PATTERN_MEASURES, Order, chance_in_top
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings import Settings

# The relative variance of a site's share of pedestrian or bicycle crashes, which its few such crashes hardly lessen.
_PATTERN_SHARE_VARIANCE = 0.3


class TopChange(Record):
    """Site ids that entered or left the top since the previous run."""

    top_sites: int
    entered: list[str]
    left: list[str]


@dataclass(frozen=True)
class Ranking:
    sites: pl.DataFrame
    """The site set's published table by rank, with `geometry` last where there is one."""
    ranked_values: pl.Series
    """What each of those rows is ordered by: the measure, or the measure over the size."""
    site_history: pl.DataFrame
    """`site_id`, `first_day`, `last_day`, `years`, `observed_crashes`, `observed_ka`: one row per site and year."""
    shap_values: pl.DataFrame
    """`site_id`, `model`, `feature`, `contribution`, `feature_value` (Float64) and `feature_text`."""
    shap_summary: pl.DataFrame
    """`model`, `feature`, `feature_label`, `mean_abs_contribution` and `direction`."""
    factors: pl.DataFrame
    """`site_id`, `feature` in words and `contribution`: what a card shows of `shap_values`, in its order."""
    order: Order
    top_change: TopChange | None
    backtest: Backtest | None

    @property
    def trusted(self) -> pl.DataFrame:
        """The sites whose location is not in doubt."""
        return self.sites.filter(~pl.col("location_doubtful"))


@dataclass(frozen=True)
class PreviousRun:
    order: str
    ranks: pl.DataFrame
    """`site_id`, `site_rank` and `location_doubtful`."""
    successors: pl.DataFrame
    """`former_id` and `site_id`, for sites that have been split or joined since."""


def _with_previous_rank(
    ranked: pl.DataFrame, order: str, previous: PreviousRun | None, top_sites: int
) -> tuple[pl.DataFrame, TopChange | None]:
    """Ranks made by another rule are not comparable, so they give null."""
    if previous is None or previous.order != order:
        return ranked.with_columns(previous_rank=pl.lit(None, pl.Int64)), None
    before = previous.ranks.sort("site_rank").rename({"site_id": "former_id"})
    top_now = ranked.filter(~pl.col("location_doubtful"))["site_id"].head(top_sites)
    doubted = ranked.filter("location_doubtful")["site_id"].implode()
    was_top = before.filter(~pl.col("location_doubtful"), ~pl.col("former_id").is_in(doubted))["former_id"].head(
        top_sites
    )
    before = before.join(previous.successors["former_id", "site_id"], on="former_id", how="left", maintain_order="left")
    before = before.with_columns(pl.coalesce("site_id", "former_id"))
    top_before = before.filter(pl.col("former_id").is_in(was_top.implode()))
    has_stayed = pl.col("site_id").is_in(top_now.implode()).any().over("former_id")
    change = TopChange(
        top_sites=len(top_now),
        entered=top_now.filter(~top_now.is_in(top_before["site_id"].implode())).to_list(),
        left=top_before.filter(~has_stayed)["site_id"].unique(maintain_order=True).to_list(),
    )
    ranks = before.group_by("site_id").agg(previous_rank=pl.col("site_rank").min().cast(pl.Int64))
    return ranked.join(ranks, on="site_id", how="left", maintain_order="left"), change


def rank_sites(
    scores: Scores,
    explained: list[Explained],
    previous: PreviousRun | None,
    settings: Settings,
    notices: Notices,
    titles: Mapping[str, str] | None = None,
) -> Ranking:
    """`titles` has the words for the treatments that were built."""
    found, values = contributions(scores, explained), feature_values(scores)
    told = effects(scores, found, values)
    table = scores.figures.with_columns(
        *reasons(scores, told),
        *scores.sites.shown,
        *_treated(scores.sites, titles or {}),
        pl.Series("p_top_5pct", _chance_in_top(scores), nan_to_null=True),
        *_groups(scores.sites, settings.ranking.group_by),
    )[scores.by_rank].with_columns(site_rank=pl.int_range(1, pl.len() + 1))
    if settings.ranking.group_by:
        table = table.with_columns(group_rank=pl.int_range(1, pl.len() + 1).over("site_group"))
    table, top_change = _with_previous_rank(table, str(scores.order), previous, settings.ranking.top_sites)
    if previous and not top_change:
        notices.info("order_changed", f"The last run was ranked by {previous.order}, so previous_rank is null.")
    shap_values, shap_summary = shap_tables(scores, found, values)
    return Ranking(
        sites=table.select(name for name in scores.sites.listing.names if name in table),
        ranked_values=scores.ranked_values[scores.by_rank],
        site_history=_site_history(scores),
        shap_values=shap_values,
        shap_summary=shap_summary,
        factors=factors(scores, told),
        order=scores.order,
        top_change=top_change,
        backtest=scores.record.backtest,
    )


def _chance_in_top(scores: Scores) -> Floats:
    """For the plain measures, the chance is that of the true mean behind them. NaN where a site has no figure."""
    order, figures, estimated, sites = scores.order, scores.figures, scores.estimate, scores.sites
    belief = estimated.crashes
    if order.measure in PATTERN_MEASURES:
        belief = belief.times(figures[order.measure].to_numpy() / belief.mean, np.asarray(_PATTERN_SHARE_VARIANCE))
    elif scores.harm and order.outcome != "crashes":
        belief = belief.times(scores.harm.per_crash(order.outcome), scores.harm.relative_variance(order.outcome))
    baseline = figures[f"similar_{order.outcome}"].to_numpy() if order.is_excess else np.zeros(len(sites))
    divisor = sites.ranked_size if order.per_size else np.ones(len(sites))
    if order.is_rate:
        divisor = sites.size * figures.select(list(sites.traffic)).to_numpy().sum(axis=1)
    known, chance = ~np.isnan(divisor + belief.mean), np.full(len(sites), np.nan)
    chance[known] = chance_in_top(
        Gamma(belief.mean[known], belief.shape[known]), baseline[known], divisor[known], sites.size[known]
    )
    return chance


def _treated(sites: SiteSet, titles: Mapping[str, str]) -> list[pl.Series]:
    if sites.works is None:
        return []
    title = pl.col("treatment").replace(titles)
    done = pl.format("{}, finished {}", title, "end_date").unique(maintain_order=True).str.join("; ")
    is_recent = pl.col("end_date").max() >= sites.period.first_day
    caveat = pl.when(is_recent).then(pl.lit(". Its earlier crashes count for less.")).otherwise(pl.lit("."))
    words = sites.works.sort("end_date", "treatment").group_by("site_id").agg(treated=done + caveat)
    return [sites.labels.select("site_id").join(words, on="site_id", how="left", maintain_order="left")["treated"]]


def _groups(site_set: SiteSet, group_by: tuple[str, ...]) -> list[pl.Series]:
    if not group_by:
        return []
    sites = site_set.attributes
    # An intersection is grouped by its major road's attributes, and by none that only the other kind of site has.
    group_by = tuple(f"{name}_major" if name not in sites and f"{name}_major" in sites else name for name in group_by)
    if site_set.is_one_of_several and not site_set.exposure.size:
        sites = sites.with_columns(pl.lit(None, pl.String).alias(name) for name in group_by if name not in sites)
    if unknown := [name for name in group_by if name not in sites.columns]:
        choices = ", ".join(name for name, dtype in sites.schema.items() if dtype == pl.String and name != "site_id")
        raise ConfigurationError(
            f"[ranking] group_by names {', '.join(unknown)}, which the sites do not have.",
            f"Choose among {choices}, or name that column as a category feature of a road layer.",
        )
    words = (
        (pl.col(name).round().cast(pl.Int64) if sites[name].dtype.is_float() else pl.col(name))
        .cast(pl.String)
        .replace(site_set.spellings.get(name.removesuffix("_major"), {}))
        .fill_null(NOT_RECORDED)
        for name in group_by
    )
    return [sites.select(site_group=pl.concat_str(words, separator=" / ")).to_series()]


def _site_history(scores: Scores) -> pl.DataFrame:
    history, sites = scores.history, scores.figures.select("site_id")
    ka = history.ka if scores.harm and history.tells_serious else np.full(history.ka.shape, np.nan)
    return pl.concat(
        sites.with_columns(
            first_day=period.first_day,
            last_day=period.last_day,
            years=history.years[:, year],
            observed_crashes=pl.Series(history.crashes[:, year]).cast(pl.Int64),
            observed_ka=pl.Series(ka[:, year], nan_to_null=True).cast(pl.Int64),
        )
        for year, period in enumerate(history.periods)
    )
