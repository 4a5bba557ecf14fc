import ast
import dataclasses
import graphlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import oracle
import pytest
import torch
import yaml

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings
from sfim_torch.settings.overrides import flattened
from sfim_torch.solvers.shared import SharedTraining

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLOW = "version exceptions limits machine arguments batches graphs transfers devices shortcuts progress files settings "
FLOW += "geometry physics cells drops kernels operators variables fast stack floors passes link objectives solvers designs optimizing "
FLOW += "plots training figures commands"
PROGRAMS = {"sfim-train": "train", "sfim-eval": "evaluate", "sfim-export": "export", "sfim-figures": "figures"}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_resolve(page, command, tmp_path, monkeypatch):
    """Commands are cut to a few iterations, and kept in one process."""
    shutil.copytree(oracle.DATA, tmp_path / "tests/data")
    monkeypatch.syspath_prepend(tmp_path)
    for text in blocks(page, "yaml"):
        (tmp_path / "my.yaml").write_text(text)
    for text in blocks(page, "csv"):
        (tmp_path / "cell.csv").write_text(text)
        assert "amplitude" in text or sfim.load_drops("cell.csv", sfim.Geometry.regular(), users=1).gain.any()
    for code in blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
        exec(code, {})
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        arguments = [a for a in arguments if not a.startswith(("hydra/launcher", "trainer.devices"))]
        if program in ("sfim-train", "sfim-figures"):
            arguments = ["solver.iterations=5", "training.rounds=1", "trainer.logger=false", *arguments]
        elif any(argument.startswith("drops.count") for argument in arguments):
            arguments.append("solver.iterations=5")
        assert not command(PROGRAMS[program], *arguments).status, line
    for target, anchor in re.findall(r'(?:\]\(|src=")([\w./]*)#?([\w-]*)[)"]', page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles], anchor


def test_every_public_name_and_setting_is_documented():
    api, manual = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "settings.md"))
    assert [name for name in sfim.__all__ if not getattr(sfim, name) or f"`{name}`" not in api] == []
    for overrides in ([], ["solver=paper", "scenario=icc2023"]):
        keys = flattened(train_settings(overrides).model_dump())
        assert [key for key in keys if f"`{key.removesuffix('.name')}`" not in manual] == []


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
    assert defaults and defaults == {
        k: tuple(values[k]) if isinstance(values[k], list) else values[k] for k in defaults
    }


def modules():
    """The syntax tree of each module, by its path within the package."""
    package = ROOT / "sfim_torch"
    paths = (path for path in package.rglob("*.py") if path.name != "__init__.py")
    return {p.relative_to(package).with_suffix("").parts: ast.parse(p.read_text(encoding="utf-8")) for p in paths}


def test_data_flows_one_way_and_no_import_is_circular():
    trees, order, imports = modules(), FLOW.split(), {}
    for name, tree in trees.items():
        imports[name] = set()
        annotations_only = [node.body for node in tree.body if name[0] == "fast" and isinstance(node, ast.If)]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level and not any(node in body for body in annotations_only):
                source = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
                assert order.index(source[0]) <= order.index(name[0]), (name, source)
                assert not any(alias.name.startswith("_") and alias.name != "__version__" for alias in node.names), name
                imports[name] |= {source} if source in trees else {(*source, alias.name) for alias in node.names}
    assert set().union(*imports.values()) <= set(trees)
    graphlib.TopologicalSorter(imports).prepare()


def test_the_model_and_solvers_load_neither_lightning_nor_hydra():
    code = "import sys, sfim_torch as s; s.optimize, s.Downlink, s.load_drops; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" in loaded and not {"lightning", "hydra", "omegaconf"} & set(loaded)


@pytest.mark.parametrize("suffix", [".pt", ".npz", ".mat", ".ckpt"])
def test_files_of_the_first_release_open_whole(suffix):
    design = sfim.load_design(oracle.DATA / f"release_1{suffix}")
    assert design.keys() == torch.load(oracle.DATA / "release_1.pt", weights_only=True).keys()
    oracle.check_design(design)
    torch.testing.assert_close(sfim.evaluate(design).rates, design["rate_bps_hz"], atol=1e-9, rtol=0)
    assert design.shared == ("offsets",)


def test_every_new_tensor_names_its_device():
    """Otherwise it would follow a user's `torch.set_default_device`, as only the surfaces' parameters should."""
    factory = re.compile(r"torch\.((as_)?tensor|zeros|ones|arange|eye|full|empty|linspace|rand(n|int|perm)?)")
    unplaced = {
        path.name
        for path in (ROOT / "sfim_torch").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
        and isinstance(node.func, ast.Attribute)
        and factory.fullmatch(ast.unparse(node.func))
        and "device" not in [keyword.arg for keyword in node.keywords]
    }
    assert unplaced == {"layer.py"}


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == sfim.__version__
