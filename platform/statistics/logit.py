"""A logistic model for each feature and lead."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import numpy as np

from pwavedb.analysis import references
from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.discrimination import FOLDS
from pwavedb.analysis.statistics.models import FIRTH
from pwavedb.analysis.statistics.outcomes import Binary
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.adjusters import is_confounded
from pwavedb.platform.statistics.conditions import Condition, parse_event
from pwavedb.platform.statistics.grouping import as_categories, way_out
from pwavedb.platform.statistics.model_tables import ODDS_RATIO, Layout
from pwavedb.platform.statistics.models import MODEL_FIGURES, Modelling, ModelOptions, Regression
from pwavedb.platform.statistics.options import NoSinusGroup, Option
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.wording import counted, listed

LAYOUT = Layout(
    ODDS_RATIO,
    {
        "auc": "Model's AUC",
        "auc_without": "AUC without feature",
        "feature_auc": "Feature's own AUC",
    },
)
READING = (
    "Maximum likelihood (ML) has 95 % Wald intervals. The AUC of the model, with and without the "
    f"feature, is from stratified {FOLDS}-fold cross-validation. The feature's own AUC is under "
    "0.5 where lower values go with the event."
)
SEPARATED = (
    "Where the outcome was separated or nearly so, Firth's penalised likelihood was used, with "
    "profile intervals and likelihood-ratio p."
)
POOLED_FIRTH = " Over imputations, its Wald variances were pooled instead."
Outcome = Annotated[
    str, Option("The covariate or feature to model.", control="Outcome", widget="outcome")
]
Event = Annotated[
    str,
    Option(
        "Its value that is the event, or a condition like '>=120'.",
        "VALUE",
        control="Event",
        widget="event",
        of="outcome",
    ),
]


@dataclass(frozen=True)
class EventOptions(ModelOptions):
    outcome: Outcome
    event: Event

    def groups(self) -> dict[str, Any]:
        return {"by": self.outcome, "event": self.event}


@dataclass(frozen=True)
class LogitOptions(EventOptions):
    """Fit a logistic model for each feature and lead.

    By default the features are those of variability, which are adjusted for their confounders.
    """

    command = "logit"

    _: KW_ONLY
    no_sinus_group: NoSinusGroup = False


def fit_models(selection: Selection, options: LogitOptions) -> Regression:
    condition = parse_event(selection.variable(options.outcome), options.event)
    modelling = Modelling(
        selection, options, [condition.variable], no_sinus_group=options.no_sinus_group
    )
    outcome = Binary(events_of(modelling.sample, condition, selection))
    modelling.add_no_sinus_level(outcome)
    models, words = modelling.fit(outcome), condition.words
    fields = modelling.result(models, LAYOUT, f"A logistic model of {words}", words, READING)
    table = fields["models_table"]
    if FIRTH in {*table["method"], *table["unadjusted_method"]}:
        fields["methods"].insert(1, SEPARATED + (POOLED_FIRTH if modelling.imputed else ""))
    if any(map(is_confounded, models)):
        fields["references"].append(references.AF_PAPER)
    return Regression(title="Logistic models", **fields)


def events_of(sample: Sample, condition: Condition, selection: Selection) -> Floats:
    """Return 1 for an event, 0 for any other value and NaN for none."""
    outcome, values = condition.variable, sample.values[condition.variable]
    happened, known = condition.holds(values), ~np.isnan(values)
    others = known & ~happened
    if not happened.any() or not others.any():
        hint = " The event of a number may be a condition, such as '>=120'."
        raise PwavedbError(
            f"{condition} holds for {int(happened.sum())} of {counted(int(known.sum()))} with a "
            f"value, and a model needs both outcomes.{'' if outcome.levels else hint} "
            + way_out(selection.options.where, "choose another outcome or event")
        )
    against = f"{others.sum():,}"
    if outcome.kind == "category":
        against += f" ({listed(as_categories(outcome, values[others])[0].levels)})"
    named = condition.words if outcome.labelled else condition
    selection.notes.append(f"The event is {named}: {counted(happened.sum())}, against {against}.")
    return np.where(known, happened, np.nan)


STATISTIC = Statistic(LogitOptions, fit_models, figures=MODEL_FIGURES, tables=("imputed",))
