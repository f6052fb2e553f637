"""Small drops drawn by seed: a simulated network with feeds, columns, sites and crashes taken away at random."""

import json
import random
from dataclasses import dataclass
from datetime import date, timedelta
from typing import get_args

import polars as pl

from roadrisk.pipeline.simulate import simulate, simulate_town
from roadrisk.pipeline.simulate.effects import Effects, Patterns
from roadrisk.schemas.fields.feeds import FEEDS
from roadrisk.schemas.settings.screening import Measure

LAST_DAY = date(2025, 12, 31)
_POSITION = ("latitude", "longitude")
# Without these a row has no place or time, and nearly every drop would be refused.
_KEPT = ("date", "route_id", "from_measure", "to_measure", "measure", "geometry", "intersection_id", *_POSITION)
_SIDE_FEEDS = ("markers", "weather", "counts", "speeds", "vehicles", "barriers", "projects")
_TREATMENTS = ("hfst", "backplates", "centerline_rumble", "Our own scheme")
_FEW_MODELS = ("nb_spf", "boosted_poisson", "nearby_history")
_OTHER_MODELS = ("poisson", "partitioned_nb", "zero_inflated_nb", "nb_hurdle", "boosted_hurdle", "exposure_risk")


@dataclass(frozen=True)
class RandomDrop:
    nights: tuple[dict[str, pl.DataFrame], dict[str, pl.DataFrame]]
    """The feeds of two nights. The second has later crashes, and may gain or lose feeds and columns."""
    config: str
    options: dict[str, object]


def draw_drop(folder, seed):
    """Writes only the configuration of the network."""
    draw = random.Random(seed)
    years = draw.choice([1, 2, 3, 3, 5])
    network = draw.choice([_highways, _highways, _highways, _streets, _streets, _intersections_alone])
    tables, config = network(folder, draw, years)
    tables["crashes"] = _fewer_crashes(tables["crashes"], draw)
    if draw.random() < 0.35:
        tables["projects"] = _projects(tables["crashes"], draw, years)
    early = pl.col("date") <= str(LAST_DAY - timedelta(draw.choice([0, 1, 20])))
    first = tables | {"crashes": tables["crashes"].filter(early)}
    is_summary, thinning = draw.random() < 0.15, draw.random()
    nights = []
    for feeds in (first, tables):
        feeds |= {"crashes": _summary(feeds["crashes"], random.Random(seed))} if is_summary else {}
        # The same seed takes the same columns away on both nights.
        seeds = {name: f"{name}{draw.random() if draw.random() < 0.15 else thinning}" for name in sorted(feeds)}
        gone = [name for name in _SIDE_FEEDS if draw.random() < 0.1]
        kept = [name for name in seeds if feeds[name].height and name not in gone]
        nights.append({name: _fewer_columns(name, feeds[name], random.Random(seeds[name])) for name in kept})
    _change_network_settings(folder / "roadrisk.toml", draw)
    options = {"hours": draw.choice([0, 1, 3, 30]), "outlook_from": "2025-12-31T12:00"}
    options["as_of"] = LAST_DAY - timedelta(100) if draw.random() < 0.1 else None
    return RandomDrop(tuple(nights), config + _settings(draw), options)


def write_feeds(folder, tables):
    for path in (*folder.glob("*.csv"), *folder.glob("*.geojson")):
        path.unlink()
    for name, table in tables.items():
        if "geometry" not in table:
            table.write_csv(folder / f"{name}.csv")
            continue
        lines = [
            {"type": "Feature", "geometry": json.loads(row.pop("geometry")), "properties": row}
            for row in table.to_dicts()
        ]
        (folder / f"{name}.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": lines}))


def _change_network_settings(path, draw):
    lines = [line for line in path.read_text().splitlines() if "timezone" not in line or draw.random() < 0.85]
    lines += [f"history_years = {draw.choice([1, 2])}"] * (draw.random() < 0.15)
    path.write_text("\n".join(lines))


def _take_feeds(folder):
    tables = {path.stem: pl.read_csv(path, infer_schema=False) for path in sorted(folder.glob("*.csv"))}
    lines = json.loads((folder / "roads.geojson").read_text())["features"]
    rows = [line["properties"] | {"geometry": json.dumps(line["geometry"])} for line in lines]
    return tables | {"roads": pl.DataFrame(rows, infer_schema_length=None)}


def _some_of(tables, draw, **chances):
    """Hourly feeds keep only their last weeks, or days, which also makes them quick to read."""
    tables = {name: table for name, table in tables.items() if draw.random() < chances.get(name, 1)}
    for name in sorted(tables.keys() & {"weather", "counts", "speeds"}):
        first = LAST_DAY - timedelta(draw.choice([0, 3, 45, 370]))
        tables[name] = tables[name].filter(pl.col("time") >= str(first))
    for name in sorted(tables.keys() & {"volumes", "vehicles", "barriers", "markers", "speed_segments"}):
        tables[name] = tables[name].head(draw.choice([1, 3, *[tables[name].height] * 4]))
    return tables


