"""Fits CatBoost models and writes their oblivious trees as tensor operations."""

import json
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from catboost import CatBoost, CatBoostError, Pool
from numpy.typing import ArrayLike, NDArray
from onnx import TensorProto

from roadrisk.pipeline.bundle.runtime import INPUT_NAME, thread_count
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.schemas.errors import ModelFitError

# Small enough that one batch's trees-by-rows tensors stay in the processor's cache.
TREE_BATCH_ROWS = 256
_BLOCK_BORDERS = 8
_PATIENCE = 30


def fit_trees(
    matrix: ArrayLike | pl.DataFrame,
    label: ArrayLike,
    *,
    loss: str,
    iterations: int,
    depth: int,
    learning_rate: float,
    baseline: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    held_out: NDArray[np.bool_] | None = None,
    **catboost_params: object,
) -> CatBoost:
    """A seeded, silent fit on numeric columns, NaN being missing. A table's column names become the feature names.

    `baseline` is an offset on the raw scale. It is not stored, so predictions leave it out. Rows marked in
    `held_out` are not learned from: the model stops at the number of trees that suits them best.
    """
    names = matrix.columns if isinstance(matrix, pl.DataFrame) else None
    values = matrix.cast(pl.Float32).to_numpy() if isinstance(matrix, pl.DataFrame) else matrix
    threads = thread_count()
    model = CatBoost(
        {
            "loss_function": loss,
            "iterations": iterations,
            "depth": depth,
            "learning_rate": learning_rate,
            "random_seed": 0,
            "logging_level": "Silent",
            "allow_writing_files": False,
            "thread_count": threads,
            **catboost_params,
        }
    )
    try:
        # Copies, because CatBoost locks the arrays that it is given against writing.
        pool = Pool(
            np.array(values, np.float32, order="F"),
            np.array(label, np.float64),
            baseline=None if baseline is None else np.array(baseline, np.float64),
            weight=None if weight is None else np.array(weight, np.float64),
            feature_names=names,
            thread_count=threads,
        )
        if held_out is None:
            model.fit(pool)
        else:
            learning, judging = (pool.slice(np.flatnonzero(rows)) for rows in (~held_out, held_out))
            model.fit(learning, eval_set=judging, early_stopping_rounds=_PATIENCE, use_best_model=True)
    except CatBoostError as error:
        # The message starts with a place in CatBoost's source, which tells a user nothing.
        reason = str(error).split(".cpp:")[-1].lstrip("0123456789: ")
        raise ModelFitError(f"CatBoost could not fit the data: {reason}") from error
    if not np.isfinite(model.get_leaf_values()).all():
        raise ModelFitError("The boosted trees diverged.")
    return model


def tree_bytes(model: CatBoost) -> bytes:
    """The model in CatBoost's own format, without what differs between two equal fits."""
    stripped = model.copy()
    metadata = stripped.get_metadata()
    loss = json.loads(metadata["params"])["loss_function"]
    for key in list(metadata):
        del metadata[key]
    metadata["params"] = json.dumps({"loss_function": loss}, sort_keys=True)
    return _saved(stripped, "cbm")


def add_trees(builder: GraphBuilder, model: CatBoost, columns: Sequence[str]) -> str:
    """The raw score without any baseline, shape [rows]. `columns` are the graph's inputs, in the model's order."""
    return add_trees_on(builder, model, INPUT_NAME, [builder.columns.index(name) for name in columns])


