"""Crashes, exposure and traffic as arrays of sites x years."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period, year_before, years_between
from roadrisk.pipeline.core.severity import FROM_COUNTS, LEVELS
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.reporting import (
    daily_completeness,
    dated_by,
    early_ends,
    located_shares,
    shares_at_intersections,
    shares_before,
    silent_site_years,
    warn_of_early_ends,
    warn_of_silence,
    warn_of_unreported,
)
from roadrisk.pipeline.features.severity_gaps import SeverityGaps
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from roadrisk.schemas.settings.screening import RankingSettings

# Crashes follow a site's yearly change in AADT less than in proportion, partly because counts are noisy.
_AADT_ELASTICITY = 0.5
# Enough to know the network's present level to 5 %.
CRASHES_FOR_A_LEVEL = 400
# Works change a site by an unknown amount, while its traffic and its place stay. This is a judgement, not a fit.
WEIGHT_BEFORE_WORKS = 0.5
_CRASHES_A_YEAR_TO_SHOW_GAPS = 240
_FEWEST_MINOR_INJURIES = 0.005
# A quarter of crashes have a minor injury, so this many without one are no accident.
_ENOUGH_UNHURT = 30


@dataclass(frozen=True)
class SiteHistory:
    """A "year" is twelve months counted back from the history's end, so the latest one is whole."""

    periods: tuple[Period, ...]
    """Oldest first."""
    years: Floats
    """Sites x years: the time for which the site's crashes were reported."""
    traffic: dict[str, Floats]
    """Each of the site set's AADTs as sites x years; NaN where unknown."""
    events: pl.DataFrame
    """One row per crash: `site`, `period`, `level` (in LEVELS), `crash_type` and `crash`, its row in the set's."""
    untold: tuple[str, ...] = ()
    """The levels of severity that the feed lumps together with a milder one."""
    other_events: pl.DataFrame | None = None
    """The same rows for the network's other kind of site, which speak for this kind where its own are too few."""
    units: pl.Series | None = None
    """The name of each site's reporting unit."""

    @property
    def tells_serious(self) -> bool:
        return "A" not in self.untold

    @property
    def latest_traffic(self) -> dict[str, Floats]:
        return {name: aadt[:, -1] for name, aadt in self.traffic.items()}

    @cached_property
    def by_level(self) -> Floats:
        """Sites x years x LEVELS."""
        cells = self.cell_of_event * len(LEVELS) + self.events["level"].to_numpy()
        counts = np.bincount(cells, minlength=self.years.size * len(LEVELS))
        return counts.reshape(*self.years.shape, len(LEVELS)).astype(float)

    @cached_property
    def severity_gaps(self) -> SeverityGaps:
        return SeverityGaps.of(self.by_level, self.units)

    @cached_property
    def cell_of_event(self) -> Indices:
        """Each crash's position in a flattened array of sites x years."""
        return (self.events["site"] * len(self.periods) + self.events["period"]).to_numpy()

    @cached_property
    def crashes(self) -> Floats:
        return self.by_level.sum(axis=2)

    @cached_property
    def ka(self) -> Floats:
        return self.by_level[:, :, :2].sum(axis=2)

    @cached_property
    def has_severity(self) -> bool:
        return bool(self.by_level[:, :, :-1].any() or self.other_by_level[:-1].any())

    @cached_property
    def other_by_level(self) -> Floats:
        """The other kind's crashes in these years, by LEVELS."""
        if self.other_events is None:
            return np.zeros(len(LEVELS))
        levels = self.other_events.filter(pl.col("period") < len(self.periods))["level"].to_numpy()
        return np.bincount(levels, minlength=len(LEVELS)).astype(float)

    @cached_property
    def exposure(self) -> Floats:
        """Sites x years, in years like the present: corrected for the site's traffic and the network's trend."""
        return self.traffic_years * self.year_effects

    @cached_property
    def year_effects(self) -> Floats:
        """Each year's level of crashes over the present's."""
        return _year_effects(self.crashes, self.traffic_years, self.years.max(axis=0))

    @property
    def total_traffic(self) -> Floats:
        """Sites x years: the sum of the known AADTs."""
        return sum(map(np.nan_to_num, self.traffic.values()), np.zeros(self.years.shape))

    @cached_property
    def traffic_years(self) -> Floats:
        """Sites x years, in years at the site's present traffic."""
        known = self.total_traffic
        return self.years * traffic_effect(known, known[:, -1:])

    def tally(self, per_crash: Floats) -> Floats:
        """Sites x years: the sum of one value for each row of `events`."""
        return np.bincount(self.cell_of_event, per_crash, self.years.size).reshape(self.years.shape).astype(float)

    def without_latest_year(self) -> "SiteHistory":
        kept = len(self.periods) - 1
        traffic = {name: aadt[:, :kept] for name, aadt in self.traffic.items()}
        events = self.events.filter(pl.col("period") < kept)
        return replace(self, periods=self.periods[:kept], years=self.years[:, :kept], traffic=traffic, events=events)


