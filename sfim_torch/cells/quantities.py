"""The title of a column that holds a part of the cell's response, as CST, HFSS, an analyser or a person writes it."""

import re
import unicodedata
from typing import NamedTuple

from ..files.titles import key_of
from .traces import MAGNITUDES, PHASES, Parameters, Part, Term, parameters_in

_CST_PORT = r"(?:[XYZ]m(?:ax|in)|\d+)(?:\(\d+\))?"
_TERMS = (
    r"St?[(\[]([^(),\[\]]+),([^(),\[\]]+)[)\]]",  # S(FloquetPort2:1,FloquetPort1:1), S(2,1)
    rf"S({_CST_PORT}),({_CST_PORT})",  # SZmax(1),Zmin(1), S2,1
    r"S_?(\d)(\d)(?!\d)",  # S21
)
_PARAMETERS = re.compile(r"\s-\s+([^=]+='.*)$|\s\(([^()]+=[^()]*)\)", re.DOTALL)  # … - w='1mm', or … (w=1)
_NOT_MEANT = re.compile(r"Trc\d+|\s-\s+\w+ : \w+$")  # an analyser's name for the trace, and HFSS's "Setup1 : Sweep"
_WORDS = {
    "magnitude": ("magnitude", "mag", "amplitude", "ampl", "amp", "abs"),
    "phase": ("phase", "pha", "cang", "angle", "ang", "arg"),
    "linear": ("linear", "lin"),
    "db": ("db20", "db", "logmag"),
    "deg": ("degrees", "degree", "deg"),
    "rad": ("radians", "radian", "rad"),
    "real": ("real", "re"),
    "imaginary": ("imaginary", "imag", "im"),
    "": ("transmission", "response", "unwrapped", "wrapped", "shift", "part", "in"),
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words}
_WORD = re.compile("|".join(sorted(_MEANINGS, key=len, reverse=True)))


class Quantity(NamedTuple):
    """`parameters` are those that the title itself gives, and `run` is CST's number for their simulation, or 0."""

    term: Term | None
    part: Part
    parameters: Parameters
    run: int = 0


def port_of(mode: str) -> str:
    """`FloquetPort1:2` and `Zmax(2)` are modes of the ports `FloquetPort1` and `Zmax`."""
    return re.split(r"[:(]", mode.strip())[0]


def _part(text: str, of_term: bool) -> Part | None:
    """What the words around a term mean; None if one of them is unknown, as in a group delay or a formula."""
    key = key_of(text.replace("|", " abs "))
    words = _WORD.findall(key)
    if "".join(words) != key or re.search(r"[*^+]|^\s*-", text):
        return None
    meanings = [_MEANINGS[word] for word in words if _MEANINGS[word]]
    only_units = set(words) <= {"in", *(word for unit in (*MAGNITUDES, *PHASES) for word in _WORDS[unit])}
    if not meanings or (only_units and not of_term):
        return None
    if set(meanings) <= {"phase", *PHASES}:
        units = [meaning for meaning in meanings if meaning != "phase"]
        if not units:  # the solvers' unit; in a plain table it could be either
            return "deg" if of_term else None
        return "rad" if units[-1] == "rad" else "deg"  # HFSS writes ang_rad(…) [deg] if the report is in degrees
    if set(meanings) <= {"magnitude", *MAGNITUDES}:
        return "db" if "db" in meanings else "linear"
    if len(set(meanings)) > 1:
        return None
    return "real" if meanings[0] == "real" else "imaginary"


def quantity_of(title: str) -> Quantity | None:
    """None for the title of anything else."""
    title = unicodedata.normalize("NFKC", title)
    parameters: Parameters = {}
    title = _NOT_MEANT.sub(" ", title)
    if found := _PARAMETERS.search(title):
        parameters = parameters_in(found[1] or found[2])
        title = title.replace(found[0], " ")
    term = None
    run = 0
    for pattern in _TERMS:
        if found := re.search(pattern, title, re.IGNORECASE):
            term = Term(found[0], reflection=port_of(found[1]) == port_of(found[2]))
            before = title[: found.start()]
            after = title[found.end() :]
            if numbered := re.match(r"\s*\((\d+)\)", after):
                run = int(numbered[1])
                after = after[numbered.end() :]
            title = f"{before} {after}"
            break
    part = _part(title, term is not None)
    return None if part is None else Quantity(term, part, parameters, run)
