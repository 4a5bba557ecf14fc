from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import scipy.io
from oracle import DATA
from scipy.spatial.transform import Rotation

import sfim_torch as sfim

GEOMETRY = sfim.Geometry.regular()
SIONNA = dict(np.load(DATA / "street_canyon_sionna.npz"))
EXPECTED = np.load(DATA / "street_canyon_expected.npy")
A, AZIMUTH, ZENITH = (SIONNA[name].reshape(16, 6).astype(complex) for name in ("a", "phi_t", "theta_t"))
with np.errstate(divide="ignore"):
    COLUMNS = [20 * np.log10(np.abs(A)), *np.degrees([np.angle(A), AZIMUTH.real, ZENITH.real])]
DEEPMIMO = {
    n: np.where(A == 0, np.nan, c) for n, c in zip(("power", "phase", "aod_az", "aod_el"), COLUMNS, strict=True)
}
HEADER = "user,power_db,phase_deg,azimuth_deg,zenith_deg\n"
TABLE = HEADER + "".join(
    f"rx{user}," + ",".join(f"{column[user, path]:.8f}" for column in COLUMNS) + "\n" for user, path in np.argwhere(A)
)


def channel_of(source, **options):
    arrays = sfim.load_drops(source, GEOMETRY, **options).arrays()
    return oracle.user_channel(*(value.flatten(0, 1) for value in arrays.values()), GEOMETRY.atom_xz.numpy(), 0, 1)


def assert_is_the_canyon(source, **options):
    assert np.abs(channel_of(source, **options) - EXPECTED).max() < 2e-3 * np.abs(EXPECTED).max()


def test_sionna_arrays_give_sionnas_channel(tmp_path):
    assert_is_the_canyon(DATA / "street_canyon_sionna.npz")
    scipy.io.savemat(tmp_path / "squeezed.mat", {name: value.squeeze() for name, value in SIONNA.items()})
    assert_is_the_canyon(tmp_path / "squeezed.mat")


def test_deepmimo_arrays():
    assert_is_the_canyon(DEEPMIMO)
    assert_is_the_canyon(SimpleNamespace(**DEEPMIMO))


@pytest.mark.parametrize(("turn", "tilt"), [(70, 0), (0, 12), (-150, 25)])
def test_a_rotated_scene_with_the_matching_boresight(turn, tilt):
    azimuth = AZIMUTH.real.ravel()
    zenith = ZENITH.real.ravel()
    rays = np.stack([np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], 1)
    x, y, z = Rotation.from_euler("yz", [tilt, turn], degrees=True).apply(rays).T.reshape(3, 16, 1, 6)
    scene = SIONNA | {"phi_t": np.arctan2(y, x), "theta_t": np.arccos(z.clip(-1, 1))}
    assert_is_the_canyon(scene, placement=sfim.Placement(boresight_azimuth_deg=turn, downtilt_deg=tilt))


def with_elevation(table):
    rows = [line.rpartition(",") for line in table.splitlines()[1:]]
    return HEADER.replace("zenith", "elevation") + "".join(f"{rest},{90 - float(last)}\n" for rest, _, last in rows)


