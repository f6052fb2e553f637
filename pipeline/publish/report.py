"""Writes `report.html`: one file that needs no network and prints."""

import base64
import hashlib
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import polars as pl
from markupsafe import Markup
from pydantic_core import to_json
from xstatic.pkg import leaflet

from roadrisk.pipeline.core.exhibits import TableExhibit
from roadrisk.pipeline.diagrams import symbols
from roadrisk.pipeline.publish.pages import environment, page_file
from roadrisk.pipeline.publish.report_parts import answers, wording
from roadrisk.pipeline.publish.report_parts.diagnostics import accounting_tables, by_topic, with_plain_terms
from roadrisk.pipeline.publish.report_parts.explorer import page_data
from roadrisk.pipeline.publish.report_parts.headline import (
    Headline,
    Moves,
    Place,
    backtest_in_brief,
    has_severities,
    moves,
    places,
    site_changes,
    summarise,
)
from roadrisk.pipeline.publish.report_parts.hours import read_outlook
from roadrisk.pipeline.publish.report_parts.programme import TIER_NAMES, best_treatments, summarise_programme
from roadrisk.pipeline.publish.report_parts.shap_plots import ShapPlots, shap_plots, shap_table
from roadrisk.pipeline.publish.report_parts.sites import RankedValue, barrier_columns, ranked_value, window_columns
from roadrisk.pipeline.publish.report_parts.studies import summarise_studies
from roadrisk.pipeline.publish.tables import GEOMETRY, OUTLOOK_FILE, RunResults
from roadrisk.pipeline.publish.tiers import TIERS
from roadrisk.pipeline.ranking.sites import Ranking
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.report import TILE_URL

SCRIPTS = (
    "data.js",
    "address.js",
    "harm.js",
    "charts.js",
    "map.js",
    "area.js",
    "strips.js",
    "card.js",
    "treatments.js",
    "diagram.js",
    "search_names.js",
    "search_places.js",
    "search.js",
    "filters.js",
    "lists.js",
    "sites.js",
    "studies.js",
    "outlook.js",
    "page.js",
)
STYLES = ("page.css", "sections.css", "sites.css", "diagram.css", "studies.css", "print.css")
FIRST_PAGE_SITES = 5
MOST_BYTES = 14_500_000
DATA_TAG = '<script type="application/gzip" id="report-data">'
"""The data goes in last, to take the room that the rest of the page leaves."""


@dataclass(frozen=True)
class KindSummary:
    """What the page says of the segments, or of the intersections, as a whole."""

    name: str
    ranking: Ranking
    ranked: RankedValue
    headline: Headline
    worst: list[Place]
    doubtful: int
    """How many sites are left out of those, since their location is in doubt."""
    tested: str | None
    newer_tested: str | None
    """The same of a newer bundle that is not in use."""
    entered: Moves
    left: Moves
    shap: ShapPlots | None
    shap_table: TableExhibit


