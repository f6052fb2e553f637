"""The yearly models, the weight of each severity, and the order of the ranking."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from roadrisk.schemas.record import Record
from roadrisk.schemas.settings.feeds import Code, OneOrMore


class SeverityValues(Record):
    """One number for each KABCO level."""

    K: NonNegativeFloat
    A: NonNegativeFloat
    B: NonNegativeFloat
    C: NonNegativeFloat
    O: NonNegativeFloat  # noqa: E741
    unknown: NonNegativeFloat | None = None


WYOMING_WEIGHTS = SeverityValues(K=277, A=13, B=4, C=4, O=1, unknown=4)
FHWA_COSTS_USD = SeverityValues(K=15_988_000, A=1_705_100, B=384_000, C=204_600, O=18_100)


class SeveritySettings(Record):
    """What a crash of each severity weighs and costs."""

    epdo_weights: Literal["wyoming", "fhwa"] | SeverityValues = "wyoming"
    """Property-damage-only equivalents: a preset, or a table with K, A, B, C, O and optionally unknown."""
    costs_usd: SeverityValues = FHWA_COSTS_USD
    """Cost per crash, as a table with K, A, B, C and O. The default is FHWA's, in 2024 dollars."""

    @property
    def weights(self) -> dict[str, float]:
        """EPDO weight by KABCO letter, and for "unknown", which falls back to O's."""
        if isinstance(self.epdo_weights, SeverityValues):
            values, scale = self.epdo_weights, 1.0
        elif self.epdo_weights == "fhwa":
            values, scale = FHWA_COSTS_USD, FHWA_COSTS_USD.O
        else:
            values, scale = WYOMING_WEIGHTS, 1.0
        return {level: (values.O if value is None else value) / scale for level, value in values}


class ModelSettings(Record):
    """Which yearly models `train` fits."""

    include: tuple[str, ...] = ()
    """Fit only these models, by the names in the report's comparison. Empty means all; `nb_spf` is always fitted."""
    exclude: tuple[str, ...] = ()
    """Leave these models out."""
    exposure_form: Literal["extended", "closed"] = "extended"
    """The form of `exposure_na`: an SPF fitted to the crashes, or the closed formula with no coefficients."""
    spf_files: tuple[str, ...] = ()
    """Your own SPFs, each in a TOML file whose path is relative to the drop. They are calibrated and compared too."""


Measure = Literal[
    "expected_crashes",
    "expected_ka",
    "expected_epdo",
    "expected_cost_usd",
    "expected_pedestrian",
    "expected_bicycle",
    "excess_crashes",
    "excess_ka",
    "excess_epdo",
    "excess_cost_usd",
    "crash_frequency",
    "crash_rate",
    "critical_rate_ratio",
]


class RankingSettings(Record):
    """What the ranking orders by."""

    measure: Measure | None = None
    """The column to order by. The default is `expected_ka`, or `expected_crashes` without severities."""
    per_length: bool = True
    """Divide the measure by the site's length, or by `min_length_mi` if that is more. Rates are never divided."""
    crash_types: tuple[str, ...] = ()
    """Count only crashes of these types, in training and scoring alike. Empty means all."""
    group_by: tuple[str, ...] = ()
    """Road attributes, or `route_id`, within which `group_rank` is given."""
    top_sites: int = Field(50, ge=1)
    """How many sites make up the top whose changes are reported."""
    window_length_mi: float = Field(0.3, ge=0.01)
    """Length of a sliding window, in miles whatever the measure unit."""
    window_step_mi: float = Field(0.1, ge=0.01)
    """Distance between the starts of two windows, in miles."""
    windows: int = Field(1000, ge=1)
    """How many of the worst non-overlapping windows are listed."""
    confirmed_sites: OneOrMore[Code] = ()
    """The `site_id` of each site whose crashes you have checked are its own, so that it is not `location_doubtful`."""
    trust_silent_routes: bool = False
    """Believe a route whose crashes are absent or stop where many are expected, instead of taking them as missing."""

    @model_validator(mode="after")
    def _windows_leave_no_gaps(self) -> Self:
        if self.window_step_mi > self.window_length_mi:
            raise ValueError("window_step_mi must not exceed window_length_mi, or some road falls in no window")
        return self


class CorridorSettings(Record):
    """The corridors."""

    high_injury_share: float = Field(0.1, gt=0, le=1)
    """The share of the network's length that makes up the high-injury network."""
