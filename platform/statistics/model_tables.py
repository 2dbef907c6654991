"""The tables of models: a row for each effect of a feature, or for each term."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from math import exp
from typing import Any

import polars as pl

from pwavedb.analysis.statistics.design import Term
from pwavedb.analysis.statistics.effects import benjamini_hochberg
from pwavedb.analysis.statistics.models import FIRTH, Estimate, Model
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import NOT_AVAILABLE, fixed, p_text, significant

# exp() overflows beyond this; a ratio so large says nothing more.
LARGEST_LOG_RATIO = 700
SIDES = ("level", "reference")
JOINT_TESTS = {
    "p_overall": "Overall p",
    "p_nonlinear": "Non-linearity p",
    "p_interaction": "Interaction p",
}


@dataclass(frozen=True)
class Measure:
    """How a kind of model names and prints its effect."""

    column: str
    short: str
    heading: str
    is_ratio: bool = True

    @property
    def name(self) -> str:
        return self.column.replace("_", " ")

    def text(self, row: dict[str, Any], prefix: str = "") -> str:
        values = [row[prefix + name] for name in (self.column, "ci_low", "ci_high")]
        if values[0] is None:
            return NOT_AVAILABLE
        texts = (
            fixed(v) if self.is_ratio and v is not None and 0.1 <= v < 10 else significant(v)
            for v in values
        )
        return "{} ({}, {})".format(*texts)


ODDS_RATIO = Measure("odds_ratio", "OR", "Odds of")
HAZARD_RATIO = Measure("hazard_ratio", "HR", "Hazard of")
SLOPE = Measure("slope", "Slope", "Difference in", is_ratio=False)


def is_adjusted(table: pl.DataFrame) -> bool:
    """The variable that makes the subgroups is in the unadjusted model too."""
    return table["ci_low", "p"].rows() != table["unadjusted_ci_low", "unadjusted_p"].rows()


def contrast_words(row: dict[str, Any]) -> str:
    """What a row's effect is for, unless that is one SD in all patients."""
    return ", ".join(filter(None, [row["per"] != "SD" and row["per"], row["subgroup"]]))


