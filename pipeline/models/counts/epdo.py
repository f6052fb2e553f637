"""Which distribution describes the sites' EPDO: Table 2 of Rezapour and Ksaibati (2020), doi:10.3390/signals1020009."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice

import polars as pl

from roadrisk.pipeline.core.exhibits import Cell, Exhibit, TableExhibit
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.counts.exhibits import NOT_IDENTIFIED, PART_LABELS, rootogram_chart
from roadrisk.pipeline.models.counts.regressions import (
    fit_hurdle,
    fit_negative_binomial,
    fit_poisson,
    fit_quasi_poisson,
    fit_zero_inflated,
)
from roadrisk.pipeline.models.counts.results import CountFit
from roadrisk.pipeline.models.counts.sample import Names, Table, TableColumns, Terms
from roadrisk.pipeline.models.counts.selection import LN_AADT, LN_LENGTH, specify, subsample, varies_enough
from roadrisk.pipeline.models.counts.terms import Term
from roadrisk.schemas.errors import ModelFitError

_MOST_SITES = 50_000
_MOST_TERMS = 8
_DRAWN = ("Poisson hurdle", "NB hurdle")


@dataclass(frozen=True)
class DistributionComparison:
    """The same terms under each count distribution."""

    fits: dict[str, CountFit]
    """By label, the lowest AIC first. Quasi-Poisson has none and comes last."""
    failures: dict[str, str]
    """Why each of the others could not be fitted."""

    def summary(self) -> pl.DataFrame:
        """`model`, `parameters`, `log_likelihood`, `aic` and `notes`."""
        rows = [
            (label, f.parameter_count, f.log_likelihood, f.aic, " ".join(f.notes)) for label, f in self.fits.items()
        ]
        return pl.DataFrame(rows, ["model", "parameters", "log_likelihood", "aic", "notes"], orient="row")


def compare_distributions(
    table: Table,
    response: str,
    terms: Terms,
    *,
    exposure: Names = (),
    offset: Names = (),
    zero_terms: Terms | None = None,
) -> DistributionComparison:
    """Fit Poisson, quasi-Poisson, NB, zero-inflated NB and both hurdles with the same terms.

    The parts for zeros take `zero_terms`, or else `terms`. Other arguments are `fit_poisson`'s.
    """
    fitters: dict[str, Callable[..., CountFit]] = {
        "Poisson": fit_poisson,
        "Quasi-Poisson": fit_quasi_poisson,
        "NB": fit_negative_binomial,
        "Zero-inflated NB": partial(fit_zero_inflated, zero_terms=zero_terms),
        "Poisson hurdle": partial(fit_hurdle, any_terms=zero_terms, distribution="poisson"),
        "NB hurdle": partial(fit_hurdle, any_terms=zero_terms),
    }
    fits, failures = {}, {}
    for label, fitter in fitters.items():
        try:
            fits[label] = fitter(table, response, terms, exposure=exposure, offset=offset)
        except ModelFitError as error:
            failures[label] = str(error)
    if not fits:
        raise ModelFitError(failures["Poisson"])
    by_aic = sorted(fits.items(), key=lambda item: (item[1].aic is None, item[1].aic))
    return DistributionComparison(dict(by_aic), failures)


def compare_epdo_models(training: TrainingSet, notices: Notices) -> tuple[Exhibit, ...]:
    """The SPF's strongest terms, with the interaction of its two strongest road features. Empty without severities."""
    if "epdo" not in training.sites.columns:
        return ()
    try:
        spec = specify(training)
        terms = list(spec.terms[:_MOST_TERMS])
        features = [term for term in terms if term.factors[0].column not in (LN_AADT, LN_LENGTH)]
        sites = subsample(spec.sites, _MOST_SITES).with_columns(pl.col("epdo").round())
        # Two indicators may exclude each other, and their product is then 0 everywhere.
        products = (Term(first.factors + second.factors) for first, second in combinations(features, 2))
        terms += islice((term for term in products if varies_enough(pl.Series(term(TableColumns(sites))))), 1)
        comparison = compare_distributions(sites, "epdo", terms, offset=spec.offsets)
    except ModelFitError as error:
        notices.info("epdo_models_left_out", f"The EPDO distributions are not compared. {error}")
        return ()
    return comparison_exhibits("sites", comparison)


def comparison_exhibits(rows: str, comparison: DistributionComparison) -> tuple[Exhibit, ...]:
    """`rows` says what was fitted, such as "sites"."""
    fits, subject = comparison.fits, f"EPDO of {rows}"
    drawn = dict.fromkeys(label for label in (next(iter(fits)), *_DRAWN) if label in fits)
    return (
        _aic_table(subject, comparison),
        _side_by_side(subject, fits),
        *(rootogram_chart(f"{subject}, {label}", fits[label], "EPDO over the history", rows) for label in drawn),
    )


def _aic_table(subject: str, comparison: DistributionComparison) -> TableExhibit:
    best = next(iter(comparison.fits.values()))
    rows: list[list[Cell]] = []
    for label, fit in comparison.fits.items():
        if fit.aic is None or fit.log_likelihood is None or best.aic is None:
            rows.append([label, fit.parameter_count, None, None, None, f"No likelihood. Scale {fit.scale:,.1f}."])
        else:
            figures = (round(value, 1) for value in (fit.log_likelihood, fit.aic, fit.aic - best.aic))
            rows.append([label, fit.parameter_count, *figures, " ".join(fit.notes)])
    rows += [[label, None, None, None, None, f"Not fitted. {why}"] for label, why in comparison.failures.items()]
    return TableExhibit(
        title=f"{subject}: distributions compared",
        note=f"Fitted to {len(best.sample.counts):,} rows, with EPDO rounded to whole numbers. The lowest AIC is best. "
        "These fits describe the data; the ranking does not use them.",
        columns=["Distribution", "Parameters", "Log-likelihood", "AIC", "AIC above the best", "Remarks"],
        rows=rows,
    )


def _side_by_side(subject: str, fits: dict[str, CountFit]) -> TableExhibit:
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for label, fit in fits.items():
        for c in fit.coefficients:
            text = f"{c.estimate:.4g} ({c.std_error:.2g})" if c.identified else NOT_IDENTIFIED
            cells.setdefault((c.part, c.term), {})[label] = text
    ordered = sorted(cells, key=lambda key: list(PART_LABELS).index(key[0]))
    return TableExhibit(
        title=f"{subject}: coefficients side by side",
        note="Standard errors are in brackets. A sign that changes from one distribution to another deserves no trust.",
        columns=["What it predicts", "Term", *fits],
        rows=[[PART_LABELS[part], term, *(cells[part, term].get(label) for label in fits)] for part, term in ordered],
    )
