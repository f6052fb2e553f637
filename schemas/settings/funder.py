"""A funder's own arithmetic, for `roadrisk study`."""

from pydantic import Field, field_validator

from roadrisk.schemas.record import Record
from roadrisk.schemas.settings.screening import SeverityValues


class FunderSettings(Record):
    """How a study works out the ratio on observed crashes. Take the figures from the funder's call for projects."""

    years: int | None = Field(None, ge=1, le=100)
    """A study without --since covers the last so many years. By default it covers the run's history."""
    crash_costs_usd: SeverityValues = SeverityValues(K=3_276_000, A=3_276_000, B=213_000, C=121_000, O=20_000)
    """Cost per crash, as a table with K, A, B, C and O."""
    intersection_costs_usd: SeverityValues | None = None
    """The same at intersections, where the funder prices those apart."""
    signal_costs_usd: SeverityValues | None = None
    """The same at signals, where it prices those apart from other intersections."""
    discount_rate: float = Field(0, ge=0)
    """The funder's discount rate a year: 0.04 is 4 %. Many use none."""

    @field_validator("discount_rate")
    @classmethod
    def _is_a_share(cls, rate: float) -> float:
        if not rate <= 0.3:
            raise ValueError("is a share, of at most 0.3. Write 4 % as 0.04.")
        return rate
