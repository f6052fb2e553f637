"""Gives crashes the severity that their counts of the killed and injured show."""

import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS, SEVERITIES

SEVERITY_FROM_COUNTS = "severity_from_counts"
RAISED = "severity is lower than the casualty counts show"
LEAST_SEVERITY = dict(zip(CASUALTY_COUNTS, "KAC", strict=True))
"""What a count above zero proves."""
_ENOUGH_TO_TELL = 20
_FEWEST_AT_ODDS = 5
_FEWEST_FATAL = 8


def is_milder(severity: pl.Expr, than: pl.Expr) -> pl.Expr:
    scale = pl.Enum(SEVERITIES)
    return severity.cast(scale) > than.cast(scale)


def apply_casualty_counts(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """Counts give a severity where there is none, and raise one that they contradict. They never lower one."""
    has_own = has_values(crashes, "severity")
    if has_own:
        crashes = _without_codes(crashes, intake)
    counts = [name for name in CASUALTY_COUNTS if has_values(crashes, name)]
    if not counts:
        return crashes
    crashes = _without_the_dead(crashes, counts, intake)
    proven = pl.coalesce(pl.when(pl.col(name) > 0).then(pl.lit(LEAST_SEVERITY[name])) for name in counts)
    unhurt = pl.when(pl.all_horizontal(pl.col(counts) == 0)).then(pl.lit("O"))
    if not has_own and "severity" in crashes and not {"deaths", "serious_injuries"} <= set(counts):
        return crashes  # Its codes are not understood, and would tell the serious injuries that the counts do not.
    if not has_own:
        _report_counts_as_severity(counts, intake)
        return crashes.with_columns(pl.lit(True).alias(SEVERITY_FROM_COUNTS), severity=pl.coalesce(proven, unhurt))
    severity = pl.col("severity")
    raised = crashes.filter(is_milder(severity, proven))
    if raised.height:
        change = pl.format("{} to {}", severity, proven)
        intake.ledger.note_values("crashes", raised, "repaired", RAISED, "severity", change)
        intake.notices.warn(
            "severity_raised",
            f"The casualty counts show a worse injury than the severity in {counted(raised.height, 'row')} of the "
            f"crashes, such as {first_row(raised)}. The severity was raised. Correct it at the source; if it is the "
            f'counts that are wrong, switch them off under [crashes.columns], such as {counts[0]} = "".',
        )
    # That nobody died does not say that nobody was hurt.
    otherwise = pl.coalesce(severity, proven, *([unhurt] if "injuries" in counts else []))
    return crashes.with_columns(severity=pl.when(is_milder(severity, proven)).then(proven).otherwise(otherwise))


def _without_the_dead(crashes: pl.DataFrame, counts: list[str], intake: Intake) -> pl.DataFrame:
    """Most fatal crashes hurt nobody else seriously. If each one seems to, the column is of the killed or hurt."""
    if not {"deaths", "serious_injuries"} <= set(counts):
        return crashes
    others = pl.col("serious_injuries") - pl.col("deaths").fill_null(0)
    fatal = crashes.filter(pl.col("deaths") > 0).select(others).to_series().drop_nulls()
    if len(fatal) < _FEWEST_FATAL or (fatal < 0).any():
        return crashes
    intake.notices.info(
        "serious_injuries_include_deaths",
        "Every fatal crash has at least as many `serious_injuries` as `deaths`, so that column counts the dead too. "
        "They are taken out of it.",
    )
    return crashes.with_columns(others)


def _without_codes(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """A column found by name that contradicts most severities holds something other than a count.

    So does one of the seriously injured, even if it is mapped, that is mostly 0 where the severity is A, and mostly
    above 0 where the severity is milder. A severity that is merely too low, as a driver's is, shows only the second.
    """
    asked = {name for source in intake.settings.crashes for name in (*source.columns, *source.derived)}
    graded, is_plausible = crashes.drop_nulls("severity"), pl.col("severity").is_in(["K", "A"]).mean() < 0.5
    for name in (name for name in CASUALTY_COUNTS if name in crashes):
        level, has_some = LEAST_SEVERITY[name], pl.col(name) > 0
        contradicts = is_milder(pl.col("severity"), pl.lit(level)).filter(has_some)
        is_code = (contradicts.sum() > max(_ENOUGH_TO_TELL, graded.height / 2)) & (name not in asked)
        is_unrelated = (contradicts.mean() > 0.5) & (has_some.filter(pl.col("severity") == level).mean() < 0.5)
        is_unrelated &= (contradicts.sum() >= _FEWEST_AT_ODDS) & is_plausible & (level == "A")
        if graded.select(is_code | is_unrelated).item():
            crashes = crashes.drop(name)
            intake.notices.warn(
                "columns_disagree",
                f"The crashes' `{name}` mostly contradicts their severities, so it is not used. Check "
                "[crashes.codes.severity], and the column under [crashes.columns].",
            )
    return crashes


def _report_counts_as_severity(counts: list[str], intake: Intake) -> None:
    limits = {
        "deaths": "No crash counts as fatal",
        "serious_injuries": "Serious injuries are not told from slight ones",
        "injuries": "Lesser injuries are not told from damage only",
    }
    lacking = "".join(f" {limit}, for want of `{name}`." for name, limit in limits.items() if name not in counts)
    is_fair = "deaths" in counts and len(counts) > 1
    (intake.notices.info if is_fair else intake.notices.warn)(
        SEVERITY_FROM_COUNTS,
        f"The crashes have no usable `severity`, so it comes from {some_of([f'`{name}`' for name in counts])}."
        + (f"{lacking} If the file tells more, map it under [crashes.columns]." if lacking else ""),
    )
