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
    """The base station's layers.

    Attributes:
        layers: 0 gives a bare array.
        nx, nz: atoms along x and z: one size, or a list with one for each layer.
        thickness: each gap is thickness / layers.
        gaps: one for each layer, the first from the antennas, in place of the thickness.
        feed_gap: replaces the first gap, from the antennas to layer 1. The other gaps stay as they are.
        max_offset: atoms move by up to this much, either way.
        atom_spacing: one pitch, or `[dx,dz]`.
        atom_area: in square wavelengths. It does not follow the spacing; set both.
    """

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
    """Each user's own end.

    Attributes:
        antennas, antenna_grid, precoder: as in `link.*`.
        layers, nx, nz, thickness, gaps, max_offset: as in `stack.*`.
        architecture: as that of the base station.
    """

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
    """The radio link.

    Attributes:
        direction: `downlink` or `uplink`.
        users: a native drops file brings its own number.
        streams: of each user.
        antennas: of the base station; by default users × streams.
        antenna_grid: `[mx,mz]`, for a planar feed. Its antennas are counted along x first.
        antenna_axis: `x` or `z`, along which the antennas stand if there is no grid.
        precoder: `power` gives each stream an antenna; `digital` is a full matrix, or in the uplink an MMSE receiver.
        power_dbm: the budget of each sender.
        noise_dbm: at each receiving antenna.
        frequency_ghz: the carrier.
        antenna_spacing: one pitch, or `[dx,dz]`.
        antenna_area: in square wavelengths.
        subcarriers, bandwidth_mhz: tones, evenly spaced about the carrier.
    """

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
    """How the waves are computed.

    Attributes:
        model: `diffraction`, which is the paper's; or `coupled` or `wires`, which create no energy.
        conserve_energy: cap each hop's gain at 1.
        near_field: spherical waves, from the drops' `distance_m`.
        wire_length, wire_radius: in the wire model.
        backend: `auto`, `fused`, `triton`, `batched` or `reference`.
    """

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
    """Channel estimation.

    Attributes:
        slots: T, up to 4,096. Without it the channels are known exactly.
        power_dbm: of each user; by default `link.power_dbm`.
        codebook: `trained`, `lens`, `random`, or a run's `pilots.npz`.
        estimator: `paths`, `lmmse`, `least_squares`, or your own function as `module.name`.
        morph: the codebook may move the layers.
        coherence_symbols: T_c, for `net_sum_rate`.
        only: estimate and report, and design nothing. A sweeper then maximizes minus the NMSE.
    """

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
    """Where the drops come from.

    Attributes:
        count: by default all in the file, or 512. It is 128 in the near field; 64 with subcarriers, users' ends, the
            coupled or wire model, or a system of your own; and fewer if these combine.
        file: channels in place of sampled ones.
        axes: the order of a native file's axes, such as `KID`.
        variable: the array that holds the channel, if it is not named `channel`.
        transmitter: which of several traced transmitters, from 0.
        tx_power_dbm: the tracer's transmit power, for a column `power_dbm`.
        boresight_azimuth_deg, downtilt_deg: where the surface faces in a traced scene; 0, 0 is +x.
        user_azimuth_deg, user_downtilt_deg: likewise for each user's end; by default it faces its strongest path.
        shuffle: group traced receivers at random.
        skip_unreached: leave out traced receivers that have no path.
    """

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
    """Those of a run.

    Attributes:
        batch_size: the most drops that are solved at once, by default up to 256 on a CPU. It changes only time and
            memory.
    """

    batch_size: Count | None = None


class SharedTrainingSettings(Section):
    """The training of shared blocks.

    Attributes:
        file: training drops, which are also the prior of pilots.
        rounds, steps, batch_size: the rounds, and the steps and fresh drops in each.
        validation_drops: those that choose the best round.
    """

    file: Location | None = None
    rounds: Count = 16
    steps: Count = 120
    batch_size: Count = 128
    validation_drops: Count = 64


class TrainerSettings(Section):
    """Lightning's. Other keys go to its Trainer, unless they count steps or epochs, clip gradients or set plugins.

    Attributes:
        accelerator: `auto` takes CUDA if it works, and else the CPU; or `cuda` or `cpu`. Apple's `mps` lacks float64.
        devices, num_nodes: several processes. `devices` may also list GPUs, as in `[0,2]`, or be `-1` for all.
        precision: 32 or 64. Stored rates are always computed in float64.
        logger: TensorBoard; or further loggers, by `_target_`.
        callbacks: Lightning's, by `_target_`.
        log_every_n_steps: the iterations between TensorBoard's live points.
        enable_progress_bar: show one.
    """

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
    """Those of sfim-train.

    Attributes:
        system: `link`, which is the built-in one; `cell_free`, `rate_splitting`, `mid_link`, `multiport`, `matrix_fit`
            or `classifier`. Each brings defaults of its own. `system._target_` names yours as `module.name`, and the
            keys beside it are its arguments.
        scenario: a named set of settings: `paper`, `broadside`, `wideband`, `near_field`, `sensing`, `uplink`, `fim`,
            `icc2023` or `jsac2023`.
        architecture: `sfim`, `hsim`, `dsim`, `rsim`, or a list with `rigid`, `shift` or `morph` for each layer.
        fading: the law of the drops: `multipath`, `broadside`, `near`, `rayleigh` or `shared_paths`.
        solver: `search`, `adam`, `paper` or `custom`. `solver._target_` names yours, and implies `custom`.
        objective: `sum_rate`, `weighted`, `proportional_fair`, `max_min`, `min_power`, `energy_efficiency`, `custom`,
            or `system`, which is a system's own and its default. `objective._target_` names your function.
        shared: the blocks that are common to all drops: any of `offsets`, `phases` and `power`. For a system, the first
            two and its own parameters.
        warm_start: a design, or a system's solution, to start from.
        seed: a drop and its start depend only on this and the drop's index.
        out: the run folder.
        resume, overwrite: continue or replace the run in `out`.
    """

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
    """Errors, and how a design is rated under them.

    Attributes:
        samples: draws for each drop.
        outage_rate: in bit/s/Hz; below it, a user is in outage.
    """

    samples: Count = 200
    outage_rate: NonNegative = 1.0


