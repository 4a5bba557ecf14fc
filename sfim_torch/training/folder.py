"""The run folder: who may write to it, what makes two runs the same, and the finished batches that let one go on."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from filelock import FileLock, Timeout

from ..cells.loading import cell_files
from ..csi.codebook import CODEBOOKS, PILOTS_FILE, codebook_file
from ..designs.design import SOLUTION_FILE, design_path
from ..drops.loading import source_files
from ..exceptions import SfimError, about, require, warn
from ..files.arrays import check_readable, read_arrays
from ..files.atomic import PARTIAL_FILES, write_json, write_text, write_torch
from ..settings.overrides import flattened
from ..settings.schema import ADDED_SETTINGS, MobilitySettings, TrainSettings
from ..solvers.history import Outcome, joined
from ..solvers.shared import SharedTraining
from ..variables.view import Variables

# The settings that may be left open. config.yaml has what they came to.
_OPEN = ("link.users", "link.antennas", "user.antennas", "drops.count", "drops.batch_size")
# The summary goes first, so that a folder that is half cleared never passes for a finished run.
_RESULTS = ("summary.json", "design.pt", SOLUTION_FILE, "rates.csv", "quantities.csv", "history.npz")
_CONTENTS = (*_RESULTS, "progress", "checkpoints", "tensorboard")
ESTIMATES_FILE = "estimates.npz"


def _files_of_csi(leaves: Mapping[str, Any]) -> list[str]:
    """Those of a run with this `identity`. In the folder of any other run, files of these names are the user's."""
    if leaves.get("pilots.slots"):
        return [PILOTS_FILE, ESTIMATES_FILE]
    return [ESTIMATES_FILE] if any(key.startswith("mobility.") for key in leaves) else []


def _input_files(settings: TrainSettings) -> dict[str, list[Path]]:
    """By their settings. A folder of drops stands for its files."""
    drops = {"drops.file": settings.drops.file, "training.file": settings.training.file}
    files = {key: [Path(name).expanduser()] for key, name in drops.items() if name}
    if settings.hardware.cell:
        files["hardware.cell"] = cell_files(settings.hardware.cell)
    if settings.warm_start:
        files["warm_start"] = [design_path(settings.warm_start)]
    if settings.pilots.slots and settings.pilots.codebook not in CODEBOOKS:
        files["pilots.codebook"] = [codebook_file(settings.pilots.codebook)]
    for key, value in flattened(settings.system.model_extra or {}).items():  # any text that names a file counts
        names = value if isinstance(value, list) else [value]
        if names and all(isinstance(name, str) and os.path.isfile(os.path.expanduser(name)) for name in names):  # noqa: PTH111, PTH113
            files[f"system.{key}"] = [Path(name).expanduser() for name in names]
    return files


