"""One block of sites by hours, and how it is scored."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.outlook.clock import Clock, local_times, utc_times
from roadrisk.pipeline.outlook.conditions import Conditions, distinct_rows, wet_or_dry
from roadrisk.pipeline.outlook.profiles import SiteProfiles
from roadrisk.pipeline.outlook.stored import DRIVER_INJURY_FILE, OutlookRecord, Task, graph_file
from roadrisk.pipeline.outlook.usual import SunYear, usual_weather
from roadrisk.schemas.fields.outlook import OUTLOOK, RISK_CLASSES
from roadrisk.schemas.units import HOURS_PER_YEAR

NEUTRAL_LIKELIHOOD = 0.2
_CLASS_LIMITS = (0.3, 0.6, 0.75)
_SITES_AT_ONCE = 256


@dataclass(frozen=True)
class OutlookShard:
    """Holds all that it needs, so that any process can score it, in any order and more than once."""

    number: int
    seconds: Indices
    """The hours' starts, since 1970 in UTC."""
    sites: pl.DataFrame
    """`site_id`, `yearly_crashes`, `yearly_risk` against its own kind per unit of size, and the profile's effects."""
    conditions: Conditions
    record: OutlookRecord
    graphs: dict[str, bytes]
    usual_speeds: dict[int, Floats]
    """By direction: [sites, hour by day type], NaN for a site whose usual speeds are not known. May be empty."""
    age_group_shares: tuple[float, ...]


def risk_class(relative_risk: Floats) -> pl.Series:
    """Cuts R / (R + 4) at 0.3, 0.6 and 0.75, the limits of Dimitrijevic et al. (2022), doi:10.3390/app12020856.

    R is the relative risk, and R / (R + 4) the score that it would get in their sample of four controls to a crash.
    """
    return pl.Series(RISK_CLASSES).gather(np.searchsorted(_CLASS_LIMITS, relative_risk / (relative_risk + 4)))


def score_shard(shard: OutlookShard) -> pl.DataFrame:
    """The shard's rows of `outlook.parquet`, by site and hour."""
    site, hour = np.indices((shard.sites.height, len(shard.seconds))).reshape(2, -1)
    local = local_times(shard.seconds, shard.conditions.timezone)
    graphs = {name: Graph(content) for name, content in shard.graphs.items()}
    first, cases = _cases(shard, site, hour, graphs)
    row, weight = cases["row"].to_numpy(), cases["weight"].to_numpy().astype(float)

    weight = weight / np.bincount(row, weight)[row]

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(row, weight * values), float)

    profile, usual_sun = _profile_and_usual_sun(shard, local, graphs.get(graph_file("odds", speeds=False)))
    odds = _relative_odds(shard, cases, graphs)
    mean_odds = mean(odds)
    ratio = mean_odds / usual_sun
    relative_risk = shard.sites["yearly_risk"].to_numpy()[site] * profile * ratio
    columns = {
        "site_id": shard.sites["site_id"].gather(site),
        "hour_utc": utc_times(shard.seconds).gather(hour),
        "hour_local": local.gather(hour),
        "expected_crashes": shard.sites["yearly_crashes"].to_numpy()[site] / HOURS_PER_YEAR * profile * ratio,
        "relative_risk": relative_risk,
        "conditions_ratio": ratio.round(4),
        "likelihood": mean(_chance("likelihood", cases, graphs, NEUTRAL_LIKELIHOOD)).round(4),
        "risk_class": risk_class(relative_risk),
        "sun_glare": (first["sun_glare"] + first["sun_behind"] > 0).set(
            pl.Series(~shard.conditions.axes.known[site]), None
        ),
        "weather_missing": first["wet"].is_nan(),
        "speeds_used": mean(cases["usual_speeds"].is_finite().to_numpy()) > 0,
    }
    # Given a crash, the riskier direction and weather are the likelier.
    share = shard.record.injury_share
    injury = mean(_chance("severity", cases, graphs, np.nan if share is None else share) * odds) / mean_odds
    columns["p_injury"] = pl.Series(injury.round(4), nan_to_null=True)
    if DRIVER_INJURY_FILE in graphs:
        injury = np.nan_to_num(injury, nan=0.5).round(4)
        distinct, which = distinct_rows(injury)
        shares = np.tile(shard.age_group_shares, (len(distinct), 1))
        inputs = np.column_stack([injury[distinct], shares]).astype(np.float32)
        columns["p_driver_injury"] = graphs[DRIVER_INJURY_FILE].run_matrix(inputs)["p_driver_injury"].round(4)[which]
    return pl.DataFrame({name: columns[name] for name in OUTLOOK.names if name in columns})


