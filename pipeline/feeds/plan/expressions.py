"""The configuration's SQL: one expression on one row's cells, with no way to files, the network or extensions."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import duckdb
import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.schemas.errors import ConfigurationError

_Node = dict[str, Any]
_Kind = Literal["text", "number", "date"]

_LOCKED_DOWN: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "memory_limit": "1GB",
    "threads": 1,
}
_ARITHMETIC = frozenset(
    {"+", "-", "*", "/", "//", "%", "**", "^", "number"}
    | {"abs", "round", "floor", "ceil", "sqrt", "pow", "power", "ln", "log", "exp", "sign", "mod"}
)
_ORDERINGS = ("GREATERTHAN", "LESSTHAN", "BETWEEN")
_NOT_ONE_ROW = ("SUBQUERY", "WINDOW", "STAR", "PARAMETER", "LAMBDA", "POSITIONAL_REFERENCE")
_NOT_REPEATABLE = frozenset(
    {"random", "uuid", "uuidv4", "uuidv7", "gen_random_uuid", "now", "today", "get_current_timestamp", "getenv"}
    | {"current_setting", "sleep_ms", "unnest"}
)


@dataclass(frozen=True)
class Input:
    """A file's column as an expression sees it."""

    column: str
    kind: _Kind
    """A date is given as text in the form 2024-01-31, which sorts as dates do."""

    @property
    def as_number(self) -> bool:
        return self.kind == "number"

    @property
    def label(self) -> str:
        return f"{self.kind} {name_key(self.column)}"


@dataclass(frozen=True)
class Expression:
    setting: str
    sql: str
    """A query whose columns are the inputs' labels."""
    inputs: tuple[Input, ...]
    quoted: frozenset[str]
    """Text that the expression spells out. A cell that holds it, such as '-', is not taken for missing."""


@lru_cache(maxsize=256)
def parse_expression(text: str, setting: str) -> Expression:
    """Cells are text, except where the expression calculates with them or compares them with a number or a date."""
    tree = json.loads(_call("json_serialize_sql", f"SELECT ({text}\n) AS value FROM cells"))
    if tree["error"]:
        raise _wrong(setting, tree["error_message"])
    query = tree["statements"][0]["node"]
    if len(tree["statements"]) > 1 or len(query.get("select_list", ())) != 1 or query["where_clause"]:
        raise _wrong(setting, "it is more than one expression")
    (root,) = query["select_list"]
    for node in _walk(root):
        if node["class"] in _NOT_ONE_ROW or node.get("function_name", "").lower() in _NOT_REPEATABLE:
            raise _wrong(setting, "it may use only the cells of one row")
    inputs: list[Input] = []
    _label_columns(root, "text", inputs)
    # Only the expression is carried over, so that no other clause can come with it.
    template = json.loads(_call("json_serialize_sql", "SELECT 1 FROM cells"))
    template["statements"][0]["node"]["select_list"] = [root]
    sql = _call("json_deserialize_sql", json.dumps(template))
    quoted = (node["literal"]["text"].lower() for node in _walk(root) if _literal_kind(node) == "STRING")
    return Expression(setting, sql, tuple(dict.fromkeys(inputs)), frozenset(quoted) - {""})


def evaluate(expression: Expression, inputs: pl.DataFrame, height: int) -> pl.Series:
    """One value for each row; `inputs` has a column for each input's label."""
    cells = inputs if inputs.width else pl.DataFrame({"nothing": pl.zeros(height, eager=True)})
    try:
        with _database().cursor() as database:
            database.register("cells", cells.to_arrow())
            values = database.sql(expression.sql).pl().to_series()
    except duckdb.Error as error:
        raise _wrong(expression.setting, str(error).split("\n")[0]) from None
    if len(values) != height:
        raise _wrong(expression.setting, "it does not give one value for each row")
    return values.cast(pl.Float64) if values.dtype.is_decimal() else values


@lru_cache(maxsize=1)
def _database() -> duckdb.DuckDBPyConnection:
    database = duckdb.connect(config=_LOCKED_DOWN)
    database.execute(
        "CREATE MACRO number(x) AS TRY_CAST(x AS DOUBLE); SET GLOBAL default_collation = 'nocase';"
        "SET GLOBAL TimeZone = 'UTC'; SET lock_configuration = true"
    )
    return database


def _call(function: str, argument: str) -> str:
    with _database().cursor() as database:
        return str(database.execute(f"SELECT {function}(?)", [argument]).fetchall()[0][0])


def _wrong(setting: str, why: str) -> ConfigurationError:
    return ConfigurationError(
        f"The expression in `{setting}` cannot be used: {why.rstrip('.')}.",
        "Write one SQL expression. Text goes in 'single quotes', a column whose name has spaces in \"double quotes\", "
        "and number(column) reads a column as a number.",
    )


def _children(value: object) -> Iterator[_Node]:
    """The expressions directly inside a node."""
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        if isinstance(item, dict) and "class" in item:
            yield item
        else:
            yield from _children(item)


def _walk(node: _Node) -> Iterator[_Node]:
    yield node
    for child in _children(node):
        yield from _walk(child)


def _literal_kind(node: _Node) -> str | None:
    return str(node["literal"]["kind"]) if node["class"] == "CONSTANT" else None


def _alternatives(node: _Node) -> list[_Node]:
    """The expressions of which the node's value is one."""
    if node["class"] == "CASE":
        return [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
    picks_one = node["type"] == "OPERATOR_COALESCE" or node.get("function_name") in ("nullif", "greatest", "least")
    return list(_children(node)) if picks_one else []


def _is_number(node: _Node) -> bool:
    return (
        _literal_kind(node) in ("INTEGER", "NUMERIC")
        or node.get("function_name") in _ARITHMETIC
        or node.get("function_name") in ("greatest", "least")
        or any(map(_is_number, _alternatives(node)))
    )


def _is_date(node: _Node) -> bool:
    return _literal_kind(node) == "STRING" and bool(re.fullmatch(r"\d{4}-\d\d-\d\d", node["literal"]["text"]))


def _label_columns(node: _Node, kind: _Kind, inputs: list[Input]) -> None:
    if node["class"] == "COLUMN_REF":
        inputs.append(Input(".".join(node["column_names"]), kind))
        node["column_names"] = [inputs[-1].label]
        return
    children = list(_children(node))
    numeric: list[_Node] = []
    dated = _alternatives(node) if kind == "date" else []
    if node.get("function_name") in _ARITHMETIC:
        numeric = children
    elif node["type"].startswith("COMPARE_"):
        is_ordering = any(word in node["type"] for word in _ORDERINGS)
        # "to_mp > from_mp" means numbers; as text, 10 would come before 9.
        ordered_columns = is_ordering and all(child["class"] == "COLUMN_REF" for child in children)
        numeric = children if ordered_columns or any(map(_is_number, children)) else []
        dated = children if is_ordering and any(map(_is_date, children)) else []
    elif kind == "number" or _is_number(node):
        numeric = _alternatives(node)
    for child in children:
        is_number, is_date = (any(child is other for other in group) for group in (numeric, dated))
        _label_columns(child, "number" if is_number else "date" if is_date else "text", inputs)
