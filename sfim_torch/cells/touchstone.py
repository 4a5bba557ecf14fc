"""Traces from a Touchstone file, which scikit-rf parses."""

import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import SfimError, one_line, require
from ..files.text import read_text
from .columns import port_of
from .traces import Content, Parameters, Term, Trace, listed_parameters, parameters_in

_NOISE_COLUMNS = 5


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def _options_in_order(line: re.Match[str]) -> str:
    """The standard allows the words of the line with # in any order, and scikit-rf only in this one."""
    words = line[1].lower().split()
    chosen = []
    for default, *others in (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri")):
        chosen.append(next((word for word in words if word in others), default))
        words = [word for word in words if word not in (default, *others)]
    require(not words or words[0] == "r", f"its line with # has the unknown word {next(iter(words), '')}")
    return " ".join(["#", *chosen, *words])


def _parsed(path: Path, text: str) -> Any:
    from skrf.io.touchstone import Touchstone

    text = re.sub(r"(?m)^[ \t]*#([^!\r\n]*)", _options_in_order, text)
    if re.search(r"(?i)\[matrix format]\s*(lower|upper)", text):
        text = text.replace("21_12", "12_21")  # the same for a triangular matrix, which scikit-rf would leave unfilled
    file = io.StringIO(text, newline=None)
    file.name = path.name  # its suffix gives the number of ports
    try:
        with warnings.catch_warnings(action="ignore"):
            return Touchstone(file)
    except Exception as error:  # it fails in many ways on a damaged file
        raise SfimError(f"not a readable Touchstone file; it may be truncated or damaged ({one_line(error)})") from None


def _parameters(lines: list[str]) -> Parameters:
    """Those in the comments: CST lists them on one line, and HFSS one on each line under `Variables:`."""
    comments = [line.lstrip("! \t") for line in lines if line.lstrip().startswith("!")]
    after = list(itertools.dropwhile(lambda line: not line.startswith("Variables:"), comments))[1:]
    variables = itertools.takewhile(lambda line: re.match(r"\$?\w+\s*=", line), after)
    return listed_parameters(comments) | parameters_in(";".join(variables))


def _check_rows(lines: list[str]) -> None:
    """scikit-rf would join a short row of a two-port file to the next one. Rows of noise figures may come last."""
    rows = [(number, line.partition("!")[0].split()) for number, line in enumerate(lines, 1)]
    widths = [(number, len(cells)) for number, cells in rows if cells and not cells[0].startswith("#")]
    while widths and widths[-1][1] == _NOISE_COLUMNS:
        widths.pop()
    for number, width in widths:
        require(width == 9, f"line {number} has {width} numbers, and a two-port row has 9")


def touchstone_content(path: Path) -> Content:
    text = read_text(path)
    lines = text.splitlines()
    options = [line for line in lines if line.lstrip().startswith("#")]
    require(options, "it lacks the line that gives its units, such as '# GHz S RI R 50'")
    require(len({tuple(line.lower().split()) for line in options}) == 1, "it has several lines that begin with #")
    if path.suffix.lower() == ".s2p" and "[version]" not in text.lower():
        _check_rows(lines)
    file = _parsed(path, text)
    require(file.rank > 1, "it has one port, so it holds a reflection; a layer needs the cell's transmission")
    require(file.parameter == "s", f"it holds {file.parameter.upper()}-parameters; export S-parameters")
    require(len(file.f), "it has no rows")
    rising = file.noise is None or (file.noise.shape[1] == _NOISE_COLUMNS and file.noise[0, 0] <= file.f[-1])
    require(rising, "its frequencies must rise")
    require(file.frequency_nb in (None, len(file.f)), f"it has {len(file.f)} of {file.frequency_nb} frequencies")
    require(np.isfinite(file.s).all() and np.isfinite(file.f).all(), "it holds NaN or infinite values")
    names = file.port_names if file.port_names is not None and all(file.port_names) else range(file.rank)
    ports = [port_of(str(name)) for name in names]
    parameters = _parameters(lines)
    content = Content()
    for entered, left in itertools.product(range(file.rank), repeat=2):
        term = Term(f"S{left + 1}{',' * (file.rank > 9)}{entered + 1}", reflection=ports[left] == ports[entered])
        values = file.s[:, left, entered]
        content.traces.append(Trace(term.name, term, "real", parameters, file.f, values.real))
        content.traces.append(Trace(term.name, term, "imaginary", parameters, file.f, values.imag))
    return content
