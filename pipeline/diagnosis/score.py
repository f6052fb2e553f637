"""Diagnoses every site with a bundle's patterns part."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.movements import recurring_movements
from roadrisk.pipeline.diagnosis.recording import network_marks, own_marks
from roadrisk.pipeline.diagnosis.shares import Counts, Evidence, Shares, with_other
from roadrisk.pipeline.diagnosis.stored import FEWEST_ACTIVE, PatternRecord
from roadrisk.pipeline.diagnosis.wording import diagnoses, note_left_out
from roadrisk.pipeline.screening.estimate import Estimate
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS, OTHER, PATTERNS
from roadrisk.schemas.settings import Settings

_SITE_COLUMNS = {**{f"expected_{name}": pl.Float64 for name in ACTIVE_GROUPS}, "diagnosis": pl.String}
# What the whole network's share counts for, in crashes of the pattern, against one kind of site's own.
_POOLED_HITS = 2
_TOO_FEW = "Such sites have too few crashes of any one pattern to tell what stands out."


@dataclass(frozen=True)
class Diagnosis:
    sites: pl.DataFrame
    """In site order: `expected_pedestrian`, `expected_bicycle` and `diagnosis`, each null where it cannot be had."""
    patterns: pl.DataFrame | None
    """The rows of PATTERNS, by site and then pattern."""


def diagnose(scores: Scores, part: Part | None, settings: Settings, notices: Notices) -> Diagnosis:
    count, history = len(scores.sites), scores.history
    sites = pl.select(pl.repeat(None, count, dtype=kind).alias(name) for name, kind in _SITE_COLUMNS.items())
    notices = notices.about(scores.sites.title)
    marks = network_marks(scores.sites, history, settings, notices if part else Notices())
    shares = _shares(scores.estimate, marks, part, notices)
    pooled = _pooled_forecasts(scores.estimate, marks, part, notices)
    sites = sites.with_columns(**{f"expected_{name}": values for name, values in pooled.items()})
    if shares is None:
        if part and not PatternRecord.of(part).models:
            sites = sites.with_columns(diagnosis=pl.lit(_TOO_FEW))
        return Diagnosis(sites, None)

    counts, expected = shares.counts, scores.estimate.crashes.mean[:, None] * shares.expected
    chance, flags = shares.excess(counts)
    ka_chances = np.full(expected.shape, np.nan)
    if scores.figures["expected_ka"].count():
        site_chance = scores.figures["expected_ka"].to_numpy() / scores.estimate.crashes.mean
        ka_chances = shares.ka_chances(site_chance, np.array([model.ka_log_odds for model in shares.models]))
    figures = {
        "observed_crashes": counts.observed.astype(np.int64),
        "recorded_crashes": counts.recorded.astype(np.int64),
        "expected_crashes": expected,
        "expected_ka": expected * ka_chances,
        "similar_crashes": scores.estimate.similar_sites.mean[:, None] * shares.similar,
        "similar_share": shares.similar,
        "p_excess": chance,
        "flagged": flags,
    }
    site, column = np.divmod(np.arange(expected.size), len(counts.names))
    patterns = pl.DataFrame(
        {"site_id": scores.sites.labels["site_id"][site], "pattern": pl.Series(counts.names)[column]}
        | {name: values.ravel() for name, values in figures.items()}
    )
    harm = np.nan_to_num(ka_chances, nan=1.0)
    own = marks.head(history.events.height)
    movements = recurring_movements(scores.sites, history, own)
    sites = sites.with_columns(
        diagnoses(shares, flags, history, harm, movements, scores.sites),
        **{f"expected_{name}": expected[:, n] for n, name in enumerate(counts.names) if name in ACTIVE_GROUPS},
    )
    return Diagnosis(sites, patterns.select(PATTERNS.names).with_columns(pl.col("expected_ka").fill_nan(None)))


def pattern_forecasts(estimate: Estimate, part: Part | None, settings: Settings) -> dict[str, Floats]:
    """Each site's expected crashes a year, by pattern. It reads only the crashes of `estimate.history`."""
    quiet = Notices(logs=False)
    marks = network_marks(estimate.inputs.sites, estimate.history, settings, quiet)
    shares = _shares(estimate, marks, part, quiet)
    learned = dict(zip(shares.counts.names, shares.expected.T * estimate.crashes.mean, strict=True)) if shares else {}
    return _pooled_forecasts(estimate, marks, part, quiet) | learned


def _pooled_forecasts(estimate: Estimate, both: pl.DataFrame, part: Part | None, notices: Notices) -> dict[str, Floats]:
    """Pedestrian and bicycle crashes a year, where this kind of site has too few and the network has enough."""
    if estimate.history.other_events is None:
        return {}
    own = both.head(estimate.history.events.height)
    left_out, forecasts = PatternRecord.of(part).left_out if part else {}, {}
    for name in (name for name in ACTIVE_GROUPS if name in both):
        hits, all_hits = int(own[name].sum()), int(both[name].sum())
        if (name in left_out or not hits) and all_hits >= FEWEST_ACTIVE:
            share = (hits + _POOLED_HITS) / (own[name].count() + _POOLED_HITS * both[name].count() / all_hits)
            forecasts[name] = share * estimate.crashes.mean
            notices.info(
                "pattern_share_pooled",
                f"With {hits} {name} crashes at such sites, expected_{name} is {share:.1%} of expected_crashes at "
                f"every one. That share also rests on the {all_hits - hits:,} at the other kind of site.",
            )
    return forecasts


def _shares(estimate: Estimate, both: pl.DataFrame, part: Part | None, notices: Notices) -> Shares | None:
    """For the patterns that the bundle has learned and the feed still marks."""
    record = PatternRecord.of(part) if part else PatternRecord(models={}, left_out={})
    marks = own_marks(both, estimate.history)
    note_left_out(record.left_out, notices)
    marked = [mark.name for mark in marks if mark.any()]
    if new := [name for name in marked if name not in record.models and name not in record.left_out]:
        notices.info(
            "patterns_need_training",
            f"The bundle was trained without these crash patterns, so they need a new `train`: {', '.join(new)}.",
        )
    if gone := [name for name in record.models if name not in (*marked, OTHER)]:
        notices.warn(
            "pattern_not_recorded",
            f"The bundle has learned {', '.join(gone)}, which no crash of this drop is marked with, so there are no "
            "figures for that. Check the columns and codes under [crashes].",
        )
    names = [name for name in marked if name in record.models]
    if part is None or not names:
        return None
    counts = Counts.of(with_other(marks, names), estimate.history)
    return Shares.of(Evidence.of(estimate, counts, part.files), record.models, part.files)
