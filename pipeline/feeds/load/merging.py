"""One value for a field that several columns speak to; and none where a column's words leave it in doubt."""

import polars as pl

from roadrisk.pipeline.feeds.load.parse import Parsed
from roadrisk.pipeline.feeds.values.cells import blank_where
from roadrisk.schemas.fields.feeds import PRECEDENCE, SEVERITIES
from roadrisk.schemas.fields.field import Field

YEAR = pl.col("date").dt.year()
_FEWEST_MISSED = 7
_TOLERATED_SHARE = 0.02


def merged(field: Field, parts: list[Parsed]) -> Parsed:
    """Yes wins over no, the largest count over the others, and of categories the first by `PRECEDENCE`."""
    if len(parts) == 1:
        return parts[0]
    values = [pl.lit(part.values) for part in parts]
    if field.choices:
        ranked = (pl.when(value.is_in(tier)).then(value) for tier in PRECEDENCE[field.name] for value in values)
        value = pl.coalesce(*ranked, *values)
    else:
        value = pl.max_horizontal(values)
    written = pl.coalesce(pl.lit(part.written).cast(pl.String) for part in parts)
    return Parsed(pl.select(value).to_series(), pl.select(written).to_series())


def is_silent(shown: pl.Expr, scope: pl.Expr | str = YEAR) -> pl.Expr:
    """A year or file that never shows a pedestrian, as after the form changed, does not say that there was none."""
    named = shown.sum().over(scope)
    missed = shown.count().over(scope) * shown.filter(named > 0).mean()
    return (named == 0) & (missed.fill_null(_FEWEST_MISSED) >= _FEWEST_MISSED)


def in_years_that_name_one(flag: Parsed, days: pl.Series) -> Parsed:
    rows = pl.DataFrame({"shown": flag.values, "date": days})
    silent = rows.select(is_silent(pl.col("shown"))).to_series()
    return Parsed(blank_where(flag.values, silent), blank_where(flag.written, silent))


def only_if_whole(severity: Parsed) -> Parsed:
    """Where K or A is never seen, the codes that are not understood may be those, and the rest would mislead."""
    is_known = severity.values.is_in(SEVERITIES)
    severe = severity.values.filter(severity.values.is_in(["K", "A"]))
    if severe.n_unique() == 2 or (~is_known).sum() <= max(1, _TOLERATED_SHARE * len(severe)):
        return severity
    return Parsed(blank_where(severity.values, is_known), blank_where(severity.written, is_known))
