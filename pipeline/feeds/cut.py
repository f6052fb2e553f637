"""Cuts the loaded tables, which hold every year, to a drop as of one date. Nothing here opens a file."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any, cast

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import (
    CORRECTED_FIELDS,
    CORRECTED_PLACE,
    Drop,
    EarlierHistory,
    Feeds,
    RoadLayer,
    is_excluded,
)
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import ROW, Ledger, content_of
from roadrisk.pipeline.feeds.load import intersections, streets
from roadrisk.pipeline.feeds.load.circumstances import complete_circumstances
from roadrisk.pipeline.feeds.load.corrected import Patch
from roadrisk.pipeline.feeds.load.crashes import (
    CrashFeed,
    find_history,
    history_start,
    is_within,
    merge_crashes,
    usual_precision,
)
from roadrisk.pipeline.feeds.load.driving_side import keeps_left
from roadrisk.pipeline.feeds.load.moments import period_end
from roadrisk.pipeline.feeds.load.movements import with_movements
from roadrisk.pipeline.feeds.load.readings import hourly_counts
from roadrisk.pipeline.feeds.load.same_crash import VERSION
from roadrisk.pipeline.feeds.load.severity import SEVERITY_FROM_COUNTS, apply_casualty_counts
from roadrisk.pipeline.feeds.load.streets import is_from_openstreetmap
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY, one_row_for_each
from roadrisk.pipeline.feeds.names import RouteSpellings
from roadrisk.pipeline.feeds.quality import findings
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.quality.unread import unused_columns
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.schemas.fields.feeds import FEEDS


def cut_drop(
    rows: pl.DataFrame,
    layers: list[RoadLayer],
    feeds: Feeds,
    as_of: date | None,
    earlier: Sequence[EarlierHistory],
    intake: Intake,
) -> tuple[Drop | None, pl.DataFrame]:
    """From the crash feed's `rows` and the other feeds: the drop, unless it is refused, and every crash not counted."""
    feed = merge_crashes(rows, as_of, intake)
    drop = None
    with intake.going_on():
        drop = _with_other_feeds(find_history(feed, as_of, earlier, intake), layers, feeds, feed.patch, intake)
    if drop is None:
        return None, _uncounted(feed, pl.lit(False), intake)
    others = _uncounted(feed, is_within(drop.history) & ~is_excluded(feed.known), intake)
    if intake.refusals:
        return None, others
    others = intersections.link_crashes(others, drop.intersections, layers, intake.silent())
    return replace(drop, other_crashes=_spellings(drop.roads).respell(others)), others


def with_longer_history(drop: Drop, years: int) -> Drop:
    """The same drop with a history of so many years, as far as its crash feed goes back."""
    first_day = max(drop.covered_from, history_start(drop.as_of, years, usual_precision(drop.crashes)))
    history = Period(first_day=first_day, last_day=drop.history.last_day)
    every = pl.concat([drop.crashes, drop.other_crashes], how="diagonal")
    is_counted = is_within(history) & ~is_excluded(every)
    crashes = _as_counted(every.filter(is_counted))
    return replace(drop, history=history, crashes=crashes, other_crashes=every.filter(~is_counted))


def of_other_years(drop: Drop) -> Drop | None:
    """The same drop with the crashes before and after its history in place of its own, if it has any."""
    others = drop.other_crashes.filter(~is_excluded(drop.other_crashes))
    return replace(drop, crashes=_as_counted(others), ledger=Ledger()) if others.height else None


def _as_counted(crashes: pl.DataFrame) -> pl.DataFrame:
    # These two columns tell something by being there.
    for name, belongs in ((FROM_SUMMARY, pl.Series.any), (SEVERITY_FROM_COUNTS, pl.Series.all)):
        if name in crashes:
            flag = crashes[name].fill_null(False)
            crashes = crashes.with_columns(flag) if belongs(flag) else crashes.drop(name)
    return _tidied(crashes, "crashes")


def _with_other_feeds(drop: Drop, layers: list[RoadLayer], feeds: Feeds, patch: Patch, intake: Intake) -> Drop | None:
    layers = [_layer_up_to(layer, drop.as_of, intake, is_base=layer is layers[0]) for layer in layers]
    feeds = {feed: _up_to(table, drop.as_of, feed, intake) for feed, table in feeds.items()}
    if intake.refusals:
        return None
    findings.check_aadt(layers, feeds, intake)
    crashes = intersections.link_crashes(drop.crashes, feeds["intersections"], layers, intake)
    if layers and layers[0].is_streets:
        streets.check_crashes_reach(crashes, intake)
    if intake.refusals:
        return None
    routes = _spellings(layers)
    crashes = _tidied(routes.respell(_completed(crashes, patch, intake)), "crashes")
    feeds = {
        feed: None if table is None or table.is_empty() else _tidied(routes.respell(table), feed)
        for feed, table in feeds.items()
    }
    findings.check_drop(layers, feeds | {"crashes": crashes}, drop.as_of, intake)
    roads = tuple(
        replace(layer, table=_in_order(layer.table if layer.is_streets else routes.respell(layer.table)))
        for layer in layers
        if layer.table.height
    )
    return replace(
        drop,
        roads=roads,
        crashes=crashes,
        inputs=tuple(intake.inputs.values()),
        is_from_openstreetmap=any(is_from_openstreetmap(layer, intake) for layer in roads),
        keeps_left=keeps_left(intake),
        unused_columns=unused_columns(intake),
        spellings=intake.spellings,
        intersection_features=intersections.own_features(feeds["intersections"], intake),
        **cast(dict[str, Any], feeds),
    )


