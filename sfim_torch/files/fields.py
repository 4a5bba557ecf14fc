"""How one field of a design file is declared. Reading, writing and checking follow from that."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Field:
    """A named array in a design.

    Attributes:
        axes: a letter for each axis, as in docs/files.md, or a digit for a fixed length.
        kind: `radians` and `flag` are real numbers that are checked as such. Text has no fixed axes. A field
            of the `drops` is checked with them.
        version: the format version from which it has an effect.
        required: whether every design has it.
        needs: the fields without which it means nothing.
        uses: an optional field of the drops that it makes use of, and that must then be sound if it is there.
        counts: whether its length is that of its one axis, which other fields must then match.
        spreads: whether one number may stand for all entries.
        positive, least, most: the range of its values.
        source: for a setting, where a model keeps it: in `geometry`, `hardware`, `stack` or `model`, as in
            `hardware.max_step`; or in `user_geometry` or `user_hardware`.
            That name is also the argument that rebuilds it.
        wavelengths: the model's unit, as a power of the wavelength. The file has metres.
        default: the value of `source` that is stored by leaving the field out.
    """

    name: str
    axes: str = ""
    kind: Literal["real", "radians", "complex", "whole", "flag", "text", "drops"] = "real"
    version: int = 1
    required: bool = False
    needs: tuple[str, ...] = ()
    uses: str | None = None
    counts: bool = False
    spreads: bool = False
    positive: bool = False
    least: int | None = None
    most: int | None = None
    source: str | None = None
    wavelengths: int = 0
    default: Any = None
