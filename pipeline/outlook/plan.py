"""Decides which hours the outlook covers, and cuts the work into shards."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from pydantic import ValidationError

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.speeds import ProbeSpeeds, probe_speeds
from roadrisk.pipeline.features.weather import StationHours, end_of_day, hour_number
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.models.hourly.driver_sample import stored_model_fault
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.outlook import stored
from roadrisk.pipeline.outlook.clock import timed_crashes
from roadrisk.pipeline.outlook.conditions import Conditions, typical_rows
from roadrisk.pipeline.outlook.profiles import counted_weeks
from roadrisk.pipeline.outlook.shard import OutlookShard
from roadrisk.pipeline.outlook.sites import OutlookSites, major_roads
from roadrisk.pipeline.outlook.stored import OutlookRecord, stored_table
from roadrisk.schemas.errors import BundleError, ConfigurationError
from roadrisk.schemas.settings import Settings

SHARD_ROWS = 400_000
_SHARD_HOURS = 744
_RETRAIN = "Run `roadrisk train` again."


def outlook_start(as_of_given: date | None, outlook_from: str | None, settings: Settings, now: datetime) -> datetime:
    """The start of the first hour, in UTC. A time without an offset is on the network's clock."""
    timezone = settings.network.timezone
    zone = ZoneInfo(timezone) if timezone else UTC
    if outlook_from is None and as_of_given is not None:
        return end_of_day(as_of_given, timezone)
    try:
        moment = now if outlook_from is None else datetime.fromisoformat(outlook_from.strip())
        moment = moment.replace(tzinfo=moment.tzinfo or zone).astimezone(UTC)
        return moment.astimezone(zone).replace(minute=0, second=0, microsecond=0).astimezone(UTC)
    except (ValueError, OverflowError):
        raise ConfigurationError(
            f"--outlook-from {outlook_from!r} is not a time.",
            "Write it as 2025-06-01T06:00 on the network's clock, or with an offset, as 2025-06-01T12:00Z.",
        ) from None


@dataclass(frozen=True)
class OutlookPlan:
    """Makes each shard when it is asked for, so that memory does not grow with the hours."""

    whole: OutlookShard
    """Every site and hour, without weather, probes and usual speeds."""
    weather: StationHours | None
    station_distance_mi: float
    probes: ProbeSpeeds | None
    usual_speeds: pl.DataFrame | None
    shard_rows: int = SHARD_ROWS

    @property
    def shards(self) -> Iterator[OutlookShard]:
        hours = min(len(self.whole.seconds), _SHARD_HOURS, self.shard_rows)
        sites = self.shard_rows // hours
        starts = product(range(0, len(self.whole.seconds), hours), range(0, self.whole.sites.height, sites))
        for number, (hour, site) in enumerate(starts):
            yield self._shard(number, slice(site, site + sites), self.whole.seconds[hour : hour + hours])

    def _shard(self, number: int, sites: slice, seconds: Indices) -> OutlookShard:
        span = hour_number(int(seconds[0])), len(seconds)
        conditions = self.whole.conditions.only(sites)
        probes = self.probes and self.probes.within(sites, *span)
        if probes and probes.windows.is_empty():
            probes = None
        weather = self.weather.grid(conditions.axes.up, *span, self.station_distance_mi) if self.weather else None
        directions = (1, -1) if self.whole.record.by_direction else (0,)
        return replace(
            self.whole,
            number=number,
            seconds=seconds,
            sites=self.whole.sites[sites],
            conditions=replace(conditions, weather=weather, probes=probes),
            usual_speeds={way: self._usual_speeds(probes.streams(way)) for way in directions} if probes else {},
        )

    def _usual_speeds(self, streams: pl.Series) -> Floats:
        assert self.usual_speeds is not None
        table = self.usual_speeds.with_row_index("found")
        found = streams.to_frame().join(table, on="stream", how="left", maintain_order="left")["found"]
        usual = table["usual"].to_numpy()
        return np.vstack([usual, np.full(usual.shape[1], np.nan)])[found.fill_null(table.height).to_numpy()]


