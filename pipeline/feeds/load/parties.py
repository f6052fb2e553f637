"""Gives each crash the road users and casualties that the tables of vehicles and people show."""

from datetime import timedelta

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.load.amendments import HAS_PARTIES
from roadrisk.pipeline.feeds.load.coordinates import PLACE
from roadrisk.pipeline.feeds.load.copies import file_order
from roadrisk.pipeline.feeds.names import id_key
from roadrisk.pipeline.feeds.values.flags import lists_everyone
from roadrisk.schemas.fields.feeds import DRIVER_FIELDS, ROAD_USERS, SEVERITIES

_ROW, _KEY = [SOURCE_FILE, SOURCE_ROW], ["id", "id_year"]
_INJURY = pl.col("injury")
_COUNTED = {"deaths": ["K"], "serious_injuries": ["A"], "injuries": ["A", "B", "C"]}
_NON_MOTORISTS = ("pedestrian", "bicycle")
_NEARLY_ALL = 0.9
_ROWS_WITH_A_PASSENGER = 200
_SLACK = timedelta(days=31)
_Feeds = dict[str, pl.DataFrame | None]


def with_parties(feeds: _Feeds, intake: Intake) -> _Feeds:
    """`parties` becomes the whole vehicles feed, and `vehicles` its drivers, where it describes them."""
    crashes, parties = feeds["crashes"], feeds["vehicles"]
    crashes = (
        _with_blank_ids_filled(crashes)
        if crashes is not None and {"crash_id", "time"} <= set(crashes.columns)
        else crashes
    )
    feeds = feeds | {"vehicles": _drivers(parties), "parties": parties if _has(parties, "unit_type") else None}
    for name, feed in (("parties", "vehicles"), ("people", "people")):
        if crashes is not None and crashes.height and (table := feeds[name]) is not None and table.height:
            crashes = _joined(crashes, table, feed, intake)
    return feeds | {"crashes": crashes}


def _with_blank_ids_filled(crashes: pl.DataFrame) -> pl.DataFrame:
    """In a file with a row for each party, the rows without an id are one crash where their moment and place agree."""
    own, place = pl.col("crash_id"), [name for name in PLACE if name in crashes]
    moment = pl.concat_str("date", "time", pl.concat_str(place, separator=" ", ignore_nulls=True), separator=" ")
    return (
        crashes.with_columns(own.fill_null(pl.when(HAS_PARTIES).then(moment)))
        if crashes["crash_id"].has_nulls()
        else crashes
    )


def _has(table: pl.DataFrame | None, name: str) -> bool:
    return table is not None and name in table and table[name].count() > 0


def _drivers(vehicles: pl.DataFrame | None) -> pl.DataFrame | None:
    if vehicles is None or not set(DRIVER_FIELDS) & set(vehicles.columns):
        return None
    if "unit_type" not in vehicles:
        return vehicles
    return vehicles.filter(~pl.col("unit_type").is_in(["pedestrian", "bicycle", "parked"]).fill_null(False))


