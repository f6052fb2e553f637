"""What every count regression returns: its coefficients, its predictions, and how well it describes its data."""

import math
import warnings
from collections.abc import Collection
from dataclasses import astuple, dataclass, field
from typing import Protocol

import numpy as np
import polars as pl

from roadrisk.pipeline.models.counts.sample import Sample, Table, TableColumns
from roadrisk.pipeline.models.counts.terms import INTERCEPT, Array, Columns, Factor, columns_read
from roadrisk.pipeline.models.counts.tracing import export_formulas
from roadrisk.schemas.errors import ModelFitError

Z_95 = 1.96
_LOGGED_PREFIXES = ("ln_", "log_", "ln(", "log(")
MEAN, DISPERSION, ANY, ZERO, SPREAD = "mean", "ln_k", "any", "zero", "spread"
_MOST_OVERSHOOT = 100


class Form(Protocol):
    def mean(self, columns: Columns) -> Array:
        """Written with NumPy's plain operations only, so that it can be traced into a graph."""

    def probability(self, counts: Array, columns: Columns) -> Array:
        """The chance of each row's count."""


@dataclass(frozen=True)
class Elasticity:
    column: str
    is_indicator: bool
    percent: float
    """Percent change in the mean for a 1 % rise in the column, or for an indicator's change from 0 to 1."""


def cumulative_residuals(covariate: Array, residuals: Array) -> pl.DataFrame:
    """CURE data: `value`, `cumulative_residual` and `band`, one row for each distinct value of the covariate.

    The 95 % band is ±1.96 sqrt(S(n) (1 - S(n) / S(N))), S being the running sum of squared residuals.
    """
    values, position = np.unique(covariate, return_inverse=True)
    squares = np.bincount(position, residuals**2).cumsum()
    band = Z_95 * np.sqrt(squares * (1 - squares / (squares[-1] or 1.0)))
    return pl.DataFrame(
        {"value": values, "cumulative_residual": np.bincount(position, residuals).cumsum(), "band": band}
    )


def elasticities_at_means(form: Form, columns: Columns, logged: Collection[str]) -> tuple[Elasticity, ...]:
    """As in Table 7 of Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274, through every term of a column.

    For a plain term that is β x mean, for a logarithm β, and for an indicator 100 (exp β - 1). A column that is
    among `logged`, or is named like a logarithm, is taken for one. One that enters only by a comparison has none.
    """
    means = {name: float(columns(name).mean()) for name in columns_read(form.mean)}

    def ln_mean(changed: dict[str, float]) -> float:
        return float(np.log(form.mean(lambda name: np.asarray((means | changed)[name]))))

    found, nudge = [], 1e-4
    with np.errstate(all="ignore"):
        for name, mean in means.items():
            is_indicator = 0 < mean < 1 and bool(np.isin(columns(name), (0, 1)).all())
            if is_indicator:
                # The levels of one attribute exclude each other, so each is compared with the reference level.
                attribute, has_level, _ = name.partition("=")
                off = {other: 0.0 for other in means if has_level and other.startswith(f"{attribute}=")}
                percent = 100 * np.expm1(ln_mean(off | {name: 1.0}) - ln_mean(off | {name: 0.0}))
            else:
                step = nudge if name in logged or name.startswith(_LOGGED_PREFIXES) else nudge * mean
                below, above = np.diff([ln_mean({name: mean + side * step}) for side in (-1, 0, 1)]) / nudge
                # A mean that lies on a comparison's cut has a jump on one side, which is no slope.
                percent = (below + above) / 2 if math.isclose(below, above, abs_tol=0.1) else min(below, above, key=abs)
            if percent and np.isfinite(percent):
                found.append(Elasticity(name, is_indicator, float(percent)))
    return tuple(found)


@dataclass(frozen=True)
class Coefficient:
    """One estimated parameter, in the units of its term."""

    part: str
    """`mean`; `ln_k`; a hurdle's `any`; `zero`, the inflation; `spread`, a random parameter's deviation."""
    term: str
    estimate: float
    std_error: float | None
    """None where the data do not identify the coefficient. Its estimate then means nothing by itself."""

    @property
    def identified(self) -> bool:
        return self.std_error is not None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95 % Wald interval. A spread's stops at 0."""
        if self.std_error is None:
            return None
        low, high = self.estimate - Z_95 * self.std_error, self.estimate + Z_95 * self.std_error
        return max(low, 0.0) if self.part == SPREAD else low, high


