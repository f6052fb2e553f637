"""Iterative boosted imputation: section 2.3.1 of Ko et al. (2025), doi:10.3390/app15189884."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from catboost import CatBoost
from numpy.typing import NDArray

from roadrisk.pipeline.models.counts.sample import Names, Table, TableColumns, as_names
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import numeric_table, sample_rows
from roadrisk.pipeline.models.trees import TREE_BATCH_ROWS, add_trees_on, fit_trees
from roadrisk.schemas.errors import ModelFitError

_ROUNDS = 2
_FEWEST_KNOWN = 20
# All the steps share this many training rows, so that the time does not grow with the table.
_ROW_BUDGET = 250_000
_ROWS_PER_STEP = (3_000, 20_000)

Matrix = NDArray[np.float32]


@dataclass(frozen=True)
class _Step:
    """Predicts one column from the others' current values, within the range that was observed."""

    target: int
    predictors: list[int]
    model: CatBoost
    low: float
    high: float

    def fill(self, state: Matrix, missing: NDArray[np.bool_]) -> None:
        rows = missing[:, self.target]
        if rows.any():
            predicted = self.model.predict(state[rows][:, self.predictors])
            state[rows, self.target] = np.clip(predicted, self.low, self.high)


@dataclass(frozen=True)
class Imputation:
    """What was learned about filling a table's gaps."""

    columns: tuple[str, ...]
    """The columns that it fills."""
    inputs: tuple[str, ...]
    """Those, then the other predictors."""
    _medians: Matrix = field(repr=False)
    _steps: tuple[_Step, ...] = field(repr=False)

    def fill(self, table: Table) -> pl.DataFrame:
        """The table with the gaps in `columns` filled and everything else as it was."""
        values = _matrix(table, self.inputs)
        missing = np.isnan(values)
        state = np.where(missing, self._medians, values)
        for step in self._steps:
            step.fill(state, missing)
        given = TableColumns(table)
        return given.table.with_columns(
            pl.Series(name, np.where(missing[:, index], state[:, index], given(name)))
            for index, name in enumerate(self.columns)
        )

    def to_onnx(self) -> bytes:
        """Every round unrolled into one graph, with one output for each of `columns`."""
        builder = GraphBuilder(self.inputs, TREE_BATCH_ROWS)
        values = builder.matrix(self.inputs)
        missing = builder.op("IsNaN", values)
        state = builder.op("Where", missing, builder.constant(self._medians), values)
        for step in self._steps:
            predicted = add_trees_on(builder, step.model, state, step.predictors)
            predicted = builder.op("Clip", predicted, builder.constant(step.low), builder.constant(step.high))
            gaps = builder.op("And", missing, builder.constant(np.arange(len(self.inputs)) == step.target, np.bool_))
            state = builder.op(
                "Where", gaps, builder.op("Unsqueeze", predicted, builder.constant([1], np.int64)), state
            )
        filled = (builder.op("Gather", state, builder.constant(i, np.int64), axis=1) for i in range(len(self.columns)))
        return builder.build("imputation", dict(zip(self.columns, filled, strict=True)))


def fit_imputation(table: Table, columns: Names, predictors: Names = ()) -> Imputation:
    """Learn to fill the gaps in the numeric `columns` from each other and from the numeric `predictors`.

    Gaps start at the median. Each column in turn, the most complete first, is then predicted from the rest, twice
    over. A column that is complete here, or has under 20 values, keeps the median.
    """
    columns = tuple(dict.fromkeys(as_names(columns)))
    inputs = tuple(dict.fromkeys((*columns, *as_names(predictors))))
    values = _matrix(table, inputs)
    missing = np.isnan(values)
    if empty := [name for name, gaps in zip(inputs, missing.T, strict=True) if gaps.all()]:
        raise ModelFitError(f"The column '{empty[0]}' has no values to learn from. Leave it out.")
    medians = np.nanmedian(values, axis=0)
    state = np.where(missing, medians, values)
    gaps = missing.sum(axis=0)
    targets = [int(target) for target in np.argsort(gaps[: len(columns)], kind="stable") if gaps[target]]
    schedule = targets * (_ROUNDS if len(targets) > 1 else 1)
    most_rows = int(np.clip(_ROW_BUDGET / max(len(schedule), 1), *_ROWS_PER_STEP))
    steps = []
    for target in schedule:
        if step := _fit_step(state[~missing[:, target]], target, most_rows):
            step.fill(state, missing)
            steps.append(step)
    return Imputation(columns, inputs, medians, tuple(steps))


def _fit_step(known: Matrix, target: int, most_rows: int) -> _Step | None:
    low, high = float(known[:, target].min()), float(known[:, target].max())
    known = known[sample_rows(len(known), most_rows)]
    varies = np.ptp(known, axis=0) > 0
    predictors = [int(index) for index in np.flatnonzero(varies) if index != target]
    if len(known) < _FEWEST_KNOWN or not varies[target] or not predictors:
        return None
    model = fit_trees(
        known[:, predictors], known[:, target], loss="RMSE", iterations=60, depth=5, learning_rate=0.2, border_count=32
    )
    return _Step(target, predictors, model, low, high)


def _matrix(table: Table, names: Sequence[str]) -> Matrix:
    return numeric_table(table, names).cast(pl.Float32).to_numpy()
