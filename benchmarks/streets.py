"""Houston's streets and intersections from its lines, beside OSMnx's joining of close nodes alone."""

import timeit
from importlib.util import find_spec
from typing import Any

import polars as pl
import pyogrio
import shapely

from benchmarks.ratio import Ratio
from benchmarks.whole_runs import PROJECT
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.ledger import Ledger
from roadrisk.pipeline.network.streets.build import build_streets

_HOUSTON = PROJECT.parent / "shared/data/houston/streets.gpkg"
# OSMnx joins nodes whose buffers overlap, so this is our 30 m.
_BUFFER_M = 15


def measure() -> list[Ratio]:
    if not _HOUSTON.is_file():
        return []
    layer = pyogrio.read_dataframe(_HOUSTON).to_crs(4326)
    lines = pl.DataFrame(
        {
            "route_id": [name if isinstance(name, str) else None for name in layer["name"]],
            "functional_class": layer["highway"].tolist(),
            "one_way": ["forward" if one_way else "no" for one_way in layer["oneway"]],
            "geometry": layer.geometry.to_wkb().tolist(),
        }
    ).with_columns(source_file=pl.lit(_HOUSTON.name), source_row=pl.int_range(1, pl.len() + 1))

    def ours() -> None:
        build_streets(lines, ("functional_class",), "mi", Ledger(), Notices(logs=False))

    theirs_s = None
    if find_spec("osmnx"):
        import osmnx

        graph = _graph(layer.to_crs(layer.estimate_utm_crs()))
        theirs_s = min(
            timeit.repeat(lambda: osmnx.consolidate_intersections(graph, tolerance=_BUFFER_M), number=1, repeat=2)
        )
    ours_s, note = min(timeit.repeat(ours, number=1, repeat=3)), f"{lines.height:,} lines"
    work, beside = "Building houston's streets and intersections", "OSMnx's `consolidate_intersections`"
    return [Ratio(work, beside, ours_s, theirs_s, "Faster", note)]


def _graph(layer: Any) -> Any:
    import networkx
    import osmnx

    graph, numbers = networkx.MultiDiGraph(crs=layer.crs), dict[tuple[float, float], int]()
    for line in shapely.get_parts(layer.geometry.to_numpy()):
        ends = [(round(x, 1), round(y, 1)) for x, y in shapely.get_coordinates(line)[[0, -1]].tolist()]
        for x, y in ends:
            graph.add_node(numbers.setdefault((x, y), len(numbers)), x=x, y=y)
        graph.add_edge(numbers[ends[0]], numbers[ends[1]], geometry=line, length=line.length)
    networkx.set_node_attributes(graph, osmnx.stats.count_streets_per_node(graph), "street_count")
    return graph
