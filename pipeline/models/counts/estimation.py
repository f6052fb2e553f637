"""Maximum likelihood by Newton's method, for linear predictors, and which coefficients the data identify."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from roadrisk.pipeline.models.counts.likelihoods import Likelihood
from roadrisk.pipeline.models.counts.results import Coefficient
from roadrisk.pipeline.models.counts.sample import Sample
from roadrisk.pipeline.models.counts.terms import Array, Factor, LinearPredictor, Term
from roadrisk.schemas.errors import ModelFitError

_MOST_STEPS = 200
_MOST_HALVINGS = 30
_LONGEST_STEP = 3.0
# Both are gains in log-likelihood. The second is accepted where rounding hides any further gain.
_TOLERANCE = 1e-7
_STALLED_TOLERANCE = 1e-3
# A term is a copy of earlier ones when they leave less than this share of its variance unexplained.
_ALIASED_SHARE = 1e-9
# Not identified: the error of the term's effect, over its range and on the log scale, is above this.
_UNIDENTIFIED_ERROR = 25.0


@dataclass(frozen=True)
class Point:
    parameters: Array
    log_likelihood: float
    gradient: Array
    hessian: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.log_likelihood + self.gradient.sum() + self.hessian.sum()))

    def covariance(self) -> Array:
        """The inverse of the information. A direction in which the likelihood is flat gets a huge variance."""
        curvatures, directions = np.linalg.eigh(-self.hessian)
        return (directions / _floored(curvatures)) @ directions.T


Objective = Callable[[Array], Point]


def maximise(objective: Objective, start: Array, tolerance: float = _TOLERANCE) -> Point:
    """Stops when little is left to gain, so a parameter on its way to infinity ends large and finite."""
    with np.errstate(all="ignore"):
        point = objective(start)
        if not point.is_finite:
            raise ModelFitError("The likelihood is not finite at the starting values; check the exposure's scale.")
        for _ in range(_MOST_STEPS):
            curvatures, directions = np.linalg.eigh(-point.hessian)
            # Taking the curvature's size makes the step climb even where the surface is not concave.
            step = directions @ (directions.T @ point.gradient / _floored(np.abs(curvatures)))
            gain = float(point.gradient @ step)
            if gain < tolerance:
                return point
            better = _climb(objective, point, step)
            if better is None:
                break
            point = better
    if gain < _STALLED_TOLERANCE:
        return point
    raise ModelFitError("The fit did not converge. Try fewer terms or a simpler model.")


def _climb(objective: Objective, point: Point, step: Array) -> Point | None:
    longest = max(_LONGEST_STEP, np.abs(point.parameters).max())
    step = step * min(1.0, longest / np.abs(step).max())
    for _ in range(_MOST_HALVINGS):
        trial = objective(point.parameters + step)
        if trial.is_finite and trial.log_likelihood > point.log_likelihood:
            return trial
        step = step / 2
    return None


def _floored(curvatures: Array) -> Array:
    return np.maximum(curvatures, max(1e-14 * curvatures.max(), 1e-12))


class Design:
    """One linear predictor's terms, centred and scaled so that their units cannot trouble the solver.

    Constant terms, and terms that earlier ones determine, are left out. The first term is the intercept.
    """

    def __init__(self, part: str, terms: Sequence[Term], matrix: Array, offset: Array | float = 0.0) -> None:
        centres, spreads = matrix.mean(axis=1), matrix.std(axis=1)
        varies = spreads > 1e-10 * np.abs(centres)
        centres[0], spreads[~varies] = 0.0, 1.0
        scaled = (matrix - centres[:, None]) / spreads[:, None]
        kept = _independent(scaled @ scaled.T / scaled.shape[1])
        self.part = part
        self.offset = offset
        self.terms = tuple(terms[index] for index in kept)
        self.matrix = scaled[kept]
        self.left_out = tuple(
            f"'{term}' is left out of the {part} part: "
            + ("earlier terms determine it." if varies[index] else "it is constant.")
            for index, term in enumerate(terms)
            if index not in kept
        )
        self._centres, self._spreads = centres[kept], spreads[kept]

    @classmethod
    def of(cls, part: str, terms: Sequence[Term], sample: Sample, *, with_offset: bool = True) -> "Design":
        return cls(part, terms, sample.matrix(terms), sample.offset() if with_offset else 0.0)

    def __len__(self) -> int:
        return len(self.terms)

    def __call__(self, parameters: Array) -> Array:
        # A lone intercept stays a scalar, which lets the NB likelihood take its fast path.
        return (parameters[0] if len(self) == 1 else parameters @ self.matrix) + self.offset

    def rows(self, selection: slice | np.ndarray) -> "Design":
        """The same terms on the same scale, for some of the rows."""
        subset = copy.copy(self)
        subset.matrix = self.matrix[:, selection]
        subset.offset = self.offset[selection] if isinstance(self.offset, np.ndarray) else self.offset
        return subset

    def flat(self, intercept: float) -> Array:
        return np.r_[intercept, np.zeros(len(self) - 1)]

    def start_for_mean(self, counts: Array) -> Array:
        """The same rate everywhere."""
        offset = np.broadcast_to(self.offset, len(counts))
        return self.flat(np.log(counts.sum() / np.exp(offset - offset.max()).sum()) - offset.max())

    def predictor(self, parameters: Array, offsets: tuple[Factor, ...] = ()) -> LinearPredictor:
        return LinearPredictor(self.terms, tuple((self._unscale() @ parameters).tolist()), offsets)

    def coefficients(self, parameters: Array, covariance: Array) -> tuple[Coefficient, ...]:
        unscale = self._unscale()
        errors = np.sqrt(np.abs(np.diag(unscale @ covariance @ unscale.T)))
        doubt = np.sqrt(np.diag(covariance)) * np.ptp(self.matrix, axis=1)
        # The intercept is judged where it is best known: at the terms' zeros or at their means.
        doubt[0] = min(errors[0], np.sqrt(covariance[0, 0]))
        return tuple(
            Coefficient(self.part, str(term), float(estimate), float(error) if size < _UNIDENTIFIED_ERROR else None)
            for term, estimate, error, size in zip(self.terms, unscale @ parameters, errors, doubt, strict=True)
        )

    def _unscale(self) -> Array:
        unscale = np.diag(1 / self._spreads)
        unscale[0] -= self._centres / self._spreads
        return unscale


def _independent(gram: Array) -> list[int]:
    """Gaussian elimination in the terms' order, so that of two copies the first stays."""
    kept = []
    for index in range(len(gram)):
        if gram[index, index] > _ALIASED_SHARE:
            kept.append(index)
            gram = gram - np.outer(gram[index], gram[index]) / gram[index, index]
    return kept