VARIANTS = {
    "clean": TABLE.encode(),
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "UTF-16": TABLE.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": TABLE.encode("utf-16-be"),
    "CRLF": TABLE.replace("\n", "\r\n").encode(),
    "CR": TABLE.replace("\n", "\r").encode(),
    "decimal commas": ("sep=;\n" + TABLE.replace(",", ";").replace(".", ",")).encode(),
    "header spelling": TABLE.replace(HEADER, " USER, Power (dB) ,Phase Deg,azimuth-deg,ZenithDeg\n").encode(),
    "title and blank rows": ("Paths, run 3\n\n" + TABLE.replace("\n", "\n,,,,\n\n")).encode(),
    "extra columns": "".join(f"note,{line},x\n" for line in TABLE.splitlines()).encode(),
    "typographic minus": TABLE.replace("-", "\u2212").encode(),
    "elevation": with_elevation(TABLE).encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(tmp_path, variant):
    (tmp_path / "paths.csv").write_bytes(VARIANTS[variant])
    reference = channel_of(SIONNA)
    assert np.abs(channel_of(tmp_path / "paths.csv") - reference).max() < 1e-7 * np.abs(reference).max()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no rows"),
        (HEADER.replace("power_db", "power_dbm") + "a,-90,0,0,90\n", "drops.tx_power_dbm"),
        (HEADER + "a,-90,5,0,0,90\n", "line 2 has more cells"),
        (HEADER + "a,-90,0\n", "line 2 has only"),
        (HEADER + "a,-90,NaN,0,90\n", "line 2: phase_deg is NaN"),
        (HEADER + "a,-9O,0,0,90\n", "line 2: power_db is '-9O'"),
        (HEADER + ",-90,0,0,90\n", "line 2: user is empty"),
        (HEADER + "a,-90,0,0,90\nTotal,-90,0,0,90\n", "line 3: 'Total'"),
        (HEADER + "a,90,0,0,90\n", "power_db .* negative"),
        (HEADER + "a,-90,1,0.3,1.57\n", "radians"),
        (HEADER + "a,-90,0,20,-10\n", "zenith_deg must lie from 0 to 180"),
        (HEADER + "a,-90,0,180,90\n", "boresight"),
        (HEADER + "a,-90,0,10,90\n", "1 receivers, fewer than link.users=4"),
    ],
)
def test_doubtful_tables_are_refused_by_name(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(sfim.SfimError, match=f"bad.csv: .*{message}"):
        sfim.load_drops(tmp_path / "bad.csv", GEOMETRY)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (SIONNA | {"a": SIONNA["a"].repeat(2, 3)}, "one antenna"),
        (SIONNA | {"tau": np.minimum(SIONNA["tau"], 0)}, "normalize_delays=False"),
        (SIONNA | {"theta_t": np.degrees(SIONNA["theta_t"])}, "theta_t .* degrees"),
        (SIONNA | {"a": SIONNA["a"] * np.nan}, "a is NaN"),
        (DEEPMIMO | {"phase": DEEPMIMO["phase"] * np.nan}, "phase is NaN"),
        (DEEPMIMO | {"aod_az": DEEPMIMO["aod_az"].T}, "aod_az .* swapped"),
    ],
)
def test_doubtful_tracer_arrays_are_refused(arrays, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.load_drops(arrays, GEOMETRY)


def test_a_drop_column_keeps_its_drops_apart(tmp_path):
    rows = [f"{drop},{user},{-80 - 20 * drop - user},0,0,90\n" for user in (0, 1) for drop in (0, 1, 2)]
    (tmp_path / "paths.csv").write_text("Drop," + HEADER + "".join(rows))
    gain = sfim.load_drops(tmp_path / "paths.csv", GEOMETRY).gain
    np.testing.assert_allclose(20 * gain.abs().log10(), [[[-80], [-81]], [[-100], [-101]], [[-120], [-121]]])
    (tmp_path / "paths.csv").write_text("Drop," + HEADER + "".join(rows[1:]))
    with pytest.raises(sfim.SfimError, match="from 1 to 2 users"):
        sfim.load_drops(tmp_path / "paths.csv", GEOMETRY)


def test_one_stray_byte_does_not_split_a_user(tmp_path):
    row = "Zoë,-90,0,0,90\n"
    (tmp_path / "paths.csv").write_bytes((HEADER + row).encode() + row.encode("cp1252"))
    with pytest.warns(sfim.SfimWarning, match="not UTF-8"):
        assert sfim.load_drops(tmp_path / "paths.csv", GEOMETRY, users=1).labels == (("Zoë",),)


def test_shuffling_keeps_every_receiver_and_follows_the_seed():
    def labels(seed):
        return sum(sfim.load_drops(SIONNA, GEOMETRY, placement=sfim.Placement(shuffle=True), seed=seed).labels, ())

    assert labels(1) == labels(1) != labels(2)
    assert sorted(map(int, labels(1))) == list(range(16))


def test_uneven_users_train_and_their_labels_stay_text(tmp_path, train):
    rows = "=1+1,-100,10,20,90\n007,,,,\n=1+1,-105,80,-30,80\nMar 3,-99,0,5,95\nMar 3,-80,0,170,90\nspare,-99,0,0,90\n"
    (tmp_path / "paths.csv").write_text(HEADER + rows)
    with pytest.warns(sfim.SfimWarning) as caught:
        run = train(f"drops.file='{tmp_path / 'paths.csv'}'", "drops.count=null")
    notes = " ".join(str(warning.message) for warning in caught)
    assert all(note in notes for note in ("1 of 5 paths leave behind", "1 of 4 receivers have no path", "last 1 of 4"))
    oracle.check_design(run.design)
    assert run.summary["paths_behind_surface"] == 1
    assert run.design["rate_bps_hz"][0, 1] == 0
    written = [line.split(",")[2] for line in (run.folder / "rates.csv").read_text().splitlines()[1:]]
    assert written == ["'=1+1", "'007", "'Mar 3"]