def present_years(counts: Floats, years: Floats) -> slice:
    """The fewest latest years that span twelve months and hold enough crashes to set the present level."""
    enough = (np.cumsum(counts[::-1]) >= CRASHES_FOR_A_LEVEL) & (np.cumsum(years[::-1]) >= 0.75)
    return slice(len(counts) - 1 - int(enough.argmax()) if enough.any() else 0, None)


def traffic_effect(aadt: Floats, base: Floats) -> Floats:
    """What going from the `base` AADT to this one multiplies a site's crashes by; 1 where either is 0, for unknown."""
    return np.divide(aadt, base, out=np.ones(aadt.shape), where=aadt * base > 0).clip(1 / 3, 3) ** _AADT_ELASTICITY


def site_history(sites: SiteSet, ranking: RankingSettings, notices: Notices, *, calendar: bool = False) -> SiteHistory:
    """By `calendar` years where that is asked for, or where the crashes are dated no closer."""
    periods = _periods(sites.period, calendar=calendar or dated_by(sites.crashes, "year"))
    completeness = _completeness(sites, notices)
    years = np.array([_reported_years(period, sites.period.first_day, completeness) for period in periods])
    if years.sum() < 0.9:
        notices.warn(
            "short_history",
            f"The history spans {years.sum() * 12:.1f} months. Yearly figures are scaled up from it with no "
            "correction for the season. Add earlier crash files for a firmer ranking.",
        )
    history = _as_recorded(sites, periods, years)
    history = replace(history, years=history.years * _route_shares(sites, history, ranking, notices))
    if sites.poorly_located:
        history = replace(history, years=history.years * _located_shares(sites, history, completeness))
    if ranking.crash_types:
        history = _of_types(history, ranking.crash_types)
    if history.events.is_empty() and not sites.is_one_of_several:
        raise DropRefusedError(
            "No crash of the history lies on the network.", "Check the crash files' dates, routes and measures."
        )
    return history


def _as_recorded(sites: SiteSet, periods: tuple[Period, ...], years: Floats) -> SiteHistory:
    traffic = {name: aadt @ _calendar_shares(periods) for name, aadt in sites.traffic.items()}
    events, other = _events(sites.crashes, periods), sites.neighbours.other_kind
    other_events = _events(other.crashes, periods) if other else None
    every_site = np.tile(years, (len(sites), 1))
    return SiteHistory(periods, every_site, traffic, events, _untold(sites), other_events, sites.routes)


