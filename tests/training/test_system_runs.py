"""A user's system under the commands."""

import jobs
import pytest
import torch
from helpers.files import table
from helpers.own_systems import Restated, small_setup
from helpers.runs import ONE_STEP, TINY, summary_in
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sfim_torch as sfim

pytestmark = pytest.mark.slow  # every test here makes whole runs

RESTATED = "system._target_=helpers.own_systems.Restated"
NEAREST = "system._target_=helpers.own_systems.Nearest"
QUIET = ["trainer.logger=false", "trainer.enable_progress_bar=false", "trainer.accelerator=cpu"]


class StopAfterOneBatch(Callback):
    def on_train_batch_end(self, trainer, module, outputs, *_):
        trainer.should_stop = "indices" in outputs


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = f"out='{tmp_path_factory.mktemp('restated')}'"
    return sfim.train([*TINY, RESTATED, "system.price=2", "hardware.phase_bits=3", "trainer.logger=true", out])


def test_the_command_and_python_find_the_same_solution(run):
    system = Restated(small_setup("hardware.phase_bits=3"), price=2)
    assert sfim.optimize(system, system.sample(5, 0), solver=sfim.Search(iterations=20)) == run.solution


def test_the_run_folder_has_each_quantitys_mean_and_curves(run):
    solution = run.solution
    assert run.summary["mean_sum_rate"] == pytest.approx(float(solution["rates"].sum(1).mean()))
    assert run.summary["mean_cost"] == pytest.approx(float(solution["cost"].mean()))
    assert [float(row["cost"]) for row in table(run.folder / "quantities.csv")] == solution["cost"].tolist()
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    assert events.Scalars("all_drops/sum_rate")[-1].value == pytest.approx(run.summary["mean_sum_rate"], rel=1e-4)
    assert "drop_0/stack_phases_layer_1" in events.Tags()["images"]


def test_a_checkpoint_loads_into_the_system_or_without_code(run):
    path = run.folder / "checkpoints/last.ckpt"
    assert sfim.load_solution(path) == run.solution
    with pytest.raises(sfim.SfimError, match="pass model="):
        sfim.SfimModule.load_from_checkpoint(path)
    module = sfim.SfimModule.load_from_checkpoint(path, model=Restated(small_setup("hardware.phase_bits=3")))
    torch.testing.assert_close(module(module.solution.data)["rates"].double(), run.solution["rates"], rtol=0, atol=1e-3)


def test_a_stack_is_exported_and_the_results_are_shown_without_code(run, command, tmp_path):
    design = f"design='{run.folder}'"
    assert not command("export", design, "stack=stack", "to=one.npz").status
    assert torch.equal(sfim.load_arrays("one.npz")["phase_rad"], run.solution.stacks["stack"]["phase_rad"])
    assert "its stacks are stack" in command("export", design, "stack=other", "to=two.npz").status
    assert "Mean cost" in command("evaluate", design, "out=shown").out
    assert summary_in(tmp_path / "shown")["mean_cost"] == run.summary["mean_cost"]
    assert "cannot be rated without its code" in command("evaluate", design, "errors.phase_deg=3").status


def test_a_stored_config_runs_again(run, tmp_path):
    again = sfim.train([f"config='{run.folder}'", f"out='{tmp_path}'", "trainer.logger=false"])
    assert again.solution == run.solution


@pytest.mark.parametrize("name", list(jobs.SYSTEMS))
def test_each_shipped_system_runs(command, name):
    done = command("train", *jobs.merged(jobs.BASE, jobs.SYSTEMS[name], *ONE_STEP, *QUIET), "out=run")
    assert not done.status
    assert sfim.load_solution("run").objective.isfinite().all()


