"""Parquet and GeoParquet."""

import json
from pathlib import Path

import polars as pl

from roadrisk.pipeline.feeds.files.projection import geometry_in_degrees
from roadrisk.pipeline.feeds.files.raw import GEOMETRY, RawTable, Request, distinct_names, row_numbers, unreadable


def read_parquet(path: Path, name: str, request: Request) -> RawTable:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            groups = range(file.metadata.num_row_groups)
            request.check_unpacked(sum(file.metadata.row_group(index).total_byte_size for index in groups), name)
            stored = file.schema_arrow.names
            shape_column, crs = _geometry_column(file.schema_arrow.metadata or {})
            header = distinct_names([GEOMETRY if column == shape_column else column for column in stored])
            positions = request.positions(header, name)
            table = file.read([stored[index] for index in positions])
            table.validate(full=True)
        cells = {header[index]: pl.Series(table[stored[index]]) for index in positions}
    except PermissionError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, pl.exceptions.PolarsError) as error:
        raise unreadable(name, "Parquet", error) from None
    if GEOMETRY in cells and cells[GEOMETRY].dtype != pl.String:
        shapes = pl.Series(cells[GEOMETRY].to_list())
        cells[GEOMETRY] = geometry_in_degrees(shapes, crs if shape_column else request.source.crs, name)
    return RawTable(name, header, pl.DataFrame(cells), row_numbers(table.num_rows))


def _geometry_column(metadata: dict[bytes, bytes]) -> tuple[str | None, str | None]:
    """GeoParquet's primary column and its coordinate system."""
    if b"geo" not in metadata:
        return None, None
    geo = json.loads(metadata[b"geo"])
    crs = geo["columns"][geo["primary_column"]].get("crs")
    return geo["primary_column"], json.dumps(crs) if isinstance(crs, dict) else crs
