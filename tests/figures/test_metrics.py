import numpy as np
import oracle
import pytest
import torch
from helpers.files import table
from helpers.runs import LEAST_POWER, TINY, dbm, half_interval
from scipy import stats

import sfim_torch as sfim
from sfim_torch.figures.table import paired_gain


def test_the_interval_on_a_paired_gain_is_that_of_the_bootstrap():
    random = np.random.default_rng(0)
    baseline = random.uniform(5, 15, 300)
    values = 1.1 * baseline + random.normal(0, 0.5, 300)
    spread = stats.bootstrap(
        (values, baseline), lambda a, b, axis: a.mean(axis) / b.mean(axis), paired=True, random_state=random
    )
    gain, half = paired_gain(torch.tensor([*values, np.nan]), torch.tensor([*baseline, 1e3]))
    assert (gain - half, gain + half) == pytest.approx(100 * (np.array(spread.confidence_interval) - 1), abs=0.06)


@pytest.mark.slow
def test_the_figure_holds_both_models_the_rerated_designs_and_paired_gains(command, tmp_path):
    small = ["drops.count=3", "solver.iterations=5", "stack.nx=3", "stack.nz=2"]
    assert not command("figures", "out=f", "figure=coupling", "figure.coupling.values=[2]", *small).status
    rows = {(row["physics.model"], row["architecture"]): row for row in table(tmp_path / "f/coupling.csv")}
    small += ["scenario=broadside", "hardware.insertion_loss_db=0.5", "stack.layers=2"]
    rigid, morphing = (sfim.train([*small, f"architecture={name}", f"out={name}"]).design for name in ("rsim", "sfim"))
    means = [oracle.rates({**design, "model": "coupled"}).sum(1).mean() for design in (rigid, morphing)]
    row = rows["diffraction, rated coupled", "sfim"]
    assert len(rows) == 9
    assert float(row["mean_sum_rate"]) == pytest.approx(means[1])
    assert float(row["gain_percent"]) == pytest.approx(100 * (means[1] / means[0] - 1))


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_the_trade_between_rate_and_gain_marks_missed_floors(command, tmp_path):
    small = ["drops.count=2", "solver.iterations=40", "stack.nx=3", "stack.nz=2", "figure.sensing.curves=[sfim]"]
    result = command("figures", "out=f", "figure=sensing", "figure.sensing.values=[-30,30]", *small)
    assert [row["drops_below_floor"] for row in table(tmp_path / "f/sensing.csv")] == ["0", "2"]
    assert "2 of 2 drops miss" in result.err
    assert "failed" not in result.err


def sweep(command, tmp_path, metric, *more):
    axes = ["figure=custom", "figure.custom.values=[40]", "figure.custom.curves=[rsim,sfim]", "solver=adam"]
    result = command("figures", *TINY, *axes, f"figure.custom.metric={metric}", "out=f", *more)
    assert result.status == 0, result.err
    folders = sorted((tmp_path / "f/points").iterdir(), key=lambda folder: "rsim" not in folder.name)
    return table(tmp_path / "f/custom.csv"), folders


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_a_saving_in_power_is_a_paired_difference(command, tmp_path):
    rows, folders = sweep(command, tmp_path, "mean_power_dbm", *LEAST_POWER, "figure.custom.baseline=rsim")
    rigid, morphing = (dbm(sfim.load_design(folder)) for folder in folders)
    assert float(rows[1]["ci95"]) == pytest.approx(half_interval(morphing))
    assert float(rows[1]["saving_db"]) == pytest.approx((rigid - morphing).mean())
    assert float(rows[1]["saving_ci95"]) == pytest.approx(half_interval(rigid - morphing))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["figure.custom.metric=hop_gain.2"], "hop_gain.1"),
        (["figure.custom.metric=max_stream_gain", "figure.custom.baseline=rsim"], "a value for each drop"),
        (["figure.custom.metric=mean_power_dbm", "figure.custom.kind=convergence"], "has only mean_sum_rate"),
    ],
)
@pytest.mark.slow
def test_a_metric_that_cannot_be_drawn_is_refused_before_any_work(command, tmp_path, settings, message):
    two_points = ["figure.custom.values=[40]", "figure.custom.curves=[rsim,sfim]"]
    result = command("figures", *TINY, "figure=custom", *two_points, *settings, "out=f")
    assert message in result.status
    assert not (tmp_path / "f").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_the_figure_of_a_flexible_array(command, tmp_path):
    short = ["quick=true", "drops.count=4", "figure.fim.values=[0,0.5]"]
    assert command("figures", "figure=fim", *short, "out=f").status == 0
    savings = torch.tensor([float(row["saving_db"]) for row in table(tmp_path / "f/fim.csv") if row["saving_db"]])
    assert savings.shape == (4,)
    assert savings[::2].eq(0).all()
    assert (savings[1::2] > 1).all()


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_any_number_of_the_summary_is_a_metric(command, tmp_path):
    own = ["objective._target_=helpers.own_code.minus_power", "objective.min_rate=0.001"]
    own += ["figure.custom.curves=[sfim]"]
    means = {
        "mean_objective": lambda design: -design["power_w"].sum(1),
        "mean_user_rates.2": lambda design: design["rate_bps_hz"][:, 2],
        "hop_gain.1": lambda design: sfim.evaluate(design).hop_gain[:, 1],
    }
    for metric, of_drops in means.items():
        rows, folders = sweep(command, tmp_path, metric, *own)
        values = of_drops(sfim.load_design(folders[0])).numpy()
        assert [float(rows[0][metric]), float(rows[0]["ci95"])] == pytest.approx(
            [values.mean(), half_interval(values)], rel=1e-4
        )
    for metric, number in {
        "stop_reasons.iteration_limit": 5,
        "stop_reasons.converged": 0,
        "drops_below_min_rate": 0,
    }.items():
        rows, _ = sweep(command, tmp_path, metric, *own)
        assert (float(rows[0][metric]), rows[0]["ci95"], rows[0]["drops"]) == (number, "", "5")
