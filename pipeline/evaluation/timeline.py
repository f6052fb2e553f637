"""What stood where and when: sites cut where projects end, and their years cut where works begin and end."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl
from scipy import sparse

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.periods import Period

DIGITS = 6
"""Of a share of a site's length. Crashes and ends are rounded alike, since both often lie on a round milepost."""
_EPOCH = date(1970, 1, 1)


def cut_pieces(covers: pl.DataFrame) -> pl.DataFrame:
    """A row for each project on each `piece`, a part of a site with the same projects all along.

    `covers` has `project`, `site`, and the shares of the site's length, `low` and `high`, between which it lies.
    """
    ends = pl.concat(covers.select("site", low=pl.col(end).round(DIGITS)) for end in ("low", "high")).unique()
    pieces = ends.sort("site", "low").with_columns(high=pl.col("low").shift(-1).over("site")).drop_nulls()
    pairs = pieces.join(covers, on="site", suffix="_cover").filter(
        ((pl.col("low") + pl.col("high")) / 2).is_between("low_cover", "high_cover")
    )
    piece = pl.struct("site", "low").rank("dense").cast(pl.Int64) - 1
    return pairs.select("project", "site", "low", "high", piece=piece).unique().sort("piece", "project")


@dataclass(frozen=True)
class Timeline:
    """A span is a part of a year on one piece, with no works beginning or ending in it."""

    site: Indices
    year: Indices
    days: Indices
    """Spans x 2: the first day and the day after the last, counted from the records' first."""
    standing: sparse.csr_array
    """Spans x studies: how many of the study's works are finished there."""
    counted: sparse.csr_array
    """(Works x years) x spans: the spans that count before or after each of the works."""
    crashes: sparse.csr_array
    """Spans x crashes."""
    years: int

    def only(self, works: Indices) -> "Timeline":
        return replace(self, counted=self.counted[np.add.outer(works * self.years, np.arange(self.years)).ravel()])

    def by_year(self, values: Floats) -> Floats:
        """From a value for each span, works x years."""
        return (self.counted @ values).reshape(-1, self.years)


def lay_out(works: pl.DataFrame, studies: int, crashes: pl.DataFrame, period: Period) -> Timeline:
    """`works` has `piece`, `site`, `low`, `high`, `study`, `start_date`, `end_date` and `after_until`, which is null
    for those that are not studied. `crashes` has `site`, `date`, and how far `along` its site each lies.
    """
    length = (period.last_day - period.first_day).days + 1

    def day(table: pl.DataFrame, name: str, shift: int = 0) -> Indices:
        return (table[name].cast(pl.Int64).fill_null(0).to_numpy() - (period.first_day - _EPOCH).days + shift).clip(
            0, length
        )

    years = range(period.first_day.year, period.last_day.year + 1)
    new_years = np.array([max((date(year, 1, 1) - period.first_day).days, 0) for year in years])
    piece, stride = works["piece"].to_numpy(), length + 1
    begun, done, until = day(works, "start_date"), day(works, "end_date", 1), day(works, "after_until", 1)
    keys = np.r_[
        np.add.outer(np.unique(piece) * stride, new_years).ravel(), piece * stride + begun, piece * stride + done
    ]
    keys = np.unique(keys[keys % stride < length])
    owner, first = np.divmod(keys, stride)
    stop = np.where(np.r_[owner[1:] == owner[:-1], False], np.roll(first, -1), length)
    year = np.searchsorted(new_years, first, side="right") - 1

    lowest, count = np.searchsorted(owner, piece), np.bincount(owner)[piece]
    row = np.repeat(np.arange(works.height), count)
    span = lowest[row] + np.arange(len(row)) - np.repeat(count.cumsum() - count, count)
    is_done = first[span] >= done[row]
    is_clear = np.bincount(span, (first[span] >= begun[row]) & ~is_done, len(keys)) == 0
    is_before = year[span] < works["start_date"].dt.year().to_numpy()[row] - years[0]
    is_counted = is_clear[span] & (is_before | is_done & (stop[span] <= until[row]))
    is_counted &= works["after_until"].is_not_null().to_numpy()[row]

    pieces = works.select("piece", "site", "low", "high").unique("piece").sort("piece")
    inside = crashes.with_row_index("crash").join(pieces, on="site")
    inside = inside.filter(pl.col("along").is_between("low", "high", closed="left"))
    at = np.searchsorted(keys, inside["piece"].to_numpy() * stride + day(inside, "date"), side="right") - 1
    return Timeline(
        site=pieces["site"].to_numpy()[np.searchsorted(pieces["piece"].to_numpy(), owner)],
        year=year,
        days=np.c_[first, stop],
        standing=_ones(span[is_done], works["study"].to_numpy()[row[is_done]], len(keys), studies),
        counted=_ones(
            (row * len(years) + year[span])[is_counted], span[is_counted], works.height * len(years), len(keys)
        ),
        crashes=_ones(at, inside["crash"].to_numpy(), len(keys), crashes.height),
        years=len(years),
    )


def _ones(rows: Indices, columns: Indices, *shape: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
