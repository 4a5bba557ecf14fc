"""A model's fixed properties as design fields, and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.arrays import Arrays
from ..geometry import SPEED_OF_LIGHT, Geometry
from ..model.downlink import Downlink
from ..model.hardware import MOTIONS, Hardware
from ..model.propagation import stack_class
from ..model.sensing import Sensing
from ..physics.backends import Backend
from ..physics.cell import Cell
from ..physics.rates import power_of
from .fields import effective


def model_fields(model: Downlink) -> dict[str, Any]:
    """The fields that do not depend on the drops or the variables; None for one that is absent."""
    stack, geometry, hardware = model.stack, model.stack.geometry, model.stack.hardware
    wavelength = geometry.wavelength_m
    fields = {
        "model": None if stack.physics == "diffraction" else stack.physics,
        "frequency_hz": geometry.frequency_hz,
        "antenna_area_m2": geometry.antenna_area * wavelength**2,
        "atom_area_m2": geometry.atom_area * wavelength**2,
        "noise_w": model.noise_w,
        "max_power_w": model.max_power_w,
        "max_offset_m": geometry.max_offset * wavelength,
        "atom_xz_m": geometry.atom_xz * wavelength,
        "antenna_xz_m": geometry.antenna_xz * wavelength,
        "gap_m": np.array(geometry.gaps) * wavelength,
        "conserve_energy": stack.conserve_energy,
        "near_field": stack.near_field or None,
        "subcarrier_hz": model.band and model.band.hz,
        "motion": [MOTIONS.index(motion) for motion in stack.motions],
        "insertion_loss_db": hardware.losses_db(geometry.layers),
        "phase_bits": hardware.phase_bits,
        "offset_levels": hardware.offset_levels,
        "max_step_m": hardware.max_step and hardware.max_step * wavelength,
        "min_clearance_m": hardware.min_clearance and hardware.min_clearance * wavelength,
    }
    if cell := hardware.cell:
        fields |= {
            "cell_phase_rad": cell.phase_rad,
            "cell_amplitude": cell.amplitude,
            "cell_states": hardware.cell_states,
            "cell_control_name": list(cell.controls) or None,
            "cell_control": [str(value) for column in cell.controls.values() for value in column] or None,
        }
    return fields


def power_fields(excitation: Tensor, digital: bool) -> dict[str, Tensor | None]:
    """For `excitation` in √W, [D, K, M] or [D, F, K, M]; None for a field that is absent."""
    power, precoder = power_of(excitation.mT).sum(-2), excitation.mT if digital else None
    if excitation.ndim == 3:
        return {"power_w": power, "precoder": precoder, "subcarrier_power_w": None, "subcarrier_precoder": None}
    each = {"subcarrier_power_w": None if digital else power, "subcarrier_precoder": precoder}
    return {"power_w": power.sum(1), "precoder": None, **each}


def target_fields(sensing: Sensing, drops: int) -> dict[str, Any]:
    """Likewise; the gains are still 0."""
    gains = torch.zeros(drops, len(sensing), dtype=torch.float64, device="cpu")
    values = (*sensing.stored_angles(), gains, sensing.floors_db or None) if sensing else (None,) * 4
    return dict(zip(("target_azimuth", "target_zenith", "target_gain_db", "min_target_gain_db"), values, strict=True))


def is_digital(arrays: Mapping[str, Any]) -> bool:
    return bool({"precoder", "subcarrier_precoder"} & set(effective(arrays)))


def stored_excitation(arrays: Arrays, rows: slice) -> Tensor:
    """The inverse of `power_fields`."""
    prefix = "subcarrier_" * ("subcarrier_hz" in arrays)
    if is_digital(arrays):
        return torch.from_numpy(arrays[f"{prefix}precoder"][rows]).mT
    return torch.diag_embed(torch.from_numpy(arrays[f"{prefix}power_w"][rows]).sqrt()).to(torch.complex128)


def stored_sensing(arrays: Arrays) -> Sensing:
    if "target_azimuth" not in arrays:
        return Sensing()
    floors = arrays["min_target_gain_db"].tolist() if "min_target_gain_db" in arrays else None
    azimuth, zenith = (torch.from_numpy(arrays[f"target_{name}"]) for name in ("azimuth", "zenith"))
    return Sensing.from_stored(azimuth, zenith, floors)


def _scalar(arrays: Arrays, name: str, unit: float | None = None) -> Any:
    if name not in arrays:
        return None
    return arrays[name].item() if unit is None else arrays[name].item() / unit


def stored_physics(arrays: Mapping[str, np.ndarray]) -> str:
    return str(arrays.get("model", "diffraction"))


def stored_geometry(arrays: Arrays) -> Geometry:
    wavelength = SPEED_OF_LIGHT / float(arrays["frequency_hz"])
    atoms, antennas, gaps = (arrays[name] / wavelength for name in ("atom_xz_m", "antenna_xz_m", "gap_m"))
    return Geometry(
        atoms,  # type: ignore[arg-type]
        antennas,  # type: ignore[arg-type]
        tuple(gaps.tolist()),
        max_offset=_scalar(arrays, "max_offset_m", wavelength),
        atom_area=_scalar(arrays, "atom_area_m2", wavelength**2),
        antenna_area=_scalar(arrays, "antenna_area_m2", wavelength**2),
        frequency_hz=_scalar(arrays, "frequency_hz"),
    )


def stored_hardware(arrays: Arrays, wavelength: float) -> Hardware:
    cell = None
    if "cell_phase_rad" in arrays:
        titles = arrays.get("cell_control_name", np.zeros(0)).tolist()
        columns = arrays["cell_control"].reshape(len(titles), -1).tolist() if titles else []
        cell = Cell(arrays["cell_phase_rad"], arrays["cell_amplitude"], dict(zip(titles, columns, strict=True)))  # type: ignore[arg-type]
    return Hardware(
        phase_bits=_scalar(arrays, "phase_bits") or None,
        offset_levels=_scalar(arrays, "offset_levels") or None,
        max_step=_scalar(arrays, "max_step_m", wavelength),
        min_clearance=_scalar(arrays, "min_clearance_m", wavelength),
        insertion_loss_db=arrays.get("insertion_loss_db", np.array(0.0)).tolist(),
        cell=cell,
        cell_states=bool(_scalar(arrays, "cell_states")),
    )


def stored_link(
    arrays: Arrays, geometry: Geometry, hardware: Hardware, motions: list[int], backend: Backend
) -> Downlink:
    """A float64 link with the stored settings, and its parameters at their initial values."""
    stack = stack_class(stored_physics(arrays))(
        geometry,
        [MOTIONS[code] for code in motions],
        hardware=hardware,
        conserve_energy=bool(arrays.get("conserve_energy", False)),
        near_field=bool(arrays.get("near_field", False)),
        backend=backend,
    )
    power, noise = (10 * math.log10(arrays[name]) + 30 for name in ("max_power_w", "noise_w"))
    return Downlink(
        stack,
        users=arrays["power_w"].shape[1],
        power_dbm=power,
        noise_dbm=noise,
        precoder="digital" if is_digital(arrays) else "power",
        subcarrier_hz=arrays["subcarrier_hz"].tolist() if "subcarrier_hz" in arrays else None,
        sensing=stored_sensing(arrays),
    ).double()
