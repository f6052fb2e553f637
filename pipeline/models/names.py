"""The yearly models' names, which are part of the bundle's format and of the settings, and their titles."""

from roadrisk.pipeline.core.plain_names import in_words

SPF_MODEL = "nb_spf"
ROAD_MODEL = "boosted_poisson"
HURDLE_MODEL = "boosted_hurdle"
HURDLE_STAGES = ("hurdle_any", "hurdle_count")
RISK_MODEL = "exposure_risk"
NEARBY_MODEL = "nearby_history"
IMPUTER_FILE = "imputer.onnx"

_TITLES = {
    SPF_MODEL: "NB SPF",
    "poisson": "Poisson SPF",
    "nb_varying_dispersion": "NB SPF with varying dispersion",
    "partitioned_nb": "Partitioned NB",
    "adjusted_nb_variables": "NB adjusted by the tree's variables",
    "adjusted_nb_leaves": "NB adjusted by the tree's leaves",
    "random_parameter_nb": "Random-parameter NB",
    "zero_inflated_nb": "Zero-inflated NB",
    "poisson_hurdle": "Poisson hurdle",
    "nb_hurdle": "NB hurdle",
    ROAD_MODEL: "Boosted Poisson trees",
    HURDLE_MODEL: "Boosted hurdle",
    RISK_MODEL: "Exposure times risk",
    NEARBY_MODEL: "Blend, adjusted for crashes nearby",
    "ka_share": "Share of crashes that is fatal or serious",
    "fatal_share": "Share of fatal and serious crashes that is fatal",
    "injury_share": "Share of lesser crashes with an injury",
    "evident_injury_share": "Share of lesser injuries that is evident (B)",
}


def model_title(name: str) -> str:
    if name.startswith("published_"):
        return "Published SPF"
    return _TITLES.get(name, in_words(name))


def share_model(split: str) -> str:
    return f"{split}_share"
