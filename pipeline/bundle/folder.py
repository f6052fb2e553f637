"""One bundle as a folder: `manifest.json`, which says what it holds and was trained on, and a subfolder a part."""

import hashlib
import json
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Literal

from pydantic import JsonValue, TypeAdapter

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.exhibits import Exhibit
from roadrisk.pipeline.core.notices import Notice
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import InputFile
from roadrisk.schemas.errors import BundleError
from roadrisk.schemas.record import Record
from roadrisk.schemas.units import MeasureUnit

FORMAT_VERSION = 3
"""Each version has only added parts, files and keys that have defaults, so an older bundle is read as it stands."""

PartName = Literal[
    "ranking",
    "intersections",
    "patterns",
    "intersection_patterns",
    "corridors",
    "outlook",
    "barriers",
    "vehicle_risk",
    "drop_profile",
]
MANIFEST = "manifest.json"
MANIFEST_HASH = "manifest.sha256"
EXHIBITS = "exhibits.json"

_EXHIBIT_LIST = TypeAdapter(tuple[Exhibit, ...])


class TrainingBasis(Record):
    """What a training saw. `run` retrains when the drop has moved on from it."""

    as_of: date
    feeds: list[str]
    settings: dict[str, JsonValue]
    """The tables of the configuration that shape the models, without their defaults."""


class Provenance(Record):
    bundle_id: str
    created_utc: datetime
    roadrisk_version: str
    basis: TrainingBasis
    training_period: Period
    measure_unit: MeasureUnit
    simulated: bool
    deviance_ratio: float | None
    """The backtest's deviance over that of the HSM method; null where the history was too short for one."""
    inputs: list[InputFile]
    notices: list[Notice]


class PartEntry(Record):
    record: dict[str, JsonValue]
    """The part's features, encodings and metrics."""
    sha256: dict[str, str]
    """By the name of each file in the part's folder."""


class Manifest(Record):
    format_version: Literal[1, 2, 3] = 3
    provenance: Provenance
    parts: dict[PartName, PartEntry]


@dataclass(frozen=True)
class Bundle:
    provenance: Provenance
    parts: dict[PartName, Part]

    @property
    def bundle_id(self) -> str:
        return self.provenance.bundle_id

    @property
    def exhibits(self) -> list[Exhibit]:
        return [exhibit for part in self.parts.values() for exhibit in part.exhibits]


def write_bundle(folder: Path, bundle: Bundle) -> None:
    entries = {}
    for name, part in bundle.parts.items():
        # A chart may hold NaN, which JSON lacks; as null it would not read back as a number.
        exhibits = json.dumps(_EXHIBIT_LIST.dump_python(part.exhibits)).encode()
        files = {**part.files, EXHIBITS: exhibits}
        (folder / name).mkdir(parents=True)
        for file_name, content in files.items():
            (folder / name / file_name).write_bytes(content)
        entries[name] = PartEntry(record=part.record, sha256={key: _sha256(value) for key, value in files.items()})
    manifest = Manifest(provenance=bundle.provenance, parts=entries).model_dump_json(indent=1).encode()
    (folder / MANIFEST).write_bytes(manifest)
    (folder / MANIFEST_HASH).write_bytes(f"{_sha256(manifest)}  {MANIFEST}\n".encode())


def read_manifest(folder: Path) -> Manifest:
    content = _read(folder, MANIFEST)
    refuse_newer_format(folder / MANIFEST, content, FORMAT_VERSION)
    if _read(folder, MANIFEST_HASH).split()[:1] != [_sha256(content).encode()]:
        raise _damaged(folder, f"{MANIFEST} does not match its hash")
    try:
        return Manifest.model_validate_json(content)
    except ValueError as error:
        raise _damaged(folder, f"{MANIFEST} is not a manifest") from error


def read_bundle(folder: Path) -> Bundle:
    """The whole bundle, every byte checked against its hash."""
    manifest = read_manifest(folder)
    parts = {}
    for name, entry in manifest.parts.items():
        files = {file_name: _read(folder, f"{name}/{file_name}") for file_name in entry.sha256}
        for file_name, content in files.items():
            if _sha256(content) != entry.sha256[file_name]:
                raise _damaged(folder, f"{name}/{file_name} does not match its hash")
        exhibits = _EXHIBIT_LIST.validate_json(files.pop(EXHIBITS))
        parts[name] = Part(entry.record, files, exhibits)
    return Bundle(manifest.provenance, parts)


def refuse_newer_format(path: Path, content: bytes, newest: int) -> None:
    """Comes before every other check, since a later format may define those otherwise."""
    try:
        version = int(json.loads(content)["format_version"])
    except (ValueError, TypeError, KeyError):
        return
    if version > newest:
        raise BundleError(
            f"{path} has format {version}, and this roadrisk reads formats up to {newest}.",
            "Upgrade roadrisk, or make a bundle with this version by `roadrisk train`.",
        )


def _read(folder: Path, name: str) -> bytes:
    try:
        return (folder / name).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise _damaged(folder, f"{name} is missing") from None


def _damaged(folder: Path, fault: str) -> BundleError:
    return BundleError(
        f"The bundle in {folder} is damaged: {fault}.",
        "Restore it from a backup, go back with `roadrisk rollback`, or make a new one with `roadrisk train`.",
    )


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
