"""What each site would go on to have untreated, from the years before the works alone.

The bundle's models are no use here. They have seen the years after, and today's inventory shows what was built.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.optimize import minimize_scalar
from scipy.special import betaln, expit, logit

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.model_inputs import encode, learn_encoding
from roadrisk.pipeline.features.nearby_history import log_ratio, nearby_crashes
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.screening.empirical_bayes import Gamma, empirical_bayes, fit_forecast_dispersion

# What no project changes. With the prefixes come an intersection's `_major` and `_minor` roads.
_LASTING = ("area_type", "functional_class", "facility_type", "legs", "midblock_share", "counted_aadt", "aadt_step_pct")
# Weighting a Poisson fit by 1 / (1 + k x mean) gives the NB's score equations.
_WORKING_K = 0.5
# Weak normal priors, which keep thin data from taking a bad spell for a trait: the precision of each coefficient about
# 0, in a count's fit and in a share's, and the centre of ln(the precision of a site's log-odds).
_RIDGE, _SHARE_RIDGE, _LN_PRECISION = 3.0, 30.0, 2.7
_STEPS = 8
# Of what is known of a site's log-odds. It binds where one site has most of the crashes.
_LEAST_FROM_OTHERS = 0.2
_MOST_ROWS = 60_000


@dataclass(frozen=True)
class Untreated:
    """Crashes a year at each site, at the level and traffic of the last year before."""

    history: SiteHistory
    spf: Floats
    prior: Floats
    """The SPF, corrected by the neighbours."""
    k: Floats
    year_weights: Floats

    def within(self, site: np.ndarray, share: Floats, crashes: Floats) -> Gamma:
        """For the `share` of each `site` that had these `crashes`, by year.

        The prior is spread evenly along a site, and what stems from a crash stays where the crash was.
        """
        years = self.history.exposure[site] @ self.year_weights
        return empirical_bayes(self.prior[site] * share, self.k[site] / share, crashes @ self.year_weights, years)


def fit_untreated(sites: SiteSet, history: SiteHistory) -> Untreated:
    """An SPF, a correction by the neighbours, and empirical Bayes with k and the fading of years tuned to forecast."""
    covariates, terms = _covariates(sites, history)
    crashes, exposure = history.crashes, history.exposure
    spf = np.exp(covariates @ _poisson_fit(covariates, crashes.sum(axis=1), exposure.sum(axis=1) * sites.size))
    spf *= sites.size
    views = np.stack([np.ones((len(spf), crashes.shape[1] + 1)), *nearby_crashes(sites, history, spf).values()], axis=2)
    rows = views[:, :-1].reshape(-1, views.shape[2])
    priors = spf[:, None] * np.exp(views @ _poisson_fit(rows, crashes.ravel(), (spf[:, None] * exposure).ravel()))
    dispersion = fit_forecast_dispersion(priors[:, :-1], crashes, exposure, terms, {})
    prior = priors[:, -1]
    return Untreated(history, spf, prior, dispersion.k(prior, terms), dispersion.year_weights(crashes.shape[1]))


@dataclass(frozen=True)
class Share:
    """A beta prior for the share of each site's crashes that are of one kind."""

    mean: Floats
    strength: Floats
    """The crashes that the prior is worth."""
    loadings: Floats
    """Sites x independent errors of the fit: what one standard deviation of each adds to a site's log-odds."""

    def within(self, site: np.ndarray, marked: Floats, known: Floats) -> tuple[Floats, Floats]:
        """The posterior mean, and its relative variance."""
        total = self.strength[site] + known
        mean = (self.strength[site] * self.mean[site] + marked) / total
        return mean, (1 - mean) / mean / (total + 1)

    def variance_of_fit(self, site: np.ndarray, expected: Floats, marked: Floats) -> float:
        """Relative, of the sum of `expected`. Treated sites are alike, so the fit errs the same way at all of them."""
        prior = self.strength[site] * self.mean[site]
        effect = expected * prior / (prior + marked) * (1 - self.mean[site]) / max(expected.sum(), 1e-9)
        return float(((effect @ self.loadings[site]) ** 2).sum())


