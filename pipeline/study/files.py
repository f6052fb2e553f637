"""Writes the studies' folder: for each place its page, its crashes, its figures and its workbook."""

import json
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import polars as pl

from roadrisk.pipeline.publish.spreadsheets import write_spreadsheet_csv
from roadrisk.pipeline.study.page import write_index, write_page
from roadrisk.pipeline.study.project import Project
from roadrisk.pipeline.study.run import Run
from roadrisk.pipeline.study.study import Study
from roadrisk.pipeline.study.workbook import write_study_workbook
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.fields.crashes import LOCATED_CRASHES

FORMAT_VERSION = 1
PAGE, CRASHES, FIGURES, WORKBOOK, SUMMARY = "study.html", "crashes.csv", "study.json", "study.xlsx", "studies.csv"
_FILES = (PAGE, CRASHES, WORKBOOK, SUMMARY, FIGURES)
_LONGEST_FOLDER_NAME = 50


def refuse_taken_folder(out: Path, run: Run, inputs: Sequence[Path]) -> None:
    """A drop and a run each have a `crashes.csv` of their own."""
    if out.exists() and not out.is_dir():
        raise ConfigurationError(f"--out {out} is a file.", "Name a folder; it is made if it is missing.")
    if out.resolve().is_relative_to(run.folder):
        raise ConfigurationError(f"--out {out} is within the run, which is never changed.", "Name another folder.")
    taken = [] if _earlier_figures(out) else [out / name for name in _FILES if (out / name).exists()]
    taken += [path for path in inputs if path.resolve() in (out.resolve() / name for name in _FILES)]
    if taken:
        raise ConfigurationError(
            f"The study would replace {taken[0]}, which is no study's.", "Name another folder as --out."
        )


def write_studies(out: Path, studies: Sequence[Study], run: Run) -> None:
    """One place goes into `out` itself. Of several, each gets a folder, and `out` has them side by side.

    Nothing is replaced until all of it is written. An earlier study's files then go, so that none is taken for new.
    """
    out.mkdir(parents=True, exist_ok=True)
    names = ["."] if len(studies) == 1 else [_folder_name(at, study) for at, study in enumerate(studies, 1)]
    with tempfile.TemporaryDirectory(dir=out, prefix=".") as scratch:
        draft, crashes = Path(scratch), [_crash_rows(study, run) for study in studies]
        figures = [_figures(study, run) for study in studies]
        for name, study, its_crashes, its_figures in zip(names, studies, crashes, figures, strict=True):
            (folder := draft / name).mkdir(exist_ok=True)
            write_page(folder / PAGE, study, run)
            write_spreadsheet_csv(folder / CRASHES, its_crashes)
            _write_json(folder / FIGURES, its_figures)
            if any(project.figures for project in study.projects):
                write_study_workbook(folder / WORKBOOK, study, run)
        if len(studies) > 1:
            listed = [{"folder": name} | each for name, each in zip(names, figures, strict=True)]
            every = (
                rows.select(pl.lit(study.place.title).alias("place"), pl.all())
                for study, rows in zip(studies, crashes, strict=True)
            )
            write_index(draft / PAGE, list(zip(names, studies, strict=True)), run)
            write_spreadsheet_csv(draft / CRASHES, pl.concat(every, how="diagonal_relaxed"))
            write_spreadsheet_csv(draft / SUMMARY, _summary(listed))
            _write_json(draft / FIGURES, {"studies": listed})
        for folder in {*_earlier_folders(out), *(out / name for name in names), out}:
            for name in _FILES:
                (folder / name).unlink(missing_ok=True)
            if folder != out and folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
        for path in [path for path in draft.rglob("*") if path.is_file()]:
            (target := out / path.relative_to(draft)).parent.mkdir(exist_ok=True)
            path.replace(target)