def _cases(
    shard: OutlookShard, site: Indices, hour: Indices, graphs: dict[str, Graph]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """What was observed of each row, and the weighted cases that it averages over: by direction, and wet or dry."""
    conditions, speed_graph = shard.conditions, graphs.get(graph_file("odds", speeds=True))

    def observe(rows: Indices, direction: int) -> pl.DataFrame:
        table = conditions.observe(site[rows], shard.seconds[hour[rows]], np.full(len(rows), direction))
        usual = np.full(len(rows), np.nan)
        if speed_graph is not None and shard.usual_speeds:
            # A window with a single reading has a mean but no spread, and will not do for a model that needs one.
            needed = "speed_spread_mph" if "speed_spread_mph" in speed_graph.columns else "speed_mph"
            covered = table[needed].is_finite().to_numpy()
            usual[covered] = shard.usual_speeds[direction][site[rows], table["hour_by_day_type"].to_numpy()][covered]
        return table.with_columns(row=rows, usual_speeds=usual, weight=1.0)

    first = cases = observe(np.arange(len(site)), 1 if shard.record.by_direction else 0)
    if shard.record.by_direction:
        differ = (first["sun_glare"] + first["sun_behind"] > 0).to_numpy()
        if shard.usual_speeds:
            forwards, backwards = (np.isfinite(usual[site, 0]) for usual in shard.usual_speeds.values())
            differ = differ | forwards | backwards
        cases = pl.concat([first, observe(np.flatnonzero(differ), -1)], rechunk=True)
    return first, wet_or_dry(conditions.with_typical_weather(cases))


def _relative_odds(shard: OutlookShard, cases: pl.DataFrame, graphs: dict[str, Graph]) -> Floats:
    """Each case's odds over those of its usual weather and speeds."""
    odds = np.ones(cases.height)
    with_speeds = cases["usual_speeds"].is_finite().to_numpy()
    for speeds, rows in ((False, ~with_speeds), (True, with_speeds)):
        graph = graphs.get(graph_file("odds", speeds=speeds))
        if graph is not None and rows.any():
            table = cases.select(*graph.columns, "site", "season_cell", "usual_speeds").filter(rows)
            distinct, cell = distinct_rows(table["season_cell"].to_numpy())
            cells = table["season_cell"].to_numpy()[distinct]
            every_site, every_cell = np.indices((shard.sites.height, len(cells))).reshape(2, -1)
            usual = usual_weather(graph, shard.conditions, every_site, cells[every_cell])
            usual = usual[table["site"].to_numpy() * len(cells) + cell] * table["usual_speeds"].fill_nan(1).to_numpy()
            odds[rows] = np.prod(list(graph.run(table).values()), axis=0) / usual
    return odds


def _profile_and_usual_sun(shard: OutlookShard, local: pl.Series, graph: Graph | None) -> tuple[Floats, Floats]:
    """By row. The second is what to divide the sun's factor by, so that the site's year keeps its total."""
    clock, record, axes = Clock.of(local), shard.record, shard.conditions.axes
    profile, usual_sun = np.ones((2, shard.sites.height, len(local)))
    sun_year = graph and SunYear(graph, shard.conditions.timezone, local[0].year, by_direction=record.by_direction)
    effects = [shard.sites[name].to_numpy().astype(float) for name in ("week_effects", "year_effects")]
    for start in range(0, shard.sites.height, _SITES_AT_ONCE):
        block = slice(start, start + _SITES_AT_ONCE)
        profiles = SiteProfiles.of(record.profile, *(by_site[block] for by_site in effects))
        profile[block] = profiles.at(clock)
        if sun_year and record.usual_sun:
            placed: Mask = np.isfinite(axes.up[block, 0])
            held = np.where(placed[:, None, None], np.array(record.usual_sun), 1)
            level = profiles.average(sun_year.factors(axes[block]) / held)
            usual_sun[block] = held[:, clock.month, clock.hour] * level[:, None]
    return profile.ravel(), usual_sun.ravel()


def _chance(task: Task, cases: pl.DataFrame, graphs: dict[str, Graph], fallback: float) -> Floats:
    """The classifier with speeds where they are covered, else the one without. Equal rows are scored once."""
    chance = np.full(cases.height, fallback)
    waiting = np.ones(cases.height, bool)
    for speeds in (True, False):
        graph = graphs.get(graph_file(task, speeds=speeds))
        rows = waiting & cases["usual_speeds"].is_finite().to_numpy() if speeds else waiting
        if graph is not None and rows.any():
            table = cases.select(graph.columns).filter(rows)
            distinct, which = distinct_rows(table.hash_rows().to_numpy())
            chance[rows] = graph.run(table[distinct])["chance"][which]
            waiting = waiting & ~rows
    return chance
