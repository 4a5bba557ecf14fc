"""One drop of a wire design as a NEC-2 deck. NEC works in exp(+jωt), so all complex numbers are conjugated."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import direction
from ..link.module import LinkModule
from ..physics.currents import loss_resistance, reactance
from ..physics.wires import input_impedance
from ..stack.wires import WireStack

SEGMENTS = 11
_CENTRE = SEGMENTS // 2 + 1
_CONVERGED_CURRENTS = 21
_OPEN_OHMS = 1e9
_LEAST_VOLTS = 1e-12  # NEC takes a source of 0 V for one of 1 V


def tuned_impedance(stack: WireStack) -> complex:
    """A lone wire's input impedance, with many currents. The charge on each flat end adds half a radius of length."""
    return input_impedance(stack.wire_length + stack.wire_radius, stack.wire_radius, _CONVERGED_CURRENTS)


def _card(name: str, *fields: float) -> str:
    return " ".join([name, *(str(field) if isinstance(field, int) else f"{field:.9g}" for field in fields)])


def _centres_m(stack: WireStack) -> Tensor:
    """[P, 3]: the antennas and then each layer's atoms, from atom 0 of the flat last layer."""
    geometry = stack.geometry
    planes = torch.tensor([0.0, *geometry.gaps], dtype=torch.float64, device="cpu").cumsum(0).tolist()
    groups = [geometry.antenna_points(), *map(geometry.atom_points, planes[1:], range(geometry.layers))]
    origin = groups[-1][0].clone()
    for points, surface in zip(groups[-len(stack.surfaces) :], stack.surfaces, strict=True):
        if (heights := surface.heights()) is not None:
            points[:, 1] += heights[0]
    return (torch.cat(groups) - origin) * geometry.wavelength_m


def _loads(stack: WireStack, impedance: complex) -> list[complex]:
    loads = [impedance.conjugate()] * stack.geometry.antennas
    for layer in stack:
        loss = loss_resistance(impedance, layer.insertion_loss_db)
        loads += [complex(loss, own) for own in reactance(layer.phase[0], impedance).clamp(-_OPEN_OHMS, _OPEN_OHMS)]
    return loads


def _patterns(drop: Drops) -> list[str]:
    assert drop.gain is not None and drop.azimuth is not None and drop.zenith is not None
    x, y, z = -direction(drop.azimuth, drop.zenith)[drop.gain != 0].T
    angles = torch.stack([torch.atan2(torch.hypot(x, y), z), torch.atan2(y, x)], 1).rad2deg()
    return [_card("RP", 0, 1, 1, 1000, theta, phi, 0, 0) for theta, phi in angles.tolist()]


def _streams(model: LinkModule, drop: Drops, impedance: complex) -> Iterator[tuple[int, list[str]]]:
    """The cards of each stream that has any power."""
    voltages = 2 * math.sqrt(impedance.real * model.max_power_w) * model.transmitter()[0]
    for stream, own in enumerate(voltages.tolist()):
        fed = [(tag, volts) for tag, volts in enumerate(own, 1) if abs(volts) > _LEAST_VOLTS]
        if fed:
            yield stream, [*(_card("EX", 0, tag, _CENTRE, 0, v.real, -v.imag) for tag, v in fed), *_patterns(drop)]


@torch.no_grad()
def deck(model: LinkModule, drop: Drops) -> str:
    """For a float64 `model` that holds the variables of this one `drop`."""
    stack = model.stack
    advice = "optimize with physics.model=wires, or move a design there with rerate"
    require(isinstance(stack, WireStack), f"a NEC-2 deck needs a design in the wire model; {advice}")
    assert isinstance(stack, WireStack)
    require(model.BASE_SENDS, "a NEC-2 deck is for a downlink, not for link.direction=uplink")
    require(not model.user_stacks, "a NEC-2 deck is for users with one antenna and no layers, not for user.*")
    require(not model.as_link().band.axis, "a NEC-2 deck is for one carrier, not for link.subcarriers")
    impedance = tuned_impedance(stack)
    streams = dict(_streams(model, drop, impedance))
    require(streams and _patterns(drop), "this drop sends nothing or has no paths, so NEC-2 has nothing to solve")
    wavelength_m = stack.geometry.wavelength_m
    half = stack.wire_length * wavelength_m / 2
    cards = [
        "CM A stack of loaded wires, from sfim_torch. Lengths are in metres, and time goes as exp(+jwt).",
        "CM The origin is the flat place of atom 0 of the last layer, to which the paths are referred.",
        f"CM Wires 1 to {stack.geometry.antennas} are the antennas. The atoms follow, layer by layer.",
        f"CM The loads are tuned to a lone wire of {impedance.real:.2f}{-impedance.imag:+.2f}j ohms.",
        "CM Each stream has its EX cards, in RMS volts, and then an RP card for each path of each user.",
        "CM Paths of gain 0 are left out, and so are streams without power.",
        *(f"CM Stream {stream}" for stream in streams),
        "CE",
    ]
    for tag, (x, y, z) in enumerate(_centres_m(stack).tolist(), 1):
        cards.append(_card("GW", tag, SEGMENTS, x - half, y, z, x + half, y, z, stack.wire_radius * wavelength_m))
    cards += ["GE 0", _card("FR", 0, 1, 0, 0, stack.geometry.frequency_hz / 1e6, 0)]
    for tag, load in enumerate(_loads(stack, impedance), 1):
        cards.append(_card("LD", 4, tag, _CENTRE, _CENTRE, load.real, -load.imag))
    return "\n".join([*cards, *(card for own in streams.values() for card in own), "EN", ""])
