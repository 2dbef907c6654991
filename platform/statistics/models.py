"""What all models share: their options, a fit for each feature, and the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Annotated, Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools
from pwavedb.analysis.statistics.design import Form, Predictor
from pwavedb.analysis.statistics.models import (
    DIAGNOSED_IMPUTATIONS,
    Imputing,
    Model,
    Outcome,
    fit_model,
)
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.statistics import adjusters as adjusting
from pwavedb.platform.statistics import missing
from pwavedb.platform.statistics.grouping import as_groups
from pwavedb.platform.statistics.model_figures import forest_figure, heat_map_figure, spline_figure
from pwavedb.platform.statistics.model_tables import (
    HAZARD_RATIO,
    Layout,
    Measure,
    adjustment_words,
    is_adjusted,
)
from pwavedb.platform.statistics.no_sinus import NoSinus
from pwavedb.platform.statistics.options import Option
from pwavedb.platform.statistics.reliability import (
    LOW_RELIABILITY,
    RELIABILITY,
    feature_errors,
    reliability,
)
from pwavedb.platform.statistics.result import Drawing, FurtherTable, Result
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.summaries import Q_VALUES, family_note
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.wording import advice, counted

# Up to this many rows fit in one forest plot.
FOREST_ROWS = 16
DROPPED = (
    "Dropped are those who lack the outcome, the feature or an adjuster. The flow of patients says "
    "why P waves were not measured."
)
BESIDE = (
    "The complete cases' estimate stands beside each pooled one. A model's AUC, C or R² is the "
    f"mean of up to {DIAGNOSED_IMPUTATIONS} imputations."
)
MODEL_FIGURES = ("spline", "forest-plot", "heat-map")


@dataclass(frozen=True, kw_only=True)
class ModelOptions(adjusting.AdjustedOptions):
    per: Annotated[
        float | None,
        Option(
            "Give the effect for this many of the feature's units, not for one SD.",
            "N",
            control="Effect for so many units",
            empty="one SD",
            rare=True,
        ),
    ] = None
    tertiles: Annotated[
        bool,
        Option(
            "Hold the feature's upper thirds against its lowest.", control="Tertiles", rare=True
        ),
    ] = False
    threshold: Annotated[
        float | None,
        Option(
            "Hold values from this one upwards against the rest.",
            "VALUE",
            control="Threshold",
            empty="none",
            rare=True,
        ),
    ] = None
    spline: Annotated[
        bool,
        Option("Let the effect bend, as a restricted cubic spline.", control="Spline", rare=True),
    ] = False
    interaction: Annotated[
        str | None,
        Option(
            "Give the effect in each subgroup of this variable, and test if they differ.",
            control="Interaction with",
            widget="optional",
            rare=True,
        ),
    ] = None
    terms: Annotated[
        bool, Option("Give every term of each model.", control="Show every term", rare=True)
    ] = False
    impute: missing.Impute = None

    def check(self) -> None:
        super().check()
        missing.check_imputations(self.impute)
        if sum([self.per is not None, self.tertiles, self.threshold is not None, self.spline]) > 1:
            raise UsageError(
                "Choose one of an effect per units, tertiles, a threshold or a spline."
            )
        if self.interaction is not None and (self.tertiles or self.spline):
            raise UsageError("An interaction goes with neither tertiles nor a spline.")
        if self.per is not None and not 0 < self.per < np.inf:
            raise UsageError(f"The number of units must be above 0, not {self.per:g}.")

    @property
    def form_words(self) -> str:
        if self.tertiles:
            return "for each upper tertile of a numeric feature against the lowest"
        if self.threshold is not None:
            return f"for values of {self.threshold:g} or more against the rest"
        if self.spline:
            return (
                "for the upper quartile against the lower, on a restricted cubic spline with knots "
                "at the 5th, 35th, 65th and 95th percentile (p is the Wald test of the whole curve)"
            )
        if self.per is not None:
            return f"for {self.per:g} of the feature's units"
        among = "patients" if self.impute else "complete cases"
        return f"for one sample SD of a number, among that model's {among}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Regression(Result):
    """`event` is the outcome in words; `models_table` has the features' rows, even with terms."""

    event: str
    effect: Measure
    models_table: pl.DataFrame
    models: dict[Variable, Model]

    def drawings(self) -> list[Drawing]:
        table, about = self.models_table, (self.effect, self.event)
        if table["p"].is_null().all():
            return []
        drawings = [
            Drawing("spline", partial(spline_figure, v, curve, *about), v.label, in_report=shown)
            for v, shown in self.fitted().items()
            if (curve := self.models[v].curve) is not None
        ]
        drawings += [
            Drawing(
                "forest-plot",
                partial(forest_figure, part, *about),
                part["label"][0].removesuffix(f", {part['lead'][0]}"),
            )
            for part in (table.partition_by("feature") if table.height > FOREST_ROWS else [table])
        ]
        if self.effect.is_ratio and table.height == len(self.models) > 1:
            heat_map, many = partial(heat_map_figure, table, *about), table["lead"].n_unique() > 3
            drawings.append(Drawing("heat-map", heat_map, in_report=many))
        return drawings

    def fitted(self) -> dict[Variable, bool]:
        return headlines([feature for feature, model in self.models.items() if model.is_fitted])


