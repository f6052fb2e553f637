import sys

import numpy as np
import polars as pl
import pytest
import torch

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.counts.likelihoods import negative_binomial
from roadrisk.pipeline.models.counts.sample import TableColumns, read_sample
from roadrisk.pipeline.models.exposure_risk.exposure import extended_exposure, fit_exposure
from roadrisk.pipeline.models.exposure_risk.layers import huber_loss, negative_binomial_loss
from roadrisk.pipeline.models.exposure_risk.site import fit_exposure_risk, fit_site_risk
from roadrisk.schemas.errors import ModelFitError
from tests.pipeline.models.sites import site_years, training_set, with_odd_rows

FEATURES = ["shoulder_width_ft", "noise", "surface"]


def full_inventory(sites=6000):
    """Crashes follow the extended form itself."""
    random = np.random.default_rng(0)
    aadt, length = random.lognormal(8.5, 0.8, sites), random.uniform(0.1, 1, sites)
    combination, single = aadt * random.uniform(0, 0.3, (2, sites))
    lanes, width = random.choice([2.0, 4, 6], sites), random.integers(9, 13, sites) * 1.0
    mean = 4e-6 * (aadt + 1) ** 0.7 * (5280 * length + 1) * (combination + 1) ** 0.1 * np.exp(-0.08 * (width + 1))
    return pl.DataFrame(
        {
            "aadt": aadt,
            "length_mi": length,
            "aadt_combination": combination,
            "aadt_single_unit": single,
            "lanes": lanes,
            "lane_width_ft": width,
            "true_mean": mean,
            "crashes": random.poisson(mean * random.gamma(5, 1 / 5, sites)),
        }
    )


def test_closed_form_matches_a_hand_calculation_from_volumes_or_shares():
    # Half a mile is 804.672 m and 12 ft is 3.6576 m, so 1000 x 804.672 x 3.6576 / 1000 = 2943.168.
    # Density is 1000 / (804.672 x 2) = 0.621371: 2943.168 x 1.621371 = 4771.968. A truck ratio of 0.75 adds 7.5 %.
    road = {"aadt": 1000, "length_mi": 0.5, "lanes": 2, "lane_width_ft": 12, "crashes": [0, 4, 1, 9, 2]}
    for trucks, expected in (
        ({"aadt_combination": 150, "aadt_single_unit": 50}, 5129.866),
        ({"truck_share": 0.2, "combination_share": 0.15}, 5129.866),
        ({"truck_share": 0.2}, 4771.968),
    ):
        table = pl.DataFrame({**road, **trucks})
        assert fit_exposure(read_sample(table, "crashes"), "closed")(TableColumns(table)) == pytest.approx(expected)


def test_closed_form_grows_with_length():
    # One metre of a 4 m lane carries 1000 x 4 / 1000 x (1 + 1000) = 4004, and a kilometre 4000 x (1 + 1).
    roads = pl.DataFrame({"metres": [1, 1000] * 3, "aadt": 1000, "lanes": 1, "crashes": [0, 4, 1, 9, 2, 3]})
    roads = roads.with_columns(length_mi=pl.col("metres") / 1609.344, lane_width_ft=4 / 0.3048)
    exposure = fit_exposure(read_sample(roads, "crashes"), "closed")
    assert exposure(TableColumns(roads))[:2] == pytest.approx([4004, 8000])


def test_extended_form_matches_a_hand_calculation():
    # 0.001 x 10,000^0.5 x 2,641 ft x 10,000^0.25 for a density of 9,999 / (0.5 x 2) x exp(0.1 x 3) = 3564.977.
    road = pl.DataFrame({"aadt": 9999, "length_mi": 0.5, "lanes": 2})
    powers = {"ln(AADT + 1)": 0.5, "ln(length in ft + 1)": 1, "ln(density + 1)": 0.25}
    coefficients = {"intercept": np.log(0.001), "lanes + 1": 0.1, **powers}
    assert extended_exposure(TableColumns(road), road.columns, coefficients) == pytest.approx([3564.977])


@pytest.mark.parametrize("k", [0.02, 0.7, 5])
def test_the_networks_loss_is_the_one_nb_likelihood_less_a_constant(k):
    counts, baseline = np.array([0.0, 1, 7, 40]), np.array([-2.0, 0.3, 2, 3])
    outputs, targets = np.random.default_rng(0).normal(size=(5, 4)), torch.tensor(np.c_[counts, baseline])
    losses = [float(negative_binomial_loss(k)(torch.tensor(output), targets)) for output in outputs]
    means = [negative_binomial(counts, baseline + output, np.log(k)).value.mean() for output in outputs]
    assert np.ptp(np.add(losses, means)) < 1e-9


