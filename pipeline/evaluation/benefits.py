"""What the crashes saved are worth."""

import polars as pl

from roadrisk.pipeline.core.severity import LEVELS, epdo, spread_of_lumps
from roadrisk.pipeline.evaluation.panel import Panel
from roadrisk.schemas.fields.treatments import ALL
from roadrisk.schemas.settings import Settings

# A treatment's other projects need this many KA crashes for their own change in severity to count half.
_KA_SHRINKAGE = 25.0
_KEY, _COUNTS = ["study", "project_id", "works"], {"seen": "observed_after", "due": "expected_without"}


def costs_per_crash(panel: Panel, settings: Settings) -> dict[str, float]:
    """The network's mean for each kind, and for `other`, which is not KA."""
    costs = {level: value for level, value in settings.severity.costs_usd if value is not None}
    crashes, kinds = panel.crashes, panel.kinds
    if not crashes["severity"].count():
        mix = {level: share for level, share in settings.programme.assumed_severities if share}
        mean = sum(share * costs.get(level, costs["O"]) for level, share in mix.items()) / sum(mix.values())
        return dict.fromkeys(kinds, mean)
    untold = {level for part in panel.parts for level in part.history.untold}
    spread = spread_of_lumps(untold, dict(settings.programme.assumed_severities))
    recorded = dict(zip(LEVELS, epdo(spread, {"unknown": costs["O"]} | costs), strict=True))
    cost = pl.col("severity").replace_strict(recorded, default=recorded["unknown"], return_dtype=pl.Float64)
    marks = {kind: pl.col(kind) for kind in kinds} | (
        {"other": ~pl.col("ka").fill_null(value=False)} if "ka" in kinds else {}
    )
    means = crashes.select(cost.filter(mark).mean().alias(kind) for kind, mark in marks.items())
    return {kind: mean for kind, mean in means.row(0, named=True).items() if mean is not None}


def project_benefits(rows: pl.DataFrame, costs: dict[str, float]) -> pl.DataFrame:
    """`study`, `project_id` and `benefit_usd`, from the rows of the studies that passed, with each project's `part`.

    The crashes saved are priced at the mix of severities to be expected at those sites. A project's own KA crashes are
    too few to go by, so whether that mix changed is taken from the treatment's other projects.
    """
    counts = {name: pl.col(column) * pl.col("part") for name, column in _COUNTS.items()}
    every, ka = (rows.filter(crash_kind=kind).select(*_KEY, "usual_share", **counts) for kind in (ALL, "ka"))
    every = every.join(ka, on=_KEY, how="left", suffix="_ka", maintain_order="left")
    seen, due, mix = pl.col("seen"), pl.col("due"), pl.col("usual_share_ka").clip(0, 1)
    is_priced_apart = {"ka", "other"} <= costs.keys()
    mean_cost, extra = costs.get(ALL, 0.0), costs["ka"] - costs["other"] if is_priced_apart else 0.0
    slight = pl.when(mix.is_not_null() & is_priced_apart).then(costs.get("other", 0.0)).otherwise(mean_cost)
    sums = every.group_by("study", "project_id", maintain_order=True).agg(
        pl.sum("seen_ka", "due_ka"),
        cmf=seen.sum() / due.sum(),
        slight=(due * slight).sum(),
        grave=(due * mix).sum() * extra,
    )

    def elsewhere(count: pl.Expr) -> pl.Expr:
        return count.sum().over("study") - count + _KA_SHRINKAGE

    cmf = pl.col("cmf")
    ka_cmf = cmf * elsewhere(pl.col("seen_ka")) / elsewhere(pl.col("due_ka") * cmf)
    return sums.select("study", "project_id", benefit_usd=(1 - cmf) * pl.col("slight") + (1 - ka_cmf) * pl.col("grave"))
