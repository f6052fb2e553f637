"""`python -m benchmarks.placebos`: before-after studies of works that were never built, on the real networks.

Sites are chosen in three ways, and the true CMF is 1. Then 30 % of their later crashes are removed.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from benchmarks.whole_runs import PROJECT
from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.evaluation.evaluate import evaluate_projects
from roadrisk.pipeline.features.site_sets import site_sets_of
from roadrisk.pipeline.feeds.cut import with_longer_history
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.works import Works
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import parse_settings

TUNED_ON = ("washington", "brazil-south", "houston", "cambridge", "london", "new-york", "montana")
HELD_OUT = ("berkeley", "leeds")
TREATED, BUSIEST, REMOVED_SHARE = 300, 30, 0.3
_YEARS_OF_WORKS = 4


@dataclass(frozen=True)
class Placebo:
    way: str
    year: int
    """The works take all of it."""
    sites: SiteSet
    """With the years that the study may see."""
    rule: str
    chosen: Indices


def load(network: str) -> SiteSet:
    """The network's kind of site that has the most crashes, with all their years."""
    folder, example = PROJECT.parent / "shared/data" / network, PROJECT / f"examples/{network}.toml"
    if not example.is_file():
        folder = PROJECT.parent / "shared/exports" / network
    settings = parse_settings(example.read_text() if example.is_file() else guess_configuration(folder).text)
    quiet = Notices(logs=False)
    drop = with_longer_history(read_drop(folder, settings, None, quiet, None), 30)
    site_sets = site_sets_of(drop, build_network(drop, settings, quiet), None, settings, quiet)
    return max(site_sets.values(), key=lambda sites: sites.crashes.height)


