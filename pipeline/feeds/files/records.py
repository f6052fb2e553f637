"""A JSON list of records, as Socrata's portals and pandas write it."""

import json
from collections.abc import Iterator
from typing import Any

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable, Request, distinct_names, row_numbers, unreadable
from roadrisk.schemas.errors import DropRefusedError


def read_records(content: bytes, name: str, request: Request) -> RawTable:
    """Every cell is text, so that an id keeps its digits. A record may leave out the keys that it has no value for."""
    try:
        records = json.loads(content, parse_int=str, parse_float=str, parse_constant=lambda _: None)
        if stray := next((row for row, record in enumerate(records, 1) if not isinstance(record, dict)), None):
            raise DropRefusedError(f"Item {stray:,} of {name} is not a record with named fields.", "Export it as CSV.")
        rows = [dict(_cells(record)) for record in records]
        keys = list(dict.fromkeys(key for row in rows for key in row))
        header = distinct_names(keys)
        columns = {header[at]: [row.get(keys[at]) for row in rows] for at in request.positions(header, name)}
        return RawTable(name, header, pl.DataFrame(columns, dict.fromkeys(columns, pl.String)), row_numbers(len(rows)))
    except (ValueError, RecursionError) as error:
        raise unreadable(name, "JSON", error) from None


def _cells(record: dict[str, Any], within: str = "") -> Iterator[tuple[str, str | None]]:
    """A nested field is named as in `location.latitude`, and a list is one cell."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{within}{key}.")
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            items = [dict(_cells(item, f"{within}{key}.")) for item in value if isinstance(item, dict)]
            for name in dict.fromkeys(name for item in items for name in item):
                yield name, "; ".join(filter(None, (item.get(name) for item in items)))
        elif isinstance(value, list):
            yield within + key, "; ".join(map(str, value))
        else:
            yield within + key, None if value is None else str(value)