def _digest(path: Path) -> str:
    with about(path):
        check_readable(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def identity(settings: TrainSettings) -> dict[str, Any]:
    """The settings that define a run's result, with each input file replaced by a digest of its content.

    A setting that was added later is left out while it has its old value, so earlier runs keep their identity.
    """
    leaves = flattened(settings.model_dump(exclude={"out", "resume", "overwrite", "trainer"}))
    leaves["trainer.precision"] = int(str(settings.trainer.precision)[:2])
    for key, (path, *more) in _input_files(settings).items():
        digests = [_digest(file) for file in source_files(path, settings.user.has_end)]
        digests += [file.name + _digest(file) for file in more]  # their names may be a cell's controls
        if len(digests) != 1:  # a DeepMIMO scenario, in which a file's name chooses the transmitter, or a cell
            name = path.name if path.is_file() else ""
            digests = [hashlib.sha256("".join([name, *digests]).encode()).hexdigest()]
        leaves[key] = f"a file with SHA-256 {digests[0][:16]}"
    return {key: value for key, value in leaves.items() if key not in ADDED_SETTINGS or value != ADDED_SETTINGS[key]}


def _differences(stored: Mapping[str, Any], settings: TrainSettings, resolved: Mapping[str, Any]) -> list[str]:
    """How `settings` differ from those of a run with the identity `stored`, whose config.yaml holds `resolved`."""
    then = ADDED_SETTINGS | dict(stored)
    now = ADDED_SETTINGS | identity(settings)
    if then.get("objective._target_") and now.get("objective._target_"):  # which makes the name idle
        now["objective.name"] = then["objective.name"]
    same = {key for key in _OPEN if now[key] == resolved.get(key) and now[key] is not None}
    default = now["link.antennas"] is None and resolved.get("link.antennas") == now["link.users"] * now["link.streams"]
    if now["link.precoder"] == "power" or default:  # the antennas follow the streams
        same.add("link.antennas")
    keys = [key for key in then | now if then.get(key) != now.get(key) and key not in same]
    chosen = {key.partition(".")[0] for key in keys if key.endswith(".name")}  # other choices have other keys
    keys = [key for key in keys if key.partition(".")[0] not in chosen or key.endswith((".name", "._target_"))]
    return [f"{key} was {then.get(key)}, now {now.get(key)}" for key in keys]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder`, and keep other runs out of it."""
    require(folder.is_dir() or not folder.exists(), f"out={folder} is a file, not a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock")
        lock.acquire(timeout=0)
    except Timeout:
        raise SfimError(f"another process is writing to {folder}") from None
    except OSError as error:
        raise SfimError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


class RunFolder:
    """The files of one run."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.summary = self.path / "summary.json"
        self.design = self.path / "design.pt"
        self.solution = self.path / SOLUTION_FILE
        self.history = self.path / "history.npz"
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self._identity = self.path / "identity.json"
        self._progress = self.path / "progress"

    def holds_run(self) -> bool:
        return self._identity.exists()

    def _read_json(self, path: Path) -> dict[str, Any]:
        try:
            return dict(json.loads(path.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise SfimError(f"{path} is damaged; choose another out, or set overwrite=true") from None

    def read_summary(self) -> dict[str, Any]:
        return self._read_json(self.summary)

    def _resolved(self) -> dict[str, Any]:
        try:
            return flattened(yaml.safe_load((self.path / "config.yaml").read_bytes()))
        except (OSError, yaml.YAMLError, AttributeError):  # a run can go on without it
            return {}

    def keep_feed(self, settings: TrainSettings) -> None:
        """Let an `icc2023` run of release 0.1.0, whose feed lay along z, go on as it began."""
        if settings.resume and settings.scenario == "icc2023" and settings.link.antenna_axis == "x":
            before = self._resolved()
            if before and "link.antenna_axis" not in before:
                settings.link.antenna_axis = "z"
                warn(f"{self.path} began with the antennas along z, and goes on so; new icc2023 runs have them along x")

    def check(self, settings: TrainSettings) -> None:
        """Refuse a run that would overwrite another, or continue one that has different settings."""
        require(not (settings.resume and settings.overwrite), "set either resume=true or overwrite=true, not both")
        if not self.holds_run():
            taken = [name for name in (*_CONTENTS, "config.yaml") if (self.path / name).exists()]
            require(not taken, f"{self.path} holds {', '.join(taken)}, but not from a run; choose another out")
        elif settings.resume:
            changed = _differences(self._read_json(self._identity), settings, self._resolved())
            require(not changed, f"cannot resume {self.path} with different settings: {'; '.join(changed)}")
        else:
            advice = "choose another out, or set resume=true to continue it or overwrite=true to replace it"
            require(settings.overwrite, f"{self.path} already holds a run; {advice}")
            doomed = {(self.path / name).resolve() for name in self._contents()}
            for key, paths in _input_files(settings).items():
                for path in paths:
                    kept = doomed.isdisjoint([path.resolve(), *path.resolve().parents])
                    require(kept, f"overwrite=true would delete {key}={path}; choose another out")
        if settings.pilots.slots or settings.mobility != MobilitySettings():
            taken = [name for name in _files_of_csi(identity(settings)) if name not in self._contents()]
            taken = [name for name in taken if (self.path / name).exists()]
            advice = "which no run there is known to have written; move that away, or choose another out"
            require(not taken, f"{self.path} holds {', '.join(taken)}, {advice}")

    def _contents(self) -> list[str]:
        """What belongs to the run that the folder holds."""
        try:
            return [*_CONTENTS, *_files_of_csi(self._read_json(self._identity))]
        except (SfimError, FileNotFoundError):
            return list(_CONTENTS)

    def prepare(self, settings: TrainSettings, resolved: TrainSettings) -> None:
        """Make the folder ready for a run with `settings`; `resolved` has the values that were left open."""
        self.check(settings)
        for leftover in (*self.path.glob(PARTIAL_FILES), *self.checkpoint.parent.glob(PARTIAL_FILES)):
            leftover.unlink()
        if settings.overwrite:
            for item in [self.path / name for name in self._contents()]:
                if item.is_dir():
                    shutil.rmtree(item)
                item.unlink(missing_ok=True)
        if not (settings.resume and self.holds_run()):
            write_json(self._identity, identity(settings))
        if not self.summary.exists():
            write_text(self.path / "config.yaml", yaml.safe_dump(resolved.model_dump(), sort_keys=False))

    def check_data(self, digest: str) -> None:
        """Note the `digest` of the data that the work in progress is for, and refuse to go on with other data."""
        noted = self._progress / "data.txt"
        if noted.exists() and any(self._progress.glob("*.pt")):
            require(
                noted.read_bytes() == digest.encode(),
                f"cannot resume {self.path}: the system's sample now gives other data than when the run began",
            )
        elif not self.summary.exists():
            write_text(noted, digest)

    def save_batch(self, indices: Sequence[int], outcome: Outcome, seconds: float) -> None:
        content = outcome._asdict() | outcome.variables._asdict()
        del content["variables"]
        content |= {"indices": torch.tensor(indices, device="cpu"), "seconds": torch.tensor(seconds, device="cpu")}
        write_torch(self._progress / f"drops-{indices[0]:08d}-{len(indices)}.pt", content)

    def _load(self, pattern: str) -> Iterator[dict[str, torch.Tensor]]:
        for path in sorted(self._progress.glob(pattern)):
            try:
                with about(path):
                    yield {name: torch.from_numpy(value) for name, value in read_arrays(path).items()}
            except SfimError as error:
                warn(f"{error}; that part of the work is done again")
                path.unlink(missing_ok=True)

    def save_progress(self, name: str, content: dict[str, torch.Tensor]) -> None:
        write_torch(self._progress / f"{name}.pt", content)

    def load_progress(self, name: str) -> dict[str, torch.Tensor]:
        """What `save_progress` stored; nothing if it is missing or damaged."""
        return next(self._load(f"{name}.pt"), {})

    def finished_drops(self) -> set[int]:
        return {index for batch in self._load("drops-*.pt") for index in batch["indices"].tolist()}

    def load_batches(self, count: int, view: type[Variables] = Variables) -> tuple[Outcome, float]:
        """All drops in order, each exactly once, and the seconds that they took. `view` is their variables' class."""
        batches = list(self._load("drops-*.pt"))
        found = {index: row for row, index in enumerate(i for b in batches for i in b["indices"].tolist())}
        require(len(found) == count, f"{self.path} has {len(found)} of {count} drops; all nodes must share this folder")
        seconds = sum(float(batch["seconds"]) for batch in batches)
        outcomes = []
        for batch in batches:
            variables = view(*(batch[block] for block in view._fields))
            none = batch["history"].new_zeros(*batch["history"].shape, 0)  # an earlier release stored no objectives
            objectives = batch.get("objectives", none)
            outcomes.append(Outcome(variables, batch["stop"], batch["iterations"], batch["history"], objectives))
        return joined(outcomes).take(torch.tensor([found[index] for index in range(count)], device="cpu")), seconds

    def save_shared(self, training: SharedTraining, seconds: float) -> None:
        scores = torch.tensor(training.scores, dtype=torch.float64, device="cpu")
        content = {"scores": scores, "seconds": torch.tensor(seconds, device="cpu")}
        for prefix, variables in (("latest", training.latest), ("common", training.best)):
            if variables:
                content |= {f"{prefix}_{block}": value for block, value in variables._asdict().items()}
        self.save_progress("shared", content)

    def load_shared(self, training: SharedTraining) -> float:
        """Bring `training` to where it was, and give the seconds that it had taken."""
        view = training.job.model.as_space().view
        for content in self._load("shared.pt"):
            training.scores = content["scores"].tolist()
            training.latest = view(*(content[f"latest_{block}"] for block in view._fields))
            training.best = view(*(content[f"common_{block}"] for block in view._fields))
            return float(content["seconds"])
        return 0.0

    def discard_progress(self) -> None:
        shutil.rmtree(self._progress, ignore_errors=True)
