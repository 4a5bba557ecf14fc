"""Seeded properties of the readers: what they accept round-trips, and damage gives an SfimError or nothing worse."""

import contextlib
import csv
import io
import os
import signal
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.io
from helpers.files import save_v73

import sfim_torch as sfim
from sfim_torch.files import isolated
from sfim_torch.files.arrays import read_arrays

GEOMETRY = sfim.Geometry.regular(nx=3, nz=2)


def pick(random, *options):
    return options[random.integers(len(options))]


def table_bytes(random, columns):
    """`columns` by their titles, saved in a random one of the accepted layouts."""
    delimiter = pick(random, ",", ";", "\t", "|")
    comma = random.random() < 0.5
    spell = pick(random, str, str.upper, lambda title: title.replace("_", " (").title() + ")" * ("_" in title))
    number = pick(random, repr, "{:.15e}".format, lambda x: repr(x).replace("-", "\u2212"), " {!r} ".format)
    titles = random.permutation(list(columns)).tolist()
    rows = [
        [c if isinstance(c, str) else number(float(c)).replace(".", "," if comma else ".") for c in row]
        for row in zip(*(columns[title] for title in titles), strict=True)
    ]
    rows.insert(random.integers(len(rows) + 1), pick(random, [], [""] * len(titles), list(map(spell, titles))))
    units = [[title.partition("_")[2] or "-" for title in titles]] * int(random.integers(2))
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=delimiter,
        lineterminator=pick(random, "\n", "\r\n", "\r"),
        quoting=pick(random, csv.QUOTE_ALL, csv.QUOTE_MINIMAL),
    )
    writer.writerows([*[["Run 3, final"], []] * int(random.integers(2)), map(spell, titles), *units, *rows])
    return text.getvalue().encode(pick(random, "utf-8", "utf-8-sig", "utf-16", "utf-32"))


def path_table(random):
    """A table's bytes, and the channel [receivers, N] that it holds, from the tracer's own formula."""
    users = np.sort(random.integers(0, 5, 14))
    power = random.uniform(-130, -80, 14)
    phase = random.uniform(-np.pi, np.pi, 14)
    azimuth = random.uniform(-1.4, 1.4, 14)
    elevation = random.uniform(-0.7, 0.7, 14)
    columns = {"user": [f"Zoë; {user}" for user in users]}
    columns |= pick(random, {"power_db": power}, {"loss_db": -power})
    for options in (
        {"phase": phase, "lag": -phase},
        {"azimuth": azimuth},
        {"elevation": elevation, "zenith": np.pi / 2 - elevation},
    ):
        name, values = pick(random, *options.items())
        columns |= pick(random, {f"{name}_rad": values}, {f"{name}_deg": np.degrees(values)})
    right, up = (GEOMETRY.atom_xz - GEOMETRY.atom_xz.mean(0)).numpy().T[:, None]
    ahead = -np.sin(azimuth)[:, None] * np.cos(elevation)[:, None] * right + np.sin(elevation)[:, None] * up
    paths = (10 ** (power / 20) * np.exp(1j * phase))[:, None] * np.exp(2j * np.pi * ahead)
    return table_bytes(random, columns), np.array([paths[users == user].sum(0).conj() for user in np.unique(users)])


def cell_table(random):
    phase = random.permutation(12)[:5] * np.pi / 6 + 0.1
    amplitude = random.uniform(0.1, 1, 5)
    columns = pick(random, {"phase_rad": phase}, {"phase_deg": np.degrees(phase)})
    columns |= pick(random, {"amplitude": amplitude}, {"amplitude_db": 20 * np.log10(amplitude)})
    return table_bytes(random, columns | {"bias_v": range(5)}), np.array([phase, amplitude])


@pytest.mark.parametrize("seed", range(4))
def test_tables_round_trip_in_any_layout(tmp_path, seed):
    random = np.random.default_rng(seed)
    path = tmp_path / "table.csv"
    for _ in range(25):
        content, channel = path_table(random)
        path.write_bytes(content)
        np.testing.assert_allclose(sfim.load_drops(path, GEOMETRY, users=1).matrix(GEOMETRY)[:, 0], channel, atol=1e-14)
        content, rows = cell_table(random)
        path.write_bytes(content)
        cell = sfim.load_cell(path)
        np.testing.assert_allclose([cell.phase_rad.tolist(), cell.amplitude.tolist()], rows)


