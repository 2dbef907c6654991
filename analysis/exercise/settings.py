"""Settings of the exercise analysis."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

TModel = Literal["none", "line", "cubic", "piecewise_linear"]
SeparationMethod = Literal["least_squares", "method_1", "method_2"]
WarpForm = Literal["block", "dense"]


class ExerciseSettings(BaseModel):
    """How recordings with the protocol `exercise` are analysed. docs/settings.md explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    lead: str | None = None
    pr_method: Literal["tracking", "paper"] = "tracking"
    t_model: Literal["own_wave", TModel] | None = None
    t_segments: int | None = Field(default=None, ge=1, le=8)
    iterations: int = Field(default=10, ge=1, le=100)
    separation: SeparationMethod = "least_squares"
    warp_form: WarpForm = "dense"
    warp_components: int = Field(default=3, ge=1, le=6)
    warp_splines: int = Field(default=9, ge=4, le=12)
    shapes_per_phase: int = Field(default=30, ge=8, le=100)
    beats_per_exercise_shape: int = Field(default=10, ge=1, le=100)
    beats_per_recovery_shape: int = Field(default=6, ge=1, le=100)

    @model_validator(mode="after")
    def _components_fit_the_splines(self) -> Self:
        if self.warp_components > self.warp_splines - 2:
            raise ValueError(
                f"warp_components is {self.warp_components}, but {self.warp_splines} warp_splines "
                f"allow at most {self.warp_splines - 2}"
            )
        return self

    @model_validator(mode="after")
    def _t_model_fits_the_method(self) -> Self:
        if self.pr_method == "paper" and self.t_model == "own_wave":
            raise ValueError("the t_model own_wave needs the pr_method tracking")
        if self.t_segments is not None and self.chosen_t_model != "piecewise_linear":
            raise ValueError("t_segments needs the t_model piecewise_linear")
        return self

    @property
    def chosen_t_model(self) -> Literal["own_wave", TModel]:
        return self.t_model or ("piecewise_linear" if self.pr_method == "paper" else "own_wave")
