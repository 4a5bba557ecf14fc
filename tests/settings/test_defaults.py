import dataclasses

import pytest
import yaml
from helpers.runs import ROOT

import sfim_torch as sfim
from sfim_torch.solvers.shared import SharedTraining


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("solver/search", sfim.Search),
        ("solver/adam", sfim.Adam),
        ("solver/paper", sfim.Paper),
        ("fading/multipath", sfim.Multipath),
        ("fading/rayleigh", sfim.CorrelatedRayleigh),
        ("train:hardware", sfim.Hardware),
        ("train:training", SharedTraining),
    ],
)
def test_python_and_the_command_line_have_the_same_defaults(command, name, kind):
    file, _, section = name.partition(":")
    if section:
        values = yaml.safe_load(command(file, "--cfg", "job").out)[section]
    else:
        values = yaml.safe_load((ROOT / "conf" / f"{file}.yaml").read_text(encoding="utf-8"))
    defaults = {f.name: f.default for f in dataclasses.fields(kind) if f.name in values}
    assert defaults
    assert defaults == {k: tuple(values[k]) if isinstance(values[k], list) else values[k] for k in defaults}
