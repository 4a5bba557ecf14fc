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
    link: str = ""

    def __str__(self):
        return f"{self.side}×{self.side}, {self.drops:,}"

    @property
    def settings(self):
        return f"stack.nx={self.side} stack.nz={self.side} drops.count={self.drops} {self.link}"


_SIZES = [Size(8, 1), Size(8, 512), Size(8, 4096), Size(16, 256)]
_OTHER_LINKS = [
    Size(8, 512, "scenario=uplink link.precoder=digital"),
    Size(8, 512, "link.subcarriers=8 link.bandwidth_mhz=2000"),
    Size(8, 512, "objective=max_min"),
    Size(8, 128, "physics.model=coupled scenario=broadside"),
]
_PLACES = {
    "triton": f"{GPU} physics.backend=triton",
    "batched": f"{GPU} physics.backend=batched",
    "reference": f"{GPU} physics.backend=reference",
    "CPU": CPU,
}
_ASCENT_SECONDS = 0.8  # a slow ascent is cut to about this long
_FEW_STEPS = 40
_REPEATS = 3
_SEARCH_STEPS = 2100  # a search costs about as much as this many steps of `adam`, if the device is kept busy
_LEFT_OUT = "no time left"
_SECONDS_FOR_LAUNCHES = 20  # that `search` leaves to the section after it


class _FinishedError(Exception):
    """Ends a run that was started only to time a step. It holds the seconds for each drop."""


def _ascent_seconds(problem, start, steps):
    device = torch.get_device_module(start.phases.device)
    device.synchronize()
    began = time.perf_counter()
    sfim.Adam(iterations=steps)(problem, start)
    device.synchronize()
    return time.perf_counter() - began


def timed_solver(problem, start, steps):
    """Times whole ascents of `adam`, with their preparation and the run's logging. A slow one gets fewer `steps`."""
    few = min(_FEW_STEPS, steps)
    _ascent_seconds(problem, start, min(3, steps))
    steps = max(few, min(steps, round(few * _ASCENT_SECONDS / _ascent_seconds(problem, start, few))))
    seconds = statistics.median(_ascent_seconds(problem, start, steps) for _ in range(_REPEATS))
    raise _FinishedError(seconds / steps / len(problem.drops))


def profiled_solver(problem, start, steps):
    """Adds up the time of all kernels and copies. It is 0 if torch's profiler cannot see the GPU."""
    steps = min(_FEW_STEPS, steps)
    activities = torch.profiler.supported_activities() & {ProfilerActivity.CUDA}
    with profile(activities=activities or [ProfilerActivity.CPU], acc_events=True) as profiler:
        _ascent_seconds(problem, start, steps)
    on_gpu = [event for event in profiler.events() if event.device_type == torch.autograd.DeviceType.CUDA]
    raise _FinishedError(sum(event.device_time for event in on_gpu) / 1e6 / steps / len(problem.drops))


@functools.cache
def _step_seconds(lab, size, place, graphs=True, solver=timed_solver):
    """For all drops. If they make several batches, it is the first one's time multiplied up."""
    steps = 2 if lab.small else sfim.Adam().iterations
    settings = f"solver._target_=timings.{solver.__name__} solver.steps={steps} trainer.logger=true"
    try:
        with nullcontext() if graphs else jobs.without_graphs():
            lab.train(lab.sized(real="", small=""), size.settings, _PLACES[place], settings)
    except _FinishedError as finished:
        return finished.args[0] * size.drops
    raise AssertionError("the solver was not called")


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
    report.line("In milliseconds. The baseline is scripts/baseline.py on the GPU.\n")
    titles = ["`triton`", "without graphs", "`batched`", "Baseline", "CPU", "Baseline over `triton`"]
    report.table_head("Atoms, drops", *titles)
    for size in _sizes(lab):
        if report.seconds_left() < 20 + _SECONDS_FOR_LAUNCHES:
            report.table_row(str(size), _LEFT_OUT)
            continue
        step = functools.partial(_step_seconds, lab, size)
        plain = _baseline_seconds(size)
        times = [step("triton"), step("triton", graphs=False), step("batched"), plain, step("CPU")]
        report.table_row(str(size), *(f"{1e3 * seconds:.3g}" for seconds in times), f"{plain / times[0]:.1f}")


def links(lab, report):
    report.heading("An Adam step of other links")
    report.line("In milliseconds.\n")
    report.table_head("Settings", "Atoms, drops", "`triton`", "CPU")
    for size in _OTHER_LINKS:
        size = Size(2, 2, size.link) if lab.small else size
        times = (_step_seconds(lab, size, place) for place in ("triton", "CPU"))
        report.table_row(f"`{size.link}`", str(size), *(f"{1e3 * seconds:.3g}" for seconds in times))


def _search_cell(lab, size, place, allowed_seconds):
    """On fewer drops if all would take too long."""
    step = _step_seconds(lab, size, "batched" if place == "reference" else place)  # these two are about as slow
    least_drops = max(1, size.drops // (16 if place == "CPU" else 4))  # with fewer, the device would be partly idle
    drops = size.drops
    while drops > least_drops and _SEARCH_STEPS * step * drops / size.drops > allowed_seconds:
        drops //= 2
    job = lab.sized(real="", small="solver.iterations=1 solver.effort=0.01")
    run, notes = lab.train_noting(job, size._replace(drops=drops).settings, _PLACES[place])
    summary = run.summary
    remark = f", but {notes[0]}" if notes else ""
    if drops < size.drops:
        return f"{summary['solve_seconds'] * size.drops / drops:.3g}, scaled from {drops:,} drops{remark}"
    return f"{summary['solve_seconds']:.3g} ({summary['mean_sum_rate']:.2f}){remark}"


def search(lab, report):
    report.heading("The whole `search`")
    report.line("Its seconds, and its mean sum rate. The baseline has no search, so plain autograd is `reference`.\n")
    report.table_head("Atoms, drops", *(place if place == "CPU" else f"`{place}`" for place in _PLACES))
    cells_left = len(_sizes(lab)) * len(_PLACES)
    for size in _sizes(lab):
        cells = []
        for place in _PLACES:
            seconds_left = report.seconds_left() - _SECONDS_FOR_LAUNCHES
            allowed_seconds = seconds_left / max(1, cells_left - 1)
            cells.append(_search_cell(lab, size, place, allowed_seconds) if seconds_left > 5 else _LEFT_OUT)
            cells_left -= 1
        report.table_row(str(size), *cells)


def launches(lab, report):
    """This comes last, because torch's profiler slows all later launches of its process."""
    report.heading("The share of a step that is spent on launches")
    report.line("That is the part of a step of `triton` in which the GPU is idle, as it waits for the host.\n")
    report.table_head("Atoms, drops", "GPU busy, ms", "With graphs", "Without")
    wall_seconds = {}
    for size in _sizes(lab):
        if report.seconds_left() > 10:
            step = functools.partial(_step_seconds, lab, size, "triton")
            wall_seconds[size] = [step(), step(graphs=False)]
    for size in _sizes(lab):
        if size not in wall_seconds:
            report.table_row(str(size), _LEFT_OUT)
        elif busy := _step_seconds(lab, size, "triton", solver=profiled_solver):
            shares = [f"{max(0, 1 - busy / seconds):.0%}" for seconds in wall_seconds[size]]
            report.table_row(str(size), f"{1e3 * busy:.3g}", *shares)
        else:
            report.table_row(str(size), "torch's profiler cannot see this GPU")


SECTIONS = {"steps": steps, "links": links, "search": search, "launches": launches}
