"""What a link costs in memory, and so how many drops are worked on at once. The factors are measured, rounded up."""

import math

import torch

from ..fast.rules import receiver_backend
from ..geometry import Geometry
from ..operators.receiver import DigitalReceiver
from ..stack.stack import Stack
from .link import Link

_WORKING_NUMBERS = 2**18  # of `Cost.working_numbers` in one batch on the CPU
_ACCELERATOR_SCALE = 16
_DENSE_WORK = 8 * 520**3  # drops × unknowns³ for each thread: about a minute of `search`, for an interruption to lose
_ROOM_FOR_TONES = 8  # Python's work for each tone is the same for any number of drops, so it pays to take more
_BYTES_FOR_TONES = 2**28  # the most that a solver's candidates may take of that room
_GPU_WORKSPACE_BYTES = 2**30  # for the temporaries of one piece of the `batched` backend
_USED_SHARE = 0.8  # of a GPU's free memory
_DESIGN_BYTES = 60  # for an atom of one drop


class _End:
    """One of a link's stacks, with that many `receivers` of `paths` paths each; `explicit` for a channel matrix."""

    def __init__(self, link: Link, stack: Stack, receivers: int, paths: int, explicit: bool) -> None:
        self.pass_cost = stack.pass_cost()
        self.passes = link.passes(stack)
        streams = link.excitations_of(stack)
        antennas = stack.geometry.antennas
        elements = sum(surface.size for surface in stack.surfaces)
        all_paths = receivers * paths
        channel = receivers * stack.radiators if explicit else 0
        unknowns = self.pass_cost.solved_for
        self.working_numbers = max(elements * streams, all_paths, channel)

        fields = 6 * elements * streams + 24 * streams * unknowns
        variables_and_moments = 30 * elements + 12 * streams * antennas
        further_receivers = max(0, receivers - streams) * (16 * streams + 6 * unknowns)
        self.candidate_numbers = fields + variables_and_moments + further_receivers + 12 * all_paths + 6 * channel
        if stack.backend == "reference":  # it stores each hop's matrix, and each path's steering vector
            self.candidate_numbers += 24 * self.pass_cost.matrix_entries + 8 * all_paths * stack.radiators

        if link.band.axis:  # a pass for each frequency that is computed, and the signals on every tone
            on_a_tone = receivers * (streams + paths // 4) + streams * antennas // 2
            self.working_numbers = self.passes * (elements * antennas + channel) + len(link.band) * on_a_tone
            in_a_pass = self.candidate_numbers * antennas // streams + 4 * all_paths * antennas
            on_a_tone = 8 * all_paths + 16 * receivers * streams + 24 * streams * antennas
            self.candidate_numbers = self.passes * in_a_pass + len(link.band) * on_a_tone


class Cost:
    """For drops with `paths` paths to each user; 0 for explicit channels.

    Attributes:
        workspace_bytes: what the propagation model needs, whatever the number of drops.
        is_dense: whether a pass solves a dense system, and so costs far more than one that only hops.
    """

    def __init__(self, link: Link, paths: int = 6) -> None:
        self._link = link
        self._tones = len(link.band)
        self._wideband = bool(link.band.axis)
        streams = link.sender.streams
        at_users = link.num_users
        explicit = bool(link.user_stacks) and not paths
        if link.user_stacks:  # each path is a receiver, or in an explicit channel each of a user's elements
            at_users *= paths or link.user_stacks[0].radiators
            paths = min(paths, 1)
        self._ends = [_End(link, link.base, at_users + len(link.sensing), paths, explicit)]
        self._ends += [_End(link, stack, at_users // link.num_users, paths, explicit) for stack in link.user_stacks]
        self.workspace_bytes = sum(end.pass_cost.workspace_bytes for end in self._ends)
        self.is_dense = any(end.pass_cost.solved_for for end in self._ends)
        joining = 0
        if link.user_stacks:
            joining += at_users * link.excitations_of(link.base) * link.excitations_of(link.user_stacks[0])
        held = joining
        if isinstance(link.receiver, DigitalReceiver):
            joining += link.num_users * streams**2 * (link.receiving_shape[1] + streams) // 2
            is_fused = link.like.is_cpu and receiver_backend(link) in ("auto", "fused")  # that keeps only what arrives
            held = held + math.prod(link.receiving_shape) * streams if is_fused else joining
        self._joining_numbers = joining * self._tones
        self._held_joining_numbers = held * self._tones

    def working_numbers(self) -> int:
        """A measure of what one pass holds for one drop."""
        return sum(end.working_numbers for end in self._ends) + self._joining_numbers // 2

    def solved_at_once(self, device: str = "cpu", rows_per_drop: int = 1) -> int:
        """A number of drops that keeps the device busy in modest memory, if a solver holds so many rows for each."""
        scale = 1 if device == "cpu" else _ACCELERATOR_SCALE
        most = scale * _WORKING_NUMBERS // self.working_numbers()
        if self._wideband:
            affordable = _BYTES_FOR_TONES // (rows_per_drop * self.candidate_bytes())
            most = max(most, min(_ROOM_FOR_TONES * most, affordable))
        most = min(most, 256 * scale)
        if self.is_dense:
            threads = torch.get_num_threads() if device == "cpu" else 16
            work = sum(end.pass_cost.solved_for**3 * end.passes for end in self._ends)
            most = min(most, threads * max(1, _DENSE_WORK // work))
        return max(1, most)

    def rated_at_once(self) -> int:
        """Likewise, where no gradient is needed."""
        numbers = self.working_numbers()
        if self._link.base.backend == "reference":
            numbers = max(numbers, sum(end.pass_cost.matrix_entries for end in self._ends))
        room = _WORKING_NUMBERS * _ROOM_FOR_TONES if self._wideband else _WORKING_NUMBERS
        return max(1, room // numbers)

    def candidate_bytes(self) -> int:
        """What a solver holds for one candidate at its peak."""
        numbers = sum(end.candidate_numbers for end in self._ends) + 12 * self._held_joining_numbers
        return numbers * self._link.like.element_size()

    def _channel_bytes(self, channel_numbers: int) -> int:
        """For one drop, in which a user has `channel_numbers` paths, or an explicit channel of that size."""
        return 100 * self._link.num_users * channel_numbers

    def explicit_numbers(self) -> int:
        """The size of one user's explicit channel."""
        link = self._link
        return len(link.base.geometry.outer_xz) * math.prod(len(own.geometry.outer_xz) for own in link.user_stacks[:1])

    def design_needs(self, drops: int, channel_numbers: int) -> dict[str, float]:
        """The bytes for the design of `drops` drops, under the advice that would lower them."""
        sender = self._link.sender
        each = _DESIGN_BYTES * math.prod(self._link.surface_shape) + self._channel_bytes(channel_numbers)
        each += excitation_bytes(sender.streams, sender.antennas, 1)
        on_further_tones = excitation_bytes(sender.streams, sender.antennas, self._tones - 1)
        return {"lower drops.count": drops * each, "lower drops.count or link.subcarriers": drops * on_further_tones}

    def solving_needs(self, drops: int, at_once: int, rows: int, iterations: float, on_host: bool) -> dict[str, float]:
        """Likewise for solving them `at_once` at a time, with so many `rows` for each, on the host or on a GPU."""
        sizes = "stack.nx, stack.nz, stack.layers, link.users or link.subcarriers"
        if self._link.user_stacks:
            sizes += ", or the sizes in user.*"
        histories = 4 * drops * iterations * self._link.like.element_size()
        candidates = at_once * rows * self.candidate_bytes() if on_host else 0
        dense = f"since {self._link.base.PROPAGATION.label} solves a dense system"
        of_base = self._ends[0].pass_cost.workspace_bytes
        return {
            "lower drops.count or solver.iterations": histories,
            "lower drops.batch_size" if at_once > 1 else f"lower {sizes}": candidates,
            f"lower stack.nx, stack.nz or stack.layers, {dense}": of_base,
            f"lower link.users, user.nx, user.nz or user.layers, {dense}": self.workspace_bytes - of_base,
        }

    def correlated_fading_needs(self) -> dict[str, float]:
        largest = max(self._link.stacks, key=lambda stack: len(stack.geometry.outer_xz))
        end = "stack" if largest is self._link.base else "user"
        advice = f"lower {end}.nx and {end}.nz, since correlated fading needs an N × N matrix"
        return {advice: 64 * len(largest.geometry.outer_xz) ** 2}

    def shared_training_needs(self, drops: int, channel_numbers: int, on_host: bool) -> dict[str, float]:
        each = self._channel_bytes(channel_numbers) + (self.candidate_bytes() if on_host else 0)
        return {"lower training.batch_size or training.validation_drops": drops * each}

    def fitting_on_gpu(self, rows_per_drop: int) -> int | None:
        """How many drops the link's GPU has room for now; None on other devices."""
        free = free_bytes(self._link.like.device)
        if free is None:
            return None
        return max(1, int(_USED_SHARE * (free - _GPU_WORKSPACE_BYTES)) // (rows_per_drop * self.candidate_bytes()))

    def default_drops(self) -> int:
        """A few minutes' work at the default size."""
        drops = self._ends[0].pass_cost.default_drops
        if self._link.user_stacks:
            drops //= 8
        if not self._wideband:
            return drops
        slowness = max(8, self._tones) if self.is_dense else 8
        return max(2, drops // slowness)


def user_ends_needs(users: int, geometry: Geometry) -> dict[str, float]:
    """The least that so many users' ends take, which is known before they are built."""
    atoms = users * sum(map(len, geometry.surface_xz))
    return {"lower link.users, user.nx, user.nz or user.layers": 2 * _DESIGN_BYTES * atoms}  # the model, and a design


def excitation_bytes(streams: int, antennas: int, tones: int) -> int:
    """What one drop's excitation takes while its design is made and written."""
    return 80 * tones * streams * antennas


def error_sample_bytes(drops: int, samples: int, users: int) -> int:
    """What the rates under so many draws of the errors take while they are summed up and written."""
    return 40 * drops * samples * users


def free_bytes(device: torch.device) -> int | None:
    """What a GPU has left, with what torch holds there for reuse; None for other devices."""
    if device.type != "cuda":
        return None
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
