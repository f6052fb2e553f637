"""What all kinds of value share: trimming, the spellings of missing, and working on distinct values only."""

from collections.abc import Callable, Collection
from typing import Any

import polars as pl

from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.schemas.lexicon import lexicon

MISSING_SPELLINGS = frozenset(lexicon("unknown")["spellings"])
NO_VALUE_WORDS = frozenset(lexicon("unknown")["words"])
_PADDING = " \t\n\u00a0\u2007\u202f\u200b\ufeff"
_LARGEST_EXACT_FLOAT = 2.0**53
_DECISIVE_SHARE = 0.9
_FEW_CELLS = 1000


def as_text(cells: pl.Series) -> pl.Series:
    """A number that a format stored as 90.0 reads 90."""
    if cells.dtype.is_float() or cells.dtype.is_decimal():
        numbers = pl.col("cell").cast(pl.Float64).fill_nan(None)
        whole = (numbers == numbers.round()) & (numbers.abs() < _LARGEST_EXACT_FLOAT)
        text = pl.when(whole).then(numbers.cast(pl.Int64, strict=False).cast(pl.String))
        return (
            cells.to_frame("cell")
            .select(text.otherwise(pl.col("cell").cast(pl.String).replace("NaN", None)))
            .to_series()
            .alias(cells.name)
        )
    if isinstance(cells.dtype, pl.Datetime):
        return cells.dt.to_string("%Y-%m-%d %H:%M:%S" + ("%:z" if cells.dtype.time_zone else ""))
    if isinstance(cells.dtype, pl.Duration):
        return as_text(cells.dt.total_seconds() / 86400)
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        return pl.Series(cells.name, [None if cell is None else repr(cell)[:80] for cell in cells.to_list()], pl.String)
    return cells.cast(pl.String)


def cleaned(cells: pl.Series, missing: Collection[str]) -> pl.Series:
    """Trimmed text, null where it is one of the lower-case spellings in `missing`."""
    text = as_text(cells)
    if len(text) < _FEW_CELLS or text.head(_FEW_CELLS).n_unique() > _FEW_CELLS / 2:
        return _cleaned(text, missing)
    # Most columns are clean, which their few distinct cells show quickly.
    distinct = text.unique().drop_nulls()
    return text if _cleaned(distinct, missing).equals(distinct) else _cleaned(text, missing)


def _cleaned(text: pl.Series, missing: Collection[str]) -> pl.Series:
    text = text.str.strip_chars(_PADDING)
    # Excel's ways to keep a leading zero: ="090" and '090.
    if text.str.contains("""^(?:="|['"])""").any():
        text = text.str.replace('^=?"(.*)"$', "$1").str.replace("^'(.*?)'?$", "$1").str.strip_chars(_PADDING)
    return blank_where(text, text.str.to_lowercase().is_in(list(missing)))


def blank_where(values: pl.Series, mask: pl.Series) -> pl.Series:
    return pl.select(pl.when(mask).then(None).otherwise(values)).to_series().alias(values.name)


def on_distinct(cells: pl.Series, work: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    """`work` sees each distinct cell once; its rows come back in the order of `cells`."""
    distinct = cells.unique().drop_nulls()
    worked = work(distinct).with_columns(distinct.alias("cell"))
    return cells.to_frame("cell").join(worked, on="cell", how="left", maintain_order="left").drop("cell")


def each_distinct(cells: pl.Series, read: Callable[[str], Any], dtype: pl.DataType | type[pl.DataType]) -> pl.Series:
    """`read` applied to every cell, but called once for each distinct one."""
    values = on_distinct(
        cells, lambda distinct: pl.Series("value", [read(cell) for cell in distinct], dtype).to_frame()
    )
    return values.to_series().alias(cells.name)


def verdict(votes: pl.Expr) -> pl.Expr:
    """1 or -1 where nearly all the votes that are not 0 agree; else null."""
    ayes, noes = (votes > 0).sum(), (votes < 0).sum()
    needed = _DECISIVE_SHARE * (ayes + noes)
    return pl.when(ayes > needed).then(1).when(noes > needed).then(-1)


def verdict_by_file(votes: pl.Series, files: pl.Series) -> pl.Series:
    table = pl.DataFrame({"vote": votes, SOURCE_FILE: files})
    return table.select(verdict(pl.col("vote")).over(SOURCE_FILE)).to_series()


def has_few_values(cells: pl.Series, most: int) -> bool:
    """The first rows spare most other columns a full count."""
    return all(part.n_unique() <= most for part in (cells.head(_FEW_CELLS), cells))


def has_values(table: pl.DataFrame, name: str) -> bool:
    """Whether the table has this column, and anything in it."""
    return name in table and table[name].count() > 0
