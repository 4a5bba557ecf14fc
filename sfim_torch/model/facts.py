"""What a propagation model says of itself."""

from dataclasses import dataclass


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
