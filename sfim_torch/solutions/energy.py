"""Where the power goes in a system's stacks, for the waves that the system really sends through them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..physics.rates import energy_of, largest_gain
from ..stack.layer import Layer, Wave
from ..stack.stack import Stack


class _Call(NamedTuple):
    """The `layer` of that index took the `field_in` and gave the `field_out`. Its hop alone had the `gain` [D]."""

    layer: int
    field_in: Tensor
    field_out: Tensor
    gain: Tensor


def _ratio(field_out: Tensor, field_in: Tensor) -> Tensor:
    return (energy_of(field_out) / energy_of(field_in)).nan_to_num(0)


class EnergyMeter:
    """Listens to the layers of the `stacks`. One in a passive model needs no check, and never calls its layers."""

    def __init__(self, stacks: Mapping[str, Stack]) -> None:
        self._stacks = {name: stack for name, stack in stacks.items() if not stack.PROPAGATION.is_passive}
        self._calls: dict[str, list[_Call]] = defaultdict(list)

    @contextmanager
    def listening(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for name, stack in self._stacks.items():
                for index, layer in enumerate(stack):
                    hooks.enter_context(layer.register_forward_hook(partial(self._note, name, index), with_kwargs=True))
            yield

    def _note(self, name: str, index: int, layer: Layer, arguments: Any, keywords: Any, out: Wave) -> None:
        wave = arguments[0] if arguments else keywords["wave"]
        gain = _ratio(layer.arriving(wave, layer.phase).field, wave.field)
        self._calls[name].append(_Call(index, wave.field.expand(len(out.field), -1, -1), out.field, gain))

    def figures(self, name: str) -> dict[str, Tensor]:
        """Those of a `StoredStack`, each the largest of all passes through it; none if it carried no wave."""
        passes: list[list[_Call]] = []
        for call in self._calls[name]:
            goes_on = passes and call.layer == passes[-1][-1].layer + 1
            if not goes_on or call.field_in.shape[1] != passes[-1][0].field_in.shape[1]:
                passes.append([])
            passes[-1].append(call)
        if not passes:
            return {}
        ends = [(calls[-1].field_out, calls[0].field_in) for calls in passes]
        indices = sorted({call.layer for call in self._calls[name]})
        by_hop = [torch.stack([call.gain for call in self._calls[name] if call.layer == index]) for index in indices]
        figures = {
            "output_power_ratio": torch.stack([_ratio(*pair) for pair in ends]).amax(0),
            "stream_gain": torch.stack([largest_gain(*pair) for pair in ends]).amax(0),
            "hop_gain": torch.stack([gains.amax(0) for gains in by_hop], 1),
        }
        return {key: values.to("cpu", torch.float64) for key, values in figures.items()}
