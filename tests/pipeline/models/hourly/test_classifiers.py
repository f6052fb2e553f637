from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import confusion_matrix, roc_auc_score

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.hourly.classifiers import CLASSIFIERS, Sample, rose
from roadrisk.pipeline.models.hourly.comparison import calibrate, compare_classifiers, export, shap_values
from roadrisk.schemas.errors import ModelFitError

COLUMNS = ("signal", "flag", "twin", "noise", "constant")


def draw(rows, seed, strength=1.0):
    random = np.random.default_rng(seed)
    signal, noise, jitter = random.normal(size=(3, rows))
    flag = random.random(rows) < 0.2
    chance = expit(-1.8 + strength * (signal + flag))
    matrix = np.column_stack([signal, flag, signal + 0.2 * jitter, noise, np.ones(rows)]).astype(np.float32)
    label = (random.random(rows) < chance).astype(float)
    return Sample(COLUMNS, matrix.astype(float), label, random.integers(1, 5, rows), np.arange(rows)), chance


def run(graph, sample):
    columns = dict(zip(sample.columns, sample.matrix.T, strict=True)) | {"route_number": sample.route}
    return graph.run_matrix(np.column_stack([columns[name] for name in graph.columns]).astype(np.float32))["chance"]


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_each_graph_gives_what_its_library_gives(name):
    classifier = CLASSIFIERS[name][1](draw(2000, 0)[0])
    fresh, truth = draw(3000, 1)
    fresh = replace(fresh, route=np.arange(3000) % 9)
    log_odds = classifier.log_odds(fresh)
    calibration = calibrate(log_odds, fresh.label)
    scored = run(Graph(export(classifier, calibration, list(COLUMNS))), fresh)
    # In single precision a near tie for the last neighbour can fall the other way.
    assert (np.abs(scored - calibration.apply(log_odds)) > 1e-5).sum() <= (name == "nearest_neighbours")
    assert roc_auc_score(fresh.label, scored) > roc_auc_score(fresh.label, truth) - 0.04


@pytest.fixture(scope="module")
def comparison():
    return compare_classifiers(draw(6000, 2)[0], balance=True)


def test_the_screen_drops_the_twin_and_the_constant(comparison):
    covariates = {covariate.column: covariate for covariate in comparison.covariates}
    assert (covariates["twin"].kept, covariates["twin"].twin) == (False, "signal")
    assert covariates["signal"].importance > covariates["flag"].importance > covariates["noise"].importance
    assert "constant" not in covariates


def test_chances_are_calibrated_again_after_rose(comparison):
    fresh, truth = draw(5000, 3)
    scored = run(Graph(comparison.graph), fresh)
    assert len(comparison.models) == 5
    assert scored.mean() == pytest.approx(truth.mean(), abs=0.02)
    assert np.abs(scored - truth).mean() < 0.04


@pytest.mark.slow
def test_shap_values_add_up_and_find_the_signal(comparison):
    graph = Graph(comparison.graph)
    rows, contributions = shap_values(graph, comparison.latest)
    assert np.ptp(graph.run_matrix(rows.astype(np.float32))["chance"] - contributions.sum(axis=1)) < 1e-5
    assert graph.columns[np.abs(contributions).mean(axis=0).argmax()] == "signal"


def test_noise_is_given_no_weight():
    sample = draw(1500, 4, strength=0)[0]
    comparison = compare_classifiers(sample, balance=True, chosen="random_forest")
    assert (comparison.best.name, comparison.informative) == ("random_forest", False)
    assert np.ptp(run(Graph(comparison.graph), sample)) < 1e-6


def test_too_few_of_one_outcome_is_a_reason_not_a_crash():
    with pytest.raises(ModelFitError, match="too few"):
        compare_classifiers(draw(60, 5)[0], balance=True)


def test_rose_balances_and_blurs_by_the_papers_bandwidth():
    label = (np.arange(40_000) < 64).astype(float)
    matrix = np.column_stack([np.arange(40_000) % 2, np.zeros(40_000)])
    sample = Sample(("a", "b"), matrix, label, np.zeros(40_000, int), np.arange(40_000))
    balanced = rose(sample, np.random.default_rng(0))
    assert balanced.label.mean() == 0.5
    # (4 / (4 x 64)) ** (1 / 6) = 0.5, times a standard deviation of 0.5.
    assert (balanced.matrix - matrix[balanced.case])[balanced.label == 1, 0].std() == pytest.approx(0.25, rel=0.03)


def test_splits_and_thinning_keep_a_case_with_its_controls():
    case = np.repeat(np.arange(100), 5)
    sample = Sample(("a",), np.zeros((500, 1)), np.tile([1.0, 0, 0, 0, 0], 100), case, case)
    assert sample.between(0.6, 0.75).case.tolist() == np.repeat(np.arange(60, 75), 5).tolist()
    assert set(np.bincount(sample.at_most(125).case)) == {0, 5}
    assert len(sample.at_most(125).case) == 125


def test_accuracy_sensitivity_and_specificity_count_the_calls(comparison):
    best, label = comparison.best, comparison.latest.label
    called = best.chance > draw(6000, 2)[0].between(0.6, 0.75).label.mean()
    true_negatives, false_positives, false_negatives, true_positives = confusion_matrix(label, called).ravel()
    assert best.accuracy == pytest.approx((true_positives + true_negatives) / len(label))
    assert best.sensitivity == pytest.approx(true_positives / (true_positives + false_negatives))
    assert best.specificity == pytest.approx(true_negatives / (true_negatives + false_positives))
