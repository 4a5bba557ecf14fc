"""What must hold on a GPU. Each section lists checks as (name, function); a function gives what it found."""

import itertools
import json
import re
import subprocess
import sys
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import bench_triton
import jobs
import oracle
import torch
from lightning.pytorch import Callback

import sfim_torch as sfim
from sfim_torch.kernels import trial

GPU = "trainer.accelerator=cuda"
CPU = "trainer.accelerator=cpu"
QUIET = "trainer.logger=false trainer.enable_progress_bar=false"
_SMALLEST = "stack.nx=2 stack.nz=2 stack.layers=1 stack.thickness=2 link.users=2 link.power_dbm=50"
_FELL_BACK = re.compile("on the CPU|cannot be used|ran out of memory")


@dataclass(eq=False)
class Lab:
    """The options of this run, and a `folder` for the runs that it makes."""

    folder: Path
    small: bool
    every_job: bool
    _numbers: itertools.count = field(default_factory=itertools.count)

    @property
    def precisions(self):
        return [torch.float32] if self.small else [torch.float32, torch.float64]

    def new_out(self):
        return f"out='{self.folder / str(next(self._numbers))}'"

    def sized(self, real, small):
        """Settings for a real GPU, or for the interpreter."""
        return f"{_SMALLEST} {small}" if self.small else real

    def train_noting(self, *parts, out=None, **options):
        """A run with the settings in `parts`, and its notes on the device."""
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", sfim.SfimWarning)
            run = sfim.train([*jobs.merged(QUIET, *parts), out or self.new_out()], **options)
        return run, [str(note.message) for note in notes if _FELL_BACK.search(str(note.message))]

    def train(self, *parts, **options):
        """A run that must do all its work where it was told to."""
        run, notes = self.train_noting(*parts, **options)
        assert not notes, notes[0]
        return run


def rates_of(run):
    return run.design["rate_bps_hz"]


def largest_difference(run, other):
    return float((rates_of(run) - rates_of(other)).abs().max())


def _within_tolerance(errors, dtype):
    value, *gradients = errors
    finding = f"off by {value:.1e} in the values"
    if gradients:
        finding += f" and {max(gradients):.1e} in the gradients"
    assert all(error <= trial.TOLERANCE[dtype] for error in errors), finding
    return finding


def kernels(lab):
    """The Triton kernels against plain PyTorch in float64."""

    def alone(case, dtype):
        return _within_tolerance(trial.errors_of(case), dtype)

    def in_link(name, dtype):
        return _within_tolerance(bench_triton.errors(name, dtype, "cuda"), dtype)

    for dtype in lab.precisions:
        for case in trial.cases(torch.device("cuda", 0), dtype):
            yield f"{case.name}, {dtype}", partial(alone, case, dtype)
    for dtype in lab.precisions:
        for name in ["an uplink to a flexible array"] if lab.small else bench_triton.LINKS:
            yield f"{name}, {dtype}", partial(in_link, name, dtype)


def default(lab):
    """The default `sfim-train`."""
    settings = lab.sized(real="", small="drops.count=1 solver=adam solver.iterations=2")

    def compared():
        folder = lab.folder / "default"
        line = [sys.executable, "-m", "sfim_torch.commands.train", *settings.split(), f"out='{folder}'"]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(line, cwd=lab.folder, **pipes) as command:
            on_cpu = lab.train(settings, CPU).summary["mean_sum_rate"]
            notes = command.communicate()[1]
        assert not command.returncode, notes[-500:]
        assert not _FELL_BACK.search(notes), notes[-500:]
        places = set()
        checkpoint = folder / "checkpoints/last.ckpt"
        torch.load(checkpoint, lambda storage, place: places.add(place) or storage, weights_only=False)
        assert "cuda:0" in places, "the run did not take the GPU"
        oracle.check_design(sfim.load_design(folder))
        ours = json.loads((folder / "summary.json").read_text())["mean_sum_rate"]
        finding = f"{ours:.3f} bit/s/Hz, and {on_cpu:.3f} on the CPU"
        assert abs(ours / on_cpu - 1) <= 0.01, finding
        return finding

    yield "its sum rate is within 1% of the CPU's", compared


