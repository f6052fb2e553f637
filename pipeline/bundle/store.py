"""The models folder: every bundle under `bundles/`, and `current.json`, which marks the one in use."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal

from roadrisk.pipeline.bundle.folder import (
    Bundle,
    TrainingBasis,
    read_bundle,
    read_manifest,
    refuse_newer_format,
    write_bundle,
)
from roadrisk.pipeline.core.durable import move_into_place, replace_text
from roadrisk.pipeline.core.identifiers import identifiers_in
from roadrisk.schemas.errors import BundleError
from roadrisk.schemas.record import Record

MARKER = "current.json"

_CHOOSE_AGAIN = "Choose one from `roadrisk bundles` with `roadrisk rollback --to ID`, or run `roadrisk train`."


class Marker(Record):
    format_version: Literal[1] = 1
    bundle_id: str
    earlier: list[str] = []
    """The bundles that were current before, oldest first; a roll-back takes the last."""
    decided_utc: datetime
    """When a training or a roll-back last settled which bundle is current."""
    basis: TrainingBasis
    """What the last training saw, even if its bundle was turned down or rolled back."""


@dataclass(frozen=True)
class BundleStore:
    """Reading needs no lock. Methods that write take the scratch folder of `sole_writer`."""

    folder: Path

    def bundle_ids(self) -> list[str]:
        return identifiers_in(self.folder / "bundles")

    def path_of(self, bundle_id: str) -> Path:
        return self.folder / "bundles" / bundle_id

    def marker(self) -> Marker | None:
        path = self.folder / MARKER
        try:
            content = path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        refuse_newer_format(path, content, newest=1)
        try:
            return Marker.model_validate_json(content)
        except ValueError as error:
            raise BundleError(
                f"{path} is damaged, so the current bundle is unknown.",
                _CHOOSE_AGAIN,
            ) from error

    def load(self, bundle_id: str) -> Bundle:
        if bundle_id not in self.bundle_ids():
            raise BundleError(
                f"There is no bundle {bundle_id} in {self.folder}.",
                _CHOOSE_AGAIN,
            )
        return read_bundle(self.path_of(bundle_id))

    def current(self) -> Bundle:
        marker = self.marker()
        if marker is None:
            raise BundleError(
                f"There is no current bundle in {self.folder}.",
                "Check --models, or make one with `roadrisk train` or `roadrisk run`.",
            )
        return self.load(marker.bundle_id)

    def trained_on(self, basis: TrainingBasis) -> Bundle | None:
        """The newest sound bundle that saw the same days, feeds and settings."""
        for bundle_id in reversed(self.bundle_ids()):
            with suppress(BundleError):
                if read_manifest(self.path_of(bundle_id)).provenance.basis == basis:
                    return self.load(bundle_id)
        return None

    def newer_than(self, serving: Bundle) -> Bundle | None:
        """The last training's bundle, where it was turned down or rolled back and this older one is current."""
        marker = self._marker_if_readable()
        if marker is None or marker.bundle_id != serving.bundle_id:
            return None
        last = None if self.bundle_ids()[-1:] == [serving.bundle_id] else self.trained_on(marker.basis)
        return last if last and last.provenance.created_utc > serving.provenance.created_utc else None

    def add(self, bundle: Bundle, scratch: Path) -> None:
        write_bundle(scratch / bundle.bundle_id, bundle)
        move_into_place(scratch / bundle.bundle_id, self.path_of(bundle.bundle_id))

    def settle(self, bundle_id: str, basis: TrainingBasis, now_utc: datetime, scratch: Path) -> None:
        """Mark this bundle as current, or confirm it, after a training on `basis`."""
        marker = self._marker_if_readable()
        earlier = [name for name in (*marker.earlier, marker.bundle_id) if name != bundle_id] if marker else []
        self._mark(Marker(bundle_id=bundle_id, earlier=earlier, decided_utc=now_utc, basis=basis), scratch)

    def roll_back(self, bundle_id: str | None, now_utc: datetime, scratch: Path) -> Bundle:
        """Make the named bundle current, or else the one that was current before."""
        marker = self._marker_if_readable() if bundle_id else self.marker()
        if bundle_id:
            bundle = self.load(bundle_id)
            self.settle(bundle_id, marker.basis if marker else bundle.provenance.basis, now_utc, scratch)
            return bundle
        if marker is None or not marker.earlier:
            raise BundleError(
                f"No bundle in {self.folder} was current before this one.",
                "Choose one from `roadrisk bundles` and name it with --to.",
            )
        *earlier, bundle_id = marker.earlier
        bundle = self.load(bundle_id)
        self._mark(Marker(bundle_id=bundle_id, earlier=earlier, decided_utc=now_utc, basis=marker.basis), scratch)
        return bundle

    def _marker_if_readable(self) -> Marker | None:
        try:
            return self.marker()
        except BundleError:
            return None

    def _mark(self, marker: Marker, scratch: Path) -> None:
        replace_text(self.folder / MARKER, marker.model_dump_json(indent=1) + "\n", scratch)
