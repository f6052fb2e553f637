"""How completely each day and each site was reported, so that missing reports do not pass for safer roads."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl
from scipy.special import pdtr

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.core.periods import Period

# Even the lockdowns of 2020 left a month with about half of its usual crashes.
_MISSING_MONTH_SHARE = 0.35
_LATE_SHARE = 0.7
CHANCE = 1e-3
_LONGEST_LAG_DAYS = 182
_YEAR_DAYS = 364  # whole weeks, so that weekdays line up
_COARSE_SHARE = 0.05
# A route truly five times safer than expected would still show a crash in 98 % of histories.
_MANY_CRASHES = 20
_NAMED_ROUTES = 8
# A route needs this many crashes in a poorly located year for its own shortfall to count as much as the network's.
_ROUTE_SHRINKAGE = 10
# The unlocated crashes are evidence already, so a shortfall need not be as clear as one that stands alone.
_SHORT_CHANCE = 0.05


def dated_by(crashes: pl.DataFrame, precision: str) -> bool:
    """Whether enough crashes have only this precision for it to set the time scale."""
    return (crashes["date_precision"] == precision).sum() > _COARSE_SHARE * crashes.height


def daily_completeness(crashes: pl.DataFrame, history: Period, notices: Notices) -> Floats:
    """For each day of the history, the share of its crashes that the feed is taken to hold."""
    days = pl.date_range(history.first_day, history.last_day, eager=True)
    completeness = np.ones(len(days))
    if dated_by(crashes, "year"):
        return completeness
    month = (days.dt.year().cast(pl.Int64) * 12 + days.dt.month()).to_numpy()
    month = month - month[0]
    by_month = dated_by(crashes, "month")
    counts = _daily_counts(crashes, history.first_day, len(days))
    if by_month:
        counts = (np.bincount(month, counts) / np.bincount(month))[month]

    blocks = month if by_month else (np.arange(len(days)) - len(days)) // 7
    lag_start = _mark_late_reports(counts, blocks, completeness)
    if lag_start < len(days):
        notices.warn(
            "crashes_still_arriving",
            f"From {days[lag_start]} on the crash feed holds about {completeness[lag_start:].mean():.0%} of the usual "
            "count, as when reports are still arriving. Those days count as that much less exposure. "
            "To leave them out, give an earlier --as-of.",
        )
    if gaps := _mark_missing_months(counts[:lag_start], month[:lag_start], completeness):
        names = ", ".join(f"{days[day]:%Y-%m}" for day in gaps)
        notices.warn(
            "crash_months_missing",
            f"The crash feed has few or no crashes in {names}. That time is left out of the exposure. "
            "Check that the export holds every month.",
        )
    return completeness


def _daily_counts(crashes: pl.DataFrame, first_day: date, days: int) -> Floats:
    dated = crashes.filter(pl.col("date_precision") != "year")
    offsets = (dated["date"] - first_day).dt.total_days().to_numpy()
    return np.bincount(offsets.clip(0, days - 1), minlength=days).astype(float)


def _too_few(count: float, usual: float, share: float) -> bool:
    return count < share * usual and pdtr(round(count), usual) < CHANCE


def _mark_late_reports(counts: Floats, blocks: np.ndarray, completeness: Floats) -> int:
    """Walk back over the weeks or months that fall short; returns the first day of that run."""
    settled = max(len(counts) - _LONGEST_LAG_DAYS, len(counts) // 2)
    usual = _usual_counts(counts, settled)
    start = len(counts)
    shares = np.ones(len(counts))
    for block in np.unique(blocks[settled:])[::-1]:
        inside = np.flatnonzero(blocks == block)
        count, expected = counts[inside].sum(), usual[inside].sum()
        if count >= _LATE_SHARE * expected:
            break
        start, shares[inside] = int(inside[0]), count / expected
    if not _too_few(counts[start:].sum(), usual[start:].sum(), _LATE_SHARE):
        return len(counts)
    completeness[start:] = shares[start:]
    return start


def _usual_counts(counts: Floats, settled: int) -> Floats:
    """A cautious daily norm: the settled recent level, lowered where earlier years show a quiet season."""
    recent = counts[max(settled - _YEAR_DAYS, 0) : settled]
    usual = np.full(len(counts), recent.mean() if len(recent) else 0.0)
    seasons = []
    for end in range(len(counts) - _YEAR_DAYS, _YEAR_DAYS - 1, -_YEAR_DAYS):
        year = counts[end - _YEAR_DAYS : end]
        if year.any():
            seasons.append(np.convolve(np.pad(year, 7, mode="edge"), np.ones(15) / 15, "valid") / year.mean())
    if seasons:
        usual[-_YEAR_DAYS:] *= np.minimum(np.median(seasons, axis=0), 1)
    return usual


def _mark_missing_months(counts: Floats, month: np.ndarray, completeness: Floats) -> list[int]:
    """Returns the first day of each month that is all but empty."""
    totals, days = np.bincount(month, counts), np.bincount(month)
    if not totals.any():
        return []
    rates = totals / days
    overall = np.median(rates[totals > 0])
    gaps = []
    for index, (total, length) in enumerate(zip(totals, days, strict=True)):
        # A road that is quiet every winter is not missing its winters.
        same_season = [rates[other] for other in range(index % 12, len(rates), 12) if other != index]
        usual = min(overall, max(same_season, default=overall)) * length
        if _too_few(total, usual, _MISSING_MONTH_SHARE):
            inside = np.flatnonzero(month == index)
            completeness[inside] = total / usual
            gaps.append(int(inside[0]))
    return gaps


def unit_numbers(units: pl.Series | None, sites: int) -> Indices:
    """Each site's reporting unit; 0 stands for none."""
    return np.zeros(sites, np.int64) if units is None else units.rank("dense").fill_null(0).cast(pl.Int64).to_numpy()


