import numpy as np
import oracle
import pytest
import torch
from helpers.models import randomized, small_geometry

import sfim_torch as sfim
from sfim_torch.designs.summary import ci95, summarize_errors


def test_the_interval_is_students():
    assert ci95(torch.tensor([1.0, 2.0, 3.0])) == pytest.approx(4.302653 / 3**0.5)


@pytest.mark.parametrize("kind", ["phase_deg", "offset", "channel_nmse"])
def test_rates_under_errors_match_an_independent_simulation(kind):
    geometry = small_geometry()
    size = {"phase_deg": 25.0, "offset": 0.06, "channel_nmse": 0.8}[kind]
    model = randomized(sfim.Downlink(sfim.Stack(geometry), power_dbm=40))
    design = sfim.optimize(model, sfim.sample_drops(1, geometry), solver=sfim.Adam(iterations=40))
    ours = sfim.rates_under_errors(design, sfim.Impairments(**{kind: size}), samples=3000).sum(-1)

    f = oracle.fields_of(design)
    random = np.random.default_rng(0)
    theirs = []
    paths = [f[name][0] for name in ("gain", "azimuth", "zenith")]
    h = oracle.user_channel(*paths, f["atom_xz_m"], f["offset_m"][0, -1], geometry.wavelength_m)
    for _ in range(800):
        noise = random.normal(size=(1, 3, 20))
        spread = np.sqrt(size / 2 * (np.abs(paths[0]) ** 2).sum(1))
        change = {
            "phase_deg": {"phase_rad": f["phase_rad"] + np.radians(size) * noise},
            "offset": {"offset_m": f["offset_m"] + size * geometry.wavelength_m * noise},
            "channel_nmse": {"channel": [h + spread[:, None] * (random.normal(size=(2, 20, 2)) @ [1, 1j])]},
        }
        theirs.append(oracle.cascade(f | change[kind], 0)[0].sum())
    assert ours.mean().item() == pytest.approx(np.mean(theirs), abs=4 * np.std(theirs) / 25)
    assert ours.std().item() == pytest.approx(np.std(theirs), rel=0.15)


def test_outage_counts_served_users_apart():
    report = summarize_errors(torch.tensor([[3.0, 0.0]]), torch.tensor([[[2.0, 0], [0.5, 0], [3, 0], [4, 0]]]), 1.0)
    assert (report["outage"], report["outage_all_users"], report["mean_sum_rate"]) == (0.25, 0.625, 2.375)
