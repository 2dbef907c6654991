"""ROC curves: each feature alone, and what it adds to a clinical model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import altair as alt
import numpy as np
import polars as pl
from sklearn.metrics import roc_curve
from statsmodels.stats.proportion import proportion_confint

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics import discrimination
from pwavedb.analysis.statistics.design import Form
from pwavedb.analysis.statistics.discrimination import FOLDS, CutOff, delong
from pwavedb.analysis.statistics.effects import LEAST_EVENTS, LEAST_PATIENTS
from pwavedb.analysis.statistics.models import Model
from pwavedb.analysis.statistics.outcomes import AddedValue
from pwavedb.platform.statistics import missing
from pwavedb.platform.statistics.adjusters import is_confounded
from pwavedb.platform.statistics.conditions import parse_event
from pwavedb.platform.statistics.figure import (
    GREY,
    MOST_STEPS,
    Figure,
    between,
    by_series,
    colour,
    layer,
    legend,
)
from pwavedb.platform.statistics.logit import EventOptions, events_of
from pwavedb.platform.statistics.model_tables import (
    ODDS_RATIO,
    Layout,
    about_model,
    adjustment_words,
    reliability_text,
    with_q_values,
)
from pwavedb.platform.statistics.models import Modelling
from pwavedb.platform.statistics.result import Drawing, FurtherTable, Result
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.summaries import family_note
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.wording import NOT_AVAILABLE, fixed, p_text, significant, with_range

ALONE = """auc ci_low ci_high p q cutoff sensitivity specificity corrected_sensitivity
    corrected_specificity"""
ADDED = """auc_clinical auc_combined auc_gain p_likelihood_ratio q_likelihood_ratio
    apparent_auc_clinical apparent_auc_combined calibration_slope observed_over_expected brier"""
SCHEMA = {
    **dict.fromkeys(("feature", "lead", "label"), str),
    **dict.fromkeys(("n", "events", "dropped"), int),
    **dict.fromkeys(ALONE.split(), float),
    "positive_if": str,
    **dict.fromkeys((*ADDED.split(), "reliability"), float),
    "note": str,
}
BESIDE = ("auc_clinical", "auc_combined", "auc_gain", "p_likelihood_ratio")
IMPUTED_SCHEMA = {"imputed": int, "complete_n": int} | {f"complete_{n}": float for n in BESIDE}
POOLED_TEST = (
    "The likelihood ratio was taken at the pooled estimates, and scaled by the increase in "
    "variance that is due to missing values. The models' curves are those of the first imputation."
)
OWN_AUC = (
    "The feature's own AUC has DeLong's 95 % interval, and is under 0.5 where lower values go with "
    "the event."
)
CUT_OFF = (
    "The cut-off has the highest Youden index. As it was chosen on the same patients, its "
    f"sensitivity and specificity are also given corrected for optimism, by {FOLDS}-fold "
    "cross-validation of that choice."
)
CONFOUNDED = (
    "Noise and P size can make this AUC by themselves. The adjusted test is the likelihood-ratio p "
    "of what the feature adds to them."
)
GAIN = (
    "A logistic model of {} was compared with one that adds the feature, by the likelihood-ratio "
    "test. Both AUCs, their difference and the calibration are corrected for optimism, by "
    f"stratified {FOLDS}-fold cross-validation."
)
CALIBRATION_GROUPS, GROUP_PATIENTS = 10, 20
SIDE = 340


@dataclass(frozen=True, repr=False, kw_only=True)
class Roc(Result):
    event: str
    outcome: Floats
    values: dict[Variable, Floats]
    models: dict[Variable, Model]

    def drawings(self) -> list[Drawing]:
        rows = dict(zip(self.models, self.table.to_dicts(), strict=True))
        drawn = headlines([feature for feature, row in rows.items() if row["auc"] is not None])
        return [
            Drawing("roc", partial(self._curves, v, rows[v]), v.label, shown)
            for v, shown in drawn.items()
        ] + [
            Drawing("calibration", partial(self._calibration, v), v.label, shown)
            for v, shown in drawn.items()
            if "risks" in self.models[v].diagnostics
        ]

    def _curves(self, feature: Variable, row: dict[str, Any]) -> Figure:
        model = self.models[feature]
        name, values = f"{feature.label} alone", self.values[feature][model.cases]
        area = [row[column] for column in ("auc", "ci_low", "ci_high")]
        # The curve runs the way that the cut-off does, and so passes through it.
        if row["positive_if"] in ("<", *feature.levels[:1]):
            name, values = (
                f"{name}, {'low values' if not feature.levels else feature.levels[0]}",
                -values,
            )
            area = [None if each is None else 1 - each for each in (area[0], area[2], area[1])]
        scores = {f"{name}: AUC {with_range(area[0], area[1], area[2], 2)}": values}
        names = {"clinical": "Clinical model", "combined": "With the feature"}
        for key, own in zip(names, model.diagnostics.get("scores", ()), strict=False):
            areas = (fixed(row[prefix + key]) for prefix in ("apparent_auc_", "auc_"))
            scores["{}: AUC {}, corrected {}".format(names[key], *areas)] = own
        cut_off = 1 - row["specificity"], row["sensitivity"]
        return roc_figure(scores, self.outcome[model.cases], f"ROC for {self.event}", cut_off)

    def _calibration(self, feature: Variable) -> Figure:
        model, title = self.models[feature], f"Calibration of the model with {feature.label}"
        risks, outcome = model.diagnostics["risks"], self.outcome[model.cases]
        return calibration_figure(risks, outcome, title)


@dataclass(frozen=True)
class RocOptions(EventOptions):
    """Give each feature's AUC and cut-off; with --adjust, what it adds to that clinical model.

    By default the features are those of variability, whose clinical model has their confounders.
    --threshold sets the cut-off.
    """

    command = "roc"


def discriminate(selection: Selection, options: RocOptions) -> Roc:
    notes = selection.notes
    condition = parse_event(selection.variable(options.outcome), options.event)
    modelling = Modelling(selection, options, [condition.variable])
    outcome = events_of(modelling.sample, condition, selection)
    models = modelling.fit(AddedValue(outcome), for_cut_offs=True)
    values = {feature: modelling.prepared[feature][0].values for feature in models}
    rows = []
    for feature, model in models.items():
        row = about_model(feature, model) | {"dropped": len(outcome) - model.n}
        own = _alone(feature, values[feature][model.cases], outcome[model.cases], options.threshold)
        adjusted = modelling.adjusters[feature] or feature == condition.variable
        cautions = list(model.notes) if adjusted or feature in modelling.kinds else []
        if is_confounded(feature) and options.keep_confounders and "auc" in own:
            cautions.append(CONFOUNDED)
        note = " ".join(filter(None, [own.pop("note", None), *cautions])) or None
        added = {name: model.diagnostics.get(name) for name in ADDED.split()}
        if model.complete:
            added |= {f"complete_{name}": model.complete.diagnostics.get(name) for name in BESIDE}
        rows.append(row | added | (own if feature != condition.variable else {}) | {"note": note})
    beside = IMPUTED_SCHEMA if options.impute else {}
    table = with_q_values(
        pl.DataFrame(rows, SCHEMA | beside), q="p", q_likelihood_ratio="p_likelihood_ratio"
    )
    methods = [f"{OWN_AUC} {CUT_OFF}" if options.threshold is None else OWN_AUC]
    further = []
    if table["auc_gain"].count():
        methods.append(GAIN.format(adjustment_words(models)))
        columns = ["feature", "lead", "n", "events", *ADDED.split(), *beside]
        further.append(
            FurtherTable("added-value", "What the feature adds", table[columns], _added(table))
        )
    if further or options.terms or modelling.form != Form(threshold=options.threshold):
        layout = Layout(ODDS_RATIO, {})
        ratios = layout.term_table(models)
        methods.append(f"Odds ratios are {options.form_words}.")
        display = layout.term_display(ratios).drop("Note")
        further.append(FurtherTable("odds-ratios", "Odds ratios", ratios, display))
    imputation, imputed = modelling.about_imputation(models)
    methods += [*imputation, POOLED_TEST] if imputation else []
    notes += [*methods, family_note(table["p"].count(), "feature")]
    return Roc(
        title="Each feature alone",
        table=table,
        display=_display(table),
        further=further + imputed,
        references=missing.REFERENCES if imputation else (),
        variables=list(models),
        methods=methods,
        event=condition.words,
        outcome=outcome,
        values=values,
        models=models,
    )


def _alone(
    feature: Variable, values: Floats, outcome: Floats, threshold: float | None
) -> dict[str, Any]:
    rarer = min(outcome.sum(), (1 - outcome).sum())
    if rarer < LEAST_EVENTS:
        return {"note": f"No AUC: under {LEAST_EVENTS} patients with the event, or without."}
    if np.ptp(values) == 0 or len(feature.levels) > 2:
        return {"note": "No AUC: the feature is constant, or its levels have no order."}
    if feature.levels and np.unique(values, return_counts=True)[1].min() < LEAST_PATIENTS:
        return {"note": f"No AUC: a level has under {LEAST_PATIENTS} patients."}
    area = delong(values, outcome)
    row: dict[str, Any] = {"auc": area.estimate}
    if area.estimate in (0, 1):
        row["note"] = "The groups do not overlap, so DeLong's method gives no interval."
    else:
        row |= {"ci_low": area.low, "ci_high": area.high, "p": area.p}
    cut, names = discrimination.youden_cut_off(values, outcome), ("sensitivity", "specificity")
    if threshold is not None and not feature.levels:
        # The threshold itself belongs to the upper side, as in the models.
        cut = CutOff(
            threshold if cut.sign > 0 else float(np.nextafter(threshold, -np.inf)), cut.sign
        )
    elif rarer >= FOLDS:
        corrected = discrimination.cross_validated_accuracy(values, outcome)
        row |= {f"corrected_{name}": v for name, v in zip(names, corrected, strict=True)}
    row |= dict(zip(names, cut.accuracy(values, outcome), strict=True))
    side = feature.levels[cut.sign > 0] if feature.levels else "≥" if cut.sign > 0 else "<"
    return row | {"cutoff": cut.value, "positive_if": side}


def _display(table: pl.DataFrame) -> pl.DataFrame:
    def accuracy(row: dict[str, Any], prefix: str) -> str:
        shares = [row[prefix + name] for name in ("sensitivity", "specificity")]
        return NOT_AVAILABLE if None in shares else "; ".join(fixed(100 * v, 0) for v in shares)

    return pl.DataFrame(
        {
            "Feature": row["label"],
            "Events / n": f"{row['events']} / {row['n']}",
            "Dropped": str(row["dropped"]),
            "AUC (95 % CI)": with_range(row["auc"], row["ci_low"], row["ci_high"], 2),
            "p": p_text(row["p"]),
            "q": p_text(row["q"]),
            "Positive if": f"{side} {row['cutoff']:.4g}"
            if (side := row["positive_if"]) in ("≥", "<")
            else side or NOT_AVAILABLE,
            "Sensitivity; specificity, %": accuracy(row, ""),
            "Corrected for optimism, %": accuracy(row, "corrected_"),
            **reliability_text(table, row),
            "Note": row["note"] or "",
        }
        for row in table.iter_rows(named=True)
    )


def _added(table: pl.DataFrame) -> pl.DataFrame:
    def beside(row: dict[str, Any]) -> dict[str, str]:
        gain, p = fixed(row["complete_auc_gain"], 3), p_text(row["complete_p_likelihood_ratio"])
        texts = map(str, (row["imputed"], row["complete_n"] or NOT_AVAILABLE, gain, p))
        headings = ("Imputed", *(f"Complete cases: {name}" for name in ("n", "gain", "p")))
        return dict(zip(headings, texts, strict=True))

    return pl.DataFrame(
        {
            "Feature": row["label"],
            "Corrected AUC, clinical": fixed(row["auc_clinical"], 3),
            "With the feature": fixed(row["auc_combined"], 3),
            "Gain": fixed(row["auc_gain"], 3),
            "Likelihood-ratio p": p_text(row["p_likelihood_ratio"]),
            "q": p_text(row["q_likelihood_ratio"]),
            "Calibration slope": fixed(row["calibration_slope"]),
            "Observed / expected": fixed(row["observed_over_expected"]),
            "Brier score": significant(row["brier"]),
            **(beside(row) if "imputed" in row else {}),
        }
        for row in table.iter_rows(named=True)
    )


def roc_figure(
    scores: Mapping[str, Floats], outcome: Floats, title: str, cut_off: tuple[float, float]
) -> Figure:
    """`scores` are listed under their names in the legend. `cut_off` is a point of the first."""
    curves = []
    for place, own in enumerate(scores.values()):
        false, true, _ = roc_curve(outcome, own)
        # Evenly along the curve, so that a long stretch of tied scores keeps both its ends.
        after = np.searchsorted(false + true, np.linspace(0, 2, MOST_STEPS)).clip(1, len(true) - 1)
        kept = np.union1d(after - 1, after)
        curve = pl.DataFrame({"x": 100 * false[kept], "y": 100 * true[kept], "step": kept})
        curves.append(curve.with_columns(series=place))
    key = legend(scores, letters=70) | {"orient": "bottom", "direction": "vertical"}
    shade = by_series(len(scores), key | {"symbolType": "stroke"})
    drawn = layer(pl.concat(curves)).mark_line().encode(shade, order=alt.Order("step:Q"))
    point = layer([{"x": 100 * cut_off[0], "y": 100 * cut_off[1]}])
    marked = point.mark_circle(color=colour(0), size=70, opacity=1)
    figure = square_figure(
        [drawn, marked], (title, "100 − specificity (%)", "Sensitivity (%)"), 100
    )
    return replace(figure, notes=["The dot is the table's cut-off."])


def calibration_figure(risks: Floats, outcome: Floats, title: str) -> Figure:
    """Patients in groups of like risk, each with Wilson's interval."""
    count = int(np.clip(len(risks) // GROUP_PATIENTS, 2, CALIBRATION_GROUPS))
    groups = np.array_split(np.argsort(risks, kind="stable"), count)
    predicted, observed = (
        100 * np.array([v[own].mean() for own in groups]) for v in (risks, outcome)
    )
    events, sizes = [outcome[own].sum() for own in groups], list(map(len, groups))
    low, high = 100 * np.array(proportion_confint(events, sizes, method="wilson"))
    intervals = layer(pl.DataFrame({"x": predicted, "y": low, "y2": high}))
    points = layer(pl.DataFrame({"x": predicted, "y": observed}))
    layers = [
        intervals.mark_rule(color=colour(0), strokeWidth=1.5).encode(y2=alt.Y2("y2:Q")),
        points.mark_circle(color=colour(0), size=50, opacity=1),
    ]
    titles = title, "Predicted risk, cross-validated (%)", "With the event (%, 95 % CI)"
    return square_figure(layers, titles, float(max(high.max(), predicted.max())))


def square_figure(layers: list[alt.Chart], titles: tuple[str, str, str], top: float) -> Figure:
    diagonal = layer([{"x": 0, "y": 0}, {"x": top, "y": top}])
    scale = between(-0.02 * top, 1.02 * top)
    return Figure(
        titles[0],
        alt.X("x:Q", title=titles[1], scale=scale, axis={"tickCount": 5}),
        alt.Y("y:Q", title=titles[2], scale=scale, axis={"tickCount": 5}),
        [diagonal.mark_line(color=GREY, strokeDash=[2, 3], strokeWidth=1), *layers],
        width=SIDE,
        height=SIDE,
    )


STATISTIC = Statistic(
    RocOptions,
    discriminate,
    figures=("roc", "calibration"),
    tables=("added-value", "odds-ratios", "imputed"),
)
