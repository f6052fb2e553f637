"""Trains a site set's patterns, on top of its screening."""

import polars as pl
from scipy.special import expit

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.exhibits import titled
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.diagnosis.backtest import backtest_patterns
from roadrisk.pipeline.diagnosis.fit import fit_ka_log_odds, fit_road_model, fit_share_model
from roadrisk.pipeline.diagnosis.recording import recorded_marks
from roadrisk.pipeline.diagnosis.shares import Counts, Evidence, Shares, with_other
from roadrisk.pipeline.diagnosis.stored import FEWEST_ACTIVE, PatternRecord
from roadrisk.pipeline.diagnosis.wording import note_left_out
from roadrisk.pipeline.screening.score import Scores
from roadrisk.pipeline.screening.severity import rated_weights
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS, CONDITIONS
from roadrisk.schemas.settings import Settings

FEWEST_CRASHES = 30


def train_patterns(scores: Scores, settings: Settings, notices: Notices) -> Part | None:
    """None where the feed records no pattern."""
    notices = notices.about(scores.sites.title)
    marks = recorded_marks(scores.sites, scores.history, settings, notices)
    if not marks.width:
        return None
    left_out = {mark.name: reason for mark in marks if (reason := _too_few(mark))}
    note_left_out(left_out, notices)
    if len(left_out) == marks.width:
        return Part(PatternRecord(models={}, left_out=left_out).model_dump(mode="json"))

    marks = with_other(marks, marks.drop(left_out).columns)
    counts = Counts.of(marks, scores.history)
    road_files = fit_road_model(scores.inputs, counts)
    evidence = Evidence.of(scores.estimate, counts, road_files)
    models, files = fit_share_model(evidence)
    shares = Shares.of(evidence, models, files)
    if scores.estimate.shares:
        events = scores.history.events
        has_severity = rated_weights(scores.history)
        is_ka = (events["level"] <= LEVELS.index("A")).to_numpy()
        rated, ka = (Counts.of(marks, scores.history, weights) for weights in (has_severity, has_severity * is_ka))
        log_odds = fit_ka_log_odds(shares, rated, ka, expit(scores.estimate.shares["ka"].log_odds))
        models = {
            name: model.model_copy(update={"ka_log_odds": value})
            for (name, model), value in zip(models.items(), log_odds.tolist(), strict=True)
        }
    exhibits = backtest_patterns(scores, marks, evidence, shares, notices)
    record = PatternRecord(models=models, left_out=left_out)
    return Part(record.model_dump(mode="json"), road_files | files, titled(exhibits, scores.sites.title))


def _too_few(mark: pl.Series) -> str | None:
    hits, fewest = int(mark.sum()), FEWEST_ACTIVE if mark.name in ACTIVE_GROUPS else FEWEST_CRASHES
    if hits < fewest:
        return f"it needs {fewest} crashes to learn from, and has {hits}."
    if mark.name in CONDITIONS and (misses := mark.count() - hits) < FEWEST_CRASHES:
        return f"it needs {FEWEST_CRASHES} crashes that are known not to be of it, and has {misses}."
    return None
