"""The fits of r_fits.R. Each call stands in r_fits.json beside its result."""

import json

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.counts.partitioning import fit_partitioned
from roadrisk.pipeline.models.counts.random_parameters import fit_random_parameters
from roadrisk.pipeline.models.counts.regressions import (
    fit_hurdle,
    fit_negative_binomial,
    fit_poisson,
    fit_quasi_poisson,
    fit_zero_inflated,
)

TERMS = ["ln(aadt)", "lane_width_ft", "shoulder_width_ft"]


@pytest.fixture(scope="module")
def roads(shared):
    table = pl.read_csv(shared / "reference/two_lane.csv", infer_schema_length=None)
    return table.with_columns(surface_b=pl.col("surface") == "B")


@pytest.fixture(scope="module")
def r_fits(shared):
    return json.loads((shared / "reference/r_fits.json").read_text())


def listed(fit, attribute):
    return [getattr(c, attribute) for c in fit.coefficients if c.part != "ln_k"]


@pytest.mark.parametrize(
    ("name", "fitter", "response", "options"),
    [
        ("poisson", fit_poisson, "crashes", {}),
        ("negative_binomial", fit_negative_binomial, "crashes", {}),
        ("hurdle_poisson", fit_hurdle, "crashes", {"distribution": "poisson"}),
        ("hurdle_negative_binomial", fit_hurdle, "crashes", {}),
        ("epdo_negative_binomial", fit_negative_binomial, "epdo", {}),
    ],
)
def test_coefficients_errors_and_likelihood_match(roads, r_fits, name, fitter, response, options):
    fit, r = fitter(roads, response, TERMS, exposure="length_mi", **options), r_fits[name]
    assert listed(fit, "estimate") == pytest.approx(list(r["coef"].values()), abs=1e-3)
    assert listed(fit, "std_error") == pytest.approx(list(r["se"].values()), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(r["loglik"], abs=0.01)
    assert fit.k == (r["theta"] and pytest.approx(1 / r["theta"], rel=1e-3))
    assert fit.aic == pytest.approx(2 * (len(r["coef"]) + bool(r["theta"])) - 2 * r["loglik"], abs=0.02)


def test_quasi_poisson_matches_the_scale(roads, r_fits):
    fit = fit_quasi_poisson(roads, "crashes", TERMS, exposure="length_mi")
    assert fit.scale == pytest.approx(r_fits["quasi_poisson"]["scale"], abs=1e-3)
    # R takes its weights from the step before its last. With glm.control(epsilon = 1e-14) it gives this.
    assert fit.scale == pytest.approx(1.706699117, abs=1e-6)
    assert listed(fit, "std_error") == pytest.approx(list(r_fits["quasi_poisson"]["se"].values()), rel=1e-3)
    assert fit.aic is None


def test_zero_inflation_is_flagged_where_there_is_none(roads, r_fits):
    fit = fit_zero_inflated(roads, "crashes", TERMS, exposure="length_mi", zero_terms=["ln(aadt)"])
    assert fit.log_likelihood > r_fits["zero_inflated_negative_binomial"]["loglik"] - 0.1
    assert [(c.part, c.term) for c in fit.unidentified] == [("zero", "intercept"), ("zero", "ln(aadt)")]


def test_the_epdo_hurdle_is_stable_at_its_boundary(roads, r_fits):
    fit, r = fit_hurdle(roads, "epdo", TERMS, exposure="length_mi"), r_fits["epdo_hurdle_negative_binomial"]
    assert fit.log_likelihood > r["loglik"] - 0.1
    assert [(c.part, c.term) for c in fit.unidentified] == [("mean", "intercept"), ("ln_k", "intercept")]
    assert "infinity" in fit.notes[0]

    # R stopped at a theta 200,000 times ours, yet the means that its coefficients give are the same.
    inputs = np.c_[np.ones(roads.height), roads.select(pl.col("aadt").log(), *TERMS[1:]).to_numpy()]
    count, gate = (np.exp(inputs @ np.reshape(list(r["coef"].values()), (2, 4)).T) * roads[["length_mi"]].to_numpy()).T
    by_r = gate / (1 + gate) * count / -np.expm1(-r["theta"] * np.log1p(count / r["theta"]))
    np.testing.assert_allclose(fit.predict(), by_r, rtol=5e-3)
    np.testing.assert_allclose(Graph(fit.to_onnx()).run(roads)["mean"], fit.predict(), rtol=1e-4)


def assert_leaves(tree, leaves):
    assert [leaf.rows for leaf in tree.leaves] == [rows for rows, _ in leaves]
    for leaf, (_, coefficients) in zip(tree.leaves, leaves, strict=True):
        assert list(leaf.fit.estimates().values()) == pytest.approx(coefficients, abs=1e-3)


def test_partitioning_by_speed_finds_the_reference_leaves(roads, r_fits):
    tree = fit_partitioned(roads, "crashes", TERMS, "speed_limit_mph", exposure="length_mi")
    assert tree.rules[::3] == ("speed_limit_mph <= 35", "speed_limit_mph > 60")
    assert_leaves(
        tree, [(leaf["n"], list(leaf["coef"].values())) for leaf in r_fits["mob_negative_binomial"]["leaves"]]
    )


def test_partitioning_by_speed_and_surface_matches_partykit_on_shuffled_rows(roads, r_fits):
    """In file order partykit's last split is on speed, by a statistic of 90.8 that it finds inside a tie.

    After `set.seed(1); d <- d[sample(nrow(d)), ]` that statistic is 32.7, and it splits on the surface, as we do.
    """
    tree = fit_partitioned(roads, "crashes", TERMS, ["speed_limit_mph", "surface_b"], exposure="length_mi")
    r = r_fits["mob_negative_binomial"]
    statistics = {test.variable: test.statistic for test in tree.root.tests}
    assert statistics == pytest.approx(
        {"speed_limit_mph": 297.90, "surface_b": r["root_test"][0]["surface_b"]}, abs=5e-3
    )
    assert tree.root.tests[1].p_value == pytest.approx(r["root_test"][1]["surface_b"], rel=1e-3, abs=0)
    slow = [(leaf["n"], list(leaf["coef"].values())) for leaf in r["leaves"][:2]]
    assert_leaves(
        tree,
        [
            *slow,
            (19973, [-5.947612, 0.899522, -0.066661, -0.049719]),
            (11366, [-7.209288, 0.883656, 0.028384, -0.029878]),
        ],
    )


def test_the_random_parameter_fit_is_near_glmmtmb(roads, r_fits):
    fit = fit_random_parameters(roads, "crashes", TERMS, "shoulder_width_ft", exposure="length_mi")
    r = r_fits["random_parameter_negative_binomial"]
    assert list(fit.estimates().values()) == pytest.approx(list(r["coef"].values()), abs=0.01)
    assert fit.estimates("spread")["shoulder_width_ft"] == pytest.approx(r["sd_shoulder_width_ft"], rel=0.03)
    assert fit.k == pytest.approx(1 / r["theta"], rel=0.03)
    assert fit.log_likelihood == pytest.approx(r["loglik"], abs=1)


def test_varying_dispersion_matches_flexcountreg(shared):
    roads = pl.read_csv(shared / "reference/washington_roads.csv")
    terms = ["lnaadt", "lnlength", "speed50", "AADT > 10000"]
    fit = fit_negative_binomial(roads, "Total_crashes", terms, dispersion_terms=["speed50"])
    assert list(fit.estimates().values()) == pytest.approx([-7.401, 0.912, 0.843, -0.470, 0.770], abs=1e-3)
    assert list(fit.estimates("ln_k").values()) == pytest.approx([-1.619, 1.306], abs=1e-3)
    assert fit.log_likelihood == pytest.approx(-1064.876, abs=1e-3)
