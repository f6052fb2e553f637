"""Poisson, negative binomial (NB), hurdle and zero-inflated regressions: each one's equation, and its fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from roadrisk.pipeline.models.counts import likelihoods
from roadrisk.pipeline.models.counts.estimation import Design, Estimate, estimate
from roadrisk.pipeline.models.counts.results import ANY, DISPERSION, MEAN, ZERO, Coefficient, CountFit, Form
from roadrisk.pipeline.models.counts.sample import Names, Sample, Table, Terms, read_sample
from roadrisk.pipeline.models.counts.terms import INTERCEPT, Array, Columns, Formula, Term
from roadrisk.schemas.errors import ModelFitError

# Half the 5 % critical value of a likelihood-ratio test on a boundary.
_LEAST_INFLATION_GAIN = 1.353


@dataclass(frozen=True)
class LogLinear:
    """mean = exp(xβ), for terms x and coefficients β: NB, or Poisson where there is no k.

    Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274, equation 1.
    """

    ln_mean: Formula
    ln_k: Formula | None = None

    def mean(self, columns: Columns) -> Array:
        return np.exp(self.ln_mean(columns))

    def probability(self, counts: Array, columns: Columns) -> Array:
        ln_mean = np.broadcast_to(self.ln_mean(columns), len(counts))
        if self.ln_k is None:
            return np.exp(likelihoods.poisson(counts, ln_mean).value)
        return np.exp(likelihoods.negative_binomial(counts, ln_mean, self.ln_k(columns)).value)

    def p_any(self, columns: Columns) -> Array:
        """1 - P(0), which keeps its digits however large or small k is."""
        if self.ln_k is None:
            return -np.expm1(-self.mean(columns))
        k = np.exp(self.ln_k(columns))
        return -np.expm1(-np.log1p(k * self.mean(columns)) / k)


@dataclass(frozen=True)
class Hurdle:
    """mean = P(y > 0) x m / (1 - P(0)), where m and P(0) are the untruncated count part's.

    Equations 5 to 7 of Rezapour and Ksaibati (2020), doi:10.3390/signals1020009, with a logit for P(y > 0).
    """

    any_log_odds: Formula
    count: LogLinear

    def p_any(self, columns: Columns) -> Array:
        return 1.0 / (1.0 + np.exp(-self.any_log_odds(columns)))

    def mean(self, columns: Columns) -> Array:
        # Without the tiny term, a mean that underflows would give 0 / 0 where the limit is 1.
        return self.p_any(columns) * ((self.count.mean(columns) + 1e-300) / (self.count.p_any(columns) + 1e-300))

    def probability(self, counts: Array, columns: Columns) -> Array:
        p_any = self.p_any(columns)
        return np.where(
            counts > 0, p_any * self.count.probability(counts, columns) / self.count.p_any(columns), 1 - p_any
        )


@dataclass(frozen=True)
class ZeroInflated:
    """mean = (1 - P(certain zero)) x the count part's mean."""

    zero_log_odds: Formula
    count: LogLinear

    def mean(self, columns: Columns) -> Array:
        return self.count.mean(columns) / (1.0 + np.exp(self.zero_log_odds(columns)))

    def probability(self, counts: Array, columns: Columns) -> Array:
        certain = special.expit(self.zero_log_odds(columns))
        return certain * (counts == 0) + (1 - certain) * self.count.probability(counts, columns)


def fit_poisson(table: Table, response: str, terms: Terms, *, exposure: Names = (), offset: Names = ()) -> CountFit:
    """Fit ln(mean) = intercept + terms + ln(exposure), with the variance equal to the mean.

    A term is a column's name, `ln(column)`, a comparison such as `aadt>10000`, or a product such as `a:b`. A text
    column gives one term for each level but its commonest. The mean is proportional to each `exposure` column,
    and an `offset` column is the logarithm of one. Raises ModelFitError, with the reason, where no fit is sound.
    """
    sample = read_sample(table, response, exposure, offset)
    mean = Design.of(MEAN, sample.terms(terms), sample)
    fitted = estimate(likelihoods.poisson, sample.counts, [mean], [mean.start_for_mean(sample.counts)])
    return count_fit("poisson", sample, fitted, LogLinear(fitted.predictor(0, sample.offsets)))


