"""Fits the patterns' shares: trees on the features, then how far the crashes at and near a site move their log-odds."""

from contextlib import suppress

import numpy as np
import polars as pl
from scipy.special import expit, logit

from roadrisk.pipeline.bundle.folded import graph_file
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.diagnosis.shares import Counts, Evidence, Shares, beta_prior
from roadrisk.pipeline.diagnosis.stored import ROAD_MODEL, SHARE_FILE, PatternModel
from roadrisk.pipeline.features.model_inputs import ModelInputs
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import sample_rows
from roadrisk.pipeline.models.trees import TREE_BATCH_ROWS, add_trees, fit_trees
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.fields.patterns import CONDITIONS

_FOLDS = 3
_FEWEST_FOR_TREES = 75
_MOST_SITES = 60_000
# Crashes of one site share its unrecorded traits, so each further one says a little less.
_CLUSTERING = 0.05
# Normal priors about 0. A pattern's own covariates may count for much, and those of other patterns for little.
_OWN_SD, _CROSS_SD = 0.4, 0.1
_LN_STRENGTH, _LN_STRENGTH_SD = 1.8, 0.7
_NEWTON_STEPS = 15
_KA_STEPS = 15


def fit_road_model(inputs: ModelInputs, counts: Counts) -> dict[str, bytes]:
    """One graph for each fold, which saw none of that fold's sites."""
    columns, fold_of_site = inputs.encoding.columns, inputs.table["fold"].to_numpy() % _FOLDS
    matrix = inputs.table.select(pl.col(columns).cast(pl.Float32))
    builders = [GraphBuilder(columns, TREE_BATCH_ROWS) for _ in range(_FOLDS)]
    outputs: dict[str, list[str]] = {}
    for name, hits, trials in zip(counts.names, counts.observed.T, counts.recorded.T, strict=True):
        rarer = min(hits.sum(), (trials - hits).sum())
        if rarer < _FEWEST_FOR_TREES or not columns:
            continue
        models = []
        with suppress(ModelFitError):  # the network's share stands in
            for fold in range(_FOLDS):
                rows = np.flatnonzero((trials > 0) & (fold_of_site != fold))
                rows = rows[sample_rows(len(rows), _MOST_SITES)]
                models.append(
                    fit_trees(
                        matrix[rows],
                        hits[rows] / trials[rows],
                        loss="CrossEntropy",
                        iterations=int(np.clip(2 * np.sqrt(rarer), 20, 100)),
                        depth=4,
                        rsm=0.3,
                        learning_rate=0.12,
                        l2_leaf_reg=30,
                        baseline=np.full(len(rows), logit(hits.sum() / trials.sum())),
                        weight=trials[rows] / (1 + _CLUSTERING * trials[rows]),
                        leaf_estimation_iterations=1,
                        border_count=32,
                        bootstrap_type="No",
                    )
                )
            outputs[name] = [add_trees(*pair, columns) for pair in zip(builders, models, strict=True)]
    return {
        graph_file(ROAD_MODEL, fold): builder.build(ROAD_MODEL, {name: each[fold] for name, each in outputs.items()})
        for fold, builder in enumerate(builders)
        if outputs
    }


def fit_share_model(evidence: Evidence) -> tuple[dict[str, PatternModel], dict[str, bytes]]:
    """Maximises the likelihood of each year's patterns given the other years."""
    counts, parts = evidence.counts, []
    for year in range(len(counts.years)):
        hits, misses = counts.hits[:, :, year], counts.misses[:, :, year]
        rows = np.flatnonzero((hits + misses).any(axis=1))
        rows = rows[sample_rows(len(rows), _MOST_SITES)]
        covariates = evidence.covariates(year)
        year_shift = np.broadcast_to(np.log(counts.year_odds[:, year]), hits.shape)
        by_pattern = [values[rows] for values in (hits, misses, *counts.own(year), evidence.road_log_odds, year_shift)]
        parts.append((np.stack([values[rows] for values in covariates.values()], axis=1), np.stack(by_pattern, axis=1)))
    design, data = map(np.concatenate, zip(*parts, strict=True))

    names, builder = list(covariates), GraphBuilder(list(covariates))
    models, weights = {}, {}
    for column, pattern in enumerate(counts.names):
        sd = np.array([_OWN_SD if name.rpartition(":")[2] in (pattern, "all", name) else _CROSS_SD for name in names])
        strengths = []
        for output, used in ((pattern, len(names)), (f"similar_{pattern}", len(evidence.road_covariates))):
            coefficients, strength = _beta_binomial_regression(design[:, :used], sd[:used], data[:, :, column].T.copy())
            weights[output] = np.pad(coefficients, (0, len(names) - used))
            strengths.append(strength)
        models[pattern] = PatternModel(strength=strengths[0], similar_strength=strengths[1])
    sums = builder.op("MatMul", builder.matrix(names), builder.constant(np.stack(list(weights.values()), axis=1)))
    outputs = {
        name: builder.op("Gather", sums, builder.constant(n, np.int64), axis=1) for n, name in enumerate(weights)
    }
    return models, {SHARE_FILE: builder.build("pattern_shares", outputs)}


