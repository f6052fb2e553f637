"""Each site's diagnosis in a sentence or two."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.diagnosis.movements import Movement
from roadrisk.pipeline.diagnosis.shares import FEWEST_TO_FLAG, Shares
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.schemas.fields.patterns import GROUPS, VEHICLE_GROUPS

# Each pattern's label, and what follows "14 of its 31 crashes".
_WORDS = {
    "rear_end": ("Rear-end", "were rear-end"),
    "angle": ("Angle", "were angle crashes"),
    "head_on": ("Head-on", "were head-on"),
    "sideswipe": ("Sideswipe", "were sideswipes"),
    "run_off_road": ("Run-off-road", "were run-off-road"),
    "animal": ("Animal", "involved an animal"),
    "pedestrian": ("Pedestrian", "involved a pedestrian"),
    "bicycle": ("Bicycle", "involved a cyclist"),
    "dark": ("Dark", "were in the dark"),
    "wet": ("Wet road", "were on a wet road"),
    "snow_ice": ("Snow or ice", "were on snow or ice"),
    "junction": ("Junction-related", "were junction-related"),
    "left_turn": ("Opposing left-turn", "were left turns against oncoming traffic"),
    "motorcycle": ("Motorcycle", "involved a motorcycle"),
}
LABELS = {name: label for name, (label, _) in _WORDS.items()}
_RECORDED = {"dark": "light", "wet": "surface", "snow_ice": "surface", "junction": "relation to junctions"}
_RECORDED |= {"left_turn": "movement", "motorcycle": "vehicle type"}
_LEFT_OF_A_TURN = re.compile(r"(?<=pposing )left|left(?= turns against)")
_FEWEST_TO_DESCRIBE = 10
_NEARLY_ALL = 0.9
# A movement is named where it is most of a flagged pattern; or else most of its kind, and much of the site's crashes.
_MOST, _MUCH_OF_A_SITE, _FEWEST_OF_A_SITE = 2 / 3, 0.4, 4


def for_side(text: str, keeps_left: bool) -> str:
    """Our words for the turn across oncoming traffic, which is the right turn where traffic keeps left."""
    return _LEFT_OF_A_TURN.sub("right", text) if keeps_left else text


def pattern_labels(keeps_left: bool) -> dict[str, str]:
    return {name: for_side(label, keeps_left) for name, label in LABELS.items()}


class _Finding(NamedTuple):
    """One pattern at one site."""

    pattern: str
    hits: float
    recorded: float
    crashes: float
    usual: float
    verb: str
    movement: Movement | None
    """The one that makes up most of the hits."""

    @property
    def out_of(self) -> float:
        """A few blanks are not worth a clause, and the reader must be able to redo the division."""
        return self.crashes if self.recorded > _NEARLY_ALL * self.crashes else self.recorded

    @property
    def counted(self) -> str:
        if self.out_of < self.crashes:
            what = _RECORDED.get(self.pattern, "type")
            return f"{self.hits:,.0f} of its {self.out_of:,.0f} crashes with a recorded {what} {self.verb}"
        if self.hits == self.crashes:
            return f"All {self.hits:,.0f} of its crashes {self.verb}"
        return f"{self.hits:,.0f} of its {self.crashes:,.0f} crashes {self.verb}"

    @property
    def times(self) -> str:
        ratio = self.hits / self.out_of / self.usual
        return "over 100 times" if ratio > 100 else f"{ratio:.{int(ratio < 9.95)}f} times"


def diagnoses(
    shares: Shares, flags: Mask, history: SiteHistory, harm: Floats, movements: dict[int, list[Movement]], of: SiteSet
) -> pl.Series:
    """Names the two flagged patterns whose crashes beyond the usual do most `harm`, which is that of one crash."""
    counts, crashes, years = shares.counts, history.crashes.sum(axis=1), history.years.sum(axis=1)
    verbs = {name: for_side(verb, of.keeps_left) for name, (_, verb) in _WORDS.items()}
    surplus = np.where(flags, (counts.observed - counts.recorded * shares.similar) * harm, -1)
    # That a segment has a junction is less news than what happens there.
    surplus[flags & (np.array(counts.names) == "junction")] = 0
    # The police's types hold the left turns too, and say less about them.
    surplus[:, np.array(counts.names) == "left_turn"] *= 2
    # Where only one group is counted, it is no news that a site has nothing else.
    of_groups = counts.observed * (np.isin(counts.names, GROUPS) & counts.misses.any(axis=(0, 2)))

    def findings(sites: Indices, columns: Indices) -> Iterator[_Finding]:
        hits, recorded, usual = (each[sites, columns] for each in (counts.observed, counts.recorded, shares.similar))
        fields = (sites, np.array(counts.names)[columns], hits, recorded, crashes[sites], usual)
        for site, name, count, known, every, share in zip(*(each.tolist() for each in fields), strict=True):
            least = _MOST * count
            most = (each for each in movements.get(site, ()) if each.hits[name] >= max(least, FEWEST_TO_FLAG))
            yield _Finding(name, count, known, every, share, verbs[name], next(most, None))

    distinct, index = np.unique(crashes, return_inverse=True)
    texts = np.array([_nothing_among(int(count), counts.names, of.keeps_left) for count in distinct], object)[index]
    texts[(crashes > 0) & ~counts.recorded.any(axis=1)] = "The circumstances of its crashes are not recorded."
    texts[(crashes == 0) & (years == 0)] = "Its crashes seem not to be reported, so there is no pattern to judge."
    sites = np.flatnonzero((crashes >= _FEWEST_TO_DESCRIBE) & (of_groups.max(axis=1) >= crashes / 4))
    texts[sites] = list(map(_commonest, findings(sites, of_groups[sites].argmax(axis=1))))
    for named in (1, 2):
        sites = np.flatnonzero(np.minimum(flags.sum(axis=1), 2) == named)
        worst = np.argsort(-surplus[sites], axis=1, kind="stable")[:, :named]
        texts[sites] = list(map(_standing_out, *(findings(sites, columns) for columns in worst.T)))
    for site, recurring in movements.items():
        # On a segment, half of the rear-ends go each way.
        telling = [each for each in recurring if each.kind != "same_direction" or of.exposure.size is None]
        if not any(each.verb in texts[site] for each in recurring) and (much := _much_of(crashes[site], telling)):
            opening = texts[site] if flags[site].any() else "No pattern stands out against similar sites."
            texts[site] = f"{opening} {much}"
    return pl.Series("diagnosis", texts.tolist(), pl.String)


def _much_of(crashes: float, movements: Sequence[Movement]) -> str | None:
    least = max(_FEWEST_OF_A_SITE, _MUCH_OF_A_SITE * crashes)
    for each in movements:
        if each.crashes >= max(least, _MOST * each.of_kind):
            return f"{_Finding('', each.crashes, crashes, crashes, 1, each.verb, None).counted}."
    return None


def _nothing_among(crashes: int, names: list[str], keeps_left: bool) -> str:
    if crashes >= FEWEST_TO_FLAG:
        tested = ", ".join(LABELS[name].lower() for name in names if name in LABELS)
        limit = "" if set(names) & set(VEHICLE_GROUPS) else f" Only these could be tested: {tested}."
        return for_side(f"No pattern stands out among its {crashes:,} crashes.{limit}", keeps_left)
    return f"It had {('no crashes', 'only 1 crash', 'only 2 crashes')[crashes]}, so no pattern stands out."


def _commonest(group: _Finding) -> str:
    share, usual = 100 * group.hits / group.out_of, 100 * group.usual
    return f"No pattern stands out. {group.counted}: {share:.0f} %, against {usual:.0f} % at similar sites."


def _standing_out(first: _Finding, second: _Finding | None = None) -> str:
    text = _with_movement(first, "the share at similar sites", is_brief=False)
    if second is None:
        return text
    if first.movement and second.movement and first.movement.kind == second.movement.kind:
        second = second._replace(movement=None)
    also = _with_movement(second, "the usual share", is_brief=second.out_of == first.out_of and not first.movement)
    return f"{text} Also, {also[0].lower()}{also[1:]}"


def _with_movement(finding: _Finding, share: str, *, is_brief: bool) -> str:
    """A left turn's approach leads the sentence, and any other movement follows it."""
    told, after, movement = finding, "", finding.movement
    hits = movement.hits[finding.pattern] if movement else 0
    if movement and (finding.pattern, movement.kind) == ("left_turn", "opposing_left_turn"):
        rest = int(finding.hits - hits)
        others = {0: "", 1: ", and 1 was another such turn"}.get(rest, f", and {rest:,} were other such turns")
        told = finding._replace(hits=hits, verb=movement.verb + others)
    elif movement:
        after = f" Of those, {'all' if hits == finding.hits else f'{hits:,}'} {movement.verb}."
    count = f"{told.hits:,.0f} {told.verb}" if is_brief else told.counted
    return f"{count}{': together' if told.hits < finding.hits else ','} {finding.times} {share}.{after}"


def note_left_out(left_out: dict[str, str], notices: Notices) -> None:
    if reasons := " ".join(f"{LABELS.get(name, name)}: {reason}" for name, reason in left_out.items()):
        notices.info("pattern_left_out", f"Some crash patterns are left out. {reasons}")
