"""A unit cell from a file, a folder or a list of files, whatever their format."""

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import get_args

import numpy as np

from ..arguments import checked, number_of
from ..exceptions import SfimError, about, require, require_type, warn
from ..files.tables import left_out
from ..files.text import WORKBOOKS
from ..physics.cell import Cell
from ..physics.dispersion import in_ghz
from ..settings.parts import Sign
from .controls import from_names, natural_key
from .sense import notes_on, reference_names
from .states import cell_of, state_key
from .tabular import ARRAY_FILES, matrices_content, tabular_content
from .terms import chosen_term, is_of
from .touchstone import is_touchstone, touchstone_content
from .traces import Content, Term, Trace

CellFiles = str | PathLike[str] | Sequence[str | PathLike[str]]
_IN_A_FOLDER = (".txt", ".csv", ".tsv", ".dat", *WORKBOOKS, *ARRAY_FILES)
_HALVES = {"linear": 0, "db": 0, "real": 0, "deg": 1, "rad": 1, "imaginary": 1}  # a response needs one of each


def _paths(given: CellFiles) -> list[Path]:
    names = given if isinstance(given, list | tuple) else [given]
    require(names, "the list of a cell's files is empty")
    for name in names:
        require_type("a cell's file", name, str, PathLike)
    return [Path(name).expanduser() for name in names]  # type: ignore[arg-type]


def _in_folder(folder: Path) -> list[Path]:
    try:
        entries = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    except OSError as error:
        raise SfimError(f"{folder}: cannot be read: {error.strerror}") from None
    return sorted(entries, key=lambda path: (natural_key(path.stem), path.name))


def _usable_in(folder: Path) -> list[Path]:
    entries = [each for each in _in_folder(folder) if not each.stem.lower().startswith(("readme", "notes"))]
    touchstone = list(filter(is_touchstone, entries))
    own = [each for each in touchstone if each.suffix.lower() != ".s1p"] or touchstone  # less any of a calibration
    own = own or [each for each in entries if each.suffix.lower() in _IN_A_FOLDER]
    require(own, f"{folder}: the folder has no Touchstone files, and none that end in {', '.join(_IN_A_FOLDER)}")
    return own


def _references_in(folder: Path) -> list[Path]:
    files = _usable_in(folder)
    names = reference_names([path.stem for path in files])
    return [path for path in files if path.stem in names]


def cell_files(given: CellFiles) -> list[Path]:
    """Those that are read. Of a folder, they are its Touchstone files or else its tables, less any references."""
    files = []
    for path in _paths(given):
        references = _references_in(path) if path.is_dir() else []
        files += [each for each in _usable_in(path) if each not in references] if path.is_dir() else [path]
    return list(dict.fromkeys(files))


def _content(path: Path, ohms: float | None) -> Content:
    if is_touchstone(path):
        return touchstone_content(path, ohms)
    require(ohms is None, "hardware.cell_ohms needs Touchstone files, which have all S-parameters and their impedance")
    return matrices_content(path) if path.suffix.lower() in ARRAY_FILES else tabular_content(path)


def _told_apart(files: Mapping[Path, list[Trace]]) -> list[Trace]:
    """All traces, with controls from the files' names where two files give one part under the same parameters."""
    of_files = files.values()
    given = Counter(key for own in of_files for key in {(state_key(trace), _HALVES[trace.part]) for trace in own})
    if max(given.values()) == 1:
        return [trace for own in of_files for trace in own]
    in_parts = any(len({trace.part for trace in own}) == 1 for own in of_files)
    stems = [path.stem for path in files]
    if not in_parts and len(set(stems)) < len(stems):
        stems = [f"{path.parent.name}_{path.stem}" for path in files]
    pairs = zip(from_names(stems, in_parts=in_parts), of_files, strict=True)
    return [trace._replace(parameters=named | trace.parameters) for named, own in pairs for trace in own]


def _described(cell: Cell, term: Term | None, conjugated: bool) -> str:
    with np.errstate(divide="ignore"):
        least, most = 0.0 - 20 * np.log10([float(cell.amplitude.max()), float(cell.amplitude.min())])
    band = f" {cell.dispersion.describe_band()}" if cell.dispersion else ""
    carrier = f"at {in_ghz(cell.band.carrier_hz)} GHz " if cell.band else ""
    subject = f"{term.described}," if term else "phases"
    sign = f"{subject} conjugated from exp(+jωt)" if conjugated else f"{subject} as they stand, not conjugated"
    ranges = (f"{title} {own[0]} … {own[-1]}" for title, own in cell.controls.items())
    controls = f"; controls {', '.join(ranges)}" if cell.controls else ""
    return (
        f"{len(cell)} state{'s' * (len(cell) > 1)}{band}; {carrier}the phases cover "
        f"{360 - math.degrees(cell.widest_gap()):.0f}°, with a loss of {least:.3g} to {most:.3g} dB; {sign}{controls}"
    )


