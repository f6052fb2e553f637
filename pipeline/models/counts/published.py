"""Safety performance functions (SPFs) that others estimated: their file format, and calibration to local crashes."""

import itertools
import math
import re
import tomllib
from dataclasses import dataclass
from functools import reduce
from importlib import resources
from operator import add
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, FiniteFloat, PositiveFloat, ValidationError, model_validator

from roadrisk.pipeline.models.counts.sample import Table, TableColumns
from roadrisk.pipeline.models.counts.terms import (
    COMPARISONS,
    Array,
    Columns,
    LinearPredictor,
    Piecewise,
    Term,
    columns_read,
    parse_term,
)
from roadrisk.schemas.errors import ConfigurationError, ModelFitError
from roadrisk.schemas.record import Record

LENGTH_COLUMNS = {"length_mi", "ln_length_mi"}
_LEVEL = re.compile(r"\w+=[^=\s]")


def _checked_condition(text: str) -> str:
    if not all(f.transform in COMPARISONS or _LEVEL.match(f.column) for f in parse_term(text).factors):
        raise ValueError(
            f"'{text}' is neither a comparison, such as 'aadt <= 17800', nor a level, as 'area_type=urban'"
        )
    return text


Conditions = tuple[Annotated[str, AfterValidator(_checked_condition)], ...]


def _all_of(conditions: Conditions) -> Term:
    return Term(tuple(factor for text in conditions for factor in parse_term(text).factors))


class Equation(Record):
    """crashes a year = multiplier x exp(intercept + Σ coefficient x term)."""

    where: Conditions = ()
    """The conditions under which this equation holds. No site may meet those of two equations of one part."""
    multiplier: PositiveFloat = 1.0
    intercept: FiniteFloat
    terms: dict[str, FiniteFloat]
    """Each term's coefficient. For segments, one term must hold the length."""
    part: str = ""
    """The parts add up, as multiple-vehicle and single-vehicle crashes do. A site needs an equation of each."""
    k: PositiveFloat | None = None
    """This equation's overdispersion, in place of the file's."""

    @property
    def ln_mean(self) -> LinearPredictor:
        constant = self.intercept + math.log(self.multiplier)
        return LinearPredictor((Term(), *map(parse_term, self.terms)), (constant, *self.terms.values()))


@dataclass(frozen=True)
class Calibration:
    factor: float
    """Observed over predicted crashes, on the sites where the SPF applies."""
    std_error: float
    sites: int
    crashes: float


def calibration_factor(observed: Array, predicted: Array) -> float:
    """C = Σ observed / Σ predicted, both in crashes at the same sites over the same years.

    Highway Safety Manual (AASHTO 2010), Part C, Appendix A, equation A-1.
    """
    return float(observed.sum() / predicted.sum())


