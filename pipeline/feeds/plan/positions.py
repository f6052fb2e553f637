"""Chooses among a table's coordinates, and finds them by their values where their names say nothing."""

from itertools import pairwise

import polars as pl
import shapely

from roadrisk.pipeline.feeds.plan.entry import Candidates, Entry, Line
from roadrisk.pipeline.feeds.plan.sample import Sample
from roadrisk.pipeline.feeds.plan.vocabulary import FILE_WORDS, is_named, words_of

_AXES = {"latitude": "y", "longitude": "x"}
_PLACED_BY = {"latitude", "latitude_parts", "x", "pair", "geometry", "measure", "intersection_id"}
_ANGLE_PARTS = ("degrees", "minutes", "seconds")
_NUMBER = r"(-?\d+\.\d+)"
_PAIR = rf"^\D*?{_NUMBER}[,; ]+{_NUMBER}\D*$"
_MARGIN_DEGREES = 0.5
_CELLS_TRIED = 200
_NEARLY_AS_FULL = 0.99

Bounds = dict[str, tuple[float, float]]


def bounds_of(samples: list[Sample]) -> Bounds:
    """Where the drop's lines lie, by axis; nothing if it has none."""
    lines = next((sample.lines for sample in samples if sample.lines is not None), None)
    if lines is None:
        return {}
    west, south, east, north = shapely.total_bounds(lines)
    spans = {"latitude": (south, north), "longitude": (west, east)}
    return {axis: (low - _MARGIN_DEGREES, high + _MARGIN_DEGREES) for axis, (low, high) in spans.items()}


def add_position_candidates(sample: Sample, candidates: Candidates, bounds: Bounds) -> None:
    """Any column of fractions that lie among the roads. A `pair` has both numbers in one cell."""
    for column in (column for column in sample.sketches if column not in sample.codes):
        first = sample.text(column).drop_nulls().head(_CELLS_TRIED)
        numbers = first.str.replace(",", ".").str.extract(r"^(-?\d+\.\d{3,})$").cast(pl.Float64)
        for axis in (axis for axis, span in bounds.items() if _mostly(numbers, *span)):
            candidates[axis] = list(dict.fromkeys([*candidates.get(axis, []), column]))
        pair = first.str.extract_groups(_PAIR).struct.unnest().cast(pl.Float64)
        if any(_mostly(part, *bounds.get("latitude", (-90, 90))) for part in pair):
            candidates.setdefault("pair", []).append(column)
    by_words = {tuple(words_of(column)): column for column in sample.cells.columns}
    for (*stem, last), column in ((words, column) for words, column in by_words.items() if words):
        if last == "x" and (other := by_words.get((*stem, "y"))) and sample.numbers(column).count():
            candidates |= {"x": candidates.get("x", [column]), "y": candidates.get("y", [other])}
    for axis, span in bounds.items():
        for column in candidates.get(_AXES[axis], []):
            if axis in candidates and _mostly(sample.numbers(column).drop_nulls(), *span):
                candidates[axis] = list(dict.fromkeys([*candidates[axis], column]))
        parts = [[name for name in sample.cells.columns if is_named(name, f"{axis}_{part}")] for part in _ANGLE_PARTS]
        if all(parts):
            candidates[f"{axis}_parts"] = [columns[0] for columns in parts]
    if bounds and sample.is_called(FILE_WORDS["crashes"]) and not candidates.keys() & _PLACED_BY:
        _add_grid_candidates(sample, candidates)


def _add_grid_candidates(sample: Sample, candidates: Candidates) -> None:
    """Two neighbouring columns of large numbers that go up and down. They are used only in a system that fits."""

    def is_grid(column: str) -> bool:
        numbers = sample.numbers(column).drop_nulls()
        is_large = column not in sample.codes and _mostly(numbers.abs(), 10_000, 20_000_000)
        return is_large and 0.1 * len(numbers) < (numbers.diff() < 0).sum() < 0.9 * len(numbers)

    if pair := next((pair for pair in pairwise(sample.cells.columns) if all(map(is_grid, pair))), None):
        candidates["x"], candidates["y"] = [pair[0]], [pair[1]]


def settle_position(entry: Entry) -> None:
    """The fullest pair in degrees comes first, and x and y fill its gaps."""
    sample, found = entry.sample, entry.candidates
    if "pair" in found and entry.columns.keys() >= set(_AXES):
        own, paired = (sample.text(column).n_unique() for column in (entry.columns["latitude"], found["pair"][0]))
        if own < paired / 4:
            entry.switch_off("latitude", "it is rounded")
    if "latitude" not in entry.columns or "longitude" not in entry.columns:
        if all(f"{axis}_parts" in found for axis in _AXES):
            for axis in _AXES:
                degrees, *rest = found[f"{axis}_parts"]
                sql = "number({}) + sign(number({})) * (abs(number({})) / 60 + abs(number({})) / 3600)"
                entry.derive(axis, sql, [degrees, degrees, *rest], "degrees, minutes and seconds")
        elif "pair" in found and not found.keys() & {"x", "geometry"}:
            # A pair that is the wrong way round is put right when it is read.
            for group, axis in enumerate(_AXES, 1):
                sql = f"nullif(regexp_extract({{}}, '{_PAIR}', {group}), '')"
                entry.derive(axis, sql, found["pair"][:1], "one of two numbers in a cell")
        return

    def usable(column: str) -> pl.Series:
        return sample.numbers(column).abs().is_between(1e-6, 180).fill_null(False)

    for axis in _AXES:
        most = max(int(usable(column).sum()) for column in [entry.columns[axis], *found.get(axis, [])])
        entry.columns[axis] = next(
            column
            for column in [entry.columns[axis], *found.get(axis, [])]
            if usable(column).sum() >= _NEARLY_AS_FULL * most
        )
    spare = {name: column for name in _AXES.values() for column in found.get(name, [])[:1]}
    if len(spare) == 2 and (usable(spare["y"]) & ~usable(entry.columns["latitude"])).any():
        entry.columns |= spare
        entry.options["crs"] = Line("EPSG:4326", "x and y are degrees, and place the rows that have no latitude")


def _mostly(numbers: pl.Series, low: float, high: float) -> bool:
    return numbers.is_between(low, high).sum() > len(numbers) / 2
