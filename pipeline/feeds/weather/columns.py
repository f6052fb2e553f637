"""Names the columns of a weather file that could have supplied a value which the file otherwise lacks."""

import re
from collections.abc import Collection, Iterable

from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.schemas.lexicon import lexicon
from roadrisk.schemas.settings.feeds import Source

_PATTERNS = lexicon("weather")["unread"]


def report_unused(unread: Iterable[str], supplied: Collection[str], name: str, remedy: str, notices: Notices) -> None:
    candidates = [column for column in unread if not _named([column], _PATTERNS["other_quantities"])]
    for field, pattern in _PATTERNS["fields"].items():
        if field not in supplied and (likely := _named(candidates, pattern)):
            notices.warn(
                "column_unused", f"{name} gives no `{field}`, yet has {some_of(likely)}, which is not used. {remedy}"
            )


def report_unmapped(
    name: str, header: Iterable[str], read: set[str], fields: list[str], source: Source, notices: Notices
) -> None:
    """For a table in the agency's own layout. A field that the configuration names, even as "", is its choice."""
    unread = [column for column in header if column not in read]
    remedy = 'Map it under [weather.columns], with its unit under [weather.units], or map the field to "".'
    report_unused(unread, {*fields, *source.columns}, name, remedy, notices)
    is_rain_alone = _named(read, _PATTERNS["rain"]) and "precipitation_in" not in source.derived
    if is_rain_alone and (snow := _named(unread, _PATTERNS["snow"])):
        notices.warn(
            "column_unused",
            f"{name} has {some_of(snow)} beside its rain, which is not used, so hours of snow may pass for dry. "
            "Add the snow's water to the rain as `precipitation_in` under [weather.derived].",
        )


def _named(columns: Iterable[str], pattern: str) -> list[str]:
    return [f"`{column}`" for column in columns if re.search(pattern, name_key(column))]
