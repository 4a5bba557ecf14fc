"""A user's solver, objective, callbacks and loggers."""

import csv
import shutil

import numpy as np
import oracle
import pytest
import torch
from conftest import TINY, drops_for, small_geometry, small_link, table
from jobs import SHORT_TRAINING
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import sfim_torch as sfim


def climb(problem, start, iterations=20, rate=0.05):
    """Projected gradient ascent, with nothing but `value` and `project`."""
    for _ in range(iterations):
        start = sfim.Variables(*(value.detach().requires_grad_() for value in start))
        slopes = torch.autograd.grad(problem.value(start).sum(), start, materialize_grads=True)
        start = problem.project(sfim.Variables(*(x + rate * g for x, g in zip(start, slopes, strict=True))))
    return start


def failing(problem, start):
    return {}["missing"]


CLIMB = "solver._target_=test_own_pieces.climb"


def test_a_function_is_a_solver_in_python_and_in_a_run(train):
    model = sfim.Downlink(sfim.Stack(small_geometry(layers=2, nx=4, nz=3, antennas=3, thickness=4)), power_dbm=40)
    design = sfim.optimize(model, drops_for(model, 5), solver=climb)
    oracle.check_design(design)
    run = train(CLIMB, "drops.batch_size=2")
    torch.testing.assert_close(run.design["rate_bps_hz"], design["rate_bps_hz"], atol=1e-3, rtol=0)
    start, end = np.load(run.folder / "history.npz")["sum_rate"].T
    assert (end > start).all() and end == pytest.approx(oracle.rates(design).sum(1), abs=1e-3)


def test_built_in_solvers_are_such_functions_and_can_be_chained(train):
    assert torch.equal(
        train("solver._target_=sfim_torch.Adam", out="a").design["phase_rad"], train("solver=adam").design["phase_rad"]
    )
    model, adam = small_link(), sfim.Adam(iterations=15)
    alone = sfim.optimize(model, drops_for(model), solver=adam)
    chained = sfim.optimize(
        model, drops_for(model), solver=lambda problem, start: sfim.Paper(iterations=5)(problem, adam(problem, start))
    )
    assert (oracle.rates(chained).sum(1) > oracle.rates(alone).sum(1)).all()


def test_the_problem_gives_the_objective_and_the_constraints():
    hardware = sfim.Hardware(phase_bits=2, offset_levels=5, max_step=0.3)
    model, kept = small_link(hardware=hardware).double(), {}

    def solver(problem, start):
        generator = torch.Generator().manual_seed(0)
        wild = sfim.Variables(*(torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in start))
        result = problem.project(wild)
        kept["value"] = problem.value(result)
        doubled = result.take(torch.arange(4).repeat_interleave(2))
        assert torch.equal(problem.value(doubled)[1::2], kept["value"])
        return result

    design = sfim.optimize(
        model, drops_for(model), solver=solver, objective=sfim.WeightedSumRate([1, 2, 3], min_rate=0.1)
    )
    oracle.check_design(design)
    rates = oracle.rates(design)
    np.testing.assert_allclose(kept["value"], rates @ [1, 2, 3] - 5 * (0.1 - rates).clip(min=0).sum(1), atol=1e-9)


def test_a_result_that_breaks_the_limits_is_moved_inside_them_with_a_note():
    free, coarse = small_link(), small_link(hardware=sfim.Hardware(phase_bits=1))
    found = sfim.optimize(free, drops_for(free), solver=sfim.Adam(iterations=40)).variables()
    with pytest.warns(sfim.SfimWarning, match="broke the hardware's limits"):
        oracle.check_design(sfim.optimize(coarse, drops_for(free), solver=lambda problem, start: found))
    for result, message in (
        (None, "not a NoneType"),
        (found.take(slice(2)), "2 rows for 4 drops"),
        (found._make(x.numpy() for x in found), "not a ndarray"),
    ):
        with pytest.raises(sfim.SfimError, match=f"solver's result.*{message}"):
            sfim.optimize(free, drops_for(free), solver=lambda problem, start, result=result: result)


