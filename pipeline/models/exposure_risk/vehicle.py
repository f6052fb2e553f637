"""The risk rate of a crashed vehicle: the experiment in section 4 of Ko et al. (2025), doi:10.3390/app15189884."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.exhibits import ChartExhibit, Exhibit, Series, TableExhibit
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.models.counts.sample import Names, Table, TableColumns, as_names
from roadrisk.pipeline.models.exposure_risk.network import RiskNetwork, Scaling, require_torch
from roadrisk.pipeline.models.exposure_risk.vehicle_sites import (
    GRAPH_FILE,
    OUTPUT,
    SPEED_INPUTS,
    VehicleRiskRecord,
    moving_vehicles,
    with_vehicle_age,
)
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.kernel_shap import kernel_shap
from roadrisk.pipeline.models.learning import (
    encoded_names,
    group_folds,
    held_out_rows,
    numeric_table,
    row_groups,
    sample_rows,
)
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import KM_PER_MILE

MODEL_NAME = "vehicle_risk"

_KLOEDEN_RANGE_KPH = (-10, 30)
_CONTEXT = (
    "driver_age",
    "vehicle_age",
    "vehicle_type",
    "surface_condition",
    "impact_point",
    "harmful_event",
    "day_of_week",
)
_FOLDS = 5
_FEWEST_VEHICLES = 100
_MOST_VEHICLES = 10_000
_BATCH_ROWS = 64
_MOST_STEPS = 500
_EXPLAINED_VEHICLES = 80
_BACKGROUND_VEHICLES = 20
_COALITIONS = 256


def kloeden_relative_risk(excess_kph: ArrayLike) -> Floats:
    """exp(0.07039 D + 0.0008617 D²), the relative risk of a casualty crash at D km/h over the reference speed.

    D is clipped to the formula's range, -10 to 30. Kloeden, Ponte and McLean (2001), Travelling Speed and the Risk
    of Crash Involvement on Rural Roads, where the reference is the traffic's mean speed.
    """
    excess = np.clip(np.asarray(excess_kph, float), *_KLOEDEN_RANGE_KPH)
    return np.exp(0.07039 * excess + 0.0008617 * excess**2)


@dataclass(frozen=True)
class VehicleRisk:
    """A fitted risk rate λ of crashed vehicles."""

    network: RiskNetwork = field(repr=False)
    vehicles: int
    """Moving vehicles with a speed and a limit. At most 10,000 of them are learned from."""
    clipped_share: float
    """The share of them whose speed lay outside the range of Kloeden's formula."""
    scores: pl.DataFrame
    """`inputs`, `r_squared`, `mae` and `mse` over five folds: with all the inputs, then without the speeds."""

    def predict(self, table: Table) -> Floats:
        """Each row's λ. A missing number counts as its median, and an unseen level as "other"."""
        return self.network(_as_fitted(table))

    def shap_values(self, table: Table) -> pl.DataFrame:
        """One column per feature, and `base`, which add up to each row's λ. About 30 rows a second.

        Each row is compared with a sample of this same table, so give it many vehicles: a lone one gets zeros.
        """
        return _shap_values(self.network, _as_fitted(table))

    def onnx_inputs(self, table: Table) -> pl.DataFrame:
        """The graph's input columns in order, with text columns turned into 0/1 levels."""
        return numeric_table(_as_fitted(table), self.network.scaling.columns).cast(pl.Float32)

    def to_onnx(self) -> bytes:
        """A graph from the float32 matrix `x`, laid out as `onnx_inputs` gives it, to `vehicle_lambda`."""
        builder = GraphBuilder(self.network.scaling.columns, batch_rows=1024)
        return builder.build(MODEL_NAME, {OUTPUT: self.network.add_to(builder)})


