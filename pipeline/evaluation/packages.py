"""Which works are studied together: repeats of one treatment, and treatments whose effects cannot be told apart."""

from datetime import timedelta

import polars as pl

# Works that are less than this apart in time leave no year between them to judge the first by.
A_YEAR = timedelta(days=360)
PACKAGE_JOINT = " + "
# A treatment can be told from others by this share of its sites' crashes, or by this many.
_ENOUGH_SHARE, _ENOUGH_CRASHES = 0.2, 100


def gather_works(on_pieces: pl.DataFrame) -> pl.DataFrame:
    """Numbers the `works`, each one treatment or package on one piece, and names its `study`.

    `on_pieces` has a row for each `project` on each `piece`, with its `treatment`, its dates, whether it `is_sound`
    enough to study, and the piece's `crashes`.
    """
    start, end = pl.col("start_date"), pl.col("end_date")
    is_apart = (start - end.cum_max().shift().over("piece") > A_YEAR).fill_null(value=True)
    rows = on_pieces.sort("piece", start, end, "project").with_columns(round=is_apart.cum_sum())
    is_tangled = pl.col("treatment").is_in(_tangled(rows).implode())
    names = (
        rows.filter(is_tangled)
        .group_by("round")
        .agg(package=pl.col("treatment").unique().sort().str.join(PACKAGE_JOINT))
    )
    rows = rows.join(names, on="round", how="left", maintain_order="left")
    rows = rows.with_columns(study=pl.when(is_tangled).then("package").otherwise("treatment"))
    return rows.with_columns(works=pl.struct("round", "study").rank("dense").cast(pl.Int64) - 1).drop(
        "round", "package"
    )


def _tangled(rows: pl.DataFrame) -> pl.Series:
    """The treatments that are hardly ever built except with others like them.

    One that is built alone often enough has a known effect, and so no longer hides those that are built with it.
    """
    crashes = pl.col("crashes")
    rows = rows.group_by("round", "treatment").agg(((crashes + 0.1) * pl.col("is_sound")).max())
    while True:
        alone = (crashes * (pl.len().over("round") == 1)).alias("alone")
        sums = rows.with_columns(alone).group_by("treatment").agg(crashes.sum(), pl.sum("alone"))
        told = sums.filter(pl.col("alone") >= (_ENOUGH_SHARE * crashes).clip(upper_bound=_ENOUGH_CRASHES))
        if told.is_empty():
            return sums["treatment"]
        rows = rows.join(told, on="treatment", how="anti")
