"""New pieces, added as docs/architecture.md says, reach the solvers, the warnings and the summary."""

import dataclasses

import pytest
import torch
from helpers.runs import TINY

import sfim_torch as sfim
from sfim_torch import shortcuts
from sfim_torch.floors import Floor, barrier
from sfim_torch.link.link import Link
from sfim_torch.stack.propagation import STACKS


@shortcuts.stock
class Mirrored(sfim.Stack):
    PROPAGATION = dataclasses.replace(sfim.Stack.PROPAGATION, name="mirrored")

    def transfer(self, channel, excitation, error=None):
        field, offset = self.waves(excitation, error)[-1]
        return channel.receive(field.flip(-1), offset, self.backend, self.frequency_ratio)


@pytest.mark.parametrize("link", [[], ["link.subcarriers=24", "link.bandwidth_mhz=100"]])
def test_no_shortcut_skips_a_new_propagation_model(train, monkeypatch, link):
    monkeypatch.setitem(STACKS, "mirrored", Mirrored)
    job = ("physics.model=mirrored", "solver=adam", "solver.iterations=4", "trainer.precision=64", *link)
    runs = [train(*job, f"physics.backend={backend}", out=backend) for backend in ("auto", "reference")]
    assert runs[0].design.physics == "mirrored"
    torch.testing.assert_close(*(run.design["rate_bps_hz"] for run in runs))


class PowerFloor(Floor):
    quantity = "power_w"
    summary_key = "drops_below_min_power"

    def penalty(self, values, sharpness, price_share):
        return barrier(self.margin(values), 0.05, knee=0.01, bend=0.05).sum(-1)

    def share_reached(self, values):
        return values / self.least[0]

    def describe_miss(self, shortfall):
        return "the least power"


@pytest.mark.parametrize(("least_w", "missed"), [(2.5, []), (4, [0, 1, 2, 3, 4])])
def test_a_new_floor_is_met_or_reported(monkeypatch, tmp_path, least_w, missed):
    monkeypatch.setattr(Link, "floors", lambda link, min_rate=0: [PowerFloor([least_w])])
    summary = sfim.train([*TINY, "solver=adam", "solver.iterations=150", f"out='{tmp_path}/run'"]).summary
    assert summary["drops_below_min_power"] == missed  # three users share 10 W
    assert ("the least power" in " ".join(summary["warnings"])) == bool(missed)
