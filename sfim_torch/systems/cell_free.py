"""Cell-free: several base stations, each with a stack and a power budget, serve the same users coherently."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import sfim_torch as sfim


class CellFree(sfim.System):
    """User k gets Σ_b G_b[k]·W_b from the stations b. The data is a tuple with each station's `Drops`.

    The stations stand evenly on a circle round a square, and face its centre. The users stand in the square, with a
    line of sight to each. With `drops.file`, station b is the traced scene's transmitter b instead.

    Args:
        stations: their number.
        path_loss_exponent: of the lines of sight.
        side_m: of the square. The stations are this far from its centre.
        height_m: of the stations above the users.
        boresight_azimuth_deg: where each station faces in a traced scene; by default all as `drops.*` says.
    """

    def __init__(
        self,
        setup: sfim.Setup | None = None,
        stations: int = 4,
        side_m: float = 100.0,
        height_m: float = 10.0,
        path_loss_exponent: float = 3.5,
        boresight_azimuth_deg: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(stations, int) or stations < 1 or not side_m > 0:
            raise sfim.SfimError(f"stations and side_m must be positive, and stations whole, not {stations}, {side_m}")
        if boresight_azimuth_deg is not None and np.shape(boresight_azimuth_deg) != (stations,):
            raise sfim.SfimError(f"boresight_azimuth_deg must list an angle for each of the {stations} stations")
        self.setup = setup = setup or sfim.Setup(["system=cell_free"])
        if setup.file and (side_m, height_m, path_loss_exponent) != (100, 10, 3.5):
            raise sfim.SfimError("side_m, height_m and path_loss_exponent cannot go with drops.file")
        self.side_m = side_m
        self.height_m = height_m
        self.path_loss_exponent = path_loss_exponent
        self.boresight_azimuth_deg = boresight_azimuth_deg
        self.amplitude = 10 ** ((setup.power_dbm - setup.noise_dbm) / 20)  # of a whole budget, over the noise's
        self.geometry = setup.geometry()
        self.stacks = nn.ModuleList(setup.stack(self.geometry) for _ in range(stations))
        users = setup.users
        antennas = self.geometry.antennas
        if antennas < users or (antennas > users and setup.precoder == "power"):
            raise sfim.SfimError(f"{users} users need as many antennas, or more with link.precoder=digital")
        # In units of √(budget): [1, B, K] amplitudes, each on its user's antenna; or a precoder [1, B, K, M].
        start = torch.eye(users, antennas, dtype=torch.complex64, device="cpu") / math.sqrt(users)
        start = start if setup.precoder == "digital" else start.diagonal().real
        self.weights = nn.Parameter(start.expand(1, stations, *start.shape).clone())

    def sample(self, count: int, seed: int) -> tuple[sfim.Drops, ...]:
        if self.setup.file:
            return self._traced(count, seed)
        x, y = np.moveaxis(self.side_m * (np.random.default_rng(seed).random((count, self.setup.users, 2)) - 0.5), 2, 0)
        seen = []
        for station in range(len(self.stacks)):
            turned = (x + 1j * y) * np.exp(2j * math.pi * station / len(self.stacks))  # into the station's own frame
            positions = np.stack([turned.real, turned.imag + self.side_m, np.full_like(x, -self.height_m)], 2)
            seen.append(sfim.drops_at(positions, self.geometry, path_loss_exponent=self.path_loss_exponent))
        return tuple(seen)

    def _traced(self, count: int, seed: int) -> tuple[sfim.Drops, ...]:
        seen = []
        for station in range(len(self.stacks)):
            angles = self.boresight_azimuth_deg
            facing: dict[str, Any] = {} if angles is None else {"boresight_azimuth_deg": angles[station]}
            try:
                seen.append(self.setup.drops(count, seed, self.geometry, transmitter=station, **facing))
            except sfim.SfimError as error:
                keys = "system.stations and system.boresight_azimuth_deg place the stations"
                raise sfim.SfimError(f"station {station}: {error}. Here {keys}") from None
        if any(drops.labels != seen[0].labels for drops in seen):
            raise sfim.SfimError(
                "each transmitter must list the same receivers in the same order, also those that it does not reach, "
                "and drops.skip_unreached must be off"
            )
        return tuple(seen)

    def forward(self, data: sfim.Drops | Sequence[sfim.Drops]) -> dict[str, Tensor]:
        seen = [data] if isinstance(data, sfim.Drops) else data
        excitations = self.weights if self.weights.is_complex() else torch.diag_embed(self.weights + 0j)
        parts = [
            stack(drops, sent) for stack, drops, sent in zip(self.stacks, seen, excitations.unbind(1), strict=True)
        ]
        received = self.amplitude * torch.stack(parts).sum(0)  # [D, K, K]
        return {"rates": sfim.user_rates(received), "budget_used": self.weights.abs().square().flatten(2).sum(2)}

    @torch.no_grad()
    def project_(self) -> None:
        if not self.weights.is_complex():
            self.weights.clamp_(min=0)
        of_stations = self.weights.flatten(2)  # a view, so this changes the weights
        of_stations /= of_stations.norm(dim=2, keepdim=True).clamp(min=1)

    @torch.no_grad()
    def switch_off_(self, users: Tensor) -> None:
        self.weights.transpose(1, 2)[users] = 0
