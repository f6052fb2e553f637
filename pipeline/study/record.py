"""What happened at a place in the study's dates, and what happened at similar places."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.diagnosis.marks import placeholder_times
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.feeds.load.crashes import is_within
from roadrisk.pipeline.publish.casualties import IS_SEVERE
from roadrisk.pipeline.study.place import Place
from roadrisk.pipeline.study.run import Run
from roadrisk.schemas.fields.feeds import SEVERITIES
from roadrisk.schemas.fields.patterns import CONDITIONS, GROUPS

NOT_RECORDED = "Not recorded"
_SEVERITY_WORDS = ("Fatal", "Serious injury", "Minor injury", "Possible injury", "Damage only")
_LIKENESS = (("site_kind", "signalised", "freeway", "rural", "band"), ("site_kind", "signalised"), ("site_kind",))
"""From the closest likeness to the loosest. A site takes the first whose other sites have enough crashes."""
_BANDS, _ENOUGH_CRASHES, _HOURS_IN_A_ROW = 5, 100, 3


@dataclass(frozen=True)
class Counts:
    """Each is None where the records do not tell it."""

    crashes: int | None
    ka_crashes: int | None
    fatal_crashes: int | None = None
    deaths: int | None = None
    serious_injuries: int | None = None
    """People, or the least number of people. Never crashes."""


def counts_of(crashes: pl.DataFrame, run: Run) -> Counts:
    told, has_people = run.casualties.told, run.casualties.unit != "crashes"
    tells_ka = len(told) == 2 and "A" not in run.basis.untold
    people = {name: int(crashes[name].sum()) for name in told if has_people and (tells_ka or name == "deaths")}
    fatal = crashes.filter(severity="K").height if "deaths" in told else None
    return Counts(crashes.height, crashes.filter(IS_SEVERE).height if tells_ka else None, fatal, **people)


def counts_of_sites(pieces: pl.DataFrame) -> Counts:
    """For a run that lists no crashes. It has them only for whole sites."""
    whole = pieces.unique("site_id")
    return Counts(
        *(int(whole[name].sum()) if whole[name].count() else None for name in ("observed_crashes", "observed_ka"))
    )


def severity_labels(run: Run) -> dict[str, str]:
    """For each level that the records tell: its letter, or the letters that it stands for, such as "B, C or O"."""
    labels, lump = {}, []
    for level in SEVERITIES:
        lump.append(level)
        if level not in run.basis.untold:
            labels[level] = f"{', '.join(lump[:-1])} or {level}" if len(lump) > 1 else level
            lump = []
    return labels


def comparisons(place: Place, period: Period, run: Run) -> dict[str, pl.DataFrame]:
    """By heading: each row's `label`, the `crashes` here, the `severe` among them, and those at `similar` places.

    The last are what this place would have had at those places' rate, and null where it has no like.
    """
    assert run.crashes is not None and place.crashes is not None
    weights = _peer_weights(place.pieces, run.sites)
    every = run.crashes.select(
        "crash", "site_id", "date", "date_precision", "time", "severity", pl.col("^light_condition$")
    )
    rows = every.hstack(run.marks).filter(is_within(period)).join(weights, on="site_id", how="left")
    rows = rows.with_columns(is_here=pl.col("crash").is_in(place.crashes["crash"].implode()))
    rows = rows.filter(pl.col("is_here") | pl.col("weight").is_not_null())
    here, similar = pl.col("is_here"), pl.col("weight").filter(~pl.col("is_here"))
    tables = {}
    for heading, kinds in _breakdowns(period, run):
        counts = [
            rows.filter(is_of_kind).select(
                label=pl.lit(label),
                crashes=here.sum(),
                severe=(here & IS_SEVERE).sum(),
                similar=pl.when(weights.height > 0).then(similar.sum()),
            )
            for label, is_of_kind in kinds.items()
        ]
        tables[heading] = pl.concat(counts).filter((pl.col("label") != NOT_RECORDED) | (pl.col("crashes") > 0))
    return tables


def _peer_weights(pieces: pl.DataFrame, sites: pl.DataFrame) -> pl.DataFrame:
    """For each like `site_id`, what one of its crashes counts for here, by what the sites' features alone predict."""
    rate = pl.col("similar_crashes") / pl.col("length").fill_null(1)
    band = (rate.rank("min") - 1) * _BANDS // pl.len()
    sites = sites.with_columns(band=band.over(_LIKENESS[0][:-1]))
    own = sites.join(pieces.select("site_id", "share"), on="site_id")
    peers = sites.join(pieces, on="site_id", how="anti").filter(~pl.col("location_doubtful"))
    found = []
    for keys in _LIKENESS:
        pools = peers.group_by(keys).agg(pool=pl.sum("similar_crashes"), crashes=pl.sum("observed_crashes"))
        pools = pools.filter(pl.col("pool") > 0, pl.col("crashes") >= (1 if keys == _LIKENESS[-1] else _ENOUGH_CRASHES))
        matched = own.join(pools, on=keys, nulls_equal=True).group_by(keys)
        weights = matched.agg(weight=(pl.col("similar_crashes") * pl.col("share") / pl.col("pool")).sum())
        found.append(peers.join(weights, on=keys, nulls_equal=True).select("site_id", "weight"))
        own = own.join(pools, on=keys, how="anti", nulls_equal=True)
    weights = pl.concat(found).group_by("site_id").agg(pl.sum("weight")).sort("site_id")
    return weights if own.is_empty() else weights.clear()


