"""Chooses the classifiers' covariates, fits them on earlier crashes, compares them on later ones, exports the best."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.hourly.classifiers import (
    CLASSIFIERS,
    LEAST_CHANCE,
    ROUTE_COLUMN,
    Classifier,
    Sample,
    random_forest,
    rose,
)
from roadrisk.pipeline.models.kernel_shap import kernel_shap
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.settings.outlook import ClassifierName

CORRELATION_LIMIT = 0.8
_SHUFFLES = 2
_PLAIN_Z = 2.5
FIT_SHARE = 0.6
COMPARED_FROM = 0.75
CHANCE_OUTPUT = "chance"
_LEAST_OF_A_CLASS = 10
_CLEAR_Z = 2.0
_AUC_TIE = 0.005
_MOST_ROWS = 60_000
_MOST_SCREENED_ROWS = 6_000
_EXPLAINED_ROWS = 120
_BACKGROUND_ROWS = 12
_COALITIONS = 128


@dataclass(frozen=True)
class CovariateChoice:
    column: str
    kept: bool
    importance: float | None = None
    """The rise in the Brier score on later rows when the column is shuffled."""
    twin: str | None = None
    """The earlier column that it correlates with."""


def choose_covariates(train: Sample, later: Sample, proven: Collection[str]) -> list[CovariateChoice]:
    """By correlation, where the earlier of two columns stays, then by a forest's permutation importance.

    This is the choice of Dimitrijevic et al. (2022), doi:10.3390/app12020856.
    The forest's importance is noisy, so a column also stays if it is `proven` or plainly correlates with the label.
    """
    varying = [name for name, spread in zip(train.columns, np.ptp(train.matrix, axis=0), strict=True) if spread > 1e-6]
    if not varying:
        return []
    correlation = np.abs(np.corrcoef(train.keeping(varying).matrix, train.label, rowvar=False))
    z_scores = correlation[-1, :-1] * np.sqrt(len(train.label))
    proven = {*proven, *(name for name, z in zip(varying, z_scores, strict=True) if z > _PLAIN_Z)}
    distinct: list[int] = []
    covariates = []
    for number, name in enumerate(varying):
        twins = [other for other in distinct if correlation[number, other] > CORRELATION_LIMIT]
        if twins:
            covariates.append(CovariateChoice(name, kept=False, twin=varying[twins[0]]))
        else:
            distinct.append(number)
    names = [varying[number] for number in distinct]
    importances = _importances(train.keeping(names), later.keeping(names))
    return [
        CovariateChoice(name, importance > 0 or importance == max(importances) or name in proven, importance)
        for name, importance in zip(names, importances, strict=True)
    ] + covariates


def _importances(train: Sample, later: Sample) -> list[float]:
    forest, random = random_forest(train, trees=20), np.random.default_rng(0)
    rows = len(later.label)
    repeated = later.rows(np.tile(np.arange(rows), _SHUFFLES))

    def brier_score(sample: Sample) -> float:
        return float(np.mean((expit(forest.log_odds(sample)) - sample.label) ** 2))

    def shuffled(column: int) -> Sample:
        matrix = repeated.matrix.copy()
        matrix[:, column] = random.permutation(matrix[:, column])
        return replace(repeated, matrix=matrix)

    intact = brier_score(repeated)
    return [brier_score(shuffled(column)) - intact for column in range(len(later.columns))]


@dataclass(frozen=True)
class Calibration:
    """Platt's scaling: chance = sigmoid(intercept + slope x log odds), the log odds held to the range seen."""

    intercept: float
    slope: float
    low: float
    high: float

    def apply(self, log_odds: Floats) -> Floats:
        chance = expit(self.intercept + self.slope * np.clip(log_odds, self.low, self.high))
        return np.asarray(np.clip(chance, LEAST_CHANCE, 1 - LEAST_CHANCE))


@dataclass(frozen=True)
class JudgedClassifier:
    """One classifier and how it did on the latest crashes."""

    name: ClassifierName
    classifier: Classifier
    log_odds: Floats
    chance: Floats
    accuracy: float
    sensitivity: float
    specificity: float
    auc: float
    matched_auc: float | None
    brier_score: float

    @property
    def deciding_auc(self) -> float:
        return self.auc if self.matched_auc is None else self.matched_auc


@dataclass(frozen=True)
class ClassifierComparison:
    covariates: list[CovariateChoice]
    models: list[JudgedClassifier]
    left_out: dict[ClassifierName, str]
    best: JudgedClassifier
    latest: Sample
    graph: bytes
    informative: bool
    """If not, the graph gives every row the same chance."""


