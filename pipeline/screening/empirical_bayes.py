"""Empirical Bayes: weighs what is predicted for a site against its own crashes, and fits the k that sets the weight.

Hauer, Harwood, Council and Griffith (2002), doi:10.3141/1784-16.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammainc, gammaincinv, gammaln, xlogy

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.quoting import stored_name
from roadrisk.pipeline.features.model_inputs import ModelInputs
from roadrisk.pipeline.features.nearby_history import local_exposure
from roadrisk.pipeline.features.site_history import SiteHistory, weight_after_works
from roadrisk.schemas.record import Record

_MOST_SITES = 30_000
K_RANGE = (0.005, 20.0)
# For each parameter of the dispersion: the centre and SD of a weak prior, which matters only on thin data, and bounds.
_INTERCEPT, _SLOPE = (-1.0, 2.0, -6, 3), (0, 0.3, -1.5, 1)
_LATEST_WEIGHT, _RECENCY = (1, 0.3, 0.3, 1), (0.8, 0.2, 0.4, 1)
_TYPE_WEIGHT_SD = 0.3


@dataclass(frozen=True)
class Gamma:
    """What is believed about each site's true yearly mean."""

    mean: Floats
    shape: Floats

    def quantile(self, probability: float) -> Floats:
        return gammaincinv(self.shape, probability) * self.mean / self.shape

    def times(self, factor: Floats, relative_variance: Floats) -> "Gamma":
        """The gamma with the mean and variance of the product with an uncertain, independent factor."""
        return Gamma(self.mean * factor, 1 / ((1 + 1 / self.shape) * (1 + relative_variance) - 1))

    def chance_above(self, threshold: Floats) -> Floats:
        return 1 - gammainc(self.shape, np.maximum(threshold, 0) * self.shape / np.maximum(self.mean, 1e-300))


def prior_weight(predicted: Floats, k: Floats) -> Floats:
    """The empirical Bayes weight, w = 1 / (1 + k x predicted) (Hauer et al. 2002; Highway Safety Manual, appendix 4).

    `predicted` is the SPF's number of crashes over the whole history, and k the overdispersion: among sites like this
    one, variance = mean + k x mean². The more crashes are predicted, or the more such sites differ, the less the SPF
    counts against the site's own record.
    """
    return 1 / (1 + k * predicted)


def empirical_bayes(prior: Floats, k: Floats, crashes: Floats, years: Floats) -> Gamma:
    """expected = w x predicted + (1 - w) x observed, in crashes a year (Hauer et al. 2002).

    `prior` is the prediction for one year, and `crashes` were observed over `years`. As 1 - w = w x k x predicted, no
    division by `years` is needed, and a site that reported nothing keeps its prior.
    """
    return Gamma(mean=prior_weight(prior * years, k) * prior * (1 + k * crashes), shape=1 / k + crashes)


@dataclass(frozen=True)
class HistoryEstimate:
    crashes: Gamma
    years: Floats
    """Each site's whole history, in years like its present."""
    crash_weights: Floats
    """What each crash adds to the shape of its site's posterior."""


class Dispersion(Record):
    """ln k is linear in the logs of the prior and of the exposure terms, such as length and AADT."""

    coefficients: list[float]
    """The intercept, then one slope for each of those, about `centres`."""
    centres: list[float]
    lowest: float
    highest: float
    latest_weight: float
    """What the latest year's record counts for; under 1 where part of a year's excess does not last."""
    recency: float
    """Each older year counts this much of the one after it."""
    type_weights: dict[str, float] = {}
    """What a crash of each common type counts for, against 1 for the others: some types recur at a site more."""

    def k(self, prior: Floats, exposure_terms: Sequence[Floats]) -> Floats:
        covariates = np.log(np.stack([prior, *exposure_terms], axis=-1)) - self.centres
        return np.exp(self.coefficients[0] + covariates @ self.coefficients[1:]).clip(self.lowest, self.highest)

    def year_weights(self, years: int) -> Floats:
        """Oldest first."""
        return self.latest_weight * self.recency ** np.arange(years, dtype=float)[::-1]


