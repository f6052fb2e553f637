"""Applies the table of rules in rules.toml to the rows in use."""

import re
import tomllib
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from importlib.resources import files
from typing import Any, Literal

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.vocabulary import NAMES, PATTERNS, counted_in
from roadrisk.pipeline.feeds.quality.detectors import DETECTORS, POSITION, Subject
from roadrisk.schemas.fields.feeds import FEEDS
from roadrisk.schemas.record import Record

Step = Literal[
    "positions", "as_read", "ids", "twins", "summary", "totals", "traffic",
    "crashes", "grades", "groups", "in_use", "unread",
]  # fmt: skip


class Rule(Record):
    """One check. Its conditions are SQL, in which a column that the table lacks is null."""

    code: str
    step: Step
    feeds: tuple[str, ...] = tuple(FEEDS)
    needs: tuple[str, ...] = ()
    """The columns without which it does not apply."""
    lacks: tuple[str, ...] = ()
    """The columns beside which it does not apply."""
    fields: tuple[str, ...] = ("",)
    """It is tried on each of these that the table has, which it knows as `value`."""
    heading: str = ""
    """For an unread column, a pattern in its `name_key`. Its text is `cell`, and its number `number`."""
    named: str = ""
    """For an unread column, what the lexicon's names.toml must make of its heading."""
    switch: str = ""
    """The setting under [network] that turns it off."""
    otherwise: bool = False
    """Whether it applies only where the rule before it found nothing."""
    among: str = ""
    """The rows to look at; by default all."""
    detector: str = ""
    """The function of detectors.py that makes the column `found`."""
    of: tuple[str, ...] = ()
    """The detector's arguments."""
    let: dict[str, str] = {}
    """Further columns, in order."""
    holds: str = "found"
    """True in a row that is at fault, and null in one that cannot be judged."""
    by_file: bool = False
    """Whether the sums and counts in `let` and `holds` are of each file."""
    fewest: int = 1
    share: float = 0
    """It takes `fewest` rows at fault, and over this share of those judged."""
    action: Literal["warn", "blank", "reject", "refuse"] = "warn"
    kept_if: str = "FALSE"
    """The rows that are of use without the value, which `reject` only blanks."""
    reason: str = "{field} is a stand-in for unknown"
    """What rejected.parquet says of a row that is blanked or rejected."""
    wording: str = "{cause}"
    """The sentence around the cause."""
    cause: str
    remedy: str

    @cached_property
    def columns(self) -> set[str]:
        """All that its SQL names."""
        texts = filter(None, (self.among, *self.of, *self.let.values(), self.holds, self.kept_if))
        return {name for text in texts for name in pl.sql_expr(text).meta.root_names()}

    @cached_property
    def steps(self) -> dict[str, str]:
        """`holds`, after those of `let` that it or the message needs. Rules may share more than each uses."""
        steps, texts = {"holds": self.holds}, [self.holds, self.kept_if, self.wording, self.cause, self.remedy]
        for name, text in reversed(self.let.items()):
            if any(re.search(rf"\b{name}\b", each) for each in texts):
                steps, texts = {name: text} | steps, [*texts, text]
        return steps

    def reads(self, feed: str, key: str) -> bool:
        """Whether it is about this feed and, if it asks for a heading, the unread column with this `name_key`."""
        is_named = not self.named or self.named == _named_as(feed, key)
        return feed in self.feeds and is_named and bool(re.search(self.heading, key))


@cache
def rule_table() -> dict[str, dict[str, Any]]:
    """By notice code: its entry for the docs, its rules, and the keys that those share."""
    return tomllib.loads(files(__package__).joinpath("rules.toml").read_text(encoding="utf-8"))


@cache
def rules_of(step: Step) -> tuple[Rule, ...]:
    entries = (
        {"code": code} | section.get("shared", {}) | own
        for code, section in rule_table().items()
        for own in section["rules"]
    )
    return tuple(rule for rule in map(Rule.model_validate, entries) if rule.step == step)


@lru_cache(maxsize=4096)
def _named_as(feed: str, key: str) -> str | None:
    """`casualties`, or else the first name that a rule asks for and that the heading has."""
    if feed == "crashes" and counted_in(key)[0]:
        return "casualties"
    asked = (rule.named for rule in rules_of("unread") if feed in rule.feeds)
    patterns = {name: [pattern] for name, pattern in NAMES.items()} | PATTERNS
    return next((name for name in asked if any(each.fullmatch(key) for each in patterns.get(name, ()))), None)


