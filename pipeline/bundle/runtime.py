"""Runs an exported graph in ONNX Runtime."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import polars as pl
from numpy.typing import NDArray

INPUT_NAME = "x"
COLUMNS_KEY = "columns"
BATCH_KEY = "batch_rows"
_ROWS_WORTH_A_THREAD = 5000


def thread_count() -> int:
    return int(os.environ.get("OMP_NUM_THREADS", "0")) or pl.thread_pool_size()


class Graph:
    """A graph whose one input is a float32 matrix; its metadata names the columns. NaN is a missing value."""

    def __init__(self, content: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        # Batches are too small to share among threads, so each thread takes whole batches.
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        metadata = self._session.get_modelmeta().custom_metadata_map
        self.columns: list[str] = json.loads(metadata[COLUMNS_KEY])
        self.outputs: list[str] = [output.name for output in self._session.get_outputs()]
        self._batch_rows = int(metadata[BATCH_KEY])

    def matrix(self, table: pl.DataFrame) -> NDArray[np.float32]:
        if not self.columns:
            return np.empty((table.height, 0), np.float32)
        return table.select(pl.col(self.columns).cast(pl.Float32)).to_numpy(order="c")

    def run(self, table: pl.DataFrame) -> dict[str, NDArray[np.float64]]:
        """Every output, one entry per row."""
        return self.run_matrix(self.matrix(table))

    def run_matrix(self, matrix: NDArray[np.float32]) -> dict[str, NDArray[np.float64]]:
        if not len(matrix):
            return {name: np.empty(0) for name in self.outputs}
        starts = np.arange(0, len(matrix), self._batch_rows)
        threads = min(thread_count(), len(starts), -(-len(matrix) // _ROWS_WORTH_A_THREAD))

        def run_batches(share: NDArray[np.int64]) -> list[list[NDArray[np.float32]]]:
            return [self._session.run(None, {INPUT_NAME: matrix[start : start + self._batch_rows]}) for start in share]

        own, *others = np.array_split(starts, threads)
        with ThreadPoolExecutor(threads) as pool:
            shares = pool.map(run_batches, others)
            batches = run_batches(own) + [batch for share in shares for batch in share]
        return {
            name: np.concatenate([batch[index] for batch in batches]).astype(np.float64)
            for index, name in enumerate(self.outputs)
        }