@dataclass(frozen=True)
class CountFit:
    """A fitted count regression. `form` and `sample` are private."""

    model: str
    coefficients: tuple[Coefficient, ...]
    log_likelihood: float | None
    """None for quasi-Poisson, which has no likelihood."""
    form: Form = field(repr=False)
    sample: Sample = field(repr=False)
    notes: tuple[str, ...] = ()
    """Terms that were left out, and parameters that ran to a boundary."""
    scale: float = 1.0
    """Quasi-Poisson's ratio of variance to mean; 1 for every other model."""

    def __post_init__(self) -> None:
        if not self.predict().sum() < _MOST_OVERSHOOT * self.sample.counts.sum():
            raise ModelFitError(
                "The fitted means run away on some rows, to far more than was observed. "
                "Look for extreme values among the terms, or take a logarithm of them."
            )

    @property
    def parameter_count(self) -> int:
        return len(self.coefficients)

    @property
    def aic(self) -> float | None:
        """2 x parameters - 2 x log-likelihood; None for quasi-Poisson."""
        return None if self.log_likelihood is None else 2 * self.parameter_count - 2 * self.log_likelihood

    @property
    def k(self) -> float | None:
        """The overdispersion, where one value serves every row: variance = mean + k x mean²."""
        found = [coefficient for coefficient in self.coefficients if coefficient.part == DISPERSION]
        return float(np.exp(found[0].estimate)) if [c.term for c in found] == [INTERCEPT] else None

    @property
    def unidentified(self) -> tuple[Coefficient, ...]:
        """The coefficients that the data do not determine."""
        return tuple(coefficient for coefficient in self.coefficients if not coefficient.identified)

    @property
    def elasticities(self) -> tuple[Elasticity, ...]:
        """Of the whole model's mean, at the means of the columns."""
        logged = [offset.column for offset in self.sample.offsets if offset.transform == "value"]
        return elasticities_at_means(self.form, self.sample.columns, logged)

    def estimates(self, part: str = MEAN) -> dict[str, float]:
        """The coefficients of one part, by term."""
        if part not in (parts := dict.fromkeys(coefficient.part for coefficient in self.coefficients)):
            raise ValueError(f"This fit has no part {part!r}. Choose among {', '.join(map(repr, parts))}.")
        return {coefficient.term: coefficient.estimate for coefficient in self.coefficients if coefficient.part == part}

    def summary(self) -> pl.DataFrame:
        """`part`, `term`, `estimate`, `std_error`, `low`, `high` and `identified`, one row for each coefficient."""
        rows = [(*astuple(c), *(c.interval or (None, None)), c.identified) for c in self.coefficients]
        numbers = dict.fromkeys(("estimate", "std_error", "low", "high"), float)
        return pl.DataFrame(rows, {"part": str, "term": str, **numbers, "identified": bool}, orient="row")

    def predict(self, table: Table | None = None) -> Array:
        """The mean of each row of `table`, or else of the fitted rows.

        It is NaN where an input is missing. An unseen level counts as the reference level, with a warning.
        """
        columns = self.sample.columns if table is None else TableColumns(table)
        if table is not None and (unseen := self._unseen_levels(columns)):
            warnings.warn(f"The fit never saw {', '.join(unseen[:5])}; the reference level stands in.", stacklevel=2)
        with np.errstate(all="ignore"):
            return self.form.mean(columns) + np.zeros(len(columns))

    def cure(self, by: str | None = None) -> pl.DataFrame:
        """`value`, `cumulative_residual` and its 95 % `band`, along a column or else the fitted mean."""
        fitted = self.predict()
        covariate = fitted if by is None else self.sample.values(Factor(by))
        return cumulative_residuals(covariate, self.sample.counts - fitted)

    def rootogram(self, largest: int = 50) -> pl.DataFrame:
        """`count`, with the `observed` and `expected` number of rows, from 0 to `largest`."""
        counts, columns = self.sample.counts, self.sample.columns
        grid = np.arange(min(largest, int(counts.max())) + 1)
        with np.errstate(over="ignore"):
            expected = [self.form.probability(np.full(len(counts), float(count)), columns).sum() for count in grid]
        observed = np.bincount(counts[counts <= grid[-1]].astype(np.intp), minlength=len(grid))
        return pl.DataFrame({"count": grid, "observed": observed, "expected": expected})

    def to_onnx(self) -> bytes:
        """A graph from the float32 matrix `x`, laid out as `onnx_inputs` gives it, to the output `mean`."""
        return export_formulas(self.model, {"mean": self.form.mean})

    def onnx_inputs(self, table: Table) -> pl.DataFrame:
        """The graph's input columns in order, with text columns turned into 0/1 levels."""
        columns = TableColumns(table)
        return pl.DataFrame({name: columns(name) for name in columns_read(self.form.mean)}).cast(pl.Float32)

    def _unseen_levels(self, columns: TableColumns) -> list[str]:
        fitted, unseen = self.sample.columns, []
        for name in dict.fromkeys(read.partition("=")[0] for read in columns_read(self.form.mean)):
            if fitted.is_text(name) and columns.is_text(name):
                given, seen = (set(side.table[name].drop_nulls().unique()) for side in (columns, fitted))
                unseen += [f"'{name}={level}'" for level in sorted(given - seen)]
        return unseen