def _folder_name(number: int, study: Study) -> str:
    words = re.findall(r"[a-z0-9]+", " ".join([*study.project_ids[:1], study.place.title]).lower())
    return "-".join([f"{number:03}", *words])[:_LONGEST_FOLDER_NAME].rstrip("-")


def _earlier_figures(out: Path) -> dict:
    """Empty unless the folder holds a study."""
    with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
        figures = json.loads((out / FIGURES).read_bytes())
        if figures["format_version"] and all("site_ids" in each for each in figures.get("studies", [figures])):
            return dict(figures)
    return {}


def _earlier_folders(out: Path) -> list[Path]:
    listed = {each.get("folder") for each in _earlier_figures(out).get("studies", ())}
    return [path for path in out.iterdir() if path.name in listed]


def _write_json(path: Path, content: dict[str, object]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1, ensure_ascii=False, default=str)
    path.write_text(f"{text}\n", encoding="utf-8")


def _figures(study: Study, run: Run) -> dict[str, object]:
    """The first project's figures stand at the top, and every project's under `alternatives`."""
    projects, expected = [_of_project(project) for project in study.projects], study.expected
    return {
        "place": study.place.title,
        "found_as": study.place.found_as,
        "site_ids": study.place.pieces["site_id"].unique(maintain_order=True).to_list(),
        "run_id": run.run_id,
        "simulated": run.settings.network.simulated,
        "since": study.period.first_day,
        "until": study.period.last_day,
        "years": study.years,
        **asdict(study.counts),
        "people_are_least": run.casualties.unit == "least_people",
        "expected_crashes": expected.crashes,
        "expected_low": expected.low,
        "expected_high": expected.high,
        "expected_ka": expected.ka,
        **(projects[0] if projects else {}),
        "cautions": study.cautions,
        "alternatives": projects,
    }


def _of_project(project: Project) -> dict[str, object]:
    figures = project.figures
    ours = figures.ours.benefit if figures else None
    funders = figures.funders.benefit if figures and figures.funders else None
    return {
        "project": project.name,
        "treatments": [work.treatment.id for work in project.works],
        "cost_usd": project.cost_usd,
        "cost_is_placeholder": project.cost_is_placeholder,
        "crashes_saved": figures.ours.saved.sum() if figures else None,
        "ka_saved": figures.ka_saved[0] if figures and figures.ka_saved else None,
        "benefit_usd": ours,
        "benefit_low_usd": figures.benefit_range[0] if figures else None,
        "benefit_high_usd": figures.benefit_range[1] if figures else None,
        "benefit_cost": project.ratio(ours),
        "observed_benefit_usd": funders,
        "observed_benefit_cost": project.ratio(funders),
        "does_not_suit": project.doubts,
    }


def _summary(studies: Sequence[dict]) -> pl.DataFrame:
    """A row for each project, or for a place that has none."""
    rows = [study | project for study in studies for project in study["alternatives"] or [{}]]
    flat = [
        {
            name: "; ".join(value) if isinstance(value, list) else value
            for name, value in row.items()
            if name not in ("alternatives", "site_ids")
        }
        for row in rows
    ]
    return pl.DataFrame(flat, infer_schema_length=None)


def _crash_rows(study: Study, run: Run) -> pl.DataFrame:
    """With each crash's group in each project's tables."""
    if (crashes := study.crashes) is None:
        return pl.DataFrame(schema={field.name: pl.String for field in LOCATED_CRASHES.fields if field.required})
    untold = [name for name in ("deaths", "serious_injuries") if getattr(study.counts, name) is None]
    groups = [(at, each.figures.sheet.of_crashes + 1) for at, each in enumerate(study.projects, 1) if each.figures]
    recorded = (name for name in LOCATED_CRASHES.names if name in crashes and name not in untold)
    return crashes.select(
        study.place.pieces["label"].gather(crashes["piece"]).alias("site_name"),
        *recorded,
        *(pl.Series(f"group_in_project_{at}", numbers) for at, numbers in groups),
    )
