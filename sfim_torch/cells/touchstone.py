"""Traces from a Touchstone file. scikit-rf parses its numbers, and we its comments, which that would misread."""

import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import SfimError, one_line, require
from ..files.notation import plain_number
from ..files.text import read_text
from ..physics.wires import FREE_SPACE_OHMS
from .ports import Port, ports_in, reference_ohms
from .traces import Content, Parameters, Term, Trace, listed_parameters, parameters_in

_NOISE_COLUMNS = 5
_CIRCUIT_OHMS = 100  # up to this, a reference is a cable's; a plane wave has more, up to 75° from the normal
_Lines = list[tuple[int, str]]  # with their numbers, and without comments


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def _without_information(text: str) -> list[str]:
    """Its lines, which keep their numbers."""
    block = r"(?ims)^[ \t]*\[begin information].*?^[ \t]*\[end information]"
    return re.sub(block, lambda found: "\n" * found[0].count("\n"), "\n".join(text.splitlines())).splitlines()


def _options(lines: _Lines) -> list[str]:
    """The words of the first line with #. The standard allows them in any order, and scikit-rf only in this one."""
    given = [(number, line[1:].lower().split()) for number, line in lines if line.startswith("#")]
    require(given, "it lacks the line that gives its units, such as '# GHz S RI R 50'")
    first_row = next((number for number, line in lines if line[0] not in "#["), np.inf)
    words = given[0][1]
    for number, others in given:  # the standard ignores further ones; among the rows they mean two joined files
        require(number < first_row or others == words, f"line {number} gives other units than the first line with #")
    chosen = []
    for default, *others in (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri")):
        chosen.append(next((word for word in words if word in others), default))
        words = [word for word in words if word not in (default, *others)]
    require(not words or words[0] == "r", f"its line with # has the unknown word {next(iter(words), '')}")
    return chosen + words


def _without_noise(lines: _Lines) -> _Lines:
    """Of a two-port file of version 1. scikit-rf would join a short row to the next one."""
    rows = [(number, line.split()) for number, line in lines if not line.startswith("#")]
    network = list(itertools.takewhile(lambda row: len(row[1]) != _NOISE_COLUMNS, rows))
    noise = rows[len(network) :]
    if network and noise and all(len(cells) == _NOISE_COLUMNS for _, cells in noise):
        last, first = (float(plain_number(cells[0]) or "nan") for _, cells in (network[-1], noise[0]))
        if first <= last:  # otherwise it is a row that was cut short
            rows = network
    for number, cells in rows:
        require(len(cells) == 9, f"line {number} has {len(cells)} numbers, and a two-port row has 9")
    return [(number, line) for number, line in lines if not rows or number <= rows[-1][0]]


def _parsed(path: Path, lines: _Lines, options: list[str]) -> Any:
    from skrf.io.touchstone import Touchstone

    text = "\n".join(" ".join(["#", *options]) if line.startswith("#") else line for _, line in lines)
    # scikit-rf leaves a triangular matrix unfilled in the other order, which means the same.
    if triangular := re.search(r"(?i)\[matrix format]\s*(lower|upper)", text):
        text = text.replace("21_12", "12_21").replace(triangular[0], f"{triangular[0]}\n[Two-Port Data Order] 12_21")
    file = io.StringIO(text)
    file.name = path.name  # its suffix gives the number of ports
    try:
        with warnings.catch_warnings(action="ignore"):
            return Touchstone(file)
    except Exception as error:  # it fails in many ways on a damaged file
        raise SfimError(f"not a readable Touchstone file; it may be truncated or damaged ({one_line(error)})") from None


def _check(file: Any) -> None:
    require(file.rank > 1, "it has one port, so it holds a reflection; a layer needs the cell's transmission")
    require(file.parameter == "s", f"it holds {file.parameter.upper()}-parameters; export S-parameters")
    require(len(file.f), "it has no rows")
    rising = file.noise is None or (file.noise.shape[1] == _NOISE_COLUMNS and file.noise[0, 0] <= file.f[-1])
    require(rising, "its frequencies must rise")
    require(file.frequency_nb in (None, len(file.f)), f"it has {len(file.f)} of {file.frequency_nb} frequencies")
    require(np.isfinite(file.s).all() and np.isfinite(file.f).all(), "it holds NaN or infinite values")


def _parameters(comments: list[str]) -> Parameters:
    """CST lists them on one line, and HFSS one on each line under `Variables:`."""
    after = list(itertools.dropwhile(lambda line: not line.startswith("Variables:"), comments))[1:]
    variables = itertools.takewhile(lambda line: re.match(r"\$?\w+\s*=", line), after)
    return listed_parameters(comments) | parameters_in(";".join(variables))


def _usual_ohms(ports: list[Port], reference: np.ndarray | None) -> tuple[float | None, list[str]]:
    """That of free space for Floquet ports that were renormalized to a circuit's `reference`; with any note."""
    if reference is None or reference.max() > _CIRCUIT_OHMS:
        return None, []
    advice = "set hardware.cell_ohms, or export without renormalizing"
    renormalized = f"ports were renormalized to {reference[0]:g} Ω"
    if all(port.is_floquet for port in ports):
        referred = f"and are referred back to {FREE_SPACE_OHMS:.5g} Ω. That holds at normal incidence in air"
        return FREE_SPACE_OHMS, [f"its Floquet {renormalized}, {referred}; otherwise {advice}"]
    if all(port.mode and not port.side.isdecimal() for port in ports):
        return None, [f"its {renormalized}, and are taken so. If they carry plane waves, {advice}"]
    return None, []


def _referred(s: np.ndarray, reference: np.ndarray | None, ohms: float) -> np.ndarray:
    """`s` for waves of the impedance `ohms`."""
    from skrf.network import renormalize_s

    require(reference is not None, "its ports have their own impedances, to which hardware.cell_ohms does not apply")
    assert reference is not None
    if np.allclose(reference, ohms):
        return s
    require(
        s.any((0, 1)).all(),
        f"it is referred to {reference[0]:g} Ω, and not all ports were excited, so it cannot be referred to "
        f"{ohms:.5g} Ω; export without renormalizing, or set hardware.cell_ohms={reference[0]:g} to take it as it is",
    )
    return renormalize_s(s, np.tile(reference, (len(s), 1)), ohms)


def touchstone_content(path: Path, ohms: float | None) -> Content:
    parts = [line.partition("!") for line in _without_information(read_text(path))]
    lines = [(number, line.strip()) for number, (line, _, _) in enumerate(parts, 1) if line.strip()]
    comments = [comment.lstrip("! \t") for line, mark, comment in parts if mark and not line.strip()]
    options = _options(lines)
    keywords = {line.lower().partition("]")[0] for _, line in lines}
    if path.suffix.lower() == ".s2p" and "[version" not in keywords:
        lines = _without_noise(lines)
    file = _parsed(path, lines, options)
    _check(file)
    ports = ports_in(comments, file.rank)
    reference = reference_ohms(comments, file.z0[0].real)
    notes: list[str] = []
    if ohms is None and (options[4:] or "[reference" in keywords):  # HFSS leaves both out for the ports' own impedances
        ohms, notes = _usual_ohms(ports, reference)
    s = file.s if ohms is None else _referred(file.s, reference, ohms)
    parameters = _parameters(comments)
    content = Content(notes=notes, ports=file.rank)
    for entered, left in itertools.product(range(file.rank), repeat=2):
        name = f"S{left + 1}{',' * (file.rank > 9)}{entered + 1}"
        named = (str(ports[left]), str(ports[entered])) if ports[left].side and ports[entered].side else None
        term = Term(name, left == entered or ports[left].shares_side_with(ports[entered]), named)
        content.traces.append(Trace(name, term, "real", parameters, file.f, s[:, left, entered].real))
        content.traces.append(Trace(name, term, "imaginary", parameters, file.f, s[:, left, entered].imag))
    return content
