"""From inputs and history to each site's expected crashes and their severity, for the backtest and `score` alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.severity import LEVELS, epdo, spread_of_lumps
from roadrisk.pipeline.features.model_inputs import ModelInputs
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.screening.empirical_bayes import (
    Dispersion,
    Gamma,
    HistoryEstimate,
    history_estimate,
)
from roadrisk.pipeline.screening.prior import Prior, prior
from roadrisk.pipeline.screening.severity import (
    Share,
    ShareUpdate,
    level_shares,
    site_share,
    split_data,
    unknown_share,
)
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings.programme import ProgrammeSettings
from roadrisk.schemas.settings.screening import SeveritySettings

_STEP = 1e-3


class Estimator(Record):
    """The fitted numbers that, with the graphs, turn inputs and history into expected crashes."""

    weights: dict[str, float]
    """Each model's share of the logarithm of the SPF's prediction."""
    dispersion: Dispersion
    """How far sites stray from the prediction that the neighbours have corrected."""
    similar_dispersion: Dispersion
    """How far they stray from the SPF's prediction."""
    shares: dict[str, ShareUpdate]
    """By severity split; empty without severities."""


@dataclass(frozen=True)
class Estimate:
    """What was known of the sites at one date, and what is expected of them."""

    inputs: ModelInputs
    history: SiteHistory
    prior: Prior
    own: HistoryEstimate
    similar_sites: Gamma
    shares: dict[str, Share]
    """By severity split; empty without severities."""

    @property
    def crashes(self) -> Gamma:
        return self.own.crashes

    @property
    def ka(self) -> Gamma:
        share = self.shares["ka"]
        chance = expit(share.log_odds)
        return self.crashes.times(chance, (1 - chance) ** 2 * share.variance)


def estimate(estimator: Estimator, files: Mapping[str, bytes], inputs: ModelInputs, history: SiteHistory) -> Estimate:
    before = prior(files, estimator.weights, inputs, history)
    own = history_estimate(inputs, history, before.predicted, before.similar, estimator.dispersion)
    similar_k = estimator.similar_dispersion.k(before.similar, inputs.exposure_terms)
    shares = {
        split: site_share(split_data(files, split, inputs, history, before.similar), update)
        for split, update in estimator.shares.items()
    }
    return Estimate(inputs, history, before, own, Gamma(before.similar, 1 / similar_k), shares)


@dataclass(frozen=True)
class Harm:
    """What one crash at each site is expected to amount to: KA crashes, EPDO or cost, all from the same shares."""

    splits: Mapping[str, Share]
    unknown_share: float
    weights: dict[str, dict[str, float]]
    """By outcome, what a crash at each of LEVELS counts for."""
    untold: tuple[str, ...]
    """The levels that the feed lumps together with a milder one. `shares` are as recorded."""

    @classmethod
    def of(cls, estimated: Estimate, settings: SeveritySettings) -> "Harm":
        costs = {level: settings.costs_usd.O if value is None else value for level, value in settings.costs_usd}
        untold = estimated.history.untold
        # The default mix, since no key of [programme] may move the ranking.
        spread = spread_of_lumps(untold, dict(ProgrammeSettings().assumed_severities))
        weights = {
            "ka": {level: float(level in ("K", "A")) for level in LEVELS},
            "epdo": dict(zip(LEVELS, epdo(spread, settings.weights), strict=True)),
            "cost_usd": dict(zip(LEVELS, epdo(spread, costs), strict=True)),
        }
        return cls(estimated.shares, unknown_share(estimated.history), weights, untold)

    @cached_property
    def log_odds(self) -> dict[str, Floats]:
        return {name: share.log_odds for name, share in self.splits.items()}

    @cached_property
    def shares(self) -> Floats:
        """Sites x LEVELS."""
        return level_shares(self.log_odds, self.unknown_share)

    def per_crash(self, outcome: str, **other_log_odds: Floats) -> Floats:
        """With any split's log-odds replaced by those given."""
        return epdo(level_shares(self.log_odds | other_log_odds, self.unknown_share), self.weights[outcome])

    def per_similar_crash(self, outcome: str) -> Floats:
        """From road features alone."""
        return self.per_crash(outcome, **{name: share.similar_log_odds for name, share in self.splits.items()})

    def relative_variance(self, outcome: str) -> Floats:
        """Of `per_crash`, by the delta method over the independent splits."""
        value = self.per_crash(outcome)
        return np.sum(
            [
                (np.log(self.per_crash(outcome, **{name: self.log_odds[name] + _STEP}) / value) / _STEP) ** 2
                * share.variance
                for name, share in self.splits.items()
            ],
            axis=0,
        )
