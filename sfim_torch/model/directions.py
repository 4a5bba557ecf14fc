"""Which end sends. By reciprocity the channel is the same both ways, so only the arrangement of its entries differs."""

from torch import Tensor

from ..exceptions import SfimError, require
from .sensing import Sensing
from .stack import Stack
from .users import PointUsers


def _refuse_cap(receiving: Stack, whose: str) -> None:
    for layer in receiving:
        if layer.conserve_energy:
            raise SfimError(
                f"physics.conserve_energy has no meaning on a receiving stack, such as {whose}: the cap depends on "
                "the field that is sent, and so is not reciprocal. physics.model=coupled is passive at both ends"
            )


class Direction:
    """From the base station to the users."""

    name = "downlink"
    base_sends = True

    def check(self, base: Stack, users: PointUsers, sensing: Sensing) -> None:
        """Refuse what has no meaning in this direction."""
        for stack in users.stacks:
            _refuse_cap(stack, "a user's in the downlink")

    def groups(self, users: PointUsers) -> int:
        """How many sets of antennas receive on their own."""
        return users.count

    def arriving(self, between: Tensor) -> Tensor:
        """`Signals.arriving`, from the result of `PointUsers.joined`."""
        return between


class Upward(Direction):
    """From the users to the base station."""

    name = "uplink"
    base_sends = False

    def check(self, base: Stack, users: PointUsers, sensing: Sensing) -> None:
        require(not sensing, "sensing.* has no meaning in the uplink, where the base station sends nothing to a target")
        _refuse_cap(base, "the base station's in the uplink")

    def groups(self, users: PointUsers) -> int:
        return 1

    def arriving(self, between: Tensor) -> Tensor:
        return between.flatten(2, 3).mT.unsqueeze(2)
