"""What the hourly models show of themselves in the report."""

import numpy as np
from sklearn.metrics import roc_curve

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.exhibits import Cell, ChartExhibit, Exhibit, Series, TableExhibit
from roadrisk.pipeline.models.hourly.age_groups import DRIVER_AGES, VEHICLE_AGES, AgeGroups
from roadrisk.pipeline.models.hourly.classifiers import CLASSIFIERS, ROUTE_COLUMN
from roadrisk.pipeline.models.hourly.comparison import ClassifierComparison, JudgedClassifier, shap_values
from roadrisk.pipeline.outlook.conditions import LABELS
from roadrisk.pipeline.outlook.odds import FittedOdds, odds_ratios, ratio_alone
from roadrisk.pipeline.outlook.stored import OddsRatio, TimeProfile

_RATIO_COLUMNS = ["Odds ratio", "95 % low", "95 % high"]
_CALIBRATION_BINS = 8


def profile_chart(profile: TimeProfile) -> Exhibit:
    return ChartExhibit(
        title="Hourly outlook: crashes through the week",
        note="For the whole network. Each site's pattern is this one, adjusted for what similar and nearby sites show.",
        x_label="Hours from Monday 00:00, local clock",
        y_label="Crashes against the average hour",
        series=[Series(name="Crashes", x=list(range(len(profile.week))), y=profile.week)],
    )


def odds_table(title: str, odds: FittedOdds) -> Exhibit:
    record, terms = odds.record, {term.name: term for term in odds.terms}
    auc = record.later_matched_auc
    return TableExhibit(
        title=title,
        note="How much each condition multiplies the odds of a crash. "
        f"Each of {record.matched_sets:,} crashes is compared with the same site and time of day, one and two weeks "
        "before and after (conditional logistic regression). The last column ignores the other conditions."
        + ("" if auc is None else f" Matched AUC on later crashes: {auc:.3f}, where 0.5 is chance."),
        columns=["Condition", *_RATIO_COLUMNS, "Unadjusted odds ratio"],
        rows=[
            [LABELS[ratio.term], *_cells(ratio), round(ratio_alone(odds.sets, terms[ratio.term]), 3)]
            for ratio in record.ratios
        ],
    )


def classifier_exhibits(title: str, comparison: ClassifierComparison) -> list[Exhibit]:
    diagonal = Series(name="Chance", style="guide", x=[0, 1], y=[0, 1])
    calibration = _calibration(comparison.best, comparison.latest.label)
    span = [min(calibration.x + calibration.y), max(calibration.x + calibration.y)]
    return [
        _comparison(title, comparison),
        ChartExhibit(
            title=f"{title}: ROC curves",
            note="How well each model tells the latest cases that had the outcome from those that did not. The further "
            "a curve lies above the dashed line, the better.",
            x_label="False alarms (share)",
            y_label="Cases caught (share)",
            series=[*(_roc(model, comparison.latest.label) for model in comparison.models), diagonal],
        ),
        ChartExhibit(
            title=f"{title}: calibration",
            note="The latest cases, grouped by predicted chance. Right chances lie along the dashed line.",
            x_label="Predicted chance (0 to 1)",
            y_label="Observed share (0 to 1)",
            series=[calibration, Series(name="Perfect", style="guide", x=span, y=span)],
        ),
        _covariate_table(title, comparison),
        *_credible_intervals(title, comparison),
        *([_shap(title, comparison)] if comparison.informative else []),
    ]


def age_group_exhibits(groups: AgeGroups, ratios: list[OddsRatio]) -> list[Exhibit]:
    against = "Against a driver of 25 to 69 in a vehicle under 5 years old, with credible intervals."
    ages = [(driver, vehicle) for driver in DRIVER_AGES for vehicle in VEHICLE_AGES]
    figures = np.column_stack([groups.observed_share, groups.observed_injured, groups.chance]).round(3).tolist()
    return [
        TableExhibit(
            title="Driver injury: the nine age groups",
            note="Shares use the sample's weights where it has them. "
            "The chance for a small group is drawn towards that of the rest.",
            columns=["Driver's age", "Vehicle's age", "Drivers", "Share", "Share hurt", "Modelled chance"],
            rows=[
                [*age, int(drivers), *(None if np.isnan(figure) else figure for figure in row)]
                for age, drivers, row in zip(ages, groups.drivers, figures, strict=True)
            ],
        ),
        _ratio_table("Driver injury: odds ratios", against, "Group", ratios),
    ]


