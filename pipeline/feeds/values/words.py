"""Words that mean the same at every agency. Numeric codes never do, so none is listed for severity."""

import re

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.schemas.fields.feeds import COUNTED_DIRECTIONS
from roadrisk.schemas.fields.field import Field

_SEVERITY = {
    "K": "K, fatal, fatality, fatal injury, killed, death, dead, fatal injury (K)",
    "A": "A, serious, serious injury, suspected serious injury, suspected serious, incapacitating, "
    "incapacitating injury, disabling injury, severe injury, major injury, suspected serious injury (A), "
    "incapacitating injury (A)",
    "B": "B, minor, minor injury, suspected minor injury, suspected minor, non-incapacitating, evident injury, "
    "non-incapacitating injury, non-disabling injury, visible injury, other visible injury, "
    "suspected minor injury (B), non-incapacitating evident injury (B)",
    "C": "C, possible, possible injury, complaint of pain, possible injury (C)",
    "O": "O, PDO, property damage, property damage only, damage only, no injury, no apparent injury, not injured, "
    "non-injury, uninjured, no apparent injury (O), no injury (O)",
    "missing": "U, unknown, unk, not reported, unknown/not reported, injured severity unknown, died prior to crash",
}
_DIRECTION = {
    "increasing": "increasing, inc, I, ascending, +",
    "decreasing": "decreasing, dec, descending, D",
    "missing": "unknown, unk, U, both",
}
_COUNTED_DIRECTION = {
    **{
        way: f"{way}, {way}bound, {way} bnd, {letters}, {letters}B"
        for way, letters in zip(COUNTED_DIRECTIONS, ("N", "S", "E", "W", "NE", "NW", "SE", "SW"), strict=False)
    },
    "increasing": "increasing, inc, incr, I, ascending, +, pos, positive, P, plus",
    "decreasing": "decreasing, dec, decr, D, descending, -, neg, negative, minus",
    "both": "both, B, both ways, both directions, 2-way, two-way, total, T, combined, all, bidirectional, bothways, "
    "N/S, E/W, NB/SB, EB/WB, NB+SB, EB+WB, north/south, east/west",
    "missing": "unknown, unk, U",
}
_FACILITY = {
    "mainline": "mainline, main, ML, mainlane, mainlanes, one-way, two-way, one-way roadway, two-way roadway, couplet",
    "ramp": "ramp, ramps, on-ramp, off-ramp, entrance ramp, exit ramp, slip road, connector, non-mainline",
    "non_inventory": "non-inventory, non-inventory direction",
    "planned": "planned, unbuilt, planned/unbuilt, proposed, future, not built",
    "missing": "unknown, unk",
}
_ONE_WAY = {
    "forward": "forward, yes, Y, true, T, 1, FT, from-to, with, one-way, one way forward, sim, si",
    "backward": "backward, -1, TF, to-from, reverse, reversed, against, one way backward",
    "no": "no, N, false, F, 0, B, both, both ways, two-way, 2-way, TW, bidirectional, reversible, alternating, nao",
    "missing": "unknown, unk, U",
}
_AM_PM = {"am": "AM, A", "pm": "PM, P", "missing": "unknown, unk, U"}
# By their first letters, from Monday: English, Spanish, Portuguese, French and German.
_WEEKDAYS = (
    "mo|lun|seg",
    "tu|mar|ter|die",
    "we|mi|qua|mer",
    "th|jue|qui|jeu|don",
    "fr|vie|sex|ven",
    "sa",
    "su|dom|dim|so",
)
_AREA = {"rural": "rural, R", "urban": "urban, U, urbanized, small urban, suburban", "missing": "unknown, unk"}
_BOOLEAN = {"true": "true, T, yes, Y, 1, X", "false": "false, F, no, N, 0", "missing": "unknown, unk, U"}


def code_key(code: str) -> str:
    """The same for any case or spacing of a word, and for 1, 01 and 1.0."""
    number = re.fullmatch(r"(-?)0*([0-9]+)(?:[.,]([0-9]*?)0*)?", code.strip())
    if number:
        return number[1] + number[2] + (f".{number[3]}" if number[3] else "")
    # Signs tell codes such as A+ and A-, or <5 and >5, apart.
    return name_key(code) + "".join(re.findall(r"[<>+]|-$", code.strip()))


def _by_spelling(meanings: dict[str, str]) -> dict[str, str]:
    return {code_key(word): value for value, words in meanings.items() for word in words.split(", ")}


SEVERITY_WORDS = _by_spelling(_SEVERITY)
SEVERITY_WORDS |= {f"{word}{noun}": value for word, value in SEVERITY_WORDS.items() for noun in ("crash", "accident")}
SEVERITY_WORDS |= {f"{value.lower()}{word}": value for word, value in SEVERITY_WORDS.items() if len(word) > 2}
BOOLEAN_WORDS = _by_spelling(_BOOLEAN)
_AS_ONE_OR_ZERO = {word: {"true": "1", "false": "0"}.get(value, value) for word, value in BOOLEAN_WORDS.items()}
FIELD_WORDS = {
    "severity": SEVERITY_WORDS,
    "driver_severity": SEVERITY_WORDS,
    "direction": _by_spelling(_DIRECTION),
    "area_type": _by_spelling(_AREA),
    "passing_zone": _AS_ONE_OR_ZERO,
    "shoulder_rumble_strips": _AS_ONE_OR_ZERO,
}
"""By field: `code_key` of a spelling, and our value or `missing`."""
_WORDS_THAT_MUST_FIT = {
    "direction": _by_spelling(_COUNTED_DIRECTION),
    "facility_type": _by_spelling(_FACILITY),
    "am_pm": _by_spelling(_AM_PM),
    "one_way": _by_spelling(_ONE_WAY),
    "control": {"none": "none"},
}


def usual_words(field: Field) -> dict[str, str]:
    """`code_key` of each spelling that needs no `codes`, and our value or `missing`."""
    if field.kind == "boolean":
        return BOOLEAN_WORDS
    if field.must_fit:
        return _WORDS_THAT_MUST_FIT.get(field.name, {})
    return FIELD_WORDS.get(field.name, {})


def weekday_of(name: str) -> int | None:
    """Monday is 1."""
    return next((number for number, start in enumerate(_WEEKDAYS, 1) if re.match(start, name_key(name))), None)


OTHER_TRAFFIC = (
    "(?i)^(bikes?|bicycles?|cycles?|cyclists?|cycling|peds?|pedestrians?|non-?motori[sz]ed|scooters?)"
    r"(\W+(and\W+)?(bikes?|bicycles?|peds?|pedestrians?|counts?|volumes?|study|only))*$"
)
"""A kind of count that is not of motor vehicles."""
ONE_BOUND = r"(?i)^([nsew]{1,2}\W?b|(north|south|east|west)\W?bound)$"
"""Unlike a bare N or North, which may name a leg or a side."""
