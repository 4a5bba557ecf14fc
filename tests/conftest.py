import csv
import importlib
import os
import signal
import sys
import threading
import warnings
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import sfim_torch as sfim

os.environ["OMP_NUM_THREADS"] = "1"  # the tests run two at a time, and so do the programs that they start
torch.set_num_threads(1)

TINY = ["stack.nx=4", "stack.nz=3", "stack.layers=2", "stack.thickness=4", "link.users=3", "link.power_dbm=40"]
TINY += ["drops.count=5", "solver.iterations=20", "trainer.logger=false", "trainer.enable_progress_bar=false"]
TINY += ["trainer.accelerator=cpu"]
_SECTOR = {"azimuth_deg": (30, 150), "zenith_deg": (60, 120)}
BROADSIDE = sfim.Multipath(
    **_SECTOR, **{f"scatter_{name}": span for name, span in _SECTOR.items()}, physical_signs=True
)


def small_geometry(**changes):
    return sfim.Geometry.regular(**{"layers": 3, "nx": 5, "nz": 4, "antennas": 2, "thickness": 6, **changes})


def small_link(architecture="sfim", users=3, precoder="power", power_dbm=40, **options):
    stack = sfim.Stack(small_geometry(nz=3, antennas=users), architecture, **options)
    return sfim.Downlink(stack, power_dbm=power_dbm, precoder=precoder)


def drops_for(model, count=4, seed=0):
    return sfim.sample_drops(count, model.stack.geometry, users=model.users, seed=seed)


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def randomized(model, seed=0):
    """`model` with phases all round the circle, offsets inside their limits and unequal powers."""
    generator = torch.Generator().manual_seed(seed)
    for block, (low, high) in {"phases": (-7, 7), "offsets": (-0.45, 0.45), "power": (0.1, 0.4)}.items():
        for parameter in model.blocks().get(block, ()):
            parameter.data.copy_(low + (high - low) * torch.rand(parameter.shape, generator=generator))
    return model


def save_v73(path, arrays):
    """As MATLAB's `save -v7.3` lays a file out: a text header, reversed axes, no trailing axes of length 1.

    A dictionary becomes a struct, and an array of objects a cell array.
    """

    def put(group, name, given):
        if isinstance(given, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            return [put(group[name], *item) for item in given.items()]
        value, kind = np.atleast_2d(given), "double"
        while value.ndim > 2 and value.shape[-1] == 1:
            value = value[..., 0]
        if value.dtype.kind == "O":
            cells, kind = group.file.require_group("#refs#"), "cell"
            links = [put(cells, str(len(cells)), cell) for cell in value.flat]
            value = np.array(links, dtype=h5py.ref_dtype).reshape(value.shape)
        elif value.dtype.kind == "U":
            words, width = np.asarray(given), max(map(len, value.flat))
            codes = [[ord(letter) for letter in word.ljust(width)] for word in value.flat]
            value, kind = np.array(codes, dtype=np.uint16).reshape(*(words.shape or (1,)), width), "char"
        elif value.dtype.kind == "c":
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        item = group.create_dataset(name, data=value.T.astype(np.uint8) if value.dtype == bool else value.T)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item.ref

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in arrays.items():
            put(file, *item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_in_every_format(design, folder):
    """As the package writes it, and as it comes back from MATLAB."""
    fields = {name: np.asarray(value) for name, value in design.items()}
    for name in ("d.pt", "d.npz", "d.mat"):
        design.save(folder / name)
    scipy.io.savemat(folder / "squeezed.mat", {name: value.squeeze() for name, value in fields.items()})
    save_v73(folder / "v73.mat", fields)
    return list(folder.iterdir())


@pytest.fixture
def train(tmp_path):
    """A tiny run in a folder under `tmp_path`."""
    return lambda *overrides, out="run": sfim.train([*TINY, f"out='{tmp_path / out}'", *overrides])


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command's `main` in `tmp_path`. A bug's exception, which would be a traceback, fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"sfim-{name}", *map(str, arguments)])
        handler, status = signal.getsignal(signal.SIGTERM), 0
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", sfim.SfimWarning)
                importlib.import_module(f"sfim_torch.commands.{name}").main()
        except SystemExit as exit_:
            status = exit_.code
        finally:
            signal.signal(signal.SIGTERM, handler)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