def _ratio_table(title: str, note: str, subject: str, ratios: list[OddsRatio]) -> Exhibit:
    rows: list[list[Cell]] = [[LABELS.get(ratio.term, ratio.term), *_cells(ratio)] for ratio in ratios]
    return TableExhibit(title=title, note=note, columns=[subject, *_RATIO_COLUMNS], rows=rows)


def _cells(ratio: OddsRatio) -> list[Cell]:
    return [round(value, 3) for value in (ratio.ratio, ratio.low, ratio.high)]


def _comparison(title: str, comparison: ClassifierComparison) -> Exhibit:
    matched = comparison.best.matched_auc is not None
    rows: list[list[Cell]] = []
    for model in comparison.models:
        figures = [model.accuracy, model.sensitivity, model.specificity, model.auc, model.matched_auc]
        rounded = [round(figure, 3) for figure in figures if figure is not None]
        rows.append([CLASSIFIERS[model.name][0], *rounded, round(model.brier_score, 4), model is comparison.best])
    return TableExhibit(
        title=f"{title}: the models compared",
        note=f"Judged on the latest quarter of the crashes ({len(comparison.latest.label):,} rows), after calibration. "
        "An AUC of 0.5 is chance; a lower Brier score is better."
        + ("" if comparison.informative else " None does clearly better than chance, so none moves the outlook.")
        + "".join(f" {CLASSIFIERS[name][0]} was left out. {reason}" for name, reason in comparison.left_out.items()),
        columns=[
            "Model",
            "Accuracy",
            "Sensitivity",
            "Specificity",
            "AUC",
            *["Matched AUC"] * matched,
            "Brier score",
            "Best",
        ],
        rows=rows,
    )


def _roc(model: JudgedClassifier, label: Floats) -> Series:
    false_alarms, caught, _ = roc_curve(label, model.log_odds)
    x = np.linspace(0, 1, 41)
    y = np.r_[0, np.interp(x[1:], false_alarms, caught)]
    return Series(name=CLASSIFIERS[model.name][0], x=x.round(3).tolist(), y=y.round(3).tolist())


def _calibration(model: JudgedClassifier, label: Floats) -> Series:
    edges = np.quantile(model.chance, np.arange(1, _CALIBRATION_BINS) / _CALIBRATION_BINS)
    _, group, rows = np.unique(np.searchsorted(edges, model.chance), return_inverse=True, return_counts=True)
    x, y = ((np.bincount(group, values) / rows).round(4).tolist() for values in (model.chance, label))
    return Series(name=CLASSIFIERS[model.name][0], style="points", x=x, y=y)


def _covariate_table(title: str, comparison: ClassifierComparison) -> Exhibit:
    rows: list[list[Cell]] = [
        [LABELS[c.column], c.importance and round(1000 * c.importance, 3), c.twin and LABELS[c.twin], c.kept]
        for c in comparison.covariates
    ]
    return TableExhibit(
        title=f"{title}: choice of inputs",
        note="Importance is how much worse a random forest predicts when the input is shuffled: the rise in its "
        "Brier score, in thousandths.",
        columns=["Input", "Importance", "Correlates with", "Kept"],
        rows=rows,
    )


def _credible_intervals(title: str, comparison: ClassifierComparison) -> list[Exhibit]:
    return [
        _ratio_table(
            f"{title}: Bayesian logistic regression",
            f"With credible intervals. Routes differ by a standard deviation of {fit.group_sd:.2f} in log odds.",
            "Input",
            odds_ratios(list(comparison.latest.columns), fit.coefficients[1:], fit.errors[1:]),
        )
        for model in comparison.models
        if (fit := model.classifier.posterior) is not None
    ]


def _shap(title: str, comparison: ClassifierComparison) -> Exhibit:
    graph = Graph(comparison.graph)
    values, contributions = shap_values(graph, comparison.latest)
    size, trend = np.abs(contributions).mean(axis=0), ((values - values.mean(axis=0)) * contributions).mean(axis=0)

    def effect(column: int) -> str:
        if graph.columns[column] == ROUTE_COLUMN:
            return "varies"
        return "none seen" if abs(trend[column]) < 1e-9 else "raises" if trend[column] > 0 else "lowers"

    return TableExhibit(
        title=f"{title}: what drives it (SHAP)",
        note=f"{CLASSIFIERS[comparison.best.name][0]}, on {len(values)} of the latest cases.",
        columns=["Input", "Average size of its effect on the chance", "A higher value"],
        rows=[
            [LABELS[graph.columns[column]], round(float(size[column]), 4), effect(column)]
            for column in np.argsort(-size, kind="stable")
        ],
    )
