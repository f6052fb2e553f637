"""What a reading has to say about the drop as a whole."""

from datetime import date

import polars as pl

from roadrisk.pipeline.core.notices import counted
from roadrisk.pipeline.feeds.drop import RoadLayer
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load.circumstances import report_unknown_codes
from roadrisk.pipeline.feeds.load.segments import ZERO_LENGTH
from roadrisk.pipeline.feeds.load.summaries import FROM_SUMMARY
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan import unread
from roadrisk.pipeline.feeds.quality.detectors import Subject
from roadrisk.pipeline.feeds.quality.problems import Problem, group_problems
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.quality.unread_column import unread_columns
from roadrisk.schemas.fields.feeds import CIRCUMSTANCES

_OUTCOMES = {
    "rejected": ("rows_rejected", "row", "rejected"),
    "set_missing": ("values_set_missing", "value", "taken as missing"),
    "repaired": ("values_repaired", "value", "repaired"),
}
_OTHER_REASONS_SHOWN = 3
_OFF_WITHOUT_FEED = {
    "weather": "weather effects",
    "counts": "counted hourly profiles",
    "speeds": "the short-term speed model",
    "vehicles": "driver and vehicle risk",
    "barriers": "the barrier ranking",
    "projects": "before-after studies",
}
_OFF_WITHOUT_COLUMN = {
    "severity": "sites are ranked by all crashes, not by deaths and serious injuries",
    "crash_id": "amended reports cannot be recognised",
}


def report_problems(layers: list[RoadLayer], volumes: pl.DataFrame | None, intake: Intake) -> None:
    """One warning for each feed and outcome, and a refusal where a required feed lost too many rows."""
    listed = intake.ledger.listed()
    is_circumstance = (pl.col("feed") == "crashes") & pl.col("field").is_in(CIRCUMSTANCES).fill_null(False)
    report_unknown_codes(listed.filter(is_circumstance), intake.notices)
    problems = group_problems(listed.filter(~is_circumstance))
    required = ["roads", "crashes", *([] if layers else ["intersections"])]
    if volumes is not None and not any(_has_aadt(layer.table) for layer in layers):
        required.append("volumes")
    limit = intake.settings.limits.max_rejected_share
    for feed, account in intake.ledger.accounts().items():
        for outcome, (code, noun, done) in _OUTCOMES.items():
            found = [problem for problem in problems if (problem.feed, problem.outcome) == (feed, outcome)]
            if found:
                total = sum(problem.count for problem in found)
                headline = f"{counted(total, noun)} of the {feed} {'was' if total == 1 else 'were'} {done}."
                intake.notices.warn(code, f"{headline} {_summary(found)} `roadrisk validate` gives the remedies.")
        # A segment without length takes nothing with it.
        lost = [
            item for item in problems if (item.feed, item.outcome) == (feed, "rejected") and item.reason != ZERO_LENGTH
        ]
        rejected, unfiltered = sum(problem.count for problem in lost), account.read - account.filtered
        if feed in required and rejected > limit * unfiltered:
            intake.refuse(
                f"{rejected:,} of the {unfiltered:,} rows of {feed} ({rejected / unfiltered:.1%}) were rejected; the "
                f"limit is {100 * limit:g}%. Most often, {lost[0].reason}: "
                f"{', '.join(map(str, lost[0].examples_for_notices()))}.",
                f"{lost[0].remedy} The limit is `max_rejected_share` under [limits].",
            )


def check_aadt(layers: list[RoadLayer], feeds: dict[str, pl.DataFrame | None], intake: Intake) -> None:
    counts = []
    for feed, tables in _tables(layers, feeds).items():
        for table in tables:
            apply_rules("traffic", Subject(feed, table, intake))
            counts += [table[field].count() for field in ("aadt", "aadt_major") if field in table]
    if not any(counts):
        remedy = "map `aadt` under [roads.columns], or add a volumes file" if layers else "map `aadt_major`"
        (intake.notices.warn if counts else intake.notices.info)(
            "aadt_absent",
            f"The drop has no usable AADT, so sites are compared without their traffic. If you have it, {remedy}.",
        )


