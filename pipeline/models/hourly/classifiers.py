"""The five classifiers of Dimitrijevic et al. (2022), doi:10.3390/app12020856, and the sample that they learn from.

Each gives log odds twice over: from its own library, and as graph nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from threadpoolctl import threadpool_limits

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.hourly.regressions import Posterior, fit_bayesian_logistic
from roadrisk.pipeline.models.trees import add_trees, fit_trees
from roadrisk.schemas.settings.outlook import ClassifierName

ROUTE_COLUMN = "route_number"
LEAST_CHANCE = 0.005
_PROTOTYPES = 96
_NEIGHBOURS = 5
_SOFTENING = 0.1  # added to squared distances, so that an exact match has a finite weight


@dataclass(frozen=True)
class Sample:
    """Complete rows in time order."""

    columns: tuple[str, ...]
    matrix: Floats
    label: Floats
    route: Indices
    """The group of the random intercept. 0 stands for a route that training did not see."""
    case: Indices
    """The crash that a row belongs to, rising with time. A crash's own row comes before its controls'."""

    def rows(self, chosen: Mask | Indices) -> "Sample":
        return Sample(self.columns, self.matrix[chosen], self.label[chosen], self.route[chosen], self.case[chosen])

    def keeping(self, columns: list[str]) -> "Sample":
        matrix = self.matrix[:, [self.columns.index(name) for name in columns]]
        return replace(self, columns=tuple(columns), matrix=matrix)

    def between(self, first_share: float, last_share: float) -> "Sample":
        """A run of the crashes in time, each with all its controls."""
        cases, rank = np.unique(self.case, return_inverse=True)
        return self.rows((rank >= first_share * len(cases)) & (rank < last_share * len(cases)))

    def at_most(self, rows: int) -> "Sample":
        """Evenly spaced crashes with their controls."""
        rank = np.unique(self.case, return_inverse=True)[1]
        share = rows / max(len(rank), 1)
        return self.rows(np.floor((rank + 1) * share) > np.floor(rank * share))


def rose(sample: Sample, random: np.random.Generator) -> Sample:
    """Random over-sampling examples: as many rows again, half from each class, each blurred by a Gaussian kernel.

    The kernel's width is (4 / ((d + 2) n)) ** (1 / (d + 4)) standard deviations, for d columns and a class of n rows.
    Equations 11 to 13 of Dimitrijevic et al. (2022), doi:10.3390/app12020856, after Menardi and Torelli (2014).
    """
    dimensions, half = len(sample.columns), len(sample.label) // 2
    drawn, noise = [], []
    for label in (0, 1):
        members = np.flatnonzero(sample.label == label)
        width = (4 / ((dimensions + 2) * len(members))) ** (1 / (dimensions + 4))
        drawn.append(random.choice(members, half))
        noise.append(random.normal(size=(half, dimensions)) * width * sample.matrix[members].std(axis=0))
    balanced = sample.rows(np.concatenate(drawn))
    return replace(balanced, matrix=balanced.matrix + np.concatenate(noise))


@dataclass(frozen=True)
class Classifier:
    log_odds: Callable[[Sample], Floats]
    add_to: Callable[[GraphBuilder], str]
    """Returns the log odds, shape [rows]."""
    posterior: Posterior | None = None
    """Of the Bayesian model, per unit of each column."""


@dataclass(frozen=True)
class _Scaling:
    columns: tuple[str, ...]
    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, train: Sample) -> "_Scaling":
        sd = train.matrix.std(axis=0)
        return cls(train.columns, train.matrix.mean(axis=0), np.where(sd > 1e-9, sd, 1))

    def apply(self, sample: Sample) -> Floats:
        return (sample.matrix - self.mean) / self.sd

    def add_to(self, builder: GraphBuilder) -> str:
        centred = builder.op("Sub", builder.matrix(self.columns), builder.constant(self.mean))
        return builder.op("Div", centred, builder.constant(self.sd))


def bayesian_logistic(train: Sample) -> Classifier:
    scaling, unseen = _Scaling.of(train), int(train.route.max()) + 1
    fit = fit_bayesian_logistic(scaling.apply(train), train.label, train.route, unseen + 1)
    intercepts, slopes = fit.coefficients[0] + fit.group_effects, fit.coefficients[1:]

    def add_to(builder: GraphBuilder) -> str:
        route = builder.op("Min", builder.column(ROUTE_COLUMN), builder.constant(unseen))
        number = builder.op("CastLike", route, builder.constant(0, np.int64))
        linear = builder.op("MatMul", scaling.add_to(builder), builder.constant(slopes))
        return builder.op("Add", linear, builder.op("Gather", builder.constant(intercepts), number))

    unit = np.r_[1, scaling.sd]
    return Classifier(
        lambda sample: scaling.apply(sample) @ slopes + intercepts[np.minimum(sample.route, unseen)],
        add_to,
        replace(fit, coefficients=fit.coefficients / unit, covariance=fit.covariance / np.outer(unit, unit)),
    )


def random_forest(train: Sample, trees: int = 40) -> Classifier:
    """On a 0/1 label, squared error makes the same splits as Gini impurity, and a leaf's mean is its chance."""
    forest = RandomForestRegressor(
        trees,
        max_depth=7,
        min_samples_leaf=20,
        max_features=0.4,
        max_samples=min(len(train.label), 15_000),
        random_state=0,
    ).fit(train.matrix, train.label)

    def add_to(builder: GraphBuilder) -> str:
        grown = [estimator.tree_ for estimator in forest.estimators_]
        tree_number = np.repeat(np.arange(trees), [tree.node_count for tree in grown])
        node_number = np.concatenate([np.arange(tree.node_count) for tree in grown])
        left, right, feature, threshold, value = (
            np.concatenate([getattr(tree, name).ravel() for tree in grown])
            for name in ("children_left", "children_right", "feature", "threshold", "value")
        )
        leaf = left < 0
        # Rounded down, a threshold parts float32 values exactly as its float64 self does.
        single = threshold.astype(np.float32)
        single = np.where(single > threshold, np.nextafter(single, np.float32(-np.inf)), single)
        chance = builder.op(
            "ai.onnx.ml.TreeEnsembleRegressor",
            builder.matrix(train.columns),
            n_targets=1,
            aggregate_function="AVERAGE",
            nodes_treeids=tree_number.tolist(),
            nodes_nodeids=node_number.tolist(),
            nodes_modes=np.where(leaf, "LEAF", "BRANCH_LEQ").tolist(),
            nodes_featureids=np.maximum(feature, 0).tolist(),
            nodes_values=single.tolist(),
            nodes_truenodeids=np.maximum(left, 0).tolist(),
            nodes_falsenodeids=np.maximum(right, 0).tolist(),
            target_treeids=tree_number[leaf].tolist(),
            target_nodeids=node_number[leaf].tolist(),
            target_ids=[0] * int(leaf.sum()),
            target_weights=value[leaf].tolist(),
        )
        return _add_logit(builder, _add_row_sum(builder, chance))

    return Classifier(lambda sample: _logit(forest.predict(sample.matrix)), add_to)