@dataclass(frozen=True)
class Layout:
    """`diagnostics` maps a column to its heading, which is empty if it is not printed."""

    effect: Measure
    diagnostics: Mapping[str, str]

    @property
    def _counts(self) -> tuple[str, ...]:
        return ("n", "events") if self.effect.is_ratio else ("n",)

    @property
    def _level_counts(self) -> dict[str, type]:
        return {f"{side}_{name}": int for side in SIDES for name in self._counts}

    def _imputation_schema(self, models: dict[Variable, Model]) -> dict[str, type]:
        if not any(model.complete for model in models.values()):
            return {}
        complete: dict[str, type] = dict.fromkeys(self._counts, int) | {"per": str}
        complete |= dict.fromkeys(("sd", self.effect.column, "ci_low", "ci_high", "p"), float)
        own = {"imputed": int, "missing_share": float}
        return own | {f"complete_{name}": kind for name, kind in complete.items()}

    def model_table(self, models: dict[Variable, Model], patients: int) -> pl.DataFrame:
        rows, numbers = [], [*self.diagnostics, *JOINT_TESTS]
        for feature, model in models.items():
            about = about_model(feature, model) | {"dropped": patients - model.n}
            about |= {name: model.diagnostics.get(name) for name in numbers}
            about["adjusted_for"] = ", ".join(dict.fromkeys(map(_named, model.adjusters))) or None
            rows += [
                about
                | self._estimate(feature, adjusted)
                | {f"unadjusted_{k}": v for k, v in self._estimate(feature, alone).items()}
                for adjusted, alone in zip(model.estimates, model.unadjusted, strict=True)
            ] or [about]
        estimate = dict.fromkeys((self.effect.column, "ci_low", "ci_high", "p", "q"), float)
        schema = {
            **dict.fromkeys(("feature", "lead", "label"), str),
            **dict.fromkeys((*self._counts, "dropped"), int),
            **{
                prefix + name: kind
                for prefix in ("", "unadjusted_")
                for name, kind in (*estimate.items(), ("method", str))
            },
            "per": str,
            **self._level_counts,
            **dict.fromkeys(("adjusted_for", "subgroup"), str),
            **dict.fromkeys(("sd", "vif", *numbers, "reliability"), float),
            **self._imputation_schema(models),
            "note": str,
        }
        return with_q_values(pl.DataFrame(rows, schema), q="p", unadjusted_q="unadjusted_p")

    def term_table(self, models: dict[Variable, Model]) -> pl.DataFrame:
        rows = []
        for feature, model in models.items():
            about, every = (
                about_model(feature, model),
                (*model.estimates, *model.adjuster_estimates),
            )
            rows += [about | self._estimate(feature, each) for each in every] or [about]
        schema = {
            **dict.fromkeys(("feature", "lead", "label", "term", "level", "reference", "per"), str),
            **dict.fromkeys(self._counts, int),
            **dict.fromkeys((self.effect.column, "ci_low", "ci_high", "p"), float),
            "method": str,
            **dict.fromkeys(("sd", "vif", "reliability"), float),
            **self._level_counts,
            "subgroup": str,
            **self._imputation_schema(models),
            "note": str,
        }
        return pl.DataFrame(rows, schema)

    def _estimate(self, feature: Variable, estimate: Estimate) -> dict[str, Any]:
        term, found = estimate.term, estimate.inference
        per = f"{term.per:g} {feature.unit}".strip() if term.per else "SD"
        row = {"term": term.name, "level": term.level, "reference": term.reference, "sd": term.sd}
        row |= {"per": per if term.level is None else f"{term.level} against {term.reference}"}
        row |= {"method": estimate.method, "vif": estimate.vif, "subgroup": term.subgroup}
        row |= {"n": len(estimate.patients.values), "events": estimate.patients.events}
        for side, own in zip(SIDES, estimate.sides, strict=False):
            row |= {f"{side}_n": len(own.values), f"{side}_events": own.events}
        row["missing_share"] = estimate.missing_share
        if complete := estimate.complete:
            row |= {f"complete_{k}": v for k, v in self._estimate(feature, complete).items()}
            row["imputed"] = len(estimate.patients.values) - len(complete.patients.values)
        if found is None:
            return row
        values = {self.effect.column: found.estimate, "ci_low": found.low, "ci_high": found.high}
        if not self.effect.is_ratio:
            return row | values | {"p": found.p}
        ratios = {name: exp(log) for name, log in values.items() if abs(log) < LARGEST_LOG_RATIO}
        return row | ratios | {"p": found.p}

    def model_display(self, table: pl.DataFrame) -> pl.DataFrame:
        adjusted = is_adjusted(table)
        heading, rows = f"{self.effect.short} (95 % CI)", []
        further = {k: h for k, h in {**JOINT_TESTS, **self.diagnostics}.items() if table[k].count()}
        for row in table.iter_rows(named=True):
            shown = {"Feature": ": ".join(filter(None, [row["label"], contrast_words(row)]))}
            shown |= _counts_text(row) | {"Dropped": str(row["dropped"])}
            if adjusted:
                shown[f"Unadjusted {heading}"] = self.effect.text(row, "unadjusted_")
                shown["Unadjusted p"] = p_text(row["unadjusted_p"])
            shown[f"Adjusted {heading}" if adjusted else heading] = self.effect.text(row)
            # A spline's p is its overall p, and is shown once, under that name.
            shown[JOINT_TESTS["p_overall"] if "p_nonlinear" in further else "p"] = p_text(row["p"])
            shown["q"] = p_text(row["q"])
            shown |= self._complete_cases_text(row)
            if adjusted:
                shown["Feature's VIF"] = fixed(row["vif"], 1)
            for name, title in further.items():
                if title:
                    shown[title] = (p_text if name.startswith("p_") else fixed)(row[name])
            rows.append(shown | reliability_text(table, row) | self._method_and_note(row))
        return pl.DataFrame(rows)

    def term_display(self, table: pl.DataFrame) -> pl.DataFrame:
        def per(row: dict[str, Any]) -> str:
            sd = f"SD = {significant(row['sd'])}" if row["per"] == "SD" else ""
            return ", ".join(filter(None, [sd, contrast_words(row)])) or NOT_AVAILABLE

        return pl.DataFrame(
            {
                "Model": row["label"],
                "Term": row["term"] or NOT_AVAILABLE,
                "Per": per(row),
                **_counts_text(row),
                f"{self.effect.short} (95 % CI)": self.effect.text(row),
                "p": p_text(row["p"]),
                **self._complete_cases_text(row),
                "VIF": fixed(row["vif"], 1),
                **reliability_text(table, row),
                **self._method_and_note(row),
            }
            for row in table.iter_rows(named=True)
        )

    def _complete_cases_text(self, row: dict[str, Any]) -> dict[str, str]:
        if "imputed" not in row:
            return {}
        text = self.effect.text(row, "complete_")
        if row["complete_per"] not in (None, row["per"]):
            text += f" for {row['complete_per']}"
        counts = [row[f"complete_{name}"] for name in reversed(self._counts)]
        return {
            "Imputed": fixed(row["imputed"], 0),
            "Complete cases": NOT_AVAILABLE if None in counts else " / ".join(map(str, counts)),
            f"Their {self.effect.short} (95 % CI)": text,
        }

    def _method_and_note(self, row: dict[str, Any]) -> dict[str, str]:
        method = {FIRTH: FIRTH, None: NOT_AVAILABLE}.get(row["method"], "ML")
        note = {"Note": row["note"] or ""}
        return {"Method": method} | note if self.effect == ODDS_RATIO else note


