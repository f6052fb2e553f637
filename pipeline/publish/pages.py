"""The templates, styles and wording that the report and a study's page share."""

from collections.abc import Callable
from importlib.resources import files

from jinja2 import BaseLoader, ChoiceLoader, Environment, PackageLoader, StrictUndefined

from roadrisk.pipeline.core.notices import counted
from roadrisk.pipeline.publish.report_parts import wording
from roadrisk.pipeline.treatments.saving import estimate

_PAGE_FOLDER = "report_page"


def environment(*own_templates: BaseLoader, **filters: Callable[..., object]) -> Environment:
    found = Environment(
        loader=ChoiceLoader([*own_templates, PackageLoader(__package__, _PAGE_FOLDER)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    numbers = (wording.figure, wording.count, wording.percent, wording.dollars, wording.years, wording.milepost)
    formats = (*numbers, wording.part_of, counted, wording.day, wording.prose, wording.columns_of)
    found.filters.update({function.__name__: function for function in formats}, **filters)
    found.globals.update(wording=wording, estimate=estimate)
    return found


def page_file(name: str) -> str:
    return files(__package__).joinpath(_PAGE_FOLDER, name).read_text(encoding="utf-8")
