"""The steps of scoring that work out the results: where, what is wrong, what to build, and whether it worked."""

from dataclasses import replace
from datetime import date

import polars as pl

from roadrisk.flows.prepared import PreparedDrop, sites_since
from roadrisk.pipeline.barriers.rank import rank_barriers
from roadrisk.pipeline.bundle.folder import Bundle, PartName
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.diagnosis.score import diagnose
from roadrisk.pipeline.evaluation.evaluate import MOST_YEARS_BEFORE, evaluate_projects
from roadrisk.pipeline.evaluation.sentences import evaluation_note
from roadrisk.pipeline.explain.shards import explain_shard, plan_explanations
from roadrisk.pipeline.features.site_sets import PATTERN_PARTS
from roadrisk.pipeline.models.exposure_risk.vehicle_sites import site_vehicle_risk
from roadrisk.pipeline.network.other_years import with_other_years
from roadrisk.pipeline.publish.basis import basis_of
from roadrisk.pipeline.publish.crashes import crashes_read, located_crashes
from roadrisk.pipeline.publish.tables import RunResults
from roadrisk.pipeline.publish.understood import what_was_understood
from roadrisk.pipeline.ranking.corridors import rank_corridors
from roadrisk.pipeline.ranking.sites import PreviousRun, Ranking, rank_sites
from roadrisk.pipeline.ranking.windows import rank_windows
from roadrisk.pipeline.screening.backtest import Backtest
from roadrisk.pipeline.screening.score import Scores, score_sites
from roadrisk.pipeline.screening.stored import RankingRecord
from roadrisk.pipeline.treatments.appraise import appraise
from roadrisk.pipeline.treatments.catalogue import load_catalogue
from roadrisk.pipeline.treatments.programme import choose_programme


def analyse(prepared: PreparedDrop, bundle: Bundle, newer: Bundle | None) -> RunResults:
    """`newer` is a later bundle that is not in use."""
    scores, patterns = _score_and_diagnose(prepared, bundle)
    rankings = {name: _rank(prepared, scored, _previous_run(prepared, name)) for name, scored in scores.items()}
    rankings = _with_vehicle_risk(prepared, bundle, rankings)
    results = RunResults(
        run_id=prepared.parameters.run_id,
        bundle_id=bundle.bundle_id,
        as_of=prepared.drop.as_of,
        network=prepared.network,
        ranking=rankings.get("ranking"),
        intersections=rankings.get("intersections"),
        patterns=patterns,
        windows=None,
        barriers=_rank_barriers(prepared, bundle),
        rejected=prepared.ledger.listed(),
        accounts=prepared.ledger.accounts(),
        notices=prepared.notices.items,
        exhibits=bundle.exhibits,
        understood=what_was_understood(prepared.drop, prepared.network),
        newer_backtests=_backtests(newer) if newer else {},
        is_from_openstreetmap=prepared.drop.is_from_openstreetmap,
    )
    results = _with_evaluation(prepared, results)
    results = _with_windows_and_corridors(prepared, bundle, scores, results)
    results = _with_treatments(prepared, list(scores.values()), results)
    listed = prepared.steps.compute("List the crashes", crashes_read, prepared.drop, prepared.network, prepared.ledger)
    return replace(results, crashes_read=listed)


def _backtests(bundle: Bundle) -> dict[str, Backtest]:
    parts = {"segments": bundle.parts.get("ranking"), "intersections": bundle.parts.get("intersections")}
    return {kind: test for kind, part in parts.items() if part and (test := RankingRecord.of(part).backtest)}


def _score_and_diagnose(prepared: PreparedDrop, bundle: Bundle) -> tuple[dict[PartName, Scores], pl.DataFrame | None]:
    settings, notices, step = prepared.settings, prepared.notices, prepared.steps.compute
    scores, patterns = {}, []
    for name, sites in prepared.site_sets.items():
        scored = step("Score the sites", score_sites, sites, bundle.parts[name], settings, notices)
        part = bundle.parts.get(PATTERN_PARTS[name])
        found = step("Diagnose the sites", diagnose, scored, part, settings, notices.about(sites.title))
        scores[name] = replace(scored, figures=scored.figures.hstack(found.sites))
        patterns += [] if found.patterns is None else [found.patterns]
    return scores, pl.concat(patterns) if patterns else None


def _previous_run(prepared: PreparedDrop, site_set: PartName) -> PreviousRun | None:
    if (last := prepared.last_run) is None:
        return None
    order, ranks = (
        (last.record.order, last.ranks)
        if site_set == "ranking"
        else (last.record.intersection_order, last.intersection_ranks)
    )
    return PreviousRun(order, ranks, prepared.network.lineage.successors) if order and ranks is not None else None


