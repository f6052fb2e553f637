"""What FARS needs beyond its format file: the drivers among its persons, joined to their vehicles."""

from pathlib import PurePosixPath

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import cleaned
from roadrisk.schemas.errors import DropRefusedError

_LINK_KEYS = ("stcase", "vehno")
_ROLE_KEYS = ("pertyp", "pertypname")
_SPEED_KEYS = ("travsp", "travspname", "vspdlim", "vspdlimname")
OTHER_KEYS = (*_LINK_KEYS, *_ROLE_KEYS)


def is_driver(table: RawTable) -> pl.Series | pl.Expr:
    """Which rows of a table of persons are drivers. In any other table, all are."""
    if (roles := table.column(*_ROLE_KEYS)) is None:
        return pl.lit(True)
    return cleaned(roles, ()).str.contains(r"(?i)^(?:0?1(?:\.0)?$|driver)").fill_null(False)


def join_persons_and_vehicles(tables: list[RawTable], years: list[int | None]) -> dict[int, RawTable | None]:
    """NHTSA publishes ages in one file and speeds in another. By position: the persons with their vehicles'
    columns, and None for each table of vehicles that went into them.
    """
    persons: dict[tuple[str, int | None], list[int]] = {}
    vehicles: dict[tuple[str, int | None], list[int]] = {}
    for index, (table, year) in enumerate(zip(tables, years, strict=True)):
        has_role, has_speeds = (table.column(*keys) is not None for keys in (_ROLE_KEYS, _SPEED_KEYS))
        if all(table.column(key) is not None for key in _LINK_KEYS) and has_role != has_speeds:
            release = (str(PurePosixPath(table.name).parent), year)
            (persons if has_role else vehicles).setdefault(release, []).append(index)
    joined: dict[int, RawTable | None] = {}
    for release in persons.keys() & vehicles.keys():
        if len(persons[release]) > 1 or len(vehicles[release]) > 1:
            names = ", ".join(tables[index].name for index in persons[release] + vehicles[release])
            raise DropRefusedError(
                f"It is not clear which FARS person file goes with which vehicle file: {names}.",
                "Give each year its own folder or zip, or put the year in the files' names.",
            )
        (person,), (vehicle,) = persons[release], vehicles[release]
        joined |= {person: _with_vehicle_columns(tables[person], tables[vehicle]), vehicle: None}
    return joined


def _with_vehicle_columns(persons: RawTable, vehicles: RawTable) -> RawTable:
    known = {name_key(name) for name in persons.header}
    added = vehicles.cells[[name for name in vehicles.cells.columns if name_key(name) not in known]]
    by_vehicle = added.with_columns(_link(vehicles)).unique("link", keep="last")
    columns = _link(persons).to_frame().join(by_vehicle, on="link", how="left", maintain_order="left").drop("link")
    return persons.with_added(columns.get_columns())


def _link(table: RawTable) -> pl.Series:
    case, vehicle = (cleaned(cells, ()) for cells in map(table.column, _LINK_KEYS) if cells is not None)
    return (case + "/" + vehicle).alias("link")
