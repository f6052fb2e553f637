"""Each pattern's share of a site's crashes, for training, the backtest and `score` alike.

Arrays are sites x patterns unless they say otherwise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import betainc, expit, logit

from roadrisk.pipeline.bundle.folded import FoldedGraph, graph_file
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats, Mask
from roadrisk.pipeline.diagnosis.stored import ROAD_MODEL, SHARE_FILE, PatternModel
from roadrisk.pipeline.features.nearby_history import log_ratio, year_views
from roadrisk.pipeline.features.site_history import SiteHistory, present_years
from roadrisk.pipeline.screening.estimate import Estimate
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS, CONDITIONS, GROUPS, OTHER, VEHICLE_GROUPS

# A ratio of odds and not of shares, so that a pattern that is common at similar sites can still stand out.
EXCESS_ODDS = 1.3
FLAG_CHANCE = 0.9
FEWEST_TO_FLAG = 3
# Where nearly all sites are alike the fitted prior is so tight that it would hide the few that are not.
_MOST_FLAG_STRENGTH = 5.0
_FADE = 0.9
_NEARLY_ALL = 0.9
# Last year's weather says little of next year's.
_BY_WEATHER = ("wet", "snow_ice")


def beta_prior(log_odds: Floats, strength: Floats | float) -> tuple[Floats, Floats]:
    """The Beta(a, b) whose mean has these log-odds, and with 1/a + 1/b = 1/strength."""
    odds = np.exp(log_odds.clip(-20, 20))
    return strength * (1 + odds), strength * (1 + 1 / odds)


def chance_share_exceeds(threshold: Floats, a: Floats, b: Floats, hits: Floats, misses: Floats) -> Floats:
    """P(share > threshold) = 1 - I(threshold; a + hits, b + misses), where I is the beta distribution function.

    The HSM's probability of a crash type exceeding a threshold proportion (2010, chapter 4). `hits` of a site's
    crashes are of the pattern and `misses` are not; Beta(a, b) is the prior.
    """
    return np.asarray(1 - betainc(a + hits, b + misses, threshold))


def _shift_to(target: Floats, log_odds: Floats, weights: Floats, axis: int) -> Floats:
    """What to add to the log-odds for their weighted mean chance along the axis to be the target."""
    weights = (weights + 1e-12) / (weights + 1e-12).sum(axis=axis, keepdims=True)
    odds, factor = np.exp(log_odds.clip(-20, 20)), np.ones_like(target)
    for _ in range(6):
        mean = 1 - (weights / (1 + odds * np.expand_dims(factor, axis))).sum(axis=axis)
        factor *= target / (1 - target) * (1 - mean) / mean
    return np.expand_dims(np.log(factor), axis)


def with_other(marks: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """These patterns' marks and, if any is a group, those of the crashes in none of the groups."""
    groups, conditions = ([name for name in kind if name in names] for kind in (GROUPS, CONDITIONS))
    if not groups:
        return marks.select(conditions)
    # Where a group is not recorded its crashes pass for others, and would be counted twice.
    is_known = pl.all_horizontal(pl.col(groups).is_not_null())
    if not marks.select(is_known.any()).item():
        is_known = pl.any_horizontal(pl.col(groups).is_not_null())
    other = pl.when(is_known).then(~pl.any_horizontal(pl.col(groups).fill_null(value=False)))
    return marks.select(*groups, other.alias(OTHER), *conditions)


