"""Corridors and the high-injury network, for all, KA, pedestrian and bicycle crashes, and their backtest."""

import heapq
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.pipeline.diagnosis.kinds import crash_kinds
from roadrisk.pipeline.diagnosis.marks import pattern_marks
from roadrisk.pipeline.diagnosis.score import pattern_forecasts
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.shapes import cut_shapes
from roadrisk.pipeline.network.street_sites import NAME_OF_A_SEGMENT
from roadrisk.pipeline.ranking.corridor_search import Roads, pick_corridors
from roadrisk.pipeline.screening.backtest import FEWEST_HELD_BACK
from roadrisk.pipeline.screening.estimate import estimate
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.fields.corridors import CORRIDORS
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import miles_per_unit

_LEAST_LENGTH_MI = 0.5
_LISTED_SHARE = 0.15
_CURVE = np.linspace(0, _LISTED_SHARE, 16)
_FORECASTS = {
    "all": "expected_crashes",
    "ka": "expected_ka",
    "pedestrian": "expected_pedestrian",
    "bicycle": "expected_bicycle",
}
_WORDS = {
    "all": "crashes",
    "ka": "fatal and serious (KA) crashes",
    "pedestrian": "pedestrian crashes",
    "bicycle": "bicycle crashes",
}
_TOUCHING = 1e-6


class CorridorBacktest(Record):
    format_version: Literal[1] = 1
    period: Period
    """The held-back year."""
    length_shares: list[float]
    caught: dict[str, list[float]]
    """By kind, the share of that year's crashes on each of those shares of the length."""


@dataclass(frozen=True)
class Corridors:
    table: pl.DataFrame
    notes: dict[str, str]
    """As `high_injury_notes` gives them."""


def rank_corridors(network: Network, scores: list[Scores], backtest: Part | None, settings: Settings) -> Corridors:
    """`scores` has the segments', and then the intersections' where there are any."""
    observed, believed = _observed(scores, slice(None)), _believed_shares(scores)
    tables = []
    for kind, column in _FORECASTS.items():
        figures = [
            scored.figures.get_column(column, default=pl.Series([None] * len(scored.sites))) for scored in scores
        ]
        if any(values.count() for values in figures):
            expected = np.concatenate([values.cast(pl.Float64).fill_null(0).to_numpy() for values in figures])
            expected *= believed
            tables.append(
                corridors_of(network, expected, observed[kind], settings).with_columns(crash_kind=pl.lit(kind))
            )
    table = pl.concat(tables)
    if "geometry" in network.sites:
        table = table.with_columns(cut_shapes(network, table))
    table = table.select(name for name in CORRIDORS.names if name in table)
    return Corridors(
        table, high_injury_notes(table, CorridorBacktest.model_validate(backtest.record) if backtest else None)
    )


def backtest_corridors(
    network: Network, scores: list[Scores], patterns: list[Part | None], settings: Settings
) -> Part | None:
    """Draws the corridors without the latest year's crashes, and counts that year's onto them."""
    if any(scored.record.backtest is None for scored in scores):
        return None
    forecasts: list[dict[str, Floats]] = []
    for scored, part in zip(scores, patterns, strict=True):
        earlier = estimate(scored.record.estimator, scored.files, scored.inputs, scored.history.without_latest_year())
        ka = {"ka": earlier.ka.mean} if scored.figures["expected_ka"].count() else {}
        forecasts.append({"all": earlier.crashes.mean, **ka, **pattern_forecasts(earlier, part, settings)})
    caught, believed = {}, _believed_shares(scores)
    for kind, later in _observed(scores, slice(-1, None)).items():
        if later.sum() >= FEWEST_HELD_BACK and any(kind in forecast for forecast in forecasts):
            expected = np.concatenate([forecast.get(kind, 0 * forecast["all"]) for forecast in forecasts])
            listed = corridors_of(network, expected * believed, later, settings)
            curve = (np.r_[0, listed[f"cumulative_{name}_share"].to_numpy()] for name in ("length", "observed"))
            caught[kind] = np.interp(_CURVE, *curve).round(4).tolist()
    record = CorridorBacktest(
        period=scores[0].history.periods[-1], length_shares=_CURVE.round(2).tolist(), caught=caught
    )
    return Part(record.model_dump(mode="json"))


def _believed_shares(scores: list[Scores]) -> Floats:
    """A site whose location is in doubt adds to a corridor only what is predicted for it."""
    share = (pl.col("predicted_crashes") / pl.col("expected_crashes")).clip(upper_bound=1)
    share = pl.when("location_doubtful").then(share).otherwise(1.0)
    return np.concatenate([scored.figures.select(share).to_series().to_numpy() for scored in scores])


def _observed(scores: list[Scores], years: slice) -> dict[str, Floats]:
    """By kind, each segment's crashes in those years, and then each intersection's."""
    counts: dict[str, list[Floats]] = {kind: [] for kind in _FORECASTS}
    for scored in scores:
        kinds = crash_kinds(scored.history, pattern_marks(scored.sites.crashes, None)[scored.history.events["crash"]])
        for kind, found in counts.items():
            marks = kinds.get_column(kind, default=pl.zeros(kinds.height, eager=True)).cast(pl.Float64).fill_null(0)
            found.append(scored.history.tally(marks.to_numpy())[:, years].sum(axis=1))
    return {kind: np.concatenate(found) for kind, found in counts.items()}