def with_q_values(table: pl.DataFrame, **p_columns: str) -> pl.DataFrame:
    return table.with_columns(
        pl.Series(q, benjamini_hochberg(table[p].to_list()), pl.Float64)
        for q, p in p_columns.items()
    )


def about_model(feature: Variable, model: Model) -> dict[str, Any]:
    return {
        "feature": feature.feature,
        "lead": feature.lead,
        "label": feature.label,
        "n": model.n,
        "events": model.events,
        "imputed": model.imputed,
        "complete_n": model.complete and model.complete.n,
        "complete_events": model.complete and model.complete.events,
        "reliability": model.diagnostics.get("reliability"),
        "note": " ".join(model.notes) or None,
    }


def reliability_text(table: pl.DataFrame, row: dict[str, Any]) -> dict[str, str]:
    return {"Reliability": fixed(row["reliability"])} if table["reliability"].count() else {}


def _counts_text(row: dict[str, Any]) -> dict[str, str]:
    """A level's row has its own patients, and then those of its reference."""
    prefixes = [""] if row["level_n"] is None else [f"{side}_" for side in SIDES]
    names = ("events", "n") if "events" in row else ("n",)
    counts = (" / ".join(str(row[prefix + name]) for name in names) for prefix in prefixes)
    return {"Events / n" if "events" in row else "n": " against ".join(counts)}


def _named(term: Term) -> str:
    return term.name if term.reference is None else f"{term.name} (reference {term.reference})"


def adjustment_words(models: dict[Variable, Model]) -> str:
    """Name what the models were really adjusted for."""
    fitted = {feature: model for feature, model in models.items() if model.is_fitted}
    users: dict[str, list[Variable]] = {}
    for terms in zip_longest(*(model.adjusters for model in fitted.values())):
        for feature, term in zip(fitted, terms, strict=True):
            if term is not None:
                family = re.sub(f"(_|, ){re.escape(feature.lead or '')}(?=@|$)", "", term.name)
                words = (
                    _named(term)
                    if family == term.name or not feature.lead
                    else f"{family} in the same lead"
                )
                users.setdefault(words, []).append(feature)
    return ", ".join(words + _which(set(own), list(fitted)) for words, own in users.items())


def _which(some: set[Variable], every: list[Variable]) -> str:
    if len(some) == len(every):
        return ""
    names = sorted({variable.feature for variable in some})
    in_each_lead = sum(variable.feature in names for variable in every) == len(some)
    return f" (for {' and '.join(names)})" if in_each_lead else f" ({len(some)} of the models)"
