"""What is asked of a study: its places, each with the work that is proposed there."""

import re
from collections.abc import Iterator, Sequence

import polars as pl
import shapely
from rapidfuzz import fuzz, process, utils

from roadrisk.pipeline.treatments.catalogue import Catalogue, Treatment, plain_words
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings.programme import read_dollars

PARTS = pl.Schema(
    dict.fromkeys(("origin", "project_id", "treatment", "place", "route_id", "intersection_id"), pl.String)
    | dict.fromkeys(("cost_usd", "from_measure", "to_measure"), pl.Float64)
    | {"geometry": pl.Binary}
)
"""As in the projects feed, rows with one `project_id` are the parts of one project. `origin` is for messages."""
_WKT = re.compile(r"(?i)\s*((multi)?(point|linestring|polygon)|geometrycollection)\s*[zm]*\s*\(")
_NEAREST = 3


def parts_of_options(
    place: str, treatments: Sequence[str], cost: str | None, alternatives: Sequence[str]
) -> pl.DataFrame:
    """`--treatment` and `--cost` make one project, and each `--alternative` another, at the same place."""
    if cost is not None and not treatments:
        raise ConfigurationError(
            "--cost is given, but no --treatment.", "Say what would be built, or leave the cost out."
        )
    projects = [("--treatment", list(treatments), cost)] * bool(treatments)
    for text in alternatives:
        names, has_cost, its_cost = text.partition("=")
        projects.append((f"--alternative {text}", [names], its_cost if has_cost else None))
    rows = [
        {"origin": origin, "project_id": str(number), "treatment": name, "cost_usd": parse_cost(its_cost, origin)}
        for number, (origin, names, its_cost) in enumerate(projects)
        for name in names
    ]
    if any(not name.strip() for _, names, _ in projects for name in names):
        raise ConfigurationError("A treatment's name is empty.", "Write an alternative as road_diet+lpi=2M.")
    return pl.DataFrame([row | _place(place) for row in rows or [{}]], PARTS)


def _place(text: str) -> dict[str, object]:
    if not text.strip():
        raise ConfigurationError("--place is empty.", 'Write it like "Oak St & 4th Ave".')
    if not (_WKT.match(text) or text.lstrip().startswith("{")):
        return {"place": text.strip()}
    shape = (shapely.from_wkt if _WKT.match(text) else shapely.from_geojson)(text, on_invalid="ignore")
    if shape is None or not (abs(shapely.bounds(shape)) <= [180, 90, 180, 90]).all():
        raise ConfigurationError(
            "--place is not a shape in longitude and latitude.",
            'Write it like "LINESTRING (-95.41 29.74, -95.39 29.74)", or give a GIS file as --places.',
        )
    return {"geometry": shapely.to_wkb(shape)}


def parse_cost(text: str | None, origin: str) -> float | None:
    try:
        cost = None if text is None else read_dollars(text)
        if cost == 0:
            raise ValueError("is nothing, which gives no ratio")
    except ValueError as error:
        raise ConfigurationError(
            f"The cost `{text}` of {origin} {error}.",
            "Write it as 250000 or 1.2M."
            + " A shell drops `$2` from an amount that is not in single quotes." * origin.startswith("--"),
        ) from None
    return cost


def treatments_named(text: str, origin: str, catalogue: Catalogue) -> Iterator[Treatment]:
    """By id, title or other name. Several are joined by + or ;."""
    for name in [text] if catalogue.find(text) else re.split(r"[+;]", text):
        also = [each for each in catalogue.treatments if plain_words(name) in map(plain_words, each.also_called)]
        found = catalogue.find(name) or (also[0] if len(also) == 1 else None)
        if found is None:
            listed = "; ".join(f"{each.id} ({each.title})" for each in also or _nearest(name, catalogue))
            raise ConfigurationError(
                f"{origin}: `{name.strip()}` {'fits several treatments' if also else 'is not a known treatment'}.",
                f"The nearest are: {listed}. To add your own, name its file under [programme] in --config.",
            )
        if found.site_kind == "barrier":
            raise ConfigurationError(
                f"{origin}: `{found.id}` is for one barrier, and a study is of roads and intersections.",
                "treatments.parquet has its benefit and cost at each barrier.",
            )
        yield found


def _nearest(name: str, catalogue: Catalogue) -> list[Treatment]:
    def likeness(treatment: Treatment) -> float:
        names = (treatment.id, treatment.title, *treatment.also_called)
        return process.extractOne(name, names, scorer=fuzz.WRatio, processor=utils.default_process)[1]

    return sorted(catalogue.treatments, key=likeness, reverse=True)[:_NEAREST]
