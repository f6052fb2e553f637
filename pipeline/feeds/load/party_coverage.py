"""Whom a table of vehicles or people leaves out. That may differ from year to year, and by the crashes' file.

The expressions are for crash rows that have `is_listed`, the columns of `shown_by`, and `is_first` once for each crash.
"""

import math

import polars as pl

from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.load.merging import YEAR, is_silent
from roadrisk.pipeline.feeds.values.flags import lists_everyone
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS

IS_LISTED = pl.col("is_listed").fill_null(False)
MOST_MISSING = 0.05
NON_MOTORISTS = ("pedestrian", "cyclist")
_ROWS_WITH_A_PASSENGER = 200
_READ = ("role", "injury")


def shown_by(rows: pl.DataFrame) -> dict[str, pl.Expr]:
    """What one crash's rows show of the table's reach."""
    role, injury = (pl.col(name) if name in rows else pl.repeat(None, pl.len(), dtype=pl.String) for name in _READ)
    return {
        "has_passenger": (role == "passenger").any(),
        "has_non_motorist": role.is_in(NON_MOTORISTS).any(),
        "has_casualty": injury.is_in(["K", "A", "B", "C"]).any(),
        "has_grade": pl.when(injury.is_in(["A", "B", "C"]).any()).then(injury.is_in(["A", "B"]).any()),
    }


def is_whole(people: pl.DataFrame, crashes: pl.DataFrame) -> pl.Expr:
    """Whether the table lists every kind of person of such a crash, and so its worst injury."""
    roles = set(people["role"].drop_nulls()) if "role" in people else set()
    if people.height < _ROWS_WITH_A_PASSENGER and "driver" in roles and len(roles) > 1:
        roles.add("passenger")
    shown = [pl.col(user) for user in ACTIVE_GROUPS if user in crashes]
    shown += [pl.col("crash_group").is_in(ACTIVE_GROUPS)] if "crash_group" in crashes else []
    ever = lists_everyone(roles, has_non_motorists=crashes.select(pl.any_horizontal(False, *shown).sum()).item() > 2)
    # A file of freeway crashes may well have no pedestrian.
    return ever & ~_stops(pl.col("has_passenger"), YEAR, SOURCE_FILE) & ~_stops(pl.col("has_non_motorist"), YEAR)


def tells_serious_injuries() -> pl.Expr:
    return ~_stops(pl.col("has_grade"), YEAR, SOURCE_FILE)


def had_none(rows: pl.DataFrame, crashes: pl.DataFrame, feed: str) -> pl.Expr:
    """Whether a crash without rows had nobody to list, as opposed to rows that are missing.

    That takes a table of pedestrians and cyclists, or one of casualties and a crash with nobody known to be hurt.
    """
    is_covered = ~_is_in_a_gap() & ~_stops(IS_LISTED, SOURCE_FILE)
    kinds = {kind for name in ("role", "unit_type") if name in rows for kind in rows[name].drop_nulls().unique()}
    if kinds and kinds <= {*ACTIVE_GROUPS, "cyclist", "other"}:
        return ~IS_LISTED & is_covered
    hurt = [pl.col(name) > 0 for name in CASUALTY_COUNTS if name in crashes]
    hurt += [pl.col("severity") != "O"] if "severity" in crashes else []
    is_hurt = pl.any_horizontal(False, *hurt).fill_null(False)
    has_casualty = pl.col("has_casualty") if "injury" in rows else is_hurt
    is_judged = IS_LISTED & (pl.col("told deaths").is_not_null() if "told deaths" in crashes else True)
    lists_unhurt = (is_judged & ~has_casualty).sum() >= MOST_MISSING * IS_LISTED.sum()
    of_casualties = ~lists_unhurt | _stops(pl.when(is_judged).then(~has_casualty), YEAR)
    return ~IS_LISTED & ~is_hurt & of_casualties & (feed == "people") & is_covered


def _stops(shown: pl.Expr, *scopes: pl.Expr | str) -> pl.Expr:
    """Whether the table shows this of other crashes, and never of those of this crash's year or file."""
    shown = pl.when("is_first").then(shown)
    return shown.any() & pl.any_horizontal(is_silent(shown, scope) for scope in scopes)


def _is_in_a_gap() -> pl.Expr:
    """More crashes in a row have no rows than chance would give, as when a month's export is missing or late."""
    run = IS_LISTED.rle_id().over(pl.lit(0), order_by=["date", "id"])
    chance = pl.col("is_first").sum().over(run) * (1 - IS_LISTED.filter("is_first").mean()).log()
    tries = pl.when((run == 0) | (run == run.max())).then(1).otherwise(pl.col("is_first").sum())
    return chance + tries.log() < math.log(MOST_MISSING)
