"""Where within a place each treatment is built, and why it may not suit there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Mask
from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.publish.basis import FORECAST
from roadrisk.pipeline.publish.report_parts.wording import UNIT_PLURALS, figure
from roadrisk.pipeline.study.run import IS_SEGMENT, Run
from roadrisk.pipeline.treatments.catalogue import Treatment
from roadrisk.pipeline.treatments.conditions import Condition
from roadrisk.pipeline.treatments.effects import MAIN_JUNCTION
from roadrisk.pipeline.treatments.facts import CURVE_MI
from roadrisk.pipeline.treatments.junctions import intersections_along
from roadrisk.pipeline.treatments.offers import Offer, make_offer
from roadrisk.pipeline.treatments.sites import Sites, pattern_forecast, told_patterns
from roadrisk.pipeline.treatments.suitability import is_linear, may_suit, open_conditions, with_known_patterns

_CONTROL = ("control", "signalised")
_NO_PATTERNS = {"site_id": pl.String, "pattern": pl.String, "expected_crashes": pl.Float64, "expected_ka": pl.Float64}


@dataclass(frozen=True)
class Work:
    """One treatment of a project."""

    treatment: Treatment
    offer: Offer | None
    """None where the records do not tell the crashes that it acts on."""
    where: str
    misfits: list[str]
    """Why it does not suit."""
    checks: list[str]
    corners: int = 0
    """The intersections at which it is built."""

    @property
    def title(self) -> str:
        """A ratio is quoted with this, and must not pass for one corner's."""
        return self.treatment.title + f" at {self.corners:,} intersections" * (self.corners > 1)


def sites_of(pieces: pl.DataFrame, run: Run) -> Sites:
    """The pieces as the appraisal takes them, each with its part of its site's forecast."""
    listed = run.table("patterns")
    listed = pl.LazyFrame(schema=_NO_PATTERNS) if listed is None else listed.select(*_NO_PATTERNS)
    patterns = listed.filter(pl.col("site_id").is_in(pieces["site_id"].implode())).collect()
    patterns = patterns.join(pieces.select("site_id", site="piece"), on="site_id")
    whole = pattern_forecast(
        pieces.with_columns(pl.col("length_mi") / pl.col("share")),
        pieces.select(FORECAST).to_numpy(),
        patterns,
        run.network.is_streets,
    )
    part = pieces["forecast_share"].to_numpy()
    forecast = whole.parts(np.arange(pieces.height), part)
    # A piece that holds its segment's main junction has all of that junction's crashes.
    holds = pl.col("junction_measure").is_between("from_measure", "to_measure").fill_null(value=False)
    table = pieces.with_columns(pl.when(holds).then("junction_measure"), curves=pl.col("curves") * pl.col("share"))
    has_junction = table["junction_measure"].is_not_null().to_numpy()[:, None]
    at_junctions, at_main = forecast.shares["junction"], forecast.shares[MAIN_JUNCTION]
    gathered = (at_junctions * at_main / np.maximum(part, 1e-9)[:, None]).clip(0, 1)
    junction = np.where(has_junction, np.maximum(at_junctions, gathered), at_junctions)
    shares = {"junction": junction, MAIN_JUNCTION: np.where(has_junction, gathered / np.maximum(junction, 1e-300), 1.0)}
    forecast = replace(forecast, shares=dict(forecast.shares) | shares)
    told = told_patterns(table["site_kind"], patterns)
    variance = (table["relative_variance"] / table["forecast_share"].clip(1e-9)).to_numpy()
    return Sites(table, forecast, variance, pl.DataFrame(), told, _along(table, run), table)


def _along(table: pl.DataFrame, run: Run) -> pl.DataFrame:
    """Each `intersection` with each piece of its major road's segments."""
    sites = table.unique("site_id", maintain_order=True)
    pairs = intersections_along(sites, run.network)
    ids = pairs.select(
        site_id=sites["site_id"].gather(pairs["segment"]), intersection=sites["piece"].gather(pairs["intersection"])
    )
    return ids.join(table.select("site_id", segment="piece"), on="site_id").select(
        pl.col("segment", "intersection").cast(pl.Int64)
    )


