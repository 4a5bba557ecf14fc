"""The curves that a stack is compared with."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from helpers.files import table

import sfim_torch as sfim
from sfim_torch.solvers.simple import random_phases, zero_forcing

SMALL = ["out=f", "figure=custom", "figure.custom.curves=[sfim]", "figure.custom.values=[35]", "drops.count=3"]
SMALL += ["solver.iterations=3", "stack.nx=3", "stack.nz=2", "stack.layers=2", "link.users=2"]


def on_array(channel, solver):
    """The rates of a bare digital array for `channel` [D, K, M], with a power and a noise of 1."""
    stack = sfim.Stack(sfim.Geometry.regular(layers=0, antennas=channel.shape[2]), "rsim")
    model = sfim.Downlink(stack, users=channel.shape[1], precoder="digital", power_dbm=30, noise_dbm=30)
    return sfim.optimize(model.double(), sfim.Drops(channel=channel), solver=solver)["rate_bps_hz"].numpy()


def zero_forcing_rate(channel):
    """The closed form for one drop: water-filling by bisection on the diagonal of (H·Hᴴ)⁻¹."""
    costs = np.linalg.inv(channel @ channel.conj().T).diagonal().real
    low = 0
    high = 1e12
    for _ in range(100):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(level - costs, 0).sum() < 1 else (low, level)
    return np.log2(np.maximum(level / costs, 1)).sum()


@pytest.mark.parametrize("solver", [zero_forcing, sfim.Search(effort=0.1)])
def test_references_water_fill_orthogonal_users(solver):
    channel = torch.zeros(1, 3, 5, dtype=torch.complex128)
    channel[0, 0, 1] = 4j
    channel[0, 1, 4] = 2
    channel[0, 2, 0] = 0.5
    level = (1 + 1 / 16 + 1 / 4) / 2
    np.testing.assert_allclose(on_array(channel, solver)[0], np.log2([16 * level, 4 * level, 1]), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("users", "antennas", "snrs_db"), [(4, 4, [20, 60]), (4, 64, [50]), (3, 5, [0])])
def test_a_digital_array_is_never_below_zero_forcing_on_any_set_of_users(users, antennas, snrs_db):
    random = torch.Generator().manual_seed(users)
    channel, common = (torch.randn(8, n, antennas, dtype=torch.complex128, generator=random) for n in (users, 1))
    alike = 0.2 * channel + common  # users who are hard to tell apart
    channel = torch.cat([10 ** (snr_db / 20) * alike for snr_db in snrs_db])
    reached = on_array(channel, sfim.Search()).sum(1)
    for size in range(1, users + 1):
        for chosen in itertools.combinations(range(users), size):
            forced = np.array([zero_forcing_rate(drop) for drop in channel[:, chosen].numpy()])
            assert (reached >= forced * (1 - 1e-3)).all(), chosen


@pytest.mark.parametrize("objective", [sfim.SumRate(), sfim.MinPower(min_rate=1e-3)])
def test_random_phases_change_only_the_powers(objective):
    geometry = sfim.Geometry.regular(layers=2, nx=3, nz=2, antennas=2)
    model = sfim.Downlink(sfim.Stack(geometry), power_dbm=60)
    drops = sfim.sample_drops(3, geometry)
    start = sfim.optimize(model, drops, solver=lambda problem, start: start)
    design = sfim.optimize(
        model, drops, solver=partial(random_phases, search=sfim.Search(iterations=30)), objective=objective
    )
    assert torch.equal(design["phase_rad"], start["phase_rad"])
    assert not design["offset_m"].any()
    assert not torch.allclose(design["power_w"], start["power_w"])


@pytest.mark.usefixtures("drawn")
def test_references_are_chosen_one_by_one_and_labelled_by_their_rf_chains(command, tmp_path):
    assert not command("figures", *SMALL, "figure.custom.references=[digital_array_zf,no_metasurface_zf]").status
    _, full, bare = table(tmp_path / "f/custom.csv")
    assert (full["legend"], bare["legend"]) == ("Digital array, ZF, 6 RF chains", "No metasurface, ZF, 2 RF chains")
    design = sfim.load_design(next(tmp_path.glob("f/points/*/design.pt")))
    for row, geometry in ((full, design.geometry), (bare, sfim.Geometry.regular(layers=0, antennas=2))):
        channels = design.drops.matrix(geometry).numpy() * 10 ** ((35 + 104) / 20)
        expected = np.mean([zero_forcing_rate(channel) for channel in channels])
        assert float(row["mean_sum_rate"]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_true_gives_the_four_references_under_their_released_names(command, tmp_path):
    assert not command(
        "figures", *SMALL, "figure.custom.references=true", "fading=rayleigh", "figure.custom.curves=[rsim]"
    ).status
    rates = {row["architecture"]: float(row["mean_sum_rate"]) for row in table(tmp_path / "f/custom.csv")}
    assert rates["No metasurface, ZF"] <= rates["No metasurface, WMMSE"] + 1e-3 < rates["Digital array, WMMSE"]
    assert rates["No metasurface, ZF"] < rates["Digital array, ZF"] <= rates["Digital array, WMMSE"] + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        ["scenario=uplink"],
        ["link.streams=2", "user.antennas=2", "user.layers=1", "user.nx=2", "user.nz=3"],
        ["scenario=wideband", "link.subcarriers=3"],
        ["objective=min_power", "objective.min_rate=0.01", "figure.custom.metric=mean_power_dbm"],
        ["objective=max_min", "figure.custom.metric=mean_objective", "physics.model=coupled", "scenario=broadside"],
        ["hardware.offset_levels=3", "hardware.phase_bits=1", "hardware.max_step=0.5", "errors.offset=0.01"],
    ],
)
@pytest.mark.usefixtures("drawn")
def test_references_follow_the_link_and_the_objective(command, tmp_path, link):
    names = ["random_phases", "no_metasurface", "digital_array"]
    result = command(
        "figures",
        *SMALL,
        *link,
        "solver=search",
        "solver.iterations=80",
        f"figure.custom.references=[{','.join(names)}]",
    )
    assert not result.status
    assert "left out" not in result.err
    values = [float(list(row.values())[3]) for row in table(tmp_path / "f/custom.csv")[1:]]
    assert len(values) == 3
    assert values == sorted(values, reverse="objective=min_power" in link)
    point = sfim.load_design(next(tmp_path.glob("f/points/*/design.pt")))
    for design in map(sfim.load_design, tmp_path.glob("f/points/*.pt")):
        assert torch.equal(design.drops.gain, point.drops.gain)
        assert design["objective"] == point["objective"]
        assert (design.direction, design.subcarrier_hz) == (point.direction, point.subcarrier_hz)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "reason"),
    [
        (["scenario=uplink"], "zero forcing is for a downlink"),
        (["user.antennas=2", "stack.atom_spacing=0.6"], "both ends' antennas have one spacing"),
    ],
)
@pytest.mark.usefixtures("drawn")
def test_a_reference_without_a_meaning_in_the_link_is_left_out_with_a_note(command, tmp_path, link, reason):
    result = command("figures", *SMALL, *link, "figure.custom.references=[digital_array_zf]")
    assert not result.status
    assert f"digital_array_zf is left out: {reason}" in result.err
    assert len(table(tmp_path / "f/custom.csv")) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_a_reference_that_would_differ_between_the_curves_gets_a_note(command):
    arguments = [*SMALL, "figure.custom.references=[no_metasurface_zf]", "figure.custom.curves=[1,3]"]
    assert "would differ" not in command("figures", *arguments, "figure.custom.curve=stack.layers").err
    assert "would differ" in command("figures", *arguments, "figure.custom.curve=link.users").err
