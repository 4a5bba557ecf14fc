"""The solvers work on any `Model`: one with two stations, a block of its own, and no rates."""

import pytest
import torch
from helpers.models import small_geometry

import sfim_torch as sfim
from sfim_torch.passes import Model
from sfim_torch.variables.block import Block
from sfim_torch.variables.space import VariablePart

SOLVERS = [sfim.Search(iterations=150), sfim.Adam(iterations=120), sfim.Paper(iterations=40, offset_step=0.1)]


class Shares(Block):
    NAME = "shares"
    PARAMETER = "share"

    def clamped(self, tensors):
        return [torch.where(tensors[0].abs() > 1, tensors[0].detach().sign(), tensors[0])]


class Splitter(VariablePart):
    BLOCKS = (Shares,)

    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.full((1, 2), 0.3))


class TwoStations(Model):
    """Two stacks light up one probe. Each has one antenna and one rigid layer, so the best field has a closed form."""

    def __init__(self):
        super().__init__()
        self.stacks = torch.nn.ModuleList(
            sfim.Stack(small_geometry(layers=1, nx=nx, nz=2, antennas=1, thickness=2), "rsim") for nx in (3, 2)
        )
        self.splitter = Splitter()

    def forward(self, drops):
        fields = torch.cat([stack(drops)[:, 0] for stack in self.stacks], 1)
        return {"strength": (self.splitter.share * fields).sum(1).abs()}


def strongest(model, drops):
    """Every atom's wave arrives in phase, and both shares are at their limit."""
    total = 0
    for stack in model.stacks:
        on_atoms = stack.waves(torch.ones(1, 1, 1, dtype=torch.complex64))[0].field
        total = total + (drops.matrix(stack.geometry) * on_atoms).abs().sum((1, 2))
    return total.detach().float()


@pytest.fixture
def model():
    return TwoStations()


@pytest.fixture
def drops(model):
    return sfim.sample_drops(3, model.stacks[0].geometry, users=1)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_each_solver_reaches_the_closed_form(model, drops, solver):
    best = strongest(model, drops)
    start = model.variables().expand(3)
    problem = sfim.Problem(model, drops, lambda strength: strength, start)
    result = solver(problem, start)
    assert result._fields == ("offsets", "phases", "shares")
    model.assign(result)
    torch.testing.assert_close(model(drops)["strength"], best, rtol=5e-3, atol=0)
    torch.testing.assert_close(problem.history[-1], best, rtol=1e-2, atol=0)


def test_a_block_that_may_not_change_keeps_its_values(model, drops):
    start = model.variables().expand(3)
    problem = sfim.Problem(model, drops, lambda strength: strength, start, blocks=["shares"])
    result = sfim.Adam(iterations=5)(problem, start)
    assert torch.equal(result.phases, start.phases)
    assert not torch.equal(result.shares, start.shares)


def test_its_parts_project_their_own_parameters(model):
    model.splitter.share.data.fill_(-3)
    model.project_()
    assert model.splitter.share.tolist() == [[-1, -1]]


@pytest.mark.parametrize("objective", [sfim.SumRate(), lambda strength, snr: strength])
def test_a_quantity_that_it_lacks_is_named_beside_those_that_it_has(model, drops, objective):
    start = model.variables()
    with pytest.raises(sfim.SfimError, match="(rates|snr) has no value; it may ask for strength"):
        sfim.Problem(model, drops, objective, start).value(start)
