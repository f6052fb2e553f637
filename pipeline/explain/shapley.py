"""Takes a model's figure apart by feature: exactly for trees, and by orders of the features for any other model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np
import polars as pl
from catboost import CatBoost, Pool

from roadrisk.pipeline.bundle.folded import rows_by_fold, shap_file
from roadrisk.pipeline.bundle.runtime import thread_count
from roadrisk.pipeline.core.arrays import Floats, Mask

NEARBY_CRASHES = "nearby_crashes"
SIZE = "length"
_EXPOSURE_FEATURES = {f"ln_{name}": name for name in ("aadt", "aadt_major", "aadt_minor")}
_EXPOSURE_FEATURES |= {"ln_length_mi": SIZE, "length_mi": SIZE}


@dataclass(frozen=True)
class Terms:
    """For each site, the figure is `base` plus the sum of the features' contributions."""

    base: Floats
    """Differs between sites only by the fold model that scored them."""
    by_feature: dict[str, Floats]

    def __getitem__(self, rows: Mask) -> "Terms":
        return Terms(self.base[rows], {name: values[rows] for name, values in self.by_feature.items()})


def feature_of(column: str) -> str:
    """The feature that an input column encodes."""
    return _EXPOSURE_FEATURES.get(column, column.partition("=")[0])


def weighted_sum(parts: Iterable[tuple[float | Floats, Terms]]) -> Terms:
    bases, by_feature = [], dict[str, Floats]()
    for weight, terms in parts:
        bases.append(weight * terms.base)
        for name, values in terms.by_feature.items():
            by_feature[name] = by_feature.get(name, 0) + weight * values
    return Terms(np.sum(bases, axis=0), by_feature)


def joined(shards: Sequence[Terms]) -> Terms:
    """The sites of several shards, one after the other."""
    by_feature = {name: np.concatenate([shard.by_feature[name] for shard in shards]) for name in shards[0].by_feature}
    return Terms(np.concatenate([shard.base for shard in shards]), by_feature)


def tree_terms(files: Mapping[str, bytes], stage: str, rows: pl.DataFrame) -> Terms:
    """SHAP values of each row's own fold model's raw score (Lundberg et al. 2020, doi:10.1038/s42256-019-0138-9)."""
    names = takewhile(files.__contains__, (shap_file(stage, fold) for fold in count()))
    models = [CatBoost().load_model(blob=files[name]) for name in names]
    columns = models[0].feature_names_
    matrix = rows.select(pl.col(name).cast(pl.Float32) for name in columns).to_numpy()
    threads = thread_count()
    values = np.empty((rows.height, len(columns) + 1))
    for fold, chosen in rows_by_fold(rows, len(models)):
        values[chosen] = models[fold].get_feature_importance(
            Pool(matrix[chosen], thread_count=threads), type="ShapValues", shap_mode="UsePreCalc", thread_count=threads
        )
    features = np.array([feature_of(column) for column in columns])
    by_feature = {str(name): values[:, :-1][:, features == name].sum(axis=1) for name in np.unique(features)}
    return Terms(values[:, -1], by_feature)


def shapley_values(
    predict: Callable[[pl.DataFrame], Floats], rows: pl.DataFrame, reference: Mapping[str, float], pairs: int = 1
) -> Terms:
    """Each feature's part of predict(row) - predict(reference), averaged over orders of the features.

    Every order is also walked backwards, which is exact for sums and for pairwise interactions, and the parts always
    add up (Mitchell, Cooper, Frank and Holmes 2022, doi:10.48550/arXiv.2104.12199).
    """
    features = sorted({feature_of(column) for column in reference})
    blank = rows.with_columns(pl.lit(value, pl.Float64).alias(column) for column, value in reference.items())
    at_reference, at_row = predict(blank), predict(rows)

    def walk(order: list[str]) -> dict[str, Floats]:
        mixed, before, steps = blank, at_reference, {}
        for feature in order:
            mixed = mixed.with_columns(rows[column] for column in reference if feature_of(column) == feature)
            after = at_row if feature == order[-1] else predict(mixed)
            steps[feature], before = after - before, after
        return steps

    generator = np.random.default_rng(0)
    forwards = [generator.permutation(features).tolist() for _ in range(pairs)]
    # Laying out a model's inputs takes one thread, so the orders are walked side by side.
    with ThreadPoolExecutor(thread_count()) as pool:
        walks = list(pool.map(walk, (order[::way] for order in forwards for way in (1, -1))))
    return Terms(at_reference, {name: np.mean([steps[name] for steps in walks], axis=0) for name in features})
