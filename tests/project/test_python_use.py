"""What people hand the library from Python, and the contexts that they call it in."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry, small_link
from helpers.runs import TINY

import sfim_torch as sfim

QUICK = sfim.Adam(iterations=15)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("part", ["", "stack", "transmitter", "stack.layers.1"])
@pytest.mark.parametrize("kind", [sfim.Stack, sfim.CoupledStack])
def test_half_precision_is_refused(dtype, part, kind):
    model = sfim.Downlink(kind(small_geometry(nz=2)))
    drops = drops_for(model)
    model(drops)
    model.get_submodule(part).to(dtype)
    with pytest.raises(sfim.SfimError, match="float16"):
        model(drops)


@pytest.mark.parametrize("backend", ["auto", "batched", "reference"])
def test_autocast_changes_no_rate(backend):
    model = randomized(small_link(["rigid", "rigid", "morph"], backend=backend))
    drops = drops_for(model)
    with torch.autocast("cpu", torch.bfloat16):
        rates = model(drops)
    assert torch.equal(rates, model(drops))


def test_a_field_is_read_whatever_its_strides():
    layer = sfim.Layer(small_geometry(), 1)
    field = torch.randn(20, 3, 2, dtype=torch.complex64).permute(2, 1, 0).conj()
    plain = field.resolve_conj().contiguous()
    assert torch.equal(layer(sfim.Wave(field)).field, layer(sfim.Wave(plain)).field)
    for wrong in (plain.to_sparse(), plain.to(torch.complex128), plain.real, plain[..., :19], plain.numpy()):
        with pytest.raises(sfim.SfimError, match="field"):
            layer(sfim.Wave(wrong))


@pytest.mark.parametrize("context", [torch.inference_mode, torch.no_grad])
def test_solving_works_where_autograd_is_off(context, train, tiny_run):
    expected = sfim.optimize(small_link(), drops_for(small_link()), solver=QUICK)
    with context():
        model = small_link()
        found = sfim.optimize(model, drops_for(model), solver=QUICK)
        run = train()
    assert torch.equal(found["phase_rad"], expected["phase_rad"])
    assert torch.equal(run.design["phase_rad"], tiny_run.design["phase_rad"])


def test_a_model_that_first_ran_in_inference_mode_still_trains():
    model = small_link("hsim", backend="batched")
    prepared = model.prepare(drops_for(model))
    with torch.inference_mode():
        model(prepared)
    model(prepared).sum().backward()
    assert model.stack.layers[0].phase.grad.any()


@pytest.mark.parametrize(
    ("overrides", "geometry", "objective", "expected"),
    [
        ("stack.layers=8 stack.nx=8 stack.nz=8 stack.thickness=10", {"layers": 8, "thickness": 10}, None, "gives out"),
        ("objective.min_rate=30", {"nx": 4, "nz": 3, "layers": 2, "thickness": 4}, 30, "miss the floor of 30"),
    ],
)
def test_optimize_warns_of_all_that_the_command_does(train, overrides, geometry, objective, expected):
    run = train(*overrides.split(), "drops.count=2", "solver.iterations=150")
    model = sfim.Downlink(sfim.Stack(sfim.Geometry.regular(antennas=3, **geometry)), power_dbm=40)
    options = {"solver": sfim.Search(iterations=150), "objective": sfim.SumRate(min_rate=objective or 0)}
    assert expected in " ".join(run.summary["warnings"])
    for call in (
        lambda: sfim.optimize(model, run.design.drops, **options),
        lambda: sfim.evaluate(run.design),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        assert set(run.summary["warnings"]) <= {str(warning.message) for warning in caught}


@pytest.mark.parametrize("options", [{}, {"near_field": True}, {"subcarriers": 3, "bandwidth_mhz": 100}])
def test_a_rerated_design_shares_no_memory_with_the_original(options):
    original = sfim.optimize(small_link(), drops_for(small_link()), solver=QUICK)
    before = {name: value.clone() for name, value in original.items() if isinstance(value, torch.Tensor)}
    rerated = sfim.rerate(original, **options)
    for value in (*rerated.values(), *rerated.drops.tensors().values(), *rerated.variables()):
        if isinstance(value, torch.Tensor):
            value.zero_()
    torch.testing.assert_close({name: original[name] for name in before}, before, rtol=0, atol=0)


def test_numpy_arrays_and_whole_floats_serve_as_lists_and_counts_do():
    def reversed_view(values):
        return np.ascontiguousarray(np.asarray(values)[::-1])[::-1]

    drops = drops_for(small_link())
    phases = [0.3, 2.0, 5.0]
    amplitudes = [0.4, 1.0, 0.6]
    losses = [0.1, 0.7, 0.3]
    plain = small_link(hardware=sfim.Hardware(cell=sfim.Cell(phases, amplitudes), insertion_loss_db=losses))
    cell = sfim.Cell(reversed_view(phases), reversed_view(amplitudes))
    geometry = sfim.Geometry.regular(layers=3.0, nx=np.int64(5), nz=3.0, antennas=3.0, thickness=np.float32(6))
    stack = sfim.Stack(geometry, drops=1.0, hardware=sfim.Hardware(cell=cell, insertion_loss_db=reversed_view(losses)))
    model = sfim.Downlink(stack, users=3.0, power_dbm=np.array(40), subcarriers=1.0)
    views = sfim.Drops(**{name: reversed_view(value) for name, value in drops.tensors().items()})
    assert torch.equal(randomized(model)(views), randomized(plain)(drops))
    assert torch.equal(sfim.sample_drops(4.0, geometry, users=3.0, seed=0.0).gain, drops.gain)


@pytest.mark.parametrize("value", [2.5, "two", [2, 2], float("nan"), -1, 2j])
@pytest.mark.parametrize(
    "use",
    [
        lambda value: small_geometry(layers=value),
        lambda value: small_geometry(nx=value),
        lambda value: sfim.Stack(small_geometry(), drops=value),
        lambda value: sfim.Downlink(sfim.Stack(small_geometry()), users=value),
        lambda value: sfim.Downlink(sfim.Stack(small_geometry()), subcarriers=value, bandwidth_mhz=10),
        lambda value: sfim.Hardware(phase_bits=value),
        lambda value: sfim.Adam(iterations=value),
        lambda value: sfim.Search(iterations=value),
        lambda value: sfim.Multipath(paths=value),
        lambda value: sfim.sample_drops(value, small_geometry()),
        lambda value: sfim.sample_drops(2, small_geometry(), users=value),
        lambda value: sfim.sample_drops(2, small_geometry(), seed=value),
        lambda value: sfim.optimize(small_link(), drops_for(small_link()), solver=QUICK, seed=value),
    ],
)
def test_what_is_no_count_is_refused(use, value):
    with pytest.raises(sfim.SfimError):
        use(value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, drops: sfim.optimize(model, drops, solver="adam"), "solver must be"),
        (lambda model, drops: sfim.optimize(model, drops, solver=sfim.Adam), "solver must be"),
        (lambda model, drops: sfim.optimize(model, drops, objective="max_min"), "objective must be"),
        (lambda model, drops: sfim.optimize(model.stack, drops), "Downlink or an Uplink, not a Stack"),
        (lambda model, drops: sfim.optimize(model, "drops.mat"), "Drops, not a str"),
        (lambda model, drops: sfim.evaluate("design.mat"), "Design, not a str"),
        (lambda model, drops: model(drops.gain), "not a Tensor"),
        (lambda model, drops: model(drops[:2]), "for 3 drops, but got 2"),
        (lambda model, drops: small_geometry(frequency_hz=28), "GHz"),
    ],
)
def test_likely_mistakes_in_python_are_named(call, message):
    with pytest.raises(sfim.SfimError, match=message):
        call(sfim.Downlink(sfim.Stack(small_geometry(), drops=3)), sfim.sample_drops(3, small_geometry()))


@pytest.mark.parametrize("more", [[], ["scenario=uplink", "trainer.precision=64"]])
def test_build_gives_what_a_run_solves_and_python_its_summary_and_table(train, tmp_path, more):
    settings = ["scenario=broadside", "solver=adam", "solver.iterations=5", "seed=3", *more]
    with pytest.warns(sfim.SfimWarning, match="does not hold the settings of solver; give"):
        model, drops = sfim.build([*TINY, *settings])
    assert not list(tmp_path.iterdir())
    design = sfim.optimize(model, drops, solver=sfim.Adam(iterations=5), seed=3)
    run = train(*settings)
    torch.testing.assert_close(design["rate_bps_hz"], run.design["rate_bps_hz"], rtol=0, atol=0)
    summary = sfim.summarize(design)
    assert summary == {name: run.summary[name] for name in summary}
    assert summary["mean_sum_rate"] == pytest.approx(float(design["rate_bps_hz"].sum(1).mean()))
    stored = pd.read_csv(run.folder / "rates.csv").drop(columns=["label", "stop_reason"])
    pd.testing.assert_frame_equal(design.to_dataframe().drop(columns="label"), stored)


@pytest.mark.filterwarnings("error:a model does not hold")
def test_build_gives_a_system_with_its_data_and_refuses_as_the_command_does():
    system, data = sfim.build(["link.users=3", "drops.count=5", "system=cell_free", "system.stations=2"])
    assert system(data)["rates"].shape == (5, 3)
    with pytest.raises(sfim.SfimError, match="stack.layer"):
        sfim.build(["stack.layer=2"])


def test_a_setup_draws_any_number_of_receivers_and_refuses_unknown_keys():
    setup = sfim.Setup(TINY)
    assert setup.drops(2, 0, setup.geometry(), users=7).users == 7
    with pytest.raises(sfim.SfimError, match="unknown setting drops.user_count"):
        setup.drops(2, 0, setup.geometry(), user_count=7)


def test_each_user_may_have_its_own_noise():
    rates = sfim.user_rates(torch.tensor([[[3.0, 0], [1, 2]]]) + 0j, torch.tensor([[3.0, 1]]))
    torch.testing.assert_close(rates, torch.tensor([[4.0, 3]]).log2())
