"""A treatment's conditions, such as `rural = yes; lanes <= 2`. They are parsed as data, and never evaluated."""

import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS
from roadrisk.schemas.fields.barriers import RANKED_BARRIERS
from roadrisk.schemas.fields.catalogue import FACTS
from roadrisk.schemas.fields.feeds import CONTROLS, LEVEL_FIELDS, NAMING_FIELDS, ROADS
from roadrisk.schemas.fields.field import Field
from roadrisk.schemas.fields.treatments import STANDS_OUT
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.feeds import suggestion

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGNS = {"==": "=", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">="}
_CLAUSE = re.compile(r"(\w[\w ]*?)\s*(<=|>=|!=|<>|==|[=<>≠≤≥])\s*(\S.*)")
_NUMBER = re.compile(r"-?(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?|-?\.\d+")
_MEASURED = ("expected_crashes", "length_mi", "legs", "curve_density", "steepest_grade_pct", "turning_deg_per_mi")
_OF_BARRIERS = ("barrier_type", "height_in", "offset_ft", "override_risk", "underride_risk")
# Whether a site is or has each fact, its words when it holds and when it does not, and what to go and find out.
_FACT_WORDS = {
    "rural": ("is", "rural", "urban", "area type"),
    "divided": ("is", "divided", "undivided", "median"),
    "freeway": ("is", "a freeway", "not a freeway", "functional class"),
    "arterial": ("is", "an arterial", "not an arterial", "functional class"),
    "local_street": ("is", "a local street", "not a local street", "functional class"),
    "ramp": ("is", "a ramp", "not a ramp", "facility type"),
    "one_way": ("is", "one-way", "two-way", "direction of travel"),
    "lit": ("is", "lit", "unlit", "lighting"),
    "has_sidewalk": ("has", "a sidewalk", "no sidewalk", "sidewalks"),
    "painted_bike_lane": ("has", "a painted bike lane", "no painted bike lane", "bike lanes"),
    "has_barrier": ("has", "a median barrier", "no median barrier", "median barrier"),
    "signalised": ("has", "a signal", "no signal", "traffic control"),
    "permissive_left": ("has", "permissive left turns", "no permissive left turns", "left-turn phasing"),
    "speeding": ("has", "a speeding problem", "no speeding problem", "speeds"),
    "has_room": ("has", "room to build", "no room to build", "right of way"),
    "shoulder_rumble_strips": ("has", "shoulder rumble strips", "no shoulder rumble strips", "rumble strips"),
} | {
    fact: ("has", f"an excess of {kind} crashes", f"no excess of {kind} crashes", "crash types")
    for name, fact in STANDS_OUT.items()
    for kind in [name.replace("left_turn", "opposing left_turn").replace("_", "-")]
}
_CONTROL_WORDS = {
    "signal": "a signal",
    "minor_stop": "a minor-road stop",
    "all_way_stop": "an all-way stop",
    "roundabout": "a roundabout",
    "none": "no control",
}
_COUNTED = {"lanes": "lanes", "legs": "legs", "access_density": "driveways and junctions a mile"}
_STOPS = ("minor_stop", "all_way_stop")
_SIGN_WORDS = {"=": "", "!=": "not ", "<": "under ", "<=": "at most ", ">": "over ", ">=": "at least "}
_UNITS = {"mph": " mph", "ft": " ft", "mi": " mi", "in": " in", "pct": " %"}


@dataclass(frozen=True)
class Condition:
    field: str
    sign: str
    values: tuple[float, ...] | tuple[str, ...] | tuple[bool, ...]

    def holds(self, sites: pl.DataFrame) -> pl.Series:
        """Null where the site's value is not known."""
        column = sites.get_column(self.field, default=pl.repeat(None, sites.height, eager=True))
        if isinstance(self.values[0], str):
            column, keys = column.cast(pl.String), {name_key(str(value)) for value in self.values}
            stops = [name_key(kind) in keys for kind in _STOPS]
            if self.field == "control" and any(stops):
                # A stop sign of unknown kind settles it only where either kind would.
                column = column.replace("stop", _STOPS[0] if all(stops) else None)
            matches = column.is_in([level for level in column.drop_nulls().unique() if name_key(level) in keys])
        elif self.sign in _ORDERS:
            return _ORDERS[self.sign](column.cast(pl.Float64, strict=False), self.values[0])
        else:
            matches = column.cast(pl.Float64, strict=False).is_in([float(value) for value in self.values])
        return matches if self.sign == "=" else ~matches

    @property
    def wanted(self) -> str:
        """What it asks for, in words."""
        if self._is_yes_or_no:
            _, yes, no, _ = self._fact_words
            return yes if self.holds(pl.DataFrame({self.field: [1]})).item() else no
        return f"{self._label[0]} {self._values_in_words}"

    @property
    def if_words(self) -> str:
        """The same as a clause to follow "if", such as "it has a signal" or "its AADT is at most 20,000"."""
        if self._is_yes_or_no:
            return f"it {self._fact_words[0]} {self.wanted}"
        if self.field == "control" and self.sign == "=":
            kinds = {name_key(kind): words for kind, words in _CONTROL_WORDS.items()}
            return "it has " + " or ".join(kinds.get(name_key(str(value)), str(value)) for value in self.values)
        if self.field in _COUNTED and self.sign != "!=":
            return f"it has {self._values_in_words} {_COUNTED[self.field]}"
        return f"its {self._label[0]} {'are' if self.field.split('_')[0] in _COUNTED else 'is'} {self._values_in_words}"

    @property
    def question(self) -> str:
        """What to find out where it is not known, such as "traffic control"."""
        if self._is_yes_or_no:
            return self._fact_words[3]
        return {"control": "traffic control", "access_density": "driveways"}.get(self.field, self._label[0])

    @property
    def found(self) -> pl.Expr:
        """What a site that meets it has, in words."""
        if self._is_yes_or_no:
            return pl.lit(self.wanted)
        value = pl.col(self.field)
        if not isinstance(self.values[0], str):
            value = value.cast(pl.Float64, strict=False).round_sig_figs(3).cast(pl.String).str.strip_suffix(".0")
        if self.field in _COUNTED:
            return pl.concat_str(value, pl.lit(f" {_COUNTED[self.field]}")).replace("1 lanes", "1 lane")
        return pl.concat_str(pl.lit(f"{self._label[0]} "), value, pl.lit(self._label[1]))

    @property
    def _is_yes_or_no(self) -> bool:
        return isinstance(self.values[0], bool) or self.field in _FACT_WORDS

    @property
    def _fact_words(self) -> tuple[str, str, str, str]:
        name = self._label[0]
        return _FACT_WORDS.get(self.field, ("has", name, f"no {name}", name))

    @property
    def _values_in_words(self) -> str:
        values = (value.replace("_", " ") if isinstance(value, str) else f"{value:,.12g}" for value in self.values)
        return f"{_SIGN_WORDS[self.sign]}{' or '.join(values)}{self._label[1]}"

    @property
    def _label(self) -> tuple[str, str]:
        field, road = re.subn(r"_(major|minor)$", "", self.field)
        stem, _, last = field.rpartition("_")
        name, unit = (stem, _UNITS[last]) if stem and last in _UNITS else (field, "")
        name = name.replace("_", " ").replace("aadt", "AADT")
        return (f"{self.field.rpartition('_')[2]} road's {name}" if road else name), unit