def _highways(folder, draw, years):
    chance = draw.choice([0.2, 0.7])
    feeds = ["roads", "crashes", *(feed for feed in ("volumes", *_SIDE_FEEDS[:-1]) if draw.random() < chance)]
    feeds += ["speed_segments"] * ("speeds" in feeds)
    miles = draw.choice([5, 10, 30])
    effects = Effects(crashes_per_mile=draw.choice([3, 20, 20]), barrier_strikes_per_mile=draw.choice([2, 20]))
    options = {"feeds": feeds, "effects": effects, "patterns": Patterns(), "probe_miles": 3, "probe_days": 30}
    simulate(folder, miles, years, draw.randrange(1000), **options)
    tables, config = _some_of(_take_feeds(folder), draw), ""
    roads, crashes = tables["roads"], tables["crashes"]
    if draw.random() < 0.15:
        roads = roads.head(draw.choice([1, 2, 5, 8]))
        ends = roads.group_by("route_id").agg(end=pl.col("to_measure").max())
        crashes = crashes.join(ends, on="route_id", maintain_order="left")
        crashes = crashes.filter(pl.col("measure").cast(float) <= pl.col("end")).drop("end")
    if draw.random() < 0.25:
        listed = crashes.select("route_id", "measure").unique(maintain_order=True).head(draw.choice([1, 2, 12]))
        listed = listed.with_columns(pl.col("measure").cast(float) * draw.randrange(2))
        tables["intersections"] = listed.unique(maintain_order=True).with_columns(
            intersection_id=pl.format("X{}", pl.int_range(pl.len())), control=pl.lit("signal"), legs=4, aadt_minor=900
        )
        config = '[[intersections]]\nfiles = "intersections.csv"\n'
    elif draw.random() < 0.2:
        config = "[sites]\nfind_intersections = true\n"
    elif draw.random() < 0.2:
        config = "[sites]\nkeep_segments = true\n"
    if draw.random() < 0.4:
        roads, crashes = roads.drop("geometry"), crashes.drop(_POSITION * draw.randrange(2))
    else:
        crashes = crashes.drop(draw.choice([(), _POSITION, ("route_id", "measure")]))
    return tables | {"roads": roads, "crashes": crashes}, config


def _town(folder, draw, years):
    """The town, and its feeds with each crash's true `site`."""
    level, signals_only = draw.choice([1, 8, 20]), draw.random() < 0.5
    town = simulate_town(
        folder, 300, years, draw.randrange(1000), crash_level=level, signals_only=signals_only, weather=True
    )
    tables = _some_of(_take_feeds(folder), draw, weather=0.25, volumes=0.5, intersections=0.5)
    tables["crashes"] = tables["crashes"].with_columns(town.crashes["site"])
    return town, tables


def _streets(folder, draw, years):
    town, tables = _town(folder, draw, years)
    north, east = town.blocks.select(pl.col(_POSITION).quantile(draw.choice([0.2, 0.3, 0.4, 0.6]))).row(0)
    lines = [json.loads(line)["coordinates"] for line in tables["roads"]["geometry"]]
    tables["roads"] = tables["roads"].filter([any(x < east and y < north for x, y in line) for line in lines])
    for name in sorted(tables.keys() & {"crashes", "volumes", "intersections"}):
        tables[name] = tables[name].filter(
            pl.col("latitude").cast(float) < north, pl.col("longitude").cast(float) < east
        )
    at_node = pl.col("site") < town.intersections.height
    crashes = tables["crashes"].filter(draw.choice([True, True, at_node, ~at_node]))
    tables["crashes"] = crashes.drop("site")
    return tables, draw.choice(["", "", "", "[sites]\nfind_intersections = false\n"])


def _intersections_alone(folder, draw, years):
    town, tables = _town(folder, draw, years)
    listed = town.intersections.sort("true_crashes", descending=True).head(draw.choice([1, 2, 4, 8, 25, 25, 60, 60]))
    named, position = {"intersection_id": pl.format("X{}", "site")}, _POSITION * draw.randrange(2)
    crashes = tables["crashes"].filter(pl.col("site").is_in(listed["site"].implode()))
    return {name: tables[name] for name in tables.keys() & {"weather"}} | {
        "intersections": listed.select("name", "legs", "control", "aadt_major", "aadt_minor", *position, **named),
        "crashes": crashes.with_columns(**named).drop("site", *_POSITION),
    }, ""


