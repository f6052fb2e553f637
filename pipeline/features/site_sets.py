"""Each kind of site that a network has."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from roadrisk.pipeline.bundle.folder import PartName
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.road_classes import has_fhwa_numbers
from roadrisk.pipeline.core.sites import OtherKind, SiteSet
from roadrisk.pipeline.features.climate import intersection_climate, site_climate
from roadrisk.pipeline.features.intersections import intersection_sites
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.works import Works
from roadrisk.schemas.settings import Settings

# The part that holds each set's crash patterns.
PATTERN_PARTS: dict[PartName, PartName] = {"ranking": "patterns", "intersections": "intersection_patterns"}


def site_sets_of(
    drop: Drop, network: Network, works: Works | None, settings: Settings, notices: Notices
) -> dict[PartName, SiteSet]:
    """By the bundle's part that screens each: `ranking` for the segments, and `intersections`."""
    site_sets: dict[PartName, SiteSet] = {}
    if network.sites.height:
        site_sets["ranking"] = segment_sites(network, site_climate(drop, network, settings, notices), settings)
    if network.intersections and network.intersections.sites.height:
        climate = intersection_climate(drop, network, settings, notices)
        site_sets["intersections"] = intersection_sites(network, network.intersections, climate)
    if len(site_sets) == 2:
        segments, intersections = site_sets.values()
        pairs = network.touching_pairs()
        touches = sparse.csr_array((np.ones(pairs.height), pairs.to_numpy().T), (len(segments), len(intersections)))
        site_sets = {
            "ranking": _beside(segments, intersections, touches),
            "intersections": replace(_beside(intersections, segments, touches.T), segments=segments),
        }
    built = works.finished(drop.as_of) if works else None
    is_fhwa = has_fhwa_numbers(settings, network.sites, network.is_streets)
    return {name: replace(sites, works=built, has_fhwa_classes=is_fhwa) for name, sites in site_sets.items()}


def _beside(sites: SiteSet, others: SiteSet, touches: sparse.sparray) -> SiteSet:
    other_kind = OtherKind(others.crashes, others.size, touches.dot)
    return replace(sites, neighbours=replace(sites.neighbours, other_kind=other_kind))
