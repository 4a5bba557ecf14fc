"""The variables of a link as a solver sees them: their blocks, limits and starting points, and nothing else."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..arguments import require_precision
from ..exceptions import require, require_type
from .link import Link
from .places import Holding, Place, replace_values, require_untied
from .surface import Array, Surface
from .variables import Block, Blocks, Variables

_SMALL = 4  # antennas for each stream


class Space:
    """Variables have two forms. `Variables` have the same shapes in every architecture, and `Blocks` have those of
    the parameters. `split` and `join` convert between them.

    Attributes:
        blocks: those that have any parameters.
        discrete: those whose values the hardware restricts to a set.
        has_flexible_array: whether an end is a bare array whose antennas each move on their own.
        has_small_precoder: whether the base station sends through a digital precoder, few antennas and no layers, to
            one antenna for each stream.
        streams: of all users.
        budgets: how many senders have a power budget of their own.
        facing_layers: how many layers a signal passes if both ends have some, and otherwise 0.
        signed_power: whether a weight of the block `power` may be negative.
        power_parts: among how many frequencies each stream's power is shared.
        backend: the one that the model asks for.
    """

    def __init__(self, link: Link) -> None:
        self._sender = link.sender
        self._stacks = link.stacks
        self._mechanics = [stack.mechanics for stack in self._stacks]
        self._surfaces = [surface for stack in self._stacks for surface in stack.surfaces]
        self._layers = [layer for stack in self._stacks for layer in stack]
        self._hardware = [stack.hardware_of(layer) for stack in self._stacks for layer in stack]  # of each layer
        self._moving = [surface for surface in self._surfaces if surface.motion != "rigid"]
        self._free_arrays = [each for each in self._moving if isinstance(each, Array) and each.motion == "morph"]
        self.has_flexible_array = bool(self._free_arrays)
        places: dict[Block, list[Place]] = {
            "offsets": [Place(surface, "offset") for surface in self._moving],
            "power": [Place(link.sender, "weights")],
            "phases": [Place(layer, "phase") for layer in self._layers],
        }
        self._places = {block: group for block, group in places.items() if group}
        self._all_places = [place for group in self._places.values() for place in group]
        self._surface_shape = link.surface_shape
        self.blocks = tuple(self._places)
        self.backend = link.base.backend
        restricted = {block for stack in self._stacks for block in stack.hardware.discrete}
        self.discrete = tuple(block for block in self.blocks if block in restricted)
        self.streams = link.sender.streams
        self.budgets = link.sender.senders
        at_base = link.base.geometry.layers
        at_users = max((own.geometry.layers for own in link.users.stacks), default=0)
        self.facing_layers = at_base + at_users if at_base and at_users else 0
        bare = link.direction.base_sends and link.sender.signed and not at_base
        one_each = link.users.count * link.users.antennas == self.streams
        self.has_small_precoder = bare and one_each and link.sender.antennas <= _SMALL * self.streams
        self.signed_power = link.sender.signed
        self.power_parts = link.sender.frequencies

    @property
    def like(self) -> Tensor:
        """A tensor with the model's device and precision."""
        return self._sender.weights

    def check_solvable(self) -> None:
        """Refuse a model whose parameters cannot each take the values that a solver finds."""
        for place in self._all_places:
            place.require_stored()
        require_untied(self._all_places)

    def check_limits(self) -> None:
        """Refuse limits that would leave a solver nothing to do with them."""
        levels = any(stack.hardware.offset_levels for stack in self._stacks)
        require(self._moving or not levels, "hardware.offset_levels needs layers that move, and these are all rigid")
        for mechanics in self._mechanics:
            mechanics.check_use()

    def parameters(self) -> dict[Block, list[nn.Parameter]]:
        return {block: [place.value for place in group] for block, group in self._places.items()}

    def split(self, variables: Variables, dtype: torch.dtype | None = None) -> dict[Block, list[Tensor]]:
        """`variables` in the shapes of the parameters and on their device, differentiably.

        Unless `dtype` is given, the precision is that of the model or the phases, whichever is higher.
        """
        offsets, power, phases = self._checked(variables)
        require_precision(self.like.dtype)
        device = self.like.device
        dtype = dtype or torch.promote_types(self.like.dtype, phases.dtype)
        blocks: dict[Block, list[Tensor]] = {"offsets": [], "phases": []}
        blocks["power"] = [self._sender.weights_for(power).to(device, dtype)]
        rows = zip(self._surfaces, offsets.unbind(1), phases.to(device, dtype).unbind(1), strict=True)
        for surface, height, phase in rows:
            if surface.size < height.shape[1]:
                height = height[:, : surface.size]
                phase = phase[:, : surface.size]
            if surface.motion != "rigid":
                blocks["offsets"].append((height if surface.motion == "morph" else _level(height)).to(device, dtype))
            if not isinstance(surface, Array):
                blocks["phases"].append(phase)
        return {block: blocks[block] for block in self.blocks}

    def _checked(self, variables: Variables) -> Variables:
        """`variables` with the same number of rows in each block."""
        require_type("variables", variables, Variables)
        shapes = {"offsets": self._surface_shape, "power": self._sender.shape, "phases": self._surface_shape}
        for name, value in variables._asdict().items():
            require_type(f"variables.{name}", value, Tensor)
            shape = shapes[name]
            require(
                value.shape[1:] in (shape, shape[-2:]),
                f"variables.{name} has shape {list(value.shape)}; expected [drops, {', '.join(map(str, shape))}]",
            )
            usable = value.is_floating_point() or (name == "power" and value.is_complex())
            require(usable, f"variables.{name} cannot be {value.dtype}")
        rows = [len(value) for value in variables]
        require(set(rows) <= {1, max(rows)}, f"the variables' blocks have {rows} rows; each needs the same, or 1")
        power = variables.power
        if power.is_floating_point():  # as from a network under autocast, it may be in half precision
            power = power.to(torch.promote_types(power.dtype, torch.float32))
        return variables._replace(power=self._sender.spread(power)).expand(max(rows))

    def join(self, blocks: Blocks) -> Variables:
        """The inverse of `split`."""
        rows = max(len(value) for group in blocks.values() for value in group)  # a layer with one row serves all drops
        weights = blocks["power"][0]
        power = self._sender.excitation_for(weights.expand(rows, *weights.shape[1:]).clone())
        offsets = self._padded(blocks.get("offsets", ()), self._moving, weights.new_zeros(rows, 1))
        return Variables(
            offsets, power, self._padded(blocks.get("phases", ()), self._layers, weights.new_zeros(rows, 1))
        )

    def _padded(self, values: Sequence[Tensor], owners: Sequence[Surface], zeros: Tensor) -> Tensor:
        """[D, L, N], from the `values` of some surfaces, their `owners`. All else is 0, like `zeros` [D, 1]."""
        remaining = iter(values)
        width = self._surface_shape[1]
        rows = []
        for surface in self._surfaces:
            own = next(remaining).expand(len(zeros), surface.size) if surface in owners else zeros.expand(-1, width)
            rows.append(own if own.shape[1] == width else pad(own, (0, width - own.shape[1])))
        return torch.stack(rows, 1)

    def clamped(self, blocks: Blocks) -> Blocks:
        """What the forward pass makes of `blocks`: they are held to ±max_offset and the power budget.

        The gradient is the true one, as a line search needs; on a limit it is that from inside.
        """
        result = dict(blocks)
        result["power"] = [self._sender.within_budget(blocks["power"][0])]
        if self._moving:
            pairs = zip(blocks["offsets"], self._moving, strict=True)
            result["offsets"] = [_clamped(offset, surface.max_offset) for offset, surface in pairs]
        return result

    def holding(self, blocks: Blocks, *, clamp: bool = True) -> Holding:
        """A context in which `blocks` stand in for the parameters. Without `clamp` they must be `clamped` already.

        The modules are then called as always, so a user's subclasses and hooks take part and see these values.
        """
        values = self._flat(self.clamped(blocks) if clamp else blocks)
        require_untied(self._all_places, values)
        pairs = [pair for pair in zip(self._all_places, values, strict=True) if pair[0].must_take(pair[1])]
        return Holding([place for place, _ in pairs], [value for _, value in pairs])

    def holding_moduli(self, moduli: Sequence[Tensor]) -> Holding:
        """A context in which each layer that is called multiplies its atoms' coefficients by `moduli` [D, N]."""
        return Holding([layer.modulus_place() for layer in self._layers], moduli)

    @torch.no_grad()
    def variables(self) -> Variables:
        """A copy of the values that the forward pass uses."""
        require_precision(self.like.dtype)
        return self.join(self.clamped(self.parameters()))

    @torch.no_grad()
    def assign(self, variables: Variables) -> None:
        values = self._flat(self.split(variables, self.like.dtype))
        for place in self._all_places:
            place.require_stored()
        require_untied(self._all_places, values)
        for place, value in zip(self._all_places, values, strict=True):
            replace_values(place.value, value)

    def _flat(self, blocks: Blocks) -> list[Tensor]:
        return [value for block in self.blocks for value in blocks[block]]

    def _offsets_by_stack(self, offsets: Iterable[Tensor]) -> list[list[Tensor]]:
        remaining = iter(offsets)
        return [[next(remaining) for motion in each.motions if motion != "rigid"] for each in self._mechanics]

    def projected(self, block: Block, values: Sequence[Tensor], *, snap: bool) -> list[Tensor]:
        """One block, in the shapes of its parameters, moved inside its limits; with `snap`, onto discrete values."""
        if block == "power":
            return [self._sender.projected(values[0])]
        if block == "offsets":
            pairs = zip(self._mechanics, self._offsets_by_stack(values), strict=True)
            return [offset for mechanics, own in pairs for offset in mechanics.project(own, snap=snap)]
        if not snap:
            return list(values)
        return [hardware.nearest_phase(phase) for hardware, phase in zip(self._hardware, values, strict=True)]

    def project_(self, block: Block, values: Sequence[Tensor], *, snap: bool) -> None:
        """`projected`, in place."""
        if block == "offsets":  # every step projects them, mostly by a clamp alone
            for mechanics, own in zip(self._mechanics, self._offsets_by_stack(values), strict=True):
                mechanics.project_(own, snap=snap)
            return
        for value, projected in zip(values, self.projected(block, values, snap=snap), strict=True):
            value.copy_(projected)

    def project(self, variables: Variables, *, snap: bool) -> Variables:
        blocks = self.split(variables)
        return self.join({block: self.projected(block, values, snap=snap) for block, values in blocks.items()})

    def buildable(self, variables: Variables) -> Variables:
        """`variables` projected again in float64, where the constraints must hold, with phases in [0, 2π)."""
        exact = self.project(variables._replace(phases=variables.phases.double()), snap=True)
        return exact._replace(phases=self._stored_phases(exact.phases))

    def _stored_phases(self, phases: Tensor) -> Tensor:
        """`phases` [D, L, N] as a design holds them."""
        of_layers = [
            row for surface, row in zip(self._surfaces, phases.unbind(1), strict=True) if surface in self._layers
        ]
        rows = zip(self._layers, self._hardware, of_layers, strict=True)
        stored = [hardware.stored_phase(row[:, : layer.size]) for layer, hardware, row in rows]
        return self._padded(stored, self._layers, phases.new_zeros(len(phases), 1))

    def equal_split(self) -> Tensor:
        """One row of the block `power`, in complex128 on the CPU, in which all streams get the same."""
        return self._sender.equal_split()

    def at_full_power(self, power: Tensor) -> Tensor:
        """The block `power`, scaled so that each sender who sends at all spends the whole budget."""
        return self._sender.divided(power, self._sender.spent(power).sqrt().clamp(min=1e-12))

    def within_budget(self, power: Tensor) -> Tensor:
        """The block `power`, scaled down for each sender who spends more than the budget."""
        return self._sender.divided(power, self._sender.spent(power).sqrt().clamp(min=1))

    def random_shapes(self, random: np.random.Generator) -> Tensor:
        """[L, N] float64 offsets: uniform over their range for the antennas of a bare array, and 0 for layers."""
        ranges = [surface.max_offset if surface in self._free_arrays else 0.0 for surface in self._surfaces]
        return torch.from_numpy(random.uniform(-1, 1, self._surface_shape) * np.array(ranges)[:, None])

    def lens_phases(self, strength: float) -> Tensor:
        """[L, N] float64 phases that guide the power through the layers; see `Stack.guiding_phases`."""
        lenses = [lens[None] for stack in self._stacks for lens in stack.guiding_phases(strength)]
        sized = [lens[:, : layer.size] for lens, layer in zip(lenses, self._layers, strict=True)]
        return self._padded(sized, self._layers, torch.zeros(1, 1, dtype=torch.float64, device="cpu"))[0]

    def random_start(self, randoms: Iterable[np.random.Generator]) -> Variables:
        """A row from each generator: uniform random phases, flat layers and equal power."""
        draws = [random.uniform(-math.pi, math.pi, self._surface_shape) for random in randoms]
        phases = torch.from_numpy(np.stack(draws)).to(self.like)
        power = self.equal_split().to(self.like.device, self.like.dtype.to_complex())
        return Variables(torch.zeros_like(phases), power, phases).expand(len(phases))


def _clamped(offset: Tensor, limit: float) -> Tensor:
    return torch.where(offset.abs() > limit, offset.detach().clamp(-limit, limit), offset)


def _level(height: Tensor) -> Tensor:
    """[D, 1]: the mean of `height` [D, N], without rounding error where it is flat."""
    first = height[:, :1].detach()
    return first + (height - first).mean(1, keepdim=True)
