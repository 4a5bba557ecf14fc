"""Named arrays in .npz, .mat and .pt files. Reading never runs code from the file."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..arguments import checked
from ..exceptions import SfimError, about, require
from ..limits import MAX_FILE_BYTES, check_limit, check_unpacked
from ..version import FORMAT_VERSION
from .atomic import atomic_file, write_torch
from .isolated import read_mat_isolated

Arrays = dict[str, np.ndarray]
WRITABLE = (".pt", ".npz", ".mat")


def check_readable(path: Path) -> None:
    require(path.exists(), "no such file")
    require(path.is_file(), "this is not a file")
    require(path.stat().st_size, "the file is empty")
    check_limit("the file's size in bytes", path.stat().st_size, MAX_FILE_BYTES)


def check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        require(archive.testzip() is None, "the file is damaged: a checksum does not match")


def _read_npz(path: Path) -> dict[str, Any]:
    check_archive(path)
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                require("pickle" not in str(error), f"{name} holds pickled Python objects, which are never loaded")
                raise
    return arrays


def _read_torch(path: Path) -> dict[str, Any]:
    check_archive(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # torch's remarks on odd files precede our own refusal
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise SfimError("it holds Python objects other than tensors, which are never loaded") from None
    require(isinstance(content, dict), "it does not hold a dictionary of tensors")
    if "pytorch-lightning_version" in content:
        content = content.get("design", content.get("solution"))
        require(content is not None, "this checkpoint's run is unfinished; continue it with resume=true")
    return {str(k): v.numpy(force=True) if isinstance(v, torch.Tensor) else v for k, v in content.items()}


def _read_npy(path: Path) -> dict[str, Any]:
    try:
        return {"array": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}  # mapping checks the size first
    except ValueError as error:
        require("object" not in str(error).lower(), "it holds pickled Python objects, which are never loaded")
        raise


_READERS = {".npz": _read_npz, ".npy": _read_npy, ".mat": read_mat_isolated, ".pt": _read_torch, ".ckpt": _read_torch}
READABLE = tuple(_READERS)


def read_arrays(path: Path) -> Arrays:
    """The arrays in the file. The fields of a MATLAB struct have dotted names; see `unnested`."""
    suffix = path.suffix.lower()
    try:
        check_readable(path)
        require(suffix in _READERS, f"cannot read '{path.suffix}' files here; expected {', '.join(_READERS)}")
        return {name: np.asarray(value) for name, value in _READERS[suffix](path).items()}
    except SfimError:
        raise
    except PermissionError:
        raise SfimError("permission denied") from None
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise SfimError(f"not a readable {suffix} file; it may be truncated or damaged ({error})") from None


@checked
def load_arrays(path: str | PathLike[str]) -> dict[str, Any]:
    """The named arrays in the `.npz`, `.mat` or `.pt` file `path`, as tensors, and its texts. No code in it is run."""
    with about(path):
        arrays = read_arrays(Path(path).expanduser())
        for name, value in arrays.items():
            require(value.dtype.kind in "biufcU", f"{name} must hold numbers or text")
        return as_tensors({name: np.array(value, value.dtype.newbyteorder("=")) for name, value in arrays.items()})


def unnested(arrays: Arrays, struct: str = "", *, holding: Collection[str] = ()) -> Arrays:
    """`arrays`, with the fields of one struct also under their own names.

    That is `struct`, or else the one that has a field in `holding`, unless such a field stands outside any struct.
    """
    owners = list(dict.fromkeys(name.rpartition(".")[0] for name in arrays if name.rpartition(".")[2] in holding))
    if owners and "" not in owners:
        names = " and ".join(owners)
        require(len(owners) == 1, f"the structs {names} could each be meant; keep one, or set drops.variable")
        struct = owners[0]
    prefix = f"{struct}."
    return arrays | {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}


def as_tensors(arrays: Arrays) -> dict[str, Any]:
    """What `torch.load(weights_only=True)` accepts: tensors, and text as strings or lists of them."""
    return {k: v.tolist() if v.dtype.kind == "U" else torch.from_numpy(v) for k, v in arrays.items()}


def write_arrays(path: Path, arrays: Arrays) -> None:
    """Write `arrays` in the format that the suffix of `path`, one of `WRITABLE`, names."""
    if path.suffix.lower() == ".pt":
        write_torch(path, as_tensors(arrays))
        return
    with atomic_file(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)  # type: ignore[arg-type]
        else:
            import scipy.io

            scipy.io.savemat(file, arrays, long_field_names=True)


def numbers(arrays: Mapping[str, np.ndarray], name: str, *, complex_: bool = False, nan: bool = False) -> np.ndarray:
    """Field `name` in double precision. It must be present, numeric and, unless `nan`, finite."""
    require(name in arrays, f"the field {name} is missing; found {', '.join(arrays) or 'no fields'}")
    value = arrays[name]
    is_numeric = value.dtype.kind in "biufc"
    require(is_numeric, f"{name} must be an array of numbers, not text, unequal cells or a struct array")
    if value.dtype.kind == "c" and not complex_:
        require(not value.imag.any(), f"{name} must be real")
        value = value.real
    if not nan and not np.isfinite(value).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(value)))[0].tolist()
        raise SfimError(f"{name} holds NaN or infinite values, first at index {where} (from 0)")
    return np.require(value, np.complex128 if complex_ else np.float64, ["C", "W"])


def reshaped(value: np.ndarray, name: str, shape: tuple[int, ...], axes: str) -> np.ndarray:
    """`value` in `shape`, from which it may differ only by axes of length 1."""
    matches = [n for n in value.shape if n != 1] == [n for n in shape if n != 1]
    hint = "; its axes look swapped" if value.size == math.prod(shape) else ""
    require(matches, f"{name} has shape {list(value.shape)}; expected {axes} = {list(shape)}{hint}")
    return value.reshape(shape)


def check_format_version(arrays: Arrays) -> None:
    """Refuse a file of ours that a later release wrote."""
    version = numbers(arrays, "format_version")
    require(version.size == 1 and version.item() >= 1, "format_version must be one number, 1 or more")
    advice = f"this release reads up to {FORMAT_VERSION}; upgrade sfim-torch"
    require(version.item() <= FORMAT_VERSION, f"format_version is {version.item():g}, but {advice}")
