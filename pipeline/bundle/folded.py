"""Models that are fitted once per fold, so that no site is scored by a model that saw it."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadrisk.pipeline.bundle.runtime import Graph


def graph_file(model: str, fold: int) -> str:
    return f"{model}.{fold}.onnx"


def shap_file(stage: str, fold: int) -> str:
    return f"{stage}.{fold}.cbm"


def rows_by_fold(table: pl.DataFrame, folds: int) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """A model with fewer folds than the sites have joins them by remainder."""
    fold_of_row = table["fold"].to_numpy() % folds
    for fold in range(folds):
        if len(rows := np.flatnonzero(fold_of_row == fold)):
            yield fold, rows


class FoldedGraph:
    """All the graphs of one model; a model with one graph needs no folds."""

    def __init__(self, files: Mapping[str, bytes], model: str) -> None:
        self._graphs = [Graph(files[graph_file(model, 0)])]
        while (name := graph_file(model, len(self._graphs))) in files:
            self._graphs.append(Graph(files[name]))
        self.folds = len(self._graphs)
        self.outputs = self._graphs[0].outputs

    def run(self, table: pl.DataFrame) -> dict[str, NDArray[np.float64]]:
        if self.folds == 1:
            return self._graphs[0].run(table)
        outputs = {name: np.empty(table.height) for name in self.outputs}
        # The folds nearly always read the same columns, and laying those out costs as much as a small model does.
        layouts = {tuple(graph.columns): graph for graph in self._graphs}
        matrices = {columns: graph.matrix(table) for columns, graph in layouts.items()}
        for fold, rows in rows_by_fold(table, self.folds):
            graph = self._graphs[fold]
            for name, values in graph.run_matrix(matrices[tuple(graph.columns)][rows]).items():
                outputs[name][rows] = values
        return outputs
