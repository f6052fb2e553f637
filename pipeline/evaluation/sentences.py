"""The results of the before-after studies in plain words."""

import math

import numpy as np
import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.evaluation.estimators import BeforeAfter
from roadrisk.pipeline.evaluation.study import ALL

_Z_95 = 1.96
# An interval inside this ratio either way rules out an effect that matters.
_SLIGHT = 1.1
# The least effect for which the wait is worked out: a fall of 20 %.
_WORTH_FINDING = 1.25
_LONGEST_WAIT_YEARS, _USUAL_WAIT_YEARS = 30, 5
_LARGE_FALLS = (0.3, 0.4, 0.5, 0.6, 0.7)
_KIND_WORDS = {
    ALL: "crashes",
    "ka": "fatal and serious crashes",
    "dark": "crashes in the dark",
    "wet": "wet-road crashes",
    "snow_ice": "crashes on snow or ice",
}


def evaluation_note(evaluation: pl.DataFrame) -> str:
    """For the report: how many projects could be judged, and which treatments changed the number of crashes."""
    totals = evaluation.filter(crash_kind=ALL)
    projects, pooled = totals.filter(level="project"), totals.filter(level="treatment")
    judged = projects["cmf"].count()
    if not judged:
        return "No project can be evaluated yet; each one's row says why."
    others = f" of {projects.height:,}" if judged < projects.height else ""
    noun = "project" if projects.height == 1 else "projects"
    said = [f"{judged:,}{others} {noun} could be evaluated, with {counted(pooled.height, 'treatment')}."]
    for kind in (ALL, "ka"):
        rows = evaluation.filter(level="treatment", crash_kind=kind).sort("cmf")
        for verb, is_clear in (("fell", pl.col("cmf_high") < 1), ("rose", pl.col("cmf_low") > 1)):
            clear = rows.filter(is_clear).select("name", "cmf").iter_rows()
            if named := [f"{name} (by about {abs(100 * (cmf - 1)):.0f} %)" for name, cmf in clear]:
                said.append(f"{_KIND_WORDS[kind].capitalize()} {verb} after {some_of(named, 3)}.")
    if len(said) == 1:
        said.append("No treatment has changed the total of crashes by more than chance could.")
    return " ".join(said)


def sentence(result: BeforeAfter, kind: str, years_after: float) -> str:
    what = _KIND_WORDS.get(kind, f"{kind.replace('_', '-')} crashes")
    low, high = result.interval()
    expected = f"{result.expected_without:,.{0 if result.expected_without >= 20 else 1}f}"
    expected = "under 0.1" if expected == "0.0" else expected
    counts = f"{result.observed_after:,.0f} against {expected} expected without the works"
    least, most = sorted(abs(100 * (bound - 1)) for bound in (low, high))
    if high < 1 and not result.observed_after:
        return f"{what.capitalize()} fell, most likely by {least:.0f} % or more: {counts}."
    if high < 1 or low > 1:
        change = f"{'fell' if high < 1 else 'rose'} by about {abs(100 * (result.cmf - 1)):.0f} %"
        return f"{what.capitalize()} {change}, most likely by {least:.0f} to {most:.0f} %: {counts}."
    if low > 1 / _SLIGHT and high < _SLIGHT:
        return f"{what.capitalize()} changed by less than {100 * (_SLIGHT - 1):.0f} %, if at all: {counts}."
    if low > 1 / _WORTH_FINDING if result.cmf <= 1 else high < _WORTH_FINDING:
        span = f"a fall of {100 * (1 - low):.0f} % and a rise of {100 * (high - 1):.0f} %"
        return f"No clear change in {what}, most likely between {span}: {counts}."
    return f"Too early to tell for {what}: {counts}; {_wait(result, years_after)}."


def _wait(result: BeforeAfter, years_after: float) -> str:
    """The time for which the interval would just leave out 1, were the effect as seen, within reason."""
    is_rise = result.cmf > 1
    size = float(np.clip(abs(math.log(max(result.cmf, 1e-9))), math.log(_WORTH_FINDING), math.log(2)))
    cmf = math.exp(size if is_rise else -size)
    effect = f"a {'rise' if is_rise else 'fall'} of {abs(100 * (cmf - 1)):.0f} %"
    room = (size / _Z_95) ** 2 - result.relative_variance
    more = years_after * (1 / (room * cmf * result.expected_without) - 1) if room > 0 else math.inf
    if more <= _LONGEST_WAIT_YEARS:
        return f"about {counted(max(round(more), 1), 'more year')} would show {effect}, if it is real"
    # What was to be expected is itself too unsure for that, however long the wait.
    by_then = result.expected_without * (1 + _USUAL_WAIT_YEARS / years_after)
    for fall in _LARGE_FALLS:
        if (math.log(1 - fall) / _Z_95) ** 2 > result.relative_variance + 1 / ((1 - fall) * by_then):
            return f"{_USUAL_WAIT_YEARS} more years would show only a fall of {100 * fall:.0f} % or more"
    return "more time alone would not settle it, but pooling more such projects could"
