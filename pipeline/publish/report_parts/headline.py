"""How much of the expected harm lies on how little road, and what changed since the last run."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.route_words import UNIT_NAMES
from roadrisk.pipeline.network.lineage import Lineage
from roadrisk.pipeline.publish.report_parts.wording import SEVERE, place_names
from roadrisk.pipeline.publish.tiers import site_size
from roadrisk.pipeline.ranking.sites import Ranking
from roadrisk.pipeline.screening.backtest import Backtest
from roadrisk.schemas.units import MeasureUnit

SIZE_PERCENTS = (1, 5, 10)
MOST_CHANGES_NAMED = 3


@dataclass(frozen=True)
class Share:
    size_pct: int
    size: float
    """A length, or a number of intersections."""
    harm_pct: float
    harm: float


@dataclass(frozen=True)
class Headline:
    """Of one kind of site."""

    harm_name: str
    harm: float
    size: float
    shares: dict[int, Share]
    """By percent of the size."""
    curve: list[list[float]]
    """Percent of the size, and percent of the harm."""


@dataclass(frozen=True)
class Place:
    site_id: str
    name: str
    rank: int | None
    """None for a site that is no longer in the network."""


@dataclass(frozen=True)
class Moves:
    total: int
    named: list[Place]


@dataclass(frozen=True)
class SiteChange:
    name: str
    fate: str
    now: list[Place]


@dataclass(frozen=True)
class SiteChanges:
    counts: dict[str, int]
    """By fate."""
    named: list[SiteChange]


def has_severities(sites: pl.DataFrame) -> bool:
    return sites["expected_ka"].is_not_null().any()


def harm_of(sites: pl.DataFrame) -> float:
    return float(sites["expected_ka" if has_severities(sites) else "expected_crashes"].sum())


def summarise(sites: pl.DataFrame, by_ka: bool) -> Headline:
    """Goes down the ranking. A site that straddles a cut counts in proportion."""
    column, name = ("expected_ka", SEVERE) if by_ka else ("expected_crashes", "crashes")
    size = np.r_[0, sites.select(site_size(sites).cum_sum()).to_series().to_numpy()]
    harm = np.r_[0, sites[column].fill_null(0).cum_sum().to_numpy()]
    size_pct, harm_pct = 100 * size / size[-1], 100 * harm / (harm[-1] or 1)
    shares = {}
    for cut in SIZE_PERCENTS:
        carried = float(np.interp(cut, size_pct, harm_pct))
        shares[cut] = Share(cut, float(size[-1]) * cut / 100, carried, float(harm[-1]) * carried / 100)
    steps = np.r_[np.arange(0, 10, 0.25), np.arange(10, 101)]
    curve = np.column_stack([steps, np.interp(steps, size_pct, harm_pct)]).tolist()
    return Headline(name, float(harm[-1]), float(size[-1]), shares, curve)


def backtest_in_brief(backtest: Backtest, measure: str, per_length: bool, unit: MeasureUnit | None) -> str:
    """Our capture of the gravest crashes that were tested, against the HSM's best. Intersections have no `unit`."""
    scores, name = (backtest.ka, SEVERE) if backtest.ka else (backtest.crashes, "crashes")
    ours = next(score.capture_pct[1] for score in scores if score.method == "roadrisk")
    hsm = max(score.capture_pct[1] for score in scores if score.method.startswith("manual"))
    is_this_order = per_length == bool(unit) and measure == ("expected_ka" if backtest.ka else "expected_crashes")
    per_unit = f" per {UNIT_NAMES[unit]}" if unit else ""
    other_order = f" That test ranked by expected {name}{per_unit}, which is not this report's order."
    return (
        f"In a held-back year, the top 5\u00a0% of {'the road' if unit else 'intersections'} caught {ours:.1f}\u00a0% "
        f"of the later {name}; the Highway Safety Manual's method, at its best, caught {hsm:.1f}\u00a0%."
        f"{'' if is_this_order else other_order}"
    )


def places(sites: pl.DataFrame, unit: MeasureUnit) -> list[Place]:
    return [Place(*row) for row in sites.select("site_id", place_names(sites, unit), "site_rank").rows()]


def moves(site_ids: list[str], ranking: Ranking, former: pl.DataFrame | None, unit: MeasureUnit) -> Moves:
    present = ranking.sites.filter(pl.col("site_id").is_in(site_ids))
    names = {} if former is None else dict(former.drop_nulls("name")["site_id", "name"].iter_rows())
    gone = [Place(each, names.get(each, each), None) for each in sorted(set(site_ids) - set(present["site_id"]))]
    named = places(present, unit) + gone
    return Moves(len(named), named[:MOST_CHANGES_NAMED])


def site_changes(lineage: Lineage, rankings: list[Ranking], unit: MeasureUnit) -> SiteChanges:
    """The last run's sites that are no more. Those whose successors rank highest are named."""
    if (news := lineage.news) is None:
        return SiteChanges({}, [])
    now = pl.concat(each.sites.select("site_id", place_names(each.sites, unit), "site_rank") for each in rankings)
    now = now.join(lineage.successors["former_id", "site_id"], on="site_id").sort("site_rank")
    first = now.group_by(site_id="former_id").agg(pl.min("site_rank"))
    worst = news.join(first, on="site_id", how="left").sort("site_rank", "site_id", nulls_last=True)
    named = [
        SiteChange(name or each, fate, [Place(*row) for row in now.filter(former_id=each).drop("former_id").rows()])
        for each, name, fate in worst["site_id", "name", "fate"].head(MOST_CHANGES_NAMED).rows()
    ]
    return SiteChanges(dict(news["fate"].value_counts().sort("fate").iter_rows()), named)
