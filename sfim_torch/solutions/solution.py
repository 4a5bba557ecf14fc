"""A solved system: complete in itself, and readable without the system's code."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from ..adapter.data import Data
from ..arguments import checked
from ..designs.atoms import atom_table
from ..designs.design import SOLUTION_MARK, Design, MissingField, design_in, design_path
from ..designs.exporting import path_to_write
from ..designs.storing import as_array
from ..exceptions import SfimError, about, require
from ..files.arrays import Arrays, read_arrays, write_arrays
from ..files.tables import as_text, write_table
from ..floors import Floor, Miss, QuantityFloor, RateFloor
from ..solvers.history import Stop
from .contents import packed, unpacked
from .stacks import StoredStack

_OF_EACH_DROP = ("objective", "stop_reason", "iterations", "stalled")
_GROUPS = ("quantity", "parameter", "stack", "state", "floor")


class _Stacks(dict[str, StoredStack]):
    def __missing__(self, name: object) -> StoredStack:
        raise MissingField(f"it has no stack {name!r}; its stacks are {', '.join(self) or 'none'}")


class Solution(Mapping[str, Tensor]):
    """The quantities of a solved system by name, each [D, ...]. Get one from `optimize`, `train` or `load_solution`.

    Attributes:
        stacks: a `StoredStack` for each of the system's, by its name there.
        parameters: the system's own, by name, each with a row for every drop.
        data: what it was solved for, in plain tuples and dicts.
        objective: [D], each drop's value of the objective.
        system: the name of the system's class.
        shared: what was trained in common for all drops.

    In a file, `solution_version` is 1, and the text `contents` is JSON that says how the other arrays nest and which
    shapes they have. In a name, a dot becomes `_`, as in `stack_stacks_0_phase_rad`.

    Entries:
        quantity_NAME, parameter_NAME, data: what `forward` gave, in float64 if it can compute so; the own parameters;
            and the data.
        stack_NAME_FIELD: the fields that describe a design's base station, such as `phase_rad`, `offset_m` and `gap_m`.
            If waves passed through its layers, also `output_power_ratio`, `stream_gain` and `hop_gain` for each drop.
        state_NAME: the stacks' parameters, as the module holds them.
        objective, stop_reason, iterations, stalled: [D]. The last marks the drops whose objective never changed.
    """

    def __init__(self, arrays: Arrays) -> None:
        tree = unpacked(arrays)
        lacking = [name for name in (*_OF_EACH_DROP, *_GROUPS, "data", "system", "shared") if name not in tree]
        require(not lacking, f"it lacks {', '.join(lacking)}")
        self._tree = tree
        self._quantities: dict[str, Tensor] = tree["quantity"]
        self.parameters: dict[str, Tensor] = tree["parameter"]
        self.data = tree["data"]
        self.objective: Tensor = tree["objective"]
        self.system: str = tree["system"]
        self.shared: tuple[str, ...] = tree["shared"]
        by_drop = {name: tree[name] for name in (*_OF_EACH_DROP, "quantity", "parameter", "data")}
        self.num_drops = len(Data.of(by_drop))
        self.stacks: dict[str, StoredStack] = _Stacks()
        for name, fields in tree["stack"].items():
            with about(f"the stack {name}"):
                self.stacks[name] = StoredStack({key: as_array(x) for key, x in fields.items()}, self.num_drops)

    def __getitem__(self, name: str) -> Tensor:
        if not isinstance(name, str) or name not in self._quantities:
            raise MissingField(f"this solution has no quantity {name!r}. Its quantities are {', '.join(self)}")
        return self._quantities[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __len__(self) -> int:
        return len(self._quantities)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Solution):
            return False
        own = self.arrays()
        others = other.arrays()
        return set(own) == set(others) and all(own[name].tobytes() == others[name].tobytes() for name in own)

    def __repr__(self) -> str:
        return f"Solution({self.system}, drops={self.num_drops}, quantities=[{', '.join(self)}])"

    def arrays(self) -> Arrays:
        """The fields of its file."""
        return packed(self._tree)

    def state_dict(self) -> dict[str, Tensor]:
        """The optimized parameters of the system and its stacks, for `system.load_state_dict(..., strict=False)`."""
        return self._tree["state"] | self.parameters

    @property
    def stops(self) -> Tensor:
        return self._tree["stop_reason"]

    @property
    def stalled(self) -> Tensor:
        """[D] mask of the drops whose objective never changed."""
        return self._tree["stalled"].bool()

    @property
    def finite(self) -> Tensor:
        """[D] mask of the drops that did not go non-finite."""
        return self.objective.isfinite() & (self.stops != Stop.NON_FINITE)

    def misses(self) -> dict[Floor, Miss]:
        """For each floor, the drops that miss it, which may be none."""
        floors = [
            RateFloor([least]) if name == "rates" else QuantityFloor(name, least)
            for name, least in self._tree["floor"].items()
        ]
        return {floor: floor.miss(self[floor.quantity]) for floor in floors}

    @property
    def below_floor(self) -> Tensor:
        below = torch.zeros_like(self.finite)
        for miss in self.misses().values():
            below[miss.drops] = True
        return below

    @checked
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write it as `.pt`, `.npz` or `.mat`; or a `.csv` with a row for each stack, drop, layer and atom.

        Args:
            path: its ending chooses the format.
            overwrite: replace a file that exists.
        """
        path = path_to_write(path, overwrite)
        if path.suffix.lower() != ".csv":
            write_arrays(path, self.arrays())
            return
        require(self.stacks, f"{path}: a .csv lists the atoms of stacks, and this system has none")
        tables = {name: atom_table(stack.as_design().ends()) for name, stack in self.stacks.items()}
        header, *others = (header for header, _ in tables.values())
        require(all(other == header for other in others), "these stacks have different cells; export one at a time")
        write_table(path, ["stack", *header], ([as_text(name), *row] for name in tables for row in tables[name][1]))


def _solution_in(arrays: Arrays) -> Solution:
    try:
        return Solution(arrays)
    except (TypeError, AttributeError, KeyError) as error:
        if isinstance(error, SfimError):
            raise
        raise SfimError("its field contents does not describe a solution") from None


@checked
def load_solution(path: str | PathLike[str]) -> Solution:
    """Read a system's `.pt`, `.npz` or `.mat` solution at `path`, or its finished run's checkpoint or folder."""
    path = design_path(path)
    with about(path):
        return _solution_in(read_arrays(path))


def load_result(given: str | Path) -> Design | Solution:
    """Whichever of the two `given` holds."""
    path = design_path(given)
    with about(path):
        arrays = read_arrays(path)
        return _solution_in(arrays) if SOLUTION_MARK in arrays else design_in(arrays, path)