def whole_jobs(lab):
    """Whole runs, in float32 and against the CPU in float64."""
    backend = "physics.backend=batched" if lab.small else ""

    def compared(name):
        job = f"{jobs.BASE} {backend} {jobs.JOBS[name]}"
        jobs.check_sound(lab.train(job, GPU))
        run = lab.train(job, GPU, "trainer.precision=64")
        jobs.check_sound(run)
        difference = largest_difference(run, lab.train(job, CPU, "trainer.precision=64"))
        finding = f"the rates differ by {difference:.1e}"
        assert difference <= jobs.RATE_TOLERANCE, finding
        return finding

    def system_compared(settings):
        job = f"{jobs.BASE} {backend} {settings} trainer.precision=64"
        on_gpu, on_cpu = (lab.train(job, place).solution.objective for place in (GPU, CPU))
        difference = float((on_gpu - on_cpu).abs().max())
        finding = f"the objectives differ by {difference:.1e}"
        assert difference <= jobs.RATE_TOLERANCE, finding
        return finding

    for name in jobs.JOBS if lab.every_job else jobs.SELECTION[: 2 if lab.small else None]:
        yield name, partial(compared, name)
    for name, settings in list(jobs.SYSTEMS.items())[: 1 if lab.small else None]:
        yield f"system {name}", partial(system_compared, settings)


def graphs(lab):
    """Steps that are replayed as CUDA graphs, against the same steps launched one by one."""

    def compared(job):
        with jobs.counted_replays() as replay:
            run = lab.train(job, GPU)
        assert replay.called or torch.version.hip, "no graph was replayed"
        with jobs.without_graphs():
            difference = largest_difference(run, lab.train(job, GPU))
        assert difference == 0, f"the rates differ by {difference:.1e}"
        return f"the same rates to the bit, after {replay.call_count} replays"

    if lab.small:
        yield "one layer", partial(compared, f"{_SMALLEST} drops.count=1 solver=adam solver.iterations=8")
        return
    for name, job in jobs.GRAPHED.items():
        yield name, partial(compared, f"{jobs.BASE} {job} {jobs.LONG_ENOUGH_FOR_GRAPHS}")


class _Interrupter(Callback):
    def on_train_batch_end(self, *_):
        raise KeyboardInterrupt


def resume(lab):
    """A run that is interrupted on the GPU, and resumed on the CPU."""
    job = lab.sized(real="", small="solver=adam solver.iterations=2") + " drops.count=4 drops.batch_size=2"

    def resumed():
        out = lab.new_out()
        try:
            lab.train(job, GPU, out=out, callbacks=_Interrupter())
        except KeyboardInterrupt:
            run = lab.train(job, CPU, "resume=true", out=out)
        else:
            raise AssertionError("the run was not interrupted")
        oracle.check_design(run.design)
        on_gpu, on_cpu = (lab.train(job, place).design["phase_rad"] for place in (GPU, CPU))
        assert torch.equal(run.design["phase_rad"], torch.cat([on_gpu[:2], on_cpu[2:]])), "its phases are neither's"
        return "the first batch is the GPU's and the second the CPU's, to the bit"

    yield "no finished drop is lost", resumed


@contextmanager
def _room_for(more_bytes):
    """Let torch's allocator fail beyond that much more memory. Filling the card would harm others who use it."""
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + more_bytes
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        yield
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


def memory(lab):
    """Running out of the GPU's memory."""

    def halved():
        job = lab.sized(real="drops.count=512", small="drops.count=40 solver.iterations=8 physics.backend=batched")
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_reserved()
        whole = lab.train(job, GPU)
        with _room_for(0.4 * (torch.cuda.max_memory_reserved() - before)):
            run, notes = lab.train_noting(job, GPU)
        assert notes, "no note says so"
        assert "ran out of memory" in notes[-1], "no note says so"
        difference = largest_difference(run, whole)
        finding = f'"{notes[-1]}", and the rates differ by {difference:.1e}'
        assert difference <= (1e-3 if lab.small else 0), finding
        return finding

    def left_to_the_cpu():
        job = lab.sized(real="stack.nx=48 stack.nz=48", small="") + " drops.count=1 solver.iterations=4"
        with _room_for(100):
            run, notes = lab.train_noting(job)
        assert notes, "no note says so"
        assert re.search("on the CPU.*out of memory", notes[0]), "no note says so"
        jobs.check_sound(run)
        return f'"{notes[0][:90]}…"'

    yield "a batch that does not fit is solved in parts", halved
    yield "without room for one drop, the CPU takes over", left_to_the_cpu


SECTIONS = {
    "kernels": kernels,
    "default": default,
    "jobs": whole_jobs,
    "graphs": graphs,
    "resume": resume,
    "memory": memory,
}
