"""The properties of a recording that move features, and which recordings are alike in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.signal.ecg import COMPONENTS
from pwavedb.analysis.statistics.strata import classes_differ, like_classes
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.store.properties import FORMAT, LEAD_SET, LENGTH, RATE
from pwavedb.platform.wording import ALL_LEADS, advice, some

BANDWIDTH = "bandwidth"
PROPERTIES = (BANDWIDTH, RATE, FORMAT, LENGTH, LEAD_SET)
# Numbers within this ratio of each other are alike. One cart's bandwidths span about 1.2.
ALIKE_WITHIN = {BANDWIDTH: 1.25, RATE: 1.1, LENGTH: 2.0}
# Noise and fine detail. On real ECGs a 40 Hz low-pass moves these by a tenth of their SD or more.
FINE_TOPICS = ("variability", "confounder", "single beats")
FINE_FEATURES = (
    "p_notch",
    "notched_p",
    "p_fragmentation",
    "p_dispersion",
    "p_loop_planarity",
    "rr_minus_pp",
    "sap_",
)
IN_A_COMMON_BAND = "ed_corrected"
# Slow changes and rare events need time to show, and a longer average has less noise.
TIMED_TOPICS, TIMED_FEATURES = ("heart period", "atrial rhythm"), ("p_dispersion", "sap_")
MOMENTARY = ("heart_rate", "atrial_rate", "p_to_r", "main_rhythm")


def moves(name: str, variable: Variable) -> bool:
    """Whether this property of a recording moves the variable, though the heart is the same.

    That of a visit, such as `bandwidth@1`, moves the features of that visit.
    """
    name, _, visit = name.partition("@")
    return any(_moves(name, each) for each in variable.features if (each.visit or "") == visit)


def _moves(name: str, variable: Variable) -> bool:
    """The format and the rate stand for the device, whose noise and filters are its own."""
    topic, feature = variable.topic, variable.stored
    if feature == IN_A_COMMON_BAND:
        return False
    if name == LEAD_SET:
        return variable.lead in COMPONENTS or (variable.lead == ALL_LEADS and topic in FINE_TOPICS)
    if name == LENGTH:
        timed = topic in TIMED_TOPICS and feature not in MOMENTARY
        return timed or feature.startswith(TIMED_FEATURES)
    return topic in FINE_TOPICS or feature.startswith(FINE_FEATURES)


def is_property(variable: Variable) -> bool:
    return variable.source == "feature" and variable.stored in PROPERTIES


@dataclass(frozen=True)
class Property:
    """A property's `values` in some recordings, and their `classes` of like values."""

    variable: Variable
    values: Floats
    classes: Ints

    @classmethod
    def of(cls, variable: Variable, values: Floats) -> "Property":
        if variable.levels:
            return cls(variable, values, np.nan_to_num(values, nan=-1).astype(int))
        return cls(variable, values, like_classes(values, ALIKE_WITHIN[variable.stored]))

    def moved(self, values: Mapping[Variable, Floats]) -> Bools:
        """Who has a value of a feature that it moves."""
        own = [column for v, column in values.items() if moves(self.variable.feature, v)]
        return np.asarray(np.isfinite(own).any(axis=0))

    def differs_by(self, contrast: Floats, among: Bools, *, are_codes: bool) -> bool:
        among = among & ~np.isnan(contrast) & (self.classes >= 0)
        return classes_differ(self.classes[among], contrast[among], are_codes=are_codes)

    def label(self, code: int) -> str:
        if code < 0:
            return "unknown"
        if self.variable.levels:
            return self.variable.levels[code]
        own = self.values[self.classes == code]
        ends = dict.fromkeys(f"{end:.0f}" for end in (own.min(), own.max()))
        return f"{' to '.join(ends)} {self.variable.unit}"

    @property
    def words(self) -> str:
        labels = [self.label(code) for code in np.unique(self.classes[self.classes >= 0]).tolist()]
        return f"{self.variable.name} ({some([repr(label) for label in labels], 4)})"


@dataclass(frozen=True)
class Kinds:
    """Kinds of recording: those with one code are alike in each of the `properties`."""

    properties: Sequence[Property]

    @cached_property
    def codes(self) -> Ints:
        classes = np.array([each.classes for each in self.properties])
        return np.unique(classes, axis=1, return_inverse=True)[1]

    @property
    def names(self) -> str:
        return " and ".join(each.variable.name for each in self.properties)

    def label(self, code: int) -> str:
        first = (self.codes == code).argmax()
        return "; ".join(each.label(each.classes[first]) for each in self.properties)

    @property
    def none_alike(self) -> str:
        return f"No recordings of like {self.names} can be held against each other."


def caution(
    who: str, unlike: Sequence[Property], moved: Sequence[Variable], *, pooled: bool
) -> str:
    features = some(list(dict.fromkeys(v.label if v.labelled else v.feature for v in moved)), 4)
    properties = " and ".join(each.words for each in unlike)
    found = f"{who} differ in {properties}. That by itself moves {features}."
    if pooled:
        return f"{found} Unlike recordings are pooled, as you asked."
    pooling = advice(" {allow_mixed} pools them all the same.")
    return f"{found} So only like recordings are held against each other.{pooling}"
