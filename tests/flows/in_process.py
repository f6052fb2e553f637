"""Runs a flow in this process, without Prefect."""

import json
import shutil
from datetime import UTC, datetime
from unittest import mock

import polars as pl
import pytest

from roadrisk.flows import prepared
from roadrisk.flows.job import FlowParameters, Job
from roadrisk.flows.run import run
from roadrisk.pipeline.core.identifiers import new_identifier
from tests.pipeline.simulated_towns import settings_of
from tests.pipeline.study.studies import studied


class PlainSteps:
    def __init__(self, _parameters):
        self.timings_s = {}

    def compute(self, _name, function, *args, **kwargs):
        return function(*args, **kwargs)

    transfer = compute

    def sharded(self, _name, function, shards):
        return [function(shard) for shard in shards]


def published(home, config="", flow=run, **options):
    """Runs a flow on `drop` in the folder `home`. Gives the run's tables, and the codes of its notices."""
    now, scratch = datetime.now(UTC), home / "out/scratch"
    scratch.mkdir(parents=True)
    job = Job(command="run", drop=home / "drop", models=home / "models", out=home / "out", **options)
    settings = settings_of(job.drop, config)
    parameters = FlowParameters(
        job=job, settings=settings, run_id=new_identifier(now), started_utc=now, scratch=scratch
    )
    try:
        with mock.patch.object(prepared, "Steps", PlainSteps):
            folder = flow(parameters).folder
    finally:
        shutil.rmtree(scratch)
    record = json.loads((folder / "run.json").read_text())
    tables = {path.stem: pl.read_parquet(path) for path in folder.glob("*.parquet")}
    _study_the_worst_sites(folder, tables, home / "worst")
    return tables, {notice["code"] for notice in record["warnings"] + record["notes"]}


def _study_the_worst_sites(run_folder, tables, out):
    """Whatever its drop is like, a run can be studied, and gives the figures of its own tables."""
    for sites in (tables[name] for name in ("hotspots", "intersections") if len(tables.get(name, ()))):
        site = sites.row(0, named=True)
        study = studied(out, site["site_id"], "road_diet", "lpi", "hfst", run=run_folder, cost="1M")
        assert study["crashes"] == site["observed_crashes"]
        assert study["expected_crashes"] == pytest.approx(site["expected_crashes"])
