"""Writes shards and joins them, holding one at a time in memory."""

import uuid
from collections.abc import Iterable
from pathlib import Path

import pyarrow.parquet as pq

from roadrisk.pipeline.outlook.shard import OutlookShard, score_shard


def write_shard(shard: OutlookShard, scratch: Path) -> Path:
    """The file appears whole or not at all, however often and wherever the shard is run."""
    scratch.mkdir(parents=True, exist_ok=True)
    path = scratch / f"outlook-{shard.number:08d}.parquet"
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    score_shard(shard).write_parquet(partial, compression="lz4", statistics=False)
    return partial.replace(path)


def merge_shards(paths: Iterable[Path], target: Path) -> None:
    """In the plan's order, whatever the order of `paths`."""
    ordered = sorted(set(paths), key=lambda path: path.name)
    schema = pq.read_schema(ordered[0])
    repetitive = [name for name in schema.names if name not in ("expected_crashes", "relative_risk")]
    with pq.ParquetWriter(
        target, schema, compression="snappy", use_dictionary=repetitive, store_schema=False
    ) as writer:
        for path in ordered:
            with pq.ParquetFile(path) as shard:
                writer.write_table(shard.read().combine_chunks())
