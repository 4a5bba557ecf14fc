"""What makes two runs the same run."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..cells.loading import cell_files
from ..designs.design import design_path
from ..drops.loading import source_files
from ..exceptions import about
from ..files.arrays import check_readable
from ..settings.overrides import flattened
from ..settings.schema import ADDED_SETTINGS, TrainSettings

_OPEN = (
    "link.users",
    "link.antennas",
    "user.antennas",
    "drops.count",
    "drops.batch_size",
)  # config.yaml has what they came to


def input_files(settings: TrainSettings) -> dict[str, list[Path]]:
    """By their settings. A folder of drops stands for its files."""
    drops = {"drops.file": settings.drops.file, "training.file": settings.training.file}
    files = {key: [Path(name).expanduser()] for key, name in drops.items() if name}
    if settings.hardware.cell:
        files["hardware.cell"] = cell_files(settings.hardware.cell)
    if settings.warm_start:
        files["warm_start"] = [design_path(settings.warm_start)]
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
    for key, (path, *more) in input_files(settings).items():
        digests = [_digest(file) for file in source_files(path, settings.user.has_end)]
        digests += [file.name + _digest(file) for file in more]  # their names may be a cell's controls
        if len(digests) != 1:  # a DeepMIMO scenario, in which a file's name chooses the transmitter, or a cell
            name = path.name if path.is_file() else ""
            digests = [hashlib.sha256("".join([name, *digests]).encode()).hexdigest()]
        leaves[key] = f"a file with SHA-256 {digests[0][:16]}"
    return {key: value for key, value in leaves.items() if key not in ADDED_SETTINGS or value != ADDED_SETTINGS[key]}


def differences(stored: Mapping[str, Any], settings: TrainSettings, resolved: Mapping[str, Any]) -> list[str]:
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
