"""Several processes: who starts them, how they talk, and how one learns that another has died.

A process waits for the others as long as their work takes. Each updates a file in `out` every few seconds. One ends
with a message if another's connection closes, or if another's file has not changed for five minutes, or thirty at the
start.
"""

import logging
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from ..devices import cause_in, cuda_hidden_unless
from ..exceptions import RESUME_ADVICE, SfimError, require

# Processes exchange only a few numbers. Unlike NCCL, gloo connects them whichever GPUs they have and can see.
_BACKEND = "gloo"
_COLLECTIVE_TIMEOUT = timedelta(days=20)  # in milliseconds it still fits the 32 bits that some backends use
_BEAT_SECONDS = 5.0
_MISSED_BEATS = 60  # five minutes: a shared file system may show a change a minute late
_MISSED_BEATS_AT_START = 360


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on data loaders, which here hold only indices."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(number of training batches|LeafSpec|`srun` command is available).*")
        warnings.filterwarnings("ignore", "GPU available but not used")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class _Srun(LightningEnvironment):
    """Tasks that srun has started, however it was told their number."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        job = int(os.environ.get("SLURM_JOB_ID", 0))
        step = int(os.environ.get("SLURM_STEP_ID", 0))
        return int(os.environ.get("MASTER_PORT") or 15000 + (job + 101 * step) % 10000)

    def local_rank(self) -> int:
        return int(os.environ.get("SLURM_LOCALID", 0))

    def node_rank(self) -> int:
        return int(os.environ.get("SLURM_NODEID", 0))

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        tasks = _srun_tasks()
        nodes = int(os.environ.get("SLURM_STEP_NUM_NODES") or num_nodes)
        require(
            (tasks, nodes) == (num_devices * num_nodes, num_nodes) and self.local_rank() < num_devices,
            f"srun started {tasks} tasks on {nodes} nodes, but trainer.devices={num_devices} and "
            f"trainer.num_nodes={num_nodes}; start one task for each device, with --ntasks-per-node",
        )


def _srun_tasks() -> int:
    """0 outside srun. A batch script inherits the job's task count, though it runs alone."""
    is_batch_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    if is_batch_script or "SLURM_PROCID" not in os.environ:
        return 0
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "0"))


def cluster_environment(devices: int, nodes: int) -> Any:
    """Who starts the processes: torchrun, srun with several tasks, or else Lightning itself."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if devices * nodes > 1 and _srun_tasks() > 1:
        _Srun().validate_settings(devices, nodes)
        return _Srun()
    return LightningEnvironment()


def _connect(environment: Any, rank: int, world: int) -> None:
    """Lightning takes this connection over. Its own would tie each process to its GPU."""
    if distributed.is_initialized():
        return
    os.environ["MASTER_ADDR"] = environment.main_address
    os.environ["MASTER_PORT"] = str(environment.main_port)
    patience = timedelta(seconds=_BEAT_SECONDS * _MISSED_BEATS_AT_START)
    with _reaching_others():
        store, _, _ = next(distributed.rendezvous("env://", rank, world, timeout=patience))
        own_keys = distributed.PrefixStore("sfim_torch", store)
        distributed.init_process_group(_BACKEND, None, _COLLECTIVE_TIMEOUT, world, rank, own_keys)


def _is_on_host() -> bool:
    """False if a user's script has connected the processes itself, and with another backend."""
    return _BACKEND in distributed.get_backend()


@contextmanager
def _reaching_others() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise SfimError(f"the processes could not reach one another ({cause_in(str(error))})") from None


def gathered(own: str | None, environment: Any, devices: int, nodes: int) -> list[str | None]:
    """What each process says, by its rank. It is for those that a launcher has started, before they have a Trainer."""
    environment.validate_settings(devices, nodes)
    _connect(environment, environment.node_rank() * devices + environment.local_rank(), devices * nodes)
    everyone: list[str | None] = [None] * (devices * nodes)
    with _reaching_others():
        group = None if _is_on_host() else distributed.new_group(backend=_BACKEND)
        distributed.all_gather_object(everyone, own, group)
    return everyone


