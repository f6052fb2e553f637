"""Runs `study` in this process, on the stored town or on a changed copy of it."""

import html
import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from roadrisk.flows.cli.study import study_places
from tests import PROJECT

FIXTURES = PROJECT / "tests/fixtures"
TOWN = FIXTURES / "basis_v1"
"""Simulated. Its history is 2020 to 2024, its files cover 2019 to 2025, and `signing` is 0.85 for 10 years."""
STRETCH = "Grand Ave from Elm St to Laurel St"
ITS_SIGNALS = ["X-9z6sj4wj9", "X-9z6sj4xrg", "X-9z6sj6fhq"]
ITS_SITES = [
    *ITS_SIGNALS,
    *("X-9z6sj4sge", "X-9z6sj6bdn", "X-9z6sj6gwt"),
    *("Grand Ave:9z6sj4wjg", "Grand Ave:9z6sj6bf0", "Grand Ave:9z6sj6fvm"),
]
CORNER, CORNER_ID = "Grand and Walnut", "X-9z6sj4wj9"


@dataclass
class Studied:
    folder: Path

    def __getitem__(self, name):
        return json.loads((self.folder / "study.json").read_text())[name]

    @property
    def crashes(self):
        return pl.read_csv(self.folder / "crashes.csv", try_parse_dates=True, infer_schema_length=None)

    @property
    def page(self):
        return (self.folder / "study.html").read_text()

    @property
    def text(self):
        """What a reader sees."""
        body = re.sub(r"<[^>]+>", " ", self.page.partition("<body>")[2])
        return " ".join(html.unescape(body).split())


def studied(out, place=None, *treatments, run=TOWN, **options):
    unset = dict.fromkeys(("places", "since", "until", "cost", "config")) | {"alternatives": []}
    study_places(run, out, place=place, treatments=treatments, **unset | options)
    return Studied(out)


def table(name, run=TOWN):
    return pl.read_parquet(run / f"{name}.parquet")


def every_crash():
    return pl.concat([table("crashes"), table("basis/crashes")], how="diagonal_relaxed")


def changed_town(folder, record=None, basis=None, **changes):
    """A copy in which each function has changed its table, or its JSON in place."""
    run = Path(shutil.copytree(TOWN, folder / "run"))
    for name, change in changes.items():
        name = name.replace("__", "/")
        change(table(name)).write_parquet(run / f"{name}.parquet")
    for path, change in ((run / "run.json", record), (run / "basis/basis.json", basis)):
        if change:
            content = json.loads(path.read_text())
            change(content)
            path.write_text(json.dumps(content))
    return run


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path
