"""A fitted count model as tables and charts for the report."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from roadrisk.pipeline.core.exhibits import Cell, ChartExhibit, Series, TableExhibit, TreeExhibit, TreeNode
from roadrisk.pipeline.models.counts.partitioning import Node, PartitionedFit, describe_condition
from roadrisk.pipeline.models.counts.results import ANY, DISPERSION, MEAN, SPREAD, ZERO, CountFit
from roadrisk.pipeline.models.counts.terms import Factor

NOT_IDENTIFIED = "not identified"
PART_LABELS = {
    MEAN: "Crashes (ln)",
    DISPERSION: "Overdispersion (ln k)",
    ANY: "Any crash (log odds)",
    ZERO: "Never a crash (log odds)",
    SPREAD: "Spread between sites (standard deviation)",
}
_COEFFICIENT_COLUMNS = [
    "What it predicts",
    "Term",
    "Coefficient",
    "Standard error",
    "95 % low",
    "95 % high",
    "Elasticity, %",
]
_CHART_POINTS = 150


def coefficient_table(title: str, fit: CountFit, note: str = "") -> TableExhibit:
    if isinstance(fit, PartitionedFit):
        note += "" if fit.k is None else "Every leaf takes the unsplit model's k."
        rows = [row for n, leaf in enumerate(fit.leaves, 1) for row in _coefficient_rows(leaf.fit, f"Leaf {n}: ")]
    else:
        rows = _coefficient_rows(fit)
    facts = f"Fitted to {len(fit.sample.counts):,} rows. Log-likelihood {fit.log_likelihood:,.1f}; AIC {fit.aic:,.1f}"
    reading = (
        "An elasticity is the percent change in predicted crashes for a 1 % rise in the term, "
        "or, for a yes-or-no term, for a change from no to yes."
    )
    sentences = [note, facts + ("." if fit.k is None else f"; k {fit.k:.3g}."), reading, *fit.notes]
    return TableExhibit(
        title=f"{title}: coefficients", note=" ".join(filter(None, sentences)), columns=_COEFFICIENT_COLUMNS, rows=rows
    )


def cure_chart(title: str, cure: pl.DataFrame) -> ChartExhibit:
    """`cure` is along AADT."""
    outside = float(np.mean(cure["cumulative_residual"].abs().to_numpy() > cure["band"].to_numpy() + 1e-6))
    shown = cure[np.unique(np.linspace(0, cure.height - 1, _CHART_POINTS).round().astype(int))]
    x, band = _short(shown["value"]), shown["band"]
    return ChartExhibit(
        title=f"{title}: cumulative residuals",
        note=f"If the model fits at every traffic volume, the curve stays inside the band; here {100 * outside:.0f} % "
        "of it lies outside. It climbs where the model predicts too few crashes.",
        x_label="AADT (vehicles/day)",
        y_label="Observed minus predicted crashes",
        log_x=True,
        series=[
            Series(name="Cumulative residual", x=x, y=_short(shown["cumulative_residual"])),
            Series(name="Upper 95 % limit", style="guide", x=x, y=_short(band)),
            Series(name="Lower 95 % limit", style="guide", x=x, y=_short(-band)),
        ],
    )


def rootogram_chart(title: str, fit: CountFit, x_label: str, rows: str) -> ChartExhibit:
    rootogram = fit.rootogram()
    x = _short(rootogram["count"])
    return ChartExhibit(
        title=f"{title}: rootogram",
        note=f"Where a bar rises above the line, the model expects too few {rows} with that value.",
        x_label=x_label,
        y_label=f"Square root of the number of {rows}",
        series=[
            Series(name="Observed", style="bars", x=x, y=_short(rootogram["observed"].sqrt())),
            Series(name="Expected", x=x, y=_short(rootogram["expected"].sqrt())),
        ],
    )


def tree_exhibit(title: str, fit: PartitionedFit) -> TreeExhibit:
    numbers = {leaf.conditions: number for number, leaf in enumerate(fit.leaves, 1)}

    def drawn(node: Node) -> TreeNode:
        label = f"{describe_condition(node.conditions[-1]) if node.conditions else 'All'}: {node.rows:,} sites"
        if not node.children:
            return TreeNode(label=f"{label} (leaf {numbers[node.conditions]})")
        variable = node.children[0].conditions[-1].column
        p_value = next(test.p_value for test in node.tests if test.variable == variable)
        chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
        return TreeNode(label=f"{label} (split, {chance})", children=[drawn(child) for child in node.children])

    rules = " ".join(f"Leaf {number}: {rule}." for number, rule in enumerate(fit.rules, 1))
    return TreeExhibit(
        title=f"{title}: tree",
        note=f"Each leaf is a group of similar roads, with an SPF of its own. {rules}",
        root=drawn(fit.root),
    )


def significant(value: float) -> float:
    return float(f"{value:.4g}")


def _short(values: Sequence[float] | pl.Series) -> list[float]:
    return [significant(value) for value in values]


def _coefficient_rows(fit: CountFit, prefix: str = "") -> list[list[Cell]]:
    elasticities = {
        str(Factor(elasticity.column, transform)): significant(elasticity.percent)
        for elasticity in fit.elasticities
        for transform in ("value", "ln", "ln1p")
    }
    rows: list[list[Cell]] = []
    for c in fit.coefficients:
        numbers: list[Cell] = [NOT_IDENTIFIED, None, None, None, None]
        if c.interval and c.std_error is not None:
            numbers = [
                *_short([c.estimate, c.std_error, *c.interval]),
                elasticities.get(c.term) if c.part == MEAN else None,
            ]
        rows.append([prefix + PART_LABELS[c.part], c.term, *numbers])
    return rows
