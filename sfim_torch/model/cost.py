"""What a link costs in memory, and so how many drops are worked on at once. The factors are measured, rounded up."""

import torch

from .link import Link

_WORKING_NUMBERS = 2**18  # of `Cost.working_numbers` in one batch on the CPU
_ACCELERATOR_SCALE = 8
_DENSE_WORK = 8 * 520**3  # drops × unknowns³ for each thread: about a minute of `search`, for an interruption to lose
_ROOM_FOR_TONES = 8  # the power is audited tone by tone, which is all overhead on a few drops


class Cost:
    """For drops with `paths` paths to each user.

    Attributes:
        workspace_bytes: what the propagation model needs, whatever the number of drops.
        is_dense: whether a pass solves a dense system, and so costs far more than one that only hops.
    """

    def __init__(self, link: Link, paths: int = 6) -> None:
        geometry = link.base.geometry
        self._link, self._paths, self._pass = link, paths, link.base.pass_cost()
        self._users, self._receivers, self._antennas = link.users.count, link.receivers, geometry.antennas
        self._atoms = geometry.layers * geometry.atoms
        self._passes, self._tones, self._wideband = link.passes(), len(link.band), bool(link.band.axis)
        self.workspace_bytes, self.is_dense = self._pass.workspace_bytes, bool(self._pass.solved_for)

    def working_numbers(self) -> int:
        """A measure of what one pass holds for one drop."""
        users, receivers, antennas = self._users, self._receivers, self._antennas
        if not self._wideband:
            return max(self._atoms * users, receivers * self._paths)
        on_tones = self._tones * (receivers * (users + self._paths // 4) + users * antennas // 2)
        return self._passes * self._atoms * antennas + on_tones

    def solved_at_once(self, device: str = "cpu") -> int:
        """A number of drops that keeps the device busy in modest memory."""
        scale = 1 if device == "cpu" else _ACCELERATOR_SCALE
        most = min(256 * scale, scale * _WORKING_NUMBERS // self.working_numbers())
        if self.is_dense:
            threads = torch.get_num_threads() if device == "cpu" else 16
            most = min(most, threads * max(1, _DENSE_WORK // (self._pass.solved_for**3 * self._passes)))
        return max(1, most)

    def rated_at_once(self) -> int:
        """Likewise, where no gradient is needed."""
        numbers = self.working_numbers()
        if self._link.base.backend == "reference":
            numbers = max(numbers, self._pass.matrix_entries)
        room = _WORKING_NUMBERS * _ROOM_FOR_TONES if self._wideband else _WORKING_NUMBERS
        return max(1, room // numbers)

    def candidate_bytes(self) -> int:
        """What a solver holds for one candidate at its peak."""
        users, receivers, antennas, paths = self._users, self._receivers, self._antennas, self._paths
        unknowns = self._pass.solved_for
        numbers = self._atoms * (6 * users + 30) + 12 * users * antennas + 24 * users * unknowns
        numbers += 12 * receivers * paths + (receivers - users) * (16 * users + 6 * unknowns)
        if self._link.base.backend == "reference":
            numbers += 24 * self._pass.matrix_entries + 8 * receivers * paths * self._link.base.radiators
        if self._wideband:
            numbers = self._passes * (numbers * antennas // users + 4 * receivers * paths * antennas)
            numbers += self._tones * (receivers * (8 * paths + 16 * users) + 24 * users * antennas)
        return numbers * self._link.like.element_size()

    def channel_bytes(self, channel_numbers: int) -> int:
        """For one drop, in which a user has `channel_numbers` paths, or an explicit channel of that length."""
        return 100 * self._users * channel_numbers

    def design_needs(self, drops: int, channel_numbers: int) -> dict[str, float]:
        """The bytes for the design of `drops` drops, under the advice that would lower them."""
        each = 60 * self._atoms + self.channel_bytes(channel_numbers) + excitation_bytes(self._users, self._antennas, 1)
        on_further_tones = excitation_bytes(self._users, self._antennas, self._tones - 1)
        return {"lower drops.count": drops * each, "lower drops.count or link.subcarriers": drops * on_further_tones}

    def batch_advice(self, at_once: int) -> str:
        """What lowers the memory of the candidates of `at_once` drops."""
        sizes = "stack.nx, stack.nz, stack.layers, link.users or link.subcarriers"
        return "lower drops.batch_size" if at_once > 1 else f"lower {sizes}"

    def default_drops(self) -> int:
        """A few minutes' work at the default size."""
        if not self._wideband:
            return self._pass.default_drops
        slowness = max(8, self._tones) if self.is_dense else 8
        return max(2, self._pass.default_drops // slowness)


def excitation_bytes(users: int, antennas: int, tones: int) -> int:
    """What one drop's excitation takes while its design is made and written."""
    return 80 * tones * users * antennas
