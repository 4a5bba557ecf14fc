"""Runs and figures with pilots and moving users."""

import numpy as np
import oracle
import pytest
import torch
from helpers.estimating import broadside
from helpers.files import table
from helpers.runs import ONE_STEP, TINY, assert_same_design
from lightning.pytorch import Callback

import sfim_torch as sfim

PILOTS = ["scenario=broadside", "pilots.slots=6"]
LENS = [*PILOTS, "pilots.codebook=lens"]
MOVING = ["mobility.speed_mps=1", "mobility.delay_ms=0.5", "mobility.shape_delay_ms=9"]


def matched_filter(received, pilots):
    return sfim.Drops(channel=received.flatten(2) @ pilots.matrix().conj() / pilots.scale)


class Interrupt(Callback):
    def on_train_batch_end(self, *_):
        raise KeyboardInterrupt


@pytest.mark.parametrize("more", [[], ["physics.model=coupled", "solver=adam"]])
def test_the_design_holds_the_true_drops_and_the_summary_follows_from_the_files(train, more):
    run = train(*PILOTS, "pilots.coherence_symbols=90", *more)
    design = run.design
    geometry = design.geometry
    true = sfim.sample_drops(5, geometry, fading=broadside())
    assert torch.equal(design["gain"], true.gain)
    assert design["format_version"] == (2 if more else 1)
    oracle.check_design(design)
    estimates = dict(np.load(run.folder / "estimates.npz"))
    summary = run.summary
    assert summary["expected_sum_rate"] == pytest.approx(oracle.rates({**design, **estimates}).sum(1).mean())
    assert summary["net_sum_rate"] == pytest.approx(0.8 * summary["mean_sum_rate"])
    error = sfim.load_drops(run.folder / "estimates.npz", geometry, quiet=True).matrix(geometry) - true.matrix(geometry)
    assert summary["nmse_db"] == pytest.approx(20 * np.log10(float(error.norm() / true.matrix(geometry).norm())))
    stored = np.load(run.folder / "pilots.npz")
    assert stored["phase_rad"].shape == stored["offset_m"].shape == (6, 2, 12)
    assert stored["received"].shape == (5, 3, 6, 3)


def test_python_gives_the_design_of_the_command(train):
    run = train(*PILOTS, *MOVING, "solver=adam", "link.direction=uplink", "seed=4")
    geometry = sfim.Geometry.regular(layers=2, nx=4, nz=3, antennas=3, thickness=4)
    model = sfim.Uplink(sfim.Stack(geometry), power_dbm=40)
    design = sfim.optimize(
        model,
        sfim.sample_drops(5, geometry, fading=broadside(), seed=4),
        solver=sfim.Adam(iterations=20),
        pilots=sfim.Pilots(model, 6, prior=broadside(), seed=4),
        mobility=sfim.Mobility(speed_mps=1, delay_ms=0.5, shape_delay_ms=9),
        seed=4,
    )
    assert_same_design(design, run.design)


def test_a_resumed_run_in_other_batches_and_a_shorter_run_give_the_same_design(train):
    job = [*LENS, *MOVING, "solver=adam"]
    whole = train(*job, out="whole")
    with pytest.raises(KeyboardInterrupt):
        sfim.train([*TINY, *job, "drops.batch_size=2", f"out={whole.folder.with_name('cut')}"], callbacks=Interrupt())
    resumed = train(*job, "drops.batch_size=2", "resume=true", out="cut")
    assert_same_design(resumed.design, whole.design)
    assert resumed.summary["expected_sum_rate"] == whole.summary["expected_sum_rate"]
    assert torch.equal(train(*job, "drops.count=1").design["phase_rad"], whole.design["phase_rad"][:1])


@pytest.mark.slow
def test_two_processes_give_the_design_of_one(train):
    job = [*PILOTS, *MOVING]
    assert_same_design(train(*job, "trainer.devices=2", out="two").design, train(*job).design)


def test_a_runs_codebook_serves_another_if_its_stack_can_take_it(train, tmp_path):
    first = train(*LENS, "pilots.morph=true", "pilots.only=true", out="first")
    assert not (first.folder / "design.pt").exists()
    given = [*PILOTS, "pilots.only=true", f"pilots.codebook={first.folder / 'pilots.npz'}"]
    assert train(*given, "pilots.morph=true").summary["nmse_db"] == pytest.approx(first.summary["nmse_db"])
    refused = {
        "pilots.morph=false": "needs pilots.morph=true",
        "pilots.slots=5": r"expected \[pilots.slots, layers, atoms\]",
        "pilots.morph=true stack.max_offset=0.1": "offset_m is beyond",
        "pilots.morph=true hardware.phase_bits=2": "hardware cannot take",
    }
    for change, message in refused.items():
        with pytest.raises(sfim.SfimError, match=message):
            train(*given, *change.split(), out="refused")
    with pytest.raises(sfim.SfimError, match=r"would delete pilots\.codebook"):
        train(*given, "pilots.morph=true", "overwrite=true", out="first")


