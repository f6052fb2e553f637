"""Gives measures to the inventory's lines: by their M values, or else by distance along them."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.axis import DRIFT_TICKS, ROUTE_SPAN, TICKS_PER_UNIT, Axis
from roadrisk.pipeline.network.centreline import JOINED_WITHIN_M, LINE_TYPES, Edges, Plane, Points, Shapes
from roadrisk.pipeline.network.overlay import flatten
from roadrisk.schemas.units import METRES_PER_MILE

_LENGTH_TOLERANCE = 0.25
_NO_DATA = 1e30  # a shapefile's "no data" is -1e38 or less
_M_NOISE_M = 50.0
_M_JUMP = 3.0
_MISFIT_RATIO = 2.0
_MISFIT_M = 0.5 * METRES_PER_MILE
_SPIKE_RATIO = 10
_MISFIT_SHARE = 0.01


def read_lines(geometry: pl.Series) -> Shapes:
    """The WKB as shapes; None for anything that is not a line with some length."""
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkb(geometry.to_numpy(), on_invalid="ignore")
        length = shapely.length(shapes)
    is_line = np.isin(shapely.get_type_id(shapes), LINE_TYPES) & np.isfinite(length) & (length > 0)
    lines: Shapes = np.full(len(geometry), None)
    lines[is_line] = shapes[is_line]
    return lines


def edges_from_lines(
    rows: pl.DataFrame, shapes: Shapes, axis: Axis, plane: Plane, controls: pl.DataFrame, notices: Notices
) -> Edges:
    """Edges for the rows (`start`, `stop`, the winner of an overlap last), each drawn by its shape.

    `controls` (`spot`, `latitude`, `longitude`) are known places, which can tell which way a lone line runs.
    """
    pieces = flatten(rows)
    shown = pieces["row"].unique(maintain_order=True).to_numpy()
    start, stop = rows["start"].to_numpy()[shown], rows["stop"].to_numpy()[shown]
    nominal_m = (stop - start) / axis.ticks_per_m

    line, tail, head, m_values, spiked = _segments(shapes[shown], nominal_m, plane)
    if len(spiked):
        notices.warn(
            "stray_vertices",
            f"Lines with a vertex far off the road, such as at 0, 0: {len(spiked):,}, such as "
            f"{axis.describe(start[spiked[0]], stop[spiked[0]])}. They are drawn without it. Correct them in the GIS.",
        )
    ground = np.abs(head - tail)
    ground_m = np.bincount(line, ground)
    shares = _shares_by_distance(line, ground)
    m_values, damaged = _corrected_m(line, tail, head, m_values, start, stop)
    if len(damaged):
        notices.warn(
            "m_values_corrected",
            f"Lines with an M value that is out of step with the others, such as a lone 0: {len(damaged):,}, such as "
            f"{axis.describe(start[damaged[0]], stop[damaged[0]])}. Such a vertex is measured by its distance along "
            "the line instead. Calibrate these routes again in the GIS.",
        )
    has_m, shares = _shares_by_m(line, shares, m_values, ground_m / nominal_m, start, stop)

    first, last = _ends(line)
    vote = _neighbours_vote(start, stop, tail[first], head[last])
    by_distance = _on_own_axis(line, shares, tail, head, stop - start)
    vote = np.where(vote == 0, _controls_vote(by_distance, start, stop, controls, plane), vote)
    shares = np.where(((vote < 0) & ~has_m)[line, None], 1 - shares, shares)

    # Each line has a segment of its own on a private axis; the pieces that won are cut there and moved home.
    owner = pieces["row"].replace_strict(shown, np.arange(len(shown))).to_numpy()
    shift = (_own_starts(stop - start) - start)[owner]
    edges = _on_own_axis(line, shares, tail, head, stop - start)
    piece, edges = edges.clip(pieces["start"].to_numpy() + shift, pieces["stop"].to_numpy() + shift)
    drawn_m = np.bincount(piece, np.abs(edges.head - edges.tail), pieces.height).astype(float)
    _warn_of_misfits(drawn_m, pieces, axis, notices)
    return replace(edges, start=edges.start - shift[piece], stop=edges.stop - shift[piece])


def edges_as_drawn(shapes: Shapes, start: Indices, stop: Indices, plane: Plane) -> Edges:
    """Edges that run evenly from each line's `start` to its `stop`, which may descend. They may overlap."""
    parts, part_line = shapely.get_parts(shapes, return_index=True)
    coordinates, part = shapely.get_coordinates(parts, return_index=True)
    points, at = plane.project(coordinates[:, 0], coordinates[:, 1]), np.flatnonzero(part[1:] == part[:-1])
    line, tail, head = part_line[part[at]], points[at], points[at + 1]
    ground = np.abs(head - tail)
    whole = np.bincount(line, ground, len(shapes))
    after = np.cumsum(ground) - (np.cumsum(whole) - whole)[line]
    ticks_per_m = ((stop - start) / np.maximum(whole, 1e-9))[line]
    first, last = (start[line] + np.rint(m * ticks_per_m).astype(np.int64) for m in (after - ground, after))
    is_reversed = first > last
    ends = np.where(is_reversed, head, tail), np.where(is_reversed, tail, head)
    return Edges(np.minimum(first, last), np.maximum(first, last), *ends, np.zeros(len(line), dtype=bool))


