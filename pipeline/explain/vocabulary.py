"""The label and the value of each term of an explanation."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.explain.contributions import HISTORY, NEARBY_SEVERITY, SEVERITY_MIX, SEVERITY_PREFIX
from roadrisk.pipeline.explain.shapley import NEARBY_CRASHES, feature_of
from roadrisk.pipeline.features.model_inputs import NOT_RECORDED
from roadrisk.pipeline.features.wording import Wording, wording_of
from roadrisk.pipeline.screening.score import Scores

BASE = "base"
FOLD_MODEL = "fold_model"
_CRASH_WORDINGS = {
    HISTORY: Wording("The site's own crashes", "observed over predicted"),
    NEARBY_CRASHES: Wording("Crashes nearby", "against similar roads"),
    NEARBY_SEVERITY: Wording(
        "Severity of crashes nearby", "KA share", "{} % of crashes nearby were fatal or serious", scale=100
    ),
    "severity_history": Wording("Severity of the site's own crashes", "KA share"),
    "severity_crash_types": Wording("The kinds of crash at the site"),
    "severity_lesser_injuries": Wording("Lesser injuries at the site"),
    "severity_crash_density": Wording("Severity at this crash frequency"),
    SEVERITY_MIX: Wording("Mix of deaths and lesser injuries"),
    FOLD_MODEL: Wording("Difference between the models' separate fits"),
    BASE: Wording("Typical site"),
}


def wording(feature: str) -> Wording:
    return _CRASH_WORDINGS.get(feature) or wording_of(feature)


def road_feature(feature: str) -> str:
    """The road feature behind a severity term, or else the feature itself."""
    return feature if feature in _CRASH_WORDINGS else feature.removeprefix(SEVERITY_PREFIX)


def reason_feature(feature: str) -> str:
    """The reason that a term is part of. Many crashes mostly means many minor ones, which takes back some of them."""
    return HISTORY if feature == "severity_crash_density" else road_feature(feature)


def label(feature: str) -> str:
    name = road_feature(feature)
    return wording(name).label + ("" if name == feature else ", through severity")


def feature_values(scores: Scores) -> pl.DataFrame:
    """One row per site and one column per feature that has a value: text for a category, else a number."""
    inputs, history, prior = scores.inputs, scores.history, scores.estimate.prior
    crashes, ka, years = history.crashes.sum(axis=1), history.ka.sum(axis=1), history.exposure.sum(axis=1)
    counts = np.stack([crashes, prior.similar * years, ka], axis=1)
    near, wide = scores.sites.neighbours.near(counts).T, scores.sites.neighbours.wide(counts).T
    numbers = (*inputs.encoding.numeric, *inputs.encoding.exposure.columns, *scores.sites.spf_conditions.columns)
    return inputs.table.select("site", *(pl.col(name).alias(feature_of(name)) for name in numbers)).with_columns(
        *inputs.features.select(pl.col(list(inputs.encoding.categories)).fill_null(NOT_RECORDED)),
        _ratio(HISTORY, crashes, prior.predicted * scores.estimate.own.years),
        _ratio(NEARBY_CRASHES, near[0], near[1]),
        _ratio(NEARBY_SEVERITY, wide[2], wide[0]),
        _ratio("severity_history", ka, crashes),
    )


def _ratio(name: str, numerator: Floats, denominator: Floats) -> pl.Series:
    return pl.Series(name, numerator / np.where(denominator > 1e-6, denominator, np.nan), nan_to_null=True).round(4)