def matlab_file(random, path):
    """Write random drops in a random layout. Gives them, their labels and what `load_drops` must be told."""
    shape = (*random.integers(1, 4, 2), pick(random, 1, 2, 6))
    precision = pick(random, np.float32, np.float64)
    re, im, azimuth, zenith = random.uniform(-1, 1, (4, *shape)).astype(precision)
    gain = 2**-20 * (re + 1j * im)
    drops = {"channel": gain} if shape[2] == 6 else {"gain": gain, "azimuth": azimuth, "zenith": zenith}
    order = random.permutation(3)
    labels = np.array([f"ü {n}" for n in range(shape[0] * shape[1])]).reshape(shape[:2])
    axes = "".join(("DKN" if "channel" in drops else "DKI")[axis] for axis in order if shape[axis] > 1)
    content = {name: value.transpose(order).squeeze() for name, value in drops.items()}
    content["user_label"] = pick(random, labels.flatten(), labels.reshape(-1, 1).astype(object))
    content = pick(random, content, {"data": content}, {"a": {"b": content}})
    content |= pick(random, {}, {"K": 4, "title": "x"}, {"text": np.array([["ab", "cd"]] * 3), "setup": {"on": True}})
    pick(random, scipy.io.savemat, lambda *a: scipy.io.savemat(*a, do_compression=True), save_v73)(path, content)
    return drops, labels, {"axes": axes or None, "users": int(shape[1])}


@pytest.mark.parametrize("seed", range(4))
def test_matlab_files_round_trip_in_any_layout(tmp_path, seed):
    random = np.random.default_rng(seed)
    for _ in range(25):
        arrays, labels, options = matlab_file(random, tmp_path / "drops.mat")
        drops = sfim.load_drops(tmp_path / "drops.mat", GEOMETRY, **options)
        np.testing.assert_equal({name: value.numpy() for name, value in drops.arrays().items()}, arrays)
        assert drops.labels == tuple(map(tuple, labels))


def damaged(random, content):
    at = random.integers(len(content))
    length = pick(random, 1, 1, 2, 4, 30)
    noise = pick(random, random.bytes(length), bytes(length), b"\xff" * length, b'"', b"1e999", b"\n", b",")
    return pick(
        random,
        content[:at],
        content[:at] + content[at + length :],
        content[:at] + noise + content[at:],
        *[content[:at] + noise + content[at + len(noise) :]] * 4,
    )


def survive_damage(folder, seed, rounds):
    """How many damaged files were refused. Damage to a number itself cannot be told, so some load."""
    random = np.random.default_rng(seed)
    refusals = 0
    for _ in range(rounds):
        options = matlab_file(random, folder / "a.mat")[2]
        readers = {
            "a.mat": (
                (folder / "a.mat").read_bytes(),
                lambda path, options=options: sfim.load_drops(path, GEOMETRY, **options),
            ),
            "a.csv": (path_table(random)[0], lambda path: sfim.load_drops(path, GEOMETRY, users=1)),
            "b.csv": (cell_table(random)[0], sfim.load_cell),
            "a.npz": (
                (oracle.DATA / "imports/sionna_pair.npz").read_bytes(),
                lambda path: sfim.load_drops(path, GEOMETRY),
            ),
            "b.mat": ((oracle.DATA / "release_1.mat").read_bytes(), sfim.load_design),
        }
        for name, (content, read) in [*readers.items()] * 6:
            (folder / name).write_bytes(damaged(random, content))
            refusals += 1
            with contextlib.suppress(sfim.SfimError):
                read(folder / name)
                refusals -= 1
    return refusals


@pytest.mark.parametrize("seed", range(2))
def test_a_damaged_file_raises_nothing_but_an_sfim_error(tmp_path, seed):
    assert survive_damage(tmp_path, seed, 10) > 100


def test_files_written_by_matlab_and_octave_themselves_are_read():
    """SciPy ships those of many MATLAB versions. Ours holds odd variables on which SciPy alone fails."""
    paths = (Path(scipy.io.__file__).parent / "matlab/tests/data").glob("test*.mat")
    for path in paths:
        for name, value in read_arrays(path).items():
            if "hdf5" not in path.name and "." not in name and value.dtype.kind in "fc":
                theirs = scipy.io.loadmat(path)[name]
                assert not isinstance(theirs, np.ndarray) or theirs.dtype == object or np.array_equal(value, theirs)
    drops = sfim.load_drops(oracle.DATA / "octave_workspace.mat", sfim.Geometry.regular())
    assert drops.labels == (("a", "bb", "c", "d"), ("e", "f", "g", "h"))
    np.testing.assert_allclose(drops.channel, 1e-6j * np.arange(1, 513).reshape(2, 4, 64, order="F"))


def test_a_reader_that_crashes_or_hangs_costs_only_that_file(tmp_path, monkeypatch):
    good = oracle.DATA / "imports/cell_labels.mat"
    expected = read_arrays(good)["channel"]
    helper = isolated._helper(os.getpid())
    for number, patience in ((signal.SIGSEGV, 60), (signal.SIGSTOP, 0.1)):
        helper.send_signal(number)
        with monkeypatch.context() as patch, pytest.raises(sfim.SfimError, match="damaged .*crashed or hung"):
            patch.setattr(isolated, "_PATIENCE_S", patience)
            read_arrays(good)
        assert np.array_equal(read_arrays(good)["channel"], expected)
        helper = isolated._helper(os.getpid())
