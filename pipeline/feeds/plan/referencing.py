"""Picks the base layer, and the route and measure columns by which the other tables best agree with it."""

import polars as pl

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key, route_key
from roadrisk.pipeline.feeds.plan.columns import FEWEST_TO_TELL
from roadrisk.pipeline.feeds.plan.entry import ROAD_ATTRIBUTES, Entry, Line, literal, quoted
from roadrisk.pipeline.feeds.plan.vocabulary import FILE_WORDS
from roadrisk.pipeline.feeds.values.cells import each_distinct

_MOST_OVERLAP = 0.02
_LEAST_MATCHED = 0.02
_NEARLY_AS_LONG = 0.7
_CLEARLY_BETTER = 1.05
_SAME_MEASURE = 0.05


def choose_base(entries: list[Entry]) -> Entry | None:
    """A layer with lines, for they are usually the published network; else the best described of the longest."""
    layers = [entry for entry in entries if entry.feed == "roads" and entry.is_linear and "route_id" in entry.columns]
    lengths = [covered_length(_newest(layer, _route_keys(layer, layer.columns["route_id"]))) for layer in layers]

    def merit(number: int) -> tuple[float, ...]:
        layer = layers[number]
        return (
            GEOMETRY in layer.sample.cells.columns and lengths[number] >= 0.1 * max(lengths),
            lengths[number] >= _NEARLY_AS_LONG * max(lengths),
            layer.sample.is_called(FILE_WORDS["roads"]),
            sum(name in layer.fields for name in ("aadt", *ROAD_ATTRIBUTES)),
            lengths[number],
        )

    return layers[max(range(len(layers)), key=merit)] if layers else None


def align_with_base(base: Entry, entries: list[Entry]) -> None:
    others = [entry for entry in entries if entry is not base and "route_id" in entry.columns]
    if crashes := next((entry for entry in others if entry.feed == "crashes"), None):
        theirs = [_route_keys(crashes, column) for column in crashes.candidates["route_id"]]
        base.columns["route_id"] = _best_route(base, theirs)
    known = _route_keys(base, base.columns["route_id"])
    for entry in others:
        _choose_route(entry, known)
    base.routes = known
    _prefix_state_if_measures_restart(base, others)
    for entry in others:
        if entry.is_linear:
            _choose_measures(entry, base)
        elif "measure" in entry.columns:
            _choose_point_measure(entry, base)
    segments = _newest(base, base.routes)
    base.judge("long_segments", typical=(segments["stop"] - segments["start"]).median())
    _ask_about_measure_systems(base)
    _ask_about_overlaps(base)


def _route_keys(entry: Entry, column: str) -> pl.Series:
    return entry.sample.text(column).str.to_uppercase().str.replace(r"^0+(\d)", "$1").alias("route")


def _matched(routes: pl.Series, known: pl.Series) -> float:
    return int(routes.is_in(known.drop_nulls().unique().implode()).sum()) / max(routes.count(), 1)


def _best(columns: list[str], scores: list[float]) -> str:
    """The first that no other clearly beats."""
    return next(column for column, score in zip(columns, scores, strict=True) if score * _CLEARLY_BETTER >= max(scores))


def _best_route(entry: Entry, others: list[pl.Series]) -> str:
    """Counts routes, not rows: a bare road number would match more rows, by putting ramps on the main line."""
    columns = entry.candidates["route_id"]
    routes = [set(_route_keys(entry, column).drop_nulls().unique()) for column in columns]
    return _best(columns, [max(len(own & set(other.unique())) for other in others) for own in routes])


def _choose_route(entry: Entry, known: pl.Series) -> None:
    column = entry.columns["route_id"] = _best_route(entry, [known])
    entry.routes = _route_keys(entry, column)
    if _matched(*(each_distinct(ids, route_key, pl.String) for ids in (entry.routes, known))) > _LEAST_MATCHED:
        return
    for column in entry.candidates["route_id"]:
        routes = _route_keys(entry, column)
        if routes.str.contains(r"\d[A-Z]$").mean() == 1 and _matched(routes.str.head(-1), known) > _LEAST_MATCHED:
            entry.derive("route_id", "left({}, -1)", [column], "the base layer's ids lack the last letter")
            entry.routes = routes.str.head(-1)
            return
    theirs, ours = (", ".join(ids.drop_nulls().unique(maintain_order=True).head(3)) for ids in (entry.routes, known))
    entry.ask(f"Its route ids ({theirs}) are not the base layer's ({ours}). Derive route_id so that they agree.")


def years_of(entry: Entry) -> pl.Series | int:
    return entry.numbers("year").fill_null(0) if "year" in entry.columns else 0


def segments_of(entry: Entry, routes: pl.Series | pl.Expr | None, **more: pl.Series | int) -> pl.DataFrame:
    """The rows that have a `route`, `start`, `stop` and the other columns. A point counts as a very short segment."""
    if entry.is_linear:
        ends = [entry.numbers(name).alias(name) for name in ("from_measure", "to_measure")]
    else:
        ends = [entry.numbers("measure").alias("from"), (entry.numbers("measure") + 0.001).alias("to")]
    table = pl.select(route=routes, start=pl.min_horizontal(ends), stop=pl.max_horizontal(ends))
    return table.with_columns(**more).drop_nulls()


