"""The one list of statistics. Each has the module of its name.

The list loads none of them, so that `--help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, cast

if TYPE_CHECKING:
    from pwavedb.platform.statistics.statistic import Statistic


class Listed(NamedTuple):
    """`page` is the address, title and icon of its page in the app, unless the overview has it."""

    summary: str
    page: tuple[str, str, str] | None = None


STATISTICS = {
    "flow": Listed("Count who reaches the analysis, and why others do not."),
    "table1": Listed("Describe the patients, overall and by group."),
    "compare": Listed(
        "Compare features between groups or visits.",
        ("comparison", "Group comparison", "candlestick_chart"),
    ),
    "logit": Listed(
        "Fit a logistic model for each feature.", ("regression", "Regression", "forest")
    ),
    "survival": Listed(
        "Draw survival curves, and fit Cox models.",
        ("survival", "Survival", "stairs_2"),
    ),
    "roc": Listed(
        "Give AUCs, cut-offs, and what a feature adds.", ("roc", "ROC curves", "line_curve")
    ),
    "risk": Listed("Fit one risk model, and freeze it.", ("risk", "Risk model", "calculate")),
    "validate": Listed(
        "Apply a frozen risk model to other patients.", ("validation", "Validation", "fact_check")
    ),
    "linear": Listed(
        "Fit a linear model for each feature.", ("linear", "Linear models", "trending_up")
    ),
    "mixed": Listed(
        "Model the change over all visits.", ("visits", "Change over visits", "timeline")
    ),
    "centiles": Listed(
        "Give centiles by age, and each patient's.", ("centiles", "Centiles", "stacked_line_chart")
    ),
    "agreement": Listed(
        "Measure how well two measurements agree.",
        ("agreement", "Agreement", "balance"),
    ),
    "cluster": Listed("Cluster patients by k-means.", ("clustering", "Clustering", "scatter_plot")),
}


def load_statistic(name: str) -> "Statistic[..., Any]":
    module = import_module(f"{__package__}.{name}")
    return cast("Statistic[..., Any]", module.STATISTIC)
