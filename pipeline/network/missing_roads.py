"""Finds the crashes of a road that the street layer lacks, such as a freeway, where it passes over the streets.

Between the streets such crashes reach no site, and lie in a line. Where that line crosses a street they would make a
hotspot of it.
"""

import numpy as np
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.network.centreline import Points
from roadrisk.pipeline.network.streets.graph import xy

_CELL_M = 5.0
_SIGHTS_M = (200.0, 600.0)
"""A short sight follows a bend. A long one sees across close streets, between which few crashes stray."""
_HALF_WIDTH_M = 25.0
_LEAST_HALF_WIDTH_M = 8.0
_LEAST_SPREAD_M = 40.0
_LEAST_IN_LINE = 0.7
_FEWEST_PLACES = 8
_FEWEST_ON_A_SIDE = 2
_LEAST_SHARE, _FEWEST_CRASHES = 0.005, (20, 100)
"""Fewer crashes in lines make no hotspot, and every layer has some where a street runs on past its edge."""
_PILE_RATIO = 3
_BATCH = 5_000


def find_missing_roads(strays: Points, located: Points) -> tuple[Mask, Mask]:
    """Which of the crashes that reach no street lie in a line, and which of the others lie on such a line too."""
    is_in_line = np.any([_on_lines(strays, strays, sight_m, 0) for sight_m in _SIGHTS_M], axis=0)
    if is_in_line.sum() < np.clip(_LEAST_SHARE * len(located), *_FEWEST_CRASHES):
        return np.zeros(len(strays), dtype=bool), np.zeros(len(located), dtype=bool)
    in_line = strays[is_in_line]
    is_passing = np.any([_on_lines(located, in_line, sight_m, _FEWEST_ON_A_SIDE) for sight_m in _SIGHTS_M], axis=0)
    # A pile far denser than the line is the street's own.
    return is_in_line, is_passing & (_crowd(located) <= _PILE_RATIO * _crowd(in_line).max())


def _crowd(points: Points) -> Indices:
    """How many points share each one's cell."""
    _, cell, counts = np.unique(np.round(points / _CELL_M), return_inverse=True, return_counts=True)
    return counts[cell]


def _on_lines(points: Points, witnesses: Points, sight_m: float, fewest_on_a_side: int) -> Mask:
    """Whether the witnesses in sight of each point form a line through it. A pile counts as one witness."""
    cells, cell = np.unique(np.round(points / _CELL_M) * _CELL_M, return_inverse=True)
    witnesses = np.unique(np.round(witnesses / _CELL_M) * _CELL_M)
    tree, is_on = KDTree(xy(witnesses)), np.zeros(len(cells), dtype=bool)
    reach_m = tree.query(xy(cells), k=[_FEWEST_PLACES], distance_upper_bound=sight_m)[0][:, 0]
    candidates = np.flatnonzero(np.isfinite(reach_m))
    for first in range(0, len(candidates), _BATCH):
        some = candidates[first : first + _BATCH]
        pairs = KDTree(xy(cells[some])).sparse_distance_matrix(tree, sight_m, output_type="ndarray")
        is_on[some] = _is_line(pairs["i"], witnesses[pairs["j"]] - cells[some][pairs["i"]], fewest_on_a_side)
    return is_on[cell]


def _is_line(owner: Indices, offset: Points, fewest_on_a_side: int) -> Mask:
    """For each owner, whether its offsets lie along a line through the origin. Refits shed those that are not on it."""
    is_kept = np.ones(len(owner), dtype=bool)

    def mean(values: Floats) -> Floats:
        return np.bincount(owner, values * is_kept) / np.maximum(np.bincount(owner, is_kept), 1)

    for half_width_m in (4 * _HALF_WIDTH_M, 2 * _HALF_WIDTH_M, _HALF_WIDTH_M, _HALF_WIDTH_M):
        centre = mean(offset.real) + 1j * mean(offset.imag)
        squares = (offset - centre[owner]) ** 2
        # The principal axis is at half the angle of the mean square. Turning by it lays the line along the real axis.
        turn = np.exp(-0.5j * np.arctan2(mean(squares.imag), mean(squares.real)))
        turned = (offset - centre[owner]) * turn[owner]
        is_kept = np.abs(turned.imag) <= half_width_m

    along = (offset * turn[owner]).real
    behind, ahead = (np.bincount(owner, is_kept & side) for side in (along < 0, along >= 0))
    width_m = np.clip(3 * np.sqrt(mean(turned.imag**2)), _LEAST_HALF_WIDTH_M, 1.2 * _HALF_WIDTH_M)
    is_line: Mask = (
        (behind + ahead >= np.maximum(_FEWEST_PLACES, _LEAST_IN_LINE * np.bincount(owner)))
        & (np.minimum(behind, ahead) >= fewest_on_a_side)
        & (mean(turned.real**2) >= _LEAST_SPREAD_M**2)
        & (np.abs((centre * turn).imag) <= width_m)
    )
    return is_line
