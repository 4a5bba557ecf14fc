"""The physics of links with two ends: the uplink, users' own ends, bare arrays and layers of several sizes."""

import numpy as np
import oracle
import oracle_ends
import pytest
import torch
from helpers.files import save_in_every_format, table
from helpers.models import BACKENDS, BROADSIDE, randomized

import sfim_torch as sfim

DESIGNS = ["unequal", "two_ended", "uplink", "array", "coupled_ends"]
BASE = sfim.Geometry.regular(layers=2, nx=[3, 4], nz=[3, 2], antennas=4, thickness=4)
USER = sfim.Geometry.regular(layers=2, nx=[2, 3], nz=2, antennas=2, thickness=3, max_offset=0.48)


def reference_design(name):
    return sfim.load_design(oracle.DATA / f"{name}_design.npz")


def two_ended(kind=sfim.Downlink, stack=sfim.Stack, architecture="sfim", base=BASE, user=USER, ends=None, **link):
    def end(geometry):
        return stack(geometry, architecture, **ends or {})

    model = kind(end(base), streams=2, user_stacks=[end(user), end(user)], power_dbm=55, **link)
    return randomized(model).double()


def paths_for(model, count=2):
    return sfim.sample_drops(count, model.stack.geometry, users=model.users, fading=BROADSIDE)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_reference_designs_are_rated_and_differentiated(name, backend):
    design = reference_design(name)
    for rates in (sfim.evaluate(design, backend=backend).rates, oracle_ends.rates(design)):
        np.testing.assert_allclose(rates, design["rate_bps_hz"], rtol=0, atol=1e-9)
    model = design.model(backend=backend)
    offsets, power, phases = model.variables()
    blocks = [value.requires_grad_() for value in (offsets, 0.9 * power, phases)]
    assert torch.autograd.gradcheck(
        lambda *x: model(design.drops, variables=sfim.Variables(*x)), blocks, fast_mode=True
    )
    torch.testing.assert_close(model.float()(design.drops), design["rate_bps_hz"].float(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_survives_every_format_and_its_own_model(name, tmp_path):
    design = reference_design(name)
    again = sfim.capture(design.model(), design.drops)
    assert again["format_version"] == 3
    assert "custom_model" not in again
    for field, value in design.items():
        if isinstance(value, torch.Tensor):
            torch.testing.assert_close(again[field], value)
    for path in save_in_every_format(again, tmp_path):
        np.testing.assert_allclose(sfim.evaluate(sfim.load_design(path)).rates, design["rate_bps_hz"], atol=1e-9)
        drops = sfim.load_drops(path, design.geometry, quiet=True)
        torch.testing.assert_close(drops.tensors(), design.drops.tensors())


def test_padding_is_ignored_and_new_names_have_no_effect_in_an_old_format():
    fields = dict(reference_design("two_ended"))
    fields["user_phase_rad"][:, :, 0, 6:] = 1
    fields["user_offset_m"][:, :, 0, 6:] = 1
    fields["user_atom_xz_m"][0, 6:] = 1
    np.testing.assert_allclose(sfim.evaluate(sfim.Design(fields)).rates, fields["rate_bps_hz"], atol=1e-9)
    old = sfim.load_design(oracle.DATA / "small_design.npz")
    junk = {"direction": "uplink", "layer_atoms": [1], "user_antenna_xz_m": np.eye(2), "arrival_zenith": [400.0]}
    assert torch.equal(sfim.evaluate(sfim.Design({**old, **junk})).rates, sfim.evaluate(old).rates)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("two_ended", {"arrival_azimuth": None, "arrival_zenith": None}, "directions of arrival"),
        ("two_ended", {"user_offset_m": None}, "user_offset_m"),
        ("two_ended", {"user_antenna_xz_m": None}, "user_antenna_xz_m"),
        ("two_ended", {"user_layer_atoms": [6, 9]}, "user_layer_atoms must be"),
        ("two_ended", {"receiver": "direct"}, "one antenna for each stream, not 3 for 2"),
        ("two_ended", {"receiver": "mmse"}, "receiver must be direct or digital"),
        ("two_ended", {"precoder": np.ones((2, 5, 3))}, "3 streams"),
        ("two_ended", {"conserve_energy": 1}, "no meaning on a receiving stack"),
        ("two_ended", {"user_gap_m": [0.001, 0.001]}, "touch or cross"),
        ("uplink", {"direction": "up"}, "direction must be downlink or uplink"),
        ("uplink", {"precoder": None}, "needs the field precoder"),
        ("unequal", {"antenna_offset_m": np.zeros((2, 2))}, "for an end without layers"),
        ("unequal", {"format_version": 2}, "phase_rad has shape"),
        ("array", {"format_version": 2}, "needs format_version 3"),
        ("array", {"precoder": np.ones((2, 6, 4))}, "user.antennas must be at least the 2 streams"),
    ],
)
def test_a_damaged_design_is_refused_by_name(name, change, cause):
    fields = {key: value for key, value in {**reference_design(name), **change}.items() if value is not None}
    with pytest.raises(sfim.SfimError, match=cause):
        sfim.Design(fields)


