"""The diagnostics: the models' exhibits sorted by topic, and what became of every row that was read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from roadrisk.pipeline.core.exhibits import Exhibit, TableExhibit
from roadrisk.pipeline.core.plain_names import in_words, lower_first
from roadrisk.pipeline.explain.shapley import feature_of
from roadrisk.pipeline.features.wording import ROAD_WORDINGS, wording_of
from roadrisk.pipeline.feeds.ledger import FeedAccount
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.fields.barriers import RANKED_BARRIERS
from roadrisk.schemas.fields.feeds import BARRIERS, VEHICLES

MOST_REASONS = 12
_TERM = re.compile(r"(?<![\w`])(?P<ln>ln_)?(?P<column>\w+(?==\w)|\w+_\w+|aadt)(?:=(?P<level>\w+))?(?![\w`])")
_BUILT_IN = {*ROAD_WORDINGS, *VEHICLES.names, *BARRIERS.names, *RANKED_BARRIERS.names}
_HEADINGS = {"filtered": "Filtered out", "outside_period": "Outside the period", "off_network": "Off the network"}
_OUTCOMES = _HEADINGS | {"set_missing": "Taken as missing"}


@dataclass(frozen=True)
class Topic:
    title: str
    question: str
    pattern: str
    """Sought in an exhibit's kind and title, as in "chart: Hurdle, stage one: calibration"."""


# An exhibit goes to the first topic that it matches.
TOPICS = (
    Topic(
        "Cumulative residual (CURE) plots",
        "Is a model too high or too low for some kinds of road?",
        r"cumulative residual",
    ),
    Topic(
        "Sites by number of crashes", "Does a model expect as many sites with each count as there are?", r"rootogram"
    ),
    Topic(
        "Groups of similar roads", "Which kinds of road get a safety performance function (SPF) of their own?", r"^tree"
    ),
    Topic("ROC and calibration curves", "Do predicted chances match what happened?", r"^chart.*(\broc\b|calibrat)"),
    Topic("Barrier models", "How often, and how badly, are barriers struck?", r"barrier"),
    Topic("Safety performance functions", "What are their coefficients?", r"coefficients|distributions|calibration"),
    Topic("Two-stage (hurdle) model", "How well does it predict whether a site has crashes, and how many?", r"hurdle"),
    Topic(
        "Exposure times risk",
        "Do crashes come from much exposure, or from a high risk for that exposure?",
        r"exposure|λ",
    ),
    Topic("Hourly models", "How do time, weather and drivers change the risk?", r"hourly|likelihood|severity|injury"),
    Topic("Other records", "Which models were left out, and what else did training record?", r""),
)


def with_plain_terms(exhibits: Iterable[Exhibit], network: Network) -> list[Exhibit]:
    """A model records its inputs by their columns' names, such as `ln_aadt` or `functional_class=primary_link`."""
    features = {*_BUILT_IN, *network.numeric_attributes, *network.category_attributes}
    if found := network.intersections:
        features |= {*found.numeric_attributes, *found.category_attributes}

    def term(found: re.Match[str]) -> str:
        feature = feature_of(found["column"])
        if re.sub("_(major|minor)$", "", feature) not in features:
            return found[0]
        words = wording_of(feature)
        if found["level"]:
            return f"{lower_first(words.name)}: {lower_first(in_words(found['level']))}"
        return "ln " * bool(found["ln"]) + ("AADT" if feature == "aadt" else lower_first(words.label))

    def plain(part: Any) -> Any:
        if isinstance(part, dict):
            return {name: each if name == "series" else plain(each) for name, each in part.items()}
        if isinstance(part, list):
            return [plain(each) for each in part]
        return _TERM.sub(term, part) if isinstance(part, str) else part

    return [exhibit.model_validate(plain(exhibit.model_dump())) for exhibit in exhibits]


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
        title="What became of each feed's rows",
        note="Every row read is in exactly one of the columns to the right of Read.",
        columns=["Feed", *(_HEADINGS.get(fate, fate.capitalize()) for fate in fates)],
        rows=[
            [in_words(feed), *(f"{getattr(account, fate):,}" for fate in fates)] for feed, account in accounts.items()
        ],
    )
    if rejected.is_empty():
        return [by_feed]
    keys = ["feed", "outcome", "field", "reason"]
    reasons = rejected.group_by(keys).len().sort("len", *keys, descending=[True, *[False] * len(keys)])
    by_reason = TableExhibit(
        title="Commonest reasons for setting a row or value aside",
        note=f"rejected.parquet lists all {rejected.height:,}, each with its file and row.",
        columns=["Feed", "What was done", "Field", "Reason", "Rows"],
        rows=[
            [in_words(feed), _OUTCOMES.get(outcome, in_words(outcome)), field, reason, f"{rows:,}"]
            for feed, outcome, field, reason, rows in reasons.head(MOST_REASONS).iter_rows()
        ],
    )
    return [by_feed, by_reason]
