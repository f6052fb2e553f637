"""Scoring 500 trees of depth 6: our tensor graph beside CatBoost's own export, and beside CatBoost itself."""

import os
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.ratio import Ratio
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.trees import TREE_BATCH_ROWS, add_trees, fit_trees

_COLUMNS = [f"x{number}" for number in range(20)]
_ROWS = 100_000
_WORK = f"Scoring {_ROWS:,} rows with 500 trees of depth 6 in ONNX Runtime"


def measure() -> list[Ratio]:
    import onnxruntime  # after `pipeline`, which switches its telemetry off

    random = np.random.default_rng(0)
    rows = random.normal(size=(_ROWS, len(_COLUMNS))).astype(np.float32)
    counts = random.poisson(np.exp(np.sin(rows) @ random.normal(0, 0.3, len(_COLUMNS))))
    model = fit_trees(rows[:10_000], counts[:10_000], loss="RMSE", iterations=500, depth=6, learning_rate=0.05)
    builder = GraphBuilder(_COLUMNS, TREE_BATCH_ROWS)
    graph = Graph(builder.build("trees", {"raw": add_trees(builder, model, _COLUMNS)}))

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    options.intra_op_num_threads = threads = int(os.environ.get("OMP_NUM_THREADS", "0"))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "trees.onnx")
        model.save_model(path, format="onnx")
        exported = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    gap = np.abs(graph.run_matrix(rows)["raw"] - model.predict(rows)).max()
    ours_s = _fastest(lambda: graph.run_matrix(rows))
    exported_s = _fastest(lambda: exported.run(None, {"features": rows}))
    native_s = _fastest(lambda: model.predict(rows, thread_count=threads or -1))
    return [
        Ratio(_WORK, "CatBoost's own ONNX export", ours_s, exported_s, "10 times as fast"),
        Ratio(_WORK, "Native CatBoost", ours_s, native_s, "none", f"Largest difference {gap:.0e}"),
    ]


def _fastest(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))
