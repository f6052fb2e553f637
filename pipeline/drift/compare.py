"""Warns of, or refuses, a drop that shrank, went stale, lost a column or drifted."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from math import sqrt
from statistics import median

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.drift.profile import POINT_VOLUMES, DropProfile, IntersectionsProfile
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.drift import DriftSettings, Reaction
from roadrisk.schemas.units import DAYS_PER_YEAR

_LAST_RUN, _TRAINING = "the last good run", "the bundle's training"
_FEWEST_CRASHES = 20
_LEAST_FILLED = 0.05
_MOVED_BY = 0.2
_NO_INTERSECTIONS = IntersectionsProfile(count=0, with_aadt=0, crashes_by_month={}, quantiles={}, levels={})


@dataclass(frozen=True)
class _Finding:
    code: str
    subject: str
    reaction: Reaction
    cause: str
    remedy: str
    way_past: str
    """The setting under [drift] that lets a refused drop through."""


def compare_profiles(
    now: DropProfile,
    last_run: DropProfile | None,
    trained: DropProfile | None,
    settings: Settings,
    notices: Notices,
    today: date | None = None,
) -> None:
    """Report every difference in one pass; raise DropRefusedError if the settings refuse any of them."""
    findings = list(_old_years(now, settings.drift))
    if last_run is not None:
        findings += [
            *_shrinkage(now, last_run, _LAST_RUN, settings),
            *_losses(now, last_run, _LAST_RUN, settings.drift),
        ]
        findings += _staleness(now, last_run, settings, today or date.today())
    if trained is not None:
        # After one night the last run has the same fault, and only the bundle still remembers better.
        findings += [*_shrinkage(now, trained, _TRAINING, settings), *_losses(now, trained, _TRAINING, settings.drift)]
        findings += _drift(now, trained, settings.drift)

    first_of_each: dict[tuple[str, str], _Finding] = {}
    for finding in findings:
        first_of_each.setdefault((finding.code, finding.subject), finding)
    for finding in first_of_each.values():
        if finding.reaction == "warn":
            notices.warn(finding.code, f"{finding.cause} {finding.remedy}")
    refusals = [finding for finding in first_of_each.values() if finding.reaction == "refuse"]
    if refusals:
        remedies = " ".join(dict.fromkeys(finding.remedy for finding in refusals))
        ways_past = " and ".join(dict.fromkeys(finding.way_past for finding in refusals))
        raise DropRefusedError(
            "\n".join(finding.cause for finding in refusals),
            f"{remedies} If the change is real, set {ways_past} under [drift] for one run.",
        )


def _shrinkage(now: DropProfile, before: DropProfile, since: str, settings: Settings) -> Iterator[_Finding]:
    """A bundle may serve a part of the network that trained it, so only the last run can cause a refusal."""
    limits = settings.drift

    def with_aadt(profile: DropProfile) -> float:
        return 100 * profile.feeds["roads"].filled["aadt"] if "roads" in profile.feeds else 0

    here, there = (profile.intersections or _NO_INTERSECTIONS for profile in (now, before))
    required = {
        "The network's length in miles": (now.length_mi, before.length_mi),
        "The number of intersections": (here.count, there.count),
    }
    by_month = {"located crashes": (now.crashes_by_month, before.crashes_by_month)}
    # Of a kind of site that has gone, it is enough to say so.
    if now.length_mi:
        required["The percentage of length with an AADT"] = (with_aadt(now), with_aadt(before))
    if here.count:
        required["The percentage of intersections with an AADT"] = (100 * here.with_aadt, 100 * there.with_aadt)
    if here.count and now.length_mi:
        by_month["crashes at intersections"] = (here.crashes_by_month, there.crashes_by_month)
    months = _common_months(now, before, settings.network.history_years)
    for crashes, both in by_month.items():
        crashes_now, crashes_before = (sum(counts.get(month, 0) for month in months) for counts in both)
        if crashes_before >= _FEWEST_CRASHES:
            required[f"The number of {crashes} in the same months"] = (crashes_now, crashes_before)
    # An earlier --as-of leaves out the later years of these feeds.
    optional = {
        f"The number of rows of {name}": (feed.rows, before.feeds[name].rows)
        for name, feed in now.feeds.items()
        if name not in ("roads", "crashes") and name in before.feeds and now.as_of >= before.as_of
    }
    for subject, (amount, former) in (required | optional).items():
        lost = 1 - amount / former if former else 0
        refuses = subject in required and since == _LAST_RUN and lost > limits.refuse_shrink_share
        if refuses or lost > (limits.warn_shrink_share if subject in required else limits.warn_optional_shrink_share):
            yield _Finding(
                "feed_shrank",
                subject,
                "refuse" if refuses else "warn",
                f"{subject} shrank by {lost:.0%} since {since}, from {former:,.0f} to {amount:,.0f}.",
                "Check that the export is complete.",
                "refuse_shrink_share = 1",
            )


def _common_months(now: DropProfile, before: DropProfile, history_years: int) -> list[str]:
    """Leaves out the months that have aged out of the history, and those that an earlier `--as-of` cuts."""
    aged_out = f"{now.as_of.year - history_years:04}-{now.as_of.month:02}"
    last = f"{now.as_of:%Y-%m}"
    is_cut_short = now.as_of < before.as_of and (now.as_of + timedelta(days=1)).day != 1
    return [
        month for month in before.crashes_by_month if aged_out < month <= last and not (is_cut_short and month == last)
    ]


def _losses(now: DropProfile, before: DropProfile, since: str, limits: DriftSettings) -> Iterator[_Finding]:
    def lost(code: str, subject: str, cause: str) -> _Finding:
        remedy = "Check whether the export or a name in it has changed."
        return _Finding(code, subject, limits.on_lost_column, cause, remedy, 'on_lost_column = "warn"')

    for name, former in before.feeds.items():
        if name not in now.feeds:
            yield lost("feed_lost", name, f"The {name} feed has gone since {since}.")
            continue
        for column, former_share in former.filled.items():
            share = now.feeds[name].filled.get(column, 0)
            if former_share >= _LEAST_FILLED and share < former_share / 2:
                yield lost(
                    "column_lost",
                    f"{name}.{column}",
                    f"The {name} lost the column {column}: it was {former_share:.0%} filled in {since}, "
                    f"and is now {f'{share:.0%} filled' if share else 'absent or empty'}.",
                )


def _stale(feed: str, cause: str, limits: DriftSettings) -> _Finding:
    remedy = "Check that its export still runs and that the newest file is in the drop."
    return _Finding("feed_stale", feed, limits.on_stale, cause, remedy, 'on_stale = "warn"')


def _old_years(now: DropProfile, limits: DriftSettings) -> Iterator[_Finding]:
    for name in ("roads", "volumes", POINT_VOLUMES, "intersections"):
        newest = now.feeds[name].newest_day if name in now.feeds else None
        if newest is not None and now.as_of.year - newest.year > limits.stale_years:
            yield _stale(name, f"The {name} feed is stale: its newest year is {newest.year}.", limits)


def _staleness(now: DropProfile, last_run: DropProfile, settings: Settings, today: date) -> Iterator[_Finding]:
    limits = settings.drift
    hourly_deadline = now.as_of - timedelta(days=limits.stale_hourly_days)
    # A chosen --as-of stops the clock, and simulated crashes do not age.
    crashes_due_by = now.as_of if now.as_of_was_given or settings.network.simulated else today
    looks_back = now.as_of_was_given and now.as_of < last_run.as_of
    deadlines = {
        "crashes": crashes_due_by - timedelta(days=limits.stale_crash_days),
        "weather": hourly_deadline,
        "speeds": hourly_deadline,
    }
    for name, feed in now.feeds.items():
        former = last_run.feeds[name].newest_day if name in last_run.feeds else None
        if feed.newest_day is None or former is None:
            continue
        if feed.newest_day < former and not looks_back and (name == "crashes" or now.as_of >= last_run.as_of):
            cause = f"The {name} feed is stale: it is used up to {feed.newest_day}, but in {_LAST_RUN} up to {former}."
            yield _stale(name, cause, limits)
        elif feed.newest_day == former and feed.newest_day < deadlines.get(name, date.min):
            yield _stale(name, f"The {name} feed is stale: it is used up to {former}, as in {_LAST_RUN}.", limits)


def _drift(now: DropProfile, trained: DropProfile, limits: DriftSettings) -> Iterator[_Finding]:
    def drifted(subject: str, how: str) -> _Finding:
        cause = f"{subject} has drifted from {_TRAINING} data: {how}."
        remedy = "Check its unit and codes; if they are right, train again."
        return _Finding("feed_drifted", subject, limits.on_drift, cause, remedy, 'on_drift = "warn"')

    for name, how in _moved_columns(now, trained, "the length has", limits.drift_share):
        yield drifted(name, how)
    if now.intersections and trained.intersections:
        for name, how in _moved_columns(now.intersections, trained.intersections, "them have", limits.drift_share):
            yield drifted(f"The intersections' {name}", how)

    by_mile = bool(now.length_mi and trained.length_mi)
    (crashes, exposure), (former_crashes, former_exposure) = (_crash_density(p, by_mile) for p in (now, trained))
    if _rates_differ(crashes, exposure, former_crashes, former_exposure, limits.drift_ratio):
        each = "a mile" if by_mile else "an intersection"
        how = f"{crashes / exposure:.3g} {each} and year, against {former_crashes / former_exposure:.3g}"
        yield drifted("The number of crashes", how)
    (severe, known), (former_severe, former_known) = _severe(now), _severe(trained)
    if _rates_differ(severe, known, former_severe, former_known, limits.drift_ratio):
        how = f"{severe / known:.1%} of the crashes are fatal or serious, against {former_severe / former_known:.1%}"
        yield drifted("severity", how)


def _moved_columns(
    now: DropProfile | IntersectionsProfile, trained: DropProfile | IntersectionsProfile, whole: str, most: float
) -> Iterator[tuple[str, str]]:
    """Each column of which over the share `most` has moved, and how."""
    for name, former in trained.quantiles.items():
        quantiles = now.quantiles.get(name)
        if quantiles and former:
            moved = sum(abs(a - b) > _MOVED_BY * max(abs(a), abs(b)) for a, b in zip(quantiles, former, strict=True))
            if moved / len(former) > most:
                how = f"{moved / len(former):.0%} of its quantiles moved by over a fifth"
                yield name, f"{how}; the median is {median(quantiles):,g} and was {median(former):,g}"
    for name, former_shares in trained.levels.items():
        if shares := now.levels.get(name):
            changed = sum(max(share - shares.get(level, 0), 0) for level, share in former_shares.items())
            if changed > most:
                yield name, f"{changed:.0%} of {whole} another value"


def _crash_density(profile: DropProfile, by_mile: bool) -> tuple[int, float]:
    """All crashes and mile-years, or else the intersections' crashes and intersection-years."""
    years = ((profile.history.last_day - profile.history.first_day).days + 1) / DAYS_PER_YEAR
    if by_mile:
        return sum(profile.crashes_by_month.values()), profile.length_mi * years
    intersections = profile.intersections or _NO_INTERSECTIONS
    return sum(intersections.crashes_by_month.values()), intersections.count * years


def _severe(profile: DropProfile) -> tuple[int, float]:
    counts = profile.crashes_by_severity
    return counts.get("K", 0) + counts.get("A", 0), sum(counts.values())


def _rates_differ(count: int, exposure: float, former_count: int, former_exposure: float, ratio: float) -> bool:
    """By over the ratio, and by over three standard errors of a binomial split: small counts differ by chance."""
    if not exposure or not former_exposure:
        return False
    low, high = sorted((count / exposure, former_count / former_exposure))
    total, share = count + former_count, exposure / (exposure + former_exposure)
    return high > ratio * low and abs(count - total * share) > 3 * sqrt(total * share * (1 - share))