@pytest.mark.parametrize("stack", [sfim.Stack, sfim.CoupledStack])
def test_the_uplink_is_the_transpose_of_the_downlink(stack):
    down, up = (two_ended(kind, stack, user_precoder="power") for kind in (sfim.Downlink, sfim.Uplink))
    up.stack.load_state_dict(down.stack.state_dict())
    up.user_stacks.load_state_dict(down.user_stacks.state_dict())
    for model in (down, up):
        model.transmitter.weights.data.fill_(0.5)
    torch.testing.assert_close(up.received(paths_for(up)), down.received(paths_for(up)).mT)


@pytest.mark.slow
def test_one_user_with_a_digital_end_reaches_the_water_filling_capacity():
    base, user = (sfim.Geometry.regular(layers=0, antenna_grid=grid) for grid in ([3, 2], [2, 2]))
    law = sfim.CorrelatedRayleigh(user_spacing_m=0, height_m=50)
    drops = sfim.sample_drops(3, base, users=1, fading=law, user_geometry=user)
    for kind in (sfim.Downlink, sfim.Uplink):
        model = kind(
            sfim.Stack(base, "rsim"),
            precoder="digital",
            streams=4,
            user_stacks=[sfim.Stack(user, "rsim")],
            power_dbm=16,
        )
        floors = np.sort(model.noise_w / model.max_power_w / np.linalg.svd(drops.channel[:, 0], compute_uv=False) ** 2)
        level = ((1 + floors.cumsum(1)) / np.arange(1, 5)).min(1, keepdims=True)
        assert (level < floors).any()  # some stream must be switched off
        capacity = np.log2(np.maximum(level / floors, 1)).sum(1)
        np.testing.assert_allclose(sfim.optimize(model, drops)["rate_bps_hz"][:, 0], capacity, rtol=1e-3)


@pytest.mark.parametrize("kind", [sfim.Downlink, sfim.Uplink])
@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("tones", [1, 24])
def test_the_channels_error_is_independent_between_all_elements(kind, explicit, tones):
    band = {"subcarriers": tones, "bandwidth_mhz": 100 if tones > 1 else None}
    model = two_ended(kind, architecture="rsim", **band)
    drops = paths_for(model, 1)
    if explicit:
        drops = sfim.sample_drops(1, BASE, users=2, fading=sfim.CorrelatedRayleigh(), user_geometry=USER)
    error = model.draw_errors(sfim.Impairments(channel_nmse=0.2), np.random.default_rng(0), 3)
    assert error.channel.shape == (3, 2, 6, 8)
    size = drops.channel.abs().square().mean((2, 3)) if explicit else drops.gain.abs().square().sum(2)
    alone = sfim.Drops(channel=error.channel * size.sqrt()[..., None, None])
    torch.testing.assert_close(model.received(drops, error), model.received(drops) + model.received(alone))


def test_errors_reach_each_surface_of_each_end():
    model = two_ended()
    drops = paths_for(model)
    variables = model.variables()
    error = model.draw_errors(sfim.Impairments(phase_deg=20, offset=0.002), np.random.default_rng(0), 2)
    moved = variables._replace(phases=variables.phases + error.phase, offsets=variables.offsets + error.offset)
    assert variables.phases.shape == (1, 6, 9)
    torch.testing.assert_close(model(drops, error), model(drops, variables=moved))