def test_optimize_says_what_it_could_not_do():
    model = small_link()
    spoil = torch.tensor([1, 1, torch.nan, 1])[:, None, None]
    with pytest.warns(sfim.SfimWarning, match="1 of 4 drops went non-finite .2."):
        sfim.optimize(model, drops_for(model), solver=lambda _, start: start._replace(phases=start.phases * spoil))
    model.stack.layers[0].phase.requires_grad_(False)
    with pytest.warns(sfim.SfimWarning, match="requires_grad=False"):
        sfim.optimize(model, drops_for(model), solver=sfim.Adam(iterations=1))


def test_an_own_solver_cannot_move_shared_blocks(train):
    design = train(CLIMB, "shared=[offsets]", "errors.phase_deg=2", "solver.iterations=2", *SHORT_TRAINING).design
    oracle.check_design(design)
    assert design["offset_m"].any() and (design["offset_m"] == design["offset_m"][0]).all()


@pytest.mark.slow
def test_an_own_solver_beside_built_in_ones_in_a_sweep(command, tmp_path):
    assert not command("train", "-m", *TINY, "solver=adam,custom", CLIMB, "solver.rate=0.01", "out=s").status
    rows = table(tmp_path / "s/results.csv")
    assert [row["solver"] for row in rows] == ["adam", "custom"]
    for row, overrides in zip(rows, (["solver=adam"], [CLIMB, "solver.rate=0.01"]), strict=True):
        single = sfim.train([*TINY, *overrides, f"out={row['solver']}"]).summary
        assert (float(row["mean_sum_rate"]), float(row["ci95"])) == (single["mean_sum_rate"], single["ci95"])


