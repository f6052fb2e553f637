import numpy as np
import polars as pl
import pytest
from catboost import CatBoost, Pool
from scipy.special import logit

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.boosted_hurdle import SitePeriods, fit_boosted_hurdle, fit_catboost_hurdle
from roadrisk.pipeline.models.hurdle_comparison import classification_scores, compare_hurdles, count_errors
from roadrisk.schemas.errors import ModelFitError
from tests.pipeline.models.sites import site_years, training_set, with_odd_rows

FEATURES = ["aadt", "length_mi", "shoulder_width_ft", "noise", "surface"]


@pytest.fixture(scope="module")
def rows():
    return site_years(3000, rate=0.33)


@pytest.fixture(scope="module")
def fitted(rows):
    return fit_boosted_hurdle(training_set(rows))


def test_total_is_within_five_percent_on_new_sites_with_eighty_percent_zeros(rows, fitted):
    assert (rows["crashes"] == 0).mean() == pytest.approx(0.8, abs=0.015)
    unseen = site_years(20_000, rate=0.33, years=1, seed=1)
    outputs = Graph(fitted.graph).run(unseen)
    assert outputs["mean"].sum() / unseen["crashes"].sum() == pytest.approx(1, abs=0.05)
    assert outputs["p_any_crash"].mean() == pytest.approx((unseen["crashes"] > 0).mean(), abs=0.01)
    assert outputs["crashes_if_any"].min() >= 1
    assert np.corrcoef(outputs["mean"], unseen["true_mean"])[0, 1] > 0.9


def test_time_enters_both_stages_and_the_mean_covers_all_the_years(rows, fitted):
    half, one, three = (Graph(fitted.graph).run(rows.head(50).with_columns(years=years)) for years in (0.5, 1, 3))
    np.testing.assert_allclose(logit(half["p_any_crash"]), logit(one["p_any_crash"]) - np.log(2), atol=1e-4)
    np.testing.assert_allclose(half["crashes_if_any"] - 1, (one["crashes_if_any"] - 1) / 2, atol=1e-5)
    np.testing.assert_allclose(three["mean"], 3 * one["mean"], rtol=1e-5)


def test_stored_stages_explain_the_graphs_outputs(rows, fitted):
    outputs = Graph(fitted.graph).run(rows.head(200))
    scores = {"hurdle_any": logit(outputs["p_any_crash"]), "hurdle_count": np.log(outputs["crashes_if_any"] - 1)}
    assert fitted.shap_files.keys() == scores.keys()
    for stage, content in fitted.shap_files.items():
        model = CatBoost().load_model(blob=content)
        values = model.get_feature_importance(Pool(rows.head(200)[model.feature_names_].to_numpy()), type="ShapValues")
        np.testing.assert_allclose(values.sum(axis=1), scores[stage], atol=1e-4)
        weight = dict(zip(model.feature_names_, np.abs(values).mean(axis=0), strict=False))
        assert weight["ln_aadt"] > 4 * weight["noise"]


def test_row_order_changes_nothing(rows, fitted):
    assert fit_boosted_hurdle(training_set(rows.sample(fraction=1, shuffle=True, seed=1))) == fitted


def test_plain_table_graph_agrees_on_missing_and_unseen_values():
    rows = site_years(600, rate=1).with_columns(years=pl.when(pl.col("year") == 0).then(0.5).otherwise(1.0))
    hurdle = fit_catboost_hurdle(with_odd_rows(rows).to_pandas(), "crashes", FEATURES, years="years", group="site")
    unseen = with_odd_rows(site_years(200, rate=1, years=1, seed=2))
    native, outputs = hurdle.predict(unseen), Graph(hurdle.to_onnx()).run(hurdle.onnx_inputs(unseen))
    assert native.to_numpy().min() > 0
    for name in native.columns:
        np.testing.assert_allclose(outputs[name], native[name], rtol=1e-4)
    totals = (
        hurdle.shap_values(unseen)
        .filter(stage="hurdle_any")
        .group_by("row", maintain_order=True)
        .agg(pl.sum("contribution"))
    )
    np.testing.assert_allclose(totals["contribution"], logit(native["p_any_crash"].to_numpy()), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"crashes": 1 + pl.col("site") % 2}, "periods without a crash"),
        ({"crashes": 0}, "0 in every row"),
        ({"crashes": pl.col("site") % 2}, "crashes beyond a period's first"),
        ({"crashes": -1}, "whole numbers"),
        ({"aadt": 1}, "features are either constant"),
        ({"aadt": float("inf")}, "'aadt' is infinite in row 1"),
        ({"years": 3}, "'years' exceeds 1"),
    ],
)
def test_odd_tables_get_a_named_failure(change, reason):
    with pytest.raises(ModelFitError, match=reason):
        fit_catboost_hurdle(site_years(200, rate=2, years=1).with_columns(**change), "crashes", "aadt", years="years")


def test_constant_and_twin_columns_are_harmless():
    rows = site_years(150, rate=2, years=1).with_columns(constant=1.0, twin="aadt")
    predicted = fit_catboost_hurdle(rows, "crashes", ["aadt", "twin", "constant"]).predict(rows)
    assert predicted["mean"].sum() == pytest.approx(rows["crashes"].sum())


def test_comparison_shows_that_the_published_weights_inflate_the_total(rows):
    stage_one, both, roc, calibration = compare_hurdles(
        training_set(rows.filter(pl.col("year") < 3)), rows.filter(year=3)
    )
    classifiers = {row[0]: dict(zip(stage_one.columns, row, strict=True)) for row in stage_one.rows}
    assert classifiers["CatBoost, class-weighted"]["Recall"] > 2 * classifiers["CatBoost, unweighted"]["Recall"]
    assert classifiers["Logistic regression"]["AUC"] > 0.7
    totals = {row[0]: row[-1] for row in both.rows}
    assert totals.pop("CatBoost hurdle, as published") > 1.5
    assert list(totals.values()) == pytest.approx([1] * 4, abs=0.1)
    assert np.trapezoid(roc.series[0].y, roc.series[0].x) == pytest.approx(stage_one.rows[0][5], abs=0.005)
    used, weighted = calibration.series[:2]
    assert np.abs(np.subtract(used.x, used.y)).max() < 0.08 < np.subtract(weighted.x, weighted.y).mean()


def test_each_class_weighs_one_over_its_count():
    count, with_crash = np.array([4.0, 6]), np.array([2.0, 0])
    periods = SitePeriods(pl.DataFrame(), count, with_crash, with_crash, np.zeros(2), np.zeros(2, bool))
    assert np.exp(periods.ln_weight_ratio) == pytest.approx((1 / 2) / (1 / 8))


def test_scores_and_errors_by_hand():
    # One true and one false positive, two false negatives and one true negative; 3 of 6 pairs are in order.
    had_crash, p_any = np.array([True, True, True, False, False]), np.array([0.9, 0.4, 0.1, 0.6, 0.2])
    assert classification_scores(had_crash, p_any) == [0.4, 0.5, 0.333, 0.4, 0.5, 0.316]
    assert count_errors(np.array([0.0, 5]), np.array([3.0, 1])) == [3.536, 3.5, 0.8]