def history_estimate(
    inputs: ModelInputs, history: SiteHistory, prior: Floats, similar: Floats, dispersion: Dispersion
) -> HistoryEstimate:
    """Empirical Bayes in which a crash counts by its age and type, and a year by its age and the level of crashes."""
    by_age = dispersion.year_weights(len(history.periods)) * weight_after_works(inputs.sites, history)
    weights = _crash_weights(history, dispersion.type_weights) * by_age.ravel()[history.cell_of_event]
    years = local_exposure(inputs.sites.neighbours, history, similar)
    k = dispersion.k(prior, inputs.exposure_terms)
    crashes = empirical_bayes(prior, k, history.tally(weights).sum(axis=1), (years * by_age).sum(axis=1))
    return HistoryEstimate(crashes, years.sum(axis=1), weights)


def _crash_weights(history: SiteHistory, type_weights: Mapping[str, float]) -> Floats:
    """What each crash counts for by its type; each year's weights average 1."""
    stored = {stored_name(name): weight for name, weight in type_weights.items()}
    by_type = {name: stored.get(stored_name(name), 1.0) for name in history.events["crash_type"].drop_nulls().unique()}
    weight = pl.col("crash_type").replace_strict(by_type, default=1.0, return_dtype=pl.Float64).fill_null(1)
    return history.events.select(weight / weight.mean().over("period")).to_series().to_numpy()


def crashes_by_type(history: SiteHistory, most_types: int) -> dict[str, Floats]:
    """Sites x years for each of the commonest types; nothing where all crashes are of one type."""
    types = history.events["crash_type"]
    if types.n_unique() < 2:
        return {}
    counts = types.drop_nulls().value_counts().sort("count", "crash_type", descending=[True, False])
    return {name: history.tally((types == name).fill_null(value=False).to_numpy()) for name in counts[:most_types, 0]}


def negative_binomial_loss(crashes: Floats, mean: Floats, shape: Floats) -> float:
    """Minus the log-likelihood, without its constant; `shape` is 1 / k.

    Several times as fast as `likelihoods.negative_binomial`, which also gives derivatives. A test ties the two.
    """
    mean = np.maximum(mean, 1e-12)
    hit = crashes > 0
    count, size = crashes[hit], shape[hit]
    of_counts = gammaln(count + size) - gammaln(size) + count * np.log(mean[hit] / (mean[hit] + size))
    return float(shape.ravel() @ np.log1p(mean / shape).ravel() - of_counts.sum())


def fit_dispersion(priors: Floats, crashes: Floats, exposure: Floats, terms: Sequence[Floats]) -> Dispersion:
    """Maximises the likelihood of each year given the years before it.

    `priors` is sites x years, each column made without that year's crashes on the neighbouring sites.
    """
    sample = _SiteYears.of(priors, crashes, exposure, terms)
    return sample.dispersion(sample.minimum(sample.likelihood_loss))


def fit_forecast_dispersion(
    priors: Floats, crashes: Floats, exposure: Floats, terms: Sequence[Floats], by_type: Mapping[str, Floats]
) -> Dispersion:
    """As `fit_dispersion`, but the means are then tuned to forecast each year from the others.

    The likelihood also has to fit the counts' spread, which is never quite a gamma's, and pays for that in the means.
    They depend only on k x latest_weight and the recency. So those are fitted by deviance, and the likelihood still
    decides latest_weight, which sets the width of the intervals. `by_type` has some types' part of `crashes`.
    """
    sample = _SiteYears.of(priors, crashes, exposure, terms)
    likeliest = sample.minimum(sample.likelihood_loss)
    if crashes.shape[1] < 2:
        return sample.dispersion(likeliest)
    tuned = sample.minimum(lambda parameters: sample.forecast_loss(parameters, sample.crashes), likeliest)

    def with_weight(weight: float) -> Floats:
        return np.r_[tuned[0] + np.log(tuned[-2] / weight), tuned[1:-2], weight, tuned[-1]]

    best = minimize_scalar(lambda weight: sample.likelihood_loss(with_weight(weight)), bounds=_LATEST_WEIGHT[2:])
    dispersion = sample.dispersion(with_weight(round(best.x, 3)))
    return dispersion.model_copy(update={"type_weights": _type_weights(sample, tuned, by_type)})


