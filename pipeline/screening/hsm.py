"""The Highway Safety Manual's (HSM's) network screening, done well: the rival in the backtest, and its measures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.optimize import minimize

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.screening.empirical_bayes import Gamma, empirical_bayes, negative_binomial_loss

_FEWEST_SITES_OF_A_TYPE = 30
_FEWEST_CRASHES_OF_A_TYPE = 100
_FEWEST_CRASHES_FOR_AN_SPF = 30
_MOST_SITES = 30_000
_TYPICAL_AADT = 5000
_Z_95 = 1.645


def reference_populations(site_types: Indices, crashes: Floats) -> Indices:
    """The site types, with those too thin for an SPF of their own pooled as type 0."""
    enough = np.bincount(site_types) >= _FEWEST_SITES_OF_A_TYPE
    enough &= np.bincount(site_types, crashes) >= _FEWEST_CRASHES_OF_A_TYPE
    return np.where(enough[site_types], site_types, 0)


def critical_rate(average_rate: pl.Expr, travel: pl.Expr) -> pl.Expr:
    """R + 1.645 x sqrt(R / M) + 1 / (2 M): the rate that chance exceeds 5 % of the time (HSM 2010, chapter 4).

    R is the average rate of the site's type, and M its travel: millions of vehicle-miles, or of entering vehicles.
    """
    return average_rate + _Z_95 * (average_rate / travel).sqrt() + 1 / (2 * travel)


def loss_level(expected: Floats, similar_sites: Gamma) -> Indices:
    """Level of service of safety, 1 to 4 (Kononov and Allery 2003, doi:10.3141/1840-07).

    The cuts are the 20th percentile, the mean and the 80th percentile of similar sites. Where k is so large that the
    80th percentile lies under the mean, the mean serves for both.
    """
    upper = np.maximum(similar_sites.quantile(0.8), similar_sites.mean)
    cuts = np.stack([similar_sites.quantile(0.2), similar_sites.mean, upper])
    return 1 + (expected > cuts).sum(axis=0)


def hsm_estimate(crashes: Floats, years: Floats, traffic: Sequence[Floats], size: Floats, site_type: Indices) -> Gamma:
    """Empirical Bayes on an SPF for each site type, carried to the latest traffic.

    The SPF is exp(a) x size x a power of each AADT, and its k is a power of the size. `crashes`, `years` and each AADT
    are sites x years. A type with few crashes takes the network's SPF.
    """
    ln_traffic = np.log(np.reshape(traffic, (-1, *years.shape)) / _TYPICAL_AADT).transpose(1, 2, 0)
    sites = _SpfSites(crashes.sum(axis=1), years, ln_traffic, size)
    prior, k, exposure = np.empty((3, len(size)))
    everywhere = sites.fit()
    for number in np.unique(site_type):
        is_own = site_type == number
        own = sites[is_own]
        is_thin = own.crashes.sum() < _FEWEST_CRASHES_FOR_AN_SPF
        prior[is_own], k[is_own], exposure[is_own] = own.predict(everywhere if is_thin else own.fit())
    return empirical_bayes(prior, k, sites.crashes, exposure)


@dataclass(frozen=True)
class _SpfSites:
    crashes: Floats
    years: Floats
    ln_traffic: Floats
    """Sites x years x AADTs."""
    size: Floats

    def __getitem__(self, rows: slice | np.ndarray) -> "_SpfSites":
        return _SpfSites(self.crashes[rows], self.years[rows], self.ln_traffic[rows], self.size[rows])

    def predict(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The latest year's prediction, its k, and the history in years like the latest."""
        intercept, ln_k, k_power = parameters[:3]
        density = np.exp(intercept + (self.ln_traffic * parameters[3:]).sum(axis=2))
        exposure = (self.years * density).sum(axis=1) / density[:, -1]
        return density[:, -1] * self.size, np.exp(ln_k) * self.size**k_power, exposure

    def fit(self) -> Floats:
        sample = self[:: -(-len(self.size) // _MOST_SITES)]

        def loss(parameters: Floats) -> float:
            prior, k, exposure = sample.predict(parameters)
            return negative_binomial_loss(sample.crashes, prior * exposure, 1 / k) / len(k)

        terms = self.ln_traffic.shape[2]
        start = np.r_[0, -1, -0.5, np.full(terms, 1 / max(terms, 1))]
        prior, _, exposure = sample.predict(start)
        start[0] = np.log((sample.crashes.sum() + 0.5) / (prior @ exposure + 1e-9))
        return minimize(loss, start, method="L-BFGS-B", bounds=[(-15, 10), (-5, 3), (-1, 0), *[(0, 2)] * terms]).x
