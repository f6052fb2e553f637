"""What to build, as the report shows it: the programme's totals and lists, and each site's treatments."""

from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.exhibits import ChartExhibit, Series
from roadrisk.pipeline.publish.report_parts.answers import Row
from roadrisk.pipeline.publish.report_parts.wording import kind_of
from roadrisk.pipeline.publish.tables import RunResults
from roadrisk.pipeline.treatments.saving import Saving, estimate, known_sum
from roadrisk.schemas.fields.treatments import SPOT, SYSTEMIC, TIERS

PROJECTS_SHOWN = 1000
"""The filter above the map reaches the rest."""
TREATMENTS_SHOWN = 25
CHECKS_SHOWN = 10
LEFT_OUT_SHOWN = 12
WORST_SITES = 100
TIER_NAMES = {tier: f"Tier {tier}: {words.lower()}" for tier, words in TIERS.items()}
_IS_PAID = pl.col("first_cost_usd") > 0
"""The other rows of a programme are intersections that gain from work along their road."""
_SUMS = (
    *map(known_sum, ("lives", "crashes_saved")),
    pl.sum("first_cost_usd", "cost_usd", "benefit_usd"),
    pl.col("cost_is_placeholder").any(),
    pl.col("first_cost_usd").filter("cost_is_placeholder").sum().alias("placeholder_usd"),
    pl.col("project_id").n_unique().alias("projects"),
    pl.col("site_id").filter(_IS_PAID).n_unique().alias("sites"),
    (pl.col("site_id").n_unique() - pl.col("site_id").filter(_IS_PAID).n_unique()).alias("sites_along"),
)
_ON_A_CARD = (
    *("site_id", "title", "pattern", "project_id", "why", "check_on_site", "only_if", "cmf", "stars", "studies"),
    *("tier", "lives", "lives_low", "lives_high", "crashes_saved", "benefit_usd", "benefit_low_usd"),
    *("benefit_high_usd", "first_cost_usd", "cost_is_placeholder", "benefit_cost"),
)


@dataclass(frozen=True)
class Programme:
    saves: Saving
    budget_usd: float
    totals: Row
    pots: dict[str, Row]
    at_worst: Row
    """The totals at the worst sites, with `which` those are and how many are `reached`, `out_of` how many."""
    by_treatment: list[Row]
    by_tier: list[Row]
    projects: list[Row]
    """The first of them, as are the next two."""
    checks: list[Row]
    left_out: list[Row]
    curve: ChartExhibit | None

    @property
    def saved(self) -> tuple[str, str]:
        return estimate(self.saves.mean, self.saves.low, self.saves.high)


def best_site() -> pl.Expr:
    """The site that stands for a project."""
    return pl.col("site_id").sort_by(_IS_PAID, "benefit_usd", "site_id").last()


def _with_lives(table: pl.DataFrame, results: RunResults) -> pl.DataFrame:
    """Adds the deaths and serious injuries saved as `lives`, and any range as `lives_low` and `lives_high`."""
    people = pl.col("^ka_saved.*$") * (results.people_per_crash or 1)
    return table.with_columns(people.name.map(lambda name: name.replace("ka_saved", "lives")))


def summarise_programme(results: RunResults, names: pl.DataFrame, budget_usd: float | None) -> Programme | None:
    """`names` has each `site_id`'s `place`."""
    if results.programme is None or results.programme_projects is None or results.programme_saves is None:
        return None
    chosen = _with_lives(results.programme, results)
    totals = _totals(chosen)
    by_treatment = chosen.group_by("treatment").agg(*_SUMS, pl.first("title", "tier", "cmf", "stars", "studies"))
    checks, left_out = results.field_checks, results.sites_left_out
    return Programme(
        saves=results.programme_saves,
        budget_usd=budget_usd or totals["first_cost_usd"],
        totals=totals,
        pots={kind: _totals(chosen.filter(kind=kind)) for kind in (SPOT, SYSTEMIC)},
        at_worst=_at_worst_sites(chosen, results),
        by_treatment=by_treatment.sort(-pl.col("first_cost_usd"), "treatment").to_dicts(),
        by_tier=chosen.group_by("tier").agg(_SUMS).sort("tier", nulls_last=True).to_dicts(),
        projects=_first_projects(_with_lives(results.programme_projects, results), chosen),
        checks=[] if checks is None else _with_lives(checks.head(CHECKS_SHOWN), results).to_dicts(),
        left_out=[] if left_out is None else _worst_left_out(left_out, names),
        curve=_budget_curve(results, totals),
    )


