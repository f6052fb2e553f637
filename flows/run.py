"""The `run` flow: `train` if that is due, then `score`, from one reading of the drop."""

from datetime import UTC, datetime

from roadrisk.flows.job import FlowParameters, Published
from roadrisk.flows.prepared import PreparedDrop, bundle_in_use, prepare, why_unfit
from roadrisk.flows.process.console import log
from roadrisk.flows.process.failures import explained
from roadrisk.flows.score import compare_with_earlier_drops, open_draft, score_and_publish
from roadrisk.flows.train import train_and_store
from roadrisk.pipeline.bundle.renewal import staleness, training_basis
from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.publish.lock import sole_writer


def run(parameters: FlowParameters) -> Published:
    """Trains if there is no bundle or it is stale, then scores."""
    store = BundleStore(parameters.job.models)
    draft = open_draft(parameters)
    prepared = prepare(parameters, data_docs=draft / "validation")
    reason, can_score = prepared.steps.transfer("Check the bundle's age and fit", _reason_to_train, prepared, store)
    if reason is not None:
        compare_with_earlier_drops(prepared, trained_on=None)
        _retrain(prepared, store, reason, can_score)
    return score_and_publish(prepared, draft)


def _retrain(prepared: PreparedDrop, store: BundleStore, reason: str, can_score: bool) -> None:
    prepared.notices.info("training", f"Training a new bundle, since {reason}.")
    try:
        with sole_writer(store.folder, "bundles") as scratch:
            train_and_store(prepared, store, scratch)
    except Exception as error:
        if not can_score:
            raise
        # An older bundle that still fits is better than a night without a ranking.
        failure = explained(error)
        if failure is None:
            log.error("Training failed.", exc_info=error)
        # A library's message may quote the data, so it stays in the log.
        cause = f"{failure.cause} {failure.remedy}" if failure else f"The log has the {type(error).__name__}."
        prepared.notices.warn("retraining_failed", f"Retraining failed, so this run uses the current bundle. {cause}")


def _reason_to_train(prepared: PreparedDrop, store: BundleStore) -> tuple[str | None, bool]:
    """Why to train, if at all, and whether the run could go on without."""
    marker = store.marker()
    if marker is None:
        return "there is none yet", False
    bundle = bundle_in_use(prepared, store)
    if unfit := why_unfit(prepared, bundle):
        return f"{bundle.bundle_id} does not fit this drop: {unfit}", False
    if bundle.bundle_id != marker.bundle_id:
        return None, True
    basis = training_basis(prepared.drop, prepared.settings)
    return staleness(marker, basis, datetime.now(UTC), prepared.settings.operations.retrain_after_days), True
