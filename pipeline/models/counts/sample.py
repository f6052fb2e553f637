"""A user's table, checked and turned into the arrays that a fit needs."""

import difflib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import polars as pl

from roadrisk.pipeline.models.counts.terms import Array, Factor, Term, parse_term
from roadrisk.schemas.errors import ModelFitError

if TYPE_CHECKING:
    import pandas as pd

Table: TypeAlias = Union[pl.DataFrame, "pd.DataFrame"]
Terms: TypeAlias = Sequence[str | Term]
Names: TypeAlias = str | Sequence[str]

_MOST_LEVELS = 100


class TableColumns:
    """Reads a Polars or pandas table's columns as float64; a missing value is NaN."""

    def __init__(self, table: Table) -> None:
        self.table = table if isinstance(table, pl.DataFrame) else _from_pandas(table)
        self._read: dict[str, Array] = {}

    def __call__(self, name: str) -> Array:
        if name not in self._read:
            self._read[name] = self._numbers(name).cast(pl.Float64).to_numpy()
        return self._read[name]

    def __len__(self) -> int:
        return self.table.height

    def has(self, name: str) -> bool:
        return name in self.table.columns or ("=" in name and self.is_text(name.partition("=")[0]))

    def is_text(self, name: str) -> bool:
        return self.table.schema.get(name) in (pl.String, pl.Categorical, pl.Enum)

    def levels(self, name: str) -> list[str]:
        """A text column's values, the commonest first."""
        counts = self.table.group_by(level=pl.col(name).cast(pl.String)).len().drop_nulls()
        if counts.height > _MOST_LEVELS:
            raise ModelFitError(
                f"The column '{name}' is text with {counts.height:,} different values. "
                f"Convert it to numbers, or group it into at most {_MOST_LEVELS} levels."
            )
        if counts.is_empty():
            raise ModelFitError(f"The column '{name}' has no values. Fill it in or leave it out.")
        return counts.sort("len", "level", descending=[True, False])["level"].to_list()

    def require_level(self, name: str) -> None:
        """Refuses a `column=level` that no row has, which a fit would otherwise quietly go without."""
        column, is_level, level = name.partition("=")
        if is_level and name not in self.table.columns and self.is_text(column) and not (self(name) > 0).any():
            levels = self.table[column].cast(pl.String).drop_nulls().unique().to_list()
            raise ModelFitError(f"No row has '{level}' in the column '{column}'.{_suggestion(level, levels)}")

    def _numbers(self, name: str) -> pl.Series:
        column, is_level, level = (name, "", "") if name in self.table.columns else name.partition("=")
        if column not in self.table.columns:
            raise ModelFitError(f"The table has no column '{name}'.{_suggestion(column, self.table.columns)}")
        series = self.table[column]
        if series.null_count() == len(series):  # an empty column's type is only its reader's guess
            return pl.repeat(None, len(series), dtype=pl.Float64, eager=True)
        if not is_level:
            if not (series.dtype.is_numeric() or series.dtype == pl.Boolean):
                raise ModelFitError(f"The column '{name}' holds {series.dtype}, where numbers are needed.")
            return series
        if not self.is_text(column):
            raise ModelFitError(f"'{name}' names a level of text, but the column '{column}' holds {series.dtype}.")
        return series.cast(pl.String) == level


def _suggestion(name: str, choices: Sequence[str]) -> str:
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""


def _from_pandas(table: "pd.DataFrame") -> pl.DataFrame:
    if not hasattr(table, "iloc"):
        raise TypeError(f"The table must be a Polars or pandas DataFrame, not a {type(table).__name__}.")
    return pl.DataFrame([_from_pandas_column(column).alias(str(name)) for name, column in table.items()])


def _from_pandas_column(column: "pd.Series") -> pl.Series:
    if column.dtype == "category":
        # Polars would read numbered categories, such as districts, as amounts.
        column = column.cat.rename_categories(lambda level: f"{level:.15g}" if isinstance(level, float) else str(level))
    try:
        return pl.Series(column)
    except (TypeError, ValueError):  # mixed values, such as the routes 1 and "1A" from a spreadsheet
        return pl.Series(column.astype("string"))


@dataclass(frozen=True)
class Sample:
    columns: TableColumns
    response: str
    counts: Array
    offsets: tuple[Factor, ...]

    def terms(self, written: Terms) -> tuple[Term, ...]:
        """The intercept and these terms. A text column gives one term for each level but its commonest."""
        terms = [Term()]
        for entry in [written] if isinstance(written, str) else written:
            term = entry if isinstance(entry, Term) else parse_term(entry, self.columns.table.columns)
            terms += map(Term, itertools.product(*map(self._expand, term.factors)))
        return tuple(dict.fromkeys(terms))

    def values(self, term: Term | Factor) -> Array:
        """The term's value on every row, all finite."""
        with np.errstate(all="ignore"):
            values = np.broadcast_to(term(self.columns), len(self.columns))
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise ModelFitError(
                f"'{term}' is missing or not finite in {len(bad):,} of {len(values):,} rows, first in row "
                f"{bad[0] + 1}. Fill in or remove those rows; a logarithm or an exposure needs values above 0."
            )
        return values

    def matrix(self, terms: Sequence[Term]) -> Array:
        """Shape [terms, rows]."""
        return np.array([self.values(term) for term in terms])

    def offset(self) -> Array:
        return sum((self.values(factor) for factor in self.offsets), np.zeros(len(self.counts)))

    def where(self, keep: np.ndarray) -> "Sample":
        return Sample(TableColumns(self.columns.table.filter(keep)), self.response, self.counts[keep], self.offsets)

    def require_predictor(self, name: str) -> None:
        if name == self.response:
            raise ModelFitError(f"'{name}' is the response, so it cannot also be a predictor. Leave it out.")
        self.columns.require_level(name)

    def _expand(self, factor: Factor) -> list[Factor]:
        self.require_predictor(factor.column)
        if factor.transform != "value" or not self.columns.is_text(factor.column):
            return [factor]
        levels = self.columns.levels(factor.column)
        # A column with one level keeps it, to be reported as constant.
        return [Factor(f"{factor.column}={level}") for level in levels[1:] or levels]


def read_sample(table: Table, response: str, exposure: Names = (), offset: Names = ()) -> Sample:
    """The mean is proportional to each `exposure` column; an `offset` column is the logarithm of one."""
    columns = TableColumns(table)
    offsets = (*(Factor(name, "ln") for name in as_names(exposure)), *map(Factor, as_names(offset)))
    sample = Sample(columns, response, columns(response), offsets)
    counts = sample.values(Factor(response))
    if not len(counts):
        raise ModelFitError("The table has no rows.")
    bad = np.flatnonzero((counts < 0) | (counts != np.rint(counts)))
    if len(bad):
        raise ModelFitError(
            f"'{response}' must hold whole numbers from 0 up, but row {bad[0] + 1} has {counts[bad[0]]:g}. "
            + ("Remove rows whose count is unknown." if counts[bad[0]] < 0 else "Round weighted counts first.")
        )
    if not counts.any():
        raise ModelFitError(f"'{response}' is 0 in every row, so there is nothing to fit.")
    return sample


def as_names(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
