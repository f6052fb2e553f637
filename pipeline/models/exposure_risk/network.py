"""The two-path network with the scaling of its inputs, as both risk rates use it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.models.counts.sample import Table
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.learning import numeric_table, usual_range
from roadrisk.schemas.errors import ModelFitError

if TYPE_CHECKING:
    from roadrisk.pipeline.models.exposure_risk.layers import TwoPaths


def require_torch() -> None:
    try:
        import torch  # noqa: F401
    except ImportError:
        raise ModelFitError(
            "The neural risk rate needs torch, which is not installed. Install roadrisk with its `train` extra."
        ) from None


@dataclass(frozen=True)
class Scaling:
    """A missing value becomes the median, and a value outside the usual range becomes its edge.

    Values are then standardised and passed through asinh, which tames a long tail and leaves the bulk alone.
    """

    columns: list[str]
    """The continuous ones, then the 0/1 indicators."""
    widths: list[int]
    """The number of inputs of each path; a path with none is left out."""
    low: Floats
    high: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def learn(cls, table: pl.DataFrame, continuous: Sequence[str], indicators: Sequence[str]) -> Self:
        """Columns that do not vary are left out."""
        numbers = numeric_table(table, [*continuous, *indicators]).fill_nan(None)
        paths = [
            [name for name in path if numbers[name].drop_nulls().n_unique() > 1] for path in (continuous, indicators)
        ]
        columns = [*paths[0], *paths[1]]
        if not columns:
            raise ModelFitError("The neural risk rate needs at least one input that varies.")
        values = numbers.select(numbers[name] for name in columns).to_numpy()
        low, high = np.array([usual_range(column) for column in values.T]).T
        values = np.clip(values, low, high)
        is_continuous = np.arange(len(columns)) < len(paths[0])
        return cls(
            columns=columns,
            widths=[len(path) for path in paths if path],
            low=low,
            high=high,
            centre=np.where(is_continuous, np.nanmedian(values, axis=0), 0),
            scale=np.where(is_continuous, np.nanstd(values, axis=0), 1),
        )

    def __call__(self, table: Table) -> NDArray[np.float32]:
        values = numeric_table(table, self.columns).to_numpy()
        values = np.clip(np.where(np.isnan(values), self.centre, values), self.low, self.high)
        return np.arcsinh((values - self.centre) / self.scale).astype(np.float32)

    def add_to(self, builder: GraphBuilder) -> str:
        values, centre = builder.matrix(self.columns), builder.constant(self.centre)
        values = builder.op("Where", builder.op("IsNaN", values), centre, values)
        values = builder.op("Min", builder.op("Max", values, builder.constant(self.low)), builder.constant(self.high))
        return builder.op("Asinh", builder.op("Div", builder.op("Sub", values, centre), builder.constant(self.scale)))


@dataclass(frozen=True)
class RiskNetwork:
    """Gives centre + scale x the network's output, held between two limits."""

    scaling: Scaling
    layers: "TwoPaths"
    centre: float
    scale: float
    limits: tuple[float, float]

    def __call__(self, table: Table) -> Floats:
        return self.on_scaled(self.scaling(table))

    def on_scaled(self, inputs: NDArray[np.float32]) -> Floats:
        return np.clip(self.centre + self.scale * self.layers.predict(inputs), *self.limits)

    def add_to(self, builder: GraphBuilder) -> str:
        output = self.layers.add_to(builder, self.scaling.add_to(builder))
        output = builder.op(
            "Add", builder.op("Mul", output, builder.constant(self.scale)), builder.constant(self.centre)
        )
        return builder.op("Clip", output, *map(builder.constant, self.limits))
