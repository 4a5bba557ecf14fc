"""How long a step and a whole `search` take on the GPU, and on the CPU beside it."""

import functools
import statistics
import time
from contextlib import nullcontext, suppress
from typing import NamedTuple

import baseline
import jobs
import torch
from checks import CPU, GPU
from torch.profiler import ProfilerActivity, profile

import sfim_torch as sfim


class Size(NamedTuple):
    side: int
    drops: int

    def __str__(self):
        return f"{self.side}×{self.side}, {self.drops:,}"

    @property
    def settings(self):
        return f"stack.nx={self.side} stack.nz={self.side} drops.count={self.drops}"


_SIZES = [Size(8, 1), Size(8, 512), Size(8, 4096), Size(16, 256)]
_PLACES = {
    "triton": f"{GPU} physics.backend=triton",
    "batched": f"{GPU} physics.backend=batched",
    "reference": f"{GPU} physics.backend=reference",
    "CPU": CPU,
}
_ASCENT_SECONDS = 0.7  # a slow ascent is cut to about this long
_REPEATS = 3
_SEARCH_STEPS = 2100  # a search costs about as much as this many steps of `adam`, if the device is kept busy
_LEFT_OUT = "no time left"


class Step(NamedTuple):
    """The `seconds` of one, and for how long the GPU is `busy` in it; None if that was not measured."""

    seconds: float
    busy: float | None

    @property
    def launch_share(self):
        return "not measured" if self.busy is None else f"{max(0, 1 - self.busy / self.seconds):.0%}"


class _FinishedError(Exception):
    """Ends a run that was started only for its `Step`."""


def _ascent_seconds(problem, start, steps):
    torch.cuda.synchronize()
    began = time.perf_counter()
    sfim.Adam(iterations=steps)(problem, start)
    torch.cuda.synchronize()
    return time.perf_counter() - began


def _busy_seconds(problem, start, steps):
    """The time of all the kernels and copies of a step, from torch's profiler."""
    if ProfilerActivity.CUDA not in torch.profiler.supported_activities() or not start.phases.is_cuda:
        return None
    with profile(activities=[ProfilerActivity.CUDA], acc_events=True) as profiler:
        _ascent_seconds(problem, start, steps)
    on_gpu = [event for event in profiler.events() if event.device_type == torch.autograd.DeviceType.CUDA]
    return sum(event.device_time for event in on_gpu) / 1e6 / steps or None


def timed_solver(problem, start, most_steps, profiled):
    """Times whole ascents of `adam` on the run's first batch, with their preparation and the run's logging."""
    least_steps = min(20, most_steps)
    guess = _ascent_seconds(problem, start, least_steps) / least_steps
    steps = most_steps if guess < 0.003 else max(least_steps, min(most_steps, round(_ASCENT_SECONDS / guess)))
    seconds = statistics.median(_ascent_seconds(problem, start, steps) for _ in range(_REPEATS)) / steps
    busy = _busy_seconds(problem, start, least_steps) if profiled else None
    raise _FinishedError(len(problem.drops), Step(seconds, busy))


@functools.cache
def _step(lab, size, place, graphs=True):
    """For all drops. If they make several batches, it is the first one's time multiplied up."""
    most_steps = 2 if lab.small else sfim.Adam().iterations
    solver = f"solver._target_=timings.timed_solver solver.most_steps={most_steps} solver.profiled={place == 'triton'}"
    try:
        with nullcontext() if graphs else jobs.without_graphs():
            lab.train(lab.sized("", ""), size.settings, _PLACES[place], solver, "trainer.logger=true")
    except _FinishedError as finished:
        batch, step = finished.args
    batches = size.drops / batch
    return Step(step.seconds * batches, step.busy and step.busy * batches)


def _baseline_seconds(size):
    """At the batch size that is fastest, of those that fit."""
    times = []
    for batch in sorted({max(1, size.drops // parts) for parts in (1, 4, 16)}):
        with suppress(torch.OutOfMemoryError):
            times.append(baseline.seconds_per_step(size.side, size.drops, batch, steps=15, device="cuda"))
    return min(times)


def _sizes(lab):
    return [Size(2, 2)] if lab.small else _SIZES


def steps(lab, report):
    report.heading("An Adam step")
    report.line("In milliseconds. The baseline is scripts/baseline.py on the GPU. The share of launches is that of a")
    report.line("step in which the GPU is idle, as it waits for the host.\n")
    titles = ["`triton`", "without graphs", "`batched`", "Baseline", "CPU", "Baseline over `triton`"]
    report.table_head("Atoms, drops", *titles, "Launches", "without graphs")
    for size in _sizes(lab):
        if report.seconds_left() < 30:
            report.table_row(str(size), _LEFT_OUT)
            continue
        ours = _step(lab, size, "triton")
        one_by_one = _step(lab, size, "triton", graphs=False)
        plain = _baseline_seconds(size)
        times = [ours.seconds, one_by_one.seconds, _step(lab, size, "batched").seconds, plain]
        times.append(_step(lab, size, "CPU").seconds)
        cells = [f"{1e3 * seconds:.3g}" for seconds in times]
        report.table_row(str(size), *cells, f"{plain / ours.seconds:.1f}", ours.launch_share, one_by_one.launch_share)


def _expected_seconds(lab, size, place):
    """Of a search, with ten more for the rest of its run. `reference` is at most twice as slow as `batched`."""
    if place == "reference":
        return 2 * _expected_seconds(lab, size, "batched")
    return 10 + _SEARCH_STEPS * _step(lab, size, place).seconds


def search(lab, report):
    report.heading("The whole `search`")
    report.line("Its seconds, and its mean sum rate. The baseline has no search, so plain autograd is `reference`.\n")
    report.table_head("Atoms, drops", *(place if place == "CPU" else f"`{place}`" for place in _PLACES))
    job = lab.sized(real="", small="solver.iterations=1")
    for size in sorted(_sizes(lab), key=lambda size: size.drops * size.side**4):
        cells = []
        for place, settings in _PLACES.items():
            if report.seconds_left() < 10 or _expected_seconds(lab, size, place) > report.seconds_left():
                cells.append(_LEFT_OUT)
                continue
            summary = lab.train_noting(job, size.settings, settings)[0].summary
            cells.append(f"{summary['solve_seconds']:.3g} ({summary['mean_sum_rate']:.2f})")
        report.table_row(str(size), *cells)


SECTIONS = {"steps": steps, "search": search}