def _rank(prepared: PreparedDrop, scores: Scores, previous: PreviousRun | None) -> Ranking:
    steps = prepared.steps
    explained = steps.sharded("Explain the scores", explain_shard, plan_explanations(scores))
    context = (prepared.settings, prepared.notices, _built_titles(prepared))
    return steps.compute("Rank the sites", rank_sites, scores, explained, previous, *context)


def _built_titles(prepared: PreparedDrop) -> dict[str, str]:
    if (works := prepared.works) is None:
        return {}
    return works.titles(load_catalogue(prepared.settings).titles_of(works.projects["treatment"].unique()))


def _with_vehicle_risk(
    prepared: PreparedDrop, bundle: Bundle, rankings: dict[PartName, Ranking]
) -> dict[PartName, Ranking]:
    if (part := bundle.parts.get("vehicle_risk")) is None:
        return rankings
    risk = prepared.steps.compute("Score the vehicles", site_vehicle_risk, prepared.drop, prepared.network, part)
    if risk is None:
        return rankings
    joined = {
        name: ranking.sites.join(risk, on="site_id", how="left", maintain_order="left")
        for name, ranking in rankings.items()
    }
    return {
        name: replace(
            rankings[name],
            sites=sites.select(column for column in prepared.site_sets[name].listing.names if column in sites),
        )
        for name, sites in joined.items()
    }


def _rank_barriers(prepared: PreparedDrop, bundle: Bundle) -> pl.DataFrame | None:
    if prepared.drop.barriers is None:
        return None
    arguments = (prepared.drop, prepared.network, bundle.parts.get("barriers"), prepared.settings, prepared.notices)
    return prepared.steps.compute("Rank the barriers", rank_barriers, *arguments)


def _with_evaluation(prepared: PreparedDrop, results: RunResults) -> RunResults:
    if (works := prepared.works) is None:
        return results
    first_year = min(works.projects["start_date"]).year - MOST_YEARS_BEFORE
    site_sets = prepared.steps.compute("Add the years before the projects", sites_since, prepared, first_year)
    titles = _built_titles(prepared)
    found = prepared.steps.compute(
        "Evaluate the projects", evaluate_projects, works, site_sets, prepared.settings, prepared.notices, titles
    )
    notes = results.notes | {"evaluation": evaluation_note(found.table)}
    return replace(results, evaluation=found.table, evaluation_years=found.years, notes=notes)


def _with_windows_and_corridors(
    prepared: PreparedDrop, bundle: Bundle, scores: dict[PartName, Scores], results: RunResults
) -> RunResults:
    if "ranking" not in scores:
        return results
    settings, step, backtest = prepared.settings, prepared.steps.compute, bundle.parts.get("corridors")
    windows = step("Rank the windows", rank_windows, scores["ranking"], settings)
    corridors = step("Find the corridors", rank_corridors, prepared.network, list(scores.values()), backtest, settings)
    return replace(results, windows=windows, corridors=corridors.table, notes=results.notes | corridors.notes)


def _with_treatments(prepared: PreparedDrop, scores: list[Scores], results: RunResults) -> RunResults:
    context, step = (prepared.network, prepared.settings, prepared.notices), prepared.steps.compute
    catalogue = load_catalogue(prepared.settings)
    # Money is spent from today on, however long ago the crashes end.
    works = prepared.works.begun(max(date.today(), prepared.drop.as_of)) if prepared.works else None
    last = prepared.last_run.programme if prepared.last_run else None
    appraisal = step(
        "Appraise the treatments",
        appraise,
        catalogue,
        scores,
        results.patterns,
        results.barriers,
        works,
        *context,
        last,
    )
    other_years = step("Locate the other years' crashes", _other_years, prepared)
    basis = basis_of(appraisal, scores, prepared.network, other_years, results.map_credit(prepared.settings))
    results = replace(results, treatments=appraisal.table, basis=basis)
    if prepared.settings.programme.budget_usd is None:
        return results
    ranks = pl.concat(each.sites.select("site_id", "site_rank") for each in results.rankings)
    programme = step("Choose the programme", choose_programme, appraisal, ranks, last, *context)
    return replace(
        results,
        programme=programme.rows,
        programme_projects=programme.projects,
        budget_curve=programme.curve,
        field_checks=programme.field_checks,
        sites_left_out=programme.left_out,
        programme_saves=programme.saves,
        notes=results.notes | {"programme": programme.note, "programme_gap": programme.gap_note},
    )


def _other_years(prepared: PreparedDrop) -> tuple[Period, pl.DataFrame] | None:
    network = with_other_years(prepared.drop, prepared.network, prepared.settings)
    return (network.history, located_crashes(network)) if network else None
