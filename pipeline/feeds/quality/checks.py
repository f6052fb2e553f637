"""Runs the registry's suites in Great Expectations, whose results decide which values are bad.

The results are kept as Data Docs that can be read on a machine with no internet.
"""

import html
import re
import shutil
from collections import Counter
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

import polars as pl

from roadrisk.pipeline.core.quoting import WITHHELD, codes_only
from roadrisk.schemas.fields.field import Field
from roadrisk.schemas.suites import Rule, build_suite

BATCH_ROWS = 1_000_000
_RESULT_FORMAT = {"result_format": "COMPLETE", "return_unexpected_index_query": False, "partial_unexpected_count": 10}

# The pages fetch their styles, scripts and a logo from other servers, and their index is drawn by one such script.
_REMOTE = re.compile(
    r"<script\b.*?</script>|<link\b[^>]*>|<img\b[^>]*>|<footer\b.*?</footer>|<nav\b.*?</nav>|@font-face\s*\{[^}]*\}",
    re.DOTALL,
)
_LINK_TO_SUITE = re.compile(r'<a\b[^>]*href="[^"]*expectations/[^"]*"[^>]*>(.*?)</a>', re.DOTALL)


@dataclass(frozen=True)
class Failure:
    field: str
    rule: Rule
    fault: str
    rows: list[int]
    """Positions in the table that was checked."""


@dataclass(frozen=True)
class _CheckedBatch:
    suite: str
    run: str
    title: str
    rows: int
    failed_expectations: int


class Checker:
    def __init__(self, latest_day: date, data_docs: Path | None) -> None:
        self._latest_day = latest_day
        self._data_docs = data_docs
        self._suites: Counter[str] = Counter()
        self._checked: list[_CheckedBatch] = []

    def failures(self, title: str, fields: list[Field], table: pl.DataFrame) -> list[Failure]:
        if table.is_empty():
            return []
        batches = self._batches
        name = self._suite_name(title)
        suite = build_suite(name, fields, self._latest_day)
        if not suite.expectations:
            return []
        checked = {expectation.column for expectation in suite.expectations}
        columns = [_for_pandas(field) for field in fields if field.name in checked]
        failures = []
        table = table.with_columns(codes_only(table[field.name], WITHHELD) for field in fields if field.choices)
        for start in range(0, table.height, BATCH_ROWS):
            rows = table.slice(start, BATCH_ROWS).select(columns).to_pandas()
            outcome = batches.get_batch({"dataframe": rows}).validate(suite, result_format=_RESULT_FORMAT)
            found = [_take_failure(result, start) for result in outcome.results if not result.success]
            failures += found
            if self._data_docs is not None:
                self._store(outcome, _CheckedBatch(name, f"from_row_{start + 1}", title, len(rows), len(found)))
        return sorted(failures, key=lambda failure: (failure.field, failure.rule))

    def write_data_docs(self) -> None:
        if self._data_docs is not None and self._checked:
            self._context.build_data_docs(build_index=False)
            _finish_data_docs(self._data_docs, self._checked)

    def _store(self, outcome: Any, batch: _CheckedBatch) -> None:
        from great_expectations import RunIdentifier
        from great_expectations.data_context.types import resource_identifiers as keys

        outcome.meta["run_id"] = RunIdentifier(run_name=batch.run)
        key = keys.ValidationResultIdentifier(
            keys.ExpectationSuiteIdentifier(batch.suite), outcome.meta["run_id"], "drop"
        )
        self._context.validation_results_store.set(key, outcome)
        self._checked.append(batch)

    def _suite_name(self, title: str) -> str:
        """It becomes a file name in the Data Docs."""
        name = re.sub(r"[^a-z0-9]+", "_", title.lower()).strip("_")[:60]
        self._suites[name] += 1
        return name if self._suites[name] == 1 else f"{name}-{self._suites[name]}"

    @cached_property
    def _context(self) -> Any:
        import great_expectations as gx
        from great_expectations.data_context.types import base

        sites = {}
        if self._data_docs is not None:
            store = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(self._data_docs.resolve())}
            sites["drop"] = {
                "class_name": "SiteBuilder",
                "show_how_to_buttons": False,
                "store_backend": store,
                "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
            }
        config = base.DataContextConfig(
            store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
            data_docs_sites=sites,
            progress_bars=base.ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        )
        return gx.get_context(project_config=config, mode="ephemeral")

    @cached_property
    def _batches(self) -> Any:
        """One definition serves every table: the context saves its whole configuration for each that is added."""
        asset = self._context.data_sources.add_pandas("drop").add_dataframe_asset("feeds")
        return asset.add_batch_definition_whole_dataframe("rows")


def _for_pandas(field: Field) -> pl.Expr:
    column = pl.col(field.name)
    if field.kind == "date":
        return column.dt.year().cast(pl.Int64) * 10_000 + column.dt.month().cast(pl.Int32) * 100 + column.dt.day()
    if field.choices:
        # Bad values are shown in the Data Docs, where markup or a template in one must stay text.
        return column.str.replace_all(r"[^\w ./+-]", "?").str.head(60)
    return column


def _take_failure(result: Any, start: int) -> Failure:
    """Takes the rows out of the result, which would be slow to store with them."""
    expectation = result.expectation_config
    if "unexpected_index_list" not in result.result:
        raise RuntimeError(f"{expectation.type} did not run on {expectation.kwargs['column']}: {result.exception_info}")
    result.result.pop("unexpected_list", None)
    rows = [start + row for row in result.result.pop("unexpected_index_list")]
    return Failure(expectation.kwargs["column"], expectation.meta["rule"], expectation.meta["fault"], rows)


def _finish_data_docs(folder: Path, batches: list[_CheckedBatch]) -> None:
    shutil.rmtree(folder / "static", ignore_errors=True)
    style, rows = f"<style>\n{files(__package__).joinpath('data_docs.css').read_text(encoding='utf-8')}</style>", []
    for batch in batches:
        page = max((folder / "validations" / batch.suite / batch.run).rglob("*.html"))
        text = _LINK_TO_SUITE.sub(r"\1", _REMOTE.sub("", page.read_text(encoding="utf-8")))
        page.write_text(text.replace("</head>", f"{style}</head>"), encoding="utf-8")
        link = f'<a href="{page.relative_to(folder).as_posix()}">{html.escape(batch.title)}</a>'
        rows.append(f"<tr><td>{link}</td><td>{batch.rows:,}</td><td>{batch.failed_expectations}</td></tr>")
    index = (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>Data Docs</title>{style}</head><body>'
        "<h1>Data Docs</h1><p>Great Expectations' results for each table, in our names and units. A value that fails "
        "is taken as missing, or its row is rejected; rejected.parquet lists each one.</p>"
        f"<table><tr><th>Table</th><th>Rows</th><th>Expectations not met</th></tr>{''.join(rows)}</table></body></html>"
    )
    (folder / "index.html").write_text(index, encoding="utf-8")
