"""The settings that come with a choice, such as `solver=adam`. Their values are in the choice's file in conf/."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from ..limits import MAX_PATHS
from .declaring import Count, Decibels, NonNegative, Positive, Section

Iterations = Annotated[int, Field(ge=0, le=10**8)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class MultipathSettings(Section):
    name: Literal["multipath"]
    paths: Annotated[Count, Field(le=MAX_PATHS)]
    path_loss_exponent: NonNegative
    scatter_loss_db: Decibels
    distance_m: Range
    azimuth_deg: Range
    zenith_deg: Range
    scatter_distance_m: Range
    scatter_azimuth_deg: Range
    scatter_zenith_deg: Range
    physical_signs: bool


class RayleighSettings(Section):
    name: Literal["rayleigh"]
    path_loss_exponent: NonNegative
    user_spacing_m: NonNegative
    height_m: NonNegative


class SharedPathsSettings(Section):
    name: Literal["shared_paths"]
    paths: Annotated[Count, Field(le=MAX_PATHS)]
    path_loss_exponent: NonNegative
    ahead_m: NonNegative
    height_m: NonNegative
    radius_m: NonNegative
    azimuth_deg: Range
    zenith_deg: Range


class SearchSettings(Section):
    name: Literal["search"]
    effort: Positive
    iterations: Iterations | None


class StepSettings(Section):
    iterations: Iterations
    phase_step: Positive
    offset_step: Positive
    power_step: Positive


class AdamSettings(StepSettings):
    name: Literal["adam"]


class PaperSettings(StepSettings):
    name: Literal["paper"]
    tolerance: NonNegative
    backtracking: bool


class CustomSolverSettings(Section):
    """The other keys are `_target_` and its arguments."""

    model_config = ConfigDict(extra="allow")
    name: Literal["custom"]


class ObjectiveSettings(Section):
    """Keys beyond these are the arguments of a `_target_`, or the constants of `energy_efficiency`.

    Attributes:
        min_rate: a floor for each user, in bit/s/Hz.
        weights: for `weighted`; by default all 1.
    """

    model_config = ConfigDict(extra="allow")
    name: Literal[
        "sum_rate", "weighted", "proportional_fair", "max_min", "min_power", "energy_efficiency", "system", "custom"
    ]
    min_rate: NonNegative
    weights: list[NonNegative] | None = None


FadingSettings = Annotated[MultipathSettings | RayleighSettings | SharedPathsSettings, Field(discriminator="name")]
SolverSettings = Annotated[
    SearchSettings | AdamSettings | PaperSettings | CustomSolverSettings, Field(discriminator="name")
]
