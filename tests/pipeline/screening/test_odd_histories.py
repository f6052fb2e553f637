"""Training on histories that are short, thin or partial."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.screening.stored import RankingRecord
from roadrisk.schemas.errors import ConfigurationError
from tests.pipeline.screening.studies import Study, network_of, simulated, trained

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def drop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drop")
    return folder, simulated(folder, 150, 3, years=3)


@pytest.fixture(scope="module")
def network(drop):
    return network_of(drop[0])


@pytest.mark.parametrize(("as_of", "years"), [(date(2024, 6, 30), 1.5), (date(2023, 6, 30), 0.5)])
def test_a_part_year_counts_as_that_part(drop, as_of, years):
    folder, truth = drop
    network, notices = network_of(folder, as_of), Notices()
    figures = Study(truth, network, trained(network, notices=notices)).scores().figures
    assert figures["history_years"].to_numpy() == pytest.approx(years, abs=0.01)
    true_crashes = truth.yearly_means(figures, as_of.year)["true_crashes"].sum()
    assert figures["expected_crashes"].sum() == pytest.approx(true_crashes, rel=0.12)
    assert "no_backtest" in notices.codes
    assert ("short_history" in notices.codes) == (years < 1)


def test_a_ranking_of_one_crash_type_counts_only_that_type(network):
    name, count = network.crashes["crash_type"].value_counts(sort=True).row(1)
    setting = f'crash_types = ["{name.upper()}"]'
    figures = Study(None, network, trained(network, setting)).scores(setting).figures
    assert figures["observed_crashes"].sum() == count
    assert figures["expected_crashes"].sum() == pytest.approx(count / 3, rel=0.1)
    with pytest.raises(ConfigurationError, match="'moose'"):
        trained(network, 'crash_types = ["moose"]')


def test_forty_crashes_without_severities_still_rank(network):
    few = network.crashes.gather_every(network.crashes.height // 40).drop("severity", "crash_type")
    thin = replace(network, crashes=few)
    study = Study(None, thin, trained(thin))
    hotspots = study.ranking().sites
    assert "boosted_poisson" in RankingRecord.of(study.part).left_out
    assert hotspots["expected_crashes"].sum() == pytest.approx(few.height / 3, rel=0.1)
    assert hotspots["expected_ka"].count() == hotspots["observed_ka"].count() == 0
    assert hotspots["p_any_crash"].count() == hotspots["risk_lambda"].count() == hotspots["dual_high_risk"].count() == 0
    with pytest.raises(ConfigurationError, match="expected_cost_usd"):
        study.scores('measure = "expected_cost_usd"')


def test_the_backtest_is_blind_to_the_held_back_year(network):
    """Where that year's crashes lie at random, no honest forecast can catch more than its share."""
    latest, lengths = network.crashes["date"].dt.year() == 2025, network.sites["length"].to_numpy()
    anywhere = np.random.default_rng(0).choice(len(lengths), len(latest), p=lengths / lengths.sum())
    moved = pl.when(latest).then(pl.Series(anywhere).cast(network.crashes["site"].dtype)).otherwise("site")
    backtest = RankingRecord.of(trained(replace(network, crashes=network.crashes.with_columns(site=moved)))).backtest
    assert backtest.crashes[0].capture_pct == pytest.approx([1, 5, 10], abs=2.5)


def test_a_stub_is_ordered_as_if_it_were_as_long_as_a_site_should_be(network):
    """A hundredth of a mile that expects a fifth of the 20th site's KA a mile would come first by its own length."""
    scores = Study(None, network, trained(network)).scores()
    twentieth = scores.ranked_values[int(scores.by_rank[19])]
    stub = pl.col("site") == 0
    figures = scores.figures.with_columns(expected_ka=pl.when(stub).then(twentieth / 50).otherwise("expected_ka"))
    sites = replace(scores.sites, size=np.r_[0.01, scores.sites.size[1:]])
    assert scores.order.values(figures, sites.ranked_size)[0] == pytest.approx(twentieth / 5)
    assert scores.order.values(figures, sites.size)[0] == pytest.approx(2 * twentieth)


@pytest.mark.parametrize(("counts", "measure"), [("injuries", "expected_crashes"), ("serious_injuries", "expected_ka")])
def test_casualty_counts_rank_by_the_worst_outcome_that_they_tell(network, counts, measure):
    told = {"injuries": {"A": "C", "B": "C"}, "serious_injuries": {"B": "O", "C": "O"}}[counts]
    crashes = network.crashes.with_columns(pl.col("severity").replace(told), severity_from_counts=True, **{counts: 0})
    counted, notices = replace(network, crashes=crashes), Notices()
    scores = Study(None, counted, trained(counted)).scores(notices=notices)
    assert (scores.order.measure, notices.warnings) == (measure, [])
    assert "severity_partial" in notices.codes
    assert scores.figures["expected_fatal"].null_count() == 0
    assert (scores.figures["expected_ka"].count() == scores.figures["observed_ka"].count() == 0) == (
        counts == "injuries"
    )


@pytest.mark.parametrize(
    ("told", "columns", "lump", "cost"),
    [
        (
            {"A": "C", "B": "C"},
            {"severity_from_counts": True, "deaths": 0, "injuries": 0},
            "C",
            (2.5 * 1_705_100 + 10 * 384_000 + 15 * 204_600) / 27.5,
        ),
        ({"B": "O", "C": "O"}, {}, "O", (10 * 384_000 + 15 * 204_600 + 72 * 18_100) / 97),
    ],
)
def test_injuries_that_are_lumped_together_cost_the_usual_mix(network, told, columns, lump, cost):
    lumped = replace(network, crashes=network.crashes.with_columns(pl.col("severity").replace(told), **columns))
    figures = Study(None, lumped, trained(lumped)).scores().figures
    costs = {"K": 15_988_000.0, "A": 1_705_100.0, "O": 18_100.0} | {lump: cost}
    mean = lumped.crashes["severity"].fill_null("O").replace_strict(costs, return_dtype=pl.Float64).mean()
    assert figures["expected_cost_usd"].sum() / figures["expected_crashes"].sum() == pytest.approx(mean, rel=0.05)


def test_a_bundle_from_before_the_casualty_counts_were_read_gives_the_same_figures(network):
    plain = replace(network, crashes=network.crashes.drop("severity"))
    counted = replace(network, crashes=network.crashes.with_columns(severity_from_counts=True))
    part, notices = trained(plain), Notices()
    assert Study(None, counted, part).scores(notices=notices).figures.equals(Study(None, plain, part).scores().figures)
    assert [notice.code for notice in notices.warnings] == ["severity_unused"]


def test_unseen_categories_and_gaps_are_scored(network):
    part, category = trained(network), network.category_attributes[0]
    odd = pl.col("site") % 10 == 0
    changed = network.sites.with_columns(
        pl.when(odd).then(pl.lit("never seen")).otherwise(category).alias(category),
        pl.when(~odd).then("lane_width_ft").alias("lane_width_ft"),
    )
    before, after = (Study(None, replace(network, sites=table), part).scores() for table in (network.sites, changed))
    assert after.figures.filter(odd)["imputed_fields"].str.contains("lane_width_ft").all()
    assert (after.figures["similar_crashes"] / before.figures["similar_crashes"]).is_between(0.4, 2.5).all()
