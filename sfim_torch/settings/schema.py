"""Every command's settings: their types, ranges and defaults. See `declaring` for how to add one."""

import math
from typing import Annotated, Any, Literal

from pydantic import ConfigDict
from pydantic import Field as Range

from ..files.fields import Field
from ..limits import MAX_ANTENNAS, MAX_DROPS, MAX_LAYERS, MAX_SLOTS, MAX_SUBCARRIERS, MAX_USERS
from . import parts
from .choices import FadingSettings, ObjectiveSettings, SolverSettings
from .declaring import (
    ADDED,
    About,
    Count,
    Decibels,
    Index,
    Location,
    NonNegative,
    Positive,
    Section,
    section_of,
    settings_of,
)

Subcarriers = Annotated[Count, Range(le=MAX_SUBCARRIERS)]
Pitch = Positive | Annotated[list[Positive], Range(min_length=2, max_length=2)]
Layers = Annotated[Index, Range(le=MAX_LAYERS)]
Sizes = Count | list[Count]
Antennas = Annotated[Count, Range(le=MAX_ANTENNAS)]
AntennaGrid = Annotated[list[Count], Range(min_length=2, max_length=2)]
Precoder = Literal["power", "digital"]
Targets = dict[str, Any] | list[dict[str, Any]]  # one `_target_` with its arguments, or several
BackendName = Literal["auto", "fused", "triton", "batched", "reference"]

HardwareSettings: Any = section_of(parts.HardwareSettings, __name__)
ErrorSettings: Any = section_of(parts.ErrorSettings, __name__)
SensingSettings: Any = section_of(parts.SensingSettings, __name__)
MobilitySettings: Any = section_of(parts.MobilitySettings, __name__)


def _length(name: str, source: str, axes: str = "", **options: Any) -> Field:
    return Field(name, axes, source=source, wavelengths=1, **options)


def _area(name: str, source: str) -> Field:
    return Field(name, required=True, positive=True, source=source, wavelengths=2)


def _of_wires(name: str, label: str) -> About:
    return About(label, added=True, stored=_length(f"{name}_m", f"stack.{name}", version=4, positive=True))


class StackSettings(Section):
    layers: Annotated[Layers, About("Layers L")] = 4
    nx: Sizes = 8
    nz: Sizes = 8
    thickness: Annotated[Positive, About("Thickness (λ)")] = 10.0
    gaps: Annotated[
        list[Positive] | None, About(added=True, stored=_length("gap_m", "geometry.gaps", "L", positive=True))
    ] = None
    feed_gap: Annotated[Positive | None, About("First gap (λ)", added=True)] = None
    max_offset: Annotated[
        NonNegative, About("Morphing range (λ)", stored=_length("max_offset_m", "geometry.max_offset", required=True))
    ] = 0.5
    atom_spacing: Pitch = 0.5
    atom_area: Annotated[Positive, About(stored=_area("atom_area_m2", "geometry.atom_area"))] = 0.25


class UserSettings(Section):
    """Each user's own end."""

    antennas: Annotated[Antennas, About("Antennas of each user", added=True)] = 1
    antenna_grid: Annotated[AntennaGrid | None, ADDED] = None
    precoder: Annotated[Precoder, ADDED] = "digital"
    layers: Annotated[Layers, About("Layers of each user", added=True)] = 0
    nx: Annotated[Sizes, ADDED] = 8
    nz: Annotated[Sizes, ADDED] = 8
    thickness: Annotated[Positive, About("Thickness at each user (λ)", added=True)] = 10.0
    gaps: Annotated[list[Positive] | None, ADDED] = None
    max_offset: Annotated[NonNegative, About("Morphing range at each user (λ)", added=True)] = 0.5
    architecture: Annotated[str | list[str], ADDED] = "rsim"

    @property
    def has_end(self) -> bool:
        """Whether a user is more than a point."""
        return self.layers > 0 or math.prod(self.antenna_grid or [self.antennas]) > 1