class PublishedSpf(Record):
    """The content of an SPF file."""

    format_version: Literal[1, 2]
    sites: Literal["segments", "stretches", "intersections"] = "segments"
    """Stored files may say stretches for segments."""
    name: str = Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")
    title: str = ""
    source: str = ""
    valid_where: Conditions = ()
    """The roads that the SPF was made for."""
    k: PositiveFloat | None = None
    k_length_power: FiniteFloat = 0.0
    """A site's overdispersion is k x length_mi ^ k_length_power."""
    equations: tuple[Equation, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _reads_length_of_segments(self) -> Self:
        for number, equation in enumerate(self.equations, start=1):
            if bool(LENGTH_COLUMNS & set(columns_read(equation.ln_mean))) != (self.sites != "intersections"):
                fault = 'no term holds the length; for crashes per mile, add "ln(length_mi)" = 1'
                raise ValueError(
                    f"equations.{number}: {fault if self.sites == 'segments' else 'an intersection has no length'}"
                )
        return self

    def applies(self, table: Table) -> np.ndarray:
        """Whether each row is a road that the SPF is valid for."""
        columns = TableColumns(table)
        self._require_no_overlap(columns)
        return self.equations_met(columns) + np.zeros(len(columns)) > 0.5

    def predict(self, table: Table) -> Array:
        """Crashes a year, uncalibrated; NaN where the SPF does not apply."""
        with np.errstate(all="ignore"):
            return np.where(self.applies(table), self.yearly_mean(TableColumns(table)), np.nan)

    def overdispersion(self, table: Table) -> Array:
        """Each row's k; NaN where the source gives none, or where it needs a length above 0 and has none."""
        columns = TableColumns(table)
        k = np.full(len(columns), self.k or np.nan)
        if any(equation.k for equation in self.equations):  # the parts' variances add up
            with np.errstate(all="ignore"):
                spread = sum(
                    _all_of(eq.where)(columns) * (eq.k or k) * np.exp(2 * eq.ln_mean(columns)) for eq in self.equations
                )
                k = spread / self.predict(table) ** 2
        if self.sites == "intersections":
            return k
        length = columns("length_mi")
        return k * np.where(length > 0, length, np.nan) ** self.k_length_power

    def calibrate(self, table: Table, response: str, years: str | float = 1.0) -> Calibration:
        """The HSM's calibration factor, for counts that span a number of `years`, or a column of them.

        Rows with a missing value are left out.
        """
        columns = TableColumns(table)
        needed = columns_read(lambda read: (self.equations_met(read), self.yearly_mean(read)))
        if absent := [name for name in needed if not columns.has(name)]:
            raise ModelFitError(f"The SPF needs {', '.join(absent)}, which these sites lack or never vary in.")
        yearly, span = self.predict(columns.table), columns(years) if isinstance(years, str) else years
        applies = np.isfinite(yearly)
        if not applies.any():
            raise ModelFitError(f"No site meets the SPF's conditions: {'; '.join(self.valid_where)}.")
        if len(bad := np.flatnonzero(applies & (columns(response) < 0))):
            raise ModelFitError(f"'{response}' is negative in row {bad[0] + 1}. Leave an unknown count missing.")
        if len(bad := np.flatnonzero(applies & (span <= 0))):
            raise ModelFitError(f"The years must be above 0, and are not in row {bad[0] + 1}.")
        predicted = yearly * span
        used = np.isfinite(predicted + columns(response))
        observed, predicted = columns(response)[used], predicted[used]
        if observed.sum() <= 0 or predicted.sum() <= 0:
            raise ModelFitError("The sites that the SPF applies to have no crashes to calibrate it with.")
        factor = calibration_factor(observed, predicted)
        error = np.sqrt(((observed - factor * predicted) ** 2).sum()) / predicted.sum()
        return Calibration(factor, float(error), int(used.sum()), float(observed.sum()))

    def equations_met(self, columns: Columns) -> Array:
        """1 where the SPF applies, 0 where it does not, and NaN where a missing value leaves that open."""
        met = (reduce(add, (_all_of(equation.where)(columns) for equation in part)) for part in self._parts)
        return math.prod(met, start=_all_of(self.valid_where)(columns))

    def yearly_mean(self, columns: Columns) -> Array:
        parts = (Piecewise(tuple((_all_of(eq.where), eq.ln_mean) for eq in part)) for part in self._parts)
        return reduce(add, (np.exp(part(columns)) for part in parts))

    @property
    def _parts(self) -> list[list[Equation]]:
        names = dict.fromkeys(equation.part for equation in self.equations)
        return [[equation for equation in self.equations if equation.part == name] for name in names]

    def _require_no_overlap(self, columns: TableColumns) -> None:
        for (i, first), (j, second) in itertools.combinations(enumerate(self.equations, start=1), 2):
            if first.part == second.part and np.any(
                _all_of(self.valid_where + first.where + second.where)(columns) > 0
            ):
                raise ModelFitError(f"Some sites meet the conditions of both equations {i} and {j}; narrow `where`.")


def load_spf(name_or_file: str | Path) -> PublishedSpf:
    """A shipped SPF by its name, or the SPF in a file. Raises ConfigurationError for a faulty file."""
    shipped = {spf.name: spf for spf in shipped_spfs()}
    if name_or_file in shipped:
        return shipped[str(name_or_file)]
    try:
        text = Path(name_or_file).read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise ConfigurationError(
            f"The SPF file {name_or_file} cannot be read: {error.strerror}.",
            f"Check its path. The shipped SPFs are {', '.join(shipped)}.",
        ) from None
    return _parse(text, str(name_or_file))


def shipped_spfs() -> list[PublishedSpf]:
    files = sorted((resources.files("roadrisk.artifacts") / "spfs").iterdir(), key=lambda file: file.name)
    return [_parse(file.read_text(encoding="utf-8"), file.name) for file in files if file.name.endswith(".toml")]


def _parse(text: str, name: str) -> PublishedSpf:
    remedy = "Correct the file; docs/models.md describes its format."
    try:
        return PublishedSpf.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise ConfigurationError(f"The SPF file {name} is not valid TOML: {error}.", remedy) from None
    except ValidationError as error:
        faults = [
            ".".join(str(step + 1 if isinstance(step, int) else step) for step in fault["loc"])
            + f"{': ' if fault['loc'] else ''}{fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        ]
        raise ConfigurationError("\n  ".join([f"The SPF file {name} cannot be used:", *faults]), remedy) from None
