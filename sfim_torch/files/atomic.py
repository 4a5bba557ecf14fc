"""Writing that leaves either the old file or the whole new one."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from ..exceptions import SfimError

PARTIAL_FILES = ".*.partial"


@contextmanager
def atomic_file(path: Path, *, text: bool = False) -> Iterator[IO[Any]]:
    """A file to write that takes the place of `path` only once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("w", encoding="utf-8", newline="") if text else partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SfimError(f"cannot write {path}: {error.strerror or error}") from None


def write_text(path: Path, text: str) -> None:
    with atomic_file(path, text=True) as file:
        file.write(text)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def write_torch(path: Path, value: Any) -> None:
    with atomic_file(path) as file:
        try:
            torch.save(value, file)
        except RuntimeError as error:  # torch hides a failed write, such as a full disk, behind its own error
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None
