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

# Of a normal prior for ln CMF. It serves only to allow for a little-known treatment in the study of another.
_EFFECT_SD = 0.4
_MOST_STEPS, _SETTLED = 8, 2e-3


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
        pooled = result.pooled()
        observed, expected = (pooled[name].to_numpy() + 0.5 for name in ("observed_after", "expected_without"))
        seen, variance = np.zeros(studies), np.full(studies, 1e4)
        seen[pooled["study"]] = np.log(observed / expected)
        variance[pooled["study"]] = 1 / expected + pooled["sampling_variance"].to_numpy()
        system = overlap + sparse.diags_array(1 + variance / _EFFECT_SD**2)
        step = spsolve(system.tocsc(), seen + overlap @ effects) - effects
        if np.abs(step).max() < _SETTLED:
            break
        effects += step
    added = _variance_from_others(overlap, variance)[records.study]
    return records, replace(result, rows=result.rows.with_columns(pl.col("study_variance") + added))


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


def _variance_from_others(overlap: sparse.csr_array, variance: Floats) -> Floats:
    """What each study's ln CMF gains in variance, since the effects of the works that it overlaps are unsure too."""
    added, among = np.zeros(len(variance)), np.unique(np.r_[overlap.nonzero()])
    shared, own = overlap[among][:, among].toarray(), variance[among]
    np.fill_diagonal(shared, 0)
    pull = own / _EFFECT_SD**2
    # Studies of the same crashes err together.
    errors = (np.sqrt((shared * shared.T).clip(0)) * np.sign(shared) + np.diag(1 + pull)) * np.sqrt(np.outer(own, own))
    inverse = np.linalg.inv(shared + np.diag(1 + pull))
    with_prior = ((inverse @ errors) * inverse).sum(axis=1).clip(0, 0.99 * _EFFECT_SD**2)
    added[among] = (with_prior / (1 - with_prior / _EFFECT_SD**2) - own).clip(0)
    return added
