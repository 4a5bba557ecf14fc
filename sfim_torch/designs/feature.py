"""How an optional part of a link, such as a unit cell, is stored in a design and reported."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..files.arrays import Arrays
from ..files.fields import Field
from ..link.module import LinkModule

Figures = Mapping[str, Tensor]  # those of an `Evaluation`, by name
Summary = Mapping[str, Any]
Arguments = dict[str, dict[str, Any]]  # for the constructors of `geometry`, `hardware`, `stack` and `model`


def _in_any_link(model: LinkModule) -> None:
    pass


def is_in_db(metric: str) -> bool:
    return metric.partition(".")[0].endswith(("_db", "_dbm"))


class Gain(NamedTuple):
    """How a figure compares a curve with its baseline.

    Attributes:
        columns: of the gain and of its interval, in the CSV.
        label: for the axis, with a place for the baseline's name.
        sign: the gain is this times the difference of the means; with None it is their ratio, as a gain in percent.
    """

    columns: tuple[str, str]
    label: str
    sign: int | None


PERCENT = Gain(("gain_percent", "gain_ci95"), "Gain over {} (%)", None)
DIFFERENCE = Gain(("gain", "gain_ci95"), "Gain over {}", 1)
GAIN_DB = Gain(("gain_db", "gain_ci95"), "Gain over {} (dB)", 1)
SAVING_DB = Gain(("saving_db", "saving_ci95"), "Saving over {} (dB)", -1)


@dataclass(frozen=True)
class Metric:
    """A number of the summary, and how a figure shows it. A figure can also draw those that have no `Metric`.

    Attributes:
        of_drops: gives the value [D] of each drop, whose mean it is; None if a design's rating does not give that.
        needs: the figure without which it is left out.
        check: refuses a model in which it has no meaning.
    """

    name: str
    label: str
    of_drops: Callable[[Figures], Tensor] | None = None
    needs: str = "rates"
    check: Callable[[LinkModule], None] = _in_any_link
    gain: Gain = PERCENT


class Feature:
    """Every method may be left out. `arrays` are a design's fields, less those that its version does not know.

    Attributes:
        fields: its own, beside those that its settings declare.
        metrics: its own numbers for the summary and for figures.
        plain: its `facts` in the paper's link.
    """

    fields: tuple[Field, ...] = ()
    metrics: tuple[Metric, ...] = ()
    plain: Mapping[str, Any] = {}

    def check(self, arrays: Arrays) -> None:
        """Refuse fields that do not fit one another. Each has been checked on its own."""

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        """Its fields for a design of `model`; None for one that is absent."""
        return {}

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        """The inverse of `written`."""

    def facts(self, model: LinkModule) -> dict[str, Any]:
        """The entries of the summary that say what link the rates are for."""
        return {}

    def words(self, facts: Summary) -> str:
        """The same, to follow a rate in a sentence."""
        return ""

    def drop_values(self, figures: Figures) -> dict[str, Any]:
        """Further means of the summary, as `summary.drop_values` gives them."""
        return {}

    def results(self, figures: Figures) -> dict[str, Any]:
        """Its entries of the summary that are no means, from the figures of the drops that stayed finite."""
        return {}

    def report(self, summary: Summary) -> dict[str, str]:
        """Rows for the table that ends a command."""
        return {}
