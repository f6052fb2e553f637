"""Spans of days."""

from datetime import date, timedelta

from roadrisk.schemas.record import Record


class Period(Record):
    """Both days are included."""

    first_day: date
    last_day: date


def years_between(first_day: date, last_day: date) -> float:
    """The span as a share of the twelve months that end on its last day, so that a whole year is exactly 1."""
    end = last_day + timedelta(days=1)
    return (end - first_day).days / (end - year_before(end)).days


def year_before(day: date) -> date:
    return day.replace(year=day.year - 1) if (day.month, day.day) != (2, 29) else date(day.year - 1, 3, 1)