def condition_fields(settings: Settings) -> dict[str, Field]:
    """Everything that a condition may name, the agency's own features among them."""
    own = [
        Field(name, "number" if names == "numeric_features" else "category", "")
        for feed in ("roads", "intersections")
        for source in getattr(settings, feed, ())
        for names in ("numeric_features", "category_features")
        for name in getattr(source, names, ())
    ]
    carried = (field for field in ROADS.fields if field.name not in ("geometry", *LEVEL_FIELDS, *NAMING_FIELDS))
    roads = {field.name: field for field in (*carried, *own)}
    others = (
        *(Field(name, "number", "") for name in _MEASURED),
        Field("control", "category", "", choices=CONTROLS),
        *map(RANKED_BARRIERS.field, _OF_BARRIERS),
        *FACTS.fields,
    )
    at_intersections = {f"{name}_{road}": field for name, field in roads.items() for road in ("major", "minor")}
    return roads | at_intersections | {field.name: field for field in others}


def parse_conditions(text: str, fields: Mapping[str, Field]) -> tuple[Condition, ...]:
    """Raises ValueError with the cause and the remedy."""
    clauses = re.split(r"[;\n]|(?:,|\sand\s)(?=\s*[a-z_]\w*\s*[=<>!≠≤≥])", text, flags=re.IGNORECASE)
    return tuple(_parse(clause.strip(), fields) for clause in clauses if clause.strip())


def _parse(clause: str, fields: Mapping[str, Field]) -> Condition:
    parts = _CLAUSE.fullmatch(clause)
    if not parts or re.search(r"[=<>]", parts[3]):
        raise ValueError(
            f"`{clause[:80]}` is no condition.",
            "Write a field, a sign and a value, with `;` between conditions: rural = yes; lanes <= 2.",
        )
    name, sign = parts[1].lower().replace(" ", "_"), _SIGNS.get(parts[2], parts[2])
    if name not in fields:
        plain = [each for each in fields if not each.endswith(("_major", "_minor"))]
        raise ValueError(
            f"`{parts[1]}` is no field.", f"{suggestion(name, plain)} Map a field of your own in [[roads]]."
        )
    field, words = fields[name], [word.strip(" '\"“”") for word in re.split(r"(?i)\sor\s|\|", parts[3])]
    if field.kind in ("number", "integer"):
        if not all(map(_NUMBER.fullmatch, words)) or (sign in _ORDERS and len(words) > 1):
            raise ValueError(f"`{clause[:80]}` needs a number.", "Write one such as 2500 or 0.5, without a unit.")
        return Condition(name, sign, tuple(float(word.replace(",", "")) for word in words))
    if sign in _ORDERS:
        raise ValueError(f"`{name}` is not a number, so it cannot be compared by `{sign}`.", "Use = or !=.")
    if field.kind == "boolean":
        return Condition(name, sign, (yes_or_no(parts[3]),))
    for word in words:
        if field.choices and name_key(word) not in map(name_key, field.choices):
            raise ValueError(f"`{name}` cannot be `{word}`.", suggestion(word, field.choices))
    return Condition(name, sign, tuple(words))


def yes_or_no(word: str) -> bool:
    answer = BOOLEAN_WORDS.get(name_key(word.removesuffix(".0")))
    if answer not in ("true", "false"):
        raise ValueError(f"`{word}` is neither yes nor no.", "Write one of those.")
    return answer == "true"
