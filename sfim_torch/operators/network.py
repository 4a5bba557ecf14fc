"""Elements that all scatter off one another: the currents, and what users receive of them.

The system is complex symmetric, so one factorization gives both the currents and the adjoints, which are the currents
that each user would induce. The gradients are products of the two, and no matrix outlives the forward pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..batches import slices
from ..kernels.autograd import plain, run
from ..kernels.backends import Backend, choose, conform
from ..physics.currents import Element, on_currents, solve_currents
from ..physics.dipoles import Huygens
from ..physics.radiation import Radiation
from ..shortcuts import Constants, needs_gradient
from .channel import UserChannel

_ACCELERATOR_CHUNK_ENTRIES = 2**25
_LEAST_PIVOT = 0.02  # the fused factorization does not pivot, and loses a digit or two below this


def chunks(drops: int, system: Tensor) -> list[slice]:
    """On the CPU, LAPACK is no quicker on a batch than on one matrix after another."""
    return slices(drops, 1 if system.is_cpu else max(1, _ACCELERATOR_CHUNK_ENTRIES // system.numel()))


@dataclass(slots=True)
class _Sensitivity:
    """The kernel (y, loads, sources, currents, adjoints) → 0, with the gradient of what the users receive.

    It stands for the change of the currents, which are otherwise constants to autograd.
    """

    users: int
    gradients: Callable[..., Sequence[Tensor | None]]

    def forward(self, y: Tensor, loads: Tensor, sources: Tensor, *solutions: Tensor | None) -> Tensor:
        return sources.new_zeros(len(sources), self.users, sources.shape[1])

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, *inputs: Tensor) -> tuple[Tensor | None, ...]:
        y, _, _, currents, adjoints = inputs
        moves, *_ = needs
        return *self.gradients(moves, grad, y, currents, adjoints), None, None


@dataclass(slots=True)
class _Currents:
    """The kernel (y, loads, sources) → currents. Its backward pass solves the system again, for the adjoints."""

    forward: Callable[..., Tensor]
    gradients: Callable[..., Sequence[Tensor | None]]

    def backward(
        self, needs: Sequence[bool], grad: Tensor, currents: Tensor, y: Tensor, loads: Tensor, sources: Tensor
    ) -> Sequence[Tensor | None]:
        adjoints = self.forward(y, loads, grad.conj().resolve_conj())
        each_its_own = torch.eye(grad.shape[1], dtype=grad.dtype, device=grad.device).repeat(len(grad), 1, 1)
        return self.gradients(needs[0], each_its_own, y, currents, adjoints)


class Network:
    """Elements at `points` [P, 3], of which those in the range `moving` can move along y.

    Its methods take the `offset` [D, P] of each point, which is 0 outside that range, the `loads` [D, P] complex,
    and the `voltages` [D, S, P] of S streams, which the `element` spreads over its C currents. D may be 1 in any of
    them. A subclass brings the CPU's kernels for its element.
    """

    def __init__(self, points: Tensor, moving: slice, element: Element) -> None:
        self.element = element
        self._rest = points
        self._moving = moving
        self._constants = Constants(points)

    def points(self, offset: Tensor) -> Tensor:
        """[D, P, 3]."""
        return self._at(self._heights(offset))

    def currents(self, offset: Tensor, loads: Tensor, voltages: Tensor, backend: Backend = "auto") -> Tensor:
        """[D, S, C, P]. Where a gradient may be asked of them, they come from plain autograd."""
        y, loads, sources = self._conformed(offset, loads, voltages)
        if torch.is_grad_enabled() or backend == "reference" or not self._constants.are_kept:
            points = self._at(y)
            return solve_currents(
                self.element.system(points[:, :, None] - points[:, None]), self._diagonal(loads), sources
            )
        fused = choose(backend, y, loads, sources) == "fused"
        return plain(self._solve_fused if fused else self._solve, y, loads, sources)

    def radiation(self, offset: Tensor, loads: Tensor, voltages: Tensor, backend: Backend = "auto") -> Radiation:
        """The `currents` as sources. Their gradient is quicker than that of `currents`, but has no gradient itself."""
        y, conformed_loads, sources = self._conformed(offset, loads, voltages)
        backend = choose(backend, y, conformed_loads, sources)
        if backend == "reference" or not self._constants.are_kept:
            currents = self.currents(offset, loads, voltages, "reference")
        elif backend == "fused":
            currents = run(_Currents(self._solve_fused, self._gradients_fused), y, conformed_loads, sources)
        else:
            currents = run(_Currents(self._solve, self._gradients), y, conformed_loads, sources)
        return self.element.radiation(self.points(offset), currents)

    def channels(self, channel: UserChannel) -> list[UserChannel]:
        """The users' channels from each of an element's currents."""
        gain, directions = channel.paths.split([2, 3], -1)
        patterns = zip(self.element.patterns(directions).split(1, -1), self.element.places, strict=True)
        return [
            replace(channel, atom_xz=self._xz(gain, place), paths=torch.cat([gain * pattern, directions], -1))
            for pattern, place in patterns
        ]

    def receive(
        self, channel: UserChannel, offset: Tensor, loads: Tensor, voltages: Tensor, backend: Backend = "auto"
    ) -> Tensor:
        """[D, K, S]: what each user receives of each stream. `channel.fixed`, if any, is [D, K, P]."""
        drops, users = channel.paths.shape[:2]
        common = max(len(offset), len(loads), len(voltages)) == 1
        if common and drops > 1:  # one factorization serves all the drops' users
            paths = channel.paths.flatten(0, 1)[None]
            fixed = channel.fixed
            fixed = None if fixed is None else fixed.flatten(0, 1)[None]
            everyone = self.receive(replace(channel, paths=paths, fixed=fixed), offset, loads, voltages, backend)
            return everyone[0].unflatten(0, (drops, users))
        y, loads, sources = self._conformed(offset, loads, voltages, drops)
        channels = self.channels(channel)
        backend = choose(backend, y, loads, sources)
        if needs_gradient(channel.paths, channel.fixed) or not self._constants.are_kept:
            backend = "reference"  # `_Sensitivity` has no gradient by the paths or the points
        if backend == "reference":
            currents = self.currents(offset, loads, voltages, backend)
            return self._radiated(channels, currents, y, backend, start=0)
        currents, change = self._linearized(channels, y, loads, sources, backend)
        return self._radiated(channels, currents, y, backend, start=change)

    def _radiated(
        self, channels: Sequence[UserChannel], currents: Tensor, y: Tensor, backend: Backend, start: Tensor | int
    ) -> Tensor:
        parts = [channel.receive(own, y, backend) for channel, own in zip(channels, currents.unbind(2), strict=True)]
        return sum(parts[1:], start + parts[0])

    def _linearized(
        self, channels: Sequence[UserChannel], y: Tensor, loads: Tensor, sources: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor]:
        """The currents as constants, and a 0 that carries the gradient through them."""
        fused = backend == "fused"
        streams = sources.shape[1]
        sides = [sources.detach()]
        if torch.is_grad_enabled():
            sides.append(torch.stack([channel.sampled(y.detach(), backend) for channel in channels], 2))
        solutions = plain(self._solve_fused if fused else self._solve, y.detach(), loads.detach(), torch.cat(sides, 1))
        currents = solutions[:, :streams]
        adjoints = solutions[:, streams:]
        kernel = _Sensitivity(channels[0].paths.shape[1], self._gradients_fused if fused else self._gradients)
        return currents, run(kernel, y, loads, sources, currents, adjoints)

    def _conformed(self, offset: Tensor, loads: Tensor, voltages: Tensor, drops: int = 1) -> tuple[Tensor, ...]:
        drops = max(drops, len(offset), len(loads), len(voltages))
        points = len(self._rest)
        kind = offset.dtype.to_complex()
        return (
            conform("offset", self._heights(offset), (drops, points), offset.dtype, offset),
            conform("phase", loads, (drops, points), kind, offset),
            on_currents(
                self.element, conform("excitation", voltages, (drops, voltages.shape[1], points), kind, offset)
            ),
        )

    def _diagonal(self, loads: Tensor) -> Tensor:
        return on_currents(self.element, self.element.OWN + loads)

    def _xz(self, like: Tensor, along_x: float = 0.0) -> Tensor:
        return self._constants.get(
            f"xz {along_x}", like, lambda: self._rest[:, ::2] + self._rest.new_tensor([along_x, 0])
        )

    def _heights(self, offset: Tensor) -> Tensor:
        return self._constants.get("y", offset, lambda: self._rest[:, 1]) + offset

    def _at(self, y: Tensor) -> Tensor:
        x, z = self._xz(y).expand(len(y), -1, -1).unbind(-1)
        return torch.stack([x, y, z], -1)

    def _from_moving(self, y: Tensor) -> Tensor:
        """[D, moving points, P, 3]."""
        points = self._at(y)
        return points[:, self._moving, None] - points[:, None]

    def _rigid_system(self) -> Tensor:
        """[C, P, C, P], in float64 on the CPU."""
        return self.element.system(self._rest[:, None] - self._rest)

    def _moved(self, y: Tensor, *, slopes: bool) -> Tensor:
        """[D, C, moving points, C, P]: those rows of the system, or their `slopes`."""
        return (self.element.slopes if slopes else self.element.system)(self._from_moving(y))

    def _solve(self, y: Tensor, loads: Tensor, sides: Tensor) -> Tensor:
        rigid = self._constants.get("system", loads, self._rigid_system)
        solutions = torch.empty_like(sides)
        for rows in chunks(len(loads), rigid):
            moved = self._moved(y[rows], slopes=False)
            system = rigid.repeat(len(moved), 1, 1, 1, 1)
            system[:, :, self._moving] = moved
            system[..., self._moving] = moved.permute(0, 3, 4, 1, 2)
            solutions[rows] = solve_currents(system, self._diagonal(loads[rows]), sides[rows])
        return solutions

    def _gradients(
        self, moves: bool, grad: Tensor, y: Tensor, currents: Tensor, adjoints: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """By y, the loads and the sources: d(received) = adjointsᵀ · (d(sources) − d(system) · currents)."""
        weighted = torch.einsum("dks,dkap->dsap", grad.conj(), adjoints)
        by_y = torch.zeros_like(y)
        for rows in chunks(len(y), self._constants.get("system", currents, self._rigid_system)) if moves else ():
            left = torch.cat([weighted[rows], currents[rows]], 1)[..., self._moving]
            right = torch.cat([currents[rows], weighted[rows]], 1)
            pulled = torch.einsum("dapbq,dsbq->dsap", self._moved(y[rows], slopes=True), right)
            by_y[rows, self._moving] = -(left * pulled).sum((1, 2)).real
        by_current = (weighted * currents).sum(1).unbind(1)
        by_load = torch.stack([-sign * own for sign, own in zip(self.element.SIGNS, by_current, strict=True)]).sum(0)
        return by_y, by_load.conj().resolve_conj(), weighted.conj().resolve_conj()

    def _solve_fused(self, y: Tensor, loads: Tensor, sides: Tensor) -> Tensor:
        solutions, pivot = self._factorized(y, loads, sides)
        for row in (pivot < _LEAST_PIVOT).nonzero():
            solutions[row] = self._solve(y[row], loads[row], sides[row])
        return solutions

    def _factorized(self, y: Tensor, loads: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        """`_solve` by a kernel that does not pivot, and the size of each drop's smallest pivot."""
        raise NotImplementedError

    def _gradients_fused(self, moves: bool, grad: Tensor, y: Tensor, *solutions: Tensor) -> Sequence[Tensor | None]:
        raise NotImplementedError


class HuygensNetwork(Network):
    def __init__(self, points: Tensor, moving: slice) -> None:
        super().__init__(points, moving, Huygens())

    def _factorized(self, y: Tensor, loads: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        from ..kernels.fused.networks import dipole_solutions

        return dipole_solutions(self._xz(y), y, loads, sides)

    def _gradients_fused(self, moves: bool, grad: Tensor, y: Tensor, *solutions: Tensor) -> Sequence[Tensor | None]:
        from ..kernels.fused.networks import dipole_gradients

        return dipole_gradients(moves, self._xz(y), grad, y, *solutions)
