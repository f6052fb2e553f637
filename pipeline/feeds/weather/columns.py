"""Names the columns of a weather file that could have supplied a value which the file otherwise lacks."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.feeds.discover import format_of
from roadrisk.pipeline.feeds.files.delimited import read_delimited
from roadrisk.pipeline.feeds.files.raw import Request
from roadrisk.pipeline.feeds.files.tables import read_plain_file, unpacked
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.mapping import map_columns, unmet_needs

_LIKELY_NAMES = {
    "precipitation_in": r"precip|prcp|rain|shower|snowfall|chuva|lluvia|pluie|niederschlag|^p01|^ppt",
    "visibility_mi": r"visib|vsby|^vis(mi|km|m)?$|sichtweite",
    "temperature_f": r"temp(?!o)|^tmp|drybulb|^t2m$|^tair",
    "wind_speed_mph": r"wind(?!ow)|wspd|^sknt$|^vent|viento",
}
_OTHER_QUANTITIES = r"prob|chance|dew|wetbulb|soil|dir|daily|monthly|shortduration|normals|flag|quality|type|code"
_HEAD_BYTES = 65_536


def report_unused(header: Iterable[str], supplied: Collection[str], name: str, remedy: str, notices: Notices) -> None:
    keys = {column: name_key(column) for column in header if not re.search(_OTHER_QUANTITIES, name_key(column))}
    for field, pattern in _LIKELY_NAMES.items():
        likely = [f"`{column}`" for column, key in keys.items() if re.search(pattern, key)]
        if likely and field not in supplied:
            notices.warn(
                "column_unused", f"{name} gives no `{field}`, yet has {some_of(likely)}, which is not used. {remedy}"
            )


def report_unmapped(path: Path, name: str, request: Request, notices: Notices) -> None:
    """For a table in the agency's own layout. A field that the configuration names, even as "", is its choice."""
    source = request.source
    with unpacked(path, name, request) as members:
        headers = [header for member, label in members for header in _headers(member, label, request)]
    for header in dict.fromkeys(headers):
        mapping = map_columns(source, header, "mi")
        if unmet_needs(source, mapping):
            continue
        used = {name_key(item.column) for sql in mapping.expressions for item in sql.inputs}
        columns = {binding.field.name: name_key(binding.column or "") for binding in mapping.bindings}
        unread = [column for column in header if name_key(column) not in used | set(columns.values())]
        remedy = 'Map it under [weather.columns], with its unit under [weather.units], or map the field to "".'
        report_unused(unread, {*columns, *source.columns}, name, remedy, notices)
        snow = [f"`{column}`" for column in unread if re.search(r"^snow(?!.*(depth|flag|cover))", name_key(column))]
        if snow and columns.get("precipitation_in", "").startswith("rain"):
            notices.warn(
                "column_unused",
                f"{name} has {some_of(snow)} beside its rain, which is not used, so hours of snow may pass for dry. "
                "Add the snow's water to the rain as `precipitation_in` under [weather.derived].",
            )


def _headers(path: Path, name: str, request: Request) -> list[tuple[str, ...]]:
    if format_of(path.name) == "text":
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        # Only in plain text does a line end at a line feed's byte.
        if b"\0" not in head and b"\n" in head:
            return [read_delimited(head[: head.rindex(b"\n") + 1], name, request).header]
    return [table.header for table in read_plain_file(path, name, request)]
