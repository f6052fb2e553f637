"""Takes as blank the dates, counts, costs and positions that only stand for unknown."""

from datetime import date

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.load.false_readings import is_code_for_unknown
from roadrisk.pipeline.feeds.load.summaries import CRASH_COUNT
from roadrisk.schemas.fields.feeds import CRASHES

# What an empty date becomes in a system that counts from 1970, east and west of Greenwich.
_EMPTY_DATES = (date(1970, 1, 1), date(1969, 12, 31))
_YEARS_NEAR_1970 = (1965, 1975)
_FEWEST_ON_ONE_POINT = 5
_POINT = ("latitude", "longitude")
_LEAST_PILE = 5
_FAR_OUT = 5


def without_placeholders(feeds: dict[str, pl.DataFrame | None], intake: Intake) -> dict[str, pl.DataFrame | None]:
    """Before the period is cut and a summary's rows are repeated, after which they would no longer show."""
    steps = {
        "crashes": (_dates, _crash_counts),
        "projects": (_dates, _costs, _shared_points),
        "count_points": (_dates, _shared_points),
        "intersections": (_shared_points,),
    }
    feeds = dict(feeds)
    for name, its_steps in steps.items():
        for step in its_steps:
            if (table := feeds[name]) is not None and table.height:
                feeds[name] = step(table, "volumes" if name == "count_points" else name, intake)
    return feeds


def _dates(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    names = [name for name in ("date", "start_date", "end_date") if name in table]
    if any(
        (table[name].dt.year().is_between(*_YEARS_NEAR_1970) & ~table[name].is_in(_EMPTY_DATES)).any() for name in names
    ):
        return table
    for name in names:
        holds, said = pl.col(name).is_in(_EMPTY_DATES), f"the {name} 1970-01-01, which an empty date becomes"
        if feed == "volumes":  # Undated, it would pass for the newest.
            _warn(table, holds, feed, said, "They count only where no other year does", intake)
        else:
            table = _take_out(table, holds, feed, name, said, intake, is_needed=name != "end_date")
    return table


def _crash_counts(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    if CRASH_COUNT not in table:
        return table
    counts = table[CRASH_COUNT]
    is_code = is_code_for_unknown(counts, CRASHES.field(CRASH_COUNT))
    largest = table.filter(~is_code).select(pl.col(CRASH_COUNT).max()).item() or 0
    for code, rows in counts.filter(is_code).value_counts().sort(CRASH_COUNT).rows():
        holds, said = pl.col(CRASH_COUNT) == code, f"the {CRASH_COUNT} {code}"
        # The worst place may well have twice the crashes of the next.
        if rows >= _LEAST_PILE or code > _FAR_OUT * largest:
            table = _take_out(table, holds, feed, CRASH_COUNT, said, intake, is_needed=True)
        else:
            done = f"They count. If it stands for unknown, list it as `missing` under [{feed}.codes.{CRASH_COUNT}]"
            _warn(table, holds, feed, said, done, intake)
    return table


def _costs(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    if "cost_usd" not in table:
        return table
    cost = pl.col("cost_usd")
    # A project's further parts may well have no cost of their own.
    is_free = cost.is_in([0.0, 1.0]) & (cost.max().over("project_id") <= 1)
    return _take_out(table, is_free, feed, "cost_usd", "the cost_usd 0 or 1", intake, is_needed=False)


def _shared_points(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    """A geocoder puts what it cannot find on one point."""
    label = next((name for name in ("project_id", "name", "intersection_id", "route_id") if name in table), None)
    if label is None or "latitude" not in table:
        return table

    def on_point(name: str, *also: str) -> pl.Expr:
        return pl.when(pl.col("latitude").is_not_null()).then(pl.col(name).drop_nulls().n_unique().over(*_POINT, *also))

    is_shared = on_point(label) >= _FEWEST_ON_ONE_POINT
    if feed == "projects":
        # One corner may get many treatments, but not the same one again and again, and it has one id.
        places = [on_point(name) for name in ("intersection_id", "route_id") if name in table]
        is_default = pl.max_horizontal(on_point(label, "treatment").max().over(_POINT), *places) >= _FEWEST_ON_ONE_POINT
    else:
        # Where each approach has a row, the usual point has several too.
        usual = table.filter(~is_shared).group_by(_POINT).agg(pl.col(label).n_unique()).select(pl.col(label).median())
        is_default = on_point(label) >= max(_FEWEST_ON_ONE_POINT, 3 * (usual.item() or table.height))
    said = f"one exact position with several others, though they differ in `{label}`"
    done = "They are placed there. If that is a geocoder's default, leave their position blank"
    _warn(table, is_shared & ~is_default, feed, said, done, intake)
    other_places = [pl.col(name).is_not_null() for name in ("intersection_id", "measure") if name in table]
    is_needed = pl.lit(False) if feed == "projects" else ~pl.any_horizontal(pl.lit(False), *other_places)
    table = _take_out(table, is_default, feed, "latitude", said, intake, is_needed=is_needed)
    return table.with_columns(pl.when(pl.col("latitude").is_not_null()).then("longitude"))


def _take_out(
    table: pl.DataFrame, holds: pl.Expr, feed: str, name: str, said: str, intake: Intake, *, is_needed: bool | pl.Expr
) -> pl.DataFrame:
    """Blanks the value, and rejects the rows that are of no use without it."""
    rows = table.with_columns(_holds=holds.fill_null(value=False), _is_needed=is_needed)
    is_lost, is_blanked = pl.col("_holds") & pl.col("_is_needed"), pl.col("_holds") & ~pl.col("_is_needed")
    reason = f"{name} is a stand-in for unknown"
    intake.ledger.set_aside(feed, rows.filter(is_lost), "rejected", reason, name, pl.col(name))
    intake.ledger.note_values(feed, rows.filter(is_blanked), "set_missing", reason, name, pl.col(name))
    for which, done in ((is_lost, ", and those rows are rejected"), (is_blanked, "")):
        _warn(rows, which, feed, said, f"It is taken as unknown{done}. Fill it in at the source", intake)
    return rows.filter(~is_lost).with_columns(pl.when(~is_blanked).then(name)).select(table.columns)


def _warn(table: pl.DataFrame, holds: pl.Expr, feed: str, said: str, done: str, intake: Intake) -> None:
    if (rows := table.filter(holds)).height:
        intake.notices.warn(
            "placeholder_suspected",
            f"{rows.height:,} of {table.height:,} rows of the {feed} have {said}, such as {first_row(rows)}. {done}.",
        )
