"""Writes `study.xlsx`: each project's arithmetic as live formulas, with their results stored beside them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xlsxwriter
from xlsxwriter.utility import xl_rowcol_to_cell

from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.study.dates import in_words
from roadrisk.pipeline.study.project import Figures, Project, funder_costs
from roadrisk.pipeline.study.record import severity_labels
from roadrisk.pipeline.study.run import Run
from roadrisk.pipeline.study.study import Study
from roadrisk.pipeline.study.valuing import LONGEST_YEARS, Valuation
from roadrisk.pipeline.study.worksheet import SETTINGS, pattern_words

_MONEY, _DECIMAL, _RATIO = "$#,##0;-$#,##0", "0.0000", "0.00"
_INPUT = {"font_color": "#0b5f94", "bg_color": "#e4f0f8"}


class _Cell(NamedTuple):
    value: object
    formula: str | None = None
    """Without one, a number is an input."""
    number_format: str = "General"


@dataclass
class _Sheet:
    """Takes rows from the top down."""

    book: Any
    name: str
    row: int = 0
    formats: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.sheet = self.book.add_worksheet(self.name)
        self.sheet.set_column(0, 0, 58)
        self.sheet.set_column(1, 40, 14)
        self.sheet.set_landscape()
        self.sheet.fit_to_pages(1, 0)

    def at(self, column: int, below: int = 0) -> str:
        """The address of a cell of the next row."""
        return str(xl_rowcol_to_cell(self.row + below, column, row_abs=True, col_abs=True))

    def add(self, *cells: str | _Cell | None, **style: object) -> list[str]:
        """The addresses of the row's cells. Text is stored as text, whatever it begins with."""
        addresses = [self.at(column) for column in range(len(cells))]
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                self.sheet.write_string(self.row, column, cell, self._format(style))
            elif cell and cell.formula:
                shown = self._format(style | {"num_format": cell.number_format})
                self.sheet.write_formula(self.row, column, f"={cell.formula}", shown, cell.value)
            elif cell:
                self.sheet.write(
                    self.row, column, cell.value, self._format(_INPUT | {"num_format": cell.number_format})
                )
        self.row += 1
        return addresses

    def heading(self, title: str, *columns: str) -> None:
        self.row += 1
        self.sheet.set_row(self.row, 15 * max(len(each) // 13 + 1 for each in ("", *columns)))
        self.add(title, *columns, bold=True, text_wrap=True, bottom=1)

    def _format(self, style: dict[str, object]) -> Any:
        if (key := repr(style)) not in self.formats:
            self.formats[key] = self.book.add_format(style)
        return self.formats[key]


@dataclass(frozen=True)
class _Inputs:
    """The addresses of a project's inputs."""

    cost: str
    lives: list[str]
    cmfs: list[list[str]]
    """Groups x treatments: the formula of each CMF."""


def write_study_workbook(path: Path, study: Study, run: Run) -> None:
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"created": datetime.combine(run.history.last_day, time())})
        summary = _Sheet(book, "Summary")
        summary.add(study.place.title, bold=True, font_size=14)
        summary.add(
            f"{'SIMULATED DATA. ' * run.settings.network.simulated}{run.settings.network.name}, run {run.run_id}"
        )
        summary.add(f"Crashes from {in_words(study.period)}. Blue cells are inputs: change one, and the rest follows.")
        for words in filter(None, (run.settings.report.legal_notice.strip(), *study.cautions)):
            summary.add(words)
        summary.heading(
            "Project",
            "Sheet",
            "Cost",
            "Benefit, on our forecast",
            "Ratio, on our forecast",
            "Benefit, on observed crashes",
            "Ratio, on observed crashes",
        )
        for number, project in enumerate(study.projects, 1):
            if project.figures:
                sheet = _Sheet(book, f"Project {number}")
                results = _write_project(sheet, project, project.figures, study, run)
                cells = (each._replace(formula=f"'{sheet.name}'!{each.formula}") for each in results)
                summary.add(project.name + " (placeholder cost)" * project.cost_is_placeholder, sheet.name, *cells)


