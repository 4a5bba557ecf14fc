"""The frequencies of a link: the carrier alone, or subcarriers.

Inside a link every signal has an axis of F tones, and F is 1 on the carrier. Users see that axis only where there
are subcarriers, in `received`, in the excitation and in the variables.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import count_of, number_of, numbers_of
from ..batches import slices
from ..drops.drops import Drops
from ..exceptions import require, warn
from ..fast.cascade import Cascade, Tones
from ..fast.rules import can_interpolate_tones, can_skip_stack_call
from ..geometry import Geometry
from ..limits import MAX_SUBCARRIERS, check_limit
from ..operators.channel import UserChannel, inserted, interpolated
from ..physics.cell import Cell
from ..physics.interpolation import chebyshev_nodes, node_weights, ray_lengths
from ..shortcuts import Constants, Derived, Memo
from ..stack.frequency import at_frequency
from ..stack.impairments import Perturbation
from ..stack.stack import Stack
from ..variables.view import by_row
from .transmitter import Transmitter

_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-15}  # the second is below rounding, so stored rates are exact
_HOP_COST = 8  # building a hop costs as much as sending this many streams through it
_MAX_NODES = 128
_MANY_TONES = 32
_KEPT_ENDS = 16
_NUMBERS_AT_ONCE = 2**22  # in the fields and the rigid hops' matrices of one launch


class BandChannel(NamedTuple):
    """The users' channel at the carrier, and `gains` [D, K, I, F] of its paths on the subcarriers, if there are any."""

    channel: UserChannel
    gains: Tensor | None = None

    def repeated(self, copies: int) -> Self:
        """With each drop in `copies` consecutive rows."""
        if copies == 1:
            return self
        rows = torch.arange(len(self.channel), device=self.channel.paths.device).repeat_interleave(copies)
        return type(self)(self.channel.take(rows), None if self.gains is None else self.gains[rows])

    def with_elements(self, rows: Tensor, paths: int) -> Self:
        """As in `UserChannel`."""
        channel = self.channel.with_elements(rows, paths)
        if self.gains is None:
            return type(self)(channel)
        gains = inserted(self.gains, rows.shape[1], paths, rows.shape[2])
        return type(self)(channel, gains.expand(len(channel), -1, -1, -1))


