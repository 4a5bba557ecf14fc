"""Whether a cell that was read makes physical sense. The checks are the same for every format."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ..exceptions import require
from ..files.notation import HERTZ, key_of
from ..physics.cell import Cell
from .controls import identity_of

NOTHING = 1e-7  # of the field: below any analyser's noise
_LEAST_HERTZ = 1e8  # no control has such values, but a band without a unit does
_FAINT = 0.01
_REFERENCE = re.compile(
    r"(?<![a-z])(metal(lic)?|pec|(no|without)[-_ ]?(dut|sample)|thru|through|air|empty|free[-_ ]?space|blank"
    r"|ref(erence)?|cal(ibration)?|background)(?![a-z])",
    re.IGNORECASE,
)
_SWITCHED = re.compile(r"(?<![a-z])(on|off)(?![a-z])", re.IGNORECASE)
_OTHER_AXIS = re.compile(
    r"(wavelength|lam(bda)?|λ|wl|omega|ω|wavenumber|k0|angularfreq(uency)?|stimulus)0?(in)?(rad|1)?([cmun]?m|s)?"
)


def _has_digit(name: str) -> bool:
    return any(map(str.isdigit, name))


def _numbered(names: Sequence[str]) -> list[str]:
    """The usual ones, if most `names` are those of numbered states."""
    with_digits = list(filter(_has_digit, names))
    plain = [name for name in with_digits if not _REFERENCE.search(name)]
    usual = plain if 2 * len(plain) > len(with_digits) else with_digits  # all may have such a word, as in air_gap_2
    return usual if len(usual) >= max(2, len(names) / 2) else []


def reference_names(names: Sequence[str]) -> list[str]:
    """Those of reference measurements, such as `metal` and `noDUT`, among the `names` of numbered states."""
    return [name for name in names if _REFERENCE.search(name) and not _has_digit(name)] if _numbered(names) else []


def _check_axes(cell: Cell) -> None:
    """Refuse states that are the points of a band."""
    counts = {title: Counter(identity_of(str(value)) for value in own) for title, own in cell.controls.items()}
    varying = {title: own for title, own in counts.items() if len(own) > 1}
    for title, own in varying.items():
        recurs = min(own.values()) > 1
        is_in_hertz = re.search(rf"(?<![a-z])({'|'.join(HERTZ)})\W*$", title.lower()) or all(
            isinstance(value, float) and value >= _LEAST_HERTZ for value in own
        )
        is_axis = _OTHER_AXIS.fullmatch(key_of(title))
        require(
            not ((is_axis and (recurs or len(varying) == 1)) or (is_in_hertz and recurs)),
            f"the column {title} has several values; if they span a band, give them as frequency_ghz. If they tell the "
            "states apart, give the column another name, without the unit",
        )


def _odd_states(cell: Cell) -> list[str]:
    """Those with a word where the others have a number, unless another control numbers them all."""
    columns = [list(map(str, own)) for own in cell.controls.values()]
    if any(len(set(own)) == len(own) == len(_numbered(own)) for own in columns):
        return []
    for title, own in zip(cell.controls, columns, strict=True):
        usual = set(_numbered(own))
        odd = [name for name in own if name not in usual and not _SWITCHED.search(name)]
        if len(usual) > 1 and any(odd):
            return [f"{title}={name}" for name in dict.fromkeys(odd)]
    return []


def notes_on(cell: Cell, *, is_conjugated: bool, sign_is_given: bool) -> Iterator[str]:
    """What is doubtful. What cannot be a cell is refused."""
    peak = float(cell.amplitude.max())
    require(peak >= NOTHING, "it passes nothing at the carrier; was its port excited?")
    if not cell.band:
        _check_axes(cell)
    if cell.band and len(cell) == 1:
        yield "it has only one state. Give all states' files, or a column whose value names each row's state"
    if cell.band and cell.band.leads() and not sign_is_given and not is_conjugated:
        yield (
            "every state's phase falls with frequency, as in a field solver's sign. If it is from one, set "
            "hardware.cell_sign=engineering, so that it is conjugated"
        )
    if cell.band and cell.band.leads() and not sign_is_given and is_conjugated and len(cell) > 1:
        yield (
            "every state's phase rises with frequency, though in exp(+jωt) a delay makes it fall. If it is in "
            "exp(−iωt), as from Tidy3D, Meep or Lumerical, set hardware.cell_sign=physics. If it was de-embedded or "
            "divided by a reference, hardware.cell_sign=engineering keeps it as it is"
        )
    if peak > 1:
        yield (
            f"the cell amplifies, by up to {20 * math.log10(peak):.3g} dB, and adds no noise in this model. "
            "If it is passive, give amplitude as a ratio up to 1, or amplitude_db as a negative number"
        )
    if peak < _FAINT and len(cell) > 1:
        yield (
            f"every state loses {-20 * math.log10(peak):.0f} dB or more. Is it a cross-polarized term (see "
            "hardware.cell_term), or a measurement that was not divided by one without the sample?"
        )
    if odd := _odd_states(cell):
        yield (
            f"most states are numbered, but not {', '.join(odd[:4])}. If those are reference measurements, remove "
            "them, or list only the states' files in hardware.cell"
        )
