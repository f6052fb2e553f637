"""One simulated network, ranked and held against the truth that drew its crashes."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.lineage import Lineage
from roadrisk.pipeline.ranking.sites import PreviousRun
from roadrisk.pipeline.screening.stored import RankingRecord
from roadrisk.pipeline.simulate import Plant
from roadrisk.schemas.errors import BundleError, ConfigurationError
from tests.pipeline.screening.studies import at, simulated, study

pytestmark = pytest.mark.slow

MILES, SEED = 1500, 11
DAY = pl.col("date")
IS_ODD_ROUTE = pl.col("route_id").str.contains("[13579]$")
RANKED_LENGTH = pl.col("length").clip(0.1)


@pytest.fixture(scope="module")
def plants(tmp_path_factory):
    segments = simulated(tmp_path_factory.mktemp("plain"), MILES, SEED, years=1).segments
    ordinary = segments.filter(
        pl.col("aadt").is_between(4000, 12000), pl.col("to_measure") - pl.col("from_measure") > 0.4
    )
    causes = [("shoulder_width_ft", 0), ("curve_degree", 12), ("site_effect", 6)]
    places = ordinary.gather_every(ordinary.height // 3).iter_rows(named=True)
    return {
        column: Plant(place["route_id"], place["from_measure"] + 0.05, column, value)
        for place, (column, value) in zip(places, causes, strict=False)
    }


@pytest.fixture(scope="module")
def state(tmp_path_factory, plants):
    return study(tmp_path_factory.mktemp("drop"), MILES, SEED, plants=list(plants.values()))


@pytest.fixture(scope="module")
def ranking(state):
    return state.ranking()


@pytest.fixture(scope="module")
def sites(state, ranking):
    return state.truth.yearly_means(ranking.sites)


def truly_worst(sites, outcome):
    ordered = sites.sort(pl.col(outcome) / pl.col("length"), descending=True)
    return ordered.with_columns(worst=pl.col("length").cum_sum() <= 0.05 * pl.col("length").sum())


def test_ninety_percent_intervals_hold_the_true_mean(sites):
    held = sites["true_crashes"].is_between(sites["expected_low"], sites["expected_high"]).mean()
    print(f"interval coverage {held:.3f} at {sites.height} sites")
    assert 0.87 <= held <= 0.93


def test_the_chance_of_the_top_five_percent_is_calibrated(sites):
    chance = pl.col("p_top_5pct")
    bins = truly_worst(sites, "true_ka").group_by(pl.sum_horizontal(chance > cut for cut in (0.02, 0.2, 0.5, 0.8)))
    table = bins.agg(said=chance.mean(), seen=pl.col("worst").mean(), sites=pl.len()).sort("said")
    print(table)
    assert table.height == 5
    for said, seen, count in table.select("said", "seen", "sites").iter_rows():
        assert abs(seen - said) <= 0.01 + 3 * np.sqrt(said * (1 - said) / count)


def test_totals_match_the_truth(sites):
    assert sites["expected_crashes"].sum() == pytest.approx(sites["true_crashes"].sum(), rel=0.03)
    assert sites["expected_ka"].sum() == pytest.approx(sites["true_ka"].sum(), rel=0.08)


def test_each_step_comes_closer_to_the_truth(sites):
    def error(column):
        return (np.log(sites[column] / sites["true_crashes"]) ** 2).mean()

    assert error("expected_crashes") < error("predicted_crashes") < error("similar_crashes")


@pytest.mark.parametrize(("model", "column"), [("expected", "expected_crashes"), ("expected_ka", "expected_ka")])
def test_contributions_add_up(ranking, model, column):
    rows = ranking.shap_values.filter(model=model)
    history = pl.col("contribution").filter(pl.col("feature") == "history").first()
    sums = rows.group_by("site_id").agg(total=pl.col("contribution").sum(), history=history)
    sums = sums.join(ranking.sites, on="site_id")
    np.testing.assert_allclose(sums["total"], sums[column].log(), atol=1e-4)
    np.testing.assert_allclose(sums["history"], (sums["expected_crashes"] / sums["predicted_crashes"]).log(), atol=1e-9)
    assert rows.filter(feature="base")["contribution"].n_unique() == 1
    assert rows.filter(feature="fold_model")["contribution"].abs().max() < 0.25
    assert set(ranking.sites["site_id"].head(ranking.sites.height // 10)) <= set(sums["site_id"])


@pytest.mark.parametrize(
    ("column", "words"),
    [("shoulder_width_ft", "No shoulder"), ("curve_degree", "Curve of 12°"), ("site_effect", r"\d+ crashes here .*")],
)
def test_a_planted_cause_is_among_the_reasons(ranking, plants, column, words):
    site = at(ranking.sites, plants[column].route_id, plants[column].measure)
    reasons = [site[f"reason_{place}"] for place in (1, 2, 3)]
    assert any(
        re.fullmatch(rf"{words}: ([\d.]+ times the risk of|\d+ % more risk than) a \w+ road", reason)
        for reason in reasons
    ), reasons


def test_a_cards_factors_multiply_to_the_sites_figure_for_its_length(ranking):
    of_a_typical_site = pl.col("feature").is_in(["base", "fold_model", "length", "severity_length"])
    rows = ranking.shap_values.filter(~of_a_typical_site, model="expected_ka")
    whole, shown = (each.group_by("site_id").agg(pl.sum("contribution")) for each in (rows, ranking.factors))
    both = whole.join(shown, on="site_id")
    assert both.height == whole.height
    np.testing.assert_allclose(both["contribution_right"], both["contribution"], atol=0.005)
    assert not ranking.factors["feature"].str.contains("(?i)inventory|milepost|length").any()


def test_length_is_never_a_reason(ranking):
    reasons = pl.concat(ranking.sites.select("^reason_.$"))
    assert reasons.count() > 2 * ranking.sites.height
    assert not reasons.str.contains("(?i)length").any()


def test_the_summary_gives_the_planted_directions(ranking):
    directions = dict(ranking.shap_summary.filter(model="expected").select("feature", "direction").iter_rows())
    assert [directions[name] for name in ("aadt", "curve_degree", "shoulder_width_ft")] == [
        "raises",
        "raises",
        "lowers",
    ]


def test_harm_figures_are_bounded_by_one_set_of_shares(sites):
    crashes, ka, fatal = (sites[f"expected_{name}"] for name in ("crashes", "ka", "fatal"))
    serious, lesser = ka - fatal, crashes - ka
    assert (fatal > 0).all() and (serious > 0).all() and (lesser > 0).all()
    injured = (sites["expected_epdo"] - 277 * fatal - 13 * serious - lesser) / 3  # B and C weigh 4, and O 1
    assert injured.is_between(0, lesser).all()
    rest_usd = sites["expected_cost_usd"] - 15_988_000 * fatal - 1_705_100 * serious - 18_100 * (lesser - injured)
    assert (rest_usd / injured).is_between(204_600, 384_000).all()


def test_levels_of_service_follow_the_excess(sites):
    assert set(sites["loss_level"]) == {1, 2, 3, 4}
    assert ((sites["loss_level"] >= 3) == (sites["excess_crashes"] > 0)).all()


def test_the_backtest_beats_counts_and_the_hsm(state):
    backtest = RankingRecord.of(state.part).backtest
    scores = {score.method: score for score in backtest.crashes}
    assert (backtest.first_day, backtest.last_day) == (date(2025, 1, 1), date(2025, 12, 31))
    assert scores["roadrisk"].deviance < scores["manual"].deviance < scores["count"].deviance
    assert scores["roadrisk"].capture_pct[1] > scores["rate"].capture_pct[1]
    assert scores["roadrisk"].interval_coverage == pytest.approx(0.9, abs=0.02)
    assert re.match(r"All crashes: roadrisk's forecast error \(deviance\) was [\d.]+ % lower", backtest.verdict)


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("", pl.col("expected_ka") / RANKED_LENGTH),
        ('measure = "excess_cost_usd"\nper_length = false', pl.col("excess_cost_usd")),
        ('measure = "expected_epdo"', pl.col("expected_epdo") / RANKED_LENGTH),
        ('measure = "crash_frequency"', pl.col("observed_crashes") / RANKED_LENGTH),
        ('measure = "critical_rate_ratio"', pl.col("critical_rate_ratio")),
    ],
)
def test_the_measure_sets_the_order(state, setting, key):
    scores = state.scores(setting)
    values = scores.figures[scores.by_rank].select(key).to_series()
    assert values.diff().max() <= 1e-7 * values.abs().max()


def test_groups_cost_contributions_and_changes_since_the_last_run(state):
    setting = 'measure = "expected_cost_usd"\ngroup_by = ["route_id"]\ntop_sites = 2'
    scores = state.scores(setting)
    first, second, third = scores.figures["site_id"][scores.by_rank[:3]]
    before = pl.DataFrame({"site_id": [third, first, "gone"], "site_rank": [1, 2, 3], "location_doubtful": False})
    ranking = state.ranking(setting, PreviousRun(str(scores.order), before, Lineage().successors))
    assert ranking.sites["previous_rank"].head(4).to_list() == [2, None, 1, None]
    assert (ranking.top_change.entered, ranking.top_change.left) == ([second], [third])
    for _, route in ranking.sites.group_by("route_id"):
        assert route["group_rank"].to_list() == list(range(1, route.height + 1))
    total = ranking.shap_values.filter(model="expected_cost_usd", site_id=first)["contribution"].sum()
    assert np.exp(total) == pytest.approx(ranking.sites["expected_cost_usd"][0], rel=1e-4)


def test_ranks_follow_sites_that_are_split_or_joined(state):
    scores = state.scores("top_sites = 3")
    half, other_half, joined, fourth = scores.figures["site_id"][scores.by_rank[:4]]
    before = pl.DataFrame(
        {"site_id": ["whole", "a", fourth, "b"], "site_rank": [1, 2, 3, 4], "location_doubtful": False}
    )
    heirs = pl.DataFrame({"former_id": ["whole", "whole", "a", "b"], "site_id": [half, other_half, joined, joined]})
    ranking = state.ranking("top_sites = 3", PreviousRun(str(scores.order), before, heirs))
    assert ranking.sites["previous_rank"].head(5).to_list() == [1, 1, 2, 3, None]
    assert (ranking.top_change.entered, ranking.top_change.left) == ([], [fourth])


def test_a_renamed_route_is_scored_by_the_models_that_never_saw_its_crashes(state):
    sites = state.network.sites.with_columns(route_id="New " + pl.col("route_id"))
    renamed = replace(state, network=replace(state.network, sites=sites))
    assert renamed.scores().figures["similar_crashes"].equals(state.scores().figures["similar_crashes"])


def test_a_bundle_for_all_crashes_refuses_one_type(state):
    with pytest.raises(BundleError, match="crash types"):
        state.scores('crash_types = ["rear end"]')


def test_an_unknown_group_names_the_choices(state):
    with pytest.raises(ConfigurationError, match="district") as refusal:
        state.ranking('group_by = ["district"]')
    assert "route_id" in refusal.value.remedy


@pytest.mark.parametrize(
    ("lost", "code"),
    [
        (DAY.is_between(date(2025, 5, 1), date(2025, 6, 30)), "crash_months_missing"),
        ((date(2025, 11, 6) <= DAY) & (pl.int_range(pl.len()) % 4 > 0), "crashes_still_arriving"),
    ],
)
def test_missing_reports_do_not_pass_for_safer_roads(state, sites, lost, code):
    notices, damaged = Notices(), state.without(lost)
    figures = damaged.scores(notices=notices).figures
    assert state.network.crashes.height - damaged.network.crashes.height > 0.1 * sites["expected_crashes"].sum()
    assert {notice.code for notice in notices.warnings} == {code}
    assert figures["expected_crashes"].sum() == pytest.approx(sites["expected_crashes"].sum(), rel=0.02)


@pytest.mark.parametrize("since", [date(2021, 1, 1), date(2025, 1, 1)])
def test_a_route_that_reports_nothing_is_not_safe(state, sites, since):
    route, on_route = middling_route(state, sites)
    true_crashes = sites.filter(route_id=route)["true_crashes"].sum()
    notices, silent = Notices(), state.without(on_route & (since <= DAY))
    doubted = silent.scores(notices=notices).figures.filter(route_id=route)["expected_crashes"].sum()
    trusted = silent.scores("trust_silent_routes = true").figures.filter(route_id=route)["expected_crashes"].sum()
    assert [route in notice.message for notice in notices.warnings] == [True]
    assert doubted == pytest.approx(true_crashes, rel=0.25)
    assert trusted < 0.85 * doubted


def middling_route(state, sites):
    """Its name, and whether a crash is on it."""
    totals = sites.group_by("route_id").agg(pl.col("true_crashes").sum()).sort("true_crashes")
    route = totals["route_id"][totals.height // 2]
    return route, pl.col("site").is_in(state.network.sites.filter(route_id=route)["site"].to_list())


def test_a_route_whose_reports_stop_within_the_latest_year_is_no_safer(state, sites):
    route, on_route = middling_route(state, sites)
    notices, whole = Notices(), sites.filter(route_id=route)
    figures = state.without(on_route & (date(2025, 4, 1) <= DAY)).scores(notices=notices).figures.filter(route_id=route)
    assert [notice.code for notice in notices.warnings] == ["route_reports_stop"]
    assert figures["history_years"].to_numpy() == pytest.approx(4.25, abs=0.04)
    assert figures["expected_crashes"].sum() == pytest.approx(whole["true_crashes"].sum(), rel=0.05)


@pytest.mark.parametrize(
    ("year", "lost", "share"),
    [
        (2025, pl.int_range(pl.len()) % 5 < 2, 0.6),
        (2025, pl.int_range(pl.len()) % 10 < 7, 0.3),
        (2024, pl.int_range(pl.len()) % 5 < 2, 0.6),
        (2025, IS_ODD_ROUTE, 0.5),
        (2025, IS_ODD_ROUTE & (pl.int_range(pl.len()) % 5 > 0), 0.6),
        (2025, pl.lit(False), 0.6),
    ],
    ids=["evenly", "most", "earlier", "whole routes", "most of some routes", "only added to the export"],
)
def test_a_poorly_located_year_does_not_pass_for_a_safe_one(state, sites, year, lost, share):
    damaged = state.without((DAY.dt.year() == year) & lost)
    figures = replace(damaged, network=replace(damaged.network, poorly_located={year: share})).scores().figures
    for half in (IS_ODD_ROUTE, ~IS_ODD_ROUTE):
        for outcome, within in (("crashes", 0.05), ("ka", 0.12)):
            truth = sites.filter(half)[f"true_{outcome}"].sum()
            assert figures.filter(half)[f"expected_{outcome}"].sum() == pytest.approx(truth, rel=within)


@pytest.mark.parametrize("gap", ["half of a route", "a route", "half of the latest year"])
def test_missing_severities_do_not_pass_for_minor_crashes(state, sites, gap):
    route, on_route = middling_route(state, sites)
    where, judged = (on_route, pl.col("route_id") == route) if "route" in gap else (DAY.dt.year() == 2025, True)
    is_blank = where & ((pl.int_range(pl.len()) % 2 == 0) | ("half" not in gap))
    crashes = state.network.crashes.with_columns(pl.when(~is_blank).then("severity"))
    figures = replace(state, network=replace(state.network, crashes=crashes)).scores().figures.filter(judged)
    expected, whole = figures["expected_ka"].sum(), sites.filter(judged)
    assert expected == pytest.approx(whole["true_ka"].sum(), rel=0.2 if "route" in gap else 0.05)
    assert expected == pytest.approx(whole["expected_ka"].sum(), rel=0.08)


def test_unreported_minor_crashes_leave_the_serious_ones_as_they_were(state, sites):
    lost = (DAY.dt.year() == 2025) & (pl.col("severity") == "O") & (pl.int_range(pl.len()) % 3 == 0)
    figures = state.without(lost).scores().figures
    assert figures["expected_crashes"].sum() < 0.85 * sites["expected_crashes"].sum()
    assert figures["expected_ka"].sum() == pytest.approx(sites["expected_ka"].sum(), rel=0.05)


def test_a_complete_feed_raises_no_warning(state):
    notices = Notices()
    state.scores(notices=notices)
    assert notices.warnings == []