def gradient_boosting(train: Sample) -> Classifier:
    model = fit_trees(
        train.matrix, train.label, loss="Logloss", iterations=80, depth=3, learning_rate=0.1, border_count=32
    )
    return Classifier(
        lambda sample: model.predict(sample.matrix.astype(np.float32), prediction_type="RawFormulaVal", thread_count=1),
        lambda builder: add_trees(builder, model, train.columns),
    )


def naive_bayes(train: Sample) -> Classifier:
    """P(y | x) ∝ P(y) Π P(x_i | y), where each covariate x_i is normal within each outcome y.

    Dimitrijevic et al. (2022), doi:10.3390/app12020856, equations 4 and 5.
    The variances are padded, as a rare 0/1 column can be constant within a class.
    """
    scaling = _Scaling.of(train)
    model = GaussianNB(var_smoothing=0.05).fit(scaling.apply(train), train.label)

    def add_to(builder: GraphBuilder) -> str:
        scaled, by_class = scaling.add_to(builder), []
        for prior, mean, variance in zip(model.class_prior_, model.theta_, model.var_, strict=True):
            gap = builder.op("Sub", scaled, builder.constant(mean))
            spread = builder.op("MatMul", builder.op("Mul", gap, gap), builder.constant(-0.5 / variance))
            by_class.append(builder.op("Add", spread, builder.constant(np.log(prior) - np.log(variance).sum() / 2)))
        return builder.op("Sub", by_class[1], by_class[0])

    return Classifier(lambda sample: np.diff(model.predict_joint_log_proba(scaling.apply(sample)))[:, 0], add_to)


