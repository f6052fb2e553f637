"""What the sites are ranked by, their factors and cautions, and the first sliding windows and barriers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from roadrisk.pipeline.core.plain_names import lower_first
from roadrisk.pipeline.core.route_words import UNIT_NAMES
from roadrisk.pipeline.features.wording import wording_of
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.publish.report_parts.wording import SEVERE, Column, column, milepost, place_names, years
from roadrisk.pipeline.ranking.sites import Ranking
from roadrisk.pipeline.screening.measures import Order
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import MeasureUnit, miles_per_unit

# The longest bar stands for at least a doubling, so that slight factors look slight.
LEAST_BAR_SCALE = 0.7
WHOLE_YEAR = 0.98
MEASURE_LABELS = {
    "expected_crashes": "Expected crashes",
    "expected_ka": "Expected KA",
    "expected_pedestrian": "Expected pedestrian crashes",
    "expected_bicycle": "Expected bicycle crashes",
    "expected_epdo": "Expected EPDO",
    "expected_cost_usd": "Expected cost (US$)",
    "excess_crashes": "Excess crashes",
    "excess_ka": "Excess KA",
    "excess_epdo": "Excess EPDO",
    "excess_cost_usd": "Excess cost (US$)",
    "crash_frequency": "Observed crashes",
}
RATE_LABELS = {
    "crash_rate": ("Crashes", "per million vehicle-miles"),
    "critical_rate_ratio": ("Crash rate", "over the critical rate"),
}
OTHER_LIST_ROWS = 15
_BARRIER_HEADINGS = {
    "barrier_id": "Barrier",
    "barrier_type": "Type",
    "height_in": "Height (in)",
    "override_risk": "Too low",
    "underride_risk": "Too high",
    "observed_crashes": "Strikes observed",
    "expected_crashes": "Expected strikes a year",
    "expected_epdo": "Expected EPDO a year",
}


@dataclass(frozen=True)
class RankedValue:
    """The quantity that the ranking orders by, as the table's column shows it."""

    label: str
    unit: str

    @property
    def phrase(self) -> str:
        name = self.label.replace("KA", SEVERE).replace("EPDO", "damage-only equivalents (EPDO)")
        return f"{name[0].lower()}{name[1:]} {self.unit}".strip()


def ranked_value(order: Order, unit: MeasureUnit, *, at_intersections: bool = False) -> RankedValue:
    if at_intersections and order.measure == "crash_rate":
        return RankedValue("Crashes", "per million entering vehicles")
    if order.is_rate:
        return RankedValue(*RATE_LABELS[order.measure])
    return RankedValue(MEASURE_LABELS[order.measure], f"per {UNIT_NAMES[unit]} a year" if order.per_size else "a year")


def site_factors(ranking: Ranking, listed: pl.DataFrame) -> pl.DataFrame:
    """Each site's factors, as a `multiplier` and a `bar` from -1 to 1."""
    contribution = pl.col("contribution")
    return ranking.factors.filter(pl.col("site_id").is_in(listed["site_id"].to_list())).select(
        "site_id",
        "feature",
        multiplier=contribution.exp(),
        bar=contribution / contribution.abs().max().over("site_id").clip(LEAST_BAR_SCALE),
    )


def site_cautions(listed: pl.DataFrame, history_years: float, settings: Settings) -> list[list[str]]:
    """For each site, what makes its rank less firm than its figures suggest."""
    unit = settings.network.measure_unit
    shortest = settings.sites.min_length_mi / miles_per_unit(unit)
    cautions = []
    for site in listed.iter_rows(named=True):
        found = []
        if site["location_doubtful"]:
            found.append(
                "Its crashes probably belong elsewhere, so it is left out of the headline and the programme. Read a "
                f"few reports. If they are its own, add {site['site_id']} to confirmed_sites under [ranking]."
            )
        if settings.ranking.per_length and site.get("length", shortest) < shortest / 2:
            found.append(f"It is very short, so it is ranked as if it were {shortest:.2g} {unit} long.")
        if site["history_years"] < WHOLE_YEAR * history_years:
            found.append(f"Its crashes are known for only {years(site['history_years'])}.")
        if site.get("imputed_fields"):
            names = ", ".join(lower_first(wording_of(name).name) for name in site["imputed_fields"].split(", "))
            found.append(f"Missing from the data, and estimated: {names}.")
        cautions.append(found)
    return cautions


def window_columns(windows: pl.DataFrame | None, ranking: Ranking, network: Network) -> list[Column]:
    if windows is None or windows.is_empty():
        return []
    order, unit, windows = ranking.order, network.measure_unit, windows.head(OTHER_LIST_ROWS)
    ranked = ranked_value(replace(order, per_size=False), unit)
    headings = {
        "observed_crashes": "Crashes observed",
        "observed_ka": "Of them fatal or serious",
        "expected_crashes": "Expected crashes a year",
    }
    columns = _segments(windows, headings | {order.measure: f"{ranked.label} {ranked.unit}"}, unit)
    if network.is_streets:
        # A town's routes and measures are our own, and mean nothing to a reader.
        segments = ranking.sites.select("route_id", middle="from_measure", place=place_names(ranking.sites, unit))
        middles = windows.with_row_index().with_columns(middle=pl.mean_horizontal("from_measure", "to_measure"))
        named = middles.sort("middle").join_asof(
            segments.sort("middle"), on="middle", by="route_id", check_sortedness=False
        )
        lengths = windows["to_measure"] - windows["from_measure"]
        columns[1:3] = [
            Column("The segment at its middle", named.sort("index")["place"].to_list(), is_numeric=False),
            Column(f"Length ({unit})", [f"{each:.2f}" for each in lengths], is_numeric=True),
        ]
    return columns


def barrier_columns(barriers: pl.DataFrame | None, unit: MeasureUnit) -> list[Column]:
    return [] if barriers is None else _segments(barriers.head(OTHER_LIST_ROWS), _BARRIER_HEADINGS, unit)


def _segments(rows: pl.DataFrame, headings: Mapping[str, str], unit: MeasureUnit) -> list[Column]:
    """Columns that are absent or empty are left out."""
    if rows.is_empty():
        return []
    ends = [f"{milepost(start)} – {milepost(end)}" for start, end in rows.select("from_measure", "to_measure").rows()]
    filled = [name for name in headings if name in rows.columns and rows[name].count()]
    return [
        column("Rank", range(1, rows.height + 1)),
        Column("Route", rows["route_id"].to_list(), is_numeric=False),
        Column(f"From – to ({UNIT_NAMES[unit]})", ends, is_numeric=True),
        *(column(headings[name], rows[name].to_list(), digits=3) for name in filled),
    ]