def _read(
    given: CellFiles, name: str, carrier_hz: float | None, wanted: str | None, sign: Sign | None, ohms: float | None
) -> tuple[Cell, list[str]]:
    """With the notes on it."""
    files = cell_files(given)
    folders = [path for path in _paths(given) if path.is_dir()]
    contents = {}
    for path in files:
        with about(path):
            contents[path] = _content(path, ohms)
    every = [trace for content in contents.values() for trace in content.traces]
    notes = [note for content in contents.values() for note in content.notes]
    if references := [each.name for folder in folders for each in _references_in(folder) if each not in files]:
        notes.append(f"{', '.join(references)} left out as a reference measurement; to take a file, name it in a list")
    with about(name):
        require(every, "it holds no values")
        term = chosen_term(contents, wanted)
        of_files = {path: [each for each in content.traces if is_of(each, term)] for path, content in contents.items()}
        used = {path: traces for path, traces in of_files.items() if traces}
        traces = _told_apart(used)
        conjugate = sign == "engineering" if sign else term is not None
        cell = cell_of(traces, carrier_hz, conjugate=conjugate, one_table=len(files) == 1)
        notes += notes_on(cell, is_conjugated=conjugate, sign_is_given=bool(sign))
    taken = {trace.title for trace in traces}
    others = [trace.term.name if trace.term else trace.title for trace in every if trace.title not in taken]
    unread = [each.name for folder in folders for each in _in_folder(folder) if each not in files]
    ignored = [title for content in contents.values() for title in content.ignored] + others + unread
    ignored += [path.name for path in files if path not in used]
    rest = left_out(ignored, sum(content.comments for content in contents.values()))
    return replace(cell, report=f"Read {name}: {_described(cell, term, conjugate)}{rest}"), notes


@checked
def load_cell(
    path: CellFiles,
    *,
    carrier_hz: float | None = None,
    term: str | None = None,
    sign: Sign | None = None,
    ohms: float | None = None,
    quiet: bool = False,
) -> Cell:
    """A cell from Touchstone files, an export of CST, HFSS or COMSOL, or a plain table.

    Tables are read as tolerantly as by `load_drops`. The response is a phase with a magnitude, of the field or in dB,
    or a real with an imaginary part. Usual titles such as `Magnitude (dB)`, `mag_db` and `Freq [GHz]` are recognized. A
    frequency without a unit is taken for GHz below 1,000, for MHz below a million, and otherwise for Hz. Wavelengths
    with a unit serve too. A hyphen in every file's name, as in `bias-2`, is no minus sign; write `bias_-2`.

    States are in the natural order of their controls, so 2 comes before 10. A plain table for one frequency keeps the
    order of its rows. The phases may be wrapped or not, and each state may have its own frequencies. The band that all
    states have is kept, with a note if some have more.

    Args:
        path: a file, a folder, or a list of those.
        carrier_hz: the frequency of the cell's `phase_rad` and `amplitude`. By default it is 28 GHz if the band has
            that, and otherwise the band's middle. A stack moves them to its own carrier.
        term: which of several transmission terms to take, such as "S31".
        sign: that of time in the files. `engineering` is exp(+jωt), the default for S-parameters; `physics` is
            exp(−iωt), the default for a plain table and this model's own.
        ohms: the wave impedance that Touchstone files are to be referred to. By default they are taken as they are,
            except that Floquet ports which were renormalized get the 376.73 Ω of free space.
        quiet: do not print the line that says what was read.
    """
    first, *more = _paths(path)
    name = f"{first} and {len(more)} more" if more else str(first)
    is_known = sign is None or (isinstance(sign, str) and sign in get_args(Sign))
    require(is_known, f"sign must be {' or '.join(get_args(Sign))}, not {sign!r:.60}")
    require(ohms is None or 0 < number_of("ohms", ohms) < math.inf, f"ohms must be positive, not {ohms}")
    with np.errstate(all="ignore"):
        cell, notes = _read(path, name, carrier_hz, term, sign, ohms)
    if not quiet:
        print(cell.report, file=sys.stderr)
    for note in dict.fromkeys(notes):
        warn(f"{name}: {note}")
    return cell
