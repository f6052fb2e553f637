"""Writes `study.html`: one file with no scripts, which prints as an application's appendix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import polars as pl
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from roadrisk.pipeline.core.quoting import codes_only
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.diagrams import symbols
from roadrisk.pipeline.diagrams.sites import Diagrams
from roadrisk.pipeline.publish.casualties import IS_SEVERE
from roadrisk.pipeline.publish.pages import environment, page_file
from roadrisk.pipeline.publish.report_parts.wording import MISSING
from roadrisk.pipeline.study.dates import in_words
from roadrisk.pipeline.study.map import draw_map
from roadrisk.pipeline.study.project import funder_costs
from roadrisk.pipeline.study.record import severity_labels
from roadrisk.pipeline.study.run import IS_SEGMENT, Run
from roadrisk.pipeline.study.study import Study
from roadrisk.pipeline.study.valuing import steps_between
from roadrisk.pipeline.study.worksheet import SETTINGS, pattern_words
from roadrisk.schemas.fields.patterns import GROUPS
from roadrisk.schemas.fields.treatments import STANDS_OUT

MOST_DIAGRAMS, MOST_LISTED, MOST_SITES = 15, 1_000, 60
_FEWEST_TO_DRAW = 3
_DATE_FORMS = {"day": "%Y-%m-%d", "month": "%Y-%m", "year": "%Y"}


@dataclass(frozen=True)
class Listing:
    """A site's crashes, with its collision diagram if it has one."""

    label: str
    crashes: list[dict]
    diagram: dict | None = None


def write_page(path: Path, study: Study, run: Run) -> None:
    pieces, crashes = study.place.pieces, study.crashes
    listed = None if crashes is None else _in_words(crashes, pieces, run)
    drawn = [] if crashes is None or listed is None else _diagrams(crashes, listed, run)
    others = (
        None
        if listed is None
        else listed.filter(~pl.col("site_id").is_in([each.crashes[0]["site_id"] for each in drawn]))
    )
    is_cut = others is not None and others.height > MOST_LISTED
    labels = severity_labels(run) | {"unknown": "Not known"}
    page = _environment().get_template("study.html")
    html = page.render(
        **_common(run),
        study=study,
        length=pieces["length"].sum(),
        corners=pieces.filter(~IS_SEGMENT).height,
        map=draw_map(pieces, crashes, run, study.place.title),
        columns=[] if listed is None else [name for name in listed.columns if listed[name].count()],
        severe=[] if listed is None else listed.filter("is_severe").sort("date").to_dicts(),
        drawn=drawn,
        others=[]
        if others is None or is_cut
        else [Listing(each["label"][0], each.to_dicts()) for each in others.partition_by("site_id")],
        is_cut=is_cut,
        sites=_sites(pieces, crashes),
        site_count=pieces["site_id"].n_unique(),
        ranked=dict(run.sites["site_kind"].value_counts().rows()),
        levels=[(at, labels.get(level, level)) for at, level in enumerate(LEVELS)],
        funder_costs=funder_costs(run),
    )
    path.write_text(html, encoding="utf-8", newline="\n")


def write_index(path: Path, studies: Sequence[tuple[str, Study]], run: Run) -> None:
    """The places side by side, each with the folder of its own page."""
    html = _environment().get_template("index.html").render(**_common(run), studies=studies)
    path.write_text(html, encoding="utf-8", newline="\n")


def _common(run: Run) -> dict[str, object]:
    own = (Path(__file__).parent / "templates/study.css").read_text(encoding="utf-8")
    return {
        "run": run,
        "settings": run.settings,
        "style": Markup("\n".join([page_file("page.css"), page_file("diagram.css"), own])),
        "diagram_arrows": symbols.arrows(),
        "diagram_legend": symbols.legend(keeps_left=run.basis.keeps_left),
    }


@cache
def _environment() -> Environment:
    templates = PackageLoader(__package__, "templates")
    found = environment(templates, in_words=in_words, pattern_words=pattern_words, usd=_whole_dollars)
    found.trim_blocks = False  # Sentences on lines of their own need the space between them.
    found.globals.update(SETTINGS=SETTINGS, steps_between=steps_between)
    return found


def _whole_dollars(value: float | None) -> str:
    """For arithmetic that a reader may check."""
    return MISSING if value is None else f"{'−' * (round(value) < 0)}${abs(value):,.0f}"


