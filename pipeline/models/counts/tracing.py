"""Exports a NumPy formula to ONNX by running it on tensors that record each operation.

So an equation is written once, for the native model and for its graph. The arithmetic is in float64.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import TensorProto

from roadrisk.pipeline.bundle.runtime import INPUT_NAME
from roadrisk.pipeline.models.counts.terms import Array, Formula, columns_read
from roadrisk.pipeline.models.graph_builder import GraphBuilder

_ARITHMETIC = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "negative": "Neg",
    "absolute": "Abs",
    "exp": "Exp",
    "log": "Log",
    "maximum": "Max",
    "minimum": "Min",
}
_TESTS = {"greater": "Greater", "greater_equal": "GreaterOrEqual"}
# ONNX has no log1p or expm1. Below this size, two terms of their series are better than the plain formula.
_SERIES_BELOW = 1e-5


class _Tensor(NDArrayOperatorsMixin):
    def __init__(self, builder: GraphBuilder, name: str) -> None:
        self.builder = builder
        self.name = name

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operation, values = ufunc.__name__, cast(Array, self)
        if operation == "log1p":
            return self._near_zero(values * (1.0 - values / 2), np.log(1.0 + values))
        if operation == "expm1":
            return self._near_zero(values * (1.0 + values / 2), np.exp(values) - 1.0)
        if operation == "fmax":
            # The larger of the two; the second where the first is missing.
            return self._op("Where", self._op("Greater", *inputs), *inputs)
        if operation in _TESTS:
            return self._op("Cast", self._op(_TESTS[operation], *inputs), to=TensorProto.DOUBLE)
        return self._op(_ARITHMETIC[operation], *inputs)

    def _near_zero(self, series: Array, plain: Array) -> "_Tensor":
        return self._op("Where", self._op("Less", abs(self), _SERIES_BELOW), series, plain)

    def _op(self, op_type: str, *inputs: Any, **attributes: object) -> "_Tensor":
        names = [x.name if isinstance(x, _Tensor) else self.builder.constant(x, np.float64) for x in inputs]
        return _Tensor(self.builder, self.builder.op(op_type, *names, **attributes))


def export_formulas(name: str, outputs: Mapping[str, Formula]) -> bytes:
    """A graph with one output for each formula, which reads the columns that they read."""
    names = columns_read(lambda columns: [formula(columns) for formula in outputs.values()])
    builder = GraphBuilder(names, batch_rows=2048)
    return builder.build(name, add_formulas(builder, outputs))


def add_formulas(builder: GraphBuilder, outputs: Mapping[str, Formula]) -> dict[str, str]:
    """Each formula's float32 tensor, of shape [rows]."""

    @cache
    def column(column_name: str) -> Array:
        return cast(Array, _Tensor(builder, builder.op("Cast", builder.column(column_name), to=TensorProto.DOUBLE)))

    def per_row(values: object) -> str:
        if isinstance(values, _Tensor):
            return builder.op("Cast", values.name, to=TensorProto.FLOAT)
        return builder.op("Expand", builder.constant(cast(Array, values)), builder.op("Shape", INPUT_NAME, end=1))

    return {output: per_row(formula(column)) for output, formula in outputs.items()}
