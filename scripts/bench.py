"""Speed and memory in one run: `python scripts/bench.py [section ...]`, by default all sections."""

import functools
import io
import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
from baseline import best_step

import sfim_torch as sfim
from sfim_torch.machine import share_processors
from sfim_torch.operators import hop

DATA = Path(__file__).parents[1] / "tests/data"
PAPER_DROPS, BROADSIDE_DROPS = (f"drops.file='{DATA / name}_drops.npz'" for name in ("paper", "broadside"))
CELL = f"'{DATA / 'cells/plain.csv'}'"  # it changes with frequency
TRAIN = [sys.executable, "-m", "sfim_torch.commands.train", "trainer.accelerator=cpu"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
ENVIRONMENT = dict(os.environ)


@functools.cache
def worker() -> ProcessPoolExecutor:
    """A process whose threads are set as the commands set them. Baselines run in this one, where they are faster."""
    share_processors(within_quota=True)
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _train(overrides: tuple[str, ...]) -> tuple[float, np.ndarray]:
    warnings.simplefilter("ignore", sfim.SfimWarning)
    with tempfile.TemporaryDirectory() as out, redirect_stderr(io.StringIO()):
        run = sfim.train(["trainer.accelerator=cpu", *overrides, f"out='{out}'", "trainer.enable_progress_bar=false"])
        return run.summary["solve_seconds"], run.design["rate_bps_hz"].numpy()


def solve_seconds(*overrides: str) -> float:
    """Of a real run: Lightning, the optimizers and TensorBoard logging are included."""
    return worker().submit(_train, overrides).result()[0]


def step_seconds(*overrides: str, steps: int = 100) -> float:
    return solve_seconds("solver=adam", f"solver.iterations={steps}", "drops.count=256", *overrides) / steps


def speed() -> None:
    print("Against the baseline at its best batch size; medians of five alternating measurements")
    for side, drops, steps in ((8, 256, 300), (8, 1, 1000), (16, 256, 50)):
        size = (f"stack.nx={side}", f"stack.nz={side}", f"drops.count={drops}")
        trials = [(*best_step(side, drops), step_seconds(*size, steps=steps)) for _ in range(5)]
        theirs, batch, ours = (statistics.median(column) for column in zip(*trials, strict=True))
        print(
            f"  Adam step, {side}x{side}, {drops} drops: baseline {theirs * 1e3:.2f} ms (batches of {batch}), "
            f"sfim-train {ours * 1e3:.2f} ms: {theirs / ours:.1f} times faster"
        )
    trials = [(500 * best_step(8, 32)[0], solve_seconds(PAPER_DROPS)) for _ in range(5)]
    theirs, ours = (statistics.median(column) for column in zip(*trials, strict=True))
    print(f"  search on 32 drops: {ours:.1f} s, which is {ours / theirs:.2f} of 500 baseline steps ({theirs:.1f} s)")


def rates() -> None:
    print("The default solver on the 32 reference drops")
    whole, parts = (worker().submit(_train, (PAPER_DROPS, f"drops.batch_size={size}")).result()[1] for size in (32, 5))
    print(f"  mean sum rate {whole.sum(1).mean():.3f}; in batches of 5, a rate differs by {abs(whole - parts).max():g}")


def at_once(count: int) -> tuple[float, float]:
    """(wall time, longest solve time) of `count` default runs that start together."""
    with tempfile.TemporaryDirectory() as folder:
        outs = [Path(folder, str(index)) for index in range(count)]
        began = time.perf_counter()
        for process in [subprocess.Popen([*TRAIN, f"out='{out}'"], env=ENVIRONMENT, **QUIET) for out in outs]:
            process.wait()
        seconds = time.perf_counter() - began
        return seconds, max(json.loads((out / "summary.json").read_text())["solve_seconds"] for out in outs)


def sharing() -> None:
    print("Two default runs at once against one; medians of three alternating measurements")
    one, two = np.median([(at_once(1), at_once(2)) for _ in range(3)], 0)
    for name, alone, together in zip(("whole command", "solving"), one, two, strict=True):
        print(f"  {name}: {together:.1f} s against {alone:.1f} s: {together / alone:.2f}")


def triton() -> None:
    interpreted = {} if torch.cuda.is_available() else {"TRITON_INTERPRET": "1"}
    if subprocess.call([sys.executable, Path(__file__).with_name("bench_triton.py")], env=ENVIRONMENT | interpreted):
        print("The Triton kernels could not be run")


def gpu() -> None:
    if not torch.cuda.is_available():
        return print("There is no GPU to time")
    subprocess.call([sys.executable, DATA.with_name("gpu") / "run.py", "steps", "links"], env=ENVIRONMENT)


def lu_seconds() -> float:
    """For each matrix of a batch, at the batch size that is fastest."""
    times = []
    for batch in (2, 8, 32):
        matrices = torch.randn(batch, 520, 520, dtype=torch.complex64)
        samples = timeit.repeat(partial(torch.linalg.lu_factor, matrices), number=1, repeat=9)
        times.append(statistics.median(samples) / batch)
    return min(times)


def coupled() -> None:
    print("The coupled model: time for each drop, over that of lu_factor on a 520x520 complex64 matrix")
    model = ("physics.model=coupled", "scenario=broadside", "hardware.insertion_loss_db=0.5")
    for change, steps in (
        ("architecture=sfim", 50),
        ("architecture=rsim", 50),
        ("physics.backend=batched", 5),
        ("physics.backend=reference", 3),
    ):
        trials = [(lu_seconds(), step_seconds(*model, change, "drops.count=16", steps=steps) / 16) for _ in range(3)]
        unit, ours = (statistics.median(column) for column in zip(*trials, strict=True))
        print(f"  Adam step, {change}: {ours * 1e3:.2f} ms over {unit * 1e3:.2f} ms: {ours / unit:.2f}")
    for change in ("architecture=sfim", "architecture=rsim"):
        seconds = solve_seconds(*model, change, BROADSIDE_DROPS) / 8
        print(f"  search, {change}: {seconds:.1f} s: {seconds / lu_seconds():.0f}")


def wires() -> None:
    print("The wire model: time of an Adam step on 16 drops, over the coupled model's; medians of five pairs")
    step = partial(step_seconds, "scenario=broadside", "hardware.insertion_loss_db=0.5", "drops.count=16", steps=50)
    for change in ("architecture=sfim", "architecture=rsim"):
        trials = [[step(change, f"physics.model={model}") / 16 for model in ("coupled", "wires")] for _ in range(5)]
        unit, ours = np.median(trials, 0)
        print(f"  {change}: {ours * 1e3:.2f} ms over {unit * 1e3:.2f} ms for each drop: {ours / unit:.2f}")


def links() -> None:
    print("Time of an Adam step for each drop, over that of a narrowband step on 256 drops; medians of seven pairs")
    step = partial(step_seconds, "scenario=broadside")
    for change, drops, steps in (
        ("link.subcarriers=256 link.bandwidth_mhz=400", 256, 15),
        ("link.subcarriers=256 link.bandwidth_mhz=2000", 32, 30),
        ("link.subcarriers=8 link.bandwidth_mhz=2000", 64, 30),
        ("link.subcarriers=8 link.bandwidth_mhz=2000 hardware.cell={}", 64, 30),
        ("hardware.cell={}", 256, 100),
        ("physics.near_field=true", 256, 100),
        ("sensing.azimuth_deg=[50,115] sensing.zenith_deg=[90,75] sensing.min_gain_db=10", 256, 100),
    ):
        overrides = [override.format(CELL) for override in (*change.split(), f"drops.count={drops}")]
        ratios = [step(*overrides, steps=steps) / step() for _ in range(7)]
        print(f"  {change.format('plain.csv')}: {statistics.median(ratios) * 256 / drops:.2f}")


def ends() -> None:
    print("Time of an Adam step on 256 drops, over that of the default downlink; medians of five alternating pairs")
    step = partial(step_seconds, "scenario=broadside", steps=60)
    stacks = "user.layers=4 user.architecture=sfim"
    for change in (
        "link.direction=uplink",
        "link.direction=uplink link.precoder=digital",
        f"link.users=1 link.streams=4 user.antennas=4 {stacks}",
        f"link.users=2 link.streams=2 user.antennas=2 {stacks}",
        f"link.users=4 {stacks}",
    ):
        print(f"  {change}: {statistics.median(step(*change.split()) / step() for _ in range(5)):.2f}")


def growth() -> None:
    print("Time of an Adam step, relative to the default size; medians of three")
    for change in (
        "stack.nx=4 stack.nz=4",
        "stack.nx=16 stack.nz=16",
        "stack.nx=32 stack.nz=32",
        "stack.layers=2",
        "stack.layers=8",
        "link.users=8",
        "link.users=16",
        "architecture=rsim",
        "physics.conserve_energy=true",
        "physics.backend=batched",
    ):
        steps = 2 if "32" in change else 10 if "16" in change or "batched" in change else 50
        ratios = [step_seconds(*change.split(), steps=steps) / step_seconds(steps=50) for _ in range(3)]
        print(f"  {change}: {statistics.median(ratios):.2f}")


def memory() -> None:
    print("Solve time and peak memory of a whole process")
    for job in (
        "solver=adam solver.iterations=100 drops.count=512",
        "solver=adam solver.iterations=100 drops.count=5120",
        "solver=adam solver.iterations=5 drops.count=8 stack.nx=64 stack.nz=64",
        "solver.iterations=10 drops.count=4 stack.nx=64 stack.nz=64",
    ):
        with tempfile.TemporaryDirectory() as out:
            process = psutil.Popen([*TRAIN, *job.split(), f"out='{out}'"], **QUIET)
            peak = 0
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
            seconds = json.loads(Path(out, "summary.json").read_text())["solve_seconds"]
            stored = sum(path.stat().st_size for path in Path(out).rglob("*") if path.is_file())
        print(f"  {job}: {seconds:.1f} s, {peak / 1e9:.2f} GB, run folder {stored / 1e9:.3f} GB")


def fft() -> None:
    print("A rigid hop forward and backward, 32 drops: time by FFT over time by its stored matrix")
    threshold = hop._FFT_FROM_ATOMS
    for side in (12, 16, 20, 24, 32, 40):
        geometry = sfim.Geometry.regular(nx=side, nz=side)
        times = []
        field = torch.randn(32, 4, side**2, dtype=torch.complex64, requires_grad=True)
        for hop._FFT_FROM_ATOMS in (0, sys.maxsize):
            rigid = sfim.Hop(geometry.atom_points(), geometry.atom_points(2.5))
            samples = []
            for _ in range(21):
                began = time.perf_counter()
                rigid(field, phase=torch.zeros(32, side**2, requires_grad=True)).backward(field.detach())
                samples.append(time.perf_counter() - began)
            times.append(statistics.median(samples))
        print(f"  {side}x{side}: {times[0] / times[1]:.2f}")
    hop._FFT_FROM_ATOMS = threshold


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    sections = {
        section.__name__: section
        for section in (triton, gpu, speed, sharing, rates, coupled, wires, links, ends, growth, memory, fft)
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {unknown.pop()}; choose from {', '.join(sections)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}")
    for name in sys.argv[1:] or sections:
        sections[name]()