@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_resumed_run_gives_the_same_solution(train, tmp_path, devices):
    job = [RESTATED, "shared=[offsets,amplitudes]", "drops.batch_size=2", *jobs.SHORT_TRAINING, "training.steps=4"]
    job += ["solver=adam", "solver.iterations=4"]
    whole = train(*job).solution
    assert (whole.parameters["amplitudes"].diff(dim=0) == 0).all()
    with pytest.raises(sfim.SfimError, match="stopped early"):
        sfim.train([*TINY, *job, f"out='{tmp_path / 'resumed'}'"], callbacks=StopAfterOneBatch())
    assert train(*job, "resume=true", f"trainer.devices={devices}", out="resumed").solution == whole


def test_resuming_on_other_data_is_refused(tmp_path, monkeypatch):
    job = [NEAREST, *QUIET, *ONE_STEP, "drops.count=4", "drops.batch_size=2", f"out='{tmp_path}'"]
    with pytest.raises(sfim.SfimError, match="stopped early"):
        sfim.train(job, callbacks=StopAfterOneBatch())
    monkeypatch.setattr("helpers.own_systems.Nearest.sample", lambda self, count, seed: torch.rand(count, 3))
    with pytest.raises(sfim.SfimError, match="sample now gives other data"):
        sfim.train([*job, "resume=true"])


def test_a_sweep_lists_a_systems_quantities(command, tmp_path):
    assert not command("train", "-m", NEAREST, "system.size=2,5", *QUIET, *ONE_STEP, "out=sweep").status
    rows = table(tmp_path / "sweep/results.csv")
    assert [row["system.size"] for row in rows] == ["2", "5"]
    assert float(rows[1]["mean_first"]) == summary_in(tmp_path / "sweep/system.size-5")["mean_first"]


def test_a_figure_sweeps_a_systems_own_key_and_draws_its_quantity(command, drawn, tmp_path):
    axes = ["figure=custom", "figure.custom.x=system.price", "figure.custom.values=[1,3]"]
    axes += ["figure.custom.curves=[rsim]", "figure.custom.metric=mean_cost"]
    assert not command("figures", *TINY, *ONE_STEP, RESTATED, *axes, "out=f").status
    assert [float(row["mean_cost"]) for row in table(tmp_path / "f/custom.csv")] == pytest.approx([2, 4], abs=0.1)
    assert drawn["custom"].axes[0].get_ylabel() == "Mean cost"
    refused = command("figures", *TINY, RESTATED, *axes, "figure.custom.metric=mean_cots", "out=g")
    assert "should be one of mean_objective, mean_sum_rate" in refused.status


def test_a_figure_over_a_setting_that_the_system_never_asks_for_is_refused(command):
    refused = command("figures", NEAREST, "figure=custom", "figure.custom.metric=mean_first", "out=f")
    assert "it varies architecture and link.power_dbm, for which the system never asks" in refused.status


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([NEAREST, "system.sise=2"], "it takes system.size, system.dtype"),
        (["system._target_=torch.nn.ReLU"], "must give an sfim.System, not a ReLU"),
        (["system._target_=sfim_torch.System"], "needs a method sample"),
        (["system.stations=2"], "the built-in link has none"),
        ([RESTATED, "link.subcarriers=4", "link.bandwidth_mhz=100"], "is a setting of the built-in link"),
        ([RESTATED, "objective=min_power", "objective.min_rate=1"], "asks for power_w"),
        (["system=cellfree"], "cell_free"),
        (["system=mine.Mine"], "system._target_=mine.Mine"),
    ],
)
def test_wrong_settings_end_the_command_with_the_cause(command, tmp_path, overrides, message):
    done = command("train", *overrides, *QUIET, "out=run")
    assert message in done.status
    assert not (tmp_path / "run").exists()


def test_a_setting_that_the_system_never_asks_for_gets_a_note(tmp_path):
    with pytest.warns(sfim.SfimWarning, match="stack.layers has no effect: Nearest does not ask"):
        sfim.train([NEAREST, "stack.layers=2", *QUIET, *ONE_STEP, f"out='{tmp_path}'"])
