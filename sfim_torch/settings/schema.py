"""The type and range of every setting. The defaults are in conf/."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ..limits import MAX_ANTENNAS, MAX_DROPS, MAX_LAYERS, MAX_PATHS, MAX_SUBCARRIERS, MAX_USERS


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Positive = Annotated[float, Field(gt=0, le=1e6)]
NonNegative = Annotated[float, Field(ge=0, le=1e6)]
Count = Annotated[int, Field(ge=1)]
Iterations = Annotated[int, Field(ge=0, le=10**8)]
Seed = Annotated[int, Field(ge=0)]
Decibels = Annotated[float, Field(ge=-300, le=300)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Subcarriers = Annotated[Count, Field(le=MAX_SUBCARRIERS)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]
Pitch = Positive | Annotated[list[Positive], Field(min_length=2, max_length=2)]
Targets = dict[str, Any] | list[dict[str, Any]]  # one `_target_` with its arguments, or several
Location = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
BackendName = Literal["auto", "fused", "triton", "batched", "reference"]
ModelName = Literal["diffraction", "coupled"]

# The settings that release 0.1.0 did not have, with the values that its runs had in effect.
ADDED_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(["stack.gaps", "link.antenna_grid", "hardware.cell"]),
    **dict.fromkeys(["drops.variable", "drops.transmitter", "drops.tx_power_dbm"]),
    "link.antenna_axis": "z",
    "hardware.cell_states": False,
    "physics.model": "diffraction",
    "physics.near_field": False,
    "link.subcarriers": 1,
    **dict.fromkeys(["link.bandwidth_mhz", "sensing.min_gain_db"]),
    "sensing.azimuth_deg": [],
    "sensing.zenith_deg": [],
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class StackSettings(Section):
    layers: Annotated[Count, Field(le=MAX_LAYERS)]
    nx: Count
    nz: Count
    thickness: Positive
    max_offset: NonNegative
    gaps: list[Positive] | None
    atom_spacing: Pitch
    atom_area: Positive


class LinkSettings(Section):
    users: Annotated[Count, Field(le=MAX_USERS)]
    antennas: Annotated[Count, Field(le=MAX_ANTENNAS)] | None
    precoder: Literal["power", "digital"]
    power_dbm: Decibels
    noise_dbm: Decibels
    frequency_ghz: Annotated[float, Field(ge=1e-3, le=1e6)]
    antenna_grid: Annotated[list[Count], Field(min_length=2, max_length=2)] | None
    antenna_axis: Literal["x", "z"]
    antenna_spacing: Pitch
    antenna_area: Positive
    subcarriers: Subcarriers
    bandwidth_mhz: Positive | None


class BandSettings(Section):
    """A scenario sets the link's other keys too, which sfim-eval takes from the design."""

    model_config = ConfigDict(extra="ignore")
    subcarriers: Subcarriers | None = None
    bandwidth_mhz: Positive | None = None


class SensingSettings(Section):
    """In sfim-eval, one that is left out stays the design's own."""

    azimuth_deg: Angle | list[Angle] = []
    zenith_deg: Angle | list[Angle] = []
    min_gain_db: Decibels | list[Decibels] | None = None


class DropSource(Section):
    count: Annotated[Count, Field(le=MAX_DROPS)] | None
    file: Location | None
    axes: str | None
    variable: str | None
    transmitter: Annotated[int, Field(ge=0)] | None
    tx_power_dbm: Decibels | None
    boresight_azimuth_deg: float
    downtilt_deg: Annotated[float, Field(ge=-90, le=90)]
    shuffle: bool
    skip_unreached: bool


class DropSettings(DropSource):
    batch_size: Count | None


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


class HardwareSettings(Section):
    phase_bits: Annotated[Count, Field(le=16)] | None
    offset_levels: Annotated[int, Field(ge=2, le=1024)] | None
    max_step: NonNegative | None
    min_clearance: Positive | None
    insertion_loss_db: Decibels | list[Decibels]
    cell: Location | None
    cell_states: bool


