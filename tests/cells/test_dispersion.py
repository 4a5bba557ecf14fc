"""A cell that changes with frequency."""

import numpy as np
import oracle_ends
import pytest
import torch
from helpers.files import save_in_every_format
from helpers.models import drops_for, randomized, small_geometry
from helpers.runs import TINY
from oracle import DATA

import sfim_torch as sfim
from sfim_torch.fast.rules import can_interpolate_tones

CELL = sfim.load_cell(DATA / "cells/plain.csv", quiet=True)


def wideband(cell, subcarriers=4, bandwidth_mhz=3000, frequency_hz=28e9, **options):
    stack = sfim.Stack(small_geometry(frequency_hz=frequency_hz), hardware=sfim.Hardware(cell=cell), **options)
    return randomized(sfim.Downlink(stack, power_dbm=50, subcarriers=subcarriers, bandwidth_mhz=bandwidth_mhz).double())


def test_the_reference_design_is_rated_in_every_format(tmp_path):
    design = sfim.load_design(DATA / "dispersive_design.npz")
    np.testing.assert_allclose(oracle_ends.rates(design), design["rate_bps_hz"], atol=1e-9, rtol=0)
    for path in save_in_every_format(design, tmp_path):
        np.testing.assert_allclose(
            sfim.evaluate(sfim.load_design(path)).rates, design["rate_bps_hz"], atol=1e-9, rtol=0
        )


@pytest.mark.parametrize(
    "options", [{"subcarriers": 48, "bandwidth_mhz": 400}, {"frequency_hz": 27.3e9, "bandwidth_mhz": 900}]
)
def test_many_tones_and_another_carrier_agree_with_the_oracle(options):
    model = wideband(CELL, **options)
    drops = drops_for(model, 2)
    design = sfim.capture(model, drops)
    assert design["format_version"] == 3
    assert "custom_model" not in design
    np.testing.assert_allclose(model(drops).detach(), oracle_ends.rates(design), atol=1e-9, rtol=0)


def test_the_gradient_follows_the_drift():
    model = wideband(CELL)
    drops = drops_for(model, 1)
    start = model.variables()
    assert torch.autograd.gradcheck(
        lambda phases: model(drops, variables=start._replace(phases=phases)),
        start.phases.requires_grad_(),
        fast_mode=True,
    )


def test_a_common_delay_changes_no_rate_and_a_constant_table_nothing_at_all():
    hz = np.linspace(26e9, 30e9, 5)
    at_carrier = torch.polar(CELL.amplitude, CELL.phase_rad).numpy()[:, None]
    plain = wideband(sfim.Cell(CELL.phase_rad, CELL.amplitude), 32)
    drops = drops_for(plain)
    for delay_s in (0, 2e-10):
        model = wideband(sfim.Cell.from_response(hz, at_carrier * np.exp(2j * np.pi * (hz - 28e9) * delay_s)), 32)
        torch.testing.assert_close(model(drops), plain(drops), rtol=0, atol=1e-10)
        assert can_interpolate_tones(model.stack) == (not delay_s)


def test_a_narrowband_design_keeps_the_table_for_a_later_band():
    model = wideband(CELL, 1, None)
    design = sfim.capture(model, drops_for(model, 2))
    across = sfim.rerate(design, subcarriers=3, bandwidth_mhz=3000)
    np.testing.assert_allclose(across["rate_bps_hz"], oracle_ends.rates(across), atol=1e-9, rtol=0)
    with pytest.raises(sfim.SfimError, match="from 26 to 30 GHz, and a subcarrier is at 25 GHz"):
        sfim.rerate(design, subcarriers=3, bandwidth_mhz=9000)


def test_tones_outside_the_table_are_refused_before_any_work(command, tmp_path):
    band = ["link.subcarriers=3", "link.bandwidth_mhz=9000", f"hardware.cell={DATA / 'cells/cst'}"]
    assert "a subcarrier is at 25 GHz" in command("train", *TINY, *band, "out=a").status
    assert not (tmp_path / "a").exists()
    model = wideband(CELL, 3, 9000)
    with pytest.raises(sfim.SfimError, match="a subcarrier is at 25 GHz"):
        model(drops_for(model))


def test_a_cell_for_one_frequency_gets_a_note_on_a_band():
    model = wideband(sfim.Cell(CELL.phase_rad, CELL.amplitude))
    with pytest.warns(sfim.SfimWarning, match="the same on every subcarrier"):
        assert sfim.capture(model, drops_for(model))["format_version"] == 2


def test_a_design_whose_columns_are_not_its_response_is_refused():
    fields = dict(np.load(DATA / "dispersive_design.npz"))
    with pytest.raises(sfim.SfimError, match="its response at the carrier"):
        sfim.Design(fields | {"cell_response": fields["cell_response"].conj()})
    assert sfim.Design(fields | {"format_version": 2}).hardware.cell.dispersion is None


def test_the_picture_shows_each_state_at_the_carrier_and_over_the_band():
    by_state, by_frequency, phase_by_state, phase_by_frequency = sfim.plot_cell(CELL).axes
    np.testing.assert_allclose(by_state.lines[0].get_ydata(), 20 * np.log10(CELL.amplitude.numpy()))
    np.testing.assert_allclose(by_frequency.lines[3].get_ydata(), 20 * np.log10(abs(CELL.dispersion.response[3])))
    drawn = np.radians([line.get_ydata() for line in phase_by_frequency.lines[:7]])
    np.testing.assert_allclose(np.exp(1j * drawn), np.exp(1j * np.angle(CELL.dispersion.response)))
    np.testing.assert_allclose(np.radians(phase_by_state.lines[0].get_ydata()), drawn[:, 4])
    assert len(sfim.plot_cell(sfim.Cell([0, 2], [1, 0])).axes) == 2


@pytest.mark.slow
def test_cells_at_both_ends_train(train):
    ends = ["link.users=2", "user.layers=1", "user.nx=2", "user.nz=3", "user.thickness=2", "drops.count=2"]
    band = ["link.subcarriers=3", "link.bandwidth_mhz=3000", f"hardware.cell={DATA / 'cells/hfss.csv'}"]
    oracle_ends.check_design(train(*ends, *band).design)