@dataclass(frozen=True)
class Counts:
    names: list[str]
    hits: Floats
    """Sites x patterns x years: the crashes of each pattern."""
    misses: Floats
    """The same, for the crashes known not to be."""
    years: Floats
    """The length of each year."""

    @classmethod
    def of(cls, marks: pl.DataFrame, history: SiteHistory, weights: Floats | float = 1.0) -> "Counts":
        hits, misses = (
            np.stack([history.tally(mark.eq_missing(side).to_numpy() * weights) for mark in marks], axis=1)
            for side in (True, False)
        )
        return cls(marks.columns, hits, misses, history.years.max(axis=0))

    @cached_property
    def observed(self) -> Floats:
        return self.hits.sum(axis=2)

    @cached_property
    def recorded(self) -> Floats:
        return self.observed + self.misses.sum(axis=2)

    @cached_property
    def present_share(self) -> Floats:
        """By pattern, on the whole network."""
        shares = []
        for name, hits, misses in zip(self.names, self.hits.sum(axis=0), self.misses.sum(axis=0), strict=True):
            present = slice(None) if name in _BY_WEATHER else present_years(np.minimum(hits, misses), self.years)
            shares.append((hits[present].sum() + 0.5) / ((hits + misses)[present].sum() + 1))
        return np.array(shares)

    @cached_property
    def year_odds(self) -> Floats:
        """Patterns x years: the network's odds in each year, over the present's."""
        usual_hits = self.misses.sum(axis=0) * np.exp(logit(self.present_share))[:, None]
        return (self.hits.sum(axis=0) + 5) / (usual_hits + 5)

    def weighed(self, by_year: Floats) -> tuple[Floats, Floats]:
        """Hits and misses over the years. A miss counts for less in a year when the pattern was rare everywhere."""
        return np.einsum("spy,y->sp", self.hits, by_year), np.einsum(
            "spy,py->sp", self.misses, self.year_odds * by_year
        )

    def own(self, view: int) -> tuple[Floats, Floats]:
        """The site's own evidence without the year `view`, or with every year for -1."""
        return self.weighed(year_views(len(self.years), _FADE)[:, view])

    def at_present(self, log_odds: Floats) -> Floats:
        """Moved so that the network as a whole has its present shares."""
        rows = self.recorded.any(axis=1)
        return log_odds + _shift_to(self.present_share, log_odds[rows], self.recorded[rows], axis=0)


@dataclass(frozen=True)
class Evidence:
    """All that is known of the sites' patterns at one date."""

    estimate: Estimate
    counts: Counts
    trees: dict[str, Floats]
    """The road model's outputs. A pattern too rare for trees has none."""

    @classmethod
    def of(cls, estimate: Estimate, counts: Counts, files: Mapping[str, bytes]) -> "Evidence":
        has_trees = graph_file(ROAD_MODEL, 0) in files
        return cls(estimate, counts, FoldedGraph(files, ROAD_MODEL).run(estimate.inputs.table) if has_trees else {})

    @cached_property
    def road_log_odds(self) -> Floats:
        none = np.zeros(len(self.counts.hits))
        return self.counts.at_present(np.stack([self.trees.get(name, none) for name in self.counts.names], axis=1))

    @cached_property
    def road_covariates(self) -> dict[str, Floats]:
        """Those that use no crash at or near the site."""
        size, crashes = self.estimate.inputs.size, self.estimate.history.crashes.sum(axis=1)
        logs = {"similar_density": np.log(self.estimate.prior.similar / size), "size": np.log(size)}
        return {
            "constant": np.ones(len(size)),
            **{name: values - np.average(values, weights=crashes) for name, values in logs.items()},
            **{f"road:{name}": values for name, values in self.trees.items()},
        }

    def covariates(self, view: int) -> dict[str, Floats]:
        """With how far each pattern, and all crashes, exceed the usual at and around the site; as for `Counts.own`."""
        history, road = self.estimate.history, expit(self.road_log_odds)

        def seen_and_usual(by_year: Floats) -> Floats:
            hits, misses = self.counts.weighed(by_year)
            crashes, usual = history.crashes @ by_year, self.estimate.prior.similar * (history.exposure @ by_year)
            return np.c_[hits, crashes, (hits + misses) * road, usual]

        years = len(history.periods)
        own = seen_and_usual(year_views(years, _FADE)[:, view])
        around = own if years > 1 else seen_and_usual(np.ones(1))  # with one year, the neighbours' same year must do
        reaches = self.estimate.inputs.sites.neighbours.frequency
        covariates = dict(self.road_covariates)
        for reach, sums in {"own": own, **{reach: nearby(around) for reach, nearby in reaches.items()}}.items():
            seen, usual = np.split(sums, 2, axis=1)
            names = (f"{reach}:{name}" for name in (*self.counts.names, "all"))
            covariates.update(zip(names, log_ratio(seen, usual).T, strict=True))
        return covariates


