"""Small bundles and runs that need no training."""

from datetime import UTC, date, datetime

from roadrisk.pipeline.bundle.folder import Bundle, Provenance, TrainingBasis
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.core.exhibits import ChartExhibit, Series
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.publish.lock import sole_writer
from roadrisk.pipeline.publish.runs import RunStore

NOW = datetime(2026, 3, 1, 2, tzinfo=UTC)
BASIS = TrainingBasis(as_of=date(2025, 12, 31), feeds=["crashes", "roads"], settings={})
RUN_FILES = ("run.json", "hotspots.parquet", "validation/index.html")


def identifier(number):
    return f"202603{number:02}T020000Z-00ab"


def bundle(number, deviance_ratio=0.9):
    provenance = Provenance(
        bundle_id=identifier(number),
        created_utc=NOW,
        roadrisk_version="1.0.0",
        basis=BASIS,
        training_period=Period(first_day=date(2021, 1, 1), last_day=BASIS.as_of),
        measure_unit="mi",
        simulated=True,
        deviance_ratio=deviance_ratio,
        inputs=[],
        notices=[],
    )
    chart = ChartExhibit(title="CURE", x_label="AADT", y_label="Sum", series=[Series(name="a", x=[1], y=[2])])
    return Bundle(provenance, {"ranking": Part({"k": 0.25}, {"prior.onnx": b"graph %d" % number}, (chart,))})


def store_bundle(folder, number):
    store = BundleStore(folder)
    with sole_writer(folder, "bundles") as scratch:
        store.add(bundle(number), scratch)
        store.settle(identifier(number), BASIS, NOW, scratch)
    return store


def publish_run(folder, number, keep=0):
    """Every file of the run holds the run's id."""
    runs, run_id = RunStore(folder), identifier(number)
    with sole_writer(folder, "runs") as scratch:
        runs.repair_latest(scratch)
        (scratch / run_id / "validation").mkdir(parents=True)
        for name in RUN_FILES:
            (scratch / run_id / name).write_text(run_id)
        runs.publish(scratch / run_id, run_id, scratch)
        runs.prune(keep, scratch)
    return runs


def shown_run(folder):
    """The one run that the folder holds, whole."""
    (run_id,) = {(folder / name).read_text() for name in RUN_FILES}
    return run_id


def refuse_links(*_, **__):
    raise OSError(95, "Operation not supported")