def unit_totals(unit: Indices, values: Floats) -> Floats:
    """Units x anything, from sites x anything."""
    return np.stack([np.bincount(unit, column) for column in values.T], axis=1)


def silent_site_years(units: pl.Series, crashes: Floats, years: Floats, travel: Floats) -> Mask:
    """Sites x years: true where the site's whole reporting unit has no crash although many are expected."""
    route = unit_numbers(units, len(units))
    counts = unit_totals(route, crashes)
    traffic = np.bincount(route, np.nan_to_num(travel) * (route > 0))
    totals = counts.sum(axis=1)
    reporting = (totals > 0) & (traffic > 0)
    never = np.zeros(len(totals), bool)
    if reporting.any():
        rates = totals[reporting] / traffic[reporting]
        rate = min(np.median(rates), np.average(rates, weights=traffic[reporting]))
        never = (totals == 0) & (rate * traffic >= _MANY_CRASHES)

    years_with_reports = ((counts > 0) * years).sum(axis=1)
    yearly = totals / np.maximum(years_with_reports, 1)
    lapsed = (counts == 0) & (np.outer(yearly, years) >= _MANY_CRASHES)
    return (never[:, None] | lapsed)[route] & (route > 0)[:, None]


def warn_of_silence(units: pl.Series, silent: Mask, trusted: bool, notices: Notices) -> None:
    routes = units.filter(pl.Series(silent.sum(axis=1) > 0)).unique(maintain_order=True).to_list()
    if not routes:
        return
    treatment = (
        "They are taken as truly crash-free, because [ranking] trust_silent_routes is set."
        if trusted
        else "That time is taken as unreported, not as safe, so their figures rely on the SPF. Check their "
        "route ids and who reports their crashes; if they truly had none, set [ranking] trust_silent_routes."
    )
    notices.warn(
        "silent_routes",
        f"No crashes for a year or more where {_MANY_CRASHES} or more are expected, on "
        f"{some_of(routes, _NAMED_ROUTES)}. {treatment}",
    )


def warn_of_unreported(units: pl.Series, never: Mask, notices: Notices) -> None:
    if streets := units.filter(pl.Series(never)).unique(maintain_order=True).to_list():
        notices.warn(
            "silent_routes",
            f"No crashes at all where {_MANY_CRASHES} or more are expected, on {some_of(streets, _NAMED_ROUTES)}. They "
            "rank as reported, which is too low if another police force has their crashes. Add those, or leave such "
            "streets out with `filter` under [[roads]].",
        )