class RatingSettings(Section):
    model: ModelName | None
    near_field: bool | None = None
    backend: BackendName


class PhysicsSettings(Section):
    model: ModelName
    backend: BackendName
    conserve_energy: bool
    near_field: bool


class ErrorSettings(Section):
    phase_deg: NonNegative
    offset: NonNegative
    channel_nmse: NonNegative


class RobustnessSettings(ErrorSettings):
    samples: Count
    outage_rate: NonNegative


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
    """Keys beyond these are the arguments of a `_target_`."""

    model_config = ConfigDict(extra="allow")
    name: Literal["sum_rate", "weighted", "proportional_fair", "max_min", "custom"]
    min_rate: NonNegative
    weights: list[NonNegative] | None = None


class SharedTrainingSettings(Section):
    file: Location | None
    rounds: Count
    steps: Count
    batch_size: Count
    validation_drops: Count


class TrainerSettings(Section):
    """Keys beyond these go to Lightning's Trainer as they are."""

    model_config = ConfigDict(extra="allow")
    accelerator: str
    devices: int | str | list[int]
    num_nodes: Count
    precision: Literal[32, 64, "32", "64", "32-true", "64-true"]
    logger: bool | Targets
    callbacks: Targets | None
    log_every_n_steps: Count
    enable_progress_bar: bool


FadingSettings = Annotated[MultipathSettings | RayleighSettings, Field(discriminator="name")]
SolverSettings = Annotated[
    SearchSettings | AdamSettings | PaperSettings | CustomSolverSettings, Field(discriminator="name")
]


class TrainSettings(Section):
    scenario: str
    architecture: str | list[str]
    stack: StackSettings
    link: LinkSettings
    drops: DropSettings
    fading: FadingSettings
    hardware: HardwareSettings
    physics: PhysicsSettings
    sensing: SensingSettings
    errors: ErrorSettings
    solver: SolverSettings
    objective: ObjectiveSettings
    shared: list[Literal["offsets", "phases", "power"]]
    training: SharedTrainingSettings
    warm_start: Location | None
    seed: Seed
    out: Location
    resume: bool
    overwrite: bool
    trainer: TrainerSettings


class EvalSettings(Section):
    design: Location
    out: Location
    overwrite: bool
    plots: bool
    plot_drop: Annotated[int, Field(ge=0)]
    physics: RatingSettings
    link: BandSettings
    sensing: SensingSettings
    errors: RobustnessSettings
    drops: DropSource
    scenario: str
    fading: FadingSettings
    solver: SolverSettings
    objective: ObjectiveSettings | None = None
    seed: Seed


class ExportSettings(Section):
    design: Location
    to: Location
    overwrite: bool


Wording = str | int | float  # Hydra reads `legend=[1,2]` as numbers


class FigureSettings(Section):
    """A sweep. `x`, `curve` and `panel` each name a setting of sfim-train, or several that move together."""

    kind: Literal["sweep", "convergence", "shapes"]
    x: str | list[str] | None = None
    values: list[Any] = []
    metric: Literal[
        "mean_sum_rate",
        "mean_min_rate",
        "mean_users_served",
        "output_power_ratio",
        "mean_min_target_gain_db",
        "max_hop_gain",
        "solve_seconds",
    ] = "mean_sum_rate"
    curve: str | list[str] | None = None
    curves: list[Any] = []
    panel: str | list[str] | None = None
    panels: list[Any] = []
    references: bool = False
    baseline: Any = None
    rerate: ModelName | None = None
    settings: list[Annotated[str, Field(pattern="=")]] = []
    drop: Annotated[int, Field(ge=0)] = 0
    title: Wording | None = None
    x_label: Wording | None = None
    y_label: Wording | None = None
    legend: list[Wording] = []
    panel_titles: list[Wording] = []


class FiguresSettings(Section):
    out: Location
    quick: bool
    figure: dict[str, FigureSettings]
