"""The whole link: transmitter, stack, users and noise."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..drops.drops import Drops
from ..exceptions import require, require_type
from ..physics.channel import UserChannel
from ..physics.rates import dbm_to_watts, user_rates
from .holding import Holding
from .impairments import Impairments, Perturbation
from .reception import Reception
from .stack import Stack
from .transmitter import DigitalPrecoder, PowerAllocation
from .variables import BLOCKS, Block, Blocks, Variables

_TRANSMITTERS = {"power": PowerAllocation, "digital": DigitalPrecoder}


class Downlink(nn.Module):
    """The rates of `users` users served through `stack`.

    Args:
        users: defaults to the number of antennas.
        precoder: `power` (antenna k carries user k) or `digital` (a full matrix).
    """

    def __init__(
        self,
        stack: Stack,
        *,
        users: int | None = None,
        power_dbm: float = 25.0,
        noise_dbm: float = -104.0,
        precoder: Literal["power", "digital"] = "power",
    ) -> None:
        super().__init__()
        require_type("stack", stack, Stack)
        require(precoder in _TRANSMITTERS, f"precoder must be power or digital, not {precoder!r}")
        self.stack, self.precoder = stack, precoder
        self.users = stack.geometry.antennas if users is None else users
        self.max_power_w, self.noise_w = dbm_to_watts(power_dbm), dbm_to_watts(noise_dbm)
        like = next(iter(stack)).phase
        self.transmitter = _TRANSMITTERS[precoder](len(like), self.users, stack.geometry.antennas).to(like)

    def forward(
        self, drops: Drops | UserChannel, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K] rates in bit/s/Hz: of the model's parameters, or of `variables` in their place.

        Either are held to ±max_offset and the power budget; the hardware's other limits are left to `project`.
        """
        if variables is None:
            return user_rates(self.received(drops, error))
        with self.holding(self.split(variables)):
            return user_rates(self.received(drops, error))

    def received(
        self, drops: Drops | UserChannel, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K, K] complex: the amplitude at user k of user i's stream, over that of the noise."""
        if variables is not None:
            with self.holding(self.split(variables)):
                return self.received(drops, error)
        return self.stack(self.prepare(drops) if isinstance(drops, Drops) else drops, self.transmitter(), error)

    def reception(self, channel: UserChannel, error: Perturbation | None = None, *, own: bool = False) -> Reception:
        """All that an objective may ask for. With `own`, the rates come from calling the model once more."""
        transmitter, arguments = self.transmitter, (channel,) if error is None else (channel, error)
        weights = transmitter.weights

        def power_w() -> Tensor:
            return self.max_power_w * transmitter.sent(weights)[..., None].flatten(2).square().sum(2)

        return Reception(self.received(*arguments), power_w, self(*arguments) if own else None)

    def example_reception(self) -> Reception:
        """Made-up values in the shapes of `reception`, to try an objective on, with more drops than users."""
        like, users = self.transmitter.weights, self.users
        power_w = like.new_full((users + 1, users), self.max_power_w / users, requires_grad=True)
        return Reception(like.new_ones(users + 1, users, users, requires_grad=True) * (1 + 1j), lambda: power_w)

    def prepare(self, drops: Drops) -> UserChannel:
        """`drops` converted once, for use in their place in a loop."""
        require(drops.users == self.users, f"the drops have {drops.users} users; the link has {self.users}")
        scale = math.sqrt(self.max_power_w / self.noise_w)
        return UserChannel.of(drops, self.stack.geometry.atom_xz, self.transmitter.weights, scale)

    def draw_errors(self, errors: Impairments, random: np.random.Generator, count: int) -> Perturbation:
        return errors.draw(
            random, count, self.stack.geometry, self.users, self.transmitter.weights, self.stack.radiators
        )

    def _places(self) -> dict[Block, list[tuple[nn.Module, str]]]:
        layers = list(self.stack)
        places: dict[Block, list[tuple[nn.Module, str]]] = {
            "offsets": [(layer, "offset") for layer in layers if layer.motion != "rigid"],
            "power": [(self.transmitter, "weights")],
            "phases": [(layer, "phase") for layer in layers],
        }
        return {block: group for block, group in places.items() if group}

    def blocks(self) -> dict[Block, list[nn.Parameter]]:
        """The parameters of each block that has any."""
        return {block: [getattr(*place) for place in group] for block, group in self._places().items()}

    def holding(self, blocks: Blocks, *, within_limits: bool = False) -> Holding:
        """A context in which `blocks` stand in for the parameters.

        The modules are then called as always, so a user's subclasses and hooks take part and see these values.
        They are `clamped` first, unless `within_limits` promises that there is no need.
        """
        values, blocks = [], blocks if within_limits else self.clamped(blocks)
        for block, group in self._places().items():
            for (module, name), value in zip(group, blocks[block], strict=True):
                require(not hasattr(type(module), name), "a parametrized layer cannot take other variables")
                values += [(vars(module), name, value), (vars(module), "within_limits", True)]
        return Holding(values)

    def split(self, variables: Variables, dtype: torch.dtype | None = None) -> dict[Block, list[Tensor]]:
        """`variables` in the shapes of the parameters and on their device, differentiably.

        Unless `dtype` is given, the precision is that of the model or the phases, whichever is higher.
        """
        offsets, power, phases = self._checked(variables)
        like = self.transmitter.weights
        place = like.device, dtype or torch.promote_types(like.dtype, phases.dtype)
        blocks: dict[Block, list[Tensor]] = {
            "offsets": [
                (height if motion == "morph" else _level(height)).to(*place)
                for motion, height in zip(self.stack.motions, offsets.unbind(1), strict=True)
                if motion != "rigid"
            ],
            "power": [self.transmitter.weights_for(power).to(*place)],
            "phases": list(phases.to(*place).unbind(1)),
        }
        return {block: group for block, group in blocks.items() if group}

    def _checked(self, variables: Variables) -> Variables:
        """`variables` with the same number of rows in each block."""
        require_type("variables", variables, Variables)
        geometry = self.stack.geometry
        surface = (geometry.layers, geometry.atoms)
        for name, value, shape in zip(
            BLOCKS, variables, (surface, (self.users, geometry.antennas), surface), strict=True
        ):
            require_type(f"variables.{name}", value, Tensor)
            expected = f"[drops, {', '.join(map(str, shape))}]"
            require(value.shape[1:] == shape, f"variables.{name} has shape {list(value.shape)}; expected {expected}")
            usable = value.is_floating_point() or (name == "power" and value.is_complex())
            require(usable, f"variables.{name} cannot be {value.dtype}")
        rows = [len(value) for value in variables]
        require(set(rows) <= {1, max(rows)}, f"the variables' blocks have {rows} rows; each needs the same, or 1")
        return Variables(*(value.expand(max(rows), -1, -1) for value in variables))

    def join(self, blocks: Blocks) -> Variables:
        """The inverse of `split`."""
        rows = max(len(value) for group in blocks.values() for value in group)  # a layer with one row serves all drops
        phases = torch.stack([phase.expand(rows, -1) for phase in blocks["phases"]], 1)
        moving, weights = iter(blocks.get("offsets", ())), blocks["power"][0]
        flat = torch.zeros_like(phases[:, 0])
        offsets = [flat if motion == "rigid" else next(moving).expand_as(flat) for motion in self.stack.motions]
        return Variables(
            torch.stack(offsets, 1),
            self.transmitter.excitation_for(weights.expand(rows, *weights.shape[1:]).clone()),
            phases,
        )

    def clamped(self, blocks: Blocks) -> Blocks:
        """What the forward pass makes of `blocks`: they are held to ±max_offset and the power budget.

        The gradient is the true one, as a line search needs; on a limit it is that from inside.
        """
        limit, result = self.stack.geometry.max_offset, dict(blocks)
        result["power"] = [self.transmitter.sent(blocks["power"][0])]
        if "offsets" in blocks:
            result["offsets"] = [
                torch.where(y.abs() > limit, y.detach().clamp(-limit, limit), y) for y in blocks["offsets"]
            ]
        return result

    @torch.no_grad()
    def variables(self) -> Variables:
        """A copy of the values that the forward pass uses."""
        return self.join(self.clamped(self.blocks()))

    @torch.no_grad()
    def assign(self, variables: Variables) -> None:
        """Copy `variables` into the parameters, for any number of drops.

        The parameter objects stay, so optimizers keep them. One with state for another number of drops must be rebuilt.
        """
        values = self.split(variables, self.transmitter.weights.dtype)
        for block, parameters in self.blocks().items():
            for parameter, value in zip(parameters, values[block], strict=True):
                # Unlike `.data =`, `set_` makes autograd forget the old shape, which a live graph would keep.
                parameter.set_(value.clone(memory_format=torch.contiguous_format))  # type: ignore[call-overload]
                parameter.grad = None

    def projected(self, block: Block, values: Sequence[Tensor], *, snap: bool) -> list[Tensor]:
        """One block, in the shapes of its parameters, moved inside its limits."""
        if block == "power":
            return [self.transmitter.projected(values[0])]
        if block == "offsets":
            return self.stack.mechanics.project(values, snap=snap)
        return [self.stack.hardware.nearest_phase(phase) if snap else phase for phase in values]

    def project(self, variables: Variables, *, snap: bool = False) -> Variables:
        """`variables` moved inside every constraint, differentiably; with `snap`, also onto discrete values."""
        blocks = self.split(variables)
        return self.join({block: self.projected(block, values, snap=snap) for block, values in blocks.items()})

    def project_(self, *, snap: bool = False) -> None:
        """`project` for the parameters, in place; call it after each optimizer step."""
        self.stack.project_(snap=snap)
        self.transmitter.project_()

    def extra_repr(self) -> str:
        power, noise = (10 * math.log10(watts) + 30 for watts in (self.max_power_w, self.noise_w))
        return f"users={self.users}, power_dbm={power:.4g}, noise_dbm={noise:.4g}"


def _level(height: Tensor) -> Tensor:
    """[D, 1]: the mean of `height` [D, N], without rounding error where it is flat."""
    first = height[:, :1].detach()
    return first + (height - first).mean(1, keepdim=True)
