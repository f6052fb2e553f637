"""What the boosted and neural models share: their input columns, and which rows they learn from."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.models.counts.sample import Names, Sample, Table, TableColumns, as_names
from roadrisk.schemas.errors import ModelFitError

_COMMON_LEVELS = 10
_FEWEST_ROWS_OF_A_LEVEL = 10
_MOST_NUMBERED_LEVELS = 100
_HELD_OUT_ONE_IN = 5
_TAIL_SHARE = 0.005


def encoded_names(table: pl.DataFrame, feature: str) -> list[str]:
    """A numeric column's name, or `column=level` for a text column's ten commonest levels. The rest are "other"."""
    if not TableColumns(table).is_text(feature):
        return [feature]
    counts = table.group_by(level=pl.col(feature).cast(pl.String)).len().drop_nulls()
    counts = counts.filter(pl.col("len") >= _FEWEST_ROWS_OF_A_LEVEL)
    levels = counts.sort("len", "level", descending=[True, False])["level"].head(_COMMON_LEVELS)
    return [f"{feature}={level}" for level in levels]


def encoded_features(sample: Sample, features: Names) -> dict[str, list[str]]:
    """Each of a user's features with its `encoded_names`. Refuses one that the model would quietly go without."""
    table = sample.columns.table
    encoded = {name: encoded_names(table, name) for name in as_names(features)}
    for name, levels in encoded.items():
        sample.require_predictor(name)
        if not sample.columns.is_text(name):
            continue
        numbers = table[name].cast(pl.String).unique().str.contains(r"^[-\d,. ]+$").sum()
        if numbers > _MOST_NUMBERED_LEVELS:
            raise ModelFitError(
                f"The column '{name}' is text with {numbers:,} different numbers. Convert it to numbers."
            )
        if not levels:
            raise ModelFitError(
                f"The column '{name}' is text with no value in {_FEWEST_ROWS_OF_A_LEVEL} rows or more. "
                "Convert it to numbers, group its values, or leave it out."
            )
    return encoded


def numeric_table(table: Table, names: Sequence[str]) -> pl.DataFrame:
    """Those columns as Float64, NaN being missing. `column=level` is read from a text column."""
    columns = TableColumns(table)
    for name in names:
        if len(infinite := np.flatnonzero(np.isinf(columns(name)))):
            raise ModelFitError(f"'{name}' is infinite in row {infinite[0] + 1}. Correct it or leave it missing.")
    return pl.DataFrame({name: columns(name) for name in names})


def usual_range(values: NDArray[np.float64]) -> tuple[float, float]:
    """All but the outer half percent at each end; everything, for a column that would then be constant."""
    low, high = (
        np.nanquantile(values, _TAIL_SHARE, method="higher"),
        np.nanquantile(values, 1 - _TAIL_SHARE, method="lower"),
    )
    return (float(low), float(high)) if low < high else (float(np.nanmin(values)), float(np.nanmax(values)))


def sample_rows(rows: int, most: int) -> NDArray[np.int64]:
    """Row numbers in order: all of them, or a seeded sample of `most`."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def row_groups(table: pl.DataFrame, group: str | None) -> pl.Series:
    """Numbers the values of the `group` column from 1 up. Rows without one stand alone, numbered from 0 down."""
    alone = -pl.int_range(table.height, eager=True)
    if group is None:
        return alone
    if group not in table.columns:
        raise ModelFitError(f"The table has no column '{group}'.")
    return table[group].rank("dense").cast(pl.Int64).fill_null(alone)


def segments(sites: pl.DataFrame) -> pl.Series:
    """For rows in order of site: a number for each run that shares a fold. Neighbours are too alike to be split."""
    return sites["fold"].rle_id()


def group_folds(groups: pl.Series, folds: int) -> NDArray[np.int64]:
    """A seeded fold for each row, the same for all the rows of a group."""
    present, group = np.unique(groups.to_numpy(), return_inverse=True)
    return np.random.default_rng(0).permutation(len(present))[group] % folds


def held_out_rows(groups: pl.Series) -> NDArray[np.bool_]:
    """About a fifth of the rows, for deciding when to stop: whole groups, unless there are too few of them."""
    if groups.n_unique() < _HELD_OUT_ONE_IN:
        groups = pl.int_range(len(groups), eager=True)
    return group_folds(groups, _HELD_OUT_ONE_IN) == 1
