"""Gives each crash the road users and casualties that the tables of vehicles and people show."""

import math

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.drop import Feeds
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE
from roadrisk.pipeline.feeds.load.coordinates import PLACE
from roadrisk.pipeline.feeds.load.merging import is_in_a_silent_year
from roadrisk.pipeline.feeds.load.party_rows import KEY, match_rows
from roadrisk.pipeline.feeds.load.same_crash import HAS_PARTIES, without_false_ids
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.pipeline.feeds.values.flags import lists_everyone
from roadrisk.schemas.fields.feeds import DRIVER_FIELDS, ROAD_USERS, SEVERITIES
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS

_INJURY, _IS_LISTED = pl.col("injury"), pl.col("is_listed").fill_null(False)
_COUNTED = {"deaths": ["K"], "serious_injuries": ["A"], "injuries": ["A", "B", "C"]}
_MOST_MISSING = 0.05
_ROWS_WITH_A_PASSENGER = 200


def with_parties(feeds: Feeds, intake: Intake) -> Feeds:
    """`parties` becomes the whole vehicles feed, and `vehicles` its drivers, where it describes them."""
    crashes, parties = feeds["crashes"], feeds["vehicles"]
    if crashes is not None and "crash_id" in crashes:
        crashes = _with_blank_ids_filled(without_false_ids(crashes, intake))
    has_kinds = parties is not None and has_values(parties, "unit_type")
    feeds = feeds | {"vehicles": _drivers(parties), "parties": parties if has_kinds else None}
    for name, feed in (("parties", "vehicles"), ("people", "people")):
        if crashes is not None and crashes.height and (table := feeds[name]) is not None and table.height:
            crashes = _joined(crashes, table, feed, intake)
    return feeds | {"crashes": crashes}


def _with_blank_ids_filled(crashes: pl.DataFrame) -> pl.DataFrame:
    """In a file with a row for each party, the rows without an id are one crash where their moment and place agree."""
    own, place = pl.col("crash_id"), [name for name in PLACE if name in crashes]
    if not (place and "time" in crashes and crashes["crash_id"].has_nulls()):
        return crashes
    moment = pl.concat_str("date", "time", pl.concat_str(place, separator=" ", ignore_nulls=True), separator=" ")
    return crashes.with_columns(own.fill_null(pl.when(HAS_PARTIES).then(moment)))


def _drivers(vehicles: pl.DataFrame | None) -> pl.DataFrame | None:
    if vehicles is None or not set(DRIVER_FIELDS) & set(vehicles.columns):
        return None
    if "unit_type" not in vehicles:
        return vehicles
    return vehicles.filter(~pl.col("unit_type").is_in(["pedestrian", "bicycle", "parked"]).fill_null(False))


