"""`barriers.parquet`."""

from dataclasses import replace

from roadrisk.schemas.fields.feeds import BARRIERS
from roadrisk.schemas.fields.field import Field, Table

RANKED_BARRIERS = Table(
    "barriers",
    "Every barrier, with or without crashes, by expected EPDO.",
    (
        Field("barrier_rank", "integer", "1 is worst: by `expected_epdo`, or `expected_crashes` without severities."),
        *(replace(field, required=False) for field in BARRIERS.fields),
        Field("length", "number", "To minus from.", "measure unit"),
        Field("aadt", "number", "The newest AADT beside the barrier; null where unknown.", "vehicles/day"),
        Field("on_network", "boolean", "Whether the barrier lies along a site. If not, it is given a typical road."),
        Field("override_risk", "boolean", "Whether it is too low, by default under 27 in. Null without a height."),
        Field("underride_risk", "boolean", "Whether it is too high, by default over 35 in, and is not concrete."),
        Field("history_years", "number", "The time for which its crashes are known.", "years"),
        Field("observed_crashes", "integer", "Crashes linked to it over the history."),
        Field("observed_epdo", "number", "Their damage-only equivalents. Null without severities."),
        Field("predicted_crashes", "number", "Strikes predicted for a barrier like it.", "per year"),
        Field("expected_crashes", "number", "Strikes expected, given its own history too.", "per year"),
        Field("epdo_per_crash", "number", "EPDO of one strike, at the network's mean belt use and speeding."),
        Field("expected_epdo", "number", "`expected_crashes` times `epdo_per_crash`.", "per year"),
        Field("hurdle_epdo", "number", "EPDO by the NB hurdle model, which uses no history of its own.", "per year"),
    ),
)