def _in_words(crashes: pl.DataFrame, pieces: pl.DataFrame, run: Run) -> pl.DataFrame:
    """The crash list's cells: no free text, and report numbers and times only where they are asked for."""
    marks, labels = run.marks[crashes["crash"]], pattern_labels(run.basis.keeps_left)

    def named(names: Sequence[str]) -> pl.Series:
        words = pl.concat_str(
            (pl.when(name).then(pl.lit(labels[name])) for name in names), separator=", ", ignore_nulls=True
        )
        return marks.select(words.replace("", None)).to_series()

    date = pl.coalesce(
        pl.when(date_precision=name).then(pl.col("date").dt.strftime(form)) for name, form in _DATE_FORMS.items()
    )
    hurt = [
        pl.when(pl.col(name) > 0).then(pl.format(f"{{}} {words}", name))
        for name, words in (("deaths", "killed"), ("serious_injuries", "seriously hurt"))
    ]
    own_type = codes_only(crashes["crash_type"]).str.replace_all("_", " ").str.replace(r"^\d+$", "Type $0")
    shows_ids, row = run.settings.report.crash_ids, pl.format("row {}", "source_row")
    if crashes["source_file"].n_unique() > 1:
        row = pl.format("{}, {}", pl.col("source_file").str.extract(r"([^/]*?)(?:\.\w+)*$"), row)
    return crashes.select(
        "crash",
        site_id=pieces["site_id"].gather(crashes["piece"]),
        label=pieces["label"].gather(crashes["piece"]),
        is_severe=IS_SEVERE,
        date=date,
        time=pl.when(shows_ids).then(pl.col("time").dt.strftime("%H:%M")),
        severity=pl.col("severity").replace(severity_labels(run)),
        people=pl.when(run.casualties.unit == "people").then(
            pl.concat_str(hurt, separator=", ", ignore_nulls=True).replace("", None)
        ),
        kind=named(GROUPS).fill_null(own_type),
        circumstances=named(("dark", "wet", "snow_ice", "left_turn", "motorcycle")),
        measure=pl.when(not run.network.is_streets).then(pl.col("measure").round(2)),
        report=pl.coalesce(pl.when(shows_ids).then("crash_id"), row),
    )


def _diagrams(crashes: pl.DataFrame, listed: pl.DataFrame, run: Run) -> list[Listing]:
    """Of the sites with the most crashes, in order along the road."""
    if (legs := run.table("diagram_legs")) is None or crashes.is_empty():
        return []
    crashes = crashes.with_columns(listed["site_id"])
    counts = crashes.group_by("site_id", maintain_order=True).agg(pl.len(), is_severe=IS_SEVERE.any())
    is_worth_it = (pl.col("len") >= _FEWEST_TO_DRAW) | pl.col("is_severe") | (counts.height <= _FEWEST_TO_DRAW)
    wanted = counts.filter(is_worth_it).filter(pl.col("len").rank("ordinal", descending=True) <= MOST_DIAGRAMS)[
        "site_id"
    ]
    its_legs = legs.filter(pl.col("site_id").is_in(wanted.implode())).collect()
    is_wanted = crashes["site_id"].is_in(its_legs["site_id"].implode())
    if not is_wanted.any():
        return []
    diagrams = Diagrams.of(its_legs, crashes.filter(is_wanted))
    rows = (
        listed.filter(is_wanted)
        .hstack(diagrams.of_crashes)
        .sort(pl.col("symbol").str.len_chars(), "symbol", "date", nulls_last=True, maintain_order=True)
    )
    pictures = diagrams.drawn(wanted).drop_nulls("svg").rows_by_key("site_id", named=True, unique=True)
    return [
        Listing(own["label"][0], own.to_dicts(), pictures[site] | {"svg": Markup(pictures[site]["svg"])})
        for site in wanted
        if site in pictures
        for own in [rows.filter(site_id=site)]
    ]


def _sites(pieces: pl.DataFrame, crashes: pl.DataFrame | None) -> list[dict]:
    """In order along the road. Where there are too many, those with the most crashes expected."""
    if crashes is None:
        pieces = pieces.with_columns(crashes="observed_crashes", severe="observed_ka")
    else:
        counts = crashes.group_by("piece").agg(crashes=pl.len(), severe=IS_SEVERE.sum())
        pieces = pieces.join(counts, on="piece", how="left", maintain_order="left")
    sites = pieces.group_by("site_id", maintain_order=True).agg(
        pl.first("label", "site_kind", "site_rank", "diagnosis", "signalised", "aadt"),
        pl.sum("share", "crashes", "severe"),
        stands_out=pl.any_horizontal(STANDS_OUT.values()).any(),
        expected=(pl.col("expected_crashes") * pl.col("forecast_share")).sum(),
    )
    return sites.filter(pl.col("expected").rank("ordinal", descending=True) <= MOST_SITES).to_dicts()