def _joined(crashes: pl.DataFrame, table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    keyed, matched = match_rows(crashes, table, feed, intake)
    if matched.is_empty() or not (told := _told_by(matched)):
        return crashes
    unread = intake.ledger.listed().filter(feed=feed, field="injury").select(*ROW, is_unread=True).unique()
    matched = matched.join(unread, on=ROW, how="left", maintain_order="left")
    by_crash = matched.group_by(KEY).agg(is_listed=True, **{f"told {name}": value for name, value in told.items()})
    keyed = keyed.join(by_crash, on=KEY, how="left", maintain_order="left")
    keyed = keyed.with_columns(is_first=pl.struct(KEY).is_first_distinct())
    keyed = keyed.with_columns(had_none=_had_none(matched, keyed, feed))
    only_theirs = [name for name in told if name not in crashes and name not in _COUNTED]
    _report_missing(keyed.filter("is_first"), only_theirs, feed, intake)
    is_whole, had_none = _lists_everyone(matched, crashes), pl.col("had_none")
    if "severity" in told and not is_whole:
        intake.doubts.setdefault("severity", {})[matched[SOURCE_FILE][0]] = None
    for name in told:
        own, theirs = pl.col(name) if name in crashes else pl.lit(None), pl.col(f"told {name}")
        if name in ROAD_USERS:
            shown = pl.when(had_none).then(False).otherwise(theirs)
            value = pl.max_horizontal(own.cast(pl.Boolean), pl.when(~is_in_a_silent_year(shown)).then(shown))
        elif name == "severity":
            # Counts raise a severity that is too low, and say so.
            value = pl.coalesce(own, theirs.cast(pl.String), pl.when(had_none).then(pl.lit("O"))) if is_whole else own
        else:
            value = pl.max_horizontal(own, pl.when(had_none).then(0).otherwise(theirs)).cast(pl.Int32)
            value = value if is_whole else pl.when(own.is_not_null()).then(value)
        keyed = keyed.with_columns(value.alias(name))
    return keyed.select(*crashes.columns, *(name for name in told if name not in crashes and keyed[name].count()))


def _told_by(rows: pl.DataFrame) -> dict[str, pl.Expr]:
    """What one crash's rows say. A table that never shows a cyclist does not say that there was none."""
    kinds = [pl.col(name).replace("cyclist", "bicycle") for name in ("unit_type", "role") if name in rows]
    shows = {user: pl.max_horizontal(kind == user for kind in kinds) for user in ROAD_USERS if kinds}
    told = {user: shown.max() for user, shown in shows.items() if rows.select(shown.any()).item()}
    if not has_values(rows, "injury"):
        return told
    is_graded = rows["injury"].is_in(["A", "B"]).any()
    harm = {name: _INJURY.is_in(levels).sum() for name, levels in _COUNTED.items()}
    harm["severity"] = _INJURY.cast(pl.Enum(SEVERITIES)).min()
    # An injury in words that are not understood may be the worst, and the others' would pass for the crash's.
    is_known = (_INJURY.count() > 0) & (~pl.col("is_unread").any() | _INJURY.is_in(["K", "A"]).any())
    names = harm if is_graded else ("deaths", "injuries")
    return told | {name: pl.when(is_known).then(harm[name]) for name in names}


def _lists_everyone(people: pl.DataFrame, crashes: pl.DataFrame) -> bool:
    roles = set(people["role"].drop_nulls()) if "role" in people else set()
    if people.height < _ROWS_WITH_A_PASSENGER and "driver" in roles and len(roles) > 1:
        roles.add("passenger")
    shown = [pl.col(user) for user in ACTIVE_GROUPS if user in crashes]
    shown += [pl.col("crash_group").is_in(ACTIVE_GROUPS)] if "crash_group" in crashes else []
    return lists_everyone(roles, has_non_motorists=crashes.select(pl.any_horizontal(False, *shown).sum()).item() > 2)


def _had_none(rows: pl.DataFrame, crashes: pl.DataFrame, feed: str) -> pl.Expr:
    """Whether a crash without rows had nobody to list, as opposed to rows that are missing.

    That takes a table of pedestrians and cyclists, or one of casualties and a crash with nobody known to be hurt.
    """
    kinds = {kind for name in ("role", "unit_type") if name in rows for kind in rows[name].drop_nulls().unique()}
    if kinds and kinds <= {*ACTIVE_GROUPS, "cyclist", "other"}:
        return ~_IS_LISTED & ~_is_in_a_gap()
    hurt = [pl.col(name) > 0 for name in _COUNTED if name in crashes]
    hurt += [pl.col("severity") != "O"] if "severity" in crashes else []
    is_hurt = pl.any_horizontal(False, *hurt).fill_null(False)
    has_casualty = pl.col("told deaths") + pl.col("told injuries") > 0 if "told deaths" in crashes else is_hurt
    of_casualties = (_IS_LISTED & ~has_casualty).sum() < _MOST_MISSING * _IS_LISTED.sum()
    return ~_IS_LISTED & ~is_hurt & of_casualties & (feed == "people") & ~_is_in_a_gap()


def _is_in_a_gap() -> pl.Expr:
    """More crashes in a row have no rows than chance would give, as when a month's export is missing or late."""
    run = _IS_LISTED.rle_id().over(pl.lit(0), order_by=["date", "id"])
    chance = pl.col("is_first").sum().over(run) * (1 - _IS_LISTED.filter("is_first").mean()).log()
    tries = pl.when((run == 0) | (run == run.max())).then(1).otherwise(pl.col("is_first").sum())
    return chance + tries.log() < math.log(_MOST_MISSING)


def _report_missing(crashes: pl.DataFrame, fields: list[str], feed: str, intake: Intake) -> None:
    """Of the fields that only this table gives."""
    days = crashes.filter(~_IS_LISTED & ~pl.col("had_none"))["date"]
    if fields and len(days) > _MOST_MISSING * crashes.height:
        intake.notices.warn(
            "parties_missing",
            f"{len(days):,} of {crashes.height:,} crashes, from {days.min()!s} to {days.max()!s}, have no rows in the "
            f"{feed}, and so no {some_of([f'`{name}`' for name in fields])}. Export the {feed} for the same crashes.",
        )