def _totals(rows: pl.DataFrame) -> Row:
    return rows.select(_SUMS).row(0, named=True)


def _at_worst_sites(chosen: pl.DataFrame, results: RunResults) -> Row:
    worst = [ranking.sites.head(WORST_SITES) for ranking in results.rankings]
    rows = chosen.join(pl.concat(sites.select("site_id") for sites in worst), on="site_id", how="semi")
    return _totals(rows) | {
        "which": " and ".join(f"{sites.height} {kind_of(sites)}" for sites in worst),
        "reached": rows["site_id"].n_unique(),
        "out_of": sum(sites.height for sites in worst),
    }


def _first_projects(projects: pl.DataFrame, chosen: pl.DataFrame) -> list[Row]:
    members = chosen.group_by("project_id").agg(*_SUMS, best_site())
    first = projects.sort("project_rank").head(PROJECTS_SHOWN)
    first = first.select(
        *("project_id", "project_rank", "title", "kind", "tier", "lives_low", "lives_high"),
        place=pl.col("name").str.strip_prefix(pl.col("title") + ": "),
    )
    return first.join(members, on="project_id", maintain_order="left").to_dicts()


def _worst_left_out(left_out: pl.DataFrame, names: pl.DataFrame) -> list[Row]:
    """As many of each kind of site."""
    place = pl.col("site_rank").rank("ordinal").over("site_kind")
    worst = left_out.filter(place * pl.col("site_kind").n_unique() <= LEFT_OUT_SHOWN)
    return worst.join(names, on="site_id").sort("site_kind", "site_rank").to_dicts()


def _budget_curve(results: RunResults, totals: Row) -> ChartExhibit | None:
    if results.budget_curve is None or results.budget_curve.is_empty() or not totals["projects"]:
        return None
    saved, name = ("crashes_saved", "Crashes") if totals["lives"] is None else ("lives", "Deaths and serious injuries")
    curve = _with_lives(results.budget_curve, results).drop_nulls(saved)
    rests_on_placeholders = totals["cost_is_placeholder"] or curve["cost_is_placeholder"].any()
    return ChartExhibit(
        title="What another budget would save",
        note="The dot is at what this programme spends."
        + " The curve rests on placeholder costs." * rests_on_placeholders,
        x_label="Budget for first costs (US$ millions)",
        y_label=f"{name} saved a year",
        series=[
            Series(
                name="The best use of each budget", x=(curve["budget_usd"] / 1e6).to_list(), y=curve[saved].to_list()
            ),
            Series(name="This programme", style="points", x=[totals["first_cost_usd"] / 1e6], y=[totals[saved]]),
        ],
    )


def best_treatments(results: RunResults, names: pl.DataFrame, doubtful: pl.Series) -> list[Row]:
    """The sites where one treatment that is known to suit has the greatest net benefit. A barrier has no `place`."""
    if results.treatments is None:
        return []
    firm = results.treatments.filter(pl.col("only_if").is_null(), ~pl.col("site_id").is_in(doubtful.implode()))
    ordered = firm.sort(pl.col("cost_usd") - pl.col("benefit_usd"), "site_id", "treatment", nulls_last=True)
    best = _with_lives(ordered.filter(pl.col("site_id").is_first_distinct()).head(TREATMENTS_SHOWN), results)
    return best.join(names, on="site_id", how="left", maintain_order="left").to_dicts()


def site_treatments(treatments: pl.DataFrame, chosen: pl.DataFrame | None, results: RunResults) -> pl.DataFrame:
    """For the cards: the programme's own work, what comes with work along the road, and the rest by net benefit."""
    keys = ["site_id", "treatment"]
    if chosen is None:
        rows = treatments.with_columns(project_id=None)
    else:
        own = treatments.join(chosen.select(*keys, "project_id"), on=keys, how="left")
        rows = pl.concat([own, chosen.join(treatments, on=keys, how="anti")], how="diagonal_relaxed")
    order = (pl.col("project_id").is_null(), ~_IS_PAID, pl.col("cost_usd") - pl.col("benefit_usd"))
    return _with_lives(rows.sort("site_id", *order, "treatment", nulls_last=True), results).select(_ON_A_CARD)