def _warn_of_misfits(ground_m: Floats, pieces: pl.DataFrame, axis: Axis, notices: Notices) -> None:
    """Compare each line's length with its measures. What all lines share, as a wrong unit, is the unit check's."""
    length = (pieces["stop"] - pieces["start"]).to_numpy()
    expected_m = length * np.median(ground_m / length)
    longer, shorter = np.maximum(ground_m, expected_m), np.minimum(ground_m, expected_m)
    is_misfit = (longer > _MISFIT_RATIO * shorter) & (longer - shorter > _MISFIT_M)
    if longer[is_misfit].sum() > _MISFIT_SHARE * longer.sum():
        worst = int(np.argmax((longer - shorter) * is_misfit))
        notices.warn(
            "length_against_line",
            f"Rows whose line is over twice or under half as long as their measures say: {is_misfit.sum():,}, such as "
            f"{axis.describe(pieces['start'][worst], pieces['stop'][worst])}, whose line is "
            f"{axis.length_in_words(ground_m[worst] * axis.ticks_per_m)} long. The measures give "
            "the sites their length. Check them, and that each row has its own line.",
        )


def _segments(shapes: Shapes, nominal_m: Floats, plane: Plane) -> tuple[Indices, Points, Points, Floats, Indices]:
    """Every straight segment in drawing order: its line, tail, head and two M values. Last, lines with strays."""
    parts, part_line = shapely.get_parts(shapes, return_index=True)
    is_drawn = shapely.length(parts) > 0
    parts, part_line = _in_walking_order(parts[is_drawn], part_line[is_drawn], nominal_m, plane)
    coordinates, part = shapely.get_coordinates(parts, include_m=True, return_index=True)
    points = plane.project(coordinates[:, 0], coordinates[:, 1])
    is_stray = _stray_vertices(points, (coordinates[:, :2] == 0).all(axis=1), part, nominal_m[part_line[part]])
    spiked = np.unique(part_line[part[is_stray]])
    coordinates, points, part = coordinates[~is_stray], points[~is_stray], part[~is_stray]
    at = np.flatnonzero(part[1:] == part[:-1])
    return part_line[part[at]], points[at], points[at + 1], coordinates[np.column_stack([at, at + 1]), 2], spiked


def _stray_vertices(points: Points, is_origin: Mask, part: Indices, nominal_m: Floats) -> Mask:
    """Those at 0, 0, and those that the line leaves for and returns from over more than its row's whole length."""
    legs = np.abs(np.diff(points)) * (part[1:] == part[:-1])
    detour = np.minimum(legs[:-1], legs[1:])
    least = np.maximum(np.maximum(nominal_m[1:-1], _MISFIT_M), _SPIKE_RATIO * np.abs(points[2:] - points[:-2]))
    is_stray: Mask = is_origin | np.r_[False, detour > least, False]
    return is_stray & (np.bincount(part, ~is_stray) >= 2)[part]


