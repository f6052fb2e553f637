"""How crashes are linked to barriers, and barriers ranked."""

from pydantic import Field

from roadrisk.schemas.record import Record


class BarrierSettings(Record):
    """How crashes are linked to barriers, and barriers ranked."""

    crash_types: tuple[str, ...] = ()
    """Crash types that are barrier strikes, for crashes with no `barrier_id`. Default: types that name a barrier."""
    tolerance_ft: float = Field(100.0, ge=0, le=5280)
    """How far beyond a barrier's end a strike may be reported and still be linked to it."""
    override_below_in: float = Field(27.0, gt=0)
    """A barrier lower than this is an override risk."""
    underride_above_in: float = Field(35.0, gt=0)
    """A barrier higher than this is an underride risk, unless it is concrete."""
    concrete_types: tuple[str, ...] = ()
    """Barrier types that are concrete, besides those whose names say so, such as "concrete" or "jersey"."""
    per_length: bool = False
    """Rank by expected EPDO per unit length instead of per barrier."""
