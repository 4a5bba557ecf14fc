"""All the variables of a model: the blocks that its parts register."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import require_precision
from ..exceptions import SfimError, require, require_type
from .block import Block, Tensors
from .part import Part
from .places import Holding, replace_values, require_untied
from .view import Variables, view_of

Kind = TypeVar("Kind", bound=Block)

Values = Mapping[str, Tensors]  # for each block that has parameters, real tensors in the shapes of those
LINK_BLOCKS: tuple[str, ...] = Variables._fields  # in the order of the paper's Algorithm 1


class VariablePart(Part):
    """A part of a model that registers variables, by listing their classes in `BLOCKS`."""

    BLOCKS: ClassVar[tuple[type[Block], ...]]

    def project_(self, *, snap: bool = False) -> None:
        """Move its parameters inside their limits; call it after each optimizer step.

        With `snap`, also round phases and offsets to the hardware's discrete values.
        """
        Space([self]).project_(snap=snap)


class Space:
    """Converts between `Variables` and the `Values` of the parameters, and keeps both inside their limits.

    Attributes:
        blocks: by name, those that have any parameters. A link's come first.
        view: the class of its `Variables`, which also has the blocks without parameters.
    """

    def __init__(self, parts: Sequence[VariablePart]) -> None:
        kinds = {kind.NAME: kind for part in parts for kind in part.BLOCKS}
        names = tuple(name for name in dict.fromkeys([*LINK_BLOCKS, *kinds]) if name in kinds)
        self._all_blocks = [kinds[name]([part for part in parts if kinds[name] in part.BLOCKS]) for name in names]
        self.blocks = {block.NAME: block for block in self._all_blocks if block.places}
        self.view = view_of(names)
        self._places = [place for block in self._all_blocks for place in block.places]

    def find(self, kind: type[Kind]) -> Kind | None:
        """The block of this class, if it has any parameters."""
        block = self.blocks.get(kind.NAME)
        return block if isinstance(block, kind) else None

    @property
    def like(self) -> Tensor:
        """A tensor with the model's device and precision."""
        return self._places[0].value

    @property
    def discrete(self) -> list[str]:
        """The blocks whose values the hardware restricts to a set."""
        return [name for name, block in self.blocks.items() if block.is_discrete]

    def check_solvable(self) -> None:
        """Refuse a model whose parameters cannot each take the values that a solver finds."""
        for place in self._places:
            place.require_stored()
        require_untied(self._places)

    def check_limits(self) -> None:
        for block in self._all_blocks:
            block.check_limits()

    def parameters(self) -> dict[str, list[nn.Parameter]]:
        return {name: [place.value for place in block.places] for name, block in self.blocks.items()}

    def split(self, variables: Variables, dtype: torch.dtype | None = None) -> dict[str, list[Tensor]]:
        """`variables` in the shapes of the parameters and on their device, differentiably.

        Unless `dtype` is given, the precision is that of the model or of the last block, whichever is higher.
        """
        views = self._checked(variables)._asdict()
        require_precision(self.like.dtype)
        dtype = dtype or torch.promote_types(self.like.dtype, variables[-1].dtype)
        return {name: block.split(views[name], self.like.device, dtype) for name, block in self.blocks.items()}

    def _checked(self, variables: Variables) -> Variables:
        """`variables` with the same number of rows in each block."""
        require_type("variables", variables, self.view)
        views = []
        for block, view in zip(self._all_blocks, variables, strict=True):
            name = f"variables.{block.NAME}"
            require_type(name, view, Tensor)
            conformed = block.conformed(view)
            if conformed.shape[1:] != block.shape:
                expected = ", ".join(map(str, block.shape))
                raise SfimError(f"{name} has shape {list(view.shape)}; expected [drops, {expected}]")
            usable = view.is_floating_point() or (view.is_complex() and block.IS_COMPLEX)
            require(usable, f"{name} cannot be {view.dtype}")
            views.append(conformed)
        rows = [len(view) for view in views]
        require(set(rows) <= {1, max(rows)}, f"the variables' blocks have {rows} rows; each needs the same, or 1")
        return self.view._make(views).expand(max(rows))

    def join(self, values: Values) -> Variables:
        """The inverse of `split`."""
        tensors = self._flat(values)
        zeros = tensors[0].new_zeros(max(map(len, tensors)), 1)  # a layer with one row serves all drops
        return self.view._make(block.join(values.get(block.NAME, ()), zeros) for block in self._all_blocks)

    def _flat(self, values: Values) -> list[Tensor]:
        return [tensor for name in self.blocks for tensor in values[name]]

    def clamped(self, values: Values) -> Values:
        """What the forward pass makes of `values`: offsets are held to ±max_offset, and powers to the budget."""
        return {name: block.clamped(values[name]) for name, block in self.blocks.items()}

    def silenced(self, values: Values, only: Tensor) -> Values:
        return {name: block.silenced(values[name], only) for name, block in self.blocks.items()}

    def holding(self, values: Values, *, clamp: bool = True) -> Holding:
        """A context in which `values` stand in for the parameters. Without `clamp` they must be `clamped` already.

        The modules are then called as always, so a user's subclasses and hooks take part and see these values.
        """
        tensors = self._flat(self.clamped(values) if clamp else values)
        require_untied(self._places, tensors)
        pairs = zip(self._places, tensors, strict=True)
        return Holding([(place, tensor) for place, tensor in pairs if place.must_take(tensor)])

    @torch.no_grad()
    def variables(self) -> Variables:
        """A copy of the values that the forward pass uses."""
        require_precision(self.like.dtype)
        return self.join(self.clamped(self.parameters()))

    @torch.no_grad()
    def assign(self, variables: Variables) -> None:
        tensors = self._flat(self.split(variables, self.like.dtype))
        for place in self._places:
            place.require_stored()
        require_untied(self._places, tensors)
        for place, tensor in zip(self._places, tensors, strict=True):
            replace_values(place.value, tensor)

    def project(self, variables: Variables, *, snap: bool) -> Variables:
        values = self.split(variables)
        return self.join({name: block.projected(values[name], snap=snap) for name, block in self.blocks.items()})

    @torch.no_grad()
    def project_(self, *, snap: bool) -> None:
        """`project` for the parameters, in place. If one of them cannot take its new value, none is changed."""
        own = self.parameters()
        if len({id(place.value) for place in self._places if place.is_stored()}) == len(self._places):
            for name, block in self.blocks.items():
                block.project_(own[name], snap=snap)
            return
        tensors = self._flat({name: block.projected(own[name], snap=snap) for name, block in self.blocks.items()})
        require_untied(self._places, tensors)
        for place, tensor in zip(self._places, tensors, strict=True):
            if not torch.allclose(place.value, tensor, equal_nan=True):
                place.require_stored()
        for place, tensor in zip(self._places, tensors, strict=True):
            if place.is_stored():
                place.value.copy_(tensor)

    def buildable(self, variables: Variables) -> Variables:
        """`variables` projected again in float64, where the constraints must hold, and as a design holds them."""
        values = self.split(variables, torch.float64)
        exact = {name: block.stored(block.projected(values[name], snap=True)) for name, block in self.blocks.items()}
        return self.join(exact)

    def random_start(self, randoms: Iterable[np.random.Generator]) -> Variables:
        """A row from each generator. For a link: uniform random phases, flat layers and equal power."""
        randoms = list(randoms)
        return self.view._make(block.start(randoms, self.like) for block in self._all_blocks).expand(len(randoms))
