"""What was understood of a drop, in one screen: someone who knows the network sees a misreading at a glance."""

import polars as pl
import polars.selectors as cs

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.core.severity import FROM_COUNTS
from roadrisk.pipeline.feeds.drop import Drop, UnusedColumns
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.fields.feeds import ROAD_USERS, SEVERITIES
from roadrisk.schemas.record import Record
from roadrisk.schemas.units import MeasureUnit

UNKNOWN = "Unknown"
_NOT_RECORDED = "not recorded"
_PEOPLE = ("deaths", "serious_injuries")
_COLUMNS_NAMED = 10


class AadtRange(Record):
    lowest: float
    median: float
    """By length: half of the road with an AADT carries no more."""
    highest: float


class RoadUserCrashes(Record):
    crashes: int
    ka_crashes: int | None
    """None without severities."""
    not_recorded: int
    """The crashes that do not say whether there was such a road user."""


class Understood(Record):
    """The crashes are those that were placed on a site, which are the ones that the ranking counts."""

    measure_unit: MeasureUnit
    length: float
    routes: int
    sites: int
    aadt: AadtRange | None
    length_without_aadt: float
    crashes: int
    crashes_not_placed: int
    crashes_by_year: dict[int, dict[str, int]]
    """Every year of the history, by every KABCO severity and `UNKNOWN`."""
    crashes_by_hour: list[int]
    """From 0 to 23, local time, of the crashes that have a time."""
    unused_columns: tuple[UnusedColumns, ...]
    intersections: int = 0
    intersections_with_aadt: int = 0
    crashes_at_intersections: int = 0
    """Among `crashes`."""
    severity_from_counts: bool = False
    road_users: dict[str, RoadUserCrashes | None]
    """For pedestrian, bicycle and motorcycle. None where no crash records it, as for the two below."""
    deaths: int | None
    serious_injuries: int | None
    crash_groups: dict[str, int]
    """The commonest first, and then `UNKNOWN`."""

    def facts(self) -> dict[str, str]:
        """In words, by heading."""
        unit, timed = self.measure_unit, sum(self.crashes_by_hour)
        network = f"{self.length:,.1f} {unit} on {counted(self.routes, 'route')}, in {counted(self.sites, 'site')}"
        aadt = "not known"
        if self.aadt:
            aadt = f"{self.aadt.lowest:,.0f} to {self.aadt.highest:,.0f}, median {self.aadt.median:,.0f}"
            if self.length_without_aadt:
                aadt += f"; not known on {self.length_without_aadt:,.2f} {unit}"
        share = "all" if timed == self.crashes else f"{timed:,}"
        crashes = f"{self.crashes:,} on the network, {share if timed else 'none'} with a time of day"
        if self.crashes_not_placed:
            crashes += f"; {self.crashes_not_placed:,} more on no site"
        if self.severity_from_counts:
            crashes += "\nSeverities come from counts of casualties: C is any other injury, and O none of those counted"
        unused = "\n".join(
            f"{feed}: {some_of(names, _COLUMNS_NAMED)}" for feed, names in self._unused_by_feed().items()
        )
        facts = {"Network": network, "AADT": aadt} if self.sites else {"Network": "intersections alone, with no roads"}
        if self.intersections:
            facts["Intersections"] = (
                f"{self.intersections:,}, with {self.crashes_at_intersections:,} of the crashes; "
                f"the major road's AADT is known at {self.intersections_with_aadt:,}"
            )
        facts["Crashes"] = crashes
        people = {"killed": self.deaths, "seriously injured": self.serious_injuries}
        if any(count is not None for count in people.values()):
            said = (
                f"{words} not counted" if count is None else f"{count:,} {words}" for words, count in people.items()
            )
            facts["People"] = "; ".join(said)
        users = (f"{user}: {_in_words(found)}" for user, found in self.road_users.items())
        groups = [f"{name.replace('_', ' ')} {count:,}" for name, count in self.crash_groups.items() if name != UNKNOWN]
        if groups and UNKNOWN in self.crash_groups:
            groups.append(f"{_NOT_RECORDED} for {self.crash_groups[UNKNOWN]:,}")
        return facts | {
            "Road users": "\n".join(users),
            "Crash groups": ", ".join(groups) or _NOT_RECORDED,
            "Unused columns": unused or "none",
        }

    def _unused_by_feed(self) -> dict[str, list[str]]:
        """A feed's yearly files mostly share their columns."""
        by_feed: dict[str, list[str]] = {}
        for unused in self.unused_columns:
            by_feed.setdefault(unused.feed, []).extend(unused.columns)
        return {feed: list(dict.fromkeys(names)) for feed, names in by_feed.items() if names}

    def year_table(self) -> tuple[list[str], list[list[str | int]]]:
        """Headings and rows. A severity that no crash has is shown if any crash has one, since that is suspect."""
        totals = {name: sum(year[name] for year in self.crashes_by_year.values()) for name in (*SEVERITIES, UNKNOWN)}
        shown = [name for name in totals if name != UNKNOWN or totals[name]]
        if totals[UNKNOWN] == self.crashes:
            shown = [UNKNOWN]
        years = {str(year): counts for year, counts in self.crashes_by_year.items()} | {"All": totals}
        rows: list[list[str | int]] = [
            [year, *(counts[name] for name in shown), sum(counts.values())] for year, counts in years.items()
        ]
        return ["Year", *shown, "All"], rows

    def hour_shares_pct(self) -> list[float]:
        """Empty where no crash has a time."""
        timed = sum(self.crashes_by_hour)
        return [100 * crashes / timed for crashes in self.crashes_by_hour] if timed else []


