"""Picks the base layer, and the route and measure columns by which the other tables best agree with it."""

import polars as pl

from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.names import name_key, route_key
from roadrisk.pipeline.feeds.plan.entry import ROAD_ATTRIBUTES, Entry, Line, literal, quoted
from roadrisk.pipeline.feeds.plan.vocabulary import FILE_WORDS
from roadrisk.pipeline.feeds.values.cells import each_distinct

_MOST_OVERLAP = 0.02
_LEAST_MATCHED = 0.02
_NEARLY_AS_LONG = 0.7
_CLEARLY_BETTER = 1.05
_SAME_MEASURE = 0.05
_LONGEST_USUAL_SEGMENT = 100
_FEWEST_TO_TELL = 30


def choose_base(entries: list[Entry]) -> Entry | None:
    """A layer with lines, for they are usually the published network; else the best described of the longest."""
    layers = [entry for entry in entries if entry.feed == "roads" and entry.is_linear and "route_id" in entry.columns]
    lengths = [covered_length(_segments(layer, _route_keys(layer, layer.columns["route_id"])))[0] for layer in layers]

    def merit(number: int) -> tuple[float, ...]:
        layer = layers[number]
        return (
            GEOMETRY in layer.sample.cells.columns and lengths[number] >= 0.1 * max(lengths),
            lengths[number] >= _NEARLY_AS_LONG * max(lengths),
            bool(FILE_WORDS["roads"].search(layer.sample.name.lower())),
            sum(name in layer.fields for name in ("aadt", *ROAD_ATTRIBUTES)),
            lengths[number],
        )

    return layers[max(range(len(layers)), key=merit)] if layers else None


def align_with_base(base: Entry, entries: list[Entry]) -> None:
    others = [entry for entry in entries if entry is not base and "route_id" in entry.columns]
    crashes = [entry for entry in others if entry.feed == "crashes"]
    if crashes:
        base.columns["route_id"] = _best(
            base.candidates["route_id"],
            [
                max(
                    _shared(_route_keys(crashes[0], theirs), _route_keys(base, ours))
                    for theirs in crashes[0].candidates["route_id"]
                )
                for ours in base.candidates["route_id"]
            ],
        )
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
    _ask_about_long_segments(base)
    _ask_about_measure_systems(base)
    _ask_about_overlaps(base)


def _route_keys(entry: Entry, column: str) -> pl.Series:
    return entry.sample.text(column).str.to_uppercase().str.replace(r"^0+(\d)", "$1").alias("route")


def _matched(routes: pl.Series, known: pl.Series) -> float:
    return int(routes.is_in(known.drop_nulls().unique().implode()).sum()) / max(routes.count(), 1)


def _shared(routes: pl.Series, known: pl.Series) -> float:
    """Counts routes, not rows: a bare road number would match more rows, by putting ramps on the main line."""
    return len(set(routes.drop_nulls().unique()) & set(known.unique()))


def _best(columns: list[str], scores: list[float]) -> str:
    """The first that no other clearly beats."""
    return next(column for column, score in zip(columns, scores, strict=True) if score * _CLEARLY_BETTER >= max(scores))


def _choose_route(entry: Entry, known: pl.Series) -> None:
    columns = entry.candidates["route_id"]
    scores = [_shared(_route_keys(entry, column), known) for column in columns]
    column = entry.columns["route_id"] = _best(columns, scores)
    entry.routes = _route_keys(entry, column)
    if _matched(*(each_distinct(ids, route_key, pl.String) for ids in (entry.routes, known))) > _LEAST_MATCHED:
        return
    for column in columns:
        routes = _route_keys(entry, column)
        if routes.str.contains(r"\d[A-Z]$").mean() == 1 and _matched(routes.str.head(-1), known) > _LEAST_MATCHED:
            entry.derive("route_id", "left({}, -1)", [column], "the base layer's ids lack the last letter")
            entry.routes = routes.str.head(-1)
            return
    theirs, ours = (", ".join(ids.drop_nulls().unique(maintain_order=True).head(3)) for ids in (entry.routes, known))
    entry.ask(
        f"Its route ids ({theirs}) are not the base layer's ({ours}). Derive route_id so that they agree.",
    )


def _segments(entry: Entry, routes: pl.Series | None) -> pl.DataFrame:
    ends = [entry.numbers(name).alias(name) for name in ("from_measure", "to_measure")]
    year = entry.numbers("year").fill_null(0) if "year" in entry.columns else pl.lit(0)
    table = pl.select(route=routes, year=year, start=pl.min_horizontal(ends), stop=pl.max_horizontal(ends))
    return table.drop_nulls().filter(pl.col("year") == pl.col("year").max())