def _write_project(sheet: _Sheet, project: Project, figures: Figures, study: Study, run: Run) -> list[_Cell]:
    """Its cost, and each method's benefit and ratio, with their addresses as formulas."""
    sheet.add(project.name, bold=True, font_size=14)
    for words in project.doubts:
        sheet.add(words)
    inputs, labels = _write_inputs(sheet, project, figures, run), severity_labels(run)
    levels = [labels.get(level, level.capitalize()) for level in LEVELS]
    results, tables = [_Cell(project.cost_usd or 0, inputs.cost, _MONEY)], []
    methods = {"On our forecast": figures.ours, "On observed crashes": figures.funders}
    for title, valued in methods.items():
        if valued is None:
            continue
        is_ours = valued is figures.ours
        sheet.heading(f"{title}: settings", *(level.capitalize() for level in LEVELS))
        prices = (
            {"Cost of a crash": valued.costs[0]}
            if is_ours
            else {f"Cost of a crash {each.lower()}": row for each, row in zip(SETTINGS, funder_costs(run), strict=True)}
        )
        costs = [sheet.add(name, *(_Cell(each, None, _MONEY) for each in row))[1:] for name, row in prices.items()]
        rate = sheet.add("Discount rate", _Cell(valued.discount_rate, None, "0.0%"))[1]
        period = sheet.add("The most years that count", _Cell(valued.period_years))[1]
        years = "1" if is_ours else sheet.add("Years of crashes", _Cell(study.years))[1]
        spans = range(1, len(inputs.lives) + 1)
        lives = [f"SMALL({inputs.lives[0]}:{inputs.lives[-1]},{span})" for span in spans]
        ends = sheet.add(
            "Each span ends with a service life, in year",
            *(_Cell(end, f"MIN({life},{period})") for end, life in zip(valued.ends, lives, strict=True)),
        )[1:]
        sheet.heading(
            f"{title}: crashes {'a year' if is_ours else 'in those years'}",
            *levels,
            "Their cost a year",
            *(f"CMF of treatment {span}" for span in spans),
            *(f"Combined CMF in span {span}" for span in spans),
        )
        worth_at, count = len(LEVELS) + 1, len(figures.sheet.labels)
        columns = [
            f"{sheet.at(column)}:{sheet.at(column, count - 1)}" for column in range(worth_at + 2 * len(lives) + 1)
        ]
        for group, label in enumerate(figures.sheet.labels):
            setting = figures.sheet.settings[group]
            crashes = (figures.sheet.forecast if is_ours else figures.sheet.observed)[group]
            price, own = costs[0 if is_ours else setting], [sheet.at(worth_at + span) for span in spans]
            standing = [
                [f"IF({its}>={life},{cmf},1)" for its, cmf in zip(inputs.lives, own, strict=True)] for life in lives
            ]
            sheet.add(
                f"{group + 1}. {label}",
                *(
                    _Cell(each, None, _DECIMAL if is_ours else "General") if has else None
                    for each, has in zip(crashes, figures.sheet.has_level[group], strict=True)
                ),
                _Cell(
                    valued.worth[group],
                    f"SUMPRODUCT({sheet.at(1)}:{sheet.at(len(LEVELS))},{price[0]}:{price[-1]})/{years}",
                    _MONEY,
                ),
                *(
                    _Cell(cmf, formula, _DECIMAL)
                    for cmf, formula in zip(valued.cmfs[group], inputs.cmfs[group], strict=True)
                ),
                *(
                    _Cell(cmf, _combined(each, is_ours), _DECIMAL)
                    for cmf, each in zip(valued.combined[:, group], standing, strict=True)
                ),
            )
        saved = sheet.add(
            "Saved a year, in each span",
            *(
                _Cell(each, f"SUMPRODUCT({columns[worth_at]},1-{cmfs})", _MONEY)
                for each, cmfs in zip(valued.saved_usd, columns[-len(lives) :], strict=True)
            ),
            bold=True,
        )[1:]
        tables.append((title, valued, rate, ends, saved))

    sheet.heading("Results", "Benefit", "Ratio")
    for number, (title, valued, *_) in enumerate(tables):
        present = (sheet.at(3 * number + 3, len(tables) - number + 2 + year) for year in (0, LONGEST_YEARS - 1))
        ratio = project.ratio(valued.benefit)
        cells = (
            _Cell(valued.benefit, f"SUM({':'.join(present)})", _MONEY),
            _Cell("" if ratio is None else ratio, f'IF({inputs.cost}>0,{sheet.at(1)}/{inputs.cost},"")', _RATIO),
        )
        addresses = sheet.add(title, *cells, bold=True)[1:]
        results += [cell._replace(formula=address) for cell, address in zip(cells, addresses, strict=True)]
    _write_years(sheet, tables)
    return results


