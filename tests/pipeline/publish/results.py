"""A run's results made by hand, so that every figure in the files can be worked out on paper.

Each route has ten one-mile sites. Site n of N, by rank, expects N + 1 - n crashes a year, a tenth of them KA.
"""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl

from roadrisk.pipeline.core.exhibits import ChartExhibit, Series, TableExhibit, TreeExhibit, TreeNode
from roadrisk.pipeline.core.notices import Notice
from roadrisk.pipeline.feeds.drop import UnusedColumns
from roadrisk.pipeline.feeds.ledger import REJECTED_SCHEMA, FeedAccount
from roadrisk.pipeline.publish.tables import RunResults
from roadrisk.pipeline.publish.understood import what_was_understood
from roadrisk.pipeline.ranking.sites import Ranking, TopChange
from roadrisk.pipeline.screening.backtest import Backtest, MethodScore
from roadrisk.pipeline.screening.measures import Order
from tests.pipeline.network.drops import build, layer, line, make_drop

SCRIPT = "<script>alert(1)</script>"
FORMULA = "=1+1"
MARKUP = '</script><img src=x onerror="alert(2)"><a href="x"><b>&amp;'
LEGAL_NOTICE = "Protected under 23 U.S.C. § 407 <not for court>."
ROUTES = ("090", SCRIPT, FORMULA, "São João")
FIRST_HOUR = datetime(2023, 1, 1, 7, tzinfo=UTC)
FEATURES = {"aadt": "Traffic", "severity_aadt": "Traffic too", "median_type": MARKUP, "length": "Length"}


def make_network(routes=ROUTES, geometry=True):
    lines = [line((0, 2 * n), (6, 2 * n), (6, 2 * n + 1), (3, 2 * n + 1)) for n in range(len(routes))]
    rows = [(route, 0, 10, 5000, shape) for route, shape in zip(routes, lines, strict=True)]
    base = layer(rows, "aadt", "geometry") if geometry else layer([row[:-1] for row in rows], "aadt")
    return build(make_drop(base))[0]


def make_hotspots(network, routes=ROUTES, severities=True):
    """The first mile of each route ranks first, in the order of `routes`; then the second miles."""
    expected = pl.col("expected_crashes")
    severe = pl.when(pl.lit(severities))
    order = pl.col("route_id").replace_strict(routes, range(len(routes)))
    return (
        network.sites.sort("from_measure", order)
        .with_columns(site_rank=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))
        .with_columns(expected_crashes=(pl.len() + 1 - pl.col("site_rank")).cast(pl.Float64))
        .select(
            *("site_id", "route_id", "from_measure", "to_measure", "length", "aadt", "site_rank", "expected_crashes"),
            pl.when(pl.col("site_rank") != 2).then("site_rank").alias("previous_rank"),
            pl.lit(3.0).alias("history_years"),
            (3 * expected).cast(pl.Int32).alias("observed_crashes"),
            severe.then(3).alias("observed_ka"),
            (0.8 * expected).alias("expected_low"),
            (1.25 * expected).alias("expected_high"),
            (expected - 20).alias("excess_crashes"),
            pl.lit(20.0).alias("predicted_crashes"),
            severe.then(expected / 10).alias("expected_ka"),
            (expected > 30).alias("dual_high_risk"),
            pl.lit(3).alias("loss_level"),
            (1 / pl.col("site_rank")).alias("p_top_5pct"),
            pl.format("Reason number {} on {}", "site_rank", "route_id").alias("reason_1"),
            pl.lit("-2 ft of shoulder").alias("reason_2"),
            pl.lit(None, pl.String).alias("reason_3"),
            pl.when(pl.col("site_rank") == 3).then(pl.lit("aadt, lane_width_ft")).alias("imputed_fields"),
            pl.lit(False).alias("location_doubtful"),
            pl.col("^(latitude|longitude|geometry)$"),
        )
    )


