"""A surface in mid-link: the base station reaches the users directly, and through a passive surface."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

import sfim_torch as sfim

_AHEAD = {"azimuth_deg": (30.0, 150.0), "zenith_deg": (60.0, 120.0)}


class MidLink(sfim.System):
    """The run's stack is the surface: one layer reflects (an RIS), and several transmit. The precoder is digital.

    The data is a dict of four `Drops`. `direct` and `onward` have the paths to the K users from the base station and
    from the surface. `departures` and `arrivals` have the P paths between those two, each as a user with one path:
    the first as the base station sees them, with their gains, and the second as the surface does, with gains of 1.

    Args:
        base_layers: of a stack at the base station; with 0 it is a rigid, bare array.
        paths: on each leg. The first is a line of sight, and the others are 10 dB weaker.
        to_surface_m, to_users_m, direct_m: the lengths of the legs, which lose as free space does.
        direct_loss_db: what an obstacle takes from the direct paths.
    """

    def __init__(
        self,
        setup: sfim.Setup | None = None,
        base_layers: int = 0,
        paths: int = 4,
        to_surface_m: float = 10.0,
        to_users_m: float = 5.0,
        direct_m: float = 12.0,
        direct_loss_db: float = 50.0,
    ) -> None:
        super().__init__()
        setup = setup or sfim.Setup(["system=mid_link"])
        self.users = setup.users
        self.paths = paths
        self.lengths_m = (to_surface_m, to_users_m, direct_m)
        self.direct_loss_db = direct_loss_db
        self.amplitude = 10 ** ((setup.power_dbm - setup.noise_dbm) / 20)  # of the whole budget, over the noise's
        self.surface = setup.stack(setup.geometry(antennas=1))  # its antenna and its first gap take no part
        if not self.surface.geometry.layers or self.surface.near_field or self.surface.physics != "diffraction":
            raise sfim.SfimError("the surface needs stack.layers of 1 or more, plane waves and the paper's model")
        if paths < 1:
            raise sfim.SfimError(f"paths must be 1 or more, not {paths}")
        geometry = setup.geometry(layers=base_layers)
        self.base = setup.stack(geometry) if base_layers else sfim.Stack(geometry, "rsim")
        own_antennas = torch.eye(geometry.antennas, dtype=torch.complex64, device="cpu").repeat(self.users, 1)
        self.precoder = nn.Parameter(own_antennas[None, : self.users] / math.sqrt(self.users))  # [1, K, M]

    def _leg(self, count: int, seed: int, length_m: float, users: int) -> Any:
        """`Drops` of paths that leave the front of a surface."""
        ranges: dict[str, Any] = _AHEAD | {"distance_m": (length_m, length_m)}
        ranges |= {f"scatter_{name}": span for name, span in ranges.items()}
        law = sfim.Multipath(paths=self.paths, path_loss_exponent=2.0, physical_signs=True, **ranges)
        return sfim.sample_drops(count, self.base.geometry, users=users, seed=seed, fading=law)

    def sample(self, count: int, seed: int) -> dict[str, sfim.Drops]:
        to_surface_m, to_users_m, direct_m = self.lengths_m
        between = self._leg(count, 3 * seed, to_surface_m, users=1)
        by_path = {name: getattr(between, name).mT for name in ("gain", "azimuth", "zenith")}
        side = 1 if self.surface.geometry.layers == 1 else -1  # a transmitting surface is lit from behind
        arrival = (side * between.arrival_azimuth.mT, between.arrival_zenith.mT)
        direct = self._leg(count, 3 * seed + 1, direct_m, self.users)
        return {
            "direct": dataclasses.replace(direct, gain=direct.gain * 10 ** (-self.direct_loss_db / 20)),
            "departures": sfim.Drops(**by_path),
            "arrivals": sfim.Drops(torch.ones_like(by_path["gain"]), *arrival),
            "onward": self._leg(count, 3 * seed + 2, to_users_m, self.users),
        }

    def forward(self, data: dict[str, sfim.Drops]) -> dict[str, Tensor]:
        first, *later = self.surface
        along_paths = self.base(data["departures"], self.precoder)  # [D, P, K]: each stream on each path
        lit = along_paths.mT @ self.surface.steering(data["arrivals"], layer=0)  # [D, K, N]
        wave = sfim.Wave(lit * first.response()[:, None], first.heights())
        for layer in later:
            wave = layer(wave)
        through_surface = self.surface.steering(data["onward"]) @ wave.field.mT
        received = self.amplitude * (self.base(data["direct"], self.precoder) + through_surface)  # [D, K, K]
        return {"rates": sfim.user_rates(received), "received": received}

    @torch.no_grad()
    def project_(self) -> None:
        self.precoder.div_(self.precoder.norm(dim=(1, 2), keepdim=True).clamp(min=1))