def _breakdowns(period: Period, run: Run) -> Iterator[tuple[str, dict[str, pl.Expr]]]:
    """Those that the records allow."""
    assert run.crashes is not None
    crashes, marks, labels = run.crashes, run.marks, pattern_labels(run.basis.keeps_left)
    yield "By year", {label: pl.col("date").dt.year() == year for year, label in _years(period)}
    if crashes["severity"].count():
        words = dict(zip(SEVERITIES, _SEVERITY_WORDS, strict=True))
        levels = {
            f"{words[level]} ({level})" if label == level else label: pl.col("severity") == level
            for level, label in severity_labels(run).items()
        }
        yield "By worst injury", levels | {NOT_RECORDED: pl.col("severity").is_null()}
    groups = [name for name in GROUPS if marks[name].any()]
    if groups:
        rest = ~pl.any_horizontal(groups).fill_null(value=False)
        yield "By kind", {labels[name]: pl.col(name) for name in groups} | {"Other, or not recorded": rest}
    if "light_condition" in crashes and crashes["light_condition"].count():
        light = pl.col("light_condition")
        kinds = {name.capitalize(): light == name for name in ("daylight", "twilight", "dark")}
        yield "By light", kinds | {NOT_RECORDED: light.is_null()}
    elif marks["dark"].count():
        dark = pl.col("dark")
        yield "By light, from the sun's height", {"Day or twilight": ~dark, "Dark": dark, NOT_RECORDED: dark.is_null()}
    if crashes["time"].count():
        hour = pl.when(~pl.col("time").is_in(placeholder_times(crashes["time"]).implode())).then(
            pl.col("time").dt.hour()
        )
        spans = {
            f"{first:02}:00 to {first + _HOURS_IN_A_ROW - 1:02}:59": hour // _HOURS_IN_A_ROW == first // _HOURS_IN_A_ROW
            for first in range(0, 24, _HOURS_IN_A_ROW)
        }
        yield "By hour", spans | {NOT_RECORDED: hour.is_null()}
    if others := [name for name in CONDITIONS if name != "dark" and marks[name].any()]:
        yield "Other circumstances, which overlap", {labels[name]: pl.col(name) for name in others}


def _years(period: Period) -> Iterator[tuple[int, str]]:
    first, last = period.first_day, period.last_day
    for year in range(first.year, last.year + 1):
        ends = [f"from {first.day} {first:%b}"] * (year == first.year and (first.month, first.day) != (1, 1))
        ends += [f"to {last.day} {last:%b}"] * (year == last.year and (last.month, last.day) != (12, 31))
        yield year, f"{year}, {' '.join(ends)}" if ends else str(year)
