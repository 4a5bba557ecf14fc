"""Moving users."""

import numpy as np
import oracle
import pytest
import scipy.special
import torch
from helpers.estimating import GEOMETRY, drops_of, link

import sfim_torch as sfim

SOLVER = sfim.Adam(iterations=15)


def test_the_correlation_is_j0():
    drops = drops_of(1000)
    for delay_ms in (0.3, 1, 2.7, 5):
        earlier = sfim.Mobility(speed_mps=1.5, delay_ms=delay_ms).earlier(drops, GEOMETRY)
        turn = drops.gain / earlier.gain
        expected = scipy.special.j0(2 * np.pi * 1.5 * delay_ms * 1e-3 * 28e9 / 299792458)
        assert complex(turn.mean()) == pytest.approx(expected, abs=0.025)
        torch.testing.assert_close(earlier.gain.abs(), drops.gain.abs(), rtol=1e-12, atol=0)
        assert torch.equal(earlier.azimuth, drops.azimuth)


def test_each_path_keeps_its_doppler_frequency_whatever_the_other_drops():
    drops = drops_of(5)
    mobility = sfim.Mobility(speed_mps=1, delay_ms=1)
    once = mobility.earlier(drops, GEOMETRY).gain
    torch.testing.assert_close(mobility.earlier(drops, GEOMETRY, 2).gain / drops.gain, (once / drops.gain) ** 2)
    assert torch.equal(mobility.earlier(drops[:2], GEOMETRY).gain, once[:2])


def test_the_shape_is_for_the_older_channel_and_the_phases_for_the_newer():
    drops = drops_of(4)
    mobility = sfim.Mobility(speed_mps=2, delay_ms=0.2, shape_delay_ms=30)
    design = sfim.optimize(link(), drops, solver=SOLVER, mobility=mobility)
    old = sfim.optimize(link(), mobility.earlier(drops, GEOMETRY, 30), solver=SOLVER)
    assert torch.equal(design["offset_m"], old["offset_m"])
    assert torch.equal(design["gain"], drops.gain)
    oracle.check_design(design)
    assert design["rate_bps_hz"].sum() > 1.5 * sfim.rerate(old, drops=drops)["rate_bps_hz"].sum()


def test_with_one_delay_it_is_a_design_for_the_old_channel_rated_on_the_new():
    drops = drops_of(3)
    mobility = sfim.Mobility(speed_mps=2, delay_ms=1)
    old = sfim.optimize(link(), mobility.earlier(drops, GEOMETRY), solver=SOLVER)
    design = sfim.optimize(link(), drops, solver=SOLVER, mobility=mobility)
    torch.testing.assert_close(design["rate_bps_hz"], sfim.rerate(old, drops=drops)["rate_bps_hz"])