class LinkSettings(Section):
    direction: Annotated[Literal["downlink", "uplink"], ADDED] = "downlink"
    users: Annotated[Count, Range(le=MAX_USERS), About("Users K")] = 4
    streams: Annotated[Antennas, About("Streams of each user", added=True)] = 1
    antennas: Annotated[Antennas | None, About("Antennas M")] = None
    antenna_grid: Annotated[AntennaGrid | None, ADDED] = None
    antenna_axis: Annotated[Literal["x", "z"], ADDED] = "z"
    precoder: Precoder = "power"
    power_dbm: Annotated[Decibels, About("Transmit power (dBm)", hint="It is in dBm")] = 25.0
    noise_dbm: Annotated[Decibels, About("Noise power (dBm)", hint="It is in dBm")] = -104.0
    frequency_ghz: Annotated[
        float, Range(ge=1e-3, le=1e6), About("Frequency (GHz)", hint="It is in GHz, so 28 GHz is 28")
    ] = 28.0
    antenna_spacing: Pitch = 0.5
    antenna_area: Annotated[Positive, About(stored=_area("antenna_area_m2", "geometry.antenna_area"))] = 0.25
    subcarriers: Annotated[Subcarriers, About("Subcarriers", added=True)] = 1
    bandwidth_mhz: Annotated[
        Positive | None, About("Bandwidth (MHz)", hint="It is in MHz, so 400 MHz is 400", added=True)
    ] = None


class PhysicsSettings(Section):
    model: Annotated[str, ADDED] = "diffraction"  # `stack.propagation` has the names
    conserve_energy: Annotated[
        bool, About(stored=Field("conserve_energy", kind="flag", source="stack.conserve_energy"))
    ] = False
    near_field: Annotated[
        bool,
        About(
            added=True,
            stored=Field(
                "near_field", kind="flag", version=2, uses="distance_m", source="stack.near_field", default=False
            ),
        ),
    ] = False
    wire_length: Annotated[Positive, _of_wires("wire_length", "Length of a wire (λ)")] = 0.47
    wire_radius: Annotated[Positive, _of_wires("wire_radius", "Radius of a wire (λ)")] = 0.0005
    backend: BackendName = "auto"


class PilotSettings(Section):
    slots: Annotated[Annotated[Count, Range(le=MAX_SLOTS)] | None, About("Pilot slots T", added=True)] = None
    power_dbm: Annotated[Decibels | None, About("Pilot power (dBm)", hint="It is in dBm", added=True)] = None
    codebook: Annotated[Location, ADDED] = "trained"
    estimator: Annotated[Location, ADDED] = "paths"
    morph: Annotated[bool, ADDED] = False
    coherence_symbols: Annotated[Count | None, About("Symbols in a coherence block", added=True)] = None
    only: Annotated[bool, ADDED] = False

    def data_share(self, users: int) -> float:
        """The part of a coherence block that the pilots leave."""
        return 1 - (self.slots or 0) * users / (self.coherence_symbols or math.inf)


class DropSource(Section):
    count: Annotated[Count, Range(le=MAX_DROPS)] | None = None
    file: Location | None = None
    axes: str | None = None
    variable: Annotated[str | None, ADDED] = None
    transmitter: Annotated[Index | None, ADDED] = None
    tx_power_dbm: Annotated[Decibels | None, ADDED] = None
    boresight_azimuth_deg: float = 0.0
    downtilt_deg: Annotated[float, Range(ge=-90, le=90)] = 0.0
    user_azimuth_deg: Annotated[float | None, ADDED] = None
    user_downtilt_deg: Annotated[Annotated[float, Range(ge=-90, le=90)] | None, ADDED] = None
    shuffle: bool = False
    skip_unreached: bool = False


class DropSettings(DropSource):
    batch_size: Count | None = None


class SharedTrainingSettings(Section):
    file: Location | None = None
    rounds: Count = 16
    steps: Count = 120
    batch_size: Count = 128
    validation_drops: Count = 64


class TrainerSettings(Section):
    """Keys beyond these go to Lightning's Trainer as they are."""

    model_config = ConfigDict(extra="allow")
    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: Count = 1
    precision: Literal[32, 64, "32", "64", "32-true", "64-true"] = 32
    logger: bool | Targets = True
    callbacks: Targets | None = None
    log_every_n_steps: Count = 20
    enable_progress_bar: bool = True


class SystemSettings(Section):
    """Keys beyond the name are a `_target_` and its arguments. The built-in link has none."""

    model_config = ConfigDict(extra="allow")
    name: Annotated[str, ADDED] = "link"

    @property
    def is_link(self) -> bool:
        return self.name == "link" and not self.model_extra


