"""One entry of the configuration in the making."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import polars as pl

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.plan.conditions import DOUBTS, present, that_hold
from roadrisk.pipeline.feeds.plan.mapping import Binding, find_column
from roadrisk.pipeline.feeds.plan.sample import Sample, pooled
from roadrisk.pipeline.feeds.plan.vocabulary import CATEGORY_FEATURES, NUMERIC_FEATURES
from roadrisk.schemas.fields.feeds import ROADS

_LEAST_REPEATED = 0.3
_BY_FIELD = ("columns", "switched_off", "yearly_columns", "codes", "derived", "units")

Value = str | bool | list[str]
Candidates = dict[str, list[str]]
"""By field, the columns that could hold it, the likeliest first."""

ROAD_ATTRIBUTES = (
    *(name for name in ROADS.names[ROADS.names.index("lanes") :] if name != "direction"),
    *NUMERIC_FEATURES,
    *CATEGORY_FEATURES,
)


@dataclass(frozen=True)
class Line:
    value: Value
    why: str = ""


@dataclass(frozen=True)
class Question:
    text: str
    template: tuple[str, ...] = ()
    """Lines of TOML that answer it, once they are filled in and their # is taken away."""
    condition: str = ""
    """The SQL of a `filter` that may answer it."""
    field: str = ""
    """The field in doubt."""
    columns: tuple[str, ...] = ()
    """Those that may hold it."""


