"""What a bundle stores of one site set's patterns."""

from typing import Literal

from roadrisk.pipeline.bundle.part import Part
from roadrisk.schemas.record import Record

ROAD_MODEL = "pattern_road"
"""Trees on the features, one graph a fold. Each output is a pattern's log-odds, relative to the network's."""
SHARE_FILE = "pattern_shares.onnx"
"""From the covariates, what to add to those log-odds: an output for each pattern, and one for its `similar_` share."""
FEWEST_ACTIVE = 10
"""Pedestrian or bicycle crashes. Rankings need these, and with so few the network's share is still a fair forecast."""


class PatternModel(Record):
    strength: float
    """The precision of a site's log-odds about its prior: the larger, the less the site's own share counts."""
    similar_strength: float
    """The same, about the share at similar sites."""
    ka_log_odds: float = 0.0
    """How much likelier such a crash is to be fatal or serious than others at its site."""


class PatternRecord(Record):
    format_version: Literal[1] = 1
    models: dict[str, PatternModel]
    left_out: dict[str, str]
    """The reason for each recorded pattern that was not fitted."""

    @classmethod
    def of(cls, part: Part) -> "PatternRecord":
        return cls.model_validate(part.record)