def write_report(folder: Path, results: RunResults, settings: Settings) -> None:
    unit, zone = results.network.measure_unit, settings.network.timezone or "UTC"
    severities = all(has_severities(ranking.sites) for ranking in results.rankings)
    kinds = [_summary(ranking, results, severities) for ranking in results.rankings]
    outlook = read_outlook(folder / OUTLOOK_FILE, results.network, zone, settings.report.outlook_hours)
    names = answers.site_names(results)
    doubtful = pl.concat(each.sites.filter("location_doubtful")["site_id"] for each in results.rankings)
    believed = names.filter(~pl.col("site_id").is_in(doubtful.implode()))
    patterns = answers.pattern_totals(results.patterns, believed, results.network.keeps_left)
    programme = summarise_programme(results, names, settings.programme.budget_usd)
    treatments = best_treatments(results, names, doubtful)
    changes = site_changes(results.network.lineage, results.rankings, unit)
    linked = [
        *doubtful.head(settings.report.listed_sites),
        *(place.site_id for change in changes.named for place in change.now),
        *(place.site_id for kind in kinds for place in (*kind.worst, *kind.entered.named, *kind.left.named)),
        *(site["site_id"] for pattern in patterns for site in pattern["worst"]),
        *(row["site_id"] for row in treatments),
        *(row["site_id"] for row in (programme.projects + programme.checks + programme.left_out if programme else ())),
        *(outlook.site_ids[: settings.report.listed_sites] if outlook else ()),
    ]
    drawn = {"outlook": outlook, "shap": {kind.name: kind.shap for kind in kinds}}
    has_map = any(GEOMETRY in each.sites and each.sites[GEOMETRY].count() for each in results.rankings)
    scripts = [_plotly(), _leaflet("leaflet.js"), "\n".join(map(page_file, SCRIPTS))]
    tiles = TILE_URL.fullmatch(settings.report.tile_url)
    page = environment(script_json=_script_json).get_template("page.html")
    html = page.render(
        results=results,
        settings=settings,
        unit=unit,
        severities=severities,
        kinds=kinds,
        changes=changes,
        tiers=TIERS,
        safe_system=TIER_NAMES,
        has_map=has_map,
        map_credit=results.map_credit(settings),
        windows=window_columns(results.windows, results.rankings[0], results.network),
        barriers=barrier_columns(results.barriers, unit),
        corridors=answers.worst_corridors(results.corridors, FIRST_PAGE_SITES),
        patterns=patterns,
        programme=programme,
        treatments=treatments,
        studies=summarise_studies(results.evaluation, results.evaluation_years, results.network.keeps_left),
        outlook=outlook,
        diagram_arrows=symbols.arrows(),
        diagram_legend=symbols.legend(keeps_left=results.network.keeps_left),
        trust_exhibits=[exhibit for exhibit in results.exhibits if exhibit.section == "trust"],
        topics=by_topic(
            each for each in with_plain_terms(results.exhibits, results.network) if each.section == "diagnostics"
        ),
        accounting=accounting_tables(results.accounts, results.rejected),
        data_tag=Markup(DATA_TAG),
        tile_origin=tiles["origin"].replace("{s}", "*") if tiles else "",
        style=Markup("\n".join([_leaflet("leaflet.css"), *map(page_file, STYLES)])),
        scripts=[Markup(script) for script in scripts],
        script_hashes=[_content_hash(script) for script in scripts],
    )
    data = page_data(results, settings, linked, drawn | {"hasMap": bool(has_map)}, MOST_BYTES - len(html.encode()))
    html = html.replace(DATA_TAG, DATA_TAG + data, 1)
    (folder / "report.html").write_text(html, encoding="utf-8", newline="\n")


def _summary(ranking: Ranking, results: RunResults, by_ka: bool) -> KindSummary:
    sites, order, change, unit = ranking.sites, ranking.order, ranking.top_change, results.network.measure_unit
    former = results.network.lineage.former
    tested, newer_tested = (
        backtest_in_brief(test, order.measure, order.per_size, unit if "length" in sites else None) if test else None
        for test in (ranking.backtest, results.newer_backtests.get(wording.kind_of(sites)))
    )
    return KindSummary(
        name=wording.kind_of(sites),
        ranking=ranking,
        ranked=ranked_value(order, unit, at_intersections="length" not in sites),
        headline=summarise(sites.sort("location_doubtful", maintain_order=True), by_ka),
        worst=places(ranking.trusted.head(FIRST_PAGE_SITES), unit),
        doubtful=sites.height - ranking.trusted.height,
        tested=tested,
        newer_tested=newer_tested,
        entered=moves(change.entered if change else [], ranking, former, unit),
        left=moves(change.left if change else [], ranking, former, unit),
        shap=shap_plots(ranking),
        shap_table=shap_table(ranking),
    )


def _script_json(value: object) -> Markup:
    """JSON that cannot end the script element that holds it, whatever a user's text says."""
    return Markup(to_json(value, inf_nan_mode="null").decode().replace("<", "\\u003c"))


def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs()).replace("\r\n", "\n")


def _leaflet(name: str) -> str:
    """Without its pointer to a source map, which a browser's tools would ask for."""
    source = files(leaflet).joinpath("data", name).read_text(encoding="utf-8")
    return source.partition("//# sourceMappingURL")[0]


def _content_hash(script: str) -> str:
    """The content security policy lets only our own scripts run."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
