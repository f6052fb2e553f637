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
from roadrisk.schemas.fields.feeds import SEVERITIES
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import miles_per_unit

MOST_SITES = 50_000
MOST_VERTICES = 250_000
MOST_OTHER_LINES = 20_000
MOST_CORRIDORS = 3_000
MOST_PROJECTS = 3_000
MOST_BUILT = 30_000
MOST_CRASHES_AT_A_SITE = 150
MOST_DIAGRAM_GROUPS = 10_000
"""Sites without a full card have diagrams until all the diagrams hold this many."""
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
    require_all=False,
)
_GROUP = ("site_id", "symbol", "description", "crashes", "ka_crashes", "worst_severity", "why_not_drawn")
_EXACT = cs.by_name(
    *("longitude", "latitude", "from_measure", "to_measure", "aadt", "aadt_major", "aadt_minor", "multiplier"),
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
    common = {
        "unit": results.network.measure_unit,
        "tiers": TIERS,
        "views": {name: label for name, label in views.items() if any(name in kind.views for kind in kinds)},
        "kinds": {kind_of(kind.ranking.sites): _facts(kind) for kind in kinds},
        "firstKind": kind_of(max((ranking.sites for ranking in results.rankings), key=harm_of)),
        "patternLabels": pattern_labels(results.network.keeps_left),
        "tiles": {"url": settings.report.tile_url, "credit": settings.report.tile_attribution},
        "mapCredit": results.map_credit(settings),
        "period": f"{day(results.network.history.first_day)} to {day(results.network.history.last_day)}",
        "notDrawn": NOT_DRAWN,
        "safeSystem": TIER_NAMES,
        "livesCaveat": "" if results.people_per_crash else ONE_PERSON,
        **more,
    }
    sites = _with_patterns(pl.concat((kind.sites for kind in kinds), how="diagonal_relaxed"), results.patterns)
    linked, share = list(linked), 1.0
    while True:
        data = common | _tables(sites, linked, share, results, settings)
        packed = base64.b64encode(gzip.compress(to_json(data, inf_nan_mode="null"), compresslevel=3, mtime=0))
        if len(packed) <= most_bytes or share < 0.01:
            return packed.decode()
        share /= 2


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
    sites: pl.DataFrame, linked: list[str], share: float, results: RunResults, settings: Settings
) -> dict[str, object]:
    """With this share of every budget."""

    def most(budget: int) -> int:
        return max(1, round(budget * share))

    best_rank, listed = pl.min_horizontal(cs.starts_with("rank_")), most(settings.report.listed_sites)
    is_detailed = (best_rank <= listed) | pl.col("site_id").is_in(linked)
    depth = pl.when(is_detailed).then(0).otherwise(best_rank / pl.len().over("kind"))
    is_shown = is_detailed | (depth.rank("ordinal") <= most(MOST_SITES))
    built = None if results.evaluation is None else built_projects(results.evaluation)
    if built is not None:
        # A project links to its site, however low that ranks.
        is_shown |= pl.col("site_id").is_in(built["site_id"].head(most(MOST_BUILT)).drop_nulls().implode())
    shown, others = sites.filter(is_shown), sites.filter(~is_shown, kind="segments")
    roads = joined_roads(others, most(MOST_OTHER_LINES))
    tables = {"sites": shown, "roads": roads} | _corridors_and_projects(
        results, most(MOST_CORRIDORS), most(MOST_PROJECTS)
    )
    shapes = {
        name: lines_of(table, most(MOST_VERTICES) // (1 if name == "sites" else 3)) for name, table in tables.items()
    }
    tables |= _details(sites.filter(is_detailed).select("site_id"), most(MOST_CRASHES_AT_A_SITE), results, settings)
    if results.diagrams:
        tables |= _diagrams(
            results.diagrams,
            sites.select("site_id", depth=depth).filter(sites.select(is_shown).to_series()),
            most(MOST_DIAGRAM_GROUPS),
        )
    if built is not None:
        tables["built"] = built.head(most(MOST_BUILT))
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
        "builtCut": 0 if built is None else built.height - tables["built"].height,
        "tables": {name: _columns(table) for name, table in tables.items()},
        "shapes": shapes,
        "search": search_data(results.network.gazetteer, shown["site_id"]),
    }


