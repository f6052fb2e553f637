"""What the page draws its map, lists, cards and sheets from. Its size is bounded on any network."""

import base64
import gzip
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import polars.selectors as cs
from pydantic_core import to_json

from roadrisk.pipeline.core.quoting import codes_only
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.diagrams.sites import Diagrams
from roadrisk.pipeline.network.streets.names import UNNAMED
from roadrisk.pipeline.publish.report_parts.areas import crossings, site_areas
from roadrisk.pipeline.publish.report_parts.casualties import IS_SEVERE, with_casualties
from roadrisk.pipeline.publish.report_parts.headline import harm_of, has_severities
from roadrisk.pipeline.publish.report_parts.map_lines import joined_roads, lines_of
from roadrisk.pipeline.publish.report_parts.programme import TIER_NAMES, best_site, site_treatments
from roadrisk.pipeline.publish.report_parts.search import search_data
from roadrisk.pipeline.publish.report_parts.shap_plots import explained_figure
from roadrisk.pipeline.publish.report_parts.sites import RankedValue, ranked_value, site_cautions, site_factors
from roadrisk.pipeline.publish.report_parts.studies import built_projects
from roadrisk.pipeline.publish.report_parts.wording import ONE_PERSON, day, kind_of, place_names
from roadrisk.pipeline.publish.tables import GEOMETRY, RunResults
from roadrisk.pipeline.publish.tiers import CRASH_KINDS, TIERS, tier_index
from roadrisk.pipeline.ranking.sites import Ranking
from roadrisk.pipeline.screening.measures import highest_first
from roadrisk.schemas.fields.diagrams import NOT_DRAWN
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import miles_per_unit

MOST_SITES = 50_000
"""Those with a fatal or serious crash are held beyond this."""
MOST_CARDS = 20_000
"""Up to this many sites, each has a full card if they fit."""
MOST_SEVERE_CARDS = 4_000
"""Otherwise the listed and the linked sites have one, and this many with a fatal or serious crash."""
MOST_CRASHES = 200_000
MOST_VERTICES = 250_000
MOST_OTHER_LINES = 20_000
MOST_CORRIDORS = 3_000
MOST_PROJECTS = 10_000
MOST_BUILT = 30_000
MOST_FORMER = 20_000
MOST_DIAGRAM_GROUPS = 20_000
"""Sites that are neither listed nor linked have diagrams until all the diagrams hold this many."""
LEAST_SHARE = 0.01
AS_RANKED = "ranked"
_BRIEF = cs.by_name(
    *("site_id", "intersection_id", "previous_rank", "route_id", "from_measure", "to_measure", "length", "aadt"),
    *("aadt_major", "observed_crashes", "observed_ka", "expected_crashes", "diagnosis", "longitude", "latitude"),
    *("location_doubtful", GEOMETRY),
    require_all=False,
)
_DETAILS = cs.by_name(
    *("site_id", "legs", "control", "aadt_minor", "site_group", "group_rank", "history_years", "expected_low"),
    *("expected_high", "expected_ka", "expected_pedestrian", "expected_bicycle", "excess_crashes", "p_top_5pct"),
    *("loss_level", "reason_1", "reason_2", "reason_3", "treated", "control_source"),
    require_all=False,
)
_CRASH = cs.by_name(
    *("site_id", "crash_id", "date", "time", "severity", "crash_group", "crash_type", "pedestrian", "bicycle"),
    *("light_condition", "surface_condition", "longitude", "latitude", "source_row"),
    *("severity_from_counts", "injuries", "date_precision", "source_file", "symbol", "description"),
    *("deaths", "serious_injuries", "measure"),
    require_all=False,
)
_PATTERN = (
    "site_id",
    "pattern",
    "observed_crashes",
    "recorded_crashes",
    "similar_share",
    "expected_crashes",
    "flagged",
)
_GROUP = ("site_id", "symbol", "description", "crashes", "ka_crashes", "worst_severity", "why_not_drawn")
_EXACT = cs.by_name(
    *("longitude", "latitude", "from_measure", "to_measure", "aadt", "aadt_major", "aadt_minor", "multiplier"),
    "measure",
    require_all=False,
)


