"""Places the crashes before and after the history, so that a study can take any dates."""

from dataclasses import replace

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.cut import of_other_years
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.crashes import by_kind_of_site, locate_crashes
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings


def with_other_years(drop: Drop, network: Network, settings: Settings) -> Network | None:
    """The same sites with those crashes in place of their own, and as `history` all the days that the feed covers.

    None where there are no such crashes, or too few of them can be placed.
    """
    if (others := of_other_years(drop)) is None or network.gazetteer is None:
        return None
    if network.is_streets:
        others = replace(others, crashes=others.crashes.drop("measure", strict=False))
    try:
        located = locate_crashes(others, network.centreline, network.gazetteer, settings, Notices(logs=False))
    except DropRefusedError:
        return None
    on_segments, at_places = by_kind_of_site(located.crashes, others, network.gazetteer.streets.aliases.axis)
    covered = Period(first_day=drop.covered_from, last_day=drop.covered_until or drop.history.last_day)
    intersections = network.intersections and replace(network.intersections, crashes=at_places)
    return replace(network, history=covered, crashes=on_segments, intersections=intersections)
