"""The powers that just meet the floors, for given phases and offsets: exactly where that is known, or by trial."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from ..drops.prepared import PreparedDrops
from ..fast.rules import receiver_backend
from ..floors import DB_A_LOG, Floor
from ..link.module import LinkModule
from ..link.results import result_of
from ..link.transmitter import Transmitter, by_stream
from ..passes import Held, PassResult
from ..physics.power_control import LeastPower, least_power
from ..physics.rates import contracted, scaled, sinr_for

# The powers aim this far above a floor, so that rounding does not take them below it.
_SAFETY_DB = {torch.float32: 2e-3, torch.float64: 1e-7}
_MOST_CHANGE_DB = 60
_OVERSHOOT_DB = 0.1  # for a row that misses a floor, which would otherwise only creep up to it


class ExactPower:
    """Passes through `model` in which the sender gives each user `min_rate` at the least power.

    The block `power` of the variables plays no part. With `follows`, each pass starts from the solution of the last
    one, which suits the steps of one ascent.
    """

    def __init__(self, model: LinkModule, min_rate: float, *, follows: bool = False) -> None:
        self._model = model
        self._sinr = sinr_for(min_rate)
        self._follows = follows
        self._guess: Tensor | None = None

    def _solve(self, drops: PreparedDrops) -> tuple[Tensor, LeastPower]:
        link = self._model.as_link()
        matrix = link.matrix(drops).to(torch.complex128)
        sinr = self._sinr * 10 ** (_SAFETY_DB[link.like.dtype] / 10)
        solution = least_power(matrix[:, : link.num_users], sinr, digital=link.sender.is_digital, guess=self._guess)
        if self._follows:
            self._guess = solution.dual_powers
        return matrix, solution

    def run_pass(self, drops: PreparedDrops, holding: Held) -> PassResult:
        """For the variables that `holding` puts in the model."""
        with holding:
            link = self._model.as_link()
            (matrix, solution) = self._solve(drops)
            dtype = link.like.dtype
        arriving = scaled(contracted(matrix.mT, solution.beams.mT), solution.amplitudes[:, None])
        signals = link.signals_from(arriving.to(dtype.to_complex()).unsqueeze(1))
        power_w = (link.max_power_w * solution.amplitudes.square()).to(dtype)
        others = {"power_w": lambda: power_w, **self._model.variable_quantities(holding)}
        return result_of(link, signals, others, receiver_backend(link))

    @torch.no_grad()
    def power(self, drops: PreparedDrops, holding: Held) -> Tensor:
        """The block `power` that `run_pass` sends."""
        with holding:
            link = self._model.as_link()
            (_, solution) = self._solve(drops)
            excitation = scaled(solution.beams, solution.amplitudes[..., None])
            return link.sender.spread(excitation.to(link.like.dtype.to_complex()))


def controlled_power(
    sender: Transmitter,
    power: Tensor,
    floors: Sequence[Floor],
    measure: Callable[[Tensor], Sequence[Tensor]],
    rounds: int,
) -> Tensor:
    """The block `power` with each user's streams scaled until the floors are just met, or the budget is spent.

    In each round a user gives up what it can spare, or takes what it lacks (Foschini and Miljanic's power control).
    That lowers the others' interference, so a row that meets its floors keeps doing so. `measure` gives the quantity
    of each floor for a block `power`.
    """
    safety_db = _SAFETY_DB[power.real.dtype]
    settled = torch.zeros(len(power), 1, dtype=torch.bool, device=power.device)
    for _ in range(rounds):
        spares = [floor.spare_db(values) for floor, values in zip(floors, measure(power), strict=True)]
        if not (known := [spare for spare in spares if spare is not None]):
            break
        spare_db = reduce(torch.minimum, known).nan_to_num(safety_db).clamp(-_MOST_CHANGE_DB, _MOST_CHANGE_DB)
        excess_db = spare_db - safety_db - _OVERSHOOT_DB * (spare_db < 0).any(1, keepdim=True)
        settled = settled | (excess_db.abs() < safety_db / 2).all(1, keepdim=True)
        if settled.all():
            break
        of_users = (-excess_db.masked_fill(settled, 0) / (2 * DB_A_LOG)).exp()
        of_streams = of_users.repeat_interleave(sender.streams // of_users.shape[1], 1)
        power = sender.at_most_full_power(scaled(power, by_stream(of_streams, power)))
    return power
