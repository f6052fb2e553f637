"""`roadrisk study`, which needs no Prefect server."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from roadrisk.flows.process.console import log, say
from roadrisk.pipeline.core.notices import counted
from roadrisk.pipeline.publish.report_parts.wording import dollars, figure
from roadrisk.pipeline.study.dates import in_words
from roadrisk.pipeline.study.files import PAGE, refuse_taken_folder, write_studies
from roadrisk.pipeline.study.places_file import read_places
from roadrisk.pipeline.study.request import parts_of_options
from roadrisk.pipeline.study.run import open_run
from roadrisk.pipeline.study.study import Study, make_studies
from roadrisk.schemas.errors import ConfigurationError

_SUITING_SHOWN = 5


def study_places(
    folder: Path,
    out: Path,
    place: str | None,
    places: Path | None,
    since: date | None,
    until: date | None,
    treatments: Sequence[str],
    cost: str | None,
    alternatives: Sequence[str],
    config: Path | None,
) -> None:
    if (place is None) == (places is None):
        raise ConfigurationError(
            "Give either --place or --places.", 'Write --place "Oak St & 4th Ave", or name a file.'
        )
    if places and (treatments or cost or alternatives):
        raise ConfigurationError(
            "With --places, the treatments and costs come from the file.",
            "Give it the columns `treatment` and `cost_usd`.",
        )
    run = open_run(folder, config)
    refuse_taken_folder(out, run, [places] if places else [])
    parts = (
        read_places(places, run.settings) if places else parts_of_options(place or "", treatments, cost, alternatives)
    )
    studies = make_studies(run, parts, since, until, has_names=places is not None)
    write_studies(out, studies, run)
    doubts = (
        words
        for study in studies
        for words in (*study.cautions, *(each for it in study.projects for each in it.doubts))
    )
    for words in dict.fromkeys(doubts):
        log.warning("%s", words)
    for line in _in_brief(studies[0]) if len(studies) == 1 else [f"Studied {counted(len(studies), 'place')}."]:
        say(line)
    say(f"Open {out / PAGE}.")


def _in_brief(study: Study) -> list[str]:
    counts = study.counts
    figures = {
        "Killed": counts.deaths,
        "Seriously hurt": counts.serious_injuries,
        "Fatal or serious crashes": counts.ka_crashes,
        "All crashes": counts.crashes,
    }
    lines = [
        f"{study.place.found_as}, {in_words(study.period)}",
        " ".join(f"{name}: {value:,}." for name, value in figures.items() if value is not None),
        f"Expect {figure(study.expected.crashes)} crashes a year.",
    ]
    for project in study.projects:
        if project.figures and project.cost_usd and not project.cost_is_placeholder:
            ours, funders = project.figures.ours, project.figures.funders
            observed = f", and {project.ratio(funders.benefit):,.2f} on observed crashes" if funders else ""
            lines.append(f"{project.name}: a ratio of {project.ratio(ours.benefit):,.2f} on our forecast{observed}.")
        elif project.figures:
            lines.append(
                f"{project.name}: a benefit of {dollars(project.figures.ours.benefit)}. Give its cost for a ratio."
            )
    if not study.projects and study.suiting is not None and study.suiting.height:
        ids = study.suiting["treatment"].unique(maintain_order=True).head(_SUITING_SHOWN)
        lines.append(f"To appraise a project, add --cost and --treatment. These may suit: {', '.join(ids)}.")
    return lines
