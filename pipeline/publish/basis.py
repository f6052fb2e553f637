"""A run's `basis/` folder: what `roadrisk study` needs beyond the published tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.quoting import without_folders
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.stored import network_tables
from roadrisk.pipeline.screening.score import Scores
from roadrisk.pipeline.treatments.appraise import Appraisal
from roadrisk.pipeline.treatments.saving import people_per_crash
from roadrisk.pipeline.treatments.treatment_file import Row
from roadrisk.schemas.record import Record

BASIS_FOLDER = "basis"
BASIS_RECORD = "basis.json"
FORECAST = tuple(f"forecast_{level}" for level in LEVELS)


class BasisRecord(Record):
    format_version: Literal[1] = 1
    covered: Period
    """The days for which the crash files are complete."""
    is_streets: bool
    keeps_left: bool = False
    map_credit: str = ""
    untold: tuple[str, ...] = ()
    """The levels of severity that the crashes lump together with a milder one."""
    people_per_crash: float | None = None
    treatment_files: tuple[tuple[Row, ...], ...] = ()
    tables: tuple[str, ...] = ()


@dataclass(frozen=True)
class Basis:
    record: BasisRecord
    tables: dict[str, pl.DataFrame]
    """The network's, perhaps the located `crashes` outside the history, and the `sites`.

    Those have what the treatments' conditions ask, the FORECAST, the `relative_variance` of its cost, the `gamma_shape`
    of its crashes, and the `own_share` of it that stems from the site's own crashes.
    """

    def write(self, run: Path) -> None:
        (folder := run / BASIS_FOLDER).mkdir()
        record = self.record.model_copy(update={"tables": tuple(self.tables)})
        (folder / BASIS_RECORD).write_bytes(record.model_dump_json(indent=1).encode())
        for name, table in self.tables.items():
            table.write_parquet(folder / f"{name}.parquet", compression="snappy")

    @classmethod
    def read(cls, run: Path) -> Self:
        folder = run / BASIS_FOLDER
        record = BasisRecord.model_validate_json((folder / BASIS_RECORD).read_bytes())
        return cls(record, {name: pl.read_parquet(folder / f"{name}.parquet", glob=False) for name in record.tables})


def basis_of(
    appraisal: Appraisal,
    scores: Sequence[Scores],
    network: Network,
    other_years: tuple[Period, pl.DataFrame] | None,
    map_credit: str,
) -> Basis:
    """`other_years` has all the days that the crash files cover, and the located crashes outside the history."""
    sites, count = appraisal.sites, sum(each.figures.height for each in scores)  # The barriers come last.
    table = sites.table.drop("geometry").head(count)
    table = table.with_columns(
        **dict(zip(FORECAST, sites.forecast.total[:count].T, strict=True)),
        relative_variance=sites.relative_variance[:count],
        gamma_shape=np.concatenate([each.estimate.crashes.shape for each in scores]),
        own_share=np.concatenate([_own_share(each) for each in scores]),
    )
    own_files = appraisal.catalogue.own_files
    record = BasisRecord(
        covered=other_years[0] if other_years else network.history,
        is_streets=network.is_streets,
        keeps_left=network.keeps_left,
        map_credit=map_credit,
        untold=tuple(sorted({level for each in scores if each.harm for level in each.harm.untold})),
        people_per_crash=people_per_crash(network),
        treatment_files=tuple(
            tuple(replace(row, place=without_folders(row.place)) for row in rows) for rows in own_files
        ),
    )
    crashes = {"crashes": other_years[1].drop("geometry", strict=False)} if other_years else {}
    return Basis(record, network_tables(network) | {"sites": table} | crashes)


def _own_share(scores: Scores) -> Floats:
    own = scores.estimate.own
    return scores.history.tally(own.crash_weights).sum(axis=1) / own.crashes.shape
