"""Fits the hourly outlook. Whatever the data cannot support is left out, with the reason."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.exhibits import Exhibit
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.reporting import daily_completeness
from roadrisk.pipeline.features.speeds import SPEED_COLUMNS, probe_speeds
from roadrisk.pipeline.features.weather import StationHours, end_of_day, hour_number
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.models.hourly.age_groups import AGE_TERMS, CRASH_CHANCE, export_age_groups, fit_age_groups
from roadrisk.pipeline.models.hourly.classifiers import ROUTE_COLUMN, Sample
from roadrisk.pipeline.models.hourly.comparison import CHANCE_OUTPUT, FIT_SHARE, compare_classifiers
from roadrisk.pipeline.models.learning import sample_rows
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.outlook import stored
from roadrisk.pipeline.outlook.clock import timed_crashes, utc_seconds
from roadrisk.pipeline.outlook.conditions import (
    LABELS,
    TERMS,
    Conditions,
    typical_rows,
    typical_weather,
    with_interactions,
)
from roadrisk.pipeline.outlook.exhibits import age_group_exhibits, classifier_exhibits, odds_table, profile_chart
from roadrisk.pipeline.outlook.odds import (
    WEEKS,
    FittedOdds,
    MatchedSets,
    export_odds,
    fit_odds,
    match_controls,
    odds_ratios,
    rain_sensitivity,
)
from roadrisk.pipeline.outlook.pooling import Pool, district_pools, site_pools
from roadrisk.pipeline.outlook.profiles import counted_weeks, fit_profiles, traffic_profiles
from roadrisk.pipeline.outlook.sites import INTERSECTION_COVARIATES, OutlookSites, major_roads, position_vectors
from roadrisk.pipeline.outlook.stored import ClassifierModel, DriverModel, OutlookRecord, Task, graph_file, table_bytes
from roadrisk.pipeline.outlook.usual import SunYear, usual_speeds
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.outlook import OutlookSettings
from roadrisk.schemas.units import miles_per_unit

_CASES_PER_KIND = 50_000
_KNOWN_DIRECTIONS = 0.8
_MOST_ROUTES = 500
_SUN_SITES = 2000
_LEAST_SEVERITIES = 30
_MOST_SEVERITY_ROWS = 30_000
_ENOUGH_WITH_WEATHER = 5000
_LEAST_SIGHTINGS = 30
_LEAST_WITH_AADT = 0.9


def train_outlook(drop: Drop, network: Network, settings: Settings, notices: Notices) -> Part | None:
    """None, after one line that says why, where the crashes or the configuration give no clock."""
    crashes, timezone = timed_crashes(network, settings, notices), settings.network.timezone
    if crashes is None or timezone is None:
        return None

    history, sites = network.history, OutlookSites.of(network, settings)
    count, unit_mi = len(sites.ids), miles_per_unit(network.measure_unit)
    days = pl.DataFrame(
        {
            "date": pl.date_range(history.first_day, history.last_day, eager=True),
            "completeness": daily_completeness(crashes, history, Notices()),
        }
    )
    medians = _road_medians(sites, crashes, notices, is_streets=network.is_streets)
    by_route = crashes["route_id"].drop_nulls().value_counts().sort("count", "route_id", descending=True)
    routes = by_route["route_id"][:_MOST_ROUTES]
    conditions, files = _history_conditions(drop, network, sites, timezone, settings, notices)
    conditions = replace(conditions, roads=sites.complete_roads(medians, routes.to_list()))

    by_site = np.bincount(crashes["site"].to_numpy(), minlength=count).astype(float)
    pools = site_pools(sites.places, sites.traits, by_site, sites.size.to_numpy(), sites.is_intersection)
    pools += district_pools(position_vectors(sites.positions), sites.is_intersection)
    profiles = fit_profiles(crashes, days, count, pools, conditions.traffic)

    by_direction = (crashes["direction"] != 0).sum() >= _KNOWN_DIRECTIONS * crashes.height
    directed = crashes.filter(pl.col("direction") != 0) if by_direction else crashes.with_columns(direction=0)
    sets = match_controls(_drawn(directed, conditions), crashes, days, conditions, unit_mi)
    record = OutlookRecord(
        timed_crashes=crashes.height,
        crash_types=settings.ranking.crash_types,
        profile=profiles.network,
        by_direction=by_direction,
        routes=routes.to_list(),
        road_medians=medians,
    )
    models = HourlyModels(record, files, [profile_chart(profiles.network)], conditions, settings.outlook, notices)
    sensitivity = np.zeros(count)
    if settings.outlook.conditions:
        sensitivity = models.fit_conditions(sets, pools, drop.as_of.year)
    injury_chances = models.fit_severity(sets)
    if drop.vehicles is not None:
        models.fit_drivers(drop.vehicles, injury_chances)

    effects = {
        "week_effects": profiles.week_effects,
        "year_effects": profiles.year_effects,
        "rain_sensitivity": sensitivity,
    }
    by_place = pl.concat([sites.keys, sites.keys.clear(1)]).with_columns(
        pl.Series(name, np.concatenate([values, np.zeros_like(values[:1])]).round(3).astype(np.float32) + 0)
        for name, values in effects.items()
    )
    models.files[stored.SITES_FILE] = table_bytes(by_place)
    return Part(models.record.model_dump(mode="json"), models.files, tuple(models.exhibits))


def _road_medians(
    sites: OutlookSites, crashes: pl.DataFrame, notices: Notices, *, is_streets: bool
) -> dict[str, float]:
    """The covariates that the classifiers are offered. A median may fill a gap, but never stands for a whole kind."""
    has_intersections = bool(sites.is_intersection.any())
    roads = sites.roads.drop("length_mi" if has_intersections else INTERSECTION_COVARIATES)
    known = roads["ln_aadt"].gather(crashes["site"]).count() / crashes.height
    # A town counts its busy streets alone, so their median says nothing of the rest.
    if not known or (known < _LEAST_WITH_AADT and (is_streets or has_intersections)):
        roads = roads.drop("ln_aadt", "load")
        notices.info(
            "outlook_without_aadt",
            f"The hourly outlook's likelihood and p_injury go without traffic and volume over capacity: an AADT is "
            f"known for {known:.0%} of the crashes. Its expected crashes need neither.",
        )
    return {column.name: float(np.median(column.drop_nulls())) for column in roads if column.count()}


def _history_conditions(
    drop: Drop, network: Network, sites: OutlookSites, timezone: str, settings: Settings, notices: Notices
) -> tuple[Conditions, dict[str, bytes]]:
    """The history's weather, speeds and traffic, and the tables that scoring will need of them."""
    axes, files, limit_mi = sites.axes, {}, settings.outlook.station_distance_mi
    start, end = end_of_day(network.history.first_day - timedelta(days=1), timezone), end_of_day(drop.as_of, timezone)
    span = hour_number(int(start.timestamp())), (end - start) // timedelta(hours=1)
    conditions = Conditions(timezone, pl.DataFrame(), axes)
    if drop.counts is not None:
        traffic = traffic_profiles(
            network.on_ranked_routes(drop.counts), end, timezone, miles_per_unit(network.measure_unit)
        )
        if traffic is None:
            notices.info(
                "counts_unused",
                f"The hourly counts are not used: up to {drop.as_of} no station has every hour of a weekday and of "
                "a weekend day.",
            )
        else:
            # A station's measure means nothing on streets, whose measures are our own, so all follow the average.
            traffic = traffic.tail(1) if network.is_streets else traffic
            files[stored.TRAFFIC_FILE] = table_bytes(traffic)
            conditions = replace(conditions, traffic=counted_weeks(sites.places, traffic))
    if not settings.outlook.conditions:
        return conditions, files
    if drop.weather is not None:
        observed = StationHours.of(drop.weather, start, end, forecasts=False)
        if grid := observed.grid(axes.up, *span, limit_mi):
            typical = typical_weather(observed, timezone)
            files[stored.TYPICAL_WEATHER_FILE] = table_bytes(typical)
            conditions = replace(conditions, weather=grid, typical=(typical, typical_rows(typical, axes.up, limit_mi)))
        else:
            notices.warn(
                "weather_unmatched",
                f"The hourly models are trained without weather: no station within {limit_mi:g} miles of a site has "
                "observations in the history. Sites need geometry or markers; see also [outlook] station_distance_mi.",
            )
    probes = probe_speeds(drop, network.sites, settings, notices, major_roads(network.intersections))
    return replace(conditions, probes=probes and probes.within(slice(None), *span)), files


