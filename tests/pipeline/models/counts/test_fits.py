"""What every fitting function owes its caller, whatever the table."""

from functools import partial

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.counts.epdo import compare_distributions
from roadrisk.pipeline.models.counts.partitioning import fit_partitioned
from roadrisk.pipeline.models.counts.random_parameters import fit_random_parameters
from roadrisk.pipeline.models.counts.regressions import (
    fit_hurdle,
    fit_negative_binomial,
    fit_poisson,
    fit_quasi_poisson,
    fit_zero_inflated,
)
from roadrisk.pipeline.models.counts.results import cumulative_residuals
from roadrisk.schemas.errors import ModelFitError
from tests.pipeline.models.counts.tables import awkward_network, draw_counts

FITTERS = {
    "poisson": fit_poisson,
    "quasi-poisson": fit_quasi_poisson,
    "nb": fit_negative_binomial,
    "varying k": partial(fit_negative_binomial, dispersion_terms=["ln(length_mi)"]),
    "poisson hurdle": partial(fit_hurdle, distribution="poisson"),
    "nb hurdle": fit_hurdle,
    "zero-inflated": partial(fit_zero_inflated, zero_terms=["ln(aadt)"]),
    "random": partial(fit_random_parameters, random=["intercept"], draws=40),
    "partitioned": partial(fit_partitioned, split_on=["area_type=urban", "hazard_rating"]),
}
every_fitter = pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)
ROADS = awkward_network(1500).sites


@every_fitter
def test_the_graph_agrees_with_the_native_model(fitter):
    terms = ["ln(aadt)", "hazard_rating", "curve_density:passing_zone", "speed_limit_mph > 45", "ln(1+access_density)"]
    fit = fitter(ROADS, "crashes", terms, exposure=["length_mi", "years"])
    row = pl.int_range(pl.len())
    others = awkward_network(200, seed=1).sites.with_columns(
        hazard_rating=pl.when(row == 0).then(pl.lit("unseen")).otherwise("hazard_rating"),
        speed_limit_mph=pl.when(row != 1).then("speed_limit_mph"),
    )
    with pytest.warns(UserWarning, match="never saw 'hazard_rating=unseen'"):
        native = fit.predict(others)
    assert np.flatnonzero(np.isnan(native)).tolist() == [1]
    assert native[0] == pytest.approx(fit.predict(others.with_columns(hazard_rating=pl.lit("5")))[0])
    np.testing.assert_allclose(Graph(fit.to_onnx()).run(fit.onnx_inputs(others))["mean"], native, rtol=1e-4)


@every_fitter
def test_the_rootogram_is_the_distribution_whose_mean_is_predicted(fitter):
    roads = ROADS.filter(pl.col("aadt") < 2500).head(300)
    fit = fitter(roads.with_columns(pl.col("crashes").clip(0, 12)), "crashes", ["ln(aadt)"], exposure="length_mi")
    chances = np.array([fit.form.probability(np.full(300, float(y)), fit.sample.columns) for y in range(90)])
    np.testing.assert_allclose(chances.sum(axis=0), 1, atol=1e-6)
    np.testing.assert_allclose(np.arange(90) @ chances, fit.predict(), rtol=1e-4)
    assert fit.rootogram(3)["expected"].to_list() == pytest.approx(chances.sum(axis=1)[:4])
    assert fit.rootogram(3)["observed"].to_list() == [(roads["crashes"] == y).sum() for y in range(4)]


@every_fitter
def test_counts_of_one_and_two_give_their_mean_or_a_named_failure(fitter):
    roads = ROADS.head(200).with_columns(crashes=pl.int_range(pl.len()) % 2 + 1)
    if fitter in (FITTERS["poisson hurdle"], FITTERS["nb hurdle"], FITTERS["zero-inflated"]):
        with pytest.raises(ModelFitError, match="never 0"):
            fitter(roads, "crashes", [])
        return
    fit = fitter(roads, "crashes", [])
    np.testing.assert_allclose(fit.predict(), 1.5, rtol=1e-3)
    assert np.isfinite(fit.summary().drop("part", "term").fill_null(0).to_numpy()).all()
    if fit.k is not None:
        assert fit.k < 1e-4
        assert any("k ran to 0" in note for note in fit.notes)


@every_fitter
def test_all_zeros_are_a_named_failure(fitter):
    with pytest.raises(ModelFitError, match="0 in every row"):
        fitter(ROADS.with_columns(crashes=0), "crashes", ["ln(aadt)"])


@every_fitter
def test_constant_and_copied_columns_are_left_out_by_name(fitter):
    clean = fitter(ROADS, "crashes", ["ln(aadt)", "access_density"], exposure="length_mi")
    fit = fitter(ROADS, "crashes", ["ln(aadt)", "lanes", "access_density", "access_copy"], exposure="length_mi")
    np.testing.assert_allclose(fit.predict(), clean.predict(), rtol=1e-6)
    assert "'lanes' is left out of the mean part: it is constant." in " ".join(fit.notes)
    assert "'access_copy' is left out of the mean part: earlier terms determine it." in " ".join(fit.notes)


