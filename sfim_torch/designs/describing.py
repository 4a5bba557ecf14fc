"""A model's fixed properties as design fields, and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..files.arrays import Arrays
from ..geometry import SPEED_OF_LIGHT, Geometry
from ..model.downlink import Downlink
from ..model.hardware import MOTIONS, Hardware
from ..model.propagation import stack_class
from ..physics.backends import Backend
from ..physics.cell import Cell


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
    arrays: Mapping[str, np.ndarray], geometry: Geometry, hardware: Hardware, motions: list[int], backend: Backend
) -> Downlink:
    """A float64 link with the stored settings, and its parameters at their initial values."""
    stack = stack_class(stored_physics(arrays))(
        geometry,
        [MOTIONS[code] for code in motions],
        hardware=hardware,
        conserve_energy=bool(arrays.get("conserve_energy", False)),
        backend=backend,
    )
    power, noise = (10 * math.log10(arrays[name]) + 30 for name in ("max_power_w", "noise_w"))
    users, digital = arrays["power_w"].shape[1], "precoder" in arrays
    return Downlink(
        stack, users=users, power_dbm=power, noise_dbm=noise, precoder="digital" if digital else "power"
    ).double()