def check_meaning(layers: list[RoadLayer], feeds: dict[str, pl.DataFrame | None], as_of: date, intake: Intake) -> None:
    """Holds the rows in use against their other columns, read or not."""
    tables = _tables(layers, feeds)
    yearly = [table for table in tables["roads"] + tables.get("volumes", []) if _has_aadt(table) and "year" in table]
    aadt_years = frozenset(year for table in yearly for year in table["year"].unique())
    uncounted = frozenset(as_of.year - back for back in range(intake.settings.network.history_years)) - aadt_years
    for feed, its_tables in tables.items():
        for table in its_tables:
            apply_rules("in_use", Subject(feed, table, intake, feeds))
        for column in unread_columns(feed, its_tables, as_of, intake):
            rows = column.rows.with_columns(cell=column.text, number=column.numbers)
            apply_rules("unread", Subject(feed, rows, intake, column=column.name, years_without_aadt=uncounted))
            if check := unread.check_for(feed, name_key(column.name)):
                check(column)


def report_absences(feeds: dict[str, pl.DataFrame | None], crashes: pl.DataFrame, intake: Intake) -> None:
    absent = [feed for feed in _OFF_WITHOUT_FEED if feeds[feed] is None]
    if absent:
        switched_off = ", ".join(f"{_OFF_WITHOUT_FEED[feed]} ({feed})" for feed in absent)
        intake.notices.info("optional_feeds_absent", f"Off, because the drop lacks the feed: {switched_off}.")
    if feeds["speeds"] is not None and feeds["speed_segments"] is None:
        intake.notices.warn(
            "speed_segments_absent", "The probe speeds cannot be placed. Add the export's TMC_Identification.csv."
        )
    for name, effect in _OFF_WITHOUT_COLUMN.items():
        if name not in crashes and not (name == "crash_id" and FROM_SUMMARY in crashes):
            intake.notices.info("optional_column_absent", f"The crashes have no usable `{name}`, so {effect}.")


def report_unused_layers(layers: list[RoadLayer], intake: Intake) -> None:
    for layer in layers[1:]:
        if not layer.attributes and ("geometry" not in layer.table or _adds_only_lines(layer)):
            intake.notices.warn(
                "layer_adds_nothing",
                f"The road layer `{layer.name}` has no column that is used. Give its files a [[roads]] entry that maps "
                'one, such as columns = { lanes = "Value_Numeric" }, or names it in `numeric_features`.',
            )


def _tables(layers: list[RoadLayer], feeds: dict[str, pl.DataFrame | None]) -> dict[str, list[pl.DataFrame]]:
    """By the feed that they were read from."""
    tables = {"roads": [layer.table for layer in layers]}
    for feed, table in feeds.items():
        if table is not None and feed != "parties":
            tables.setdefault("volumes" if feed == "count_points" else feed, []).append(table)
    return tables


def _adds_only_lines(layer: RoadLayer) -> bool:
    return layer.is_streets and not {"one_way", "is_roundabout"} & set(layer.table.columns)


def _has_aadt(table: pl.DataFrame) -> bool:
    return "aadt" in table and table["aadt"].count() > 0


def _summary(problems: list[Problem]) -> str:
    first, *others = problems
    among = f"{first.count:,} rows, such as " if first.count > 1 else ""
    sentences = [f"In {among}{first.examples_for_notices()[0]}, {first.reason}."]
    sentences += [f"In {counted(item.count, 'row')}, {item.reason}." for item in others[:_OTHER_REASONS_SHOWN]]
    if rest := sum(item.count for item in others[_OTHER_REASONS_SHOWN:]):
        sentences.append(f"Other faults account for {rest:,}.")
    return " ".join(sentences)
