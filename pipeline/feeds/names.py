"""How the names of columns, files and routes are compared: route 90 is 090, and `us 2` is US-2."""

import re
import unicodedata
from collections import defaultdict
from functools import lru_cache

import polars as pl

_OVERLAP_TOLERANCE = 1e-3


@lru_cache(maxsize=65536)
def name_key(name: str) -> str:
    """The same for any case, accents, spacing or punctuation of a name."""
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", name).casefold() if letter.isalnum())
    return letters or name.strip()


def natural_key(name: str) -> tuple[list[tuple[str, int]], str]:
    """Sorts 9 before 10, whatever the case. The extension counts last, so `a.csv` comes before `a 2.csv`."""
    stem = re.sub(r"(\.[A-Za-z]\w*)+$", "", name)
    pieces = re.findall(r"([^0-9]*)([0-9]*)", stem.casefold())
    return [(text, int(digits) if digits else -1) for text, digits in pieces], name


def id_key(ids: pl.Expr) -> pl.Expr:
    """The same for any case or leading zeros of an id, and for 20,007 and 20007.0, as spreadsheets show a number."""
    number = ids.str.replace(",", ".").str.extract(r"^(\d(?:\.\d+)?[eE]\+0\d)$").cast(pl.Float64).round()
    digits = ids.str.extract(r"^(\d{1,3}(?:[,.\s]\d{3})+)$").str.replace_all(r"\D", "")
    plain = pl.coalesce(number.cast(pl.Int64).cast(pl.String), digits, ids.str.replace(r"^(\d+)[.,]0+$", "$1"))
    return plain.str.to_uppercase().str.replace(r"^0+(.)", "$1")


def route_key(route_id: str) -> str:
    """The same for any case, spacing, hyphens or leading zeros."""
    letters = unicodedata.normalize("NFKC", route_id).casefold()
    pieces = re.findall(r"[0-9]*\.[0-9]+|[0-9]+|[^\W0-9_]+|[^\w\s.-]|-$", letters)
    return " ".join(piece.lstrip("0") or "0" for piece in pieces) or route_id


class RouteSpellings:
    """Two spellings in the base layer are one route, unless their segments overlap in a year."""

    def __init__(self, base: pl.DataFrame | None) -> None:
        """Without a base, as for the names of streets, nothing is respelled."""
        base = pl.DataFrame(schema={"route_id": pl.String}) if base is None else base
        spellings = defaultdict(list)
        for route_id in base["route_id"].unique():
            spellings[route_key(route_id)].append(route_id)
        clashing = _overlapping(
            base, {name: key for key, names in spellings.items() if len(names) > 1 for name in names}
        )
        self._by_key = {
            key: min(names, key=lambda name: (-len(name.replace(" ", "")), len(name), name))
            for key, names in spellings.items()
            if key not in clashing
        }

    def respell(self, table: pl.DataFrame) -> pl.DataFrame:
        if "route_id" not in table:
            return table
        ours = {name: self._by_key.get(route_key(name), name) for name in table["route_id"].drop_nulls().unique()}
        changed = {name: spelling for name, spelling in ours.items() if name != spelling}
        return table.with_columns(pl.col("route_id").replace(changed)) if changed else table


def _overlapping(base: pl.DataFrame, keys: dict[str, str]) -> set[str]:
    if not keys:
        return set()
    rows = base.with_columns(key=pl.col("route_id").replace_strict(keys, default=None)).drop_nulls("key")
    within = ["key", "year"] if "year" in base else ["key"]
    rows = rows.sort(*within, "from_measure", "to_measure", "route_id")

    def overlaps(*group: str) -> pl.Expr:
        return pl.col("from_measure") < pl.col("to_measure").cum_max().shift().over(group) - _OVERLAP_TOLERANCE

    return set(rows.filter(overlaps(*within), ~overlaps(*within, "route_id").fill_null(False))["key"])
