"""Drafts the `filter` that leaves out planned roads, failed counts and void reports."""

import re
from datetime import date

import polars as pl

from roadrisk.pipeline.feeds.load.non_streets import non_street_kinds
from roadrisk.pipeline.feeds.load.one_ways import CLOSED, read_one_ways
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan.columns import yes_and_no
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, Question, listed, literal, quoted
from roadrisk.pipeline.feeds.plan.mapping import find_column
from roadrisk.pipeline.feeds.values.cells import each_distinct
from roadrisk.pipeline.feeds.values.words import OTHER_TRAFFIC

_SOUND = "sound counts of motor traffic"
STATUS_NAME = re.compile(
    "(road|roadway|rdwy|route|rte|rd|segment|seg|section|street|facility|operational|record|rec|report|crash|case"
    "|lifecycle)?(status|stat|lifecycle)(code|cd|desc|type)?|situacao|situacion"
)
OTHER_STATUS_NAME = re.compile(
    ".*(proj|work|obra|improv|treat|rumble|signal|light|sidewalk|bike|cycleway|trail|shoulder|median|barrier|rail|bridge|resurf"
    "|overlay|widen|maint|count|station|licen|insur|driver|veh|citation|coinc|estco).*"
)
"""Columns in which `planned` or `void` is said of something other than the road or the crash."""
NOT_IN_USE = {
    "roads": re.compile(
        "(is)?(planned|proposed|future|projected|unbuilt|not(yet)?(built|constructed|open)|underconstruction|paper"
        "|abandoned|retired|vacated|obliterated|decommissioned|removed|deleted|demolished|inactive|closed"
        "|planejad[ao]|planead[ao]|proyectad[ao]|enproyecto|desativad[ao]|abandonad[ao])"
        "(road|roadway|route|street|highway|alignment|permanently|totraffic|flag|flg|ind|yn)?"
    ),
    "crashes": re.compile(
        "(is)?(void|voided|deleted?|cancell?ed|duplicate|superseded|no[nt]reportable|anulad[ao]|cancelad[ao]"
        "|excluid[ao]|(on)?privateprop(erty)?|parkinglot)(crash|record|report|flag|flg|ind|yn)?"
    ),
    **dict.fromkeys(
        ("volumes", "counts"),
        re.compile("fail.*|(is)?(invalid|rejected|void|voided|incomplete|cancell?ed|error|tobedetermined)(count)?"),
    ),
    "projects": re.compile(
        "planned|proposed|programmed|future|unfunded|notbuilt|(in)?design|cancell?ed|withdrawn|dropped|deferred|void"
    ),
    "intersections": re.compile(
        "planned|proposed|future|removed|retired|inactive|decommissioned|.*(flasher|beacon|rrfb|hawk|midblock).*"
        "|(ped|pedestrian|school|trail)(crossing|xing|only)(signal)?|(fire(station|house)|rampmeter)(signal)?"
    ),
}
"""As a value, or as the name of a yes-or-no column."""
IN_USE_NAME = re.compile("(is|state)?(active|reportable|existing|built)(crash|flag|flg|ind|yn)?")
NOT_A_STREET = re.compile("service|trail|track|parking|pedestrian|platform|construction|raceway|nv|nonvehicular")
"""Classes that probably carry no public motor traffic. The readers leave out those that certainly do not."""
RETIRED_ON_NAME = re.compile("(date)?(retired?|retirement|abandon(ed)?|deleted?|void(ed)?)(date|dt|on|at)?")


