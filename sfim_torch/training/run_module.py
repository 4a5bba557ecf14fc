"""The LightningModule of a run. One training step is one unit of work that survives an interruption.

A Lightning step is a batch of drops, solved whole. That is the unit that is saved, resumed and shared out among
processes. DDP's model wrapper is left out, because it would average the gradients of different drops. The processes
exchange only a few numbers, so they use gloo on any device: NCCL would need every process to have a GPU of its own.
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import psutil
import torch
from lightning.pytorch import Callback
from lightning.pytorch.profilers import PassThroughProfiler
from torch import Tensor
from torch.optim import Optimizer

from ..batches import slices
from ..designs.design import Design
from ..files.arrays import as_tensors, write_arrays
from ..files.atomic import write_json
from ..progress import Progress
from ..solutions.solution import Solution
from ..solvers.ascent import Schedule, ascend
from ..solvers.driver import Driver
from ..solvers.history import Snapshot
from .folder import RunFolder
from .module import SfimModule
from .monitor import Monitor
from .plan import Finished, Plan

_MONITORED = ("mean_sum_rate", "mean_objective", "validation_objective")


def _hears_steps(callback: Callback) -> bool:
    hooks = ("on_before_backward", "on_after_backward", "on_before_optimizer_step", "on_before_zero_grad")
    return any(getattr(getattr(callback, name), "__func__", None) is not getattr(Callback, name) for name in hooks)


class _BlockOptimizer(Optimizer):
    """A block's place in Lightning's fixed list of optimizers, taken by whichever one the solver now uses for it."""

    def __init__(self, parameters: list[torch.nn.Parameter]) -> None:
        super().__init__(parameters, {"lr": 0.0})
        self.current: Optimizer | None = None

    def step(self, closure: Any = None, **arguments: Any) -> Any:
        assert self.current is not None
        return self.current.step(closure, **arguments)

    step.hooked = True  # type: ignore[attr-defined]  # torch's step hooks run once, in the optimizer that does the work


class RunModule(SfimModule):
    """Trains the shared blocks round by round, solves the drops batch by batch, then writes the result.

    Every process takes the same number of steps; in a step of drops each has its own batch, or none.
    """

    def __init__(self, plan: Plan, folder: RunFolder, swept: Sequence[str]) -> None:
        super().__init__(plan.job.model.module)
        self.automatic_optimization = False
        self._plan = plan
        self._folder = folder
        self._swept = swept
        self._initial = plan.job.model.variables()
        self._owner = os.getpid()
        self._shared_seconds = 0.0
        self._work: list[tuple[Callable[..., dict[str, Any]], Any]] = []

    def configure_optimizers(self) -> list[Optimizer]:
        """One optimizer for each block, in the order offsets, power, phases."""
        return [_BlockOptimizer(parameters) for parameters in self._plan.job.model.blocks().values()]

    def train_dataloader(self) -> range:
        plan = self._plan
        world = self.trainer.world_size
        if plan.training:
            self._shared_seconds = self._folder.load_shared(plan.training)
            self._work += [(self._train_shared, i) for i in range(len(plan.training.scores), plan.training.rounds)]
        finished = self._folder.finished_drops()
        pending = [index for index in range(len(plan.drops)) if index not in finished]
        batches = [pending[rows] for rows in slices(len(pending), plan.batch_size)]
        for own in range(self.global_rank, self.global_rank + len(batches), world):
            self._work.append((self._solve, batches[own] if own < len(batches) else []))
        self._work.append((self._finish, None))
        self.trainer.strategy.barrier()  # nobody writes before all have seen the same folder
        return range(len(self._work))

    def on_train_start(self) -> None:
        settings = self._plan.settings
        leads = self.trainer.is_global_zero
        self._progress = Progress(len(self._work) - 1, shown=leads and settings.trainer.enable_progress_bar)
        self._monitor = Monitor(settings, self._plan.resolved(), self.loggers if leads else [], self._swept)
        job = self._plan.job
        job.model.to(self.device)  # Lightning has moved only the user's module
        start = job.start([0])
        ascend(job.problem(self._plan.drops[0], start, job.blocks, None), start, Schedule(1))  # compiles the kernels

    def training_step(self, step: int) -> dict[str, Any]:
        if not psutil.pid_exists(self._owner):  # a spawned process must not outlive a killed run
            sys.exit(1)
        method, argument = self._work[step]
        self._monitor.begin()
        outputs = method(step, argument)
        if method != self._finish:
            self.trainer.save_checkpoint(self._folder.checkpoint, weights_only=False)
        for name in set(_MONITORED) & set(outputs):
            self.log(name, torch.tensor(outputs[name], device="cpu"), logger=False, batch_size=1)
        return outputs

    def _driver(self) -> Driver:
        """Lightning's hooks are called only if a callback or a profiler would hear them; its steps always count."""
        optimizers: Any = self.optimizers()  # Lightning gives a single one without a list
        listed = optimizers if isinstance(optimizers, list) else [optimizers]
        wrapped = dict(zip(self._plan.job.model.blocks(), listed, strict=True))
        calls_user = any(map(_hears_steps, self.trainer.callbacks))  # type: ignore[attr-defined]
        heard = calls_user or not isinstance(self.trainer.profiler, PassThroughProfiler)  # type: ignore[attr-defined]
        steps = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress

        def step(block: str, optimizer: Optimizer, **arguments: Any) -> Any:
            place = wrapped[block].optimizer
            place.current = optimizer
            place.param_groups = optimizer.param_groups
            if heard:
                return wrapped[block].step(**arguments)
            steps.increment_ready()
            steps.increment_completed()
            return optimizer.step(**arguments)

        def watch(progress: float, snapshot: Snapshot) -> None:
            self._progress.watch(progress, snapshot.shown, snapshot.headline.layout)
            self._monitor.watch(snapshot)

        return Driver(self.manual_backward if heard else Tensor.backward, step, watch, calls_user)

    def _train_shared(self, step: int, round_: int) -> dict[str, Any]:
        training = self._plan.training
        assert training is not None
        self._progress.begin_round(step, round_, training.rounds)
        began = time.perf_counter()
        summed = partial(self.trainer.strategy.reduce, reduce_op="sum")
        training.train_round(self._driver(), self.global_rank, self.trainer.world_size, summed)
        self._shared_seconds += time.perf_counter() - began
        if self.trainer.is_global_zero:
            self._folder.save_shared(training, self._shared_seconds)
        self._monitor.log({"validation/objective": training.scores[-1]}, round_ + 1)
        return {"validation_objective": training.scores[-1]}

    def _solve(self, step: int, indices: list[int]) -> dict[str, Any]:
        if not indices:
            return {}
        self._progress.begin_drops(step, indices, len(self._plan.drops))
        drops = self._plan.drops[indices]
        began = time.perf_counter()
        job = self._plan.training.trained_job() if self._plan.training else self._plan.job
        outcome = self._plan.solve(self._folder, job, indices, self._driver())
        self._folder.save_batch(indices, outcome, (time.perf_counter() - began) / self.trainer.world_size)
        self._plan.job.model.assign(outcome.variables)
        curves = self._plan.curves(outcome)
        shown = "sum_rate" if "sum_rate" in curves else "objective"
        return {"indices": indices, "drops": drops, f"mean_{shown}": float(curves[shown][:, -1].nanmean())}

    def _finish(self, step: int, _: None) -> dict[str, Any]:
        self._progress.close()
        self.trainer.strategy.barrier()
        finished, curves = self._write_result() if self.trainer.is_global_zero else (None, {})
        self.trainer.save_checkpoint(self._folder.checkpoint, weights_only=False)
        outputs = {}
        if finished:
            write_json(self._folder.summary, finished.summary)
            self._folder.discard_progress()
            self._monitor.finished(finished, curves)
            shown = "mean_sum_rate" if "sum_rate" in curves else "mean_objective"
            outputs = {"summary": finished.summary, shown: finished.summary[shown]}
        self.trainer.strategy.barrier()
        return outputs

    def _write_result(self) -> tuple[Finished, dict[str, Tensor]]:
        """Also gives the histories of the drops that stayed finite."""
        plan = self._plan
        outcome, seconds = self._folder.load_batches(len(plan.drops), type(self._initial))
        finished = plan.finish(self._folder, outcome, seconds + self._shared_seconds)
        if plan.training:
            finished.summary["validation_objective"] = plan.training.scores
        curves = plan.curves(outcome)
        write_arrays(self._folder.history, {name: curve.numpy() for name, curve in curves.items()})
        self.design = finished.result if isinstance(finished.result, Design) else None
        self.solution = finished.result if isinstance(finished.result, Solution) else None
        return finished, {name: curve[finished.finite] for name, curve in curves.items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.design:
            checkpoint["design"] = dict(self.design)
        elif self.solution:
            checkpoint["solution"] = as_tensors(self.solution.arrays())
        else:
            super().on_save_checkpoint(checkpoint)

    def on_train_end(self) -> None:
        self._progress.close()

    def teardown(self, stage: str) -> None:
        if os.getpid() != self._owner:  # Lightning copies a spawned process's state back to its parent
            self._plan.job.model.assign(self._initial)
