"""An NB model for each leaf of a tree, and the adjusted NB models built from the tree's splits.

Section 3.3 and Table 5 of Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Literal

from roadrisk.pipeline.models.counts import likelihoods
from roadrisk.pipeline.models.counts.estimation import Design, Estimate, estimate
from roadrisk.pipeline.models.counts.regressions import (
    LogLinear,
    boundary_notes,
    count_fit,
    estimate_negative_binomial,
    fit_terms,
)
from roadrisk.pipeline.models.counts.results import DISPERSION, MEAN, CountFit, Elasticity
from roadrisk.pipeline.models.counts.sample import Names, Sample, Table, Terms, as_names, read_sample
from roadrisk.pipeline.models.counts.splits import InstabilityTest, SplitSearch, SplitVariable
from roadrisk.pipeline.models.counts.terms import Factor, Piecewise, Term, constant_predictor
from roadrisk.schemas.errors import ModelFitError

_ROWS_PER_COEFFICIENT = 10
# Up to here, a logged column's cut reads well in its natural unit.
_LARGEST_LOGARITHM = 11.5


@dataclass(frozen=True)
class Node:
    """Some rows of the table, and their model. A leaf is a node without children."""

    conditions: tuple[Factor, ...]
    """The splits from the root to here."""
    fit: CountFit
    """The model of this node's rows."""
    tests: tuple[InstabilityTest, ...] = ()
    children: tuple["Node", ...] = ()

    @property
    def rows(self) -> int:
        return len(self.fit.sample.counts)

    @property
    def rule(self) -> str:
        """The conditions in words, without those that a later one implies. Cuts are shown to four digits."""
        latest = {(c.column, c.transform, c.levels): c for c in self.conditions}
        columns = [condition.column for condition in self.conditions]
        ordered = sorted(latest.values(), key=lambda c: (columns.index(c.column), c.transform == "<="))
        return " and ".join(map(describe_condition, ordered)) or "every row"

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass(frozen=True)
class PartitionedFit(CountFit):
    """The coefficients' parts are named `leaf 1 mean` and so on; each leaf also has a `fit` of its own."""

    root: Node = field(kw_only=True, repr=False)
    terms: tuple[Term, ...] = field(kw_only=True, repr=False)

    @property
    def leaves(self) -> tuple[Node, ...]:
        """Each has a `rule`, a number of `rows` and a `fit`."""
        return tuple(node for node in self.root.walk() if not node.children)

    @property
    def rules(self) -> tuple[str, ...]:
        """Each leaf's conditions in words."""
        return tuple(leaf.rule for leaf in self.leaves)

    @property
    def elasticities(self) -> tuple[Elasticity, ...]:
        """The leaves' own, averaged by their rows."""
        found: dict[tuple[str, bool], list[tuple[float, int]]] = {}
        for leaf in self.leaves:
            for own in leaf.fit.elasticities:
                found.setdefault((own.column, own.is_indicator), []).append((own.percent, leaf.rows))
        return tuple(Elasticity(*key, fmean(*zip(*pairs, strict=True))) for key, pairs in found.items())

    @property
    def parameter_count(self) -> int:
        """Each split counts as one."""
        return len(self.coefficients) + len(self.leaves) - 1


def fit_partitioned(
    table: Table,
    response: str,
    terms: Terms,
    split_on: Names,
    *,
    exposure: Names = (),
    offset: Names = (),
    dispersion: Literal["global", "per_leaf"] = "global",
    max_depth: int = 3,
    alpha: float = 0.05,
    min_leaf_rows: int | None = None,
) -> PartitionedFit:
    """Split the rows on the `split_on` columns, numbers or text, wherever the NB coefficients are unstable.

    `max_depth` counts the root, so 3 allows four leaves. `alpha` is each node's level, after Bonferroni's
    correction. A leaf has at least `min_leaf_rows`, by default ten for each coefficient. With a `global`
    dispersion every leaf takes the unsplit model's k. Other arguments are `fit_poisson`'s.
    """
    if dispersion not in ("global", "per_leaf"):
        raise ValueError(f"The dispersion is 'global' or 'per_leaf', not {dispersion!r}.")
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha is a chance, such as 0.05, not {alpha}.")
    sample = read_sample(table, response, exposure, offset)
    for name in as_names(split_on):
        sample.require_predictor(name)
    model_terms = sample.terms(terms)
    shared = estimate_negative_binomial(sample, model_terms).coefficients()[-1:] if dispersion == "global" else ()
    least_rows = max(min_leaf_rows or _ROWS_PER_COEFFICIENT * len(model_terms), len(model_terms) + 2)
    grower = _Grower(model_terms, as_names(split_on), shared[0].estimate if shared else None, alpha, least_rows)
    root = grower.grow(sample, (), max_depth)
    leaves = dict(enumerate((node for node in root.walk() if not node.children), start=1))
    forms = [(Term(leaf.conditions), form) for leaf in leaves.values() if isinstance(form := leaf.fit.form, LogLinear)]
    own = tuple(replace(c, part=f"leaf {n} {c.part}") for n, leaf in leaves.items() for c in leaf.fit.coefficients)
    return PartitionedFit(
        "partitioned_negative_binomial",
        own + shared,
        sum(leaf.fit.log_likelihood or 0.0 for leaf in leaves.values()),
        LogLinear(
            Piecewise(tuple((inside, form.ln_mean) for inside, form in forms)),
            Piecewise(tuple((inside, form.ln_k) for inside, form in forms if form.ln_k)),
        ),
        sample,
        boundary_notes(shared) + tuple(f"Leaf {n}: {note}" for n, leaf in leaves.items() for note in leaf.fit.notes),
        root=root,
        terms=model_terms,
    )


