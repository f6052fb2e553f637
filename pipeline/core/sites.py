"""A set of sites of one kind, as screening, the backtest, explanations and ranking see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.periods import Period
from roadrisk.schemas.fields.field import Table
from roadrisk.schemas.record import Record
from roadrisk.schemas.units import MeasureUnit

FOLDS = 6
# On streets and at intersections, the other models forecast no better than these.
FEW_MODELS = ("nb_spf", "boosted_poisson")
PLACE_DOUBTED = "is_place_doubted"
"""A crash's column: true where its place may be a default that stands for unknown."""

NearbySum = Callable[[Floats], Floats]
"""Takes sites x anything, not negative. Gives each site the sum over the other sites, the nearer counting more."""


Spellings = Mapping[str, Mapping[str, str]]
"""For each of the agency's own categories, how it writes each value. We keep `North` as north, and `01` as 1."""


class Exposure(Record):
    """The features that crashes grow with as a power. Every site needs them, so a missing value is imputed."""

    size: str | None = "length_mi"
    """None where every site counts as one."""
    traffic: tuple[str, ...] = ("aadt",)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.size, *self.traffic) if self.size else self.traffic

    @property
    def ln_size(self) -> tuple[str, ...]:
        """The model input that holds the logarithm of the size, if there is one."""
        return (f"ln_{self.size}",) if self.size else ()

    @property
    def ln_traffic(self) -> tuple[str, ...]:
        return tuple(f"ln_{name}" for name in self.traffic)

    @property
    def ln_columns(self) -> tuple[str, ...]:
        return (*self.ln_traffic, *self.ln_size)


@dataclass(frozen=True)
class OtherKind:
    """The network's sites of the other kind. Where few roads are counted, their crashes are a sign of traffic."""

    crashes: pl.DataFrame
    """The period's crashes at those sites: the feed's columns, and `site` as a row number among them."""
    size: Floats
    touching: Callable[[Floats], Floats]
    """From values at those sites, the sum over the ones that touch each of ours."""


@dataclass(frozen=True)
class Neighbours:
    """Which other sites speak for a site. By default none do. Bundles store the keys, so they never change."""

    frequency: Mapping[str, NearbySum] = field(default_factory=dict)
    """By reach, for how many crashes happen."""
    fade: float = 0.6
    """What a year of those crashes counts for, against the year after it."""
    near: NearbySum = np.zeros_like
    """The reach within which crashes are of like types."""
    wide: NearbySum = np.zeros_like
    """The reach within which they are of like severity."""
    severity: Mapping[str, NearbySum] = field(default_factory=dict)
    """By reach, for how severe crashes are."""
    trend: NearbySum = np.zeros_like
    """The reach within which sites get safer or worse together."""
    touching: Callable[[Floats], tuple[Floats, Floats]] | None = None
    """The values of the site before and the site after, where sites lie in a row."""
    count_around: Callable[[pl.DataFrame], Indices] | None = None
    """From some of the set's crashes, the number around each site: a figure that a reader can check on a map."""
    other_kind: OtherKind | None = None
    where: str = "nearby"
    """Where the neighbours are, in a reason's words."""
    around: str = ""
    """The reach of `count_around`, in a reason's words."""


@dataclass(frozen=True)
class SiteSet:
    """Every array and table but `crashes` has one row for each site, in one order, which also breaks ties."""

    listing: Table
    """The published table of these sites."""
    labels: pl.DataFrame
    """`site`, which is the row number, `site_id`, and the columns of `listing` that say what and where a site is."""
    attributes: pl.DataFrame
    """What sites can be grouped by."""
    measure_unit: MeasureUnit
    period: Period
    crashes: pl.DataFrame
    """The period's crashes at these sites: the feed's columns, and `site`."""
    size: Floats
    """For ranks and captures: a length in the measure unit, or 1."""
    size_name: str
    """What the sizes add up to, as in "the worst 5 % of length"."""
    exposure: Exposure
    traffic: Mapping[str, Floats]
    """Each AADT that makes up a site's traffic, as sites x the period's calendar years; NaN where unknown."""
    describe: Callable[[Mapping[str, Floats]], pl.DataFrame]
    """From each of those AADTs at one time: all that is known of the sites but their crashes, null where unknown."""
    site_types: Indices
    """A number for each of the HSM's reference populations."""
    folds: Indices
    """Under FOLDS. Neighbours share one, and a site keeps its fold from training to every later run."""
    neighbours: Neighbours = Neighbours()
    spellings: Spellings = field(default_factory=dict)
    least_size: float = 0.0
    """A smaller site is ordered as if it were this large."""
    spf_conditions: pl.DataFrame = field(default_factory=pl.DataFrame)
    """0/1 columns that say where a published SPF applies. No model learns from them."""
    poorly_located: Mapping[int, float] = field(default_factory=dict)
    """For each calendar year in which far fewer crashes could be located, their share over the best year's."""
    reporting_units: pl.Series | None = None
    """The name of what each site is part of, where the reports of such a whole can go missing together."""
    major_routes: pl.Series | None = None
    """Of intersections: the route whose missing reports are theirs too; null where there is none."""
    segments: "SiteSet | None" = None
    """Of intersections: the network's segments, whose many crashes show a route's gap sooner."""
    models: tuple[str, ...] | None = None
    """The fitted models that suit these sites; None for all."""
    works: pl.DataFrame | None = None
    """What has been built: `site_id`, the `share` of the site, `treatment` and `end_date`."""
    shown: tuple[pl.Series, ...] = ()
    """Columns that owe something to the crashes. They are published and place treatments, and no model sees them."""
    title: str = ""
    """Stands before what is said of these sites, where a network has more than one kind."""
    is_highway: bool = False
    """A highway's traffic is known well enough to publish an imputed AADT, and to tell when reports are missing."""
    is_one_of_several: bool = False
    """Whether another set shares the network's crashes, so that this one must be ranked however few it has."""
    keeps_left: bool = False
    has_fhwa_classes: bool = False
    """Whether `functional_class` holds FHWA's numbers, so that they can be put in words."""

    def __len__(self) -> int:
        return self.labels.height

    def within(self, period: Period) -> "SiteSet":
        """With the crashes and traffic of a part of the period."""
        first, last = (day.year - self.period.first_day.year for day in (period.first_day, period.last_day))
        return replace(
            self,
            period=period,
            crashes=self.crashes.filter(pl.col("date").is_between(period.first_day, period.last_day)),
            traffic={name: aadt[:, first : last + 1] for name, aadt in self.traffic.items()},
        )

    @property
    def routes(self) -> pl.Series | None:
        return self.major_routes if self.reporting_units is None else self.reporting_units

    @property
    def ranked_size(self) -> Floats:
        return np.maximum(self.size, self.least_size)