def what_was_understood(drop: Drop, network: Network) -> Understood:
    sites, intersections = network.sites, network.intersections
    placed = [network.crashes, *([intersections.crashes] if intersections else [])]
    needed = cs.by_name("date", "time", "severity", "crash_group", *ROAD_USERS, *_PEOPLE, require_all=False)
    crashes = pl.concat((part.select(needed) for part in placed), how="diagonal_relaxed")
    severity = pl.col("severity").fill_null(UNKNOWN) if "severity" in crashes.columns else pl.lit(UNKNOWN)
    years = range(network.history.first_day.year, network.history.last_day.year + 1)
    by_year = {year: dict.fromkeys((*SEVERITIES, UNKNOWN), 0) for year in years}
    keys = crashes.with_columns(year=pl.col("date").dt.year(), severity=severity)
    for year, name, count in keys.group_by("year", "severity").len().iter_rows():
        by_year[year][name] = count
    by_hour = dict(crashes["time"].dt.hour().value_counts().iter_rows()) if "time" in crashes.columns else {}
    return Understood(
        measure_unit=network.measure_unit,
        length=sites["length"].sum(),
        routes=sites["route_id"].n_unique(),
        sites=sites.height,
        aadt=_aadt_range(sites),
        length_without_aadt=sites.filter(pl.col("aadt").is_null())["length"].sum(),
        crashes=crashes.height,
        crashes_not_placed=drop.crashes.height - crashes.height,
        crashes_by_year=by_year,
        crashes_by_hour=[by_hour.get(hour, 0) for hour in range(24)],
        unused_columns=drop.unused_columns,
        severity_from_counts=FROM_COUNTS in drop.crashes,
        intersections=intersections.sites.height if intersections else 0,
        intersections_with_aadt=intersections.sites["aadt_major"].count() if intersections else 0,
        crashes_at_intersections=crashes.height - network.crashes.height,
        road_users={user: _road_user_crashes(crashes, user) for user in ROAD_USERS},
        crash_groups=_crash_groups(crashes),
        **{name: crashes[name].sum() if _is_recorded(crashes, name) else None for name in _PEOPLE},
    )


def _is_recorded(crashes: pl.DataFrame, name: str) -> bool:
    return name in crashes and crashes[name].count() > 0


def _road_user_crashes(crashes: pl.DataFrame, user: str) -> RoadUserCrashes | None:
    if not _is_recorded(crashes, user):
        return None
    theirs = crashes.filter(user)
    severe = theirs.filter(pl.col("severity").is_in(["K", "A"])).height if _is_recorded(crashes, "severity") else None
    return RoadUserCrashes(crashes=theirs.height, ka_crashes=severe, not_recorded=crashes[user].null_count())


def _in_words(found: RoadUserCrashes | None) -> str:
    if found is None:
        return _NOT_RECORDED
    words = f"{found.crashes:,} {'crash' if found.crashes == 1 else 'crashes'}"
    words += "" if found.ka_crashes is None else f", {found.ka_crashes:,} of them KA"
    return words + (f"; {_NOT_RECORDED} for {found.not_recorded:,}" if found.not_recorded else "")


def _crash_groups(crashes: pl.DataFrame) -> dict[str, int]:
    groups = crashes.get_column("crash_group", default=pl.repeat(None, crashes.height, eager=True)).cast(pl.String)
    counts = groups.alias("group").fill_null(UNKNOWN).value_counts()
    return dict(counts.sort(pl.col("group") == UNKNOWN, "count", "group", descending=[False, True, False]).rows())


def _aadt_range(sites: pl.DataFrame) -> AadtRange | None:
    known = sites.select("aadt", "length").drop_nulls().sort("aadt")
    if known.is_empty():
        return None
    upper_half = known.filter(pl.col("length").cum_sum() >= pl.col("length").sum() / 2)
    return AadtRange(lowest=known["aadt"][0], median=upper_half["aadt"][0], highest=known["aadt"][-1])