def fit_adjusted(tree: PartitionedFit, add: Literal["variables", "leaves"] = "variables") -> CountFit:
    """One NB model with what the tree found: its splitting `variables` as terms, or an indicator for its `leaves`.

    These are the adjusted NB 1 and NB 2 of Tang and Donnell (2019), doi:10.1016/j.aap.2019.105274, Table 5.
    """
    if add not in ("variables", "leaves"):
        raise ValueError(f"An adjusted model adds 'variables' or 'leaves', not {add!r}.")
    if not tree.root.children:
        raise ModelFitError("Partitioning found no split, so there is nothing to adjust the NB model with.")
    if add == "variables":
        splits = [node.children[0].conditions[-1] for node in tree.root.walk() if node.children]
        added = [Term((split if split.levels else Factor(split.column),)) for split in splits]
    else:
        added = [Term(leaf.conditions) for leaf in sorted(tree.leaves, key=lambda leaf: leaf.rows)[:-1]]
    fit = fit_terms(tree.sample, tuple(dict.fromkeys([*tree.terms, *added])))
    return replace(fit, model=f"negative_binomial_adjusted_by_{add}")


def describe_condition(condition: Factor) -> str:
    if condition.levels:
        return (
            f"{condition.column} is {'' if condition.transform == 'among' else 'not '}{' or '.join(condition.levels)}"
        )
    attribute, is_level, level = condition.column.partition("=")
    if is_level and condition.cut == 0:
        return f"{attribute} is {'not ' if condition.transform == '<=' else ''}{level}"
    column, cut = condition.column, condition.cut
    if column.startswith("ln_") and abs(cut) < _LARGEST_LOGARITHM:
        column, cut = column.removeprefix("ln_"), math.exp(cut)
    return f"{column} {condition.transform} {cut:{'.0f' if abs(cut) >= 1000 else '.4g'}}"


@dataclass(frozen=True)
class _Grower:
    terms: tuple[Term, ...]
    split_on: tuple[str, ...]
    ln_k: float | None
    """None gives each node its own."""
    alpha: float
    least_rows: int

    def grow(self, sample: Sample, conditions: tuple[Factor, ...], depth_left: int) -> Node:
        fitted, notes = self._estimate_identified(sample)
        ln_k = fitted.predictor(1) if self.ln_k is None else constant_predictor(self.ln_k)
        form = LogLinear(fitted.predictor(0, sample.offsets), ln_k)
        node = Node(conditions, count_fit("negative_binomial", sample, fitted, form, notes))
        if depth_left <= 1:
            return node
        variables = {name: SplitVariable.read(name, sample) for name in self.split_on}
        search = SplitSearch(sample, self._likelihood(), fitted, self.least_rows)
        node = replace(node, tests=search.tests(list(variables.values())))
        for test in node.tests:
            if test.p_value < self.alpha and (
                split := search.best_split(variables[test.variable], self.alpha / len(node.tests))
            ):
                sides = [(sample.where(sample.values(side) > 0), (*conditions, side)) for side in split]
                if all(len(rows.counts) >= self.least_rows for rows, _ in sides):
                    return replace(node, children=tuple(self.grow(*side, depth_left - 1) for side in sides))
        return node

    def _likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.negative_binomial if self.ln_k is None else likelihoods.with_known_k(self.ln_k)

    def _estimate_identified(self, sample: Sample) -> tuple[Estimate, tuple[str, ...]]:
        """A term that a node's few rows cannot identify would predict no crashes at all, so the node goes without."""
        fitted = self._estimate(sample, self.terms)
        loose = [c.term for c in fitted.coefficients()[1:] if c.part != DISPERSION and not c.identified]
        if loose:
            fitted = self._estimate(sample, tuple(term for term in self.terms if str(term) not in loose))
        return fitted, tuple(f"'{term}' is left out: these rows do not identify it." for term in loose)

    def _estimate(self, sample: Sample, terms: tuple[Term, ...]) -> Estimate:
        if self.ln_k is None:
            return estimate_negative_binomial(sample, terms)
        mean = Design.of(MEAN, terms, sample)
        return estimate(self._likelihood(), sample.counts, [mean], [mean.start_for_mean(sample.counts)])