def _joined(crashes: pl.DataFrame, table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    keyed, rows = _with_keys(crashes, table)
    matched = rows.join(keyed, on=_KEY, how="semi")
    _report_strays(rows.join(keyed, on=_KEY, how="anti"), rows.height, feed, intake)
    if matched.is_empty() or not (told := _told_by(matched := _latest(matched))):
        return crashes
    by_crash = matched.group_by(_KEY).agg(is_listed=True, **{f"told {name}": value for name, value in told.items()})
    keyed = keyed.join(by_crash, on=_KEY, how="left", maintain_order="left")
    is_whole, had_none = _lists_everyone(matched, crashes), _had_none(matched, crashes, feed)
    if "severity" in told and not is_whole:
        intake.doubts.setdefault("severity", {})[matched[SOURCE_FILE][0]] = None
    for name in told:
        own, theirs = pl.col(name) if name in crashes else pl.lit(None), pl.col(f"told {name}")
        if name in ROAD_USERS:
            value = pl.max_horizontal(own.cast(pl.Boolean), pl.when(had_none).then(False).otherwise(theirs))
        elif name == "severity":
            # Counts raise a severity that is too low, and say so.
            value = pl.coalesce(own, theirs.cast(pl.String), pl.when(had_none).then(pl.lit("O"))) if is_whole else own
        else:
            is_unhurt = pl.col("severity").fill_null("O") == "O" if "severity" in crashes else pl.lit(True)
            value = pl.max_horizontal(own, pl.when(had_none & is_unhurt).then(0).otherwise(theirs)).cast(pl.Int32)
            value = value if is_whole else pl.when(own.is_not_null()).then(value)
        keyed = keyed.with_columns(value.alias(name))
    return keyed.select(*crashes.columns, *(name for name in told if name not in crashes and keyed[name].count()))


def _with_keys(crashes: pl.DataFrame, table: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A year is part of the key only where an id comes up in several. A row that is a crash's too takes its key."""

    def id_in(rows: pl.DataFrame) -> pl.Expr:
        return id_key(pl.col("crash_id")) if "crash_id" in rows else pl.lit(None, pl.String)

    year = pl.col("date").dt.year()
    keyed = crashes.with_columns(id=id_in(crashes).fill_null(pl.format("{} row {}", *_ROW)))
    keyed = keyed.with_columns(id_year=pl.when(year.n_unique().over("id") > 1).then(year).otherwise(0))
    reused = pl.col("id").is_in(keyed.filter(pl.col("id_year") > 0)["id"].implode())
    rows = table.with_columns(id=id_in(table)).with_columns(
        id_year=pl.when(reused).then("year" if "year" in table else None).otherwise(0).cast(pl.Int32)
    )
    return keyed, rows.update(keyed.select(*_ROW, *_KEY).unique(_ROW), on=_ROW)


def _latest(rows: pl.DataFrame) -> pl.DataFrame:
    """A later export replaces a crash's rows. Some agencies keep drivers and passengers in files of their own."""
    order = file_order(rows)
    return rows.filter(order == order.max().over(*_KEY, *({"role"} & set(rows.columns))))


def _told_by(rows: pl.DataFrame) -> dict[str, pl.Expr]:
    """What one crash's rows say. A table that never shows a cyclist does not say that there was none."""
    kinds = [pl.col(name).replace("cyclist", "bicycle") for name in ("unit_type", "role") if name in rows]
    shows = {user: pl.max_horizontal(kind == user for kind in kinds) for user in ROAD_USERS if kinds}
    told = {user: shown.max() for user, shown in shows.items() if rows.select(shown.any()).item()}
    if not _has(rows, "injury"):
        return told
    is_graded = rows["injury"].is_in(["A", "B"]).any()
    told |= {
        name: pl.when(_INJURY.count() > 0).then(_INJURY.is_in(levels).sum())
        for name, levels in _COUNTED.items()
        if is_graded or name != "serious_injuries"
    }
    return told | ({"severity": _INJURY.cast(pl.Enum(SEVERITIES)).min()} if is_graded else {})


def _lists_everyone(people: pl.DataFrame, crashes: pl.DataFrame) -> bool:
    roles = set(people["role"].drop_nulls()) if "role" in people else set()
    if people.height < _ROWS_WITH_A_PASSENGER and "driver" in roles and len(roles) > 1:
        roles.add("passenger")
    shown = [pl.col(user) for user in _NON_MOTORISTS if user in crashes]
    shown += [pl.col("crash_group").is_in(_NON_MOTORISTS)] if "crash_group" in crashes else []
    return lists_everyone(roles, has_non_motorists=crashes.select(pl.any_horizontal(False, *shown).sum()).item() > 2)


def _had_none(rows: pl.DataFrame, crashes: pl.DataFrame, feed: str) -> pl.Expr:
    """A crash without rows had nobody to list, where the table covers its date.

    That takes a table of pedestrians and cyclists, or one of casualties and a crash with nobody known to be hurt.
    """
    kinds = {kind for name in ("role", "unit_type") if name in rows for kind in rows[name].drop_nulls().unique()}
    hurt = [pl.col(name) > 0 for name in _COUNTED if name in crashes]
    hurt += [pl.col("severity") != "O"] if "severity" in crashes else []
    is_unhurt = ~pl.any_horizontal(False, *hurt).fill_null(False) & (feed == "people")
    is_unlisted = is_unhurt | (bool(kinds) and kinds <= {*_NON_MOTORISTS, "cyclist", "other"})
    day, is_listed = pl.col("date"), pl.col("is_listed").fill_null(False)
    days = day.filter(is_listed)
    is_covered = day.is_between(days.min() - _SLACK, days.max() + _SLACK).over(day.dt.year()).fill_null(False)
    return ~is_listed & is_unlisted & is_covered & (is_listed.sum() < _NEARLY_ALL * is_covered.sum())


def _report_strays(strays: pl.DataFrame, total: int, feed: str, intake: Intake) -> None:
    if strays.height:
        (intake.notices.warn if strays.height > total / 2 else intake.notices.info)(
            "parties_unmatched",
            f"{strays.height:,} of {total:,} rows of the {feed} name no crash that is in use, such as "
            f"{first_row(strays)}. They change no crash. If they should, map the same `crash_id` under "
            f"[{feed}.columns] as under [crashes.columns], and `year` where ids start again each year.",
        )
