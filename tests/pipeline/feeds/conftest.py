"""Hundreds of these tests read the same roads, and Great Expectations takes a tenth of a second for any table."""

import pytest

from roadrisk.pipeline.feeds.quality import checks

FOUND = {}


@pytest.fixture(autouse=True)
def each_small_table_is_checked_once(monkeypatch):
    check = checks.Checker.failures

    def failures(checker, title, fields, table):
        if checker._data_docs or table.height > 200:
            return check(checker, title, fields, table)
        key = (
            checks.BATCH_ROWS,
            checker._latest_day,
            *fields,
            repr(table.select(field.name for field in fields).rows()),
        )
        if key not in FOUND:
            FOUND[key] = check(checker, title, fields, table)
        return FOUND[key]

    monkeypatch.setattr(checks.Checker, "failures", failures)
