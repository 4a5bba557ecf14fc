"""Files as users and MATLAB write them."""

import csv

import h5py
import numpy as np
import scipy.io


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def save_v73(path, arrays):
    """As MATLAB's `save -v7.3` lays a file out: a text header, reversed axes, no trailing axes of length 1.

    A dictionary becomes a struct, and an array of objects a cell array.
    """

    def put(group, name, given):
        if isinstance(given, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            return [put(group[name], *item) for item in given.items()]
        value = np.atleast_2d(given)
        kind = "double"
        while value.ndim > 2 and value.shape[-1] == 1:
            value = value[..., 0]
        if value.dtype.kind == "O":
            cells = group.file.require_group("#refs#")
            kind = "cell"
            links = [put(cells, str(len(cells)), cell) for cell in value.flat]
            value = np.array(links, dtype=h5py.ref_dtype).reshape(value.shape)
        elif value.dtype.kind == "U":
            words = np.asarray(given)
            width = max(map(len, value.flat))
            codes = [[ord(letter) for letter in word.ljust(width)] for word in value.flat]
            value = np.array(codes, dtype=np.uint16).reshape(*(words.shape or (1,)), width)
            kind = "char"
        elif value.dtype.kind == "c":
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        item = group.create_dataset(name, data=value.T.astype(np.uint8) if value.dtype == bool else value.T)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item.ref

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in arrays.items():
            put(file, *item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_in_every_format(design, folder):
    """As the package writes it, and as it comes back from MATLAB."""
    fields = {name: np.asarray(value) for name, value in design.items()}
    for name in ("d.pt", "d.npz", "d.mat"):
        design.save(folder / name)
    scipy.io.savemat(folder / "squeezed.mat", {name: value.squeeze() for name, value in fields.items()})
    save_v73(folder / "v73.mat", fields)
    return list(folder.iterdir())
