"""What a Touchstone file's comments say of its ports: which side of the cell each is on, and its impedance."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..files.notation import plain_number

_SIDE = r"[XYZ]m(?:ax|in)"
_ASSIGNMENT = re.compile(r"(?:touchstone\s+)?port\s*\[?\s*(\d+)\s*]?\s*[=:]\s*(.+)", re.IGNORECASE)
_OF_CST = re.compile(rf'CST\b.*?\bport\s+"?({_SIDE}|\d+)"?\s*(?:\("(.*)"\))?\W*(?:mode\b)?(.*)', re.IGNORECASE)
# Each gives a port and its mode. Any other name, such as `WR28 (transmit horn)`, says nothing of either.
_NAMES = (
    rf"({_SIDE}|\d+)\s*\((\d+)\)$",  # Zmax(1)
    rf"({_SIDE})()$",
    r"(.*floquet[^:]*)(?::(.+))?$",  # FloquetPort1:2
    r"(.+):(\d+)$",
)
_NOT_RENORMALIZED = re.compile(r"\b(not?\s+|un|without\s+)(re-?)?normali[sz]", re.IGNORECASE)


class Port(NamedTuple):
    """One `mode` of the port `side`. Either is "" if the file does not name it."""

    side: str = ""
    mode: str = ""

    @property
    def is_floquet(self) -> bool:
        return bool(re.fullmatch(rf"{_SIDE}|.*floquet.*", self.side, re.IGNORECASE))

    def shares_side_with(self, other: "Port") -> bool:
        return bool(self.side) and self.side.lower() == other.side.lower() and self.mode != other.mode

    def __str__(self) -> str:
        return f"{self.side}({self.mode})" if self.mode else self.side


def _port(name: str) -> Port:
    if found := _OF_CST.match(name):  # CST MWS port Zmax ("") mode 1
        side, label, mode = found.groups(default="")
        return Port(label if side.isdecimal() and Port(label).is_floquet else side, re.sub(r"\W", "", mode))
    found = next(filter(None, (re.match(pattern, name, re.IGNORECASE) for pattern in _NAMES)), None)
    return Port(*found.groups(default="")) if found else Port()


def ports_in(comments: Sequence[str], count: int) -> list[Port]:
    named = {int(found[1]): _port(found[2].strip()) for found in map(_ASSIGNMENT.match, comments) if found}
    return [named.get(number, Port()) for number in range(1, count + 1)]


def _first_impedance(comment: str) -> float | None:
    """Of HFSS's `Port Impedance 50 0 50 0`, which it writes for each frequency."""
    found = re.match(r"port\s+impedance\s*(\S+)\s+\S", comment, re.IGNORECASE)
    number = plain_number(found[1]) if found else None
    return None if number is None else float(number)


def reference_ohms(comments: Sequence[str], stated: np.ndarray) -> np.ndarray | None:
    """[ports]: the `stated` impedances, if the values are referred to them; None if they are to each port's own."""
    if not (stated > 0).all() or any(map(_NOT_RENORMALIZED.search, comments)):
        return None
    listed = [ohms for ohms in map(_first_impedance, comments) if ohms is not None]
    return stated if np.allclose(listed, stated[0], rtol=1e-3) else None