def fit_quasi_poisson(
    table: Table, response: str, terms: Terms, *, exposure: Names = (), offset: Names = ()
) -> CountFit:
    """Poisson's coefficients, with errors for variance = scale x mean. The scale is Pearson's χ² over its df."""
    fit = fit_poisson(table, response, terms, exposure=exposure, offset=offset)
    mean = np.maximum(fit.predict(), np.finfo(float).tiny)
    scale = float(((fit.sample.counts - mean) ** 2 / mean).sum() / (len(mean) - len(fit.coefficients)))
    coefficients = tuple(
        c if c.std_error is None else replace(c, std_error=c.std_error * scale**0.5) for c in fit.coefficients
    )
    return replace(fit, model="quasi_poisson", coefficients=coefficients, log_likelihood=None, scale=scale)


def fit_negative_binomial(
    table: Table, response: str, terms: Terms, *, exposure: Names = (), offset: Names = (), dispersion_terms: Terms = ()
) -> CountFit:
    """Fit an NB safety performance function, with variance = mean + k x mean². Arguments are `fit_poisson`'s.

    k is one constant, or with `dispersion_terms`, ln k is linear in those.
    """
    sample = read_sample(table, response, exposure, offset)
    return fit_terms(sample, sample.terms(terms), sample.terms(dispersion_terms))


def fit_hurdle(
    table: Table,
    response: str,
    terms: Terms,
    *,
    exposure: Names = (),
    offset: Names = (),
    any_terms: Terms | None = None,
    distribution: Literal["negative_binomial", "poisson"] = "negative_binomial",
) -> CountFit:
    """Fit a logit for whether the count is above 0, and a zero-truncated regression for how far.

    The logit takes `any_terms`, or else `terms`. The exposure enters both parts. Other arguments are `fit_poisson`'s.
    """
    if distribution not in ("negative_binomial", "poisson"):
        raise ValueError(f"The distribution is 'negative_binomial' or 'poisson', not {distribution!r}.")
    sample = read_sample(table, response, exposure, offset)
    _require_zeros(sample)
    if sample.counts.max() == 1:
        raise ModelFitError(f"'{response}' is never above 1, so a hurdle's count part has nothing to fit.")
    gate = Design.of(ANY, sample.terms(terms if any_terms is None else any_terms), sample)
    crossed = sample.counts > 0
    start = gate.flat(np.log(crossed.sum() / (~crossed).sum()) - np.mean(gate.offset))
    first = estimate(likelihoods.logit, sample.counts, [gate], [start])

    count_terms = sample.terms(terms)
    mean = Design(MEAN, count_terms, sample.matrix(count_terms)[:, crossed], sample.offset()[crossed])
    second = _estimate_truncated(sample.counts[crossed], mean, distribution == "poisson")
    count = LogLinear(second.predictor(0, sample.offsets), None if distribution == "poisson" else second.predictor(1))
    coefficients = second.coefficients() + first.coefficients()
    return CountFit(
        f"{distribution}_hurdle",
        coefficients,
        first.point.log_likelihood + second.point.log_likelihood,
        Hurdle(first.predictor(0, sample.offsets), count),
        sample,
        second.left_out + first.left_out + boundary_notes(coefficients),
    )


def fit_zero_inflated(
    table: Table,
    response: str,
    terms: Terms,
    *,
    exposure: Names = (),
    offset: Names = (),
    zero_terms: Terms | None = None,
) -> CountFit:
    """Fit an NB regression mixed with certain zeros, whose chance is a logit in `zero_terms`, or else `terms`.

    The exposure enters the count part alone. Other arguments are `fit_poisson`'s.
    """
    sample = read_sample(table, response, exposure, offset)
    _require_zeros(sample)
    plain = estimate_negative_binomial(sample, sample.terms(terms))
    zero = Design.of(ZERO, sample.terms(terms if zero_terms is None else zero_terms), sample, with_offset=False)
    mean, ln_k = plain.parameters
    start = [mean, np.maximum(ln_k, -3.0), zero.flat(-2.0)]
    fitted = estimate(likelihoods.zero_inflated, sample.counts, [*plain.designs, zero], start)
    coefficients, notes = fitted.coefficients(), fitted.left_out
    if fitted.point.log_likelihood - plain.point.log_likelihood < _LEAST_INFLATION_GAIN:
        # Where there may be no inflation at all, nothing pins down the coefficients that describe it.
        coefficients = tuple(replace(c, std_error=None) if c.part == ZERO else c for c in coefficients)
        notes += ("There are no more zeros than the plain NB expects, so the inflation is not identified.",)
    return CountFit(
        "zero_inflated_negative_binomial",
        coefficients,
        fitted.point.log_likelihood,
        ZeroInflated(fitted.predictor(2), LogLinear(fitted.predictor(0, sample.offsets), fitted.predictor(1))),
        sample,
        notes + boundary_notes(coefficients),
    )


