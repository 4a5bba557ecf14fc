"""Whatever a user passes by mistake gives a result or an `SfimError`, never an exception from our insides."""

import dataclasses
import inspect
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings

GEOMETRY = sfim.Geometry.regular(layers=1, nx=2, nz=2, antennas=2)
DROPS = sfim.sample_drops(3, GEOMETRY)
EXPLICIT = sfim.Drops(channel=DROPS.matrix(GEOMETRY))
RESPONSE = {"frequency_hz": [27e9, 29e9], "response": [[1, 1j], [-0.5, -0.5j]]}
CELL = sfim.Cell.from_response(**RESPONSE)
PHASE = torch.zeros(2, dtype=torch.float64)
TRACED = {"power": [[-90.0]] * 2, "phase": [[40.0]] * 2, "aod_az": [[20.0]] * 2, "aod_el": [[80.0]] * 2}
WRONG = [
    None,
    "broadside",
    "",
    Path("no such file"),
    np.array([1.0, 2.0, 3.0]),
    np.ones((2, 2), complex),
    torch.arange(3),
    [],
    ["a", "b"],
    {"a": 1},
    -1,
    2.5,
    sfim.Geometry,
    sfim.Multipath,
    sfim.Multipath(),
    GEOMETRY,
    DROPS,
    sfim.Stack(GEOMETRY, "rsim"),
    sfim.Downlink(sfim.Stack(GEOMETRY, "rsim")),
]
FLAGS = {"quiet", "near_field", "plane_waves", "non_blocking", "shuffle", "skip_unreached", "physical_signs"}


def use(made):
    """A fault in a constructor's argument may show only later."""
    assert made == made
    repr(made)
    if hasattr(made, "draw"):
        assert made == dataclasses.replace(made)
        sfim.sample_drops(1, GEOMETRY, fading=made)
    elif isinstance(made, sfim.Placement):
        sfim.load_drops(TRACED, GEOMETRY, placement=made, quiet=True)
    elif isinstance(made, sfim.Drops):
        torch.utils.data.default_collate([made, made[-1]]).matrix(GEOMETRY)
    elif isinstance(made, sfim.Geometry):
        sfim.sample_drops(1, made)


CALLS = [
    (sfim.sample_drops, {"count": 1, "geometry": GEOMETRY}),
    (sfim.drops_at, {"positions_m": [[0, 5, 0]], "geometry": GEOMETRY}),
    (sfim.load_drops, {"source": TRACED, "geometry": GEOMETRY}),
    (sfim.load_drops, {"source": DROPS.arrays(), "geometry": GEOMETRY}),
    (sfim.load_drops, {"source": EXPLICIT.arrays(), "geometry": GEOMETRY}),
    (sfim.load_cell, {}),
    (sfim.user_rates, {"received": torch.ones(1, 2, 2, dtype=torch.complex64)}),
    (sfim.Drops, DROPS.arrays()),
    (sfim.Drops, EXPLICIT.arrays()),
    (DROPS.__getitem__, {}),
    (DROPS.overlaps, {}),
    (DROPS.to, {"device": "cpu"}),
    (DROPS.matrix, {"geometry": GEOMETRY}),
    (DROPS.curvature, {}),
    (DROPS.explicit, {}),
    (EXPLICIT.explicit, {}),
    (sfim.Placement, {}),
    (sfim.Multipath, {}),
    (sfim.SharedPaths, {}),
    (sfim.CorrelatedRayleigh, {}),
    (sfim.Cell, {"phase_rad": [0, 1], "amplitude": [1, 1]}),
    (sfim.Cell.from_response, RESPONSE),
    (CELL.for_carrier, {}),
    (CELL.peak, {}),
    (CELL.amplitude_at, {}),
    (CELL.response_at, {"phase": PHASE, "frequency_ratio": 1.01}),
    (CELL.tables_at, {"frequency_ratios": [1.01], "like": PHASE}),
    (CELL.nearest_row, {}),
    (CELL.nearest_phase, {}),
    (sfim.Geometry, {"atom_xz": [[0, 0]], "antenna_xz": [[0, 0]], "gaps": [1]}),
    (sfim.Geometry.regular, {}),
    (GEOMETRY.atom_points, {}),
    (GEOMETRY.antenna_points, {}),
    (GEOMETRY.is_like, {}),
]
for law in (sfim.Multipath(), sfim.SharedPaths(), sfim.CorrelatedRayleigh()):
    CALLS.append((law.remark_on, {"geometry": GEOMETRY, "near_field": False}))


@pytest.mark.parametrize(("call", "good"), CALLS, ids=[call.__qualname__ for call, _ in CALLS])
def test_no_wrong_argument_ends_in_a_raw_exception(call, good, tmp_path):
    if call is sfim.load_cell:
        good = {"path": tmp_path / "cell.csv"}
        good["path"].write_text("frequency_ghz,phase_deg,amplitude\n28,0,1\n28,180,0.9\n")
    raw = []
    for name in inspect.signature(call).parameters:
        for wrong in ["no", None] if name in FLAGS else WRONG:
            try:
                with warnings.catch_warnings(action="ignore"):
                    made = call(**good | {name: wrong})
                    if dataclasses.is_dataclass(made):
                        use(made)
            except sfim.SfimError:
                pass
            except Exception as error:
                raw.append(f"{name}={wrong!r:.25}: {error!r:.90}")
    assert not raw, "\n".join(raw)


def test_a_scenarios_name_for_a_law_is_told_what_to_write():
    with pytest.raises(sfim.SfimError, match="The scenario broadside is ") as refusal:
        sfim.sample_drops(2, GEOMETRY, fading="broadside")
    law = eval(str(refusal.value).rpartition(" is ")[2], {"Multipath": sfim.Multipath})
    settings = train_settings(["scenario=broadside"])
    assert law == sfim.Multipath(**settings.fading.model_dump(exclude={"name"}))


def test_laws_compare_by_value_however_their_ranges_are_given():
    for kind in (sfim.Multipath, sfim.SharedPaths):
        laws = [kind(azimuth_deg=span) for span in ((30, 60), [30, 60], np.array([30, 60]))]
        assert len(set(laws)) == 1


@pytest.mark.parametrize("index", ["gain", 3, (0, slice(None)), slice(0.5, None), slice(None, None, 0), 1j])
def test_a_bad_index_is_an_index_error_and_ours(index):
    with pytest.raises(IndexError) as refusal:
        DROPS[index]
    assert isinstance(refusal.value, sfim.SfimError)


def test_user_rates_takes_arrays_and_real_numbers():
    for received in (np.eye(2)[None], torch.eye(2)[None], [[[1, 0], [0, 1j]]]):
        assert sfim.user_rates(received).tolist() == [[1, 1]]