class Heartbeat(threading.Thread):
    """Ends this process if another stops writing to its file in `folder`.

    A collective must wait as long as the slowest process works, so its timeout cannot tell work from death.
    Beats are counted, not timed, so a job that is suspended as a whole survives.
    """

    def __init__(self, folder: Path, rank: int, world: int) -> None:
        super().__init__(daemon=True)
        self._files = [folder / f".alive-{peer}" for peer in range(world)]
        self._rank = rank
        self._ended = threading.Event()

    def _sign(self, peer: int) -> str | None:
        try:
            return self._files[peer].read_text()
        except OSError:
            return None

    def run(self) -> None:
        peers = [peer for peer in range(len(self._files)) if peer != self._rank]
        signs = {peer: self._sign(peer) for peer in peers}
        patience = dict.fromkeys(peers, _MISSED_BEATS_AT_START)
        while not self._ended.is_set():
            with suppress(OSError):  # a full disk is reported where the results are written
                self._files[self._rank].write_text(uuid.uuid4().hex)
            for peer in peers:
                sign = self._sign(peer)
                patience[peer] = _MISSED_BEATS if sign and sign != signs[peer] else patience[peer] - 1
                signs[peer] = sign or signs[peer]
                if patience[peer] < 0:
                    print(f"Error: process {peer} gives no sign of life. {RESUME_ADVICE}", file=sys.stderr, flush=True)
                    os._exit(1)  # the main thread is stuck in a collective
            self._ended.wait(_BEAT_SECONDS)
        with suppress(OSError):
            self._files[self._rank].unlink()

    def stop(self) -> None:
        self._ended.set()
        self.join()


class ShardedDDP(DDPStrategy):
    """Lightning's processes and collectives, without the wrapper that would average every gradient."""

    def __init__(self, out: Path, *, spawn: bool, cards: list[torch.device] | None = None) -> None:
        """`cards` has the GPU of each process on this machine, where the Trainer's `devices` cannot say so."""
        super().__init__(parallel_devices=cards, start_method="spawn" if spawn else "popen")
        self._out = out
        self._spawned = spawn
        self._heartbeat: Heartbeat | None = None

    def setup_environment(self) -> None:
        if self._spawned:  # a fresh process, which ends with the run
            self._contexts = ExitStack()
            self._contexts.enter_context(quiet_lightning())
            self._contexts.enter_context(cuda_hidden_unless(self.root_device))
        self.set_world_ranks()
        self._heartbeat = Heartbeat(self._out, self.global_rank, self.world_size)
        self._heartbeat.start()
        _connect(self.cluster_environment, self.global_rank, self.world_size)
        super().setup_environment()
        outs = {self.broadcast(str(self._out), rank) for rank in range(self.world_size)}
        require(len(outs) == 1, f"all processes need the same out, not {' and '.join(sorted(outs))}")
        # Machines that were started by hand have each chosen a device on their own.
        kinds = [self.broadcast(self.root_device.type, rank) for rank in range(self.world_size)]
        if len(set(kinds)) > 1:
            raise SfimError(
                f"process {kinds.index('cpu')} has no GPU that it can use, and others have one; "
                "leave its machine out, or give all of them trainer.accelerator=cpu"
            )

    def configure_ddp(self) -> None:
        """Each process keeps its own drops' variables; shared blocks are all-reduced by hand."""

    def reduce(self, tensor: Any, *arguments: Any, **options: Any) -> Any:
        """On the host, since not every build of gloo can read a GPU's memory."""
        if not (isinstance(tensor, torch.Tensor) and distributed.is_initialized() and _is_on_host()):
            return super().reduce(tensor, *arguments, **options)
        return super().reduce(tensor.cpu(), *arguments, **options).to(tensor.device)

    def teardown(self) -> None:
        if self._heartbeat:
            self._heartbeat.stop()
            self._heartbeat = None
        super().teardown()
