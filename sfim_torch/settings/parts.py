"""The settings that are also the attributes of a public class, which inherits them from here."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field as Range

from ..files.fields import Field
from .declaring import ADDED, About, Count, Decibels, Location, NonNegative, Positive

Sign = Literal["engineering", "physics"]  # of time: exp(+jωt) or exp(−iωt)
_Loss = Annotated[float, Range(ge=0, le=300)]
_Zenith = Annotated[float, Range(ge=0, le=180)]


@dataclass(frozen=True, kw_only=True, repr=False)
class HardwareSettings:
    phase_bits: Annotated[
        Annotated[Count, Range(le=16)] | None,
        About("Phase bits", stored=Field("phase_bits", kind="whole", source="hardware.phase_bits")),
    ] = None
    offset_levels: Annotated[
        Annotated[int, Range(ge=2, le=2**32)] | None,
        About(stored=Field("offset_levels", kind="whole", source="hardware.offset_levels")),
    ] = None
    max_step: Annotated[
        NonNegative | None,
        About("Largest step (λ)", stored=Field("max_step_m", source="hardware.max_step", wavelengths=1)),
    ] = None
    min_clearance: Annotated[
        Positive | None,
        About("Clearance (λ)", stored=Field("min_clearance_m", source="hardware.min_clearance", wavelengths=1)),
    ] = None
    insertion_loss_db: Annotated[
        _Loss | list[_Loss],
        About(
            "Loss per layer (dB)",
            hint="It is a loss, so half a dB is 0.5",
            stored=Field("insertion_loss_db", "L", spreads=True, source="hardware.insertion_loss_db"),
        ),
    ] = 0.0
    cell: Annotated[
        Location | Annotated[list[Location], Range(min_length=1)] | None, About("Unit cell", added=True)
    ] = None
    cell_term: Annotated[Location | None, ADDED] = None
    cell_sign: Annotated[Sign | None, ADDED] = None
    cell_ohms: Annotated[Positive | None, ADDED] = None
    cell_states: Annotated[bool, ADDED] = False


@dataclass(frozen=True, kw_only=True)
class ErrorSettings:
    phase_deg: Annotated[NonNegative, About("Phase error (°)")] = 0.0
    offset: Annotated[NonNegative, About("Actuator error (λ)")] = 0.0
    channel_nmse: Annotated[NonNegative, About(hint="It is a ratio, not dB, so −20 dB is 0.01")] = 0.0


@dataclass(frozen=True, kw_only=True)
class MobilitySettings:
    speed_mps: Annotated[NonNegative, About("Speed (m/s)", added=True)] = 0.0
    delay_ms: Annotated[NonNegative, About("Delay (ms)", added=True)] = 0.0
    shape_delay_ms: Annotated[NonNegative | None, About("Delay of the shape (ms)", added=True)] = None


@dataclass(frozen=True, kw_only=True)
class SensingSettings:
    azimuth_deg: Annotated[float | list[float], ADDED] = ()  # type: ignore[assignment]
    zenith_deg: Annotated[
        _Zenith | list[_Zenith],
        About(hint="It is measured from straight up, so 90 is the horizon", added=True),
    ] = ()  # type: ignore[assignment]
    min_gain_db: Annotated[
        Decibels | list[Decibels] | None,
        About("Least gain toward each target (dB)", added=True),
    ] = None
