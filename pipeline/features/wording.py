"""Each feature of a site in an engineer's words: its name, and what its value says of the site, if anything."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

from roadrisk.pipeline.core.plain_names import in_words, lower_first


@dataclass(frozen=True)
class Wording:
    name: str
    unit: str = ""
    phrase: str | None = None
    """What a value says of the site, with {} for it. None where it says nothing of the real road: it is no reason."""
    below: Mapping[float, str | None] = field(default_factory=dict)
    """The phrases for the values under each of these rising limits."""
    levels: Mapping[str, str | None] = field(default_factory=dict)
    """The phrases for a category's values."""
    decimals: int = 0
    scale: float = 1.0
    step: int = 0
    """Real values are multiples of this, so any other is a mean over the site."""
    stands_for: tuple[str, ...] = ()
    """Its effect goes to the first of these features that the site has."""
    is_sign: bool = False
    """It stands for such a feature only where it is over 1, and that one is true."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


_COUNTS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve")


def _counted(name: str) -> Wording:
    """A count is averaged along a site, so 5.4 is "Five or six"."""
    noun, below = name.lower(), dict[float, str | None]()
    for count, (word, more) in enumerate(pairwise(_COUNTS), start=1):
        below[count + 0.15] = f"{word.capitalize()} {noun.removesuffix('s') if count == 1 else noun}"
        below[count + 0.85] = f"{word.capitalize()} or {more} {noun}"
    return Wording(name, phrase=f"{{}} {noun}", below=below)


def _either(name: str, if_so: str, if_not: str | None) -> Wording:
    """For the share of a site's length on which something holds."""
    return Wording(name, "share", if_so, {0.02: if_not, 0.9: f"{if_so} in part"})


_RAMPS = {
    f"{road}_link": f"The road is a ramp or slip lane of a {road} road"
    for road in ("trunk", "primary", "secondary", "tertiary")
}
_NUMBERED = {str(number): f"The road is in your inventory's class {number}" for number in range(20)}
_CLASSES = {
    **_RAMPS,
    **_NUMBERED,
    "motorway": "The road is a freeway",
    "motorway_link": "The road is a freeway ramp",
    "interstate": "The road is an interstate",
    "residential": "The road is a residential street",
    "living_street": "The road is a shared street",
    "unclassified": "The road is an unclassified street",
    "road": None,  # OpenStreetMap's word for a class that is not known
}
_CONTROLS = {
    "signal": "Traffic signals",
    "all_way_stop": "All-way stop",
    "minor_stop": "Stop signs on the minor road",
    "roundabout": "Roundabout",
    "none": "No signal or stop sign",
}
_SIDEWALKS = {
    "both": "Sidewalks on both sides",
    "one_side": "A sidewalk on one side",
    "no": "No sidewalk",
    "none": "No sidewalk",
}
_TRAFFIC = "Traffic of {} vehicles a day"
_NEARBY_TRAFFIC = "{} times the traffic of the route nearby"

