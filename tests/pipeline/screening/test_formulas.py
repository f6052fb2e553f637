"""The ranking's formulas, against published and hand-made values."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from roadrisk.pipeline.bundle.folded import FoldedGraph
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.severity import epdo
from roadrisk.pipeline.explain.shapley import shapley_values
from roadrisk.pipeline.features.nearby_history import local_exposure
from roadrisk.pipeline.features.neighbours import AlongRoute, route_neighbours
from roadrisk.pipeline.models.candidate import FittedModel, fit_out_of_fold
from roadrisk.pipeline.models.counts.likelihoods import negative_binomial
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.nearby_correction import fit_nearby_correction
from roadrisk.pipeline.screening.backtest import MethodScore, capture_pct, deviance, verdict
from roadrisk.pipeline.screening.blend import blend_weights
from roadrisk.pipeline.screening.empirical_bayes import (
    Gamma,
    empirical_bayes,
    fit_dispersion,
    fit_forecast_dispersion,
    negative_binomial_loss,
    prior_weight,
)
from roadrisk.pipeline.screening.hsm import critical_rate, hsm_estimate, loss_level
from roadrisk.pipeline.screening.measures import chance_in_top
from roadrisk.pipeline.screening.prior import calibration
from roadrisk.schemas.settings.screening import SeveritySettings


def test_the_hsms_worked_example():
    """The cpm package: AADT 3210, 0.31 mi, 1.770351 predicted and 3 observed in 5 years."""
    belief = empirical_bayes(np.array([1.770351 / 5]), np.array([0.236 / 0.31]), np.array([3.0]), np.array([5.0]))
    assert 5 * belief.mean[0] == pytest.approx(2.476244, abs=1e-6)


def test_the_weight_of_the_hsms_worked_example():
    """By hand: 1 / (1 + 0.236 / 0.31 x 1.770351)."""
    assert prior_weight(np.array([1.770351]), np.array([0.236 / 0.31]))[0] == pytest.approx(0.425940, abs=1e-6)


def test_the_quick_loss_is_the_nb_likelihood_less_its_constant():
    random = np.random.default_rng(7)
    mean, k = random.lognormal(0, 1.5, 500), random.lognormal(-1, 1, 500)
    crashes = random.poisson(mean).astype(float)
    whole = negative_binomial(crashes, np.log(mean), np.log(k)).value + gammaln(crashes + 1)
    assert negative_binomial_loss(crashes, mean, 1 / k) == pytest.approx(-whole.sum())


def test_epdo_by_hand():
    """One K, two B, ten O and one unknown, at Wyoming's weights: 277 + 2 x 4 + 10 + 4."""
    assert epdo(np.array([1.0, 0, 2, 0, 10, 1]), SeveritySettings().weights) == 299


def test_the_calibration_factor_is_observed_over_predicted():
    history = SimpleNamespace(crashes=np.array([[4.0, 2], [3, 0]]), exposure=np.ones((2, 2)))
    assert calibration(np.array([1.0, 2.0]), history) == 9 / 6


def test_critical_rate():
    """By hand: 2 + 1.645 x sqrt(2 / 8) + 1 / 16."""
    assert pl.select(critical_rate(pl.lit(2.0), pl.lit(8.0))).item() == pytest.approx(2.885)


def test_levels_of_service_are_cut_at_the_percentiles():
    """With k = 1 similar roads are exponential: the cuts are -ln 0.8 = 0.223, 1 and -ln 0.2 = 1.609."""
    expected = np.array([0.22, 0.23, 0.99, 1.01, 1.6, 1.62])
    assert loss_level(expected, Gamma(np.ones(6), np.ones(6))).tolist() == [1, 2, 2, 3, 3, 4]


def test_the_chance_of_the_top_matches_drawing_whole_networks():
    random = np.random.default_rng(0)
    length = random.uniform(0.1, 1, 400)
    belief = Gamma(random.lognormal(0, 1, 400) * length, random.uniform(1, 20, 400))
    order = np.argsort(-random.gamma(belief.shape, belief.mean / belief.shape, (3000, 400)) / length, axis=1)
    inside = np.cumsum(length[order], axis=1) - length[order] / 2 < 0.05 * length.sum()
    drawn = np.bincount(order[inside], minlength=400) / 3000
    np.testing.assert_allclose(chance_in_top(belief, np.zeros(400), length, length), drawn, atol=0.04)


