"""The `train` flow: fits a new bundle, stores it, and decides whether it takes over."""

from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from roadrisk.flows.job import FlowParameters, Trained, require_fitting_libraries
from roadrisk.flows.prepared import PreparedDrop, is_hindcast, prepare, why_unfit
from roadrisk.pipeline.bundle.folder import Bundle, PartName, Provenance
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.renewal import shortfall, training_basis, warn_of_newer
from roadrisk.pipeline.bundle.store import BundleStore
from roadrisk.pipeline.core.identifiers import new_identifier
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.site_sets import PATTERN_PARTS
from roadrisk.pipeline.ranking.corridors import backtest_corridors
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.stored import RankingRecord
from roadrisk.schemas.errors import BundleError


def train(parameters: FlowParameters) -> Trained:
    """Fits, compares and exports the models as a new bundle."""
    prepared = prepare(parameters, data_docs=None)
    return train_and_store(prepared, BundleStore(parameters.job.models), parameters.scratch)


def train_and_store(prepared: PreparedDrop, store: BundleStore, scratch: Path) -> Trained:
    """The caller holds the lock of the models folder."""
    require_fitting_libraries()
    from roadrisk.pipeline.barriers.train import train_barriers
    from roadrisk.pipeline.diagnosis.train import train_patterns
    from roadrisk.pipeline.models.exposure_risk.vehicle import train_vehicle_risk
    from roadrisk.pipeline.outlook.train import train_outlook
    from roadrisk.pipeline.screening.train import train_screening

    drop, network, settings, notices = prepared.drop, prepared.network, prepared.settings, prepared.notices
    step = prepared.steps.compute
    parts: dict[PartName, Part | None] = {"drop_profile": Part(prepared.profile.model_dump(mode="json"))}
    scores = {}
    for name, sites in prepared.site_sets.items():
        parts[name] = screening = step("Fit and backtest the yearly models", train_screening, sites, settings, notices)
        scores[name] = step("Score the sites", score_sites, sites, screening, settings, Notices(logs=False))
        parts[PATTERN_PARTS[name]] = step(
            "Fit the crash patterns", train_patterns, scores[name], settings, notices.about(sites.title)
        )
    if "ranking" in scores:
        patterns = [parts[PATTERN_PARTS[name]] for name in scores]
        parts["corridors"] = step(
            "Backtest the corridors", backtest_corridors, network, [*scores.values()], patterns, settings
        )
    parts["outlook"] = step("Fit the hourly models", train_outlook, drop, network, settings, notices)
    if drop.barriers is not None:
        parts["barriers"] = step("Fit the barrier model", train_barriers, drop, network, settings, notices)
    if drop.vehicles is not None:
        parts["vehicle_risk"] = step("Fit the vehicle model", train_vehicle_risk, drop, settings, notices)
    bundle = _bundle_of(prepared, {name: part for name, part in parts.items() if part is not None})
    step("Store the bundle", store.add, bundle, scratch)
    is_current = step("Choose the current bundle", _choose_current, prepared, store, bundle, scratch)
    return Trained(bundle.bundle_id, notices.warnings, store.path_of(bundle.bundle_id), is_current)


def _bundle_of(prepared: PreparedDrop, parts: dict[PartName, Part]) -> Bundle:
    drop, network, settings, notices = prepared.drop, prepared.network, prepared.settings, prepared.notices
    backtest = next(filter(None, (RankingRecord.of(parts[name]).backtest for name in prepared.site_sets)), None)
    now = datetime.now(UTC)
    provenance = Provenance(
        bundle_id=new_identifier(now),
        created_utc=now,
        roadrisk_version=metadata.version("roadrisk"),
        basis=training_basis(drop, settings),
        training_period=network.history,
        measure_unit=network.measure_unit,
        simulated=settings.network.simulated,
        deviance_ratio=backtest.deviance_ratio if backtest else None,
        inputs=list(drop.inputs),
        notices=list(notices.items),
    )
    return Bundle(provenance, parts)


def _choose_current(prepared: PreparedDrop, store: BundleStore, new: Bundle, scratch: Path) -> bool:
    """Whether the new bundle became current."""
    chosen = new
    try:
        current = store.current()
    except BundleError as error:
        if len(store.bundle_ids()) > 1:
            prepared.notices.warn("bundle_replaced", f"{error.cause} The new bundle takes its place.")
    else:
        if is_hindcast(prepared, current):
            prepared.notices.info(
                "bundle_for_earlier_date",
                f"Bundle {new.bundle_id} serves only runs with --as-of {prepared.drop.as_of}. "
                f"{current.bundle_id}, which has seen later days, stays current.",
            )
            return False
        tolerance = prepared.settings.operations.backtest_tolerance
        worse = shortfall(new.provenance, current.provenance, tolerance)
        if worse and (unfit := why_unfit(prepared, current)):
            prepared.notices.warn(
                "bundle_worse_but_needed",
                f"Bundle {new.bundle_id} is worse than the one before: {worse}. It becomes current all the same, "
                f"since that one does not fit this drop: {unfit}. Check the drop for lost columns or years.",
            )
        elif worse:
            chosen = current
            warn_of_newer(new.provenance, current.provenance, tolerance, prepared.notices)
    store.settle(chosen.bundle_id, new.provenance.basis, new.provenance.created_utc, scratch)
    return chosen is new
