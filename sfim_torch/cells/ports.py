"""What a Touchstone file's comments say of its ports: which side of the cell each is on, and its impedance."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..files.notation import plain_number

_SIDE = r"[XYZ]m(?:ax|in)"
_ASSIGNMENT = re.compile(r"(?:touchstone\s+)?port\s*\[?\s*(\d+)\s*]?\s*[=:]\s*(.+)", re.IGNORECASE)
# Each gives a port and its mode. Any other name, such as `WR28 (transmit horn)`, says nothing of either.
_NAMES = (
    rf'CST\b.*?\bport\s+"?({_SIDE}|\d+)"?\s*(?:\(".*"\))?\W*(?:mode\W*)?(\d+)?',  # CST MWS port Zmax ("") mode 1
    rf"({_SIDE}|\d+)\s*\((\d+)\)$",  # Zmax(1)
    rf"({_SIDE})()$",
    r"(\S*floquet\S*?)(?::(\S+))?$",  # FloquetPort1:2
    r"(\S+):(\d+)$",
)
_NOT_RENORMALIZED = re.compile(r"\bnot\s+re-?normali[sz]ed", re.IGNORECASE)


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


def ports_in(comments: Sequence[str], count: int) -> list[Port]:
    ports = [Port()] * count
    for assignment in filter(None, map(_ASSIGNMENT.match, comments)):
        index = int(assignment[1]) - 1
        named = next(filter(None, (re.match(name, assignment[2].strip(), re.IGNORECASE) for name in _NAMES)), None)
        if named and 0 <= index < count:
            ports[index] = Port(*named.groups(default=""))
    return ports


def _first_impedance(comment: str) -> float | None:
    """Of HFSS's `Port Impedance 50 0 50 0`, which it writes for each frequency."""
    found = re.match(r"port\s+impedance\s*(\S+)\s+\S", comment, re.IGNORECASE)
    number = plain_number(found[1]) if found else None
    return None if number is None else float(number)


def reference_ohms(comments: Sequence[str], stated: np.ndarray | None) -> np.ndarray | None:
    """[ports]: the `stated` impedances, if the values are referred to them; None if they are to each port's own."""
    if stated is None or not (stated > 0).all() or any(map(_NOT_RENORMALIZED.search, comments)):
        return None
    listed = [ohms for ohms in map(_first_impedance, comments) if ohms is not None]
    return stated if np.allclose(listed, stated[0], rtol=1e-3) else None
