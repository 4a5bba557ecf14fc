import numpy as np
import oracle
import pytest
import scipy.io
import torch
from helpers.files import save_v73
from helpers.models import small_geometry
from oracle import DATA

import sfim_torch as sfim

GEOMETRY = sfim.Geometry.regular()
PATHS = {name: value[:3] for name, value in np.load(DATA / "paper_drops.npz").items()}
WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "struct.MAT": lambda path, arrays: scipy.io.savemat(path, {"drops": arrays}, appendmat=False),
    "v73.mat": save_v73,
}


def assert_holds(drops, arrays, rtol=0):
    assert drops.arrays().keys() == arrays.keys()
    for name, value in arrays.items():
        assert drops.arrays()[name].shape == value.shape
        np.testing.assert_allclose(drops.arrays()[name], value, rtol=rtol)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "part", [np.s_[:], np.s_[:1], np.s_[:, :1], np.s_[..., :1], np.s_[:1, :, :1], np.s_[:1, :1, :1]], ids=str
)
def test_files_read_the_same_squeezed_or_not(tmp_path, name, part):
    arrays = {key: value[part] for key, value in PATHS.items()}
    for saved in (arrays, {key: value.squeeze() for key, value in arrays.items()}):
        WRITERS[name](tmp_path / name, saved)
        assert_holds(sfim.load_drops(tmp_path / name, GEOMETRY, users=arrays["gain"].shape[1]), arrays)


@pytest.mark.parametrize("name", WRITERS)
def test_single_precision_and_real_gains(tmp_path, name):
    arrays = PATHS | {"gain": PATHS["gain"].real}
    WRITERS[name](tmp_path / name, {key: value.astype(np.float32) for key, value in arrays.items()})
    assert_holds(sfim.load_drops(tmp_path / name, GEOMETRY), arrays, rtol=1e-7)


def test_axes_can_be_named():
    swapped = {name: value.transpose(1, 2, 0) for name, value in PATHS.items()}
    assert_holds(sfim.load_drops(swapped, GEOMETRY, axes="KID"), PATHS)
    with pytest.warns(sfim.SfimWarning, match="axes are swapped"):
        sfim.load_drops(swapped, GEOMETRY)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (PATHS | {"zenith": np.degrees(PATHS["zenith"])}, "zenith .* degrees"),
        (PATHS | {"azimuth": PATHS["azimuth"].transpose(0, 2, 1)}, "azimuth .* swapped"),
        (PATHS | {"gain": PATHS["gain"] * np.nan}, "gain holds NaN"),
        (PATHS | {"gain": 20 * np.log10(np.abs(PATHS["gain"]))}, "gain .* dB"),
        (PATHS | {"gain": np.array("text")}, "gain must be an array of numbers"),
        (PATHS | {"channel": np.ones((3, 4, 64))}, "both paths and channel"),
        (PATHS | {"format_version": 5}, "upgrade"),
        ({"gain": PATHS["gain"]}, "azimuth is missing"),
        ({name: value[0, :, :4] for name, value in PATHS.items()}, "drops.axes=DK .* or .*drops.axes=KI"),
        ({name: value[:0] for name, value in PATHS.items()}, "gain is empty"),
        ({"channel": np.ones((3, 4, 100))}, "channel .* 64 atoms; set stack.nx"),
        ({"channel": np.ones((3, 64, 4))}, "channel .* swapped"),
        ({"channel": np.ones((64, 4))}, "drops.axes=NK"),
        ({"H": np.ones(3)}, "no drops"),
    ],
)
def test_doubtful_files_are_refused_by_name(tmp_path, arrays, message):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(sfim.SfimError, match=f"bad.npz: .*{message}"):
        sfim.load_drops(tmp_path / "bad.npz", GEOMETRY)


def test_gains_of_a_doubtful_scale_get_a_note():
    with pytest.warns(sfim.SfimWarning, match="no path loss"):
        sfim.load_drops({"channel": np.ones((3, 4, 64))}, GEOMETRY)
    with pytest.warns(sfim.SfimWarning, match="for 28 GHz"):
        sfim.load_drops(DATA / "small_design.npz", sfim.Geometry.regular(frequency_hz=3.5e9))


def test_a_design_is_a_drops_file():
    stored = np.load(DATA / "small_design.npz")
    assert_holds(sfim.load_drops(DATA / "small_design.npz", GEOMETRY), {name: stored[name] for name in PATHS})


def labelled(count=5):
    drops = sfim.sample_drops(count, small_geometry())
    return sfim.Drops(**drops.arrays(), labels=tuple((f"a{row}", f"b{row}") for row in range(count)))


@pytest.mark.parametrize(
    "index",
    [
        np.int64(3),
        torch.tensor(-1),
        torch.tensor([4, 0, 4]),
        np.array([3, 1], dtype=np.int32),
        [np.int64(1), np.int64(2)],
        [True, False, True, False, False],
        np.arange(5) > 2,
        torch.arange(5) % 2 == 1,
        slice(1, None, 2),
        range(2),
    ],
    ids=repr,
)
def test_drops_are_indexed_as_a_tensors_rows(index):
    drops = labelled()
    rows = torch.arange(5)[index].flatten()
    assert torch.equal(drops[index].gain, drops.gain[rows])
    assert [row[0] for row in drops[index].labels] == [f"a{row}" for row in rows.tolist()]


@pytest.mark.parametrize("index", [5, [0, -6], [True, False], 1.0, [0.5], (slice(2), 0), [[0, 1]], None], ids=repr)
def test_indices_that_cannot_choose_drops_are_refused(index):
    with pytest.raises(IndexError):
        labelled()[index]


def test_a_data_loader_gives_batches_of_drops():
    drops = labelled()
    batches = list(torch.utils.data.DataLoader(drops, batch_size=2, shuffle=True))
    assert [len(batch) for batch in batches] == [2, 2, 1]
    assert len(list(drops)) == 5
    for batch in batches:
        assert torch.equal(batch.gain, drops.gain[[int(row[0][1]) for row in batch.labels]])


def test_the_matrix_is_the_channel_of_a_flat_layer():
    geometry = small_geometry(atom_spacing=(0.4, 0.7))
    drops = sfim.sample_drops(3, geometry)
    expected = oracle.user_channel(*(value[2] for value in drops.arrays().values()), geometry.atom_xz.numpy(), 0, 1)
    np.testing.assert_allclose(drops.matrix(geometry)[2], expected)
    np.testing.assert_allclose(sfim.Drops(channel=expected[None]).matrix(geometry)[0], expected)
