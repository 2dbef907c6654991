"""The patients whose rhythm has no sinus P wave: a further group beside those of a feature."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools
from pwavedb.analysis.rhythm import names
from pwavedb.analysis.statistics.design import NO_SINUS_P
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import advice, counted

P_WAVE_TOPICS = ("clinical", "panel", "loop", "variability", "single beats", "confounder")
# AV block has sinus P waves, although they are not measured.
RHYTHMS = (names.AF, names.FLUTTER, names.PACED, names.ECTOPIC_ATRIAL, names.OTHER)
# No recording of the visit has another main rhythm that can be read, or any measured P wave.
VISITS_SQL = f"""
SELECT patient_id, visit, arg_max(levels[value::INTEGER + 1], value) AS rhythm
FROM recording_features JOIN features USING (feature) JOIN recordings USING (recording_id)
WHERE feature IN ('main_rhythm', 'p_duration', 'p_amplitude', 'ed') AND value IS NOT NULL
GROUP BY patient_id, visit
HAVING rhythm IN {RHYTHMS} AND bool_and(
    feature = 'main_rhythm' AND levels[value::INTEGER + 1] IN {(*RHYTHMS, names.UNREADABLE)}
)
"""
METHODS = (
    "Patients whose rhythm has no sinus P wave (atrial fibrillation or flutter, or a paced, "
    "ectopic or other rhythm without one) formed a further group. A test across all groups "
    "therefore reflects the rhythm too, and not the feature alone."
)


def measures_the_p_wave(variable: Variable) -> bool:
    return any(each.topic in P_WAVE_TOPICS for each in variable.features)


@dataclass(frozen=True)
class NoSinus:
    """These patients make a group only if it is `wanted`. Otherwise a note offers that."""

    selection: Selection
    wanted: bool

    @property
    def methods(self) -> list[str]:
        return [METHODS] if self.wanted else []

    def check(self, grouped: list[Variable]) -> None:
        if self.wanted and not any(map(measures_the_p_wave, grouped)):
            raise PwavedbError(
                f"{NO_SINUS_P.capitalize()} is a further group of a feature of the P wave, and no "
                "such feature makes groups here."
                + advice(" Name one with {by}.")
                + advice(" A model's groups come from {tertiles} or {threshold}.")
            )

    def needed(self, grouped: list[Variable]) -> list[Variable]:
        """Those of these variables without which a patient is left out."""
        return [] if self.wanted else grouped

    def group(self, sample: Sample, variable: Variable, among: Bools | bool = True) -> Bools:
        """Who makes the further group of this variable, `among` those who count at all."""
        rhythms = np.full(len(sample), "", object)
        for visit in {each.visit for each in variable.features if each.topic in P_WAVE_TOPICS}:
            rows = sample.patients.select("patient_id", visit=pl.lit(visit) if visit else "visit")
            own = rows.join(self._visits, ["patient_id", "visit"], "left", maintain_order="left")
            rhythms = np.where(rhythms == "", own["rhythm"].fill_null("").to_numpy(), rhythms)
        members: Bools = (rhythms != "") & np.isnan(sample.values[variable]) & among
        counts = Counter(rhythms[members]).most_common()
        who = counted(int(members.sum()), sample.noun)
        which = "; ".join(f"{names.RHYTHMS[rhythm]}, {count}" for rhythm, count in counts)
        if self.wanted and measures_the_p_wave(variable):
            told = f"With {NO_SINUS_P}: {who} ({which})." if counts else f"Nobody has {NO_SINUS_P}."
            self.selection.notes.extend([told, METHODS])
        elif counts:
            self.selection.notes.append(
                f"In no group of a P-wave feature: {who} with {NO_SINUS_P} ({which})."
                + advice(" {no_sinus_group} makes them a further group.")
            )
        return members & self.wanted

    @cached_property
    def _visits(self) -> pl.DataFrame:
        return self.selection.database.query(VISITS_SQL)