def _uncounted(feed: CrashFeed, is_counted: pl.Expr, intake: Intake) -> pl.DataFrame:
    """They are understood together with the counted ones, and so by the same rules, but never by later crashes."""
    silent, parts = intake.silent(), [pl.DataFrame()]
    # All that can be refused here is a `crash_count` that adds up beyond belief.
    if feed.known.filter(~is_counted).height:
        with intake.going_on():
            parts.append(_completed(one_row_for_each(feed.known, silent), feed.patch, silent).filter(~is_counted))
    if feed.later.height:
        with silent.going_on():
            every = one_row_for_each(pl.concat([feed.known, feed.later]), silent)
            parts.append(_completed(every, feed.patch, silent).filter(period_end() > feed.limit))
    return pl.concat(parts, how="diagonal")


def _completed(reports: pl.DataFrame, patch: Patch, intake: Intake) -> pl.DataFrame:
    """Every crash stays. Where a rule takes a severity away, the casualty counts may still give one."""
    crashes = apply_casualty_counts(reports, intake)
    checked = apply_rules("crashes", "crashes", crashes, intake)
    if "severity" in crashes and checked["severity"].count() < crashes["severity"].count():
        checked = apply_casualty_counts(checked, intake)
    completed = complete_circumstances(apply_rules("grades", "crashes", checked, intake), intake)
    return with_movements(patch.on_completed(completed, reports), keeps_left=keeps_left(intake))


def _spellings(layers: Sequence[RoadLayer]) -> RouteSpellings:
    return RouteSpellings(layers[0].table if layers and not layers[0].is_streets else None)


def _up_to(table: pl.DataFrame | None, as_of: date, feed: str, intake: Intake) -> pl.DataFrame | None:
    if table is None or table.is_empty() or feed in ("parties", "people"):
        return table
    if feed == "counts":
        day = pl.col("time").dt.convert_time_zone(intake.settings.network.timezone or "UTC").dt.date()
        return hourly_counts(intake.ledger.take_out(feed, table, day > as_of, "outside_period"), intake)
    if feed == "count_points":  # Those without a date or a year stay.
        for name, last in (("year", as_of.year), ("date", as_of)):
            if name in table:
                table = intake.ledger.take_out("volumes", table, pl.col(name) > last, "outside_period")
        return table.drop("date", *([] if has_values(table, "route_id") else ["route_id"]), strict=False)
    return _years_up_to(table, as_of, feed, f"The {feed} feed", intake)


def _layer_up_to(layer: RoadLayer, as_of: date, intake: Intake, *, is_base: bool) -> RoadLayer:
    title, each_line = f"The layer `{layer.name}`", is_base and layer.is_streets
    return replace(layer, table=_years_up_to(layer.table, as_of, "roads", title, intake, each_line=each_line))


def _years_up_to(
    table: pl.DataFrame, as_of: date, feed: str, title: str, intake: Intake, *, each_line: bool = False
) -> pl.DataFrame:
    """The years up to `as_of`, or else the earliest: the table's, or that of `each_line`. Rows without a year stay."""
    if not has_values(table, "year"):
        return table.drop("year", strict=False)
    earliest = table.select(pl.col("year").min()).item()
    if earliest > as_of.year:
        intake.notices.warn(
            "later_year_used",
            f"{title} has no year up to {as_of}, so its earliest, {earliest}, is used. Add earlier years if you can.",
        )
    first = pl.col("year").min().over("geometry") if each_line else pl.lit(earliest)
    return intake.ledger.take_out(feed, table, pl.col("year") > first.clip(as_of.year), "outside_period")


def _tidied(table: pl.DataFrame, feed: str) -> pl.DataFrame:
    """In order, and without the columns that have no value, such as one that only rows after `as_of` fill."""
    fields = FEEDS[{"count_points": "volumes", "parties": "vehicles"}.get(feed, feed)].fields
    optional = [field.name for field in fields if not field.required and field.name in table]
    optional += [name for name in (CORRECTED_FIELDS, CORRECTED_PLACE) if name in table]
    kept = {"crashes": {"route_id", "measure"}, "projects": {"project_id", "start_date"}}.get(feed, set())
    empty = {name for name in optional if not table[name].count()} - kept
    if empty & {"latitude", "longitude"}:
        empty |= {"latitude", "longitude"} & set(optional)
    return _in_order(table.drop(*empty, "exclude", VERSION, strict=False))


def _in_order(table: pl.DataFrame) -> pl.DataFrame:
    """Sorted by content, so that no later step depends on the order of rows or on their split into files."""
    return table.select(*content_of(table), *ROW).sort(*content_of(table), *ROW, nulls_last=True)