def _route_shares(sites: SiteSet, history: SiteHistory, ranking: RankingSettings, notices: Notices) -> Floats:
    """Sites x years: the part of the time for which the site's route was reported."""
    if (units := sites.routes) is None:
        return np.ones(history.years.shape)
    years, travel = history.years[0], sum(history.latest_traffic.values()) * sites.size
    silent = silent_site_years(units, history.crashes, years, travel)
    if sites.segments is not None:
        silent &= ~silent.all(axis=1, keepdims=True)  # The segments tell whether the route was ever reported.
    # A busy street that never had a crash is most often the state's, and the city's list is not for such roads.
    is_believed = np.logical_and(silent.all(axis=1, keepdims=True), not sites.is_highway and sites.major_routes is None)
    warn_of_silence(units, silent & ~is_believed, ranking.trust_silent_routes, notices)
    warn_of_unreported(units, is_believed[:, 0], notices)
    if ranking.trust_silent_routes:
        return np.ones(history.years.shape)
    ends = early_ends(units, sites.crashes)
    warn_of_early_ends(ends, units.filter(pl.Series(silent[:, -1])), notices)
    shares = shares_before(ends, units, sites.crashes, history.periods) * ~(silent & ~is_believed)
    if sites.segments is None:
        return shares
    of_route = _shares_of_segments(sites.segments.within(sites.period), units, history, ranking)
    return np.minimum(shares, shares_at_intersections(units, history.crashes, years, of_route))


def _shares_of_segments(segments: SiteSet, routes: pl.Series, history: SiteHistory, ranking: RankingSettings) -> Floats:
    """`_route_shares` for each of these routes; 1 for one that has no segment."""
    along = _as_recorded(segments, history.periods, history.years[0])
    shares = _route_shares(segments, along, ranking, Notices(logs=False))
    row_of = {route: row for row, route in enumerate(segments.labels["route_id"])}
    return np.vstack([shares, np.ones(len(history.periods))])[[row_of.get(route, -1) for route in routes]]


def _located_shares(sites: SiteSet, history: SiteHistory, completeness: Floats) -> Floats:
    """Sites x years: the part of the crashes that could be located."""
    first = sites.period.first_day.year
    parts = _calendar_shares(history.periods, completeness + 1e-9)
    least = np.array([sites.poorly_located.get(first + year, 1.0) for year in range(len(parts))])
    crashes = np.zeros((len(sites), len(parts)))
    np.add.at(crashes, (sites.crashes["site"].to_numpy(), sites.crashes["date"].dt.year().to_numpy() - first), 1)
    return located_shares(sites.routes, crashes, history.years @ parts.T, least) @ parts


def _untold(sites: SiteSet) -> tuple[str, ...]:
    if FROM_COUNTS in sites.crashes:
        counts = {"K": "deaths", "A": "serious_injuries", "C": "injuries"}
        return ("B", *(level for level, count in counts.items() if count not in sites.crashes))
    if "severity" not in sites.crashes:
        return ()
    other = sites.neighbours.other_kind
    levels = pl.concat([sites.crashes["severity"], *([other.crashes["severity"]] if other else [])])
    minor, unhurt = int(levels.is_in(["B", "C"]).sum()), int((levels == "O").sum())
    return ("B", "C") if unhurt >= _ENOUGH_UNHURT and minor < _FEWEST_MINOR_INJURIES * unhurt else ()


def _completeness(sites: SiteSet, notices: Notices) -> Floats:
    """A kind of site with few crashes cannot show that a month is missing, and the network's crashes can."""
    own, other = daily_completeness(sites.crashes, sites.period, notices), sites.neighbours.other_kind
    years = years_between(sites.period.first_day, sites.period.last_day)
    if other is None or sites.crashes.height >= _CRASHES_A_YEAR_TO_SHOW_GAPS * years:
        return own
    both = pl.concat(crashes.select("date", "date_precision") for crashes in (sites.crashes, other.crashes))
    return np.where(own < 1, own, daily_completeness(both, sites.period, notices))


def _periods(history: Period, *, calendar: bool) -> tuple[Period, ...]:
    periods: list[Period] = []
    last_day = history.last_day
    while last_day >= history.first_day:
        first_day = date(last_day.year, 1, 1) if calendar else year_before(last_day + timedelta(days=1))
        periods.insert(0, Period(first_day=max(first_day, history.first_day), last_day=last_day))
        last_day = first_day - timedelta(days=1)
    return tuple(periods)


