"""What a reader must know before quoting a study's counts."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.notices import Notices, counted, some_of
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.features.reporting import daily_completeness
from roadrisk.pipeline.feeds.ledger import ROW
from roadrisk.pipeline.feeds.load.crashes import is_within
from roadrisk.pipeline.network.centreline import Plane, Shapes
from roadrisk.pipeline.network.nearness import points_of
from roadrisk.pipeline.publish.casualties import IS_SEVERE
from roadrisk.pipeline.publish.report_parts.wording import percent
from roadrisk.pipeline.study.dates import years_of
from roadrisk.pipeline.study.map import shapes_in_metres
from roadrisk.pipeline.study.place import Place
from roadrisk.pipeline.study.run import Run

_BESIDE_M, _FEW, _FEWEST_YEARS = 30, 0.1, 3
_WHOLE = 0.98
_FEWEST_IN_A_YEAR, _LARGEST_YEARLY_FALL = 100, 0.2


def of_the_run(run: Run, period: Period) -> Iterator[str]:
    if run.is_earlier:
        yield (
            "This run is from an earlier release. It has only its history's crashes and few of the roads' fields, so "
            "less is known of what suits. A new run gives a fuller study."
        )
        if run.settings.programme.treatment_files and not run.catalogue.own_files:
            yield "The run used the agency's own treatment files, which it does not hold. Name them in --config."
    if types := run.settings.ranking.crash_types:
        yield f"The run counts only these types of crash, and so does this study: {', '.join(types)}."
    if run.crashes is None:
        yield "The run lists no crashes. The counts are those of the whole sites that the place touches."
        return
    covered = run.basis.covered
    held = daily_completeness(run.crashes.filter(is_within(covered)), covered, Notices(logs=False))
    days = pl.date_range(covered.first_day, covered.last_day, eager=True).filter(held < 1)
    if len(days := days.filter(days.is_between(period.first_day, period.last_day))):
        months = some_of(days.dt.strftime("%B %Y").unique(maintain_order=True).to_list(), 6)
        yield f"The network has unusually few crashes in {months}. If reports are missing, the counts are too low."


def unplaced_crashes(run: Run) -> pl.DataFrame | None:
    """Those in the files that count for no site."""
    if run.crashes is None or run.settings.ranking.crash_types or (read := run.table("crashes_read")) is None:
        return None
    read = read.filter(pl.col("fate") != "filtered").select(
        *ROW, "date", "date_precision", "severity", "latitude", "longitude"
    )
    return read.join(run.crashes.lazy().select(ROW), on=ROW, how="anti").collect()


def of_placing(run: Run, unplaced: pl.DataFrame, period: Period) -> Iterator[str]:
    """A year whose crashes were placed far less often than another's would pass for a safe year."""
    assert run.crashes is not None
    every = pl.concat(each.select("date", placed=pl.lit(each is run.crashes)) for each in (run.crashes, unplaced))
    years = every.group_by(year=pl.col("date").dt.year()).agg(pl.mean("placed"), pl.len()).sort("year")
    share = pl.col("placed")
    poor = years.filter(pl.col("len") >= _FEWEST_IN_A_YEAR).filter(share < share.max() - _LARGEST_YEARLY_FALL)
    for year, placed, _ in poor.filter(pl.col("year").is_between(period.first_day.year, period.last_day.year)).rows():
        yield f"Only {percent(placed)} of the crashes of {year} could be placed, so that year's count may be too low."


def of_costs(projects: Sequence[pl.DataFrame], period: Period) -> Iterator[str]:
    """`projects` has the parts of each."""
    for parts in projects:
        costs = parts["cost_usd"].drop_nulls()
        if parts["project_id"][0] and len(costs) > 1 and costs.n_unique() == 1:
            yield (
                f"The {len(costs)} rows of {parts['project_id'][0]} each say ${costs[0]:,.0f}, which is taken as the "
                "cost of all of them together."
            )
    if projects and years_of(period) < _FEWEST_YEARS:
        yield f"A ratio on under {_FEWEST_YEARS} years of observed crashes is largely chance, and few funders take one."


def of_the_place(place: Place, run: Run, unplaced: pl.DataFrame | None, period: Period) -> Iterator[str]:
    sites = place.pieces.unique("site_id", maintain_order=True)
    if names := sites.filter("location_doubtful")["label"].to_list():
        yield f"The crashes of {some_of(names, 3)} probably belong elsewhere. Read a few reports before you count them."
    longest = run.sites.select(pl.max("history_years").over("site_kind").min()).item()
    if names := sites.filter(pl.col("history_years") < _WHOLE * longest)["label"].to_list():
        yield f"Crashes went unreported for a time at {some_of(names, 3)}, so the counts may be too low."
    if built := sites["treated"].drop_nulls().str.replace(r"\.( Its .*)?$", "").unique(maintain_order=True).to_list():
        works = "; ".join(built[:3]) + " and more" * (len(built) > 3)
        yield f"Work has been done here: {works}. A funder may not count the crashes before it."
    if place.crashes is None or run.crashes is None or (drawn := shapes_in_metres(place.pieces, run)) is None:
        return
    others = _beside(run.crashes.join(place.crashes, on="crash", how="anti").filter(is_within(period)), *drawn)
    if others.height > _FEW * max(place.crashes.filter(is_within(period)).height, 1 / _FEW):
        worst = others.join(run.sites.select("site_id", "label"), on="site_id")["label"].mode().min()
        yield (
            f"Not counted: {others.height:,} crashes within {_BESIDE_M} m that belong to other sites, such as "
            f"{worst!s}. Fatal or serious among them: {others.filter(IS_SEVERE).height:,}."
        )
    if unplaced is not None and (strays := _beside(unplaced.filter(is_within(period)), *drawn)).height:
        yield (
            f"Not counted: {counted(strays.height, 'report')} with a position here but no site, as on a road that "
            f"passes over. Fatal or serious among them: {strays.filter(IS_SEVERE).height:,}. "
            "`crashes_read.parquet` lists them."
        )


def _beside(crashes: pl.DataFrame, plane: Plane, shapes: Shapes) -> pl.DataFrame:
    points, (west, south, east, north) = points_of(crashes, plane), shapely.total_bounds(shapes)
    reach = abs(complex(east - west, north - south)) / 2 + _BESIDE_M
    (near,) = np.nonzero(np.abs(points - complex(west + east, south + north) / 2) <= reach)
    tree = shapely.STRtree(shapes)
    return crashes[
        np.unique(near[tree.query(shapely.points(points[near].real, points[near].imag), "dwithin", _BESIDE_M)[0]])
    ]
