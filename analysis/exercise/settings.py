"""Settings of the exercise analysis."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

TModel = Literal["none", "line", "cubic", "piecewise_linear"]
SeparationMethod = Literal["least_squares", "method_1", "method_2"]
WarpForm = Literal["block", "dense"]


class ExerciseSettings(BaseModel):
    """How recordings with the protocol `exercise` are analysed."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    lead: str | None = Field(
        default=None,
        description="The lead to measure. By default, the one with the clearest P wave.",
    )
    pr_method: Literal["tracking", "paper"] = Field(
        default="tracking",
        description="tracking freezes a P template that is free of T and follows it from beat to "
        "beat; paper re-estimates the template from all beats in every iteration.",
    )
    t_model: Literal["own_wave", TModel] | None = Field(
        default=None,
        description="The model of the T wave under P. By default own_wave, the recording's own T "
        "wave moved and stretched; or piecewise_linear with the paper's method.",
    )
    t_segments: int | None = Field(
        default=None,
        ge=1,
        le=8,
        description="L, the pieces of the piecewise linear T model. By default 6, or 3 with the "
        "paper's method.",
    )
    iterations: int = Field(
        default=10, ge=1, le=100, description="Iterations of the paper's PR method."
    )
    separation: SeparationMethod = Field(
        default="least_squares",
        description="How T and P are separated: by least squares, or by Method 1 or 2 of the "
        "distribution function method.",
    )
    warp_form: WarpForm = Field(
        default="dense",
        description="block makes each warp component a local bump; dense leaves its form free.",
    )
    warp_components: int = Field(
        default=3, ge=1, le=6, description="q, the number of warp components."
    )
    warp_splines: int = Field(
        default=9, ge=4, le=12, description="p, the B-splines of each component."
    )
    shapes_per_phase: int = Field(
        default=30,
        ge=8,
        le=100,
        description="Averaged P waves through exercise, and through recovery.",
    )
    beats_per_exercise_shape: int = Field(
        default=10, ge=1, le=100, description="Beats in each averaged P wave of exercise."
    )
    beats_per_recovery_shape: int = Field(
        default=6, ge=1, le=100, description="Beats in each averaged P wave of recovery."
    )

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
