"""A driver's chance of injury in nine groups of driver age by vehicle age, mixed by the groups' shares."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit, logit

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.hourly.driver_sample import OTHER_FEED, selection_by_severity
from roadrisk.pipeline.models.hourly.regressions import Posterior, fit_bayesian_logistic
from roadrisk.schemas.errors import ModelFitError

DRIVER_AGES = ("under 25", "25 to 69", "70 and over")
VEHICLE_AGES = ("under 5", "5 to 9", "10 and over")
AGE_TERMS = ("Driver under 25", "Driver 70 and over", "Vehicle 5 to 9 years old", "Vehicle 10 years old and over")
CRASH_CHANCE = "p_injury"
DRIVER_CHANCE = "p_driver_injury"
_LEAST_DRIVERS = 100
_MOST_DRIVERS = 200_000
_LEAST_LINKED = 200
# One row per group, against a driver of 25 to 69 in a vehicle under 5 years old.
_DESIGN = np.array([[d == 0, d == 2, v == 1, v == 2] for d in range(3) for v in range(3)], float)


@dataclass(frozen=True)
class AgeGroups:
    """Arrays run through the vehicle ages within each driver age."""

    drivers: Floats
    observed_share: Floats
    observed_injured: Floats
    log_odds: Floats
    posterior: Posterior
    """Its coefficients are the intercept, the `AGE_TERMS`, and the slope below."""
    slope: float
    """How a driver's log odds follow those of the crash, from `usual_log_odds`; 0 where no rows link the two."""
    usual_log_odds: float

    @property
    def chance(self) -> Floats:
        return np.asarray(expit(self.log_odds))


def fit_age_groups(vehicles: pl.DataFrame) -> AgeGroups:
    """Each group borrows from the others through the two ages' own effects, as far as its random intercept allows.

    An optional column `p_injury` holds the severity model's chance for the driver's crash.
    """
    drivers = _drivers(vehicles)
    group, injured, weight = (drivers[name].to_numpy() for name in ("group", "injured", "weight"))
    if min(injured.sum(), (1 - injured).sum()) < 5 or len(group) < _LEAST_DRIVERS:
        raise ModelFitError(
            f"It needs {_LEAST_DRIVERS} drivers, both hurt and unhurt, with their age, their injury and the vehicle's "
            f"age. The feed has {len(group)} such drivers, {injured.sum():.0f} of them hurt."
        )
    if reason := selection_by_severity(vehicles):
        raise ModelFitError(f"{reason} It would overstate a driver's chance of injury. {OTHER_FEED}")
    crash = logit(drivers[CRASH_CHANCE].to_numpy())
    linked = np.isfinite(crash)
    usual = float(np.average(crash[linked], weights=weight[linked])) if linked.any() else 0.0
    follows = linked.sum() >= _LEAST_LINKED and crash[linked].std() > 0.01
    shift = np.where(linked & follows, crash - usual, 0)
    # A weighted sample tells as much as (sum of weights)² / (sum of squared weights) plain rows.
    effective = weight * weight.sum() / (weight @ weight)
    posterior = fit_bayesian_logistic(np.column_stack([_DESIGN[group], shift]), injured, group, 9, effective)
    totals = np.bincount(group, weight, 9)
    return AgeGroups(
        drivers=np.bincount(group, minlength=9).astype(float),
        observed_share=totals / totals.sum(),
        observed_injured=np.bincount(group, weight * injured, 9) / np.where(totals > 0, totals, np.nan),
        log_odds=posterior.coefficients[0] + _DESIGN @ posterior.coefficients[1:-1] + posterior.group_effects,
        posterior=posterior,
        slope=max(float(posterior.coefficients[-1]), 0.0),
        usual_log_odds=usual,
    )


def export_age_groups(groups: AgeGroups) -> bytes:
    """P(injury) = sum over groups of share x P(injury | group).

    Equation 14 of Dimitrijevic et al. (2022), doi:10.3390/app12020856. The shares are inputs, so that they can be
    configured without training again.
    """
    shares = [f"share_{number}" for number in range(9)]
    builder = GraphBuilder([CRASH_CHANCE, *shares])
    crash = builder.op("Clip", builder.matrix([CRASH_CHANCE]), builder.constant(1e-4), builder.constant(1 - 1e-4))
    crash = builder.op("Log", builder.op("Div", crash, builder.op("Sub", builder.constant(1), crash)))
    offsets = groups.log_odds - groups.slope * groups.usual_log_odds
    log_odds = builder.op("Add", builder.op("Mul", crash, builder.constant(groups.slope)), builder.constant(offsets))
    mixed = builder.op("Mul", builder.op("Sigmoid", log_odds), builder.matrix(shares))
    total = builder.op("ReduceSum", mixed, builder.constant([1], np.int64), keepdims=0)
    return builder.build("driver_injury", {DRIVER_CHANCE: total})


def _drivers(vehicles: pl.DataFrame) -> pl.DataFrame:
    numbers = ("driver_age", "vehicle_age", "year", "model_year", "sample_weight", CRASH_CHANCE)
    kinds = dict.fromkeys(numbers, pl.Float64()) | {"driver_severity": pl.String()}
    vehicles = vehicles.with_columns(pl.lit(None, kinds[name]).alias(name) for name in kinds.keys() - vehicles.columns)
    driver, vehicle = pl.col("driver_age"), pl.coalesce("vehicle_age", pl.col("year") - pl.col("model_year"))
    weighted = vehicles["sample_weight"].null_count() < vehicles.height
    drivers = (
        vehicles.select(
            pl.col(CRASH_CHANCE).fill_null(np.nan),
            group=3 * _band(driver, 25, 70) + _band(vehicle, 5, 10),
            injured=(pl.col("driver_severity") != "O").cast(pl.Float64),
            weight=pl.col("sample_weight") if weighted else pl.lit(1.0),
        )
        .drop_nulls()
        .filter(pl.col("weight") > 0)
        .sort("group", "injured", "weight", CRASH_CHANCE)
    )
    return drivers.gather_every(drivers.height // _MOST_DRIVERS + 1)


def _band(age: pl.Expr, middle_from: int, oldest_from: int) -> pl.Expr:
    return (age >= middle_from).cast(pl.Int64) + (age >= oldest_from).cast(pl.Int64)
