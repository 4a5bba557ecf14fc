"""Compile every form of the Triton kernels for the architecture in argv, as 80 or gfx90a. Print them as JSON.

The launches are the package's own. Only the driver, which would name a GPU, is replaced.
"""

import importlib
import json
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

import sfim_torch as sfim
from sfim_torch.kernels import backends, trial
from sfim_torch.kernels.gpu import common, functions


class CompileOnly:
    def __init__(self, program):
        self.program = program

    def __getitem__(self, grid):
        return partial(self.compile, grid=grid)

    def compile(self, *arguments, **options):
        kernel = self.program.warmup(*arguments, **options)
        name = f"{self.program.fn.__module__.rpartition('.')[2]}.{self.program.fn.__name__}"
        compiled[kernel.hash] = (name, kernel)


def usage(name, kernel):
    if "amdgcn" in kernel.asm:
        return {"name": name, "amdgcn": kernel.asm["amdgcn"]}
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        report = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    figures = {key.lower(): int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
    return {"name": name, "ir": kernel.asm["ttir"], "ptx": kernel.asm["ptx"], **figures}


if __name__ == "__main__":
    architecture = sys.argv[1]
    compiled = {}
    launch = functions.launch
    target = GPUTarget("cuda", int(architecture), 32) if architecture.isdigit() else GPUTarget("hip", architecture, 64)
    torch.version.hip = "any" if target.backend == "hip" else None
    importlib.reload(common)  # it looks at that
    driver = {"get_current_target": lambda: target, "get_current_device": lambda: 0, "get_current_stream": lambda _: 0}
    triton.runtime.driver.set_active(SimpleNamespace(**driver))
    functions.launch = lambda program, *rest: launch(CompileOnly(program), *rest)
    for dtype in (torch.float32, torch.float64):
        for case in trial.cases(torch.device("cpu"), dtype):
            trial.errors_of(case)
    in_trial = len(compiled)
    backends.check_backend = lambda *_: None
    for motion, side in (("sfim", 1), ("hsim", 4)):  # sizes of 1 and of 16 are what Triton would specialize
        geometry = sfim.Geometry.regular(nx=side, nz=side, antennas=1)
        model = sfim.Downlink(sfim.Stack(geometry, motion, backend="triton"))
        problem = sfim.Problem(model, sfim.sample_drops(1, geometry, users=1), sfim.SumRate(), model.variables())
        problem.backward(problem.value(problem.candidates(model.variables())))
    print(json.dumps({"in_trial": in_trial, "kernels": [usage(*entry) for entry in compiled.values()]}))