def test_hubers_loss_by_hand():
    # Both outputs give 1 + 2 x 0.5 = 2. An error of 0.5 costs 0.5² / 2, and one of 3 costs 3 - 1 / 2.
    loss = huber_loss(1, 2)(torch.tensor([0.5, 0.5]), torch.tensor([[1.5], [5.0]]))
    assert float(loss) == pytest.approx((0.125 + 2.5) / 2)


def test_extended_form_recovers_its_coefficients():
    table = full_inventory()
    exposure = fit_exposure(read_sample(table, "crashes"), "extended")
    found = exposure.fit.estimates()
    assert len(found) == 8
    assert found["ln(combination trucks + 1)"] == pytest.approx(0.1, abs=0.025)
    assert found["lane width in ft + 1"] == pytest.approx(-0.08, abs=0.02)
    assert np.log(exposure(TableColumns(table)) / table["true_mean"].to_numpy()).std() < 0.04


def test_density_drops_out_where_the_other_terms_already_hold_it():
    table = full_inventory(1500).with_columns(pl.col("lanes").clip(2, 4))
    assert "ln(density + 1)" not in fit_exposure(read_sample(table, "crashes"), "extended").fit.estimates()


def test_exposure_grows_with_length_even_where_the_short_sites_have_the_most_crashes():
    table = full_inventory(1500).with_columns(crashes=pl.col("crashes") * (1 / pl.col("length_mi") ** 2).round())
    exposure = fit_exposure(read_sample(table, "crashes"), "extended")
    half, whole = (exposure(TableColumns(table.with_columns(length_mi=miles))) for miles in (0.5, 1.0))
    assert whole / half == pytest.approx(5281 / 2641)
    assert exposure(TableColumns(table)) == pytest.approx(exposure.fit.predict())


def test_lambda_finds_the_planted_interaction_and_the_product_keeps_the_total():
    training = training_set(site_years(2500, rate=1.5))
    graph = Graph(fit_site_risk(training).graph)
    assert graph.run(training.sites)["mean"].sum() == pytest.approx(training.sites["crashes"].sum(), rel=1e-4)
    unseen = site_years(2000, rate=1.5, years=1, seed=1)
    outputs = graph.run(unseen)
    np.testing.assert_allclose(outputs["mean"], outputs["exposure_na"] * outputs["risk_lambda"], rtol=1e-6)
    is_risky = (unseen["true_risk"] > 1).to_numpy()
    assert outputs["risk_lambda"][is_risky].mean() / outputs["risk_lambda"][~is_risky].mean() == pytest.approx(
        2, abs=0.25
    )
    assert outputs["mean"].sum() == pytest.approx(unseen["true_mean"].sum(), rel=0.05)


@pytest.mark.parametrize(("form", "features"), [("extended", FEATURES), ("closed", "surface")])
def test_graph_agrees_with_torch_on_missing_huge_and_unseen_values(form, features):
    rows = site_years(400, rate=6, years=1).with_columns(lanes=2 + pl.col("site") % 3, years=2)
    model = fit_exposure_risk(with_odd_rows(rows), "crashes", features, form=form, years="years")
    unseen = with_odd_rows(rows.with_columns(pl.col("noise") * 100))
    native, outputs = model.predict(unseen), Graph(model.to_onnx()).run(model.onnx_inputs(unseen))
    for name in native.columns:
        np.testing.assert_allclose(outputs[name], native[name], rtol=1e-4)
    assert 1 < native["risk_lambda"].max() / native["risk_lambda"].min() < 10


def test_a_fit_repeats_and_leaves_torchs_generator_alone():
    training = training_set(site_years(100, rate=3))
    state = torch.get_rng_state()
    first = fit_site_risk(training)
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    assert fit_site_risk(training_set(training.site_years.reverse())).graph == first.graph


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"crashes": 0}, "0 in every row"),
        ({"noise": 1}, "at least one input that varies"),
        ({"aadt": 0}, "'aadt' must be above 0"),
        ({"lanes": pl.lit(None, pl.Float64)}, "lanes"),
    ],
)
def test_odd_tables_get_a_named_failure(change, reason):
    with pytest.raises(ModelFitError, match=reason):
        fit_exposure_risk(site_years(100, rate=2, years=1).with_columns(**change), "crashes", "noise")


def test_counts_of_one_and_two_give_a_sound_fit():
    rows = site_years(100, rate=2, years=1).with_columns(crashes=1 + pl.col("site") % 2, twin="noise", constant=1)
    mean = fit_exposure_risk(rows, "crashes", ["noise", "twin", "constant"]).predict(rows)["mean"]
    assert mean.is_between(1, 2).all()


def test_without_torch_the_failure_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ModelFitError, match="`train` extra"):
        fit_site_risk(training_set(site_years(100, rate=2)))