@dataclass(frozen=True)
class Estimate:
    designs: tuple[Design, ...]
    point: Point

    @property
    def parameters(self) -> list[Array]:
        """One vector for each design, on its scale."""
        return [self.point.parameters[span] for span in _spans(self.designs)]

    @property
    def left_out(self) -> tuple[str, ...]:
        return tuple(note for design in self.designs for note in design.left_out)

    def predictor(self, index: int, offsets: tuple[Factor, ...] = ()) -> LinearPredictor:
        return self.designs[index].predictor(self.parameters[index], offsets)

    def coefficients(self) -> tuple[Coefficient, ...]:
        covariance = self.point.covariance()
        return tuple(
            coefficient
            for design, span in zip(self.designs, _spans(self.designs), strict=True)
            for coefficient in design.coefficients(self.point.parameters[span], covariance[span, span])
        )


def estimate(likelihood: Likelihood, counts: Array, designs: Sequence[Design], start: Sequence[Array]) -> Estimate:
    parameters = np.concatenate(start)
    if len(counts) <= len(parameters):
        raise ModelFitError(f"{len(counts)} rows are too few for {len(parameters)} parameters.")
    return Estimate(tuple(designs), maximise(objective_of(likelihood, counts, designs), parameters))


def objective_of(likelihood: Likelihood, counts: Array, designs: Sequence[Design]) -> Objective:
    spans = _spans(designs)

    def objective(parameters: Array) -> Point:
        rows = likelihood(counts, *(design(parameters[span]) for design, span in zip(designs, spans, strict=True)))
        gradient, hessian = chain_rule([design.matrix for design in designs], rows.first, rows.second)
        return Point(parameters, float(rows.value.sum()), gradient, hessian)

    return objective


def chain_rule(matrices: Sequence[Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Derivatives by the coefficients, from each row's derivatives by the predictors."""
    blocks: list[list[Array]] = []
    for i, left in enumerate(matrices):
        blocks.append(
            [blocks[j][i].T if j < i else left @ (right * second[i, j]).T for j, right in enumerate(matrices)]
        )
    return np.concatenate([matrix @ first[i] for i, matrix in enumerate(matrices)]), np.block(blocks)


def _spans(designs: Sequence[Design]) -> list[slice]:
    ends = np.cumsum([len(design) for design in designs])
    return [slice(end - len(design), end) for design, end in zip(designs, ends, strict=True)]
