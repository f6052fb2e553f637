"""Makes each road count once: finds concurrent routes, second carriageways and roads that are only planned."""

import re

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.network.aliases import ALIAS_SCHEMA, Aliases, trim_aliases
from roadrisk.pipeline.network.axis import DRIFT_TICKS, ROUTE_SPAN, Axis
from roadrisk.pipeline.network.centreline import Centreline, Edges, Points
from roadrisk.pipeline.network.layers import PLANNED, Layer
from roadrisk.pipeline.network.overlay import LENGTH, by_priority, clip, flatten, holder, overlay, runs, subtract

_UNPAIRED = "the road is a second carriageway, and its first was not found"
_COINCIDENT_M = 2.0
_GENERALISED_M = 15.0
_REPEATED_SHARE = 0.8
_SHORTEST_CONCURRENCY_MI = 0.05
_SLIVER_MI = 0.01
_WIDEST_MEDIAN_M = 250.0
_LONGEST_OVERSHOOT_MI = 0.25
_LEAST_PARALLEL = np.cos(np.radians(30))
_HEADING = r"(?:north|south|east|west)(?:bound)?|[nsew]b|inc(?:reasing)?|dec(?:reasing)?"
_DIRECTION_IN_ID = re.compile(rf"(?:{_HEADING}|[pn]m|[nsewidlrp+-])$|(?<![a-z])(?:{_HEADING})(?![a-z])")
_ROUTE, _TARGET = pl.col("start") // ROUTE_SPAN, pl.col("to_start") // ROUTE_SPAN


def find_aliases(
    roads: pl.DataFrame,
    layers: list[Layer],
    axis: Axis,
    centreline: Centreline | None,
    notices: Notices,
    *,
    is_streets: bool,
) -> Aliases:
    """Sort the inventory's `roads` into those that are ranked, their aliases, and the rest."""
    planned, second, ramps = _facilities(roads, layers)
    built = subtract(subtract(roads, planned), second)
    mainline = subtract(built, ramps)
    if not is_streets:  # Their lines pair them, and 5th St N is not a carriageway of 5th St S.
        unmarked = _unmarked_carriageways(mainline, layers, axis, centreline, notices)
        second = pl.concat([second, unmarked]).sort("start")
        built, mainline = subtract(built, unmarked), subtract(mainline, unmarked)

    paired = _pair_carriageways(second, mainline, axis, centreline)
    unpaired = subtract(second, paired)
    concurrent = pl.concat(_concurrent(kind, axis, centreline) for kind in (mainline, ramps)).sort("start")
    concurrent = _with_remnants(concurrent, built, _SLIVER_MI * axis.ticks_per_mile)
    _report(planned, paired, unpaired, concurrent, axis, notices)

    excluded = [
        rows.select("start", "stop", reason=pl.lit(reason))
        for rows, reason in ((planned, PLANNED), (unpaired, _UNPAIRED))
    ]
    segments = pl.concat([paired, concurrent]).sort("start")
    return Aliases(axis, segments, subtract(built, concurrent), pl.concat(excluded).sort("start"))


def _facilities(roads: pl.DataFrame, layers: list[Layer]) -> list[pl.DataFrame]:
    """The planned roads, the second carriageways and the ramps. Of one layer's overlapping rows, a built one wins."""
    kinds = ("planned", "non_inventory", "ramp")
    rank = pl.col("facility_type").replace_strict(kinds, range(len(kinds)), default=len(kinds))
    rows = [
        layer.rows.select("year", "start", "stop", "facility_type", precedence=pl.lit(-order), rank=rank).drop_nulls()
        for order, layer in enumerate(layers)
        if layer.has_facility_type and not layer.is_points
    ]
    if not rows:
        return [roads.clear() for _ in kinds]
    segments = by_priority(pl.concat(rows), ["year", "precedence", "rank"], [])
    pieces = overlay(roads.with_row_index("site"), segments, ["facility_type"])
    return [runs(pieces.filter(facility_type=kind)).filter(LENGTH > DRIFT_TICKS) for kind in kinds]