def apply_rules(step: Step, feed: str, rows: pl.DataFrame, intake: Intake, **context: Any) -> pl.DataFrame:
    """The rows, without the values that a rule blanks and those that it rejects. `Subject` explains the context."""
    subject = Subject(feed, rows, intake, **context)
    settled: set[str] = set()
    for rule in rules_of(step):
        if not rule.otherwise:
            settled = set()
        if not _applies(rule, subject):
            continue
        for field in rule.fields:
            if field in settled or (field and field not in subject.rows):
                continue
            subject = replace(subject, field=field)
            judged = _judge(rule, subject)
            faulty, total = judged.filter("holds"), judged["holds"].count()
            if faulty.height >= rule.fewest and faulty.height > rule.share * total:
                settled.add(field)
                _tell(rule, subject, faulty, total)
                subject = replace(subject, rows=_take_out(rule, subject, faulty))
    return subject.rows


def _applies(rule: Rule, subject: Subject) -> bool:
    is_on = not rule.switch or getattr(subject.intake.settings.network, rule.switch)
    fits = all(name in subject.rows for name in rule.needs) and not any(name in subject.rows for name in rule.lacks)
    return is_on and fits and rule.reads(subject.feed, name_key(subject.column))


def _judge(rule: Rule, subject: Subject) -> pl.DataFrame:
    """The rows that the rule looks at, with its own columns and `holds`."""
    rows = subject.rows.with_row_index(POSITION).with_columns(value=subject.field or None)
    absent = rule.columns - set(rows.columns)
    rows = rows.with_columns(**dict.fromkeys(absent))
    if rule.among:
        rows = rows.filter(pl.sql_expr(rule.among))
    if rows.is_empty():
        return rows.with_columns(holds=False)
    if rule.detector:
        found = DETECTORS[rule.detector](replace(subject, rows=rows.drop(absent)), *pl.sql_expr(rule.of))
        rows = rows.with_columns(found=found)
    for name, text in rule.steps.items():
        column = pl.sql_expr(text)
        rows = rows.with_columns((column.over(SOURCE_FILE) if rule.by_file else column).alias(name))
    return rows.cast({"holds": pl.Boolean})


def _tell(rule: Rule, subject: Subject, faulty: pl.DataFrame, total: int) -> None:
    """A message may name these facts, and any column of the first row at fault."""
    facts = faulty.bottom_k(1, by=ROW).row(0, named=True) | {
        "feed": subject.feed,
        "field": subject.field,
        "column": subject.column,
        "count": faulty.height,
        "total": total,
        "example": first_row(faulty),
        "files": some_of(sorted(faulty[SOURCE_FILE].unique())),
    }
    cause, remedy = rule.wording.replace("{cause}", rule.cause).format(**facts), rule.remedy.format(**facts)
    if rule.action == "refuse":
        subject.intake.refuse(cause, remedy)
    else:
        subject.intake.notices.warn(rule.code, f"{cause} {remedy}")


def _take_out(rule: Rule, subject: Subject, faulty: pl.DataFrame) -> pl.DataFrame:
    if rule.action not in ("blank", "reject"):
        return subject.rows
    field, ledger, reason = subject.field, subject.intake.ledger, rule.reason.format(field=subject.field)
    faulty = faulty.with_columns(is_kept=pl.sql_expr(rule.kept_if) if rule.action == "reject" else True)
    blanked, rejected = faulty.filter("is_kept"), faulty.filter(~pl.col("is_kept"))
    written = pl.col(field).dt.strftime("%H:%M") if field == "time" else pl.col(field)
    ledger.note_values(subject.feed, blanked, "set_missing", reason, field, written)
    ledger.set_aside(subject.feed, rejected, "rejected", reason, field, written)
    position = pl.int_range(pl.len(), dtype=pl.UInt32)
    names = ("latitude", "longitude") if field == "latitude" else (field,)
    is_sound = ~position.is_in(faulty[POSITION].implode())
    rows = subject.rows.with_columns(pl.when(is_sound).then(name) for name in names)
    return rows.filter(~position.is_in(rejected[POSITION].implode()))
