"""Warns of what in a history may be real, and so gets no correction, but would move the figures if it is not."""

import numpy as np
import polars as pl
from scipy.special import bdtr

from pipeline.core.arrays import Floats
from pipeline.core.notices import Notices, some_of
from pipeline.core.sites import SiteSet
from pipeline.features.site_history import SiteHistory, present_years
from pipeline.screening.severity import split_counts, years_with_severity

# The lockdowns of 2020 took about a quarter off a year's crashes.
_COUNT_RATIO = 1.5
_SHARE_RATIO = 1.25
_CHANCE = 1e-3
_MANY_UNKNOWN = 0.1
# Fewer crashes than this, in a year or on a route, could lack their severity by chance.
_FEWEST_UNKNOWN = 20
# A route stands out when its share without a severity is this much above the other routes'.
_ROUTE_SURPLUS = 0.2
_COUNTED = "count as neither fatal nor serious"


def warn_of_no_crashes(sites: SiteSet, notices: Notices) -> None:
    """One kind of site without a crash, beside another with many, tells of how crashes are placed."""
    other = sites.neighbours.other_kind
    if other and sites.crashes.is_empty():
        notices.warn(
            "site_kind_without_crashes",
            f"None of the {other.crashes.height:,} located crashes is at such a site, so their figures are next to 0 "
            "and their order means little. Check whether the export holds only one kind of crash or moves crashes to "
            "the nearest intersection, and `junction_related` under [crashes].",
        )


def warn_of_level_shifts(history: SiteHistory, notices: Notices) -> None:
    """The latest years set the level of every figure, so they must not be unlike the years before them."""
    crashes, years = history.crashes.sum(axis=0), history.years.max(axis=0)
    present = present_years(crashes, years).start
    since = history.periods[present].first_day
    # Each site's crashes are spread over the time for which it reported, so a silent route is no fall.
    usual = history.crashes.sum(axis=1) / np.maximum(history.years.sum(axis=1), 1e-9) @ history.years
    if ratio := _clear_ratio(crashes, usual, present, _COUNT_RATIO):
        notices.warn(
            "crash_level_shifted",
            f"Since {since} there are {ratio:.2f} times as many crashes a year as before, and every yearly figure "
            "follows the new level. Check for a missing or doubled file, or a change in what is reported.",
        )
    if not history.has_severity:
        return
    ka, trials = (counts.sum(axis=0) for counts in split_counts(history, "ka"))
    # KA crashes are rarer, so their level may rest on more years than that of all crashes.
    first = present_years(np.minimum(ka, trials - ka), years).start
    if first < present and (ratio := _clear_ratio(ka[first:], trials[first:], present - first, _SHARE_RATIO)):
        notices.warn(
            "severity_mix_shifted",
            f"Since {since} the share of crashes that are fatal or serious is {ratio:.2f} times what it was. "
            f"expected_ka rests on such crashes since {history.periods[first].first_day}, so it follows a change in "
            "them slowly. Check for a change in which crashes are reported or in the severity codes; `first_day` under "
            "[coverage] leaves out the years before it.",
        )


def _clear_ratio(counts: Floats, bases: Floats, cut: int, least: float) -> float | None:
    """The rate from year `cut` on over the rate before, where it is `least` times off and not by chance."""
    before, after = round(counts[:cut].sum()), round(counts[cut:].sum())
    if not (before and bases[cut:].any()):
        return None
    share = bases[cut:].sum() / bases.sum()
    ratio = float(after / before * (1 - share) / share)
    chance = min(bdtr(after, before + after, share), bdtr(before, before + after, 1 - share))
    return ratio if chance < _CHANCE and not 1 / least <= ratio <= least else None


def warn_of_severity_gaps(units: pl.Series | None, history: SiteHistory, notices: Notices) -> None:
    """A crash of unknown severity counts as not KA, so a gap would pass for a safer road."""
    usable = years_with_severity(history)
    for period, counted, crashes in zip(history.periods, usable, history.crashes.sum(axis=0), strict=True):
        if crashes and not counted:
            notices.warn(
                "severity_year_missing",
                f"The crashes from {period.first_day} to {period.last_day} have next to no severities, so severity "
                "shares come from the other years. Check that those files have the severity column.",
            )
    if history.tells_serious and not (history.ka.any() or history.other_by_level[:2].any()):
        notices.warn(
            "no_ka_crashes",
            "No crash of the history is fatal or serious, so expected_ka is next to 0 and only follows the number of "
            "crashes. Check that the export holds such crashes, and the severity codes in [crashes].",
        )
    unknown, crashes = history.by_level[:, :, -1] * usable, history.crashes * usable
    _warn_of_periods(unknown.sum(axis=0), crashes.sum(axis=0), history, notices)
    if units is not None:
        _warn_of_units(
            pl.DataFrame({"unit": units, "unknown": unknown.sum(axis=1), "crashes": crashes.sum(axis=1)}), notices
        )


def _warn_of_periods(unknown: Floats, crashes: Floats, history: SiteHistory, notices: Notices) -> None:
    """The latest year sets the present share of KA, so a gap there matters even where the whole history hides it."""
    if (share := unknown.sum() / max(crashes.sum(), 1)) > _MANY_UNKNOWN:
        seen = f"{share:.0%} of crashes"
    elif unknown[-1] >= _FEWEST_UNKNOWN and (share := unknown[-1] / crashes[-1]) > _MANY_UNKNOWN:
        seen = f"{share:.0%} of the crashes since {history.periods[-1].first_day}"
    else:
        return
    notices.warn(
        "severity_unknown",
        f"{seen} have no severity and {_COUNTED}, so expected_ka may be too low. "
        "Check the severity codes in [crashes].",
    )


def _warn_of_units(sites: pl.DataFrame, notices: Notices) -> None:
    unknown, crashes = pl.col("unknown"), pl.col("crashes")
    elsewhere = (unknown.sum() - unknown) / (crashes.sum() - crashes).clip(1)
    units = (
        sites.group_by("unit")
        .sum()
        .filter(unknown >= _FEWEST_UNKNOWN, crashes < crashes.sum(), unknown / crashes > elsewhere + _ROUTE_SURPLUS)
        .sort("unknown", "unit", descending=[True, False])
    )
    if named := [f"{unit} ({without / total:.0%})" for unit, without, total in units.iter_rows()]:
        notices.warn(
            "severity_unknown_on_routes",
            f"Far more crashes than elsewhere have no severity on {some_of(named)}. They {_COUNTED}, so sites there "
            "may rank too low. Check who reports those crashes, and the severity codes in [crashes].",
        )
