import oracle
import pytest
from helpers.operations import Operations
from helpers.runs import ONE_STEP, TINY
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import sfim_torch as sfim
from sfim_torch.plots import design as design_plots


def test_tensorboards_first_chart_rises_to_the_result(train):
    run = train("trainer.logger=true", "trainer.log_every_n_steps=1", "solver.iterations=80", "hardware.phase_bits=1")
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    tags = sorted(events.Tags()["scalars"])
    best, plain, live = ([event.value for event in events.Scalars(tag)] for tag in tags[:3])
    assert tags[2] == "live/best_sum_rate"
    assert best == sorted(best)
    assert live == sorted(live)
    assert plain != sorted(plain)
    assert best[-1] == pytest.approx(run.summary["mean_sum_rate"], abs=1e-4)


def test_hparams_opens_on_what_was_swept_or_changed(command, tmp_path):
    quiet = [item for item in TINY if item.startswith(("trainer.acc", "trainer.enable"))]
    changed = ["scenario=broadside", "drops.count=1", "solver.iterations=1"]
    assert not command("train", "-m", "seed=choice(0)", *changed, *quiet, "out=a").status
    (folder,) = tmp_path.glob("a/*/tensorboard")
    content = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")["_hparams_/experiment"]
    shown = {column.name for column in HParamsPluginData.FromString(content).experiment.hparam_infos if column.differs}
    assert shown == {"(changed)", "seed", "scenario", "drops.count", "solver.iterations"}


def test_logging_reads_no_number_out_of_a_tensor(train):
    counts = []
    for iterations in (5, 15):
        with Operations() as seen:
            shown = ("trainer.logger=true", "trainer.log_every_n_steps=1", "trainer.enable_progress_bar=true")
            train("solver=adam", f"solver.iterations={iterations}", *shown, out=str(iterations))
        counts.append(seen.names.count("_local_scalar_dense"))
    assert counts[1] <= counts[0]


def test_a_histogram_of_equal_powers_is_drawn(train):
    overrides = "link.users=1 link.antennas=4 link.precoder=digital trainer.precision=64 trainer.logger=true"
    run = train("drops.count=16", *overrides.split())
    assert (
        EventAccumulator(str(run.folder / "tensorboard"))
        .Reload()
        .Histograms("final_power_w/user_1_of_1")[0]
        .histogram_value.num
        == 16
    )


@pytest.mark.parametrize("method", ["log_metrics", "log_hyperparams", "finalize"])
def test_a_failing_logger_costs_no_result(tmp_path, monkeypatch, method):
    monkeypatch.setattr(CSVLogger, method, lambda *_, **__: 1 / 0)
    with pytest.warns(sfim.SfimWarning, match="logger.* failed.*ZeroDivisionError"):
        run = sfim.train([*TINY, *ONE_STEP, f"out='{tmp_path}'"], logger=CSVLogger(tmp_path))
    oracle.check_design(run.design)


def test_a_failing_plot_costs_no_result(command, tmp_path, monkeypatch):
    def fail(*_):
        stored.append(sorted(path.name for path in tmp_path.glob("*/summary.json")))
        raise RuntimeError("no fonts")

    stored = []
    monkeypatch.setattr(design_plots, "_heat_map", fail)
    for result in (
        command("train", *TINY, *ONE_STEP, "trainer.logger=true", "out=a"),
        command("evaluate", "design=a", "plots=true", "out=b"),
    ):
        assert not result.status
        assert "no fonts" in result.err
        assert "Mean sum rate" in result.out
    assert list(map(len, stored)) == [1, 2]
