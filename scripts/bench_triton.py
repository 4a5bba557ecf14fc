"""The Triton kernels against the reference: on a GPU, or with TRITON_INTERPRET=1 in Triton's interpreter."""

import itertools
import os
from pathlib import Path
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import sfim_torch as sfim
from sfim_torch.kernels.gpu import functions
from sfim_torch.solvers.driver import Driver
from sfim_torch.solvers.job import random_start

DEVICE = "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"
CELL = sfim.Hardware(cell=sfim.load_cell(Path(__file__).parents[1] / "tests/data/cells/plain.csv"))
LINKS = {  # the sizes, and the options of the stack and of the link
    "11x7 atoms, 5 users": ({"nx": 11, "nz": 7, "antennas": 5}, {}, {}),
    "a rigid, a shifting and a morphing layer": ({"layers": 3}, {"architecture": ["rigid", "shift", "morph"]}, {}),
    "3 antennas for 2 users, near field": ({"antennas": 3}, {"near_field": True}, {"precoder": "digital"}),
    "3 subcarriers": ({}, {}, {"subcarriers": 3, "bandwidth_mhz": 2000}),
    "40 subcarriers, interpolated": ({}, {}, {"subcarriers": 40, "bandwidth_mhz": 100}),
    "a cell that changes with frequency": ({}, {"hardware": CELL}, {"subcarriers": 2, "bandwidth_mhz": 2000}),
    "an uplink to a flexible array": ({"layers": 0}, {}, {"kind": sfim.Uplink}),
    "an uplink with an MMSE receiver": ({"antennas": 3}, {}, {"kind": sfim.Uplink, "precoder": "digital"}),
    "a stack at each end": ({}, {}, {"user": {"layers": 1, "nx": 3, "nz": 2, "antennas": 2, "thickness": 2}}),
}


def results(name: str, backend: str, dtype: torch.dtype, device: str) -> list[torch.Tensor]:
    """The rates of two random designs for one of the `LINKS`, and their gradients."""
    sizes, stack, link = LINKS[name]
    geometry = sfim.Geometry.regular(**{"layers": 2, "nx": 4, "nz": 3, "antennas": 2, "thickness": 5} | sizes)
    users = 2 if link else geometry.antennas
    random = torch.Generator().manual_seed(0)
    link = dict(link)
    kind = link.pop("kind", sfim.Downlink)
    user = link.pop("user", None)
    if user:
        link["user_stacks"] = [
            sfim.Stack(sfim.Geometry.regular(**user), drops=2, backend=backend) for _ in range(users)
        ]
    model = kind(sfim.Stack(geometry, drops=2, backend=backend, **stack), users=users, power_dbm=45, **link)
    model.transmitter.weights.data *= 0.9  # on the budget, the gradient would depend on the rounding
    for block, scale in (("phases", 6.0), ("offsets", 0.45)):
        for parameter in model.blocks().get(block, ()):
            parameter.data.uniform_(-scale, scale, generator=random)
    drops = sfim.sample_drops(
        2, geometry, users=users, fading=sfim.Multipath(paths=5), user_geometry=model.user_geometry
    )
    if stack.get("near_field"):
        drops = sfim.drops_at(torch.rand(2, users, 3, generator=random).double() / 10 + 0.05, geometry)
        model.noise_w *= 1e7
    rates = model.to(device, dtype)(drops)
    rates.square().sum().backward()
    return [rates.detach(), *(parameter.grad for parameter in model.parameters())]


def errors(name: str, dtype: torch.dtype = torch.float32, device: str = DEVICE) -> list[float]:
    """Of the rates and of each gradient against the CPU's reference in float64, relative to its largest element."""
    pairs = zip(results(name, "triton", dtype, device), results(name, "reference", torch.float64, "cpu"), strict=True)
    return [float((ours.cpu() - theirs).abs().max() / theirs.abs().max()) for ours, theirs in pairs]


class Traffic(TorchDispatchMode):
    """Counts every operation and kernel launch, and the bytes of the arguments and results of those that compute."""

    operations = moved = 0

    def note(self, *values: object) -> None:
        self.operations += 1
        self.moved += sum(x.nbytes for x in tree_leaves(values) if isinstance(x, torch.Tensor))

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.note(*() if function.is_view or "empty" in function.__name__ else (args, kwargs, result))
        return result


def step_traffic(backend: str, drops: int, **sizes: int) -> tuple[int, float]:
    """(operations, bytes for each drop) of a whole step of `adam`: from one record of the rates to the next."""
    geometry = sfim.Geometry.regular(**sizes)
    traffic = Traffic()
    marks = []
    launch = functions.launch
    model = sfim.Downlink(sfim.Stack(geometry, backend=backend)).to(DEVICE)
    start = random_start(model, 0, range(drops))
    driver = Driver(watch=lambda *_: marks.append(vars(traffic).copy()))
    problem = sfim.Problem(model, sfim.sample_drops(drops, geometry), sfim.SumRate(), start, driver=driver)

    def counted(program, programs, tensors, *arguments):
        traffic.note(tensors)
        with _disable_current_modes():  # the interpreter copies its arguments, which a GPU does not
            launch(program, programs, tensors, *arguments)

    with patch.object(functions, "launch", counted), traffic:
        sfim.Adam(iterations=3)(problem, start)
    before, after = list(itertools.pairwise(marks))[-1]
    return after["operations"] - before["operations"], (after["moved"] - before["moved"]) / drops


if __name__ == "__main__":
    print(f"Triton {functions.triton.__version__}, {'interpreted' if DEVICE == 'cpu' else 'on the GPU'}")
    for name in LINKS:
        rates, *gradients = errors(name)
        print(f"  {name}: off the reference by {rates:.1e} in the rates and {max(gradients):.1e} in the gradients")
    for backend in ("triton", "batched"):
        operations, moved = step_traffic(backend, 2 if DEVICE == "cpu" else 256)
        print(f"  an Adam step, {backend}: {operations} operations, {moved / 1e6:.2f} MB for each drop")