@dataclass(frozen=True)
class SiteKind:
    """Segments or intersections, with each site's rank, tier and value in every view, as `rank_<view>` and so on."""

    ranking: Ranking
    sites: pl.DataFrame
    views: dict[str, RankedValue]
    own_view: str
    """The view that is the published ranking."""


@dataclass(frozen=True)
class Kept:
    """How much is kept, where the page would be too large."""

    every_card: bool
    budget_share: float = 1.0
    severe_share: float = 1.0
    """Of the sites with a fatal or serious crash. They are cut only when they alone are too many."""

    def most(self, budget: int) -> int:
        return max(1, round(budget * self.budget_share))

    def less(self, fitting_share: float) -> "Kept":
        if self.every_card:
            return replace(self, every_card=False)
        if self.budget_share > LEAST_SHARE:
            return replace(self, budget_share=self.budget_share * min(0.5, fitting_share**2))
        return replace(self, severe_share=self.severe_share * 0.9 * fitting_share)


def site_kind(ranking: Ranking, results: RunResults, settings: Settings) -> SiteKind:
    sites, order, unit = ranking.sites, ranking.order, results.network.measure_unit
    own_view = next((kind.name for kind in CRASH_KINDS if kind.column == order.measure), AS_RANKED)
    per_size = "length" in sites and settings.ranking.per_length
    views, values = (
        {own_view: ranked_value(order, unit, at_intersections="length" not in sites)},
        {own_view: ranking.ranked_values},
    )
    for kind in CRASH_KINDS:
        if kind.name != own_view and kind.column in sites and sites[kind.column].count():
            size = sites["length"].clip(settings.sites.min_length_mi / miles_per_unit(unit)) if per_size else 1
            views[kind.name] = ranked_value(replace(order, measure=kind.column, per_size=per_size), unit)
            values[kind.name] = sites[kind.column] / size
    table = sites.select(_BRIEF, name=place_names(sites, unit), kind=pl.lit(kind_of(sites)))
    sizes = sites.select(cs.by_name("site_id", "length", require_all=False))
    for view, value in values.items():
        worst_first = np.arange(sites.height) if view == own_view else highest_first(value)
        place = np.argsort(worst_first)
        tiers = sizes[worst_first].select(tier_index(sizes)).to_series().gather(place)
        table = table.with_columns(
            pl.Series(f"rank_{view}", place + 1), tiers.alias(f"tier_{view}"), value.alias(f"value_{view}")
        )
    if "route_id" in sites:
        street = pl.col("name").str.split(", ").list.first()
        road = street.replace(UNNAMED, None) if results.network.is_streets else pl.col("route_id")
        table = table.with_columns(road=road)
    if "imputed_fields" in sites:
        table = table.with_columns(is_aadt_imputed=sites["imputed_fields"].str.contains(r"\baadt(_major)?\b"))
    return SiteKind(ranking, table, views, own_view)


def page_data(
    results: RunResults, settings: Settings, linked: Iterable[str], more: Mapping[str, object], most_bytes: int
) -> str:
    """Gzipped JSON in base 64. The `linked` sites get a full card, as the top of every list does."""
    kinds = [site_kind(ranking, results, settings) for ranking in results.rankings]
    views = {AS_RANKED: "as ranked"} | {kind.name: kind.label for kind in CRASH_KINDS}
    crashes, casualties = with_casualties(results)
    history = results.network.history
    common = {
        "unit": results.network.measure_unit,
        "tiers": TIERS,
        "views": {name: label for name, label in views.items() if any(name in kind.views for kind in kinds)},
        "kinds": {kind_of(kind.ranking.sites): _facts(kind) for kind in kinds},
        "firstKind": kind_of(max((ranking.sites for ranking in results.rankings), key=harm_of)),
        "patternLabels": pattern_labels(results.network.keeps_left),
        "tiles": {"url": settings.report.tile_url, "credit": settings.report.tile_attribution},
        "mapCredit": results.map_credit(settings),
        "period": f"{day(history.first_day)} to {day(history.last_day)}",
        "history": {"since": history.first_day, "until": history.last_day},
        "casualties": casualties,
        "highInjury": {kind.name: results.notes.get(f"high_injury_{kind.name}") for kind in CRASH_KINDS},
        "notDrawn": NOT_DRAWN,
        "safeSystem": TIER_NAMES,
        "livesCaveat": "" if results.people_per_crash else ONE_PERSON,
        **more,
    }
    sites = _with_patterns(pl.concat((kind.sites for kind in kinds), how="diagonal_relaxed"), results.patterns)
    crashes = crashes.hstack(results.diagrams.of_crashes) if results.diagrams else crashes
    crashes = _fit_to_mail(crashes.select(_CRASH), settings)
    linked, kept = list(linked), Kept(every_card=sites.height <= MOST_CARDS)
    while True:
        data = common | _tables(sites, crashes, linked, kept, results, settings)
        packed = base64.b64encode(gzip.compress(to_json(data, inf_nan_mode="null"), compresslevel=2, mtime=0))
        if len(packed) <= most_bytes or kept.severe_share < LEAST_SHARE**2:
            return packed.decode()
        kept = kept.less(most_bytes / len(packed))


