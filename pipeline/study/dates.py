"""The dates that a study covers."""

import calendar
from datetime import date, timedelta

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.load.crashes import history_start, last_whole_period, usual_precision
from roadrisk.pipeline.publish.report_parts.wording import day
from roadrisk.pipeline.study.run import Run
from roadrisk.schemas.errors import ConfigurationError

_DAY = timedelta(days=1)


def study_dates(run: Run, since: date | None, until: date | None) -> tuple[Period, list[str]]:
    """The dates, cut to those that the files cover, and a caution if they were cut.

    By default they are the run's history, or the funder's last so many years of it.
    """
    covered, history = run.basis.covered, run.history
    if since and until and since > until:
        raise ConfigurationError(f"--since {since} is after --until {until}.", "Swap them.")
    if run.crashes is None:
        is_other = (since or history.first_day, until or history.last_day) != (history.first_day, history.last_day)
        return history, [f"This run lists no crashes, so the dates are its history's: {in_words(history)}."] * is_other
    precision = usual_precision(run.crashes)
    last = until or (covered if since else history).last_day
    years = run.settings.funder.years
    first = since or (history_start(min(last, covered.last_day), years, precision) if years else None)
    first = first or (history if history.first_day <= last else covered).first_day
    # A crash that is dated by its month or its year counts only if all of that lies within the dates.
    first_whole = history_start(max(first, covered.first_day) - _DAY, 0, precision)
    last_whole = last_whole_period(min(last, covered.last_day), precision)
    if first_whole > last_whole:
        whole = "" if precision == "day" else f", and date each crash only by its {precision}"
        raise ConfigurationError(
            f"The run's crash files cover none of those dates. They cover {in_words(covered)}{whole}.",
            "Give --since and --until within those.",
        )
    period = Period(first_day=first_whole, last_day=last_whole)
    if (first, last) == (first_whole, last_whole):
        return period, []
    why = "" if precision == "day" else f", by whole {precision}s"
    asked = in_words(Period(first_day=first, last_day=last))
    return period, [f"The dates {asked} are cut, since the run's crashes cover {in_words(covered)}{why}."]


def in_words(period: Period) -> str:
    return f"{day(period.first_day)} to {day(period.last_day)}"


def years_of(period: Period) -> float:
    """By months, so that five years are exactly 5 wherever they begin."""

    def months(moment: date) -> float:
        return 12 * moment.year + moment.month + (moment.day - 1) / calendar.monthrange(moment.year, moment.month)[1]

    return round(months(period.last_day + _DAY) - months(period.first_day), 9) / 12
