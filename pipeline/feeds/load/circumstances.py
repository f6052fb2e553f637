"""Completes what the crashes say of their group and of who was involved."""

from itertools import permutations

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.quoting import tally
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.values.cells import each_distinct, has_values
from roadrisk.pipeline.feeds.values.words import meaning_of
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS, VAGUE_GROUPS
from roadrisk.schemas.settings.feeds import MISSING_CODE

_GROUP = pl.col("crash_group")
_VALUES_SHOWN = 15


def complete_circumstances(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    if "crash_type" in crashes:
        meant = each_distinct(crashes["crash_type"], lambda words: meaning_of("crash_group", words), pl.String)
        crashes = _narrowed(_with_groups_from_types(crashes, meant, intake.notices), meant)
    if not has_values(crashes, "crash_group"):
        return crashes
    apply_rules("groups", "crashes", crashes, intake)
    groups = set(crashes["crash_group"].unique())
    if "pedestrian" in crashes and "bicycle" in crashes:
        # Officers tick the one for the other. Flags that show only the other know better.
        for name, other in permutations(ACTIVE_GROUPS):
            is_mistaken = (name == _GROUP) & ~pl.col(name) & pl.col(other)
            crashes = crashes.with_columns(crash_group=pl.when(is_mistaken).then(pl.lit(other)).otherwise(_GROUP))
    for name in ("bicycle", "pedestrian"):
        # Groups that never name a cyclist do not say that there was none.
        if name in groups:
            flag = pl.col(name) if name in crashes else pl.lit(None, pl.Boolean)
            unsure = [group for group, vague in VAGUE_GROUPS.items() if name in vague.open]
            is_group = pl.when(~_GROUP.is_in(unsure)).then(_GROUP.eq(name))
            crashes = crashes.with_columns(pl.when(is_group).then(True).otherwise(flag.fill_null(is_group)).alias(name))
    flagged = (pl.when(name).then(pl.lit(name)) for name in ("pedestrian", "bicycle") if name in crashes)
    own = pl.when(_GROUP.is_in(["pedestrian", "bicycle"])).then(_GROUP)
    # A file that has flags but no groups would seem to hold no other kind of crash.
    has_groups = _GROUP.count().over(SOURCE_FILE) > 0
    return crashes.with_columns(crash_group=pl.when(has_groups).then(pl.coalesce(own, *flagged, _GROUP)))


def _narrowed(crashes: pl.DataFrame, meant: pl.Series) -> pl.DataFrame:
    """A vague group gives way to what the crash's type means, if that is among the groups that it leaves open."""
    if "crash_group" not in crashes:
        return crashes
    fits = pl.any_horizontal(_GROUP.eq(name) & pl.lit(meant).is_in(vague.open) for name, vague in VAGUE_GROUPS.items())
    return crashes.with_columns(crash_group=pl.when(fits).then(meant).otherwise(_GROUP))


def _with_groups_from_types(crashes: pl.DataFrame, meant: pl.Series, notices: Notices) -> pl.DataFrame:
    """For each file that has no groups, and most of whose types are words that are understood."""
    own = _GROUP if "crash_group" in crashes else pl.lit(None, pl.String)
    table = crashes.select(SOURCE_FILE, "crash_type", own.alias("crash_group"), meant.alias("meant"))
    applies = (_GROUP.count() == 0) & (pl.col("meant").count() > pl.col("crash_type").count() / 2)
    table = table.with_columns(applies=applies.over(SOURCE_FILE))
    if not table["applies"].any():
        return crashes
    message = "The crashes' `crash_group` is worked out from the words of `crash_type`."
    if len(unknown := table.filter("applies", pl.col("meant").is_null())["crash_type"].drop_nulls()):
        message += (
            f" These are not understood, and count as not recorded: {tally(unknown, _VALUES_SHOWN)}. To place them, "
            "map the column as `crash_group` too, and list them under [crashes.codes.crash_group]."
        )
    notices.info("crash_group_from_type", message)
    group = pl.when("applies").then(pl.col("meant").replace(MISSING_CODE, None)).otherwise(_GROUP)
    return crashes.with_columns(table.select(crash_group=group).to_series())