def _facts(kind: SiteKind) -> dict[str, object]:
    sites = kind.ranking.sites
    return {
        "total": sites.height,
        "views": kind.views,
        "ownView": kind.own_view,
        "isCompared": kind.ranking.top_change is not None,
        "years": sites["history_years"].max(),
        "hasKa": has_severities(sites),
        "explained": explained_figure(kind.ranking),
    }


def _with_patterns(sites: pl.DataFrame, patterns: pl.DataFrame | None) -> pl.DataFrame:
    if patterns is None:
        return sites
    pattern = pl.col("pattern").cast(pl.String)
    flags = patterns.filter("flagged").group_by("site_id").agg(flags=pattern.str.join(" "))
    counts = (
        patterns.filter(pattern == name).select("site_id", pl.col("observed_crashes").alias(f"observed_{name}"))
        for name in ACTIVE_GROUPS
    )
    for table in (flags, *counts):
        sites = sites.join(table, on="site_id", how="left", maintain_order="left")
    return sites


def _tables(
    sites: pl.DataFrame,
    crashes: pl.DataFrame,
    linked: list[str],
    kept: Kept,
    results: RunResults,
    settings: Settings,
) -> dict[str, object]:
    most = kept.most
    best_rank, listed = pl.min_horizontal(cs.starts_with("rank_")), most(settings.report.listed_sites)
    is_first = (best_rank <= listed) | pl.col("site_id").is_in(linked)
    depth = pl.when(is_first).then(0).otherwise(best_rank / pl.len().over("kind"))
    is_severe = pl.col("site_id").is_in(crashes.filter(IS_SEVERE)["site_id"].implode())
    tables = _corridors_and_projects(results, kept)
    if results.evaluation is not None:
        tables["built"] = (built := built_projects(results.evaluation)).head(most(MOST_BUILT))
    severe_place = pl.when(is_severe).then(depth).rank("ordinal")
    is_shown = is_first | (depth.rank("ordinal") <= most(MOST_SITES))
    is_shown |= is_severe & (severe_place <= kept.severe_share * is_severe.sum())
    has_card = is_first | kept.every_card | (severe_place <= most(MOST_SEVERE_CARDS))
    for name in {"built", "members"} & set(tables):
        # A project leads to its sites, however low they rank.
        is_shown |= pl.col("site_id").is_in(tables[name]["site_id"].drop_nulls().implode())
    sites = sites.with_columns(depth=depth, is_shown=is_shown, is_severe=is_severe, has_card=has_card)
    shown, others = sites.filter("is_shown"), sites.filter(~pl.col("is_shown"))
    shown, tables["crashes"] = _held_crashes(shown, crashes, most(MOST_CRASHES))
    tables["sites"] = shown.drop("depth", "is_shown", "is_severe", "has_card")
    tables["roads"] = joined_roads(others.filter(kind="segments"), most(MOST_OTHER_LINES))
    shapes = {
        name: lines_of(tables[name], most(MOST_VERTICES) // (1 if name == "sites" else 3))
        for name in ("sites", "roads", "corridors", "projects")
        if name in tables
    }
    tables |= _details(shown.filter("has_card").select("site_id"), results, settings)
    tables |= _places(shown.select("site_id"), most(MOST_FORMER), results, settings)
    if results.diagrams:
        tables |= _diagrams(results.diagrams, shown.select("site_id", "depth"), most(MOST_DIAGRAM_GROUPS))
    if results.ranking and not shapes["sites"].owners:
        tables["routes"] = (
            sites.drop_nulls("route_id").group_by("route_id").agg(pl.min("from_measure"), pl.max("to_measure"))
        )
    whole = {"corridors": results.corridors, "projects": results.programme_projects}
    is_cut = any(
        table is not None and name in tables and len(tables[name]) < len(table) for name, table in whole.items()
    )
    return {
        "listed": listed,
        "isCut": is_cut,
        "builtCut": built.height - tables["built"].height if "built" in tables else 0,
        "severeSitesCut": others["is_severe"].sum(),
        "tables": {name: _columns(table) for name, table in tables.items()},
        "shapes": shapes,
        "search": search_data(results.network.gazetteer, shown["site_id"]),
    }


def _diagrams(diagrams: Diagrams, sites: pl.DataFrame, most_groups: int) -> dict[str, pl.DataFrame]:
    """Of the listed and linked sites, whose `depth` is 0, and of as many more as the budget allows."""
    sites = sites.join(diagrams.groups.group_by("site_id").len(), on="site_id").sort("depth", "site_id")
    wanted = sites.filter((pl.col("depth") == 0) | (pl.col("len").cum_sum() <= most_groups))
    groups = diagrams.groups.join(wanted, on="site_id", how="semi", maintain_order="left")
    return {"diagrams": diagrams.drawn(wanted["site_id"]), "groups": groups.select(_GROUP)}


def _corridors_and_projects(results: RunResults, kept: Kept) -> dict[str, pl.DataFrame]:
    """`members` has each project's sites, and what it builds at each."""
    tables = {}
    if results.corridors is not None:
        tables["corridors"] = results.corridors.filter(pl.col("corridor_rank") <= kept.most(MOST_CORRIDORS))
    if results.programme_projects is not None and results.programme is not None:
        is_site = pl.col("site_id").is_in(pl.concat(each.sites["site_id"] for each in results.rankings).implode())
        rows = results.programme.with_columns(is_site=is_site)
        sizes = rows.group_by("project_id").agg(
            best_site(),
            sites=pl.col("site_id").filter("is_site").n_unique(),
            barriers=pl.col("site_id").filter(~pl.col("is_site")).n_unique(),
        )
        place = cs.by_name("route_id", "from_measure", "to_measure", GEOMETRY, require_all=False)
        projects = results.programme_projects.sort("project_rank").select("project_id", "project_rank", "name", place)
        projects = projects.head(kept.most(MOST_PROJECTS)).join(sizes, on="project_id", maintain_order="left")
        members = projects.select("project_id").join(
            rows.filter("is_site"), on="project_id", maintain_order="left_right"
        )
        members = members.select("project_id", "site_id", "title", is_along=pl.col("first_cost_usd") == 0)
        tables |= {"projects": projects, "members": members.head(kept.most(MOST_SITES))}
    return tables


def _held_crashes(sites: pl.DataFrame, crashes: pl.DataFrame, most: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The sites with `lacks_crashes`, and their crashes: all at the first sites, and past `most` the severe ones."""
    counts = sites.select("site_id", "depth").join(crashes["site_id"].value_counts(), on="site_id")
    lacking = counts.sort("depth", "site_id").filter(pl.col("count").cum_sum() > most)["site_id"]
    crashes = crashes.join(sites, on="site_id", how="semi", maintain_order="left")
    is_cut = pl.col("site_id").is_in(lacking.implode()) & ~IS_SEVERE
    lacks_crashes = pl.col("site_id").is_in(crashes.filter(is_cut)["site_id"].unique().implode())
    return sites.with_columns(lacks_crashes=lacks_crashes), crashes.filter(~is_cut)


def _places(shown: pl.DataFrame, most_former: int, results: RunResults, settings: Settings) -> dict[str, pl.DataFrame]:
    """What leads from an area, a route or a former id to the sites."""
    network = results.network
    tables = {"areas": site_areas(network, settings)} | (
        {} if network.is_streets else {"crossings": crossings(network)}
    )
    tables = {
        name: table.join(shown, on="site_id", how="semi", maintain_order="left") for name, table in tables.items()
    }
    if (former := network.lineage.former) is not None:
        newest = former.sort("retired_on", descending=True, maintain_order=True).head(most_former)
        tables["former"] = newest.select("site_id", "name", "fate", "now_site_ids")
    return tables


def _details(wanted: pl.DataFrame, results: RunResults, settings: Settings) -> dict[str, pl.DataFrame]:
    """The tables of the sites that have a full card, each by `site_id`."""

    def of_wanted(table: pl.DataFrame) -> pl.DataFrame:
        return table.join(wanted, on="site_id", how="semi", maintain_order="left")

    details, factors = [], []
    for ranking in results.rankings:
        sites, years = of_wanted(ranking.sites), ranking.sites.select(pl.max("history_years")).item()
        cautions = pl.Series([" ".join(found) for found in site_cautions(sites, years, settings)], dtype=pl.String)
        details.append(sites.select(_DETAILS, cautions=cautions))
        factors.append(site_factors(ranking, sites))
    history = pl.concat((of_wanted(ranking.site_history) for ranking in results.rankings), how="vertical_relaxed")
    tables = {
        "details": pl.concat(details, how="diagonal_relaxed"),
        "factors": pl.concat(factors, how="vertical_relaxed"),
        "history": history.sort("first_day", maintain_order=True),
    }
    if results.patterns is not None:
        tables["patterns"] = of_wanted(results.patterns.filter(pl.col("observed_crashes") > 0)).select(_PATTERN)
    if results.treatments is not None:
        chosen = None if results.programme is None else of_wanted(results.programme)
        tables["treatments"] = site_treatments(of_wanted(results.treatments), chosen, results)
    if results.sites_left_out is not None:
        reasons = results.sites_left_out.select("site_id", "why_no_project")
        tables["details"] = tables["details"].join(reasons, on="site_id", how="left", maintain_order="left")
    return tables


def _fit_to_mail(crashes: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Without free text, and unless they are asked for, without report numbers and times.

    The like crashes of a summary row become one line, with their number as `crashes`.
    """
    if "crash_type" in crashes:
        crashes = crashes.with_columns(codes_only(crashes["crash_type"].cast(pl.String)))
    if settings.report.crash_ids:
        crashes = crashes.with_columns(pl.col("time").dt.strftime("%H:%M"))
    else:
        crashes = crashes.drop("crash_id", "time")
    if "latitude" in crashes:
        crashes = crashes.drop("measure", strict=False)
    elif "measure" in crashes:
        # The strips mark only these.
        crashes = crashes.with_columns(pl.when(IS_SEVERE).then("measure"))
    if not crashes.select("source_file", "source_row").is_duplicated().any():
        return crashes
    return crashes.group_by(pl.all(), maintain_order=True).len("crashes")


def _columns(table: pl.DataFrame) -> dict[str, object]:
    """Each column as a list. Text is a list of `words` and each row's place in it, since most of it repeats."""
    table = table.drop(GEOMETRY, strict=False).with_columns(
        (cs.float() - _EXACT).cast(pl.Float64).round_sig_figs(5), (cs.float() & _EXACT).round(5)
    )
    columns: dict[str, object] = {}
    for values in table:
        if values.dtype.is_numeric() or values.dtype.is_nested() or values.dtype == pl.Null:
            columns[values.name] = values.to_list()
        else:
            words = values.unique(maintain_order=True)
            places = words.to_frame().with_row_index("_place")
            codes = values.to_frame().join(places, on=values.name, how="left", nulls_equal=True, maintain_order="left")
            columns[values.name] = {"words": words.to_list(), "codes": codes["_place"].to_list()}
    return {"length": table.height, "columns": columns}
