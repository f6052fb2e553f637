"""What the command line asks for, whether it can be done here, and what a finished job has to show."""

from dataclasses import dataclass
from datetime import date, datetime
from importlib import util
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from roadrisk.flows.process.console import say, show_table, speaks_json
from roadrisk.pipeline.core.notices import Notice
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings

if TYPE_CHECKING:
    import polars as pl


class Job(Record):
    """Also the parameter of the served deployment."""

    command: Literal["train", "score", "run"]
    drop: Path
    models: Path
    out: Path | None = None
    config: Path | None = None
    as_of: date | None = None
    hours: int = 0
    outlook_from: str | None = None
    dask: str | None = None
    budget_usd: float | None = None

    @property
    def target(self) -> Path:
        """The folder that the job locks, and where it records the attempt."""
        return self.out or self.models

    def load_settings(self) -> Settings:
        """The configuration, under the command line's budget."""
        settings = load_settings(self.drop, self.config)
        if self.budget_usd is None:
            return settings
        programme = settings.programme.model_copy(update={"budget_usd": self.budget_usd})
        return settings.model_copy(update={"programme": programme})


class FlowParameters(Record):
    """What each flow is given for one attempt at a job."""

    job: Job
    settings: Settings
    run_id: str
    started_utc: datetime
    scratch: Path
    """An empty folder inside the job's locked target."""
    server_notices: list[Notice] = []
    """What was said about the Prefect server before the flow began."""


def require_fitting_libraries() -> None:
    if not all(util.find_spec(name) for name in ("onnx", "statsmodels", "sklearn")):
        raise ConfigurationError(
            "This installation can score but not train: the fitting libraries are missing.",
            "Train with the default image or a full installation, and use `roadrisk score` here.",
        )


def require_dask() -> None:
    if util.find_spec("prefect_dask") is None:
        raise ConfigurationError(
            "--dask needs prefect-dask, which is not installed.",
            'Install the extra with `pip install ".[dask]"`, or build the image with `--build-arg DASK=1`.',
        )


def require_drop(drop: Path) -> None:
    if not drop.is_dir():
        raise ConfigurationError(f"There is no folder {drop}.", "Name the folder that holds the exported files.")


def check_folders(job: Job) -> None:
    refuse_unusable_folder("--models", job.models, job.drop)
    if job.out:
        refuse_unusable_folder("--out", job.out, job.drop)


def refuse_unusable_folder(option: str, folder: Path, drop: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ConfigurationError(f"{option} {folder} is a file.", "Name a folder; it is made if it is missing.")
    if folder.resolve() == drop.resolve():
        raise ConfigurationError(f"{option} is the drop itself, which is never written.", "Name another folder.")


@dataclass(frozen=True)
class Outcome:
    bundle_id: str
    warnings: list[Notice]


@dataclass(frozen=True)
class Trained(Outcome):
    folder: Path
    is_current: bool


@dataclass(frozen=True)
class TopList:
    title: str
    sites: "pl.DataFrame"
    """With `ranked_value`, the figure that orders them."""
    ranked_heading: str


@dataclass(frozen=True)
class Published(Outcome):
    run_id: str
    folder: Path
    lists: list[TopList]
    findings: list[str]


def show_outcome(outcome: Outcome) -> None:
    if isinstance(outcome, Published):
        _show_run(outcome)
    elif isinstance(outcome, Trained):
        status = "is now current" if outcome.is_current else "is stored, but not current"
        say(f"Bundle {outcome.bundle_id} {status}: {outcome.folder}", bundle_id=outcome.bundle_id, exit_status=0)


def _show_run(run: Published) -> None:
    if not speaks_json():
        for top in run.lists:
            place = {"route_id": "Route", "from_measure": "From", "to_measure": "To"}
            if "name" in top.sites:
                place = {"name": "Place"} if top.sites["name"].count() else {"site_id": "Site"}
            headings = {"site_rank": "Rank", **place, "observed_crashes": "Crashes seen"}
            headings |= {"expected_crashes": "Expected a year", "ranked_value": top.ranked_heading}
            if top.sites["ranked_value"].is_close(top.sites["expected_crashes"], rel_tol=1e-6).all():
                del headings["ranked_value"]
            say(f"\n{top.title}:\n")
            show_table([*headings.values(), "Main reason"], top.sites.select(*headings, "reason_1").rows())
        for finding in run.findings:
            say(f"\n{finding}")
        say("")
        if run.warnings:
            say(f"Warnings: {len(run.warnings)}. They are listed above, in the report and in run.json.")
        say(f"Open {run.folder / 'report.html'} in a browser.")
    facts = {"run_id": run.run_id, "bundle_id": run.bundle_id, "folder": run.folder, "exit_status": 0}
    say(f"The tables and GIS files of run {run.run_id} are in {run.folder}", **facts)