def lay(treatment: Treatment, within: Mask, sites: Sites, values: np.ndarray, run: Run) -> Work:
    """The treatment on the pieces `within` its part of the project. `values` is a crash's worth by severity."""
    table, misfits = sites.table, []
    is_segment = table.select(IS_SEGMENT).to_series().to_numpy()
    if treatment.site_kind == "intersection":
        at = within & ~is_segment
        at = at if at.any() else within & table["junction_measure"].is_not_null().to_numpy()
        if at.any():
            at = _fitting_intersections(treatment, at, table)
        else:
            crashes = "all" if run.network.is_streets else "the junction-related"
            misfits.append(f"It is for an intersection, and none is known here. It is applied to {crashes} crashes.")
            at, treatment = within, replace(treatment, site_kind="segment") if run.network.is_streets else treatment
    elif treatment.site_kind is None and treatment.at_intersections == "none":
        at = within
    elif not (at := within & is_segment).any():
        misfits.append("It is for a length of road, and there are only intersections here. It is applied to those.")
        at = within
    if treatment.is_on_curves:
        at = _narrowed(at, [each for each in _conditions(treatment) if each.field.startswith("curve")], table)
    told = set.intersection(*(sites.patterns[kind] for kind in table["site_kind"].filter(at).unique()))
    if (usable := with_known_patterns(treatment, told | {"junction", "non_junction"})) is None:
        labels = pattern_labels(run.basis.keeps_left)
        lacking = {
            labels[name].lower() for each in treatment.effects for name in each.patterns if name in labels.keys() - told
        }
        why = f"It is not counted: it acts on {' or '.join(sorted(lacking))} crashes, which the records do not tell."
        return Work(treatment, None, "nowhere", [why], [])
    along = sites.along.filter(within[sites.along["intersection"]])
    offer = make_offer(usable, replace(sites, along=along), at, at, values, run.settings.programme)
    treated = table.filter(at)
    misfits += _misfits(treatment, treated)
    checks = [
        f"whether {each.if_words}{_at(int(is_open.sum()), treated)}"
        for each, is_open in open_conditions(treatment, treated)
        if is_open.any()
    ]
    checks += [treatment.check_on_site] * bool(treatment.check_on_site)
    corners = treated.filter(~IS_SEGMENT | pl.col("junction_measure").is_not_null()).height * (
        treatment.site_kind == "intersection"
    )
    return Work(usable, offer, _where(offer, table, within & ~is_segment, run), misfits, checks, corners)


def _conditions(treatment: Treatment) -> tuple[Condition, ...]:
    return (*treatment.conditions, *treatment.conditions_if_known)


def _narrowed(at: Mask, conditions: Sequence[Condition], table: pl.DataFrame) -> Mask:
    """To where the conditions are known to hold, or else may hold, if that is anywhere."""
    for if_unknown in (False, True):
        holds = (each.holds(table).fill_null(if_unknown).to_numpy() for each in conditions)
        if (fits := np.logical_and.reduce([at, *holds])).any():
            return fits
    return at


def _fitting_intersections(treatment: Treatment, at: Mask, table: pl.DataFrame) -> Mask:
    """Work for signals goes on every signal. Other work goes where it suits, or else on the worst that can take it."""
    controls = [each for each in _conditions(treatment) if each.field in _CONTROL]
    at = _narrowed(at, controls, table)
    if controls and table["signalised"].filter(at).fill_null(value=False).all():
        return at
    if (suits := at & may_suit(treatment, table)).any():
        return suits
    return np.arange(len(at)) == np.where(at, table["expected_crashes"], -1).argmax()