def _type_weights(sample: "_SiteYears", parameters: Floats, by_type: Mapping[str, Floats]) -> dict[str, float]:
    if not by_type:
        return {}
    parts = np.stack([counts[sample.rows] for counts in by_type.values()], axis=-1)
    totals = sample.crashes.sum(axis=0)

    def loss(weights: Floats) -> float:
        counted = sample.crashes + parts @ (weights - 1)
        counted *= totals / np.maximum(counted.sum(axis=0), 1e-9)
        return sample.forecast_loss(parameters, counted) + float((((weights - 1) / _TYPE_WEIGHT_SD) ** 2).sum()) / 2

    bounds = [(0.2, 3)] * len(by_type)
    best = minimize(loss, np.ones(len(by_type)), method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8, "eps": 1e-6})
    return dict(zip(map(stored_name, by_type), best.x.round(2).tolist(), strict=True))


@dataclass(frozen=True)
class _SiteYears:
    """An even sample of the sites. The parameters are those of ln k, then latest_weight and recency."""

    rows: slice
    priors: Floats
    crashes: Floats
    exposure: Floats
    covariates: Floats
    centres: Floats

    @classmethod
    def of(cls, priors: Floats, crashes: Floats, exposure: Floats, terms: Sequence[Floats]) -> "_SiteYears":
        rows = slice(None, None, -(-len(priors) // _MOST_SITES))
        typical = priors[rows].mean(axis=1)
        covariates = np.log(np.stack([typical, *(term[rows] for term in terms)], axis=1))
        centres = np.average(covariates, axis=0, weights=np.sqrt(typical))
        return cls(rows, priors[rows], crashes[rows], exposure[rows], covariates - centres, centres)

    def minimum(self, loss: Callable[[Floats], float], centre: Floats | None = None) -> Floats:
        usual, sd, *bounds = np.array([_INTERCEPT, *[_SLOPE] * len(self.centres), _LATEST_WEIGHT, _RECENCY]).T
        start = usual if centre is None else centre

        def penalised(parameters: Floats) -> float:
            return loss(parameters) + float((((parameters - start) / sd) ** 2).sum()) / 2

        options = {"ftol": 1e-10, "eps": 1e-6}
        best = minimize(penalised, start, method="L-BFGS-B", bounds=np.transpose(bounds), options=options).x
        # Rounded so that the last bits of a sum, which vary with the thread count, do not reach the bundle.
        return best.round(3)

    def likelihood_loss(self, parameters: Floats) -> float:
        return negative_binomial_loss(self.crashes, *self._forecast(parameters, self.crashes, self._years_ahead))

    def forecast_loss(self, parameters: Floats, counted: Floats) -> float:
        """Poisson deviance, weighted so that the busiest sites do not drown the rest."""
        mean, _ = self._forecast(parameters, counted, np.abs(self._years_ahead))
        return float(((mean - xlogy(self.crashes, mean)) / (1 + self.priors)).sum())

    def dispersion(self, parameters: Floats) -> Dispersion:
        parameters = parameters.round(3)
        k = self._k(parameters)
        return Dispersion(
            coefficients=parameters[:-2].tolist(),
            centres=self.centres.round(6).tolist(),
            lowest=round(float(k.min()), 6),
            highest=round(float(k.max()), 6),
            latest_weight=parameters[-2],
            recency=parameters[-1],
        )

    @property
    def _years_ahead(self) -> Floats:
        """Year seen x year forecast."""
        years = np.arange(self.crashes.shape[1], dtype=float)
        return years[None, :] - years[:, None]

    def _k(self, parameters: Floats) -> Floats:
        return np.exp(parameters[0] + self.covariates @ parameters[1:-2]).clip(*K_RANGE)

    def _forecast(self, parameters: Floats, counted: Floats, apart: Floats) -> tuple[Floats, Floats]:
        """Each year's mean and shape, from what is `counted` in the years a positive distance `apart` from it."""
        k = self._k(parameters)[:, None]
        weights = np.where(apart > 0, parameters[-2] * parameters[-1] ** (apart - 1).clip(0), 0)
        belief = empirical_bayes(self.priors, k, counted @ weights, self.exposure @ weights)
        return belief.mean * self.exposure, belief.shape