@dataclass
class Entry:
    feed: str
    samples: list[Sample]
    """Tables of one layout, in natural order."""
    candidates: Candidates
    options: dict[str, Line] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    more_columns: dict[str, list[str]] = field(default_factory=dict)
    """Further columns that speak to a field."""
    switched_off: dict[str, str] = field(default_factory=dict)
    """Fields that the readers must not look for, and why."""
    offered: dict[str, str] = field(default_factory=dict)
    """Fields whose column is commented out until the user lists its codes."""
    misfits: set[str] = field(default_factory=set)
    """Fields left out, with a TODO, because the column of their name holds something else."""
    settled: frozenset[str] = frozenset()
    """Fields that are not to be sought."""
    derived: dict[str, Line] = field(default_factory=dict)
    units: dict[str, Line] = field(default_factory=dict)
    codes: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    questions: list[Question] = field(default_factory=list)
    found_unasked: dict[str, str] = field(default_factory=dict)
    """The fields that the readers find with no mapping, and their columns."""
    format: str = ""
    by_format: dict[str, list[Binding]] = field(default_factory=dict)
    """The fields of crashes, vehicles or people that the format supplies, and that need no line."""
    not_in_format: tuple[str, ...] = ()
    """What the format never records."""
    yearly_columns: dict[str, str] = field(default_factory=dict)
    """Fields with a column for each year, and the pattern of those columns. `columns` has the newest."""
    site_options: dict[str, Line] = field(default_factory=dict)
    """What it calls for under [sites], if it is the base layer."""
    holds_items: bool = False
    """Its rows are several HPMS items, which overlap by design."""
    read_by_expressions: set[str] = field(default_factory=set)
    routes: pl.Series | None = None
    """The sample's route ids, as they will be read."""

    @cached_property
    def repeats_places(self) -> bool:
        """Files of several years describe the same segments again; files of several districts do not."""
        if self.feed not in ("roads", "volumes") or len(self.samples) < 2 or "measure" not in self.candidates:
            return False
        first, last = (self.places_in(self.samples[at]) for at in (0, -1))
        return len(first & last) > _LEAST_REPEATED * len(last)

    @cached_property
    def sample(self) -> Sample:
        """The whole network once: the newest year, or all the files together."""
        return self.samples[-1] if self.repeats_places else pooled(self.samples)

    @property
    def fields(self) -> set[str]:
        """All that the entry will supply."""
        return {*self.columns, *self.derived, *self.found_unasked.keys() - self.switched_off.keys()}

    @property
    def is_linear(self) -> bool:
        return "from_measure" in self.columns and "to_measure" in self.columns

    @property
    def is_streets(self) -> bool:
        return self.feed == "roads" and GEOMETRY in self.candidates

    @property
    def is_count_points(self) -> bool:
        has_position = bool(self.candidates.keys() & {"latitude", "x", GEOMETRY})
        return self.feed == "volumes" and has_position and not self.is_linear

    def places_in(self, sample: Sample) -> set[tuple[object, ...]]:
        """The routes and measures of a table of this layout."""
        place = dict.fromkeys(self.candidates[name][0] for name in ("route_id", "measure") if name in self.candidates)
        return set(sample.cells.select(filter(None, (find_column(sample.header, name) for name in place))).rows())

    def candidates_of(self, *names: str) -> list[str]:
        return [column for name in names for column in self.candidates.get(name, [])]

    def numbers(self, name: str) -> pl.Series:
        return self.sample.numbers(self.columns[name])

    def codes_of(self, column: str) -> dict[str, int]:
        """The column's values with their rows in all the tables; nothing if they are many."""
        counts: Counter[str] = Counter()
        for sample in self.samples:
            counts.update(sample.codes.get(find_column(tuple(sample.codes), column) or "", {}))
        return counts

    def tally(self, column: str) -> dict[str, int]:
        """The same for a column of up to some hundreds of values, from the sample where they are many."""
        return self.codes_of(column) or self.sample.tally(column)

    def columns_of(self, name: str) -> list[str]:
        return [self.columns[name], *self.more_columns.get(name, [])] if name in self.columns else []

    def map(self, name: str, columns: list[str]) -> None:
        self.columns[name], self.more_columns[name] = columns[0], columns[1:]

    def unused(self) -> list[str]:
        found = (column for name, column in self.found_unasked.items() if name not in self.switched_off)
        mapped = (column for name in self.columns for column in self.columns_of(name))
        used = {*mapped, *found, *self.offered.values(), *self.read_by_expressions, GEOMETRY}
        return [column for column in self.sample.cells.columns if column not in used]

    def only(self, feed: str, names: Collection[str]) -> "Entry":
        """The same tables as an entry of that feed, with only these fields."""
        kept = {key: {name: line for name, line in getattr(self, key).items() if name in names} for key in _BY_FIELD}
        return replace(self, feed=feed, **kept)  # type: ignore[arg-type]

    def switch_off(self, name: str, why: str) -> None:
        """A column that has the field's own name would be read unasked, so the draft must say not to."""
        self.columns.pop(name, None)
        self.by_format.pop(name, None)
        if name in self.found_unasked:
            self.switched_off[name] = why

    def derive(self, name: str, template: str, columns: list[str], why: str) -> None:
        """Supply the field by an SQL expression with a {} for each column."""
        self.columns.pop(name, None)
        self.switched_off.pop(name, None)
        self.read_by_expressions.update(columns)
        self.derived[name] = Line(template.format(*map(quoted, columns)), why)

    def ask(self, text: str, *template: str, field: str = "", columns: Sequence[str] = ()) -> None:
        self.questions.append(Question(text, template, field=field, columns=tuple(columns)))

    def judge(self, topic: str, field: str = "", column: str = "", **measured: object) -> bool:
        """Applies the topic's first rule that holds, from the lexicon's `doubts.toml`. False if none does.

        A question about a `field` leaves it in doubt.
        """
        facts = {**present(self.columns), "columns": dict(self.columns), "feed": self.feed, **measured}
        facts |= {"field": field, "column": column, "this_year": date.today().year}
        rule = next(that_hold(DOUBTS[topic], facts), {})
        for name, why in rule.get("switch_off", {}).items():
            self.switch_off(name, why.format(**facts))
        if "filter" in rule:
            self.ask_for_filter(rule["ask"].format(**facts), rule["filter"].format(**facts))
        elif "ask" in rule:
            self.ask(rule["ask"].format(**facts), field=field, columns=[column] if field else [])
        return bool(rule)

    def ask_for_filter(self, text: str, condition: str) -> None:
        """An entry has one `filter`, so all that calls for one is one question."""
        earlier = next((question for question in self.questions if question.condition), None)
        if earlier:
            self.questions.remove(earlier)
            text, condition = f"{earlier.text} {text}", f"{earlier.condition} AND {condition}"
        self.questions.append(Question(text, condition=condition))


def quoted(column: str) -> str:
    return '"' + column.replace('"', '""') + '"'


def literal(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def listed(codes: dict[str, int]) -> str:
    return ", ".join(f"{code} ({rows:,})" for code, rows in sorted(codes.items()))
