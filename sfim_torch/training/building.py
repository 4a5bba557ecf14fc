"""From settings to the model that they describe."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..cells.loading import load_cell
from ..exceptions import SfimError, about, require, warn
from ..geometry import Geometry
from ..limits import MAX_ANTENNAS, MAX_ATOMS, MAX_USERS, check_limit
from ..link.cost import user_ends_needs
from ..link.module import MODULES, LinkModule
from ..link.sensing import Sensing
from ..link.users import USERS_END
from ..machine import require_memory
from ..settings.overrides import flattened
from ..settings.schema import TRAIN_SETTINGS, StackSettings, TrainSettings, UserSettings
from ..stack.hardware import CELL_READING, Hardware
from ..stack.propagation import for_model, stack_class

_LAYER_KEYS = {"layers", "nx", "nz", "thickness", "gaps", "feed_gap", "max_offset"}


def _largest(sizes: int | Sequence[int]) -> int:
    return sizes if isinstance(sizes, int) else max(sizes, default=0)


def _arguments(
    settings: TrainSettings, own: StackSettings | UserSettings, grid: list[int] | None, antennas: int
) -> dict[str, Any]:
    """The arguments of `Geometry.regular` for one end. The spacings, the areas and the carrier are the same at both."""
    section = "stack" if own is settings.stack else "user"
    link = settings.link
    check_limit(f"{section}.nx × {section}.nz", _largest(own.nx) * _largest(own.nz), MAX_ATOMS)
    for key in ("gaps", "nx", "nz"):
        listed = getattr(own, key)
        if isinstance(listed, list):
            counted = f"{section}.{key} lists {len(listed)} {'gaps' if key == 'gaps' else 'sizes'}"
            require(len(listed) == own.layers, f"{counted}, but {section}.layers={own.layers}; each layer needs one")
    check_limit("the number of antennas", antennas, MAX_ANTENNAS)
    return dict(
        **own.model_dump(include=_LAYER_KEYS),
        **settings.stack.model_dump(exclude=_LAYER_KEYS),
        **link.model_dump(include={"antenna_spacing", "antenna_area"}),
        antenna_grid=grid or ((antennas, 1) if link.antenna_axis == "x" else (1, antennas)),
        frequency_hz=link.frequency_ghz * 1e9,
    )


def base_geometry(settings: TrainSettings, users: int, **changes: Any) -> Geometry:
    """The `changes` replace arguments of `Geometry.regular`."""
    link = settings.link
    check_limit("link.users × link.streams", users * link.streams, MAX_USERS)
    antennas = math.prod(link.antenna_grid or [link.antennas or users * link.streams])
    if link.antennas not in (None, antennas):
        raise SfimError(f"link.antenna_grid has {antennas} antennas, but link.antennas={link.antennas}")
    return Geometry.regular(**_arguments(settings, settings.stack, link.antenna_grid, antennas) | changes)


def user_geometry(settings: TrainSettings) -> Geometry:
    user = settings.user
    antennas = math.prod(user.antenna_grid or [user.antennas])
    require(
        user.antennas in (1, settings.link.streams, antennas),  # a scenario may give an antenna for each stream
        f"user.antenna_grid has {antennas} antennas, but user.antennas={user.antennas}",
    )
    if user.antennas not in (1, antennas):
        warn(f"user.antenna_grid takes the place of user.antennas={user.antennas}: each user has {antennas} antennas")
    return Geometry.regular(**_arguments(settings, user, user.antenna_grid, antennas))


def hardware_of_ends(settings: TrainSettings) -> tuple[Hardware, Hardware]:
    """A list of losses is for the base station's layers and then a user's; or for each end, if they have as many."""
    given = settings.hardware.model_dump()
    layers = settings.stack.layers
    if given["cell"]:
        carrier_hz = settings.link.frequency_ghz * 1e9
        reading = {name: given[f"cell_{name}"] for name in CELL_READING}
        given["cell"] = load_cell(given["cell"], carrier_hz=carrier_hz, **reading, quiet=True)
    hardware = Hardware(**given)
    losses = hardware.insertion_loss_db
    if isinstance(losses, Sequence) and layers and settings.user.layers:
        if len(losses) == layers + settings.user.layers:
            at_base = replace(hardware, insertion_loss_db=losses[:layers])
            return at_base, replace(hardware, insertion_loss_db=losses[layers:])
        require(
            len(losses) == layers and layers == settings.user.layers,
            f"hardware.insertion_loss_db lists {len(losses)} layers; give one number, or the base station's {layers} "
            f"and then a user's {settings.user.layers}",
        )
    return hardware, hardware


def _remark_if_set(settings: TrainSettings, keys: Sequence[str], reason: str) -> None:
    leaves = flattened(settings.model_dump())
    if changed := [key for key in keys if leaves[key] != TRAIN_SETTINGS[key].default]:
        warn(f"{', '.join(changed)} {'has' if len(changed) == 1 else 'have'} no effect {reason}")


def _remark_on_idle_settings(settings: TrainSettings) -> None:
    """Note the settings of parts that an end does not have."""
    user = settings.user
    of_layers = ("nx", "nz", "thickness")
    if not settings.stack.layers:
        _remark_if_set(settings, [f"stack.{key}" for key in (*of_layers, "feed_gap")], "with stack.layers=0")
    if not user.layers:
        _remark_if_set(settings, [f"user.{key}" for key in of_layers], "with user.layers=0")
    if not (settings.stack.layers or user.layers):
        keys = [f"hardware.{key}" for key in ("phase_bits", "min_clearance", "insertion_loss_db", "cell")]
        _remark_if_set(settings, [*keys, "physics.conserve_energy"], "in a link without layers")
    if not user.has_end:
        _remark_if_set(settings, ["user.architecture", "user.max_offset"], "on a user with one antenna and no layers")
    elif user.architecture == "rsim":
        _remark_if_set(settings, ["user.max_offset"], "with user.architecture=rsim")


def stack_options(settings: TrainSettings) -> dict[str, Any]:
    """The arguments of a stack that `physics.*` gives."""
    given = settings.physics.model_dump(exclude={"model"})
    options = for_model(settings.physics.model, given)
    idle = [f"physics.{key}" for key in given if key not in options]
    _remark_if_set(settings, idle, f"with physics.model={settings.physics.model}")
    return options


def build_model(settings: TrainSettings, users: int) -> LinkModule:
    kind = stack_class(settings.physics.model)
    physics = stack_options(settings)
    at_base, at_users = hardware_of_ends(settings)
    _remark_on_idle_settings(settings)
    stack = kind(base_geometry(settings, users), settings.architecture, hardware=at_base, **physics)
    geometry = user_geometry(settings)
    with about(USERS_END):
        count = users if settings.user.has_end else 0
        require_memory(user_ends_needs(count, geometry))
        user_stacks = [kind(geometry, settings.user.architecture, hardware=at_users, **physics) for _ in range(count)]
    options = settings.link.model_dump(include=set(inspect.signature(LinkModule).parameters) - {"users"})
    options |= {"sensing": Sensing(**settings.sensing.model_dump()), "user_precoder": settings.user.precoder}
    model = MODULES[settings.link.direction](stack, users=users, user_stacks=user_stacks, **options)
    return model.double() if str(settings.trainer.precision).startswith("64") else model.float()
