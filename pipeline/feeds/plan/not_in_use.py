"""Drafts the lines that leave out planned roads, failed counts and void reports."""

from dataclasses import replace
from datetime import date

import polars as pl

from roadrisk.pipeline.feeds.load.marks import EARLIEST_END, STREETS, Mark, find_marks, is_status_heading
from roadrisk.pipeline.feeds.load.non_streets import non_street_kinds
from roadrisk.pipeline.feeds.load.one_ways import read_one_ways
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, Question, listed, literal, quoted
from roadrisk.pipeline.feeds.plan.mapping import find_column

_KEPT = dict.fromkeys(("volumes", "counts"), "sound counts of motor traffic")


def leave_out_rows_not_in_use(entry: Entry) -> None:
    """Planned roads, beacons, failed counts and void reports are left out in the draft, and a TODO names them."""
    conditions, named, every_row = [], [], entry.sample.cells
    for mark in _marks_to_filter(entry):
        is_marked = mark.of_rows(entry.sample.cells).is_not_null()
        is_repeat = not is_marked.any() and mark.of_rows(every_row).count()
        may_all_be = entry.feed == "crashes" and is_status_heading(mark.column, "crashes")  # A night's void reports.
        if (is_marked.all() and not may_all_be) or is_repeat:
            continue
        condition, rows = _condition(mark, entry)
        if all(find_column(sample.header, mark.column) for sample in entry.samples):
            conditions.append(condition)
            named.append(rows)
            entry.read_by_expressions.add(mark.column)
            entry.sample = entry.sample if is_marked.all() else entry.sample.where(~is_marked)
        else:
            entry.ask(f"{rows}, but not every file has it. Give those that do an entry with a `filter`.")
    if conditions and entry.feed == "crashes":  # They are still listed, and a void report still amends an earlier one.
        entry.derived["exclude"] = Line(f"NOT ({' AND '.join(conditions)})", "only crashes that count")
        entry.ask(f"`exclude` leaves out the crashes where {', or '.join(named)}. Confirm that.")
    elif conditions:
        kind = _KEPT.get(entry.feed, f"{entry.feed} in use")
        entry.options["filter"] = Line(" AND ".join(conditions), f"only {kind}")
        text = f"The `filter` leaves out the rows where {', or '.join(named)}, and keeps the {kind}. Confirm that."
        entry.questions.append(Question(text, condition=" AND ".join(conditions)))
    elif entry.feed in ("roads", "crashes"):
        _ask_about_coded_status(entry)


def _marks_to_filter(entry: Entry) -> list[Mark]:
    """One for each column. Lines that are no streets only leave the sample: a `filter` would undo `keep_classes`."""
    cells, fields = entry.sample.cells, entry.found_unasked | entry.columns
    rare = {column: entry.codes_of(column) for column in entry.sample.codes}
    ways = read_one_ways(cells[fields["one_way"]]) if entry.is_streets and "one_way" in fields else None
    is_street = non_street_kinds(cells, fields.get("functional_class"), ways).is_null() if entry.is_streets else None
    by_column: dict[str, Mark] = {}
    for mark in find_marks(entry.feed, cells, fields, is_streets=entry.is_streets, rare=rare):
        if is_street is not None and mark.subject == STREETS and mark.is_plain:
            is_street &= mark.of_rows(cells).is_null()
            entry.read_by_expressions.add(mark.column)
        else:
            by_column[mark.column] = replace(mark, kinds=by_column.get(mark.column, mark).kinds | mark.kinds)
    if is_street is not None and is_street.any():
        entry.sample = entry.sample.where(is_street)
    return list(by_column.values())


def _condition(mark: Mark, entry: Entry) -> tuple[str, str]:
    """The condition that keeps the other rows, and the marked rows in words."""
    column, text = quoted(mark.column), entry.sample.text(mark.column)
    if not mark.is_date:
        counts = entry.codes_of(mark.column)
        rows = listed({cell: counts.get(cell) or int((text == cell).sum()) for cell in mark.kinds})
        marked = ", ".join(map(literal, sorted(mark.kinds)))
        return f"coalesce({column}, '') NOT IN ({marked})", f"{mark.column} is {rows}"
    if text.drop_nulls().is_in(list(mark.kinds)).all():
        return f"{column} IS NULL", f"{mark.column} is filled in"
    return f"({column} IS NULL OR {column} NOT BETWEEN '{EARLIEST_END}' AND '{date.today()}')", f"{mark.column} is past"


def _ask_about_coded_status(entry: Entry) -> None:
    kinds = "void or deleted reports" if entry.feed == "crashes" else "planned or abandoned roads"
    for column in entry.unused():
        if is_status_heading(column, entry.feed) and (counts := entry.codes_of(column)):
            condition = f"{quoted(column)} = {literal(max(counts, key=counts.__getitem__))}"
            code, told = pl.Series(list(counts)), listed(counts)
            entry.judge("coded_status", column=column, code=code, codes=told, kinds=kinds, condition=condition)
