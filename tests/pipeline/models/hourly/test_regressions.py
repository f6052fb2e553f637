"""The regressions against R, on data made by formula so that both sides can build them."""

import shutil

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.models.hourly.age_groups import export_age_groups, fit_age_groups
from roadrisk.pipeline.models.hourly.regressions import fit_bayesian_logistic, fit_conditional_logit, matched_auc
from roadrisk.pipeline.outlook.odds import WEEKS
from roadrisk.pipeline.simulate import simulate
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.settings.load import load_settings


def test_conditional_logit_matches_r():
    i = np.arange(1500).reshape(-1, 5)
    case = i % 5 == 0
    values = np.stack([np.sin(i * i * 0.37) + 0.4 * case, np.cos(i * 1.7) + 0.3 * case > 0.6], axis=2)
    fit = fit_conditional_logit(values, case | (i % 7 != 0), np.full(2, 1e6))
    # survival::clogit(case ~ a + b + strata(pair) + cluster(set), method = "breslow"), a pair for each control
    assert fit.coefficients == pytest.approx([0.7775858, 0.4951461], abs=1e-5)
    assert fit.errors == pytest.approx([0.09472436, 0.13426694], abs=1e-5)


def test_a_condition_that_lasts_for_weeks_gets_its_true_ratio():
    in_season = np.arange(52) < 10
    crash_weeks = np.repeat(np.arange(52), np.where(in_season, 3, 2))
    values = in_season[(crash_weeks[:, None] + WEEKS) % 52, None].astype(float)
    fit = fit_conditional_logit(values, np.ones(values.shape[:2], bool), np.array([1e6]))
    assert np.exp(fit.coefficients[0]) == pytest.approx(3 / 2, abs=1e-3)


def test_a_condition_seen_only_in_cases_keeps_a_finite_ratio():
    values = np.zeros((50, 5, 1))
    values[:3, 0] = 1
    assert 0 < fit_conditional_logit(values, np.ones((50, 5), bool), np.array([0.6])).coefficients[0] < 1


def test_matched_auc_compares_within_sets_and_halves_ties():
    scores, present = np.array([[2.0, 1, 2], [10, 11, 0]]), np.array([[True, True, True], [True, True, False]])
    assert matched_auc(scores, present) == pytest.approx((1 + 0.5 + 0) / 3)


def test_random_intercept_model_matches_r():
    i = np.arange(6000)
    group, x = i % 30, np.sin(i * 0.913)
    label = (i * i * 0.6180339887) % 1 < expit(-0.5 + 0.8 * x + 0.7 * np.sin(group * 2.1))
    fit = fit_bayesian_logistic(x[:, None], label.astype(float), group, 30)
    # lme4::glmer(y ~ x + (1 | g), family = binomial), whose maximum likelihood puts the sd a little lower.
    assert fit.coefficients == pytest.approx([-0.4803879, 0.8650139], abs=0.005)
    assert fit.errors == pytest.approx([0.09838187, 0.04115300], rel=0.03)
    assert fit.group_sd == pytest.approx(0.51559, rel=0.04)
    assert fit.group_effects[:3] == pytest.approx([0.01161173, 0.36183862, -0.79769598], abs=0.01)


def drivers(count, hurt, driver_age, vehicle_age):
    severities = ["B"] * hurt + ["O"] * (count - hurt)
    return pl.DataFrame({"driver_severity": severities}).with_columns(driver_age=driver_age, vehicle_age=vehicle_age)


def test_a_small_group_borrows_and_the_mixture_is_the_law_of_total_probability():
    large = [drivers(1000, 300, driver, vehicle) for driver in (24, 25, 70) for vehicle in (4, 5)]
    groups = fit_age_groups(pl.concat([*large, drivers(1000, 300, 69, 10), drivers(3, 3, 70, 10)]))
    assert groups.drivers.tolist() == [1000, 1000, 0, 1000, 1000, 1000, 1000, 1000, 3]
    assert groups.chance == pytest.approx(0.3, abs=0.02)
    shares = np.arange(9) / 36
    mixed = Graph(export_age_groups(groups)).run_matrix(np.array([[0.5, *shares]], np.float32))
    assert mixed["p_driver_injury"][0] == pytest.approx(shares @ groups.chance, abs=1e-6)


def test_vehicles_without_ages_are_refused_with_a_reason():
    with pytest.raises(ModelFitError, match="0 such drivers"):
        fit_age_groups(pl.DataFrame({"driver_severity": ["O", "K"] * 100}))


NASS_MAPPING = """
[vehicles]
files = "nass_cds_drivers.csv"
codes.driver_severity = { O = ["0"], C = ["1"], B = ["2"], A = ["3"], K = ["4"], missing = ["5", "6"] }

[vehicles.columns]
year = "yearacc"
model_year = "yearVeh"
driver_age = "ageOFocc"
driver_severity = "injSeverity"
sample_weight = "weight"
"""


def test_nass_sample_is_weighted(shared, tmp_path):
    simulate(tmp_path, 20, 1, feeds=("roads", "crashes"), geometry=False)
    shutil.copy(shared / "data/formats/vehicles/nass_cds_drivers.csv", tmp_path)
    with (tmp_path / "roadrisk.toml").open("a") as configuration:
        configuration.write(NASS_MAPPING)
    groups = fit_age_groups(read_drop(tmp_path, load_settings(tmp_path, None), None, Notices()).vehicles)
    # R: xtabs(weight * (injSeverity > 0) ~ da + va) / xtabs(weight ~ da + va). Unweighted, 0.747 are hurt.
    assert groups.drivers.sum() == 20271
    assert groups.observed_injured[[0, 4, 6]] == pytest.approx([0.3888314, 0.5018792, 0.6175723], abs=1e-6)
    assert groups.observed_share @ groups.chance == pytest.approx(0.4819047, abs=0.002)
    assert groups.chance[6:].mean() > groups.chance[3:6].mean() > groups.chance[:3].mean()
