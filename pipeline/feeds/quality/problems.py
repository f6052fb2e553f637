"""Groups the listed rows into problems that an analyst can work through."""

import polars as pl

from roadrisk.pipeline.core.quoting import is_code
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.schemas.lexicon import lexicon
from roadrisk.schemas.record import Record

EXAMPLES = 3


class Example(Record):
    file: str
    row: int | None
    value: str | None
    rows_alike: int
    """How many of the problem's rows have this value."""

    def __str__(self) -> str:
        value = "" if self.value is None else f" (`{' '.join(self.value.split())[:60]}`)"
        return self.file + ("" if self.row is None else f" row {self.row}") + value


class Problem(Record):
    feed: str
    outcome: str
    """rejected, off_network, ambiguous, set_missing or repaired."""
    field: str | None
    reason: str
    count: int
    examples: list[Example]
    remedy: str

    def examples_for_notices(self) -> list[Example]:
        """Without the values that are free text or report numbers."""
        return [
            example
            if self.field != "crash_id" and is_code(example.value or "", example.rows_alike)
            else example.model_copy(update={"value": None})
            for example in self.examples
        ]


def group_problems(listed: pl.DataFrame) -> list[Problem]:
    """`Ledger.listed()` by feed and reason: rejected rows first, then the most frequent. Examples differ in value."""
    key = ("feed", "outcome", "field", "reason")
    example = pl.struct(file=SOURCE_FILE, row=SOURCE_ROW, value="raw_value", rows_alike="rows_alike")
    telling = pl.col("raw_value").is_first_distinct() | pl.col("raw_value").is_null()
    listed = listed.with_columns(rows_alike=pl.len().over(*key, "raw_value"))
    groups = listed.group_by(key).agg(count=pl.len(), examples=example.filter(telling).head(EXAMPLES))
    groups = groups.sort(pl.col("outcome") != "rejected", -pl.col("count").cast(pl.Int64), *key)
    return [
        Problem(**group, remedy=_remedy(group["feed"], group["field"], group["reason"]))
        for group in groups.iter_rows(named=True)
    ]


def _remedy(feed: str, field: str | None, reason: str) -> str:
    return next(text.format(feed=feed, field=field) for words, text in lexicon("remedies").items() if words in reason)
