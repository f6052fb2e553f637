"""Holds the crashes' words against their positions, to learn which of the two to believe.

The rows have the `spot` of their words, whether that `is_exact`, and the `gap_m` from there to their own position.
"""

import polars as pl
from scipy.special import bdtrc

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.ledger import ROW
from roadrisk.pipeline.network.layers import first_row
from roadrisk.pipeline.network.placeholders import HAS_COORDINATES, towering_places

FAR_M = 200.0
GAP = pl.col("gap_m")
IS_FAR = (GAP > FAR_M).fill_null(value=False)
_FEWEST_ON_A_DEFAULT, _FEWEST_PLACES, _BY_CHANCE = 5, 3, 0.01
_FEWEST_TO_COMPARE, _LEAST_AGREEMENT, _USUAL_AGREEMENT = 30, 0.5, 0.8
_USUALLY_FAR, _PRIOR_POINTS = 0.05, 2


def with_checks(rows: pl.DataFrame, notices: Notices, *, check_piles: bool) -> pl.DataFrame:
    """Adds whether each crash's words are `distrusted`, and whether its position `is_default`."""
    position = pl.struct("latitude", "longitude", pl.when("is_measured").then("_spot"))
    rows = rows.with_columns(point=position.rank("dense"))
    compared = rows.filter(GAP.is_not_null(), ~pl.col("is_corrected"))
    # Each point has one vote, so that a default cannot discredit the words.
    votes = compared.group_by("is_exact", "point").agg(far=IS_FAR.mean())
    tiers = votes.group_by("is_exact").agg(pl.len(), pl.mean("far"))
    poor = tiers.filter(pl.col("len") >= _FEWEST_TO_COMPARE, 1 - pl.col("far") < _LEAST_AGREEMENT)["is_exact"]
    distrusted = (pl.col("is_exact").is_in(poor.implode()) | poor.any()) & ~pl.col("is_corrected")
    rows = rows.with_columns(distrusted=distrusted.fill_null(value=False), is_default=False)
    rows = _with_defaults(rows) if check_piles else rows

    compared = rows.filter(GAP.is_not_null(), ~pl.col("is_default"), ~pl.col("is_corrected"))
    if compared.height >= _FEWEST_TO_COMPARE and (far := compared.filter(IS_FAR)).height:
        (notices.info if far.height <= (1 - _USUAL_AGREEMENT) * compared.height else notices.warn)(
            "words_against_position",
            f"Of the {compared.height:,} crashes with both a position and a place in words, the two are over "
            f"{FAR_M:g} m apart for {far.height:,} ({far.height / compared.height:.0%}), such as "
            f"{first_row(far.sort(ROW))}. The position is used. `validate --out` lists them for review.",
        )
    return rows


def _with_defaults(rows: pl.DataFrame) -> pl.DataFrame:
    """A default is where a geocoder puts what it cannot find.

    Most words at such a point are far from it, and more than chance explains. They name several places, unless the
    point towers over all others. A crash whose words agree with the point is really there.
    """
    is_open = HAS_COORDINATES & ~pl.col("is_measured") & ~pl.col("is_settled")
    is_far, is_told = IS_FAR & ~pl.col("distrusted"), GAP.is_not_null() & ~pl.col("distrusted")
    counts = {"far": is_far.sum(), "told": is_told.sum(), "places": pl.col("spot").filter(is_far).n_unique()}
    points = rows.filter(is_open).group_by("point").agg(pl.len(), **counts)
    towering = towering_places(points.select("len", _place="point"), rows.height)[0]
    far, told = pl.col("far"), pl.col("told")
    share = far / told
    elsewhere = (share.sum() - share + _PRIOR_POINTS * _USUALLY_FAR) / (pl.len() - 1 + _PRIOR_POINTS)
    points = points.filter(told > 0).with_columns(elsewhere=elsewhere, tested=(told >= _FEWEST_ON_A_DEFAULT).sum())
    points = points.filter(2 * far > told)
    chance = (
        bdtrc(*(each.to_numpy() for each in points.select(far - 1.0, told, "elsewhere"))) * points["tested"].to_numpy()
    )
    is_scattered = (far >= _FEWEST_ON_A_DEFAULT) & (pl.col("places") >= _FEWEST_PLACES) & pl.Series(chance < _BY_CHANCE)
    defaults = points.filter(is_scattered | pl.col("point").is_in(towering))["point"]
    return rows.with_columns(is_default=is_open & pl.col("point").is_in(defaults.implode()) & (IS_FAR | GAP.is_null()))
