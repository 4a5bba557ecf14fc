"""The users' channels for a set of drops."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from ..arguments import checked, count_of, number_of, tensor_of
from ..exceptions import SfimError, one_line, require, require_type, warn
from ..geometry import Geometry, direction
from ..physics.steering import steered

ARRIVAL_FIELDS = ("arrival_azimuth", "arrival_zenith")
OPTIONAL_FIELDS = ("delay_s", "distance_m", *ARRIVAL_FIELDS)
TENSOR_FIELDS = ("gain", "azimuth", "zenith", "channel", *OPTIONAL_FIELDS)
LONGEST_DELAY_S = 0.01


@dataclass(eq=False, repr=False)
class Drops:
    """D drops of K users, as paths or as explicit channels. Arrays are stored in double precision.

    Index it as a tensor, or give it to a `DataLoader`.

    Attributes:
        gain: [D, K, I] complex amplitudes of I paths, referred to atom 0; 0 for a path that is absent.
        azimuth, zenith: [D, K, I] radians, in the paper's convention.
        channel: [D, K, N] complex, in place of the paths. It serves only a last layer that cannot move. For users with
            several antennas or with layers it is [D, K, elements of the user's outer surface, N].
        labels: D rows of K user names, if the file that the drops came from has them.
        paths_behind: how many ray-traced paths were left out because they leave behind the surface.
        delay_s, distance_m: [D, K, I], each path's delay and length from atom 0, if they are known.
        report: the line that says what was read, for drops from a file.
        frequency_hz: the carrier that the gains are for, if it is known. A model at another one gives a note.
        arrival_azimuth, arrival_zenith: [D, K, I], as `azimuth` and `zenith` but in the user's own frame, if they are
            known. The gains are then also referred to element 0 of the user's outer surface.
    """

    gain: Tensor | None = None
    azimuth: Tensor | None = None
    zenith: Tensor | None = None
    channel: Tensor | None = None
    labels: tuple[tuple[str, ...], ...] | None = None
    paths_behind: int = 0
    delay_s: Tensor | None = None
    distance_m: Tensor | None = None
    report: str | None = None
    frequency_hz: float | None = None
    arrival_azimuth: Tensor | None = None
    arrival_zenith: Tensor | None = None

    def __post_init__(self) -> None:
        names = list(self.arrays())
        if names not in (["gain", "azimuth", "zenith"], ["channel"]):
            raise SfimError(f"drops need gain, azimuth and zenith, or else channel; got {', '.join(names) or 'none'}")
        both = (self.arrival_azimuth is None) == (self.arrival_zenith is None)
        require(both, "arrival_azimuth and arrival_zenith go together")
        for name, given in self.tensors().items():
            dtype = torch.complex128 if name in ("gain", "channel") else torch.float64
            vars(self)[name] = value = tensor_of(name, given, dtype)
            shape = list(value.shape)
            expected = list(getattr(self, names[0]).shape)
            usable = value.ndim == 3 or (value.ndim == 4 and name == "channel")
            require(usable and value.numel(), f"{name} must have three non-empty axes, not {shape}")
            require(shape == expected, f"{name} has shape {shape} but {names[0]} has {expected}")
        if self.labels is not None:
            has_rows = isinstance(self.labels, tuple | list | np.ndarray) and len(self.labels) >= len(self)
            require(has_rows, "labels must have a row of the users' names for each drop")
        if self.frequency_hz is not None:
            number_of("frequency_hz", self.frequency_hz)

    def __setattr__(self, name: str, value: Any) -> None:
        """An array that is assigned later, as Lightning does to change the precision, is converted and checked too."""
        if name in TENSOR_FIELDS and name in vars(self) and value is not vars(self)[name]:
            require("_stored" not in vars(self), f"a design's drops cannot be given another {name}; edit it in place")
            value = getattr(replace(self, **{name: value}), name)
        super().__setattr__(name, value)

    def as_stored(self) -> Self:
        """Mark them as a view of a design's fields, on which an assignment would be lost."""
        vars(self)["_stored"] = True
        return self

    def arrays(self) -> dict[str, Tensor]:
        """The arrays that make the channel at the carrier, by their names in files."""
        names = ("gain", "azimuth", "zenith", "channel")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def tensors(self) -> dict[str, Tensor]:
        """`arrays`, and the optional ones that are present."""
        return {name: getattr(self, name) for name in TENSOR_FIELDS if getattr(self, name) is not None}

    @property
    def users(self) -> int:
        """K, the number in each drop."""
        return (self.channel if self.gain is None else self.gain).shape[1]  # type: ignore[union-attr]

    @property
    def paths(self) -> int:
        """To each user; 0 for explicit channels."""
        return 0 if self.gain is None else self.gain.shape[2]

    def overlaps(self, other: Self) -> bool:
        """Whether both hold one same drop. Single precision is compared, so that a converted copy counts."""
        require_type("other", other, Drops)
        reached = [row for row in self._flat_rows() if row[:, : self.paths or None].any()]
        return not {row.tobytes() for row in reached}.isdisjoint(row.tobytes() for row in other._flat_rows())

    def _flat_rows(self) -> np.ndarray:
        return torch.cat([part.to(torch.complex64).flatten(2) for part in self.arrays().values()], 2).numpy(force=True)

    def __len__(self) -> int:
        return len(next(iter(self.arrays().values())))

    def __repr__(self) -> str:
        last = next(iter(self.arrays().values())).shape[-1]
        return f"Drops(drops={len(self)}, users={self.users}, {'paths' if self.channel is None else 'atoms'}={last})"

    def __getitem__(self, index: Any) -> Self:
        """Some of the drops, chosen as a tensor's rows are. A single index keeps the drop axis."""
        rows = _rows(index, len(self))
        labels = None if self.labels is None else tuple(self.labels[row] for row in rows)
        return self._mapped(lambda value: value[rows], labels=labels)

    def _mapped(self, change: Callable[[Tensor], Tensor], **others: Any) -> Self:
        others |= {name: change(value) for name, value in self.tensors().items()}
        return replace(self, **others)

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        """The same drops on `device`. A model takes drops from any device, so this only saves repeated copies.

        Args:
            non_blocking: as in `Tensor.to`.
        """
        require_type("device", device, torch.device, str, int)
        try:
            torch.empty(0, device=device)
        except (RuntimeError, AssertionError, ImportError) as error:
            raise SfimError(f"the drops cannot be moved to {device!r} ({one_line(error)})") from None
        return self._mapped(lambda value: value.to(device, non_blocking=bool(non_blocking)))

    def detach(self) -> Self:
        """The same drops, cut off from autograd."""
        return self._mapped(Tensor.detach)

    def clone(self) -> Self:
        """The same drops in memory of their own."""
        return self._mapped(Tensor.clone)

    def remark_on_carrier(self, geometry: Geometry) -> None:
        if self.frequency_hz and not math.isclose(self.frequency_hz, geometry.frequency_hz, rel_tol=1e-6):
            warn(
                f"the drops' gains are for {self.frequency_hz / 1e9:g} GHz, and are not rescaled to the model's "
                f"{geometry.frequency_hz / 1e9:g} GHz; sample or load them with the model's own geometry"
            )

    def explicit(self, atoms: int) -> Tensor:
        """`channel`, which must be that of a layer of `atoms` atoms."""
        if self.channel is None:
            raise SfimError("these drops are paths; drops.matrix(geometry) gives their channel")
        found = self.channel.shape[-1]
        require(found == count_of("atoms", atoms), f"channel has {found} atoms; a layer has {atoms}")
        return self.channel

    @checked
    def curvature(self, geometry: Geometry) -> Tensor:
        """[D, K, I]: one over each path's distance in wavelengths, and 0 for a plane wave."""
        distance = self.distance_m
        if distance is None or self.channel is not None:
            raise SfimError(
                "physics.near_field needs paths with distance_m, which these drops lack; sampled paths, native files "
                "and drops_at can give it, but traced files and path tables cannot"
            )
        require((distance >= 0).all(), "distance_m must be 0 or more; 0 marks a plane wave")
        return geometry.wavelength_m / torch.where(distance > 0, distance, math.inf)

    def delays(self) -> Tensor | None:
        """`delay_s`, checked."""
        if self.delay_s is None or self.channel is not None:
            return None
        longest = float(self.delay_s.detach().abs().max())
        require(longest <= LONGEST_DELAY_S, f"delay_s reaches {longest:.4g}, which does not look like seconds")
        return self.delay_s

    @checked
    def matrix(self, geometry: Geometry, *, near_field: bool = False) -> Tensor:
        """H, [D, K, N] complex128: the channel from each atom of a flat last layer to each user, at the carrier.

        Args:
            geometry: the base station's.
            near_field: use spherical waves.
        """
        self.remark_on_carrier(geometry)
        curvature = self.curvature(geometry) if near_field else None
        if self.gain is None or self.azimuth is None or self.zenith is None:
            return self.explicit(len(geometry.outer_xz))
        xz = geometry.outer_from_first().to(self.gain.device)
        return steered(self.gain, direction(self.azimuth, self.zenith), xz, curvature=curvature)


class _BadIndex(SfimError, IndexError):
    """It is an `IndexError` too, because that ends a `for` loop over drops."""


def _rows(index: Any, count: int) -> list[int]:
    try:
        if isinstance(index, slice):
            given = range(count)[index]
        else:
            given = index.tolist() if hasattr(index, "tolist") else index
        chosen = torch.tensor(given if isinstance(given, int) else list(given), device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise _BadIndex(f"drops take one index: a number, a slice, a list or a mask, not {index!r}") from None
    if chosen.dtype == torch.bool:
        if chosen.shape != (count,):
            raise _BadIndex(f"the mask has shape {list(chosen.shape)}, but there are {count} drops")
        chosen = chosen.nonzero().flatten()
    if chosen.ndim > 1 or (chosen.numel() and (chosen.is_floating_point() or chosen.is_complex())):
        raise _BadIndex(f"drops take whole numbers along one axis, not {chosen.dtype} {list(chosen.shape)}")
    rows = chosen.flatten().tolist()
    if outside := [row for row in rows if not -count <= row < count]:
        raise _BadIndex(f"index {outside[0]} is out of range for {count} drops")
    require(rows, "the index selects no drops")
    return rows


def _collated(batch: Sequence[Drops], **_: Any) -> Drops:
    lacking = {name: None for name in OPTIONAL_FIELDS if any(getattr(drops, name) is None for drops in batch)}
    names = [name for name in batch[0].tensors() if name not in lacking]
    arrays = {name: torch.cat([drops.tensors()[name] for drops in batch]) for name in names} | lacking
    named = [drops.labels for drops in batch if drops.labels is not None]
    labels = tuple(row for rows in named for row in rows) if len(named) == len(batch) else None
    return replace(batch[0], labels=labels, **arrays)  # type: ignore[arg-type]


default_collate_fn_map[Drops] = _collated  # how torch lets a DataLoader batch a type of one's own