def covered_length(segments: pl.DataFrame) -> tuple[float, float]:
    """The length that the segments cover, and the share of their own length that is covered twice."""
    reach = pl.col("stop").cum_max().shift().over("route")
    covered, total = (
        segments.sort("route", "start")
        .select(
            covered=(pl.col("stop") - pl.max_horizontal("start", reach)).clip(0).sum(),
            total=(pl.col("stop") - pl.col("start")).sum(),
        )
        .row(0)
    )
    return covered, 1 - covered / total if total else 0


def _prefix_state_if_measures_restart(base: Entry, others: list[Entry]) -> None:
    """Where the measures start again in each state or county, that must be part of the route id."""

    def with_state(entry: Entry, state: str) -> pl.Series:
        return entry.sample.text(state).str.to_uppercase() + "-" + entry.routes

    overlap = covered_length(_segments(base, base.routes))[1]
    states = [
        state
        for state in base.candidates.get("state", [])
        if overlap - covered_length(_segments(base, with_state(base, state)))[1] > max(_MOST_OVERLAP, overlap / 4)
    ]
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
    extents = _segments(base, base.routes).group_by("route").agg(pl.col("start").min(), pl.col("stop").max())

    def spread(column: str) -> float | None:
        """The share of the routes' twentieths that hold a point."""
        points = pl.DataFrame({"route": entry.routes, "at": entry.sample.numbers(column)}).join(extents, on="route")
        along = (pl.col("at") - pl.col("start")) / (pl.col("stop") - pl.col("start"))
        reached = points.filter(along.is_between(0, 1)).select((along * 20).floor().n_unique()).item()
        return reached / 20 if points["at"].count() >= _FEWEST_TO_TELL else None

    spreads = {column: spread(column) for column in entry.candidates["measure"]}
    chosen = entry.columns["measure"]
    if (own := spreads[chosen]) is None or own > 0.25:
        return
    if better := [column for column, share in spreads.items() if share and share > 0.5]:
        entry.columns["measure"] = better[0]
    elif entry.feed == "crashes":
        entry.ask(
            f"{chosen} reaches only {own:.0%} of the way along the routes. If it is a distance from a junction or "
            "from a section's start, or has another unit, derive measure so that it runs as the base layer's does."
        )


def _ask_about_long_segments(base: Entry) -> None:
    typical = _segments(base, base.routes).select((pl.col("stop") - pl.col("start")).median()).item()
    if typical and typical > _LONGEST_USUAL_SEGMENT:
        base.ask(
            f"From {base.columns['from_measure']} to {base.columns['to_measure']} is typically {typical:,g}, which is "
            'long for miles or kilometres. If they are in "m" or "ft", say so for each measure under `units`. If '
            "they number nodes or addresses, map other columns."
        )


def _ask_about_measure_systems(base: Entry) -> None:
    """Crashes located by one system fall on the wrong sites of the other, and nothing later can tell."""
    chosen = base.columns["from_measure"]
    for other in base.candidates["from_measure"]:
        differs = (base.sample.numbers(other) - base.sample.numbers(chosen)).abs() > _SAME_MEASURE
        if differs.sum() > _MOST_OVERLAP * len(differs):
            base.ask(
                f"{chosen} and {other} differ in {differs.sum() / len(differs):.0%} of its rows. Map from_measure and "
                "to_measure to the system of measures that the crash reports use."
            )
            return


def _ask_about_overlaps(base: Entry) -> None:
    base.options["base"] = Line(True, "this layer sets the network's extent")
    routes = base.routes
    if routes is not None and "direction" in base.columns:
        routes = routes + "/" + base.sample.text(base.columns["direction"]).fill_null("")
    overlap = covered_length(_segments(base, routes))[1]
    if overlap > _MOST_OVERLAP and not base.holds_items:
        base.ask_for_filter(
            f"{overlap:.0%} of its length overlaps other rows of the same route. Keep only existing main lines, "
            "one row for both directions.",
            _filter_against_overlaps(base),
        )


def _filter_against_overlaps(base: Entry) -> str:
    """The commonest value of the column by which that best ends the overlaps, if it keeps most of the length."""
    whole, before = covered_length(_segments(base, base.routes))
    least, best = before / 2, "COLUMN = 'VALUE'"
    for column, counts in base.sample.codes.items():
        if len(counts) > 1 and (column not in base.columns.values() or column == base.columns.get("facility_type")):
            value = max(counts, key=counts.__getitem__)
            kept = pl.select(pl.when(base.sample.text(column) == value).then(base.routes)).to_series()
            length, overlap = covered_length(_segments(base, kept))
            if overlap < least and length >= _NEARLY_AS_LONG * whole:
                least, best = overlap, f"{quoted(column)} = {literal(value)}"
    return best