def test_capture_and_deviance_by_hand():
    later, length = np.array([0.0, 3, 1]), np.array([8.0, 1, 1])
    assert capture_pct(np.array([1, 2, 0]), later, length, np.array([5, 10, 20])).tolist() == [37.5, 75, 100]
    assert deviance(np.array([5.0, 10, 5]), later) == pytest.approx(2 * 3 * np.log(3 / 2) / 3)


@pytest.mark.parametrize("fit", [fit_dispersion, partial(fit_forecast_dispersion, by_type={})])
def test_dispersion_recovers_k_by_length(fit):
    random = np.random.default_rng(1)
    length, aadt = random.uniform(0.1, 1, 20_000), random.lognormal(8, 1, 20_000)
    prior, k = random.lognormal(0.5, 0.7, 20_000), 0.2 / length**0.6
    crashes = random.poisson((prior * random.gamma(1 / k, k))[:, None], (20_000, 4)).astype(float)
    fitted = fit(np.tile(prior[:, None], 4), crashes, np.ones((20_000, 4)), [length, aadt])
    assert np.median(np.abs(np.log(fitted.k(prior, [length, aadt]) / k))) < 0.1
    assert fitted.year_weights(4)[-1] > 0.9 and fitted.recency > 0.85


def test_a_record_that_goes_stale_counts_less():
    random = np.random.default_rng(2)
    wander = np.cumsum(random.normal(0, 0.35, (4000, 5)), axis=1)
    crashes = random.poisson(6 * np.exp(wander) / np.exp(wander).mean(axis=0)).astype(float)
    ones = np.ones(4000)
    assert fit_forecast_dispersion(np.full((4000, 5), 6.0), crashes, np.ones((4000, 5)), [ones, ones], {}).recency < 0.6


def test_a_type_that_recurs_counts_more_than_one_that_strikes_anywhere():
    random, ones = np.random.default_rng(6), np.ones(4000)
    recurring = random.poisson(random.gamma(1, 1, (4000, 1)), (4000, 4)).astype(float)
    by_type = {"recurring": recurring, "anywhere": random.poisson(1, (4000, 4)).astype(float)}
    history = (np.full((4000, 4), 2.0), sum(by_type.values()), np.ones((4000, 4)), [ones, ones])
    weights = fit_forecast_dispersion(*history, by_type).type_weights
    assert weights["recurring"] > 3 * weights["anywhere"]


def test_a_corridor_that_got_safer_discounts_its_earlier_years():
    """The neighbours' crashes halved, so the first year counts as nearly twice the exposure of the second."""
    sites = pl.DataFrame({"route_id": ["A"] * 20 + ["B"] * 20, "from_measure": np.arange(40.0), "length": 1.0})
    route = route_neighbours(sites.with_columns(to_measure=pl.col("from_measure") + 1, length_mi=1.0), "mi")
    crashes = np.repeat([[200.0, 100.0], [100.0, 100.0]], 20, axis=0)
    exposure = local_exposure(route, SimpleNamespace(crashes=crashes, exposure=np.ones((40, 2))), np.full(40, 90.0))
    assert exposure[10, 0] / exposure[10, 1] == pytest.approx(2, rel=0.03)
    assert exposure[30] == pytest.approx([1, 1])


def test_the_rival_fits_an_spf_to_each_road_type():
    random = np.random.default_rng(3)
    length, aadt, kind = random.uniform(0.1, 1, 4000), random.lognormal(8.5, 0.8, 4000), np.arange(4000) % 2
    mean = length * np.where(kind, 2 * (aadt / 5000) ** 0.6, 0.5 * (aadt / 5000) ** 1.2)
    crashes = random.poisson(mean[:, None], (4000, 3)).astype(float)
    estimate = hsm_estimate(crashes, np.ones((4000, 3)), [np.tile(aadt[:, None], 3)], length, kind)
    assert np.abs(np.log(estimate.mean / mean)).mean() < 0.06


def test_the_verdict_says_when_the_hsm_wins():
    def score(method, error, caught):
        fields = {"capture_pct": [1, caught, 50], "rank_stability": None, "interval_coverage": None}
        return MethodScore(method=method, label=method, deviance=error, **fields)

    text = verdict([score("roadrisk", 1.1, 30), score("manual", 1.0, 31), score("count", 2, 33)], None, "length")
    assert "the HSM did better" in text
    assert "10.0 % higher" in text and "30.0 %, against 33.0 % for the best other method (count)" in text


