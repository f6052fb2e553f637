"""Applies the lexicon's tables of rules. Each rule has `when`, an SQL condition on facts about a table or a column."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from roadrisk.pipeline.feeds.plan.vocabulary import PATTERNS
from roadrisk.schemas.fields.feeds import FEEDS
from roadrisk.schemas.fields.inputs import input_fields
from roadrisk.schemas.lexicon import lexicon

Rule = dict[str, Any]
Facts = Mapping[str, Any]
"""Values or series by name. A costly one is given as a function, which is called only if a condition names it."""

TABLES = lexicon("tables")
VALUES = lexicon("values")
DOUBTS = lexicon("doubts")
_FIELDS = {field.name for table in FEEDS.values() for field in input_fields(table)}
_FIELDS |= {*PATTERNS, "pair", "latitude_parts"}


def that_hold(rules: Iterable[Rule], facts: Facts) -> Iterator[Rule]:
    return (rule for rule in rules if "when" not in rule or _value_of(rule["when"], facts))


def present(names: Iterable[str]) -> dict[str, bool]:
    """In a condition, a field's name is true if the table has that field, and else false."""
    return dict.fromkeys(names, True)


def _value_of(sql: str, facts: Facts) -> Any:
    def fact(name: str) -> Any:
        if name in TABLES["terms"]:
            return _value_of(TABLES["terms"][name], facts)
        known = facts.get(name, False) if name in _FIELDS else facts[name]
        return known() if callable(known) else known

    condition = pl.sql_expr(sql)
    named = [pl.lit(fact(name)).alias(name) for name in set(condition.meta.root_names())]
    return pl.select(named).select(condition).to_series().first()
