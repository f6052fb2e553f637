"""Picks the corridors that hold the most expected crashes for their length."""

import heapq
from dataclasses import dataclass

import numpy as np

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask

# Touching lengths of road are one corridor while the worst of them is at most this many times as bad as the best.
_LIKE_RANK = 2.0
_SLACK = 1e-6


@dataclass(frozen=True)
class Roads:
    """The segments in order along their routes, and the intersections that each touches."""

    length: Floats
    opens_road: Mask
    """Whether a segment does not go on from the one before."""
    touched: Indices
    """Intersection numbers, segment after segment."""
    first_touched: Indices
    """Where each segment's begin in `touched`, and then the end of the last one's."""

    def intersections_of(self, first: int, stop: int) -> set[int]:
        return set(self.touched[self.first_touched[first] : self.first_touched[stop]].tolist())


@dataclass
class _Corridor:
    first: int
    stop: int
    tier: int
    worst: float
    best: float
    """The highest and the lowest density at which a part of it was picked."""


def pick_corridors(
    roads: Roads, on_segment: Floats, at_intersection: Floats, least_length: float, shares: tuple[float, ...]
) -> list[tuple[int, int, int]]:
    """Each corridor's first segment, the segment after its last, and its tier.

    It takes the window of `least_length` with the most crashes for its length, or the next segment of a corridor that
    it has, and so on. An intersection counts for the first pick that reaches it. A tier is full when the picks cover
    its share of the length, and its corridors then grow no more.
    """
    count, edges = len(roads.length), np.r_[0, np.cumsum(roads.length)]
    road = np.cumsum(roads.opens_road) - 1
    road_first = np.flatnonzero(roads.opens_road)
    road_stop = np.r_[road_first[1:], count][road]
    stops = np.minimum(np.searchsorted(edges, edges[:-1] + least_length - _SLACK), road_stop)
    is_window = (edges[stops] - edges[:-1] >= least_length - _SLACK) | roads.opens_road
    held = np.r_[0, np.cumsum(on_segment)]
    at_most = held + np.r_[0, np.cumsum(at_intersection[roads.touched])][roads.first_touched]
    firsts = np.flatnonzero(is_window)
    bound = (at_most[stops] - at_most[:-1])[firsts] / np.maximum(edges[stops] - edges[:-1], least_length)[firsts]
    # Minus the density, the segments, and the side on which it would lengthen a corridor, or 0 for a window.
    queue = list(zip((-bound).tolist(), firsts.tolist(), stops[firsts].tolist(), [0] * len(firsts), strict=True))
    heapq.heapify(queue)

    owner: list[_Corridor | None] = [None] * count
    credited: set[int] = set()
    corridors, covered, tier = [], 0.0, 0

    def is_short_gap(segment: int, away: int) -> bool:
        """Whether no window could ever be picked from this segment on."""
        free, home = 0.0, road[segment]
        while free < least_length - _SLACK and 0 <= segment < count and road[segment] == home and not owner[segment]:
            free, segment = free + roads.length[segment], segment + away
        return free < least_length - _SLACK

    while queue and tier < len(shares):
        _, first, stop, side = heapq.heappop(queue)
        if any(owner[first:stop]):
            continue
        reached, length = roads.intersections_of(first, stop) - credited, edges[stop] - edges[first]
        crashes = held[stop] - held[first] + sum(at_intersection[number] for number in sorted(reached))
        density = float(crashes / (length if side else max(length, least_length)))
        if queue and density < -queue[0][0] * (1 - _SLACK):
            heapq.heappush(queue, (-density, first, stop, side))
            continue
        if (corridor := owner[first - side] if side else None) is None:
            corridors.append(corridor := _Corridor(first, stop, tier, density, density))
        elif corridor.tier != tier:
            continue
        elif density * _LIKE_RANK >= corridor.worst:
            corridor.best = min(corridor.best, density)
        elif not is_short_gap(first, side):
            continue
        corridor.first, corridor.stop = min(corridor.first, first), max(corridor.stop, stop)
        owner[first:stop] = [corridor] * (stop - first)
        credited |= reached
        covered += length
        tier = sum(covered >= share * edges[-1] for share in shares)
        for beside, way in ((first - 1, -1), (stop, 1)):
            if 0 <= beside < count and road[beside] == road[first] and not owner[beside]:
                heapq.heappush(
                    queue, (-(at_most[beside + 1] - at_most[beside]) / roads.length[beside], beside, beside + 1, way)
                )
    return _joined(corridors, roads)


def _joined(corridors: list[_Corridor], roads: Roads) -> list[tuple[int, int, int]]:
    joined: list[_Corridor] = []
    for corridor in sorted(corridors, key=lambda corridor: corridor.first):
        if joined and (last := joined[-1]).stop == corridor.first and not roads.opens_road[corridor.first]:
            worst, best = max(last.worst, corridor.worst), min(last.best, corridor.best)
            if last.tier == corridor.tier and worst <= _LIKE_RANK * best:
                last.stop, last.worst, last.best = corridor.stop, worst, best
                continue
        joined.append(corridor)
    return [(corridor.first, corridor.stop, corridor.tier) for corridor in joined]