def placebos(sites: SiteSet, seed: int = 0) -> Iterator[Placebo]:
    """Five for each of up to four years of works. The rules of each way take turns."""
    first, last, random = sites.period.first_day.year, sites.period.last_day, np.random.default_rng(seed)
    years = np.linspace(first + 2, last.year - 1 - (last.month < 12), _YEARS_OF_WORKS).round().astype(int)
    graded = sites.crashes.filter(pl.col("severity").is_in(["K", "A"])) if "severity" in sites.crashes else None
    ka = graded if graded is not None and (graded["severity"] == "A").sum() > 4 * TREATED else None

    def counted(crashes: pl.DataFrame, years: int, before: int) -> Floats:
        rows = crashes.filter(pl.col("date").dt.year().is_between(before - years, before - 1))
        return np.bincount(rows["site"].to_numpy(), minlength=len(sites)).astype(float)

    def worst(score: Floats, count: int = TREATED) -> Indices:
        return np.lexsort((random.random(len(sites)), -score))[:count]

    def a_third(score: Floats) -> Indices:
        return random.permutation(worst(score, 3 * TREATED))[:TREATED]

    for turn, year in enumerate(np.unique(years).tolist(), seed):
        span = (2, 3, 2, 5)[turn % 4]
        recent, bad = counted(sites.crashes, span, year), partial(Placebo, "bad years", year, sites)
        yield bad(f"most for their size in {span} years", worst(recent / sites.ranked_size))
        if ka is not None and turn % 2:
            yield bad(f"most KA crashes in {span} years", worst(counted(ka, span, year)))
        else:
            yield bad(f"a third of the worst in {span} years", a_third(recent))

        span = (3, year - first, 2, 3)[turn % 4]
        yield Placebo(
            "busiest", year, sites, f"most in {span} years", worst(counted(sites.crashes, span, year), BUSIEST)
        )

        # The years that the choice went by are then taken from the records.
        span = min(3, (year - first) // 2)
        unseen, since = counted(sites.crashes, span, first + span), date(first + span, 1, 1)
        lasting = partial(Placebo, "lasting risk", year, sites.within(Period(first_day=since, last_day=last)))
        yield lasting("most for their size", worst(unseen / sites.ranked_size))
        if turn % 2:
            yield lasting("a third of the worst", a_third(unseen))
        else:
            yield lasting("every third with three crashes", np.flatnonzero(unseen >= 3)[::3])


def studied(placebo: Placebo, removed: float = 0.0) -> dict[str, Any]:
    """The pooled row of all crashes, or where there is none a project's row without figures."""
    sites, count = placebo.sites, len(placebo.chosen)
    is_after = pl.col("site").is_in(placebo.chosen.tolist()) & (pl.col("date").dt.year() > placebo.year)
    is_removed = is_after & pl.Series(np.random.default_rng(placebo.year).random(sites.crashes.height) < removed)
    nothing, unknown = pl.lit(None, pl.String), pl.lit(None, pl.Float64)
    rows = pl.DataFrame({"project": range(count), "site_id": sites.labels["site_id"].gather(placebo.chosen)})
    projects = rows.select(
        "project",
        project_id=pl.col("project").cast(pl.String),
        treatment=pl.lit("placebo"),
        start_date=date(placebo.year, 1, 1),
        end_date=date(placebo.year, 12, 31),
        cost_usd=unknown,
        shares_cost=False,
        **dict.fromkeys(("treatment_title", "place", "left_out"), nothing),
    )
    works = Works(projects, rows.with_columns(share=1.0, from_measure=unknown, to_measure=unknown))
    sites = replace(sites, crashes=sites.crashes.filter(~is_removed))
    table = evaluate_projects(works, [sites], Settings(), Notices(logs=False)).table
    return table.filter(crash_kind="all").row(0, named=True)


def measure(network: str, sites: SiteSet, seed: int = 0) -> Iterator[dict[str, Any]]:
    for placebo in placebos(sites, seed):
        about = {"network": network, "way": placebo.way, "rule": placebo.rule, "year": placebo.year}
        is_found = (studied(placebo, REMOVED_SHARE)["cmf_high"] or 1) < 1 if len(placebo.chosen) == TREATED else None
        yield about | studied(placebo) | {"is_found": is_found}


def summary(results: pl.DataFrame, *by: str) -> pl.DataFrame:
    """A failed check stretches the interval to 1, so `held_unaided` counts such a study as a miss."""
    holds, failed = (pl.col("cmf_low") <= 1) & (pl.col("cmf_high") >= 1), pl.col("self_check") == "failed"
    is_stretched = (pl.col("cmf_low") == 1) | (pl.col("cmf_high") == 1)
    figures = results.group_by(by, maintain_order=True).agg(
        placebos=pl.count("cmf"),
        declined=pl.col("cmf").null_count(),
        cmf=pl.median("cmf"),
        held=holds.mean(),
        held_unaided=(holds & ~is_stretched).mean(),
        width=(pl.col("cmf_high") - pl.col("cmf_low")).median(),
        failed=failed.sum(),
        hsm=pl.median("hsm_cmf"),
        hsm_held=((pl.col("hsm_cmf_low") <= 1) & (pl.col("hsm_cmf_high") >= 1)).mean(),
        found=pl.sum("is_found"),
        of=pl.count("is_found"),
    )
    return figures.sort(by)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.placebos", description=__doc__)
    parser.add_argument("networks", nargs="*", default=[*TUNED_ON, *HELD_OUT])
    parser.add_argument("--seed", type=int, default=0, help="another turn of the rules, and other random choices")
    options = parser.parse_args()
    rows = [row for network in options.networks for row in measure(network, load(network), options.seed)]
    results = pl.DataFrame(rows, infer_schema_length=None).with_columns(held_out=pl.col("network").is_in(HELD_OUT))
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, float_precision=3, tbl_formatting="MARKDOWN"):
        print(
            results.select(
                "network", "way", "rule", "year", "cmf", "cmf_low", "cmf_high", "chosen_for", "self_check", "is_found"
            )
        )
        for by in (["held_out"], ["held_out", "way"], ["held_out", "network"]):
            print(summary(results, *by))


if __name__ == "__main__":
    main()