def fit_share(sites: SiteSet, untreated: Untreated, marked: Floats, known: Floats) -> Share:
    """From each site's `marked` crashes among its `known` ones. A site with many crashes mostly has many minor ones."""
    history, usual = untreated.history, (marked.sum() + 0.5) / (known.sum() + 1)
    counts = np.c_[marked, usual * known]
    sums = [near(counts) for near in sites.neighbours.severity.values()]
    nearby = [log_ratio(both[:, 0], both[:, 1], 5.0) for both in sums]
    excess = log_ratio(history.crashes.sum(axis=1), untreated.prior * history.exposure.sum(axis=1))
    density = np.log(untreated.prior / sites.size)
    covariates = np.column_stack([_covariates(sites, history)[0], excess, density - density.mean(), *nearby])
    seen = known > 0
    rows, hits, tries = covariates[seen], marked[seen], known[seen]
    coefficients = np.r_[logit(usual), np.zeros(rows.shape[1] - 1)]
    for _ in range(_STEPS):
        chance = expit(rows @ coefficients)
        coefficients += _newton_step(
            rows, hits - tries * chance, tries * chance * (1 - chance), coefficients, _SHARE_RIDGE
        )
    log_odds = covariates @ coefficients
    # A site's prior must not have seen its own crashes, or the bad years for which it was chosen would count twice.
    # One Newton step takes each site out of the fit.
    chance = expit(log_odds[seen])
    curvature = tries * chance * (1 - chance)
    loadings = covariates @ np.linalg.cholesky(np.linalg.inv(_hessian(rows, curvature, _SHARE_RIDGE)))
    spread = (loadings[seen] ** 2).sum(axis=1)
    log_odds[seen] -= spread * (hits - tries * chance) / np.maximum(1 - spread * curvature, _LEAST_FROM_OTHERS)
    mean = expit(log_odds).clip(1e-6, 1 - 1e-6)

    def loss(ln_precision: float) -> float:
        a, b = np.exp(ln_precision) / (1 - mean[seen]), np.exp(ln_precision) / mean[seen]
        return float(
            (betaln(a, b) - betaln(a + hits, b + tries - hits)).sum() + (ln_precision - _LN_PRECISION) ** 2 / 2
        )

    precision = np.exp(minimize_scalar(loss, bounds=(-2, 6), options={"xatol": 0.02}).x)
    # An error that all sites share cancels against the untreated ones.
    loadings -= np.average(loadings[seen], axis=0, weights=curvature + 1e-12)
    return Share(mean, precision / (mean * (1 - mean)), loadings)


def _covariates(sites: SiteSet, history: SiteHistory) -> tuple[Floats, list[Floats]]:
    """A standardised matrix whose first column is 1, and the exposure terms. A gap takes the median."""
    features = sites.describe(history.latest_traffic)
    measures = {*sites.exposure.columns, *sites.traffic}
    lasting = [name for name in features.columns if name in measures or name.startswith(_LASTING)]
    features = features.select(lasting)
    table = encode(features, learn_encoding(features, sites))
    table = table.with_columns(pl.all().fill_null(pl.all().median()).fill_null(0))
    terms = [np.exp(table[f"ln_{name}"].to_numpy()) for name in sites.exposure.columns]
    columns = [column.to_numpy() for column in table]
    columns += [(table[name] - table[name].mean()).to_numpy() ** 2 for name in sites.exposure.ln_traffic]
    varying = [((values - values.mean()) / values.std()).clip(-5, 5) for values in columns if values.std() > 1e-9]
    return np.column_stack([np.ones(len(sites)), *varying]), terms


def _poisson_fit(covariates: Floats, crashes: Floats, exposure: Floats) -> Floats:
    """The coefficients of ln(crashes / exposure). The first is the intercept, which matches the totals."""
    sample = slice(None, None, -(-len(crashes) // _MOST_ROWS))
    coefficients = np.zeros(covariates.shape[1])
    for _ in range(_STEPS):
        coefficients[0] += np.log(max(crashes.sum(), 0.5) / (exposure @ np.exp(covariates @ coefficients)))
        mean = exposure[sample] * np.exp(covariates[sample] @ coefficients)
        weight = 1 / (1 + _WORKING_K * mean)
        coefficients += _newton_step(
            covariates[sample], weight * (crashes[sample] - mean), weight * mean, coefficients, _RIDGE
        )
    coefficients[0] += np.log(max(crashes.sum(), 0.5) / (exposure @ np.exp(covariates @ coefficients)))
    return coefficients


def _newton_step(
    covariates: Floats, slope: Floats, curvature: Floats, coefficients: Floats, precision: float
) -> Floats:
    """Short enough that thin data cannot make it diverge."""
    pull = np.r_[0, precision * coefficients[1:]]
    step = np.linalg.solve(_hessian(covariates, curvature, precision), covariates.T @ slope - pull)
    return step / max(1.0, np.abs(step).max())


def _hessian(covariates: Floats, curvature: Floats, precision: float) -> Floats:
    """With a ridge on all but the intercept."""
    return (covariates.T * curvature) @ covariates + np.diag(np.r_[1e-6, np.full(covariates.shape[1] - 1, precision)])