@every_fitter
def test_neither_units_nor_row_order_change_the_fit(fitter):
    fit = fitter(ROADS, "crashes", ["aadt"], exposure="length_mi")
    other = ROADS.reverse().with_columns(thousands=pl.col("aadt") / 1000)
    np.testing.assert_allclose(
        fitter(other, "crashes", ["thousands"], exposure="length_mi").predict()[::-1], fit.predict(), rtol=1e-5
    )
    assert all(c.identified for c in fit.coefficients if c.term == "aadt")


def test_a_separating_column_is_flagged_and_spoils_nothing_else():
    fit = fit_negative_binomial(ROADS, "crashes", ["ln(aadt)", "surface=a:b (gravel)"], exposure="length_mi")
    assert [c.term for c in fit.unidentified] == ["surface=a:b (gravel)"]
    paved = fit_negative_binomial(
        ROADS.filter(pl.col("surface=a:b (gravel)") == 0), "crashes", ["ln(aadt)"], exposure="length_mi"
    )
    assert fit.estimates()["ln(aadt)"] == pytest.approx(paved.estimates()["ln(aadt)"], abs=1e-4)


def test_a_two_group_poisson_by_hand():
    """Rates of 6 / 3 and 12 / 2, so the ratio is 3 and its log has variance 1 / 6 + 1 / 12."""
    table = pl.DataFrame({"y": [1, 2, 3, 5, 7], "kind": ["a", "a", "a", "b", "b"]}).to_pandas()
    fit = fit_poisson(table, "y", ["kind"])
    assert fit.estimates() == pytest.approx({"intercept": np.log(2), "kind=b": np.log(3)}, abs=1e-4)
    assert fit.coefficients[1].interval == pytest.approx((np.log(3) - 0.98, np.log(3) + 0.98), abs=1e-3)
    assert fit.summary().row(1)[4:6] == pytest.approx(fit.coefficients[1].interval)
    assert [(e.column, e.is_indicator, round(e.percent)) for e in fit.elasticities] == [("kind=b", True, 200)]


def test_elasticities_follow_the_paper():
    fit = fit_negative_binomial(ROADS, "crashes", ["ln_aadt", "access_density", "passing_zone"], exposure="length_mi")
    beta = fit.estimates()
    assert {e.column: e.percent for e in fit.elasticities} == pytest.approx(
        {
            "ln_aadt": beta["ln_aadt"],
            "access_density": beta["access_density"] * ROADS["access_density"].mean(),
            "passing_zone": 100 * (np.exp(beta["passing_zone"]) - 1),
            "length_mi": 1,
        }
    )


def test_cure_by_hand():
    cure = cumulative_residuals(np.array([30.0, 10, 20, 20]), np.array([-2.0, 1, 2, -1]))
    assert cure["cumulative_residual"].to_list() == [1, 2, 0]
    assert cure["band"].to_list() == pytest.approx([1.96 * 0.9**0.5, 1.96 * 2.4**0.5, 0])


def test_random_parameters_recover_their_means_and_spreads():
    random, rows = np.random.default_rng(3), 12_000
    x, z = random.normal(size=(2, rows))
    mean = np.exp(1 + random.normal(0.5, 0.4, rows) * x + random.normal(-0.3, 0.25, rows) * z)
    table = pl.DataFrame({"x": x, "z": z, "y": draw_counts(random, mean, 0.2)})
    fit = fit_random_parameters(table, "y", ["x", "z"], ["x", "z"])
    assert fit.estimates() == pytest.approx({"intercept": 1, "x": 0.5, "z": -0.3}, abs=0.03)
    assert fit.estimates("spread") == pytest.approx({"x": 0.4, "z": 0.25}, abs=0.03)
    assert fit.k == pytest.approx(0.2, abs=0.03)
    # Plugging in the means, as the paper does, would give about 0.85 of the total.
    assert fit.predict().sum() == pytest.approx(table["y"].sum(), rel=0.03)


def test_zero_inflation_is_recovered_and_wins_the_comparison():
    random, rows = np.random.default_rng(4), 8000
    x = random.normal(size=rows)
    certain = random.random(rows) < 1 / (1 + np.exp(1 - x))
    table = pl.DataFrame({"x": x, "y": draw_counts(random, np.exp(0.8 + x), 0.3) * ~certain})
    comparison = compare_distributions(table, "y", ["x"])
    assert comparison.summary()["model"].to_list()[::5] == ["Zero-inflated NB", "Quasi-Poisson"]
    fit = comparison.fits["Zero-inflated NB"]
    assert fit.estimates("zero") == pytest.approx({"intercept": -1, "x": 1}, abs=0.15)
    assert not fit.unidentified


@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        ({}, ["adt"], "no column 'adt'. Did you mean 'aadt'"),
        ({"crashes": pl.col("crashes") + 0.5}, [], "whole numbers from 0 up, but row 1"),
        ({"aadt": pl.when(pl.col("site") != 4).then("aadt")}, ["aadt"], "'aadt' is missing .* first in row 5"),
        ({"length_mi": pl.col("site") * 1.0}, [], r"'ln\(length_mi\)' .* above 0"),
        ({"aadt": pl.col("aadt").cast(pl.String)}, ["aadt"], "'aadt' is text"),
        ({}, ["ln(hazard_rating)"], "where numbers are needed"),
    ],
)
def test_a_faulty_table_is_refused_by_column_and_row(change, terms, message):
    with pytest.raises(ModelFitError, match=message):
        fit_negative_binomial(ROADS.with_columns(**change), "crashes", terms, exposure="length_mi")
