"""Writing a design, or one of its drops, in the format that a file's name asks for."""

import re
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..arguments import count_of
from ..drops.drops import Drops
from ..exceptions import require, warn
from ..files.arrays import WRITABLE, Arrays, write_arrays
from ..files.atomic import write_bytes, write_text
from ..files.tables import write_table, write_workbook
from ..link.module import LinkModule
from .atoms import atom_table
from .handover import tables
from .layout import FIELDS
from .mesh import meshes
from .nec import deck
from .storing import StoredEnd

_OF_ONE_DROP = (".xlsx", ".stl", ".nec")


class _Design(Protocol):
    """What is needed of a `Design`, which imports this file."""

    @property
    def drops(self) -> Drops: ...
    def ends(self) -> list[StoredEnd]: ...
    def effective_arrays(self) -> Arrays: ...
    def model(self, *, rows: slice) -> LinkModule: ...
    def described_model(self, *, rows: slice) -> LinkModule: ...


def path_to_write(given: str | PathLike[str], overwrite: bool, *more_formats: str) -> Path:
    path = Path(given).expanduser()
    formats = (*WRITABLE, ".csv", *more_formats)
    require(path.suffix.lower() in formats, f"{path}: the name must end in {', '.join(formats)}")
    require(overwrite or not path.exists(), f"{path} exists; choose another name, or set overwrite=true")
    return path


def _write_all(path: Path, parts: Mapping[str, Any], overwrite: bool, write: Callable[[Path, Any], None]) -> list[Path]:
    """The first of the `parts` goes to `path`, and the others beside it, with their names after its own."""
    beside = [path.with_name(f"{path.stem}_{name}{path.suffix}") for name in list(parts)[1:]]
    paths = [path_to_write(each, overwrite, *_OF_ONE_DROP) for each in (path, *beside)]
    for each, content in zip(paths, parts.values(), strict=True):
        write(each, content)
    of_a_part = re.compile(rf"{re.escape(path.stem)}_(tones|(user\d+_)?(layer\d+|array)){re.escape(path.suffix)}")
    others = (each.name for each in path.parent.iterdir() if each not in paths)
    if left := sorted(filter(of_a_part.fullmatch, others)):
        warn(f"{', '.join(left)} beside {path} is not of this drop; remove it before you hand the files over")
    return paths


def _one_drop(design: _Design, arrays: Arrays, drop: int) -> Arrays:
    """The fields of a design that has only this drop. A user's own fields stay whole."""
    drops = design.drops
    by_drop = [name for name in design.effective_arrays() if name in FIELDS and FIELDS[name].axes.startswith("D")]
    own = arrays | {name: arrays[name][drop : drop + 1] for name in (*by_drop, *drops.tensors())}
    return own | ({"user_label": np.array(drops.labels[drop])} if drops.labels else {})


def export(
    design: _Design, arrays: Arrays, given: str | PathLike[str], overwrite: bool, drop: int | None
) -> list[Path]:
    """Write the `design`, whose fields are the `arrays`, as `Design.save` says. It gives the files."""
    path = path_to_write(given, overwrite, *_OF_ONE_DROP)
    kind = path.suffix.lower()
    count = len(design.drops)
    if drop is None and kind == ".csv":
        write_table(path, *atom_table(design.ends()))
        return [path]
    if drop is None and kind in WRITABLE:
        write_arrays(path, arrays)
        return [path]
    require(drop is not None or count == 1, f"a {kind} file is for one of the design's {count} drops; set drop=0")
    drop = count_of("drop", drop or 0, least=0)
    require(drop < count, f"drop={drop}, but the design has {count} drops, which are counted from 0")
    rows = slice(drop, drop + 1)
    if kind == ".stl":
        return _write_all(path, meshes(design.ends(), drop), overwrite, write_bytes)
    if kind == ".csv":
        own = tables(design.ends(), design.described_model(rows=rows), drop)
        return _write_all(path, own, overwrite, lambda file, table: write_table(file, *table))
    if kind == ".xlsx":
        write_workbook(path, tables(design.ends(), design.described_model(rows=rows), drop))
    elif kind == ".nec":
        write_text(path, deck(design.model(rows=rows), design.drops[drop]))
    else:
        write_arrays(path, _one_drop(design, arrays, drop))
    return [path]
