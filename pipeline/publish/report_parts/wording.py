"""Numbers, dates, places and tables' cells as the report writes them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl
import polars.selectors as cs
from markupsafe import Markup, escape

from roadrisk.pipeline.core.exhibits import Cell, TableExhibit
from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.schemas.units import MeasureUnit

MISSING = "–"
UNIT_PLURALS: dict[MeasureUnit, str] = {"mi": "miles", "km": "km"}
SEVERE = "fatal and serious-injury crashes"
ONE_PERSON = "The records count no people, so a fatal or serious crash counts as one person."
DIGITS = 4
_CODE = re.compile(r"`([^`]+)`|\b\w+_\w+(?:\.\w+)*")


def figure(value: float | None, digits: int = 3) -> str:
    """Rounded to significant digits, but never into the whole part."""
    if value is None or not math.isfinite(value):
        return MISSING
    if isinstance(value, int) or value == 0:
        text = f"{value + 0:,.0f}"
    elif abs(value) < 1e-5 or abs(value) >= 1e15:
        return f"{value:.1e}"
    else:
        magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
        text = f"{value:,.{max(0, digits - 1 - magnitude)}f}"
    return text.replace("-", "−")


def count(value: float | None) -> str:
    return figure(None if value is None or not math.isfinite(value) else round(value))


def percent(share: float | None) -> str:
    """An estimate is never shown as certain."""
    if share is None or not math.isfinite(share):
        return MISSING
    if share < 0.01:
        return "under 1\u00a0%"
    return "over 99\u00a0%" if share > 0.99 else f"{100 * share:.0f}\u00a0%"


def part_of(part: float, whole: float) -> str:
    """A share that is known, and so may be none or all."""
    return percent(part / whole) if 0 < part < whole / 100 else f"{100 * part / whole:.0f}\u00a0%"


def dollars(value: float | None) -> str:
    """To three digits, since no cost or benefit is known better."""
    if value is None or not math.isfinite(value):
        return MISSING
    size = abs(float(f"{value:.3g}"))
    scale, word = next((each for each in ((1e9, "\u00a0billion"), (1e6, "\u00a0million")) if size >= each[0]), (1, ""))
    return f"{'−' if value < 0 else ''}${size / scale:,g}{word}"


def years(value: float) -> str:
    number = f"{round(value, 1):g}"
    return f"{number} {'year' if number == '1' else 'years'}"


def prose(text: str) -> Markup:
    """Another step's sentences, with no line break before a percent sign.

    What they put in backticks is set as code, and so is the name of a file, column or setting that has an underscore.
    """
    safe = str(escape(text)).replace(" %", "\u00a0%")
    return Markup(_CODE.sub(lambda found: f"<code>{found[1] or found[0]}</code>", safe))


def first_sentence(text: str) -> tuple[str, str]:
    """And the rest, which may be empty."""
    first, *rest = re.split(r"(?<=\.)\s+(?=[A-Z`])", text, maxsplit=1)
    return first, "".join(rest)


def day(value: date) -> str:
    return f"{value.day} {value:%B %Y}"


def milepost(value: float) -> str:
    return f"{value:.3f}".removesuffix("0")


def kind_of(sites: pl.DataFrame) -> str:
    return "segments" if "length" in sites else "intersections"


def place_names(sites: pl.DataFrame, unit: MeasureUnit) -> pl.Series:
    """A site's own name, or else its route and measures, or else its id."""
    names = [pl.col("name")] if "name" in sites else []
    if "from_measure" in sites:
        measures = (
            pl.col(end).cast(pl.Float64).round(3).cast(pl.Decimal(scale=3)) for end in ("from_measure", "to_measure")
        )
        posts = (measure.cast(pl.String).str.strip_suffix("0") for measure in measures)
        names.append(pl.format(f"{{}}, {UNIT_NAMES[unit]} {{}} to {{}}", ROUTE_NAME, *posts))
    return sites.select(pl.coalesce(*names, cs.by_name("site_id", require_all=False)).alias("name")).to_series()


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    is_numeric: bool


def columns_of(table: TableExhibit) -> list[Column]:
    return [column(heading, [row[n] for row in table.rows]) for n, heading in enumerate(table.columns)]


def column(heading: str, values: Sequence[Cell], digits: int = DIGITS) -> Column:
    """No number gets more decimals than its column was rounded to: 0.714 must not pass for 0.7140."""
    known = [value for value in values if value is not None]
    numbers = [value for value in known if not isinstance(value, str | bool) and math.isfinite(value)]
    decimals = next((n for n in range(DIGITS + 1) if all(round(value, n) == value for value in numbers)), None)
    counts = [value for value in known if isinstance(value, str) and value.replace(",", "").isdigit()]
    cells = [_cell(value, decimals, digits) for value in values]
    return Column(heading, cells, is_numeric=2 * (len(numbers) + len(counts)) > len(known))


def _cell(value: Cell, decimals: int | None, digits: int) -> str:
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    text = figure(float(value), digits)
    if decimals is not None and math.isfinite(value) and (value == 0 or len(text.partition(".")[2]) > decimals):
        text = f"{value + 0:,.{decimals}f}".replace("-", "−")
    # Whole numbers of four digits take no comma, since they may be years.
    return text.replace(",", "") if decimals == 0 and abs(value) < 10_000 else text
