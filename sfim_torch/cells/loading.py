"""A unit cell from a file, a folder or a list of files, whatever their format."""

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from ..arguments import checked
from ..exceptions import SfimError, about, require, require_type, warn
from ..files.tables import left_out
from ..files.text import WORKBOOKS
from ..physics.cell import Cell
from ..physics.dispersion import in_ghz
from .controls import from_names, natural_key
from .states import cell_of, state_key
from .tabular import ARRAY_FILES, matrices_content, tabular_content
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


def cell_files(given: CellFiles) -> list[Path]:
    """Those that are read. Of a folder, they are its Touchstone files, or else its tables."""
    files = []
    for path in _paths(given):
        if not path.is_dir():
            files.append(path)
            continue
        entries = [each for each in _in_folder(path) if not each.stem.lower().startswith(("readme", "notes"))]
        touchstone = list(filter(is_touchstone, entries))
        own = [each for each in touchstone if each.suffix.lower() != ".s1p"] or touchstone  # less any of a calibration
        own = own or [each for each in entries if each.suffix.lower() in _IN_A_FOLDER]
        require(own, f"{path}: the folder has no Touchstone files, and none that end in {', '.join(_IN_A_FOLDER)}")
        files += own
    return list(dict.fromkeys(files))


def _content(path: Path) -> Content:
    if is_touchstone(path):
        return touchstone_content(path)
    return matrices_content(path) if path.suffix.lower() in ARRAY_FILES else tabular_content(path)


def _chosen_term(traces: Sequence[Trace], wanted: str | None, two_ports: bool) -> Term | None:
    """None for a plain table, which names no terms."""
    terms = list({trace.term.short_name.lower(): trace.term for trace in traces if trace.term}.values())
    through = [term for term in terms if not term.reflection]
    listed = ", ".join(term.short_name for term in through)
    if not wanted and not terms:
        return None
    require(all(trace.term for trace in traces) or not terms, "it mixes plain tables and S-parameters; keep one kind")
    if two_ports and not wanted:
        wanted = "S21"
    if wanted:
        chosen = [term for term in terms if term.is_called(wanted)]
        have = f"its transmission terms are {listed}" if through else "it names no transmission term"
        require(chosen, f"hardware.cell_term={wanted} is not in it; {have}")
    else:
        require(len(through) < 2, f"it has several transmission terms; set hardware.cell_term to one of {listed}")
        chosen = through or terms
    require(not chosen[0].reflection, f"{chosen[0].name} is a reflection; a layer needs the cell's transmission")
    return chosen[0]


def _is_of(trace: Trace, term: Term | None) -> bool:
    return term is None or (trace.term is not None and trace.term.is_called(term.name))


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


def _described(cell: Cell, term: Term | None) -> str:
    with np.errstate(divide="ignore"):
        least, most = 0.0 - 20 * np.log10([float(cell.amplitude.max()), float(cell.amplitude.min())])
    band = f" {cell.dispersion.describe_band()}" if cell.dispersion else ""
    carrier = f"at {in_ghz(cell.band.carrier_hz)} GHz " if cell.band else ""
    sign = f"{term.name}, conjugated from exp(+jωt)" if term else "phases as they stand, not conjugated"
    ranges = (f"{title} {own[0]} … {own[-1]}" for title, own in cell.controls.items())
    controls = f"; controls {', '.join(ranges)}" if cell.controls else ""
    return (
        f"{len(cell)} state{'s' * (len(cell) > 1)}{band}; {carrier}the phases cover "
        f"{360 - math.degrees(cell.widest_gap()):.0f}°, with a loss of {least:.3g} to {most:.3g} dB; {sign}{controls}"
    )


def _read(given: CellFiles, name: str, carrier_hz: float | None, wanted: str | None) -> tuple[Cell, Term | None]:
    files = cell_files(given)
    contents = {}
    for path in files:
        with about(path):
            contents[path] = _content(path)
    every = [trace for content in contents.values() for trace in content.traces]
    with about(name):
        require(every, "it holds no values")
        two_ports = all(map(is_touchstone, files)) and len({trace.term for trace in every}) == 4
        term = _chosen_term(every, wanted, two_ports)
        of_files = {path: [each for each in content.traces if _is_of(each, term)] for path, content in contents.items()}
        used = {path: traces for path, traces in of_files.items() if traces}
        traces = _told_apart(used)
        cell = cell_of(traces, carrier_hz, conjugate=term is not None, one_table=len(files) == 1)
    taken = {trace.title for trace in traces}
    others = [trace.term.name if trace.term else trace.title for trace in every if trace.title not in taken]
    unread = [each.name for path in _paths(given) if path.is_dir() for each in _in_folder(path) if each not in files]
    ignored = [title for content in contents.values() for title in content.ignored] + others + unread
    ignored += [path.name for path in files if path not in used]
    rest = left_out(ignored, sum(content.comments for content in contents.values()))
    return replace(cell, report=f"Read {name}: {_described(cell, term)}{rest}"), term


@checked
def load_cell(
    path: CellFiles, *, carrier_hz: float | None = None, term: str | None = None, quiet: bool = False
) -> Cell:
    """A cell from Touchstone files, an export of CST or HFSS, or a plain table.

    Args:
        path: a file, a folder, or a list of those.
        carrier_hz: the frequency of the cell's `phase_rad` and `amplitude`. By default it is 28 GHz if the band has
            that, and otherwise the band's middle. A stack moves them to its own carrier.
        term: which of several transmission terms to take, such as "S31".
        quiet: do not print the line that says what was read.
    """
    first, *more = _paths(path)
    name = f"{first} and {len(more)} more" if more else str(first)
    with np.errstate(all="ignore"):
        cell, term_read = _read(path, name, carrier_hz, term)
    if not quiet:
        print(cell.report, file=sys.stderr)
    if cell.band and len(cell) == 1:
        warn(f"{name}: it has only one state. Give all states' files, or a column whose value names each row's state")
    if cell.band and term_read is None and cell.band.leads():
        warn(
            f"{name}: every state's phase falls with frequency, as in a field solver's sign. If it is from one, "
            "name the column S21_phase_deg, so that it is conjugated"
        )
    peak = float(cell.amplitude.max())
    if peak > 1:
        warn(
            f"{name}: the cell amplifies, by up to {20 * math.log10(peak):.3g} dB, and adds no noise in this model. "
            "If it is passive, give amplitude as a ratio up to 1, or amplitude_db as a negative number"
        )
    return cell