class TrainSettings(Section):
    system: SystemSettings = SystemSettings()  # the config.yaml of an earlier release has no such section
    scenario: str
    architecture: str | list[str] = "sfim"
    stack: StackSettings
    link: LinkSettings
    user: UserSettings = UserSettings()  # the config.yaml of an earlier release has no such section
    drops: DropSettings
    fading: FadingSettings
    hardware: HardwareSettings
    physics: PhysicsSettings
    sensing: SensingSettings = SensingSettings()  # the config.yaml of release 0.1.0 has no such section
    errors: ErrorSettings
    pilots: PilotSettings = PilotSettings()  # the config.yaml of an earlier release has neither of these two
    mobility: MobilitySettings = MobilitySettings()
    solver: SolverSettings
    objective: ObjectiveSettings
    shared: list[str] = []
    training: SharedTrainingSettings
    warm_start: Location | None = None
    seed: Index = 0
    out: Location
    resume: bool = False
    overwrite: bool = False
    trainer: TrainerSettings


TRAIN_SETTINGS = {setting.key: setting for setting in settings_of(TrainSettings)}
ADDED_SETTINGS = {key: setting.default for key, setting in TRAIN_SETTINGS.items() if setting.about.added}


class RatingSettings(Section):
    """One that is None stays the design's own."""

    model: str | None = None
    near_field: bool | None = None
    wire_length: Positive | None = None
    wire_radius: Positive | None = None
    backend: BackendName = "auto"


class RatedLinkSettings(Section):
    """Likewise. A scenario sets the link's other keys too, which sfim-eval takes from the design."""

    model_config = ConfigDict(extra="ignore")
    subcarriers: Subcarriers | None = None
    bandwidth_mhz: Positive | None = None


class RobustnessSettings(ErrorSettings):
    samples: Count = 200
    outage_rate: NonNegative = 1.0


class EvalSettings(Section):
    design: Location
    out: Location
    overwrite: bool = False
    plots: bool = False
    plot_drop: Index = 0
    physics: RatingSettings
    link: RatedLinkSettings
    sensing: SensingSettings
    errors: RobustnessSettings
    drops: DropSource
    reoptimize: bool = True
    scenario: str
    fading: FadingSettings
    solver: SolverSettings
    objective: ObjectiveSettings | None = None
    seed: Index = 0


# The settings of sfim-eval that rate a design in another link, and that a scenario must therefore not set.
RERATING_KEYS = (
    "physics.near_field",
    *(f"link.{name}" for name in RatedLinkSettings.model_fields),
    *(f"sensing.{name}" for name in SensingSettings.model_fields),
)


class ExportSettings(Section):
    design: Location
    to: Location
    stack: Location | None = None
    drop: Index | None = None
    overwrite: bool


Wording = str | int | float  # Hydra reads `legend=[1,2]` as numbers
Inches = Annotated[float, Range(ge=1, le=40)]
Limits = Annotated[list[float | None], Range(min_length=2, max_length=2)]
Scale = Literal["linear", "log"]
LegendPlace = Literal["below", "best", "upper_left", "upper_right", "lower_left", "lower_right"]
Overrides = list[Annotated[str, Range(pattern="=")]]


class FigureSettings(Section):
    """A sweep. `x`, `curve` and `panel` each name a setting of sfim-train, or several.

    Several take the same value, or each its own from a list.
    """

    kind: Literal["sweep", "convergence", "cdf", "shapes"]
    x: str | list[str] | None = None
    values: list[Any] = []
    metric: str = "mean_sum_rate"
    second_metric: str | None = None
    x_metric: str | None = None
    curve: str | list[str] | None = None
    curves: list[Any] = []
    panel: str | list[str] | None = None
    panels: list[Any] = []
    references: bool | list[str] = False
    baseline: Any = None
    rerate: str | None = None
    settings: Overrides = []
    tune: list[str] = []
    tune_values: list[list[Any]] = []
    tune_settings: Overrides = []
    drop: Index = 0
    title: Wording | None = None
    x_label: Wording | None = None
    y_label: Wording | None = None
    legend: list[Wording] = []
    panel_titles: list[Wording] = []
    width: Inches | None = None
    height: Inches | None = None
    font_size: Annotated[float, Range(ge=3, le=40)] | None = None
    x_limits: Limits | None = None
    y_limits: Limits | None = None
    x_scale: Scale = "linear"
    y_scale: Scale = "linear"
    bands: bool = True
    legend_place: LegendPlace | None = "below"
    break_even: bool = False
    files: list[Location] = []


class FiguresSettings(Section):
    out: Location
    quick: bool
    figure: dict[str, FigureSettings]
