"""Opens a published run for a study. It needs neither the drop nor the models."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import polars as pl
import polars.selectors as cs

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.diagnosis.marks import pattern_marks
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.stored import reopened
from roadrisk.pipeline.publish.basis import BASIS_FOLDER, Basis, BasisRecord
from roadrisk.pipeline.publish.casualties import Casualties, with_casualties
from roadrisk.pipeline.publish.report_parts.wording import place_names
from roadrisk.pipeline.study.earlier import earlier_basis
from roadrisk.pipeline.treatments.catalogue import Catalogue, catalogue_of
from roadrisk.pipeline.treatments.treatment_file import Row, read_rows
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings

IS_SEGMENT = pl.col("site_kind") == "segment"
_RECORD = "run.json"
_NEWEST_FORMAT = 3
_SITE_TABLES = {"segment": "hotspots", "intersection": "intersections"}
_PUBLISHED = {
    **dict.fromkeys(("site_rank", "observed_crashes", "observed_ka"), pl.Int64),
    **dict.fromkeys(("history_years", "similar_crashes", "expected_pedestrian", "expected_bicycle"), pl.Float64),
    **dict.fromkeys(("diagnosis", "treated"), pl.String),
    "geometry": pl.Binary,
}
_STUDY_SETTINGS = {
    "funder": None,
    "severity": {"costs_usd"},
    "programme": {"discount_rate", "period_years", "crash_costs_usd", "project_fixed_usd"},
    "report": {"legal_notice", "crash_ids"},
}
"""What a study's own configuration may change. The rest made the run, and stays."""


@dataclass(frozen=True)
class Run:
    folder: Path
    run_id: str
    history: Period
    settings: Settings
    basis: BasisRecord
    is_earlier: bool
    """From a release that published no basis."""
    sites: pl.DataFrame
    """The basis's, with the published ranks, counts and shapes, and a `label`."""
    network: Network
    crashes: pl.DataFrame | None
    """Those of every year that have a site, numbered as `crash`. None where the run lists none."""
    casualties: Casualties
    catalogue: Catalogue

    def table(self, name: str) -> pl.LazyFrame | None:
        return _scan(self.folder, name)

    @cached_property
    def marks(self) -> pl.DataFrame:
        """Each crash's patterns, null where one is not recorded."""
        assert self.crashes is not None
        return pattern_marks(self.crashes, self.settings.network.timezone)


def open_run(path: Path, config: Path | None = None) -> Run:
    """`path` is a run's folder, or an output folder, which stands for its newest run."""
    folder = _run_folder(path)
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        if record["format_version"] > _NEWEST_FORMAT:
            raise ConfigurationError(f"{path} is from a newer roadrisk.", "Upgrade roadrisk to study it.")
        return _opened(folder, record, config)
    except (FileNotFoundError, KeyError, ValueError, pl.exceptions.PolarsError) as error:
        raise ConfigurationError(
            f"The run in {path} is damaged, incomplete or from a newer roadrisk: {str(error).splitlines()[0]}.",
            f"Copy its whole folder again, with `{BASIS_FOLDER}` inside it, or study another run.",
        ) from None


def _run_folder(path: Path) -> Path:
    """Resolved, since `latest` may be switched while it is read."""
    if (path / "current.txt").is_file():
        path = path / "runs" / (path / "current.txt").read_text(errors="replace").strip()
    if not (path / _RECORD).is_file():
        raise ConfigurationError(
            f"{path} is not a run of roadrisk: it has no {_RECORD}.",
            "Name the folder that `score` or `run` got as --out, or its `latest`.",
        )
    return path.resolve()


def _opened(folder: Path, record: dict, config: Path | None) -> Run:
    history, settings = Period.model_validate(record["history"]), Settings.model_validate(record["settings"])
    kinds = {kind: table for kind, name in _SITE_TABLES.items() if (table := _scan(folder, name)) is not None}
    stacked = pl.concat(
        (table.with_columns(site_kind=pl.lit(kind)) for kind, table in kinds.items()), how="diagonal_relaxed"
    )
    published = _with_columns(stacked.collect(), _PUBLISHED)
    listed = _scan(folder, "crashes")
    crashes = None if listed is None else listed.drop("geometry", strict=False).collect()
    crashes = None if crashes is None or crashes.is_empty() else crashes
    is_earlier = not (folder / BASIS_FOLDER).exists()
    basis = earlier_basis(published, crashes, history, settings) if is_earlier else Basis.read(folder)

    sites = basis.tables["sites"].drop(_PUBLISHED, strict=False)
    sites = sites.join(published.select("site_id", *_PUBLISHED), on="site_id", maintain_order="left")
    sites = _with_columns(sites, {"intersection_id": pl.String})
    sites = sites.with_columns(label=place_names(sites, settings.network.measure_unit))
    network = reopened(
        basis.tables, sites.filter(IS_SEGMENT), sites.filter(~IS_SEGMENT), history, settings, basis.record.is_streets
    )
    casualties = Casualties("crashes", [])
    if crashes is not None:
        crashes = _counted(
            pl.concat([crashes, basis.tables.get("crashes", pl.DataFrame())], how="diagonal_relaxed"), settings
        )
        crashes, casualties = with_casualties(crashes, basis.record.people_per_crash is not None, is_graded=False)

    own_files: Sequence[Sequence[Row]] = basis.record.treatment_files
    if config:
        given = load_settings(config.parent, config)
        settings = _overruled(settings, given)
        # The configuration that made the run may lie apart from the drop, to which its files are relative.
        held = {Path(name).name for name in settings.programme.treatment_files if own_files}
        paths = (path for path in map(Path, given.programme.treatment_files) if path.exists() or path.name not in held)
        own_files = [*own_files, *(list(read_rows(path, given)) for path in paths)]
    catalogue = catalogue_of(own_files, settings)
    about = (folder, record["run_id"], history, settings, basis.record, is_earlier)
    return Run(*about, sites, network, crashes, casualties, catalogue)


def _scan(folder: Path, name: str) -> pl.LazyFrame | None:
    path = folder / f"{name}.parquet"
    return pl.scan_parquet(path, glob=False) if path.exists() else None


def _with_columns(table: pl.DataFrame, types: dict) -> pl.DataFrame:
    return table.with_columns(pl.lit(None, kind).alias(name) for name, kind in types.items() if name not in table)


def _counted(crashes: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Those that the sites' figures count, which `[ranking] crash_types` may narrow."""
    crashes = crashes.with_columns((cs.categorical() | cs.enum()).cast(pl.String))
    places = dict.fromkeys(("measure", "latitude", "longitude"), pl.Float64)
    crashes = _with_columns(crashes, places | dict.fromkeys(("route_id", "date_precision", "crash_type"), pl.String))
    if types := settings.ranking.crash_types:
        wanted = [name.strip().lower() for name in types]
        crashes = crashes.filter(pl.col("crash_type").str.strip_chars().str.to_lowercase().is_in(wanted))
    return crashes.with_columns(pl.col("date_precision").fill_null("day")).with_row_index("crash")


def _overruled(settings: Settings, given: Settings) -> Settings:
    tables = {}
    for name, keys in _STUDY_SETTINGS.items():
        own = getattr(given, name)
        stated = own.model_fields_set & (keys or own.model_fields_set)
        tables[name] = getattr(settings, name).model_copy(update={key: getattr(own, key) for key in stated})
    return settings.model_copy(update=tables)
