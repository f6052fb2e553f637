"""The sets of treatments that each site could get, and what each set saves."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.treatments.appraise import Appraisal, savings
from roadrisk.pipeline.treatments.effects import Forecast, combined_cmf, shared_reductions

MOST_AT_A_SITE = 3


def list_options(
    appraisal: Appraisal, candidates: pl.DataFrame, forecast: Forecast
) -> tuple[pl.DataFrame, list[tuple[int, ...]]]:
    """A row for each `site` and `set`, with its cost and savings, and the offers that each set holds.

    A site's sets hold all that is `forced` there. Where nothing is, the empty set is one of them.
    """
    if candidates.is_empty():
        nothing = savings(np.zeros((1, len(LEVELS))), appraisal.crash_values)
        return pl.DataFrame({"site": 0, "set": 0, "cost_usd": 0.0} | nothing), [()]
    sites, row = np.unique(candidates["site"].to_numpy(), return_inverse=True)
    offer = candidates["offer"].to_numpy()
    costs, states = (
        np.zeros((len(appraisal.offers), len(sites))),
        np.zeros((len(sites), len(appraisal.offers)), np.int8),
    )
    costs[offer, row], states[row, offer] = candidates["cost_usd"], 1 + candidates["forced"].to_numpy()
    # Sites with the same candidates have the same sets, and there are few such kinds.
    alike = (
        pl.DataFrame(states, orient="row")
        .with_row_index("row")
        .group_by(pl.exclude("row"), maintain_order=True)
        .agg("row")
    )
    rows_by_set: dict[tuple[int, ...], list[Indices]] = {}
    for rows in alike["row"]:
        for offers in _sets(appraisal, states[rows[0]]):
            rows_by_set.setdefault(offers, []).append(rows.to_numpy())
    tables = []
    for number, (offers, parts) in enumerate(rows_by_set.items()):
        at = np.concatenate(parts)
        saved = np.zeros((len(at), len(LEVELS)))
        if offers:
            cmfs = np.stack(np.broadcast_arrays(*(appraisal.offers[each].cmfs for each in offers)))
            saved = forecast.weighted(1 - combined_cmf(cmfs), sites[at])
        cost = costs[np.ix_(np.array(offers, np.int64), at)].sum(axis=0)
        columns = {"site": sites[at], "set": np.full(len(at), number), "cost_usd": cost}
        tables.append(pl.DataFrame(columns | savings(saved, appraisal.crash_values)))
    return pl.concat(tables, rechunk=True), list(rows_by_set)


def _sets(appraisal: Appraisal, states: Indices) -> list[tuple[int, ...]]:
    forced, free = (np.flatnonzero(states == state).tolist() for state in (2, 1))
    sets = []
    for size in range(max(MOST_AT_A_SITE - len(forced), 0) + 1):
        for added in combinations(free, size):
            pairs = (pair for pair in combinations((*forced, *added), 2) if pair[1] in added)
            if all(
                appraisal.offers[one].treatment.goes_with(appraisal.offers[other].treatment) for one, other in pairs
            ):
                sets.append(tuple(sorted((*forced, *added))))
    return sets


def joint_savings(appraisal: Appraisal, chosen: pl.DataFrame, forecast: Forecast) -> Floats:
    """Rows x LEVELS: each chosen `site` and `offer`'s part of what the site's treatments save together."""
    saved = np.zeros((chosen.height, len(LEVELS)))
    by_site = chosen.select("site", "offer").with_row_index("row").sort("offer").group_by("site").agg("offer", "row")
    for (offers,), alike in by_site.group_by("offer"):
        assert isinstance(offers, Sequence)
        for at, reduction in enumerate(shared_reductions([appraisal.offers[each].cmfs for each in offers])):
            saved[alike["row"].list.get(at).to_numpy()] = forecast.weighted(reduction, alike["site"].to_numpy())
    return saved
