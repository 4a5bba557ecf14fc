import csv

import numpy as np
import oracle
import pytest
import torch
from helpers.models import drops_for, small_link
from helpers.own_code import Recorder
from helpers.runs import TINY
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from lightning.pytorch.loggers import CSVLogger

import sfim_torch as sfim


def logged(folder, name):
    with next(folder.rglob("metrics.csv")).open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_callbacks_and_loggers_from_python(tmp_path):
    recorder = Recorder()
    saver = ModelCheckpoint(tmp_path / "own", every_n_train_steps=1, save_top_k=-1)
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
    overrides = overrides.replace("L", "lightning.pytorch.loggers.CSVLogger").replace(
        "C,", "helpers.own_code.Recorder,"
    )
    assert not command("train", *TINY, "out=a", *overrides.replace("=C ", "=helpers.own_code.Recorder ").split()).status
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


QUICK = sfim.Adam(iterations=15)


class Common(sfim.SfimModule):
    def training_step(self, drops):
        return -self(drops).sum()

    def test_step(self, drops):
        self.solved = sfim.optimize(small_link(), drops, solver=QUICK)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


def trainer_with(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    return Trainer(max_epochs=4, accelerator="cpu", **quiet, **options)


def loader_for(model):
    return torch.utils.data.DataLoader(drops_for(model, 6), batch_size=3)


def test_lightnings_half_precision_is_refused():
    with pytest.raises(sfim.SfimError, match="not in torch.bfloat16"):
        trainer_with(precision="bf16-true").fit(Common(small_link()), loader_for(small_link()))


@pytest.mark.parametrize("options", [{"precision": "64-true"}, {"precision": "bf16-mixed"}, {"callbacks": "averaging"}])
def test_a_users_own_trainer_raises_the_rates(options):
    module = Common(small_link())
    drops = drops_for(module.model, 6)
    before = module(drops).sum()
    options = {"callbacks": [WeightAveraging()]} if "callbacks" in options else options
    trainer_with(**options).fit(module, loader_for(module.model))
    assert module(drops).sum() > 1.5 * before


def test_a_run_refuses_a_callback_that_takes_over_the_weights(tmp_path):
    with pytest.raises(sfim.SfimError, match="WeightAveraging has no meaning in a run"):
        sfim.train([*TINY, f"out='{tmp_path / 'run'}'"], callbacks=[WeightAveraging()])


def test_optimize_works_in_lightnings_test_step():
    module = Common(small_link())
    trainer_with().test(module, loader_for(module.model), verbose=False)
    oracle.check_design(module.solved)


def test_a_callback_hears_every_step_and_changes_no_result(train, tmp_path):
    class Listener(Callback):
        seen = ()

        def on_after_backward(self, *_):
            self.seen += ("backward",)

        def on_before_optimizer_step(self, trainer, module, optimizer):
            self.seen += (all(x.grad is not None for x in optimizer.param_groups[0]["params"]),)

    runs = [
        train("solver=adam"),
        sfim.train([*TINY, "solver=adam", f"out='{tmp_path}/b'"], callbacks=(one := Listener())),
    ]
    assert one.seen == ("backward", True, True, True) * 20
    assert torch.equal(*(run.design["phase_rad"] for run in runs))
    assert [torch.load(run.folder / "checkpoints/last.ckpt")["global_step"] for run in runs] == [60, 60]
