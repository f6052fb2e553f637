"""The KABCO levels, and crashes as property-damage-only equivalents."""

from collections.abc import Collection, Mapping

import numpy as np

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.schemas.fields.feeds import SEVERITIES

LEVELS = (*SEVERITIES, "unknown")
# A column of the crashes where counts of casualties, and no code, gave their severities.
FROM_COUNTS = "severity_from_counts"


def epdo(counts_by_level: Floats, weights: Mapping[str, float]) -> Floats:
    """EPDO = Σ weight x crashes, over the severity levels (Highway Safety Manual 2010, chapter 4).

    `counts_by_level` has crashes, or shares of one crash, with LEVELS along its last axis. `weights` gives, for each
    level, the number of damage-only crashes that one crash is worth. With costs for weights, the result is a cost.
    """
    return counts_by_level @ np.array([weights[level] for level in LEVELS])


def spread_of_lumps(untold: Collection[str], mix: Mapping[str, float | None]) -> Floats:
    """LEVELS x LEVELS: how the crashes recorded at each level divide among the true ones, in the proportions of `mix`.

    A level that the feed does not tell is recorded as the next milder one that it does.
    """
    spread, lump = np.eye(len(LEVELS)), np.zeros(len(LEVELS))
    for row, level in enumerate(SEVERITIES):
        lump[row] = mix[level] or 0
        if level not in untold:
            if lump.any():
                spread[row] = lump / lump.sum()
            lump[:] = 0
    return spread
