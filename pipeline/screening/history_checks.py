"""Warns of gaps in a history's severities, and of what may be real, and so gets no correction."""

import numpy as np
import polars as pl
from scipy.special import bdtr

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.severity_gaps import MANY_UNKNOWN, has_many_unknown
from roadrisk.pipeline.features.site_history import SiteHistory, present_years
from roadrisk.pipeline.screening.severity import split_counts, years_with_severity

# The lockdowns of 2020 took about a quarter off a year's crashes.
_COUNT_RATIO = 1.5
_SHARE_RATIO = 1.25
_CHANCE = 1e-3
_LEFT_OUT = "The surplus is left out of the severity shares, unless it seems to be the crashes without injury."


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


def warn_of_severity_gaps(history: SiteHistory, notices: Notices) -> None:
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
    _warn_of_periods(history, notices)
    if history.units is not None:
        unknown, crashes = history.by_level[:, :, -1] @ usable, history.crashes @ usable
        sites = pl.DataFrame({"unit": history.units, "unknown": unknown, "crashes": crashes})
        _warn_of_units(sites.filter(history.severity_gaps.at_sites), notices)


def _warn_of_periods(history: SiteHistory, notices: Notices) -> None:
    gaps = history.severity_gaps
    counted, shares = (
        gaps.by_level.sum(axis=0),
        history.by_level[:, :, -1].sum(axis=0) / history.crashes.sum(axis=0).clip(1),
    )
    years = [
        f"{share:.0%} of the crashes from {period.first_day} to {period.last_day}"
        for period, share, is_gap in zip(history.periods, shares, gaps.in_years, strict=True)
        if is_gap
    ]
    so = "have no severity and count as neither fatal nor serious, so expected_ka may be too low."
    if years:
        seen = f"{some_of(years)} have no severity, which is more than in other years. {_LEFT_OUT}"
    elif (share := counted[:, -1].sum() / max(counted.sum(), 1)) > MANY_UNKNOWN:
        seen = f"{share:.0%} of crashes {so}"
    elif has_many_unknown(counted)[-1]:
        seen = f"{shares[-1]:.0%} of the crashes since {history.periods[-1].first_day} {so}"
    else:
        return
    notices.warn("severity_unknown", f"{seen} Check the severity codes in [crashes].")


def _warn_of_units(sites: pl.DataFrame, notices: Notices) -> None:
    units = sites.group_by("unit").sum().sort("unknown", "unit", descending=[True, False])
    if named := [f"{unit} ({without / total:.0%})" for unit, without, total in units.iter_rows()]:
        notices.warn(
            "severity_unknown_on_routes",
            f"Far more crashes than elsewhere have no severity on {some_of(named)}. {_LEFT_OUT} Check who reports "
            "those crashes, and the severity codes in [crashes].",
        )
