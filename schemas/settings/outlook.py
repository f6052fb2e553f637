"""The hourly outlook."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, field_validator

from roadrisk.schemas.record import Record

ClassifierName = Literal["bayesian_logistic", "random_forest", "gradient_boosting", "naive_bayes", "nearest_neighbours"]
NineShares = Annotated[tuple[NonNegativeFloat, ...], Field(min_length=9, max_length=9)]


class OutlookSettings(Record):
    """The hourly outlook."""

    conditions: bool = True
    """Whether weather, sun glare and speeds move the outlook; if false, only the time profiles do."""
    station_distance_mi: float = Field(30.0, gt=0, le=500)
    """How far from a site a weather station may be."""
    probe_distance_mi: float = Field(0.1, gt=0, le=2)
    """How far from a site the ends of a probe speed segment may lie off the road."""
    lane_capacity_vph: float = Field(1900.0, gt=0)
    """Capacity of one lane in vehicles an hour, for roads without `capacity_vph`."""
    classifier: Literal["best"] | ClassifierName = "best"
    """Which of the five classifiers supplies `likelihood` and `p_injury`; by default the best on later data."""
    age_group_shares: NineShares | None = None
    """Nine shares: drivers under 25 in vehicles under 5, 5-9 and 10 or more years old, then 25-69, then 70 up."""

    @field_validator("age_group_shares")
    @classmethod
    def _some_share(cls, shares: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shares is not None and not sum(shares) > 0:
            raise ValueError("at least one share must be above zero")
        return shares
