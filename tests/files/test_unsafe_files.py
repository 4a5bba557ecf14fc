import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from helpers.models import small_geometry

import sfim_torch as sfim


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.mark.parametrize("name", ["d.pt", "d.ckpt", "d.npz", "raw.npz", "raw.pt"])
def test_loading_never_runs_code(tmp_path, name):
    path = tmp_path / name
    trap = Trap(tmp_path / "ran")
    if name.startswith("raw"):
        path.write_bytes(pickle.dumps(trap))
    elif name.endswith("npz"):
        np.savez(path, gain=np.array([trap]))
    else:
        torch.save({"gain": trap}, path)
    for load in (sfim.load_design, lambda path: sfim.load_drops(path, small_geometry())):
        with pytest.raises(sfim.SfimError, match=name):
            load(path)
    assert not trap.marker.exists()


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("gain", (10**5, 10**5), float, chunks=True)
    with pytest.raises(sfim.SfimError, match="above the limit"):
        sfim.load_drops(tmp_path / "huge.mat", small_geometry())
