"""Settings of the exercise analysis."""

from dataclasses import dataclass
from typing import Literal

from pwavedb.analysis.limits import limited

TModel = Literal["none", "line", "cubic", "piecewise_linear"]
SeparationMethod = Literal["least_squares", "method_1", "method_2"]
WarpForm = Literal["block", "dense"]


@dataclass(frozen=True)
class ExerciseSettings:
    """How recordings with the protocol `exercise` are analysed. docs/settings.md explains each."""

    lead: str | None = None
    pr_method: Literal["tracking", "paper"] = "tracking"
    t_model: Literal["own_wave", TModel] | None = None
    t_segments: int | None = limited(None, ge=1, le=8)
    iterations: int = limited(10, ge=1, le=100)
    separation: SeparationMethod = "least_squares"
    warp_form: WarpForm = "dense"
    warp_components: int = limited(3, ge=1, le=6)
    warp_splines: int = limited(9, ge=4, le=12)
    shapes_per_phase: int = limited(30, ge=8, le=100)
    beats_per_exercise_shape: int = limited(10, ge=1, le=100)
    beats_per_recovery_shape: int = limited(6, ge=1, le=100)

    def __post_init__(self) -> None:
        if self.warp_components > self.warp_splines - 2:
            raise ValueError(
                f"warp_components is {self.warp_components}, but {self.warp_splines} warp_splines "
                f"allow at most {self.warp_splines - 2}"
            )
        if self.pr_method == "paper" and self.t_model == "own_wave":
            raise ValueError("the t_model own_wave needs the pr_method tracking")
        if self.t_segments is not None and self.chosen_t_model != "piecewise_linear":
            raise ValueError("t_segments needs the t_model piecewise_linear")

    @property
    def chosen_t_model(self) -> Literal["own_wave", TModel]:
        return self.t_model or ("piecewise_linear" if self.pr_method == "paper" else "own_wave")
