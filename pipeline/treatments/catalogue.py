"""The starter list of treatments, with an agency's files laid over it."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from roadrisk.pipeline.core.plain_names import in_words
from roadrisk.pipeline.core.quoting import without_folders
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.treatments.conditions import Condition, condition_fields, parse_conditions, yes_or_no
from roadrisk.pipeline.treatments.treatment_file import (
    KABCO,
    STARTER_FILE,
    Row,
    check_version,
    parse_choice,
    parse_cmf,
    parse_cost,
    parse_length,
    parse_life,
    parse_list,
    parse_patterns,
    parse_severities,
    parse_standard_error,
    parse_stars,
    parse_studies,
    parse_tier,
    read_rows,
    unless_none,
)
from roadrisk.pipeline.treatments.updating import updated
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.fields.treatments import ALL, COST_UNITS, DELIVERIES, INTERSECTIONS_COVERED, SITE_KINDS, SPOT
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.feeds import suggestion
from roadrisk.schemas.units import FEET_PER_MILE, KM_PER_MILE

_EFFECT_COLUMNS = {"pattern", "severities", "cmf", "cmf_se", "cmf_spread"}
# A CMF with any of these is already pooled or published, and may well be among the starter's studies.
_CONTROL = {"control", "signalised"}
_KIND_OF_SITE = {"rural", "freeway", "lanes", "legs", *_CONTROL}
_NOT_LOCAL = {"cmf_spread", "studies", "clearinghouse_id"}
_DEAREST_SYSTEMIC_USD = 100_000
_UNITS_A_MILE = {"km": KM_PER_MILE, "foot": FEET_PER_MILE, "lane_mile": 2}


@dataclass(frozen=True)
class Effect:
    patterns: tuple[str, ...]
    """`all`, one condition such as `dark`, or one or more crash groups."""
    severities: str
    cmf: float
    cmf_se: float
    cmf_spread: float = 0
    """The standard deviation of the true CMF between places."""
    stars: float | None = None
    studies: int | None = None
    source: str = field(default="", compare=False)
    """The studies that found it, or else the row that gives it."""


@dataclass(frozen=True)
class Treatment:
    """The fields are the catalogue's columns."""

    id: str
    title: str
    effects: tuple[Effect, ...] = ()
    site_kind: str | None = None
    life_years: float = 0
    cost_usd: float | None = None
    cost_per: str = "site"
    cost_is_placeholder: bool = False
    conditions: tuple[Condition, ...] = ()
    conditions_if_known: tuple[Condition, ...] = ()
    least_length_mi: float = 0
    least_spacing_mi: float = 0
    check_on_site: str = ""
    not_with: tuple[str, ...] = ()
    also_called: tuple[str, ...] = ()
    offer: bool = True
    unless: tuple[Condition, ...] = ()
    tier: int | None = None
    delivery: str = "either"
    at_intersections: str = "none"
    source: str = field(default="", compare=False)
    """Where its service life comes from."""
    is_on_curves: bool = False
    """No column: it was priced by the curve in some file, and stays there whatever unit a later price has."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_on_curves", self.is_on_curves or self.cost_per.startswith("curve"))

    def goes_with(self, other: "Treatment") -> bool:
        return not ({ALL, other.id} & set(self.not_with) or {ALL, self.id} & set(other.not_with))


@dataclass(frozen=True)
class Catalogue:
    treatments: tuple[Treatment, ...]
    own_files: tuple[Sequence[Row], ...] = field(default=(), compare=False)
    """The rows of the agency's files."""

    def find(self, name: str) -> Treatment | None:
        """By id or else title, however it is spelled."""
        by_title = {name_key(each.title): each for each in self.treatments}
        return (by_title | {name_key(each.id): each for each in self.treatments}).get(name_key(name))

    def titles_of(self, names: Iterable[str]) -> dict[str, str]:
        """For those of the names that are ids or titles."""
        return {name: found.title for name in names if (found := self.find(name))}

    def named_in(self, words: str) -> set[str]:
        """The ids that an agency's words for some finished work speak of. Of names that overlap, the longest counts."""
        text = f" {plain_words(words)} "
        spans = [
            (each.id, start + 1, start + 1 + len(name))
            for each in self.treatments
            for name in map(plain_words, (each.id, each.title, *each.also_called))
            if (start := text.find(f" {name} ")) >= 0
        ]
        return {
            name
            for name, start, stop in spans
            if not any(first < stop and start < last and last - first > stop - start for _, first, last in spans)
        }

    def advice(self, name: str) -> str:
        return suggestion(name, (each.id for each in self.treatments))


