"""Recognises a known format by a table's columns, and adds its lines to those of the entry."""

from dataclasses import dataclass, field

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.expressions import parse_expression
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings.feeds import Codes, Source, suggestion
from roadrisk.schemas.settings.formats import Formats, KnownTable

SHAPEFILE_NAME_LENGTH = 10
_OPTIONS = ("decimal_mark", "date_order", "missing_values", "crs", "not_recorded", "timezone", "stamped_at")


@dataclass(frozen=True)
class Lines:
    """What a format has to say of one table, with the columns as that table spells them."""

    format: str = ""
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    derived: dict[str, str] = field(default_factory=dict)
    codes: dict[tuple[str, str], Codes] = field(default_factory=dict)
    """By field and column."""
    options: dict[str, object] = field(default_factory=dict)


def find_column(header: tuple[str, ...], name: str) -> str | None:
    """The column spelled so, or else the first that differs only in case, spacing or punctuation."""
    alike = [column for column in header if name_key(column) == name_key(name)]
    return name if name in alike else next(iter(alike), None)


def spellings_in(formats: Formats, feed: str) -> list[str]:
    """Every name under which a format has a column of this feed."""
    tables = [table for table in formats if table.entry.table.name == feed]
    names = [name for table in tables for name in (*table.recognised_by, *table.entry.named_columns)]
    names += [name for table in tables for sql in _expressions(table.entry).values() for name in _inputs(sql)]
    return [cut for name in names for each in name.split("|") for cut in (each, each[:SHAPEFILE_NAME_LENGTH])]


def format_lines(source: Source, header: tuple[str, ...], formats: Formats) -> Lines:
    """Of the format that the entry names, or else of the first that is recognised. Absent columns are passed over."""
    table = _table_for(source, header, formats)
    if table is None:
        return Lines()
    entry, codes = table.entry, {}
    columns: dict[str, tuple[str, ...]] = {}
    for name in entry.columns:
        found = {each: column for each in entry.columns_of(name) if (column := _spelled(header, each))}
        columns |= {name: tuple(found.values())} if found else {}
        for each, column in found.items():
            codes[name, column] = entry.column_codes.get(each, {}).get(name) or entry.codes.get(name, {})
    usable = {
        name: sql
        for name, sql in _expressions(entry).items()
        if all(find_column(header, column) for column in _inputs(sql))
    }
    options = {name: getattr(entry, name) for name in _OPTIONS if name in entry.model_fields_set}
    options |= {"filter": usable.pop("filter")} if "filter" in usable else {}
    options = {
        name: value
        for name, value in options.items()
        if name not in source.model_fields_set or not getattr(source, name)
    }
    codes |= {(name, ""): entry.codes.get(name, {}) for name in usable}
    options["units"] = {name: unit for name, unit in entry.units.items() if name not in source.stated} | source.units
    for kind in ("numeric_features", "category_features"):
        taken = getattr(source, "own_features", ())
        if added := [name for name in getattr(entry, kind, ()) if name in columns and name not in taken]:
            options[kind] = (*getattr(source, kind), *added)
    return Lines(table.format, columns, usable, codes, options)


def _table_for(source: Source, header: tuple[str, ...], formats: Formats) -> KnownTable | None:
    tables = [table for table in formats if table.entry.table is source.table]
    named = [table for table in tables if source.format is None or table.format == source.format.lower()]
    if source.format and not named:
        known = dict.fromkeys(table.format for table in tables)
        raise ConfigurationError(
            f"`{source.format}` is no format of [{source.table.name}].",
            suggestion(source.format, known) if known else "Take `format` out.",
        )
    recognised = (table for table in named if all(_spelled(header, name) for name in table.recognised_by))

    def columns_found(table: KnownTable) -> int:
        return sum(bool(_spelled(header, name)) for name in table.entry.named_columns)

    return next(recognised, max(reversed(named), key=columns_found) if source.format else None)


def _spelled(header: tuple[str, ...], spellings: str) -> str | None:
    names = spellings.split("|")
    if sum(len(name) <= SHAPEFILE_NAME_LENGTH for name in header) >= 0.9 * len(header):
        names += [name[:SHAPEFILE_NAME_LENGTH] for name in names]
    return next(filter(None, (find_column(header, name) for name in names)), None)


def _expressions(entry: Source) -> dict[str, str]:
    return entry.derived | ({"filter": entry.filter} if entry.filter else {})


def _inputs(sql: str) -> list[str]:
    return [item.column for item in parse_expression(sql, "a format file").inputs]
