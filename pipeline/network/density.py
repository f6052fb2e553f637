"""Refuses lines that lie denser than roads can, since the work of finding where they meet grows with the square."""

import numpy as np

from roadrisk.pipeline.network.axis import expand
from roadrisk.pipeline.network.centreline import Plane, Points
from roadrisk.schemas.errors import DropRefusedError

_STEP_M = 100.0
_END_M = 10.0
"""An end or a hairpin makes as much work as this much line."""
_SQUARES = ((100, 2_500, 6_000), (1_000, 70_000, 150_000))
"""In metres: a square's side, the most line that it holds in any town, and the most that is accepted."""
_MOST_CROSSINGS = 20_000
"""In all the squares together that hold more than a town's."""


def refuse_tangles(tail: Points, head: Points, ends: Points, plane: Plane) -> None:
    """`tail` and `head` are of the lines' straight edges in order, and `ends` are where lines start or stop."""
    course = head - tail
    is_hairpin = (head[:-1] == tail[1:]) & (np.abs(np.angle(course[1:] * course[:-1].conj(), deg=True)) > 120)
    ends = np.r_[ends, tail[1:][is_hairpin]]
    steps = np.maximum(np.ceil(np.abs(course) / _STEP_M), 1).astype(np.int64)
    edge, step = expand(steps)
    points = np.r_[tail[edge] + course[edge] * (step + 0.5) / steps[edge], ends]
    weight = np.r_[(np.abs(course) / steps)[edge], np.full(len(ends), _END_M)]
    for side_m, usual_m, most_m in _SQUARES:
        squares, square = np.unique(np.round(points / side_m), return_inverse=True)
        load_m = np.bincount(square, weight)
        # Buffon: lines thrown at random cross this often.
        crossings = ((load_m[load_m > usual_m] / side_m) ** 2).sum() / np.pi
        if load_m.max(initial=0) > most_m or crossings > _MOST_CROSSINGS:
            worst = load_m.argmax()
            longitude, latitude = plane.degrees(squares[[worst]] * side_m)
            count = int((square[len(edge) :] == worst).sum())
            raise DropRefusedError(
                f"The lines are far denser than roads can be. The {side_m:,} m square at latitude {latitude[0]:.4f}, "
                f"longitude {longitude[0]:.4f} holds {(load_m[worst] - count * _END_M) / 1000:,.1f} km of them, with "
                f"{count:,} ends and hairpins.",
                "Look there in the GIS. Delete or filter out what is no road, such as GPS traces or lines drawn to a "
                "default point, and check the layer's coordinate system.",
            )
