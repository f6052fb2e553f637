"""No drop ends `run`, or the next night's `score`, with status 1: each gives a sound result or an explained refusal."""

import polars as pl
import pytest

from roadrisk.flows.run import run
from roadrisk.flows.score import score
from roadrisk.schemas.errors import BundleError, ConfigurationError, DropRefusedError
from roadrisk.schemas.fields.patterns import CONDITIONS
from tests.flows.in_process import published
from tests.flows.random_drops import draw_drop, write_feeds


def check_figures(tables):
    sites = pl.concat(
        (tables[kind] for kind in ("hotspots", "intersections") if kind in tables), how="diagonal_relaxed"
    )
    assert sites["site_id"].is_unique().all()
    assert sites["observed_crashes"].sum() == tables["crashes"]["site_id"].count()
    assert (sites["expected_crashes"].is_finite() & (sites["expected_crashes"] >= 0)).all(ignore_nulls=False)
    for name, table in tables.items():
        broken = [column.name for column in table.select(pl.selectors.float()) if not column.is_finite().all()]
        assert not broken, name
    if "patterns" in tables:
        groups = tables["patterns"].filter(~pl.col("pattern").is_in(CONDITIONS))
        totals = groups.group_by("site_id").agg(total=pl.col("expected_crashes").sum()).join(sites, on="site_id")
        assert totals["total"].to_list() == pytest.approx(totals["expected_crashes"].to_list(), rel=1e-4, abs=1e-6)


def two_nights(home, seed):
    """None if both nights are published, or else the refusal."""
    drop = draw_drop(home / "drop", seed)

    def night(flow, feeds):
        write_feeds(home / "drop", feeds)
        check_figures(published(home, drop.config, flow, **drop.options)[0])

    try:
        night(run, drop.nights[0])
        try:
            night(score, drop.nights[1])
        except BundleError:
            night(run, drop.nights[1])  # as its remedy says
    except (ConfigurationError, DropRefusedError) as refusal:
        return refusal
    except Exception as error:
        error.add_note(f"The drop of seed {seed} is in {home}.")
        raise
    return None


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(7), range(7, 35)], ids=str)
def test_random_drops_end_in_a_result_or_now_and_then_in_an_explained_refusal(tmp_path, seeds):
    refusals = {seed: refusal for seed in seeds if (refusal := two_nights(tmp_path / str(seed), seed))}

    assert len(refusals) <= len(seeds) / 4, refusals
