"""What every reader of cells gives: traces, as a field solver plots them."""

import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..files.notation import key_of

Part = Literal["linear", "db", "deg", "rad", "real", "imaginary"]
MAGNITUDES: tuple[Part, ...] = ("linear", "db")
PHASES: tuple[Part, ...] = ("deg", "rad")
Parameters = dict[str, str]


class Term(NamedTuple):
    """An S-parameter under its `name` in the file. A `reflection` leaves by the port at which it entered.

    Attributes:
        ports: the one that it leaves by and the one that it enters by, if a Touchstone file names them.
    """

    name: str
    reflection: bool
    ports: tuple[str, str] | None = None

    @property
    def short_name(self) -> str:
        """One that needs no quotes on a command line."""
        return re.sub(r"[\W_]", "", self.name)

    @property
    def way(self) -> str:
        return " (to {} from {})".format(*self.ports) if self.ports else ""

    @property
    def described(self) -> str:
        return self.name + self.way

    def is_called(self, name: str) -> bool:
        return key_of(name) in (key_of(self.name), key_of("S" + "".join(self.ports)) if self.ports else None)


class Trace(NamedTuple):
    """One `part` of one `term` of one state, from the column with this `title`.

    Attributes:
        term: None in a plain table.
        parameters: the state's, such as its bias, as they are written.
        serial: tells apart states that have the same parameters, such as the rows of a plain table.
        hz: the frequency of each of the `values`; None if there is one value, and no frequency is stated.
    """

    title: str
    term: Term | None
    part: Part
    parameters: Parameters
    hz: np.ndarray | None
    values: np.ndarray
    serial: int = 0


@dataclass
class Content:
    """The `traces` of a file, the titles of the columns that were `ignored`, and how many rows were `comments`.

    Attributes:
        notes: on how it was read.
        ports: the number that a Touchstone file has; 0 for a table.
    """

    traces: list[Trace] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    comments: int = 0
    notes: list[str] = field(default_factory=list)
    ports: int = 0


def parameters_in(text: str) -> Parameters:
    """From a list such as `h=0.5; bias=2` or `h='0.5mm' bias='2V'`."""
    pairs = re.findall(r"([^=;,'\s][^=;,']*?)\s*=\s*(?:'([^']*)'|((?:[^;,']|,(?=\d))*))", text)
    return {name: (quoted or bare).strip() for name, quoted, bare in pairs if key_of(name) != "meshpass"}


def listed_parameters(lines: list[str]) -> Parameters:
    """From the last of the `lines` that has CST's `Parameters = {…}`."""
    lists = [found[1] for line in lines if (found := re.search(r"Parameters\W*=\W*?\{(.*)\}", line))]
    return parameters_in(lists[-1]) if lists else {}
