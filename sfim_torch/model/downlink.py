"""The whole link: transmitter, stack, users and noise."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..drops.drops import Drops
from ..exceptions import require, require_type, warn
from ..geometry import direction
from ..physics.backends import choose
from ..physics.channel import UserChannel
from ..physics.rates import SERVED_RATE, dbm_to_watts, gain_db, over_tones, user_rates
from .band import Band
from .holding import Holding
from .hooks import is_unchanged
from .impairments import Impairments, Perturbation
from .reception import Reception
from .sensing import Sensing
from .stack import Stack
from .transmitter import DigitalPrecoder, PowerAllocation
from .variables import BLOCKS, Block, Blocks, Variables

_TRANSMITTERS = {"power": PowerAllocation, "digital": DigitalPrecoder}


class Downlink(nn.Module):
    """The rates of `users` users served through `stack`.

    Args:
        users: defaults to the number of antennas.
        precoder: `power` (antenna k carries user k) or `digital` (a full matrix).
        subcarriers, bandwidth_mhz: that many tones, evenly spaced about the carrier. They share the power budget and
            the noise, and a user's rate is the mean over them.
        subcarrier_hz: any tones, in place of those two.
        sensing: targets, and the least gain toward them.
    """

    def __init__(
        self,
        stack: Stack,
        *,
        users: int | None = None,
        power_dbm: float = 25.0,
        noise_dbm: float = -104.0,
        precoder: Literal["power", "digital"] = "power",
        subcarriers: int = 1,
        bandwidth_mhz: float | None = None,
        subcarrier_hz: Sequence[float] | None = None,
        sensing: Sensing | None = None,
    ) -> None:
        super().__init__()
        require_type("stack", stack, Stack)
        require(precoder in _TRANSMITTERS, f"precoder must be power or digital, not {precoder!r}")
        self.stack, self.precoder = stack, precoder
        self.users = stack.geometry.antennas if users is None else users
        self.max_power_w, self.noise_w = dbm_to_watts(power_dbm), dbm_to_watts(noise_dbm)
        self.sensing = Sensing() if sensing is None else sensing
        require_type("sensing", self.sensing, Sensing)
        self.band = Band.regular(subcarriers, bandwidth_mhz, stack.geometry)
        if bandwidth_mhz and not self.band:
            warn("link.bandwidth_mhz has no effect with one subcarrier; set link.subcarriers")
        if subcarrier_hz is not None:
            require(self.band is None, "give either subcarriers and bandwidth_mhz, or subcarrier_hz")
            self.band = Band(subcarrier_hz, stack.geometry)
        like, tones = next(iter(stack)).phase, (len(self.band),) if self.band else ()
        self.transmitter = _TRANSMITTERS[precoder](len(like), self.users, stack.geometry.antennas, tones).to(like)

    @property
    def subcarrier_hz(self) -> tuple[float, ...]:
        """The frequency of each tone; without subcarriers, the carrier's."""
        return self.band.hz if self.band else (self.stack.geometry.frequency_hz,)

    def forward(
        self, drops: Drops | UserChannel, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K] rates in bit/s/Hz: of the model's parameters, or of `variables` in their place.

        Either are held to ±max_offset and the power budget; the hardware's other limits are left to `project`.
        """
        with self._using(variables):
            return over_tones(user_rates(self.received(drops, error)))

    def received(
        self, drops: Drops | UserChannel, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K, K] complex: the amplitude at user k of user i's stream, over that of the noise.

        With subcarriers it is [D, F, K, K], over the noise of one tone.
        """
        with self._using(variables):
            heard = self._heard(drops, error)
        return heard[..., : self.users, :] if self.sensing else heard

    def target_gain_db(
        self, drops: Drops | UserChannel, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, T]: the power toward each target of `sensing`, over the power budget."""
        require(self.sensing, "target_gain_db needs targets, in sensing.azimuth_deg and sensing.zenith_deg")
        with self._using(variables):
            return gain_db(self._heard(drops, error)[..., self.users :, :])

    def _using(self, variables: Variables | None) -> AbstractContextManager[None]:
        return nullcontext() if variables is None else self.holding(self.split(variables))

    def _heard(self, drops: Drops | UserChannel, error: Perturbation | None) -> Tensor:
        """What the users, and after them the targets, get of each stream."""
        require_type("drops", drops, Drops, UserChannel)
        channel = self.prepare(drops) if isinstance(drops, Drops) else drops
        require(
            channel.paths.shape[1] == self.users + len(self.sensing) and (self.band or channel.tones is None),
            "these drops were prepared for other users, targets or subcarriers; use this model's prepare",
        )
        if self.band:
            return self.band.transfer(self.stack, channel, self.transmitter(), error)
        return self.stack(channel, self.transmitter(), error)

    def reception(self, channel: UserChannel, error: Perturbation | None = None, *, own: bool = False) -> Reception:
        """All that an objective may ask for. With `own`, the rates come from calling the model once more."""
        transmitter, arguments = self.transmitter, (channel,) if error is None else (channel, error)
        weights, received, gains = transmitter.weights, None, None
        if self.sensing:
            received, lit = self._heard(channel, error).split([self.users, len(self.sensing)], -2)
            gains = gain_db(lit)
        stock = getattr(self.received, "__func__", None) is Downlink.received
        if received is None or not stock:
            received = self.received(*arguments)
        rates = self(*arguments) if own else None
        # A rate kernel has no second derivatives, so it must not follow a user's own code, which may have them.
        stock = stock and is_unchanged(self.stack, Stack, "forward", "transfer")
        backend = choose(self.stack.backend, received) if stock else "reference"
        return Reception(
            received, lambda: self.max_power_w * transmitter.shares(weights), rates, gains, backend=backend
        )

    def example_reception(self) -> Reception:
        """Made-up values in the shapes of `reception`, to try an objective on, with more drops than users."""
        like, users = self.transmitter.weights, self.users
        power_w = like.new_full((users + 1, users), self.max_power_w / users, requires_grad=True)
        received = like.new_ones(users + 1, *self.transmitter.tones, users, users, requires_grad=True) * (1 + 1j)
        gains = like.new_ones(users + 1, len(self.sensing), requires_grad=True) if self.sensing else None
        return Reception(received, lambda: power_w, None, gains)

    def power_flow(self, drops: Drops) -> dict[str, Tensor]:
        """Where the power goes; see `Evaluation`."""
        if self.band:
            return self.band.power_flow(self.stack, self.transmitter(), user_rates(self.received(drops)) > SERVED_RATE)
        return self.stack.power_flow(self.transmitter(), self(drops) > SERVED_RATE)

    def prepare(self, drops: Drops) -> UserChannel:
        """`drops` converted once, for use in their place in a loop."""
        require(drops.users == self.users, f"the drops have {drops.users} users; the link has {self.users}")
        scale = math.sqrt(self.max_power_w / self.noise_w * len(self.subcarrier_hz))
        channel = self.stack.channel(drops, self.transmitter.weights, scale)
        if self.band:
            if (delays := drops.delays()) is None:
                warn(
                    "these drops have no delays (delay_s; in a path table also delay_us or delay_ns), so all paths "
                    "arrive together: the subcarriers show the stack's beam squint, but no frequency-selective fading"
                )
            channel = channel.with_tones(delays, self.band.detuning_hz())
        return channel.with_targets(direction(*self.sensing.stored_angles())) if self.sensing else channel

    def check(self, drops: Drops) -> None:
        """Refuse now the delays and distances that `prepare` would refuse in a later batch."""
        if self.band:
            drops.delays()
        if self.stack.near_field:
            drops.curvature(self.stack.geometry)

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, but probably not meant."""
        self.stack.remark_on(drops)
        self.sensing.remark()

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
        streams = (*self.transmitter.tones, self.users, geometry.antennas)
        for name, value, shape in zip(BLOCKS, variables, (surface, streams, surface), strict=True):
            require_type(f"variables.{name}", value, Tensor)
            expected = f"[drops, {', '.join(map(str, shape))}]"
            require(
                value.shape[1:] in (shape, shape[-2:]),
                f"variables.{name} has shape {list(value.shape)}; expected {expected}",
            )
            usable = value.is_floating_point() or (name == "power" and value.is_complex())
            require(usable, f"variables.{name} cannot be {value.dtype}")
        rows = [len(value) for value in variables]
        require(set(rows) <= {1, max(rows)}, f"the variables' blocks have {rows} rows; each needs the same, or 1")
        return variables._replace(power=self.transmitter.spread(variables.power)).expand(max(rows))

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
        counts = {"subcarriers": len(self.band or ()), "targets": len(self.sensing)}
        more = "".join(f", {name}={count}" for name, count in counts.items() if count)
        return f"users={self.users}, power_dbm={power:.4g}, noise_dbm={noise:.4g}{more}"


def _level(height: Tensor) -> Tensor:
    """[D, 1]: the mean of `height` [D, N], without rounding error where it is flat."""
    first = height[:, :1].detach()
    return first + (height - first).mean(1, keepdim=True)
