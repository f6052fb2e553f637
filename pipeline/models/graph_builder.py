"""Writes ONNX graphs in the form that `pipeline.bundle.runtime.Graph` runs."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import TensorProto, helper, numpy_helper

from roadrisk.pipeline.bundle.runtime import BATCH_KEY, COLUMNS_KEY, INPUT_NAME

OPSET = 18
ML_OPSET = 3
IR_VERSION = 9


class GraphBuilder:
    """Each method adds nodes and returns the name of the tensor that they make."""

    def __init__(self, columns: Sequence[str], batch_rows: int = 8192) -> None:
        self.columns = list(columns)
        self.batch_rows = batch_rows
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []

    def constant(self, values: ArrayLike, dtype: DTypeLike = np.float32) -> str:
        name = f"c{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def op(self, op_type: str, *inputs: str, **attributes: object) -> str:
        """An operator outside the default domain is named in full, as in `ai.onnx.ml.Scaler`."""
        name = f"t{len(self._nodes)}"
        domain, _, op_type = op_type.rpartition(".")
        node = helper.make_node(op_type, inputs, [name], domain=domain or None)
        node.attribute.extend(helper.make_attribute(key, value) for key, value in sorted(attributes.items()))
        self._nodes.append(node)
        return name

    def column(self, name: str) -> str:
        """One input column, shape [rows]."""
        return self.op("Gather", INPUT_NAME, self.constant(self.columns.index(name), np.int64), axis=1)

    def matrix(self, names: Sequence[str]) -> str:
        """Several input columns, shape [rows, len(names)]."""
        indices = [self.columns.index(name) for name in names]
        return self.op("Gather", INPUT_NAME, self.constant(indices, np.int64), axis=1)

    def smallest(self, matrix: str, count: int) -> tuple[str, str]:
        """Each row's `count` smallest values, and their columns."""
        values = self.op("TopK", matrix, self.constant([count], np.int64), largest=0)
        self._nodes[-1].output.append(f"{values}_columns")
        return values, f"{values}_columns"

    def build(self, name: str, outputs: Mapping[str, str]) -> bytes:
        """The finished graph; `outputs` maps each public name to a float32 tensor of shape [rows]."""
        renames = [helper.make_node("Identity", [tensor], [output]) for output, tensor in outputs.items()]
        graph = helper.make_graph(
            [*self._nodes, *renames],
            name,
            [helper.make_tensor_value_info(INPUT_NAME, TensorProto.FLOAT, ["rows", len(self.columns)])],
            [helper.make_tensor_value_info(output, TensorProto.FLOAT, ["rows"]) for output in outputs],
            self._constants,
        )
        domains = sorted({"", *(node.domain for node in self._nodes)})
        opsets = [helper.make_opsetid(domain, ML_OPSET if domain else OPSET) for domain in domains]
        model = helper.make_model(graph, producer_name="roadrisk", ir_version=IR_VERSION, opset_imports=opsets)
        helper.set_model_props(model, {COLUMNS_KEY: json.dumps(self.columns), BATCH_KEY: str(self.batch_rows)})
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())
