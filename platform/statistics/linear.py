"""A linear model of a numeric outcome, for each feature and lead."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Annotated

import polars as pl

from pwavedb.analysis.statistics.outcomes import Numeric
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.figure import Figure, scatter_figure
from pwavedb.platform.statistics.model_tables import SLOPE, Layout
from pwavedb.platform.statistics.models import MODEL_FIGURES, Modelling, ModelOptions, Regression
from pwavedb.platform.statistics.options import NoSinusGroup, Option
from pwavedb.platform.statistics.result import Drawing
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.variables import Variable

LAYOUT = Layout(SLOPE, {"r_squared": "R²", "r_squared_without": "R² without feature"})
READING = (
    "It is in the outcome's unit. Its 95 % interval and p rest on HC3 errors, which hold where the "
    "scatter is unequal."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class LinearModels(Regression):
    patients: pl.DataFrame

    def drawings(self) -> list[Drawing]:
        return super().drawings() + [
            Drawing("residuals", partial(self._residuals, v), v.label, shown, patients="rest")
            for v, shown in self.fitted().items()
        ]

    def _residuals(self, feature: Variable) -> Figure:
        model = self.models[feature]
        x, y = (model.diagnostics[name] for name in ("predicted", "residuals"))
        points = self.patients.filter(model.cases).with_columns(x=x, y=y)
        titles = f"Residuals of the model of {feature.label}", f"Predicted {self.event}", "Residual"
        return scatter_figure(points, titles, {"": 0.0})


@dataclass(frozen=True)
class LinearOptions(ModelOptions):
    """Fit a linear model of a numeric outcome for each feature and lead.

    By default the features are those of variability, which are adjusted for their confounders.
    """

    command = "linear"

    outcome: Annotated[str, Option("The number to model.", control="Outcome", widget="number")]
    _: KW_ONLY
    no_sinus_group: NoSinusGroup = False


def fit_models(selection: Selection, options: LinearOptions) -> LinearModels:
    outcome = selection.variable(options.outcome)
    if outcome.kind not in ("number", "angle"):
        raise PwavedbError(
            f"{outcome.name} is a {outcome.kind}, and a linear model needs a number. For yes or "
            "no, use a logistic model."
        )
    modelling = Modelling(selection, options, [outcome], no_sinus_group=options.no_sinus_group)
    values, note = modelling.sample.on_a_line(outcome)
    selection.notes.append(note and f"{outcome.called}: {note}")
    modelling.add_no_sinus_level(Numeric(values))
    models, words = modelling.fit(Numeric(values)), outcome.label_with_unit
    fields = modelling.result(models, LAYOUT, f"A linear model of {words}", words, READING)
    return LinearModels(title="Linear models", patients=modelling.sample.patients, **fields)


STATISTIC = Statistic(
    LinearOptions, fit_models, figures=(*MODEL_FIGURES, "residuals"), tables=("imputed",)
)