def leave_out_rows_not_in_use(entry: Entry) -> None:
    """Planned roads, paths, failed counts and void reports go into the draft's `filter`, and a TODO names them."""
    words = NOT_IN_USE.get(feed := "roads" if entry.feed == "volumes" and not entry.is_count_points else entry.feed)
    if words is None:
        return
    if entry.is_streets:
        _leave_non_streets_to_the_readers(entry)
    conditions, named = [], []
    for column in entry.sample.cells.columns:
        key = name_key(column)
        could_tell = column in entry.sample.codes or RETIRED_ON_NAME.fullmatch(key)
        if (
            not could_tell
            or column in entry.candidates.get("route_id", [])
            or (feed in ("roads", "crashes") and OTHER_STATUS_NAME.fullmatch(key))
        ):
            continue
        condition, rows, unused = _rows_not_in_use(entry, column, words)
        if not unused.any() or unused.all():
            continue
        if all(find_column(tuple(sample.cells.columns), column) for sample in entry.samples):
            conditions.append(condition)
            named.append(f"{column} is {rows}")
            entry.read_by_expressions.add(column)
            entry.sample = entry.sample.where(~unused)
        else:
            entry.ask(f"{column} is {rows}, but not every file has it. Give those that do an entry with a `filter`.")
    if conditions:
        kind = {"crashes": "crashes that count", "volumes": _SOUND, "counts": _SOUND}.get(feed, f"{feed} in use")
        entry.options["filter"] = Line(" AND ".join(conditions), f"only {kind}")
        text = f"The `filter` leaves out the rows where {', or '.join(named)}, and keeps the {kind}. Confirm that."
        entry.questions.append(Question(text, condition=" AND ".join(conditions)))
    elif feed in ("roads", "crashes"):
        _ask_about_coded_status(entry)


def _leave_non_streets_to_the_readers(entry: Entry) -> None:
    """They need no `filter`, and one that named them would undo `keep_classes`."""
    cells = entry.sample.cells
    class_column = entry.columns.get("functional_class")
    is_street = non_street_kinds(cells, [class_column] if class_column else []).is_null()
    if "one_way" in entry.columns:
        is_street &= read_one_ways(cells[entry.columns["one_way"]]).ne_missing(CLOSED)
    if is_street.any():
        entry.sample = entry.sample.where(is_street)


def _rows_not_in_use(entry: Entry, column: str, words: re.Pattern[str]) -> tuple[str, str, pl.Series]:
    """The condition that keeps the other rows, these rows in words, and which of the sample's they are."""
    key, counts, cells = name_key(column), entry.codes_of(column), entry.sample.text(column)
    if RETIRED_ON_NAME.fullmatch(key) and cells.count():
        days = entry.sample.dates(column, every_row=True)
        if ((days["date"] <= date.today()) | days["undecided"]).sum() == cells.count():
            return f"{quoted(column)} IS NULL", "filled in", cells.is_not_null()
    yes, no = yes_and_no(counts)
    codes = [code for code in counts if words.fullmatch(name_key(code))]
    if entry.is_streets and column in entry.candidates["functional_class"]:
        is_left = non_street_kinds(cells.to_frame(), [column]).is_not_null() | (
            each_distinct(cells, lambda cell: bool(NOT_A_STREET.fullmatch(name_key(cell))), pl.Boolean)
        )
        codes += [code for code in counts if code not in codes and code in cells.filter(is_left)]
    if entry.feed in ("volumes", "counts"):
        codes += [code for code in counts if re.search(OTHER_TRAFFIC, code)]
    codes += yes if words.fullmatch(key) else no if IN_USE_NAME.fullmatch(key) else []
    condition = f"coalesce({quoted(column)}, '') NOT IN ({', '.join(map(literal, sorted(codes)))})"
    return condition, listed({code: counts[code] for code in codes}), cells.is_in(codes).fill_null(False)


def _ask_about_coded_status(entry: Entry) -> None:
    for column in entry.unused():
        counts = entry.codes_of(column)
        if STATUS_NAME.fullmatch(name_key(column)) and len(counts) > 1 and min(map(len, counts)) <= 4:
            if all(code.lower() in ("open", "closed", "new") for code in counts if len(code) <= 4):
                continue
            kinds = "void or deleted reports" if entry.feed == "crashes" else "planned or abandoned roads"
            entry.ask_for_filter(
                f"{column} holds the codes {listed(counts)}, and all are used. Leave out any that mean {kinds}.",
                f"{quoted(column)} = {literal(max(counts, key=counts.__getitem__))}",
            )