def _in_walking_order(parts: Shapes, line: Indices, nominal_m: Floats, plane: Plane) -> tuple[Shapes, Indices]:
    """Order and turn the parts of those few lines whose parts do not already follow one another."""
    tail, head = (plane.project(*shapely.get_coordinates(shapely.get_point(parts, end)).T) for end in (0, -1))
    is_jump = (line[1:] == line[:-1]) & (np.abs(tail[1:] - head[:-1]) > JOINED_WITHIN_M)
    parts, is_kept = parts.copy(), np.ones(len(parts), dtype=bool)
    for number in np.unique(line[1:][is_jump]):
        own = np.arange(*np.searchsorted(line, [number, number + 1]))
        lengths = np.array([np.abs(np.diff(plane.project(*shapely.get_coordinates(p).T))).sum() for p in parts[own]])
        longest = int(lengths.argmax())
        is_whole_road = abs(lengths[longest] / nominal_m[number] - 1) < _LENGTH_TOLERANCE
        if is_whole_road and lengths.sum() > 1.6 * nominal_m[number]:  # the rest is the other carriageway
            is_kept[own] = own == own[longest]
        else:
            order, is_turned = _chain(tail[own], head[own], longest)
            parts[own] = np.where(is_turned, shapely.reverse(parts[own]), parts[own])[order]
    return parts[is_kept], line[is_kept]


def _chain(tail: Points, head: Points, seed: int) -> tuple[list[int], Mask]:
    """Grow a chain from the seed, always adding the part that lies nearest to one of its two ends."""
    order, is_turned = [seed], np.zeros(len(tail), dtype=bool)
    back, front = tail[seed], head[seed]
    while len(order) < len(tail):
        gaps = np.abs([tail - front, head - back, head - front, tail - back])
        gaps[:, order] = np.inf
        way, part = divmod(int(gaps.argmin()), len(tail))
        is_turned[part] = way >= 2
        if way in (0, 2):
            order.append(part)
            front = (tail if is_turned[part] else head)[part]
        else:
            order.insert(0, part)
            back = (head if is_turned[part] else tail)[part]
    return order, is_turned


def _ends(line: Indices) -> tuple[Indices, Indices]:
    first = np.flatnonzero(np.r_[True, line[1:] != line[:-1]])
    return first, np.r_[first[1:], len(line)] - 1


def _shares_by_distance(line: Indices, ground: Floats) -> Floats:
    """How far along its line each segment starts and stops, from 0 to 1. Gaps between parts take up no measure."""
    walked = pl.DataFrame({"line": line, "ground": ground}).select(pl.col("ground").cum_sum().over("line"))
    after = walked.to_series().to_numpy()
    first, last = _ends(line)
    before = np.r_[0.0, after[:-1]]
    before[first] = 0
    return np.column_stack([before, after]) / np.maximum(after[last], 1e-9)[line, None]


