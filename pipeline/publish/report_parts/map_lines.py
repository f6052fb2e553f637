"""Shapes as the report's map takes them: simplified to a budget of vertices, and packed as small whole numbers."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.network.centreline import Shapes
from roadrisk.pipeline.publish.gis import simple_parts
from roadrisk.pipeline.publish.tables import GEOMETRY

STEPS_PER_DEGREE = 100_000
"""About a metre each."""
FINEST_DEGREES = 0.00002
COARSEST_DEGREES = 0.01


@dataclass(frozen=True)
class Lines:
    """A point is a line of one vertex."""

    owners: list[int]
    """For each line, the row that it belongs to."""
    sizes: list[int]
    steps: list[int]
    """North and east from the vertex before, for every vertex."""


def lines_of(table: pl.DataFrame, most_vertices: int) -> Lines:
    if GEOMETRY not in table:
        return Lines([], [], [])
    parts, owners = simple_parts(shapely.from_wkb(table[GEOMETRY].to_numpy()))
    tolerance = FINEST_DEGREES
    while True:
        parts = shapely.simplify(parts, tolerance, preserve_topology=False)
        sizes = shapely.get_num_coordinates(parts)
        if sizes.sum() <= most_vertices or tolerance > COARSEST_DEGREES:
            break
        tolerance *= 2
    vertices = np.rint(shapely.get_coordinates(parts)[:, ::-1] * STEPS_PER_DEGREE).astype(np.int64)
    steps = np.diff(vertices, axis=0, prepend=0)
    return Lines(owners[sizes > 0].tolist(), sizes[sizes > 0].tolist(), steps.ravel().tolist())


def joined_roads(segments: pl.DataFrame, most_lines: int) -> pl.DataFrame:
    """`road` and `geometry`: the segments of each road joined where they touch, and of those the longest."""
    if GEOMETRY not in segments or not segments[GEOMETRY].count():
        return pl.DataFrame(schema={"road": pl.String})
    segments = segments.select("road", GEOMETRY).drop_nulls(GEOMETRY).sort("road")
    parts, owners = simple_parts(shapely.from_wkb(segments[GEOMETRY].to_numpy()))
    roads = segments["road"].gather(owners)
    merged: Shapes = shapely.line_merge(shapely.multilinestrings(parts, indices=roads.rle_id().to_numpy()))
    lines, owners = shapely.get_parts(merged, return_index=True)
    longest = np.argsort(-shapely.length(lines), kind="stable")[:most_lines]
    shapes = pl.Series(GEOMETRY, shapely.to_wkb(lines[longest]).tolist(), pl.Binary)
    return pl.DataFrame([roads.unique(maintain_order=True).gather(owners[longest]), shapes])
