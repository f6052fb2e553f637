"""Lists the columns that were not read, and says which are worth a look."""

from functools import lru_cache

from roadrisk.pipeline.feeds.drop import UnusedColumns
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.plan import unread
from roadrisk.pipeline.feeds.quality.rules import rules_of


def unused_columns(intake: Intake) -> tuple[UnusedColumns, ...]:
    """A column that one feed reads from a file is not unused in another."""
    return tuple(
        UnusedColumns(feed=feed, file=file, columns=names)
        for (feed, file), header in intake.headers.items()
        if (names := tuple(name for name in header if name not in intake.columns_read[file]))
    )


@lru_cache(maxsize=4096)
def is_telling(feed: str, key: str) -> bool:
    """Whether a column with this `name_key` is worth a look at its values."""
    return any(rule.reads(feed, key) for rule in rules_of("unread")) or unread.check_for(feed, key) is not None