def _diagrams(diagrams: Diagrams, sites: pl.DataFrame, most_groups: int) -> dict[str, pl.DataFrame]:
    """Of the sites with a full card, whose `depth` is 0, and of as many more as the budget allows."""
    sites = sites.join(diagrams.groups.group_by("site_id").len(), on="site_id").sort("depth", "site_id")
    wanted = sites.filter((pl.col("depth") == 0) | (pl.col("len").cum_sum() <= most_groups))
    groups = diagrams.groups.join(wanted, on="site_id", how="semi", maintain_order="left")
    return {"diagrams": diagrams.drawn(wanted["site_id"]), "groups": groups.select(_GROUP)}


def _corridors_and_projects(results: RunResults, most_corridors: int, most_projects: int) -> dict[str, pl.DataFrame]:
    tables = {}
    if results.corridors is not None:
        tables["corridors"] = results.corridors.filter(pl.col("corridor_rank") <= most_corridors)
    if results.programme_projects is not None and results.programme is not None:
        members = results.programme.group_by("project_id").agg(best_site())
        projects = results.programme_projects.select(
            cs.by_name("project_id", "route_id", "from_measure", "to_measure", GEOMETRY, require_all=False)
        )
        tables["projects"] = projects.head(most_projects).join(members, on="project_id", maintain_order="left")
    return tables


def _details(
    wanted: pl.DataFrame, most_crashes: int, results: RunResults, settings: Settings
) -> dict[str, pl.DataFrame]:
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
    crashes = results.counted_crashes.hstack(results.diagrams.of_crashes) if results.diagrams else results.crashes
    tables = {
        "details": pl.concat(details, how="diagonal_relaxed"),
        "factors": pl.concat(factors, how="vertical_relaxed"),
        "history": history.sort("first_day", maintain_order=True),
        "crashes": _gravest(of_wanted(_fit_to_mail(crashes.select(_CRASH), settings)), most_crashes),
    }
    if results.patterns is not None:
        tables["patterns"] = of_wanted(results.patterns).drop("expected_ka", strict=False)
    if results.treatments is not None:
        chosen = None if results.programme is None else of_wanted(results.programme)
        tables["treatments"] = site_treatments(of_wanted(results.treatments), chosen, results)
    if results.sites_left_out is not None:
        reasons = results.sites_left_out.select("site_id", "why_no_project")
        tables["details"] = tables["details"].join(reasons, on="site_id", how="left", maintain_order="left")
    return tables


def _fit_to_mail(crashes: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Without free text, and unless they are asked for, without report numbers and times."""
    if "crash_type" in crashes:
        crashes = crashes.with_columns(codes_only(crashes["crash_type"].cast(pl.String)))
    if not settings.report.crash_ids:
        return crashes.drop("crash_id", "time")
    return crashes.with_columns(pl.col("time").dt.strftime("%H:%M"))


def _gravest(crashes: pl.DataFrame, most: int) -> pl.DataFrame:
    """Each site's worst crashes first; of equals, those with someone walking or cycling, and then the newest."""
    # The like crashes of a summary row are one line.
    crashes = (
        crashes.with_columns(cs.categorical().cast(pl.String)).group_by(pl.all(), maintain_order=True).len("crashes")
    )
    marks = [pl.col(name) for name in ACTIVE_GROUPS if name in crashes]
    marks += [pl.col("crash_group").is_in(ACTIVE_GROUPS)] if "crash_group" in crashes else []
    is_active = pl.any_horizontal(pl.col("date").is_null(), *marks).fill_null(False)
    gravity = pl.col("severity").replace_strict(SEVERITIES, range(len(SEVERITIES)), default=len(SEVERITIES))
    ordered = crashes.sort(
        "site_id", gravity, is_active, "date", descending=[False, False, True, True], maintain_order=True
    )
    return ordered.filter(pl.int_range(pl.len()).over("site_id") < most)


def _columns(table: pl.DataFrame) -> dict[str, object]:
    """Each column as a list. Text is a list of `words` and each row's place in it, since most of it repeats."""
    table = table.drop(GEOMETRY, strict=False).with_columns(
        (cs.float() - _EXACT).cast(pl.Float64).round_sig_figs(5),
        (cs.float() & _EXACT).round(5),
        (cs.date() | cs.categorical() | cs.enum()).cast(pl.String),
    )
    columns: dict[str, object] = {}
    for values in table:
        if values.dtype == pl.String:
            words = values.unique(maintain_order=True)
            places = words.to_frame().with_row_index("_place")
            codes = values.to_frame().join(places, on=values.name, how="left", nulls_equal=True, maintain_order="left")
            columns[values.name] = {"words": words.to_list(), "codes": codes["_place"].to_list()}
        else:
            columns[values.name] = values.to_list()
    return {"length": table.height, "columns": columns}