def _fewer_crashes(crashes, draw):
    if draw.random() < 0.15:
        crashes = crashes.filter(pl.col("date") > str(LAST_DAY - timedelta(draw.choice([40, 230, 400]))))
    if draw.random() < 0.1:
        crashes = crashes.filter(~pl.col("date").str.starts_with("2024"))
    if draw.random() < 0.1:
        place = pl.struct(name for name in _KEPT[1:] if name in crashes)
        crashes = crashes.filter(place.rank("dense") <= draw.choice([2, 10, 60]))
    if draw.random() < 0.05:
        crashes = crashes.with_columns(pl.col("date").str.head(draw.choice([4, 7]))).drop("time")
    if draw.random() < 0.15:
        crashes = crashes.with_columns(severity=pl.lit(draw.choice("KABCO")))
    if draw.random() < 0.2:
        kinds = draw.choice([["run_off_road", "animal"], ["run_off_road", "animal", "pedestrian", "bicycle"]])
        crashes = crashes.with_columns(pl.col("crash_group").replace(kinds, ["Single vehicle"] * len(kinds)))
    if draw.random() < 0.1:
        hurt = {"deaths": "K", "serious_injuries": "A", "injuries": "[ABC]"}
        counts = {name: pl.col("severity").str.count_matches(levels) for name, levels in hurt.items()}
        crashes = crashes.with_columns(**dict(draw.sample(sorted(counts.items()), 2))).drop("severity")
    most = draw.choice([1, 4, 15, 40, 150, *[1500] * 10])
    return crashes[sorted(draw.sample(range(crashes.height), min(most, crashes.height)))]


def _projects(crashes, draw, years):
    """At the places of some crashes. They may be unfinished, or older than the history."""
    place = next(
        names for names in (("intersection_id",), ("route_id", "measure"), _POSITION) if names[0] in crashes.columns
    )
    rows = crashes.select(place).rename({"measure": "from_measure"}, strict=False).head(draw.choice([1, 3, 12]))
    starts = [LAST_DAY - timedelta(draw.randrange(-100, 365 * years + 100)) for _ in range(rows.height)]
    return rows.with_columns(
        project_id=pl.format("P{}", pl.int_range(pl.len())),
        treatment=pl.Series(draw.choices(_TREATMENTS[draw.randrange(4) :], k=rows.height), dtype=pl.String),
        start_date=pl.Series(starts, dtype=pl.Date),
        end_date=pl.Series([start + timedelta(30) for start in starts], dtype=pl.Date),
        cost_usd=50_000,
    )


def _summary(crashes, draw):
    kept = [name for name in (*_KEPT[1:], "severity", "crash_group") if name in crashes]
    period = draw.choice([{"year": pl.col("date").str.head(4)}, {"date": pl.col("date").str.head(7)}])
    return crashes.group_by(*kept, **period, maintain_order=True).agg(crash_count=pl.len())


def _fewer_columns(feed, table, draw):
    """Each optional column may be left out, blank, mostly blank or constant."""
    needed = {*_KEPT, "crash_count", *(field.name for field in FEEDS[feed].fields if field.required)}
    needed |= {"year"} if feed == "crashes" else set()
    chance = draw.choice([0, 0.1, 0.2, 0.4, 0.9])
    for name in table.columns:
        if name not in needed and draw.random() < chance:
            column = pl.col(name)
            changes = [None, None, pl.lit(None), pl.when(pl.int_range(pl.len()) % 7 == 0).then(column), column.first()]
            change = draw.choice(changes[:-1] if name.endswith("_id") else changes)
            table = table.drop(name) if change is None else table.with_columns(change.alias(name))
    return table


def _settings(draw):
    """Every model is fitted in one drop of ten, since that takes several times as long."""
    models = [*_FEW_MODELS, draw.choice(_OTHER_MODELS)][: draw.randint(1, 4)] * (draw.random() < 0.9)
    models += ["vehicle_risk"] * (bool(models) and draw.random() < 0.4)
    lines = ["[models]", f"include = {json.dumps(models)}", "[ranking]"]
    lines += [f'measure = "{draw.choice(get_args(Measure))}"'] * (draw.random() < 0.25)
    lines += ["per_length = false"] * (draw.random() < 0.2)
    lines += ['crash_types = ["rear_end"]'] * (draw.random() < 0.03)
    lines += ['group_by = ["route_id"]'] * (draw.random() < 0.04)
    lines += ["[programme]", f'objective = "{draw.choice(["net_benefit", "net_benefit", "ka_saved"])}"']
    lines += [f"budget_usd = {draw.choice([0, 30_000, 400_000, 50_000_000])}"] * (draw.random() < 0.5)
    return "\n".join(lines)