def _write_inputs(sheet: _Sheet, project: Project, figures: Figures, run: Run) -> _Inputs:
    sheet.row += 1
    is_rough = "" if project.cost_is_given else ", from the catalogue" + "'s placeholders" * project.cost_is_placeholder
    cost = sheet.add(f"Cost of the project{is_rough}", _Cell(project.cost_usd or 0, None, _MONEY))[1]
    sheet.heading("Treatment", "Service life in years", "Where")
    works = project.counted
    lives = [
        sheet.add(f"{number}. {work.treatment.title}", _Cell(work.treatment.life_years), work.where)[1]
        for number, work in enumerate(works, 1)
    ]
    sheet.sheet.data_validation(
        f"{lives[0]}:{lives[-1]}",
        {"validate": "decimal", "criteria": "between", "minimum": 0, "maximum": LONGEST_YEARS},
    )
    sheet.heading("Crash modification factor", "CMF", "Severities", "Source")
    published = [
        [
            sheet.add(
                f"{number}. {work.treatment.title}: {pattern_words(each.patterns, run.basis.keeps_left)}",
                _Cell(each.cmf, None, "0.000"),
                each.severities,
                each.source,
            )[1]
            for each in work.treatment.effects
        ]
        for number, work in enumerate(works, 1)
    ]

    def formula(work: int, effect: int, cmf: float) -> str:
        """What is left to a wide CMF's other crashes, once a narrower one is laid, lies between it and 1."""
        if effect < 0:
            return "1"
        cell, beyond = published[work][effect], cmf - works[work].treatment.effects[effect].cmf
        return cell if np.isclose(beyond, 0) else f"MEDIAN({cell},{cell}{beyond:+.15f},1)"

    rows = zip(figures.sheet.effects, figures.sheet.cmfs, strict=True)
    return _Inputs(
        cost, lives, [[formula(at, *pair) for at, pair in enumerate(zip(*row, strict=True))] for row in rows]
    )


def _combined(cmfs: Sequence[str], is_ours: bool) -> str:
    """As `combined_cmf`, or the plain product."""
    if not is_ours or len(cmfs) == 1:
        return "*".join(cmfs)
    helping, harming = (",".join(f"{side}({cmf},1)" for cmf in cmfs) for side in ("MIN", "MAX"))
    return f"MIN({helping},PRODUCT({helping})^MIN({helping}))*PRODUCT({harming})"


def _write_years(sheet: _Sheet, tables: Sequence[tuple[str, Valuation, str, list[str], list[str]]]) -> None:
    headings = ("saved", "discount factor", "present value")
    sheet.heading("Year", *(f"{title}: {heading}" for title, *_ in tables for heading in headings))
    for year in range(1, LONGEST_YEARS + 1):
        cells: list[_Cell] = []
        for number, (_, valued, rate, ends, saved) in enumerate(tables):
            spans = zip(["0", *ends], ends, saved, strict=False)
            formulas = (
                "+".join(f"{usd}*MAX(0,MIN({end},{year})-MAX({start},{year - 1}))" for start, end, usd in spans),
                f"1/(1+{rate})^{year}",
                f"{sheet.at(3 * number + 1)}*{sheet.at(3 * number + 2)}",
            )
            cells += map(_Cell, valued.by_year[year - 1], formulas, (f"{_MONEY};", _DECIMAL, f"{_MONEY};"))
        sheet.add(f"Year {year}", *cells)