def fit_vehicle_risk(table: Table, features: Names = (), *, group: str | None = None) -> VehicleRisk:
    """Learn Kloeden's relative risk from `travel_speed_mph`, `speed_limit_mph` and other `features`, numbers or text.

    Stopped vehicles, and those without both speeds, are left out. Rows with the same `group`, the crash's id, share
    a fold. Raises ModelFitError, with the reason, where no fit is possible.
    """
    require_torch()
    numeric_table(table, SPEED_INPUTS)
    moving = moving_vehicles(TableColumns(table).table)
    if moving.height < _FEWEST_VEHICLES:
        raise ModelFitError(
            f"It needs {_FEWEST_VEHICLES} moving vehicles with a speed and a limit, and there are {moving.height}."
        )
    context = [name for name in as_names(features) if name not in SPEED_INPUTS]
    names = {name: encoded_names(moving, name) for name in (*SPEED_INPUTS, *context)}
    rows = numeric_table(moving, [level for levels in names.values() for level in levels])
    # Sorted by content, so that the order of the feed's rows cannot matter.
    group_ids = row_groups(moving, group)
    rows = rows.with_columns(_group=pl.when(group_ids > 0).then(group_ids)).sort(pl.all())
    excess = ((rows[SPEED_INPUTS[0]] - rows[SPEED_INPUTS[1]]) * KM_PER_MILE).to_numpy()
    kept = sample_rows(rows.height, _MOST_VEHICLES)
    rows, label = rows[kept], kloeden_relative_risk(excess[kept])
    if np.ptp(label) == 0:
        raise ModelFitError("Every vehicle has the same relative risk, so there is nothing to learn.")
    groups = row_groups(rows, "_group")

    def paths(features: Sequence[str]) -> tuple[list[str], list[str]]:
        numbers = [name for name in features if names[name] == [name]]
        return numbers, [level for name in features if name not in numbers for level in names[name]]

    scalings = {"all": Scaling.learn(rows, *paths(list(names)))}
    if set(scalings["all"].columns) - set(SPEED_INPUTS):
        scalings["without speeds"] = Scaling.learn(rows, *paths(context))
    return VehicleRisk(
        network=_fit_network(scalings["all"], rows, label, groups),
        vehicles=moving.height,
        clipped_share=float(np.mean(excess != np.clip(excess, *_KLOEDEN_RANGE_KPH))),
        scores=pl.DataFrame(
            [(inputs, *_cross_validate(scaling, rows, label, groups)) for inputs, scaling in scalings.items()],
            schema=["inputs", "r_squared", "mae", "mse"],
            orient="row",
        ),
    )


def train_vehicle_risk(drop: Drop, settings: Settings, notices: Notices) -> Part | None:
    """None, with a notice, where the vehicles feed cannot support it."""
    chosen = settings.models
    if drop.vehicles is None or MODEL_NAME in chosen.exclude or (chosen.include and MODEL_NAME not in chosen.include):
        return None
    vehicles = moving_vehicles(drop.vehicles)
    if vehicles.is_empty():
        notices.info(
            "vehicle_risk_off", "The vehicles feed has no travel speeds with limits, so vehicle λ is left out."
        )
        return None
    context = [name for name in _CONTEXT if name in vehicles.columns]
    try:
        model = fit_vehicle_risk(vehicles, context, group="crash_id" if "crash_id" in vehicles.columns else None)
    except ModelFitError as error:
        notices.info("vehicle_risk_off", f"Vehicle λ is left out. {error}")
        return None
    r_squared = dict(model.scores.select("inputs", "r_squared").rows())
    record = VehicleRiskRecord(
        vehicles=model.vehicles,
        clipped_share=model.clipped_share,
        r_squared=r_squared["all"],
        r_squared_without_speeds=r_squared.get("without speeds"),
    )
    exhibits = _exhibits(model, vehicles.select(*SPEED_INPUTS, *context))
    return Part(record.model_dump(mode="json"), {GRAPH_FILE: model.to_onnx()}, exhibits)


def _as_fitted(table: Table) -> pl.DataFrame:
    return with_vehicle_age(TableColumns(table).table)


def _fit_network(scaling: Scaling, rows: pl.DataFrame, label: Floats, groups: pl.Series) -> RiskNetwork:
    from roadrisk.pipeline.models.exposure_risk.layers import huber_loss, train

    centre, scale = float(np.median(label)), float(label.std())
    layers = train(
        scaling(rows),
        scaling.widths,
        label[:, None],
        huber_loss(centre, scale),
        held_out_rows(groups),
        batch_rows=_BATCH_ROWS,
        most_steps=_MOST_STEPS,
    )
    low, high = kloeden_relative_risk(_KLOEDEN_RANGE_KPH)
    return RiskNetwork(scaling, layers, centre, scale, (float(low), float(high)))


