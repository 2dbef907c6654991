"""A risk model as one value and one JSON file. It holds summaries, and nothing of one patient."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from pwavedb.analysis.statistics.risk_models import Equation
from pwavedb.platform.drafts import written_whole
from pwavedb.platform.errors import InputError, PwavedbError
from pwavedb.platform.toml_files import read_text

KIND, FORMAT = "pwavedb risk model", 1
# A hundred times the size of a large model.
MOST_BYTES = 2**20


@dataclass(frozen=True)
class Endpoint:
    """What is predicted, under the names of the options of `survival`."""

    outcome: str
    event: str
    time: str | None = None
    horizon: float | None = None
    start: str | None = None
    last_contact: str | None = None
    competing: tuple[str, ...] = ()


@dataclass(frozen=True)
class Described:
    """A variable among the model's patients. `formula` is the SQL of a derived one.

    A number has a `mean` and `sd`. An angle counts within 180 degrees of its `mean`. `percents` are
    those of a predictor's levels, in the order of its term.
    """

    unit: str
    features: tuple[str, ...]
    formula: str | None
    empty_means_none: bool
    mean: float | None = None
    sd: float | None = None
    percents: tuple[float, ...] = ()


@dataclass(frozen=True)
class Run:
    """One way in which features were measured. `settings` include the plug-ins' versions."""

    method_version: int
    settings: dict[str, str | int | float | bool | None]


@dataclass(frozen=True)
class Measurement:
    """`kinds` and `ranges` have those properties of the recordings that move the features."""

    runs: tuple[Run, ...]
    kinds: dict[str, tuple[str, ...]]
    ranges: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Checksums:
    """Each is of `patients` neighbours together, and so can be made only from all their data."""

    patients: int
    sums: tuple[str, ...]


@dataclass(frozen=True)
class Derivation:
    """Whom the model was fitted on, and how. `brier` is its apparent Brier score."""

    cohorts: tuple[str, ...]
    visit: str | None
    where: tuple[str, ...]
    simulated: bool
    n: int
    events: int
    imputations: int | None
    shrinkage: float
    brier: float
    covariates: tuple[str, ...]
    of_covariates: Checksums
    of_recordings: Checksums


@dataclass(frozen=True)
class RiskModel:
    """`variables` are the predictors, the outcome and the time, and all that they are derived from.

    Its text is the JSON file, and `validate` takes it as it takes that file's path.
    """

    endpoint: Endpoint
    equation: Equation
    variables: dict[str, Described]
    measurement: Measurement
    derivation: Derivation

    def __post_init__(self) -> None:
        terms, baseline = self.equation.terms, self.equation.baseline_risk
        timed = {own is None for own in (baseline, self.endpoint.time, self.endpoint.horizon)}
        if len(timed) > 1 or not (baseline is None or 0 < baseline < 1):
            raise ValueError("its time, horizon and baseline risk do not go together")
        for term in terms:
            described = self.variables.get(term.name)
            if not described or len(described.percents) != len(term.levels):
                raise ValueError(f"{term.name} is not described")
            if len(term.coefficients) != term.width or not (np.diff(term.knots) > 0).all():
                raise ValueError(f"the coefficients or knots of {term.name} are wrong")
        numbers = [self.equation.intercept, *(c for term in terms for c in term.coefficients)]
        if not terms or not np.isfinite(numbers).all():
            raise ValueError("it has no equation")

    def __str__(self) -> str:
        content = {"kind": KIND, "format": FORMAT, **asdict(self)}
        content["checksum"] = _checksum(content)
        return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


def _checksum(content: object) -> str:
    """Of what the file says, however it is laid out. Some programs write 2.0 as 2."""
    alike = json.loads(json.dumps(content), parse_int=float)
    return sha256(json.dumps(alike, sort_keys=True).encode()).hexdigest()


def parse_model(text: str, name: str) -> RiskModel:
    content: Any = None
    with suppress(ValueError, RecursionError):
        content = json.loads(text)
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise InputError(f"{name} is no risk model. `pwavedb stats risk --save` writes one.")
    if content.get("format") != FORMAT:
        raise InputError(f"{name} is a risk model of a format that this pwavedb does not know.")
    if content.pop("checksum", None) != _checksum(content):
        raise InputError(
            f"{name} was changed after it was saved, and so is not the model that was fitted. Use "
            "the original file, or fit it again."
        )
    try:
        return TypeAdapter(RiskModel).validate_json(text, strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        why = ": ".join(filter(None, [where, first["msg"].removeprefix("Value error, ")]))
        raise InputError(f"{name} is damaged: {why}.") from None


def file_name(given: str) -> str:
    """A text of several lines is a model itself. Its first line may be its file's name."""
    first, newline, _ = given.partition("\n")
    return "model.json" if newline and first.startswith("{") else first


def read_model(given: str) -> RiskModel:
    """Only a text of one line is ever taken for a path."""
    name = file_name(given)
    if "\n" in given:
        return parse_model(given.removeprefix(f"{name}\n"), name)
    path = Path(given).expanduser()
    if path.exists() and (not path.is_file() or path.stat().st_size > MOST_BYTES):
        raise InputError(f"{name} is no risk model. `pwavedb stats risk --save` writes one.")
    return parse_model(read_text(path), name)


def check_target(given: str) -> Path:
    """Only a model as pwavedb wrote it is ever replaced."""
    path = Path(given).expanduser()
    if path.suffix.lower() != ".json":
        raise PwavedbError(f"{path}: a model's name ends in .json.")
    if path.exists() and (path.is_dir() or path.stat().st_size):
        try:
            read_model(str(path))
        except InputError:
            raise PwavedbError(
                f"{path} exists, and is no model as pwavedb saved it. Name another file."
            ) from None
    return path


def save_model(model: RiskModel, given: str, study: Path) -> None:
    with written_whole(check_target(given), study) as draft:
        draft.write_text(str(model), encoding="utf-8")