def plan_outlook(
    drop: Drop,
    network: Network,
    hotspots: pl.DataFrame,
    part: Part | None,
    start_utc: datetime,
    hours: int,
    settings: Settings,
    notices: Notices,
) -> OutlookPlan | None:
    """None where there is no outlook, after one line that says why, unless no hours were asked for.

    `hotspots` has `site_id` and `expected_crashes` for the segments and the intersections alike.
    """
    if hours <= 0:
        return None
    timezone, options = settings.network.timezone, settings.outlook
    if part is None or timezone is None:
        if timed_crashes(network, settings, notices) is not None:
            notices.info("outlook_off", f"There is no hourly outlook: the bundle has no hourly models. {_RETRAIN}")
        return None
    record = _record(part, settings, notices)
    sites = OutlookSites.of(network, settings)
    profiles, roads = _profiles_today(part, sites), sites.complete_roads(record.road_medians, record.routes)
    if sites.is_intersection.any() and "is_intersection" not in record.road_medians:
        notices.info(
            "outlook_intersections_unlearned",
            "The hourly models were trained without intersections, so each intersection has the hours of the road "
            f"that it lies on, and the likelihood and p_injury of a segment. {_RETRAIN}",
        )
    traffic, typical = stored_table(part, stored.TRAFFIC_FILE), stored_table(part, stored.TYPICAL_WEATHER_FILE)
    counted = None if traffic is None else counted_weeks(sites.places, traffic)
    usual = None if typical is None else (typical, typical_rows(typical, sites.axes.up, options.station_distance_mi))
    conditions = Conditions(timezone, roads.with_columns(profiles["rain_sensitivity"]), sites.axes, counted, usual)
    unused = () if options.conditions else ("odds", "likelihood")
    graphs = {name: file for name, file in part.files.items() if name.endswith(".onnx") and not name.startswith(unused)}
    drivers = record.drivers
    if drivers and (fault := stored_model_fault(drivers.observed_shares, drivers.injury_chances, drop.vehicles)):
        graphs.pop(stored.DRIVER_INJURY_FILE, None)
        notices.warn("outlook_model_left_out", f"The hourly outlook goes without p_driver_injury. {fault}")
    shares = np.array(options.age_group_shares or (drivers.observed_shares if drivers else [1.0]))
    whole = OutlookShard(
        number=0,
        seconds=int(start_utc.timestamp()) + 3600 * np.arange(hours),
        sites=_yearly_figures(sites, hotspots).hstack(profiles.select("week_effects", "year_effects")),
        conditions=conditions,
        record=record,
        graphs=graphs,
        usual_speeds={},
        age_group_shares=tuple(shares / shares.sum()),
    )
    weather = probes = None
    usual_speeds = stored_table(part, stored.USUAL_SPEEDS_FILE)
    if options.conditions:
        if drop.weather is not None:
            hour = timedelta(hours=1)
            weather = StationHours.of(drop.weather, start_utc - 2 * hour, start_utc + hours * hour, forecasts=True)
        _note_weather(weather, whole, notices)
        if usual_speeds is not None:
            probes = probe_speeds(drop, network.sites, settings, notices, major_roads(network.intersections))
    return OutlookPlan(whole, weather, options.station_distance_mi, probes, usual_speeds)


def _record(part: Part, settings: Settings, notices: Notices) -> OutlookRecord:
    try:
        record = OutlookRecord.model_validate(part.record)
    except ValidationError as error:
        raise BundleError("The bundle's hourly models are damaged or from a newer roadrisk.", _RETRAIN) from error
    if wanted := settings.ranking.crash_types:
        notices.info("outlook_crash_types", f"The hourly outlook is for these crash types only: {', '.join(wanted)}.")
    if sorted(wanted) != sorted(record.crash_types):
        notices.warn(
            "outlook_other_crash_types",
            f"The hourly pattern was learned from {', '.join(record.crash_types) or 'all'} crashes, which is not "
            f"what [ranking] crash_types now says. {_RETRAIN}",
        )
    return record


def _profiles_today(part: Part, sites: OutlookSites) -> pl.DataFrame:
    """Each site takes what was stored for the nearest site of training; the last row holds the network's zeros."""
    profiles = stored_table(part, stored.SITES_FILE)
    if profiles is None:
        raise BundleError(f"The bundle's hourly models lack {stored.SITES_FILE}.", _RETRAIN)
    return profiles[sites.stored_rows(profiles)]


def _yearly_figures(sites: OutlookSites, hotspots: pl.DataFrame) -> pl.DataFrame:
    """A segment's risk is against the average mile's, and an intersection's against the average intersection's."""
    crashes, size = pl.col("expected_crashes"), pl.col("size")
    average = (crashes.sum() / size.sum()).over("is_intersection")
    return (
        pl.DataFrame({"site_id": sites.ids, "size": sites.size, "is_intersection": sites.is_intersection})
        .join(hotspots.select("site_id", "expected_crashes"), on="site_id", how="left", maintain_order="left")
        .select("site_id", yearly_crashes=crashes, yearly_risk=crashes / size / average)
    )


def _note_weather(weather: StationHours | None, whole: OutlookShard, notices: Notices) -> None:
    reported = 0
    if weather is not None:
        hours = weather.hours.drop_nulls("wet")["hour"].to_numpy()
        reported = int(np.isin(hour_number(whole.seconds), hours).sum())
    trained = whole.record.odds is not None and any(ratio.term == "wet" for ratio in whole.record.odds.ratios)
    if reported and not trained:
        notices.info(
            "outlook_weather_unlearned",
            "Rain does not move the hourly outlook: the bundle was trained without enough observed weather at the "
            "times of crashes. Add observations for the history and train again.",
        )
    if trained and reported < len(whole.seconds):
        notices.info(
            "outlook_weather_missing",
            f"No station has precipitation or its chance for {len(whole.seconds) - reported:,} of the outlook's "
            f"{len(whole.seconds):,} hours. They get typical weather and are flagged; "
            "add a forecast to the weather feed.",
        )
