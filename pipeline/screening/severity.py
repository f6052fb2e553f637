"""The share of each site's crashes at each severity, as nested two-way splits, so that the shares add up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit, logit

from roadrisk.pipeline.bundle.folded import FoldedGraph, graph_file
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.core.sites import NearbySum
from roadrisk.pipeline.features.model_inputs import ModelInputs
from roadrisk.pipeline.features.nearby_history import local_year_effects, log_ratio, nearby_views, year_views
from roadrisk.pipeline.features.site_history import SiteHistory, present_years
from roadrisk.pipeline.models.names import share_model
from roadrisk.schemas.record import Record

# Each split's levels on one side, and on the other.
SPLITS = {
    "ka": (("K", "A"), ("B", "C", "O", "unknown")),
    "fatal": (("K",), ("A",)),
    "injury": (("B", "C"), ("O", "unknown")),
    "evident_injury": (("B",), ("C",)),
}
# The two covariates that use no history: the road model's own log-odds, which it lets shrink, and ln(crashes by size).
ROAD_COVARIATE, DENSITY_COVARIATE = "road_model", "similar_density"
# A site's own severities are few, so its years fade more slowly than the neighbours'.
_FADE = 0.85
# A kind of site with fewer crashes in a split makes up the number with crashes like the other kind's.
_FEWEST_TRIALS = 50


class ShareUpdate(Record):
    """How history moves one severity split's log-odds away from the road model's."""

    coefficients: dict[str, float]
    """By covariate."""
    strength: float
    """The precision of a site's log-odds about its prior: the larger, the less the site's own share counts."""


@dataclass(frozen=True)
class SplitData:
    """One split's data. All but `road_log_odds` are sites x years or sites x views."""

    successes: Floats
    trials: Floats
    road_log_odds: Floats
    """From road features alone, at the network's present level."""
    year_shifts: Floats
    covariates: dict[str, Floats]
    borrowed: Floats
    """Each site's part of the trials that are taken from the other kind of site."""

    def prior_log_odds(self, coefficients: Mapping[str, float]) -> Floats:
        """Sites x views."""
        return self.road_log_odds[:, None] + sum(value * self.covariates[name] for name, value in coefficients.items())


@dataclass(frozen=True)
class Share:
    """One split's result."""

    log_odds: Floats
    """The road model's output, plus a constant, plus the `terms`."""
    variance: Floats
    similar_log_odds: Floats
    """By the SPF alone: without any history."""
    terms: dict[str, Floats]
    """What each covariate and the site's own share add."""


def years_with_severity(history: SiteHistory) -> Floats:
    return history.severity_gaps.usable_years


def rated_weights(history: SiteHistory) -> Floats:
    """What each row of `history.events` counts for in the shares of severity."""
    counted = history.severity_gaps.by_level / np.maximum(history.by_level, 1)
    return counted.reshape(-1, len(LEVELS))[history.cell_of_event, history.events["level"].to_numpy()]


def split_counts(history: SiteHistory, split: str) -> tuple[Floats, Floats]:
    """Successes and trials, sites x years."""
    one_side, other_side = (history.severity_gaps.by_level @ np.isin(LEVELS, levels) for levels in SPLITS[split])
    return one_side, one_side + other_side


def split_data(
    files: Mapping[str, bytes], split: str, inputs: ModelInputs, history: SiteHistory, similar: Floats
) -> SplitData:
    successes, trials = split_counts(history, split)
    model = share_model(split)
    has_model = graph_file(model, 0) in files
    road = FoldedGraph(files, model).run(inputs.table)["log_odds"] if has_model else np.zeros(len(similar))
    present = present_years(np.minimum(successes, trials - successes).sum(axis=0), history.years.max(axis=0))
    if not trials[:, present].any():
        present = slice(None)
    # The share multiplies the present's crashes, which may be fewer years than KA needs. Taking each year's crashes at
    # the present's level makes the product follow the KA crashes seen, also where minor ones went unreported.
    at_present = trials / history.year_effects if split == "ka" else trials
    lent_successes, lent_trials = _lent(history, split, trials.sum())
    borrowed = lent_trials * similar / similar.sum()
    level = _shift(road, successes[:, present].sum() + lent_successes, at_present[:, present].sum(axis=1) + borrowed)
    road = road + level
    shifts = np.array([_shift(road, hits.sum(), tries) for hits, tries in zip(successes.T, trials.T, strict=True)])
    expected = trials * expit(road[:, None] + shifts)

    neighbours = inputs.sites.neighbours
    own, around = year_views(len(shifts), _FADE), nearby_views(len(shifts))

    def odds_ratio(hits: Floats, usual: Floats, tries: Floats, nearby: NearbySum | None, shrinkage: float) -> Floats:
        """ln of the odds of `hits` over those of `usual`, at the site itself or within reach of it."""
        seen, usually, others, usual_others = (
            values @ own if nearby is None else nearby(values @ around)
            for values in (hits, usual, tries - hits, tries - usual)
        )
        return log_ratio(seen, usually, shrinkage) - log_ratio(others, usual_others, shrinkage)

    covariates = {
        f"nearby_{reach}": odds_ratio(successes, expected, trials, nearby, 5.0)
        for reach, nearby in neighbours.severity.items()
    }
    covariates["crash_density"] = log_ratio(history.crashes @ own, similar[:, None] * (history.exposure @ own), 2.0)
    # A rise in a corridor's crashes is often a rise in the reporting of minor ones.
    covariates["nearby_trend"] = np.log(local_year_effects(neighbours, history, similar))
    by_type, has_types = _expected_by_type(history, split), history.events["crash_type"].n_unique() > 1
    covariates["crash_types"] = odds_ratio(by_type, expected, trials, None, 1.0) * has_types
    covariates["nearby_crash_types"] = odds_ratio(by_type, expected, trials, neighbours.near, 5.0) * has_types
    if split == "ka":
        evident, lesser = history.severity_gaps.by_level[:, :, LEVELS.index("B")], trials - successes
        usual = lesser * evident.sum(axis=0) / np.maximum(lesser.sum(axis=0), 1)
        covariates["lesser_injuries"] = odds_ratio(evident, usual, lesser, None, 5.0)
        covariates["nearby_lesser_injuries"] = odds_ratio(evident, usual, lesser, neighbours.wide, 5.0)
    for name, values in ((ROAD_COVARIATE, road), (DENSITY_COVARIATE, np.log(similar / inputs.size))):
        centred = values - np.average(values, weights=trials.sum(axis=1) + 1e-9)
        covariates[name] = np.broadcast_to(centred[:, None], covariates["crash_density"].shape)
    return SplitData(successes, trials, road, shifts, covariates, borrowed)