def nearest_neighbours(train: Sample) -> Classifier:
    """By Euclidean distance: Dimitrijevic et al. (2022), doi:10.3390/app12020856, equation 3.

    The training rows are condensed to prototypes, so that scoring costs the same however many there were.
    """
    scaling = _Scaling.of(train)
    distinct, which, repeats = np.unique(scaling.apply(train), axis=0, return_inverse=True, return_counts=True)
    with threadpool_limits(1):  # the order of the sums, and so the clusters, would depend on the threads
        clusters = KMeans(min(_PROTOTYPES, len(distinct)), n_init=1, max_iter=15, random_state=0)
        member = clusters.fit_predict(distinct, sample_weight=repeats)[which]
    # Rows of 0s and 1s are often equally far from two prototypes; the nudge settles such ties for every runtime.
    centres = clusters.cluster_centers_ + np.random.default_rng(0).normal(0, 0.01, clusters.cluster_centers_.shape)
    pull = 20
    crashes, rows = (np.bincount(member, weights, len(centres)) for weights in (train.label, None))
    chances = (crashes + pull * train.label.mean()) / (rows + pull)
    count = min(_NEIGHBOURS, len(centres))
    model = KNeighborsRegressor(count, weights=lambda distance: 1 / (distance**2 + _SOFTENING)).fit(centres, chances)

    def add_to(builder: GraphBuilder) -> str:
        scaled = scaling.add_to(builder)
        # Squared distance, less the row's own squared length, which cannot change the order.
        ranking = builder.op(
            "Gemm", scaled, builder.constant(-2 * centres.T), builder.constant((centres**2).sum(axis=1))
        )
        own_length = builder.op("ReduceSumSquare", scaled, builder.constant([1], np.int64))
        nearest, which_nearest = builder.smallest(ranking, count)
        squared = builder.op("Relu", builder.op("Add", nearest, own_length))
        weight = builder.op("Reciprocal", builder.op("Add", squared, builder.constant(_SOFTENING)))
        votes = builder.op("Mul", weight, builder.op("Gather", builder.constant(chances), which_nearest))
        return _add_logit(builder, builder.op("Div", _add_row_sum(builder, votes), _add_row_sum(builder, weight)))

    return Classifier(lambda sample: _logit(model.predict(scaling.apply(sample))), add_to)


CLASSIFIERS: dict[ClassifierName, tuple[str, Callable[[Sample], Classifier]]] = {
    "bayesian_logistic": ("Bayesian logistic regression", bayesian_logistic),
    "random_forest": ("Random forest", random_forest),
    "gradient_boosting": ("Gradient boosting", gradient_boosting),
    "naive_bayes": ("Naive Bayes", naive_bayes),
    "nearest_neighbours": ("Nearest neighbours", nearest_neighbours),
}


def _logit(chance: Floats) -> Floats:
    return np.asarray(logit(np.clip(chance, LEAST_CHANCE, 1 - LEAST_CHANCE)))


def _add_logit(builder: GraphBuilder, chance: str) -> str:
    chance = builder.op("Clip", chance, builder.constant(LEAST_CHANCE), builder.constant(1 - LEAST_CHANCE))
    return builder.op("Log", builder.op("Div", chance, builder.op("Sub", builder.constant(1), chance)))


def _add_row_sum(builder: GraphBuilder, matrix: str) -> str:
    return builder.op("ReduceSum", matrix, builder.constant([1], np.int64), keepdims=0)