def _beta_binomial_regression(design: Floats, sd: Floats, data: Floats) -> tuple[Floats, float]:
    """The coefficients of the prior's log-odds, and its strength, by Fisher scoring on the posterior's forecasts."""
    hits, misses, own_hits, own_misses, road, year_shift = data
    trials, centre, precision = hits + misses, np.r_[0 * sd, _LN_STRENGTH], np.r_[sd, _LN_STRENGTH_SD] ** -2.0
    weight = 1 / (1 + _CLUSTERING * trials)

    def forecast(parameters: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The loss, the chances, and the slopes of their log-odds in the prior's and in ln(strength)."""
        strength = np.exp(parameters[-1])
        a, b = beta_prior(road + design @ parameters[:-1], strength)
        after_a, after_b = a + own_hits, b + own_misses
        log_odds = np.log(after_a / after_b) + year_shift
        loss = weight @ (trials * np.log1p(np.exp(log_odds)) - hits * log_odds)
        loss += precision @ (parameters - centre) ** 2 / 2
        return loss, expit(log_odds), (a - strength) / after_a + (b - strength) / after_b, a / after_a - b / after_b

    parameters, state = centre, forecast(centre)
    for _ in range(_NEWTON_STEPS):
        loss, chance, by_prior, by_strength = state
        slopes = np.c_[design * by_prior[:, None], by_strength]
        gradient = (weight * (hits - trials * chance)) @ slopes - precision * (parameters - centre)
        slopes *= np.sqrt(weight * trials * chance * (1 - chance))[:, None]
        step = np.linalg.solve(slopes.T @ slopes + np.diag(precision), gradient)
        if step @ gradient < 0.2:
            break
        step /= max(np.abs(step).max(), 1)
        while (state := forecast(parameters + step))[0] > loss + 1e-6:
            step /= 2
        parameters = parameters + step
    # Rounded so that the last bits of a sum, which vary with the thread count, do not reach the bundle.
    return parameters[:-1].round(3), round(float(np.exp(parameters[-1])), 2)


def fit_ka_log_odds(shares: Shares, counts: Counts, ka: Counts, site_chance: Floats) -> Floats:
    """By pattern, such that its crashes, at the sites where they were, are expected to hold its part of the KA ones.

    `ka` has the fatal and serious ones among `counts`, and `site_chance` is each site's share of such crashes now.
    """
    usual = site_chance @ counts.observed + 1e-9
    past_level = ka.recorded.sum(axis=0) / (site_chance @ counts.recorded + 1e-9)
    # Two crashes' worth of shrinkage keeps a thin pattern from swinging.
    target = usual * (ka.observed.sum(axis=0) + 2) / (usual * past_level + 2)
    log_odds, is_group = np.zeros(len(usual)), ~np.isin(counts.names, CONDITIONS)
    for _ in range(_KA_STEPS):
        log_odds += np.log(target / ((shares.ka_chances(site_chance, log_odds) * counts.observed).sum(axis=0) + 1e-9))
        log_odds[is_group] -= log_odds[is_group] @ usual[is_group] / max(usual[is_group].sum(), 1e-9)
        log_odds = log_odds.clip(-5, 5)
    return log_odds.round(3)
