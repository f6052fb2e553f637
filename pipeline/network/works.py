"""Places what has been built on the sites that it covers."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import polars as pl
import shapely

from roadrisk.pipeline.core.notices import Notices, counted, some_of
from roadrisk.pipeline.core.plain_names import in_words
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.intake import first_row
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.network.covers import COVER, by_id, by_measure, by_shape, by_words, with_shares
from roadrisk.pipeline.network.gazetteer.gazetteer import IN_FULL
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.work_places import place_words

NEVER = date(9999, 12, 31)
_PLACE = {"route_id": pl.String, "from_measure": pl.Float64, "to_measure": pl.Float64, "intersection_id": pl.String}
_WORDS = {"place": pl.String, "treatment_title": pl.String}
_OPTIONAL = _PLACE | _WORDS | {"geometry": pl.Binary, "cost_usd": pl.Float64, "end_date": pl.Date}
_POSITIONS = ("from_measure", "intersection_id", "geometry")
_LONGEST_WHOLE_STREET_MI = 1.0
_PART = ("project_id", "treatment", "start_date", "end_date")
_START, _END = pl.col("start_date"), pl.col("end_date")


@dataclass(frozen=True)
class Works:
    projects: pl.DataFrame
    """A row for each part of a project with its own treatment and dates: `project` (the row number), `project_id`,
    `treatment`, `treatment_title`, `place`, `start_date`, `end_date`, `cost_usd`, whether it `shares_cost` with other
    treatments, and `left_out`, why it cannot be studied. Unfinished works end in the year 9999."""
    covers: pl.DataFrame
    """`project`, `site_id`, the `share` of the site, and `from_measure` and `to_measure`, null at its ends."""

    def titles(self, known: Mapping[str, str]) -> dict[str, str]:
        """Each treatment in words: the feed's own title, else the `known` one, else its id spelled out."""
        # A feed with one column for the treatment has its id as its title too.
        titled = self.projects.filter(_spelling("treatment_title") != _spelling("treatment"))
        given = dict(titled.select("treatment", "treatment_title").iter_rows())
        return {name: given.get(name) or known.get(name) or in_words(name) for name in self.projects["treatment"]}

    def finished(self, day: date) -> pl.DataFrame:
        """`site_id`, `share`, `treatment` and `end_date` of what stood by that day."""
        done = self.covers.join(self.projects.filter(_START <= _END, day >= _END), on="project")
        return done.select("site_id", "share", "treatment", "end_date").sort(pl.all())

    def begun(self, day: date) -> pl.DataFrame:
        """`site_id`, `share` and `treatment` of what was begun by that day, whatever its end date says."""
        started = self.covers.join(self.projects.filter(day >= _START), on="project")
        return started.select("site_id", "share", "treatment")


def _spelling(name: str) -> pl.Expr:
    return pl.col(name).str.to_lowercase().str.replace_all(r"[\s_-]+", " ")


