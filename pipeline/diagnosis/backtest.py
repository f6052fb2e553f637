"""Judges the patterns' forecasts and flags on the latest year, and counts the flags that chance alone would raise."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import expit, logit

from roadrisk.pipeline.core.arrays import Floats, Mask
from roadrisk.pipeline.core.exhibits import Cell, Exhibit, TableExhibit
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.fit import fit_share_model
from roadrisk.pipeline.diagnosis.shares import EXCESS_ODDS, Counts, Evidence, Shares
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.screening.backtest import FEWEST_HELD_BACK, capture_pct, deviance, worst_first
from roadrisk.pipeline.screening.estimate import Estimate, estimate
from roadrisk.pipeline.screening.hsm import hsm_estimate, reference_populations
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.fields.patterns import OTHER

_TOP_PCT = np.array([5.0])


def backtest_patterns(
    scores: Scores, marks: pl.DataFrame, now: Evidence, shares: Shares, notices: Notices
) -> list[Exhibit]:
    """`marks` are those of the history's events. There is a backtest only where the ranking has one."""
    labels = pattern_labels(scores.sites.keeps_left)
    if scores.record.backtest is None or not now.counts.hits[:, :, :-1].any():
        return [_flag_table(shares, labels, {})]
    history = scores.history.without_latest_year()
    earlier = estimate(scores.record.estimator, scores.files, scores.inputs, history)
    counts = Counts.of(marks.filter(scores.history.events["period"] < len(history.periods)), history)
    evidence = replace(now, estimate=earlier, counts=counts)
    before = Shares.of(evidence, *fit_share_model(evidence))
    flags = before.excess(counts)[1]

    forecasts, held_up = [], {}
    all_crashes = _hsm(earlier, history.crashes, history.years)
    for column, name in enumerate(counts.names):
        later, later_misses = now.counts.hits[:, column, -1], now.counts.misses[:, column, -1]
        if name == OTHER or min(later.sum(), counts.observed[:, column].sum()) < FEWEST_HELD_BACK:
            continue
        hits, is_recorded = counts.hits[:, column], _is_recorded(now, column)
        rivals = [_hsm(earlier, hits, history.years * is_recorded[:, :-1]), all_crashes, hits.sum(axis=1)]
        ours = earlier.crashes.mean * before.expected[:, column]
        forecasts.append([labels[name], *_judged(ours, rivals, later, is_recorded[:, -1], earlier)])
        flagged = flags[:, column]
        usual = expit(logit(before.similar[:, column]) + _level_change(before, column, later, later_misses))
        if expected := (later + later_misses)[flagged] @ usual[flagged]:
            held_up[name] = [int(flagged.sum()), round(later[flagged].sum() / expected, 2)]
    if losing := [str(row[0]) for row in forecasts if isinstance(row[2], float) and row[2] > 1]:
        notices.info(
            "pattern_backtest", f"In the patterns' backtest a simpler method did better for: {', '.join(losing)}."
        )
    return [
        *([_forecast_table(forecasts, scores.sites.size_name)] if forecasts else []),
        _flag_table(shares, labels, held_up),
    ]


def _level_change(before: Shares, column: int, later: Floats, later_misses: Floats) -> float:
    """The network's later log-odds less those forecast, so that a wet year does not bear out the wet flags."""
    trials = later + later_misses
    return float(
        logit((later.sum() + 0.5) / (trials.sum() + 1)) - logit(trials @ before.similar[:, column] / trials.sum())
    )


def _is_recorded(evidence: Evidence, column: int) -> Mask:
    """Sites x years: whether the site's reporting unit, or else the network, recorded the pattern then."""
    history, units = evidence.estimate.history, evidence.estimate.inputs.sites.reporting_units
    unit = np.zeros(len(history.years), int) if units is None else units.rank("dense").fill_null(0).to_numpy()
    recorded = evidence.counts.hits[:, column] + evidence.counts.misses[:, column]
    known, crashes = (np.stack([np.bincount(unit, year) for year in each.T], 1) for each in (recorded, history.crashes))
    return np.asarray(((known > 0) | (crashes == 0))[unit] & recorded.any(axis=0) & (history.years > 0))


def _hsm(earlier: Estimate, crashes: Floats, years: Floats) -> Floats:
    inputs = earlier.inputs
    traffic = [inputs.traffic(earlier.history)[name] for name in inputs.encoding.exposure.traffic]
    types = reference_populations(inputs.sites.site_types, crashes.sum(axis=1))
    return hsm_estimate(crashes, years, traffic, inputs.size, types).mean


def _judged(ours: Floats, rivals: list[Floats], later: Floats, judged: Mask, earlier: Estimate) -> list[Cell]:
    sites, later = earlier.inputs.sites, later[judged]
    own, *others = (deviance(forecast[judged], later) for forecast in (ours, *rivals))
    caught, *caught_by_others = (
        round(
            float(capture_pct(worst_first((each / sites.ranked_size)[judged]), later, sites.size[judged], _TOP_PCT)[0]),
            1,
        )
        for each in (ours, *rivals)
    )
    one_share = deviance(earlier.crashes.mean[judged], later)
    return [int(later.sum()), round(own / min(others), 3), round(own / one_share, 3), caught, max(caught_by_others)]


def _forecast_table(rows: list[list[Cell]], size_name: str) -> TableExhibit:
    return TableExhibit(
        section="trust",
        title="How well each kind of crash was forecast for the held-back year",
        note="Each error ratio is roadrisk's forecast error (deviance) divided by another method's, so under 1 is "
        "better. The other methods are a count of that kind of crash, and the HSM's empirical Bayes on "
        "that kind or on all crashes. The second ratio is against giving every site the same mix of crashes. The "
        "models of the roads' features had seen the held-back year, which favours roadrisk a little.",
        columns=[
            "Kind of crash",
            "Crashes that year",
            "Error ratio to the best other method",
            "Error ratio to the same mix everywhere",
            f"Caught on the top 5 % of {size_name} (%)",
            "Caught by the best other method (%)",
        ],
        rows=rows,
    )


def _flag_table(shares: Shares, labels: dict[str, str], held_up: dict[str, list[Cell]]) -> TableExhibit:
    counts = shares.counts
    chance, flags = shares.excess(counts)
    trials = (counts.hits + counts.misses).astype(np.int64)
    drawn = np.random.default_rng(0).binomial(trials, shares.similar[:, :, None]).astype(float)
    by_chance = shares.excess(replace(counts, hits=drawn, misses=trials - drawn))[1].sum(axis=0)
    rows: list[list[Cell]] = [
        [
            labels[name],
            int(flags[:, column].sum()),
            round(float((1 - chance[:, column]) @ flags[:, column]), 1),
            int(by_chance[column]),
            *held_up.get(name, [None, None]),
        ]
        for column, name in enumerate(counts.names)
        if name != OTHER
    ]
    return TableExhibit(
        section="trust",
        title="How often a kind of crash stands out by mistake",
        note=f"It is a mistake where the site's true odds of that kind of crash are under {EXCESS_ODDS} times those of "
        "similar sites. “By chance alone” is how many sites stand out when each crash is given a kind at random. The "
        "last two columns repeat the search without the latest year, and then check it on that year: a ratio over 1 "
        "means that those sites still had more than their share.",
        columns=[
            "Kind of crash",
            "Sites where it stands out",
            "Likely mistakes",
            "By chance alone",
            "Sites found a year earlier",
            "Their share next year, against similar sites",
        ],
        rows=rows,
    )