def compare_classifiers(
    sample: Sample, *, balance: bool, proven: Collection[str] = (), chosen: ClassifierName | None = None
) -> ClassifierComparison:
    """The earliest 60 % of the crashes fit, the next 15 % screen and calibrate, and the latest 25 % compare.

    The best has the highest AUC or, in a near tie, the lower Brier score.
    `balance` resamples the fitting rows, and only those, by ROSE.
    """
    sample = sample.at_most(_MOST_ROWS)
    spans = ((0, FIT_SHARE), (FIT_SHARE, COMPARED_FROM), (COMPARED_FROM, 1))
    parts = [sample.between(*span) for span in spans]
    if min(min(part.label.sum(), (1 - part.label).sum()) for part in parts) < _LEAST_OF_A_CLASS:
        raise ModelFitError("There are too few crashes of one outcome to fit, calibrate and compare on.")
    covariates = choose_covariates(parts[0], parts[1].at_most(_MOST_SCREENED_ROWS), proven)
    columns = [covariate.column for covariate in covariates if covariate.kept]
    if not columns:
        raise ModelFitError("Nothing that is known of the hours differs between the crashes.")
    train, tuning, latest = (part.keeping(columns) for part in parts)
    if balance:
        train = rose(train, np.random.default_rng(0))

    models, left_out = [], {}
    for name, (_, fit) in CLASSIFIERS.items():
        try:
            models.append(_judge(name, fit(train), tuning, latest))
        except ModelFitError as error:
            left_out[name] = str(error)
    best_auc = max(model.deciding_auc for model in models)
    best = max(
        models, key=lambda model: (model.name == chosen, model.deciding_auc > best_auc - _AUC_TIE, -model.brier_score)
    )
    unseen = sample.between(FIT_SHARE, 1).keeping(columns)
    calibration = calibrate(best.classifier.log_odds(unseen), unseen.label, _CLEAR_Z)
    graph = export(best.classifier, calibration, columns)
    return ClassifierComparison(covariates, models, left_out, best, latest, graph, calibration.slope > 0)


def calibrate(log_odds: Floats, label: Floats, least_z: float = 0.0) -> Calibration:
    """A score whose slope on these rows is not `least_z` standard errors above zero is given no weight."""
    low, high = np.quantile(log_odds, [0.001, 0.999])
    held = np.clip(log_odds, low, high)
    # The penalty acts on the standardised score, so that it is equally mild for every classifier.
    mean, sd = held.mean(), max(held.std(), 1e-6)
    fit = LogisticRegression(C=0.25).fit(((held - mean) / sd)[:, None], label)
    slope = fit.coef_[0, 0] / sd
    if fit.coef_[0, 0] * np.sqrt(len(label) * label.var()) <= least_z or high - low < 1e-6:
        return Calibration(float(logit(label.mean())), 0.0, low, high)
    return Calibration(fit.intercept_[0] - slope * mean, slope, low, high)


def export(classifier: Classifier, calibration: Calibration, columns: list[str]) -> bytes:
    by_route = [] if classifier.posterior is None else [ROUTE_COLUMN]
    builder = GraphBuilder([*columns, *by_route], batch_rows=1024)
    held = builder.op(
        "Clip", classifier.add_to(builder), builder.constant(calibration.low), builder.constant(calibration.high)
    )
    scaled = builder.op("Mul", held, builder.constant(calibration.slope))
    chance = builder.op("Sigmoid", builder.op("Add", scaled, builder.constant(calibration.intercept)))
    chance = builder.op("Clip", chance, builder.constant(LEAST_CHANCE), builder.constant(1 - LEAST_CHANCE))
    return builder.build("hourly_classifier", {CHANCE_OUTPUT: chance})


def _judge(name: ClassifierName, classifier: Classifier, tuning: Sample, latest: Sample) -> JudgedClassifier:
    """A row is called positive when its chance is above the tuning rows' share of positives.

    Accuracy, sensitivity and specificity are equations 6 to 8 of Dimitrijevic et al. (2022), doi:10.3390/app12020856.
    """
    log_odds = classifier.log_odds(latest).round(9)  # equal rows must tie, whatever the last bits of a matrix product
    chance = calibrate(classifier.log_odds(tuning), tuning.label).apply(log_odds)
    called, positive = chance > tuning.label.mean() + 1e-9, latest.label == 1
    first_row = np.searchsorted(latest.case, latest.case)
    control = first_row < np.arange(len(first_row))
    won = (np.sign(log_odds[first_row] - log_odds)[control] + 1) / 2
    return JudgedClassifier(
        name,
        classifier,
        log_odds,
        chance,
        accuracy=float(np.mean(called == positive)),
        sensitivity=float(called[positive].mean()),
        specificity=float(1 - called[~positive].mean()),
        auc=float(roc_auc_score(positive, log_odds)),
        matched_auc=float(won.mean()) if control.any() else None,
        brier_score=float(brier_score_loss(positive, chance)),
    )


def shap_values(graph: Graph, sample: Sample) -> tuple[Floats, Floats]:
    """A seeded draw of rows in the graph's columns, and each column's contribution to their chance."""
    matrix = np.column_stack([sample.matrix, sample.route] if ROUTE_COLUMN in graph.columns else [sample.matrix])
    random = np.random.default_rng(0)
    background, rows = (matrix[random.choice(len(matrix), count)] for count in (_BACKGROUND_ROWS, _EXPLAINED_ROWS))
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    contributions, _ = kernel_shap(
        lambda table: graph.run_matrix(table.astype(np.float32))[CHANCE_OUTPUT], background, distinct, _COALITIONS
    )
    return rows, contributions[which]
