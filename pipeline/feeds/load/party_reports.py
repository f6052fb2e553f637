"""Keeps the latest report of each crash's vehicles or people, and each of them once."""

import polars as pl

from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE
from roadrisk.pipeline.feeds.load.copies import file_order
from roadrisk.pipeline.feeds.load.party_rows import KEY
from roadrisk.pipeline.feeds.load.same_crash import VERSION, is_superseded
from roadrisk.schemas.fields.feeds import ROLES

_NEARLY_ALL, _MOST = 0.95, 0.8
_WHO = ("role", "unit_type", "unit_number", "person_number")


def latest_reports(rows: pl.DataFrame, crashes: pl.DataFrame) -> pl.DataFrame:
    """Both have `KEY`."""
    key = _person(rows) if _are_supplements(rows) else KEY
    if VERSION in rows:
        # A row's number may also count the edits of that row alone.
        has_several = pl.col(VERSION).n_unique().over(KEY) > 1
        amended = crashes.filter(has_several if VERSION in crashes else False)["id"].implode()
        is_amended = pl.col("id").is_in(amended) | _name_the_same_parties(rows, VERSION)
        rows = rows.filter(~(is_amended & is_superseded(rows, *key)))
    return _without_repeats(_of_later_files(rows, key))


def _person(rows: pl.DataFrame) -> list[str]:
    return [*KEY, "person_number", *({"unit_number"} & set(rows.columns))]


def _are_supplements(rows: pl.DataFrame) -> bool:
    """Whether later reports mostly have fewer people, and so hold only those whose record has changed."""
    if "person_number" not in rows or rows["person_number"].has_nulls():
        return False
    order = [*([pl.col(VERSION)] if VERSION in rows else []), file_order(rows)]
    sizes = rows.group_by(*KEY, *order).len().filter(pl.len().over(KEY) > 1).sort(pl.exclude("len"))
    shrinks = sizes.group_by(KEY).agg(pl.col("len").last() < pl.col("len").max())["len"]
    return shrinks.sum() > len(shrinks) / 2


def _of_later_files(rows: pl.DataFrame, key: list[str]) -> pl.DataFrame:
    """A later export replaces a crash's rows. Files of different roles, as of drivers and of passengers, add up."""
    if rows[SOURCE_FILE].n_unique() < 2:
        return rows
    bits = {role: 1 << at for at, role in enumerate(ROLES) if role != "other"}
    role = pl.col("role").replace_strict(bits, default=None) if "role" in rows else pl.lit(None)
    bit = pl.col("bit")
    reports = rows.with_columns(bit=role.cast(pl.Int32)).select(
        *key,
        SOURCE_FILE,
        order=file_order(rows),
        own=bit.bitwise_or().over(*key, SOURCE_FILE).fill_null(0),
        # A file without roles may hold any.
        every=bit.bitwise_or().over(SOURCE_FILE).fill_null(-1),
        commonest=bit.drop_nulls().mode().min().over(SOURCE_FILE).fill_null(-1),
    )
    reports = reports.unique().filter(pl.len().over(key) > 1)
    pairs = (("own", "own"), ("every", "commonest"), ("commonest", "every"))
    overlap = pl.any_horizontal((pl.col(earlier) & pl.col(f"{later}_right")) != 0 for earlier, later in pairs)
    last = reports.group_by(*key, "own", "every", "commonest").agg(pl.col("order").max())  # A crash may be in hundreds.
    replaced = reports.join(last, on=key, nulls_equal=True).filter(pl.col("order") < pl.col("order_right"), overlap)
    return rows.join(replaced, on=[*key, SOURCE_FILE], how="anti", nulls_equal=True)


def _without_repeats(rows: pl.DataFrame) -> pl.DataFrame:
    """Two people may agree in every column, so equal rows are one only where the whole table shows that they are."""
    rows = rows.sort(ROW).with_columns(content=pl.struct(pl.exclude(ROW)).hash(), block=pl.struct(KEY).rle_id())
    if _share_alike(rows, "block", ["content"]) >= _NEARLY_ALL or _name_the_same_parties(rows, "block"):
        rows = rows.filter(pl.col("block") == pl.col("block").max().over(KEY))  # An export was appended to another.
    if "person_number" in rows:
        person = _person(rows)
        is_repeated = pl.col("person_number").is_not_null() & (pl.len().over(person) > 1)
        is_same = pl.col("content").n_unique().over(person) == 1
        if (rows.filter(is_repeated).select(is_same.mean()).item() or 0) >= _NEARLY_ALL:
            rows = rows.filter(~is_repeated | pl.struct(person).is_first_distinct())
    return rows.drop("content", "block")


def _name_the_same_parties(rows: pl.DataFrame, part: str) -> bool:
    """Whether the parts of a crash's rows are reports of it. Without numbers, one driver looks like another."""
    who = [name for name in _WHO if name in rows]
    parted = rows.filter(pl.col(part).n_unique().over(KEY) > 1)
    is_telling = "person_number" in who or parted.height >= 1.5 * parted.n_unique([*KEY, part])
    return bool(who) and is_telling and _share_alike(parted, part, who) >= _MOST


def _share_alike(rows: pl.DataFrame, part: str, columns: list[str]) -> float:
    """Of the crashes whose rows are in several parts, the share whose parts agree in these columns."""
    parts = rows.group_by(*KEY, part).agg(held=pl.struct(columns).hash().sort().implode().hash().first())
    crashes = parts.group_by(KEY).agg(pl.len(), is_alike=pl.col("held").n_unique() == 1)
    return crashes.filter(pl.col("len") > 1).select(pl.col("is_alike").mean()).item() or 0