def test_the_blend_finds_the_true_mixture():
    random = np.random.default_rng(4)
    logs = dict(zip("abc", random.normal(0.5, 0.8, (3, 8000)), strict=True))
    crashes = random.poisson(np.exp(0.7 * logs["a"] + 0.3 * logs["b"])).astype(float)
    assert blend_weights(logs, crashes, np.ones(8000)) == pytest.approx({"a": 0.7, "b": 0.3}, abs=0.03)


def test_the_neighbours_graph_gives_the_true_factor():
    random = np.random.default_rng(5)
    near, far = random.normal(0, 0.5, (2, 20_000))
    true = 0.6 * near + 0.2 * far
    rows = pl.DataFrame({"near": near, "far": far, "crashes": random.poisson(2 * np.exp(true))})
    graph = Graph(fit_nearby_correction(rows.with_columns(similar=2.0, similar_total=6.0), ["near", "far"]))
    np.testing.assert_allclose(graph.run(rows)["ln_factor"], true, atol=0.06)


def test_no_site_is_scored_by_a_model_that_saw_it():
    sites = pl.DataFrame({"fold": np.arange(6), "crashes": 2.0 ** np.arange(6)})

    def total_of(seen):
        builder = GraphBuilder(["crashes"])
        zero = builder.op("Mul", builder.column("crashes"), builder.constant(0))
        total = builder.op("Add", zero, builder.constant(sites.filter(seen)["crashes"].sum()))
        return FittedModel(builder.build("total", {"total": total}))

    totals = FoldedGraph(fit_out_of_fold("total", 3, total_of).files, "total").run(sites)["total"]
    assert totals.tolist() == [63 - 9, 63 - 18, 63 - 36] * 2


def test_shapley_values_share_an_interaction_equally():
    rows, reference = pl.DataFrame({"a": [2.0], "b": [3.0], "c": [5.0]}), dict.fromkeys("abc", 0.0)
    terms = shapley_values(lambda t: (1 + t["a"] * t["b"] + 2 * t["c"]).to_numpy(), rows, reference)
    assert terms.base.tolist() == [1]
    assert {name: values.item() for name, values in terms.by_feature.items()} == {"a": 3, "b": 3, "c": 10}


def test_the_average_nearby_skips_gaps_and_other_routes():
    sites = pl.DataFrame({"route_id": list("AAAB"), "from_measure": [0.0, 1, 2, 0], "length": 1.0, "length_mi": 1.0})
    route = AlongRoute(sites.with_columns(to_measure=pl.col("from_measure") + 1))
    first = (0.1 * -2 + np.exp(-2) * 4) / (0.1 + np.exp(-2))
    np.testing.assert_allclose(route.average(np.array([-2, np.nan, 4, 7]), 1.0)[[0, 1, 3]], [first, np.nan, 7])


def test_crashes_within_reach_leave_out_the_site_and_other_routes():
    sites = pl.DataFrame({"route_id": list("AAAB"), "from_measure": [0.0, 1, 2, 0], "length": 1.0, "length_mi": 1.0})
    route = AlongRoute(sites.with_columns(to_measure=pl.col("from_measure") + 1))
    site, along = np.array([0, 0, 1, 2, 2, 3]), np.array([0.4, 0.6, 0.1, 0.4, 0.95, 0.0])
    assert route.crashes_within(site, along, 0.5).tolist() == [1, 2, 0, 0]


@given(
    st.lists(st.tuples(st.sampled_from("AB"), st.floats(0, 3), st.floats(0.01, 1), st.integers(0, 50)), min_size=1),
    st.sampled_from([0.1, 2.0, 10.0]),
)
def test_neighbour_sums_equal_the_plain_double_loop(rows, reach):
    sites = pl.DataFrame(sorted(rows), ["route_id", "gap", "length", "crashes"], orient="row")
    end = (pl.col("gap") + pl.col("length")).cum_sum().over("route_id")
    sites = sites.with_columns(to_measure=end, from_measure=end - pl.col("length"), length_mi="length")
    middle, route = (sites["from_measure"] + sites["length"] / 2).to_numpy(), sites["route_id"].to_numpy()
    weights = np.exp(-np.abs(middle[:, None] - middle) / reach) * (route[:, None] == route) * (1 - np.eye(len(route)))
    crashes = sites.select(pl.col("crashes").cast(float)).to_numpy()
    np.testing.assert_allclose(AlongRoute(sites).nearby(crashes, reach), weights @ crashes, rtol=1e-7, atol=1e-9)