class Modelling:
    """The patients and predictors of one run. `outcomes` are the variables of the outcome."""

    def __init__(
        self,
        selection: Selection,
        options: ModelOptions,
        outcomes: Sequence[Variable],
        features: Sequence[Variable] = (),
        also: Sequence[Variable] = (),
        *,
        no_sinus_group: bool = False,
    ) -> None:
        notes = selection.notes
        self.options, self.notes, self.outcomes = options, notes, outcomes
        self.selection = selection
        self.features = list(features) or selection.features(
            options.features or ["variability"], options.leads
        )
        adjustment = adjusting.Adjustment(selection, options, self.features, outcomes)
        self.adjusters, used, levels = adjustment.of, adjustment.uses, adjustment.references
        self.modifier = selection.optional(options.interaction)
        for variable in levels.keys() - {*self.features, *used}:
            raise PwavedbError(
                f"{variable.name} has a reference level but is in no model."
                + advice(" Add it with {adjust}.")
            )
        self.sample = selection.sample([*self.features, *also], outcomes, [*used, *self.modifier])
        self.errors = feature_errors(selection.database, self.sample, self.features)
        self.prepared = {v: adjusting.as_predictor(self.sample, v, levels) for v in self.features}
        self.adjusting = adjustment.predictors(self.sample)
        self.form = Form(options.per, options.tertiles, options.threshold, options.spline)
        self.no_sinus = NoSinus(selection, no_sinus_group)
        for variable in self.modifier:
            further = self.no_sinus.group(self.sample, variable)
            groups, codes = as_groups(variable, self.sample.values[variable], (), notes, further)
            modifier = Predictor(variable.called, codes, groups.levels)
            self.form = replace(self.form, modifier=modifier)
        if options.impute:
            for variable, (predictor, note) in self.adjusting.items():
                self.adjusting[variable] = self._with_gaps(variable, predictor), note
        # Each imputed model's predictors, with its patients.
        self.imputed: dict[Variable, list[tuple[Predictor, Bools]]] = {}

    def add_no_sinus_level(self, outcome: Outcome, *, curves: Sequence[Variable] = ()) -> None:
        """Give it to each feature that makes groups. With subgroups, only they can have it."""
        grouped = [v for v in self.features if (v.levels or self.form.is_cut) and not self.modifier]
        self.no_sinus.check([*grouped, *self.modifier, *curves])
        for feature in grouped:
            predictor, note = self.prepared[feature]
            absent = self.no_sinus.group(self.sample, feature, outcome.known)
            self.prepared[feature] = replace(predictor, absent=absent), note

    def _with_gaps(self, variable: Variable, predictor: Predictor) -> Predictor:
        return missing.with_gaps(self.selection, self.sample, variable, predictor)

    def fit(
        self, outcome: Outcome, *, for_cut_offs: bool = False, rivals: Sequence[Outcome] = ()
    ) -> dict[Variable, Model]:
        """A cut-off holds for measured values of one kind of recording, so the commonest is taken.

        Otherwise unlike kinds are adjusted for. The `rivals` of an event help to impute.
        """
        # An outcome of several variables has its own account of who lacks which.
        if len(self.outcomes) == 1 and (unknown := int((~outcome.known).sum())):
            self.notes.append(f"Left out: {counted(unknown)} with no {self.outcomes[0].called}.")
        self.kinds = adjusting.kinds_of_models(
            self.selection, self.sample, self.features, self.outcomes[0], outcome
        )
        imputing = Imputing(count, rivals) if (count := self.options.impute) else None
        for feature, (predictor, note) in self.prepared.items():
            # Imputation would straighten a curve or a step, and blur the subgroups' difference.
            as_it_is = self.form.is_plain or (predictor.levels and not self.modifier)
            if imputing and as_it_is and not for_cut_offs:
                self.prepared[feature] = self._with_gaps(feature, predictor), note
        one_kind = for_cut_offs or self.options.unadjusted
        models = {each: self._model(outcome, each, one_kind, imputing) for each in self.features}
        if any(model.diagnostics.get("reliability") is not None for model in models.values()):
            self.notes.append(RELIABILITY)
        return models

    def _model(
        self, outcome: Outcome, feature: Variable, one_kind: bool, imputing: Imputing | None
    ) -> Model:
        sample = self.sample
        predictor, kind, about_kinds = adjusting.within_kinds(
            self.kinds.get(feature), outcome, self.prepared[feature][0], one_kind=one_kind
        )
        usable = outcome.known & ~np.isnan(predictor.values)
        if feature in (*self.outcomes, *self.modifier):
            role = "is the outcome" if feature in self.outcomes else "makes the subgroups"
            return Model(usable, outcome.among(usable).events, [f"Not fitted: it {role}."])
        chosen, notes = adjusting.adjusters_of_model(
            self.adjusters[feature], feature, self.outcomes, sample, usable
        )
        adjusters = [self.adjusting[variable][0] for variable in chosen] + kind
        model = fit_model(
            outcome,
            predictor,
            adjusters,
            self.form,
            all_terms=self.options.terms,
            imputing=imputing,
        )
        if model.imputed and model.is_fitted:
            self.imputed[feature] = [(each, model.cases) for each in (predictor, *adjusters)]
        notes += filter(None, [self.prepared[feature][1], *(self.adjusting[v][1] for v in chosen)])
        # A missing feature or outcome is no surprise; an adjuster that costs patients may be.
        having = {v: self.adjusting[v][0].available for v in chosen}
        if self.form.modifier:
            having[self.modifier[0]] = self.form.modifier.available
        lacking = {
            v: (outcome.known & predictor.available & ~own).sum() for v, own in having.items()
        }
        if costly := [f"{v.called} ({count})" for v, count in lacking.items() if count]:
            notes.append(f"Patients dropped for lack of {', '.join(costly)}.")
        if feature in self.errors:
            values, errors = sample.on_a_line(feature)[0], self.errors[feature]
            measured = model.cases & ~np.isnan(values)
            share = reliability(values[measured], errors[measured])
            model.diagnostics["reliability"] = share
            if share is not None and share < LOW_RELIABILITY:
                notes.append("Low reliability: a true effect may be missed.")
        model.notes.extend(about_kinds + notes)
        return model

    def about_imputation(
        self, models: dict[Variable, Model], *, survival: bool = False
    ) -> tuple[list[str], list[FurtherTable]]:
        """The sentences for the methods, and the table of what was imputed."""
        count = self.options.impute
        if not count or not self.imputed:
            if count:
                self.notes.append(f"No model has an imputed value. {missing.NEVER_IMPUTED}")
            return [], []
        # White et al. 2011: about as many imputations as the percentage of incomplete patients.
        percent = max(100 * models[v].imputed // models[v].n for v in self.imputed)
        if percent > 1.5 * count:
            self.notes.append(
                f"Up to {percent} % of a model's patients have an imputed value. Results that are "
                f"to be published need about as many imputations, not {count}."
            )
        methods = [missing.methods(count, survival=survival), BESIDE]
        return methods, [missing.imputed_table(chain(*self.imputed.values()))]

    def result(
        self, models: dict[Variable, Model], layout: Layout, model: str, event: str, reading: str
    ) -> dict[str, Any]:
        """The fields of a Regression. `model` starts its methods, and `reading` is its own note."""
        options, effect, words = self.options, layout.effect, adjustment_words(models)
        fitted = [each.notes for each in models.values() if each.is_fitted]
        # What every model lacks is said once.
        common = [
            n
            for n in chain(*fitted[:1])
            if n.startswith("Not adjusted") and all(n in own for own in fitted)
        ]
        for own in fitted:
            own[:] = [note for note in own if note not in common]
        by_model = layout.model_table(models, len(self.sample))
        table = layout.term_table(models) if options.terms else by_model
        effects = f"Each {effect.name} is {options.form_words}."
        if table["level_n"].count() and not (options.tertiles or options.threshold is not None):
            effects += " That of a level is against its reference."
        if self.modifier:
            effects += (
                f" It is given in each subgroup of {self.modifier[0].called}, with a Wald test of "
                "the interaction."
            )
        imputation, further = self.about_imputation(models, survival=effect == HAZARD_RATIO)
        methods = [
            f"{model} was fitted for each feature and lead"
            f"{'' if imputation else ' on complete cases'}, "
            f"unadjusted{words and f' and adjusted for {words}'}. {effects} {reading}",
            *self.no_sinus.methods,
            *imputation,
            Q_VALUES,
        ]
        if by_model["reliability"].count():
            methods.append(RELIABILITY)
        if not fitted:
            self.notes.append("No model could be fitted; each row's note says why.")
        else:
            self.notes.append(f"Adjusted for {words}." if words else "The models are unadjusted.")
            self.notes += [*common, f"{effects} {reading}", *imputation]
            if is_adjusted(by_model):
                self.notes.append("The unadjusted model has the same patients.")
            if not options.terms:
                self.notes.append(family_note(by_model["p"].count(), "estimate"))
        if by_model["dropped"].sum():
            self.notes.append(DROPPED)
        return {
            "table": table,
            "display": (layout.term_display if options.terms else layout.model_display)(table),
            "variables": self.features,
            "methods": methods if fitted else [],
            "references": [*missing.REFERENCES] if imputation else [],
            "further": further,
            "event": event,
            "effect": effect,
            "models_table": by_model,
            "models": models,
        }