def test_each_user_has_its_own_budget_in_the_uplink():
    model = two_ended(sfim.Uplink, subcarriers=3, bandwidth_mhz=100)
    model.transmitter.weights.data[:, 0] *= 100
    model.transmitter.weights.data[:, 1] *= 0.3
    spent = sfim.capture(model, paths_for(model))["power_w"] / model.max_power_w
    torch.testing.assert_close(
        spent[0], torch.stack([torch.tensor(1.0), model.transmitter.weights[0, 1].square().sum()])
    )
    wider = sfim.rerate(sfim.capture(model, paths_for(model)), subcarriers=7, bandwidth_mhz=900)
    oracle_ends.check_design(sfim.Design({**wider, "max_power_w": wider["max_power_w"] * (1 + 1e-12)}))
    torch.testing.assert_close(wider["power_w"] / model.max_power_w, spent)


def test_the_audit_covers_both_ends():
    design = reference_design("two_ended")
    evaluation = sfim.evaluate(design)
    fields = oracle.fields_of(design)
    for drop, user in np.ndindex(2, 2):
        response = oracle_ends.outer_field(fields, oracle_ends.end_of(fields, drop, user), np.eye(3))
        assert evaluation.user_output_power_ratio[drop, user] == pytest.approx(np.linalg.norm(response) ** 2 / 3)
        assert evaluation.user_stream_gain[drop, user] == pytest.approx(np.linalg.norm(response, 2) ** 2)
    coupled = sfim.evaluate(reference_design("coupled_ends"))
    for budget in (coupled.power_budget, coupled.user_power_budget):
        np.testing.assert_allclose(budget.sum(-1), 1, atol=1e-6)


def test_a_receiving_stack_that_amplifies_gets_a_warning():
    tight = sfim.Geometry.regular(layers=1, nx=1, nz=2, antennas=2, thickness=0.15, max_offset=0)
    model = two_ended(user=tight)
    with pytest.warns(sfim.SfimWarning, match="A user's stack amplifies some of the waves that it receives"):
        sfim.capture(model, paths_for(model))


def test_the_csv_export_lists_both_ends(tmp_path):
    design = reference_design("coupled_ends")
    design.save(tmp_path / "atoms.csv")
    rows = table(tmp_path / "atoms.csv")
    assert len(rows) == 2 * (6 + 2 * (6 + 8))
    antenna = rows[34 + 4]
    atom = rows[34 + 6 + 14 + 6 + 7]
    assert (antenna["user"], antenna["layer"], antenna["phase_rad"]) == ("", "", "")
    assert float(antenna["offset_m"]) == design["antenna_offset_m"][1, 4]
    assert (atom["drop"], atom["user"], atom["layer"], atom["atom"]) == ("1", "1", "1", "7")
    assert float(atom["phase_rad"]) == design["user_phase_rad"][1, 1, 1, 7]
    assert float(atom["x_m"]) == design["user_atom_xz_m"][1, 7, 0]


def test_ends_that_a_design_cannot_hold_run_but_are_not_stored():
    model = two_ended()
    model.user_stacks[1].hardware = sfim.Hardware(phase_bits=2)
    assert model(paths_for(model)).isfinite().all()
    for use in (sfim.capture, sfim.optimize):
        with pytest.raises(sfim.SfimError, match="differ in hardware.phase_bits"):
            use(model, paths_for(model))
    bare = two_ended(user=sfim.Geometry.regular(layers=0, antennas=2))
    bare.stack.hardware = sfim.Hardware(phase_bits=2)  # it does not matter to antennas
    oracle_ends.check_design(sfim.capture(bare, paths_for(bare)))


def test_a_hook_on_a_users_layer_takes_part():
    model = two_ended()
    model.user_stacks[1].layers[0].register_forward_hook(lambda _, __, wave: wave._replace(field=0 * wave.field))
    design = sfim.optimize(model, paths_for(model), solver=sfim.Adam(iterations=5))
    assert design["custom_model"]
    assert design["rate_bps_hz"][:, 0].all()
    assert not design["rate_bps_hz"][:, 1].any()
