"""From a link's passes to its `Channel`, and from beams for that back to the block `power`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...fast.rules import is_linear_link
from ...objectives import WeightedSumRate
from ...operators.receiver import DirectReceiver
from ...physics.rates import scaled
from ...transfers import sent
from ...variables.view import Variables
from ..problem import Problem, climbing
from .channel import Array, Channel, hermitian


def _heard(problem: Problem, variables: Variables, excitation: Tensor) -> Tensor:
    """[D, F, receiving antennas, T]."""
    received = problem.observe_nominal(variables._replace(power=excitation.expand_as(variables.power))).received
    return received.reshape(len(received), -1, *received.shape[-2:])


def probed_channel(problem: Problem, variables: Variables) -> Tensor:
    """[D, F, receiving antennas, senders · M], from passes in which each stream leaves from a single antenna."""
    power = variables.power
    sender = problem.model.transmitter
    streams = sender.streams // sender.senders
    amplitude = (streams * sender.frequencies) ** -0.5  # an equal share of the budget
    # Row m sends from antenna m. Further rows of zeros fill up the last pass.
    probes = amplitude * torch.eye(sender.antennas + streams, sender.antennas, dtype=power.dtype, device=power.device)
    parts = []
    for first in range(0, sender.antennas, streams):
        heard = _heard(problem, variables, probes[first : first + streams].repeat(sender.senders, 1))
        parts.append(heard.unflatten(3, (sender.senders, -1)))
    heard = torch.cat(parts, 4)[..., : sender.antennas].flatten(3).to(torch.complex128)
    return scaled(heard, heard.real.new_full((), 1 / amplitude))


@climbing()
def _derived_channel(problem: Problem, variables: Variables) -> Tensor:
    """The same for one digital sender with many antennas: a row is the derivative of an amplitude by a beam."""
    sender = problem.model.transmitter
    variables = type(variables)(*(value.detach().clone() for value in variables))
    beams = torch.full_like(variables.power, 0.5 * variables.power[0].numel() ** -0.5).requires_grad_()
    heard = _heard(problem, variables, beams)
    parts = []
    for antennas in heard.split(sender.streams, 2):
        (slopes,) = torch.autograd.grad(antennas.diagonal(dim1=2, dim2=3).real.sum(), beams, retain_graph=True)
        parts.append(slopes.reshape(*heard.shape[:2], sender.streams, -1)[:, :, : antennas.shape[2]])
    return torch.cat(parts, 2).conj().resolve_conj().to(torch.complex128)


def channel_matrix(problem: Problem, variables: Variables) -> Array:
    """`probed_channel` on the host, by the way that takes fewer passes. What is not finite counts as 0."""
    link = problem.model.as_link()
    has_many = link.base_sends and link.sender.antennas > 4 * link.num_users * link.user_antennas
    matrix = (_derived_channel if has_many and is_linear_link(problem.model) else probed_channel)(problem, variables)
    return np.nan_to_num(matrix.detach().cpu().numpy(), nan=0, posinf=0, neginf=0)


class Measured(NamedTuple):
    """A `channel`, whose beams mix the rows of `basis` [D, F, 1 or T, ·, M] in place of the sender's M antennas."""

    channel: Channel
    basis: Array

    def beams_in(self, power: Tensor) -> Array:
        """The part of a block `power` that the basis spans."""
        excitation = np.nan_to_num(power.detach().cpu().numpy().astype(complex), nan=0, posinf=0, neginf=0)
        excitation = excitation.reshape(len(power), -1, self.channel.streams, 1, power.shape[-1])
        return (excitation @ hermitian(self.basis))[..., 0, :]

    def power_for(self, beams: Array, like: Tensor) -> Tensor:
        """The block `power` with a row for each of the `beams` [D, C, F, T, ·]."""
        excitation = beams[..., None, :] @ self.basis[:, None]
        return sent(excitation.reshape(-1, *like.shape[1:]), like)


def measured(problem: Problem, variables: Variables, span: Array | None = None) -> Measured:
    """The link of `problem` at the phases and offsets of `variables`.

    Args:
        span: [D, 1, R, M] orthonormal rows. If given, one digital sender can send only their mixes.
    """
    link = problem.model.as_link()
    sender = link.sender
    matrix = channel_matrix(problem, variables)
    drops, tones, listening, _ = matrix.shape
    gains = matrix.reshape(drops, tones, listening, -1, sender.antennas if sender.is_digital else 1)
    gains = np.ascontiguousarray(np.moveaxis(gains, 2, 4))  # [D, F, B, M, receiving antennas]
    if not sender.is_digital:
        basis = np.tile(np.eye(sender.antennas), (sender.senders, 1))[None, None, :, None]
    else:
        if span is not None:
            basis = span[:, :, None]
        elif sender.antennas > listening >= sender.streams // sender.senders:  # nobody hears the other directions
            basis = hermitian(np.linalg.qr(gains)[0])
        else:
            basis = np.eye(sender.antennas)[None, None, None]
        gains = basis @ gains
        basis = basis.repeat(sender.streams // sender.senders, 2) if basis.shape[2] > 1 else basis

    is_direct = isinstance(link.receiver, DirectReceiver)
    groups = listening if is_direct else link.receiving_shape[0]
    if groups == 1 and listening > gains.shape[2] * gains.shape[3]:  # no signal reaches the other directions
        rows = gains.reshape(drops, tones, -1, listening)
        gains = hermitian(np.linalg.qr(hermitian(rows))[1]).reshape(*gains.shape[:4], -1)
    gains = np.ascontiguousarray(np.moveaxis(gains.reshape(*gains.shape[:4], groups, -1), 4, 2))
    if not is_direct:  # a base station may have fewer antennas than a user has streams; the further ones hear nothing
        gains = np.pad(gains, [(0, 0)] * 5 + [(0, max(0, sender.streams // link.num_users - gains.shape[5]))])

    is_weighted = isinstance(problem.objective, WeightedSumRate)
    weights = np.array(problem.objective.weights if is_weighted else [1.0] * link.num_users)  # type: ignore[attr-defined]
    weights = (weights / weights.max()).astype(np.float32).astype(float)  # the same for any unit
    weights = weights.repeat(sender.streams // link.num_users if is_direct else 1)
    return Measured(Channel(gains, weights, sender.streams, sender.senders), basis)
