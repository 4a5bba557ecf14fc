import ast
import graphlib
import re
import subprocess
import sys

from helpers.runs import ROOT

FLOW = "version exceptions limits machine arguments batches graphs transfers devices shortcuts progress files settings "
FLOW += "geometry physics cells drops kernels operators variables fast stack floors passes link system adapter "
FLOW += "objectives solvers designs solutions csi optimizing "
FLOW += "plots training figures commands systems"


def modules():
    """The syntax tree of each module, by its path within the package."""
    package = ROOT / "sfim_torch"
    paths = (path for path in package.rglob("*.py") if path.name != "__init__.py")
    return {p.relative_to(package).with_suffix("").parts: ast.parse(p.read_text(encoding="utf-8")) for p in paths}


def test_data_flows_one_way_and_no_import_is_circular():
    trees = modules()
    order = FLOW.split()
    imports = {}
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
    assert "torch" in loaded
    assert not {"lightning", "hydra", "omegaconf"} & set(loaded)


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
