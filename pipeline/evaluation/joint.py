"""Estimates overlapping treatments together, since each changes what the others should expect."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.linalg import spsolve

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.evaluation.comparison import Comparison
from roadrisk.pipeline.evaluation.estimate import Estimate, estimate
from roadrisk.pipeline.evaluation.records import Records
from roadrisk.pipeline.evaluation.selection import Selection
from roadrisk.pipeline.evaluation.timeline import Timeline
from roadrisk.pipeline.features.nearby_history import log_ratio

# Of normal priors for ln CMF: about the mean of the agency's treatments, and for that mean about 0. They serve only to
# allow for little-known treatments in the study of another, as where every project has words of its own.
_EFFECT_SD, _USUAL_SD = 0.4, 0.2
_MOST_STEPS, _SETTLED = 12, 4e-3
# Keeps a step short where a study has few crashes.
_STEADYING_CRASHES = 5
_MOST_EXPLAINED = 0.9


def estimate_together(
    records: Records, timeline: Timeline, exposure: Floats, comparison: Comparison, prior: Selection, area: Indices
) -> tuple[Records, Estimate]:
    """Solves for all the effects by Newton's method. Returns the records with the others' effects in their exposure."""
    studies = len(prior.chances)
    effects, is_after = np.zeros(studies), ~records.is_before
    for _ in range(_MOST_STEPS):
        changed = exposure * np.exp(timeline.standing @ effects)
        records = replace(records, exposure=timeline.by_year(changed) / np.exp(effects[records.study, None] * is_after))
        result = estimate(records, comparison, prior.given(records, comparison), area)
        overlap = _overlap(records, result, timeline, changed)
        if not overlap.nnz:
            return records, result
        miss, variance = _misses(result.pooled(), effects)
        weight = 1 / (variance + _EFFECT_SD**2)
        usual_variance = 1 / (weight.sum() + _USUAL_SD**-2)
        usual, pull = usual_variance * weight @ (effects + miss), variance / _EFFECT_SD**2
        step = spsolve((overlap + sparse.diags_array(1 + pull)).tocsc(), miss - pull * (effects - usual))
        if np.abs(step).max() < _SETTLED:
            break
        effects += step.clip(-1, 1)
    added = _variance_from_others(overlap, variance, usual_variance)[records.study]
    return records, replace(result, rows=result.rows.with_columns(pl.col("study_variance") + added))


def _misses(pooled: pl.DataFrame, effects: Floats) -> tuple[Floats, Floats]:
    """For each study: about ln(its crashes after / those that its effect so far gives), and the variance of that."""
    miss, variance, study = np.zeros(len(effects)), np.full(len(effects), 1e4), pooled["study"].to_numpy()
    due = pooled["expected_without"].to_numpy() * np.exp(effects[study])
    steadied = log_ratio(pooled["observed_after"].to_numpy(), due, _STEADYING_CRASHES)
    miss[study] = steadied * (due + _STEADYING_CRASHES) / due
    variance[study] = 1 / due + pooled["sampling_variance"].to_numpy()
    return miss, variance


def _overlap(records: Records, result: Estimate, timeline: Timeline, exposure: Floats) -> sparse.csr_array:
    """Studies x studies: how much more of the one's time after than of its time before had the other's works.

    The diagonal holds only the earlier works of the same treatment.
    """
    studies, is_after = len(result.selection.chances), ~records.is_before
    expected = result.rows["expected_without"].to_numpy()
    share = expected / np.maximum(np.bincount(records.study, expected)[records.study], 1e-12)
    time = timeline.by_year(exposure)
    before, after = (
        each / np.maximum((each * time).sum(axis=1, keepdims=True), 1e-12) for each in (records.weights, is_after)
    )
    weights = (share[:, None] * (after - before)).ravel()
    by_study = sparse.csr_array(
        (weights, (records.study.repeat(timeline.years), np.arange(len(weights)))), (studies, len(weights))
    )
    overlap = by_study @ timeline.counted @ (timeline.standing * exposure[:, None]).tocsr()
    overlap = sparse.csr_array(overlap - sparse.diags_array(np.bincount(records.study, share, studies)))
    overlap.data[np.abs(overlap.data) < 1e-9] = 0
    overlap.eliminate_zeros()
    return overlap


def _variance_from_others(overlap: sparse.csr_array, variance: Floats, usual_variance: float) -> Floats:
    """What each study's ln CMF gains in variance, since the effects of the works that it overlaps are unsure too.

    For two studies of the same crashes, that is the usual inflation of a regression's variance, 1 / (1 - r²).
    """
    others, trust = overlap - sparse.diags_array(overlap.diagonal()), _EFFECT_SD**2 / (_EFFECT_SD**2 + variance)
    explained = ((others * others.T) @ trust).clip(0, _MOST_EXPLAINED)
    return ((others * others) @ (variance * trust) + (others @ (1 - trust)) ** 2 * usual_variance) / (1 - explained)
