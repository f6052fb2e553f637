"""Kernel SHAP, for the models that are not trees."""

import logging
import warnings
from collections.abc import Callable

import numpy as np

from roadrisk.pipeline.core.arrays import Floats


def kernel_shap(
    predict: Callable[[Floats], Floats], background: Floats, rows: Floats, coalitions: int
) -> tuple[Floats, float]:
    """Each row's contributions by column, and the base that they add to. The same on every run."""
    with warnings.catch_warnings():
        # SHAP sets up its plots on import, with calls that Matplotlib is phasing out.
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        import shap
    logging.getLogger("shap").setLevel(logging.WARNING)  # it logs several lines for every row

    explainer = shap.KernelExplainer(predict, background)
    # The explainer draws its coalitions from NumPy's global generator.
    state = np.random.get_state()
    np.random.seed(0)
    try:
        contributions = explainer.shap_values(rows, nsamples=coalitions, l1_reg=False, silent=True)
    finally:
        np.random.set_state(state)
    return np.asarray(contributions), float(explainer.expected_value)
