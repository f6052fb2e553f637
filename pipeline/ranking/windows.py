"""Sliding windows: the worst segments wherever the sites happen to be cut."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.screening.measures import OUTCOMES, PATTERN_MEASURES, Order, highest_first, with_measures
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.fields.outputs import WINDOWS
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.screening import RankingSettings
from roadrisk.schemas.units import miles_per_unit

_TICKS = 1_000_000  # per measure unit; whole numbers keep a crash on a window's edge in one window
_EVEN = ("length", "travel", "average_crashes", *(f"similar_{name}" for name in OUTCOMES))


def rank_windows(segments: Scores, settings: Settings) -> pl.DataFrame:
    """`windows.parquet`, without its geometry."""
    events, own = segments.history.events, segments.estimate.own
    crashes = events.select(
        "site",
        measure=segments.sites.crashes["measure"][events["crash"]],
        is_ka=pl.col("level") <= LEVELS.index("A"),
        share=own.crash_weights / own.crashes.shape[events["site"].to_numpy()],
    )
    per_unit = miles_per_unit(segments.sites.measure_unit)
    windows = worst_windows(segments.figures, crashes, segments.order, settings.ranking, per_unit)
    if not segments.figures["observed_ka"].count():
        windows = windows.with_columns(observed_ka=pl.lit(None, pl.Int64))
    return windows.select(name for name in WINDOWS.names if name in windows)


def worst_windows(
    sites: pl.DataFrame, crashes: pl.DataFrame, order: Order, ranking: RankingSettings, unit_mi: float
) -> pl.DataFrame:
    """The worst windows that do not overlap, by rank.

    `sites` is in site order. `crashes` has `site`, `measure`, `is_ka` and `share`: the part of its site's
    expectation that stems from that crash. That part stays where the crash was and the rest is spread evenly, which
    is the posterior of a gamma process, so windows find a peak inside a site and still add up to the sites.
    """
    first, last = (np.rint(sites[name].to_numpy() * _TICKS).astype(np.int64) for name in ("from_measure", "to_measure"))
    edges = np.r_[0, np.cumsum(last - first)]
    opens_run = (sites["route_id"] != sites["route_id"].shift()).fill_null(value=True).to_numpy().copy()
    opens_run[1:] |= first[1:] != last[:-1]
    size, step = (round(miles / unit_mi * _TICKS) for miles in (ranking.window_length_mi, ranking.window_step_mi))
    start, end = _slide(np.r_[edges[:-1][opens_run], edges[-1]], size, step)

    site = crashes["site"].to_numpy()
    offset = np.rint(crashes["measure"].to_numpy() * _TICKS).astype(np.int64) - first[site]
    position = edges[site] + offset.clip(0, (last - first)[site] - 1)
    by_position = np.argsort(position, kind="stable")
    crashes_before, crashes_through = (np.searchsorted(position[by_position], edge) for edge in (start, end))

    def spread(values: Floats) -> Floats:
        """NaN for a window that reaches a site without a value."""
        total, unknown = (
            np.interp(end, edges, running) - np.interp(start, edges, running)
            for running in (np.r_[0, np.cumsum(part)] for part in (np.nan_to_num(values), np.isnan(values)))
        )
        return np.where(unknown > 1e-9, np.nan, total)

    def placed(values: Floats) -> Floats:
        running = np.r_[0, np.nancumsum(values[by_position])]
        return running[crashes_through] - running[crashes_before]

    share = crashes["share"].to_numpy()
    even_share = 1 - np.bincount(site, share, sites.height)
    figures = {name: spread(sites[name].to_numpy()) for name in _EVEN}
    for name in (
        *(f"expected_{outcome}" for outcome in OUTCOMES),
        *(name for name in PATTERN_MEASURES if name in sites),
    ):
        expected = sites[name].to_numpy()
        figures[name] = spread(expected * even_share) + placed(expected[site] * share)
    figures["observed_crashes"] = placed(np.ones(len(site)))
    figures["observed_ka"] = placed(crashes["is_ka"].cast(pl.Float64).to_numpy())
    figures["crash_frequency"] = placed(1 / np.maximum(sites["history_years"].to_numpy()[site], 1e-9))

    home = np.searchsorted(edges, start, side="right") - 1
    windows = (
        pl.DataFrame(figures)
        .fill_nan(None)
        .with_columns(
            pl.col("observed_crashes", "observed_ka").cast(pl.Int64),
            route_id=sites["route_id"].gather(home),
            from_measure=(first[home] + start - edges[home]) / _TICKS,
            to_measure=(first[home] + end - edges[home]) / _TICKS,
            length=(end - start) / _TICKS,
        )
    )
    # Whole windows are equally long, and a stub of road must not win by being divided by next to nothing.
    windows = with_measures(windows)
    worst_first = highest_first(order.values(windows, np.ones(windows.height)))
    kept = worst_first[_without_overlaps(worst_first, start, end, ranking.windows)]
    return windows[kept].with_columns(window_rank=pl.int_range(1, pl.len() + 1))


def _slide(run_edges: Indices, size: int, step: int) -> tuple[Indices, Indices]:
    """Windows along each unbroken run of road. The last is pulled back to end with it; a short run is one window."""
    spare = np.maximum(np.diff(run_edges) - size, 0)
    counts = -(-spare // step) + 1
    run = np.repeat(np.arange(len(counts)), counts)
    nth = np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
    start = run_edges[run] + np.minimum(nth * step, spare[run])
    return start, np.minimum(start + size, run_edges[run + 1])


def _without_overlaps(worst_first: Indices, start: Indices, end: Indices, wanted: int) -> list[int]:
    """Places in `worst_first` of the windows that overlap no worse window that was kept."""
    blocked = np.zeros(len(start), bool)
    kept: list[int] = []
    for place, window in enumerate(worst_first):
        if blocked[window]:
            continue
        kept.append(place)
        if len(kept) == wanted:
            break
        blocked[np.searchsorted(end, start[window], side="right") : np.searchsorted(start, end[window])] = True
    return kept
