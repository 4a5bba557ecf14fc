"""Subcarriers: the same stack at several frequencies."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ..exceptions import require
from ..geometry import Geometry
from ..limits import MAX_SUBCARRIERS, check_limit
from ..physics.channel import UserChannel
from ..physics.interpolation import chebyshev_nodes, node_weights, on_tones, ray_lengths
from ..physics.kernels import Constants
from .impairments import Perturbation
from .stack import Stack
from .variables import by_row

_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-15}  # the second is below rounding, so stored rates are exact
_HOP_COST = 8  # building a hop costs as much as sending this many streams through it
_MAX_NODES = 128


class Band:
    """Tones at `frequencies_hz`, for a stack of `geometry`. `Band.regular` spaces them evenly about the carrier."""

    def __init__(self, frequencies_hz: Sequence[float], geometry: Geometry) -> None:
        self.hz, carrier = tuple(map(float, frequencies_hz)), geometry.frequency_hz
        check_limit("the number of subcarriers", len(self.hz), MAX_SUBCARRIERS)
        require(
            self.hz and all(0 < tone < 2 * carrier for tone in self.hz),
            f"subcarrier_hz must list frequencies between 0 and twice the carrier's {carrier:g} Hz",
        )
        require(min(self.hz) > 1e-6 * carrier, "subcarrier_hz is far below the carrier, which looks like GHz; use Hz")
        self.ratios, self._carrier = [tone / carrier for tone in self.hz], carrier
        self._lengths, self._constants = ray_lengths(geometry), Constants()
        self._nodes = {
            dtype: chebyshev_nodes(self.ratios, self._lengths, tolerance, _MAX_NODES)
            for dtype, tolerance in _TOLERANCE.items()
        }

    @classmethod
    def regular(cls, subcarriers: int, bandwidth_mhz: float | None, geometry: Geometry) -> Self | None:
        """None for a single tone, which is the carrier."""
        require(
            subcarriers >= 1 and subcarriers == int(subcarriers),
            f"link.subcarriers must be a whole number from 1, not {subcarriers}",
        )
        check_limit("link.subcarriers", subcarriers, MAX_SUBCARRIERS)
        carrier_mhz = geometry.frequency_hz / 1e6
        require(bandwidth_mhz or subcarriers == 1, f"link.subcarriers={subcarriers} needs link.bandwidth_mhz")
        require(
            bandwidth_mhz is None or 0 < bandwidth_mhz < 2 * carrier_mhz,
            f"link.bandwidth_mhz={bandwidth_mhz} must be positive, and less than twice the carrier's {carrier_mhz:g} "
            "MHz. It is in MHz, so 400 MHz is 400",
        )
        if subcarriers == 1 or not bandwidth_mhz:
            return None
        spacing = bandwidth_mhz * 1e6 / subcarriers
        places = (index - (subcarriers - 1) / 2 for index in range(int(subcarriers)))
        return cls([geometry.frequency_hz + place * spacing for place in places], geometry)

    def __len__(self) -> int:
        return len(self.hz)

    def detuning_hz(self) -> Tensor:
        return torch.tensor(self.hz, dtype=torch.float64, device="cpu") - self._carrier

    def nodes(self, stack: Stack, streams: int, dtype: torch.dtype) -> list[float]:
        """The frequency ratios that stand for the tones; none where that is not known to hold, or would not pay."""
        nodes = self._nodes.get(dtype, [])
        pays = len(nodes) * (_HOP_COST + stack.geometry.antennas) < len(self) * (_HOP_COST + streams)
        return nodes if pays and stack.backend != "reference" and stack.is_plain_cascade() else []

    def transfer(self, stack: Stack, channel: UserChannel, excitation: Tensor, error: Perturbation | None) -> Tensor:
        """[D, F, K, S]: `stack` called on each tone, with `excitation` [D, F, S, M]."""
        require(
            channel.tones is not None and channel.tones.shape[3] == len(self),
            "these drops were prepared for other subcarriers; use this model's prepare",
        )
        parts = []
        if not (nodes := self.nodes(stack, excitation.shape[2], excitation.dtype.to_real())):
            for index, (ratio, own) in enumerate(zip(self.ratios, excitation.unbind(1), strict=True)):
                with stack.tuned(ratio):
                    parts.append(stack(channel.on_tone(index), own, error))
            return torch.stack(parts, 1)
        if error is not None and error.channel is not None:
            channel, error = channel.with_error(error.channel), error._replace(channel=None)
        paths, gains = channel.by_path()
        for ratio in nodes:
            with stack.tuned(ratio):
                parts.append(stack(paths, None, error))
        weights = self._constants.get("weights", excitation, lambda: node_weights(nodes, self.ratios, self._lengths))
        responses = torch.stack(parts, -1).unflatten(1, gains.shape[1:3])
        return on_tones(responses, weights, gains, excitation, stack.backend)

    def power_flow(self, stack: Stack, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        """`stack.power_flow` over the tones: means weighted by the power sent, and the largest stream gain."""
        sent = torch.view_as_real(excitation).flatten(2).square().sum(2)
        flow: dict[str, Tensor] = {}
        for index, ratio in enumerate(self.ratios):
            with stack.tuned(ratio):
                figures = stack.power_flow(excitation[:, index], served[:, index])
            share = sent[:, index] / sent.sum(1)
            for name, value in figures.items():
                value, before = value.nan_to_num(0), flow.get(name, torch.zeros_like(value))
                weighted = value * by_row(share, value)
                flow[name] = torch.maximum(before, value) if name == "stream_gain" else before + weighted
        return flow


def bandwidth_mhz_of(tones_hz: Sequence[float]) -> float | None:
    """The band that these tones would fill if they were evenly spaced; None for a single one."""
    count = len(tones_hz)
    return round((max(tones_hz) - min(tones_hz)) / 1e6 * count / (count - 1), 9) if count > 1 else None


def retuned(power: Tensor, old_hz: Sequence[float], new_hz: Sequence[float]) -> Tensor:
    """[D, F, K, M]: on each new tone the excitation of the nearest old one, with the same total as `power`."""
    power = power if power.ndim == 4 else power[:, None]
    old, new = (torch.tensor(tones, dtype=torch.float64, device="cpu") for tones in (old_hz, new_hz))
    if old.shape == new.shape and old.allclose(new, rtol=1e-12, atol=0):
        return power
    chosen = power[:, (new[:, None] - old).abs().argmin(1)]
    before, after = (torch.linalg.vector_norm(values, dim=(1, 2, 3), keepdim=True) for values in (power, chosen))
    return chosen * (before / after).nan_to_num(0, 0)