def place_projects(
    drop: Drop, network: Network, notices: Notices | None = None, ledger: Ledger | None = None
) -> Works | None:
    """Rows with one `project_id` are the parts of one project, and each keeps its own treatment and dates."""
    if drop.projects is None:
        return None
    rows = drop.projects.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in _OPTIONAL.items() if name not in drop.projects
    )
    rows = rows.with_columns(_END.fill_null(NEVER)).with_row_index("row")
    rows = rows.with_columns(
        pl.col("to_measure").fill_null(pl.col("from_measure")),
        # "Rumble strips" and "RUMBLE STRIPS" are pooled, under the commoner.
        pl.col("treatment").mode().max().over(_spelling("treatment")),
    )
    if "latitude" in rows:
        points = shapely.to_wkb(shapely.points(rows.select("longitude", "latitude").fill_null(0).to_numpy()))
        point = pl.when(pl.col("latitude").is_not_null()).then(pl.Series(points.tolist(), dtype=pl.Binary))
        rows = rows.with_columns(pl.col("geometry").fill_null(point))
    measured = network.on_ranked_routes(_measured(rows, network, notices))
    found = [pl.DataFrame(schema=COVER), *by_id(rows, network), *by_measure(measured, network)]
    found += by_shape(rows.join(pl.concat(found, how="diagonal"), on="row", how="anti").drop_nulls("geometry"), network)
    worded, problems = _in_words(rows.filter(pl.all_horizontal(pl.col(_POSITIONS).is_null())), network, notices)
    covers = pl.concat([*found, worded], how="diagonal_relaxed")
    missed = rows.join(covers, on="row", how="anti").join(problems, on="row", how="left")
    position = [pl.format("{}, {}", pl.col("latitude").round(5), pl.col("longitude").round(5))] * ("latitude" in rows)
    place = pl.coalesce(pl.format("{} at {}", "route_id", "from_measure"), "intersection_id", *position)
    if ledger:
        reason = pl.col("problem").fill_null("the project lies on no site")
        ledger.set_aside("projects", missed, "off_network", reason, "route_id", pl.coalesce(place, "place"))
    in_part = missed.join(rows.join(covers, on="row", how="semi"), on="project_id", how="semi")
    if notices and in_part.height:
        named = in_part.select(pl.format("{} ({} row {})", "project_id", SOURCE_FILE, SOURCE_ROW)).to_series()
        notices.warn(
            "project_parts_off_network",
            f"No site lies at {counted(in_part.height, 'part')} of the projects: {some_of(named.to_list(), 3)}. Their "
            "other parts are evaluated, with the whole cost. Check the route and measures, the id or the position.",
        )

    projects = _parts(rows, missed["row"])
    covers = covers.join(rows.select("row", *_PART), on="row").join(projects.select(*_PART, "project"), on=_PART)
    covers = with_shares(covers, network)
    projects = projects.with_columns(group=pl.struct("project_id", "treatment").rank("dense"))
    words = place_words(covers.join(projects.select("project", "group"), on="project"), network)
    projects = projects.join(words, on="group", how="left", suffix="_found", maintain_order="left")
    return Works(projects.with_columns(pl.coalesce("place", "place_found")).drop("group", "place_found"), covers)


def _parts(rows: pl.DataFrame, missed: pl.Series) -> pl.DataFrame:
    # Parts often repeat the whole project's cost, and then they share it.
    cost = pl.col("cost_usd") / pl.len().over("project_id", "cost_usd")
    is_shared = cost.is_not_null() & (pl.col("treatment").n_unique().over("project_id", "cost_usd") > 1)
    parts = (
        rows.with_columns(cost, shares_cost=is_shared)
        .group_by(_PART)
        .agg(
            pl.col(*_WORDS).min(),
            pl.col("cost_usd").sum(),
            pl.col("shares_cost").any(),
            has_cost=pl.col("cost_usd").count() > 0,
            is_nowhere=pl.col("row").is_in(missed.implode()).all(),
        )
    )
    left_out = pl.when(_END < _START).then(pl.lit("its end date is before its start date"))
    return parts.sort(_PART).select(
        *_PART,
        *_WORDS,
        "shares_cost",
        pl.when(pl.col("has_cost").any().over("project_id", "treatment")).then("cost_usd"),
        left_out=left_out.when("is_nowhere").then(pl.lit("it lies on no site of the network")),
        project=pl.int_range(pl.len()),
    )


def _measured(rows: pl.DataFrame, network: Network, notices: Notices | None) -> pl.DataFrame:
    """The rows to place by measure. A street's measures are ours, so a city's own would land on the wrong blocks."""
    if not network.is_streets:
        return rows
    rows = rows.filter(pl.col("geometry").is_null(), pl.col("intersection_id").is_null())
    if notices and (count := rows.drop_nulls(["route_id", "from_measure"]).height):
        notices.info(
            "projects_by_our_measures",
            f"The streets have no measures of their own, so those in {counted(count, 'row')} of the projects are taken "
            "to be ours, as in hotspots.parquet. If they are not, give those projects a line or a position.",
        )
    return rows


def _in_words(rows: pl.DataFrame, network: Network, notices: Notices | None) -> tuple[pl.DataFrame, pl.DataFrame]:
    """What the rows' `place` covers; and `row` and `problem` of those whose place is not found."""
    covers, problems = by_words(rows["place"], network, _LONGEST_WHOLE_STREET_MI)
    covers, problems = (each.with_columns(rows["row"].gather(each["row"])) for each in (covers, problems))
    if notices and problems.height:
        first = problems.join(rows, on="row").sort(SOURCE_FILE, SOURCE_ROW)
        notices.warn(
            "project_place_not_found",
            f"The place in words of {counted(problems.height, 'row')} of the projects is not found, such as that of "
            f"{first_row(first)}: {first.select(IN_FULL)[0, 0]}. Reword it, or give it a position.",
        )
    return covers, problems
