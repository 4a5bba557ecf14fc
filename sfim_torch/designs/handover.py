"""One drop for the engineer who builds it: tables of its atoms, its feeds and its link, in the sign exp(+jωt)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..exceptions import warn
from ..files.tables import Rows
from ..link.audit import USER_PREFIX
from ..link.module import LinkModule
from ..stack.network_stack import NetworkStack
from ..stack.stack import Stack
from .atoms import Owner, Row, atom_columns, engineers_degrees, owners, remark_on_states, rows_of
from .features import stored_direction, stored_excitation, stored_physics
from .storing import StoredEnd

_OPEN = 1e12  # stands for an infinite load, which a workbook cannot hold


def _s21(stack: Stack, frequency_ratio: float) -> list[Row]:
    """For each atom of the paper's model, with its cell and the insertion loss."""
    rows = []
    for layer in stack:
        size = torch.ones_like(layer.phase[0])
        phase: Tensor = layer.phase[0]
        if layer.cell is not None:
            size, phase = layer.cell.response_at(phase, frequency_ratio)
        sizes = (size * 10 ** (-layer.insertion_loss_db / 20)).tolist()
        pairs = zip(engineers_degrees(phase), sizes, strict=True)
        rows += [{"s21_phase_deg_plus_jwt": degrees, "s21_magnitude": size} for degrees, size in pairs]
    return rows


def _loads(stack: NetworkStack) -> list[Row]:
    """For each antenna, and then each atom."""
    unit, ohms = stack.load_unit
    loads = stack.all_loads()[0]
    parts = ((part * ohms).clamp(-_OPEN, _OPEN).tolist() for part in (loads.real, -loads.imag))
    titles = (f"load_resistance_{unit}", f"load_reactance_{unit}_plus_jwt")
    return [dict(zip(titles, load, strict=True)) for load in zip(*parts, strict=True)]


def _atoms(owner: Owner, stack: Stack, drop: int) -> Iterator[Row]:
    more = _loads(stack)[stack.geometry.antennas :] if isinstance(stack, NetworkStack) else _s21(stack, 1.0)
    for index, row in enumerate(rows_of(owner, drop, owner.end.hardware().cell)):
        yield row | {"y_with_offset_m": row["y_m"] + row["offset_m"]} | (more[index] if more else {})


def _atoms_on_tones(owner: Owner, stack: Stack, drop: int, tones_hz: Sequence[float]) -> Iterator[Row]:
    for hz in tones_hz if stack.layers else ():
        for row, s21 in zip(rows_of(owner, drop, None), _s21(stack, hz / stack.geometry.frequency_hz), strict=True):
            yield owner.label | {"layer": row["layer"], "atom": row["atom"], "frequency_hz": hz} | s21


def _feeds(owner: Owner, stack: Stack | None, drop: int, tones_hz: Sequence[float]) -> Iterator[Row]:
    """A row for each antenna, and at an end that sends, for each of its streams and tones. A point has no `stack`."""
    end = owner.end
    rows = slice(drop, drop + 1)
    excitation = stored_excitation(end.arrays, rows)[0]
    excitation = excitation.reshape(len(tones_hz), *excitation.shape[-2:]).to(torch.complex128)  # [F, streams, M]
    streams = excitation.shape[1] // end.arrays["power_w"].shape[1]
    xz = [(0.0, 0.0)] if stack is None else end.field("antenna_xz_m").tolist()
    heights = [0.0] * len(xz) if stack is None or end.has_layers else end.offsets_m(rows)[0][0, owner.user].tolist()
    loads = _loads(stack) if isinstance(stack, NetworkStack) else [{}] * len(xz)
    for feed, (x, z) in enumerate(xz):
        place = owner.label | {"feed": feed, "x_m": x, "y_m": heights[feed], "z_m": z} | loads[feed]
        if end.receives:
            yield place
            continue
        for hz, of_tone in zip(tones_hz, excitation[..., feed], strict=True):
            for stream, degrees in enumerate(engineers_degrees(of_tone.angle())):
                if not end.is_users or stream // streams == owner.user:
                    wave = {"amplitude_sqrt_w": float(of_tone[stream].abs()), "phase_deg_plus_jwt": degrees}
                    yield place | {"frequency_hz": hz, "stream": stream, "stream_of_user": stream // streams} | wave


def _link(arrays: dict[str, np.ndarray], drop: int, tones: int) -> Iterator[Row]:
    facts: dict[str, Any] = {
        "time_convention": "exp(+jwt) in the columns that end in plus_jwt; phase_rad is minus that phase",
        "frame": "y is along the beam, from the plane of the feeds; each end has its own frame",
        "drop": drop,
        "model": stored_physics(arrays),
        "direction": stored_direction(arrays),
        "subcarriers": tones,
        "noise_w_per_subcarrier": float(arrays["noise_w"]) / tones,
    }
    stored = ["frequency_hz", "max_power_w", "antenna_area_m2", "atom_area_m2", "wire_length_m", "wire_radius_m"]
    stored += ["receiver", "near_field", "conserve_energy"]
    facts |= {name: arrays[name].item() for name in stored if name in arrays}
    facts |= {f"rate_bps_hz_of_user_{user}": rate for user, rate in enumerate(arrays["rate_bps_hz"][drop].tolist())}
    return ({"name": name, "value": int(value) if isinstance(value, bool) else value} for name, value in facts.items())


def _table(rows: Sequence[Row], first: Sequence[str] = ()) -> Rows:
    header = list(dict.fromkeys([*first, *(title for row in rows for title in row)]))
    return header, [[row.get(title, "") for title in header] for row in rows]


@torch.no_grad()
def tables(ends: Sequence[StoredEnd], model: LinkModule, drop: int) -> dict[str, Rows]:
    """By their names, for a `model` that holds the variables of this one `drop`."""
    arrays = ends[0].arrays
    if np.any(arrays.get("custom_model", 0)):
        warn("this design was made by a model with a user's own code, which the hand-over does not describe")
    remark_on_states(ends)
    tones_hz = model.subcarrier_hz
    parties = list(zip(owners(ends), [model.stack, *model.user_stacks], strict=True))
    feeds = [row for owner, stack in parties for row in _feeds(owner, stack, drop, tones_hz)]
    if not model.BASE_SENDS and not model.user_stacks:
        points = (Owner(StoredEnd(arrays, USER_PREFIX), user, {"user": user}) for user in range(model.users))
        feeds += [row for owner in points for row in _feeds(owner, None, drop, tones_hz)]
    found = {
        "atoms": _table([row for party in parties for row in _atoms(*party, drop)], atom_columns(ends)),
        "feeds": _table(feeds, ["user"] if "user" in feeds[-1] else []),
        "link": _table(list(_link(arrays, drop, len(tones_hz)))),
    }
    cell = model.stack.hardware.cell
    if cell and cell.is_dispersive and not all(math.isclose(hz, float(arrays["frequency_hz"])) for hz in tones_hz):
        found["tones"] = _table([row for party in parties for row in _atoms_on_tones(*party, drop, tones_hz)])
    found["link"][1].append(["tables", " ".join(found)])
    return found