ROAD_WORDINGS = {
    "aadt": Wording("Traffic", "vehicles a day", _TRAFFIC),
    "counted_aadt": Wording("Counted traffic", "vehicles a day", _TRAFFIC),
    "truck_share": Wording("Trucks", "share of traffic", "Trucks are {} % of traffic", scale=100),
    "capacity_vph": Wording("Capacity", "vehicles an hour", "Capacity of {} vehicles an hour"),
    "aadt_step_pct": Wording(
        "Change in traffic at one end", "%", "Traffic changes by {} % at one end, as at a junction", {10: None}
    ),
    "aadt_over_nearby": Wording(
        "Traffic against the route nearby", "ratio", _NEARBY_TRAFFIC, {0.8: _NEARBY_TRAFFIC, 1.25: None}, decimals=2
    ),
    "lanes": _counted("Lanes"),
    "lane_width_ft": Wording("Lane width", "ft", "Lanes {} ft wide", decimals=1),
    "shoulder_width_ft": Wording("Shoulder width", "ft", "Shoulder {} ft wide", {0.2: "No shoulder"}, decimals=1),
    "median_width_ft": Wording("Median width", "ft", "Median {} ft wide", {0.5: "No median"}, decimals=1),
    "median_type": Wording("Median type", phrase="Median type recorded as {}", levels={"none": "No median"}),
    "speed_limit_mph": Wording("Speed limit", "mph", "Speed limit of {} mph", step=5),
    "functional_class": Wording("Functional class", phrase="The road is classed as {}", levels=_CLASSES),
    "area_type": Wording("Urban or rural", phrase="The road is {}"),
    "facility_type": Wording("Main line or ramp", levels={"ramp": "The road is a ramp"}),
    "is_divided": _either("Divided carriageway", "The road is divided", "The road is undivided"),
    "is_one_way": _either("One-way traffic", "The road is one-way", "The road is two-way"),
    "shoulder_rumble_strips": _either("Shoulder rumble strips", "Shoulder rumble strips", "No shoulder rumble strips"),
    "passing_zone": _either("Passing allowed", "Passing is allowed", "No passing"),
    "access_density": Wording(
        "Driveways and junctions", "per mile", "{} driveways and junctions a mile", {0.5: "No driveways or junctions"}
    ),
    "steepest_grade_pct": Wording("Steepest grade", "%", "Grade of up to {} %", {0.5: "The road is level"}, decimals=1),
    "mean_grade_pct": Wording("Mean grade", "%", "Grades average {} %", {0.5: "The road is level"}, decimals=1),
    "curve_degree": Wording("Sharpest curve", "degree of curve", "Curve of {}°", {0.05: "No curve"}, decimals=1),
    "mean_curve_degree": Wording(
        "Mean curve", "degree of curve", "Curves average {}°", {0.05: "No curves"}, decimals=1
    ),
    "curve_density": Wording("Curves", "per mile", "{} curves a mile", {0.05: "No curves"}, decimals=1),
    # The least bends are those of the drawn line.
    "turning_deg_per_mi": Wording(
        "Bends", "degrees per mile", "The road bends through {}° a mile", {30: "The road is straight"}
    ),
    "legs": _counted("Legs"),
    "control": Wording("Traffic control", levels=_CONTROLS),
    "skew_deg": Wording("Skew", "degrees", "The roads meet {}° off square", {10: "The roads meet at a right angle"}),
    "is_rural_two_lane": _either("Rural two-lane road", "Rural two-lane road", None),
    "is_urban": _either("Urban setting", "Urban setting", None),
    "wet_hours": Wording("Wet weather", "hours a year", "{} wet hours a year"),
    "freezing_hours": Wording("Freezing weather", "hours a year", "{} freezing hours a year"),
    "low_visibility_hours": Wording("Poor visibility", "hours a year", "{} hours of poor visibility a year"),
    "glare_hours": Wording("Sun glare", "hours a year", "{} hours of sun glare a year", {0.5: "No sun glare"}),
    # OpenStreetMap's tags, which the treatments know by these names too.
    "lit": Wording(
        "Lighting", phrase="Lighting recorded as {}", levels={"yes": "The road is lit", "no": "No lighting"}
    ),
    "sidewalk": Wording("Sidewalk", phrase="Sidewalk recorded as {}", levels=_SIDEWALKS),
    "cycleway": Wording(
        "Bike lane", phrase="Bike lane recorded as {}", levels=dict.fromkeys(("no", "none"), "No bike lane")
    ),
    # Each of these is another feature over again.
    "grade_pct": Wording("Grade as the mileposts rise", "%", stands_for=("steepest_grade_pct",)),
    "curve_degree_per_mi": Wording("Curvature", "degrees per mile", stands_for=("curve_degree",)),
    "is_signal": Wording("Traffic signals", stands_for=("control",)),
    "is_minor_stop": Wording("Stop signs on the minor road", stands_for=("control",)),
    "has_three_legs": Wording("Three legs", stands_for=("legs",)),
    "has_four_legs": Wording("Four legs", stands_for=("legs",)),
    # These tell how the lines were drawn or the inventory was cut. They help the forecast, and are no reason.
    "node_count": Wording(
        "Points at which the drawn lines cross", stands_for=("is_divided_major", "is_divided_minor"), is_sign=True
    ),
    "length": Wording("Length", "mi"),
    "midblock_share": Wording("Length away from intersections", "share"),
    "intersections_per_mi": Wording("Intersections along the segment", "per mile"),
    "nearby_sites_per_mi": Wording("Segments in the inventory nearby", "per mile"),
    "nearby_aadt_step_pct": Wording("Change in traffic between segments nearby", "%"),
    "road_end": Wording("End of a route in the inventory"),
    "whole_posts": Wording("Whole mileposts, to which reports are rounded"),
}
_UNITS = {"ft": "ft", "in": "in", "mi": "mi", "mph": "mph", "m": "m", "km": "km", "kph": "km/h", "pct": "%"}
_BOOKKEEPING = re.compile(
    r"(?i)(^|_)(len|length|leng|lng|(object|osm|f|gu)?id|nodes?|vertices|mp|milepost|measure|shape)(_|$)"
)


def wording_of(feature: str) -> Wording:
    """A feature that the agency named is worded from its name, and is no reason if that is one of bookkeeping."""
    if feature in ROAD_WORDINGS:
        return ROAD_WORDINGS[feature]
    stem, _, suffix = feature.rpartition("_")
    if stem and suffix in ("major", "minor"):
        return _on_road(wording_of(stem), suffix)
    if _BOOKKEEPING.search(feature):
        return Wording(in_words(feature))
    if feature.endswith("_per_mi"):
        name = in_words(feature.removesuffix("_per_mi"))
        return Wording(name, "per mile", f"{{}} {lower_first(name)} a mile", decimals=1)
    if stem and suffix == "share":
        return Wording(in_words(feature), phrase=f"{in_words(feature)} of {{}} %", decimals=1, scale=100)
    if stem and suffix in _UNITS:
        return Wording(in_words(stem), _UNITS[suffix], f"{in_words(stem)} of {{}} {_UNITS[suffix]}", decimals=1)
    return Wording(in_words(feature), phrase=f"{in_words(feature)} recorded as {{}}", decimals=2)


def _on_road(wording: Wording, side: str) -> Wording:
    """For an attribute of an intersection's major or minor road."""

    def placed(phrase: str | None) -> str | None:
        if phrase and phrase.startswith("The road "):
            return phrase.replace("The road", f"The {side} road", 1)
        return phrase and f"{phrase} on the {side} road"

    return replace(
        wording,
        name=f"{wording.name} on the {side} road",
        phrase=placed(wording.phrase),
        below={limit: placed(phrase) for limit, phrase in wording.below.items()},
        levels={level: placed(phrase) for level, phrase in wording.levels.items()},
        stands_for=tuple(f"{name}_{side}" for name in wording.stands_for),
    )
