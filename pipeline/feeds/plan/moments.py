"""Tells the date and time of a crash from those of its paperwork, and from its vehicles' model years."""

import polars as pl

from roadrisk.pipeline.feeds.plan.columns import FEWEST_TO_TELL
from roadrisk.pipeline.feeds.plan.entry import Entry
from roadrisk.pipeline.feeds.plan.vocabulary import is_named
from roadrisk.pipeline.feeds.values.dates import read_clocks, split_stamps
from roadrisk.schemas.fields.feeds import CRASH_FEEDS

_DATE_PARTS: tuple[str, ...] = ("year", "month", "day")
_MOST_SLIPS = 0.05
_LONGEST_PAPERWORK_DAYS = 120
_SHORTEST_FLEET_YEARS = 12
_DAYS_A_BATCH = 10
_STAMPS_TRIED = 2000


def settle_moments(entry: Entry) -> None:
    if entry.feed == "crashes" and not entry.by_format.keys() & {"date", "year"}:
        _settle_crash_date(entry)
    if entry.feed == "crashes" and "time" not in entry.by_format:
        if "date" in entry.by_format and date_has_clock(entry):
            entry.columns.pop("time", None)
        settle_crash_time(entry)
    if entry.feed in CRASH_FEEDS and "year" not in entry.by_format:
        _settle_model_year(entry)
    _settle_half_day(entry)


def _is_office(column: str) -> bool:
    return is_named(column, "office")


def _settle_crash_date(entry: Entry) -> None:
    """A report is filed, entered and exported after its crash."""
    if "date" not in entry.columns:
        return
    columns = sorted(entry.candidates["date"], key=_is_office)
    days = {column: entry.sample.dates(column, every_row=True)["date"] for column in columns}
    chosen = columns[0]
    is_plain = is_named(chosen, "event") and not _is_office(chosen)

    def is_one_day(column: str) -> bool:
        return days[column].count() >= FEWEST_TO_TELL and days[column].drop_nulls().n_unique() == 1

    def is_in_batches(column: str, other: str) -> bool:
        is_daily = (entry.sample.dates(column)["precision"] == "day").all() and (days[column].dt.day() != 1).any()
        return is_daily and not _is_office(other) and _DAYS_A_BATCH * days[column].n_unique() < days[other].n_unique()

    for other in [] if is_plain else columns[1:]:
        lag = (days[chosen] - days[other]).dt.total_days().drop_nulls()
        follows = lag.is_between(0, _LONGEST_PAPERWORK_DAYS).sum() > (1 - _MOST_SLIPS) * days[chosen].count()
        is_loaded = (is_one_day(chosen) and not is_one_day(other)) or (
            is_in_batches(chosen, other) and (lag >= 0).all()
        )
        if is_loaded or (follows and (lag > 0).sum() > _MOST_SLIPS * len(lag)):
            chosen = other
    if "time" not in entry.columns:  # The same day may be given again, with its time.
        same = [
            name for name in columns if name == chosen or (not _is_office(name) and (days[name] == days[chosen]).all())
        ]
        chosen = max(same, key=lambda name: (bool((entry.sample.clocks(name) > 0).any()), name == chosen))
    entry.columns["date"] = chosen
    parts = {name: entry.candidates[name][0] for name in _DATE_PARTS if name in entry.candidates}
    is_doubtful = is_one_day(chosen) or (_is_office(chosen) and not is_named(chosen, "event"))
    if not is_plain and parts.keys() >= {"year", "month"}:
        differs = (entry.sample.numbers(parts["month"]) != days[chosen].dt.month()).drop_nulls()
        is_doubtful |= differs.sum() > _MOST_SLIPS * len(differs)
    if is_doubtful and "year" in parts and ("month" in parts or is_one_day(chosen)):
        entry.switch_off("date", f"{chosen} is not the day of the crash")
        entry.columns |= parts
    elif is_doubtful:
        entry.ask(f"{chosen} dates the crashes, but it may be the day of the report or the export. Confirm that.")


def settle_crash_time(entry: Entry) -> None:
    """A date with its clock wins over a bare hour, and over the time of the paperwork."""
    if "time" not in entry.columns:
        return

    def is_hour(column: str) -> bool:
        return not (entry.sample.clocks(column) % 3600 > 0).any()

    def is_sparse(column: str) -> bool:
        return entry.sample.text(column).count() < entry.sample.cells.height / 4

    free = [column for column in entry.candidates["time"] if column != entry.columns.get("date")]
    column = entry.columns["time"] = min(
        free or [entry.columns["time"]], key=lambda name: (is_sparse(name), _is_office(name), is_hour(name))
    )
    if (_is_office(column) or is_hour(column)) and date_has_clock(entry):
        entry.switch_off("time", "the date has the time of the crash")
    elif _is_office(column):
        doubt = f"{column} times the crashes, but it may be the time of the report or the call. Confirm that."
        entry.ask(doubt, field="time", columns=[column])
    elif is_hour(column) and entry.sample.numbers(column).count():
        for minute in [name for name in entry.candidates.get("minute", []) if len(entry.tally(name)) > 3][:1]:
            clock = "CAST(number({}) AS INT) || ':' || lpad(CAST(CAST(coalesce(number({}), 0) AS INT) AS TEXT), 2, '0')"
            entry.derive("time", clock, [column, minute], "the hour and the minute")


def date_has_clock(entry: Entry) -> bool:
    """Midnight in another zone, as a GIS writes a plain date, is no clock."""
    if "date" not in entry.columns:
        return False
    clocks = split_stamps(entry.sample.text(entry.columns["date"]).drop_nulls().head(_STAMPS_TRIED))["clock"]
    return read_clocks(clocks).drop_nulls().n_unique() > 2


def _settle_half_day(entry: Entry) -> None:
    """Beside a 24-hour clock, AM and PM name a peak or a shift."""
    clock = entry.columns.get("time") or entry.columns.get("date")
    if "am_pm" in entry.columns:
        seconds = entry.sample.clocks(clock) if clock else pl.Series([], dtype=pl.Int64)
        if not seconds.count() or (seconds >= 13 * 3600).sum() > _MOST_SLIPS * len(seconds):
            entry.switch_off("am_pm", "no time is on a 12-hour clock")


def _settle_model_year(entry: Entry) -> None:
    """Crashes are spread evenly over a few years. Model years tail off over decades."""

    def is_model_year(column: str) -> bool:
        years = entry.sample.numbers(column)
        years = years.filter(years.is_between(1900, 2100))
        if len(years) < FEWEST_TO_TELL or is_named(column, "event"):
            return False
        first, last = years.quantile(0.01) or 0, years.quantile(0.99) or 0
        has_make = any(is_named(name, "vehicle_make") for name in entry.sample.cells.columns)
        return last - first >= _SHORTEST_FLEET_YEARS and (
            has_make or (years < (first + last) / 2).sum() < len(years) / 3
        )

    if "year" not in entry.columns or not is_model_year(column := entry.columns["year"]):
        return
    if others := [name for name in entry.candidates["year"] if not is_model_year(name)]:
        entry.columns["year"] = others[0]
    else:
        entry.misfits.add("date")
        entry.switch_off("year", "it spans decades, as model years do")
        if entry.feed != "people":
            entry.ask(
                f"{column} spans decades, as vehicles' model years do, so it does not date the crashes. Confirm that."
            )
    if entry.feed == "vehicles":
        entry.columns.setdefault("model_year", column)
