"""The diagnostics: the models' exhibits sorted by topic, and what became of every row that was read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.exhibits import Exhibit, TableExhibit
from roadrisk.pipeline.feeds.ledger import FeedAccount

MOST_REASONS = 12
_HEADINGS = {"filtered": "Filtered out", "outside_period": "Outside the period", "off_network": "Off the network"}


@dataclass(frozen=True)
class Topic:
    title: str
    question: str
    pattern: str
    """Sought in an exhibit's kind and title, as in "chart: Hurdle, stage one: calibration"."""


# An exhibit goes to the first topic that it matches.
TOPICS = (
    Topic("CURE plots", "Is a model too high or too low for some kinds of road?", r"cumulative residual"),
    Topic("Rootograms", "Does a model give the right number of sites with each count?", r"rootogram"),
    Topic("Partition tree", "Which kinds of road get a safety performance function (SPF) of their own?", r"^tree"),
    Topic("ROC and calibration curves", "Do predicted chances match what happened?", r"^chart.*(\broc\b|calibrat)"),
    Topic("Barrier models", "How often, and how badly, are barriers struck?", r"barrier"),
    Topic("Count models", "What are the regressions' coefficients?", r"coefficients|distributions|calibration"),
    Topic("Boosted hurdle", "How well does it predict whether a site has crashes, and how many?", r"hurdle"),
    Topic("Exposure times risk", "What do the exposure and risk-rate models say?", r"exposure|λ"),
    Topic("Hourly models", "How do time, weather and drivers change the risk?", r"hourly|likelihood|severity|injury"),
    Topic("Other records", "Which models were left out, and what else did training record?", r""),
)


def by_topic(exhibits: Iterable[Exhibit]) -> dict[Topic, list[Exhibit]]:
    groups: dict[Topic, list[Exhibit]] = {topic: [] for topic in TOPICS}
    for exhibit in exhibits:
        name = f"{exhibit.kind}: {exhibit.title}".lower()
        groups[next(topic for topic in TOPICS if re.search(topic.pattern, name))].append(exhibit)
    # Charts are half as wide as the rest, so they pair up only when they stand together.
    return {topic: sorted(group, key=lambda each: each.kind != "chart") for topic, group in groups.items() if group}


def accounting_tables(accounts: Mapping[str, FeedAccount], rejected: pl.DataFrame) -> list[TableExhibit]:
    fates = list(FeedAccount.model_fields)
    by_feed = TableExhibit(
        title="Rows by feed",
        note="Every row read is in exactly one of the columns to the right of Read.",
        columns=["Feed", *(_HEADINGS.get(fate, fate.capitalize()) for fate in fates)],
        rows=[[feed, *(f"{getattr(account, fate):,}" for fate in fates)] for feed, account in accounts.items()],
    )
    if rejected.is_empty():
        return [by_feed]
    keys = ["feed", "outcome", "field", "reason"]
    reasons = rejected.group_by(keys).len().sort("len", *keys, descending=[True, *[False] * len(keys)])
    by_reason = TableExhibit(
        title="Commonest reasons for setting a row or value aside",
        note=f"rejected.parquet lists all {rejected.height:,}, each with its file and row.",
        columns=["Feed", "Outcome", "Field", "Reason", "Rows"],
        rows=[
            [feed, outcome.replace("_", " "), field, reason, f"{rows:,}"]
            for feed, outcome, field, reason, rows in reasons.head(MOST_REASONS).iter_rows()
        ],
    )
    return [by_feed, by_reason]