@dataclass(frozen=True)
class Shares:
    counts: Counts
    expected: Floats
    similar: Floats
    """From the site's features alone."""
    models: list[PatternModel]

    @classmethod
    def of(cls, evidence: Evidence, models: Mapping[str, PatternModel], files: Mapping[str, bytes]) -> "Shares":
        counts, graph, covariates = evidence.counts, Graph(files[SHARE_FILE]), evidence.covariates(-1)
        # A pattern that the feed no longer marks is taken to be at its usual level everywhere.
        usual = np.zeros(len(counts.hits))
        outputs = graph.run(pl.DataFrame({name: covariates.get(name, usual) for name in graph.columns}))
        prior, similar = (
            evidence.road_log_odds + np.stack([outputs[prefix + name] for name in counts.names], axis=1)
            for prefix in ("", "similar_")
        )
        chosen = [models[name] for name in counts.names]
        (a, b), (hits, misses) = beta_prior(prior, np.array([model.strength for model in chosen])), counts.own(-1)
        expected, similar = (
            _adding_up(expit(counts.at_present(log_odds)), counts)
            for log_odds in (np.log((a + hits) / (b + misses)), similar)
        )
        return cls(counts, expected, similar, chosen)

    def excess(self, counts: Counts) -> tuple[Floats, Mask]:
        """The chance of a real excess over similar sites, and the flags. Both rest on a site's own crashes alone."""
        strength = np.minimum([model.similar_strength for model in self.models], _MOST_FLAG_STRENGTH)
        # Where similar sites have few crashes at night, an excess that is still under the network's seldom lasts.
        usual = np.maximum(self.similar, counts.present_share * (np.array(counts.names) == "dark"))
        threshold, prior = expit(logit(usual) + np.log(EXCESS_ODDS)), beta_prior(logit(self.similar), strength)
        chance = chance_share_exceeds(threshold, *prior, *counts.weighed(np.ones(len(counts.years))))
        stands_out = (counts.observed >= FEWEST_TO_FLAG) & (counts.observed > threshold * counts.recorded)
        return chance, stands_out & (chance >= FLAG_CHANCE) & (np.array(counts.names) != OTHER)

    def ka_chances(self, site_chance: Floats, log_odds: Floats) -> Floats:
        """The chance that a crash of each pattern is KA, such that all of a site's crashes have `site_chance`.

        `log_odds` is by pattern: against the other groups, or for a condition against the crashes without it.
        """
        names, site_chance = np.array(self.counts.names), site_chance.clip(1e-9, 1 - 1e-9)
        shares, chances = self.expected, np.empty_like(self.expected)

        def split(parts: Floats, apart: Floats) -> Floats:
            start = logit(site_chance)[:, None] + apart
            rough = expit(start + _shift_to(site_chance, start, parts, axis=1))
            return np.minimum(rough * (site_chance / (rough * parts).sum(axis=1))[:, None], 1)

        if (is_group := ~np.isin(names, CONDITIONS)).any():
            chances[:, is_group] = split(shares[:, is_group], log_odds[is_group])
        for column in np.flatnonzero(~is_group):
            sides = np.array([shares[:, column], 1 - shares[:, column]]).T
            chances[:, column] = split(sides, np.array([log_odds[column], 0]))[:, 0]
        return chances


def _adding_up(shares: Floats, counts: Counts) -> Floats:
    """The surest groups keep their shares, and the others divide the rest.

    Pedestrians and cyclists, which are often recorded apart, come first. Groups that only some files or years record
    come last, with `other`.
    """
    is_active, is_vehicle = np.isin(counts.names, ACTIVE_GROUPS), np.isin(counts.names, VEHICLE_GROUPS)
    is_rest, recorded = is_vehicle | np.isin(counts.names, OTHER), counts.recorded.sum(axis=0)
    is_patchy = is_vehicle & (recorded < _NEARLY_ALL * recorded.max(initial=0, where=is_vehicle))
    is_whole = is_vehicle & ~is_patchy & is_patchy.any()
    if is_rest.any():
        left = np.ones((len(shares), 1))
        for kept in (is_active, is_whole):
            shares[:, kept] /= np.maximum(shares[:, kept].sum(axis=1, keepdims=True) / left + 1e-6, 1)
            left -= shares[:, kept].sum(axis=1, keepdims=True)
        shares[:, is_rest & ~is_whole] *= left / shares[:, is_rest & ~is_whole].sum(axis=1, keepdims=True)
    return shares