def _cross_validate(scaling: Scaling, rows: pl.DataFrame, label: Floats, groups: pl.Series) -> tuple[float, ...]:
    """R², MAE and MSE. Each fold's network stops on rows of its own, never on the fold that judges it."""
    if groups.n_unique() < 2 * _FOLDS:
        raise ModelFitError(f"Five folds need at least {2 * _FOLDS} crashes, and there are {groups.n_unique()}.")
    folds, predicted = group_folds(groups, _FOLDS), np.empty(len(label))
    for fold in range(_FOLDS):
        judged = folds == fold
        network = _fit_network(scaling, rows.filter(~judged), label[~judged], groups.filter(~judged))
        predicted[judged] = network(rows.filter(judged))
    mse = float(np.mean((predicted - label) ** 2))
    return 1 - mse / float(label.var()), float(np.mean(np.abs(predicted - label))), mse


def _shap_values(network: RiskNetwork, vehicles: pl.DataFrame) -> pl.DataFrame:
    """Kernel SHAP against a sample of the same vehicles. All the levels of a category count as one feature."""
    inputs = network.scaling(vehicles)
    owners = [name if name in vehicles.columns else name.partition("=")[0] for name in network.scaling.columns]
    features = list(dict.fromkeys(owners))
    feature_of_input = [features.index(owner) for owner in owners]

    # SHAP mixes row numbers instead of values, so that a category's indicators always come from one vehicle.
    def predict(sources: Floats) -> Floats:
        return network.on_scaled(inputs[sources[:, feature_of_input].astype(int), np.arange(len(owners))])

    sources = np.repeat(np.arange(len(inputs), dtype=float)[:, None], len(features), axis=1)
    values, base = kernel_shap(predict, sources[sample_rows(len(inputs), _BACKGROUND_VEHICLES)], sources, _COALITIONS)
    return pl.DataFrame(values, schema=features, orient="row").with_columns(base=base)


def _exhibits(model: VehicleRisk, vehicles: pl.DataFrame) -> tuple[Exhibit, ...]:
    explained = vehicles.sort(pl.all())[sample_rows(vehicles.height, _EXPLAINED_VEHICLES)]
    values = _shap_values(model.network, explained).drop("base")
    importance = values.select(pl.all().abs().mean()).unpivot().sort("value", descending=True, maintain_order=True)
    speed, limit = SPEED_INPUTS
    from_speeds = sum(values[name].to_numpy() for name in SPEED_INPUTS if name in values.columns)
    return (
        TableExhibit(
            title="Vehicle risk (λ): accuracy on vehicles held back",
            note=f"It predicts Kloeden's relative risk for speed over the limit, for {model.vehicles:,} vehicles; "
            f"{100 * model.clipped_share:.0f} % lay outside the formula's range and were clipped. It is worked out "
            "from two of the inputs, so a high R² with all inputs says nothing about roads. The R² without speeds is "
            "what the other inputs know.",
            columns=["Inputs", "R²", "Mean absolute error", "Mean square error"],
            rows=[list(row) for row in model.scores.with_columns(pl.col(pl.Float64).round(3)).rows()],
        ),
        TableExhibit(
            title="Vehicle risk (λ): what drives it",
            note=f"Mean absolute SHAP value over {explained.height} vehicles, in units of relative risk.",
            columns=["Input", "Average size of its effect"],
            rows=[[name, round(value, 3)] for name, value in importance.rows()],
        ),
        ChartExhibit(
            title="Vehicle risk (λ): the contribution of speed",
            note="One point per vehicle: the SHAP values of its speed and its limit together.",
            x_label="Travel speed over the limit (mph)",
            y_label="Contribution to λ (relative risk)",
            series=[
                Series(
                    name="Vehicles",
                    style="points",
                    x=(explained[speed] - explained[limit]).to_list(),
                    y=np.round(from_speeds, 3).tolist(),
                )
            ],
        ),
    )
