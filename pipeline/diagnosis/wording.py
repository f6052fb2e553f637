"""Each site's diagnosis in a sentence or two."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.diagnosis.shares import FEWEST_TO_FLAG, Shares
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
}
LABELS = {name: label for name, (label, _) in _WORDS.items()}
_RECORDED = {"dark": "light", "wet": "surface", "snow_ice": "surface", "junction": "relation to junctions"}
_FEWEST_TO_DESCRIBE = 10
_NEARLY_ALL = 0.9


class _Finding(NamedTuple):
    """One pattern at one site."""

    pattern: str
    hits: float
    recorded: float
    crashes: float
    usual: float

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
    def verb(self) -> str:
        return _WORDS[self.pattern][1]

    @property
    def times(self) -> str:
        ratio = self.hits / self.out_of / self.usual
        return "over 100 times" if ratio > 100 else f"{ratio:.{int(ratio < 9.95)}f} times"


def diagnoses(shares: Shares, flags: Mask, crashes: Floats, years: Floats, harm: Floats) -> pl.Series:
    """Names the two flagged patterns whose crashes beyond the usual do most `harm`, which is that of one crash."""
    counts = shares.counts
    surplus = np.where(flags, (counts.observed - counts.recorded * shares.similar) * harm, -1)
    # That a segment has a junction is less news than what happens there.
    surplus[flags & (np.array(counts.names) == "junction")] = 0
    # Where only one group is counted, it is no news that a site has nothing else.
    of_groups = counts.observed * (np.isin(counts.names, GROUPS) & counts.misses.any(axis=(0, 2)))

    def findings(sites: Indices, columns: Indices) -> Iterator[_Finding]:
        hits, recorded, usual = (each[sites, columns] for each in (counts.observed, counts.recorded, shares.similar))
        fields = (np.array(counts.names)[columns], hits, recorded, crashes[sites], usual)
        return map(_Finding, *(each.tolist() for each in fields))

    distinct, index = np.unique(crashes, return_inverse=True)
    texts = np.array([_nothing_among(int(count), counts.names) for count in distinct], object)[index]
    texts[(crashes > 0) & ~counts.recorded.any(axis=1)] = "The circumstances of its crashes are not recorded."
    texts[(crashes == 0) & (years == 0)] = "Its crashes seem not to be reported, so there is no pattern to judge."
    sites = np.flatnonzero((crashes >= _FEWEST_TO_DESCRIBE) & (of_groups.max(axis=1) >= crashes / 4))
    texts[sites] = list(map(_commonest, findings(sites, of_groups[sites].argmax(axis=1))))
    for named in (1, 2):
        sites = np.flatnonzero(np.minimum(flags.sum(axis=1), 2) == named)
        worst = np.argsort(-surplus[sites], axis=1, kind="stable")[:, :named]
        texts[sites] = list(map(_standing_out, *(findings(sites, columns) for columns in worst.T)))
    return pl.Series("diagnosis", texts.tolist(), pl.String)


def _nothing_among(crashes: int, names: list[str]) -> str:
    if crashes >= FEWEST_TO_FLAG:
        tested = ", ".join(LABELS[name].lower() for name in names if name in LABELS)
        limit = "" if set(names) & set(VEHICLE_GROUPS) else f" Only these could be tested: {tested}."
        return f"No pattern stands out among its {crashes:,} crashes.{limit}"
    return f"It had {('no crashes', 'only 1 crash', 'only 2 crashes')[crashes]}, so no pattern stands out."


def _commonest(group: _Finding) -> str:
    share, usual = 100 * group.hits / group.out_of, 100 * group.usual
    return f"No pattern stands out. {group.counted}: {share:.0f} %, against {usual:.0f} % at similar sites."


def _standing_out(first: _Finding, second: _Finding | None = None) -> str:
    text = f"{first.counted}, {first.times} the share at similar sites."
    if second is None:
        return text
    count = f"{second.hits:,.0f} {second.verb}" if second.out_of == first.out_of else second.counted.lower()
    return f"{text} Also, {count}, {second.times} the usual share."