def _reported_years(period: Period, origin: date, completeness: Floats) -> float:
    days = completeness[(period.first_day - origin).days : (period.last_day - origin).days + 1]
    return years_between(period.first_day, period.last_day) * float(days.mean())


def _calendar_shares(periods: tuple[Period, ...], day_weights: Floats | None = None) -> Floats:
    """Calendar years x periods: the share of each period's days that falls in each year."""
    days = [pl.date_range(period.first_day, period.last_day, eager=True).dt.year().to_numpy() for period in periods]
    year, period = np.concatenate(days) - days[0][0], np.repeat(np.arange(len(days)), [len(each) for each in days])
    totals = np.zeros((year[-1] + 1, len(days)))
    np.add.at(totals, (year, period), 1 if day_weights is None else day_weights)
    return totals / totals.sum(axis=0)


def _events(crashes: pl.DataFrame, periods: tuple[Period, ...]) -> pl.DataFrame:
    def optional(name: str) -> pl.Expr:
        return pl.col(name) if name in crashes.columns else pl.lit(None, pl.String)

    later_starts = [(pl.col("date") >= period.first_day).cast(pl.Int64) for period in periods[1:]]
    level = optional("severity").fill_null("unknown").replace_strict(LEVELS, range(len(LEVELS)), return_dtype=pl.Int64)
    return crashes.select(
        pl.col("site").cast(pl.Int64),
        crash=pl.int_range(pl.len()),
        period=pl.sum_horizontal(pl.lit(0, pl.Int64), *later_starts),
        level=level,
        crash_type=optional("crash_type").str.strip_chars().str.to_lowercase(),
    )


def _of_types(history: SiteHistory, crash_types: tuple[str, ...]) -> SiteHistory:
    events, others = history.events, history.other_events
    wanted = [name.strip().lower() for name in crash_types]
    every = events if others is None else pl.concat([events, others])
    present = every["crash_type"].drop_nulls().unique().sort().to_list()
    if absent := [name for name in wanted if name not in present]:
        raise ConfigurationError(
            f"[ranking] crash_types names {', '.join(map(repr, absent))}, which no crash of the history has.",
            f"Choose among: {', '.join(present[:40])}." if present else "Map a column to crash_type in [crashes].",
        )
    is_wanted = pl.col("crash_type").is_in(wanted)
    return replace(
        history, events=events.filter(is_wanted), other_events=None if others is None else others.filter(is_wanted)
    )


def _year_effects(crashes: Floats, exposure: Floats, years: Floats) -> Floats:
    """Poisson fit of site x year effects by proportional scaling, with the present at 1."""
    by_year, by_site = crashes.sum(axis=0), crashes.sum(axis=1)
    effects = np.ones(len(by_year))
    for _ in range(8):
        expected = by_site / np.maximum(exposure @ effects, 1e-12) @ exposure
        # A few crashes' worth of shrinkage keeps a thin year from swinging.
        effects = (by_year + 5) / (expected + 5)
    present = present_years(by_year, years)
    return effects / np.average(effects[present], weights=expected[present] + 1e-12)


def weight_after_works(sites: SiteSet, history: SiteHistory) -> Floats:
    """Sites x years: what a year's record still counts for, given what has been built there since."""
    weights = np.ones(history.years.shape)
    if sites.works is not None:
        works = sites.works.join(sites.labels.select("site", "site_id"), on="site_id")
        if (last_day := history.periods[-1].last_day) < sites.period.last_day:
            works = works.filter(pl.col("end_date") <= last_day)  # A backtest must not know what was built later.
        for year, period in enumerate(history.periods):
            days = (period.last_day - period.first_day).days + 1
            before = (((pl.col("end_date") - period.first_day).dt.total_days() + 1) / days).clip(0, 1)
            changed = works.group_by("site").agg((before * pl.col("share")).sum().clip(0, 1).alias("changed"))
            weights[changed["site"].to_numpy(), year] -= (1 - WEIGHT_BEFORE_WORKS) * changed["changed"].to_numpy()
    return weights
