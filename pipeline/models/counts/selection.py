"""Chooses an SPF's terms from whatever columns the sites have, and keeps it within the range that it was fitted to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.sites import Exposure
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.counts import likelihoods
from roadrisk.pipeline.models.counts.estimation import Estimate
from roadrisk.pipeline.models.counts.regressions import estimate_negative_binomial
from roadrisk.pipeline.models.counts.results import MEAN
from roadrisk.pipeline.models.counts.sample import Sample, read_sample
from roadrisk.pipeline.models.counts.terms import Array, Columns, Factor, Formula, Term, column_term
from roadrisk.pipeline.models.learning import sample_rows
from roadrisk.schemas.errors import ModelFitError

LN_AADT, LN_LENGTH, LN_YEARS = "ln_aadt", "ln_length_mi", "ln_years"
_MOST_TERMS = 18
_MOST_SITES_TO_CHOOSE = 30_000

_CRASH_SITES_PER_TERM = 10
_LEAST_DIFFERING_SITES = 20
_TAIL_SHARE = 0.005
_HEAVY_SKEW = 2.0
# A new term must be this much its own, or it would only trade places with those already chosen.
_LEAST_OWN_VARIANCE = 0.05


@dataclass(frozen=True)
class Limits:
    low: float
    high: float


@dataclass(frozen=True)
class Specification:
    sites: pl.DataFrame
    """The training sites, with each feature held within its limits."""
    exposure: Exposure
    limits: dict[str, Limits]
    features: tuple[str, ...]
    """The columns that vary enough to learn from."""
    offsets: tuple[str, ...]
    terms: tuple[Term, ...]
    """Exposure first, then the strongest first. The intercept is not among them."""


def specify(training: TrainingSet) -> Specification:
    sites = training.sites.filter(pl.col("years") > 0).sort("site")
    if not sites["crashes"].sum():
        raise ModelFitError("There are no crashes to fit.")
    exposure = training.exposure
    limits = {name: column_limits(sites[name]) for name in exposure.ln_columns}
    offered = [name for name in (*training.numeric, *training.indicators) if name not in (*limits, *exposure.columns)]
    features = tuple(name for name in offered if varies_enough(sites[name]))
    limits |= {name: column_limits(sites[name], _TAIL_SHARE) for name in features}
    sites = sites.with_columns(pl.col(name).clip(limit.low, limit.high) for name, limit in limits.items())

    pool = [feature_term(sites[name]) for name in features]
    offsets, terms = _choose(subsample(sites, _MOST_SITES_TO_CHOOSE), exposure, pool)
    return Specification(sites, exposure, limits, features, offsets, terms)


def _add_terms(sample: Sample, fitted: Estimate, pool: Sequence[Term]) -> Estimate:
    """Forward selection under the NB: add the term with the largest score statistic while that beats the BIC."""
    most = min(_MOST_TERMS, int((sample.counts > 0).sum()) // _CRASH_SITES_PER_TERM)
    terms, offered = fitted.designs[0].terms, sample.matrix(pool)
    spent = np.zeros(len(pool), bool)
    while len(terms) <= most and not spent.all():
        statistics = np.where(spent, 0.0, _score_statistics(sample.counts, fitted, offered))
        best = int(statistics.argmax())
        if statistics[best] <= math.log(len(sample.counts)):
            break
        spent[best] = True
        if trial := _identified_fit(sample, (*terms, pool[best])):
            terms, fitted = (*terms, pool[best]), trial
    return fitted


def subsample(sites: pl.DataFrame, most: int) -> pl.DataFrame:
    return sites[sample_rows(sites.height, most)]


def column_limits(column: pl.Series, tail_share: float = 0.0) -> Limits:
    """The column's range without its tails, unless those are all the variation that it has."""
    low, high = np.quantile(column.to_numpy(), [tail_share, 1 - tail_share], method="nearest")
    return Limits(float(low), float(high)) if low < high or not tail_share else column_limits(column)


def varies_enough(column: pl.Series) -> bool:
    return len(column) - int(column.unique_counts().to_numpy().max()) >= _LEAST_DIFFERING_SITES


