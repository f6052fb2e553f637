"""Questions values that are each in range, but that real crashes and roads would not produce together."""

from datetime import time

import polars as pl

from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION, warn_of_12_hour_clock
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY, PLACE

PLACEHOLDER_TIME = "time stands for unknown"
_UNKNOWN_TIMES = (time(0), time(0, 1), time(12), time(23, 59), time(23, 59, 59))
_FEWEST_ROWS = 15
_FEWEST_SEVERITIES = 50
_QUIETEST_NETWORK_AADT = 300
_CHEAPEST_USUAL_PROJECT_USD = 1000


def question_crashes(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """Only a placeholder time is changed: a crash without a time still counts."""
    reports = crashes.filter(~pl.col(FROM_SUMMARY)) if FROM_SUMMARY in crashes else crashes
    _question_dates(reports.filter(pl.col(DATE_PRECISION) == "day"), intake.notices)
    _question_summary_read_as_reports(reports.filter(pl.col(DATE_PRECISION) != "day"), intake.notices)
    _question_rounding(reports, intake.notices)
    if "severity" in crashes:
        _question_severities(crashes, intake.notices)
    if "time" not in crashes or reports.is_empty():
        return crashes
    crashes = _without_placeholder_time(crashes, intake)
    _question_twins(crashes, intake.notices)
    hour = pl.col("time").dt.hour()
    mornings = crashes.group_by(SOURCE_FILE).agg(
        only=(hour.max() <= 12) & (hour.count() >= _FEWEST_ROWS) & (hour.n_unique() > 4)
    )
    if files := sorted(mornings.filter("only")[SOURCE_FILE]):
        warn_of_12_hour_clock(files, "crashes", intake.notices)
    return crashes


def question_aadt(table: pl.DataFrame, feed: str, intake: Intake, field: str = "aadt") -> None:
    aadt, notices = pl.col("aadt"), intake.notices
    rows = table.with_columns(aadt=field).drop_nulls("aadt")
    if (busiest := rows.select(aadt.max()).item()) < _QUIETEST_NETWORK_AADT and field != "aadt_minor":
        cause = f"The AADT in {table[SOURCE_FILE].max()!s} never exceeds {busiest:g} vehicles a day"
        remedy = (
            f'If it is in thousands, derive it, such as derived = {{ {field} = "1000 * {field}" }}; else check its '
            "column."
        )
        # Quiet roads are counted in whole vehicles. The fractions may be of thousands, or of an hour's mean.
        if intake.settings.network.check_units and rows.select((aadt % 1 != 0).mean() >= 0.5).item():
            intake.refuse(
                f"{cause}, and mostly has fractions.",
                f"{remedy} If it is right, set check_units = false under [network].",
            )
        else:
            notices.warn("aadt_suspect", f"{cause}. {remedy}")
    # One count covers many neighbouring rows, so a run of them is a single observation.
    order = [name for name in ("year", "route_id", "from_measure", "measure") if name in rows]
    values = [pl.col(name) for name in ("aadt", "route_id") if name in rows]
    runs = rows.select(*order, aadt)
    if "from_measure" in rows or "measure" in rows:
        runs = runs.sort(order).filter(pl.any_horizontal(value.ne_missing(value.shift()) for value in values))
    elif "route_id" in rows:
        runs = runs.unique()
    value = _pile(runs["aadt"], share=0.15, fewest=5) if runs["aadt"].n_unique() > 5 else None
    codes = rows.filter(aadt.is_in([1.0, 999.0, 9_999.0, 99_999.0]))["aadt"]
    if field == "aadt_minor" and value not in codes:  # Side roads that were never counted share an estimate.
        value = None
    if value is None and len(codes) >= max(2, 0.02 * rows.height) and rows["aadt"].n_unique() > 2:
        value = codes.mode().min()
    if value is not None:
        _warn_of_placeholder(rows, aadt.eq(value), feed, field, f"{value:.0f}", notices)


def question_vehicles(vehicles: pl.DataFrame, notices: Notices) -> None:
    for name, code in (("driver_age", 99), ("travel_speed_mph", 99), ("vehicle_age", 99), ("model_year", 1900)):
        if name in vehicles and (vehicles[name] == code).sum() >= max(5, 0.02 * vehicles.height):
            _warn_of_placeholder(vehicles, pl.col(name) == code, "vehicles", name, str(code), notices)


def question_costs(projects: pl.DataFrame, notices: Notices) -> None:
    if "cost_usd" not in projects:
        return
    cost = pl.col("cost_usd")
    usual = projects.filter(cost > 0).select(cost.median()).item()
    if usual and usual < _CHEAPEST_USUAL_PROJECT_USD:
        notices.warn(
            "cost_suspect",
            f"The usual project in {projects[SOURCE_FILE].max()!s} costs ${usual:,g}. If costs are in thousands or "
            'millions, derive them, such as derived = { cost_usd = "1000 * cost" }; else check their column.',
        )


def _pile(values: pl.Series, share: float, fewest: int = _FEWEST_ROWS) -> object:
    """The value that at least this share of rows hold, and four times as many as hold any other; else None."""
    top = values.drop_nulls().alias("value").value_counts(sort=True).head(2)
    most, second = [*top["count"], 0, 0][:2]
    return top["value"][0] if most >= max(fewest, share * values.count(), 4 * second) else None


def _warn_of_placeholder(
    table: pl.DataFrame, holds: pl.Expr, feed: str, field: str, value: str, notices: Notices
) -> None:
    rows = table.filter(holds)
    notices.warn(
        "placeholder_suspected",
        f"{rows.height:,} of {table.height:,} rows of the {feed} have the {field} {value}, such as {first_row(rows)}. "
        f"If it stands for unknown, list it as `missing` under [{feed}.codes.{field}].",
    )


def _question_dates(dated: pl.DataFrame, notices: Notices) -> None:
    """A storm can bring ten times a day's crashes, but not a twentieth of a year's."""
    day = pl.col("date")
    distinct = dated["date"].n_unique()
    span = dated.select((day.max() - day.min()).dt.total_days()).item() or 0
    if dated.height >= _FEWEST_SEVERITIES and 1 < distinct < min(dated.height, span) / 10:
        notices.warn(
            "placeholder_suspected",
            f"The {dated.height:,} crashes fall on only {distinct:,} of {span + 1:,} days, such as in "
            f"{first_row(dated)}. If those are the days on which they were entered or exported, map the crash's own "
            "`date`. If the day is not known, give only the month or the year.",
        )
    if distinct < 3 * _FEWEST_ROWS:
        return
    in_year = day.dt.month().cast(pl.Int32) * 100 + day.dt.day()
    days = dated.select(in_year).to_series()
    piled = _pile(days, share=max(0.05, 15 / days.n_unique()))
    if piled is not None:
        rows = dated.filter(in_year == piled)
        named = f"{rows['date'][0].day} {rows['date'][0]:%B}"
    else:
        rows, named = dated.filter(day.dt.day() == 1), "the first of a month"
        if _pile(dated["date"].dt.day(), share=0.15) != 1:
            return
    notices.warn(
        "placeholder_suspected",
        f"{rows.height:,} of {dated.height:,} crashes are dated {named}, such as {first_row(rows)}. They count on that "
        "day. If it stands for an unknown date, correct it at the source, or give only the month or the year.",
    )


def _question_summary_read_as_reports(rows: pl.DataFrame, notices: Notices) -> None:
    """Real crashes do not come exactly one to each place in each period."""
    place = [name for name in PLACE if name in rows]
    if not place or rows.height < 2 * _FEWEST_ROWS:
        return
    periods = rows["date"].n_unique()
    is_grid = rows.n_unique([*place, "date"]) == rows.height >= 0.8 * rows.n_unique(place) * periods
    if is_grid and (periods > 1 or "intersection_id" in place) and rows.n_unique(place) > 1:
        notices.warn(
            "summary_suspected",
            f"Each place has one row of crashes for each period, such as {first_row(rows)}, as in a summary table. "
            "Each row counts as one crash. If a column counts the crashes, map it as `crash_count` under "
            "[crashes.columns].",
        )


def _question_rounding(reports: pl.DataFrame, notices: Notices) -> None:
    """Some exports blur positions for privacy. Only crashes with no better place matter."""
    if "latitude" not in reports:
        return
    axes = pl.col("latitude", "longitude")
    rows = reports.filter(True, *(pl.col(name).is_null() for name in ("measure", "intersection_id") if name in reports))
    rounded = rows.filter(pl.all_horizontal((axes - axes.round(2)).abs() < 1e-7))
    if rounded.height >= max(_FEWEST_ROWS, 0.05 * rows.height) and min(rounded.select(axes.n_unique()).row(0)) > 1:
        notices.warn(
            "positions_rounded",
            f"{rounded.height:,} of {reports.height:,} crashes have coordinates of only two decimals, such as "
            f"{first_row(rounded)}. That is good to about a kilometre, so they may count for the wrong site or for "
            "none. Export them with five decimals or more.",
        )


def _question_twins(crashes: pl.DataFrame, notices: Notices) -> None:
    """Two police forces may each report one crash, and a table of vehicles may give each an id."""
    place = [name for name in PLACE if name in crashes]
    if "crash_id" not in crashes or not place:
        return
    is_exact = pl.any_horizontal(pl.lit(False), *(pl.col(name).is_not_null() for name in place if name != "route_id"))
    rows = crashes.filter(is_exact, pl.col(DATE_PRECISION) == "day").drop_nulls(["crash_id", "time"])
    twins = rows.filter(~pl.struct("date", "time", *place).hash().is_first_distinct())
    if twins.height >= max(_FEWEST_ROWS, 0.05 * crashes.height):
        notices.warn(
            "crash_rows_repeat",
            f"{twins.height:,} of {crashes.height:,} crashes have the date, time and place of one with another id, "
            f"such as {first_row(twins)}. Each counts. If two agencies reported them, or a row is a vehicle, derive "
            "`crash_id` from the date, the time and the place under [crashes.derived].",
        )


def _without_placeholder_time(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    piled = _pile(crashes["time"], share=0.08)
    if piled is None:
        return crashes
    holds, written = pl.col("time").eq(piled), f"{piled:%H:%M}"
    if piled not in _UNKNOWN_TIMES:
        _warn_of_placeholder(crashes, holds, "crashes", "time", written, intake.notices)
        return crashes
    rows = crashes.filter(holds)
    intake.ledger.note_values("crashes", rows, "set_missing", PLACEHOLDER_TIME, "time", pl.lit(written))
    intake.notices.warn(
        "placeholder_suspected",
        f"{rows.height:,} of {crashes.height:,} crashes have the time {written}, such as {first_row(rows)}. It is "
        "taken as unknown, and the crashes still count. Leave an unknown time blank at the source.",
    )
    return crashes.with_columns(time=pl.when(~holds).then("time"))


def _question_severities(crashes: pl.DataFrame, notices: Notices) -> None:
    """By file, since codes change between exports. A file of only fatal, or only severe, crashes is a known kind."""
    severity = pl.col("severity")
    known, fatal, severe = severity.count(), (severity == "K").sum(), severity.is_in(["K", "A"]).sum()
    unhurt = (severity == "O").sum()
    check_codes = "Check [crashes.codes.severity]: numbers run in opposite ways at different agencies."
    doubts = {
        f"over a quarter of the crashes are fatal. {check_codes}": (fatal > known / 4) & (severe < known),
        f"most crashes are fatal or serious, though some are damage only. {check_codes}": (
            (severe > 0.6 * known) & (fatal <= known / 4) & (unhurt > 0)
        ),
        f"not one crash is fatal or serious. {check_codes}": (severe == 0) & (known - unhurt >= 1000),
        'many crashes have no severity and none is damage only. If a blank means no injury, add O = [""] under '
        "[crashes.codes.severity], or derive a count with coalesce(count, 0).": (unhurt == 0)
        & (known < 0.7 * pl.len()),
    }
    enough = (pl.len() >= _FEWEST_SEVERITIES) & (known >= _FEWEST_ROWS)
    by_file = crashes.group_by(SOURCE_FILE).agg((test & enough).alias(doubt) for doubt, test in doubts.items())
    for doubt in doubts:
        if files := sorted(by_file.filter(by_file[doubt])[SOURCE_FILE]):
            notices.warn("severity_mix_suspect", f"In {some_of(files)}, {doubt}")