@pytest.mark.slow
def test_a_figure_is_redone_when_the_users_solver_changes(command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    arguments = ["figure=custom", "figure.custom.curves=[rsim]", "figure.custom.values=[20]", "quick=true"]
    for count, comment in enumerate(("first", "second"), 1):
        (tmp_path / "idle.py").write_text(f"def solve(problem, start):\n    return start  # {comment}\n")
        assert not command("figures", *arguments, "solver._target_=idle.solve").status
        assert len(list(tmp_path.glob("figures/points/*"))) == count


def test_a_fault_in_a_users_solver_is_one_line_that_points_at_it(command):
    status = command("train", *TINY[:7], "solver._target_=test_own_pieces.failing", "out=a").status
    assert "test_own_pieces.py, line" in status and "KeyError: 'missing'" in status and "\n" not in status


@pytest.mark.parametrize("solver", [sfim.Adam(iterations=300), sfim.Search(iterations=300), sfim.Paper()], ids=repr)
def test_energy_efficiency_finds_the_closed_form_power_far_below_the_budget(solver):
    model = sfim.Downlink(
        sfim.Stack(small_geometry(layers=1, antennas=1), "rsim"), power_dbm=60, noise_dbm=-130
    ).double()
    drops = drops_for(model, 3)
    design = sfim.optimize(
        model, drops, solver=solver, objective=lambda rates, power_w: rates.sum(1) / (power_w.sum(1) + 1)
    )
    feed = model.stack.waves(torch.ones(1, 1, 1, dtype=torch.complex128))[0].field.detach()
    gain = (drops.matrix(model.stack.geometry) * feed).abs().sum(2).numpy() ** 2 / model.noise_w
    powers = np.geomspace(1e-3, 1e3, 4000)
    best = (np.log2(1 + gain * powers) / (powers + 1)).max(1)
    reached = oracle.rates(design).sum(1) / (design["power_w"].sum(1).numpy() + 1)
    np.testing.assert_allclose(reached, best, rtol=0.1 if isinstance(solver, sfim.Paper) else 2e-3)


def test_an_objective_class_gets_what_it_asks_for():
    seen = {}

    class Watching(sfim.Objective):
        def value(self, rates, power_w, received=None):
            seen.update(rates=rates, power_w=power_w, received=received)
            return rates.sum(1)

    model = small_link(precoder="digital").double()
    design = sfim.optimize(model, drops_for(model), solver=sfim.Adam(iterations=3), objective=Watching())
    np.testing.assert_allclose(seen["power_w"], design["power_w"])
    np.testing.assert_allclose(sfim.user_rates(seen["received"]), oracle.rates(design))
    for objective, message in (
        (lambda rates, snr: snr, "snr has no value"),
        (lambda received: received, "rates first"),
    ):
        with pytest.raises(sfim.SfimError, match=message):
            sfim.optimize(model, drops_for(model), objective=objective)


class Recorder(Callback):
    def __init__(self, file=None):
        self.file, self.steps, self.rates = file, [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.steps.append(optimizer.param_groups[0]["params"][0].grad.shape[1])

    def on_train_batch_end(self, trainer, module, outputs, *_):
        if "drops" in outputs:
            assert isinstance(module, sfim.SfimModule)
            self.rates += module(outputs["drops"]).sum(1).tolist()

    def on_train_end(self, *_):
        if self.file:
            np.save(self.file, self.rates)


def logged(folder, name):
    with next(folder.rglob("metrics.csv")).open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_callbacks_and_loggers_from_python(tmp_path):
    recorder, saver = Recorder(), ModelCheckpoint(tmp_path / "own", every_n_train_steps=1, save_top_k=-1)
    overrides = [*TINY, "solver=adam", "drops.batch_size=3", f"out='{tmp_path / 'a'}'"]
    run = sfim.train(overrides, callbacks=[recorder, saver], logger=CSVLogger(tmp_path / "log"))
    assert recorder.steps == [12, 3, 12] * 40
    assert recorder.rates == pytest.approx(oracle.rates(run.design).sum(1), abs=1e-4)
    assert logged(tmp_path / "log", "result/mean_sum_rate") == [run.summary["mean_sum_rate"]]
    unfinished = sfim.SfimModule.load_from_checkpoint(tmp_path / "own/epoch=0-step=60.ckpt")
    assert unfinished.design is None
    assert unfinished(run.design.drops[:3]).sum(1).tolist() == pytest.approx(recorder.rates[:3], abs=1e-4)


@pytest.mark.parametrize(
    "overrides",
    [
        "trainer.logger._target_=L trainer.callbacks.mine._target_=C trainer.callbacks.mine.file=rates.npy",
        "trainer.logger=[{_target_:L,name:other}] trainer.callbacks=[{_target_:C,file:rates.npy}]",
    ],
)
def test_callbacks_and_loggers_by_target(command, tmp_path, overrides):
    overrides = overrides.replace("L", "lightning.pytorch.loggers.CSVLogger").replace("C,", "test_own_pieces.Recorder,")
    assert not command("train", *TINY, "out=a", *overrides.replace("=C ", "=test_own_pieces.Recorder ").split()).status
    assert logged(tmp_path / "a", "all_drops/sum_rate")[-1] == pytest.approx(np.load(tmp_path / "rates.npy").mean())
    assert list(tmp_path.glob("a/tensorboard/events*"))


@pytest.mark.parametrize("name", ["release_1.ckpt", "release_1_runs/finished/checkpoints/last.ckpt", None])
def test_a_checkpoint_loads_into_the_public_module(train, name):
    path = oracle.DATA / name if name else train("trainer.precision=64").folder / "checkpoints/last.ckpt"
    module = sfim.SfimModule.load_from_checkpoint(path)
    rates = module(module.design.drops).detach()
    np.testing.assert_allclose(rates, oracle.rates(sfim.load_design(path)), atol=1e-4 if name else 1e-9)


def test_a_users_own_trainer_fits_a_subclass_on_a_data_loader(tmp_path):
    class Common(sfim.SfimModule):
        def training_step(self, drops):
            return -self(drops).sum()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    module = Common(small_link())
    drops = drops_for(module.model, 6)
    before = module(drops).sum()
    trainer = Trainer(
        max_epochs=5, logger=False, enable_progress_bar=False, default_root_dir=tmp_path, accelerator="cpu"
    )
    trainer.fit(module, torch.utils.data.DataLoader(drops, batch_size=3))
    loaded = Common.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    torch.testing.assert_close(loaded(drops), module(drops), atol=1e-4, rtol=0)
    assert module(drops).sum() > before


def test_an_unfinished_checkpoint_of_the_first_release_loads_into_a_given_model(tmp_path):
    runs = shutil.copytree(oracle.DATA / "release_1_runs", tmp_path / "runs")
    design, path = sfim.load_design(runs / "finished"), runs / "interrupted/checkpoints/last.ckpt"
    with pytest.raises(sfim.SfimError, match="pass model="):
        sfim.SfimModule.load_from_checkpoint(path)
    module = sfim.SfimModule.load_from_checkpoint(path, model=design.model())
    np.testing.assert_allclose(module(design.drops[2:4]).detach(), oracle.rates(design)[2:4], atol=1e-4)