def feature_term(column: pl.Series) -> Term:
    """A long right tail enters by its logarithm, so that a few sites cannot set the slope."""
    is_heavy = column.n_unique() > 2 and (column >= 0).all() and (column.skew() or 0.0) > _HEAVY_SKEW
    return Term((Factor(column.name, "ln1p" if is_heavy else "value"),))


def _choose(sites: pl.DataFrame, exposure: Exposure, pool: Sequence[Term]) -> tuple[tuple[str, ...], tuple[Term, ...]]:
    """The offsets and the terms. Exposure goes from free terms to the offsets that a handful of crashes can bear."""
    for fixed in dict.fromkeys([(), exposure.ln_size, (*exposure.ln_size, *exposure.ln_traffic[:1])]):
        names = [] if set(fixed) & set(exposure.ln_traffic) else [n for n in exposure.ln_columns if n not in fixed]
        offsets = (LN_YEARS, *fixed)
        sample = read_sample(sites, "crashes", offset=offsets)
        enough = (sample.counts > 0).sum() >= _CRASH_SITES_PER_TERM * len(names)
        if enough and (base := _identified_fit(sample, sample.terms(names))):
            chosen = _add_terms(sample, base, pool).predictor(0)
            # Where the short sites are the urban ones, length can seem to prevent crashes. It is then an offset.
            if dict(zip(chosen.terms, chosen.coefficients, strict=True)).get(column_term(LN_LENGTH), 1.0) > 0:
                return offsets, chosen.terms[1:]
    raise ModelFitError(f"{sites.height} sites with {sites['crashes'].sum():g} crashes are too few for an SPF.")


def _identified_fit(sample: Sample, terms: Sequence[Term]) -> Estimate | None:
    try:
        fitted = estimate_negative_binomial(sample, terms)
    except ModelFitError:
        return None
    return fitted if all(c.identified for c in fitted.coefficients() if c.part == MEAN) else None


def _score_statistics(counts: Array, fitted: Estimate, offered: Array) -> Array:
    mean = fitted.designs[0]
    ln_mean, ln_k = mean(fitted.parameters[0]), fitted.parameters[1][0]
    slopes = likelihoods.negative_binomial(counts, ln_mean, ln_k).first[0]
    weights = 1 / (np.exp(-ln_mean) + np.exp(ln_k))
    centred = offered - (offered @ weights / weights.sum())[:, None]
    weighted = mean.matrix * weights
    shared = weighted @ centred.T
    total = centred**2 @ weights
    own = total - (shared * np.linalg.solve(weighted @ mean.matrix.T, shared)).sum(axis=0)
    usable = own > _LEAST_OWN_VARIANCE * total
    return np.where(usable, (centred @ slopes) ** 2 / np.where(usable, own, 1.0), 0.0)


def held_within(columns: Columns, limits: Mapping[str, Limits]) -> Columns:
    """Reads each column clipped to its limits. A missing value takes the lower one."""
    held: dict[str, Array] = {}

    def read(name: str) -> Array:
        if name not in limits:
            return columns(name)
        if name not in held:
            held[name] = np.minimum(np.fmax(columns(name), limits[name].low), limits[name].high)
        return held[name]

    return read


def held_at(columns: Columns, values: Mapping[str, float]) -> Columns:
    """Reads some columns as constants."""
    return lambda name: np.asarray(values[name]) if name in values else columns(name)


def bounded_mean(mean: Formula, spec: Specification) -> Formula:
    """Features stay within their limits. The mean is proportional to time, and to length beyond its limits.

    A hurdle's mean is not proportional to its exposure, so it is worked out for the training span and scaled.
    """
    ln_span = float(np.median(spec.sites[LN_YEARS].to_numpy()))

    def formula(columns: Columns) -> Array:
        held = held_within(columns, spec.limits)
        ln_scale = columns(LN_YEARS) - ln_span
        for name in spec.exposure.ln_size:
            ln_scale = ln_scale + columns(name) - held(name)
        return mean(held_at(held, {LN_YEARS: ln_span})) * np.exp(ln_scale)

    return formula
