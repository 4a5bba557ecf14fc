"""A run's settings, as a system asks for them."""

from collections.abc import Sequence
from typing import Any

from ..arguments import count_of
from ..drops.drops import Drops
from ..drops.sampling import sample_drops
from ..exceptions import require, require_type
from ..geometry import Geometry
from ..settings.composing import checked_overrides, train_settings
from ..settings.schema import DropSource, TrainSettings
from ..stack.propagation import stack_class
from ..stack.stack import Stack
from .assembly import fading_law, file_drops
from .building import base_geometry, hardware_of_ends, stack_options

_OF_ANTENNAS = ("link.antennas", "link.antenna_grid", "link.antenna_axis", "link.users")
_OF_ANY_GEOMETRY = ("link.antenna_spacing", "link.antenna_area", "link.frequency_ghz")


class Setup:
    """Builds a system's parts from the settings, so that a sweep or a figure can vary them.

    The commands give one to a system whose constructor has an argument `setup`. In Python, build it from overrides, as
    in `Setup(["stack.layers=2"])`; `Setup(["system=multiport"])` has the defaults of that system.

    Attributes:
        asked: the keys and sections that were asked for. A run notes any other one that was set.
    """

    def __init__(self, overrides: Sequence[str] | TrainSettings = ()) -> None:
        is_composed = isinstance(overrides, TrainSettings)
        self._settings: Any = overrides if is_composed else train_settings(checked_overrides(overrides))
        self.asked: set[str] = set()
        self.reports: list[str] = []

    def __repr__(self) -> str:
        return f"Setup(system={self._settings.system.name})"

    def _link(self, name: str) -> Any:
        self.asked.add(f"link.{name}")
        return getattr(self._settings.link, name)

    @property
    def users(self) -> int:
        """`link.users`."""
        return self._link("users")

    @property
    def power_dbm(self) -> float:
        """`link.power_dbm`."""
        return self._link("power_dbm")

    @property
    def noise_dbm(self) -> float:
        """`link.noise_dbm`."""
        return self._link("noise_dbm")

    @property
    def precoder(self) -> str:
        """`link.precoder`."""
        return self._link("precoder")

    @property
    def file(self) -> str | None:
        """`drops.file`."""
        return self._settings.drops.file

    def geometry(self, **changes: Any) -> Geometry:
        """From `stack.*` and the antennas' keys of `link.*`. The `changes` replace arguments of `Geometry.regular`."""
        self.asked |= {f"stack.{key}" for key in self._settings.stack.model_dump() if key not in changes}
        self.asked |= set(_OF_ANY_GEOMETRY)
        if "antennas" in changes or "antenna_grid" in changes:
            changes = {"antenna_grid": None} | changes
        else:
            self.asked |= set(_OF_ANTENNAS)
        if "layers" in changes:
            changes = {"gaps": None} | changes
        if changes.get("layers") == 0:  # sizes that are listed by layer would not fit
            changes = {"nx": 1, "nz": 1, "feed_gap": None} | changes
        return base_geometry(self._settings, self._settings.link.users, **changes)

    def stack(self, geometry: Geometry | None = None, architecture: str | Sequence[str] | None = None) -> Stack:
        """A new stack with `hardware.*` and `physics.*`; by default on `geometry()`, with the run's `architecture`."""
        settings = self._settings
        self.asked |= {"hardware", "physics"} if architecture else {"hardware", "physics", "architecture"}
        hardware, _ = hardware_of_ends(settings)
        if hardware.cell and hardware.cell.report:
            self.reports.append(hardware.cell.report)
        physics = stack_options(settings)
        geometry = self.geometry() if geometry is None else geometry
        return stack_class(settings.physics.model)(
            geometry, architecture or settings.architecture, hardware=hardware, **physics
        )

    def drops(self, count: int, seed: int, geometry: Geometry, *, users: int | None = None, **reading: Any) -> Drops:
        """The run's drops for a stack of this `geometry`: drawn from `fading`, or else read from `drops.file`.

        A file gives its first `drops.count` drops, or all. `reading` replaces keys of `drops.*`, such as `transmitter`.

        Args:
            seed: for sampled drops.
            users: the receivers in a drop, if they are not `link.users`, as with an eavesdropper.
        """
        settings = self._settings
        require_type("geometry", geometry, Geometry)
        for key in reading:
            require(key in DropSource.model_fields, f"unknown setting drops.{key}")
        users = self.users if users is None else count_of("users", users)
        if self.file is None:
            self.asked |= {"scenario", "fading"}
            law = fading_law(settings.fading)
            near_field = settings.physics.near_field
            return sample_drops(count, geometry, users=users, seed=seed, fading=law, near_field=near_field)
        self.asked |= {f"drops.{key}" for key in DropSource.model_fields if key not in reading}
        source = settings.drops.model_copy(update=reading)
        drops = file_drops(source, geometry, None, users, settings.seed)
        assert drops is not None
        require(drops.users == users, f"{source.file} has {drops.users} users in a drop; set link.users to that")
        self.reports.append(str(drops.report))
        return drops
