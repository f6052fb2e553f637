"""What a bundle stores of one site set's screening, and whether that fits a drop."""

from dataclasses import replace
from io import BytesIO
from typing import Literal

import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.severity import FROM_COUNTS
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.model_inputs import Encoding
from roadrisk.pipeline.screening.backtest import Backtest, ModelScore
from roadrisk.pipeline.screening.estimate import Estimator
from roadrisk.pipeline.screening.measures import crash_type_filter
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import MeasureUnit

FOLDS_FILE = "folds.parquet"


class RankingRecord(Record):
    format_version: Literal[1] = 1
    measure_unit: MeasureUnit
    period: Period
    crash_types: list[str]
    encoding: Encoding
    reference: dict[str, float]
    """The mean of each input column, against which contributions are measured."""
    estimator: Estimator
    scores: list[ModelScore]
    """Empty where the history is too short to hold a year back."""
    left_out: dict[str, str]
    """The reason for each model that was not fitted."""
    backtest: Backtest | None

    @classmethod
    def of(cls, part: Part) -> "RankingRecord":
        return cls.model_validate(part.record)


def stored_folds(sites: SiteSet) -> bytes:
    """Each site's fold, by its id."""
    sites.labels.select("site_id", fold=sites.folds.astype("int8")).write_parquet(buffer := BytesIO())
    return buffer.getvalue()


def in_stored_folds(sites: SiteSet, part: Part) -> SiteSet:
    """A renamed or redrawn site would otherwise fall to a model that was trained on its own crashes."""
    if FOLDS_FILE not in part.files:
        return sites
    stored = pl.read_parquet(part.files[FOLDS_FILE])
    folds = sites.labels.select("site_id", own=sites.folds).join(stored, "site_id", "left", maintain_order="left")
    return replace(sites, folds=folds.select(pl.coalesce("fold", "own")).to_series().to_numpy())


def misfit(part: Part, sites: SiteSet, settings: Settings) -> str | None:
    """Why the bundle does not fit, or None where it does."""
    record = RankingRecord.of(part)
    if record.measure_unit != sites.measure_unit:
        return f"It was trained on measures in {record.measure_unit}, and this drop's are in {sites.measure_unit}."
    if tuple(record.crash_types) != (wanted := crash_type_filter(settings.ranking)):
        trained, now = (", ".join(types) or "all" for types in (record.crash_types, wanted))
        return f"It was trained on these crash types: {trained}. [ranking] crash_types now asks for: {now}."
    other = sites.neighbours.other_kind
    has_severity = any(
        "severity" in crashes and crashes["severity"].count()
        for crashes in (sites.crashes, other.crashes if other else sites.crashes)
    )
    # Casualty counts that an older bundle did not know of must not stop it from scoring.
    if has_severity != bool(record.estimator.shares) and FROM_COUNTS not in sites.crashes:
        trained, now = ("without", "has them") if has_severity else ("with", "has none")
        return f"It was trained {trained} severities, and this drop {now}."

    features = sites.describe({name: aadt[:, -1] for name, aadt in sites.traffic.items()})
    encoding = record.encoding
    kinds = dict.fromkeys((*encoding.exposure.columns, *encoding.numeric), False) | dict.fromkeys(
        encoding.categories, True
    )
    lacking = [
        name
        for name, is_text in kinds.items()
        if name not in features.columns or not features[name].count() or (features[name].dtype == pl.String) != is_text
    ]
    return f"Its models read {', '.join(lacking)}, which this drop does not give." if lacking else None
