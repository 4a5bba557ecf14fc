"""One set of paths, in the layouts that real programs and people save."""

import json
import re
import shutil
import warnings

import numpy as np
import oracle
import pytest
import scipy.io
import torch
from helpers.files import save_v73
from helpers.runs import TINY

import sfim_torch as sfim

IMPORTS = oracle.DATA / "imports"
GEOMETRY = sfim.Geometry.regular()
EXPECTED = np.load(IMPORTS / "expected.npy")
CLEAN = dict(np.load(IMPORTS / "sionna_clean.npz"))
A, TAU, AZIMUTH, ZENITH = (CLEAN[name].reshape(8, 3) for name in ("a", "tau", "phi_t", "theta_t"))
PASSBAND = A * np.exp(2j * np.pi * 28e9 * TAU)
ZERO_PADDED = dict(np.load(IMPORTS / "deepmimo_zero_padded.npz"))


def loaded(source, geometry=GEOMETRY, **options):
    """The drops, and the text of all notes."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        drops = sfim.load_drops(source, geometry, **options)
    return drops, " ".join(str(note.message) for note in notes)


def assert_expected(source, note="^$", **options):
    drops, notes = loaded(source, **options)
    assert np.abs(drops.matrix(GEOMETRY).flatten(0, 1).numpy() - EXPECTED).max() < 1e-4 * np.abs(EXPECTED).max()
    assert re.search(note, notes), notes
    return drops


def refused(source, message, **options):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.load_drops(source, GEOMETRY, **options)


@pytest.mark.parametrize(
    "name",
    [
        "sionna_clean.npz",
        "sionna_pair.npz",
        "sionna_batch_axis.npz",
        "deepmimo",
        "deepmimo/phase_t000_tx000_r001.npz",
        "deepmimo/params.json",
        "deepmimo_zero_padded.npz",
        "loss_and_lag.csv",
        "units_row.csv",
        "struct_and_scalar.mat",
        "cell_labels.mat",
    ],
)
def test_files_that_load_as_they_are(name):
    assert_expected(IMPORTS / name)


@pytest.mark.parametrize(
    ("name", "message", "remedy"),
    [
        ("received_dbm.csv", "drops.tx_power_dbm", {"tx_power_dbm": 30}),
        ("named_h.mat", "set drops.variable=H", {"variable": "H"}),
        ("deepmimo_3p5ghz", "traced at 3.5 GHz, but link.frequency_ghz is 28", None),
        ("sionna_passband.npz", r"paths.a .* paths.cir\(normalize_delays=False", None),
        ("radians_as_degrees.csv", "phase_deg .* radians", None),
    ],
)
def test_files_that_need_a_word(name, message, remedy):
    refused(IMPORTS / name, message)
    if remedy:
        assert_expected(IMPORTS / name, **remedy)
        refused(IMPORTS / "sionna_clean.npz", f"drops.{next(iter(remedy))}", **remedy)


def with_transmitters(arrays):
    """Ours is the second of three."""
    return {name: np.concatenate([v / 2, v, v / 3], 2 if name == "a" else 1) for name, v in arrays.items()}


def parts(a, axis):
    return np.stack([a.real, a.imag], axis)


SIONNA_LAYOUTS = {
    "five axes": CLEAN | {"a": CLEAN["a"][..., 0]},
    "a tuple": CLEAN | {"a": (CLEAN["a"].real, CLEAN["a"].imag)},
    "parts last": CLEAN | {"a": parts(CLEAN["a"], -1)},
    "squeezed parts": {"a": parts(A, 0), "tau": TAU, "phi_t": AZIMUTH, "theta_t": ZENITH},
    "antenna axes": {name: value.reshape(8, 1, 1, 1, 3) for name, value in CLEAN.items()},
    "batch and antenna axes": {name: value.reshape(1, 8, 1, 1, 1, 3) for name, value in CLEAN.items()},
    "batch without time": {name: value[None] for name, value in CLEAN.items()} | {"a": CLEAN["a"][None, ..., 0]},
    "NaN padding": {name: np.where(A == 0, np.nan, value.reshape(8, 3)) for name, value in CLEAN.items()},
    "tensors": {name: torch.tensor(value, requires_grad=True) for name, value in CLEAN.items()},
    "its frequency": CLEAN | {"frequency": 28e9},
}


@pytest.mark.parametrize("layout", SIONNA_LAYOUTS)
def test_sionna_layouts(layout):
    assert_expected(SIONNA_LAYOUTS[layout])


def test_sionna_transmitters_and_time_steps(tmp_path):
    several = with_transmitters(CLEAN)
    scipy.io.savemat(tmp_path / "squeezed.mat", {"rays": {name: value.squeeze() for name, value in several.items()}})
    for source in (several, several | {"a": parts(several["a"], 0)}, tmp_path / "squeezed.mat"):
        refused(source, "3 transmitters; set drops.transmitter to one of 0, 1, 2")
        refused(source, "3 transmitters", transmitter=3)
        assert_expected(source, transmitter=1)
    assert_expected(CLEAN | {"a": CLEAN["a"] * [1, 1j, 2]}, "3 time steps")
    refused(IMPORTS / "cell_labels.mat", "one transmitter", transmitter=1)


@pytest.mark.parametrize(
    "a",
    [
        PASSBAND,
        parts(PASSBAND, 0),
        PASSBAND.real,
        PASSBAND * np.exp(0.05j),  # no line of sight: reflections are only nearly real
        A * np.exp(2j * np.pi * 28e9 * np.where(A == 0, 1, TAU).min(1, keepdims=True)),  # the default cir()
    ],
    ids=range(5),
)
def test_amplitudes_without_their_travel_phase_are_refused(a):
    refused({"a": a, "tau": TAU, "phi_t": AZIMUTH, "theta_t": ZENITH}, r"cir\(normalize_delays=False")


@pytest.mark.parametrize("receivers", [1, 2, 5, 40, 1000])
def test_true_baseband_amplitudes_are_not_mistaken_for_those(receivers):
    for seed in range(20):
        tau = np.random.default_rng(seed).uniform(5e-8, 9e-7, (receivers, 3))
        a = 1e-7 * np.exp(-2j * np.pi * 28e9 * tau) * [1, -0.5, 0.2]
        assert loaded({"a": a, "tau": tau, "phi_t": 0 * tau, "theta_t": 0 * tau + 1.6}, users=1)[1] == ""


@pytest.mark.parametrize("ghz", [3.5, 60])
def test_lines_of_sight_give_the_tracers_frequency_away(ghz):
    tau = TAU[:, :1].astype(np.float32).astype(float)
    arrays = {"a": np.exp(-2j * np.pi * ghz * 1e9 * tau) / (4 * np.pi * ghz * 1e9 * tau), "tau": tau}
    arrays |= {"phi_t": AZIMUTH[:, :1], "theta_t": ZENITH[:, :1]}
    refused(arrays, f"traced at {ghz:g} GHz, but link.frequency_ghz is 28")
    assert loaded(arrays, sfim.Geometry.regular(frequency_hz=ghz * 1e9))[1] == ""
    refused(CLEAN | {"fc": ghz}, f"traced at {ghz:g} GHz")
    assert "stronger than free space" in loaded(CLEAN | {"a": 30 * CLEAN["a"]})[1]


@pytest.mark.parametrize("filler", [-np.inf, -999.0, np.nan, 0.0])
def test_deepmimo_padding(filler):
    assert_expected({name: np.where(A == 0, filler, value) for name, value in ZERO_PADDED.items()})


def test_a_scenario_with_several_transmitters_and_receiver_sets(tmp_path):
    sets = {f"txrx_set_{n}": {"id": n, "is_tx": n == 0} for n in range(3)}
    (tmp_path / "params.json").write_text(json.dumps({"rt_params": {"frequency": 28e9}, "txrx_sets": sets}))
    for name, value in ZERO_PADDED.items():
        for tx, rx, rows in ((0, 1, value[::-1]), (1, 0, value[:2]), (1, 1, value[:1, :2]), (1, 2, value[1:])):
            scipy.io.savemat(tmp_path / f"{name}_t000_tx{tx:03}_r{rx:03}.mat", {name: rows})
    refused(tmp_path, r"0 \(t000_tx000\), 1 \(t000_tx001\)")
    assert_expected(tmp_path, transmitter=1)
    assert loaded(tmp_path / "power_t000_tx001_r002.mat", users=1)[0].gain.shape == (7, 1, 3)
    (tmp_path / "phase_t000_tx001_r002.mat").unlink()
    refused(tmp_path, "phase_t000_tx001_r002 is missing", transmitter=1)
    (tmp_path / "params.json").write_text("[1")
    refused(tmp_path, "params.json is damaged")
    refused(oracle.DATA, "no DeepMIMO 4 scenario")


def test_a_run_on_a_scenario_says_what_it_read_and_notices_a_changed_file(command, tmp_path):
    shutil.copytree(IMPORTS / "deepmimo", tmp_path / "city")
    arguments = [*TINY, "drops.count=null", "drops.file=city", "out=a", "resume=true"]
    level = 20 * np.log10(np.abs(A[A != 0]))
    line = f"Read city: 8 receivers, 21 paths, gains {level.min():.1f} to {level.max():.1f} dB, 0% behind the surface"
    line += ", delays up to 0.394 us\n"
    errors = command("train", *arguments).err
    assert errors.count(line) == errors.count("Note: the last 2 of 8 receivers") == 1
    np.savez(tmp_path / "city/power_t000_tx000_r001.npz", power=np.where(A == 0, np.nan, ZERO_PADDED["power"] - 3))
    assert "drops.file was" in command("train", *arguments).status


def written(tmp_path, columns, names=None, more=""):
    rows = [
        [names[row] if names else f"ue {user}", *(f"{values[user, path]:.9g}" for values in columns.values())]
        for row, (user, path) in enumerate(np.argwhere(A))
    ]
    text = "".join(",".join(row) + "\n" for row in [["user", *columns], *rows])
    (tmp_path / "paths.csv").write_text(text + more, encoding="utf-8")
    return tmp_path / "paths.csv"


with np.errstate(divide="ignore"):
    POWER = 20 * np.log10(np.abs(A))
BASE = {"power_db": POWER, "phase_deg": np.angle(A, deg=True)}
BASE |= {"azimuth_deg": np.degrees(AZIMUTH), "zenith_deg": np.degrees(ZENITH)}


def replaced(old, new, values):
    return {name: column for name, column in BASE.items() if name != old} | {new: values}


@pytest.mark.parametrize(
    "columns",
    [
        replaced("power_db", "Path loss (dB)", -POWER),
        replaced("phase_deg", "Phase (°)", BASE["phase_deg"] % 360),
        replaced("phase_deg", "phase_rad", np.angle(A)),
        replaced("phase_deg", "lag_deg", -BASE["phase_deg"]),
        replaced("phase_deg", "lag_rad", 2000 * np.pi - np.angle(A)),
        replaced("azimuth_deg", "azimuth_rad", AZIMUTH % (2 * np.pi)),
        replaced("zenith_deg", "zenith_rad", ZENITH),
        replaced("zenith_deg", "elevation_rad", np.pi / 2 - ZENITH),
        BASE | {"TX": AZIMUTH},
        BASE | {"power_dbm": POWER + 30, "frequency_ghz": 0 * TAU + 28, "tx": 0 * TAU},
    ],
    ids=lambda columns: list(columns)[-1],
)
def test_table_columns(tmp_path, columns):
    assert_expected(written(tmp_path, columns))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (replaced("power_db", "loss_db", POWER), "loss_db .* positive"),
        (replaced("phase_deg", "lag_deg", -np.angle(A) % (2 * np.pi)), "lag_deg .* radians"),
        (replaced("phase_deg", "phase_rad", BASE["phase_deg"]), "phase_rad .* degrees"),
        (replaced("azimuth_deg", "azimuth_rad", BASE["azimuth_deg"]), "azimuth_rad .* degrees"),
        (replaced("zenith_deg", "zenith_deg", ZENITH), "zenith_deg .* radians"),
        (BASE | {"frequency_hz": 0 * TAU + 3.5e9}, "traced at 3.5 GHz"),
        (BASE | {"transmitter": (A.real > 0) * 1}, "2 transmitters"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_table_columns_in_the_wrong_unit(tmp_path, columns, message):
    refused(written(tmp_path, columns), message)


def test_doubtful_columns_get_a_note_and_a_row_of_units_is_checked(tmp_path):
    assert re.search(
        "azimuth_deg .* radians", loaded(written(tmp_path, replaced("azimuth_deg", "azimuth_deg", AZIMUTH)))[1]
    )
    assert (
        "straight up"
        in loaded(written(tmp_path, replaced("zenith_deg", "zenith_deg", abs(90 - BASE["zenith_deg"]))))[1]
    )
    assert_expected(written(tmp_path, BASE, more="ue 7,0,0,0,0\n"))
    for units, message in (("dBm,deg", "power_db in dBm"), ("[dB],[rad]", r"phase_deg in \[rad\]")):
        (tmp_path / "units.csv").write_text((IMPORTS / "units_row.csv").read_text().replace("dB,deg", units))
        refused(tmp_path / "units.csv", message)


@pytest.mark.parametrize(
    ("first", "second", "note"),
    [
        ("Zoë", "Zoe\u0308", "^$"),
        ("ue x", "ue\u00a0 x\u200d", "^$"),
        ("ue x", "UE X", "'ue x' and 'UE X' were read as one"),
        ("ue9", "ｕｅ 09", "read as one"),
        ("12", "12.0", "read as one"),
    ],
)
def test_two_spellings_of_a_user_are_one_user(tmp_path, first, second, note):
    names = [first, second, *(f"ue {user}" for user, _ in np.argwhere(A)[2:])]
    assert assert_expected(written(tmp_path, BASE, names), note).labels[0][0] == first


def test_users_who_differ_only_in_case_stay_two_if_their_rows_are_apart(tmp_path):
    assert_expected(IMPORTS / "user_case.csv", "'ue 1' and 'UE 1'")
    names = ["abcdABCD"[user] for user, _ in np.argwhere(A)]
    assert_expected(written(tmp_path, BASE, names), "'a' and 'A' were read as two")


def test_delays_are_kept_and_referred_to_atom_0(tmp_path):
    centre = (GEOMETRY.atom_xz.mean(0) - GEOMETRY.atom_xz[0]).numpy() * GEOMETRY.wavelength_m
    toward = np.stack([np.sin(ZENITH) * np.cos(AZIMUTH), np.sin(ZENITH) * np.sin(AZIMUTH), np.cos(ZENITH)], -1)
    ends = 299792458 * TAU[..., None] * toward  # the surface faces the scene's +x, so its own x is the scene's −y
    expected = np.linalg.norm(ends - [0, centre[0], -centre[1]], axis=-1) / 299792458 * (A != 0)
    for source in (CLEAN, IMPORTS / "deepmimo", written(tmp_path, BASE | {"Delay (µs)": 1e6 * TAU})):
        drops = assert_expected(source)
        np.testing.assert_allclose(drops.delay_s.flatten(0, 1), expected, atol=1e-13, rtol=0)
    assert torch.equal(drops[1].delay_s, drops.delay_s[1:])
    swapped = {name: value.numpy().transpose(2, 0, 1) for name, value in drops.tensors().items()}
    assert torch.equal(assert_expected(swapped, axes="IDK").delay_s, drops.delay_s)
    assert assert_expected(CLEAN | {"tau": 1e9 * CLEAN["tau"]}, "not look like seconds").delay_s is None


@pytest.mark.parametrize("turn", [95, 180, -120])
def test_the_note_on_paths_behind_names_a_boresight_that_faces_them(turn):
    scene = CLEAN | {"phi_t": (CLEAN["phi_t"] + np.radians(turn)) % (2 * np.pi)}
    try:
        message = loaded(scene, users=1)[1]
    except sfim.SfimError as error:
        message = str(error)
    facing = float(re.search(r"drops.boresight_azimuth_deg=(-?\d+)", message)[1])
    assert loaded(scene, placement=sfim.Placement(boresight_azimuth_deg=facing))[0].paths_behind == 0


CHANNEL = EXPECTED.reshape(2, 4, 64)
LABELS = np.array([["ue 0", "Zoë", "b", "ue 3"], ["e", "f", "g", "long name"]])


def cells(items, shape):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"channel": CHANNEL, "user_label": LABELS.astype(object), "notes": LABELS}, {}),
        ({"channel": CHANNEL, "user_label": LABELS.T.astype(object), "odd": cells([1.0, np.ones(3)], (1, 2))}, {}),
        ({"run": {"data": {"channel": CHANNEL, "user_label": LABELS}}, "setup": {"fc": 28e9}}, {}),
        ({"channel": cells(list(CHANNEL), (1, 2)), "user_label": LABELS}, {}),
        ({"channel": cells(list(EXPECTED), (2, 4)), "user_label": LABELS}, {}),
        ({"a": {"channel": 2 * CHANNEL}, "b": {"channel": CHANNEL, "user_label": LABELS}}, {"variable": "b.channel"}),
        ({"sim": {"G": CHANNEL.T, "user_label": LABELS.T.copy()}, "gain": 3.0}, {"variable": "G", "axes": "NKD"}),
    ],
    ids=range(7),
)
def test_matlab_containers(tmp_path, save, content, options):
    save(tmp_path / "h.mat", content)
    assert assert_expected(tmp_path / "h.mat", **options).labels == tuple(map(tuple, LABELS))


def test_matlab_files_that_leave_a_doubt(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"a": {"channel": CHANNEL}, "b": {"channel": CHANNEL}})
    refused(tmp_path / "h.mat", "structs a and b")
    refused(tmp_path / "h.mat", "a.channel, b.channel", variable="channel")
    scipy.io.savemat(tmp_path / "h.mat", {"channel": cells([np.ones(3), np.ones(4)], (1, 2))})
    refused(tmp_path / "h.mat", "unequal cells")
    scipy.io.savemat(tmp_path / "h.mat", {"channel": CHANNEL, "setup": {"fc": 3.5e9}})
    assert_expected(tmp_path / "h.mat", "3.5 GHz .* link.frequency_ghz=28")
    np.save(tmp_path / "h.npy", CHANNEL)
    assert_expected(tmp_path / "h.npy")