def _lent(history: SiteHistory, split: str, own_trials: float) -> tuple[float, float]:
    """Successes and trials. Without them, three crashes at intersections would make a sixth of all there severe."""
    one_side, other_side = (float(history.other_by_level @ np.isin(LEVELS, levels)) for levels in SPLITS[split])
    trials = min(max(_FEWEST_TRIALS - own_trials, 0), one_side + other_side)
    return trials * one_side / max(one_side + other_side, 1), trials


def own_share_update(log_odds: Floats, data: SplitData, strength: float) -> tuple[Floats, Floats]:
    """The beta-binomial shift of the log-odds by the site's own crashes, and its variance; sites x views.

    The prior is Beta(a, b) with 1/a + 1/b = 1/strength. Each year is compared with its own network-wide level.
    """
    views = year_views(len(data.year_shifts), _FADE)
    expected = sum(
        np.outer(tries, weights) * expit(log_odds + shift)
        for tries, weights, shift in zip(data.trials.T, views, data.year_shifts, strict=True)
    )
    successes, trials = data.successes @ views, data.trials @ views
    a, b = strength / expit(-log_odds), strength / expit(log_odds)
    shift = np.log((a + successes) / (a + expected)) - np.log((b + trials - successes) / (b + trials - expected))
    return shift, 1 / (a + successes) + 1 / (b + trials - successes)


def site_share(data: SplitData, update: ShareUpdate) -> Share:
    prior = data.prior_log_odds(update.coefficients)
    shift, variance = own_share_update(prior, data, update.strength)
    terms = {name: value * data.covariates[name][:, -1] for name, value in update.coefficients.items()}
    terms["history"] = shift[:, -1]
    # The covariates and history move sites against each other and must not move the network's share.
    trials = data.trials.sum(axis=1) + data.borrowed
    successes = float(trials @ expit(data.road_log_odds))
    log_odds, similar = (
        prior[:, -1] + shift[:, -1],
        data.road_log_odds + terms[ROAD_COVARIATE] + terms[DENSITY_COVARIATE],
    )
    drift = _shift(log_odds, successes, trials)
    similar += _shift(similar, successes, trials)
    return Share(log_odds + drift, variance[:, -1], similar, terms)


def level_shares(log_odds: Mapping[str, Floats], unknown_share: float) -> Floats:
    """Sites x LEVELS, from each split's log-odds. `unknown_share` is of the crashes that are O or unknown."""
    ka, fatal, injury, evident = (expit(log_odds[split]) for split in SPLITS)
    hurt, unhurt = (1 - ka) * injury, (1 - ka) * (1 - injury)
    levels = (ka * fatal, ka * (1 - fatal), hurt * evident, hurt * (1 - evident))
    return np.stack([*levels, unhurt * (1 - unknown_share), unhurt * unknown_share], axis=1)


def unknown_share(history: SiteHistory) -> float:
    unhurt, unknown = history.severity_gaps.by_level.sum(axis=(0, 1))[-2:]
    return float(unknown / max(unhurt + unknown, 1))


def _expected_by_type(history: SiteHistory, split: str) -> Floats:
    """Sites x years: the successes to expect from the types of the site's crashes, at their network-wide shares."""
    one_side, other_side = ([LEVELS.index(level) for level in levels] for levels in SPLITS[split])
    usable = pl.Series(rated_weights(history))
    success, trial = (pl.col("level").is_in(levels) * usable for levels in (one_side, one_side + other_side))
    counted = history.events.select("crash_type", success=success, trial=trial)
    overall = pl.col("success").sum() / pl.col("trial").sum().clip(1)
    of_type = (pl.col("success").sum().over("crash_type") + 20 * overall) / (
        pl.col("trial").sum().over("crash_type") + 20
    )
    return history.tally(counted.select(pl.col("trial") * of_type).to_series().to_numpy())


def _shift(log_odds: Floats, successes: float, trials: Floats) -> float:
    """What to add to every site's log-odds for the successes to be expected; half a crash a side keeps it finite."""
    total = trials.sum()
    if not total:
        return 0.0
    target = logit(np.clip(successes, min(0.5, total / 2), max(total - 0.5, total / 2)) / total)
    shift = 0.0
    for _ in range(12):
        shift += float(target - logit(trials @ expit(log_odds + shift) / total))
    return shift
