"""Reads and checks a whole drop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.discover import list_files
from roadrisk.pipeline.feeds.drop import Drop, EarlierHistory, RoadLayer, UnusedColumns
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.feeds.load import intersections, streets
from roadrisk.pipeline.feeds.load.circumstances import complete_circumstances
from roadrisk.pipeline.feeds.load.coordinates import check_hemisphere, extent_of_lines, extent_of_points
from roadrisk.pipeline.feeds.load.crashes import CrashHistory, crash_history, report_empty_months
from roadrisk.pipeline.feeds.load.credit import is_from_openstreetmap
from roadrisk.pipeline.feeds.load.false_readings import without_codes_for_unknown
from roadrisk.pipeline.feeds.load.layers import read_layers
from roadrisk.pipeline.feeds.load.parties import with_parties
from roadrisk.pipeline.feeds.load.readings import hourly_counts, last_of_each, one_speed_each, probe_files, read_weather
from roadrisk.pipeline.feeds.load.segments import correct_segments, years_up_to
from roadrisk.pipeline.feeds.load.severity import apply_casualty_counts
from roadrisk.pipeline.feeds.load.sources import find_files, headerless_files, read_source, stack
from roadrisk.pipeline.feeds.load.volumes import counts_up_to, split_volumes
from roadrisk.pipeline.feeds.names import RouteSpellings
from roadrisk.pipeline.feeds.quality import findings
from roadrisk.pipeline.feeds.quality.checks import Checker
from roadrisk.pipeline.feeds.quality.limits import check_size
from roadrisk.pipeline.feeds.quality.placeholders import without_placeholders
from roadrisk.pipeline.feeds.quality.plausibility import question_crashes
from roadrisk.pipeline.feeds.quality.unused import unused_columns
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError, SurroundingsError
from roadrisk.schemas.fields.feeds import FEEDS
from roadrisk.schemas.settings import Settings

_Feeds = dict[str, pl.DataFrame | None]
_REFUSALS_SHOWN = 20


@dataclass(frozen=True)
class Inspection:
    """All that one pass found, whether or not the drop can be used."""

    drop: Drop | None
    """None where there are refusals."""
    ledger: Ledger
    refusals: tuple[DropRefusedError, ...]
    unused_columns: tuple[UnusedColumns, ...] = ()

    def accepted(self) -> Drop:
        """The drop, or one error that holds every refusal."""
        if self.drop is not None:
            return self.drop
        if len(self.refusals) == 1:
            raise self.refusals[0]
        shown = self.refusals[:_REFUSALS_SHOWN]
        causes = "".join(f"\n{number}. {item.cause} {item.remedy}" for number, item in enumerate(shown, 1))
        raise DropRefusedError(f"The drop has {len(self.refusals):,} faults:{causes}", "Fix them and run again.")


def read_drop(
    folder: Path,
    settings: Settings,
    as_of: date | None,
    notices: Notices,
    data_docs: Path | None = None,
    earlier: Sequence[EarlierHistory] = (),
) -> Drop:
    """Without an `as_of`, the history ends no sooner than an `earlier` one whose last reports are still there."""
    return _inspect(folder, settings, as_of, notices, data_docs, earlier).accepted()


def inspect_drop(
    folder: Path, settings: Settings, as_of: date | None, notices: Notices, data_docs: Path | None = None
) -> Inspection:
    """For `validate`. A run names the missing months later, when it takes them out of the exposure."""
    inspection = _inspect(folder, settings, as_of, notices, data_docs, ())
    if inspection.drop is not None:
        report_empty_months(inspection.drop.crashes, inspection.drop.history, notices)
    return inspection


def _inspect(
    folder: Path,
    settings: Settings,
    as_of: date | None,
    notices: Notices,
    data_docs: Path | None,
    earlier: Sequence[EarlierHistory],
) -> Inspection:
    """Goes on past a file that must be refused, so that one pass finds every problem."""
    # A day's grace, because the server's date may be behind the agency's.
    latest_day = max(date.today() + timedelta(days=1), as_of or date.min)
    try:
        if not folder.is_dir():
            raise ConfigurationError(f"The drop {folder} is not a folder.", "Give the folder that holds the exports.")
        intake = Intake(folder, list_files(folder), settings, notices, Checker(latest_day, data_docs))
        drop = _read(intake, as_of, earlier)
        intake.check_unchanged()
        intake.checker.write_data_docs()
    except OSError as error:
        raise SurroundingsError(
            f"The drop could not be read and checked: {error}.",
            "Check the permissions and the free disk space, let any export finish, and run again.",
        ) from None
    return Inspection(drop, intake.ledger, tuple(intake.refusals), unused_columns(intake))


def _read(intake: Intake, as_of: date | None, earlier: Sequence[EarlierHistory]) -> Drop | None:
    layers = [] if intersections.stand_alone(intake) else read_layers(intake)
    refusals = len(intake.refusals)
    feeds = _read_feeds(layers, intake)
    findings.report_problems(layers, feeds["volumes"], intake)
    feeds = without_placeholders(feeds, intake)
    history: CrashHistory | None = None
    crashes = feeds.pop("crashes")
    if crashes is not None and crashes.height:
        with intake.going_on():
            history = crash_history(crashes, as_of, date.today(), earlier, intake)
    elif not any(feed == "crashes" for feed, _ in intake.inputs) or len(intake.refusals) == refusals:
        intake.refuse(
            "The drop has no crashes." if crashes is None else "No crash is left after filtering and checking.",
            "Name their file crashes.csv, or check `files` and `filter` under [crashes]; `roadrisk init` drafts them."
            + headerless_files(intake),
        )
    if history is not None:
        layers = [_layer_up_to(layer, history.as_of, intake, is_base=layer is layers[0]) for layer in layers]
        feeds = {feed: _up_to(table, history.as_of, feed, intake) for feed, table in feeds.items()}
    if intake.refusals or history is None:
        return None
    findings.check_aadt(layers, feeds, intake)
    crashes = intersections.link_crashes(history.crashes, feeds["intersections"], layers, intake)
    if layers and layers[0].is_streets:
        streets.check_crashes_reach(crashes, intake)
    if intake.refusals:
        return None
    findings.report_unused_layers(layers, intake)
    routes = RouteSpellings(layers[0].table if layers and not layers[0].is_streets else None)
    crashes = question_crashes(apply_casualty_counts(crashes, intake), intake)
    crashes = complete_circumstances(crashes, intake.notices)
    crashes = _without_empty_columns(_in_order(routes.respell(crashes)), "crashes")
    feeds = {
        feed: None
        if table is None or table.is_empty()
        else _without_empty_columns(_in_order(routes.respell(table)), feed)
        for feed, table in feeds.items()
    }
    findings.check_meaning(layers, feeds | {"crashes": crashes}, history.as_of, intake)
    findings.report_absences(feeds, crashes, intake)
    roads = tuple(
        replace(layer, table=_in_order(layer.table if layer.is_streets else routes.respell(layer.table)))
        for layer in layers
        if layer.table.height
    )
    inputs = tuple(intake.inputs.values())
    return Drop(
        history.as_of,
        history.period,
        roads,
        crashes,
        intake.ledger,
        inputs,
        has_older_crashes=history.has_older_crashes,
        has_later_crashes=history.has_later_crashes,
        is_from_openstreetmap=any(is_from_openstreetmap(layer, intake) for layer in roads),
        as_of_was_given=as_of is not None,
        unused_columns=unused_columns(intake),
        intersection_features=intersections.own_features(feeds["intersections"], intake),
        **feeds,
    )


def _read_feeds(layers: list[RoadLayer], intake: Intake) -> _Feeds:
    """In an order in which each feed has what it needs: the network's extent, the probe segments' zones."""
    lines = next((layer.table["geometry"] for layer in layers if "geometry" in layer.table), None)
    intake.extent = None if lines is None else extent_of_lines(lines)
    feeds = {"markers": _read_feed("markers", intake)}
    if intake.extent is None and feeds["markers"] is not None:
        intake.extent = extent_of_points(feeds["markers"])
    feeds["intersections"] = intersections.read_intersections(layers, intake)
    if not layers and intake.extent is None and (sites := feeds["intersections"]) is not None and "latitude" in sites:
        intake.extent = extent_of_points(sites.drop_nulls(["latitude", "longitude"]))
    if intake.extent and intake.settings.network.timezone:
        with intake.going_on():
            check_hemisphere(intake.extent, intake.settings.network.timezone)
    feeds |= {
        feed: _read_feed(feed, intake) for feed in ("volumes", "crashes", "counts", "vehicles", "people", "barriers")
    }
    feeds["volumes"], feeds["count_points"] = split_volumes(feeds["volumes"], intake)
    for feed in ("vehicles", "barriers"):
        if (table := feeds[feed]) is not None:
            feeds[feed] = without_codes_for_unknown(table, feed, intake)
    feeds["projects"] = _read_projects(intake)
    feeds["weather"] = read_weather(intake)
    probes = _read_feed("speed_segments", intake)
    if probes is not None:
        probes = last_of_each(probes, [pl.col("tmc_code")], "speed_segments", intake)
        if "timezone_name" in probes:
            intake.segment_zones = dict(probes.select("tmc_code", "timezone_name").drop_nulls().iter_rows())
    speeds = _read_feed("speeds", intake)
    if speeds is not None:
        speeds = one_speed_each(speeds, intake)
    return with_parties(feeds | {"speed_segments": probes, "speeds": speeds}, intake)


def _read_feed(feed: str, intake: Intake) -> pl.DataFrame | None:
    find = probe_files if feed.startswith("speed") else find_files
    return stack(
        [
            correct_segments(converted.table, feed, intake)
            for source in intake.settings.sources(feed)
            for converted in read_source(source, find(source, intake), intake)
        ]
    )


def _read_projects(intake: Intake) -> pl.DataFrame | None:
    """The ranking does not need them, so a file that cannot be read costs only its own projects."""
    earlier = len(intake.refusals)
    sources = intake.settings.sources("projects")
    projects = stack(
        [part.table for source in sources for part in read_source(source, find_files(source, intake), intake)]
    )
    if projects is not None:
        try:
            check_size(projects, "projects")
        except DropRefusedError as error:
            intake.refusals.append(error)
            intake.ledger.set_aside("projects", projects, "rejected", "the projects are over their limit")
            projects = None
    for refusal in intake.refusals[earlier:]:
        intake.notices.warn("projects_unreadable", f"{refusal.cause} Those projects are left out. {refusal.remedy}")
    del intake.refusals[earlier:]
    return projects


def _layer_up_to(layer: RoadLayer, as_of: date, intake: Intake, *, is_base: bool) -> RoadLayer:
    title, each_line = f"The layer `{layer.name}`", is_base and layer.is_streets
    return replace(layer, table=years_up_to(layer.table, as_of, "roads", title, intake, each_line=each_line))


def _up_to(table: pl.DataFrame | None, as_of: date, feed: str, intake: Intake) -> pl.DataFrame | None:
    if table is None or table.is_empty():
        return table
    if feed in ("parties", "people"):
        return table
    if feed == "counts":
        return hourly_counts(table, as_of, intake)
    if feed == "count_points":
        return counts_up_to(table, as_of, intake)
    return years_up_to(table, as_of, feed, f"The {feed} feed", intake)


def _without_empty_columns(table: pl.DataFrame, feed: str) -> pl.DataFrame:
    """A column with no value, like one that only rows after `as_of` fill, is the same as no column."""
    fields = FEEDS[{"count_points": "volumes", "parties": "vehicles"}.get(feed, feed)].fields
    optional = [field.name for field in fields if not field.required and field.name in table]
    kept = {"route_id", "measure"} if feed == "crashes" else set()
    empty = {name for name in optional if not table[name].count()} - kept
    return table.drop(
        empty | ({"latitude", "longitude"} & set(optional) if empty & {"latitude", "longitude"} else set())
    )


def _in_order(table: pl.DataFrame) -> pl.DataFrame:
    """Sorted by content, so that no later step depends on the order of rows or on their split into files."""
    content = [name for name in table.columns if name not in (SOURCE_FILE, SOURCE_ROW)]
    return table.select(*content, SOURCE_FILE, SOURCE_ROW).sort(*content, SOURCE_FILE, SOURCE_ROW, nulls_last=True)