def early_ends(units: pl.Series, crashes: pl.DataFrame) -> dict[str, date]:
    """The last day of each unit whose reports stop, judged by the share of the others' crashes that came later."""
    span = pl.col("date_precision").cast(pl.String).replace_strict({"year": "1y", "month": "1mo"}, default="1d")
    latest_day = pl.col("date").dt.offset_by(span).dt.offset_by("-1d")
    routes = crashes.group_by(unit=units.gather(crashes["site"])).agg(pl.len(), last=latest_day.max())
    until_then = pl.lit(crashes["date"].sort().search_sorted(routes["last"], side="right")).cast(pl.Float64)
    expected = pl.col("len") * (crashes.height - until_then) / (crashes.height - pl.col("len")).clip(1)
    return dict(routes.filter(expected >= _MANY_CRASHES).drop_nulls().sort("unit").select("unit", "last").rows())


def shares_before(ends: dict[str, date], units: pl.Series, crashes: pl.DataFrame, periods: Sequence[Period]) -> Floats:
    """Sites x years: the part of each year before the unit's end.

    Time is measured in the other units' crashes, which allows for the season and for months that all of them lack.
    """
    shares = np.ones((len(units), len(periods)))
    dates = crashes["date"].filter(~units.gather(crashes["site"]).is_in(list(ends)).fill_null(value=False))
    for year, period in enumerate(periods):
        inside = dates.filter(dates.is_between(period.first_day, period.last_day))
        if ends and len(inside):
            before = {unit: (inside <= last).sum() / len(inside) for unit, last in ends.items()}
            shares[:, year] = units.replace_strict(before, default=1.0, return_dtype=pl.Float64).fill_null(1).to_numpy()
    return shares


def warn_of_early_ends(ends: dict[str, date], already_silent: pl.Series, notices: Notices) -> None:
    if named := [f"{route} after {last}" for route, last in ends.items() if route not in already_silent]:
        notices.warn(
            "route_reports_stop",
            f"No crashes where {_MANY_CRASHES} or more are expected, on {some_of(named, _NAMED_ROUTES)}. That time "
            "is taken as unreported, not as safe. Check the route id and who reports its crashes; if the road was "
            "closed, set [ranking] trust_silent_routes.",
        )


def shares_at_intersections(units: pl.Series, crashes: Floats, years: Floats, of_route: Floats) -> Floats:
    """Sites x years: where the major route's segments lack reports, the share that its intersections hold.

    They may hold more than `of_route` says, as the cross streets' crashes may still be reported.
    """
    unit, is_whole = unit_numbers(units, len(units)), of_route == 1
    counts = unit_totals(unit, crashes)[unit]
    yearly = (counts * is_whole).sum(axis=1) / np.maximum(is_whole @ years, 1e-9)
    return np.clip(counts / np.maximum(np.outer(yearly, years), 1e-9), of_route, 1)


def located_shares(units: pl.Series | None, crashes: Floats, years: Floats, least: Floats) -> Floats:
    """Sites x calendar years, as `crashes` and `years` are: the share of the site's crashes that was located.

    `least` is each year's located share over the best year's, or 1. The year may hold more than that, since what was
    not located may be an addition to the export, such as local roads, or lie on routes whose `years` allow for it.
    """
    unit, is_good = unit_numbers(units, len(crashes)), least == 1
    counts, time = unit_totals(unit, crashes), unit_totals(unit, years)
    good_time = time @ is_good
    usual = time * np.divide(counts @ is_good, good_time, out=np.zeros(len(time)), where=good_time > 0)[:, None]
    counts *= usual > 0
    held = np.divide(counts.sum(axis=0), usual.sum(axis=0), out=least.copy(), where=usual.any(axis=0))
    overall = np.clip(held, least, 1)
    # The loss may lie on some routes alone, as when their ids change.
    own = (counts + _ROUTE_SHRINKAGE) / (usual * held + _ROUTE_SHRINKAGE)
    is_short = ~is_good & (~usual.any(axis=0) | (pdtr(counts.sum(axis=0), usual.sum(axis=0)) < _SHORT_CHANCE))
    return np.where(is_short, np.minimum(overall * own, 1), 1)[unit]
