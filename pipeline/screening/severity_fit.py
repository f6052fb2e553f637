"""Fits the severity splits: trees on road features, then how far history moves their log-odds."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.features.model_inputs import ModelInputs
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.models.boosted_poisson import fit_severity_share
from roadrisk.pipeline.models.candidate import fit_out_of_fold
from roadrisk.pipeline.models.names import share_model
from roadrisk.pipeline.screening.severity import ShareUpdate, SplitData, own_share_update, split_counts, split_data
from roadrisk.schemas.errors import ModelFitError

_FOLDS = 3
# Severe crashes are scarce, so only the largest networks can spare any to save time.
_MOST_SITES = 60_000
# Weak normal priors, which matter only on thin data: the coefficients about 0, ln(strength) about ln 15.
_COEFFICIENT_SD = 0.4
_LN_STRENGTH, _LN_STRENGTH_SD = 2.7, 1.0


def fit_shares(
    splits: Iterable[str], inputs: ModelInputs, history: SiteHistory, similar: Floats, left_out: dict[str, str]
) -> tuple[dict[str, ShareUpdate], dict[str, bytes]]:
    """A split too thin for trees starts from the network's share, and `left_out` gets the reason."""
    updates, files = {}, {}
    for split in splits:
        try:
            files.update(_fit_road_share(split, inputs, history))
        except ModelFitError as error:
            left_out[share_model(split)] = f"{error} The network's share stands in."
        updates[split] = _fit_update(split_data(files, split, inputs, history, similar))
    return updates, files


def _fit_road_share(split: str, inputs: ModelInputs, history: SiteHistory) -> dict[str, bytes]:
    successes, trials = split_counts(history, split)
    sites = inputs.table.with_columns(successes=successes.sum(axis=1), trials=trials.sum(axis=1))
    name = share_model(split)
    fit = fit_out_of_fold(
        name, _FOLDS, lambda seen: fit_severity_share(name, sites.filter(seen), inputs.encoding.columns)
    )
    return fit.files


def _fit_update(data: SplitData) -> ShareUpdate:
    """Maximises the likelihood of each year's severities given the other years."""
    rows = np.flatnonzero(data.trials.any(axis=1))
    rows = rows[:: max(-(-len(rows) // _MOST_SITES), 1)]
    data = replace(
        data,
        successes=data.successes[rows],
        trials=data.trials[rows],
        road_log_odds=data.road_log_odds[rows],
        covariates={name: values[rows] for name, values in data.covariates.items()},
    )

    def loss(parameters: Floats) -> float:
        coefficients, ln_strength = parameters[:-1], parameters[-1]
        prior = data.prior_log_odds(dict(zip(data.covariates, coefficients, strict=True)))
        shift, _ = own_share_update(prior, data, np.exp(ln_strength))
        log_odds = (prior + shift)[:, :-1] + data.year_shifts
        misfit = (data.trials * np.log1p(np.exp(log_odds)) - data.successes * log_odds).sum()
        penalty = (coefficients**2).sum() / _COEFFICIENT_SD**2 + (ln_strength - _LN_STRENGTH) ** 2 / _LN_STRENGTH_SD**2
        return float(misfit + penalty / 2)

    start = np.r_[np.zeros(len(data.covariates)), _LN_STRENGTH]
    bounds = [(-2, 2)] * len(data.covariates) + [(0, 6)]
    best = minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7, "eps": 1e-5}).x.round(3)
    return ShareUpdate(
        coefficients=dict(zip(data.covariates, best[:-1].tolist(), strict=True)), strength=round(np.exp(best[-1]), 3)
    )
