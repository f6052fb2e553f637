"""Sites that are not segments go through the same training, scoring, explaining and ranking."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import FOLDS, Exposure, SiteSet
from roadrisk.pipeline.explain.shards import explain_shard, plan_explanations
from roadrisk.pipeline.ranking.sites import rank_sites
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.train import train_screening
from roadrisk.schemas.fields.outputs import HOTSPOTS
from roadrisk.schemas.settings import Settings

SITES, YEARS = 600, 4


def level_crossings(*, has_traffic, has_gates):
    """Crossings with no route, length or position. One without gates has twice the crashes."""
    random = np.random.default_rng(0)
    aadt, gated = random.lognormal(8, 0.7, SITES).round(), random.random(SITES) < 0.5
    truth = 0.8 * (aadt / 3000) ** 0.7 * np.where(gated, 1, 2) * random.gamma(4, 1 / 4, SITES)
    site = np.repeat(np.arange(SITES), random.poisson(YEARS * truth))
    days = [date(2020, 1, 1) + timedelta(int(day)) for day in random.integers(0, 1461, len(site))]
    severity = random.choice(list("KABCO"), len(site), p=[0.02, 0.08, 0.2, 0.2, 0.5])
    labels = pl.DataFrame({"site": np.arange(SITES), "site_id": [f"X{n}" for n in range(SITES)], "aadt": aadt})
    known = labels.select(gates=pl.Series(np.where(gated, "yes", "no"))).select(["gates"] * has_gates)
    sites = SiteSet(
        listing=HOTSPOTS,
        labels=labels,
        attributes=known,
        measure_unit="mi",
        period=Period(first_day=date(2020, 1, 1), last_day=date(2023, 12, 31)),
        crashes=pl.DataFrame({"site": site, "date": days, "date_precision": "day", "severity": severity}),
        size=np.ones(SITES),
        size_name="crossings",
        exposure=Exposure(size=None, traffic=("aadt",) * has_traffic),
        traffic={"aadt": np.tile(aadt[:, None], YEARS)} if has_traffic else {},
        describe=lambda traffic: pl.DataFrame([*known, *(pl.Series(*item) for item in traffic.items())]),
        site_types=gated.astype(np.int64) * has_gates,
        folds=np.arange(SITES) % FOLDS,
        models=("nb_spf", "boosted_poisson"),
    )
    return sites, labels.with_columns(truth=truth, gated=gated)


def screened(sites):
    settings, notices = Settings(), Notices()
    scores = score_sites(sites, train_screening(sites, settings, notices), settings, notices)
    return rank_sites(scores, [explain_shard(shard) for shard in plan_explanations(scores)], None, settings, notices)


@pytest.mark.parametrize(("has_traffic", "has_gates"), [(True, True), (False, True), (False, False)])
def test_sites_without_route_or_length_are_ranked_close_to_their_truth(has_traffic, has_gates):
    sites, truth = level_crossings(has_traffic=has_traffic, has_gates=has_gates)
    ranking = screened(sites)
    ranked = ranking.sites.join(truth, on="site_id")

    def error(estimate):
        return ((estimate - ranked["truth"]) ** 2 / ranked["truth"]).mean()

    assert not {"route_id", "length"} & set(ranking.sites.columns)
    assert ranking.sites["expected_ka"].diff().max() < 1e-8
    assert error(ranked["expected_crashes"]) < 0.9 * error(ranked["observed_crashes"] / YEARS)
    assert ranked["truth"].is_between(ranked["expected_low"], ranked["expected_high"]).mean() == pytest.approx(
        0.9, abs=0.05
    )
    assert ranked["p_top_5pct"].sum() == pytest.approx(0.05 * SITES, rel=0.01)
    assert "top 5 % of crossings" in ranking.backtest.verdict
    assert ranked["crash_rate"].count() == SITES * has_traffic
    reasons = ranked.filter(~pl.col("gated")).select(pl.concat_str("^reason_.$", ignore_nulls=True)).to_series()
    assert (
        reasons.str.contains(r"Gates recorded as no: \d+ % more risk than a typical crossing").mean() > 0.9
    ) == has_gates