def add_trees_on(builder: GraphBuilder, model: CatBoost, matrix: str, features: Sequence[int]) -> str:
    """As `add_trees`, reading the columns numbered `features` of any float32 matrix.

    Each distinct split is tested once, the bits are packed into each tree's leaf number, and the leaves are summed.
    Rows run along the last axis throughout, so that every step works on contiguous memory.
    """
    forest = _read_forest(model)
    sources = builder.constant(np.asarray(features)[forest.block_feature, None], np.int64)
    tested = builder.op("Gather", builder.op("Transpose", matrix), sources, axis=0)
    # NaN exceeds no border, which is CatBoost's default treatment of it.
    if forest.missing_is_high.any():
        is_high = builder.constant(forest.missing_is_high[forest.block_feature, None, None], np.bool_)
        is_high = builder.op("And", builder.op("IsNaN", tested), is_high)
        tested = builder.op("Where", is_high, builder.constant(np.inf), tested)
    exceeds = builder.op("Greater", tested, builder.constant(forest.block_borders[..., None]))
    index_type = TensorProto.UINT8 if len(forest.level_splits) <= 8 else TensorProto.INT32
    bits = builder.op("Cast", builder.op("Flatten", exceeds, axis=2), to=index_type)

    leaf = None
    for splits in forest.level_splits[::-1]:
        bit = builder.op("Gather", bits, builder.constant(splits, np.int64), axis=0)
        leaf = bit if leaf is None else builder.op("Add", builder.op("Add", leaf, leaf), bit)
    assert leaf is not None
    leaf = builder.op("Cast", leaf, to=TensorProto.INT32)
    values = builder.op("GatherElements", builder.constant(forest.leaf_values), leaf, axis=1)
    total = builder.op("ReduceSum", values, builder.constant([0], np.int64), keepdims=0)
    return builder.op("Add", total, builder.constant(forest.bias))


@dataclass(frozen=True)
class _Forest:
    """Trees padded to one depth with split 0, which no value passes."""

    block_feature: NDArray[np.int64]
    block_borders: NDArray[np.float32]
    """[blocks, borders]: the distinct splits, numbered row by row. A block shares one copy of its feature."""
    level_splits: NDArray[np.int64]
    """[depth, trees]: the distinct split that sets each bit of the leaf index, lowest bit first."""
    leaf_values: NDArray[np.float64]
    """[trees, 2 ** depth]"""
    bias: float
    missing_is_high: NDArray[np.bool_]


def _read_forest(model: CatBoost) -> _Forest:
    document = json.loads(_saved(model, "json"))
    scale, biases = document["scale_and_bias"]
    if "oblivious_trees" not in document or len(biases) > 1:
        raise ValueError("Only oblivious trees with one output can be exported.")
    trees = document["oblivious_trees"]
    depth = max(1, *(len(tree["splits"] or ()) for tree in trees))
    splits = [[(split["float_feature_index"], split["border"]) for split in tree["splits"] or ()] for tree in trees]

    slots = [(0, np.inf)]
    for split in sorted({split for tree in splits for split in tree}):
        if split[0] != slots[-1][0]:
            slots += slots[-1:] * (-len(slots) % _BLOCK_BORDERS)
        slots.append(split)
    slots += slots[-1:] * (-len(slots) % _BLOCK_BORDERS)
    slot_of = {split: slot for slot, split in enumerate(slots)}

    level_splits = np.zeros((depth, len(trees)), np.int64)
    leaf_values = np.zeros((len(trees), 2**depth))
    for number, tree in enumerate(trees):
        level_splits[: len(splits[number]), number] = [slot_of[split] for split in splits[number]]
        leaf_values[number, : len(tree["leaf_values"])] = tree["leaf_values"]
    features = document["features_info"]["float_features"]
    return _Forest(
        block_feature=np.array([feature for feature, _ in slots[::_BLOCK_BORDERS]]),
        block_borders=np.array([border for _, border in slots], np.float32).reshape(-1, _BLOCK_BORDERS),
        level_splits=level_splits,
        leaf_values=scale * leaf_values,
        bias=sum(biases),
        missing_is_high=np.array([feature["nan_value_treatment"] == "AsTrue" for feature in features]),
    )


def _saved(model: CatBoost, file_format: str) -> bytes:
    with tempfile.TemporaryDirectory(prefix="roadrisk-") as folder:
        path = Path(folder) / "model"
        model.save_model(str(path), format=file_format)
        return path.read_bytes()