def _concurrent(roads: pl.DataFrame, axis: Axis, centreline: Centreline | None) -> pl.DataFrame:
    """Where the lines of two routes coincide, the lesser route is an alias of the other."""
    if centreline is None or roads.is_empty():
        return ALIAS_SCHEMA.to_frame()
    rank = _route_ranks(axis)
    edges = centreline.drawn_within(roads)
    own, other = _neighbours(edges, edges, _GENERALISED_M)
    is_lesser = rank[edges.start[own] // ROUTE_SPAN] > rank[edges.start[other] // ROUTE_SPAN]
    edge, beside = edges[own[is_lesser]], edges[other[is_lesser]]
    # A generalised line cuts the other's bends, but keeps its vertices on it. A parallel carriageway does not.
    is_anchored = _has_ends_on(edge, beside) | _has_ends_on(beside, edge)
    pairs = _side_by_side(edge, beside, np.where(is_anchored, _GENERALISED_M, _COINCIDENT_M))
    pairs = _in_long_runs(pairs, _SLIVER_MI * axis.ticks_per_mile, _SHORTEST_CONCURRENCY_MI * axis.ticks_per_mile)
    return _best(pairs.with_columns(rank=rank[pairs["to_start"].to_numpy() // ROUTE_SPAN]), ["rank", "distance"])


def _route_ranks(axis: Axis) -> Indices:
    """Interstates come first, then US routes, then the lower number. Unlike traffic, that stays from year to year."""
    name = pl.col("route_id").str.to_uppercase()
    system = pl.when(name.str.contains(r"^I[HS]?[\W_]*\d")).then(0).when(name.str.contains(r"^US[\W_]*\d")).then(1)
    number = name.str.extract(r"(\d+)").cast(pl.Float64, strict=False)
    order = pl.arg_sort_by(system, number, "route_id", nulls_last=True)
    return np.argsort(axis.routes.alias("route_id").to_frame().select(order).to_series().to_numpy())


def _in_long_runs(pairs: pl.DataFrame, longest_gap: float, shortest: float) -> pl.DataFrame:
    """Leave out where two routes merely cross, touch or part."""
    pairs = pairs.with_columns(target=_TARGET).sort("target", "start", "stop")
    opens = (pl.col("start") - pl.col("stop").cum_max().shift().over("target") > longest_gap).fill_null(value=True)
    pairs = pairs.with_columns(run=opens.cum_sum())
    return pairs.filter((pl.col("stop").max() - pl.col("start").min()).over("run") >= shortest)


def _neighbours(edges: Edges, others: Edges, reach_m: float) -> Indices:
    """Two rows: the numbers of each edge and each other that may be within reach of it."""
    pairs: Indices = shapely.STRtree(others.boxes(reach_m)).query(edges.boxes(0))
    return pairs


def nearest_alongside(edges: Edges, others: Edges, reach_m: float) -> pl.DataFrame:
    """The parts of the edges that one of the others runs beside, each as an alias of the nearest."""
    own, other = _neighbours(edges, others, reach_m)
    return _best(_side_by_side(edges[own], others[other], reach_m), ["distance"])


def _has_ends_on(edge: Edges, beside: Edges) -> Mask:
    """For each pair, whether both ends of the edge lie on the route that runs beside it."""
    gaps = {"tail": beside.nearest(edge.tail)[1], "head": beside.nearest(edge.head)[1]}
    pairs = pl.DataFrame({"edge": edge.start, "route": beside.start // ROUTE_SPAN, **gaps})
    is_on = pl.all_horizontal(pl.col(*gaps).min().over("edge", "route") <= _COINCIDENT_M)
    return pairs.select(is_on).to_series().to_numpy()


def _side_by_side(edge: Edges, beside: Edges, reach_m: float | Floats) -> pl.DataFrame:
    """Of each pair of edges, the part that runs side by side within reach, as an alias with its `distance`."""
    ends = np.sort([edge.nearest(point)[0] for point in (beside.tail, beside.head)], axis=0)
    (to_start, first_m), (to_stop, last_m) = (beside.nearest(edge.along(end)) for end in ends)
    distance = np.maximum(first_m, last_m)
    is_parallel = _cosine(edge.head - edge.tail, beside.head - beside.tail) >= _LEAST_PARALLEL
    pairs = pl.DataFrame(
        {"start": ends[0], "stop": ends[1], "to_start": to_start, "to_stop": to_stop, "distance": distance}
    )
    return pairs.filter(is_parallel & (distance <= reach_m) & (ends[1] > ends[0]))


def _cosine(first: Points, second: Points) -> Floats:
    product = first * second.conj()
    return np.abs(product.real) / np.maximum(np.abs(product), 1e-12)


def _best(pairs: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Where pairs overlap, the one with the least keys."""
    if pairs.is_empty():
        return ALIAS_SCHEMA.to_frame()
    pairs = pairs.sort(*keys, *ALIAS_SCHEMA, descending=True).select(*ALIAS_SCHEMA)
    won = flatten(pairs)
    return trim_aliases(pairs[won["row"]], won["start"], won["stop"])


def _with_remnants(aliases: pl.DataFrame, roads: pl.DataFrame, longest: float) -> pl.DataFrame:
    """A short remnant of the roads beside an alias goes to that alias's end, so that it is neither a site nor lost."""
    if aliases.is_empty():
        return aliases
    remnants = subtract(runs(roads), aliases).filter(longest >= LENGTH)
    before = holder(aliases, remnants["start"].to_numpy() - 1, is_closed=False)
    after = holder(aliases, remnants["stop"].to_numpy(), is_closed=False)
    neighbour = aliases[np.maximum(np.where(before >= 0, before, after), 0)]
    end = np.where(before >= 0, neighbour["to_stop"], neighbour["to_start"])
    # One tick long and inside the neighbour, so that it keeps the neighbour's site and direction.
    step = np.sign((neighbour["to_stop"] - neighbour["to_start"]).to_numpy())
    to_start = np.where(before >= 0, end - step, end)
    remnants = remnants.with_columns(to_start=to_start, to_stop=to_start + step).filter((before >= 0) | (after >= 0))
    return pl.concat([aliases, remnants]).sort("start")


def _pair_carriageways(
    second: pl.DataFrame, mainline: pl.DataFrame, axis: Axis, centreline: Centreline | None
) -> pl.DataFrame:
    """Each second carriageway as an alias of its first: by their lines, or else by route id and measure."""
    paired = ALIAS_SCHEMA.to_frame()
    if second.is_empty() or mainline.is_empty():
        return paired
    twins = _twins(second, mainline, axis)
    overshoot = _LONGEST_OVERSHOOT_MI * axis.ticks_per_mile
    if centreline is not None:
        edges, others = centreline.drawn_within(second), centreline.drawn_within(mainline)
        own, other = _neighbours(edges, others, _WIDEST_MEDIAN_M)
        pairs = _side_by_side(edges[own], others[other], _WIDEST_MEDIAN_M)
        # A frontage road may be nearer than the first carriageway, but seldom keeps company as long.
        pairs = pairs.with_columns(route=_ROUTE, target=_TARGET).sort("start", "stop")
        fresh = pl.col("stop") - pl.max_horizontal("start", pl.col("stop").cum_max().shift())
        pairs = pairs.with_columns(company=fresh.clip(lower_bound=0).sum().over("route", "target"))
        pairs = pairs.with_columns(
            is_stranger=pl.col("route").replace_strict(twins, default=-1, return_dtype=pl.Int64) != pl.col("target"),
            is_brief=pl.col("company") < 0.8 * pl.col("company").max().over("route"),
        )
        paired = _with_remnants(_best(pairs, ["is_stranger", "is_brief", "distance"]), second, overshoot)

    shift = (_ROUTE.replace_strict(twins, default=None, return_dtype=pl.Int64) - _ROUTE) * ROUTE_SPAN
    rest = subtract(second, paired).with_columns(shift=shift).drop_nulls()
    across, _ = clip(rest.with_columns(pl.col("start", "stop") + pl.col("shift")), runs(mainline))
    by_measure = across.select(pl.col("start", "stop") - pl.col("shift"), to_start="start", to_stop="stop")
    return _with_remnants(pl.concat([paired, by_measure]).sort("start"), second, overshoot)


def _twins(second: pl.DataFrame, mainline: pl.DataFrame, axis: Axis) -> dict[int, int]:
    """For the routes with a second carriageway, the number of the route that holds the first.

    Their ids differ only in a direction, as I64EB and I64WB do. Failing that, they have the same road number and ends.
    """

    def keys(roads: pl.DataFrame) -> dict[int, list[tuple[object, ...]]]:
        extents = roads.group_by(route=_ROUTE).agg(pl.col("start").min(), pl.col("stop").max()).sort("route")
        found: dict[int, list[tuple[object, ...]]] = {}
        for route, start, stop in extents.iter_rows():
            name = axis.routes[route].casefold()
            stem = _stem(name)
            number = re.search(r"[1-9]\d*", name)
            found[route] = [
                ("stem", stem),
                ("padded", _DIRECTION_IN_ID.sub(lambda match: "0" * len(match[0]), name)),
                ("ends", number and number[0], start % ROUTE_SPAN, stop % ROUTE_SPAN),
            ]
        return found

    holders: dict[tuple[object, ...], list[int]] = {}
    for route, its_keys in keys(mainline).items():
        for key in its_keys:
            holders.setdefault(key, []).append(route)
    twins = {}
    for route, its_keys in keys(second).items():
        candidates = ([other for other in holders.get(key, []) if other != route] for key in its_keys)
        if only := next((others for others in candidates if len(others) == 1), None):
            twins[route] = only[0]
    return twins


def _stem(route_id: str) -> str:
    return re.sub(r"[\W_]", "", _DIRECTION_IN_ID.sub("", route_id.casefold()))


def _unmarked_carriageways(
    mainline: pl.DataFrame, layers: list[Layer], axis: Axis, centreline: Centreline | None, notices: Notices
) -> pl.DataFrame:
    """Of two routes whose ids differ only in a direction, and that repeat each other's AADT, the second."""
    stems = pl.DataFrame({"stem": [_stem(route) for route in axis.routes]}).with_row_index("route")
    twins = stems.filter(pl.col("stem").str.contains(r"\d"), pl.len().over("stem") == 2).cast({"route": pl.Int64})
    twins = twins.group_by("stem").agg(first=pl.col("route").min(), second=pl.col("route").max())
    counts = _newest_aadt(mainline, layers) if twins.height else None
    if counts is None:
        return mainline.select("start", "stop").clear()
    found, names, roads = [], [], runs(mainline)
    for first, second in _repeating(twins, counts):
        own, other = roads.filter(second == _ROUTE), roads.filter(first == _ROUTE)
        if centreline is None or not _are_drawn_apart(own, other, centreline):
            beyond = subtract(own, other.with_columns(pl.all() + (second - first) * ROUTE_SPAN))
            found.append(subtract(own, beyond.filter(_LONGEST_OVERSHOOT_MI * axis.ticks_per_mile < LENGTH)))
            names.append(f"{axis.routes[first]} and {axis.routes[second]}")
    if names:
        notices.warn(
            "carriageways_counted_twice",
            f"Routes that have the same AADT, and ids that differ only in a direction, are ranked as one road under "
            f"the first id, with the crashes of both: {some_of(names)}. Without a `direction`, that AADT is taken as "
            "the two-way total. To confirm it, give the second of each the facility_type non_inventory. If they are "
            "two roads, give them other ids.",
        )
    return pl.concat([roads.clear(), *found])


def _newest_aadt(roads: pl.DataFrame, layers: list[Layer]) -> pl.DataFrame | None:
    """Pieces of the roads with their `aadt`. A station's is one tick long."""
    rows = [
        (layer.rows.with_columns(start="spot", stop=pl.col("spot") + 1) if layer.is_points else layer.rows)
        .select("year", "start", "stop", pl.col("aadt").cast(pl.Float64), precedence=pl.lit(-order))
        .drop_nulls()
        for order, layer in enumerate(layers)
        if "aadt" in layer.rows.columns
    ]
    if not rows:
        return None
    counts = by_priority(pl.concat(rows).filter(pl.col("aadt") > 0), ["year", "precedence"], ["aadt"])
    return overlay(roads.with_row_index("site"), counts, ["aadt"]).drop_nulls("aadt").sort("start")


def _repeating(twins: pl.DataFrame, counts: pl.DataFrame) -> list[tuple[int, int]]:
    """The twins with the same AADT at the same measures, unless it is an estimate that many roads share."""
    counts = counts.with_columns(routes=_ROUTE.n_unique().over("aadt"))
    moved = counts.with_columns(second=_ROUTE).join(twins, on="second")
    both, at = clip(
        moved.with_columns(pl.col("start", "stop") + (pl.col("first") - pl.col("second")) * ROUTE_SPAN), counts
    )
    is_same = pl.col("is_same")
    pairs = (
        both.with_columns(is_same=both["aadt"] == counts["aadt"].gather(at))
        .group_by("first", "second")
        .agg(
            share=(LENGTH * is_same).sum() / LENGTH.sum(),
            is_own=(is_same & (pl.col("routes") == 2)).any() | (pl.col("aadt").filter(is_same).n_unique() > 2),
        )
    )
    return pairs.filter("is_own", pl.col("share") >= _REPEATED_SHARE).select("first", "second").sort("first").rows()


def _are_drawn_apart(own: pl.DataFrame, other: pl.DataFrame, centreline: Centreline) -> bool:
    """Whether both have lines, and under half of the shorter runs beside the other."""
    edges, others = centreline.drawn_within(own), centreline.drawn_within(other)
    drawn = min((each.stop - each.start).sum() for each in (edges, others))
    return bool(drawn and nearest_alongside(edges, others, _WIDEST_MEDIAN_M).select(LENGTH.sum()).item() < drawn / 2)


def _report(
    planned: pl.DataFrame,
    paired: pl.DataFrame,
    unpaired: pl.DataFrame,
    concurrent: pl.DataFrame,
    axis: Axis,
    notices: Notices,
) -> None:
    def extent(segments: pl.DataFrame) -> str:
        longest = runs(segments).sort(LENGTH, "start").row(-1)
        return f"{axis.length_in_words(segments.select(LENGTH.sum()).item())}, such as {axis.describe(*longest)}"

    if planned.height:
        notices.info("planned_roads", f"Roads that are only planned are not ranked: {extent(planned)}.")
    if paired.height:
        notices.info(
            "second_carriageways", f"Second carriageways count for the first, with their crashes: {extent(paired)}."
        )
    if unpaired.height:
        notices.warn(
            "carriageway_unpaired",
            f"Second carriageways whose first was not found are not ranked, and their crashes count nowhere: "
            f"{extent(unpaired)}. Add the roads' lines, or give the two carriageways the same measures and route ids "
            "that differ only in a direction, such as I64EB and I64WB.",
        )
    if concurrent.height:
        notices.info(
            "concurrent_routes",
            f"Routes that run on another route's line count once, under that route, with the crashes of both: "
            f"{extent(concurrent)}.",
        )