def fit_terms(sample: Sample, terms: Sequence[Term], dispersion_terms: Sequence[Term] = (Term(),)) -> CountFit:
    """`fit_negative_binomial` for a sample that is already read."""
    fitted = estimate_negative_binomial(sample, terms, dispersion_terms)
    form = LogLinear(fitted.predictor(0, sample.offsets), fitted.predictor(1))
    fit = count_fit("negative_binomial", sample, fitted, form)
    return fit if fit.k is None or fit.unidentified else _finish_with_statsmodels(fit, fitted)


def estimate_negative_binomial(
    sample: Sample, terms: Sequence[Term], dispersion_terms: Sequence[Term] = (Term(),)
) -> Estimate:
    mean = Design.of(MEAN, terms, sample)
    dispersion = Design.of(DISPERSION, dispersion_terms, sample, with_offset=False)
    # A geometric regression is concave and shrugs off outliers, so it makes a safe start.
    start = estimate(likelihoods.with_known_k(0.0), sample.counts, [mean], [mean.start_for_mean(sample.counts)])
    ln_k = _moment_ln_k(sample.counts, np.exp(mean(start.parameters[0])))
    return estimate(
        likelihoods.negative_binomial, sample.counts, [mean, dispersion], [*start.parameters, dispersion.flat(ln_k)]
    )


def boundary_notes(coefficients: Sequence[Coefficient]) -> tuple[str, ...]:
    """Say in words what each coefficient without a standard error means."""
    notes, loose = [], [coefficient for coefficient in coefficients if not coefficient.identified]
    dispersion = [coefficient for coefficient in coefficients if coefficient.part == DISPERSION]
    if len(dispersion) == 1 and dispersion[0] in loose and dispersion[0].term == INTERCEPT:
        loose.remove(dispersion[0])
        notes.append(
            "k ran to 0: the counts vary no more than Poisson counts, and the fit equals the Poisson one."
            if dispersion[0].estimate < 0
            else "k ran to infinity, where the count part is a logarithmic series. The fitted means stay stable."
        )
    if loose:
        names = ", ".join(f"{coefficient.term} ({coefficient.part})" for coefficient in loose)
        notes.append(f"Not identified by these data, so not to be interpreted: {names}.")
    return tuple(notes)


def count_fit(model: str, sample: Sample, fitted: Estimate, form: Form, notes: tuple[str, ...] = ()) -> CountFit:
    coefficients = fitted.coefficients()
    notes += fitted.left_out + boundary_notes(coefficients)
    return CountFit(model, coefficients, fitted.point.log_likelihood, form, sample, notes)


def _moment_ln_k(counts: Array, mean: Array) -> float:
    mean = np.broadcast_to(mean, len(counts))
    return float(np.log(np.clip(((counts - mean) ** 2 - mean).sum() / (mean**2).sum(), 0.1, 5.0)))


def _finish_with_statsmodels(fit: CountFit, fitted: Estimate) -> CountFit:
    """With k found, the SPF is a GLM. statsmodels gives its coefficients and their errors, as R's glm.nb does."""
    from statsmodels.genmod.families import NegativeBinomial
    from statsmodels.genmod.generalized_linear_model import GLM

    design = fitted.designs[0]
    model = GLM(fit.sample.counts, design.matrix.T, NegativeBinomial(alpha=fit.k), offset=design.offset)
    result = model.fit(start_params=fitted.parameters[0], tol=1e-6)
    if not result.converged:
        return fit
    coefficients = design.coefficients(result.params, result.cov_params()) + fit.coefficients[len(design) :]
    form = LogLinear(design.predictor(result.params, fit.sample.offsets), fitted.predictor(1))
    return replace(fit, coefficients=coefficients, form=form)


def _require_zeros(sample: Sample) -> None:
    if sample.counts.all():
        raise ModelFitError(f"'{sample.response}' is never 0, so the model's part for zeros has nothing to fit.")


def _estimate_truncated(counts: np.ndarray, mean: Design, is_poisson: bool) -> Estimate:
    start = mean.start_for_mean(counts - 1)
    if is_poisson:
        return estimate(likelihoods.zero_truncated(likelihoods.poisson), counts, [mean], [start])
    geometric = estimate(likelihoods.zero_truncated(likelihoods.with_known_k(0.0)), counts, [mean], [start])
    dispersion = Design(DISPERSION, [Term()], np.ones((1, len(counts))))
    truncated = likelihoods.zero_truncated(likelihoods.negative_binomial)
    return estimate(truncated, counts, [mean, dispersion], [*geometric.parameters, dispersion.flat(0.0)])
