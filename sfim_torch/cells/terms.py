"""Which of the S-parameters in a cell's files is its transmission."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ..exceptions import require
from .sense import NOTHING
from .traces import PHASES, Content, Term, Trace

_LEAKAGE = 0.01  # of the strongest term; a weaker one is not offered, but may be asked for


def is_of(trace: Trace, term: Term | None) -> bool:
    return term is None or (trace.term is not None and trace.term.is_called(term.name))


def _peak(traces: Sequence[Trace], term: Term) -> float:
    """About its largest magnitude; 1 if only its phase is given."""
    sizes = [trace for trace in traces if is_of(trace, term) and trace.part not in PHASES]
    linear = (10 ** (trace.values / 20) if trace.part == "db" else abs(trace.values) for trace in sizes)
    return max((values.max() for values in linear), default=1.0)


def _transmissions(traces: Sequence[Trace]) -> list[Term]:
    """Those that pass nothing, as from a port that was not excited, count only if all do."""
    through = [term for term in _terms(traces) if not term.reflection]
    return [term for term in through if _peak(traces, term) >= NOTHING] or through


def _offered(traces: Sequence[Trace], through: Sequence[Term]) -> str:
    peaks = {term: _peak(traces, term) for term in through}
    strong = [term for term in through if peaks[term] >= _LEAKAGE * max(peaks.values())]
    return ", ".join(term.short_name + term.way for term in strong)


def _terms(traces: Sequence[Trace]) -> list[Term]:
    return list({trace.term.short_name.lower(): trace.term for trace in traces if trace.term}.values())


def _check_same_in_all(contents: Mapping[Path, Content], term: Term) -> None:
    """Each Touchstone file numbers its ports anew."""
    for path, content in contents.items():
        for own in _terms([trace for trace in content.traces if content.ports and is_of(trace, term)]):
            agrees = not (own.ports and term.ports) or set(own.ports) == set(term.ports)
            require(agrees and not own.reflection, f"{path.name} has {own.described}, and another {term.described}")
            others = _transmissions(content.traces)
            require(
                own in others,
                f"{path.name} has no {term.name}, but {others[0].name}, as if another port was excited there; export "
                "all states alike",
            )


def chosen_term(contents: Mapping[Path, Content], wanted: str | None) -> Term | None:
    """None for a plain table, which names no terms."""
    traces = [trace for content in contents.values() for trace in content.traces]
    terms = _terms(traces)
    if not wanted and not terms:
        return None
    require(all(trace.term for trace in traces) or not terms, "it mixes plain tables and S-parameters; keep one kind")
    through = _transmissions(traces)
    listed = _offered(traces, through)
    have = f"its transmission terms are {listed}" if through else "it names no transmission term"
    if wanted:
        chosen = [term for term in terms if term.is_called(wanted)]
        require(chosen, f"hardware.cell_term={wanted} is not in it; {have}")
    elif all(content.ports == 2 for content in contents.values()):
        chosen = through or [term for term in terms if term.is_called("S21")]
    else:
        require(len(through) < 2, f"it has several transmission terms; set hardware.cell_term to one of {listed}")
        chosen = through or terms
    term = chosen[0]
    advice = f", and {have}" if through else ""
    require(
        not term.reflection, f"{term.name} is a reflection{term.way}; a layer needs the cell's transmission{advice}"
    )
    require(term in through, f"{term.name} is 0 throughout, as if its port was not excited; {have}")
    _check_same_in_all(contents, term)
    return term
