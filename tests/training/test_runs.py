import errno
import os
import signal
import subprocess
import time

import numpy as np
import oracle
import pytest
import torch
import yaml
from helpers.runs import ONE_STEP, TRAIN, assert_same_design
from jobs import SHORT_TRAINING
from oracle import DATA
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sfim_torch as sfim
from sfim_torch.training.folder import RunFolder, locked


def test_a_run_folder_is_complete(train):
    run = train("trainer.logger=true", "solver=adam", "drops.batch_size=2")
    design = run.design
    summary = run.summary
    oracle.check_design(design)
    sums = oracle.rates(design).sum(1)
    assert (summary["drops"], summary["mean_sum_rate"]) == (5, pytest.approx(sums.mean()))
    assert summary["ci95"] == pytest.approx(2.776445 * sums.std(ddof=1) / 5**0.5)
    history = np.load(run.folder / "history.npz")["sum_rate"]
    assert history.shape == (5, 21)
    assert history[:, -1] == pytest.approx(sums, rel=1e-4)
    assert yaml.safe_load((run.folder / "config.yaml").read_text())["link"]["antennas"] == 3

    checkpoint = torch.load(run.folder / "checkpoints/last.ckpt", weights_only=True)
    assert len(checkpoint["optimizer_states"]) == 3
    assert checkpoint["global_step"] == 3 * 20 * 3
    assert checkpoint["state_dict"]["model.stack.layers.1.phase"].shape == (5, 12)
    assert_same_design(sfim.load_design(run.folder / "checkpoints/last.ckpt"), design)

    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    assert [event.value for event in events.Scalars("all_drops/sum_rate")] == pytest.approx(history.mean(0))
    assert {"live_user_rate/user_3_of_3", "live_power_w/user_1_of_3"} <= set(events.Tags()["scalars"])
    assert set(events.Tags()["images"]) == {f"drop_0/{q}_layer_{i}" for q in ("offsets", "phases") for i in (1, 2)}
    assert events.PluginTagToContent("hparams")


def test_the_command_line_and_python_find_the_same_design(train):
    design = train("drops.batch_size=2").design
    model = sfim.Downlink(
        sfim.Stack(sfim.Geometry.regular(layers=2, nx=4, nz=3, antennas=3, thickness=4)), power_dbm=40
    )
    drops = sfim.sample_drops(5, model.stack.geometry)
    assert_same_design(sfim.optimize(model, drops, solver=sfim.Search(iterations=20)), design)


@pytest.mark.parametrize(
    "overrides",
    [
        "solver=paper solver.backtracking=false solver.offset_step=0.01 solver.power_step=0.01",
        "solver=paper objective=max_min link.precoder=digital link.antennas=5 trainer.precision=64",
        "scenario=broadside objective=weighted objective.weights=[1,2,3] architecture=[shift,morph]",
        "scenario=icc2023 objective=proportional_fair physics.backend=batched",
        "link.users=1 stack.layers=1 stack.nx=1 stack.nz=1 drops.count=1",
        "solver=adam solver.iterations=0 hardware.phase_bits=1 hardware.offset_levels=2",
        "stack.max_offset=0 physics.backend=reference errors.channel_nmse=0.1",
        "stack.thickness=1.5 hardware.min_clearance=0.3 hardware.max_step=0.1",
        f"drops.file='{DATA / 'street_canyon_sionna.npz'}'",
        f"drops.file='{DATA / 'small_design.npz'}' drops.count=null link.users=4",
        "objective._target_=helpers.own_code.first_user +objective.scale=2.0 objective.min_rate=0.01",
    ],
)
def test_configurations_give_valid_designs(train, overrides):
    oracle.check_design(train(*overrides.split()).design)