def make_ranking(hotspots, severities=True):
    years = pl.DataFrame({"year": [2020, 2021, 2022]})
    history = hotspots.join(years, how="cross").select(
        "site_id",
        first_day=pl.date("year", 1, 1),
        last_day=pl.date("year", 12, 31),
        years=1.0,
        observed_crashes=pl.col("observed_crashes") // 3 + pl.col("year") - 2021,
        observed_ka=pl.col("observed_ka") // 3,
    )
    models = pl.DataFrame({"model": ["expected", "expected_ka"] if severities else ["expected"]})
    features = models.join(pl.DataFrame({"feature": FEATURES.keys(), "feature_label": FEATURES.values()}), how="cross")
    is_category = pl.col("feature") == "median_type"
    shap = hotspots.join(features, how="cross").select(
        *("site_id", "model", "feature"),
        contribution=pl.when(is_category).then(np.log(0.5)).otherwise((pl.col("expected_crashes") / 10).log()),
        feature_value=pl.when(~is_category).then(100 * pl.col("expected_crashes")),
        feature_text=pl.when(is_category).then("route_id"),
    )
    scores = [
        MethodScore(
            method=name,
            label=name,
            capture_pct=[9, caught, 45],
            deviance=1.5,
            rank_stability=0.8,
            interval_coverage=None,
        )
        for name, caught in (("roadrisk", 31.26), ("manual", 21.0))
    ]
    measure = "expected_ka" if severities else "expected_crashes"
    return Ranking(
        sites=hotspots,
        ranked_values=hotspots[measure] / hotspots["length"],
        site_history=history,
        shap_values=shap,
        factors=shap.filter(pl.col("feature").is_in(["aadt", "median_type"]), model="expected").select(
            "site_id", pl.col("feature").replace({"aadt": "Traffic", "median_type": "Median type"}), "contribution"
        ),
        shap_summary=features.with_columns(mean_abs_contribution=0.5, direction=pl.lit("raises")),
        order=Order(measure, per_size=True, crash_types=()),
        top_change=TopChange(top_sites=5, entered=[hotspots["site_id"][1]], left=["gone_1_2"]),
        backtest=Backtest(
            first_day=date(2022, 1, 1),
            last_day=date(2022, 12, 31),
            crashes=scores,
            ka=scores if severities else None,
            deviance_ratio=0.9,
            verdict="The ranking beat the manual's method.",
        ),
    )


def make_exhibits():
    curve = Series(name=MARKUP, x=[1, 10, 100], y=[0, 60, float("nan")])
    guide = Series(name="Chance", style="guide", x=[1, 100], y=[0, 100])
    bars = Series(name="Seen", style="bars", x=[0, 1, 2], y=[5, 2, 1])
    axes = {"x_label": "Length (%)", "y_label": MARKUP}
    return [
        ChartExhibit(section="trust", title="Capture", series=[curve, guide], log_x=True, **axes),
        ChartExhibit(title="NB: rootogram", series=[bars], **axes),
        TableExhibit(title=f"{MARKUP}: coefficients", columns=["Term", "Estimate"], rows=[[SCRIPT, -0.5], ["k", None]]),
        TreeExhibit(title="Partitioned: tree", root=TreeNode(label="All", children=[TreeNode(label=SCRIPT)])),
    ]


def make_results(geometry=True, severities=True, routes=ROUTES):
    network = make_network(routes, geometry)
    barriers = pl.DataFrame(
        {"barrier_rank": [1, 2], "barrier_id": ["007", FORMULA], "route_id": [routes[0], "elsewhere"]}
    ).with_columns(from_measure=1.0, to_measure=1.5, override_risk=True, expected_crashes=0.2)
    rejected = [("crashes", MARKUP, 7, "rejected", "date", FORMULA, MARKUP)]
    unused = UnusedColumns(feed="crashes", file=MARKUP, columns=(SCRIPT,))
    hotspots = make_hotspots(network, routes, severities)
    return RunResults(
        run_id="20230101T000000Z",
        bundle_id="bundle-1",
        as_of=date(2022, 12, 31),
        network=network,
        ranking=make_ranking(hotspots, severities),
        windows=hotspots.head(3).select(
            *("route_id", "expected_crashes", "expected_ka"),
            window_rank="site_rank",
            from_measure=5.8,
            to_measure=6.3,
            length=0.5,
        ),
        barriers=barriers,
        rejected=pl.DataFrame(rejected, REJECTED_SCHEMA, orient="row"),
        accounts={"crashes": FeedAccount(read=2461, used=2460, rejected=1)},
        notices=[
            Notice(level="warning", code="odd", message=f"Route `{SCRIPT}` has no volume. Add one."),
            Notice(level="info", code="outlook_off", message="There is no hourly outlook: no clock times."),
        ],
        exhibits=make_exhibits(),
        understood=what_was_understood(
            replace(make_drop(layer([(routes[0], 0, 10)])), unused_columns=(unused,)), network
        ),
    )


def write_outlook(folder, hotspots, hours=6, first=FIRST_HOUR):
    """Every hour is a ten-thousandth of the year, but site n has a hundred times that in hour n modulo `hours`."""
    steps = pl.DataFrame({"step": range(hours), "hour_utc": [first + timedelta(hours=n) for n in range(hours)]})
    boost = pl.when(pl.col("site_rank") % hours == pl.col("step")).then(100).otherwise(1)
    risk = pl.col("expected_crashes") * boost
    steps.join(hotspots, how="cross").select(
        "site_id",
        "hour_utc",
        hour_local=pl.col("hour_utc").dt.convert_time_zone("America/Denver").dt.replace_time_zone(None),
        expected_crashes=risk / 10_000,
        relative_risk=risk / 20,
        conditions_ratio=pl.when(boost > 1).then(1.4).otherwise(1),
        p_injury=0.3,
        risk_class=pl.when(boost > 1).then(pl.lit("extreme")).otherwise(pl.lit("low")).cast(pl.Categorical),
        sun_glare=boost > 1,
        weather_missing=pl.col("step") == 3,
    ).write_parquet(folder / "outlook.parquet")