def _misfits(treatment: Treatment, treated: pl.DataFrame) -> Iterator[str]:
    for condition in _conditions(treatment):
        if (fails := ~condition.holds(treated).fill_null(value=True)).any():
            yield f"It suits only if {condition.if_words}. {_found(condition, treated, fails, 'not so')}."
    for condition in treatment.unless:
        if (fails := condition.holds(treated).fill_null(value=False)).any():
            yield f"It does not suit if {condition.if_words}. {_found(condition, treated, fails, 'so')}."
    if 0 < (miles := treated["length_mi"].sum()) < treatment.least_length_mi - 1e-9:
        yield f"It needs {treatment.least_length_mi:g} miles of road or more, and has {miles:.2f}."


def _found(condition: Condition, treated: pl.DataFrame, fails: pl.Series, verdict: str) -> str:
    failing = treated.filter(fails)
    is_guess = failing.get_column(f"{condition.field}_is_guessed", default=pl.Series([False])).all()
    words = f"That is {'probably ' * is_guess}{verdict}{_at(failing.height, treated) or ' here'}"
    if not failing[condition.field].dtype.is_numeric() or isinstance(condition.values[0], bool):
        return words
    ends = failing.select(low=pl.min(condition.field), high=pl.max(condition.field)).row(0)
    figures = dict.fromkeys(figure(float(each), 2).removesuffix(".0") for each in ends)
    return f"{words}: the figure is {' to '.join(figures)}"


def _at(count: int, treated: pl.DataFrame) -> str:
    return "" if count == treated.height else f" at {count:,} of its {treated.height:,} sites"


def _where(offer: Offer, table: pl.DataFrame, corners: Mask, run: Run) -> str:
    reached = table[offer.rows["site"]].with_columns(offer.rows["is_along"], offer.rows["junction_measure"])
    unit, own = run.network.measure_unit, reached.filter(~pl.col("is_along"))
    junctions = own["junction_measure"].drop_nulls()
    parts = [f"at the junction near {some_of([f'{each:.2f}' for each in junctions], 8)}"] * (len(junctions) > 0)
    if length := own.filter(IS_SEGMENT, pl.col("junction_measure").is_null())["length"].sum():
        parts.append(f"on {length:,.2f} {UNIT_PLURALS[unit]} of road")
    if offer.treatment.is_on_curves and length:
        curved = own.select((pl.col("curves") * CURVE_MI).clip(0, "length_mi").sum() / pl.sum("length_mi")).item()
        parts.append(f"only on its curves, which are taken to have {100 * curved:.0f} % of its crashes")
    if names := own.filter(~IS_SEGMENT)["label"].to_list():
        parts.append(f"at {names[0]}" if len(names) == 1 else f"at {len(names):,} intersections: {some_of(names, 12)}")
    words, left_out = ", and ".join(parts), table.filter(corners).join(reached, on="piece", how="anti")
    if names and own.filter(~IS_SEGMENT)["signalised"].fill_null(value=False).all():
        unsure = left_out.filter(pl.col("signalised").is_null())["label"].to_list()
        return words + f". Left out, since the records do not say whether it has a signal: {some_of(unsure)}" * bool(
            unsure
        )
    if not (is_linear(offer.treatment) and length and corners.any()) or names:
        return words
    if offer.treatment.at_intersections == "none":
        return f"{words}. Its studies counted no crashes at intersections, so it gets no credit for those"
    words += f", with {counted(int(reached['is_along'].sum()), 'intersection')}"
    why = "another road is the major one" + " or there may be a signal" * (offer.treatment.at_intersections != "all")
    return words + f". Left out, since {why}: {some_of(left_out['label'].to_list())}" * (left_out.height > 0)


def clashes(works: Sequence[Work]) -> Iterator[str]:
    """Treatments that share a site, though one is built in place of the other."""
    offers = [work.offer for work in works if work.offer]
    for at, one in enumerate(offers):
        for other in offers[:at]:
            own = [set(each.rows.filter(~pl.col("is_along"))["site"]) for each in (one, other)]
            if not one.treatment.goes_with(other.treatment) and own[0] & own[1]:
                yield (
                    f'"{other.treatment.title}" and "{one.treatment.title}" are not built together, as one does the '
                    "other's job. Counting both overstates the benefit."
                )