def catalogue_of(own_files: Iterable[Sequence[Row]], settings: Settings) -> Catalogue:
    """The starter list, with the rows of each of these files laid over it in turn."""
    starter = _overlaid(Catalogue(()), list(read_rows(STARTER_FILE, settings)), settings, Catalogue(()))
    catalogue = starter
    for rows in own_files:
        catalogue = replace(_overlaid(catalogue, rows, settings, starter), own_files=(*catalogue.own_files, rows))
    return catalogue


def load_catalogue(settings: Settings) -> Catalogue:
    own_files = [list(read_rows(Path(name), settings)) for name in settings.programme.treatment_files]
    catalogue = catalogue_of(own_files, settings)
    for key in ("force_in", "force_out"):
        for number, selection in enumerate(getattr(settings.programme, key), 1):
            if selection.treatment and not catalogue.find(selection.treatment):
                raise ConfigurationError(
                    f"programme.{key}[{number}]: there is no treatment `{selection.treatment}`.",
                    catalogue.advice(selection.treatment),
                )
    return catalogue


def _overlaid(catalogue: Catalogue, file: Sequence[Row], settings: Settings, starter: Catalogue) -> Catalogue:
    """A filled cell replaces the earlier one, and a file's CMFs for a treatment replace those of earlier files.

    Local studies update the starter's CMFs, and never an earlier file's, which may hold the same projects.
    """
    rows_by_id: dict[str, list[Row]] = {}
    spellings: dict[str, str] = {}
    for row in file:
        name = row.cells["treatment"]
        known = catalogue.find(name)
        rows_by_id.setdefault(known.id if known else spellings.setdefault(name_key(name), name), []).append(row)
    fields, ids = condition_fields(settings), [*(each.id for each in catalogue.treatments), *rows_by_id]
    parsers: dict[str, Callable[[str], Any]] = {
        "title": str,
        "site_kind": lambda text: parse_choice(text, SITE_KINDS),
        "life_years": parse_life,
        "cost_usd": parse_cost,
        "cost_per": lambda text: parse_choice(re.sub(r"(?i)^(per\s|\$?/)", "", text), COST_UNITS),
        "cost_is_placeholder": yes_or_no,
        "conditions": lambda text: parse_conditions(unless_none(text), fields),
        "conditions_if_known": lambda text: parse_conditions(unless_none(text), fields),
        "unless": lambda text: parse_conditions(unless_none(text), fields),
        "least_length_mi": parse_length,
        "least_spacing_mi": parse_length,
        "tier": parse_tier,
        "delivery": lambda text: parse_choice(text, DELIVERIES),
        "at_intersections": lambda text: parse_choice(text, INTERSECTIONS_COVERED),
        "check_on_site": unless_none,
        "not_with": lambda text: tuple(parse_choice(name, (ALL, *ids)) for name in parse_list(text)),
        "also_called": parse_list,
        "offer": yes_or_no,
    }
    treatments = {each.id: each for each in catalogue.treatments}
    pooled = {each.id: each.effects for each in starter.treatments}
    for name, rows in rows_by_id.items():
        changes = _changes(rows, parsers, treatments[name].effects[0] if name in treatments else None)
        if name not in treatments:
            _check_new(name, rows[0], changes, catalogue)
        elif "cost_per" in changes and "cost_usd" not in changes and changes["cost_per"] != treatments[name].cost_per:
            raise ConfigurationError(
                f"{rows[0].place} changes `cost_per` but gives no cost.", "Fill in `cost_usd` too."
            )
        elif "cost_usd" in changes and treatments[name].cost_usd is None:
            _check_first_cost(treatments[name], rows[0], changes)
        if name not in treatments or treatments[name].cost_usd is None:
            changes = _default_delivery(changes, treatments.get(name)) | changes
        if name in pooled and "effects" in changes and all(_is_local_study(row) for row in rows if "cmf" in row.cells):
            changes["effects"] = updated(pooled[name], changes["effects"])
        if name in treatments:
            changes["conditions_if_known"] = _conditions_if_known(changes, treatments[name])
        treatments[name] = replace(treatments.get(name, Treatment(name, in_words(name))), **changes)
    return Catalogue(tuple(treatments.values()))


def _conditions_if_known(changes: Mapping[str, Any], earlier: Treatment) -> tuple[Condition, ...]:
    """Another limit on traffic must not put a road diet on two lanes, so the kind of site stays unless it is named."""
    given = changes.get("conditions_if_known")
    named = {each.field for each in (*changes.get("conditions", ()), *(given or ()))}
    named |= _CONTROL if named & _CONTROL else set()
    kept = (each for each in earlier.conditions_if_known if given is None or each.field in _KIND_OF_SITE)
    return (*(each for each in kept if each.field not in named), *(given or ()))


