"""What a yearly model returns, to compete for a share of the prior, and how it is fitted out of fold."""

from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from roadrisk.pipeline.bundle.folded import graph_file, shap_file
from roadrisk.pipeline.core.exhibits import Exhibit
from roadrisk.pipeline.features.model_inputs import TrainingSet


@dataclass(frozen=True)
class FittedModel:
    graph: bytes
    """Reads columns of `TrainingSet.sites`. Its output `mean` is the crashes expected over `years`."""
    exhibits: tuple[Exhibit, ...] = ()
    shap_files: dict[str, bytes] = field(default_factory=dict)
    """CatBoost models in their own format, by stage, for exact tree SHAP."""


# Raises ModelFitError, with the reason, where the model does not apply or the fit is unsound.
Candidate = Callable[[TrainingSet], FittedModel]


@dataclass(frozen=True)
class FoldedFit:
    files: dict[str, bytes]
    exhibits: tuple[Exhibit, ...]
    """The first fold's."""


def fit_out_of_fold(name: str, folds: int, fit: Callable[[pl.Expr], FittedModel]) -> FoldedFit:
    """`fit` is given the filter for the rows that it may see; with one fold, that is all of them."""
    fits = [fit(pl.col("fold") % folds != fold if folds > 1 else pl.lit(value=True)) for fold in range(folds)]
    files = {}
    for fold, fitted in enumerate(fits):
        files[graph_file(name, fold)] = fitted.graph
        files.update({shap_file(stage, fold): content for stage, content in fitted.shap_files.items()})
    return FoldedFit(files, fits[0].exhibits)