@pytest.mark.slow
def test_the_icc2023_setting_beats_its_authors_program(tmp_path):
    run = sfim.train(["scenario=icc2023", f"drops.file='{DATA / 'icc2023_channels.mat'}'", f"out='{tmp_path}'"])
    theirs = np.load(DATA / "icc2023_design.npz")
    for name in ("gap_m", "max_power_w", "noise_w", "atom_area_m2", "channel"):
        np.testing.assert_allclose(run.design[name], theirs[name], rtol=1e-12, atol=1e-17)
    # In its authors' program the feed runs along the atom index that counts fastest.
    half = 299792458 / 28e9 / 2
    atoms = np.array([(n % 10 - 4.5, n // 10 - 4.5) for n in range(100)]) * half
    feed = np.array([(k - 1.5, 0) for k in range(4)]) * half
    in_their_layout = oracle.rates(dict(run.design) | {"atom_xz_m": atoms, "antenna_xz_m": feed})
    np.testing.assert_allclose(in_their_layout, run.design["rate_bps_hz"], atol=1e-8)
    assert oracle.rates(run.design).sum(1).mean() >= 16.3


@pytest.mark.parametrize("shared", ["offsets", "phases", "power", "offsets,phases,power"])
def test_shared_blocks_are_the_same_for_all_drops_and_no_others_are(train, shared):
    run = train(f"shared=[{shared}]", "hardware.phase_bits=3", "drops.batch_size=3", *SHORT_TRAINING)
    design = run.design
    oracle.check_design(design)
    for block, name in (("offsets", "offset_m"), ("phases", "phase_rad"), ("power", "power_w")):
        assert bool((design[name] == design[name][0]).all()) == (block in shared) == (block in design.shared)
    assert len(run.summary["validation_objective"]) == 3


@pytest.mark.slow
def test_energy_that_the_model_creates_is_reported_or_capped(train):
    deep = ["stack.layers=8", "stack.thickness=10", "stack.nx=8", "stack.nz=8", "solver.iterations=150"]
    with pytest.warns(sfim.SfimWarning, match="more power than went in"):
        assert train(*deep).summary["output_power_ratio"] > 1
    capped = train(*deep, "physics.conserve_energy=true", "link.power_dbm=25", out="capped")
    for drop in range(5):
        energies = oracle.cascade(oracle.fields_of(capped.design), drop)[1]
        assert (energies[1:] <= energies[:-1] * (1 + 1e-12)).all()
    f = oracle.fields_of(capped.design)
    gains = []
    for drop in range(5):
        served = f["rate_bps_hz"][drop] > 0.01
        field = oracle.cascade(f, drop)[2][:, served] / np.sqrt(f["power_w"][drop, served])
        gains.append(np.linalg.norm(field, 2) ** 2)
    assert capped.summary["max_stream_gain"] == pytest.approx(max(gains))
    assert max(gains) > 1
    assert [message[:40] for message in capped.summary["warnings"]] == ["The cap bounds only the streams' total p"]


def test_a_run_that_serves_nobody_says_so(train):
    with pytest.warns(sfim.SfimWarning, match="No user is served"):
        train("link.noise_dbm=104")


def test_drops_that_miss_the_floor_are_reported(train):
    with pytest.warns(sfim.SfimWarning, match="5 of 5 drops miss the floor"):
        assert train("objective.min_rate=30", *ONE_STEP).summary["drops_below_min_rate"] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("solver", "logger"), [("paper", "false"), ("adam", "false"), ("search", "true")])
def test_a_drop_that_goes_non_finite_spoils_no_other(train, tmp_path, solver, logger):
    job = [f"solver={solver}", "solver.iterations=12"]
    clean = train(*job).design
    arrays = {name: value.clone() for name, value in clean.drops.arrays().items()}
    arrays["gain"][2] *= 1e30
    np.savez(tmp_path / "drops.npz", **arrays)
    with pytest.warns(sfim.SfimWarning, match=r"1 of 5 drops went non-finite \(2\)"):
        run = train(*job, f"drops.file='{tmp_path / 'drops.npz'}'", f"trainer.logger={logger}", out="spoilt")
    others = [0, 1, 3, 4]
    assert torch.equal(run.design["phase_rad"][others], clean["phase_rad"][others])
    assert run.summary["mean_sum_rate"] == pytest.approx(clean["rate_bps_hz"][others].sum(1).mean().item())


def test_a_run_is_never_overwritten_unasked(train, tmp_path):
    first = train()
    before = first.folder.joinpath("design.pt").read_bytes()
    with pytest.raises(sfim.SfimError, match="already holds a run"):
        train()
    with pytest.raises(sfim.SfimError, match="stack.nx was 4, now 5; seed was 0, now 1"):
        train("resume=true", "seed=1", "stack.nx=5")
    with pytest.raises(sfim.SfimError, match="objective._target_ was None"):
        train("resume=true", "objective._target_=helpers.own_code.first_user")
    with pytest.raises(sfim.SfimError, match="would delete warm_start"):
        train("overwrite=true", f"warm_start='{first.folder}'")
    with locked(first.folder), pytest.raises(sfim.SfimError, match="another process"):
        train("overwrite=true")
    assert train("resume=true").summary == first.summary
    assert first.folder.joinpath("design.pt").read_bytes() == before
    assert train("overwrite=true", "drops.count=2").summary["drops"] == 2
    (tmp_path / "config.yaml").write_text("the user's own")
    with pytest.raises(sfim.SfimError, match="config.yaml, but not from a run"):
        train("overwrite=true", out=".")


def test_resuming_on_a_changed_input_file_is_refused(train, tmp_path):
    path = tmp_path / "drops.npz"
    arrays = sfim.sample_drops(5, sfim.Geometry.regular(), users=3).arrays()
    np.savez(path, **arrays)
    train(f"drops.file='{path}'", *ONE_STEP)
    np.savez(path, **arrays | {"gain": 2 * arrays["gain"]})
    with pytest.raises(sfim.SfimError, match="drops.file was"):
        train(f"drops.file='{path}'", *ONE_STEP, "resume=true")


@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_loses_no_finished_work(train, tmp_path, monkeypatch):
    job = ["drops.batch_size=3", "solver=adam", "solver.iterations=4", "shared=[offsets]", *SHORT_TRAINING]
    job += ["training.rounds=2", "training.steps=4"]
    writes = []
    fsync = os.fsync
    monkeypatch.setattr(os, "fsync", writes.append)
    expected = train(*job).design
    for failing in range(len(writes)):
        count = iter(range(len(writes)))

        def full(descriptor, count=count, failing=failing):
            if next(count) >= failing:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(sfim.SfimError, match="cannot write .* No space left"):
            train(*job, out=f"full{failing}")
        assert not list((tmp_path / f"full{failing}").rglob("*.partial"))
        monkeypatch.setattr(os, "fsync", fsync)
        assert_same_design(train(*job, "resume=true", out=f"full{failing}").design, expected)


@pytest.mark.parametrize(("number", "devices"), [(signal.SIGINT, 1), (signal.SIGKILL, 1), (signal.SIGTERM, 2)])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_design(train, tmp_path, monkeypatch, number, devices):
    job = ["drops.count=10", "drops.batch_size=1", "solver=adam", "solver.iterations=80"]
    out = tmp_path / "run"
    command = [*TRAIN, *job, f"out='{out}'", f"trainer.devices={devices}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=_default_interrupt) as process:
        while len(list(out.glob("progress/drops-*.pt"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        errors = process.communicate()[1]
    assert process.returncode
    assert "Traceback" not in errors
    assert not (out / "summary.json").exists()
    assert ("resume=true" in errors) == (number != signal.SIGKILL)

    expected = train(*job, out="plain").design
    kept = RunFolder(out).finished_drops()
    solved = []
    save = RunFolder.save_batch
    monkeypatch.setattr(RunFolder, "save_batch", lambda *args: solved.extend(args[1]) or save(*args))
    assert_same_design(train(*job, "resume=true").design, expected)
    assert len(kept) >= 2
    assert sorted([*kept, *solved]) == list(range(10))


def _default_interrupt():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background shell starts its jobs with SIGINT ignored


def test_pitch_gaps_and_feed_from_the_command_line(train):
    overrides = "stack.atom_spacing=[0.6,0.45] stack.gaps=[1.5,2.5] link.antenna_grid=[3,2] link.precoder=digital"
    run = train(*overrides.split(), *ONE_STEP)
    oracle.check_design(run.design)
    atoms, feed, gaps = (run.design[n].numpy() * 28e9 / 299792458 for n in ("atom_xz_m", "antenna_xz_m", "gap_m"))
    np.testing.assert_allclose(atoms - atoms[0], [(0.6 * x, 0.45 * z) for z in range(3) for x in range(4)], atol=1e-12)
    np.testing.assert_allclose(
        feed - atoms.mean(0), [(x, z) for z in (-0.25, 0.25) for x in (-0.5, 0, 0.5)], atol=1e-12
    )
    assert gaps == pytest.approx([1.5, 2.5])
    assert run.summary["version"] == sfim.__version__