def _roads(network: Network) -> Roads:
    sites = network.sites
    goes_on = (pl.col("route_id") == pl.col("route_id").shift()) & (
        pl.col("from_measure") - pl.col("to_measure").shift() < _TOUCHING
    )
    pairs = network.touching_pairs()
    return Roads(
        length=sites["length"].to_numpy(),
        opens_road=sites.select(~goes_on.fill_null(value=False)).to_series().to_numpy(),
        touched=pairs["intersection"].to_numpy(),
        first_touched=np.searchsorted(pairs["segment"].to_numpy(), np.arange(sites.height + 1)),
    )


def corridors_of(network: Network, expected: Floats, observed: Floats, settings: Settings) -> pl.DataFrame:
    """One kind's corridors, worst first. The figures are each segment's, and then each intersection's."""
    sites, roads, share = network.sites, _roads(network), settings.corridors.high_injury_share
    least = _LEAST_LENGTH_MI / miles_per_unit(network.measure_unit)
    picked = pick_corridors(
        roads, expected[: sites.height], expected[sites.height :], least, (share, max(share, _LISTED_SHARE))
    )
    first, stop, tier, members = zip(*_worst_first(picked, roads, expected, least), strict=True)
    opening, closing = sites[list(first)], sites[last := [index - 1 for index in stop]]
    table = pl.DataFrame(
        {
            "name": _names(list(first), last, network),
            "route_id": opening["route_id"],
            "from_measure": opening["from_measure"],
            "to_measure": closing["to_measure"],
            "observed_crashes": [round(observed[inside].sum()) for inside in members],
            "expected_crashes": [expected[inside].sum() for inside in members],
            "high_injury": np.equal(tier, 0),
        }
    ).with_columns(
        corridor_rank=pl.int_range(1, pl.len() + 1), length=(pl.col("to_measure") - pl.col("from_measure")).round(6)
    )
    return table.with_columns(
        cumulative_length_share=pl.col("length").cum_sum() / roads.length.sum(),
        cumulative_crash_share=pl.col("expected_crashes").cum_sum() / expected.sum(),
        cumulative_observed_share=pl.col("observed_crashes").cum_sum() / max(observed.sum(), 1),
    )


def _worst_first(
    picked: list[tuple[int, int, int]], roads: Roads, expected: Floats, least_length: float
) -> list[tuple[int, int, int, Indices]]:
    """Each with its sites. An intersection is the site of the first corridor that reaches it."""
    segments, credited = len(roads.length), set[int]()
    queue = [(tier, -np.inf, first, stop) for first, stop, tier in picked]
    heapq.heapify(queue)
    ordered = []
    while queue:
        tier, _, first, stop = heapq.heappop(queue)
        reached = sorted(roads.intersections_of(first, stop) - credited)
        members = np.r_[np.arange(first, stop), segments + np.array(reached, np.int64)]
        entry = (tier, -expected[members].sum() / max(roads.length[first:stop].sum(), least_length), first, stop)
        if queue and entry > queue[0]:
            heapq.heappush(queue, entry)
        else:
            credited.update(reached)
            ordered.append((first, stop, tier, members))
    return ordered


def _names(first: list[int], last: list[int], network: Network) -> pl.Series:
    opening, closing = network.sites[first], network.sites[last]
    if network.is_streets:
        # A rural block is several segments, and a corridor may start or stop between its cross streets.
        goes_on = pl.col("route_id").eq_missing(pl.col("route_id").shift(-1))
        is_mid_block = pl.col("to_street").ne_missing(pl.col("from_street").shift(-1))
        stops_within = network.sites.select(goes_on & is_mid_block).to_series()
        is_part = stops_within.shift(fill_value=False)[first] | stops_within[last]
        name = NAME_OF_A_SEGMENT + pl.when(is_part).then(pl.lit(" (in part)")).otherwise(pl.lit(""))
        return opening.with_columns(closing["to_street"]).select(name).to_series()
    post = UNIT_NAMES[network.measure_unit]
    routes = opening.select(ROUTE_NAME).to_series()
    ends = zip(routes, opening["from_measure"], closing["to_measure"], strict=True)
    return pl.Series([f"{route}, {post} {start:.2f} to {end:.2f}" for route, start, end in ends])


def high_injury_notes(table: pl.DataFrame, backtest: CorridorBacktest | None) -> dict[str, str]:
    """What to expect of each kind's network, as `high_injury_<kind>`, and how that is known, as `corridors`.

    The usual method quotes only the share of the crashes from which the network was drawn, which flatters it.
    """
    networks = table.filter("high_injury").group_by("crash_kind", maintain_order=True).last()
    notes, shares = {}, []
    cumulative = (f"cumulative_{name}_share" for name in ("length", "observed", "crash"))
    for kind, length, past, forecast in networks.select("crash_kind", *cumulative).rows():
        network, crashes = f"network, {100 * length:.0f} % of the road's length,", _WORDS[kind]
        shares.append(f"{100 * past:.0f} % of the past {crashes}")
        sentence = f"Expect this {network} to hold about {100 * forecast:.0f} % of future {crashes}, by the forecast."
        if backtest and kind in backtest.caught:
            caught = np.interp(length, backtest.length_shares, backtest.caught[kind])
            # The test went no further than that length.
            least = "at least " if round(length, 2) > backtest.length_shares[-1] else ""
            sentence = f"Expect this {network} to hold {least}{100 * caught:.0f} % of future {crashes}."
        notes[f"high_injury_{kind}"] = sentence
    tested = (
        f"The share to expect was measured on the crashes of {backtest.period.first_day} to "
        f"{backtest.period.last_day}, with networks drawn without them."
        if backtest and backtest.caught
        else "These models have not tested the networks on later crashes."
    )
    return notes | {
        "corridors": f"Each kind of crash has its own high-injury network. They hold {'; '.join(shares)}. {tested}"
    }
