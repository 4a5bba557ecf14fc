"""A network of wires. It looks their impedances up in a table, and eliminates the outer currents of rigid ones once."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.wire_table import classes_of, looked_up, polynomials
from ..physics.currents import solve_currents
from ..physics.wires import Wire
from ..shortcuts import Memo
from ..transfers import sent
from .network import Network, chunks


class WireNetwork(Network):
    """Wires whose places along x have too many differences for a table take the closed form, which is far slower."""

    def __init__(self, points: Tensor, moving: slice, wire: Wire) -> None:
        super().__init__(points, moving, wire)
        self._wire = wire
        self._is_rigid = moving.start == moving.stop
        self._classes = classes_of(points[:, 0]) if self._constants.are_kept else None
        self._kept: Memo[Tensor] = Memo()

    def _table(self, like: Tensor, *, of_slopes: bool) -> Tensor:
        assert self._classes is not None
        build = partial(polynomials, self._wire, self._classes.along, like.dtype, of_slopes=of_slopes)
        return self._constants.get(f"table {of_slopes}", like, build)

    def _moved(self, y: Tensor, *, slopes: bool) -> Tensor:
        if self._classes is None:
            return super()._moved(y, slopes=slopes)
        of_pair = self._classes.of_pair[self._moving]
        of_pair = self._kept.get(y.device, lambda: sent(of_pair, y, torch.int64))
        apart = self._from_moving(y)
        system = looked_up(self._table(y, of_slopes=slopes), of_pair, apart, self._wire.radius)
        return system * apart[:, None, :, None, :, 1] if slopes else system

    def _eliminated(self) -> tuple[Tensor, Tensor, Tensor]:
        """What the outer currents o leave of the system, in float64.

        That is the system of the centre currents c, [P, P]; the matrix [3P, 2P] that takes the sides of o to their own
        part of the solution and to the sides of c; and the matrix [2P, P] that takes the solution c to the rest of o.
        """
        outer = 2 * len(self._rest)
        system = self._kept.get("system", self._rigid_system).flatten(2).flatten(0, 1)
        inverse = self._kept.get("inverse", lambda: torch.linalg.inv(system[:outer, :outer]))
        induced = -inverse @ system[:outer, outer:]
        return system[outer:, outer:] + system[outer:, :outer] @ induced, torch.cat([inverse, induced.T]), induced

    def _rigid_system(self) -> Tensor:
        if self._classes is None:
            return super()._rigid_system()
        table = self._table(self._rest, of_slopes=False)
        return looked_up(table, self._classes.of_pair, self._rest[:, None] - self._rest, self._wire.radius)

    def _through_centres(
        self, sides: Tensor, product: Callable[[int, Tensor], Tensor], solve: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`product` multiplies by one of the `_eliminated` matrices, and `solve` is for the centre currents."""
        own, to_centres = product(1, sides[:, :, :2].flatten(2)).split(2 * sides.shape[3], 2)
        centres = solve(sides[:, :, 2] + to_centres)
        return torch.cat([own + product(2, centres), centres], 2).unflatten(2, (3, -1))

    def _part(self, index: int, like: Tensor) -> Tensor:
        return self._constants.get(f"eliminated {index}", like, lambda: self._eliminated()[index])

    def _solve(self, y: Tensor, loads: Tensor, sides: Tensor) -> Tensor:
        if not self._is_rigid:
            return super()._solve(y, loads, sides)
        system = self._part(0, loads)[None, :, None]

        def solve(own: Tensor) -> Tensor:
            parts = [
                solve_currents(system, loads[rows, None], own[rows, :, None]) for rows in chunks(len(loads), system)
            ]
            return torch.cat(parts)[:, :, 0]

        return self._through_centres(sides, lambda index, values: values @ self._part(index, loads).T, solve)

    def _even_classes(self, like: Tensor) -> Tensor:
        """For the kernels. With an odd number of wires, the last row and column are for one that touches no other."""

        def build() -> Tensor:
            assert self._classes is not None
            along, of_pair = self._classes
            odd = len(of_pair) % 2
            padded = pad(of_pair.T, (0, odd, 0, odd), value=len(along))
            padded[-1, -1] = of_pair[0, 0]
            return padded.to(torch.float64)

        return self._constants.get("classes", like, build)

    def _factorized(self, y: Tensor, loads: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        from ..kernels.fused import networks

        if self._is_rigid:
            pivots = []

            def product(index: int, values: Tensor) -> Tensor:
                tiles = self._constants.get(f"tiles {index}", y, lambda: networks.tiled(self._part(index, loads)))
                return networks.product(tiles, len(self._part(index, loads)), values)

            def solve(own: Tensor) -> Tensor:
                solutions, pivot = networks.rigid_wire_solutions(self._part(0, loads), loads, own)
                pivots.append(pivot)
                return solutions

            return self._through_centres(sides, product, solve), pivots[0]
        if self._classes is None:
            return self._solve(y, loads, sides), y.new_ones(len(y))
        table = (self._even_classes(y), self._table(y, of_slopes=False), self._wire.radius)
        return networks.wire_solutions(self._xz(y), y, loads, sides, *table)

    def _gradients_fused(self, moves: bool, grad: Tensor, y: Tensor, *solutions: Tensor) -> Sequence[Tensor | None]:
        from ..kernels.fused.networks import wire_gradients

        moves = moves and not self._is_rigid
        if self._classes is None:
            return self._gradients(moves, grad, y, *solutions)
        table = (self._even_classes(y), self._table(y, of_slopes=True) if moves else None, self._wire.radius)
        currents, adjoints = solutions
        return wire_gradients(moves, self._xz(y), grad, y, currents, adjoints, *table)
