import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from types import SimpleNamespace

import pytest
import torch
from helpers.runs import TINY

import sfim_torch as sfim

os.environ["OMP_NUM_THREADS"] = "1"  # the tests run two at a time, and so do the programs that they start
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def _frozen_imports():
    """Spare the garbage collector the objects of torch, Lightning and the other imports."""
    gc.freeze()


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """The run that `train()` would make. Tests must not change its folder."""
    return sfim.train([*TINY, f"out='{tmp_path_factory.mktemp('tiny')}'"])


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
        handler = signal.getsignal(signal.SIGTERM)
        status = 0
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


@pytest.fixture
def drawn(monkeypatch):
    """The pictures that `sfim-figures` draws, by name. They are not rendered to files, which takes long."""
    pictures = {}
    monkeypatch.setattr("sfim_torch.figures.output.save", lambda figure, stem: pictures.update({stem.name: figure}))
    return pictures
