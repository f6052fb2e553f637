"""Retraining, retention and other housekeeping."""

from pydantic import Field

from roadrisk.schemas.record import Record


class OperationSettings(Record):
    """Retraining, retention and other housekeeping."""

    retrain_after_days: int = Field(90, ge=0)
    """`run` retrains once the last training or roll-back, or the data it saw, is older than this; 0 for never."""
    backtest_tolerance: float = Field(0.02, ge=0)
    """How far a new bundle's deviance ratio may exceed the current one's before it counts as worse."""
    keep_runs: int = Field(90, ge=0)
    """How many runs to keep, the latest among them; 0 keeps all. A look back never displaces the last night."""
    retries: int = Field(2, ge=0, le=10)
    """How often a step is tried again after a passing read or write error, or a drop that changed under it."""
    retry_delay_seconds: float = Field(10, ge=0)
    """The wait before each of those tries."""
    settle_seconds: float = Field(120, gt=0)
    """`serve --watch` starts a run once no file of the drop has changed for this long."""
    watch_retry_seconds: float = Field(900, gt=0)
    """`serve --watch` waits this long before it repeats a run that was interrupted or ended with status 5 or 6."""