class Band:
    """The carrier alone.

    Attributes:
        hz: the frequency of each tone.
        axis: the shape that the tones add to what users see: () here, and (F,) with subcarriers.
    """

    axis: tuple[int, ...] = ()

    def __init__(self, carrier_hz: float) -> None:
        self.hz: tuple[float, ...] = (carrier_hz,)

    def __len__(self) -> int:
        return len(self.hz)

    def with_axis(self, values: Tensor) -> Tensor:
        """[D, F, ...], from the form that users see."""
        return values if self.axis else values.unsqueeze(1)

    def as_users_see(self, values: Tensor) -> Tensor:
        """The inverse of `with_axis`."""
        return values if self.axis else values.squeeze(1)

    def each_antenna(self, antennas: int, like: Tensor) -> Tensor:
        """The excitation with one unit stream from each antenna, on every tone. It gives an end's response."""
        identity = torch.eye(antennas, dtype=like.dtype.to_complex(), device=like.device)
        return identity.expand(1, *self.axis, -1, -1)

    def check(self, drops: Drops, cells: Sequence[Cell]) -> None:
        """Refuse, before any work, drops that `converted` would refuse, and cells that are not known in this band."""

    def remark_on(self, passes: int, cells: Sequence[Cell]) -> None:
        """Note what is allowed, but probably not meant."""

    def converted(self, channel: UserChannel, drops: Drops) -> BandChannel:
        """For the `channel` of `drops`, which may have further receivers after the users."""
        return BandChannel(channel)

    def passes(self, stack: Stack, streams: int, dtype: torch.dtype) -> int:
        """At how many frequencies `transfer` computes the stack."""
        return 1

    def transfer(self, stack: Stack, users: BandChannel, excitation: Tensor, error: Perturbation | None) -> Tensor:
        """[D, F, K, S]: what the receivers get on each tone, for an `excitation` as users see it."""
        return stack(users.channel, excitation, error).unsqueeze(1)

    def as_cascade(self, stack: Stack, users: BandChannel, excitation: Tensor) -> Cascade | None:
        """`transfer` as one CPU kernel; None unless that is known to do the same."""
        return _cascade_on_tones(stack, users.channel, excitation.unsqueeze(1), Tones([1.0]), None)

    def power_flow(self, stack: Stack, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        """`stack.power_flow` for such an `excitation`, and `served` [D, F, S]."""
        return stack.power_flow(excitation, served.squeeze(1))

    def excitation_from(self, power: Tensor, old_hz: Sequence[float], sender: Transmitter) -> Tensor:
        """A block `power` that is for the tones `old_hz`, moved to this band.

        Each new tone takes the excitation of the nearest old one, and each sender's total power stays the same.
        """
        power = power.reshape(len(power), len(old_hz), *power.shape[-2:])
        if not self.has_tones(old_hz):
            old = torch.tensor(old_hz, dtype=torch.float64, device="cpu")
            chosen = power[:, (old.new_tensor(self.hz)[:, None] - old).abs().argmin(1)]
            growth = sender.spent(chosen) / sender.spent(power)
            power = sender.divided(chosen, torch.where(growth > 0, growth, 1).sqrt())
        return self.as_users_see(power)

    def has_tones(self, hz: Sequence[float]) -> bool:
        pairs = zip(self.hz, hz, strict=False)
        return len(hz) == len(self) and all(math.isclose(own, other, rel_tol=1e-12) for own, other in pairs)

    @property
    def bandwidth_mhz(self) -> float | None:
        """The band that the tones would fill if they were evenly spaced; None for a single one."""
        count = len(self)
        return round((max(self.hz) - min(self.hz)) / 1e6 * count / (count - 1), 9) if count > 1 else None


class _Nodes(NamedTuple):
    """Frequency `ratios` that stand for all tones, for rays with the least and most `lengths`."""

    ratios: list[float]
    lengths: tuple[float, float]
    constants: Constants


class Subcarriers(Band):
    """Tones at `frequencies_hz`. They share the power budget and the noise."""

    def __init__(self, frequencies_hz: Sequence[float], carrier_hz: float) -> None:
        self.hz = numbers_of("subcarrier_hz", frequencies_hz)
        check_limit("the number of subcarriers", len(self.hz), MAX_SUBCARRIERS)
        in_range = min(self.hz, default=0) > 0 and max(self.hz) < 2 * carrier_hz
        require(in_range, f"subcarrier_hz must list frequencies between 0 and twice the carrier's {carrier_hz:g} Hz")
        is_in_hz = min(self.hz) > 1e-6 * carrier_hz
        require(is_in_hz, "subcarrier_hz is far below the carrier, which looks like GHz; use Hz")
        self.axis = (len(self.hz),)
        self._carrier_hz = carrier_hz
        self._ratios = [tone / carrier_hz for tone in self.hz]
        self._nodes_kept: Memo[Derived[_Nodes]] = Memo(_KEPT_ENDS)

    def check(self, drops: Drops, cells: Sequence[Cell]) -> None:
        drops.delays()
        for band in filter(None, (cell.band for cell in cells)):
            for hz in (min(self.hz), max(self.hz)):
                band.require_within(hz, "a subcarrier")

    def remark_on(self, passes: int, cells: Sequence[Cell]) -> None:
        if any(cell.band is None for cell in cells):
            warn("hardware.cell is for one frequency, so it is taken as the same on every subcarrier")
        if len(self) > _MANY_TONES and passes == len(self):
            warn(
                f"each of the {len(self)} subcarriers is computed on its own, so a step takes that many times as "
                "long; they are interpolated only in the paper's model, without the energy cap, a cell that changes "
                "with frequency, code of your own or the reference backend"
            )

    def converted(self, channel: UserChannel, drops: Drops) -> BandChannel:
        detuning_hz = torch.tensor(self.hz, dtype=torch.float64, device="cpu") - self._carrier_hz
        delays = drops.delays()
        if delays is None:
            warn(
                "these drops have no delays (delay_s; in a path table also delay_us or delay_ns), so all paths "
                "arrive together: the subcarriers show the stack's beam squint, but no frequency-selective fading"
            )
            turns = torch.zeros_like(detuning_hz)
        else:  # in float64, until it is reduced to one turn
            delays = pad(delays, (0, 0, 0, channel.paths.shape[1] - drops.users))
            turns = delays[..., None] * detuning_hz.to(delays)
        re, im = channel.paths[..., :2, None].unbind(-2)
        angle = (2 * math.pi * (turns - turns.round())).to(re)
        cosine = angle.cos()
        sine = angle.sin()
        return BandChannel(channel, torch.complex(re * cosine - im * sine, re * sine + im * cosine))

    def _nodes(self, stack: Stack, streams: int, dtype: torch.dtype) -> _Nodes | None:
        """None where interpolation is not known to hold, or would not pay."""
        if dtype not in _TOLERANCE or not can_interpolate_tones(stack):
            return None
        geometry = stack.geometry

        def build() -> _Nodes:
            lengths = ray_lengths(geometry)
            return _Nodes(chebyshev_nodes(self._ratios, lengths, _TOLERANCE[dtype], _MAX_NODES), lengths, Constants())

        nodes = self._nodes_kept.get(geometry, Derived).get(build, geometry.positions, dtype)
        pays = len(nodes.ratios) * (_HOP_COST + geometry.antennas) < len(self) * (_HOP_COST + streams)
        return nodes if nodes.ratios and pays else None

    def passes(self, stack: Stack, streams: int, dtype: torch.dtype) -> int:
        nodes = self._nodes(stack, streams, dtype)
        return len(nodes.ratios) if nodes else len(self)

    def transfer(self, stack: Stack, users: BandChannel, excitation: Tensor, error: Perturbation | None) -> Tensor:
        if nodes := self._nodes(stack, excitation.shape[2], excitation.dtype.to_real()):
            return self._interpolated(stack, nodes, users, excitation, error)
        return _on_each_tone(stack, users.channel, excitation, Tones(self._ratios, users.gains), error)

    def as_cascade(self, stack: Stack, users: BandChannel, excitation: Tensor) -> Cascade | None:
        if self._nodes(stack, excitation.shape[2], excitation.dtype.to_real()):
            return None
        return _cascade_on_tones(stack, users.channel, excitation, Tones(self._ratios, users.gains), None)

    def _interpolated(
        self, stack: Stack, nodes: _Nodes, users: BandChannel, excitation: Tensor, error: Perturbation | None
    ) -> Tensor:
        channel, gains = users
        assert gains is not None
        if error is not None and error.channel is not None:
            channel = channel.with_error(error.channel)
            error = error._replace(channel=None)
        if channel.fixed is not None:  # it counts as one more path, which has no delay
            gains = pad(gains, (0, 0, 0, 1), value=1)
        identity = nodes.constants.get("antennas", excitation, lambda: torch.eye(excitation.shape[3], device="cpu"))
        each_antenna = identity.expand(1, len(nodes.ratios), -1, -1)
        at_nodes = _on_each_tone(stack, channel.by_path(), each_antenna, Tones(nodes.ratios), error)
        build_weights = partial(node_weights, nodes.ratios, self._ratios, nodes.lengths)
        weights = nodes.constants.get("weights", excitation, build_weights)
        responses = at_nodes.movedim(1, -1).unflatten(1, gains.shape[1:3])
        return interpolated(responses, weights, gains, excitation, stack.backend)

    def power_flow(self, stack: Stack, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        """Means over the tones, weighted by the power that each is sent, and the largest stream gain."""
        power = torch.view_as_real(excitation).flatten(2).square().sum(2)
        flow: dict[str, Tensor] = {}
        for index, ratio in enumerate(self._ratios):
            with at_frequency(ratio):
                figures = stack.power_flow(excitation[:, index], served[:, index])
            share = power[:, index] / power.sum(1)
            for name, value in figures.items():
                value = value.nan_to_num(0)
                before = flow.get(name, torch.zeros_like(value))
                if name == "stream_gain":
                    flow[name] = torch.maximum(before, value)
                else:
                    flow[name] = before + value * by_row(share, value)
        return flow


def _on_each_tone(
    stack: Stack, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
) -> Tensor:
    """[D, F, K, S]: what the receivers get on each of the `tones`, for an `excitation` [D, F, S, M]."""
    at_once = len(tones.ratios)
    if not torch.is_grad_enabled():  # nothing is kept for a backward pass, so a few tones at a time need less memory
        rows = max(len(channel), len(excitation), len(stack.surfaces[0].like))
        fields = rows * excitation.shape[2] * sum(surface.size for surface in stack.surfaces)
        at_once = _NUMBERS_AT_ONCE // (fields + stack.pass_cost().matrix_entries)
    groups = zip(excitation.split(max(1, at_once), 1), slices(len(tones.ratios), at_once), strict=True)
    return torch.cat([_on_group(stack, channel, own, tones.part(part), error) for own, part in groups], 1)


def _on_group(
    stack: Stack, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
) -> Tensor:
    if cascade := _cascade_on_tones(stack, channel, excitation, tones, error):
        return cascade.received()
    gains = [None] * len(tones.ratios) if tones.gains is None else tones.gains.unbind(3)
    parts = []
    for ratio, own_gains, own in zip(tones.ratios, gains, excitation.unbind(1), strict=True):
        with at_frequency(ratio):
            parts.append(stack(channel if own_gains is None else channel.with_gains(own_gains), own, error))
    return torch.stack(parts, 1)


def _cascade_on_tones(
    stack: Stack, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
) -> Cascade | None:
    """`_on_each_tone` as one CPU kernel; None unless that is known to do the same as the calls."""
    if not can_skip_stack_call(stack):
        return None
    stack.check_rows(len(channel))
    if error is not None and error.channel is not None:
        channel = channel.with_error(error.channel)
    return stack.as_cascade(channel, excitation, tones, error)


def regular_band(subcarriers: int, bandwidth_mhz: float | None, geometry: Geometry) -> Band:
    """That many tones, evenly spaced about the carrier. A single one is the carrier itself."""
    subcarriers = count_of("link.subcarriers", subcarriers)
    carrier_hz = geometry.frequency_hz
    check_limit("link.subcarriers", subcarriers, MAX_SUBCARRIERS)
    if bandwidth_mhz is None:
        require(subcarriers == 1, f"link.subcarriers={subcarriers} needs link.bandwidth_mhz")
        return Band(carrier_hz)
    bandwidth_hz = number_of("link.bandwidth_mhz", bandwidth_mhz) * 1e6
    require(
        0 < bandwidth_hz < 2 * carrier_hz,
        f"link.bandwidth_mhz={bandwidth_mhz} must be positive, and less than twice the carrier's {carrier_hz / 1e6:g} "
        "MHz. It is in MHz, so 400 MHz is 400",
    )
    if subcarriers == 1:
        return Band(carrier_hz)
    spacing_hz = bandwidth_hz / subcarriers
    places = [index - (subcarriers - 1) / 2 for index in range(subcarriers)]
    return Subcarriers([carrier_hz + place * spacing_hz for place in places], carrier_hz)