def _drawn(crashes: pl.DataFrame, conditions: Conditions) -> pl.DataFrame:
    """A bounded draw of cases. Those with speeds, those with weather and the rest are drawn apart, to keep the rare."""
    site, weather, probes = crashes["site"].to_numpy(), conditions.weather, conditions.probes
    seconds = crashes.select(utc_seconds(pl.col("local"), conditions.timezone).forward_fill().backward_fill())
    hour, kind = hour_number(seconds.to_series().to_numpy()), np.zeros(crashes.height, np.int64)
    if weather:
        kind[np.isfinite(weather.at("wet", site, hour))] = 1
    if probes:
        kind[(probes.of_site[site] >= 0).any(axis=1) & np.isin(hour, probes.windows["hour"].unique().to_numpy())] = 2
    lot = np.random.default_rng(0).random(len(kind))
    return crashes.filter(lot * np.bincount(kind)[kind] < _CASES_PER_KIND)


@dataclass
class HourlyModels:
    """Gathers the record, files and exhibits of each model that can be fitted."""

    record: OutlookRecord
    files: dict[str, bytes]
    exhibits: list[Exhibit]
    conditions: Conditions
    options: OutlookSettings
    notices: Notices

    def fit_conditions(self, sets: MatchedSets, pools: list[Pool], year: int) -> Floats:
        """The odds ratios and `likelihood`, without speeds and with them. Returns each site's rain sensitivity."""
        sites = self.conditions.roads.height
        with self._optional("the conditions' odds ratios, and follows the time profiles alone"):
            odds = fit_odds(replace(sets, rows=with_interactions(sets.rows)))
            self._keep(odds=odds.record, usual_sun=self._usual_sun(self._fit_likelihood(sets, odds), sets, year))
            if self.conditions.probes is not None:
                with self._optional("probe speeds"):
                    probed = self._probed(sets)
                    with_speeds = fit_odds(replace(probed, rows=with_interactions(probed.rows)), odds)
                    usual = usual_speeds(
                        self._fit_likelihood(probed, with_speeds, speeds=True),
                        self.conditions.probes,
                        self.conditions.timezone,
                        by_direction=self.record.by_direction,
                    )
                    self.files[stored.USUAL_SPEEDS_FILE] = table_bytes(usual)
                    self._keep(odds_with_speeds=with_speeds.record)
            return rain_sensitivity(odds, sites, pools)
        return np.zeros(sites)

    def fit_severity(self, sets: MatchedSets) -> pl.DataFrame | None:
        """`p_injury`. Returns it for each `crash_id` that it was fitted to, where a classifier supplies it."""
        sets = sets.where(sets.cases["severity"].is_not_null().to_numpy())
        too_few = len(sets.present) < _LEAST_SEVERITIES
        if too_few or not sets.cases["severity"].is_in(["B", "C"]).any():
            reason = "too few severities are known" if too_few else "the crashes do not tell lesser injuries from none"
            self.notices.info("outlook_no_severity", f"The hourly outlook has no p_injury: {reason}.")
            return None
        self._keep(injury_share=round(float(np.mean((sets.cases["severity"] != "O").to_numpy())), 4))
        chances = None
        with self._optional("a severity model, and gives every hour the network's share of injury crashes"):
            # Where the weather feed covers only the later years, the earlier ones could teach nothing of it.
            has_weather = np.isfinite(sets.values("wet")[:, 0])
            learned = sets.where(has_weather) if has_weather.sum() >= _ENOUGH_WITH_WEATHER else sets
            graph = self._fit_classifier("severity", self._sample(learned, "severity", speeds=False), [], speeds=False)
            table = with_interactions(self.conditions.with_typical_weather(sets.rows.gather_every(len(WEEKS))))
            chances = sets.cases.select("crash_id", pl.Series(CRASH_CHANCE, graph.run(table)[CHANCE_OUTPUT]))
        if self.record.odds_with_speeds is not None:
            with self._optional("a severity model that uses probe speeds"):
                self._fit_classifier(
                    "severity", self._sample(self._probed(sets), "severity", speeds=True), [], speeds=True
                )
        return chances

    def fit_drivers(self, vehicles: pl.DataFrame, injury_chances: pl.DataFrame | None) -> None:
        if injury_chances is not None and "crash_id" in vehicles.columns:
            unique = injury_chances.drop_nulls().unique("crash_id", keep="none")
            vehicles = vehicles.join(unique, on="crash_id", how="left")
        with self._optional("p_driver_injury"):
            groups = fit_age_groups(vehicles)
            ratios = odds_ratios(list(AGE_TERMS), groups.posterior.coefficients[1:-1], groups.posterior.errors[1:-1])
            shares, chances = groups.observed_share.round(5).tolist(), groups.chance.round(5).tolist()
            self._keep(drivers=DriverModel(observed_shares=shares, injury_chances=chances, ratios=ratios))
            self.files[stored.DRIVER_INJURY_FILE] = export_age_groups(groups)
            self.exhibits += age_group_exhibits(groups, ratios)

    @contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        try:
            yield
        except ModelFitError as error:
            self.notices.info("outlook_model_left_out", f"The hourly outlook goes without {what}. {error}")

    def _keep(self, **fields: object) -> None:
        self.record = self.record.model_copy(update=fields)

    def _probed(self, sets: MatchedSets) -> MatchedSets:
        """Fifteen-minute readings give no spread; the model then makes do with the mean."""
        spread, mean = (np.isfinite(sets.values(name)).sum() for name in ("speed_spread_mph", "speed_mph"))
        if spread > mean / 2:
            return sets.knowing("speed_spread_mph")
        rows = sets.rows.with_columns(pl.lit(np.nan).alias(name) for name in sets.rows.columns if "spread" in name)
        return replace(sets, rows=rows).knowing("speed_mph")

    def _fit_likelihood(self, sets: MatchedSets, odds: FittedOdds, *, speeds: bool = False) -> Graph:
        """Stores the odds ratios, compares the classifiers on the same sets, and returns the odds' graph."""
        self.files[graph_file("odds", speeds=speeds)] = content = export_odds(odds)
        self.exhibits.append(odds_table(_title("Hourly outlook: odds ratios", speeds), odds))
        proven = [ratio.term for ratio in odds.record.ratios if not ratio.low < 1 < ratio.high]
        with self._optional(_title("a classifier for likelihood", speeds)):
            sample = self._sample(sets.knowing(odds.terms[0].name), "likelihood", speeds=speeds)
            self._fit_classifier("likelihood", sample, proven, speeds=speeds)
        return Graph(content)

    def _usual_sun(self, graph: Graph, sets: MatchedSets, year: int) -> list[list[float]] | None:
        axes, site = self.conditions.axes, sets.cases["site"].to_numpy()
        site = site[np.isfinite(axes.up[site, 0])]
        if not len(site):
            return None
        by_hour = np.reshape(self.record.profile.week, (7, 24)).mean(axis=0)
        sun_year = SunYear(graph, self.conditions.timezone, year, by_direction=self.record.by_direction)
        return list(sun_year.held_by_profile(axes[site[:: len(site) // _SUN_SITES + 1]], by_hour).round(5).tolist())

    def _sample(self, sets: MatchedSets, task: Task, *, speeds: bool) -> Sample:
        """For likelihood every member of each set, for severity the crashes alone."""
        if task == "severity":
            sets = sets.where(sample_rows(len(sets.present), _MOST_SEVERITY_ROWS))
        is_case = np.arange(len(WEEKS)) == 0
        case, member = np.nonzero(sets.present if task == "likelihood" else sets.present & is_case)
        observed = sets.rows[case * len(WEEKS) + member]
        table = with_interactions(self.conditions.with_typical_weather(observed))
        unseen = _unseen_weather(observed.filter(case < FIT_SHARE * len(sets.present)))
        offered = [name for name in LABELS if name in table.columns and name not in (ROUTE_COLUMN, *unseen)]
        columns = [name for name in offered if table[name].is_finite().all() and (speeds or name not in SPEED_COLUMNS)]
        label = member == 0 if task == "likelihood" else (sets.cases["severity"] != "O").to_numpy()
        matrix = table.select(pl.col(columns).cast(pl.Float32)).to_numpy().astype(float)
        return Sample(tuple(columns), matrix, label.astype(float), table[ROUTE_COLUMN].to_numpy().astype(int), case)

    def _fit_classifier(self, task: Task, sample: Sample, proven: list[str], *, speeds: bool) -> Graph:
        chosen = None if self.options.classifier == "best" else self.options.classifier
        comparison = compare_classifiers(sample, balance=task == "severity", proven=proven, chosen=chosen)
        best = comparison.best
        model = ClassifierModel(
            task=task,
            with_speeds=speeds,
            name=best.name,
            columns=list(comparison.latest.columns),
            auc=round(best.auc, 4),
            matched_auc=best.matched_auc and round(best.matched_auc, 4),
        )
        self._keep(classifiers=[*self.record.classifiers, model])
        if comparison.informative or not speeds:
            self.files[graph_file(task, speeds=speeds)] = comparison.graph
        self.exhibits += classifier_exhibits(_title(f"Crash {task}", speeds), comparison)
        return Graph(comparison.graph)


def _unseen_weather(fitting_rows: pl.DataFrame) -> list[str]:
    """Conditions too rarely observed to learn. Their typical values would only stand in for place and season, and an
    hour that really had one would lie far outside what was learned.
    """
    rows = with_interactions(fitting_rows)
    weather = (term.name for term in TERMS if term.factor == "weather")
    return [name for name in weather if (rows[name].fill_nan(0) != 0).sum() < _LEAST_SIGHTINGS]


def _title(subject: str, speeds: bool) -> str:
    return f"{subject} with speeds" if speeds else subject