def test_only_a_runs_own_estimates_are_overwritten(train, tmp_path):
    mine = tmp_path / "run/estimates.npz"
    train(*LENS, "pilots.only=true")
    train(*ONE_STEP, "overwrite=true")
    assert not mine.exists()
    mine.write_text("mine")
    train(*ONE_STEP, "overwrite=true")
    with pytest.raises(sfim.SfimError, match=r"holds estimates\.npz, which no run there"):
        train(*LENS, "overwrite=true")
    assert mine.read_text() == "mine"


def test_with_a_file_the_run_says_which_prior_it_has(command, tmp_path):
    job = [*TINY, *LENS, "link.users=4", "pilots.only=true", f"drops.file={oracle.DATA / 'broadside_drops.npz'}"]
    assert "The prior is isotropic" in command("train", *job, "out=a").err
    assert "learnt from training.file" in command("train", *job, f"training.file={oracle.DATA / 'paper_drops.npz'}").err
    seen = command("train", *job, f"training.file={oracle.DATA / 'broadside_drops.npz'}", "out=b")
    assert "holds some of the drops" in seen.status


def test_an_estimator_is_named_as_a_function(train):
    run = train(*LENS, *ONE_STEP, "architecture=rsim", "pilots.estimator=test_csi_runs.matched_filter")
    stored = np.load(run.folder / "pilots.npz")
    expected = stored["received"].reshape(5, 3, -1) @ stored["matrix"].conj() / stored["scale"]
    np.testing.assert_allclose(np.load(run.folder / "estimates.npz")["channel"], expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("user.antennas=2", r"user\.\*"),
        ("link.subcarriers=2 link.bandwidth_mhz=10", "link.subcarriers"),
        ("physics.near_field=true", "physics.near_field"),
        ("physics.conserve_energy=true", "physics.conserve_energy"),
        ("shared=[offsets]", "do not go with shared"),
        ("errors.channel_nmse=0.1", "do not go with errors"),
        ("system=cell_free", "pilots.slots is a setting of the built-in link"),
        ("pilots.estimator=lmmse", "gives no directions"),
        ("pilots.estimator=lmmse architecture=rsim physics.model=coupled", "the users see all layers"),
        ("pilots.estimator=lmmse pilots.only=true pilots.morph=true", "without offsets"),
        ("pilots.estimator=least_squares architecture=rsim pilots.slots=3", "at least 4"),
        ("pilots.only=true errors.phase_deg=3", "do not go with errors"),
        ("pilots.estimator=test_csi_runs.matched_filter", "the result of pilots.estimator"),
        ("pilots.estimator=music", "must be paths"),
        ("pilots.codebook=dft", "trained, lens, random"),
        ("pilots.coherence_symbols=18", "leave nothing"),
        ("pilots.slots=null pilots.only=true", "needs pilots.slots"),
        ("fading=rayleigh architecture=rsim mobility.speed_mps=1", "has no paths"),
    ],
)
def test_what_is_left_out_is_refused_before_any_work(train, tmp_path, settings, message):
    with pytest.raises(sfim.SfimError, match=message):
        train(*PILOTS, *settings.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("pilots.power_dbm=3", "no effect without pilots.slots"),
        ("mobility.speed_mps=3", "no effect without mobility.delay_ms"),
        ("mobility.speed_mps=3 mobility.delay_ms=1 link.direction=uplink link.precoder=digital", "digital receiver"),
    ],
)
def test_a_note_says_what_has_no_effect_or_is_assumed(train, settings, message):
    with pytest.warns(sfim.SfimWarning, match=message):
        train(*ONE_STEP, *settings.split())


@pytest.mark.slow
def test_the_three_figures(command, drawn, tmp_path):
    values = ["figure.pilots.values=[2,8]", "figure.directions.values=[45,55]", "figure.mobility.values=[0,9]"]
    small = [item for item in TINY if not item.startswith("drops.count")] + ["drops.count=12"]
    assert not command("figures", "figure=[pilots,directions,mobility]", *values, *small).status
    for row in table(tmp_path / "figures/pilots.csv"):
        slots = f"pilots.slots={row['pilots.slots']}"
        job = [*small, "scenario=broadside", slots, f"architecture={row['architecture']}", "overwrite=true", "out=one"]
        summary = sfim.train(job).summary
        share = 1 - 3 * int(row["pilots.slots"]) / 1000
        assert float(row["net_sum_rate"]) == pytest.approx(share * summary["mean_sum_rate"])
        assert float(row["nmse_db"]) == pytest.approx(summary["nmse_db"])
    assert [axis.get_ylabel() for axis in drawn["pilots"].axes] == ["Net sum rate (bit/s/Hz)", "NMSE (dB)"]
    low, high = table(tmp_path / "figures/directions.csv")[:2]
    assert float(high["pilot_snr_db"]) - float(low["pilot_snr_db"]) == pytest.approx(10)
    bound = drawn["directions"].axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(bound[0], [float(low["pilot_snr_db"]), float(low["direction_bound"])])
    still, fast = table(tmp_path / "figures/mobility.csv")[2:4]
    assert float(fast["mean_sum_rate"]) < float(still["mean_sum_rate"])
    assert not command("figures", "config=figures", "figure=directions", "figure.directions.font_size=9").status
    np.testing.assert_allclose(drawn["directions"].axes[0].lines[1].get_xydata(), bound)
