"""A mistake in a system is refused before any work. The message names the line that is marked `# here`."""

import inspect

import pytest
import torch
from helpers.own_systems import Nearest, Restated, small_setup
from torch import nn

import sfim_torch as sfim


class MeanOverDrops(Nearest):
    def forward(self, wanted):
        scaled = 2 * wanted
        centred = scaled - scaled.mean(0)  # here
        return super().forward(centred)


class NormOfAllRows(Nearest):
    def project_(self):
        norm = self.point.norm()  # here
        self.point.data /= norm


class DividedByTheDrops(Nearest):
    def forward(self, wanted):
        value = super().forward(wanted)["value"] / len(wanted)  # here
        return {"value": value}


class SummedValue(Nearest):
    def forward(self, wanted):
        value = (self.point * wanted).sum()  # here
        return {"value": value}


class RatesOfOneAxis(Nearest):
    def forward(self, wanted):
        rates = (self.point * wanted).sum(1)  # here
        return {"rates": rates}


class WrongProduct(Nearest):
    def forward(self, wanted):
        return {"value": self.point @ wanted}  # here


class NoDict(Nearest):
    def forward(self, wanted):  # here
        return self.point * wanted


class NothingToMaximize(Nearest):
    def forward(self, wanted):  # here
        return {"rate": self.point * wanted}


class Detached(Nearest):
    def forward(self, wanted):  # here
        return {"value": (self.point * wanted).sum(1).detach()}


class ChangesItsData(Nearest):
    def forward(self, wanted):  # here
        wanted *= 2
        return super().forward(wanted)


class InAPlainList(Nearest):
    def __init__(self):
        super().__init__()
        self.more = [nn.Parameter(torch.ones(1, 3))]

    def forward(self, wanted):  # here
        return super().forward(wanted * self.more[0])


class PlainTensor(Nearest):
    def __init__(self):
        super().__init__()
        self.more = torch.ones(1, 3, requires_grad=True)

    def forward(self, wanted):  # here
        return super().forward(wanted * self.more)


class KeptEarlier(Nearest):
    def __init__(self):
        super().__init__()
        self.twice = 2 * self.point

    def forward(self, wanted):  # here
        return {"value": (self.twice * wanted).sum(1)}


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (MeanOverDrops, "forward mixes the drops"),
        (NormOfAllRows, "project_ mixes the drops"),
        (DividedByTheDrops, "depends on how many there are"),
        (SummedValue, r"'value' has shape \[\] .* first axis must be the drops"),
        (RatesOfOneAxis, r"must be \[drops, users\]"),
        (WrongProduct, "cannot be multiplied .* had 7 rows"),
        (NoDict, "must return a dict"),
        (NothingToMaximize, "gives rate, but nothing to maximize"),
        (Detached, "no gradient reaches"),
        (ChangesItsData, "changes its data"),
        (InAPlainList, "no part of the system"),
        (PlainTensor, "more has requires_grad, but is no nn.Parameter"),
        (KeptEarlier, "uses point as it was kept"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_message_names_the_line(kind, message):
    lines, first = inspect.getsourcelines(kind)
    line = first + next(index for index, text in enumerate(lines) if text.endswith("# here\n"))
    system = kind()
    start = system.point.detach().clone()
    with pytest.raises(sfim.SfimError, match=f"test_wrong_systems.py, line {line}: .*{message}"):
        sfim.optimize(system, system.sample(4, 0))
    assert torch.equal(system.point, start)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda: nn.Linear(2, 3), "part of torch's Linear"),
        (lambda: nn.Parameter(torch.ones(5, 3)), r"first axis must be the 4 drops.*\[1, 5, 3\]"),
        (lambda: nn.Parameter(torch.tensor(1.0)), "needs a first axis"),
        (lambda: nn.Parameter(torch.ones(1, 2).double()), "must be alike"),
        (lambda: sfim.Layer(sfim.Geometry.regular(), 0), "is in no Stack"),
    ],
)
def test_a_part_that_cannot_be_solved_is_named(part, message):
    system = Nearest()
    system.extra = part()
    with pytest.raises(sfim.SfimError, match=message):
        sfim.optimize(system, system.sample(4, 0))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": torch.ones(2, 3), "b": torch.ones(3)}, {}, r"data\['a'\] has 2, data\['b'\] has 3"),
        ((torch.ones(2, 3), 0.5), {}, r"data\[1\] is a float"),
        (torch.ones(2, 3), {"objective": lambda value, power_w: value}, "asks for power_w, but Nearest gives only"),
        (torch.ones(2, 3), {"objective": sfim.MaxMin()}, "asks for rates"),
        (torch.ones(2, 3), {"errors": sfim.Impairments(phase_deg=1)}, "errors.* cannot be combined with a system"),
        (torch.ones(2, 3), {"shared": ["pont"], "training_drops": torch.eye(3)}, "shared takes point, not 'pont'"),
        (torch.ones(2, 3), {"shared": ["point"], "training_drops": torch.ones(4, 3)}, "include some of the reported"),
    ],
)
def test_wrong_arguments_are_named(data, options, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.optimize(Nearest(), data, **options)


def test_a_limit_on_a_stack_is_refused_since_the_solvers_would_miss_it():
    class Limiting(Restated):
        def project_(self):
            self.stack.layers[0].phase.data.clamp_(-1, 1)

    system = Limiting(small_setup())
    with pytest.raises(sfim.SfimError, match="project_ may not limit a stack's values"):
        sfim.optimize(system, system.sample(2, 0))


def test_random_numbers_in_forward_get_a_note():
    class Noisy(Nearest):
        def forward(self, wanted):
            return super().forward(wanted + torch.randn_like(wanted))

    with pytest.warns(sfim.SfimWarning, match="forward draws random numbers"):
        sfim.optimize(Noisy(), torch.ones(2, 3), solver=sfim.Adam(iterations=1))


class LimitsACopy(Nearest):
    def project_(self):
        self.point.clamp(-1, 1)


class MisnamedLimit(Nearest):
    project = Nearest.project_
    project_ = sfim.System.project_


class UnusedStack(Nearest):
    def __init__(self):
        super().__init__()
        self.spare = small_setup().stack()


class ClampedFlat(Nearest):
    def forward(self, wanted):
        value = super().forward(wanted)["value"]
        return {"value": torch.where(self.point.norm(dim=1) < 1.01, 0 * value, value), "unclamped": value}


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (LimitsACopy, "project_ changed no parameter"),
        (MisnamedLimit, "the solvers call project_, not project"),
        (UnusedStack, "no gradient reached spare"),
        (ClampedFlat, "never changed in 2 of 2 drops"),
    ],
)
def test_a_likely_slip_gets_a_note(kind, message):
    with pytest.warns(sfim.SfimWarning, match=message):
        sfim.optimize(kind(), torch.ones(2, 3), solver=sfim.Adam(iterations=3))