def _is_local_study(row: Row) -> bool:
    return "cmf_se" in row.cells and row.read("cmf_se", parse_standard_error) > 0 and not row.cells.keys() & _NOT_LOCAL


def _default_delivery(changes: Mapping[str, Any], earlier: Treatment | None) -> dict[str, str]:
    """Work that is dear by the site or the mile is a spot project, unless a file has said otherwise."""
    earlier = earlier or Treatment("", "")
    cost = changes.get("cost_usd", 0) * _UNITS_A_MILE.get(changes.get("cost_per", earlier.cost_per), 1)
    return {"delivery": SPOT} if cost > _DEAREST_SYSTEMIC_USD and earlier.delivery == Treatment.delivery else {}


def _changes(rows: list[Row], parsers: Mapping[str, Callable[[str], Any]], aim: Effect | None) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    effects: dict[tuple[frozenset[str], str], Effect] = {}
    for row in rows:
        if "format_version" in row.cells:
            row.read("format_version", check_version)
        for column in (name for name in parsers if name in row.cells):
            value = row.read(column, parsers[column])
            if changes.setdefault(column, value) != value:
                raise ConfigurationError(
                    f"{row.place} gives `{row.cells['treatment']}` a second, different `{column}`.",
                    "Keep one, or give the other treatment an id of its own.",
                )
        if "life_years" in row.cells:
            changes["source"] = row.cells.get("source", without_folders(row.place))
        if row.cells.keys() & _EFFECT_COLUMNS:
            effect = _effect(row, aim)
            if effects.setdefault((frozenset(effect.patterns), effect.severities), effect) != effect:
                raise ConfigurationError(f"{row.place} gives a second CMF for the same crashes.", "Keep one.")
    if "cost_usd" in changes:
        changes.setdefault("cost_is_placeholder", False)
    return changes | ({"effects": tuple(effects.values())} if effects else {})


def _check_new(name: str, row: Row, changes: Mapping[str, Any], catalogue: Catalogue) -> None:
    needed = {"cmf": "effects"} | (
        {"life_years": "life_years", "cost_per": "cost_per"} if "cost_usd" in changes else {}
    )
    if missing := [column for column, key in needed.items() if key not in changes]:
        raise ConfigurationError(
            f"{row.place}: `{name}` is a new treatment, and has no {' or '.join(missing)}.",
            f"Fill that in, or use the id of the treatment that you mean to change. {catalogue.advice(name)}",
        )
    if changes.get("site_kind") == "intersection" and changes.get("cost_per", "site") != "site":
        raise ConfigurationError(f"{row.place}: an intersection has no length or curves.", "Give its cost per `site`.")


def _check_first_cost(treatment: Treatment, row: Row, changes: Mapping[str, Any]) -> None:
    if not changes.get("life_years", treatment.life_years):
        raise ConfigurationError(
            f"{row.place} gives `{treatment.id}` a cost, but no file gives its service life.",
            "Fill in `life_years`, and `cost_per` unless the cost is for a whole site.",
        )


def _effect(row: Row, aim: Effect | None) -> Effect:
    """A new CMF that names no pattern is for the crashes that the treatment already aims at."""
    if "cmf" not in row.cells:
        raise ConfigurationError(f"{row.place} describes an effect, but has no `cmf`.", "Fill it in.")
    cmf = row.read("cmf", parse_cmf)
    patterns, severities = (aim.patterns, aim.severities) if aim and "pattern" not in row.cells else ((ALL,), KABCO)
    optional = {"cmf_spread": parse_standard_error, "stars": parse_stars, "studies": parse_studies}
    return Effect(
        row.read("pattern", parse_patterns) if "pattern" in row.cells else patterns,
        row.read("severities", parse_severities) if "severities" in row.cells else severities,
        cmf,
        row.read("cmf_se", parse_standard_error) if "cmf_se" in row.cells else abs(1 - cmf) / 2,
        **{column: row.read(column, parse) for column, parse in optional.items() if column in row.cells},
        source=_source(row),
    )


def _source(row: Row) -> str:
    words = row.cells.get("study") or "; ".join(filter(None, [row.cells.get("source"), without_folders(row.place)]))
    ids = re.findall(r"\w+", row.cells.get("clearinghouse_id", ""))
    return f"{words} (CMF Clearinghouse {', '.join(ids)})" if ids else words


def plain_words(words: str) -> str:
    """In lower case and the singular, without punctuation."""
    return " ".join(word.removesuffix("s") for word in re.findall(r"[^\W_]+", words.casefold()))
