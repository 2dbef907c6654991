"""Targets and tables of the exercise benchmark."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Target:
    """Met if the measured value is at most the limit, or at least it."""

    name: str
    measured: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.measured >= self.limit if self.at_least else self.measured <= self.limit


@dataclass
class Report:
    """Rows of text under their titles, the first row of each being the header; and targets."""

    tables: dict[str, list[list[str]]] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)

    def at_most(self, name: str, measured: float, limit: float) -> None:
        self.targets.append(Target(name, float(measured), limit))

    def at_least(self, name: str, measured: float, limit: float) -> None:
        self.targets.append(Target(name, float(measured), limit, at_least=True))

    @property
    def missed(self) -> list[Target]:
        return [target for target in self.targets if not target.met]

    def markdown(self) -> str:
        verdicts = [["Target", "Measured", "Limit", "Verdict"]] + [
            [
                target.name,
                f"{target.measured:.4g}",
                f"{'>=' if target.at_least else '<='} {target.limit:.4g}",
                "pass" if target.met else "MISS",
            ]
            for target in self.targets
        ]
        lines = []
        for title, (header, *rows) in {**self.tables, "Targets": verdicts}.items():
            body = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
            lines += [f"### {title}", "", *body, ""]
        return "\n".join(lines)


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def slashed(values: ArrayLike, digits: int = 2) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in np.ravel(values))