def _newest(entry: Entry, routes: pl.Series | pl.Expr | None) -> pl.DataFrame:
    return segments_of(entry, routes, year=years_of(entry)).filter(pl.col("year") == pl.col("year").max())


def covered_length(segments: pl.DataFrame) -> float:
    reach = pl.col("stop").cum_max().shift().over("route")
    beyond = (pl.col("stop") - pl.max_horizontal("start", reach)).clip(0)
    return segments.sort("route", "start").select(beyond.sum()).item()


def _overlap(segments: pl.DataFrame) -> float:
    """The share of the segments' own length that is covered twice."""
    total = float((segments["stop"] - segments["start"]).sum())
    return 1 - covered_length(segments) / total if total else 0


def _prefix_state_if_measures_restart(base: Entry, others: list[Entry]) -> None:
    """Where the measures start again in each state or county, that must be part of the route id."""

    def with_state(entry: Entry, state: str) -> pl.Series:
        return entry.sample.text(state).str.to_uppercase() + "-" + entry.routes

    overlap = _overlap(_newest(base, base.routes))
    most = overlap - max(_MOST_OVERLAP, overlap / 4)
    states = [state for state in base.candidates_of("state") if _overlap(_newest(base, with_state(base, state))) < most]
    if not states:
        return
    known = with_state(base, states[0])
    for entry in [base, *others]:
        own = states[:1] if entry is base else entry.candidates.get("state", [])
        if own and "route_id" in entry.columns:
            state = _best(own, [_matched(with_state(entry, column), known) for column in own])
            entry.routes = with_state(entry, state)
            why = f"the measures start again in each {state}"
            entry.derive("route_id", "{} || '-' || {}", [state, entry.columns["route_id"]], why)
        else:
            entry.ask(f"The base layer's route ids start with its {states[0]}. Derive route_id here in the same way.")


def _choose_measures(entry: Entry, base: Entry) -> None:
    """Of several systems of measure, the one whose breaks fall most often on the base layer's."""

    def breaks(owner: Entry, column: str) -> pl.Series:
        return owner.sample.numbers(column).round(2).cast(pl.String) + "@" + owner.routes

    for name in ("from_measure", "to_measure"):
        known = breaks(base, base.columns[name])
        columns = sorted(entry.candidates[name], key=lambda column: name_key(column) != name_key(base.columns[name]))
        entry.columns[name] = _best(columns, [_matched(breaks(entry, column), known) for column in columns])


def _choose_point_measure(entry: Entry, base: Entry) -> None:
    """A distance from the nearest junction may be called a measure too, but it stays near each route's start."""
    extents = _newest(base, base.routes).group_by("route").agg(pl.col("start").min(), pl.col("stop").max())

    def spread(column: str) -> float | None:
        """The share of the routes' twentieths that hold a point."""
        points = pl.DataFrame({"route": entry.routes, "at": entry.sample.numbers(column)}).join(extents, on="route")
        along = (pl.col("at") - pl.col("start")) / (pl.col("stop") - pl.col("start"))
        reached = points.filter(along.is_between(0, 1)).select((along * 20).floor().n_unique()).item()
        return reached / 20 if points["at"].count() >= FEWEST_TO_TELL else None

    spreads = {column: spread(column) for column in entry.candidates["measure"]}
    if (own := spreads[entry.columns["measure"]]) is None or own > 0.25:
        return
    if better := [column for column, share in spreads.items() if share and share > 0.5]:
        entry.columns["measure"] = better[0]
    else:
        entry.judge("short_measure", reached=own)


def _ask_about_measure_systems(base: Entry) -> None:
    for other in base.candidates["from_measure"]:
        differs = (base.sample.numbers(other) - base.numbers("from_measure")).abs() > _SAME_MEASURE
        if base.judge("measure_systems", other=other, share=differs.sum() / len(differs)):
            return


def _ask_about_overlaps(base: Entry) -> None:
    base.options["base"] = Line(True, "this layer sets the network's extent")
    routes = base.routes
    if routes is not None and "direction" in base.columns:
        routes = routes + "/" + base.sample.text(base.columns["direction"]).fill_null("")
    if (overlap := _overlap(_newest(base, routes))) > _MOST_OVERLAP and not base.holds_items:
        base.judge("overlaps", overlap=overlap, condition=_filter_against_overlaps(base))


def _filter_against_overlaps(base: Entry) -> str:
    """The commonest value of the column by which that best ends the overlaps, if it keeps most of the length."""
    whole = _newest(base, base.routes)
    least, best = _overlap(whole) / 2, "COLUMN = 'VALUE'"
    for column, counts in base.sample.codes.items():
        if len(counts) > 1 and (column not in base.columns.values() or column == base.columns.get("facility_type")):
            value = max(counts, key=counts.__getitem__)
            kept = _newest(base, pl.when(base.sample.text(column) == value).then(base.routes))
            if (overlap := _overlap(kept)) < least and covered_length(kept) >= _NEARLY_AS_LONG * covered_length(whole):
                least, best = overlap, f"{quoted(column)} = {literal(value)}"
    return best