class EvalSettings(Section):
    """Those of sfim-eval. The geometry, the powers and the hardware always come from the design.

    With `physics.model`, `physics.wire_length`, `physics.wire_radius`, `physics.near_field`, `link.subcarriers`,
    `link.bandwidth_mhz` or `sensing.*`, it rates the unchanged design in that link, and prints both rates. A scenario
    does not set these. With `drops.file` it rates the design on those channels.

    For a shared design, `drops.file` or `drops.count` gives new drops, to which `scenario`, `fading`, `solver` and
    `objective` apply. A system's solution takes only `design`, `out`, `overwrite` and the keys on plots.

    Attributes:
        design: a `.pt`, `.npz` or `.mat` design, a finished checkpoint, or a run folder.
        out, overwrite: the folder that gets `summary.json` and `rates.csv`, and whether to replace them.
        plots, plot_drop: draw pictures of that drop.
        reoptimize: optimize a shared design's other blocks for the new drops. Without it, all stay as they are.
    """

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
    """Those of sfim-export.

    Attributes:
        design: as for sfim-eval.
        to: its ending chooses the format: `.pt`, `.npz`, `.mat` or `.csv`, and for one drop `.xlsx`, `.stl` or `.nec`.
        stack: the one stack of a system's solution to write.
        drop: the one drop of a design to write, from 0.
        overwrite: replace files that exist.
    """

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
    """One figure. `x`, `curve` and `panel` each name a setting of sfim-train, or a list of several.

    Attributes:
        x, values: the setting along the x axis, and its values.
        curve, curves: the setting that differs between the curves, such as `architecture` or `solver`, and its values.
        panel, panels: the same between panels.
        metric: any number of the summary, such as `mean_power_dbm` or `mean_objective`. Name an entry of a list or a
            mapping as in `mean_user_rates.0` or `power_budget.absorbed`. Of a list of drops, their number is drawn.
        second_metric: a further number in a sweep. It is drawn below, or beside `direction_rmse` if it is its bound.
        x_metric: a number of the summary that places the points along x.
        kind, drop: `sweep`; `cdf`; `convergence`, against the iteration; or `shapes`, which draws the layers of `drop`.
            Only a sweep uses `x`.
        baseline: one of `curves`. The others' gains over it are drawn below: in percent, but for `mean_power_dbm` as a
            saving in dB, and for `mean_objective` as a difference.
        break_even: mark and print where each curve crosses the baseline, interpolated along the axis as it is drawn.
        references: a list of reference curves. `true` gives `no_metasurface` and `digital_array`, each also with zero
            forcing, which the CSV calls `No metasurface, WMMSE`, `No metasurface, ZF`, `Digital array, WMMSE` and
            `Digital array, ZF`. Those named WMMSE come from `search`, which reaches its sum rate.
        files: tables with curves of your own.
        tune, tune_values, tune_settings: settings that are chosen for each point, the values to try, and further
            overrides for the trial runs.
        rerate: a `physics.model`, in which the designs are also rated, in a further panel. They keep their powers, so
            it cannot draw `mean_power_dbm`.
        settings: overrides for all points. Those on the command line go on top.
        title, x_label, y_label: taken as typed, with formulas between dollar signs. The usual title names the solver,
            the model and the number of drops; `title=` removes it.
        legend, panel_titles: a text for each curve or panel. The legend may go on with the references and your own
            curves. Quote a text that has punctuation, as in `'figure.custom.legend=["Rigid, L=4","Flexible"]'`.
        width, height, font_size: in inches and points. A figure is 3.5 inches wide, one column of an IEEE journal, or
            7.16 with three panels. Its text has 8 points, and ticks and legends an eighth less.
        x_limits, y_limits: `[low,high]`, of which either may be null. `y_limits` is for the metric, not the gains.
        x_scale, y_scale: `linear` or `log`. A logarithmic x leaves out iteration 0, and a CDF's rates of 0.
        bands: draw the confidence intervals.
        legend_place: `below`; in the first panel `upper_left`, `upper_right`, `lower_left`, `lower_right` or `best`; or
            null for no legend.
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
    """Those of sfim-figures. Every setting of sfim-train applies to all points, unless the figure sweeps it.

    Attributes:
        out: the folder for the figures and their points.
        quick: a rough look, with fewer points, drops and iterations.
        figure: which to draw, as in `figure=custom` or `figure=[power,layers]`.
    """

    out: Location
    quick: bool
    figure: dict[str, FigureSettings]
