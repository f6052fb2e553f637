"""Estimates how each site differs from the network by borrowing from similar and nearby sites.

Every degree of shrinkage is chosen by leaving out one fold of the history at a time, so a network whose sites do not
differ, or whose crashes are too few to show it, keeps the network's own figures.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg import solve_banded
from scipy.sparse import csr_array

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.features.weather import EARTH_RADIUS_MI

Pool = Callable[[Floats], Floats]
"""Takes values by site, and gives for each site the weighted sum over those that it borrows from."""

_REACHES_MI = (3.0, 0.5, 20.0)
_DISTRICTS_MI = (2.0, 0.5)
_SHIFTED_GRIDS = 4
_CLASSES = 5
_SHRINKAGES = np.array([np.inf, 10_000, 3000, 1000, 300, 100, 30, 10, 3])
_LEAST_GAIN = 3.0  # in log likelihood: what borrowing must earn on the left-out folds


def site_pools(
    places: pl.DataFrame, traits: pl.DataFrame, crashes: Floats, size: Floats, is_intersection: Mask | bool = False
) -> list[Pool]:
    """Sites alike in crash density and in each trait, then those near along the route."""
    ordered = places.with_row_index("site").sort("route_id", "mile", "site")
    gaps = ordered.select(pl.col("mile").diff().over("route_id").fill_null(np.inf)).to_series().to_numpy()[1:]
    along_route = partial(_along_route, ordered["site"].to_numpy())
    within_a_mile = partial(along_route, np.exp(-gaps))
    # Crashes a mile and crashes an intersection are different quantities, so each kind has its own density.
    densities = [
        pl.Series(within_a_mile(crashes * kind) / np.where(kind, within_a_mile(size * kind), np.nan))
        for kind in (np.logical_not(is_intersection), is_intersection)
    ]
    by_trait = (_classes(trait, crashes) for trait in (*densities, *traits))
    alike = [partial(_within_classes, classes) for classes in by_trait if classes.any()]
    return [*alike, *(partial(along_route, np.exp(-gaps / reach)) for reach in _REACHES_MI)]


def district_pools(positions: Floats, is_intersection: Mask) -> list[Pool]:
    """Sites near in any direction, since a street is short and a district's nightlife or commuting is shared:
    first those of both kinds, then those of the site's own.

    `positions` are unit vectors from the Earth's centre. A site without one borrows from no other.
    """
    placed = np.isfinite(positions).all(axis=1)
    miles = pl.DataFrame(np.nan_to_num(positions) * EARTH_RADIUS_MI, orient="row")
    alone = pl.Series("alone", np.where(placed, -1, np.arange(len(positions))))

    kinds: list[Mask | bool] = [False, is_intersection] if 0 < is_intersection.mean() < 1 else [False]

    def districts(width_mi: float, kind: Mask | bool) -> Pool:
        """The mean over several shifted grids, so that weights fall with distance and no boundary matters."""
        cells = (
            miles.select((pl.all() / width_mi + shift / _SHIFTED_GRIDS).floor(), alone, kind=kind)
            for shift in range(_SHIFTED_GRIDS)
        )
        grids = [cell.select(pl.struct(pl.all()).rank("dense").cast(pl.Int64)).to_series().to_numpy() for cell in cells]
        return lambda values: np.mean([_within_classes(grid, values) for grid in grids], axis=0)

    return [districts(width, kind) for kind in kinds for width in _DISTRICTS_MI] if placed.any() else []


def pooled_effects(scores: Floats, information: Floats, pools: list[Pool], start: Floats | float = 0.0) -> Floats:
    """Each site's effects, shape [sites, effects], by one shrunken Newton step for each pool in turn.

    `scores` is [folds, sites, effects] and `information` is [folds, sites]: the first derivative and the negative
    second derivative of each fold's log likelihood where the effects are zero.
    """
    folds = len(scores)
    # Entry f is fitted without fold f, and the last entry with every fold.
    effects = np.zeros((folds + 1, *scores.shape[1:])) + start
    all_scores, weight = scores.sum(axis=0), information[..., None]
    known = np.concatenate([weight.sum(axis=0) - weight, weight.sum(axis=0)[None]])
    for pool in pools:
        steps = np.empty_like(effects)
        reach = np.array([pool(fitted_weight) for fitted_weight in known])
        gains = np.zeros((len(_SHRINKAGES), scores.shape[2]))
        gains[0] = _LEAST_GAIN
        axes = []
        for fold in range(folds + 1):
            unexplained = all_scores - (scores[fold] if fold < folds else 0) - known[fold] * effects[fold]
            pooled = pool(unexplained)
            axes.append(_main_axes(pooled / (reach[fold] + 30), unexplained))
            steps[fold] = pooled @ axes[fold]
            if fold < folds:
                held = np.flatnonzero(information[fold])
                step, residual = steps[fold, held], (scores[fold] - weight[fold] * effects[fold])[held] @ axes[fold]
                shrink = 1 / (reach[fold, held, 0] + _SHRINKAGES[:, None])
                gains += shrink @ (step * residual) - shrink**2 @ (weight[fold, held] * step**2) / 2
        shrinkage = _SHRINKAGES[gains.argmax(axis=0)]
        for fold in range(folds + 1):
            effects[fold] += steps[fold] / (reach[fold] + shrinkage) @ axes[fold].T
    return np.asarray(effects[-1])


def pooled_ratios(counts: Floats, expected: Floats, cell: Indices) -> Floats:
    """Observed over expected in each cell, shrunk towards 1. Inputs are [folds, times]; the result is by time."""
    observed, due = (np.array([np.bincount(cell, row) for row in table]) for table in (counts, expected))

    def left_out_likelihood(shrinkage: float) -> float:
        ratio = (observed.sum(axis=0) - observed + shrinkage) / (due.sum(axis=0) - due + shrinkage)
        return float(np.sum(observed * np.log(ratio) - due * ratio))

    shrinkage = max(_SHRINKAGES[1:], key=left_out_likelihood)
    if left_out_likelihood(shrinkage) < _LEAST_GAIN - due.sum():  # with every ratio at 1 it is -due.sum()
        return np.ones(len(cell))
    return np.asarray(((observed.sum(axis=0) + shrinkage) / (due.sum(axis=0) + shrinkage))[cell])


def _main_axes(estimates: Floats, scores: Floats) -> Floats:
    """The blends of effects in which sites differ most. Shrinking those one by one lets the strong ones through."""
    product = estimates.T @ scores
    return np.linalg.eigh(product + product.T)[1]


def _classes(trait: pl.Series, crashes: Floats) -> Indices:
    """A category's levels, or bands of a number that hold about equally many crashes. Unknown is a class too."""
    if trait.dtype == pl.String:
        return trait.rank("dense").fill_null(0).cast(pl.Int64).to_numpy()
    values = trait.cast(pl.Float64).to_numpy()
    known = np.isfinite(values)
    if not crashes[known].any():
        return np.zeros(len(values), np.int64)
    edges = np.quantile(values[known], np.arange(1, _CLASSES) / _CLASSES, weights=crashes[known], method="inverted_cdf")
    return np.searchsorted(edges, values) + ~known


def _within_classes(classes: Indices, values: Floats) -> Floats:
    members = csr_array((np.ones(len(classes)), (classes, np.arange(len(classes)))))
    return np.asarray((members @ values)[classes])


def _along_route(order: Indices, carried: Floats, by_site: Floats) -> Floats:
    """Weights exp(-distance / reach), as a running sum from each end.

    `order` lists the sites along the routes, and `carried` is the weight between each two neighbours in it.
    """
    ones, values, sums = np.ones(len(order)), by_site[order], np.empty(by_site.shape)
    forwards = solve_banded((1, 0), np.array([ones, np.r_[-carried, 0]]), values, check_finite=False)
    backwards = solve_banded((0, 1), np.array([np.r_[0, -carried], ones]), values, check_finite=False)
    sums[order] = forwards + backwards - values
    return sums
