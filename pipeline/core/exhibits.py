"""Tables and charts that a model records about itself, for the report to draw."""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import Field

from roadrisk.schemas.record import Record

Section = Literal["trust", "diagnostics"]
Cell = str | int | float | bool | None


class TableExhibit(Record):
    kind: Literal["table"] = "table"
    section: Section = "diagnostics"
    title: str
    note: str = ""
    """How to read it, in plain words."""
    columns: list[str]
    rows: list[list[Cell]]


class Series(Record):
    """At most a few hundred points. A "guide" is a dashed reference line or band edge."""

    name: str
    style: Literal["line", "points", "bars", "guide"] = "line"
    x: list[float]
    y: list[float]


class ChartExhibit(Record):
    kind: Literal["chart"] = "chart"
    section: Section = "diagnostics"
    title: str
    note: str = ""
    x_label: str
    """With its unit."""
    y_label: str
    log_x: bool = False
    series: list[Series]


class TreeNode(Record):
    label: str
    children: list["TreeNode"] = []


class TreeExhibit(Record):
    kind: Literal["tree"] = "tree"
    section: Section = "diagnostics"
    title: str
    note: str = ""
    root: TreeNode


Exhibit = Annotated[TableExhibit | ChartExhibit | TreeExhibit, Field(discriminator="kind")]


def titled(exhibits: Iterable[Exhibit], subject: str) -> tuple[Exhibit, ...]:
    """With this subject, if any, after each title."""
    return tuple(
        item.model_copy(update={"title": f"{item.title} ({subject.lower()})"}) if subject else item for item in exhibits
    )
