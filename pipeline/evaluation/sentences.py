"""The results of the before-after studies in plain words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.schemas.fields.treatments import ALL

Row = Mapping[str, Any]
_Z_95 = 1.96
# An interval inside this ratio either way rules out an effect that matters.
_SLIGHT = 1.1
# The least effect for which the wait is worked out: a fall of 20 %.
_WORTH_FINDING = 1.25
# Two readings that differ by less are not worth a sentence.
_READINGS_APART = 0.03
_LONGEST_WAIT_YEARS, _USUAL_WAIT_YEARS = 30, 5
_FEWEST_TO_RISE, _MANY_CRASHES = 3, 100
_LARGE_FALLS = (0.3, 0.4, 0.5, 0.6, 0.7)
_COSTLIEST = "fatal and serious crashes, which cost most,"
_KIND_WORDS = {
    ALL: "crashes",
    "ka": "fatal and serious crashes",
    "dark": "crashes in the dark",
    "wet": "wet-road crashes",
    "snow_ice": "crashes on snow or ice",
    "left_turn": "opposing left-turn crashes",
}


def evaluation_note(evaluation: pl.DataFrame) -> str:
    """For the report: how many projects could be judged, and which treatments changed the number of crashes."""
    totals = evaluation.filter(crash_kind=ALL)
    projects, pooled = totals.filter(level="project"), totals.filter(level="treatment")
    judged, every = projects.drop_nulls("cmf")["name"].n_unique(), projects["name"].n_unique()
    if not judged:
        return "No project can be evaluated yet; each one's row says why."
    others = f" of {every:,}" if judged < every else ""
    noun = "project" if every == 1 else "projects"
    said = [f"{judged:,}{others} {noun} could be evaluated, with {counted(pooled.height, 'treatment')}."]
    for kind in (ALL, "ka"):
        rows = evaluation.filter(level="treatment", crash_kind=kind).sort("cmf")
        for verb, is_clear in (("fell", pl.col("cmf_high") < 1), ("rose", pl.col("cmf_low") > 1)):
            clear = rows.filter(is_clear).select("title", "cmf").iter_rows()
            if named := [f"{title} (by about {abs(100 * (cmf - 1)):.0f} %)" for title, cmf in clear]:
                said.append(f"{_KIND_WORDS[kind].capitalize()} {verb} after {some_of(named, 3)}.")
    failed = pooled.filter(self_check="failed")["title"].to_list()
    if len(said) == 1 and len(failed) < pooled.height:
        said.append("No treatment is shown to have changed the total of crashes.")
    if failed:
        said.append(f"Nothing can be said of {some_of(failed, 3)}, for the method failed its own checks there.")
    return " ".join(said)


def sentence(row: Row) -> str:
    """The finding of one row of figures, and what a reader must know to trust it."""
    what = _KIND_WORDS.get(row["crash_kind"]) or f"{row['crash_kind'].replace('_', '-')} crashes"
    expected = f"{row['expected_without']:,.{0 if row['expected_without'] >= 20 else 1}f}"
    expected = "under 0.1" if expected == "0.0" else expected
    counts = f"{row['observed_after']:,.0f} against {expected} expected without the works"
    if row["self_check"] == "failed":
        return f"No effect on {what} is claimed: {counts}, but {_failure(row)}."
    return " ".join([_finding(row, what, counts), *_caveats(row)])


def _finding(row: Row, what: str, counts: str) -> str:
    cmf, low, high = row["cmf"], row["cmf_low"], row["cmf_high"]
    least, most = sorted(abs(100 * (bound - 1)) for bound in (low, high))
    if high < 1 and not row["observed_after"]:
        return f"{what.capitalize()} fell, most likely by {least:.0f} % or more: {counts}."
    if low > 1 and row["observed_after"] < _FEWEST_TO_RISE:
        return f"Too few {what} to tell: {counts}."
    if high < 1 or low > 1:
        change = f"{'fell' if high < 1 else 'rose'} by about {abs(100 * (cmf - 1)):.0f} %"
        return f"{what.capitalize()} {change}, most likely by {least:.0f} to {most:.0f} %: {counts}."
    if low > 1 / _SLIGHT and high < _SLIGHT:
        return f"{what.capitalize()} changed by less than {100 * (_SLIGHT - 1):.0f} %, if at all: {counts}."
    span = f"a fall of {100 * (1 - low):.0f} % and a rise of {100 * (high - 1):.0f} %"
    if low > 1 / _WORTH_FINDING if cmf <= 1 else high < _WORTH_FINDING:
        return f"No clear change in {what}, most likely between {span}: {counts}."
    if row["expected_without"] >= _MANY_CRASHES and row["expected_without"] * row["relative_variance"] > 1:
        # Waiting would not help: the doubt is in what was to be expected.
        change = f"may have {'fallen' if cmf < 1 else 'risen'} by about {abs(100 * (cmf - 1)):.0f} %"
        return f"{what.capitalize()} {change}, but it could be anything between {span}: {counts}."
    return f"Too early to tell for {what}: {counts}; {_wait(row)}."


def _failure(row: Row) -> str:
    if row["level"] == "project":
        return "the study of its treatment failed its own checks"
    checks = (
        ("before", "at these sites before anything was built"),
        ("untreated", "at similar sites that were not treated"),
    )
    found = [(row[f"check_{name}_cmf"] - 1, where) for name, where in checks if row[f"fails_{name}"]]
    changes = (f"a {'rise' if change > 0 else 'fall'} of {abs(100 * change):.0f} % {where}" for change, where in found)
    return f"the same method finds {', and '.join(changes)}" if found else "the study of all crashes failed its checks"


def _caveats(row: Row) -> Iterator[str]:
    if_luck, if_lasting, benefit = row["cmf_if_bad_years"], row["cmf_if_lasting_risk"], row["benefit_usd"] or 0
    is_project = row["level"] == "project"
    if row["is_unclear"] and not is_project and abs(if_luck - if_lasting) > _READINGS_APART:
        yield (
            f"The years before cannot tell whether the sites were chosen for a bad spell (CMF {if_luck:.2f}) or a "
            f"lasting risk ({if_lasting:.2f}), so the range covers both."
        )
    where = " at this treatment's other projects" * is_project
    if benefit < 0 and row["cmf"] < 1:
        yield f"The benefit is negative since {_COSTLIEST} have not fallen with the rest{where}."
    elif benefit > 0 and row["cmf"] > 1:
        yield f"The benefit is positive since {_COSTLIEST} have not risen with the rest{where}."
    elif benefit < 0 and row["ka_fell"]:
        yield "Fatal and serious crashes fell, but the benefit is negative since it never rests on one project's few."
    if is_project and row["has_others"]:
        yield "Other treatments there are allowed for."
    if row["is_in_part"]:
        yield "Some of its sites are left out, since there are too few crash records to compare."


def _wait(row: Row) -> str:
    """The time for which the interval would just leave out 1, were the effect as seen, within reason."""
    is_rise, expected, years, variance = (
        row["cmf"] > 1,
        row["expected_without"],
        row["years_after"],
        row["relative_variance"],
    )
    size = min(max(abs(math.log(max(row["cmf"], 1e-9))), math.log(_WORTH_FINDING)), math.log(2))
    cmf = math.exp(size if is_rise else -size)
    effect = f"a {'rise' if is_rise else 'fall'} of {abs(100 * (cmf - 1)):.0f} %"
    room = (size / _Z_95) ** 2 - variance
    more = years * (1 / (room * cmf * expected) - 1) if room > 0 else math.inf
    if more <= _LONGEST_WAIT_YEARS:
        return f"about {counted(max(round(more), 1), 'more year')} would show {effect}, if it is real"
    # What was to be expected is itself too unsure for that, however long the wait.
    by_then = expected * (1 + _USUAL_WAIT_YEARS / years)
    for fall in _LARGE_FALLS:
        if (math.log(1 - fall) / _Z_95) ** 2 > variance + 1 / ((1 - fall) * by_then):
            return f"{_USUAL_WAIT_YEARS} more years would show only a fall of {100 * fall:.0f} % or more"
    return "more time alone would not settle it, but pooling more such projects could"