def _corrected_m(
    line: Indices, tail: Points, head: Points, m_values: Floats, start: Indices, stop: Indices
) -> tuple[Floats, Indices]:
    """The M values with the damaged ones interpolated, and the lines that had any. Each unbroken part stands alone."""
    is_known = np.abs(m_values).max(axis=1) < _NO_DATA
    if not is_known.any():
        return m_values, line[:0]
    part = np.cumsum(np.r_[False, (line[1:] != line[:-1]) | (np.abs(tail[1:] - head[:-1]) > JOINED_WITHIN_M)])
    first, last = _ends(part)
    ground = np.abs(head - tail)
    known = np.where(is_known[:, None], m_values, 0)
    rise = known[:, 1] - known[:, 0]
    turns_back = (np.bincount(part, rise > 0) > 0) & (np.bincount(part, rise < 0) > 0)
    stalls = np.bincount(part, is_known & (known == 0).all(axis=1) & (ground > _M_NOISE_M)) > 0
    rate = np.abs(rise) / np.maximum(ground, 1.0)
    leaps = (rate[first] > _M_JUMP * rate[np.minimum(first + 1, last)]) | (
        rate[last] > _M_JUMP * rate[np.maximum(last - 1, first)]
    )
    m_values, damaged = m_values.copy(), []
    for number in np.flatnonzero((turns_back | stalls | leaps) & (last > first)):
        own, owner = slice(first[number], last[number] + 1), line[first[number]]
        row = (np.array([start[owner], stop[owner]]) % ROUTE_SPAN - ROUTE_SPAN // 2) / TICKS_PER_UNIT
        given = np.r_[m_values[own, 0], m_values[last[number], 1]]
        sound = _sound_m(given, np.r_[0, np.cumsum(ground[own])], *row)
        if sound is not None:
            m_values[own] = np.column_stack([sound[:-1], sound[1:]])
            damaged.append(owner)
    return m_values, np.unique(np.array(damaged, dtype=np.int64))


def _sound_m(given: Floats, walked_m: Floats, row_from: float, row_to: float) -> Floats | None:
    """One part's M values, if some are damaged: those off the longest steady run, and ends that leap off the row."""
    is_given = np.abs(given) < _NO_DATA
    usable = np.flatnonzero(is_given & (given != 0))
    kept = usable[max((_longest_rising(sign * given[usable]) for sign in (1, -1)), key=len)]
    is_on_row = (row_from <= given[kept]) & (given[kept] <= row_to)
    if is_on_row.sum() >= max(2, len(kept) - 2):
        rate = np.abs(np.diff(given[kept])) / np.maximum(np.diff(walked_m[kept]), 1.0)
        is_leap = np.r_[rate[0], rate] > _M_JUMP * np.quantile(rate, 0.5, method="lower")
        kept = kept[is_on_row | ~is_leap]
    if len(kept) < 2:
        kept = np.union1d(kept, [0, len(given) - 1])
    span_m, span = np.ptp(walked_m[kept]), given[kept[-1]] - given[kept[0]]
    if not (span_m > 0 and 0 < abs(span) < _NO_DATA):
        return None
    beyond_m = walked_m - np.clip(walked_m, walked_m[kept[0]], walked_m[kept[-1]])
    sound = np.interp(walked_m, walked_m[kept], given[kept]) + beyond_m * span / span_m
    error_m = np.abs(sound - given) * span_m / abs(span)
    # Beyond the last sound vertex the estimate is rougher, and a route's first M is rightly 0.
    is_damaged = is_given & (error_m > _M_NOISE_M + _LENGTH_TOLERANCE * np.abs(beyond_m))
    is_damaged[0 if span > 0 else -1] &= not (given[0 if span > 0 else -1] == 0 == row_from)
    return np.where(is_damaged, sound, given) if is_damaged.any() else None


def _longest_rising(values: Floats) -> list[int]:
    """The indices of a longest strictly rising subsequence."""
    ends: list[int] = []
    previous = []
    for index, value in enumerate(values):
        length = bisect_left(ends, value, key=values.__getitem__)
        previous.append(ends[length - 1] if length else -1)
        ends[length : length + 1] = [index]
    chain = ends[-1:]
    while chain and previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return chain[::-1]


def _shares_by_m(
    line: Indices, shares: Floats, m_values: Floats, ground_ratio: Floats, start: Indices, stop: Indices
) -> tuple[Mask, Floats]:
    """Which lines have usable M values, and the shares with those lines' taken from M.

    M values that are the route's measures are used as they are, so a line may reach beyond its row. Others, such as
    metres from the line's start, are stretched over the row.
    """
    first, last = _ends(line)
    is_known = np.abs(m_values) < _NO_DATA
    has_m = is_known[first, 0] & is_known[last, 1]
    if not has_m.any():
        return has_m, shares
    walked = shares + 2 * line[:, None]
    m_values = np.where(is_known, m_values, np.interp(walked, walked[is_known], m_values[is_known]))
    low, high = np.minimum.reduceat(m_values.min(axis=1), first), np.maximum.reduceat(m_values.max(axis=1), first)
    has_m &= high > low

    row_from, row_length = (start % ROUTE_SPAN - ROUTE_SPAN // 2) / TICKS_PER_UNIT, (stop - start) / TICKS_PER_UNIT
    shared = np.minimum(high, row_from + row_length) - np.maximum(low, row_from)
    fits_ground = np.abs((high - low) / row_length - ground_ratio) < _LENGTH_TOLERANCE * ground_ratio
    are_measures = fits_ground & (shared > 0.99 * row_length)
    origin, span = np.where(are_measures, row_from, low), np.where(are_measures, row_length, high - low)
    by_m = (m_values - origin[line, None]) / np.where(has_m, span, 1)[line, None]
    return has_m, np.where(has_m[line, None], by_m, shares)


def _neighbours_vote(start: Indices, stop: Indices, tail: Points, head: Points) -> Floats:
    """1 where a line runs with the measure, -1 against it, 0 if the lines before and after it do not tell."""

    def nearer_to_tail(own: slice, other: slice) -> Floats:
        from_head, from_tail = (
            np.minimum(np.abs(end[own] - tail[other]), np.abs(end[own] - head[other])) for end in (head, tail)
        )
        return from_head - from_tail

    earlier, later = slice(None, -1), slice(1, None)
    after_previous, before_next = nearer_to_tail(later, earlier), -nearer_to_tail(earlier, later)
    same_route = start[1:] // ROUTE_SPAN == start[:-1] // ROUTE_SPAN
    vote = np.zeros(len(start))
    for counts in (same_route & (start[1:] - stop[:-1] <= DRIFT_TICKS), same_route):
        evidence = np.r_[0, after_previous * counts] + np.r_[before_next * counts, 0]
        vote = np.where((vote == 0) & (np.abs(evidence) > 0.5 * np.abs(head - tail)), np.sign(evidence), vote)
    return vote


def _controls_vote(drawn: Edges, start: Indices, stop: Indices, controls: pl.DataFrame, plane: Plane) -> Floats:
    """The same from known places: do they lie nearer to their measure on the line as drawn, or on its reverse?"""
    order = np.argsort(start, kind="stable")
    spot = controls["spot"].to_numpy()
    line = order[np.maximum(np.searchsorted(start[order], spot, side="right") - 1, 0)]
    is_inside = (start[line] <= spot) & (spot <= stop[line])
    line, spot, place = line[is_inside], spot[is_inside], plane.project_rows(controls.filter(is_inside))
    own_start = _own_starts(stop - start)[line]
    as_drawn = np.abs(drawn.points_at(own_start + spot - start[line]) - place)
    turned = np.abs(drawn.points_at(own_start + stop[line] - spot) - place)
    return np.sign(np.bincount(line, (2 * as_drawn < turned) * 1.0 - (2 * turned < as_drawn), len(start)))


def _own_starts(length: Indices) -> Indices:
    return np.cumsum(length + 1) - length - 1


def _on_own_axis(line: Indices, shares: Floats, tail: Points, head: Points, length: Indices) -> Edges:
    ticks = np.rint(shares * length[line, None]).astype(np.int64)
    is_reversed = ticks[:, 0] > ticks[:, 1]
    low, high = ticks.min(axis=1), ticks.max(axis=1)
    own_start = _own_starts(length)[line]
    edges = Edges(
        own_start + low,
        own_start + high,
        np.where(is_reversed, head, tail),
        np.where(is_reversed, tail, head),
        np.zeros(len(line), dtype=bool),
    )
    start, stop = own_start + np.maximum(low, 0), own_start + np.minimum(high, length[line])
    is_inside = start < stop
    return Edges.merge([edges[is_inside].trimmed(start[is_inside], stop[is_inside])])
