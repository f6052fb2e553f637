"""A report of any network, texts that name its places, and the page's answers beside the gazetteer's."""

import re
from dataclasses import replace
from random import Random

import polars as pl
import polars.selectors as cs

from roadrisk.pipeline.network.covers import by_words
from roadrisk.pipeline.network.gazetteer.gazetteer import AMBIGUOUS, NO_LIMITS
from roadrisk.pipeline.publish.report import write_report
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.results import make_hotspots, make_ranking, make_results

OWN = cs.by_name("site_id", "name", "intersection_id", "latitude", "longitude", "geometry", require_all=False)
FIND_ALL = """texts => texts.map(findSites).map(({sites, best, message}) =>
    ({sites: sites && [...sites].map(site => site[%r]).sort(), best: best?.[%r] ?? null, message}))"""


def write_report_of(network, folder, listed_sites=5):
    """With made-up figures."""

    def ranking(sites):
        placed = sites.select("site_id", route_id="site_id", from_measure=0.0, to_measure=1.0, length=1.0, aadt=1.0)
        placed = sites if "route_id" in sites else placed
        figures = make_hotspots(replace(network, sites=placed), placed["route_id"].unique().sort().to_list())
        figures = figures.drop(OWN - cs.by_name("site_id")).with_columns(reason_1=pl.lit("A sharp curve"))
        figures = figures.join(sites.select(OWN), on="site_id", maintain_order="left")
        ranked = make_ranking(figures)
        if "route_id" in sites:
            return ranked
        figures = figures.drop("route_id", "from_measure", "to_measure", "length", "aadt", "dual_high_risk")
        figures = figures.with_columns(reason_1=pl.lit("Four legs"), legs=4, aadt_major=1.0, aadt_minor=1.0)
        return replace(ranked, sites=figures, order=replace(ranked.order, per_size=False))

    results = replace(
        make_results(),
        network=network,
        ranking=ranking(network.sites) if network.sites.height else None,
        intersections=network.intersections and ranking(network.intersections.sites),
        windows=None,
        barriers=None,
    )
    write_report(folder, results, Settings(report={"listed_sites": listed_sites}))
    return within_reach(folder, folder)


def within_reach(run, folder):
    """A copy of the report in which a test can call `findSites`. Its script no longer has the hash that it allows."""
    html = (run / "report.html").read_text(encoding="utf-8")
    html = re.sub('<meta http-equiv="Content-Security-Policy".*>', "", html, count=1)
    before, _, after = html.rpartition("</script>")
    (folder / "report.html").write_text(f"{before}\nObject.assign(window, {{findSites}})</script>{after}", "utf-8")
    return folder


def find_all(page, texts, key="name"):
    return page.evaluate(FIND_ALL % (key, key), list(texts))


def disagreements(page, network, texts):
    """Where the gazetteer finds one place, the page has just its sites; where several, some; and else none."""
    covers, problems = by_words(pl.Series(texts), network)
    sites = dict(covers.group_by("row").agg(pl.col("site_id").unique().sort()).rows())
    problem, differing = dict(problems["row", "problem"].rows()), {}
    for row, (text, found) in enumerate(zip(texts, find_all(page, texts, "site_id"), strict=True)):
        is_unsure = problem.get(row) in (AMBIGUOUS, NO_LIMITS)
        if not (found["sites"] and found["message"] if is_unsure else found["sites"] == sites.get(row, [])):
            differing[text] = (problem.get(row) or sites.get(row), found)
    return differing


def place_texts(network, count, seed=0):
    """Of every kind, with names as people type them. Some are of places that do not exist."""
    random, streets = Random(seed), network.gazetteer.streets
    names, sites = streets.names.to_list(), network.sites
    pairs = streets.corners.select("name", "other").unique().sort(pl.all()).rows()

    def typed(name):
        words, at = names[name].split(), random.randrange(1, max(2, len(names[name]) // 2))
        short = names[name].replace("Street", "St").replace("Avenue", "Ave").replace("Drive", "Dr")
        slipped = names[name][:at] + random.choice(["", "e"]) + names[name][at + 1 :]
        return random.choice([names[name], short.upper(), short, " ".join(words[:-1] or words).lower(), slipped])

    def on_a_street():
        name, other = random.choice(pairs)
        on, cross = typed(name), typed(other)
        to = typed(random.choice([each for own, each in pairs if own == name]))
        far, side = random.choice([50, 150, 300, 800]), random.choice(["N", "south", "E", "west"])
        site = sites.row(random.randrange(sites.height), named=True)
        return random.choice(
            [
                *(f"{on}{joint}{cross}" for joint in (" and ", random.choice([" & ", " @ ", " at ", "/"]))),
                f"{on} and {typed(random.randrange(len(names)))}",
                f"{on} from {cross} to {to}",
                f"{on} between {cross} and {to}",
                f"{on}, {far} ft {side} of {cross}",
                f"{far} feet {side} of {on} & {cross}",
                f"{site['latitude']:.5f}, {site['longitude']:.5f}",
                on,
                site["site_id"],
            ]
        )

    def on_a_route():
        site = sites.row(random.randrange(sites.height), named=True)
        route = re.sub(r"^0*(?=\d)", random.choice(["SR ", "I-", "US ", "Route ", "hwy "]), site["route_id"])
        low = round(site["from_measure"] + random.choice([0, 0.013, 0.4, 30]), random.choice([0, 1, 2]))
        high = round(low + random.choice([0.25, 2, 10]), 2)
        kinds = [f"{route} MP {low:g}", f"{route} mile {low:g} to {high:g}", f"milepost {low:g}-{high:g} on {route}"]
        return random.choice([*kinds, f"{route}, km {low:g} to {high:g}", route, site["site_id"]])

    return [on_a_street() if network.is_streets else on_a_route() for _ in range(count)]
