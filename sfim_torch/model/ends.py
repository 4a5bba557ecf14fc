"""The two ends of a link, and what a propagation model says of itself."""

from dataclasses import dataclass

from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import require


@dataclass(frozen=True, kw_only=True)
class Propagation:
    """The facts about a propagation model that the rest of the program needs.

    Attributes:
        name: in settings and designs.
        label: in a sentence, as in "rated in …"; `title` heads a panel.
        has_hops: whether a wave passes from layer to layer. Only then are there hop gains and an energy cap.
        is_passive: whether it conserves energy.
        figure_drops: the default number of drops for a point of a figure.
    """

    name: str
    label: str
    title: str
    has_hops: bool
    is_passive: bool
    figure_drops: int


@dataclass(frozen=True, kw_only=True)
class PassCost:
    """What one drop's pass through an end takes, beyond the fields on its layers. `Cost` builds on it.

    Attributes:
        matrix_entries: of the dense matrices that the `reference` backend stores.
        solved_for: the unknowns of a dense system that is solved in each pass; 0 if there is none.
        workspace_bytes: for all threads together, whatever the number of drops.
        default_drops: about a few minutes' work at the default size.
    """

    matrix_entries: int
    solved_for: int = 0
    workspace_bytes: int = 0
    default_drops: int


class End:
    """Some antennas and zero or more layers. A `Stack` is one, and so is each user."""

    def check_drops(self, drops: Drops) -> None:
        """Refuse, before any work, drops that this end cannot serve."""

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, in this end or in `drops`, but probably not meant."""


@dataclass(frozen=True)
class PointUsers(End):
    """`count` users with one isotropic antenna each, whose response to every path is 1."""

    count: int

    def check_drops(self, drops: Drops) -> None:
        require(drops.users == self.count, f"the drops have {drops.users} users; the link has {self.count}")

    def at_antennas(self, arriving: Tensor) -> Tensor:
        """[D, F, K, A, S], from the amplitudes [D, F, K, S] that arrive at the users' places."""
        return arriving.unsqueeze(3)
