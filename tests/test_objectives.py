import numpy as np
import oracle
import pytest
import torch
from helpers.models import drops_for, small_geometry, small_link

import sfim_torch as sfim


def test_an_objective_reads_the_targets_gains():
    geometry = sfim.Geometry.regular(layers=2, nx=4, nz=3, antennas=2, thickness=4)
    sensing = sfim.Sensing(azimuth_deg=[60, 130], zenith_deg=[90, 90])
    drops = sfim.sample_drops(1, geometry)

    def contrast(rates, target_gain_db):
        return target_gain_db[:, 0] - target_gain_db[:, 1].clamp(min=-20)

    model = sfim.Downlink(sfim.Stack(geometry), sensing=sensing)
    lit, dark = oracle.target_gain_db(sfim.optimize(model, drops, objective=contrast, solver=sfim.Adam(iterations=80)))[
        0
    ]
    assert lit > 0
    assert dark < -19
    with pytest.raises(sfim.SfimError, match="asks for target_gain_db"):
        sfim.optimize(sfim.Downlink(sfim.Stack(geometry)), drops, objective=contrast)


@pytest.mark.parametrize("solver", [sfim.Adam(iterations=300), sfim.Search(iterations=300), sfim.Paper()], ids=repr)
def test_energy_efficiency_finds_the_closed_form_power_far_below_the_budget(solver):
    model = sfim.Downlink(
        sfim.Stack(small_geometry(layers=1, antennas=1), "rsim"), power_dbm=60, noise_dbm=-130
    ).double()
    drops = drops_for(model, 3)
    design = sfim.optimize(
        model, drops, solver=solver, objective=lambda rates, power_w: rates.sum(1) / (power_w.sum(1) + 1)
    )
    feed = model.stack.waves(torch.ones(1, 1, 1, dtype=torch.complex128))[0].field.detach()
    gain = (drops.matrix(model.stack.geometry) * feed).abs().sum(2).numpy() ** 2 / model.noise_w
    powers = np.geomspace(1e-3, 1e3, 4000)
    best = (np.log2(1 + gain * powers) / (powers + 1)).max(1)
    reached = oracle.rates(design).sum(1) / (design["power_w"].sum(1).numpy() + 1)
    np.testing.assert_allclose(reached, best, rtol=0.1 if isinstance(solver, sfim.Paper) else 2e-3)


def test_an_objective_class_gets_what_it_asks_for():
    seen = {}

    class Watching(sfim.Objective):
        def value(self, rates, power_w, received=None):
            seen.update(rates=rates, power_w=power_w, received=received)
            return rates.sum(1)

    model = small_link(precoder="digital").double()
    design = sfim.optimize(model, drops_for(model), solver=sfim.Adam(iterations=3), objective=Watching())
    np.testing.assert_allclose(seen["power_w"], design["power_w"])
    np.testing.assert_allclose(sfim.user_rates(seen["received"]), oracle.rates(design))
    for objective, message in (
        (lambda rates, snr: snr, "snr has no value"),
        (lambda received, rates: rates.sum(1), "rates first"),
        (lambda received: received.abs().sum(1), "a value for each of 2 drops"),
    ):
        with pytest.raises(sfim.SfimError, match=message):
            sfim.optimize(model, drops_for(model), objective=objective)


@pytest.mark.parametrize(("architecture", "actuators"), [("rsim", 0), ("dsim", 2), ("hsim", 12), ("sfim", 24)])
def test_energy_efficiency_counts_every_part(train, architecture, actuators):
    constants = {"amplifier_efficiency": 0.4, "fixed_w": 0.7, "chain_w": 0.1, "atom_w": 0.003, "actuator_w": 0.05}
    sizes = ["stack.layers=2", "stack.nx=4", "stack.nz=3", "link.users=3", "link.power_dbm=40"]
    keys = [f"objective.{name}={value}" for name, value in constants.items()]
    run = train("objective=energy_efficiency", f"architecture={architecture}", *sizes, *keys)
    spent_w = run.design["power_w"].sum(1).numpy() / 0.4 + 0.7 + 3 * 0.1 + 24 * 0.003 + actuators * 0.05
    assert run.summary["mean_objective"] == pytest.approx((oracle.rates(run.design).sum(1) / spent_w).mean(), rel=1e-4)


def test_energy_efficiency_refuses_impossible_constants_and_a_design_does_not_forget_them(train):
    with pytest.raises(sfim.SfimError, match="amplifier_efficiency must be above 0 and at most 1"):
        train("objective=energy_efficiency", "objective.amplifier_efficiency=40")
    with pytest.raises(sfim.SfimError, match="unknown setting objective.actuator; .* actuator_w"):
        train("objective=energy_efficiency", "objective.actuator=1")
    design = train("objective=energy_efficiency", "shared=[offsets]", "training.rounds=1", "training.steps=1").design
    with pytest.raises(sfim.SfimError, match="objective is energy_efficiency, which must be given again"):
        sfim.apply_shared(design, design.drops)
